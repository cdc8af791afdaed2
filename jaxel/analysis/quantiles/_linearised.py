"""A quantile regression's equations, linearised about a fit.

That gives the units' influence on the classical estimate, the rows' equations for the sampling
error of an effect, and the score test of equal slopes.
"""

from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float
from scipy.linalg import block_diag, null_space
from scipy.special import expit, ndtri

from jaxel.analysis.pipeline._coordinates import AffineCoordinates, scalars_of
from jaxel.analysis.pipeline._linearised import information_rows, strength_of
from jaxel.analysis.pipeline.inputs._classical import variance_of_mean
from jaxel.analysis.pipeline.inputs._working_design import orthonormal_basis
from jaxel.analysis.quantiles._classical import densities, robust_scale, smoothing_rate
from jaxel.analysis.quantiles._restrictions import Sharing
from jaxel.analysis.quantiles._shortcuts import NormalLimit
from jaxel.equations._quantile import CensoredQuantile, quantile
from jaxel.formulas.frames._row_options import row_counts, row_weights
from jaxel.inference._small_sample import Linearised, scored, unit_moments
from jaxel.inference.search.host._maximum import Maximum
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._censoring import Censoring
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._rows import (
    Collection,
    RowEquations,
    groups_of,
    instruments_of,
    linear_predictor,
)

# The score test compares at most this many levels. Smoothed equations at levels much closer than
# the bandwidth nearly repeat one another, and their statistic is then far from χ².
MOST_LEVELS = 9
# The test's bandwidth is this many times the least gap between the levels' normal quantiles.
SPACINGS = 1.3
# The test's bandwidth is at most this multiple of `smoothing_rate`.
WIDEST = 1.5
# The test's bandwidth is at least this multiple of `smoothing_rate`.
NARROWEST = 0.5
# The fit with equal slopes ends when its next step would lower the statistic by less than this.
SETTLED = 1e-3
# The fit with equal slopes takes at most this many Gauss-Newton steps.
MOST_STEPS = 50


def linearised_quantiles(
    likelihood: Likelihood,
    coordinates: AffineCoordinates,
    normal: NormalLimit,
    jacobians: Float[np.ndarray, "levels instruments terms"],
    statistic: float | None,
    _: Maximum | None,
) -> Linearised:
    """`coordinates` are those of every level's own coefficients, with none shared.

    Leverage is that of least squares, since few units show too little of each one's density.
    """
    likelihood = scored(likelihood)
    sampling, x = likelihood.sampling, likelihood.data["x"]
    weights, z = sampling.row_weights(None), likelihood.data.get("z", x)
    fitted = z @ np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    if (is_followed := likelihood.data.get("is_followed")) is None:
        leverage = information_rows(sampling, fitted)
    else:
        # Every followed row bears on the line, whether or not it is censored, and no other does.
        fewest = is_followed[:, [is_followed.sum(axis=0).argmin()]]
        leverage = information_rows(sampling.without(Censoring), fitted * fewest)
    inverse = block_diag(*np.linalg.pinv(jacobians))
    linear = Linearised(
        centre=normal.sharing @ normal.point,
        influence=-unit_moments(likelihood)(normal.point) @ inverse.T,
        scalars=Partial(scalars_of, coordinates),
        height=-(statistic or 0.0) / 2,
        strength=strength_of(likelihood, x, z, fitted),
        **leverage,
    )
    if len(normal.point) == len(normal.sharing):
        return linear
    chart = Partial(Sharing.unflatten, Sharing(normal.sharing))
    return linear._replace(chart=chart, span=normal.sharing)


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


def score_statistic(
    collection: Collection,
    X: np.ndarray,
    y: np.ndarray,
    taus: np.ndarray,
    estimate: np.ndarray,
    columns: list[int],
    is_followed: np.ndarray | None = None,
) -> tuple[float, int]:
    """A statistic that is χ² if those columns' coefficients are equal, and its degrees of freedom.

    This is Neyman's score test. It asks how far the smoothed equations are from zero at the best
    fit with equal slopes. A posterior's covariance would not do: between levels it exceeds the
    sampling covariance of the posterior mean, by much unless thousands of rows lie between them.

    `estimate` is shaped (tau, term), and a censored fit's `is_followed` (tau, row). Call it inside
    a float64 scope.
    """
    chosen = np.linspace(0, len(taus) - 1, min(len(taus), MOST_LEVELS)).round().astype(int)
    chosen = np.argsort(taus)[chosen]
    taus, estimate = taus[chosen], estimate[chosen]
    rows, sampling = collection.sources, collection.sampling()
    X, y, options = X[rows], y[rows], dict[str, Any](collection.options)
    weights = sampling.row_weights(None)
    basis = orthonormal_basis(X, weights, False)[0]
    x = z = X @ basis
    if collection.Z is not None:
        z = collection.Z @ orthonormal_basis(collection.Z, weights, False)[0]
    central = estimate[np.abs(taus - 0.5).argmin()]
    scale = robust_scale(y, X @ central, weights)
    rate = smoothing_rate(len(central), row_counts(options, len(y)).sum())
    y = (y - X @ central) / scale
    width = np.clip(SPACINGS * np.diff(ndtri(taus)).min(), NARROWEST * rate, WIDEST * rate)
    moments = quantile(taus, z="z", bandwidth=float(width))
    data = {"x": x, "y": y, "z": z}
    of_below = of_tau = weights
    if is_followed is not None:
        is_followed, is_event = is_followed[chosen][:, rows], ~options["censored"]
        data |= {"is_followed": is_followed.T, "is_event": is_event}
        moments, of_below = CensoredQuantile.of(moments), weights * is_event * is_followed
        censoring, own = sampling.step(Censoring), row_weights(options, len(y))
        assert censoring is not None
        of_tau = own * is_followed / (own @ np.asarray(censoring.inverse_chance))
    likelihood = Likelihood(moments, data, sampling)

    def linearised(point: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = expit((point.reshape(len(taus), -1) @ x.T - y) / width)
        slopes = ((z.T * kernel) @ x for kernel in of_below * below * (1 - below) / width)
        means = (of_below * below - of_tau * taus[:, None]) @ z
        return white @ means.ravel(), white @ block_diag(*slopes)

    tested = basis[columns] / np.linalg.norm(basis[columns], axis=1, keepdims=True)
    free = null_space(np.kron(np.diff(np.eye(len(taus)), axis=0), tested))
    point = free @ free.T @ ((estimate - central) @ X.T * weights @ x / scale).ravel()
    for _ in range(MOST_STEPS):
        white = whitener(variance_of_mean(likelihood, point))
        means, jacobian = linearised(point, white)
        step = free @ np.linalg.lstsq(jacobian @ free, means)[0]
        if np.sum((jacobian @ step) ** 2) < SETTLED:
            break
        tried = point - 0.5 ** np.arange(5)[:, None] * step / max(np.abs(step).max(), 1)
        point = min(tried, key=lambda candidate: np.sum(linearised(candidate, white)[0] ** 2))
    # What a fit with free slopes leaves unmet is due to surplus instruments.
    left = [
        means - matrix @ np.linalg.lstsq(matrix, means)[0] for matrix in (jacobian @ free, jacobian)
    ]
    return max(float(left[0] @ left[0] - left[1] @ left[1]), 0), len(columns) * (len(taus) - 1)
