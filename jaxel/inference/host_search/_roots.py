"""Find the moments' roots, or with spare equations their GMM estimates, from many starts."""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._gauss_newton import (
    GmmEstimate,
    best_along_axes,
    gmm_estimates,
    secants,
)
from jaxel.inference.host_search._optimise import Vector, inverse_of, unit_steps

# The starts in one round: for a small problem, and the fewest for a large one.
MOST_STARTS, FEWEST_STARTS = 32, 4
# The roots about which to look for more: for a small problem, and the fewest for a large one.
MOST_ROUNDS, FEWEST_ROUNDS = 12, 3
# The steps from each further start. Few are needed if it leads to another root at all.
FURTHER_STEPS = 7
# Distances from an estimate at which the totals are scanned for another root, in standard errors.
ROOT_SCAN = np.append(3 * 1.4 ** np.arange(25), 4.0 ** np.arange(7, 13))
BISECTIONS = 12
RESCALINGS = 0.5, 2, 0.1, 10, 0.01, 100
# Totals within this share of a linear prediction belong to linear moments, which have one root.
LINEAR = 1e-6
# Roots whose log prior is this far below the best one's hold no mass, and lead to none.
UNLIKELY = 10.0
# An estimate that the edge of a reach holds back is followed past it at most this many times.
ADMISSIONS = 4
# Each time it may go this many standard errors, and four times as far as the totals foretell.
ADMITTED = 10.0


