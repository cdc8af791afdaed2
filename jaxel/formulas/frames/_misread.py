"""Recognise numbers and dates that were read as text, in order to say how to mend them.

Nothing is converted here. The user's reader does that, with the options that our message names.
"""

import re

import pandas as pd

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
