"""A regression's design, from a formula and a frame or from arrays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas._encoder import Encoder
from jaxel.formulas._expressions import borrow, caller_context
from jaxel.formulas._factors import Evaluated
from jaxel.formulas._frames import (
    CompleteRows,
    Extras,
    Table,
    as_numbers,
    complete_rows,
    is_frame,
    named_by,
    require_named,
)
from jaxel.formulas._parsing import Factors, alias, aliases_in, parse_formula
from jaxel.formulas._text import count_rows, listing

# A unit column this close to the span of earlier ones is collinear: the square of the distance,
# which is what a Gram matrix sees, is then at the rounding error of float64.
COLLINEAR = 1e-8


@dataclass(frozen=True)
class Term:
    """Columns of `X` that enter a model together. The intercept is a term too."""

    name: str
    columns: tuple[int, ...]
    needs: tuple[str, ...]  # the formula's lower-order terms that this interaction contains


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The complete rows of a regression, in float64."""

    y: np.ndarray  # (rows,)
    X: np.ndarray  # (rows, columns)
    response: str
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: int | None  # its column in X
    Z: np.ndarray | None  # exogenous columns and instruments, if the formula has any
    instruments: tuple[str, ...] | None  # the names of all columns of Z
    extras: Extras  # each option given: None, float64, or for clusters the codes 0, 1, ...
    kept: np.ndarray  # the rows' positions in the frame
    dropped: int
    levels: dict[str, dict[Any, int]]  # rows a level, for each categorical or boolean variable
    labels: dict[str, np.ndarray]  # and each row's level
    encoder: Encoder
    notes: tuple[str, ...]  # the warnings given so far, for the result to keep
    frame: pd.DataFrame  # the variables of the terms and offsets, on these rows
    offset: np.ndarray | None = None  # (rows,): added to X @ beta, and not taken out of y
    absorbed: dict[str, int] = field(default_factory=dict)  # each factor's number of levels
    response_labels: tuple[Any, Any] | None = None  # the labels coded 0 and 1


def read_design(formula: Any, frame: Any, extras: Mapping[str, Any], absorb: Any = None) -> Design:
    """The design of an analysis's first two arguments: a formula and a frame, or `X` and `y`."""
    if absorb is not None:
        raise NotImplementedError
    if isinstance(formula, str):
        return build_design(formula, frame, context=caller_context(), extras=extras)
    if isinstance(frame, str):
        raise ValueError("The formula comes first, and the frame second: swap the arguments.")
    return design_from_arrays(formula, frame, extras=extras)


def build_design(
    formula: str,
    frame: Any,
    *,
    context: Mapping[str, Any] | None = None,
    extras: Mapping[str, Any] | None = None,
) -> Design:
    """Evaluate `formula` on a pandas frame, a polars frame or a dict of columns.

    `context` holds the user's own names, usually `caller_context()`. `extras` maps options such
    as `counts` to None, a column's name or one value a row.
    """
    table = Table(frame)
    parsed = parse_formula(formula, table, named_by(extras))

    def encoder_of(terms: list[Factors]) -> Encoder:
        factors = [factor for term in terms for factor in term]
        return Encoder(
            terms=terms,
            variables={key: parsed.variables[key] for key in aliases_in(" ".join(factors))},
            borrowed=borrow(factors, context or {}, table),
        )

    response = encoder_of([(parsed.response,)])
    regressors, instruments = encoder_of(parsed.terms), encoder_of(parsed.instruments or [])
    names = [
        name for part in (response, regressors, instruments) for name in part.variables.values()
    ]
    if not response.variables:
        raise ValueError(f"The response {parsed.response} uses no column. Make it a column.")
    rows = complete_rows(table, {name: table.column(name) for name in names}, extras)

    name = response.name(parsed.response)
    if parsed.response in response.variables:
        y = as_numbers(name, rows.columns[name])
    else:
        value = response.fit(rows.columns, table, rows.kept)[parsed.response]
        if value.numbers is None or value.numbers.shape[1] != 1:
            raise ValueError(f"The response {name} must be one number a row. Code it as such.")
        y = value.numbers[:, 0]
    design = _design(name, y, regressors, table, rows)
    if parsed.instruments is None:
        return design
    first_stage = _design(name, y, instruments, table, rows)
    if (short := len(design.columns) - len(first_stage.columns)) > 0:
        endogenous = [column for column in design.columns if column not in first_stage.columns]
        raise ValueError(
            f"There are too few instruments for {listing(endogenous)}: each endogenous column "
            f"needs one. Add at least {short} more."
        )
    return replace(
        design,
        Z=first_stage.X,
        instruments=first_stage.columns,
        levels=design.levels | first_stage.levels,
        labels=design.labels | first_stage.labels,
    )


