"""One column from any library, as a pandas Series of one of a few plain types.

Numbers and dates that were read as text are recognised, and never converted. The user's reader does
that, with the options that our message names.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.runtime._rounding_steps import LARGEST_EXACT
from jaxel.runtime._warnings import count_rows, listing

# With more distinct values than this, text is more likely an identifier or a number than a factor.
MAX_LEVELS = 100
# With fewer than two rows a level, text is no factor beyond this many distinct values.
MAX_SPARSE_LEVELS = 10

_MISSING_MARK = re.compile(r"(?i)n/?a|n\.[ad]\.?|nan|null|none|missing|#.+|[.?*\-–—]+")
_PLAIN_NUMBER = re.compile(r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)")
_DRESSED_NUMBER = re.compile(
    r"""(?x) ['"=(<>~\s]* [-+−–]? \s* ([$€£¥₹]|R\$|[A-Z]{3}\s)? \s* [-+−(]?
    [.,]?\d [\d.,'’_\s]* ([eEdD][-+−]?\d+)? \s* ([%$€£¥₹*]|\s[A-Za-z]{1,3})? [-)"]*"""
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4}))([ T]\d.*)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Dates with a month's name, and months or quarters of a year. They may well be meant as levels.
_PERIOD = re.compile(
    rf"""(?xi) ([a-z]+,?\ )? (\d+(st|nd|rd|th)?[-/.\ ]*)? {_MONTH} [-/.,'\ ]* \d[-\w/.,:\ ]*
    | \d{{4}} [-/\ ]* {_MONTH} | (19|20)\d\d ([-/]|\ ?m)(0?[1-9]|1[0-2])
    | (0?[1-9]|1[0-2])[-/](19|20)\d\d | \d{{4}}[-\ ]?q[1-4] | q[1-4][-/\ ]?\d{{4}}"""
)


def tidy_column(name: str, values: Any) -> pd.Series:
    """Numbers, booleans, dates, a categorical or stripped text, with a fresh index."""
    column = _as_series(name, values).reset_index(drop=True)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _stripped_categorical(column)
    if types.is_object_dtype(column) or types.is_string_dtype(column):
        return _from_objects(column.astype(object))
    if types.is_float_dtype(column):  # a nullable float tells NaN from null, and we do not
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return column


