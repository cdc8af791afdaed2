"""Find all of a posterior before sampling it: its modes, plateaus and tails."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxel.inference._density import flat_prior, on_host
from jaxel.inference.search._approximation import normal_approximation
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._optimise import Vector
from jaxel.inference.search._start import search_model
from jaxel.inference.search._support import ScaledPoint, find_support
from jaxel.likelihood._likelihood import Likelihood


class Mode(NamedTuple):
    """A local maximum of the posterior, or a piece of a plateau or shoulder that holds mass."""

    point: Vector
    basis: Float[np.ndarray, "size size"]  # a square root of a local covariance
    logdensity: float  # log ratio plus log prior
    log_mass: float  # rough, and unnormalised


class Exploration(NamedTuple):
    modes: list[Mode]  # heaviest first
    maximum: Maximum
    unidentified: np.ndarray  # entries that only the prior identifies
    logprior: Callable[[Vector], float]


def explore(
    likelihood: Likelihood,
    logprior: Callable,
    starts: Sequence[Vector],
    generator: np.random.Generator,
    *,
    estimate: ScaledPoint | None = None,
    prior_draws: np.ndarray | None = None,
    is_proper: bool,
) -> Exploration:
    """Raises `NoSupportError`, or `UnidentifiedError` unless the prior `is_proper`."""
    guess = np.asarray(starts[0] if estimate is None else estimate.point, float)
    inside = find_support(search_model(likelihood, logprior), guess, generator)
    maximum, prior = Maximum(likelihood, inside, generator), on_host(logprior)
    point, covariance = normal_approximation(maximum, prior, inside.point)
    basis, value = np.linalg.cholesky(covariance), maximum.value(point) + prior(point)
    mode = Mode(point, basis, value, value + np.linalg.slogdet(basis)[1])
    return Exploration([mode], maximum, np.zeros(0, int), prior)


def find_maximum(
    likelihood: Likelihood,
    starts: Sequence[Vector],
    generator: np.random.Generator,
    *,
    estimate: ScaledPoint | None = None,
) -> Maximum:
    """Raises `NoSupportError` or `UnidentifiedError`."""
    guess = np.asarray(starts[0] if estimate is None else estimate.point, float)
    inside = find_support(search_model(likelihood, Partial(flat_prior)), guess, generator)
    return Maximum(likelihood, inside, generator)
