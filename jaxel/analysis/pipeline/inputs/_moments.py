"""A user's moments, data and guess, checked, as a float64 likelihood of one flat vector.

JAX lets an integer overflow, and clamps an index, without a word. So the moments see a row in types
that cannot overflow, and their indices are checked. A captured function converts its arguments to
the types of its example, so the data stay as they are.
"""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array, Bool, PyTree

from jaxel.analysis.pipeline._checks import check_sampling_design
from jaxel.analysis.pipeline.inputs._data import Data, read_data
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.equations._columns import MissingPartError
from jaxel.equations._stack import Stack
from jaxel.formulas.frames._columns import wide_integers
from jaxel.formulas.frames._dataset import Dataset, is_frame
from jaxel.formulas.frames._row_options import split_options
from jaxel.likelihood._equation import Equation, Moments, RowFunction, Split, as_equation
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._posterior import scalar_names
from jaxel.runtime._placement import require_memory_for_solves
from jaxel.runtime._rounding_steps import LARGEST_EXACT
from jaxel.runtime._warnings import count_rows, each_warning_once
from jaxel.runtime.compiling._functions import Captured
from jaxel.runtime.compiling._jaxprs import (
    has_unguarded_index,
    index_errors,
    multiplies_integers,
    used_inputs,
)
from jaxel.runtime.compiling._modules import unknowns_of
from jaxel.runtime.compiling._program import compiled

# What JAX raises when an operation does not take a type, such as a float for an index.
REFUSALS = (TypeError, ValueError, IndexError, NotImplementedError)
# The array's shape, the index, the axis and its size, in checkify's message.
_CHECKIFY_WORDS = re.compile(r"shape (\(.*?\)): index (-?\d+) .* axis (\d+) with size (\d+)")


def checked_likelihood(
    moments: Moments,
    data: Any,
    theta: PyTree,
    options: Mapping[str, Any],
    notes: list[str],
    is_calibrated: bool = False,
) -> tuple[Likelihood, int]:
    """The likelihood, and its number of equations. Call it inside a float64 scope.

    `options` are the user's `SamplingKeywords`. A faulty column is an error only if it is used.
    """
    by_row, family, blocks = split_options(options)
    read = read_data(data, by_row, notes)
    sampling = sampling_design(read.rows, family=family, blocks=blocks, **read.row_options)
    try:
        row = _example(as_equation(moments), read, theta)
        equation = traced(as_equation(moments), row, theta, notes=notes)
        equations = jax.eval_shape(moment_columns, equation, read.values, theta).shape[0]
    except MissingPartError as error:
        raise ValueError(read.faults.get(error.part, str(error))) from None
    except KeyError as error:
        for name, fault in read.faults.items():
            if error.args == (name,):
                raise ValueError(fault) from None
        if is_frame(data):
            columns = Dataset(dict.fromkeys([*read.values, *read.faults]))
            raise columns.not_found(str(error.args[0])) from None
        raise
    require_memory_for_solves(read.rows, equations)
    require_indices_in_bounds(equation, read.values, theta, read.row_options)
    check_sampling_design(sampling, equations, notes, is_calibrated=is_calibrated)
    return Likelihood(equation, read.values, sampling), equations


def _example(equation: Equation, data: Data, theta: PyTree) -> PyTree:
    """The row to trace with. Raises if the moments use a column with gaps, even unnamed."""
    if data.not_finite:
        values, used = data.values | data.not_finite, []
        with contextlib.suppress(*REFUSALS):  # then the trace without those columns says why
            used = example_row(equation, values, theta)[1]
        names = [path[0].key for path, _ in jax.tree.leaves_with_path(values)]
        if faulty := [names[place] for place in used if names[place] in data.not_finite]:
            raise ValueError(data.faults[faulty[0]])
    if all(leaf.dtype == float for leaf in jax.tree.leaves(data.values)):
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:]), data.values)
    return example_row(equation, data.values, theta)[0]


def names_of(theta: PyTree) -> list[str]:
    return scalar_names(jax.tree.map(lambda leaf: np.asarray(leaf)[None, None], unknowns_of(theta)))


class _Usage(NamedTuple):
    leaves: list[int]  # the positions of the arrays on which the moments depend
    multiplies_integers: bool


def example_row(equation: Equation, data: PyTree, theta: PyTree) -> tuple[PyTree, list[int]]:
    """A row of zeros to trace the moments with, and which leaves of `data` they use.

    Integers are widened to 64 bits. If the moments multiply integers, each column that they can
    take as floats is made so, and only an index stays whole. Booleans are floats, so that they
    add up, unless the moments need them as masks.
    """
    leaves, structure = jax.tree.flatten(data)
    exact = [np.dtype(_exact_type(leaf)) for leaf in leaves]
    floats = [np.dtype(float)] * len(leaves)

    def row_of(dtypes: list[np.dtype]) -> PyTree:
        zeros = [
            np.zeros(leaf.shape[1:], dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)
        ]
        return jax.tree.unflatten(structure, zeros)

    usual = [dtype if dtype.kind != "b" else np.dtype(float) for dtype in exact]
    errors = []
    for dtypes in map(list, dict.fromkeys(map(tuple, (usual, exact, floats)))):
        try:
            usage = _usage(equation, row_of(dtypes), theta)
            break
        except REFUSALS as error:
            errors.append(error)
    else:
        raise errors[0]
    for position in usage.leaves:
        kind = dtypes[position].kind
        # Whole numbers that float64 would round can only be identifiers.
        is_identifier = kind in "iu" and np.abs(leaves[position] / LARGEST_EXACT).max() > 1
        if kind == "b" or (kind != "f" and usage.multiplies_integers and not is_identifier):
            trial = [*dtypes[:position], np.dtype(float), *dtypes[position + 1 :]]
            with contextlib.suppress(*REFUSALS):
                usage, dtypes = _usage(equation, row_of(trial), theta), trial
    return row_of(dtypes), usage.leaves


def _exact_type(values: np.ndarray) -> Any:
    if values.dtype.kind in "iu":
        return wide_integers(np.asarray(values)).dtype
    return values.dtype


def moment_columns(equation: Equation, data: PyTree, theta: PyTree) -> Any:
    return equation.matrix(data, theta).dense().columns


def _usage(equation: Equation, row: PyTree, theta: PyTree) -> _Usage:
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), row)
    # The final trace gives the warnings, so those of this one are neither shown nor remembered.
    with warnings.catch_warnings(action="ignore"), each_warning_once():
        equation = traced(equation, row, theta)
        jaxpr = jax.make_jaxpr(lambda data: moment_columns(equation, data, theta))(rows).jaxpr
    return _Usage(used_inputs(jaxpr), multiplies_integers(jaxpr))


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
