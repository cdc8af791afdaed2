"""Find all of a posterior before sampling it: its modes, plateaus and tails.

Points are in flat working coordinates. Everything here runs on the host, in a float64 scope.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxel.inference.search._approximation import (
    is_prior_weak,
    local_basis,
    narrowed,
    posterior_mode,
    prior_peaks,
    prior_widths,
)
from jaxel.inference.search._evaluator import Evaluator, Points
from jaxel.inference.search._gauss_newton import GMMEstimate, gmm_estimates
from jaxel.inference.search._maximum import RAGGED_DIP, Maximum, UnidentifiedError, has_valley
from jaxel.inference.search._mixture import Mode as Mode
from jaxel.inference.search._mixture import (
    WeightedPoints,
    envelope,
    mode_at,
    refitted,
    squared_distances,
    weighted_points,
)
from jaxel.inference.search._optimise import Vector, inverse_of
from jaxel.inference.search._support import ScaledPoint, find_estimates, inside_support, unit_steps
from jaxel.inference.search._tails import Plateau, distances, plateaus
from jaxel.likelihood._likelihood import Likelihood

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


class Exploration(NamedTuple):
    """What the search knows of a posterior."""

    modes: list[Mode]  # for a sampler to mix over, heaviest first
    maximum: Maximum
    peaks: list[Mode]  # the posterior's local maxima, with valleys between them
    plateaus: list[Plateau]  # of the likelihood, without end
    sample: WeightedPoints | None  # where there is more than one mode to weigh

    @property
    def unidentified(self) -> np.ndarray:
        """The entries that only the prior identifies."""
        return self.maximum.unidentified

    @property
    def free_directions(self) -> int:
        return len(self.maximum.free)


def find_maximum(
    likelihood: Likelihood,
    starts: Sequence[Vector],
    generator: np.random.Generator,
    *,
    estimate: ScaledPoint | None = None,
) -> Maximum:
    """The highest maximum from many starts. Raises `NoSupportError` or `UnidentifiedError`."""
    given = np.array(starts, float)
    with np.errstate(all="ignore"):
        evaluator = Evaluator.of(likelihood, None, given[0])
        maximum, _ = _maximum(likelihood, evaluator, given, generator, estimate, None)
    if len(maximum.free):
        raise UnidentifiedError(maximum.unidentified)
    return maximum


def explore(
    likelihood: Likelihood,
    logprior: Callable,
    starts: Sequence[Vector],
    generator: np.random.Generator,
    *,
    estimate: ScaledPoint | None = None,
    prior_draws: Points | None = None,
    directions: Points | None = None,
    is_proper: bool,
) -> Exploration:
    """Raises `NoSupportError`, or `UnidentifiedError` unless the prior makes up for the moments.

    Args:
        estimate: A classical fit, where the likelihood has no other maximum.
        directions: Rows along which a plateau may run, the first of them a basis. By default the
            axes, and the differences between the first and each other.
    """
    given, axes = np.array(starts, float), np.eye(len(starts[0]))
    draws = given[:0] if prior_draws is None else np.asarray(prior_draws, float)
    directions = np.vstack([axes, axes[0] - axes[1:]]) if directions is None else directions
    with np.errstate(all="ignore"):
        evaluator = Evaluator.of(likelihood, logprior, given[0])
        maximum, inside = _maximum(likelihood, evaluator, given, generator, estimate, draws)
        if len(maximum.free):
            widths = prior_widths(evaluator.logprior, inside.point, maximum.free)
            if not (is_proper and np.isfinite(widths).all()):
                raise UnidentifiedError(maximum.unidentified)
        search = _ModeSearch(maximum, directions)
        search.find_peaks(inside, np.vstack([given, draws]))
        search.scan_rays()
        modes, sample = search.weighed(generator)
        endless = [] if len(maximum.free) else plateaus(maximum, search.distances, directions)
    return Exploration(modes, maximum, search.peaks, endless, sample)


def _maximum(
    likelihood: Likelihood,
    evaluator: Evaluator,
    starts: Points,
    generator: np.random.Generator,
    estimate: ScaledPoint | None,
    draws: Points | None,
) -> tuple[Maximum, ScaledPoint]:
    """The maximum, and a point where the prior is positive too."""
    found = []
    if estimate is not None and likelihood.moments.is_smooth:
        found = gmm_estimates(evaluator, estimate.point[None], evaluator.totals)
    elif estimate is not None:
        found = [GMMEstimate(*estimate, 0.0, True)]
    if not found or (likelihood.moments.is_smooth and not found[0].is_converged):
        found = find_estimates(evaluator, starts, generator, draws, _data_values(likelihood))
    inside = inside_support(
        evaluator, found, starts if draws is None else np.vstack([starts, draws]), generator
    )
    heights = evaluator.log_ratio(np.array([each.point for each in found]))
    order = np.argsort(-heights, kind="stable")
    # Steps that never converged, as on a plateau, count only if nothing else is as high.
    kept = [place for place in order if found[place].is_converged or place == order[0]]
    tops = [ScaledPoint(*found[place][:2]) for place in kept if heights[place] > -np.inf]
    is_known = estimate is not None and bool(tops)
    return Maximum(likelihood, evaluator, tops or [inside], generator, is_known), inside


def _data_values(likelihood: Likelihood) -> Vector:
    """Values spread through the first few columns, near which a location may have a root."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(likelihood.data)[:4]]
    columns = [leaf.reshape(len(leaf), -1)[:: 1 + len(leaf) // 1000, :2] for leaf in leaves]
    levels = 0.02, 0.15, 0.35, 0.65, 0.85, 0.98
    return np.unique(np.quantile(np.hstack(columns).astype(float), levels, 0, method="nearest"))


class _ModeSearch:
    """Adds a mode wherever the posterior is far denser than the modes so far account for."""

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

    def scan_rays(self) -> None:
        for peak in sorted(self.peaks, key=lambda peak: -peak.log_mass)[:ROUNDS]:
            if peak.log_mass < self._total() - HOPELESS:
                break
            steps, size = unit_steps(peak.basis, self.directions), len(peak.point)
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
