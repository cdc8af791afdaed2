"""Keep a user's `jax.pure_callback` in float64, when that precision is only a scope's.

XLA may call back from a thread of its own, which is outside the scope. JAX then rounds the
arguments and the results to 32 bits, and fails. So 64-bit numbers cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxel.runtime.compiling._jaxprs import with_steps_replaced
from jaxel.runtime.compiling._reverse_only import Closed, moving_places, plain_jvp


def with_wide_callbacks(function: Closed) -> Closed:
    """The same function, whose callbacks keep 64 bits, as do those of its first derivatives."""

    def rule(primals: tuple, tangents: tuple) -> tuple:
        places = moving_places(tangents)
        return _rewritten(partial(plain_jvp, function, primals, tangents, places))

    wrapped = jax.custom_jvp(lambda *inputs: _rewritten(partial(function, *inputs)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _rewritten(function: Callable[[], PyTree]) -> PyTree:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = with_steps_replaced(closed.jaxpr, "pure_callback", _by_words)
    outputs = jax.core.eval_jaxpr(jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _by_words(params: dict[str, Any], *arguments: Array) -> list[Array]:
    """What the callback with these `params` computes."""
    given, results = [argument.dtype for argument in arguments], params["result_avals"]

    def on_host(*words: Any) -> list[np.ndarray]:
        values = [
            np.ascontiguousarray(part).view(dtype)[..., 0] if _is_wide(dtype) else part
            for part, dtype in zip(words, given, strict=True)
        ]
        with jax.enable_x64(True):
            outputs = params["callback"](
                *jax.device_put(values, jax.local_devices(backend="cpu")[0])
            )
            outputs = [np.asarray(x, like.dtype) for x, like in zip(outputs, results, strict=True)]
        return [x[..., None].copy().view(np.uint32) if _is_wide(x.dtype) else x for x in outputs]

    def as_words(value: Array) -> Array:
        return jax.lax.bitcast_convert_type(value, np.uint32) if _is_wide(value.dtype) else value

    shapes = [jax.eval_shape(as_words, jax.ShapeDtypeStruct(x.shape, x.dtype)) for x in results]
    options = {name: params[name] for name in ("vmap_method", "sharding")}
    words = jax.pure_callback(on_host, shapes, *map(as_words, arguments), **options)
    return [
        jax.lax.bitcast_convert_type(part, like.dtype) if _is_wide(like.dtype) else part
        for part, like in zip(words, results, strict=True)
    ]


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)
