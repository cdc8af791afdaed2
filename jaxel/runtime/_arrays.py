"""Arrays that may be NumPy's on the host, or JAX's tracers inside compiled code.

XLA takes about 15 ms to compile each operation, so a step on a few numbers that the host calls
some hundred times is far quicker in NumPy. Such a step is written once for both kinds of array. It
takes its functions from `array_module`, and its loops and branches from here.
"""

from collections.abc import Callable
from dataclasses import field
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")
# An array of NumPy's or of JAX's. mypy would try every overload of both for each operation.
Values = Any


def array_module(*trees: Any) -> ModuleType:
    """`jax.numpy` if any of the arrays is traced, and otherwise NumPy."""
    return jnp if is_traced(*jax.tree.leaves(trees)) else np


def choose(condition: Values, if_true: Any, if_false: Any) -> Any:
    """`where` over whole pytrees. Any axes of `condition` are the leaves' leading ones."""
    xp, leading = array_module(condition, if_true, if_false), np.shape(condition)
    if xp is np and not leading:
        return if_true if condition else if_false

    def chosen(first: Values, second: Values) -> Values:
        trailing = (1,) * (np.ndim(first) - len(leading))
        is_first = condition.reshape(leading + trailing) if leading else condition
        return xp.where(is_first, first, second)

    return jax.tree.map(chosen, if_true, if_false)


def either(condition: Values, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """`lax.cond`, or on the host a plain branch."""
    if array_module(condition) is jnp:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat_while(
    goes_on: Callable[[State], Values], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, or on the host a plain loop, in which NaN and infinity are silent too."""
    if array_module(state) is jnp:
        return jax.lax.while_loop(goes_on, step, state)
    with np.errstate(all="ignore"):
        while goes_on(state):
            state = step(state)
    return state


def static(default: Any = None) -> Any:
    """A field of a pytree dataclass that is part of the compiled code, not an argument to it."""
    return field(default=default, metadata={"static": True})


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in values)


def on_device(values: Any) -> jax.Array:
    """Like `jnp.asarray`, which would compile a program for each shape."""
    return values if isinstance(values, jax.Array) else jax.device_put(values)
