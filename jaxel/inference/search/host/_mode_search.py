"""Cover a posterior with modes: add one wherever it is far denser than the others account for."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxel.inference.search._ascent import FAR_FALL, FOR_PROPOSALS, ascend, peak_from
from jaxel.inference.search._curvature import (
    PRIOR_LENGTHS,
    BatchDensity,
    Curvature,
    widths_along,
    with_prior,
)
from jaxel.inference.search._starts import peaks_along
from jaxel.inference.search.host._evaluator import Evaluator, Points, Vector
from jaxel.inference.search.host._maximum import RAGGED_DIP, Maximum, has_valley
from jaxel.inference.search.host._mixture import (
    Mode,
    WeightedPoints,
    envelope,
    mode_at,
    refitted,
    squared_distances,
    weighted_points,
)
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.inference.search.host._tails import (
    Plateau,
    distances,
    extent_of,
    highest_rays,
    unit_steps,
)
from jaxel.likelihood._gauss_newton import secants
from jaxel.likelihood.matrices._linalg import inverse_of, squares

# The most modes that a sampler gets.
MOST_MODES = 12
# The most that are weighed, or tried in one scan.
MOST_TRIES = 24
# The log of the least share of the mass that is worth sampling.
LEAST_SHARE = np.log(3e-4)
# The log of the least share that is worth finding, however far out it lies.
LEAST_FAR_SHARE = np.log(1e-6)
# A share that adds less than this to the variance is not worth a mode of its own.
ADDED_VARIANCE = 0.1
# A rough log mass may be too low by this much.
ROUGHNESS = 3.0
# A point lies outside the modes known if its density is this many times what they account for.
SURPRISE = np.log(8)
# Beyond this many standard errors, a plateau may have widened in every direction.
WIDENING = 30.0
# Within a gap in the data the posterior widens in at most this many directions: one quantile's
# terms, which are seldom more.
GAP_DIRECTIONS = 12
# A large problem scans only this many rays.
FEW_RAYS = 8
# With more parameters than this, importance sampling is too noisy to weigh the modes.
MOST_WEIGHED = 20
# A point this far below the best is not worth an ascent.
HOPELESS = 100.0
# The rounds of importance sampling, and of each other look for more modes.
ROUNDS = 3
# An importance draw with this share of the weight marks a new part of the posterior.
HEAVY_DRAW = 0.04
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


class ModeSearch:
    """The search for all of a posterior's modes.

    Call `find_peaks`, `scan_rays` and `weighed` in turn.
    """

    def __init__(self, maximum: Maximum, directions: Points, plateaus: list[Plateau]) -> None:
        self.maximum, self.evaluator, self.directions = maximum, maximum.evaluator, directions
        self.plateaus = plateaus
        self.peaks: list[Mode] = []
        self.modes: list[Mode] = []  # the peaks, and pieces of plateaus and shoulders

    def find_peaks(self, inside: ScaledPoint, suggested: Points, has_prior: bool) -> None:
        """Ascend to the posterior's peaks: from the likelihood's maxima, then from where the prior
        is high.
        """
        maximum, evaluator = self.maximum, self.evaluator
        tops = [ScaledPoint(maximum.top, maximum.basis)]
        tops += [ScaledPoint(*other[:2]) for other in maximum.others]
        values = evaluator.logposterior(np.array([top.point for top in tops]))
        for place in np.argsort(-values):
            if values[place] > values.max() - HOPELESS:
                self._add_peak(tops[place], is_near=not len(maximum.free))
        if values[0] == -np.inf:
            self._add_peak(inside)

        for _ in range(ROUNDS * has_prior):
            count, (point, basis, *_) = len(self.peaks), self.peaks[-1]
            steps = unit_steps(basis, self.directions[: len(point)])
            points = prior_peaks(evaluator.logprior, point, steps)
            gains = evaluator.logprior(points) - evaluator.logprior(point)
            points = points[np.argsort(-gains)[: min(np.sum(gains > 1), MOST_TRIES)]]
            room = 1 + len(suggested) // evaluator.thinning
            points = np.vstack([points[: ROUNDS if evaluator.is_huge else None], suggested[:room]])
            floor = max(peak.logdensity for peak in self.peaks) - HOPELESS
            values = evaluator.logposterior(points, np.maximum(self._surprising(points), floor))
            for place in np.argsort(-values)[:ROUNDS]:
                if values[place] > self._surprising(points[[place]])[0]:
                    self._visit(points[place], values[place])
            if len(self.peaks) == count:
                break
            suggested = suggested[:0]

    def scan_rays(self, generator: np.random.Generator) -> None:
        """Look along rays from the heaviest peaks, and add a mode wherever there is unexplained
        mass.
        """
        for peak in sorted(self.peaks, key=lambda peak: -peak.log_mass)[:ROUNDS]:
            if peak.log_mass < self._total() - HOPELESS:
                break
            (steps, far), size = self._rays(peak, generator), len(peak.point)
            points = (peak.point + far[:, None, None] * steps).reshape(-1, size)
            lengths = far.repeat(len(steps))
            # The most that the log mass about a point can exceed its log density.
            widened = size if self.plateaus else min(size, GAP_DIRECTIONS)
            volumes = np.where(lengths < WIDENING, 1, widened) * np.log(lengths / 2)
            volumes += peak.log_mass - peak.logdensity
            floors = self._least_mass(lengths) - volumes
            values = self.evaluator.logposterior(
                points, np.maximum(floors, self._surprising(points))
            )
            is_open = values > -np.inf
            for _ in range(ROUNDS if self.evaluator.is_huge else MOST_TRIES):
                is_open &= values + volumes > self._least_mass(lengths)
                is_open &= values > self._surprising(points)
                if not is_open.any():
                    break
                place = np.argmax(np.where(is_open, values + volumes, -np.inf))
                is_open[place] = False
                self._visit(points[place], values[place], peak)

    def weighed(self, generator: np.random.Generator) -> tuple[list[Mode], WeightedPoints | None]:
        """The modes that hold mass, fitted to the posterior by adaptive importance sampling."""
        self.modes = self._weighty(ROUGHNESS)
        is_one_peak = len(self.modes) == 1 and any(self.modes[0] is peak for peak in self.peaks)
        if is_one_peak or len(self.modes[0].point) > MOST_WEIGHED:
            return self.modes[:MOST_MODES], None
        for done in range(1, 2 * ROUNDS + 1):
            sample = weighted_points(self.evaluator, self.modes, generator)
            self.modes = refitted(self.evaluator, self.modes, sample)
            self.modes = self._weighty(ROUGHNESS / 2)
            count = len(self.modes)
            for place in np.argsort(-sample.log_weights)[: ROUNDS * (done < 2 * ROUNDS)]:
                point, value, log_mass = (part[place] for part in sample)
                is_heavy = log_mass > self._total() + np.log(HEAVY_DRAW)
                if is_heavy and value > self._surprising(point[None])[0]:
                    nearest = self.modes[np.argmin(squared_distances(self.modes, point[None]))]
                    self.modes.append(Mode(point, nearest.basis, value, log_mass))
            if len(self.modes) == count and (done >= ROUNDS or count == 1):
                break
        least = self._total() + LEAST_SHARE
        return [mode for mode in self.modes if mode.log_mass > least][:MOST_MODES], sample

    def _rays(self, peak: Mode, generator: np.random.Generator) -> tuple[Points, Vector]:
        """Steps of one standard error, and distances along them."""
        maximum, evaluator, far = self.maximum, self.evaluator, distances(self.maximum)
        steps = unit_steps(peak.basis, self.directions)
        if evaluator.thinning > 1:
            # Warm-up finds what is near. Farther out the totals show which rays level off.
            ends = evaluator.totals(peak.point + 2 * WIDENING * steps)
            statistics = np.sum(ends @ evaluator.precision * ends, axis=1)
            order = np.argsort(statistics)[:FEW_RAYS]
            steps = steps[order[statistics[order] < (2 * WIDENING) ** 2 / 2]]
            steps = np.vstack(
                [steps, *(plateau.step for plateau in self.plateaus[: FEW_RAYS // 2])]
            )
            far = far[far > WIDENING][:: 1 + evaluator.is_huge]
            far = far if self.plateaus else far[far < max(4 * extent_of(maximum), 2 * WIDENING)]
        elif peak is self.peaks[0]:
            axes = self.directions[: len(peak.point)]
            steps = np.vstack([steps, highest_rays(maximum, peak, axes, generator)])
        return steps, far[:: 1 + len(far) // 64]

    def _visit(self, point: Vector, value: float, peak: Mode | None = None) -> None:
        """Ascend from a point that is high or beyond a valley. Any other is on a shoulder."""
        peak = peak or self.peaks[np.argmin(squared_distances(self.peaks, point[None]))]
        is_high = value > peak.logdensity - ROUGHNESS
        if is_high or (not self.evaluator.is_huge and self._is_separate(point)):
            self._add_peak(ScaledPoint(point, peak.basis))
        if value > self._surprising(point[None])[0]:
            self._add_piece(point, value, peak)

    def _is_separate(self, point: Vector) -> bool:
        others = np.reshape([peak.point for peak in self.peaks], (-1, len(point)))
        dip = RAGGED_DIP / 2 if self.maximum.is_smooth else RAGGED_DIP
        return bool(has_valley(self.evaluator.logposterior, point, others, dip).all())

    def _add_peak(self, start: ScaledPoint, is_near: bool = False) -> None:
        evaluator, maximum = self.evaluator, self.maximum
        if is_near and is_prior_weak(evaluator, start):
            point, basis = start.point, narrowed(maximum, *start)
        else:
            point, basis = posterior_mode(maximum, start)
        mode = mode_at(point, basis, float(evaluator.logposterior(point)))
        if not self.peaks or self._is_separate(point):
            self.peaks.append(mode)
        elif mode.logdensity < self._surprising(point[None])[0] - SURPRISE / 2:
            return
        self.modes.append(mode)

    def _add_piece(self, point: Vector, value: float, peak: Mode) -> None:
        """Add a mode for a piece of a tail, which reaches about half way back to `peak`."""
        basis, offset = peak.basis, point - peak.point
        if squared_distances([peak], point[None]) > WIDENING**2:
            axes = self.directions[: len(point)].T.copy()
            errors = np.linalg.norm(inverse_of(axes) @ basis, axis=1)
            axes[:, np.argmax(np.abs(inverse_of(axes) @ offset) / errors)] = offset
            inverse = inverse_of(peak.basis)
            turn, widths, _ = np.linalg.svd(inverse @ tail_basis(self.evaluator, point, axes))
            # Secants that straddle a gap can be blind to a direction, and make it endless.
            basis = peak.basis @ turn * np.minimum(widths, np.linalg.norm(inverse @ offset))
        along = inverse_of(basis) @ offset
        length = np.linalg.norm(along)
        basis = basis + np.outer(offset, along) * (length / 2 - 1) / length**2
        self.modes.append(mode_at(point, basis, value))

    def _surprising(self, points: Points) -> Vector:
        """The log density above which a point is more than the known modes account for."""
        return envelope(self.modes, points) + SURPRISE

    def _total(self) -> float:
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))

    def _least_mass(self, lengths: Vector, roughness: float = ROUGHNESS) -> Vector:
        """The least log mass that matters at these distances, in standard errors.

        The farther a share lies, the less of it changes the sd. Nearby masses get no allowance for
        roughness, since they are known better and a random walk finds them anyway.
        """
        share = np.clip(np.log(ADDED_VARIANCE / lengths**2), LEAST_FAR_SHARE, np.log(HEAVY_DRAW))
        return self._total() + share - roughness * (lengths > WIDENING)

    def _weighty(self, roughness: float) -> list[Mode]:
        """The modes that matter, heaviest first, without those that heavier ones account for."""
        first, *others = sorted(self.modes, key=lambda mode: -mode.log_mass)
        kept = [first]
        for mode in others:
            reach = mode.point + np.vstack([0 * mode.point, mode.basis.T, -mode.basis.T])
            apart = squared_distances([first], reach), squared_distances([mode], first.point[None])
            length = np.sqrt(np.hstack(apart).max())
            is_new = mode.logdensity > envelope(kept, reach).min() + SURPRISE
            if is_new and mode.log_mass > self._least_mass(length, roughness):
                kept.append(mode)
        return kept[:MOST_TRIES]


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
