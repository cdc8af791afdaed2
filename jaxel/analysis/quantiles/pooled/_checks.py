"""What pooling within groups needs of the formula, the options and the groups' sizes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.quantiles._checks import TAIL_ROWS
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign
from jaxel.formulas.design._groups import Grouping
from jaxel.runtime._warnings import warn

# Learning the groups' sd takes this many more groups than there are terms constant within them.
SPARE_GROUPS = 5
# Warn if the bias taken out of the intercept exceeds this many standard errors. That bias is only
# an estimate, so what is left of it can then matter.
LARGE_INTERCEPT_BIAS = 3.0
# Warn if the bias taken out of a slope exceeds this many standard errors.
LARGE_SLOPE_BIAS = 1.0
# However many rows lie beyond the quantile, a smaller group's effect has too narrow an interval.
FEW_ROWS = 20
# What a message advises for groups that are too small.
CURE = (
    "Merge small groups, use a less extreme tau, or pool their means with jaxel.regression, "
    "which takes groups of any size."
)


def require_group_intercepts(design: RegressionDesign, unused: dict[str, Any]) -> Grouping:
    grouping, *others = design.groupings
    name, clustered = grouping.name, f"leave the group term out and {grouping.as_clusters}"
    if others or grouping.columns != ["Intercept"]:
        raise ValueError(
            f"quantreg pools one intercept for each group of one factor, as in (1 | {name}). For "
            "slopes that vary or nested groups, use jaxel.regression, or write the model for "
            "jaxel.numpyro.factor with groups=."
        )
    for option, value in (unused | design.row_options).items():
        if value is not None:
            raise ValueError(
                f"In quantreg, `{option}` does not combine with (1 | {name}), where each level is "
                f"fitted on its own, by plain EL on single rows. Drop `{option}`, or {clustered}."
            )
    return grouping


def stray_values(design: RegressionDesign, tau: float) -> np.ndarray:
    """How X departs from its groups' usual values, in columns that do so in only a few rows.

    Such a column belongs to whole groups. An equation within groups would rest on those few rows,
    and claim a precision that they lack. It is kept only if the groups say nothing of the term.
    """
    X, codes = design.X, design.groupings[0].codes
    usual = pd.DataFrame(X).groupby(codes).quantile(0.5, interpolation="lower").to_numpy()
    departures, strays = X - usual[codes], np.zeros(X.shape)
    counts, sizes = np.count_nonzero(departures, axis=0), np.linalg.norm(X, axis=0)
    for column in np.flatnonzero((counts > 0) & (counts < _rows_for(TAIL_ROWS, tau))):
        strays[:, column] = departures[:, column]
        if np.linalg.matrix_rank((X - strays) / sizes, rtol=COLLINEAR) < X.shape[1]:
            strays[:, column] = 0
    return strays


def varying_directions(
    design: RegressionDesign, centred: np.ndarray, y: np.ndarray, tau: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' directions that vary within groups, and the rows that can tell of them.

    Those are in the groups that have a row beyond the quantile, and there the directions'
    columns are orthonormal.
    """
    (grouping,), needed = design.groupings, _rows_for(1, tau)
    name, sizes = grouping.name, np.bincount(grouping.codes)
    is_used = sizes[grouping.codes] >= needed
    if np.count_nonzero(sizes >= needed) < 2:
        raise ValueError(
            f"At tau = {tau:g} a group needs {needed} rows to have one beyond its quantile, and "
            f"fewer than two groups of {name} have so many. {CURE}"
        )
    offsets = y - (np.bincount(grouping.codes, y) / sizes)[grouping.codes]
    _, values, axes = np.linalg.svd(centred[is_used] / is_used.sum() ** 0.5, full_matrices=False)
    is_varying = values > COLLINEAR
    directions = axes[is_varying].T / values[is_varying]
    z = centred[is_used] @ directions
    if np.abs(offsets[is_used] - z @ (offsets[is_used] @ z) / len(z)).max() < COLLINEAR:
        raise ValueError(
            f"The terms and the effects of {name} fit {design.response} exactly, as when it has "
            "one value in each group. Keep one row a group, and leave that term out."
        )
    if np.abs(centred @ axes[~is_varying].T).max(initial=0) > COLLINEAR**0.5:
        raise ValueError(
            f"A term varies only within groups of {name} of under {needed} rows, which say nothing "
            f"of a slope at tau = {tau:g}. Drop that term. {CURE}"
        )
    _check_group_count(design, int(np.count_nonzero(~is_varying)), notes)
    return directions, is_used


def _check_group_count(design: RegressionDesign, constant: int, notes: list[str]) -> None:
    (grouping,) = design.groupings
    count, wanted = len(grouping.labels), constant + SPARE_GROUPS
    cure = (
        f"Drop terms that are constant in them, or leave the group term out and "
        f"{grouping.as_clusters}."
    )
    if count <= constant:
        raise ValueError(
            f"{count} groups of {grouping.name} are too few to learn how they vary: at least "
            f"{constant + 1} are needed, and {wanted} for intervals to be reliable. {cure}"
        )
    message = (
        f"{count} groups of {grouping.name} are too few for reliable intervals: about {wanted} are "
        f"needed. Their sd, and with it the intercept's interval, rests on the prior. {cure}"
    )
    if count < wanted and message not in notes:
        warn(message, notes)


def warn_of_small_groups(grouping: Grouping, taus: np.ndarray, notes: list[str]) -> None:
    tau = taus[np.abs(taus - 0.5).argmax()]
    wanted = max(_rows_for(TAIL_ROWS, tau), FEW_ROWS)
    if len(small := np.flatnonzero(np.bincount(grouping.codes) < wanted)):
        warn(
            f"Small groups: {len(small):,} of the {len(grouping.labels):,} groups of "
            f"{grouping.name} ({grouping.named(small)}) have fewer than the {wanted} rows that the "
            f"{tau:g} quantile needs. Their effects borrow the shape of the other groups' errors, "
            f"and intervals may be too narrow. {CURE}",
            notes,
        )


def warn_of_bias(
    grouping: Grouping, tau: float, of_intercept: float, of_slopes: float, notes: list[str]
) -> None:
    """Warn if large biases were taken out. Both are given in standard errors."""
    if abs(of_intercept) > LARGE_INTERCEPT_BIAS or of_slopes > LARGE_SLOPE_BIAS:
        warn(
            f"At tau = {tau:g} the groups of {grouping.name} are small for their number. Skewed or "
            f"unequal errors then bias the intercept, here by {abs(of_intercept):.1f} standard "
            f"errors, and the slopes, by {of_slopes:.1f}. Those biases were taken out, but are "
            f"only estimates, so the intervals may still miss. {CURE}",
            notes,
        )


def _rows_for(beyond: int, tau: float) -> int:
    """The size of a group in which so many rows are expected beyond the quantile."""
    return int(np.ceil(round(beyond / min(tau, 1 - tau), 9)))
