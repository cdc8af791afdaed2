"""What a captured program is wrapped in where JAX could not run it as it is.

A `jax.custom_vjp`, as within `odeint`, refuses forward mode. `with_forward_rule` gives it
derivatives in any mode and of any order. The moments of a row have few entries, so their whole
Jacobian is cheap in reverse mode, and a forward derivative is a product with it.

XLA may run a `jax.pure_callback` on a thread of its own, which is outside float64's scope. JAX then
rounds the arguments and the results to 32 bits, and fails. Under `with_wide_callbacks`, 64-bit
numbers cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxel.runtime.compiling._jaxprs import with_steps_replaced

# From arrays to a list of arrays. It closes over nothing that is traced.
Closed = Callable[..., list[Array]]


def with_forward_rule(function: Closed) -> Closed:
    """The same function, with forward derivatives from its reverse ones."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(partial(_forward, function), symbolic_zeros=True)
    return wrapped


def _moving_places(tangents: tuple) -> list[int]:
    """The inputs by which a derivative is taken. A function need have none by the others."""
    return [
        place
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and _is_real(tangent)
    ]


def _plain_jvp(function: Closed, primals: tuple, tangents: tuple, places: list[int]) -> tuple:
    """The outputs, and their forward derivatives by the inputs at `places`."""
    moving, changes = ([part[place] for place in places] for part in (primals, tangents))
    return jax.jvp(partial(_of_moving, function, primals, places), moving, changes)


def _of_moving(function: Closed, inputs: tuple, places: list[int], *moving: Array) -> list[Array]:
    moved = dict(zip(places, moving, strict=True))
    return function(*(moved.get(place, value) for place, value in enumerate(inputs)))


def _forward(function: Closed, primals: tuple, tangents: tuple) -> tuple[list, list]:
    if not (places := _moving_places(tangents)):
        return _plain_jvp(function, primals, tangents, places)
    changes = [tangents[place] for place in places]

    def with_jacobians(*inputs: Array) -> list[Array]:
        """The outputs, and then the Jacobian of all the real ones by each input that moves."""

        def joined(*moving: Array) -> tuple[Array, list[Array]]:
            outputs = _of_moving(function, inputs, places, *moving)
            return jnp.concatenate([jnp.ravel(x) for x in outputs if _is_real(x)]), outputs

        jacobian = jax.jacrev(joined, tuple(range(len(places))), has_aux=True)
        jacobians, outputs = jacobian(*(inputs[place] for place in places))
        return [*outputs, *jacobians]

    try:
        # The Jacobians get this same rule, which gives the higher derivatives.
        results = with_forward_rule(jax.jit(with_jacobians, inline=True))(*primals)
    except ValueError:  # a `while_loop` on the inputs' path allows forward mode alone
        return _plain_jvp(function, primals, tangents, places)
    outputs, jacobians = results[: -len(places)], results[-len(places) :]
    total: Any = sum(
        jnp.tensordot(jacobian, change, change.ndim, precision="highest")
        for jacobian, change in zip(jacobians, changes, strict=True)
    )
    ends = np.cumsum([output.size * _is_real(output) for output in outputs])
    return outputs, [
        total[end - output.size : end].reshape(output.shape).astype(output.dtype)
        if _is_real(output)
        else np.zeros(output.shape, jax.dtypes.float0)
        for output, end in zip(outputs, ends, strict=True)
    ]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def with_wide_callbacks(function: Closed) -> Closed:
    """The same function, whose callbacks keep 64 bits, as do those of its first derivatives."""

    def rule(primals: tuple, tangents: tuple) -> tuple:
        places = _moving_places(tangents)
        return _rewritten(partial(_plain_jvp, function, primals, tangents, places))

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
