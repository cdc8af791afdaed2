"""Find the moments' roots, or with spare equations their GMM estimates, from many starts."""

import numpy as np
from jaxtyping import PyTree

from jaxel.inference.search._starts import FURTHER_STEPS, further_starts, likely_roots
from jaxel.inference.search.host._evaluator import Evaluator, Points
from jaxel.likelihood._gauss_newton import (
    FIRST_RIDGE,
    NEWTON_STEPS,
    SHORT_STEP,
    GmmPoint,
    Totals,
    along_axes,
    gmm_estimate,
)
from jaxel.likelihood._reach import Reach
from jaxel.likelihood.matrices._linalg import inverse_of, squares, times
from jaxel.runtime._arrays import choose

# The starts in one round, for a small problem.
MOST_STARTS = 32
# The fewest, for a large one.
FEWEST_STARTS = 4
# A round picks its starts from a pool of this many times as many points.
POOL = 4
# The roots about which a small problem of one parameter looks for more.
MOST_ROUNDS = 12
# The fewest, for a large one.
FEWEST_ROUNDS = 3
# The halvings of the way between two points, on which a root is sought.
BISECTIONS = 12
# Roots whose log prior is this far below the best one's hold no mass, and lead to none.
UNLIKELY = 10.0
# An estimate that the edge of a reach holds back is followed past it at most this many times.
ADMISSIONS = 4
# Each time it may go this many standard errors, and four times as far as the totals foretell.
ADMITTED = 10.0


def gmm_estimates(at: Totals, starts: Points, steps: int = NEWTON_STEPS) -> list[GmmPoint]:
    """Where the Gauss-Newton steps end, from each start at which the totals are finite."""
    if not len(starts):
        return []
    # A single start that is a root already needs no steps with the ridge.
    is_root = len(starts) == 1 and _statistic(at, starts[0]) < SHORT_STEP**2
    axes = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))
    ends = gmm_estimate(at, starts, axes, steps, 0.0 if is_root else FIRST_RIDGE)
    return [end for end in map(GmmPoint, *ends) if end.statistic < np.inf]


def _statistic(at: Totals, point: Points) -> float:
    return squares(times(at.whitener(point), at.totals(point)))


