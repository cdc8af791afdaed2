"""A frame from any library as columns by name, with Series matched by their index."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import tidy_column
from jaxel.runtime._warnings import count_rows, listing, warn


class UnreadableError(ValueError):
    """A name or a formula cannot be read, perhaps because it is spelt as in R or Stata."""


def tidy_name(name: Any) -> str:
    """A column's name as text, without the differences that nobody can see."""
    return unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").strip()


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or named_columns(data) is not None


def named_columns(frame: Any) -> list[tuple[Any, Any]] | None:
    """The columns of a pandas or polars frame, an Arrow table or a structured array."""
    if isinstance(frame, pd.DataFrame):
        return list(frame.items())
    if hasattr(frame, "get_columns"):
        return [(column.name, column) for column in frame.get_columns()]
    if hasattr(frame, "column_names") and hasattr(frame, "columns"):
        return list(zip(frame.column_names, frame.columns, strict=True))
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return [(name, frame[name]) for name in frame.dtype.names]
    return None


def matched(name: str, values: Any, index: pd.Index | None, notes: list[str] | None = None) -> Any:
    """A pandas Series or frame with its rows in the order of `index`; anything else as it is.

    An index that cannot be matched is an error. With `notes`, it is a warning instead, and rows
    are taken by position, as the lags `series[1:]` and `series[:-1]` must be.
    """
    is_indexed = isinstance(values, pd.Series | pd.DataFrame)
    if index is None or not is_indexed or values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    start = f"The index of {name!r} does not match that of the other columns"
    if notes is None:
        raise ValueError(f"{start}. If its rows are in the same order, pass it with .to_numpy().")
    if len(values) == len(index):
        warn(f"{start}, so its rows are taken in order. If so meant, pass .to_numpy().", notes)
    return values


class Dataset:
    """The columns of a frame by name. Each is converted and checked once, when first asked for."""

    def __init__(self, frame: Any, rows: int | None = None) -> None:
        """Give `rows` for a dict that holds only some of the data's columns, or none."""
        self.index: pd.Index | None = None
        self._notes: list[str] | None = None  # if set, an unmatched index is only a warning
        if isinstance(frame, pd.DataFrame):
            if frame.columns.nlevels > 1:
                raise ValueError("The frame has several header rows. Give each column one name.")
            self.index = frame.index
        pairs = self._align(frame) if isinstance(frame, Mapping) else named_columns(frame)
        if pairs is None:
            cure = " Call .collect() on it first." if hasattr(frame, "collect") else ""
            raise ValueError(
                "The data must be a pandas or polars frame, an Arrow table or a dict of columns, "
                f"not {type(frame).__name__}.{cure}"
            )
        self.rows = rows or (len(pairs[0][1]) if pairs else len(frame))
        self._columns: dict[str, list[Any]] = {}  # a list, since a frame may repeat a name
        self._tidied: dict[str, pd.Series] = {}
        for name, values in pairs:
            self._columns.setdefault(tidy_name(name), []).append(values)

    def _align(self, columns: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
        single = {name for name, value in columns.items() if types.is_scalar(value)}
        rows = next((len(values) for name, values in columns.items() if name not in single), 1)
        pairs = []
        for name, values in columns.items():
            if name in single:
                values = [values] * rows
            elif isinstance(values, pd.Series | pd.DataFrame):
                self.index = values.index if self.index is None else self.index
                values = matched(str(name), values, self.index)
            pairs.append((name, values))
        lengths = {str(name): len(values) for name, values in pairs}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns differ in length: {lengths}. Give each one value a row.")
        return pairs

    def adopt_index(self, index: pd.Index | None, notes: list[str]) -> None:
        """Give arrays the index of a Series that came with them, for matching further Series."""
        if self.index is None and index is not None and len(index) == self.rows:
            self.index, self._notes = index, notes

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def column(self, name: str) -> pd.Series:
        """One tidy column, indexed by position."""
        namesakes = self._columns.get(tidy_name(name))
        if namesakes is None:
            raise self.not_found(name)
        if len(namesakes) > 1:
            raise ValueError(
                f"{len(namesakes)} columns are named {name!r}. Rename or drop the others."
            )
        if name not in self._tidied:
            self._tidied[name] = tidy_column(name, namesakes[0])
        return self._tidied[name]

    def beside(self, name: str, values: Any) -> pd.Series:
        """Values passed apart from the frame, as a tidy column in the frame's order."""
        if len(columns := named_columns(values) or []) == 1:
            values = columns[0][1]
        column = tidy_column(name, matched(name, values, self.index, self._notes))
        if len(column) != self.rows:
            raise ValueError(
                f"{name} has {len(column):,} values for {count_rows(self.rows)}. Give one value a "
                "row, counting rows with missing values too."
            )
        return column

    def given(self, option: str, value: Any) -> tuple[str, pd.Series]:
        """An option that is a column's name or one value a row: what to call it, and its values."""
        if isinstance(value, str):
            return value, self.column(value)
        return option, self.beside(option, value)

    def not_found(self, name: str) -> UnreadableError:
        """The error for a column that is not there, with its likely cause."""
        return UnreadableError(self._explain_absence(name))

    def _explain_absence(self, name: str) -> str:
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


def require_named(names: Iterable[str]) -> None:
    """Refuse a column without a name, which is usually a row index that was saved with the data."""
    for name in names:
        if not name or name.startswith("Unnamed: "):
            raise ValueError(
                f"Column {name!r} has no name in its file, so it is probably a row index or "
                "empty. Drop it, read the file with index_col=0, or give it a name."
            )
