"""Starting points inside the support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.inference.host_search._support import ProblemsAndPrior, dispersed, find_support
from jaxel.kernels._target import flat_prior
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._layout import Flattened, Layout, require_unknowns
from jaxel.likelihood._likelihood import Likelihood, build_likelihood, problem_at
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._arguments import generator_of, require_count
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime.compiling._functions import as_pytree, capture_within
from jaxel.runtime.compiling._modules import unknowns_of


def feasible_start(
    moments: Moments,
    data: PyTree,
    guess: PyTree,
    *,
    logprior_fn: Callable[[PyTree], Any] | None = None,
    chains: int | None = None,
    seed: Any = 0,
    **sampling: Any,
) -> PyTree:
    """A parameter at which the likelihood and the prior are both positive, near the estimate.

    The search needs no derivatives, so it serves indicator moments too. It runs on the host and
    raises `ValueError`, with the likely cause, if it finds no such point. Under `jit` or `vmap`,
    use `laplace`.

    Args:
        moments: `moments(row, theta)`, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        guess: Gives the parameter its structure. It may lie far outside the support.
        logprior_fn: Where this is `-inf`, no start is placed.
        chains: Return this many dispersed starts, along a leading axis of every leaf.
        seed: An integer or a JAX key.
        **sampling: `family` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> print(f"{jaxel.feasible_start(lambda row, mu: row - mu, x, 1000.0):.0f}")
        4
    """
    refuse_tracing("feasible_start", "jaxel.laplace(moments, data, logprior_fn, guess).mode")
    layout, flat = Layout.of(guess)
    require_unknowns(flat.size)
    dtype = jnp.result_type(*jax.tree.leaves(unknowns_of(guess)), float)
    likelihood = flattened(build_likelihood(moments, data, **sampling), layout)
    model = search_model(likelihood, Partial(of_flat, as_pytree(logprior_fn or flat_prior), layout))
    model = capture_within(model, lambda call: call(jnp.asarray(flat, dtype)))
    generator = generator_of(seed)
    inside = find_support(model, flat.astype(dtype), generator)
    if chains is not None:
        inside = inside._replace(basis=inside.basis * likelihood.sampling.widening())
        starts = dispersed(model, inside, require_count("chains", chains), generator, dtype)
        return layout.unflatten(jnp.asarray(starts))
    return layout.unflatten(jnp.asarray(inside.point.astype(dtype)))


def flattened(likelihood: Likelihood, layout: Any) -> Likelihood:
    """The same likelihood, of the flat parameter."""
    moments = Flattened(likelihood.moments, layout)
    return Likelihood(moments, likelihood.data, likelihood.sampling)


def of_flat(function: Callable, layout: Layout, flat: Array) -> Any:
    return function(layout.unflatten(flat))


def search_model(likelihood: Likelihood, logprior_fn: Callable) -> ProblemsAndPrior:
    """What the search needs, of a likelihood and a prior that take the flat parameter."""
    return Partial(_problem_and_prior, likelihood, logprior_fn)


def _problem_and_prior(
    likelihood: Likelihood, logprior_fn: Callable, flat: Array
) -> tuple[list[Problem], Array]:
    return [problem_at(likelihood, flat)], logprior_fn(flat)
