"""A normal approximation to the posterior, from values of the likelihood and the prior alone."""

from collections.abc import Callable

import numpy as np

from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._optimise import Vector, bfgs_ascent, extent

LogPrior = Callable[[Vector], float]

# A prior that changes by less than this over a standard error hardly moves the posterior.
WEAK_PRIOR = 0.2
# Half a central difference, in standard deviations: for smooth moments, and to average over jumps.
SMOOTH_STEP, RAGGED_STEP = 1e-3, 1.0
# Distances at which the tails are probed, in standard errors.
DISTANCES = 4.0 ** np.arange(2, 11)
# A fall of this much for each entry outweighs all the volume that float64 can span.
NEGLIGIBLE_LOG_RATIO = 1500.0


def normal_approximation(
    maximum: Maximum, logprior: LogPrior, inside: Vector
) -> tuple[Vector, np.ndarray]:
    """A point near the posterior's mode, and a covariance. `inside` has a positive posterior."""
    top, basis = maximum.top, maximum.basis
    with np.errstate(invalid="ignore"):
        near = np.array([logprior(top + step) for step in (*basis.T, *-basis.T)])
        if (np.abs(near - logprior(top)) < WEAK_PRIOR).all():
            return top, maximum.covariance

    def logposterior(point: Vector) -> float:
        return logprior(point) + maximum.value(point)

    step = SMOOTH_STEP if maximum.is_smooth else RAGGED_STEP
    root = _narrowed(basis, logprior, inside)

    def value_and_slope(point: Vector) -> tuple[float, Vector]:
        value = logposterior(point)
        if not np.isfinite(value):
            return -np.inf, 0 * point
        ends = np.array([[logposterior(point + s * step * c) for s in (1, -1)] for c in root.T])
        ends = np.where(np.isfinite(ends), ends, value)
        return value, np.linalg.solve(root.T, (ends[:, 0] - ends[:, 1]) / (2 * step))

    mode, _ = bfgs_ascent(value_and_slope, inside, root)
    root = _narrowed(basis, logprior, mode)
    return mode, root @ root.T


def prior_widths(logprior: LogPrior, point: Vector, units: Vector) -> Vector:
    """About the prior's sd in each entry, given the others; `inf` if it has none."""
    here = logprior(point)

    def width(step: Vector) -> float:
        def is_nearly_linear(length: float) -> bool:
            ends = logprior(point + length * step) + logprior(point - length * step)
            return not np.isfinite(ends) or 2 * here - ends < 1

        def allowed(step: Vector) -> float:
            return extent(lambda length: bool(np.isfinite(logprior(point + length * step))))

        return max(min(extent(is_nearly_linear), (allowed(step) + allowed(-step)) / 2), 2.0**-60)

    return units * [width(step) for step in np.diag(units)]


def far_levels(maximum: Maximum) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Where the likelihood falls too slowly to integrate, along an entry's profile.

    Each item is the entry, points ever farther out, and the fall of the log ratio at each.
    """
    covariance, found = maximum.covariance, []
    floor = maximum.height - NEGLIGIBLE_LOG_RATIO * len(covariance)
    for entry, column in enumerate(covariance / np.sqrt(np.diag(covariance))[:, None]):
        for sign in (1, -1):
            points = maximum.top + sign * DISTANCES[:, None] * column
            if (farthest := maximum.value(points[-1], floor)) < floor:
                continue
            # With many rows the support reaches this far, but the likelihood is still falling.
            if maximum.value(points[-2]) - farthest < np.log(DISTANCES[-1] / DISTANCES[-2]):
                falls = maximum.height - np.array([maximum.value(x) for x in points])
                found.append((entry, points, falls))
    return found


def _narrowed(basis: np.ndarray, logprior: LogPrior, point: Vector) -> np.ndarray:
    """The basis, with the prior's precision added to the likelihood's."""
    widths = prior_widths(logprior, point, np.linalg.norm(basis, axis=1))
    stacked = np.concatenate([np.eye(len(point)), basis / widths[:, None]])
    return basis @ np.linalg.inv(np.linalg.qr(stacked, mode="r"))