def find_estimates(
    evaluator: Evaluator,
    starts: Points,
    generator: np.random.Generator,
    draws: Points | None = None,
    data: PyTree = None,
) -> list[GmmEstimate]:
    """The distinct estimates, best first. The prior's `draws` and the `data` suggest starts."""
    size, totals = starts.shape[1], evaluator.totals
    if evaluator.reach and not evaluator.allows(starts[0]):
        starts = np.vstack([evaluator.reach.start, starts[1:]])
    origins = np.unique(np.vstack([starts[:1], np.zeros(size)]), axis=0)
    origins = origins[np.isfinite(totals(origins)).all(axis=1)]
    moved = [best_along_axes(evaluator, origin, 2) for origin in origins if size > 1]
    estimates = gmm_estimates(evaluator, np.vstack([starts, origins, *moved]), totals)

    noise, values = generator.normal(size=(4, size)), _data_values(data)
    scales = np.abs(starts[0]).clip(min=1)
    around_start = starts[0] + scales * noise[1:]
    near = np.vstack([np.abs(noise[:1]), around_start])
    draws = near if draws is None else np.vstack([draws, near])
    estimates = estimates or gmm_estimates(
        evaluator, np.vstack([near, draws[:MOST_STARTS]]), totals
    )
    estimates = merged(evaluator, estimates)
    if evaluator.reach and estimates:
        evaluator.reach.centre_on(estimates[0].point)
        evaluator.reach.box_in(*estimates[0][:2], [other.point for other in estimates])
    used: list[GmmEstimate] = []
    for _ in range(max(MOST_ROUNDS // size // evaluator.thinning, FEWEST_ROUNDS) * bool(estimates)):
        priors = evaluator.logprior(np.array([estimate.point for estimate in estimates]))
        unused = [
            estimate
            for estimate, prior in zip(estimates, priors, strict=True)
            if estimate is estimates[0] or (estimate.is_converged and prior >= priors[0] - UNLIKELY)
            if not any(estimate is old for old in used)
        ]
        if not unused:
            break
        further = _further_starts(evaluator, unused[0], draws, values, generator)
        estimates = merged(
            evaluator, estimates + gmm_estimates(evaluator, further, totals, FURTHER_STEPS)
        )
        used, draws = [*used, unused[0]], generator.permutation(draws)
    return _beyond_reach(evaluator, estimates)


def _beyond_reach(evaluator: Evaluator, estimates: list[GmmEstimate]) -> list[GmmEstimate]:
    """The estimates, with the best one followed past the edge of any reach that holds it back."""
    if evaluator.reach is None or not estimates:
        return estimates
    evaluator.reach.unbox()
    for _ in range(ADMISSIONS):
        point, basis, statistic, _ = estimates[0]
        steps = min(2 * statistic**0.5, 1) * np.vstack([basis.T, -basis.T])
        if evaluator.allows(point + steps).all():
            break
        evaluator.reach.admit(point, (ADMITTED + 4 * statistic**0.5) * basis)
        followed = gmm_estimates(evaluator, point[None], evaluator.totals)
        estimates = merged(evaluator, followed + estimates[1:]) if followed else estimates
    evaluator.reach.centre_on(estimates[0].point)
    return estimates


def merged(evaluator: Evaluator, estimates: list[GmmEstimate]) -> list[GmmEstimate]:
    """The distinct estimates, best first: among roots, those the prior prefers, then the smallest.

    Of two within a standard error of each other the earlier stays, unless it is much worse.
    """
    distinct: list[GmmEstimate] = []
    for estimate in estimates:
        offsets = (
            np.reshape([other.point for other in distinct], (-1, len(estimate.point)))
            - estimate.point
        )
        near = np.flatnonzero(np.linalg.norm(offsets @ inverse_of(estimate.basis).T, axis=1) < 1)
        if all(distinct[place].statistic > estimate.statistic + 1 for place in near):
            distinct.append(estimate)
    if not distinct:
        return distinct
    points = np.array([estimate.point for estimate in distinct])
    statistics = np.maximum([estimate.statistic for estimate in distinct], 1)
    order = np.lexsort([np.linalg.norm(points, axis=1), -evaluator.logprior(points), statistics])
    return [distinct[place] for place in order]


def _data_values(data: PyTree) -> Vector:
    """Values spread through the first few columns, near which a location may have a root."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(data)[:4]]
    columns = [leaf.reshape(len(leaf), -1)[:: 1 + len(leaf) // 1000, :2] for leaf in leaves]
    levels = np.linspace(0, 1, 9)
    quantiles = [
        np.quantile(column.astype(float), levels, 0, method="nearest") for column in columns
    ]
    return np.unique(np.concatenate([np.zeros(0), *(values.ravel() for values in quantiles)]))


def _further_starts(
    evaluator: Evaluator,
    estimate: GmmEstimate,
    draws: Points,
    values: Vector,
    generator: np.random.Generator,
) -> Points:
    """Where another root may lie: the likelier places first."""
    point, size, white = estimate.point, len(estimate.point), evaluator.whitener(estimate.point)
    (basis,), (slopes,) = secants(evaluator.totals, white[None], point[None], estimate.basis[None])
    room = max(MOST_STARTS // evaluator.thinning, FEWEST_STARTS)

    def whitened(points: Points) -> np.ndarray:
        return evaluator.totals(points) @ white.T

    def replaced(entries: np.ndarray) -> Points:
        return np.where(np.eye(size, dtype=bool), entries[..., None, :], point).reshape(-1, size)

    def some(*points: Points) -> Points:
        return generator.permutation(np.vstack(points))[:room]

    scaled = np.array(RESCALINGS)[:, None] * point
    shuffled = generator.permuted(np.tile(point, (size, 1)), axis=1)
    kinds = [
        np.vstack([-point, some(replaced(-point), point[::-1])]),
        draws[: 2 * room],
        some(replaced(values[:, None]), np.outer(values, np.ones(size))),
        some(scaled, replaced(scaled), shuffled),
    ]
    pool = np.vstack(kinds)
    at_points = whitened(pool)
    foreseen = whitened(point) + (pool - point) @ (slopes @ inverse_of(basis)).T
    misses = np.linalg.norm(at_points - foreseen, axis=1)
    if (misses <= LINEAR * np.linalg.norm(foreseen, axis=1) + LINEAR).all():
        return pool[:0]

    # A root shows as a turn in the totals' direction between neighbours, or along a ray as a dip.
    places = pool @ inverse_of(basis).T
    apart = np.where(
        at_points @ at_points.T < 0, np.linalg.norm(places - places[:, None], axis=-1), np.inf
    )
    partner, index = apart.argmin(axis=1), np.arange(len(pool))
    is_pair = (partner[partner] == index) & (index < partner) & np.isfinite(apart.min(axis=1))
    steps = unit_steps(estimate.basis, np.eye(size) if evaluator.thinning == 1 else None)
    rays = point + ROOT_SCAN[:: min(evaluator.thinning, 4), None, None] * steps
    at_points = whitened(rays)
    lengths = np.fmin(np.linalg.norm(at_points, axis=-1), np.inf)
    is_dip = (lengths[1:-1] < 0.9 * lengths[:-2]) & (lengths[1:-1] <= lengths[2:])
    products = at_points[:-1] * at_points[1:]
    is_turn = products.sum(axis=-1) < 0
    low = np.vstack([rays[:-1][is_turn][: room // 4], pool[is_pair][: room // 3]])
    high = np.vstack([rays[1:][is_turn][: room // 4], pool[partner[is_pair]][: room // 3]])
    at_low = whitened(low)
    for _ in range(BISECTIONS * bool(len(low))):
        middle = (low + high) / 2
        is_before = np.sum(whitened(middle) * at_low, axis=1, keepdims=True) > 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return np.vstack(
        [low, *(candidates[: room // 6 + 1] for candidates in (rays[1:-1][is_dip], *kinds))]
    )[:room]
