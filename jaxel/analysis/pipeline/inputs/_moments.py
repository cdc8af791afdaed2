"""A user's moments, data and guess, checked, as a float64 likelihood of one flat vector."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pipeline._checks import check_sampling_design
from jaxel.analysis.pipeline.inputs._data import Data, read_data
from jaxel.analysis.pipeline.inputs._indices import require_indices_in_bounds
from jaxel.analysis.pipeline.inputs._row_types import REFUSALS, example_row, moment_columns
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.equations._columns import MissingPartError
from jaxel.formulas.frames._dataset import Dataset, is_frame
from jaxel.formulas.frames._row_options import split_options
from jaxel.likelihood._equation import Equation, Moments, as_equation
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._posterior import scalar_names
from jaxel.runtime.compiling._modules import unknowns_of
from jaxel.runtime.placement._memory import require_memory_for_solves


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
