"""The likelihood of a flat parameter, seen from the host: its maxima and their standard errors.

Everything here runs inside a float64 scope.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxel.inference.host_search._evaluator import Evaluator
from jaxel.inference.host_search._gauss_newton import best_of_jumps, secants
from jaxel.inference.host_search._optimise import Vector, bfgs_ascent, random_ascent
from jaxel.inference.host_search._support import ScaledPoint
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._secants import SECANT_CHANGE
from jaxel.runtime.compiling._program import compiled

# An equation is taken to jump if its derivative misses its secant by this share. A secant below
# `TINY_SECANT` counts as that large.
JUMP_SHARE = 0.5
TINY_SECANT = 0.1
# Slopes of unit length are dependent if a singular value is below this: its square is rounding.
DEPENDENT = 1e-7
# Along well-conditioned axes, a singular value of noisy secants below this is taken for noise.
LEAST_SINGULAR = 0.15
# Log ratios this close are equal. Where the moments jump, a dip below the second is noise.
TIE, RAGGED_DIP = 1e-7, 2.0
# The most maxima that are kept: for smooth moments, and for those that jump, where each costs many
# random steps.
MOST_MAXIMA, MOST_RAGGED_MAXIMA = 32, 3
# An exactly identified model has reached a root if `-2 log R` is below this: for smooth moments,
# and for those that jump.
ROOT_STATISTIC, RAGGED_ROOT_STATISTIC = 1e-4, 1.0


class UnidentifiedError(ValueError):
    """The moments stay the same along a direction, in which `entries` of the parameter move."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries


class LocalMaximum(NamedTuple):
    point: Vector
    basis: np.ndarray
    height: float


