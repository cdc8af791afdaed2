"""Fit an encoder: learn each factor's levels and its transforms' state, such as means and knots.

With `counts`, it learns what it would from the rows repeated that often.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import is_labels, looks_like_dates, require_labels
from jaxel.formulas.frames._complete_rows import CompleteRows, take_rows
from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.frames._forms import form_of
from jaxel.formulas.frames._labels import plain_labels
from jaxel.formulas.syntax._names import aliases_in
from jaxel.formulas.terms._encoder import Columns, Encoder
from jaxel.formulas.terms._factors import Evaluated, operand
from jaxel.formulas.terms._operators import check_operators
from jaxel.formulas.terms._transforms import learning_transforms

# For a transform that ignores counts the rows are repeated, but only up to this many: 80 MB a
# column.
MAX_REPEATED = 10**7


def fit_encoder(
    encoder: Encoder, rows: CompleteRows, dataset: Dataset, cautions: list[str]
) -> dict[str, Evaluated]:
    """Evaluate every factor on rows with positive counts. Warnings to give go in `cautions`."""
    columns, counts = rows.columns, rows.row_options.get("counts")
    if counts is not None and (counts == 1).all():
        counts = None
    for key, name in encoder.variables.items():
        column = columns[name]
        encoder.forms[name] = form_of(column)
        if getattr(column.dtype, "ordered", False):
            encoder.orders[name] = plain_labels(column).cat.categories.tolist()
        is_marked = any(re.match(rf"C\({key}[,)]", factor) for factor in encoder.factors)
        if is_marked or is_labels(column) or types.is_bool_dtype(column):
            encoder.categorical.append(name)
    evaluated = {}
    for factor in encoder.factors:
        name, used = encoder.name(factor), [encoder.variables[key] for key in aliases_in(factor)]
        used_columns = {variable: columns[variable] for variable in used}
        check_operators(
            factor,
            encoder.borrowed | encoder.operands(factor, used_columns),
            encoder.variables,
            cautions,
        )
        value = evaluated[factor] = _fit_factor(
            encoder, factor, used_columns, len(rows.kept), counts, cautions
        )
        if value.undefined.any():
            raise ValueError(
                f"{name} is NaN or infinite in {dataset.where(rows.kept[value.undefined])}. Change "
                "the transform or drop those rows. To have NaN rows dropped for you, compute it "
                "as a column first."
            )
        if value.labels is not None:
            if not value.marked:
                observations = len(rows.kept) if counts is None else np.ceil(counts).sum()
                require_labels(name, value.labels, observations, encoder.name(f"C({factor})"))
                is_text = factor in encoder.variables and columns[name].dtype == object
                if is_text and looks_like_dates(value.labels):
                    cautions.append(
                        f"Column {name!r} looks like dates, such as {value.labels.iloc[0]!r}, but "
                        f"is text, so each of its {value.labels.nunique()} values gets its own "
                        f"coefficient. If that is meant, write {encoder.name(f'C({factor})')}. For "
                        "a trend, parse it with pd.to_datetime and use the days since a start."
                    )
            present = value.labels.astype("category").cat.remove_unused_categories()
            encoder.levels[factor] = present.cat.categories.tolist()
    return evaluated


def _fit_factor(
    encoder: Encoder,
    factor: str,
    columns: Columns,
    rows: int,
    counts: np.ndarray | None,
    cautions: list[str],
) -> Evaluated:
    if factor in encoder.variables:
        return encoder.evaluate(factor, encoder.operands(factor, columns), rows, {}, {})
    transforms = learning_transforms(counts)
    names = transforms | encoder.borrowed
    if integers := _integer_operands(encoder, factor, columns, rows, names):
        encoder.integers[factor] = integers
    state: dict[str, Any] = {}
    value = encoder.evaluate(factor, encoder.operands(factor, columns), rows, state, names)
    if value.undefined.any():
        return value
    if _depends_on_other_rows(encoder, factor, columns, value, state):
        encoder.row_dependent.append(factor)
    # `state` is keyed by the text of each call. Only our own transforms know of the counts.
    ours = transforms.keys() - encoder.borrowed.keys()
    ignores_counts = factor in encoder.row_dependent or any(
        c.partition("(")[0] not in ours for c in state
    )
    if counts is not None and ignores_counts:
        if repeated := _on_repeated_rows(encoder, factor, columns, counts):
            value, state = repeated
        else:
            cautions.append(
                f"{encoder.name(factor)} depends on the other rows, and takes each of them once, "
                "whatever its count. Use center(), scale() or fixed numbers, or compute it as a "
                "column."
            )
    encoder.state.update(state)
    return value


def _integer_operands(
    encoder: Encoder,
    factor: str,
    columns: Columns,
    rows: int,
    names: Mapping[str, Any],
) -> list[str]:
    """The integer columns that must stay so, as in `C(id)`, `k.astype(str)` or `table[k]`.

    Floats round large identifiers, and 64-bit integers overflow in powers. Where the two give
    different values, Python's integers, which do neither, decide.
    """
    integers = {
        key: operand(column, as_integers=True)
        for key in aliases_in(factor)
        if types.is_integer_dtype(column := columns[encoder.variables[key]])
    }
    if not integers:
        return []
    floats = encoder.operands(factor, columns)

    def value_with(operands: Columns) -> Evaluated | None:
        try:
            return encoder.evaluate(factor, floats | dict(operands), rows, {}, names)
        except ValueError:
            return None

    rounded = value_with({})
    for keys in dict.fromkeys([tuple(integers), *((key,) for key in integers)]):
        value = value_with({key: integers[key] for key in keys})
        if value is None or value.undefined.any() or (rounded and rounded.agrees_with(value)):
            continue
        if rounded is None:
            return list(keys)
        exact = value_with({key: integers[key].astype(object) for key in keys})
        if exact and exact.labels is not None and value.numbers is not None:
            exact = Evaluated(None, numbers=exact.labels.to_numpy(float)[:, None])
        # NumPy's functions refuse Python's integers. Then only a conversion to text tells.
        if exact.agrees_with(value) if exact else re.search(r"\bstr\b", factor):
            return list(keys)
    return []


def _depends_on_other_rows(
    encoder: Encoder, factor: str, columns: Columns, whole: Evaluated, state: dict[str, Any]
) -> bool:
    """Whether a row gets another value when other rows are left out, as in `x - x.mean()`."""
    rows = len(whole.undefined)
    # Try single rows with extreme values, which are the likeliest to change, and half of the rows.
    score = pd.factorize(whole.labels)[0] if whole.numbers is None else whole.numbers[:, 0]
    extremes = [np.array([row]) for row in (score.argmin(), score.argmax())]
    for part in (*extremes, np.arange(rows // 2, rows)):
        operands = encoder.operands(factor, take_rows(columns, part))
        try:
            value = encoder.evaluate(
                factor, operands, len(part), copy.deepcopy(state), encoder.borrowed
            )
        except ValueError:
            return True
        if not whole.agrees_with(value, part):
            return True
    return False


def _on_repeated_rows(
    encoder: Encoder, factor: str, columns: Columns, counts: np.ndarray
) -> tuple[Evaluated, dict[str, Any]] | None:
    """A factor's value and state with each row repeated, if the copies of a row agree."""
    if (counts % 1).any() or counts.sum() > MAX_REPEATED:
        return None
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    state: dict[str, Any] = {}
    operands = encoder.operands(factor, take_rows(columns, rows))
    repeated = encoder.evaluate(factor, operands, len(rows), state, encoder.borrowed)
    value = repeated.take(np.searchsorted(rows, np.arange(len(counts))))
    return (value, state) if value.agrees_with(repeated, rows) else None
