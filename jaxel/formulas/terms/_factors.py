"""The values of one factor of a formula, sorted into labels and numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from pandas.api import types

from jaxel.formulas.frames._columns import as_numbers, is_labels, wide_integers
from jaxel.formulas.frames._labels import plain_labels
from jaxel.runtime._warnings import count_rows

# Two evaluations of a factor agree if they differ by less than this share of its largest value.
ROUNDING = 1e-9
ALL = slice(None)


@dataclass(frozen=True)
class Evaluated:
    """One factor on some rows. It has `labels` or `numbers`, and `values` in formulaic's form."""

    values: Any
    labels: pd.Series | None = None
    numbers: np.ndarray | None = None  # (rows, columns)

    @property
    def marked(self) -> bool:
        """Whether the user asked for a categorical with `C()`."""
        return _encoder_of(self.values) is not None

    @property
    def undefined(self) -> np.ndarray:
        if self.labels is not None:
            return self.labels.isna().to_numpy()
        return ~np.isfinite(np.asarray(self.numbers)).all(axis=1)

    def take(self, rows: np.ndarray | slice) -> "Evaluated":
        return Evaluated(*(_take(part, rows) for part in (self.values, self.labels, self.numbers)))

    def agrees_with(self, other: "Evaluated", rows: np.ndarray | slice = ALL) -> bool:
        """Whether `other` has the labels of these rows, or their numbers up to rounding."""
        if self.labels is not None:
            theirs = other.labels
            return theirs is not None and self.labels.iloc[rows].tolist() == theirs.tolist()
        ours, numbers = np.asarray(self.numbers), np.asarray(other.numbers, float)
        tolerance = ROUNDING * np.abs(ours[np.isfinite(ours)]).max(initial=0)
        return numbers.shape == ours[rows].shape and np.allclose(
            numbers, ours[rows], rtol=0, atol=tolerance
        )


def _take(values: Any, rows: np.ndarray | slice) -> Any:
    if isinstance(values, FactorValues):
        return FactorValues(_take(values.__wrapped__, rows), metadata=values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {
            key: part if str(key).startswith("__") else _take(part, rows)
            for key, part in values.items()
        }
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    return None if values is None else values[rows]


def operand(column: pd.Series, as_integers: bool = False) -> pd.Series:
    """A complete column in a plain dtype. Integers become floats, whose powers cannot overflow."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if types.is_bool_dtype(column):
        return column.astype(bool)
    if not types.is_integer_dtype(column) and not types.is_float_dtype(column):
        return column.copy()
    # New rows may hold as floats what the fitted rows held as integers.
    is_whole = types.is_integer_dtype(column) or ((column % 1 == 0) & (column.abs() < 2**63)).all()
    return wide_integers(column) if as_integers and is_whole else column.astype(np.float64)


def _encoder_of(value: Any) -> Any:
    return value.__formulaic_metadata__.encoder if isinstance(value, FactorValues) else None


def classify(name: str, value: Any, rows: int) -> Evaluated:
    """Sort what an expression returned into labels or numbers, and refuse any other shape."""
    wrapped = isinstance(value, FactorValues)
    metadata = value.__formulaic_metadata__ if wrapped else None
    raw = value.__wrapped__ if wrapped else value
    if isinstance(raw, dict):
        raw = np.column_stack([part for key, part in raw.items() if not str(key).startswith("__")])
    if np.ndim(raw) not in (1, 2) or len(raw) != rows:
        raise ValueError(
            f"{name} has shape {np.shape(raw)} for {count_rows(rows)}. A term must give one value "
            "a row."
        )
    if np.ndim(raw) == 2:
        numbers = np.asarray(raw, dtype=np.float64)
        return Evaluated(value if wrapped else numbers, numbers=numbers)
    column = pd.Series(raw if hasattr(raw, "categories") or hasattr(raw, "iloc") else np.array(raw))
    column = column.reset_index(drop=True)
    if is_labels(column) or (metadata and metadata.kind is Factor.Kind.CATEGORICAL):
        labels = plain_labels(column)
        values = FactorValues(labels, metadata=metadata) if _encoder_of(value) else labels
        return Evaluated(values, labels=labels)
    numbers = as_numbers(name, column)
    return Evaluated(column if column.dtype == bool else numbers, numbers=numbers[:, None])