def design_from_arrays(X: Any, y: Any, *, extras: Mapping[str, Any] | None = None) -> Design:
    """Use `X` as given, after an Intercept column unless one of its own is constant."""
    if not is_frame(X) and hasattr(X, "to_frame"):  # a pandas or polars Series
        X = {X.name or "x0": X}
    if not is_frame(X):
        array = np.asanyarray(X)
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"X has shape {array.shape}. Give it the shape (rows, columns).")
        X = {f"x{j}": column for j, column in enumerate(array.reshape(len(array), -1).T)}
    table = Table(X)
    names = [name for name in table.names if name not in named_by(extras)]
    require_named(names)
    columns = {name: pd.Series(as_numbers(name, table.column(name))) for name in names}
    response = str(getattr(y, "name", None) or "y")
    label = f"{response} (the response)" if response in columns else response
    columns[label] = pd.Series(as_numbers(response, table.beside(response, y)))
    rows = complete_rows(table, columns, extras)

    variables = {alias(position): name for position, name in enumerate(names)}
    terms: list[Factors] = [(key,) for key in variables]
    values = [rows.columns[name].to_numpy() for name in names]
    constant = [j for j, column in enumerate(values) if column[0] and (column == column[0]).all()]
    encoder = Encoder(
        terms=terms if constant else [(), *terms], variables=variables, takes_arrays=True
    )
    design = _design(response, rows.columns[label].to_numpy(), encoder, table, rows)
    return replace(design, intercept=constant[0] if constant else 0)


def _design(
    response: str, y: np.ndarray, encoder: Encoder, table: Table, rows: CompleteRows
) -> Design:
    evaluated = encoder.fit(rows.columns, table, rows.kept)
    for factor, levels in encoder.levels.items():
        if len(levels) == 1:
            raise ValueError(
                f"{encoder.name(factor)!r} has the one level {levels[0]!r} in the rows used, so "
                "it explains nothing. Leave it out."
            )
    X, names = encoder.matrix(encoder.terms, evaluated, len(y))
    encoder.columns = [name for group in names for name in group]
    if repeated := [name for name, count in Counter(encoder.columns).items() if count > 1]:
        raise ValueError(
            f"Two columns of the model would be named {repeated[0]!r}. Rename the frame's column."
        )
    if not np.isfinite(X).all():
        name = encoder.columns[np.isfinite(X).all(axis=0).argmin()]
        raise ValueError(f"{name} overflows. Express its variables in larger units.")
    terms = _terms(encoder, names)
    return Design(
        y=np.array(y, dtype=np.float64),
        X=X,
        response=response,
        columns=tuple(encoder.columns),
        terms=terms,
        intercept=encoder.columns.index("Intercept") if () in encoder.terms else None,
        Z=None,
        instruments=None,
        extras=rows.extras | ({} if rows.extras.get("censored") is None else {"times": y}),
        frame=pd.DataFrame(
            {name: rows.columns[name] for name in encoder.variables.values()}, range(len(y))
        ),
        kept=rows.kept,
        dropped=rows.dropped,
        levels=_level_counts(encoder, evaluated),
        labels={
            encoder.name(factor): np.asarray(value.labels, object)
            for factor, value in evaluated.items()
            if value.labels is not None
        },
        encoder=encoder,
        notes=rows.notes,
    )


def _terms(encoder: Encoder, names: list[list[str]]) -> tuple[Term, ...]:
    def name(factors: Factors) -> str:
        return ":".join(map(encoder.name, factors)) or "Intercept"

    terms, start = [], 0
    for factors, columns in zip(encoder.terms, names, strict=True):
        lower = [other for other in encoder.terms if other and set(other) < set(factors)]
        terms.append(
            Term(
                name=name(factors),
                columns=tuple(range(start, start + len(columns))),
                needs=tuple(map(name, lower)),
            )
        )
        start += len(columns)
    return tuple(terms)


def _level_counts(encoder: Encoder, evaluated: dict[str, Evaluated]) -> dict[str, dict[Any, int]]:
    counts = {}
    for factor, value in evaluated.items():
        if value.labels is not None:
            found, levels = Counter(value.labels.tolist()), encoder.levels[factor]
        elif getattr(value.values, "dtype", None) == np.bool_:
            found, levels = Counter(value.values.tolist()), [False, True]
        else:
            continue
        counts[encoder.name(factor)] = {level: found[level] for level in levels}
    return counts


def require_full_rank(design: Design) -> None:
    """Raise, naming the columns, if those of `X` or of `Z` are collinear, whatever their units."""
    present = np.ones(len(design.y), dtype=bool)
    for option in ("counts", "survey_weights"):
        if (values := design.extras.get(option)) is not None:
            present &= values > 0
    _require_independent(design.X[present], design.columns, "columns")
    if design.Z is not None and design.instruments is not None:
        _require_independent(design.Z[present], design.instruments, "instruments")


def _require_independent(matrix: np.ndarray, names: Sequence[str], what: str) -> None:
    rows, columns = matrix.shape
    if rows < columns:
        raise ValueError(
            f"The model has {columns} {what} but only {count_rows(rows)}. Use fewer terms."
        )
    largest = np.abs(matrix).max(axis=0)
    if not largest.all():
        raise ValueError(
            f"Column {names[int(largest.argmin())]!r} is zero in every row used. Leave it out, or "
            "merge levels so that each combination occurs."
        )
    unit = matrix / largest
    triangle = np.asarray(np.linalg.qr(unit / np.linalg.norm(unit, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
    if len(dependent):
        j = int(dependent[0])
        share = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        others = [names[i] for i in range(j) if share[i] > np.sqrt(COLLINEAR) * share.max()]
        raise ValueError(
            f"The {what} are collinear: {names[j]!r} is a linear combination of "
            f"{listing(others, 12)}. Leave one of them out or, if it varies little around a "
            "large value, wrap it in center()."
        )
