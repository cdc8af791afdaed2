"""Rays from a maximum, out beyond any value in the data, and where the likelihood levels off."""

from typing import NamedTuple

import jax
import numpy as np

from jaxel.inference.search._evaluator import Points
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._optimise import Vector
from jaxel.inference.search._support import unit_steps

# Distances in standard errors. Beyond the last each is four times the one before.
NEAR = 6, 8, 12, 16, 24, 32, 64, 128
# Rays go at least this many standard errors, and this many times as far as any value in the data.
FARTHEST, BEYOND_DATA = 4.0**10, 4.0**4
# Squares of longer distances would overflow.
LONGEST = 1e120
# A fall of this much for each entry outweighs all the volume that float64 can span.
NEGLIGIBLE_LOG_RATIO = 1500.0


class Plateau(NamedTuple):
    """A ray along which the likelihood falls too slowly to integrate."""

    step: Vector  # of one standard error
    fall: float  # of the log ratio, from the top
    is_improper: bool  # whether the prior falls too slowly as well


def distances(maximum: Maximum) -> Vector:
    """A gap before a wild value is level too, but it ends: the last two lie beyond it."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(maximum.likelihood.data)]
    largest = max(np.abs(leaf[np.isfinite(leaf)]).max(initial=0) for leaf in leaves)
    farthest = BEYOND_DATA * largest / np.linalg.norm(maximum.basis, axis=1).min()
    count = np.log(np.clip(farthest, FARTHEST, LONGEST) / NEAR[-1]) / np.log(4)
    return np.append(NEAR, NEAR[-1] * 4.0 ** np.arange(1, count + 1))


def plateaus(maximum: Maximum, far: Vector, directions: Points) -> list[Plateau]:
    """Those that have no end, the highest first."""
    evaluator, steps = maximum.evaluator, unit_steps(maximum.basis, directions)
    before, last = maximum.top + far[-2:, None, None] * steps
    heights = evaluator.log_ratio(last, maximum.height - NEGLIGIBLE_LOG_RATIO * len(maximum.top))
    # With many rows the support reaches this far, but the likelihood is still falling.
    growth = np.log(far[-1] / far[-2])
    earlier = evaluator.log_ratio(before, np.where(heights > -np.inf, heights - 1, np.inf))
    is_level = (heights > -np.inf) & (earlier - heights < growth)
    priors = evaluator.logprior(np.stack([before, last]))
    is_improper = (priors[1] > -np.inf) & (priors[1] + growth >= priors[0])
    found = [
        Plateau(steps[ray], maximum.height - heights[ray], bool(is_improper[ray]))
        for ray in np.flatnonzero(is_level)
    ]
    return sorted(found, key=lambda plateau: plateau.fall)
