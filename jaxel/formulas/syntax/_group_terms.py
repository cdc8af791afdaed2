"""lme4's terms for effects that vary by group, such as `(1 + x | school)`, cut from a formula."""

import re
from collections.abc import Callable
from typing import NamedTuple

from formulaic.parser.algos.tokenize import tokenize

_COLUMN = r"(?:(?:C|factor|as\.factor)\(\s*(_column\d+_)\s*\)|(_column\d+_))"


class GroupTerm(NamedTuple):
    """One term such as `(1 + x | school)`. Its columns are named by their aliases."""

    effects: str  # left of the bar
    factor: tuple[str, ...]  # the columns whose combinations are the groups
    is_correlated: bool  # false for `||`


def split_group_terms(
    text: str, formula: str, not_found: Callable[[str], Exception]
) -> tuple[str, list[GroupTerm]]:
    """The formula without its group terms, and those terms.

    `a / b` gives one for a and one for a:b.
    """
    terms: list[GroupTerm] = []
    for start, bar, stop in reversed(_barred_brackets(text)):
        before, after = text[:start].rstrip(), text[stop + 1 :].lstrip()
        if not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
            raise ValueError(
                f"In {formula!r}, a term with a '|' must be added on its own, as in "
                "'y ~ x + (1 + x | school)'. For \"or\", write I((a > 0) | (b > 0))."
            )
        effects, right = text[start + 1 : bar], text[bar + 1 : stop]
        for name in re.findall(r"(?<![\w.])(?!_column\d+_)[^\W\d][\w.]*(?![\w.(])", right):
            raise not_found(name)
        factors = _nested_factors(right.removeprefix("|"), formula)
        terms[:0] = [GroupTerm(effects, factor, right[:1] != "|") for factor in factors]
        text = f"{before[:-1]} {after}" if before[-1] == "+" else f"{before} 1 {after}"
    return text, terms


def _barred_brackets(text: str) -> list[tuple[int, int, int]]:
    """The places of `(`, the first `|` and `)`, for each outermost bracket that holds a bar."""
    brackets, depth, start, bar = [], 0, 0, None
    for token in tokenize(text):
        if token.kind is token.Kind.OPERATOR and "|" in token.token and depth == 1:
            bar = bar or text.index("|", token.source_start)
        elif token.kind is token.Kind.CONTEXT and token.token in "([":
            depth += 1
            if depth == 1:
                start, bar = token.source_start, None
        elif token.kind is token.Kind.CONTEXT:
            depth -= 1
            if not depth and bar and token.token == ")":
                brackets.append((start, bar, token.source_start))
    return brackets


def _nested_factors(text: str, formula: str) -> list[tuple[str, ...]]:
    if not re.fullmatch(rf"\s*{_COLUMN}(\s*[:/]\s*{_COLUMN})*\s*", text):
        raise ValueError(
            f"In {formula!r}, the groups after '|' must be a column, as in (1 | school), or "
            "columns joined by '/' or ':', as in (1 | school / teacher). Compute any other "
            "grouping as a column first."
        )
    parts = [re.findall(r"_column\d+_", part) for part in text.split("/")]
    return [tuple(dict.fromkeys(sum(parts[: end + 1], []))) for end in range(len(parts))]
