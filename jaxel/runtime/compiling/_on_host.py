"""Compiled functions of one point, called from the host at many."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxel.runtime.compiling._program import compiled

# The points in one call from the host. A batch that is not full costs only as much as its points.
BATCH = 256


def on_host(
    function: Callable, dtype: Any = float, batch: int = BATCH, width: int = 1
) -> Callable[..., np.ndarray]:
    """A pytree callable of a flat vector, compiled, for NumPy points with any leading axes.

    It takes `batch` points in a call, and evaluates `width` of them at once.
    """

    def at(points: np.ndarray) -> np.ndarray:
        flat = np.reshape(points, (-1, np.shape(points)[-1]))
        parts = [
            np.asarray(_at_each(function, part, count, min(width, batch)), float)[:count]
            for part, count in in_batches(flat, dtype, batch)
        ]
        return np.concatenate(parts).reshape(np.shape(points)[:-1] + parts[0].shape[1:])

    return at


def in_batches(values: np.ndarray, dtype: Any, batch: int) -> Iterator[tuple[np.ndarray, np.int32]]:
    """Arrays of one length, so that one program serves, and how much of each is filled."""
    for start in range(0, max(len(values), 1), batch):
        part, full = values[start : start + batch], np.zeros((batch, *values.shape[1:]), dtype)
        full[: len(part)] = part
        yield full, np.int32(len(part))


@jax.jit
def traced_once(function: Callable, point: Array) -> Any:
    """`function(point)` under `jit`, so that a program which calls it twice traces it once."""
    return function(point)


def at_first(function: Callable, points: Array, count: Array, width: int, values: Array) -> Array:
    """`values`, with `function` of the first `count` points in their places, `width` at a time."""

    def fill(turn: Array, values: Array) -> Array:
        if width == 1:  # under `vmap` both sides of every branch would run
            return values.at[turn].set(function(points[turn]))
        # Spare lanes repeat the last point, so that they lengthen no loop within `function`.
        chosen = jnp.minimum(turn * width + jnp.arange(width), count - 1)
        return values.at[chosen].set(jax.vmap(function)(points[chosen]))

    return jax.lax.fori_loop(0, count if width == 1 else -(-count // width), fill, values)


@partial(compiled, static_argnames="width")
def _at_each(function: Callable, points: Array, count: Array, width: int = 1) -> Array:
    shape = jax.eval_shape(traced_once, function, points[0]).shape
    values = jnp.zeros((len(points), *shape), points.dtype)
    return at_first(partial(traced_once, function), points, count, width, values)
