"""The posterior near one point: the host's use of the curvature and of the ascent."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.host_search._optimise import Vector
from jaxel.inference.host_search._support import ScaledPoint
from jaxel.inference.search._ascent import FAR_FALL, FOR_PROPOSALS, ascend, peak_from
from jaxel.inference.search._curvature import (
    PRIOR_LENGTHS,
    BatchDensity,
    Curvature,
    widths_along,
    with_prior,
)
from jaxel.inference.search._starts import peaks_along
from jaxel.likelihood._gauss_newton import secants
from jaxel.likelihood.matrices._linalg import inverse_of
from jaxel.likelihood.matrices._products import squares

# A prior that changes by less than this over a standard error hardly moves the posterior.
WEAK_PRIOR = 0.2
# Over one sd each way a normal log density bends by 1. A bend of this much shows that a step is too
# long.
SHARP_BEND = 8.0
# The shares of such a step among which the posterior's width is sought.
SHORTER_LENGTHS = 2.0 ** np.arange(-30, 1, 2)
# The same where the moments jump.
RAGGED_LENGTHS = 2.0 ** np.arange(-70, 1)
# Far out in a tail, an axis may have this little precision.
TAIL_PRECISION = 1e-12
# The closer looks that find a narrow peak of the prior to a millionth of its distance.
CLOSER_LOOKS = 6


class _NearlyNormal(NamedTuple):
    """The posterior, with the normal approximation about the top in place of the likelihood."""

    logprior: BatchDensity
    top: Vector
    whitener: np.ndarray

    def logposterior(self, points: Points, floors: Any) -> np.ndarray:
        return self.logprior(points) - squares((points - self.top) @ self.whitener.T) / 2

    def above(self, level: Any) -> Self:
        return self


def posterior_mode(maximum: Maximum, start: ScaledPoint) -> ScaledPoint:
    """The mode above a point with a positive posterior. A huge problem spares the solves."""
    evaluator = maximum.evaluator
    if not evaluator.is_huge or len(maximum.free):
        point, basis = peak_from(evaluator, *start, FOR_PROPOSALS)[:2]
        return ScaledPoint(point, narrowed(maximum, point, basis))
    normal: Any = _NearlyNormal(evaluator.logprior, maximum.top, inverse_of(maximum.basis))
    basis, _ = with_prior(evaluator.logprior, start.point, maximum.basis, np.eye(len(maximum.top)))
    point = ascend(normal, start.point, Curvature(basis, np.True_, np.True_), FOR_PROPOSALS).point
    is_worse = evaluator.logposterior(point) < evaluator.logposterior(start.point)
    return ScaledPoint(start.point if is_worse else point, basis)


def is_prior_weak(evaluator: Evaluator, at: ScaledPoint) -> bool:
    near = evaluator.logprior(at.point + np.vstack([0 * at.point, at.basis.T, -at.basis.T]))
    is_beyond_edge = evaluator.is_huge & (near == -np.inf)
    return bool(((np.abs(near - near[0]) < WEAK_PRIOR) | is_beyond_edge).all())


def tail_basis(evaluator: Evaluator, point: Vector, axes: np.ndarray) -> np.ndarray:
    """A root of the covariance that secants along `axes` and the prior give, far from any mode.

    It is endless along a direction that neither identifies.
    """
    basis, slopes = secants(evaluator, evaluator.whitener(point), point, axes)
    limits = TAIL_PRECISION, PRIOR_LENGTHS[-1]
    return with_prior(evaluator.logprior, point, basis, slopes, *limits)[0]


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
        widths = widths_along(evaluator.logposterior, point, basis.T[is_wide], SHORTER_LENGTHS)
        factors[is_wide] = np.minimum(widths, 1)
    return basis * factors


def prior_peaks(logprior: BatchDensity, point: Vector, steps: Points) -> Points:
    """The prior's highest peak along each of `steps`, where that is higher than `point`."""
    peaks, heights = peaks_along(logprior, point, steps, CLOSER_LOOKS)
    return peaks[heights > logprior(point)]
