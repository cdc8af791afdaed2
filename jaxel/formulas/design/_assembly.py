"""From the evaluated factors of a formula's three parts to its design."""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.design._absorb import Codes, absorbed_margins, require_unnested
from jaxel.formulas.design._design import RegressionDesign, Term
from jaxel.formulas.design._response import (
    coded_response,
    has_trials,
    shares_and_trials,
    trials_name,
)
from jaxel.formulas.design._times import censoring_times
from jaxel.formulas.frames._complete_rows import CompleteRows, take_rows
from jaxel.formulas.frames._row_options import row_counts
from jaxel.formulas.syntax._names import Factors, term_name
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._factors import Evaluated, operand
from jaxel.formulas.terms._matrix import require_room, term_widths
from jaxel.runtime._rounding_steps import decimal_step, float32_step
from jaxel.runtime._warnings import listing

Values = dict[str, Evaluated]  # by factor
# This many rows give the size of the rounding errors to within a few percent.
ROUNDED_ROWS = 1000
# A change above this share of a column's range is the jump of an indicator, and not rounding.
JUMP = 0.01


class Encoders(NamedTuple):
    response: Encoder
    regressors: Encoder
    instruments: Encoder | None = None


def assemble(
    encoders: Encoders, values: list[Values], rows: CompleteRows, codes: Codes, cautions: list[str]
) -> RegressionDesign:
    """The design before any effects are absorbed. `values` are in the order of `encoders`."""
    encoder, size = encoders.regressors, len(rows.kept)
    trials, response_labels = None, None
    if has_trials(encoders.response):
        response = trials_name(encoders.response)
        y, trials = shares_and_trials(encoders.response, values[0])
    else:
        (factor,) = encoders.response.factors
        response = encoders.response.name(factor)
        y, response_labels = coded_response(encoders.response, values[0][factor])
    row_options = rows.row_options
    if row_options.get("censored") is not None:
        if response_labels is not None:
            raise ValueError("`censored` needs a response of times, and this one has two labels.")
        row_options = row_options | censoring_times(encoders.response, y, rows, cautions)
    parts = [
        (part, evaluated) for part, evaluated in zip(encoders[1:], values[1:], strict=True) if part
    ]
    for part, evaluated in parts:
        _require_buildable(part, evaluated, rows, codes)
        part.implied = absorbed_margins(part, evaluated, codes, rows.has_weight)
    X, names = _matrix(encoder, values[1], size)
    Z, instruments = None, None
    if encoders.instruments is not None:
        Z, instruments = (
            _matrix(encoders.instruments, values[2], size)[0],
            encoders.instruments.columns,
        )
        if (short := len(encoder.columns) - len(instruments)) > 0:
            endogenous = [column for column in encoder.columns if column not in instruments]
            raise ValueError(
                f"There are too few instruments for {listing(endogenous)}: each endogenous column "
                f"needs one. Add at least {short} more."
            )
    matrices = [
        (part, matrix)
        for part, matrix in zip(encoders[1:], (X, Z), strict=True)
        if part and matrix is not None
    ]
    labels, levels = _levels(parts, row_counts(row_options, size))
    variables = {name: rows.columns[name] for name in encoder.variables.values()}
    return RegressionDesign(
        y=y,
        X=X,
        response=response,
        columns=tuple(encoder.columns),
        terms=_terms(encoder, names),
        intercept=encoder.columns.index("Intercept") if () in encoder.terms else None,
        Z=Z,
        instruments=None if instruments is None else tuple(instruments),
        row_options=row_options,
        kept=rows.kept,
        dropped=rows.dropped,
        is_stand_in=rows.is_stand_in,
        levels=levels,
        labels=labels,
        encoder=encoder,
        notes=(),
        frame=pd.DataFrame(
            {
                name: operand(column, types.is_integer_dtype(column))
                for name, column in variables.items()
            },
            index=pd.RangeIndex(size),
        ),
        offset=encoder.total_offset(values[1], size) if encoder.offsets else None,
        response_labels=response_labels,
        trials=trials,
        left_out=rows.left_out,
        rounding=rounding_errors(matrices, rows),
    )


