"""The posterior near one point: its spread there, and the way up to a mode."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._gauss_newton import secants
from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.host_search._optimise import Vector, inverse_of
from jaxel.inference.host_search._support import ScaledPoint

HostDensity = Callable[[Points], np.ndarray]

# A prior that changes by less than this over a standard error hardly moves the posterior.
WEAK_PRIOR = 0.2
# The step of a central difference to either side, in sds: short for smooth moments, and long enough
# to average over jumps.
SMOOTH_STEP, RAGGED_STEP = 0.05, 1.0
# The ascent ends when a step gains less than this: a proposal needs no finer centre.
LEAST_GAIN = 0.02
ASCENT_STEPS = 25
ASCENT_LENGTHS = np.append(4.0 ** np.arange(-8, -1), 2.0 ** np.arange(-2, 7))
# The lengths among which a width is sought: for a prior, and to narrow a basis that is too wide.
PRIOR_LENGTHS, SHORTER_LENGTHS = 2.0 ** np.arange(-44, 45), 2.0 ** np.arange(-30, 1, 2)
# Over one sd each way a normal log density bends by 1. A bend of this much shows that a step is too
# long.
SHARP_BEND = 8.0
# Jumps make a ragged posterior bend too, so there a step is too long only if the log density falls
# this far both ways.
FAR_FALL, RAGGED_LENGTHS = 25.0, 2.0 ** np.arange(-70, 1)


def posterior_mode(maximum: Maximum, start: ScaledPoint) -> ScaledPoint:
    """Fisher scoring from a point with a positive posterior, by values alone.

    For a huge problem, the normal approximation about the top stands in for the likelihood.
    """
    evaluator, (point, basis) = maximum.evaluator, start
    logposterior, root = evaluator.logposterior, inverse_of(maximum.basis)
    step = SMOOTH_STEP if maximum.is_smooth or evaluator.is_huge else RAGGED_STEP
    if is_normal := evaluator.is_huge and not len(maximum.free):
        basis = _with_prior(evaluator.logprior, point, maximum.basis, np.eye(len(point)))

        def logposterior(points: Points, floors: Any = None) -> np.ndarray:
            squares = np.sum(((points - maximum.top) @ root.T) ** 2, axis=-1)
            return evaluator.logprior(points) - squares / 2

    value = logposterior(point)
    for _ in range(ASCENT_STEPS):
        if not is_normal:
            basis = local_basis(evaluator, point, basis)
            basis = narrowed(maximum, point, basis)
        ends = point + step * np.stack([basis.T, -basis.T])
        rises = logposterior(ends) - value
        # At an edge of the support, only a rise away from it counts.
        one_sided = np.maximum(rises[0], 0) - np.maximum(rises[1], 0)
        slope = np.where(np.isfinite(rises).all(axis=0), (rises[0] - rises[1]) / 2, one_sided)
        line = point + ASCENT_LENGTHS[:, None] * (basis @ slope / step)
        rises = np.append(rises, logposterior(line, value) - value)
        if not rises.max() > LEAST_GAIN:
            break
        point, value = np.vstack([*ends, line])[rises.argmax()], value + rises.max()
    is_worse = is_normal and evaluator.logposterior(point) < evaluator.logposterior(start.point)
    return ScaledPoint(start.point if is_worse else point, basis)


def is_prior_weak(evaluator: Evaluator, at: ScaledPoint) -> bool:
    near = evaluator.logprior(at.point + np.vstack([0 * at.point, at.basis.T, -at.basis.T]))
    is_beyond_edge = evaluator.is_huge & (near == -np.inf)
    return bool(((np.abs(near - near[0]) < WEAK_PRIOR) | is_beyond_edge).all())


def local_basis(evaluator: Evaluator, point: Vector, axes: np.ndarray) -> np.ndarray:
    """A root of the covariance that the sandwich, from secants along `axes`, and the prior give."""
    white = evaluator.whitener(point[None])
    (basis,), (slopes,) = secants(evaluator.totals, white, point[None], axes[None])
    return _with_prior(evaluator.logprior, point, basis, slopes)


def _with_prior(
    logprior: HostDensity, point: Vector, basis: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """A root of the covariance with the prior added.

    `slopes` are the whitened totals' along `basis`.
    """
    # The second pass measures the prior along the posterior's own principal axes.
    for _ in range(2):
        widths = np.minimum(prior_widths(logprior, point, basis.T), PRIOR_LENGTHS[-1])
        lengths = np.minimum(widths, 1 / np.linalg.norm(slopes, axis=0))
        basis, slopes, widths = basis * lengths, slopes * lengths, widths / lengths
        precision = slopes.T @ slopes + _prior_precision(logprior, point, basis, widths)
        values, vectors = np.linalg.eigh(precision)
        turn = vectors / np.sqrt(np.maximum(values, 1e-12))
        basis, slopes = basis @ turn, slopes @ turn
        if (widths > 1 / WEAK_PRIOR).all() and values[0] > 0.01:
            break
    return basis


def narrowed(maximum: Maximum, point: Vector, basis: np.ndarray) -> np.ndarray:
    """Shorten the columns over which the posterior bends far more than the sandwich foresees."""
    if (evaluator := maximum.evaluator).is_huge:
        return basis
    values = evaluator.logposterior(point + np.vstack([0 * point, basis.T, -basis.T]))
    if not maximum.is_smooth:
        # Secants that cross the same few rows are collinear, and leave one column without a bound.
        factors = np.ones(len(point))
        for column in np.flatnonzero(values[1:].reshape(2, -1).max(axis=0) < values[0] - FAR_FALL):
            steps = np.multiply.outer([RAGGED_LENGTHS, -RAGGED_LENGTHS], basis[:, column])
            is_near = evaluator.logposterior(point + steps).max(axis=0) > values[0] - 2
            factors[column] = RAGGED_LENGTHS[is_near].max(initial=RAGGED_LENGTHS[0]) / 2**0.5
        return basis * factors
    is_wide = ~(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0) < SHARP_BEND)
    factors = np.ones(len(point))
    if is_wide.any():
        widths = prior_widths(evaluator.logposterior, point, basis.T[is_wide], SHORTER_LENGTHS)
        factors[is_wide] = np.minimum(widths, 1)
    return basis * factors


def prior_widths(
    logdensity: HostDensity, point: Vector, steps: Points, lengths: Vector = PRIOR_LENGTHS
) -> Vector:
    """About the density's sd along each of `steps`, in units of that step; `inf` if it has none."""
    ends = logdensity(point + np.multiply.outer(np.stack([lengths, -lengths]), steps))
    here, is_outside = logdensity(point), ~np.isfinite(ends)

    def first(holds: np.ndarray) -> Vector:
        return np.where(holds, lengths[:, None], np.inf).min(axis=-2) / 2**0.5

    with np.errstate(invalid="ignore"):
        is_bent = ~is_outside.any(axis=0) & (2 * here - ends.sum(axis=0) >= 1)
        # Against an edge, the distance over which the density falls on the open side.
        has_fallen = is_outside.any(axis=0) & (ends.max(axis=0) < here - 1)
    return first(is_bent | has_fallen)


