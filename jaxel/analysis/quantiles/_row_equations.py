"""The rows' equations for one quantile level, and their slopes, at one point."""

import numpy as np
from scipy.special import expit

from jaxel.analysis.quantiles._classical import densities, robust_scale
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._rows import (
    RowEquations,
    groups_of,
    instruments_of,
    linear_predictor,
)


def quantile_equations(
    result: FormulaResult,
    point: np.ndarray,
    weights: np.ndarray,
    place: int,
    tau: float,
    bandwidth: float | None = None,
    is_followed: np.ndarray | None = None,
) -> RowEquations:
    """`point` holds the coefficients and any pooled sd of the level `tau`, which is at `place`.

    Under censoring, only the rows that are followed have equations.
    """
    y, fitted, groups = result.y, linear_predictor(result, point), groups_of(result)
    assert y is not None
    if groups is not None:
        own = groups.factors[0].unpooled[place, groups.leaf_of_row, 0]
        fitted = fitted + own
    scale = robust_scale(y, fitted, weights)
    if is_followed is not None:
        collection = result.collection
        assert collection is not None
        is_seen = is_followed & ~np.asarray(collection.options["censored"])[~collection.is_stand_in]
        weights = weights * is_seen
    width = bandwidth and bandwidth / scale
    kernel = densities((y - fitted) / scale, weights, tau, result.X.shape[1], width) / scale
    signs = tau - (expit((fitted - y) / bandwidth) if bandwidth else y < fitted)
    if is_followed is not None:
        signs = np.stack([(signs - tau) * is_seen, tau * is_followed])
    if groups is None:
        return RowEquations(
            instruments_of(result), signs, kernel / np.where(weights > 0, weights, 1)
        )

    # In large groups the pooled fit is generalised least squares on a working response: the group's
    # own quantile, plus the row's sign over the errors' density.
    codes, density = groups.leaf_of_row, kernel.sum()
    sizes = np.bincount(codes)[codes]

    def group_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values)[codes] / sizes

    between = sizes * point[-1] ** 2
    shares = between / (between + tau * (1 - tau) / density**2)
    z = np.column_stack([column - shares * group_means(column) for column in result.X.T])
    return RowEquations(z, own + (signs - group_means(signs)) / density, np.ones(len(y)))
