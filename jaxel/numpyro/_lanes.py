"""A factor that a model calls under a `jax.vmap` of its own.

NumPyro's handlers stand outside that `vmap`, so a site's value must be gathered from its lanes
before they see it. A `vmap` outside the handlers, as over chains, must be left alone.
"""

import inspect
from collections.abc import Callable

import jax
import numpyro
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree
from numpyro.primitives import _PYRO_STACK

from jaxel.runtime._transformations import current_trace


def with_all_lanes(function: Callable[[PyTree, int], None], values: PyTree) -> None:
    """Call `function(values, axes)` once, with a leading axis for each `vmap` inside the model."""

    def gather(values: PyTree, axes: int) -> None:
        if axes == levels:
            function(values, axes)
            calls.append(axes)
            return
        identity = custom_vmap(lambda values: values)

        @identity.def_vmap
        def outside(lanes: int, is_batched: list, values: PyTree) -> tuple[PyTree, PyTree]:
            def spread(has_lanes: bool, leaf: jax.Array) -> jax.Array:
                return leaf if has_lanes else jax.lax.broadcast(leaf, (lanes,))

            gather(jax.tree.map(spread, is_batched[0], values), axes + 1)
            return values, is_batched[0]

        identity(values)

    calls: list[int] = []
    levels = _vmaps_inside_the_model()
    gather(values, 0)
    if not calls:
        raise ValueError(
            "jaxel.numpyro.factor is under a jax.vmap that maps over neither its data nor its "
            "parameter, so it is unclear how often it should count: call it outside that vmap."
        )


def _vmaps_inside_the_model() -> int:
    """How many `vmap`s began after the innermost handler did.

    Neither JAX nor NumPyro has a public way to ask, so this reads the call stack and NumPyro's
    handlers.
    """
    handlers = [handler for handler in _PYRO_STACK if not isinstance(handler, numpyro.plate)]
    frame, count = inspect.currentframe(), 0
    while frame is not None and handlers and current_trace() == "BatchTrace":
        name = frame.f_code.co_name
        if name == "__call__" and frame.f_locals.get("self") is handlers[-1]:
            return count
        count += name == "vmap_f" and frame.f_globals["__name__"].startswith("jax.")
        frame = frame.f_back
    return 0
