"""The complete rows of a frame's columns and of the options beside them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas._columns import as_numbers
from jaxel.formulas._labels import label_warnings
from jaxel.formulas._options import (
    Extras,
    label_options,
    level_codes,
    named_by,
    option_columns,
    option_values,
)
from jaxel.formulas._table import Table, require_named
from jaxel.formulas._text import count_rows
from jaxel.runtime._warnings import warn


@dataclass(frozen=True, kw_only=True, eq=False)
class CompleteRows:
    """Tidy columns and options on the rows where none is missing."""

    columns: dict[str, pd.Series]
    extras: Extras
    option_labels: dict[str, pd.Series]  # clusters and strata, under the user's names
    kept: np.ndarray  # positions in the table
    dropped: int

    def counted(self) -> Self:
        """Without the rows whose count is zero."""
        counts = self.extras.get("counts")
        if counts is None or counts.all():
            return self
        rows = np.flatnonzero(counts)
        extras = {key: None if each is None else each[rows] for key, each in self.extras.items()}
        if (clusters := extras.get("clusters")) is not None:
            extras["clusters"] = pd.factorize(clusters)[0]
        return replace(
            self,
            columns=take_rows(self.columns, rows),
            extras=extras,
            option_labels=take_rows(self.option_labels, rows),
            kept=self.kept[rows],
        )


def take_rows(columns: Mapping[str, pd.Series], rows: np.ndarray | slice) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def complete_rows(
    table: Table,
    columns: Mapping[str, pd.Series],
    extras: Mapping[str, Any] | None,
    notes: list[str],
) -> CompleteRows:
    """Drop the rows in which a column or an option is missing, with a warning."""
    options = option_columns(table, extras or {})
    if not table.rows:
        raise ValueError("The data have no rows. Check how they were read and filtered.")
    used = [*columns.items(), *options.values()]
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
    is_kept = ~missing
    if "counts" in options:  # a row that stands for no observation may hold anything
        is_infinite = np.any([_is_infinite(column) for _, column in used], axis=0)
        is_kept &= ~(is_infinite & (as_numbers(*options["counts"]) == 0))
    kept = np.flatnonzero(is_kept)
    for name, column in used:
        require_finite(name, column.iloc[kept], table)
    aligned: Extras = dict.fromkeys(extras or {})
    for option, (name, column) in options.items():
        aligned[option] = option_values(option, name, column.iloc[kept], table)
    if "clusters" in options and "strata" in options:  # surveys number clusters within strata
        aligned["clusters"] = level_codes([aligned["strata"], aligned["clusters"]])
    if missing.any():
        warn(
            f"Dropped {missing.sum():,} of {count_rows(table.rows)} with missing values "
            f"({by_column}).",
            notes,
        )
    return CompleteRows(
        columns=take_rows(columns, kept),
        extras=aligned,
        option_labels=take_rows(label_options(options), kept),
        kept=kept,
        dropped=int(missing.sum()),
    )


def _is_infinite(column: pd.Series) -> np.ndarray:
    return np.isinf(column.to_numpy() if types.is_float_dtype(column) else np.zeros(len(column)))


def require_finite(name: str, column: pd.Series, table: Table) -> None:
    if len(infinite := column.index[_is_infinite(column)].to_numpy()):
        raise ValueError(
            f"Column {name!r} is infinite in {table.where(infinite)}. Correct those values, "
            "or set them to NaN to have their rows dropped."
        )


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
    notes: list[str] = []
    rows = complete_rows(table, columns, extras, notes)
    for message in label_warnings(rows.counted().option_labels):
        warn(message, notes)
    return NumericFrame(
        values=np.column_stack(list(rows.columns.values())),
        columns=tuple(names),
        extras=rows.extras,
        kept=rows.kept,
        dropped=rows.dropped,
        notes=tuple(notes),
    )
