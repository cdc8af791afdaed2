"""The covariance of a classical estimate under the sampling design."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood._gmm import moment_sums
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood._matrices import Dense
from jaxel.runtime._compile import compiled


def sandwich(
    likelihood: Likelihood, point: np.ndarray, response: Float[np.ndarray, "size equations"]
) -> Float[np.ndarray, "size size"]:
    """`response` takes a change of the moments' weighted mean to one of the estimate."""
    return response @ np.asarray(_variance_of_mean(padded(likelihood), point)) @ response.T


@compiled
def _variance_of_mean(likelihood: Likelihood, point: Array) -> Array:
    ones = likelihood.sampling.pooled(Dense(jnp.ones((1, likelihood.sampling.rows))))
    return moment_sums(likelihood, point).variance / ones.matrix.total(ones.all_counts()) ** 2
