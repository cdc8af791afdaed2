"""Rays from a maximum, out beyond any value in the data, and where the likelihood levels off."""

from typing import NamedTuple

import jax
import numpy as np

from jaxel.inference.search.host._evaluator import Points, Vector
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._mixture import Mode
from jaxel.likelihood._reach import FARTHEST_ERRORS
from jaxel.likelihood.matrices._linalg import inverse_of

# The first distances along a ray, in standard errors. Each further one is four times the last.
NEAR = 6, 8, 12, 16, 24, 32, 64, 128
# Rays go at least this many standard errors.
FARTHEST = 4.0**10
# They also go this many times as far as any value in the data.
BEYOND_DATA = 4.0**4
# Squares of longer distances would overflow.
LONGEST = 1e120
# A log ratio that falls this much for each parameter outweighs all the volume that float64 can
# span.
NEGLIGIBLE_LOG_RATIO = 1500.0
# No run would meet a share of the mass whose log is below minus this.
NO_MASS = 20.0
# Data within this many standard deviations leave no gap worth a search.
TAME = 10.0
# The rounds of the random search for the highest rays.
TILT_ROUNDS = 8
# The rays that each round tries.
TILTS = 24


class Plateau(NamedTuple):
    """A ray along which the likelihood falls too slowly to integrate."""

    step: Vector  # of one standard error
    fall: float  # of the log ratio, from the top
    is_improper: bool  # whether the prior falls too slowly as well


def unit_steps(basis: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """Steps of one standard error, both ways: along each entry's profile, and along `axes`."""
    steps = basis @ basis.T
    steps = steps if axes is None else np.vstack([steps, axes])
    whitened = steps @ inverse_of(basis).T
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    is_repeat = np.tril(np.abs((whitened / lengths) @ (whitened / lengths).T) > 1 - 1e-14, -1)
    steps = (steps / lengths)[~is_repeat.any(axis=1)]
    return np.vstack([steps, -steps])


def default_directions(size: int) -> Points:
    """The axes, and the differences between the first and each other."""
    axes = np.eye(size)
    return np.vstack([axes, axes[0] - axes[1:]])


def distances(maximum: Maximum) -> Vector:
    """The distances along a ray.

    The last two lie beyond any gap in the data, which is level too.
    """
    is_endless = maximum.likelihood.sampling.widens_support
    farthest = (
        FARTHEST if is_endless else np.clip(BEYOND_DATA * extent_of(maximum), FARTHEST, LONGEST)
    )
    farthest = FARTHEST_ERRORS if maximum.evaluator.reach else farthest
    count = np.round(np.log(farthest / NEAR[-1]) / np.log(4))
    return np.append(NEAR, NEAR[-1] * 4.0 ** np.arange(1, count + 1))


def highest_rays(
    maximum: Maximum, peak: Mode, axes: Points, generator: np.random.Generator
) -> Points:
    """Unit steps towards the highest plateaus of indicator moments, found by random search.

    A line that tilts through the other rows to pass below a few wild ones follows no axis.
    """
    evaluator, inverse, rays = maximum.evaluator, inverse_of(peak.basis), [axes[:0]]
    extent, tame = extent_of(maximum), TAME * maximum.likelihood.sampling.real_rows**0.5
    # With many rows such a plateau lies too low to matter.
    if maximum.is_smooth or len(axes) == 1 or evaluator.thinning > 1 or extent < tame:
        return rays[0]

    def of_unit_length(steps: Points) -> Points:
        return steps / np.linalg.norm(steps @ inverse.T, axis=1, keepdims=True)

    axes = of_unit_length(np.vstack([axes, -axes]))
    for radius in np.geomspace(tame / 4, min(extent, LONGEST) / 8, 3):
        steps, values, tried = axes[:0], np.zeros(0), axes
        floor = -NEGLIGIBLE_LOG_RATIO / 10 - len(peak.point) * np.log(extent)
        for _ in range(TILT_ROUNDS):
            new = evaluator.log_ratio(
                peak.point + radius * tried, values[-1] if len(values) else floor
            )
            steps, values = np.vstack([steps, tried]), np.append(values, new)
            best = np.argsort(-values)[: TILT_ROUNDS // 2]
            steps, values = steps[best], np.maximum(values[best], floor)
            lengths = 10 ** generator.uniform(-1.3, 0.7, (TILTS, 1))
            tilts = lengths * generator.choice(axes, TILTS)
            tried = of_unit_length(generator.choice(steps, TILTS) + tilts)
        rays.append(steps[:2][values[:2] > floor])
    return np.vstack(rays)


def plateaus(maximum: Maximum, directions: Points) -> list[Plateau]:
    """The plateaus of the likelihood that have no end, the highest first."""
    evaluator, far = maximum.evaluator, distances(maximum)
    steps = unit_steps(maximum.basis, None if evaluator.is_huge else directions)
    rays = maximum.top + far[:, None, None] * steps
    ends = np.full(len(steps), len(far) - 1)
    if evaluator.reach:  # a ray ends with the reach, unless that is too near to show a plateau
        ends = np.maximum(evaluator.allows(rays).cumprod(axis=0).sum(axis=0) - 1, len(NEAR))
    before, last = rays[[ends - 1, ends], np.arange(len(steps))]
    heights = evaluator.log_ratio(last, maximum.height - NEGLIGIBLE_LOG_RATIO * len(maximum.top))
    # With many rows the support reaches this far, but the likelihood is still falling.
    growth = np.log(far[-1] / far[-2])
    earlier = evaluator.log_ratio(before, np.where(heights > -np.inf, heights - 1, np.inf))
    is_level = (heights > -np.inf) & (earlier - heights < growth)
    if maximum.likelihood.sampling.widens_support:
        # Under such a design the likelihood always levels off. Ignore a plateau too low to hold any
        # mass within the distances searched.
        is_level &= maximum.height - heights < len(maximum.top) * np.log(FARTHEST) + NO_MASS
    priors = evaluator.logprior(np.stack([before, last]))
    is_improper = (priors[1] > -np.inf) & (priors[1] + growth >= priors[0])
    level_rays = [
        Plateau(steps[ray], maximum.height - heights[ray], bool(is_improper[ray]))
        for ray in np.flatnonzero(is_level)
    ]
    return sorted(level_rays, key=lambda plateau: plateau.fall)


def extent_of(maximum: Maximum) -> float:
    """The largest value in the data, in units of the least standard error."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(maximum.likelihood.data)]
    largest = max(np.abs(leaf[np.isfinite(leaf)]).max(initial=0) for leaf in leaves)
    return largest / np.linalg.norm(maximum.basis, axis=1).min()
