"""Derivatives in any mode and of any order, for a function that has them in reverse mode alone.

A `jax.custom_vjp`, as within `odeint`, refuses forward mode. The moments of a row have few entries,
so their whole Jacobian is cheap in reverse mode, and a forward derivative is a product with it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

# From arrays to a list of arrays. It closes over nothing that is traced.
Closed = Callable[..., list[Array]]


def call_in_any_mode(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, differentiable by everything that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
    outputs = with_forward_rule(partial(jax.core.eval_jaxpr, jaxpr, []))(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def with_forward_rule(function: Closed) -> Closed:
    """The same function, with forward derivatives from its reverse ones."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(partial(_forward, function), symbolic_zeros=True)
    return wrapped


def moving_places(tangents: tuple) -> list[int]:
    """The inputs by which a derivative is taken. A function need have none by the others."""
    return [
        place
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and _is_real(tangent)
    ]


def plain_jvp(function: Closed, primals: tuple, tangents: tuple, places: list[int]) -> tuple:
    """The outputs, and their forward derivatives by the inputs at `places`."""
    moving, changes = ([part[place] for place in places] for part in (primals, tangents))
    return jax.jvp(partial(_of_moving, function, primals, places), moving, changes)


def _of_moving(function: Closed, inputs: tuple, places: list[int], *moving: Array) -> list[Array]:
    moved = dict(zip(places, moving, strict=True))
    return function(*(moved.get(place, value) for place, value in enumerate(inputs)))


def _forward(function: Closed, primals: tuple, tangents: tuple) -> tuple[list, list]:
    if not (places := moving_places(tangents)):
        return plain_jvp(function, primals, tangents, places)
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
        return plain_jvp(function, primals, tangents, places)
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
