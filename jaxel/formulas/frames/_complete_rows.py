"""The complete rows of a frame's columns and of the options beside them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._dataset import Dataset, require_named
from jaxel.formulas.frames._labels import label_warnings
from jaxel.formulas.frames._row_options import (
    RowOptions,
    label_options,
    level_codes,
    named_by,
    option_columns,
    option_values,
    row_weights,
    with_clusterings_ordered,
)
from jaxel.runtime._warnings import count_rows, warn

# The options without which a row has no place in the sampling design.
PLACING = ("counts", "clusters", "crossed", "strata", "population")


@dataclass(frozen=True, kw_only=True, eq=False)
class CompleteRows:
    """Tidy columns and options on the rows where none is missing."""

    columns: dict[str, pd.Series]
    row_options: RowOptions
    option_labels: dict[str, pd.Series]  # clusters and strata, under the user's names
    kept: np.ndarray  # positions in the table
    dropped: int
    # Rows of weight zero, kept for the sampling design alone, that hold another row's values.
    is_stand_in: np.ndarray
    left_out: tuple[str, ...] = ()  # in words, the complete rows that say nothing of the model

    @property
    def has_weight(self) -> np.ndarray:
        return row_weights(self.row_options, len(self.kept)) > 0

    def counted(self) -> Self:
        """Without the rows whose count is zero."""
        counts = self.row_options.get("counts")
        return self if counts is None else self._only(counts > 0)

    def in_domain(self) -> Self:
        """Without the rows whose count or survey weight is zero."""
        return self._only(self.has_weight)

    def leaving_out(self, is_idle: np.ndarray, words: str) -> Self:
        """Without some rows of the domain. `is_idle` has one value for each of the domain's rows.

        A stratum's variance depends on its number of units, so in a stratified sample they stay,
        with a weight of zero.
        """
        if not is_idle.any():
            return self
        is_kept = np.ones(len(self.kept), bool)
        is_kept[self.has_weight] = ~is_idle
        rows, options = replace(self, left_out=(*self.left_out, words)), self.row_options
        if options.get("strata") is None and options.get("population") is None:
            return rows._only(is_kept)
        weights = is_kept * (1.0 if (given := options.get("survey_weights")) is None else given)
        return replace(rows, row_options=options | {"survey_weights": weights})

    def _only(self, is_kept: np.ndarray) -> Self:
        if is_kept.all():
            return self
        rows = np.flatnonzero(is_kept)
        row_options = {
            key: None if values is None else values[rows]
            for key, values in self.row_options.items()
        }
        if (clusters := row_options.get("clusters")) is not None:
            row_options["clusters"] = pd.factorize(clusters)[0]
        return replace(
            self,
            columns=take_rows(self.columns, rows),
            row_options=row_options,
            option_labels=take_rows(self.option_labels, rows),
            kept=self.kept[rows],
            is_stand_in=self.is_stand_in[rows],
        )


def take_rows(columns: Mapping[str, pd.Series], rows: np.ndarray | slice) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def complete_rows(
    dataset: Dataset,
    columns: Mapping[str, pd.Series],
    row_options: Mapping[str, Any] | None,
    notes: list[str],
    placing: Collection[str] = (),
) -> CompleteRows:
    """Drop the rows in which a column or an option is missing, with a warning.

    A row outside a survey's domain still counts in its cluster and stratum, so it is kept, with
    stand-in values. Such a row must still have the options of `PLACING`, and the columns that
    `placing` names.
    """
    options = option_columns(dataset, row_options or {})
    if not dataset.rows:
        raise ValueError("The data have no rows. Check how they were read and filtered.")
    used = [*columns.items(), *options.values()]
    is_missing = _in_any(pd.Series.isna, used, dataset.rows)
    if is_missing.all():
        raise ValueError(
            f"Each of the {count_rows(dataset.rows)} has a missing value "
            f"({_gaps(used, is_missing)}). Leave out the emptiest columns, or fill them in."
        )
    places = [(name, columns[name]) for name in placing]
    places += [options[option] for option in PLACING if option in options]
    values = {name: column for name, column in columns.items() if name not in placing}
    bounded = [pair for pair in used if pair is not options.get("population")]
    is_faulty = is_missing | _in_any(_is_infinite, bounded, dataset.rows)
    has_no_count, has_no_weight = (
        as_numbers(*options[option]) == 0 if option in options else np.zeros(dataset.rows, bool)
        for option in ("counts", "survey_weights")
    )
    # A stratum's variance depends on its number of units. So in a stratified sample a row with gaps
    # is kept with a weight of zero, and the complete rows are a domain.
    is_stratified = "strata" in options or "population" in options
    is_stand_in = is_faulty & (has_no_weight | (is_missing & is_stratified))
    is_stand_in &= ~has_no_count & ~_in_any(pd.Series.isna, places, dataset.rows)
    is_kept = is_stand_in | ~(is_missing | (is_faulty & has_no_count))
    kept, sources = np.flatnonzero(is_kept), np.arange(dataset.rows)
    sources[is_stand_in] = np.argmax(is_kept & ~is_stand_in & ~has_no_count & ~has_no_weight)
    sources = sources[kept]

    aligned: RowOptions = dict.fromkeys(row_options or {})
    for name, column in columns.items():
        require_finite(name, column.iloc[sources if name in values else kept], dataset)
    for option, (name, column) in options.items():
        on_kept_rows = column.iloc[kept if option in PLACING else sources]
        if option != "population":
            require_finite(name, on_kept_rows, dataset)
        aligned[option] = option_values(option, name, on_kept_rows, dataset)
    if is_stand_in.any():
        aligned["survey_weights"] = ~is_stand_in[kept] * (
            1.0 if (weights := aligned.get("survey_weights")) is None else weights
        )
    if not row_weights(aligned, len(kept)).any():
        raise ValueError(
            "No complete row has a positive count and survey weight, which leaves no data. Check "
            f"the weights, and the missing values ({_gaps(used, is_missing) or 'none'})."
        )
    if "clusters" in options and "strata" in options:  # surveys number clusters within strata
        aligned["clusters"] = level_codes([aligned["strata"], aligned["clusters"]])
    is_dropped = is_missing & ~(is_stand_in & has_no_weight)
    if is_dropped.any():
        still = " They still count in their strata." * bool((is_dropped & is_stand_in).any())
        warn(
            f"Dropped {is_dropped.sum():,} of {count_rows(dataset.rows)} with missing values "
            f"({_gaps(used, is_dropped)}).{still}",
            notes,
        )
    return CompleteRows(
        columns=take_rows(columns, kept)
        | (take_rows(values, sources) if is_stand_in.any() else {}),
        row_options=with_clusterings_ordered(aligned),
        option_labels=take_rows(label_options(options), kept),
        kept=kept,
        dropped=int(is_dropped.sum()),
        is_stand_in=is_stand_in[kept],
    )


def _in_any(test: Callable, columns: list[tuple[str, pd.Series]], rows: int) -> np.ndarray:
    return np.any([np.zeros(rows, bool), *(test(column) for _, column in columns)], axis=0)


def _gaps(columns: list[tuple[str, pd.Series]], among: np.ndarray) -> str:
    """For a message, how many of these rows each column lacks."""
    counts = {name: int(column.isna().to_numpy()[among].sum()) for name, column in columns}
    return ", ".join(f"{name!r}: {count:,}" for name, count in counts.items() if count)


def _is_infinite(column: pd.Series) -> np.ndarray:
    return np.isinf(column.to_numpy() if types.is_float_dtype(column) else np.zeros(len(column)))


def require_finite(name: str, column: pd.Series, dataset: Dataset) -> None:
    if len(infinite := column.index[_is_infinite(column)].to_numpy()):
        raise ValueError(
            f"Column {name!r} is infinite in {dataset.where(infinite)}. Correct those values, "
            "or set them to NaN to have their rows dropped."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class NumericFrame:
    """A frame as one float64 matrix. The other fields are as in `RegressionDesign`."""

    values: np.ndarray
    columns: tuple[str, ...]
    row_options: RowOptions
    kept: np.ndarray
    dropped: int
    is_stand_in: np.ndarray
    notes: tuple[str, ...]


def numeric_frame(frame: Any, row_options: Mapping[str, Any] | None = None) -> NumericFrame:
    """Every column that `row_options` does not name, in order, as numbers on the complete rows."""
    dataset = Dataset(frame)
    names = [name for name in dataset.names if name not in named_by(row_options)]
    if not names:
        raise ValueError("The data have no columns to analyse. Check how they were read.")
    require_named(names)
    columns = {name: pd.Series(as_numbers(name, dataset.column(name))) for name in names}
    notes: list[str] = []
    rows = complete_rows(dataset, columns, row_options, notes)
    for message in label_warnings(rows.counted().option_labels):
        warn(message, notes)
    return NumericFrame(
        values=np.column_stack(list(rows.columns.values())),
        columns=tuple(names),
        row_options=rows.row_options,
        kept=rows.kept,
        dropped=rows.dropped,
        is_stand_in=rows.is_stand_in,
        notes=tuple(notes),
    )
