"""Operators within a term that Python would run, but not as their writer meant."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas.frames._columns import is_labels, looks_like_dates, misread
from jaxel.formulas.syntax._names import spell
from jaxel.formulas.terms._expressions import looked_up
from jaxel.formulas.terms._transforms import TRANSFORMS
from jaxel.runtime._warnings import listing

_ORDERS = ast.Lt, ast.LtE, ast.Gt, ast.GtE
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d+(\s.*)?")


def check_operators(
    factor: str, names: Mapping[str, Any], variables: dict[str, str], cautions: list[str]
) -> None:
    """Refuse an operator that cannot be meant, and add doubtful ones to `cautions`.

    `names` holds the factor's columns and the user's constants.
    """
    term = spell(factor, variables)
    for node in ast.walk(ast.parse(factor, mode="eval")):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if not (_is_logical(node.left, names) and _is_logical(node.right, names)):
                raise ValueError(
                    f"In {term}, ^ is Python's exclusive or, and no power. Write "
                    f"{term.replace('^', '**')}, with brackets around any sum in the exponent."
                )
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            # A number beside & is a mask, as in `flags & 4`, so only two columns are doubted.
            sides = [side for side in (node.left, node.right) if _column(side, names) is not None]
            if len(sides) == 2 and not all(_is_logical(side, names) for side in sides):
                raise ValueError(
                    f"In {term}, & and | combine the bits of numbers. To combine conditions, put "
                    "each in brackets, as in I((a > 0) & (b > 0))."
                )
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            if (column := _column(node.operand, names)) is not None and column.dtype.kind != "b":
                raise ValueError(
                    f"In {term}, ~ flips the bits of a number, and so turns 1 into -2. For "
                    f'"not", write ({spell(ast.unparse(node.operand), variables)} == 0).'
                )
        elif isinstance(node, ast.Call):
            function = looked_up(node.func, {**TRANSFORMS, **names})
            if isinstance(function, np.ufunc) and len(node.args) > function.nin:
                raise ValueError(
                    f"In {term}, {function.__name__} has too many arguments. For a logarithm to "
                    "another base, write I(np.log(x) / np.log(base))."
                )
        elif isinstance(node, ast.Compare):
            cautions += _doubtful_orders(node, names, term, variables)


def _column(node: ast.expr, names: Mapping[str, Any]) -> pd.Series | None:
    value = names.get(node.id) if isinstance(node, ast.Name) else None
    return value if isinstance(value, pd.Series) else None


def _is_logical(node: ast.expr, names: Mapping[str, Any]) -> bool:
    if (column := _column(node, names)) is not None:
        return bool(column.isin((0, 1)).all())
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        return _is_logical(node.left, names) and _is_logical(node.right, names)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _is_logical(node.operand, names)
    # Methods such as isin and between give conditions. np.log(x) gives none.
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr.startswith(("is", "not", "between", "contains", "starts", "ends"))
    return isinstance(node, ast.Compare)


def _doubtful_orders(
    node: ast.Compare, names: Mapping[str, Any], term: str, variables: dict[str, str]
) -> Iterator[str]:
    """Warnings of comparisons that may mislead: text is ordered by the alphabet, and a date's text
    may put the day or the month first.
    """
    sides = [node.left, *node.comparators]
    values = [x.value if isinstance(x, ast.Constant) else looked_up(x, names) for x in sides]
    texts = [value for value in values if isinstance(value, str)]
    for side, column in zip(sides, values, strict=True):
        if not isinstance(side, ast.Name) or not isinstance(column, pd.Series):
            continue
        name = variables.get(side.id, side.id)
        if column.dtype.kind == "M":
            for match in filter(None, map(_YEAR_LAST.fullmatch, texts)):
                if 0 < min(fields := {int(match[1]), int(match[2])}) < max(fields) <= 12:
                    day = pd.Timestamp(match[0])
                    yield (
                        f"In {term}, {match[0]!r} is read with the month first, as {day:%Y-%m-%d}. "
                        "To leave no doubt, write the date as year-month-day."
                    )
        is_text = is_labels(column) and not getattr(column.dtype, "ordered", False)
        if not is_text or not any(isinstance(operator, _ORDERS) for operator in node.ops):
            continue
        labels = sorted(map(str, column.unique()))
        if _sorts_by_value([*labels, *texts]):
            continue
        if looks_like_dates(column):
            raise ValueError(
                f"Column {name!r} holds dates as text, such as {labels[0]!r}, so {term} would "
                "compare them by the alphabet. Parse it with pd.to_datetime first."
            )
        if problem := misread(column):
            raise ValueError(f"{term} would compare by the alphabet. Column {name!r} {problem}.")
        if set(texts) & set(labels) and max(map(len, labels)) > 1:
            yield (
                f"{term} orders the labels of {name!r} by the alphabet: {listing(labels)}. For "
                "another order, make it an ordered pd.Categorical."
            )


def _sorts_by_value(labels: list[str]) -> bool:
    """Whether all have digits in the same places, with the larger unit first, as 2020-06-01 has."""
    shapes = {re.sub(r"\d", "0", label) for label in labels}
    longest = max(shapes, key=len)
    if longest.isdigit():
        return len(shapes) == 1
    return bool(re.match(r"0000\D", longest)) and all(
        longest.startswith(shape) and not longest[len(shape) :].startswith("0") for shape in shapes
    )
