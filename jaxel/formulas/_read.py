"""A regression's design, from a formula and a frame or from arrays."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.design._absorb import (
    absorb_effects,
    absorbed_columns,
    require_absorbable,
    with_clusters,
)
from jaxel.formulas.design._absorbed_counts import absorb_from_counts, without_levels_of_zeros
from jaxel.formulas.design._assembly import Encoders, Values, assemble
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._groups import GroupedEffects, groupings_of, require_poolable
from jaxel.formulas.design._response import has_trials, require_codable, with_trials
from jaxel.formulas.design._times import censoring_model
from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._complete_rows import CompleteRows, complete_rows, take_rows
from jaxel.formulas.frames._dataset import Dataset, UnreadableError, is_frame, require_named
from jaxel.formulas.frames._labels import label_warnings
from jaxel.formulas.frames._row_options import (
    is_chosen,
    level_codes,
    named_by,
    row_labels,
    split_options,
)
from jaxel.formulas.syntax._mistakes import translations
from jaxel.formulas.syntax._names import Factors, alias, aliases_in
from jaxel.formulas.syntax._parsing import own_instrument_warnings, parse_formula
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._expressions import borrow, caller_context
from jaxel.formulas.terms._fitting import fit_encoder
from jaxel.runtime._warnings import warn

Options = Mapping[str, Any] | None


def read_design(
    formula: Any,
    frame: Any,
    sampling: Options,
    absorb: Any = None,
    small_sample: Any = False,
    link: str = "identity",
) -> RegressionDesign:
    """The design of an analysis's first two arguments: a formula and a frame, or `X` and `y`.

    `sampling` holds the user's sampling options, such as `clusters` and `family`. The `link`
    decides how effects are absorbed.
    """
    row_options, family, blocks = split_options(sampling)
    censoring = row_options.pop("censoring", None)
    if isinstance(formula, str):
        try:
            context = caller_context()
            design = build_design(
                formula, frame, context=context, row_options=row_options, absorb=absorb, link=link
            )
        except UnreadableError as error:
            raise ValueError(f"{error} {translations(formula)}".rstrip()) from error.__cause__
    elif isinstance(frame, str):
        raise ValueError("The formula comes first, and the frame second: swap the arguments.")
    else:
        design = design_from_arrays(
            formula, frame, row_options=row_options, absorb=absorb, link=link
        )
    terms = design.columns_and_instruments
    design = replace(design, **censoring_model(censoring, design.row_options, terms))
    return replace(design, family=family, blocks=blocks, small_sample=is_chosen(small_sample))


def build_design(
    formula: str,
    frame: Any,
    *,
    context: Options = None,
    row_options: Options = None,
    absorb: Any = None,
    link: str = "identity",
) -> RegressionDesign:
    """Evaluate `formula` on a frame, an Arrow table or a dict of columns.

    `context` holds the user's own names, usually `caller_context()`. `row_options` maps options
    such as `counts` to None, a column's name or one value a row.
    """
    dataset, context = Dataset(frame), context or {}
    factors = absorbed_columns(absorb, dataset)
    reserved = named_by(row_options).union(*factors.values())
    parsed = parse_formula(formula, dataset, reserved, not callable(context.get("offset")))

    def encoder_of(terms: list[Factors], offsets: Sequence[str] = ()) -> Encoder:
        expressions = [*(factor for term in terms for factor in term), *offsets]
        return Encoder(
            terms=[term for term in terms if term or not factors],
            offsets=list(offsets),
            absorbed=list(factors),
            variables={key: parsed.variables[key] for key in aliases_in(" ".join(expressions))},
            borrowed=borrow(expressions, context, dataset),
        )

    encoders = Encoders(
        encoder_of(parsed.responses),
        encoder_of(parsed.terms, parsed.offsets),
        None if parsed.instruments is None else encoder_of(parsed.instruments),
    )
    if not encoders.response.variables:
        raise ValueError(f"The response of {formula!r} uses no column. Make it a column.")
    if parsed.groups:
        require_poolable({**(row_options or {}), "absorb": absorb})
    grouped = [
        GroupedEffects(
            tuple(parsed.variables[key] for key in term.factor),
            encoder_of(effect_terms),
            term.is_correlated,
        )
        for term, effect_terms in parsed.groups
    ]
    used = filter(None, [*encoders, *(term.encoder for term in grouped)])
    names = [name for encoder in used for name in encoder.variables.values()]
    names += [name for term in grouped for name in term.variables]
    columns = {name: dataset.column(name) for name in dict.fromkeys(names)}
    cautions = [*parsed.doubts, *own_instrument_warnings(parsed)]
    return _design(
        _Request(dataset, columns, row_options, factors, link, grouped), encoders, [], cautions
    )


def design_from_arrays(
    X: Any, y: Any, *, row_options: Options = None, absorb: Any = None, link: str = "identity"
) -> RegressionDesign:
    """Use `X` as given, after an Intercept column unless one of its own is constant."""
    if not is_frame(X) and hasattr(X, "to_frame"):  # a pandas or polars Series
        X = {getattr(X, "name", None) or "x0": X}
    if not is_frame(X):
        array = np.asanyarray(X)
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"X has shape {array.shape}. Give it the shape (rows, columns).")
        X = {f"x{j}": column for j, column in enumerate(array.reshape(len(array), -1).T)}
    dataset, notes = Dataset(X), list[str]()
    dataset.adopt_index(y.index if isinstance(y, pd.Series | pd.DataFrame) else None, notes)
    factors = absorbed_columns(absorb, dataset)
    names = [
        name for name in dataset.names if name not in named_by(row_options).union(*factors.values())
    ]
    require_named(names)
    columns = {name: pd.Series(as_numbers(name, dataset.column(name))) for name in names}
    response = str(getattr(y, "name", None) or "y")
    label = f"{response} (the response)" if response in dataset.names else response
    columns[label] = dataset.beside(response, y)

    variables = {alias(position): name for position, name in enumerate(names)}
    encoders = Encoders(
        Encoder(terms=[(alias(0),)], variables={alias(0): label}),
        Encoder(
            terms=[(key,) for key in variables],
            variables=variables,
            absorbed=list(factors),
            takes_arrays=True,
        ),
    )
    design = _design(_Request(dataset, columns, row_options, factors, link), encoders, notes, [])
    return replace(design, response=response)


class _Request(NamedTuple):
    """What the user asked for, once the formula is parsed."""

    dataset: Dataset
    columns: dict[str, pd.Series]  # those that the encoders use
    row_options: Options
    absorbed: dict[str, dict[str, pd.Series]]
    link: str
    grouped: Sequence[GroupedEffects] = ()


def _design(
    request: _Request, encoders: Encoders, notes: list[str], cautions: list[str]
) -> RegressionDesign:
    """Fit the encoders on the complete rows, and assemble the design.

    `cautions` are warnings that are held back to the end, since an error would make them pointless.
    """
    dataset, columns, row_options, absorbed, link, grouped = request
    require_absorbable(list(absorbed), link)
    grouping = {name: column for parts in absorbed.values() for name, column in parts.items()}
    rows = complete_rows(dataset, columns | grouping, row_options, notes, placing=grouping)
    rows = rows.counted() if grouped else rows  # a group with no counts is no group
    are_counts = link == "log" and not has_trials(encoders.response)
    if has_trials(encoders.response):
        rows = with_trials(rows, encoders.response, dataset)
    else:
        require_codable(encoders.response, rows.in_domain().columns)
    if absorbed and are_counts:
        rows = without_levels_of_zeros(rows, encoders.response, absorbed, dataset)
    inside = rows.in_domain()
    values = [
        fit_encoder(encoder, inside, dataset, cautions) if encoder else {} for encoder in encoders
    ]
    constant = _own_intercept(encoders.regressors, values[1])
    option_labels = rows.counted().option_labels
    labelled = [*grouping, *(name for term in grouped for name in term.variables)]
    cautions += label_warnings(_label_columns(inside, encoders, labelled, option_labels))

    def assembled(
        rows: CompleteRows, values: list[Values]
    ) -> tuple[RegressionDesign, dict[str, np.ndarray]]:
        codes = {
            name: level_codes([rows.columns[part] for part in parts])
            for name, parts in absorbed.items()
        }
        rows = replace(rows, row_options=with_clusters(rows.row_options, codes))
        return assemble(encoders, values, rows, codes, cautions), codes

    design, codes = assembled(inside, values)
    if inside is not rows:
        # Rows of weight zero played no part in fitting the encoders. They keep their own values if
        # the encoders can code them, and otherwise take those of a stand-in.
        try:
            design, codes = assembled(rows, [_as_fitted(encoder, rows) for encoder in encoders])
        except ValueError:
            design, codes = assembled(*_with_stand_ins(rows.counted(), inside, values, grouping))
    if codes:
        design = (absorb_from_counts if are_counts else absorb_effects)(design, codes, notes)
    if grouped:
        effects = [fit_encoder(term.encoder, rows, dataset, cautions) for term in grouped]
        varying = [name for term in grouped for name in term.encoder.variables.values()]
        kept = [*labelled, *(name for name in varying if name not in design.frame)]
        frame = design.frame.assign(**{name: rows.columns[name] for name in kept})
        design = replace(design, groupings=groupings_of(grouped, effects, rows), frame=frame)
    for message in dict.fromkeys(cautions):
        warn(message, notes)
    intercept = design.intercept if constant is None else constant
    labels = _row_labels(design, request, rows)
    return replace(design, intercept=intercept, notes=tuple(notes), row_labels=labels)


def _row_labels(design: RegressionDesign, request: _Request, rows: CompleteRows) -> pd.Index:
    """The design's rows are among these `rows`."""
    units, places = design.row_options.get("clusters"), np.searchsorted(rows.kept, design.kept)
    factors = [list(parts) for parts in request.absorbed.values()][:1]
    if units is None and design.groupings:
        units, factors = design.groupings[0].codes, [list(design.groupings[0].labels)]
    others = (take_rows({name: rows.columns[name] for name in x}, places) for x in factors)
    options = {} if units is None else take_rows(rows.option_labels, places)
    return row_labels(request.dataset, design.kept, units, options, *others)


