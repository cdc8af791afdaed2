"""The posterior as the searches and the samplers take it: a likelihood and a prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxel.kernels._centres import Centre
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._layout import Flattened, Layout, require_unknowns
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.likelihood.bounds._bracket import Bounds
from jaxel.runtime._forks import refuse_forked_process
from jaxel.runtime.compiling._functions import as_pytree, capture_within
from jaxel.runtime.compiling._modules import unknowns_of

LogDensity = Callable[[PyTree], Float[Array, ""]]


class Target(NamedTuple):
    """A posterior, as a pytree whose data are arguments of compiled code.

    The searches and the moves take that of a flat parameter, which `flat` gives.
    """

    likelihood: Any  # a `Likelihood`; importance sampling takes any log-likelihood function
    logprior: LogDensity
    # The rest serve the moves alone, and do not change the posterior.
    split: Split | None = None  # the same moments, of (theta1, theta2)
    bounds: Bounds | None = None  # if given, these decide most steps without a solve
    centre: Centre | None = None  # in place of the root-find for the MCELE

    @classmethod
    def of(
        cls, moments: Moments, data: PyTree, logprior_fn: LogDensity | None, **sampling: Any
    ) -> "Target":
        refuse_forked_process()  # flattening the guess would hang before any program could refuse
        if logprior_fn is not None and not callable(logprior_fn):
            raise ValueError(
                f"`logprior_fn` is a {type(logprior_fn).__name__}: pass a function from the "
                "parameter to its log prior density, or None for a flat prior."
            )
        return cls(
            build_likelihood(moments, data, **sampling), as_pytree(logprior_fn or flat_prior)
        )

    def captured(self, guess: PyTree) -> "Target":
        """The same posterior, whose compiled code serves any with the same steps and shapes."""

        def use(posterior: Target) -> tuple:
            layout, flat = posterior.flatten(guess)
            theta, likelihood = layout.unflatten(flat), posterior.likelihood
            return likelihood.moments.matrix(likelihood.data, theta), posterior.logprior(theta)

        return capture_within(self, use)

    def flatten(self, theta: PyTree) -> tuple[Layout, Float[Array, " size"]]:
        """The layout of `theta`, and its flat value.

        Python's own numbers take the data's precision.
        """
        layout = Layout.like(theta := unknowns_of(theta))
        require_unknowns(layout.size)
        dtype = jnp.result_type(*jax.tree.leaves((theta, self.likelihood.data)), float)
        return layout, layout.flatten(theta, jnp.promote_types(dtype, jnp.float32))

    def flat(self, layout: Layout) -> "Target":
        """The same posterior, of the flattened parameter."""
        moments, split = self.likelihood.moments, None
        if isinstance(moments, Split):
            g = moments.g and Flattened(moments.g, layout, "g")
            split = Split(g, moments.h and Flattened(moments.h, layout, "h"))
        likelihood = replace(self.likelihood, moments=Flattened(moments, layout))
        return Target(likelihood, Partial(_flat_logprior, self.logprior, layout), split)

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        logprior = self.logprior(theta)
        value = self.likelihood(theta) + logprior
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


def constant_prior(level: Array, theta: PyTree) -> Array:
    """A flat prior's log density in working coordinates. It serves a parameter of any size."""
    return level


def level_of(logprior: Callable) -> float | None:
    """A flat prior's log density, or `None` if the prior is not known to be flat."""
    given: Any = logprior
    if getattr(given, "func", None) is constant_prior:
        return float(given.args[0])
    return 0.0 if getattr(given, "func", None) is flat_prior else None


def _flat_logprior(logprior_fn: LogDensity, layout: Layout, flat: Array) -> Float[Array, ""]:
    if jnp.size(value := logprior_fn(layout.unflatten(flat))) != 1:
        raise ValueError(
            f"`logprior_fn` returned shape {jnp.shape(value)}: sum the log densities to a single "
            "number."
        )
    return jnp.reshape(value, ()).astype(flat.dtype)
