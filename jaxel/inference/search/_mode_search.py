"""Cover a posterior with modes: add one wherever it is far denser than the others account for."""

import numpy as np

from jaxel.inference.search._approximation import (
    is_prior_weak,
    local_basis,
    narrowed,
    posterior_mode,
    prior_peaks,
)
from jaxel.inference.search._evaluator import Points
from jaxel.inference.search._maximum import RAGGED_DIP, Maximum, has_valley
from jaxel.inference.search._mixture import (
    Mode,
    WeightedPoints,
    envelope,
    mode_at,
    refitted,
    squared_distances,
    weighted_points,
)
from jaxel.inference.search._optimise import Vector, inverse_of, unit_steps
from jaxel.inference.search._support import ScaledPoint
from jaxel.inference.search._tails import distances, highest_rays

# The most modes that a sampler gets, and the most that are weighed or tried in one scan.
MOST_MODES, MOST_TRIES = 12, 24
# The log of the share of the mass that is worth sampling, and of the least that is worth a word.
LEAST_SHARE, LEAST_FAR_SHARE = np.log(3e-4), np.log(1e-6)
# A share that adds less than this to the variance is not worth a mode of its own.
ADDED_VARIANCE = 0.1
# A rough log mass may be too low by this much.
ROUGHNESS = 3.0
# A point lies outside the modes known if its density is this many times what they account for.
SURPRISE = np.log(8)
# Beyond this many standard errors, a plateau may have widened in every direction.
WIDENING = 30.0
# A point this far below the best is not worth an ascent.
HOPELESS = 100.0
# Rounds of importance sampling, and the share of the weight at which one draw marks a new part.
ROUNDS, HEAVY_DRAW = 3, 0.04


