"""The form in which a column was fitted, so that the same values in new rows are recognised.

An instant has another date and hour in each time zone, and a large identifier has other digits as a
float. A form is plain text, which a saved file holds as it is.
"""

import contextlib
import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import is_labels
from jaxel.runtime._rounding_steps import LARGEST_EXACT

# The form of a column of floats, which keep only 16 digits of an identifier.
FLOATS = "floats"
# The form of any other column that holds no times.
EXACT = "exact"
PLAIN_TIMES = "times without a time zone"
# The form of times with a zone is this text, followed by the zone's name.
ZONED = "times in "
# What stands for the name of a zone that has none.
UNNAMED = "an unnamed zone"


def form_of(column: pd.Series) -> str:
    dtype = _values(column).dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ZONED + (zone_name(dtype.tz) or UNNAMED)
    if types.is_datetime64_dtype(dtype):
        return PLAIN_TIMES
    return FLOATS if types.is_float_dtype(dtype) else EXACT


def zone_name(zone: Any) -> str | None:
    """The name by which pandas can read a time zone back, if it has one."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    # dateutil knows a zone only by the file that it was read from.
    name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]
    return name if name in zoneinfo.available_timezones() else None


def in_fitted_form(name: str, column: pd.Series, form: str | None, is_label: bool) -> pd.Series:
    """A column of new rows as the fit would have held it. Raises where that is ambiguous.

    Results of earlier releases know no `form`, and take the column as it comes.
    """
    values = _values(column)
    if form is None or form_of(column) == form or column.isna().all():
        return column
    if form not in (FLOATS, EXACT):
        values = _as_fitted_times(name, values, form)
    elif is_label and _has_large_numbers(values):
        if form == EXACT:
            raise ValueError(
                f"Column {name!r} holds identifiers as floats, which keep only 16 digits, so they "
                "cannot be matched to the fitted ones. Read it as it was read for the fit, such as "
                'with dtype="Int64", which allows missing values.'
            )
        values = values.astype(float)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return values
    codes, levels = pd.factorize(values)
    codes = np.append(codes, -1)[column.cat.codes]  # a missing value has the code -1
    return pd.Series(pd.Categorical.from_codes(codes, levels, column.cat.ordered))


def _values(column: pd.Series) -> pd.Series:
    """The column itself, or the levels of a categorical one."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return pd.Series(column.cat.categories) if is_categorical else column


def _has_large_numbers(values: pd.Series) -> bool:
    is_number = types.is_float_dtype(values) or types.is_integer_dtype(values)
    return is_number and bool((values.astype(float).abs() >= LARGEST_EXACT).any())


def _as_fitted_times(name: str, values: pd.Series, form: str) -> pd.Series:
    if is_labels(values):
        with contextlib.suppress(ValueError):  # text that is no time stays a label of its own
            is_zoned = values.dropna().str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-][\d:]+)$").all()
            values = pd.to_datetime(values, format="ISO8601", utc=bool(is_zoned))
    if (given := form_of(values)) in (form, FLOATS, EXACT):
        return values
    zone = form.removeprefix(ZONED)
    if form == PLAIN_TIMES:
        cure = "Convert it to the fitted rows' zone, and then call .dt.tz_localize(None)."
    elif zone == UNNAMED:
        cure = "Convert it to the fitted column's zone with .dt.tz_convert()."
    elif given == PLAIN_TIMES:
        cure = f"Say which zone it is in, as with .dt.tz_localize({zone!r})."
    else:
        return values.dt.tz_convert(zone)
    raise ValueError(f"Column {name!r} holds {given}, but the fit had {form}. {cure}")
