"""Reading pandas frames, polars frames and dicts into tidy columns of complete rows."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas._text import count_rows, listing, misread
from jaxel.runtime._warnings import warn

Extras = dict[str, np.ndarray | None]


def tidy_name(name: Any) -> str:
    """A column's name as text, without the differences that nobody can see."""
    return unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").strip()


def is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "get_columns")


class Table:
    """The columns of a frame by name. Only those asked for are converted and checked."""

    def __init__(self, frame: Any) -> None:
        self.index: pd.Index | None = None
        if isinstance(frame, pd.DataFrame):
            if frame.columns.nlevels > 1:
                raise ValueError("The frame has several header rows. Give each column one name.")
            pairs, self.index = list(frame.items()), frame.index
        elif isinstance(frame, Mapping):
            pairs = self._align(frame)
        elif hasattr(frame, "get_columns"):
            pairs = [(column.name, column) for column in frame.get_columns()]
        else:
            cure = " Call .collect() on it first." if hasattr(frame, "collect") else ""
            raise ValueError(
                "The data must be a pandas frame, a polars frame or a dict of columns, not "
                f"{type(frame).__name__}.{cure}"
            )
        self.rows = len(pairs[0][1]) if pairs else len(frame)
        self._columns: dict[str, list[Any]] = {}
        for name, values in pairs:
            self._columns.setdefault(tidy_name(name), []).append(values)

    def _align(self, columns: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
        single = {name for name, value in columns.items() if np.isscalar(value) or value is None}
        rows = next((len(values) for name, values in columns.items() if name not in single), 1)
        pairs = []
        for name, values in columns.items():
            if name in single:
                values = [values] * rows
            elif isinstance(values, pd.Series):
                self.index = values.index if self.index is None else self.index
                values = self._by_index(str(name), values)
            pairs.append((name, values))
        lengths = {str(name): len(values) for name, values in pairs}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns differ in length: {lengths}. Give each one value a row.")
        return pairs

    def _by_index(self, name: str, values: pd.Series) -> pd.Series:
        if self.index is None or values.index.equals(self.index):
            return values
        if values.index.is_unique and self.index.isin(values.index).all():
            return values.reindex(self.index)
        raise ValueError(
            f"The index of {name!r} does not match that of the other columns. If its rows are "
            "in the same order, pass it with .to_numpy()."
        )

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def column(self, name: str) -> pd.Series:
        """One tidy column, indexed by position."""
        found = self._columns.get(tidy_name(name))
        if found is None:
            raise ValueError(self.not_found(name))
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}. Rename or drop the others.")
        return tidy_column(name, found[0])

    def beside(self, name: str, values: Any) -> pd.Series:
        """Values passed apart from the frame, as a tidy column in the frame's order."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            values = self._by_index(name, values)
        column = tidy_column(name, values)
        if len(column) != self.rows:
            raise ValueError(
                f"{name} has {len(column):,} values for {count_rows(self.rows)}. Give one value a "
                "row, counting rows with missing values too."
            )
        return column

    def not_found(self, name: str) -> str:
        """What to tell a user who asked for a column that is not there."""
        names = self.names
        start = f"There is no column {name!r}. The columns are {listing(names, 12) or 'none'}."
        if self.index is not None and name in self.index.names:
            return f"{start} It is the frame's index: call .reset_index() first."
        for separator in ";\t|,":
            if any(separator in other and name in other for other in names):
                return f"{start} The file was not split: read it with sep={separator!r}."
        for other in names:
            if not other.isidentifier() and name in re.findall(r"\w+", other):
                return f"{start} A formula needs backticks around a name such as `{other}`."
        folded = {other.casefold(): other for other in names}
        if close := difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.7):
            match = folded[close[0]]
            return f"{start} Did you mean {match if match.isidentifier() else f'`{match}`'}?"
        if len(names) == 1 or any(other.startswith("Unnamed: ") for other in names):
            return f"{start} If the file has lines above its header, read it with skiprows=."
        return start

    def where(self, positions: np.ndarray) -> str:
        """Rows by count, and the first by the label that the user knows it by."""
        first = positions[0] if self.index is None else self.index[positions[0]]
        return f"{count_rows(len(positions))} (first at index {first})"


def tidy_column(name: str, values: Any) -> pd.Series:
    """Numbers, booleans, dates, a categorical or stripped text, with a fresh index."""
    if hasattr(values, "is_null"):
        values = _from_polars(values)
    elif not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if not isinstance(values, list | tuple):
            values = np.asanyarray(values)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.ravel(values)
        if np.ndim(values) != 1:
            raise ValueError(f"{name!r} has shape {np.shape(values)}. Give one value a row.")
    column = pd.Series(values).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(map(_stripped, column.cat.categories))
        levels.pop(None, None)
        cells = column.astype(object).map(_stripped)
        return cells.astype(pd.CategoricalDtype(list(levels), column.cat.ordered))
    if types.is_object_dtype(column) or types.is_string_dtype(column):
        return _from_objects(column.astype(object))
    return column


def _from_polars(column: Any) -> Any:
    if column.dtype.is_float():
        return column.to_numpy()
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if str(column.dtype).startswith("Categorical"):
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list(), dtype=object)


def _stripped(cell: Any) -> Any:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _from_objects(column: pd.Series) -> pd.Series:
    column = pd.Series([_stripped(cell) for cell in column], dtype=object)
    column = column.where(column.notna(), None)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype("boolean")
    if kind == "integer":
        return pd.Series(pd.array(column.tolist()))
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.astype(float)
    if kind in ("date", "datetime"):
        return pd.to_datetime(column)
    if kind == "timedelta":
        return pd.to_timedelta(column)
    return column.map(str, na_action="ignore").astype(object)


def is_labels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or types.is_string_dtype(column.dtype)


def as_numbers(name: str, column: pd.Series) -> np.ndarray:
    """The column in float64, or an error that says why it is not numbers."""
    if is_labels(column):
        problem = misread(column) or (
            f"holds labels ({listing(column.dropna().unique().tolist(), 3)}) where numbers "
            "belong. Code it as numbers or leave it out"
        )
        raise ValueError(f"Column {name!r} {problem}.")
    if types.is_complex_dtype(column):
        raise ValueError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if not types.is_numeric_dtype(column):
        raise ValueError(
            f"Column {name!r} holds dates or times ({column.dtype}), which have no unit. Make a "
            "number from it, such as .dt.year or the days since a start."
        )
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def require_finite(name: str, column: pd.Series, table: Table) -> None:
    if types.is_float_dtype(column):
        infinite = column.index[np.isinf(as_numbers(name, column))].to_numpy()
        if len(infinite):
            raise ValueError(
                f"Column {name!r} is infinite in {table.where(infinite)}. Correct those values, "
                "or set them to NaN to have their rows dropped."
            )


def named_by(extras: Mapping[str, Any] | None) -> set[str]:
    """The columns that options such as `counts` name."""
    return {tidy_name(value) for value in (extras or {}).values() if isinstance(value, str)}


def require_named(names: Iterable[str]) -> None:
    """Keep a saved row index out of an analysis of all columns."""
    for name in names:
        if not name or name.startswith("Unnamed: "):
            raise ValueError(
                f"Column {name!r} has no name in its file, so it is probably a row index or "
                "empty. Drop it, read the file with index_col=0, or give it a name."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class CompleteRows:
    """Tidy columns and options on the rows where none is missing."""

    columns: dict[str, pd.Series]
    extras: Extras
    kept: np.ndarray
    dropped: int
    notes: tuple[str, ...]


def complete_rows(
    table: Table, columns: Mapping[str, pd.Series], extras: Mapping[str, Any] | None
) -> CompleteRows:
    """Drop the rows in which a column or an option is missing, with a warning."""
    options = {
        option: table.column(value) if isinstance(value, str) else table.beside(option, value)
        for option, value in (extras or {}).items()
        if value is not None
    }
    if not table.rows:
        raise ValueError("The data have no rows. Check how they were read and filtered.")
    labels = {
        option: value if isinstance(value, str) else option
        for option, value in (extras or {}).items()
    }
    used = [*columns.items(), *((labels[option], column) for option, column in options.items())]
    missing = np.zeros(table.rows, dtype=bool)
    gaps = {}
    for name, column in used:
        if (absent := column.isna().to_numpy()).any():
            missing |= absent
            gaps[name] = int(absent.sum())
    by_column = ", ".join(f"{name!r}: {count:,}" for name, count in gaps.items())
    if missing.all():
        raise ValueError(
            f"Each of the {count_rows(table.rows)} has a missing value ({by_column}). Leave out "
            "the emptiest columns, or fill them in."
        )
    kept = np.flatnonzero(~missing)
    for name, column in used:
        require_finite(name, column.iloc[kept], table)
    aligned: Extras = dict.fromkeys(extras or {})
    for option, column in options.items():
        aligned[option] = _option(option, labels[option], column.iloc[kept], table)
    notes: list[str] = []
    if missing.any():
        warn(
            f"Dropped {missing.sum():,} of {count_rows(table.rows)} with missing values "
            f"({by_column}).",
            notes,
        )
    return CompleteRows(
        columns={
            name: column.iloc[kept].reset_index(drop=True) for name, column in columns.items()
        },
        extras=aligned,
        kept=kept,
        dropped=int(missing.sum()),
        notes=tuple(notes),
    )


def _option(option: str, name: str, column: pd.Series, table: Table) -> np.ndarray:
    if option == "clusters":
        return pd.factorize(column)[0]
    if option == "strata":
        return column.to_numpy(dtype=object)
    values = as_numbers(name, column)
    if option == "censored":
        return values != 0
    if (values < 0).any():
        raise ValueError(
            f"{option} must not be negative, but {name!r} is in "
            f"{table.where(column.index[values < 0].to_numpy())}. Correct or drop those rows."
        )
    if not values.any():
        raise ValueError(f"{option} is zero in every row, which leaves no data. Check {name!r}.")
    return values


@dataclass(frozen=True, kw_only=True, eq=False)
class NumericFrame:
    """A frame as one float64 matrix. The other fields are as in `Design`."""

    values: np.ndarray
    columns: tuple[str, ...]
    extras: Extras
    kept: np.ndarray
    dropped: int
    notes: tuple[str, ...]


def numeric_frame(frame: Any, extras: Mapping[str, Any] | None = None) -> NumericFrame:
    """Every column that `extras` does not name, in order, as numbers on the complete rows."""
    table = Table(frame)
    names = [name for name in table.names if name not in named_by(extras)]
    if not names:
        raise ValueError("The data have no columns to analyse. Check how they were read.")
    require_named(names)
    columns = {name: pd.Series(as_numbers(name, table.column(name))) for name in names}
    rows = complete_rows(table, columns, extras)
    return NumericFrame(
        values=np.column_stack(list(rows.columns.values())),
        columns=tuple(names),
        extras=rows.extras,
        kept=rows.kept,
        dropped=rows.dropped,
        notes=rows.notes,
    )
