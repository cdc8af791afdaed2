"""Neyman's score test that some coefficients are the same at all levels.

It asks how far the smoothed quantile equations are from zero at the best fit with equal slopes.
A posterior's covariance would not do: between levels it exceeds the sampling covariance of the
posterior mean, by much unless thousands of rows lie between them.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import expit, ndtri

from jaxel.analysis.pipeline.inputs._classical import variance_of_mean
from jaxel.analysis.pipeline.inputs._working_design import orthonormal_basis
from jaxel.analysis.quantiles._classical import robust_scale, smoothing_rate
from jaxel.equations._quantile import CensoredQuantile, quantile
from jaxel.formulas.frames._row_options import row_counts, row_weights
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._censoring import Censoring
from jaxel.results.effects._rows import Collection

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
