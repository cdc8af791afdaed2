"""The likelihood of a flat parameter, seen from the host: its maxima and their standard errors.

Everything here runs inside a float64 scope.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxel.inference.search._ascent import random_ascent
from jaxel.inference.search._curvature import LEAST_SINGULAR, NO_CHANGE, slopes_at
from jaxel.inference.search._profile_path import Columns, Course, End, Reading, advance, begin
from jaxel.inference.search.host._evaluator import LikelihoodEvaluator, Vector
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._gauss_newton import SECANT_CHANGE, secants
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._term_padding import pad
from jaxel.likelihood.matrices._linalg import inverse_of, squares

# Where the moments jump, this many starts take noisy steps towards the root.
JUMP_STARTS = 64
# Each takes this many steps for every parameter.
JUMP_STEPS = 12
# Slopes of unit length are dependent if a singular value is below this: its square is rounding.
DEPENDENT = 1e-7
# Secants of unit length that average over jumps are independent if no singular value is below this.
PARTED = 0.5
# The most turns of the axes that seek such secants. Each lengthens a free axis about fourfold.
TURNS = 24
# Log ratios this close are equal.
TIE = 1e-7
# Where the moments jump, a dip in the log ratio of less than this is noise.
RAGGED_DIP = 2.0
# The most maxima of smooth moments that are kept.
MOST_MAXIMA = 32
# The most where the moments jump, since each costs many random steps.
MOST_RAGGED_MAXIMA = 3
# An exactly identified model of smooth moments has reached a root if `-2 log R` is below this.
ROOT_STATISTIC = 1e-4
# The same where the moments jump, for one parameter.
RAGGED_ROOT_STATISTIC = 1.0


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
        evaluator: LikelihoodEvaluator,
        starts: Sequence[ScaledPoint],
        generator: np.random.Generator,
        is_known: bool = False,
    ) -> None:
        self.likelihood, self.evaluator, self.generator = likelihood, evaluator, generator
        white = evaluator.whitener(starts[0].point)
        evaluator.precision = white.T @ white
        if evaluator.is_smooth is None:
            evaluator.is_smooth = bool(slopes_at(evaluator, *starts[0])[2])
        self.is_smooth = evaluator.is_smooth
        maxima: list[LocalMaximum] = []
        for start in starts:
            if len(maxima) == (MOST_MAXIMA if self.is_smooth else MOST_RAGGED_MAXIMA):
                break
            if not self._is_separate(start.point, maxima):
                continue
            point, height = start.point, self.value(start.point)
            if not is_known and height < -(TIE**2):
                basis = self._sandwich(point)[0]
                if not self.is_smooth:
                    point = max(point, self._among_jumps(point, basis), key=self.value)
                point, height = self.maximise(point, basis)
            if self._is_separate(point, maxima):
                maxima.append(LocalMaximum(point, start.basis, height))

        best = self._best(maxima)
        self.top, self.height = best.point, best.height
        known: tuple = best.basis, np.zeros((0, len(self.top))), np.zeros(0, int)
        found_basis = known if is_known else self._sandwich(self.top)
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
        return self.evaluator.weights(self.top if point is None else point)

    def maximise(self, start: Vector, basis: np.ndarray) -> tuple[Vector, float]:
        """The best point along `basis`, and its log ratio."""
        if self.is_smooth:
            with np.errstate(all="ignore"):
                point = self._climbed(start, basis)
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

    def _climbed(self, start: Vector, basis: np.ndarray) -> Vector:
        """The top above `start`, by BFGS: the first station of a profile with no function."""
        course, alike = Course(np.ones(1), 1.0).nowhere(), Columns(*np.ones(3))
        path = begin(start, pad(basis, len(start) - basis.shape[1]), course)
        while path.end == End.NOT_YET:
            height, slope = self.evaluator.value_and_slope(path.asked)
            reading = Reading(-np.float64(height), slope, np.zeros(1), 0 * start[None])
            path = advance(path, reading, alike, course)
        # The station is one step on from the last reading, and may lie past an edge of the support.
        is_inside = path.end == End.ARRIVED and self.value(path.station.point) > -np.inf
        return path.station.point if is_inside else path.climb.point

    def _among_jumps(self, point: Vector, basis: np.ndarray) -> Vector:
        """The best of the many places at which jumping totals come near zero, by noisy steps."""
        evaluator, generator, size = self.evaluator, self.generator, len(point)
        white, count = evaluator.whitener(point), JUMP_STARTS // min(evaluator.thinning, 8)
        basis, slopes = secants(evaluator, white, point, basis, _long_secant(size))
        newton = np.linalg.pinv(slopes, 1e-6)
        places = generator.normal(size=(count, size)) * (np.arange(count) > 0)[:, None]
        residuals = evaluator.totals(point + places @ basis.T) @ white.T
        for _ in range(JUMP_STEPS * min(size, 8)):
            steps = -np.nan_to_num(residuals) @ newton.T
            noise = generator.normal(size=steps.shape) * np.sqrt(squares(steps) / size)[:, None]
            tried = places + generator.random((count, 1)) * (steps + noise / 2)
            at_tried = evaluator.totals(point + tried @ basis.T) @ white.T
            is_better = squares(at_tried) <= squares(residuals)
            places[is_better], residuals[is_better] = tried[is_better], at_tried[is_better]
        return point + basis @ places[squares(residuals).argmin()]

    def _sandwich(self, point: Vector) -> tuple[np.ndarray, ...]:
        """A basis that changes the whitened totals orthonormally, and what `free` and
        `unidentified` hold."""
        white, axes = self.evaluator.whitener(point), np.eye(len(point))
        if self.is_smooth:
            slopes = white @ self.evaluator.derivatives(point, axes).T
            root = (sandwich := _inverse_root(axes, slopes))[0]
            # A maximum at infinity, as beyond a simplex, keeps a slope that depends only on where
            # the ascent stopped. The totals are then level on one side, and the direction is free.
            ends = self.evaluator.totals(point + np.stack([root.T, -root.T]))
            changes = squares((ends - self.evaluator.totals(point)) @ white.T)
            is_level = changes.min(axis=0) < NO_CHANGE**2
            if is_level.sum() <= len(sandwich[1]):
                return sandwich
            root = root / np.where(is_level, np.linalg.norm(root, axis=0), 1)
            return _inverse_root(root, slopes @ root * ~is_level)
        along = partial(secants, self.evaluator, white, point, wanted=_long_secant(len(axes)))
        return _sandwich_of_jumps(along, len(axes))


def _sandwich_of_jumps(along: Callable, size: int) -> tuple[np.ndarray, ...]:
    """`_inverse_root` of the secants that `along` takes, once it is given the principal axes.

    Secants along two correlated directions cross the same rows, and so seem dependent, while noise
    can part those that are. So the axes are turned until their secants are well apart. A free
    direction never lets that happen: its axis changes nothing, or grows at every turn.
    """
    axes, slopes = along(np.eye(size))
    basis = axes
    for _ in range(TURNS):
        is_endless = np.abs(basis / np.diag(axes)[:, None]).max() > 10 / DEPENDENT
        is_free = is_endless or not slopes.any(axis=0).all()
        if is_free or np.linalg.eigvalsh(slopes.T @ slopes)[0] > PARTED**2:
            break
        basis, slopes = along(_inverse_root(basis, slopes, LEAST_SINGULAR)[0])
    by_entry = _inverse_root(axes, slopes @ inverse_of(basis) @ axes)
    return by_entry if len(by_entry[1]) else _inverse_root(basis, slopes, LEAST_SINGULAR)


def _long_secant(size: int) -> float:
    """A typical draw's distance in standard errors, over which a secant averages many jumps."""
    return max(SECANT_CHANGE, size**0.5)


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
