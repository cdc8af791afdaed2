"""The posterior's density, as a pytree and on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxel.runtime._compile import compiled

LogDensity = Callable[[PyTree], Float[Array, ""]]


class Target(NamedTuple):
    """The posterior, as a pytree whose data are arguments of compiled code."""

    loglikelihood_fn: LogDensity
    logprior_fn: LogDensity

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        logprior = self.logprior_fn(theta)
        value = self.loglikelihood_fn(theta) + logprior
        if jnp.shape(value):
            raise ValueError(
                f"Likelihood and prior give shape {jnp.shape(value)} for one parameter: each "
                "must return a scalar, so sum over the entries."
            )
        # Where the prior rules a point out, the likelihood need not be defined.
        return jnp.where(logprior == -jnp.inf, -jnp.inf, value)

    @property
    def entries(self) -> int:
        """About how many numbers one evaluation works on."""
        return max((np.size(leaf) for leaf in jax.tree.leaves(self)), default=1)


def flat_prior(theta: PyTree) -> Any:
    return 0.0


def on_host(logdensity_fn: LogDensity) -> Callable[[PyTree], float]:
    """A pytree callable, compiled, with a Python float for its value and `-inf` for NaN."""
    return lambda theta: float(np.fmax(float(_call(logdensity_fn, theta)), -np.inf))


@compiled
def _call(function: Callable, theta: PyTree) -> Array:
    return function(theta)
