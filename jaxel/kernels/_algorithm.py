"""Offer a kernel in both of BlackJAX's forms: a `SamplingAlgorithm`, and its separate parts."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray, PyTree

from jaxel.runtime.compiling._modules import unknowns_of

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class Algorithm(Protocol):
    """Builds a `SamplingAlgorithm` when called, like `blackjax.nuts`."""

    init: Callable
    build_kernel: Callable
    build_model: Callable
    build_tuning: Callable

    def __call__(self, *args: Any, **kwargs: Any) -> "SamplingAlgorithm": ...


def algorithm(**parts: Callable) -> Callable[[Callable], Algorithm]:
    """Attach the parts to a top-level function, which keeps its signature and docstring."""

    def attach(function: Callable) -> Algorithm:
        vars(function).update(parts)
        return cast(Algorithm, function)

    return attach


def bound_algorithm(
    init: Callable, kernel: Callable, model: PyTree, tuning: PyTree
) -> "SamplingAlgorithm":
    """Bind a model and a tuning. `init` and `step` are pytrees, so the data stay arguments."""
    from blackjax.base import SamplingAlgorithm  # slow to import, and no analysis needs it

    return SamplingAlgorithm(
        Partial(_init, Partial(init), model), Partial(_step, Partial(kernel), model, tuning)
    )


def parts_of_bound(algorithm: Any) -> tuple[Callable, Callable, PyTree, PyTree]:
    """The arguments that `bound_algorithm` was given."""
    kernel, model, tuning = algorithm.step.args
    return algorithm.init.args[0].func, kernel.func, model, tuning


def require_inside(states: Any) -> None:
    """On the host, refuse chains that start outside the support."""
    outside = np.flatnonzero(~np.isfinite(getattr(states, "logdensity", 0.0)))
    if len(outside):
        raise ValueError(
            f"Chains {outside[:8].tolist()} start where the density is zero or not finite: "
            "find starts inside the support with jaxel.feasible_start."
        )


def _init(
    init: Callable, model: PyTree, position: PyTree, rng_key: PRNGKeyArray | None = None
) -> Any:
    return _jitted_call(init, unknowns_of(position), model)


def _step(
    kernel: Callable, model: PyTree, tuning: PyTree, rng_key: PRNGKeyArray, state: Any
) -> tuple[Any, Any]:
    return _jitted_call(kernel, rng_key, state, model, tuning)


# A jitted function cannot be pickled, so an algorithm holds the plain ones above, which call this.
@partial(jax.jit, inline=True)
def _jitted_call(function: Callable, *args: Any) -> Any:
    return function(*args)
