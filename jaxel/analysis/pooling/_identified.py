"""The checks that the rows can tell the groups' effects from one another, and from the errors."""

import numpy as np

from jaxel.analysis.pipeline._checks import PERFECT_FIT
from jaxel.analysis.pooling._coordinates import spreads_of, standardising_basis
from jaxel.equations._mixed_model import MOST_CANCELLED
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign
from jaxel.formulas.design._groups import Grouping
from jaxel.runtime._warnings import listing

# The fit must stay this factor short of `MOST_CANCELLED`. Rounding then moves an sd's estimate by
# under a hundredth, and its interval has room.
ROOM = 200
# A residual sd below this share of the response's spread may be no more than rounding.
SMALL_RESIDUAL = 1e-4


def require_second_rows(design: RegressionDesign) -> None:
    """The residual sd is learnt within groups, and one group alone gives it no standard error."""
    inner = design.groupings[-1]
    repeated = np.flatnonzero(np.bincount(inner.codes, design.row_counts) > 1)
    if not len(repeated):
        raise ValueError(
            f"Every group of {inner.name} has one row, so its effect cannot be told from that "
            f"row's error. Leave the term for {inner.name} out."
        )
    if len(repeated) == 1:
        raise ValueError(
            f"Too few groups of {inner.name} have a second row: only the group "
            f"{inner.named(repeated)} has. So their effects cannot be told from the rows' "
            f"errors. {_without_inner(design)}"
        )


def require_distinct_effects(grouping: Grouping) -> None:
    """Refuse effects whose sds and correlations can change with no change in the rows' covariance.

    Collinear columns alone are no fault: `(1 | g) + (0 + f || g)` has four sds for three levels.
    """
    rows = len(grouping.Z)
    basis = standardising_basis(grouping, np.full(rows, 1 / rows), True)
    _, values, axes = np.linalg.svd(np.linalg.qr(grouping.Z @ basis, mode="r"))
    coordinates = axes[: np.count_nonzero(values > COLLINEAR * values[0])].T
    spreads = list(spreads_of((grouping.blocks,)))
    products = np.array([np.outer(coordinates[x.row], coordinates[x.column]) for x in spreads])
    changes = (products + products.mT).reshape(len(spreads), -1)
    if np.linalg.matrix_rank(changes, rtol=COLLINEAR) < len(spreads):
        is_tied = np.linalg.norm(axes[coordinates.shape[1] :], axis=0) > COLLINEAR**0.5
        tied = [name for name, x in zip(grouping.columns, is_tied, strict=True) if x]
        raise ValueError(
            f"The effects {listing(tied, 8)} of {grouping.name} are collinear: one of their "
            "columns is a combination of the others. Leave one out. Effects for all the levels "
            "of a factor, as in (0 + f | g), already hold the intercept, so they need no (1 | g)."
        )


def require_residuals(design: RegressionDesign, scale: float, fit: np.ndarray) -> None:
    """Refuse a residual sd that is zero or lost in rounding. `fit` is in units of `scale`."""
    inner, counts = design.groupings[-1], design.row_counts
    is_sd = [x.is_sd for x in spreads_of(tuple(grouping.blocks for grouping in design.groupings))]
    largest = max(np.linalg.norm(fit[: len(is_sd)][is_sd]), 1)
    least = largest * (ROOM * np.bincount(inner.codes, counts).max() / MOST_CANCELLED) ** 0.5
    if np.exp(fit[len(is_sd)]) > max(SMALL_RESIDUAL, least):
        return
    residuals, freedom = _within_residuals(design)
    if freedom < 1:
        raise ValueError(
            f"Too few groups of {inner.name} have a second row, or more rows than effects: the "
            f"terms use up all such rows, and leave none for sd(residual). {_without_inner(design)}"
        )
    if np.abs(residuals).mean() <= PERFECT_FIT * np.abs(design.y_less_offset).mean():
        raise ValueError(
            f"The terms and the effects of {inner.name} fit {design.response} exactly, as when it "
            "has one value in each group. Keep one row a group, and leave that term out."
        )
    if (sd := (counts @ residuals**2 / freedom) ** 0.5) < least * scale:
        raise ValueError(
            f"{design.response} has an sd of {sd:.2g} within the groups of {inner.name}, beside "
            f"{scale:.2g} in all, which is too little to survive rounding. Pooling would shrink no "
            f"group, so leave the group terms out and pass absorb={inner.name!r}."
        )


def _within_residuals(design: RegressionDesign) -> tuple[np.ndarray, float]:
    """Least squares with a free effect for each group: its residuals and degrees of freedom."""
    inner, X = design.groupings[-1], design.X
    columns = np.column_stack([design.y_less_offset, X / np.linalg.norm(X, axis=0)])
    freedom, done = design.row_counts.sum(), list[np.ndarray]()

    def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(inner.codes, one * other)[inner.codes]

    def less_effects(column: np.ndarray) -> np.ndarray:
        for unit in done:
            column = column - unit * products(unit, column)
        return column

    for z in np.hstack([grouping.Z for grouping in design.groupings]).T:
        left = less_effects(z)
        is_new = (squares := products(left, left)) > COLLINEAR**2 * products(z, z)
        done.append(left / np.sqrt(np.where(is_new, squares, np.inf)))
        freedom -= len(np.unique(inner.codes[is_new]))
    y, *terms = map(less_effects, columns.T)
    axes, values, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
    axes = axes[:, values > COLLINEAR]
    return y - axes @ (y @ axes), freedom - axes.shape[1]


def _without_inner(design: RegressionDesign) -> str:
    *outer, inner = design.groupings
    cure = f"Leave the term for {inner.name} out"
    return f"{cure}." if outer else f"{cure}, and {inner.as_clusters}."