def prior_peaks(logprior: HostDensity, point: Vector, steps: Points) -> Points:
    """Where the prior is highest along each of `steps`. A narrow peak shows only in its tails."""
    grid = np.tile(np.append(0, 2.0 ** np.arange(-2, 24)), (len(steps), 1))
    rows = np.arange(len(steps))
    for _ in range(6):
        best = logprior(point + grid[..., None] * steps[:, None]).argmax(axis=1)
        distance = grid[rows, best]
        low, high = (grid[rows, np.clip(best + side, 0, grid.shape[1] - 1)] for side in (-1, 1))
        grid = np.linspace(low, high, 15, axis=1)
    return (point + distance[:, None] * steps)[distance > 0]


def _prior_precision(
    logprior: HostDensity, point: Vector, basis: np.ndarray, widths: Vector
) -> np.ndarray:
    """The prior's precision: by second differences, exact for a normal, or else from
    its `widths`."""
    if (widths > 1 / WEAK_PRIOR).all():
        return np.diag(widths**-2.0)
    sums = (basis.T[:, None] + basis.T) / 2
    bends = 2 * logprior(point) - logprior(point + sums) - logprior(point - sums)
    along_axes = np.diag(bends)
    precision = np.nan_to_num(
        2 * bends - (along_axes[:, None] + along_axes) / 2, nan=0, posinf=0, neginf=0
    )
    np.fill_diagonal(
        precision, np.where(np.diag(precision) > widths**-2.0 / 4, np.diag(precision), widths**-2.0)
    )
    values, vectors = np.linalg.eigh(precision)
    return vectors * np.maximum(values, 0) @ vectors.T
