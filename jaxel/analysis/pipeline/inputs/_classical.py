"""Classical estimates and their variances, under the sampling design."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood._gmm import MomentSums, gmm_fit, moment_sums, whitener
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood._term_padding import cut, pad, with_padded_terms
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime.compiling._program import compiled

# Gauss-Newton steps, enough for a logit or a log link from its usual start.
STEPS = 12


def variance_of_mean(
    likelihood: Likelihood, point: np.ndarray
) -> Float[np.ndarray, "equations equations"]:
    """The variance of the moments' weighted mean, which is the middle of a sandwich."""
    filled, padding = with_padded_terms(padded(likelihood))
    return cut(_variance_of_mean(filled, pad(point, padding.size)), padding.equations, axes=2)


@compiled
def _variance_of_mean(likelihood: Likelihood, point: Array) -> Array:
    ones = likelihood.sampling.of_units(Dense(jnp.ones((1, likelihood.sampling.rows))))
    return moment_sums(likelihood, point).variance / ones.matrix.total(ones.all_counts()) ** 2


def smooth_estimate(
    likelihood: Likelihood, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The GMM estimate of smooth moments, its precision, and Hansen's statistic."""
    point, precision, sums = jax.device_get(_gmm_fit(padded(likelihood), start))
    return point, precision, float(np.sum((whitener(sums.variance) @ sums.totals) ** 2))


@compiled
def _gmm_fit(likelihood: Likelihood, start: Array) -> tuple[Array, Array, MomentSums]:
    sums_at = partial(moment_sums, likelihood)
    point, precision = gmm_fit(sums_at, start, jnp.ones(len(start), bool), steps=STEPS)
    return point, precision, sums_at(point)