def _require_buildable(encoder: Encoder, values: Values, rows: CompleteRows, codes: Codes) -> None:
    if not encoder.terms:
        raise ValueError(
            "The absorbed effects replace the intercept, which leaves no terms. Add one."
        )
    for factor, levels in encoder.levels.items():
        name, labels = encoder.name(factor), values[factor].labels
        if len(levels) == 1:
            raise ValueError(
                f"{name!r} has the one level {levels[0]!r} in the rows used, so it explains "
                "nothing. Leave it out."
            )
        if (factor,) in encoder.terms:
            require_unnested(name, labels, codes, rows)
    names = [term_name(term, encoder.variables) for term in encoder.terms]
    widths = term_widths(encoder.terms, values, encoder.levels)
    require_room(len(rows.kept), dict(zip(names, widths, strict=True)))


def _matrix(
    encoder: Encoder, values: Values, rows: int
) -> tuple[np.ndarray, dict[Factors, list[str]]]:
    X, names = encoder.matrix(values, rows)
    encoder.columns = [name for group in names.values() for name in group]
    if repeated := [name for name, count in Counter(encoder.columns).items() if count > 1]:
        raise ValueError(
            f"Two columns of the model would be named {repeated[0]!r}. Rename the frame's column."
        )
    if not np.isfinite(X).all():
        name = encoder.columns[np.isfinite(X).all(axis=0).argmin()]
        raise ValueError(f"{name} overflows. Express its variables in larger units.")
    return X, names


def _terms(encoder: Encoder, names: dict[Factors, list[str]]) -> tuple[Term, ...]:
    terms, start = [], 0
    for factors, columns in names.items():
        lower = [other for other in names if other and set(other) < set(factors)]
        terms.append(
            Term(
                name=term_name(factors, encoder.variables),
                columns=tuple(range(start, start + len(columns))),
                needs=tuple(term_name(other, encoder.variables) for other in lower),
            )
        )
        start += len(columns)
    return tuple(terms)


def _levels(
    parts: list[tuple[Encoder, Values]], counts: np.ndarray
) -> tuple[dict[str, pd.Categorical], dict[str, dict[Any, int]]]:
    """For each factor or boolean: every row's level, and the observations in each level."""
    labels, sizes = {}, {}
    for encoder, values in parts:
        for factor, value in values.items():
            name = encoder.name(factor)
            if value.labels is not None:
                levels = pd.Index(encoder.levels[factor], dtype=object)
                codes = levels.get_indexer(value.labels.astype(object))
                labels[name] = pd.Categorical.from_codes(codes, levels)
            elif getattr(value.values, "dtype", None) == np.bool_ and value.values.ndim == 1:
                levels, codes = pd.Index([False, True]), np.asarray(value.values, int)
            else:
                continue
            totals = np.ceil(np.bincount(codes, counts, len(levels))).astype(int)
            sizes[name] = dict(zip(levels.tolist(), totals.tolist(), strict=True))
    return labels, sizes


def rounding_errors(
    parts: list[tuple[Encoder, np.ndarray]], rows: CompleteRows
) -> dict[str, np.ndarray]:
    """By column of these encoders' matrices: its changes when each variable is rounded anew.

    Changing the variables, and not the columns, leaves alone what rounding cannot cause, such as
    the likeness of two powers of one variable.
    """
    inside = np.flatnonzero(rows.has_weight)
    chosen = inside[np.linspace(0, len(inside) - 1, min(len(inside), ROUNDED_ROWS)).astype(int)]
    columns, generator, nudged = take_rows(rows.columns, chosen), np.random.default_rng(0), {}
    for name in dict.fromkeys(name for encoder, _ in parts for name in encoder.variables.values()):
        if columns[name].dtype != float or any(
            encoder.is_categorical(name) for encoder, _ in parts
        ):
            continue
        values = columns[name].to_numpy()
        if (steps := np.maximum(float32_step(values), decimal_step(values))).any():
            moved = values + steps * generator.uniform(-1, 1, len(values))
            nudged[name] = pd.Series(moved.clip(values.min(), values.max()))  # as splines need
    errors: dict[str, np.ndarray] = {}
    for encoder, matrix in parts if nudged else ():
        factors = [factor for factor in encoder.factors if factor not in encoder.row_dependent]
        changes = np.zeros((len(chosen), matrix.shape[1]))
        # A term that cannot be computed on other rows is taken as exact.
        with suppress(ValueError, KeyError):
            evaluated = encoder.evaluate_as_fitted(
                factors, columns | nudged, len(chosen), encoder.borrowed
            )
            changes = encoder.matrix(evaluated, len(chosen))[0] - matrix[chosen]
        is_small = np.abs(changes) <= JUMP * np.ptp(matrix[chosen], axis=0)
        errors |= dict(zip(encoder.columns, np.where(is_small, changes, 0).T, strict=True))
    return errors
