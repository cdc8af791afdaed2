"""Find the support, and the estimates within it, from many starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.inference.search._evaluator import Evaluator, Points
from jaxel.inference.search._gauss_newton import (
    GMMEstimate,
    best_along_axes,
    gmm_estimates,
    secants,
)
from jaxel.inference.search._optimise import Vector, inverse_of, random_ascent
from jaxel.likelihood._dual import Problem
from jaxel.runtime._functions import as_pytree

# A flat vector -> the problems that must all be feasible there, and the log prior.
ProblemsAndPrior = Callable[[Float[Array, " size"]], tuple[Sequence[Problem], Any]]

# Further starts in one round, for a small problem and at the least; and the rounds.
MOST_STARTS, FEWEST_STARTS, ROUNDS = 24, 4, 3
# From a start that leads to another root, Newton's steps get there quickly.
FURTHER_STEPS = 7
# Distances from an estimate at which the totals are scanned for another root, in standard errors.
ROOT_SCAN = np.append(3 * 1.4 ** np.arange(25), 4.0 ** np.arange(7, 13))
RESCALINGS = -1, 0.5, 2, 0.1, 10, 0.01, 100
# Totals within this share of a linear prediction belong to linear moments, which have one root.
LINEAR = 1e-6
# Starts for many chains are this much wider than the normal approximation.
DISPERSION = 1.5


class ScaledPoint(NamedTuple):
    """A point, and as the columns of `basis`, steps of about one standard error from it."""

    point: Vector
    basis: Float[np.ndarray, "size size"]


class NoSupportError(ValueError):
    """The search found no point with a positive likelihood and prior."""


def find_estimates(
    evaluator: Evaluator,
    starts: Points,
    generator: np.random.Generator,
    suggested: Points | None = None,
    values: Vector | None = None,
) -> list[GMMEstimate]:
    """The distinct GMM estimates, best first, whatever the prior. Raises `NoSupportError`.

    `suggested` points, and `values` that any one entry might take, are tried as room allows.
    """
    size, totals = starts.shape[1], evaluator.totals
    origins = np.unique(np.vstack([starts[:1], np.zeros(size)]), axis=0)
    origins = origins[np.isfinite(totals(origins)).all(axis=1)]
    first = [
        starts,
        origins,
        *(best_along_axes(evaluator, each, 2) for each in origins if size > 1),
    ]
    found = _merged([], gmm_estimates(evaluator, np.vstack(first), totals))

    noise = generator.normal(size=(4, size))
    others = [np.abs(noise[:1]), starts[0] + np.maximum(np.abs(starts[0]), 1) * noise[1:]]
    others += [] if suggested is None else [suggested]
    if not found:
        found = _merged([], gmm_estimates(evaluator, np.vstack(others)[:MOST_STARTS], totals))
    if not found:
        raise NoSupportError(
            "The moments are NaN or infinite at the guess and at every point tried near it: check "
            "the data, and give a guess at which the moment function is defined."
        )
    used: list[GMMEstimate] = []
    for _ in range(ROUNDS):
        unused = [each for each in found if not any(each is old for old in used)]
        if not unused or (used and not unused[0].is_converged):
            break
        used.append(unused[0])
        further = _further_starts(evaluator, unused[0], others, values, generator)
        found = _merged(found, gmm_estimates(evaluator, further, totals, FURTHER_STEPS))
    return found


def inside_support(
    evaluator: Evaluator,
    estimates: Sequence[GMMEstimate],
    starts: Points,
    generator: np.random.Generator,
) -> ScaledPoint:
    """A point near an estimate with a positive likelihood and prior. Raises `NoSupportError`."""

    def allowed_totals(points: Points) -> np.ndarray:
        is_allowed = evaluator.logprior(points)[..., None] > -np.inf
        return np.where(is_allowed, evaluator.totals(points), np.nan)

    def first_inside(found: Sequence[GMMEstimate]) -> ScaledPoint | None:
        inside = (each for each in found if evaluator.logposterior(each.point) > -np.inf)
        return next((ScaledPoint(each.point, each.basis) for each in inside), None)

    if found := first_inside([each for each in estimates if each.is_converged]):
        return found
    # The support may lie beside the estimate, or the prior rule the estimate out.
    centre, basis = estimates[0][:2]
    radii = np.geomspace(0.1, 1e4, 3000)[:, None]
    shells = centre + radii * generator.normal(size=(len(radii), len(centre))) @ basis.T
    nearest = np.vstack([centre, shells])
    nearest = np.vstack([nearest[evaluator.logprior(nearest) > -np.inf][:2], starts])
    bounded = _merged([], gmm_estimates(evaluator, nearest[:MOST_STARTS], allowed_totals))
    if found := first_inside([*bounded, *estimates]):
        return found
    white = evaluator.whitener(centre)

    def score(point: Vector) -> float:
        if evaluator.logposterior(point) > -np.inf:
            return np.inf
        return float(np.fmax(-np.sum((white @ allowed_totals(point)) ** 2), -np.inf))

    for each in bounded[:FEWEST_STARTS]:
        point, value = random_ascent(score, each.point, basis, generator)
        if value == np.inf:
            return ScaledPoint(point, basis)
    if np.isfinite(evaluator.log_ratio(np.array([each.point for each in estimates]))).any():
        raise NoSupportError(
            "The prior and the likelihood's support do not meet: no point was found where both "
            "are positive. Widen the prior or the constraints, or give a guess that lies in both."
        )
    raise NoSupportError(
        "No parameter was found at which positive weights on the rows meet the equations. They "
        "may contradict one another or be too many for the rows: check them, or improve the guess."
    )


def find_support(
    model: ProblemsAndPrior, guess: Any, generator: np.random.Generator
) -> ScaledPoint:
    """A point where every problem is feasible and the prior is positive, near a GMM estimate.

    Of several roots it takes the one that the guess leads to. The model is evaluated in the dtype
    of `guess`. Raises `NoSupportError`.
    """
    evaluator, starts = _evaluator(model, guess), np.asarray(guess, float)[None]
    with np.errstate(all="ignore"):
        found = gmm_estimates(evaluator, starts, evaluator.totals)
        is_root = found and found[0].is_converged and found[0].statistic < 1
        if not (is_root and evaluator.logposterior(found[0].point) > -np.inf):
            found = find_estimates(evaluator, starts, generator)
        return inside_support(evaluator, found, starts, generator)


def dispersed(
    model: ProblemsAndPrior,
    found: ScaledPoint,
    chains: int,
    generator: np.random.Generator,
    dtype: Any,
) -> Float[np.ndarray, "chains size"]:
    """Starts inside the support, spread more widely than the posterior where it allows."""
    evaluator = _evaluator(model, found.point.astype(dtype))
    points, rest = np.tile(found.point, (chains, 1)), np.arange(chains)
    for scale in DISPERSION * 0.8 ** np.arange(100):
        tried = found.point + scale * generator.normal(size=points[rest].shape) @ found.basis.T
        with np.errstate(all="ignore"):
            is_inside = evaluator.logposterior(tried) > -np.inf
        points[rest[is_inside]], rest = tried[is_inside], rest[~is_inside]
        if not len(rest):
            break
    return points.astype(dtype)


def unit_steps(basis: np.ndarray, axes: Points | None = None) -> Points:
    """Steps of one standard error, both ways: along each entry's profile, and along `axes`."""
    steps = basis @ basis.T
    steps = steps if axes is None else np.vstack([steps, axes])
    whitened = steps @ inverse_of(basis).T
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    is_repeat = np.tril(np.abs((whitened / lengths) @ (whitened / lengths).T) > 1 - 1e-14, -1)
    steps = (steps / lengths)[~is_repeat.any(axis=1)]
    return np.vstack([steps, -steps])


