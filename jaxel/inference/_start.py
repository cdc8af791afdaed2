"""Starting points inside the support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.inference._ensemble import as_key, require_count
from jaxel.inference._importance import flat_prior
from jaxel.inference._layout import Flattened, Layout
from jaxel.inference._search import Model, dispersed, find_support
from jaxel.likelihood._dual import Problem
from jaxel.likelihood._equation import Moments, as_pytree
from jaxel.likelihood._likelihood import LogLikelihood, log_likelihood, problem_at


def feasible_start(
    moments: Moments,
    data: PyTree,
    guess: PyTree,
    *,
    logprior_fn: Callable[[PyTree], Any] | None = None,
    chains: int | None = None,
    seed: Any = 0,
    **scheme: Any,
) -> PyTree:
    """A parameter at which the likelihood and the prior are both positive, near the estimate.

    The search needs no derivatives, so it serves indicator moments too. It runs on the host and
    cannot be traced. It raises `ValueError`, with the likely cause, if it finds no such point.

    Args:
        moments: `moments(row, theta)`, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        guess: Gives the parameter its structure. It may lie far outside the support.
        logprior_fn: Where this is `-inf`, no start is placed.
        chains: Return this many dispersed starts, along a leading axis of every leaf.
        seed: An integer or a JAX key.
        **scheme: `family`, `counts`, `survey_weights`, `clusters`, `blocks`: see `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> print(f"{jaxel.feasible_start(lambda row, mu: row - mu, x, 1000.0):.0f}")
        4
    """
    layout, flat = Layout.of(guess)
    if not flat.size:
        raise ValueError("`guess` holds no numbers: give a value for each parameter.")
    dtype = jnp.result_type(*jax.tree.leaves(guess), float)
    likelihood = flattened(log_likelihood(moments, data, **scheme), layout)
    model = search_model(likelihood, Partial(of_flat, as_pytree(logprior_fn or flat_prior), layout))
    generator = generator_of(seed)
    found = find_support(model, flat.astype(dtype), generator)
    if chains is not None:
        starts = dispersed(model, found, require_count("chains", chains), generator, dtype)
        return jax.tree.map(jnp.asarray, layout.unflatten(starts))
    return jax.tree.map(jnp.asarray, layout.unflatten(found.point.astype(dtype)))


def generator_of(seed: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))


def flattened(likelihood: LogLikelihood, layout: Any) -> LogLikelihood:
    """The same likelihood, of the flat parameter."""
    moments = Flattened(likelihood._moments, layout)
    return LogLikelihood(moments, likelihood._data, likelihood._scheme)


def of_flat(function: Callable, layout: Layout, flat: Array) -> Any:
    return function(layout.unflatten(flat))


def search_model(likelihood: LogLikelihood, logprior_fn: Callable) -> Model:
    """What the search needs, of a likelihood and a prior that take the flat parameter."""
    return Partial(_problem_and_prior, likelihood, logprior_fn)


def _problem_and_prior(
    likelihood: LogLikelihood, logprior_fn: Callable, flat: Array
) -> tuple[list[Problem], Array]:
    logprior = logprior_fn(flat)
    if jnp.size(logprior) != 1:
        raise ValueError(
            f"`logprior_fn` returned shape {jnp.shape(logprior)}: sum the log densities to a "
            "single number."
        )
    return [problem_at(likelihood, flat)], logprior
