"""The types in which a user's moments see a row, chosen so that integers cannot overflow.

A traced function converts its arguments to the types of its example, so the data stay as they are.
"""

import contextlib
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.formulas.frames._columns import wide_integers
from jaxel.likelihood._equation import Equation
from jaxel.runtime._rounding_steps import LARGEST_EXACT
from jaxel.runtime._warnings import each_warning_once
from jaxel.runtime.compiling._jaxprs import multiplies_integers, used_inputs

# What JAX raises when an operation does not take a type, such as a float for an index.
REFUSALS = (TypeError, ValueError, IndexError, NotImplementedError)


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