class ModeSearch:
    """Call `find_peaks`, `scan_rays` and `weighed`, in that order."""

    def __init__(self, maximum: Maximum, directions: Points) -> None:
        self.maximum, self.evaluator, self.directions = maximum, maximum.evaluator, directions
        self.distances = distances(maximum)
        self.peaks: list[Mode] = []
        self.modes: list[Mode] = []  # the peaks, and pieces of plateaus and shoulders

    def find_peaks(self, inside: ScaledPoint, suggested: Points) -> None:
        """From the likelihood's maxima, and then from where the prior is high."""
        maximum, evaluator = self.maximum, self.evaluator
        tops = [ScaledPoint(maximum.top, maximum.basis)]
        tops += [ScaledPoint(*other[:2]) for other in maximum.others]
        values = evaluator.logposterior(np.array([top.point for top in tops]))
        for place in np.argsort(-values):
            if values[place] > values.max() - HOPELESS:
                self._add_peak(tops[place], is_near=not len(maximum.free))
        if values[0] == -np.inf:
            self._add_peak(inside)

        for _ in range(ROUNDS):
            count, (point, basis, *_) = len(self.peaks), self.peaks[-1]
            steps = unit_steps(basis, self.directions[: len(point)])
            points = np.vstack([prior_peaks(evaluator.logprior, point, steps), suggested])
            floor = max(peak.logdensity for peak in self.peaks) - HOPELESS
            values = evaluator.logposterior(points, np.maximum(self._surprising(points), floor))
            for place in np.argsort(-values)[:ROUNDS]:
                if values[place] > self._surprising(points[[place]])[0]:
                    self._visit(points[place], values[place])
            if len(self.peaks) == count:
                break
            suggested = suggested[:0]

    def scan_rays(self, generator: np.random.Generator) -> None:
        for peak in sorted(self.peaks, key=lambda peak: -peak.log_mass)[:ROUNDS]:
            if peak.log_mass < self._total() - HOPELESS:
                break
            steps, size = unit_steps(peak.basis, self.directions), len(peak.point)
            if peak is self.peaks[0]:
                found = highest_rays(self.maximum, peak, self.directions[:size], generator)
                steps = np.vstack([steps, found])
            far = self.distances[:: min(self.evaluator.thinning, 3)]
            far = far[:: 1 + len(far) // 64]
            points = (peak.point + far[:, None, None] * steps).reshape(-1, size)
            lengths = far.repeat(len(steps))
            # The most that the log mass about a point can exceed its log density.
            volumes = np.where(lengths < WIDENING, 1, size) * np.log(lengths / 2)
            volumes += peak.log_mass - peak.logdensity
            floors = self._least_mass(lengths) - volumes
            values = self.evaluator.logposterior(
                points, np.maximum(floors, self._surprising(points))
            )
            is_open = values > -np.inf
            for _ in range(MOST_TRIES):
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
        if len(self.modes) == 1:
            return self.modes, None
        for done in range(1, 2 * ROUNDS + 1):
            sample = weighted_points(self.evaluator, self.modes, generator)
            self.modes = refitted(self.evaluator, self.modes, sample)
            self.modes = self._weighty(ROUGHNESS / 2)
            count = len(self.modes)
            for place in np.argsort(-sample.log_weights)[: ROUNDS * (done < 2 * ROUNDS)]:
                point, value, log_mass = (each[place] for each in sample)
                is_heavy = log_mass > self._total() + np.log(HEAVY_DRAW)
                if is_heavy and value > self._surprising(point[None])[0]:
                    nearest = self.modes[np.argmin(squared_distances(self.modes, point[None]))]
                    self.modes.append(Mode(point, nearest.basis, value, log_mass))
            if len(self.modes) == count and (done >= ROUNDS or count == 1):
                break
        least = self._total() + LEAST_SHARE
        return [mode for mode in self.modes if mode.log_mass > least][:MOST_MODES], sample

    def _visit(self, point: Vector, value: float, peak: Mode | None = None) -> None:
        """Ascend from a point that is high or beyond a valley. Any other is on a shoulder."""
        peak = peak or self.peaks[np.argmin(squared_distances(self.peaks, point[None]))]
        if value > peak.logdensity - ROUGHNESS or self._is_separate(point):
            self._add_peak(ScaledPoint(point, peak.basis))
        if value > self._surprising(point[None])[0]:
            self._add_piece(point, value, peak)

    def _is_separate(self, point: Vector) -> bool:
        others = np.reshape([peak.point for peak in self.peaks], (-1, len(point)))
        dip = RAGGED_DIP / 2 if self.maximum.is_smooth else RAGGED_DIP
        return bool(has_valley(self.evaluator.logposterior, point, others, dip).all())

    def _add_peak(self, start: ScaledPoint, is_near: bool = False) -> None:
        evaluator, is_smooth = self.evaluator, self.maximum.is_smooth
        if is_near and is_prior_weak(evaluator, start):
            point, basis = start.point, narrowed(evaluator, *start) if is_smooth else start.basis
        else:
            point, basis = posterior_mode(evaluator, start, is_smooth)
        mode = mode_at(point, basis, evaluator.logposterior(point))
        if not self.peaks or self._is_separate(point):
            self.peaks.append(mode)
        elif mode.logdensity < self._surprising(point[None])[0] - SURPRISE / 2:
            return
        self.modes.append(mode)

    def _add_piece(self, point: Vector, value: float, peak: Mode) -> None:
        """It reaches about half way back to the peak, and as far across as the moments allow."""
        basis, offset = peak.basis, point - peak.point
        if squared_distances([peak], point[None]) > WIDENING**2:
            axes = self.directions[: len(point)].T.copy()
            errors = np.linalg.norm(inverse_of(axes) @ basis, axis=1)
            axes[:, np.argmax(np.abs(inverse_of(axes) @ offset) / errors)] = offset
            basis = local_basis(self.evaluator, point, axes)
        along = inverse_of(basis) @ offset
        length = np.linalg.norm(along)
        basis = basis + np.outer(offset, along) * (length / 2 - 1) / length**2
        self.modes.append(mode_at(point, basis, value))

    def _surprising(self, points: Points) -> Vector:
        return envelope(self.modes, points) + SURPRISE

    def _total(self) -> float:
        return np.logaddexp.reduce([mode.log_mass for mode in self.modes])

    def _least_mass(self, lengths: Vector, roughness: float = ROUGHNESS) -> Vector:
        """The farther a share lies, in standard errors, the less it takes to change the sd.

        Nearby, masses are known better, and a random walk finds them anyway."""
        share = np.clip(np.log(ADDED_VARIANCE / lengths**2), LEAST_FAR_SHARE, np.log(HEAVY_DRAW))
        return self._total() + share - roughness * (lengths > WIDENING)

    def _weighty(self, roughness: float) -> list[Mode]:
        """Heaviest first, without those that the heavier ones account for."""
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
