"""Labels that are probably not what they seem: one level spelt two ways, or a missing value."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import is_labels
from jaxel.runtime._rounding_steps import LARGEST_EXACT
from jaxel.runtime._warnings import listing

# Labels that spell a missing value. "none", "#1" and "*" are left out, as ordinary levels.
_MISSING = re.compile(
    r"n/?a|n\.[ad]\.?|nan|nat|null|<na>|\\n|\(?missing\)?|\(blank\)|[.?]+|[-–—]+"
    r"|#(n/a|div/0!|value!|null!|ref!|name\?|num!)"
)
# Spaces and invisible marks, except between digits, where they part the fields of an identifier.
_SPACES = re.compile(r"(?<!\d)\s+|\s+(?!\d)|[\x00-\x1f\x7f\u00ad\u200b-\u200f\u2060\ufeff]")
# Zeros that do not change a number: those that pad it, as in 007, and those of 7.0.
_IDLE_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$")
# Numeric labels that differ by less than this share are probably one number, computed in two ways.
SAME_NUMBER = 1e-12


def label_warnings(columns: Mapping[str, pd.Series]) -> Iterator[str]:
    """For columns that are used as labels, messages on those that look mistyped or missing."""
    for name, column in columns.items():
        if column.dtype == float and column.abs().max() > LARGEST_EXACT:
            yield (
                f"Column {name!r} holds identifiers as floats, which keep only 16 digits, so "
                'different ones may have been merged. Read it with dtype=str or "Int64".'
            )
        if column.dtype == float:
            values = np.unique(column)
            is_close = np.diff(values) < np.minimum(SAME_NUMBER * np.abs(values[1:]), 0.5)
            for one, other in zip(values[:-1][is_close][:1], values[1:][is_close], strict=False):
                yield (
                    f"Column {name!r} has labels that differ only by rounding, such as {one} and "
                    f"{other}. They are kept apart. If they mean the same, round the column."
                )
        if not is_labels(column):
            continue
        labels = [label for label in column.unique().tolist() if isinstance(label, str)]
        spellings = defaultdict(list)
        for label in labels:
            spellings[folded(label)].append(label)
        if alike := [sorted(spelling) for spelling in spellings.values() if len(spelling) > 1]:
            more = f" (and {len(alike) - 3} more such sets)" if len(alike) > 3 else ""
            yield (
                f"Column {name!r} has labels that differ only in case, spaces, zeros or Unicode "
                f"form: {'; '.join(map(quoted_together, alike[:3]))}{more}. They are kept apart. "
                "If they mean the same, recode them."
            )
        if missing := [label for label in labels if _spells_missing(label, labels)]:
            yield (
                f"Column {name!r} has the label {listing(missing)}, which is used like any other. "
                f"If it marks a missing value, read the file with na_values={missing[:5]!r}, or "
                "set it to NaN."
            )


def folded(label: str) -> str:
    """A label without its case, spaces, idle zeros and Unicode form."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    return _IDLE_ZEROS.sub("", _SPACES.sub("", text))


def quoted_together(labels: list[Any]) -> str:
    """Labels for a message. Unicode forms that print alike are shown with their escapes."""
    print_alike = len({unicodedata.normalize("NFC", repr(label)) for label in labels}) < len(labels)
    return " and ".join(map(ascii if print_alike else repr, labels))


def _spells_missing(label: str, labels: list[str]) -> bool:
    if label == "None":  # a level beside "Low" and "High"; Python's None beside "low" and "high"
        return not any(other.istitle() for other in labels if other != label)
    is_sign = label in ("-", "--") and "+" in labels
    return not is_sign and _MISSING.fullmatch(label.casefold()) is not None


def plain_labels(column: pd.Series) -> pd.Series:
    """Labels as text, booleans or numbers, so that they print cleanly and can be saved."""

    def plain(label: Any) -> Any:
        if isinstance(label, float) and label.is_integer():
            return int(label)
        if isinstance(label, pd.Timestamp):
            return str(label).removesuffix(" 00:00:00")
        return label if isinstance(label, str | int | float) else str(label)

    if types.is_string_dtype(column.dtype):
        return column.astype(object)
    column = column.astype("category")
    levels = [plain(label) for label in column.cat.categories.tolist()]
    return column.cat.rename_categories(pd.Index(levels, dtype=object))