class Maximum:
    """The best of the local maxima near `starts`, which lie in the support.

    With `is_known`, the one start is a classical fit with its sandwich, and is final. Of maxima
    equally high it takes the one that the prior prefers, then the smallest, then the positive one.

    Attributes:
        top: The maximum empirical likelihood estimate.
        height: The log ratio there.
        basis: A square root of the estimate's sandwich covariance.
        others: The other local maxima, highest first.
        free: As rows, the directions along which the moments stay the same. Along these the basis
            has an arbitrary length.
        unidentified: The entries that move along them.
        rank: The number of independent equations.
        is_smooth: Whether derivatives describe the moments.
    """

    basis: np.ndarray
    free: np.ndarray
    unidentified: np.ndarray

    def __init__(
        self,
        likelihood: Likelihood,
        evaluator: Evaluator,
        starts: Sequence[ScaledPoint],
        generator: np.random.Generator,
        is_known: bool = False,
    ) -> None:
        self.likelihood, self.evaluator, self.generator = likelihood, evaluator, generator
        white = evaluator.whitener(starts[0].point)
        evaluator.precision = white.T @ white
        self.is_smooth = self._has_derivatives(starts[0].point)
        maxima: list[LocalMaximum] = []
        for start in starts:
            if len(maxima) == (MOST_MAXIMA if self.is_smooth else MOST_RAGGED_MAXIMA):
                break
            if not self._is_separate(start.point, maxima):
                continue
            point, height = start.point, self.value(start.point)
            if not is_known and height < -(TIE**2):
                basis = self._sandwich(start)[0]
                if not self.is_smooth:
                    point = max(
                        point, best_of_jumps(evaluator, point, basis, generator), key=self.value
                    )
                point, height = self.maximise(point, basis)
            if self._is_separate(point, maxima):
                maxima.append(LocalMaximum(point, start.basis, height))

        best = self._best(maxima)
        self.top, self.height = best.point, best.height
        known: tuple = best.basis, np.zeros((0, len(self.top))), np.zeros(0, int)
        found_basis = known if is_known else self._sandwich(ScaledPoint(*best[:2]))
        self.basis, self.free, self.unidentified = found_basis
        others = [other for other in maxima if other is not best and not len(self.free)]
        self.others = sorted(others, key=lambda other: -other.height)
        self.rank = int(evaluator.solve(self.top).rank)

    @property
    def covariance(self) -> np.ndarray:
        return self.basis @ self.basis.T

    @property
    def is_short_of_root(self) -> bool:
        """Whether an exactly identified model ends with a statistic far from zero."""
        limit = ROOT_STATISTIC if self.is_smooth else RAGGED_ROOT_STATISTIC * len(self.top) ** 0.5
        return self.rank <= len(self.top) - len(self.free) and -2 * self.height > limit

    def value(self, point: Vector, floor: float = -np.inf) -> float:
        """The log ratio. Below `floor` it may be given as `-inf`, which saves the solve."""
        return float(self.evaluator.log_ratio(point, floor))

    def weights(self, point: Vector | None = None) -> np.ndarray:
        """The EL weights of the units, padding included, at the top or at `point`."""
        scores = self.evaluator.solve(self.top if point is None else point).scores
        weights = np.asarray(_weights(self.likelihood, self.top, scores))
        return weights / weights.sum()

    def maximise(self, start: Vector, basis: np.ndarray) -> tuple[Vector, float]:
        """The best point along `basis`, and its log ratio."""
        if self.is_smooth:
            point, _ = bfgs_ascent(self.value_and_slope, start, basis)
        else:
            point, _ = random_ascent(self.value, start, basis, self.generator)
        return point, self.value(point)

    def _best(self, maxima: list[LocalMaximum]) -> LocalMaximum:
        points = np.array([local.point for local in maxima])
        priors, heights = self.evaluator.logprior(points), [local.height for local in maxima]
        points = np.nan_to_num(points / np.abs(points).max(axis=0))
        rest, sizes = np.arange(len(maxima)), np.linalg.norm(points, axis=1)
        for merit in priors > -np.inf, heights, priors, -sizes, *points.T:
            merit = np.asarray(merit, float)[rest]
            rest = rest[merit >= merit.max() - 10 * TIE]
        return maxima[rest[0]]

    def _is_separate(self, point: Vector, maxima: list[LocalMaximum]) -> bool:
        dip = 1000 * TIE if self.is_smooth else RAGGED_DIP
        others = np.reshape([local.point for local in maxima], (-1, len(point)))
        return not maxima or bool(has_valley(self.evaluator.log_ratio, point, others, dip).all())

    def value_and_slope(self, point: Vector) -> tuple[float, Vector]:
        if self.likelihood.sampling.family_name == "etel" and self.evaluator.allows(point):
            return jax.device_get(_value_and_slope(self.likelihood, point))
        solve = self.evaluator.solve(point)
        if solve.log_ratio == -np.inf:
            return -np.inf, 0 * point
        # EL's value is its dual's optimum, so its slope is the dual's at a fixed multiplier.
        combination = -self.evaluator.power * solve.multiplier
        return solve.log_ratio, self._slope(point, 1 / (1 + solve.scores), combination)

    def _slope(self, point: Vector, weights: Vector, combination: Vector) -> Vector:
        return np.asarray(_slope_of_totals(self.likelihood, point, weights, combination))

    def _jacobian(self, point: Vector, white: np.ndarray) -> np.ndarray:
        """The whitened totals' Jacobian.

        Adjusted EL's added row, which only shrinks them, is left out.
        """
        sampling = self.likelihood.sampling
        weights = np.append(np.ones(sampling.units), [0.0] * (sampling.family_name == "adjusted"))
        weights = jax.device_put(weights)
        return np.array([self._slope(point, weights, row) for row in white])

    def _has_derivatives(self, point: Vector) -> bool:
        if (declared := self.likelihood.moments.is_smooth) is not None:
            return declared
        # So large a ridge only rescales the equations, and leaves each on its own.
        white = self.evaluator.whitener(point, 1e20)
        scaler = np.diag(1e10 * np.linalg.norm(white, axis=0))
        try:
            jacobian = self._jacobian(point, scaler)
        except (ValueError, NotImplementedError):  # JAX has no derivative rule for some step
            return False
        lengths = 1 / np.linalg.norm(jacobian, axis=0)
        axes = np.diag(np.where(np.isfinite(lengths) & (lengths > 0), lengths, 1))[None]
        (basis,), (slopes,) = secants(self.evaluator.totals, scaler[None], point[None], axes)
        derivatives = jacobian @ basis
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), TINY_SECANT)
        return bool((np.linalg.norm(derivatives - slopes, axis=1) <= JUMP_SHARE * sizes).all())

    def _sandwich(self, at: ScaledPoint) -> tuple[np.ndarray, ...]:
        """A basis that changes the whitened totals orthonormally, and what `free` and
        `unidentified` hold."""
        white, axes = self.evaluator.whitener(at.point), np.eye(len(at.point))
        if self.is_smooth:
            return _inverse_root(axes, self._jacobian(at.point, white))

        def along(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # Make the secants as long as a typical draw's distance, which averages over more of the
            # jumps.
            wanted = max(SECANT_CHANGE, len(basis) ** 0.5)
            scaled = secants(
                self.evaluator.totals, white[None], at.point[None], basis[None], wanted
            )
            return scaled[0][0], scaled[1][0]

        along_axes = _inverse_root(*along(axes))
        # Secants along the principal axes are all long enough to average over the jumps.
        return along_axes if len(along_axes[1]) else _inverse_root(*along(at.basis), LEAST_SINGULAR)


def has_valley(function: Callable, point: Vector, others: np.ndarray, dip: float) -> np.ndarray:
    """For each of `others`, whether on the way there `function` dips below both ends."""
    shares = np.array([0.01, 0.1, 0.3, 0.43, 0.57, 0.7, 0.9, 0.99])[:, None, None]
    floors = np.minimum(function(point), function(others)) - dip
    return (function(point + shares * (others - point), floors) < floors).any(axis=0)


def _inverse_root(basis: np.ndarray, slopes: np.ndarray, least: float = 0.0) -> tuple:
    slopes = np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)
    sizes = np.linalg.norm(slopes, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    _, values, axes = np.linalg.svd(slopes / sizes)
    values = np.pad(values, (0, len(sizes) - len(values)))
    is_free = values < DEPENDENT
    root = basis / sizes @ axes.T / np.where(is_free, 1, np.maximum(values, least))
    entries = np.flatnonzero((np.abs(axes[is_free]) > DEPENDENT**0.5).any(axis=0))
    return root, root.T[is_free], entries


@compiled
def _value_and_slope(likelihood: Likelihood, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(likelihood)(point)


@compiled
def _slope_of_totals(
    likelihood: Likelihood, point: Array, weights: Array, combination: Array
) -> Array:
    def total(point: Array) -> Array:
        problem = problem_at(likelihood, point)
        return (combination * problem.matrix.total(weights * problem.all_counts())).sum()

    return jax.grad(total)(point)


@compiled
def _weights(likelihood: Likelihood, point: Array, scores: Array) -> Array:
    counts = problem_at(likelihood, point).all_counts()
    return counts * likelihood.sampling.family.slope(scores)