def _as_series(name: str, values: Any) -> pd.Series:
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        return _from_arrow(name, pd.array(values).__arrow_array__())
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "is_null"):
        return _from_arrow(name, values)
    if hasattr(values, "is_null"):
        return _from_polars(values)
    if not isinstance(values, list | tuple):
        values = np.asanyarray(values)
        values = values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.ravel(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{name!r} has shape {np.shape(values)}. Give one value a row.")
    column = pd.Series(values)
    if types.is_float_dtype(column) and (column.abs() >= LARGEST_EXACT).any():
        # Beside a missing value, pandas rounds whole numbers to floats.
        return pd.Series(
            values.tolist() if isinstance(values, np.ndarray) else values, dtype=object
        )
    return column


def _from_arrow(name: str, values: Any) -> pd.Series:
    if getattr(values.type, "ordered", True):
        return values.to_pandas(integer_object_nulls=True)
    # An unordered dictionary lists its values as they came, which must not choose the reference.
    column = tidy_column(name, values.cast(values.type.value_type))
    return column if types.is_float_dtype(column) else column.astype("category")


def _from_polars(column: Any) -> pd.Series:
    dtype = str(column.dtype)
    if dtype.startswith("Enum"):
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if dtype.startswith("Categorical"):
        return pd.Series(pd.Categorical(list(map(_stripped, column.to_list()))))
    is_plain_integer = column.dtype.is_integer() and "128" not in dtype and not column.null_count()
    if column.dtype.is_float() or is_plain_integer:
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _stripped(cell: Any) -> Any:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _stripped_categorical(column: pd.Series) -> pd.Series:
    labels = pd.Series(list(map(_stripped, column.cat.categories.tolist())), dtype=object)
    codes, levels = pd.factorize(labels)
    codes = np.append(codes, -1)[column.cat.codes]  # a missing value has the code -1
    return pd.Series(pd.Categorical.from_codes(codes, levels.tolist(), column.cat.ordered))


def _from_objects(column: pd.Series) -> pd.Series:
    """A column of Python objects in the type that they share, or else as text."""
    if types.infer_dtype(column, skipna=True) == "string":
        codes, labels = pd.factorize(column)
        cells = np.array([*map(_stripped, labels.tolist()), None], dtype=object)[codes]
        if pd.notna(cells).any():
            return pd.Series(cells, dtype=object)
    column = pd.Series([_stripped(cell) for cell in column], dtype=object)
    column = column.where(column.notna(), None)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype("boolean")
    if kind in ("integer", "decimal") and (whole := _whole_numbers(column)) is not None:
        return whole
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.astype(float)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    # Integers beyond 64 bits come here too, since they can only be identifiers.
    return column.map(str, na_action="ignore").astype(object)


def _whole_numbers(column: pd.Series) -> pd.Series | None:
    """Python's integers or decimals without rounding, if they are whole and fit in 64 bits."""
    is_missing = column.isna().to_numpy()
    cells = np.where(is_missing, 0, column.to_numpy())
    for dtype in (np.int64, np.uint64):
        limits = np.iinfo(dtype)
        if all(limits.min <= cell <= limits.max and cell == int(cell) for cell in cells):
            return pd.Series(pd.arrays.IntegerArray(cells.astype(dtype), is_missing))
    return None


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


def wide_integers(values: Any) -> Any:
    """Complete whole numbers in 64 bits, and signed if they fit, so that differences are right."""
    return values.astype(np.uint64 if values.size and values.max() >= 2**63 else np.int64)


def misread(values: pd.Series) -> str | None:
    """Cause and cure if most of this text is numbers or dates; None if it reads as labels."""
    counts = values.dropna().astype(str).value_counts(sort=False)
    marks = [text for text in counts.index if _MISSING_MARK.fullmatch(text)]
    counts = counts.drop(marks)
    dates = [text for text in counts.index if _DATE.fullmatch(text)]
    if counts[dates].sum() * 2 > counts.sum():
        return (
            f"holds dates as text, such as {dates[0]!r}. Parse it with pd.to_datetime and use a "
            "number made from it, such as the year or the days since a start"
        )
    plain = [text for text in counts.index if _PLAIN_NUMBER.fullmatch(text)]
    rest = counts.drop(plain).index
    dressed = [text for text in rest if _DRESSED_NUMBER.fullmatch(text)]
    if counts[plain + dressed].sum() * 2 <= counts.sum():
        return None
    if dressed:
        return (
            f"holds numbers as text, such as {dressed[0]!r}. Read the file with the decimal= and "
            "thousands= that it was written with, or remove the signs and units around the digits"
        )
    if len(rest):
        return (
            f"holds numbers as text, because of {listing(rest)}. Remove header, unit and total "
            "rows, correct the entries, or list them in na_values= when reading the file"
        )
    if marks:
        return (
            f"holds numbers as text, because of {listing(marks)}. If that means missing, read "
            f"the file with na_values={marks[:5]!r}"
        )
    return f"holds numbers as text, such as {plain[0]!r}. Convert it with pd.to_numeric"


def looks_like_dates(values: pd.Series) -> bool:
    labels = list(map(str, values.dropna().unique()))
    return 2 * sum(bool(_DATE.fullmatch(x) or _PERIOD.fullmatch(x)) for x in labels) > len(labels)


def require_labels(name: str, values: pd.Series, observations: float, spelling: str) -> None:
    """Refuse text that should not become a factor unless the user asks for it with `C()`."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if not declared and (problem := misread(values)):
        raise ValueError(f"Column {name!r} {problem}. If these are labels, write {spelling}.")
    levels = values.nunique()
    if levels > MAX_LEVELS or (levels > MAX_SPARSE_LEVELS and 2 * levels > observations):
        raise ValueError(
            f"Column {name!r} has {levels:,} different labels in {count_rows(len(values))}, such "
            f"as {listing(values.dropna().unique()[:3].tolist())}. Convert it to numbers or leave "
            f"it out. If it really is a factor, write {spelling}. If it names a panel's units, "
            "pass it as absorb=."
        )
