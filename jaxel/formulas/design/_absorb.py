"""Absorbed effects: the weighted means of one or several factors, taken out of a design."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from scipy.sparse.linalg import lsmr

from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._response import BINARY_LINKS
from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._dataset import Dataset, tidy_name
from jaxel.formulas.frames._row_options import (
    RowOptions,
    differs_within,
    is_nested,
)
from jaxel.formulas.syntax._names import Factors
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._factors import Evaluated
from jaxel.runtime._warnings import listing

# LSMR's relative tolerance, well below what the test of collinear columns can see.
TOLERANCE = 1e-14
# A cap on LSMR's iterations. Panels take tens, and thousands mean that few rows link the levels.
MAX_ITERATIONS = 10_000
# A column of which the effects leave less than this share of the spread has no variation left.
NO_VARIATION = 1e-9
# What is left of a constant column, as a share of its size: the rounding error of its mean.
ROUNDING = 1e-14

Codes = Mapping[str, np.ndarray]  # by factor: each row's level, from 0


def absorbed_columns(absorb: Any, dataset: Dataset) -> dict[str, dict[str, pd.Series]]:
    """For each factor, the columns whose combinations are its levels: two in "state:year"."""
    if absorb is None:
        return {}
    is_list = isinstance(absorb, list | tuple)
    is_values = is_list and len(absorb) == dataset.rows and all(map(types.is_scalar, absorb))
    if not is_list or (is_values and not set(absorb) <= set(dataset.names)):
        absorb = [absorb]
    factors = {}
    for position, factor in enumerate(absorb):
        if isinstance(factor, str):
            name = tidy_name(factor)
            parts = [name] if name in dataset.names else map(tidy_name, name.split(":"))
            factors[name] = {part: dataset.column(part) for part in parts}
        elif isinstance(factor, set | frozenset) or types.is_scalar(factor):
            raise ValueError(
                f"`absorb` is {factor!r}. Give a column's name, or a list such as "
                '["firm", "year"], whose first factor gives the clusters.'
            )
        else:
            name = str(getattr(factor, "name", None) or f"absorb[{position}]")
            name = f"{name}[{position}]" if name in factors else name
            factors[name] = {f"{name} (absorbed)": dataset.beside(name, factor)}
    return factors


def require_absorbable(factors: list[str], link: str) -> None:
    if factors and link in BINARY_LINKS:
        first, *others = (
            name if name.replace(":", "_").isidentifier() else "g" for name in factors
        )
        rest = f", and a factor of few levels as C({others[0]})" if others else ""
        raise ValueError(
            f"`absorb` does not combine with link={link!r}: an effect fitted to each small group "
            f"would bias the coefficients. Put (1 | {first}) in the formula instead{rest}."
        )


def with_clusters(row_options: RowOptions, codes: Codes) -> RowOptions:
    """The options, clustered on the first factor unless they name other clusters."""
    if not codes:
        return row_options
    if row_options.get("censored") is not None:
        raise ValueError(
            "`absorb` does not combine with `censored`, since the mean of censored times is not "
            "known. Put a factor of few levels in the formula instead."
        )
    if row_options.get("clusters") is not None:
        return row_options
    first = next(iter(codes))
    if row_options.get("population") is not None:
        raise ValueError(
            f"With `absorb` the rows are clustered, so `population` must count clusters. If it "
            f"does, say so with clusters={first!r}."
        )
    strata = row_options.get("strata")
    if strata is not None and not is_nested(codes[first], pd.factorize(strata)[0]):
        raise ValueError(
            f"With `absorb` the rows are clustered on {first}, but some of its levels lie in "
            f"several strata. Give each one stratum or, if they are numbered within strata, "
            f'absorb the pairs, as in "stratum:{first}".'
        )
    return row_options | {"clusters": codes[first]}


def require_unnested(name: str, labels: pd.Series, codes: Codes, rows: CompleteRows) -> None:
    """Refuse a factor that the absorbed ones explain, or with one cluster for each level."""
    levels = pd.factorize(labels)[0]
    for factor, absorbed in codes.items():
        if is_nested(absorbed, levels):
            raise ValueError(_no_variation(name, [factor], rows.left_out))
    clusters = rows.row_options.get("clusters")
    if clusters is not None and is_nested(levels, clusters):
        raise ValueError(
            f"Each level of {name} lies within one cluster, which leaves at least as many "
            "equations as clusters. Take it out of the formula and, in regression, iv or "
            "estimate, pass its column as absorb=."
        )


def absorbed_margins(
    encoder: Encoder, values: Mapping[str, Evaluated], codes: Codes, is_used: np.ndarray
) -> list[Factors]:
    """The parts of the interactions that an absorbed factor holds, as firms hold `treated`.

    `treated:C(year)` then needs a reference year, as it would beside the term `treated`.
    """

    def holds(levels: np.ndarray, factor: str) -> bool:
        value = values[factor]
        columns = [pd.factorize(value.labels)[0]] if value.numbers is None else value.numbers.T
        return all(is_nested(levels[is_used], column[is_used]) for column in columns)

    margins: dict[frozenset, Factors] = {}
    for term in encoder.terms:
        for levels in codes.values() if len(term) > 1 and set(term) & set(encoder.levels) else ():
            held = [factor for factor in term if holds(levels, factor)]
            for size in range(1, min(len(held) + 1, len(term))):
                margins |= {frozenset(part): part for part in combinations(held, size)}
    written = set(map(frozenset, encoder.terms))
    return sorted((part for key, part in margins.items() if key not in written), key=len)


def _no_variation(name: str, factors: list[str], left_out: tuple[str, ...]) -> str:
    cause = (
        f"does not vary within {factors[0]}"
        if len(factors) == 1
        else f"does not vary within {' and '.join(factors)} together: it is a sum of their effects"
    )
    rows = f" That is after dropping {'; '.join(left_out)}." if left_out else ""
    return f"{name} {cause}, so `absorb` leaves nothing of it.{rows} Leave it out, or absorb less."


def absorb_effects(
    design: RegressionDesign, codes: Codes, notes: list[str], is_linear: bool = True
) -> RegressionDesign:
    """The design within the factors' levels. Remarks go in `notes`.

    Unless the model `is_linear`, the response and the offset stay as they are.
    """
    weights = design.row_weights
    is_used = weights > 0
    projection = Projection(codes, weights)
    varying, within = {}, {}
    columns = design.columns_and_instruments
    for name, column in [(design.response, design.y)] * is_linear + [*columns.items()]:
        for factor, levels in codes.items():
            changes = levels[is_used][differs_within(levels[is_used], column[is_used])]
            if not len(changes):
                raise ValueError(_no_variation(name, [factor], design.left_out))
            if name in (design.instruments or design.columns):
                varying[name, factor] = np.bincount(changes, minlength=len(levels))[levels] > 0
        within[name] = projection.residuals(column)
        if not within[name].any():
            raise ValueError(_no_variation(name, list(codes), design.left_out))
    _remark_on_levels(design, codes, notes)
    design.encoder.confounded = [
        str(name)
        for name, column in design.frame.items()
        if name not in design.columns and _is_held(column, design, codes, projection)
    ]

    def stacked(names: tuple[str, ...]) -> np.ndarray:
        return np.column_stack([within[name] for name in names])

    if is_linear:
        offset = None if design.offset is None else projection.residuals(design.offset)
        design = replace(design, y=within[design.response], offset=offset)
    return replace(
        design,
        X=stacked(design.columns),
        Z=None if design.instruments is None else stacked(design.instruments),
        absorbed={name: len(pd.unique(levels[is_used])) for name, levels in codes.items()},
        crossing=_crossing_share(design, codes),
        varying=varying,
    )


def _is_held(
    column: pd.Series, design: RegressionDesign, codes: Codes, projection: "Projection"
) -> bool:
    """Whether the absorbed effects explain a variable, and so hold the effect of it alone."""
    is_used = projection.weights > 0
    labels = pd.factorize(column)[0]
    if any(is_nested(levels[is_used], labels[is_used]) for levels in codes.values()):
        return True
    is_number = column.dtype.kind in "iuf" and not design.encoder.is_categorical(str(column.name))
    return len(codes) > 1 and is_number and not projection.residuals(column.to_numpy(float)).any()


def _remark_on_levels(design: RegressionDesign, codes: Codes, notes: list[str]) -> None:
    for name, levels in codes.items():
        sizes = np.bincount(levels, np.ceil(design.row_counts))
        if single := int((sizes == 1).sum()):
            notes.append(
                f"Levels of {name} with a single row: {single:,} of {(sizes > 0).sum():,}. Those "
                "rows are kept, but say nothing of the coefficients."
            )


def _crossing_share(design: RegressionDesign, codes: Codes) -> float:
    """The share of the clusters' variance that is lost by fitting effects which cut across them.

    Effects within clusters cost their totals nothing, and only leave fewer rows for the others.
    """
    counts, clusters = np.ceil(design.row_counts), design.row_options["clusters"]
    assert clusters is not None
    is_used, crossing, nested = counts > 0, 0, 0
    for levels in codes.values():
        sizes = np.bincount(levels, counts)
        if is_nested(levels[is_used], clusters[is_used]):
            nested = max(nested, np.sum(sizes > 0))
        else:
            crossing += np.sum(sizes > 1) - 1
    return float(max(crossing, 0) / max(counts.sum() - nested, crossing + 1))


class Projection:
    """Weighted least squares on the factors' indicators, which stay a sparse matrix.

    With columns scaled to unit length, LSMR takes one iteration for one factor. For several it
    needs about the square root of the sweeps that alternating projections would.
    """

    def __init__(self, codes: Codes, weights: np.ndarray) -> None:
        self.names, self.weights = list(codes), weights / weights.sum()
        rows, blocks = np.arange(len(weights)), []
        for levels in codes.values():
            totals = np.bincount(levels, self.weights)
            scale = np.where(totals > 0, totals, np.inf) ** -0.5
            blocks.append(sparse.csr_array((scale[levels], (rows, levels))))
        self.indicators = sparse.hstack(blocks, format="csr")
        self.weighted = (sparse.diags_array(np.sqrt(self.weights)) @ self.indicators).tocsr()

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What the factors leave of `values`: exact zeros if that is only rounding."""
        size = np.abs(values[self.weights > 0]).max() or 1.0
        centred, root = (values - self.weights @ values) / size, np.sqrt(self.weights)
        left = centred - self.explained(centred)
        noise = NO_VARIATION * np.linalg.norm(root * centred) + ROUNDING
        return left * size * (np.linalg.norm(root * left) > noise)

    def explained(self, values: np.ndarray) -> np.ndarray:
        """The sum of each row's effects."""
        effects, reason, *_ = lsmr(
            self.weighted,
            np.sqrt(self.weights) * values,
            atol=TOLERANCE,
            btol=TOLERANCE,
            conlim=0,
            maxiter=MAX_ITERATIONS,
        )
        if reason in (6, 7):  # too ill-conditioned, or out of iterations
            raise ValueError(
                f"The effects of {listing(self.names)} did not converge, because few rows link "
                "their levels. Absorb fewer factors, or keep only the well-connected levels."
            )
        return self.indicators @ effects
