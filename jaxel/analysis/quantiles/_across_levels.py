"""What only the joint posterior of several levels can say."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import chdtrc

# Monte Carlo noise in a covariance inflates a Wald statistic. Beyond this share of the statistic,
# the correction for it is too rough.
MAX_INFLATION = 0.3


@dataclass(frozen=True)
class ChiSquareTest:
    """What `equal_slopes` returns: the `statistic`, and its χ² `pvalue` on `df` degrees."""

    statistic: float
    df: int
    pvalue: float


def wald_test(differences: np.ndarray) -> ChiSquareTest:
    """Test that all differences are zero, from their draws shaped (chain, draw, difference)."""
    df = differences.shape[2]
    pooled = differences.reshape(-1, df)
    mean = pooled.mean(axis=0)
    whole, halves = _inverse_statistic(pooled, mean), np.array_split(pooled, 2)
    # The statistic's inverse falls short by about df / (effective draws), and so by twice that in
    # half of the chains. Extrapolating removes the bias, with no need to know those draws' number.
    inverse = 2 * whole - np.mean([_inverse_statistic(half, mean) for half in halves])
    if not 0 < (1 - MAX_INFLATION) * inverse <= whole:
        raise ValueError(
            f"There are too few effective draws for the covariance of {df} differences. Test "
            "fewer terms at once, or raise draws=."
        )
    statistic = 1 / max(inverse, whole)
    return ChiSquareTest(float(statistic), df, float(chdtrc(df, statistic)))


def _inverse_statistic(draws: np.ndarray, mean: np.ndarray) -> float:
    """One over the Wald statistic of `mean`; NaN if the draws' covariance is singular."""
    if len(draws) <= len(mean) or not (sd := draws.std(axis=0, ddof=1)).all():
        return np.nan
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    if variances[0] <= len(mean) * np.finfo(float).eps * variances[-1]:
        return np.nan
    return 1 / np.sum((mean / sd @ axes) ** 2 / variances)


def simultaneous_band(draws: np.ndarray, level: float) -> np.ndarray:
    """Equal-tailed intervals that hold a term at all levels at once, with probability `level`.

    From draws shaped (draw, tau, term), ends shaped (2, tau, term). The method is that of Besag,
    Green, Higdon and Mengersen (1995).
    """
    band = np.empty((2, *draws.shape[1:]))
    for term in range(draws.shape[2]):
        shares = (scipy.stats.rankdata(draws[..., term], axis=0) - 1) / max(len(draws) - 1, 1)
        tail = np.quantile(np.minimum(shares, 1 - shares).min(axis=1), 1 - level, method="lower")
        band[..., term] = np.quantile(draws[..., term], [tail, 1 - tail], axis=0)
    return band
