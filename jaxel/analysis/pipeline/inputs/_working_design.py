"""A formula's design, checked and made orthonormal, with its sampling design."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxel.analysis.pipeline._checks import (
    check_sampling_design,
    require_informative_terms,
    require_unbroken_series,
)
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign, require_full_rank
from jaxel.formulas.frames._row_options import is_nested
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.runtime._placement import require_memory_for_solves
from jaxel.runtime._warnings import warn

# Warn if one value holds this share of a column's variation, and so decides its coefficient.
DOMINANT_SHARE = 0.99
# From this many rows on, ordinary skewed predictors have such a value in under 1 data set of 1,000.
ENOUGH_ROWS = 30
# Absorbed levels that cut across clusters shorten plain intervals by 5% at this share of the rows.
CROSSING_SHARE = 0.1


class WorkingDesign(NamedTuple):
    """`x = X @ basis` has orthonormal columns under the rows' weights, or else zero ones."""

    x: Float[np.ndarray, "rows terms"]
    z: Float[np.ndarray, "rows instruments"]  # orthonormal; the exogenous terms come first
    basis: Float[np.ndarray, "terms terms"]
    weights: Float[np.ndarray, " rows"]  # of a classical estimate; they sum to 1
    sampling: SamplingDesign
    collinearity: str  # what is collinear, if anything is


def working_design(
    design: RegressionDesign,
    taus: np.ndarray | None,
    has_prior: bool,
    notes: list[str],
) -> WorkingDesign:
    """Check a formula's design, and make its columns orthonormal.

    Collinear columns are an error, unless the user `has_prior` that may tell them apart.
    """
    require_unbroken_series(design)
    sampling = sampling_design(len(design.y), **design.sampling_options)
    equations = (1 if taus is None else len(taus)) * len(design.instruments or design.columns)
    require_memory_for_solves(len(design.y), equations)
    check_sampling_design(
        sampling,
        equations,
        notes,
        is_calibrated=design.small_sample,
        needs_hull=not design.small_sample or (taus is not None and len(taus) > 1),
    )
    if design.crossing > CROSSING_SHARE and not design.small_sample:
        warn(
            "Absorbed levels cut across the clusters and have few rows each, so plain intervals "
            "are too narrow. Leave small_sample=False out.",
            notes,
        )
    collinearity = ""
    try:
        require_full_rank(design)
    except ValueError as error:
        if not has_prior or design.Z is not None:
            raise
        collinearity = str(error)
    else:
        require_informative_terms(sampling, design.X, list(design.columns))

    shares = design.row_weights
    shares = shares / shares.sum()
    basis, rank = orthonormal_basis(design.X, shares, bool(collinearity))
    x = design.X @ basis  # by a product, so that equal rows stay equal
    x[:, rank:] = 0
    z = x[:, :rank]
    if design.Z is not None and design.instruments is not None:
        is_excluded = [name not in design.columns for name in design.instruments]
        ordered = design.Z[:, np.argsort(is_excluded, kind="stable")]
        z = ordered @ orthonormal_basis(ordered, shares, False)[0]
    _warn_of_dominant_rows(design, shares, notes)
    return WorkingDesign(x, z, basis, sampling.row_weights(None), sampling, collinearity)


class PlainRows(NamedTuple):
    counts: Float[np.ndarray, " rows"]
    survey_weights: Float[np.ndarray, " rows"]


def plain_rows(design: RegressionDesign, sampling: SamplingDesign) -> PlainRows | None:
    """The rows' counts and survey weights; None if the design or the family involves
    anything more."""
    ones = np.ones(len(design.y))
    given = {name: values for name, values in design.row_options.items() if values is not None}
    is_plain = sampling.family_name == "el" and sampling.units == len(ones) and sampling.power == 1
    if not is_plain or set(given) - set(PlainRows._fields):
        return None
    return PlainRows(*(np.asarray(given.get(name, ones), float) for name in PlainRows._fields))


def users_rows(design: RegressionDesign) -> dict[str, Any]:
    """The data in the user's units, for `Model.data`."""
    rows = {"x": design.X, "y": design.unrestricted_y, "z": design.Z, "offset": design.offset}
    if design.trials is not None:
        rows["trials"] = design.trials
    groups = [(grouping.codes, grouping.Z) for grouping in design.groupings]
    return rows | {"groups": groups} if groups else rows


def orthonormal_basis(
    X: np.ndarray, shares: np.ndarray, is_collinear: bool
) -> tuple[np.ndarray, int]:
    """B such that `X @ B` is orthonormal under the `shares`, and the rank.

    The columns of B beyond the rank span the coefficients that change no fitted value.
    """
    sizes = np.abs(X[shares > 0]).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    triangle = np.linalg.qr(X / sizes.T * np.sqrt(shares)[:, None], mode="r")
    if not is_collinear:
        return np.linalg.inv(triangle) / sizes, len(triangle)
    _, values, axes = np.linalg.svd(triangle)
    is_kept = values > COLLINEAR * values[0]
    return axes.T / np.where(is_kept, values, 1) / sizes, int(is_kept.sum())


def _warn_of_dominant_rows(design: RegressionDesign, shares: np.ndarray, notes: list[str]) -> None:
    """Warn of a wild predictor value, such as a code for missing, which pulls the fit through its
    row.
    """
    rows, counts = np.flatnonzero(shares > 0), design.row_options.get("counts")
    if len(rows) < ENOUGH_ROWS:
        return
    clusters = design.row_options.get("clusters")
    for name, column in design.columns_and_instruments.items():
        # A term of whole clusters has only as many values as there are clusters.
        if (
            clusters is not None
            and clusters.max() + 1 < ENOUGH_ROWS
            and is_nested(clusters, column)
        ):
            continue
        offsets = np.abs(column[rows] - np.median(column[rows]))
        # A column that mostly has one value is a rare level, which has checks of its own.
        if not np.median(offsets):
            continue
        squares = (offsets / offsets.max()) ** 2 * (1 if counts is None else counts[rows])
        row = rows[offsets.argmax()]
        is_same = column[rows] == column[row]
        if squares[is_same].sum() > DOMINANT_SHARE * squares.sum() and is_same.mean() < 0.25:
            warn(
                f"The value {column[row]:g} of {name}, first at position {design.kept[row]}, holds "
                f"over {DOMINANT_SHARE:.0%} of that column's variation, and so decides its "
                "coefficient. If it is an error or a code for missing, correct or drop it.",
                notes,
            )
            return
