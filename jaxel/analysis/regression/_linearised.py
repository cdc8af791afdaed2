"""A regression's classical estimate, as a sum of its units' influence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.special import log_ndtr

from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates
from jaxel.analysis.pipeline._linearised import information_rows, instrumented_shares, strength_of
from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.host_search._support import NoSupportError
from jaxel.inference.small_sample._small_sample import Linearised, scored, unit_moments
from jaxel.likelihood._likelihood import Likelihood
from jaxel.results.effects._fitted_values import LINK_SLOPES

# Fisher scoring for the classical estimate ends at a step this short, in working coordinates.
SETTLED = 1e-9
# If Fisher scoring has not ended after this many steps, no finite coefficients meet the equations.
MOST_STEPS = 100


def linearised_regression(
    likelihood: Likelihood,
    coordinates: AffineCoordinates,
    link: str,
    crossing: float,
    start: np.ndarray,
    maximum: Maximum | None,
) -> Linearised:
    """Least squares, in two stages with instruments; or under a link, the root of the equations.

    Efficient weights for the instruments would be mostly noise with few units. `crossing` is the
    design's.
    """
    likelihood = scored(likelihood)
    sampling, x, z = likelihood.sampling, likelihood.data["x"], likelihood.data["z"]
    weights, counts = sampling.row_weights(None), sampling.tally().counts
    moments_at, offset = unit_moments(likelihood), likelihood.data.get("offset", 0.0)
    trials = likelihood.data.get("trials", 1.0)
    first_stage = np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    fitted, point = z @ first_stage, start if maximum is None else maximum.top
    for _ in range(MOST_STEPS):
        scaled = fitted * np.sqrt(trials * _information(link, x @ point + offset))[:, None]
        inverse = np.linalg.pinv((scaled.T * weights) @ scaled, hermitian=True)
        influence = moments_at(point) @ (first_stage @ inverse)
        step = counts @ influence * sampling.worth**0.5
        if (length := np.linalg.norm(step)) < SETTLED * (1 + np.linalg.norm(point)):
            break
        point = point + step / (1 if link == "identity" else max(length, 1))
    else:
        raise NoSupportError("No finite coefficients meet the equations.")
    has_instruments = z.shape[1] >= x.shape[1] and not np.array_equal(x, z)
    return Linearised(
        centre=point,
        influence=influence,
        scalars=coordinates.unflatten,
        height=maximum.height if maximum is not None and z.shape[1] > x.shape[1] else 0.0,
        inflation=1 / (1 - crossing),
        strength=strength_of(likelihood, x, z, fitted),
        shares=partial(instrumented_shares, sampling, fitted, x) if has_instruments else None,
        **information_rows(sampling, scaled),
    )


def on_fewer_dimensions(
    linearise: Callable, whole: AffineCoordinates, free: Coordinates, _: Maximum | None
) -> Linearised:
    """For coefficients that are confined to a set such as a simplex, the estimate that is not."""
    inverse = np.linalg.inv(whole.matrix)
    working = replace(whole, shift=-inverse @ whole.shift, matrix=inverse)
    return linearise(None)._replace(chart=Partial(_in_turn, free, working))


def _in_turn(first: Coordinates, second: Coordinates, flat: Array) -> Array:
    return second.unflatten(first.unflatten(flat))


def _information(link: str, predictor: np.ndarray) -> np.ndarray:
    """The expected slope of each row's residual in its linear predictor, with the sign changed."""
    if link == "probit":
        return np.exp(-(predictor**2) - log_ndtr(predictor) - log_ndtr(-predictor)) / (2 * np.pi)
    return np.ones(len(predictor)) if link == "identity" else LINK_SLOPES[link](predictor)
