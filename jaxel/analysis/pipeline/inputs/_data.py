"""The data of a user's moments as arrays, with the same meaning however they arrive."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from pandas.api import types

from jaxel.formulas.frames._columns import as_numbers, is_labels, tidy_column, wide_integers
from jaxel.formulas.frames._dataset import Dataset, is_frame, matched, named_columns
from jaxel.formulas.frames._labels import label_warnings
from jaxel.formulas.frames._row_options import (
    label_options,
    names_by_option,
    option_columns,
    option_values,
    with_clusterings_ordered,
)
from jaxel.likelihood._equation import as_rows
from jaxel.likelihood._likelihood import filled_where_weightless
from jaxel.runtime._warnings import count_rows, warn


class Data(NamedTuple):
    values: PyTree  # of arrays. A frame becomes a dict
    rows: int
    row_options: dict[str, np.ndarray]  # ready for `sampling_design`
    # Faulty columns of a frame or dict are kept out of `values`, and matter only if they are used.
    faults: dict[Any, str]  # what is wrong with each
    not_finite: dict[Any, PyTree]  # the faulty columns whose only fault is a NaN or an infinity


def read_data(data: Any, row_options: Mapping[str, Any], notes: list[str]) -> Data:
    """Read any data and their row options. Series are matched to one another by their index."""
    if is_frame(data) and not isinstance(data, Mapping):
        dataset = Dataset(data)
        options = _options(dataset, row_options, notes, sorts_clusters=False)
        read = _by_column(dataset.names, lambda name: _numbers(name, dataset.column(name)))
        return _checked(read, options, "Column {!r}")

    parts = list(data.values()) if isinstance(data, Mapping) else data  # JAX would sort the keys
    leaves = jax.tree.leaves(parts, is_leaf=_is_column)
    index = next((x.index for x in leaves if isinstance(x, pd.Series | pd.DataFrame)), None)

    def arrays(part: Any, name: str) -> PyTree:
        def array(path: tuple, leaf: Any) -> np.ndarray:
            full_name = name + jax.tree_util.keystr(path)
            return _array(full_name, matched(full_name, leaf, index, notes))

        return jax.tree.map_with_path(array, part, is_leaf=_is_column)

    named = names_by_option(row_options)
    for name, option in named.items():
        if not isinstance(data, Mapping) or name not in data:
            raise ValueError(
                f"`{option}` names {name!r}, which the data lack: pass a dict or a frame with "
                "that column, or pass an array."
            )
    # Another mapping that is a pytree keeps its type, on which the moments may rely.
    is_plain = type(data) is dict or named or jax.tree_util.all_leaves([data])
    if isinstance(data, Mapping) and is_plain:
        read = _by_column(data, lambda key: arrays(data[key], f"data[{key!r}]"))
        title: str | None = "data[{!r}]"
    else:
        read, title = Data(*as_rows(arrays(data, "data")), {}, {}, {}), None
    columns = {
        name: tidy_column(name, matched(f"data[{name!r}]", data[name], index, notes)).array
        for name in named
    }
    dataset = Dataset(columns, read.rows)
    dataset.adopt_index(index, notes)
    return _checked(read, _options(dataset, row_options, notes, sorts_clusters=True), title)


def _by_column(names: Iterable[Any], read: Callable[[Any], PyTree]) -> Data:
    usable, faults = {}, {}
    for name in names:
        try:
            usable[name] = read(name)
        except ValueError as error:
            faults[name] = str(error)
    _require_columns(usable, faults)
    return Data(*as_rows(usable), {}, faults, {})


def _checked(data: Data, options: dict[str, np.ndarray], title: str | None) -> Data:
    """Set aside the columns that are not finite. `title` names one; without it, any is an error."""
    values = filled_where_weightless(data.values, options)
    if title is None:
        if fault := _not_finite("data", values):
            raise ValueError(fault)
        return data._replace(values=values, row_options=options)
    faults = {name: _not_finite(title.format(name), column) for name, column in values.items()}
    not_finite = {name: values[name] for name, fault in faults.items() if fault}
    usable = {name: column for name, column in values.items() if name not in not_finite}
    all_faults = data.faults | {name: str(faults[name]) for name in not_finite}
    _require_columns(usable, all_faults)
    return Data(usable, data.rows, options, all_faults, not_finite)


def _require_columns(usable: dict[Any, PyTree], faults: dict[Any, str]) -> None:
    if not jax.tree.leaves(usable):
        raise ValueError(next(iter(faults.values()), "The data have no columns."))


def _is_column(node: Any) -> bool:
    """Whether `node` is a list, or a list of lists, that stands for one array."""
    if not isinstance(node, list) or (node and all(cell is None for cell in node)):
        return False
    return all(types.is_scalar(cell) or _is_column(cell) for cell in node)


def _array(name: str, values: Any) -> np.ndarray:
    """The values as a new array. JAX would remember the user's own array as float64."""
    if columns := named_columns(values):
        return np.column_stack([_array(str(key), column) for key, column in columns])
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.array(values)
    if array.dtype.kind in "biu":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind == "f" or jax.dtypes.issubdtype(array.dtype, np.floating):
        return array.astype(float, copy=False)
    cells = values if array.ndim == 1 else array.ravel()
    return _numbers(name, tidy_column(name, cells)).reshape(array.shape)


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    """Floats, unless the column is complete and holds integers or booleans."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not is_labels(column.cat.categories):
        column = pd.Series(np.asarray(column))
    if column.dtype.kind in "iu" and not column.hasnans:
        return np.array(wide_integers(column))
    if column.dtype.kind == "b" and not column.hasnans:
        return np.array(column, bool)
    return np.array(as_numbers(name, column))


def _not_finite(name: str, values: PyTree) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(values):
        if len(rows := np.unique(np.nonzero(~np.isfinite(np.atleast_1d(leaf)))[0])):
            return (
                f"{name}{jax.tree_util.keystr(path)} is not finite in {count_rows(len(rows))}, "
                f"first in row {rows[0]}: it holds NaN or an infinity. Drop those rows or fill "
                "them in; or, in a survey, keep them with a survey weight of zero."
            )
    return None


def _options(
    dataset: Dataset, row_options: Mapping[str, Any], notes: list[str], sorts_clusters: bool
) -> dict[str, np.ndarray]:
    """The row options as arrays.

    Clusters are numbered as they come, or with `sorts_clusters` in sorted order, which sets the
    order of a result's weights.
    """
    options, arrays = option_columns(dataset, row_options), {}
    for option, (name, column) in options.items():
        if column.hasnans:
            raise ValueError(
                f"`{option}` is missing in {dataset.where(np.flatnonzero(column.isna()))}: fill "
                "those in, or drop those rows."
            )
        is_sorted = sorts_clusters and option == "clusters"
        arrays[option] = np.array(
            column if is_sorted else option_values(option, name, column, dataset)
        )
    for message in label_warnings(label_options(options)):
        warn(message, notes)
    return with_clusterings_ordered(arrays)
