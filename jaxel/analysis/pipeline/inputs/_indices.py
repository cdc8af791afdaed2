"""The check that a user's moments index within bounds, since JAX clamps an index without a word."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Bool, PyTree

from jaxel.equations._stack import Stack
from jaxel.likelihood._equation import Equation, RowFunction, Split
from jaxel.likelihood.designs._padding import padded_size
from jaxel.runtime._warnings import count_rows
from jaxel.runtime.compiling._functions import Captured
from jaxel.runtime.compiling._jaxprs import has_unguarded_index, index_errors
from jaxel.runtime.compiling._program import compiled

# The array's shape, the index, the axis and its size, in checkify's message.
_CHECKIFY_WORDS = re.compile(r"shape (\(.*?\)): index (-?\d+) .* axis (\d+) with size (\d+)")


def require_indices_in_bounds(
    equation: Equation, data: PyTree, theta: PyTree, row_options: Mapping[str, np.ndarray]
) -> None:
    """Check every row of positive weight at `theta`. Moments without indexing compile nothing."""
    for function, parameters in _users_functions(equation, (theta,)):
        if not has_unguarded_index(function.steps.jaxpr):
            continue
        has_weight = np.ones(len(jax.tree.leaves(data)[0]), bool)
        for option in {"counts", "survey_weights"} & row_options.keys():
            has_weight &= row_options[option] > 0
        rows = np.flatnonzero(has_weight)
        padded = _take(data, np.resize(rows, padded_size(len(rows))))
        is_outside = np.asarray(_is_outside(function, padded, parameters))[: len(rows)]
        if len(faulty := rows[is_outside]):
            errors = _errors(function, _take(data, faulty[0]), parameters)
            raise ValueError(
                f"The moments index out of bounds in {count_rows(len(faulty))}. In row "
                f"{faulty[0]}, {_described(next(filter(None, (x.get() for x in errors))))}. "
                "Indices count from 0, so take 1 from codes that start at 1, or lengthen the "
                "array. If the nearest entry is meant, clip the index with jnp.clip."
            )


def _users_functions(equation: Equation | None, theta: tuple) -> Iterator[tuple[Captured, tuple]]:
    """The captured functions within an equation, each with its arguments after the row."""
    if isinstance(equation, Split):
        yield from _users_functions(equation.g, (theta[-1][0],))
        yield from _users_functions(equation.h, tuple(theta[-1]))
    elif isinstance(equation, Stack):
        for part in equation.parts:
            yield from _users_functions(part, theta)
    elif isinstance(equation, RowFunction) and isinstance(equation.function, Captured):
        yield equation.function, theta


def _take(data: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], data)


@partial(compiled, is_brief=True)
def _is_outside(function: Captured, data: PyTree, parameters: tuple) -> Bool[Array, " rows"]:
    def of_row(row: PyTree) -> Array:
        # The boolean leaves of checkify's errors say whether each check failed.
        leaves = jax.tree.leaves(_errors(function, row, parameters))
        return jnp.array([x for x in leaves if jnp.result_type(x) == np.bool_], bool).any()

    if function.steps.has_open_work:  # jax 0.10 fails to `vmap` a solver's checked loop
        return jax.lax.map(of_row, data)
    return jax.vmap(of_row)(data)


def _errors(function: Captured, row: PyTree, parameters: tuple) -> list[checkify.Error]:
    return index_errors(function.steps.jaxpr, function.inputs(row, *parameters))


def _described(message: str) -> str:
    if not (match := _CHECKIFY_WORDS.search(message)):
        return message
    shape, (index, axis, size) = match[1], map(int, match.groups()[1:])
    # JAX has already added the size to a negative index.
    index -= size * (index < 0)
    return f"index {index} is outside axis {axis}, of size {size}, of an array of shape {shape}"
