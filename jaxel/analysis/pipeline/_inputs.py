"""A user's moments, data and guess, checked, as a float64 likelihood of one flat vector."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pipeline._sampling_checks import check_sampling_design
from jaxel.analysis.pipeline._tracing import traced
from jaxel.formulas._frames import Table, as_numbers, is_frame
from jaxel.formulas._text import count_rows, listing
from jaxel.inference.search._maximum import Maximum, UnidentifiedError
from jaxel.inference.search._support import ScaledPoint
from jaxel.likelihood._equation import (
    Equation,
    Moments,
    as_equation,
    as_rows,
    is_list_of_numbers,
    take_named,
)
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._design import Blocks, sampling_design
from jaxel.results._posterior import scalar_names
from jaxel.runtime._memory import require_memory_for_solves


class NotIdentifiedError(ValueError):
    """The moments leave some direction of the parameter free."""


def checked_likelihood(
    moments: Moments,
    data: Any,
    theta: PyTree,
    extras: dict[str, Any],
    family: str,
    blocks: Blocks | None,
    notes: list[str],
) -> tuple[Likelihood, int]:
    """The likelihood, and its number of equations. Call it inside a float64 scope."""
    is_table = is_frame(data) and not isinstance(data, Mapping)
    data, extras = take_named(data, extras) if not is_table else _from_table(data, extras)
    faults: dict[str, str] = {}
    if is_table:
        data, faults = _usable_columns(data)
    data, rows = as_rows(jax.tree.map(_copied, data, is_leaf=is_list_of_numbers))
    for path, leaf in jax.tree.leaves_with_path(data):
        if fault := _not_finite(f"data{jax.tree_util.keystr(path)}", np.asarray(leaf)):
            raise ValueError(fault)
    sampling = sampling_design(rows, family=family, blocks=blocks, **jax.tree.map(_copied, extras))

    row = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), data)
    try:
        equation = traced(as_equation(moments), row, theta, notes=notes)
        equations = jax.eval_shape(_columns, equation, data, theta).shape[0]
    except (KeyError, ValueError) as error:
        # A frame's faulty columns are left out, which matters only if the moments ask for one.
        for name, fault in faults.items():
            if repr(name) in str(error):
                raise ValueError(fault) from None
        if isinstance(error, KeyError) and is_table:
            raise ValueError(Table(data).not_found(str(error.args[0]))) from None
        raise
    require_memory_for_solves(rows, equations)
    check_sampling_design(sampling, equations, notes)
    return Likelihood(equation, data, sampling), equations


def names_of(theta: PyTree) -> list[str]:
    return scalar_names(jax.tree.map(lambda leaf: np.asarray(leaf)[None, None], theta))


def require_enough_equations(equations: int, size: int) -> None:
    if not size:
        raise ValueError("`guess` holds no numbers: give a value for each parameter.")
    if equations < size:
        raise ValueError(
            f"{equations} equations do not identify {size} parameters: add equations, or fix "
            "some parameters. For those that only a prior determines, use jaxel.numpyro.factor."
        )


def identified_maximum(
    likelihood: Likelihood, inside: ScaledPoint, generator: np.random.Generator, names: list[str]
) -> Maximum:
    try:
        return Maximum(likelihood, inside, generator)
    except UnidentifiedError as error:
        involved = listing([names[entry] for entry in error.entries], 12)
        raise NotIdentifiedError(
            f"The moments do not identify the parameters: they stay the same along a direction "
            f"in {involved}. Add an equation that tells these apart, or remove one of them."
        ) from None


def _columns(equation: Equation, data: PyTree, theta: PyTree) -> Any:
    return equation.matrix(data, theta).dense().columns


def _copied(values: Any) -> np.ndarray:
    """JAX would remember the user's own array as float64, so it gets a copy."""
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    values = np.array(values)
    return values.astype(float) if values.dtype.kind == "f" else values


def _from_table(frame: Any, extras: dict[str, Any]) -> tuple[Table, dict[str, Any]]:
    table, found = Table(frame), {}
    for option, value in extras.items():
        if value is None:
            continue
        column = table.column(value) if isinstance(value, str) else table.beside(option, value)
        if column.isna().any():
            raise ValueError(
                f"`{option}` is missing in {table.where(np.flatnonzero(column.isna()))}: fill "
                "those in, or drop those rows."
            )
        if option == "strata":
            found[option] = column.to_numpy(dtype=object)
            continue
        is_label = option == "clusters"
        found[option] = column.factorize()[0] if is_label else as_numbers(option, column)
    return table, found


def _usable_columns(table: Table) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns of finite numbers, and what is wrong with each of the others."""
    usable, faults = {}, {}
    for name in table.names:
        try:
            column = table.column(name)
            values = as_numbers(name, column)
        except ValueError as error:
            faults[name] = str(error)
            continue
        if fault := _not_finite(f"Column {name!r}", values):
            faults[name] = fault
        else:
            usable[name] = values.astype(int) if column.dtype.kind in "iu" else values
    if not usable:
        raise ValueError(next(iter(faults.values()), "The data have no columns."))
    return usable, faults


def _not_finite(name: str, values: np.ndarray) -> str | None:
    rows = np.flatnonzero(~np.isfinite(values).reshape(len(values), values[:1].size).all(axis=1))
    if not len(rows):
        return None
    return (
        f"{name} is not finite in {count_rows(len(rows))}, first in row {rows[0]}: it holds NaN "
        "or an infinity. Drop those rows, or fill them in."
    )
