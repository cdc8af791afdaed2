"""Find all of a posterior before sampling it: its modes, plateaus and tails.

Points are in flat working coordinates. Everything here runs on the host, in a float64 scope.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxel.inference._small_sample import SmallSample
from jaxel.inference.search._curvature import widths_along
from jaxel.inference.search.host._evaluator import LikelihoodEvaluator, Points, Vector
from jaxel.inference.search.host._maximum import Maximum, UnidentifiedError
from jaxel.inference.search.host._mixture import Mode as Mode
from jaxel.inference.search.host._mixture import WeightedPoints
from jaxel.inference.search.host._mode_search import ModeSearch, prior_peaks
from jaxel.inference.search.host._roots import find_estimates, gmm_estimates
from jaxel.inference.search.host._support import ScaledPoint, inside_support
from jaxel.inference.search.host._tails import Plateau, default_directions, plateaus
from jaxel.likelihood._gauss_newton import GmmPoint
from jaxel.likelihood._likelihood import Likelihood

# A prior that is only a density has no draws, so this many points about its peak stand in.
SPREAD = 64


class Exploration(NamedTuple):
    """What the search knows of a posterior."""

    modes: list[Mode]  # for a sampler to mix over, heaviest first
    maximum: Maximum
    peaks: list[Mode]  # the posterior's local maxima, with valleys between them
    plateaus: list[Plateau]  # the rays along which the likelihood levels off for good
    sample: WeightedPoints | None  # an importance sample, if there was more than one mode to weigh
    small_sample: SmallSample | None = None  # if the likelihood is calibrated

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
    estimate: ScaledPoint | Vector | None = None,
) -> Maximum:
    """The highest maximum from many starts. Raises `NoSupportError` or `UnidentifiedError`."""
    given = np.array(starts, float)
    with np.errstate(all="ignore"):
        evaluator = LikelihoodEvaluator(likelihood, None, given[0])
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
    estimate: ScaledPoint | Vector | None = None,
    prior_draws: Points | None = None,
    directions: Points | None = None,
    is_proper: bool,
    is_bounded: bool = False,
    calibrate: Callable[[Maximum, list[Plateau]], SmallSample | None] = lambda *_: None,
) -> Exploration:
    """Raises `NoSupportError`, or `UnidentifiedError` unless the prior makes up for the moments.

    Args:
        estimate: A classical fit, where the likelihood has no other maximum. One with a basis is
            taken as it is, and a bare point is polished.
        directions: Rows along which a plateau may run, the first of them a basis.
        is_bounded: Whether the support is known to be bounded.
        calibrate: Gives any calibration of the likelihood, once its maximum and tails are known.
    """
    given = np.array(starts, float)
    draws = given[:0] if prior_draws is None else np.asarray(prior_draws, float)
    directions = default_directions(given.shape[1]) if directions is None else directions
    with np.errstate(all="ignore"):
        evaluator = LikelihoodEvaluator(likelihood, logprior, given[0])
        if estimate is None and prior_draws is None and is_proper:
            draws = _prior_spread(evaluator, given[0], generator)
        maximum, inside = _maximum(likelihood, evaluator, given, generator, estimate, draws)
        if len(maximum.free):
            widths = widths_along(evaluator.logprior, inside.point, maximum.free)
            if not (is_proper and np.isfinite(widths).all()):
                raise UnidentifiedError(maximum.unidentified)
        endless = [] if is_bounded or len(maximum.free) else plateaus(maximum, directions)
        if (small_sample := calibrate(maximum, endless)) is not None:
            evaluator.calibrate(small_sample.limit)
            endless = [] if small_sample.alone else endless
        search = ModeSearch(maximum, directions, endless)
        search.find_peaks(inside, np.vstack([given, draws]), is_proper)
        search.scan_rays(generator)
        modes, sample = search.weighed(generator)
    return Exploration(modes, maximum, search.peaks, endless, sample, small_sample)


def _maximum(
    likelihood: Likelihood,
    evaluator: LikelihoodEvaluator,
    starts: Points,
    generator: np.random.Generator,
    estimate: ScaledPoint | Vector | None,
    draws: Points | None,
) -> tuple[Maximum, ScaledPoint]:
    """The maximum, and a point where the prior is positive too."""
    estimates, is_known = [], isinstance(estimate, ScaledPoint)
    if isinstance(estimate, ScaledPoint):
        estimates = [GmmPoint(estimate.point, estimate.basis, 0.0, 0.0)]
    elif estimate is not None:
        estimates = gmm_estimates(evaluator, estimate[None])
    if not (estimates and estimates[0].is_converged):
        estimates = find_estimates(evaluator, starts, generator, draws, likelihood.data)
    starts = starts if draws is None else np.vstack([starts, draws])
    inside = inside_support(evaluator, estimates, starts, generator)
    heights = evaluator.log_ratio(np.array([candidate.point for candidate in estimates]))
    order = np.argsort(-np.minimum(heights, -0.5), kind="stable")
    # Steps that never converged count only if no other estimate is as high. Roots tie, and so keep
    # their order.
    kept = [place for place in order if estimates[place].is_converged or place == order[0]]
    tops = [ScaledPoint(*estimates[place][:2]) for place in kept if heights[place] > -np.inf]
    is_known, tops = is_known and bool(tops), tops or [inside]
    # An ascent from a plateau takes steps of any length.
    evaluator.box_in(*tops[0], np.array([top.point for top in tops]))
    maximum = Maximum(likelihood, evaluator, tops, generator, is_known)
    evaluator.confine(box=None)
    return maximum, inside


def _prior_spread(
    evaluator: LikelihoodEvaluator, start: Vector, generator: np.random.Generator
) -> Points:
    """Points about the prior's peak, as far apart as it is wide."""
    axes = np.diag(np.maximum(np.abs(start), 1))
    peaks = prior_peaks(evaluator.logprior, start, np.vstack([axes, -axes]))
    centre = start + (peaks - start).sum(axis=0)
    widths = widths_along(evaluator.logprior, centre, axes) * np.diag(axes)
    noise = generator.normal(size=(SPREAD * np.isfinite(widths).any(), len(start)))
    return centre + np.where(np.isfinite(widths), widths, 0) * noise