def find_estimates(
    evaluator: Evaluator,
    starts: Points,
    generator: np.random.Generator,
    draws: Points | None = None,
    data: PyTree = None,
) -> list[GmmPoint]:
    """The distinct estimates, best first. The prior's `draws` and the `data` suggest starts."""
    size = starts.shape[1]
    if evaluator.reach and not evaluator.allows(starts[0]):
        starts = np.vstack([evaluator.reach.point, starts[1:]])
    origins = np.unique(np.vstack([starts[:1], np.zeros(size)]), axis=0)
    moved = along_axes(evaluator, origins) if size > 1 else origins[:0]
    estimates = gmm_estimates(evaluator, np.vstack([starts, origins, moved]))

    noise = generator.normal(size=(4, size))
    near = np.vstack([np.abs(noise[:1]), starts[0] + np.abs(starts[0]).clip(min=1) * noise[1:]])
    draws = near if draws is None else np.vstack([draws, near])
    estimates = estimates or gmm_estimates(evaluator, np.vstack([near, draws[:MOST_STARTS]]))
    if not (estimates := merged(evaluator, estimates)):
        return estimates
    _centre_reach(evaluator, estimates[0].point)
    evaluator.box_in(*estimates[0][:2], np.array([other.point for other in estimates]))
    room, used = max(MOST_STARTS // evaluator.thinning, FEWEST_STARTS), list[GmmPoint]()
    for _ in range(max(MOST_ROUNDS // size // evaluator.thinning, FEWEST_ROUNDS)):
        priors = evaluator.logprior(np.array([estimate.point for estimate in estimates]))
        unused = [
            estimate
            for estimate, prior in zip(estimates, priors, strict=True)
            if estimate is estimates[0] or (estimate.is_converged and prior >= priors[0] - UNLIKELY)
            if not any(estimate is old for old in used)
        ]
        if not unused:
            break
        used.append(known := unused[0])
        shuffled = generator.permuted(np.tile(known.point, (size, 1)), axis=1)
        mirror, *others = likely_roots(known.point, data)
        others = generator.permutation(np.vstack([others, draws, shuffled]))[: POOL * room]
        pool = np.vstack([mirror, others])
        further, is_start = further_starts(evaluator, known, pool, room, evaluator.thinning)
        if is_start.any():
            between = _between_opposites(evaluator, known, pool)[: room // 3]
            further = np.vstack([between, further[is_start]])[:room]
            estimates = merged(
                evaluator, estimates + gmm_estimates(evaluator, further, FURTHER_STEPS)
            )
    return _beyond_reach(evaluator, estimates)


def _between_opposites(evaluator: Evaluator, known: GmmPoint, pool: Points) -> Points:
    """Where the totals turn, between neighbours in the pool at which they point opposite ways.

    Moments that fade with distance lead Gauss-Newton steps away from any root that is not close.
    """
    white, places = evaluator.whitener(known.point), times(inverse_of(known.basis), pool)
    at_pool = times(white, evaluator.totals(pool))
    apart = np.where(at_pool @ at_pool.T < 0, squares(places - places[:, None]), np.inf)
    partner, index = apart.argmin(axis=1), np.arange(len(pool))
    is_pair = (partner[partner] == index) & (index < partner) & np.isfinite(apart.min(axis=1))
    low, high = pool[is_pair], pool[partner[is_pair]]
    for _ in range(BISECTIONS * is_pair.any()):
        middle = (low + high) / 2
        is_before = np.sum(times(white, evaluator.totals(middle)) * at_pool[is_pair], axis=1) > 0
        low, high = choose(is_before, (middle, high), (low, middle))
    return low


def _centre_reach(evaluator: Evaluator, point: Points) -> None:
    """Count the prior's fall from `point`, unless the prior excludes it."""
    if evaluator.reach and np.isfinite(logprior := evaluator.logprior(point)):
        evaluator.confine(floor=Reach.about(point, logprior).floor)


def _beyond_reach(evaluator: Evaluator, estimates: list[GmmPoint]) -> list[GmmPoint]:
    """The estimates, with the best one followed past the edge of any reach that holds it back."""
    evaluator.confine(box=None)
    for _ in range(ADMISSIONS):
        point, basis, statistic, _ = estimates[0]
        steps = min(2 * statistic**0.5, 1) * np.vstack([basis.T, -basis.T])
        if evaluator.reach is None or evaluator.allows(point + steps).all():
            break
        ellipsoid = point, inverse_of((ADMITTED + 4 * statistic**0.5) * basis)
        evaluator.confine(admitted=(*evaluator.reach.admitted, ellipsoid))
        followed = gmm_estimates(evaluator, point[None])
        estimates = merged(evaluator, followed + estimates[1:]) if followed else estimates
    _centre_reach(evaluator, estimates[0].point)
    return estimates


def merged(evaluator: Evaluator, estimates: list[GmmPoint]) -> list[GmmPoint]:
    """The distinct estimates, best first: among roots, those the prior prefers, then the smallest.

    Of two within a standard error of each other the earlier stays, unless it is much worse.
    """
    if not estimates:
        return estimates
    points, bases, statistics, _ = map(np.array, zip(*estimates, strict=True))
    is_near = squares(times(inverse_of(bases), points[:, None] - points)) < 1
    hides = is_near & (statistics[:, None] <= statistics + 1)
    kept: list[int] = []
    for place in range(len(estimates)):
        if not hides[kept, place].any():
            kept.append(place)
    sizes, priors = np.linalg.norm(points[kept], axis=1), evaluator.logprior(points[kept])
    order = np.lexsort([sizes, -priors, np.maximum(statistics[kept], 1)])
    return [estimates[kept[place]] for place in order]
