"""The largest of several test statistics, calibrated by their joint normal limit.

In the limit each statistic is the squared length of one standard normal vector's projection on a
subspace. Only the vector's direction is simulated: its length is integrated exactly,
so that a small p-value is not rounded to zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri

from jaxel.results._report import tails_of

# This many simulated directions leave an adjusted p-value of 0.05 an error below 0.0007.
DIRECTIONS = 100_000
# Directions drawn at once, which bounds the memory for many hypotheses.
BATCH = 5_000


def threshold_of(level: float, slopes: np.ndarray | None = None) -> float:
    """The rise of `-2 log R` at an interval's end; given whitened `slopes`, of all at once."""
    alone = float(chdtri(1, 2 * tails_of(level)[0]))
    return (
        alone if slopes is None else LargestStatistic(list(slopes[:, None])).critical_value(level)
    )


class LargestStatistic:
    """The null distribution of the largest statistic of several hypotheses.

    Each hypothesis is a matrix of independent rows, on a parameter with unit covariance.
    """

    def __init__(self, hypotheses: Sequence[np.ndarray]) -> None:
        spans = [np.linalg.qr(hypothesis.T)[0] for hypothesis in hypotheses]
        self.df = np.array([span.shape[1] for span in spans])
        axes = np.hstack(spans)
        axes = orth(axes).T @ axes
        self.rank, starts = len(axes), np.cumsum(self.df) - self.df
        generator, shares = np.random.default_rng(0), []  # the same call gives the same answer
        for _ in range(DIRECTIONS // BATCH):
            normal = generator.normal(size=(BATCH, self.rank))
            largest = np.add.reduceat((normal @ axes) ** 2, starts, axis=1).max(axis=1)
            shares.append(largest / np.sum(normal**2, axis=1))
        self.shares = np.concatenate(shares)

    def tail(self, statistic: float) -> float:
        """The chance that any of the statistics exceeds this, if all the hypotheses hold."""
        unadjusted = chdtrc(self.df, statistic)
        simulated = chdtrc(self.rank, statistic / self.shares).mean()
        return float(np.clip(simulated, unadjusted.max(), min(unadjusted.sum(), 1)))

    def critical_value(self, level: float) -> float:
        # The critical value lies between the unadjusted one and Bonferroni's.
        low, high = chdtri(self.df.max(), (1 - level) / np.array([1, len(self.df)]))
        return brentq(lambda value: self.tail(value) - (1 - level), low / 2, 2 * high, rtol=1e-10)
