"""The likelihood of a flat parameter, seen from the host: its top, its spread and its tails.

Everything here runs inside a float64 scope.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxel.inference._density import flat_prior
from jaxel.inference.search._optimise import Vector, bfgs_ascent, climb
from jaxel.inference.search._start import search_model
from jaxel.inference.search._support import (
    MomentTotals,
    ScaledPoint,
    approach,
    secants,
    solve_on_host,
)
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._newton import Dual
from jaxel.runtime._compile import compiled

# A function to add to the log ratio, as its value and slope.
Penalty = Callable[[Vector], tuple[float, Vector]]

# An equation jumps if its derivative misses its secant by half, where the secant is not tiny.
JUMP_SHARE = 0.5
TINY_SECANT = 0.1
# Slopes of unit length are dependent if a singular value is below this: its square is rounding.
DEPENDENT = 1e-7


class UnidentifiedError(ValueError):
    """The moments stay the same along a direction, in which `entries` of the parameter move."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries


class Maximum:
    """Find the maximum from `inside`, a point of the support.

    Attributes:
        top: The maximum empirical likelihood estimate.
        height: The log ratio there.
        basis: A square root of the estimate's sandwich covariance.
        rank: The number of independent equations.
        is_smooth: Whether derivatives describe the moments.
    """

    def __init__(
        self, likelihood: Likelihood, inside: ScaledPoint, generator: np.random.Generator
    ) -> None:
        self.likelihood, self.generator = likelihood, generator
        self.surface = MomentTotals(search_model(likelihood, Partial(flat_prior)), np.float64)
        with np.errstate(all="ignore"):
            nearest = approach(self.surface, inside.point)
            start = max(nearest, inside, key=lambda found: self.value(found.point))
            self.is_smooth = self._has_derivatives(start.point)
            self.basis = self._sandwich_root(start)
            self.top, self.height = self.maximise(start.point, self.basis)
            self.basis = self._sandwich_root(ScaledPoint(self.top, self.basis))
        self.rank = int(self._solve(self.top).rank)

    @property
    def covariance(self) -> np.ndarray:
        return self.basis @ self.basis.T

    def value(self, point: Vector, floor: float = -np.inf) -> float:
        """The log ratio. Below `floor` it may be given as `-inf`, which saves the solve."""
        return self.likelihood.sampling.power * float(self._solve(point, floor).log_ratio)

    def weights(self) -> np.ndarray:
        """The EL weights at the top."""
        counts = self.surface.problems(self.top)[0].counts
        weights = np.array(self.likelihood.sampling.family.slope(self._solve(self.top).scores))
        weights *= 1 if counts is None else np.asarray(counts)
        return weights / weights.sum()

    def maximise(
        self, start: Vector, basis: np.ndarray, penalty: Penalty = lambda point: (0.0, 0 * point)
    ) -> tuple[Vector, float]:
        """The best point for the log ratio plus `penalty`, and the log ratio alone there."""

        def value_and_slope(point: Vector) -> tuple[float, Vector]:
            own, extra = jax.device_get(_value_and_slope(self.likelihood, point)), penalty(point)
            return own[0] + extra[0], own[1] + extra[1]

        if self.is_smooth:
            point, _ = bfgs_ascent(value_and_slope, start, basis)
        else:
            point, _ = climb(lambda x: self.value(x) + penalty(x)[0], start, basis, self.generator)
        return point, self.value(point)

    def _solve(self, point: Vector, floor: float = -np.inf) -> Dual:
        sampling = self.likelihood.sampling
        return solve_on_host(
            self.surface.problems(point)[0], sampling.family, floor / sampling.power
        )

    def _derivatives(self, point: Vector, basis: np.ndarray) -> np.ndarray:
        """Of the moments' totals, along each column."""
        return np.column_stack([_total_change(self.likelihood, point, step) for step in basis.T])

    def _has_derivatives(self, point: Vector) -> bool:
        if (declared := self.likelihood.moments.is_smooth) is not None:
            return declared
        (gram,) = self.surface.grams(point)
        scaler = np.diag(1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1)))
        basis, slopes = secants(self.surface, scaler, ScaledPoint(point, np.eye(len(point))))
        try:
            misses = np.linalg.norm(scaler @ self._derivatives(point, basis) - slopes, axis=1)
            sizes = np.maximum(np.linalg.norm(slopes, axis=1), TINY_SECANT)
            return bool(
                (misses <= JUMP_SHARE * sizes).all()
                and np.isfinite(_value_and_slope(self.likelihood, point)[1]).all()
            )
        except (ValueError, NotImplementedError):  # JAX has no derivative rule for some step
            return False

    def _sandwich_root(self, at: ScaledPoint) -> np.ndarray:
        whitener = self.surface.whitener(at.point) * self.likelihood.sampling.power**0.5
        axes = np.eye(len(at.point))
        if self.is_smooth:
            return _inverse_root(axes, whitener @ self._derivatives(at.point, axes))
        _inverse_root(*secants(self.surface, whitener, ScaledPoint(at.point, axes)))
        # Secants along the principal axes are all long enough to average over the jumps.
        return _inverse_root(*secants(self.surface, whitener, at))


def _inverse_root(basis: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Steps that change the whitened totals orthonormally. Raises `UnidentifiedError`."""
    sizes = np.linalg.norm(slopes, axis=0)
    if not (sizes > 0).all():
        raise UnidentifiedError(np.flatnonzero(~(sizes > 0)))
    _, values, axes = np.linalg.svd(slopes / sizes)
    if len(values) < len(sizes) or values[-1] < DEPENDENT:
        flat = axes[np.count_nonzero(values >= DEPENDENT) :]
        raise UnidentifiedError(np.flatnonzero(np.abs(flat).max(axis=0) > DEPENDENT**0.5))
    return basis / sizes @ axes.T / values


@compiled
def _value_and_slope(likelihood: Likelihood, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(likelihood)(point)


@compiled
def _total_change(likelihood: Likelihood, point: Array, step: Array) -> Array:
    def total(point: Array) -> Array:
        # Adjusted EL's added row shrinks the totals, which is no loss of information.
        problem = likelihood.sampling.pooled(likelihood.moments.matrix(likelihood.data, point))
        return problem.matrix.total(problem.all_counts())

    return jax.jvp(total, (point,), (step,))[1]