def _own_intercept(encoder: Encoder, values: Values) -> int | None:
    """The place of an array's constant column. If it has none, the encoder gets an intercept."""
    if not encoder.takes_arrays or encoder.absorbed:
        return None
    for place, column in enumerate(value.values for value in values.values()):
        if column[0] and (column == column[0]).all():
            return place
    encoder.terms.insert(0, ())
    return None


def _as_fitted(encoder: Encoder | None, rows: CompleteRows) -> Values:
    """The factors of other rows under a fitted encoder. Raises if any row cannot be coded."""
    if encoder is None:
        return {}
    values = encoder.evaluate_as_fitted(
        encoder.factors, rows.columns, len(rows.kept), encoder.borrowed
    )
    if encoder.row_dependent or any(value.undefined.any() for value in values.values()):
        raise ValueError("The fit cannot code these rows.")
    return values


def _with_stand_ins(
    rows: CompleteRows, inside: CompleteRows, values: list[Values], grouping: Collection[str]
) -> tuple[CompleteRows, list[Values]]:
    """The rows and their factors, where each row outside the domain repeats the first inside."""
    has_weight = rows.has_weight
    sources = (np.cumsum(has_weight) - 1) * has_weight
    columns = take_rows(inside.columns, sources) | {name: rows.columns[name] for name in grouping}
    taken = [
        {factor: value.take(sources) for factor, value in by_factor.items()} for by_factor in values
    ]
    return replace(rows, columns=columns, is_stand_in=~has_weight), taken


def _label_columns(
    rows: CompleteRows, encoders: Encoders, groups: list[str], options: dict[str, pd.Series]
) -> dict[str, pd.Series]:
    """The columns used as labels, unless the user has listed them in `C(..., levels=)`."""
    names, listed = list(groups), set()
    for encoder in filter(None, encoders):
        names += encoder.categorical
        matches = (re.match(r"C\((_column\d+_), .*\blevels=", factor) for factor in encoder.factors)
        listed |= {encoder.variables[match[1]] for match in matches if match}
    columns = {name: rows.columns[name] for name in names} | options
    return {name: column for name, column in columns.items() if name not in listed}