def _evaluator(model: ProblemsAndPrior, guess: Any) -> Evaluator:
    model = as_pytree(model)
    return Evaluator(Partial(_part, model), Partial(_prior, model), np.asarray(guess))


def _part(model: ProblemsAndPrior, point: Array) -> Sequence[Problem]:
    return model(point)[0]


def _prior(model: ProblemsAndPrior, point: Array) -> Any:
    return model(point)[1]


def _merged(old: list[GMMEstimate], new: list[GMMEstimate]) -> list[GMMEstimate]:
    """The best first. Of two within a standard error the older stays, unless it is much worse."""
    found = list(old)
    for each in new:
        inverse = inverse_of(each.basis)
        near = [
            other for other in found if np.linalg.norm(inverse @ (other.point - each.point)) < 1
        ]
        if all(other.statistic > each.statistic + 1 for other in near):
            found.append(each)
    return sorted(found, key=lambda each: each.statistic)


def _further_starts(
    evaluator: Evaluator,
    estimate: GMMEstimate,
    others: list[Points],
    values: Vector | None,
    generator: np.random.Generator,
) -> Points:
    """Where another root may lie: the likelier places first, and then some of the rest."""
    point, size, white = estimate.point, len(estimate.point), evaluator.whitener(estimate.point)
    (basis,), (slopes,) = secants(evaluator.totals, white[None], point[None], estimate.basis[None])
    residual = white @ evaluator.totals(point)

    def replaced(entries: np.ndarray) -> Points:
        return np.where(np.eye(size, dtype=bool), entries[..., None, :], point).reshape(-1, size)

    scales = np.array(RESCALINGS)[:, None]
    rest = [*others, scales * point, replaced(scales[1:] * point), point[None, ::-1]]
    rest += [generator.permuted(np.tile(point, (size, 1)), axis=1)]
    rest += [] if values is None else [replaced(values[:, None]), np.outer(values, np.ones(size))]
    room = max(MOST_STARTS // evaluator.thinning, FEWEST_STARTS)
    flips = generator.permutation(replaced(-point))[: room // 3]
    starts = np.vstack([-point, flips, generator.permutation(np.vstack(rest))[:room]])
    foreseen = residual + (starts - point) @ inverse_of(basis).T @ slopes.T
    misses = np.linalg.norm(evaluator.totals(starts) @ white.T - foreseen, axis=1)
    if (misses <= LINEAR * np.linalg.norm(foreseen, axis=1) + LINEAR).all():
        return starts[:0]

    # Along a ray, a root shows as a dip in the totals' length or as a turn in their direction.
    steps = unit_steps(estimate.basis, np.eye(size) if evaluator.thinning == 1 else None)
    rays = point + ROOT_SCAN[:: min(evaluator.thinning, 4), None, None] * steps
    found = evaluator.totals(rays) @ white.T
    lengths = np.fmin(np.linalg.norm(found, axis=-1), np.inf)
    is_dip = (lengths[1:-1] < 0.9 * lengths[:-2]) & (lengths[1:-1] <= lengths[2:])
    is_turn = np.sum(found[:-1] * found[1:], axis=-1) < 0
    share = (lengths[:-1] / (lengths[:-1] + lengths[1:]))[..., None]
    turns = (rays[:-1] + share * (rays[1:] - rays[:-1]))[is_turn]
    return np.vstack([np.vstack([turns, rays[1:-1][is_dip]])[: room // 2], starts])[:room]
