"""The Gaussian mixed model from each unit's whole covariance matrix, with no shortcut."""

import numpy as np


def scores(X, y, units, beta, parts, variances):
    """One row a unit. The covariance of all rows is the sum of `variances` times `parts`."""
    V, rows = sum(each * part for each, part in zip(variances, parts, strict=True)), []
    for unit in np.unique(units):
        own = np.flatnonzero(units == unit)
        inverse = np.linalg.inv(V[np.ix_(own, own)])
        v, blocks = inverse @ (y - X @ beta)[own], [part[np.ix_(own, own)] for part in parts]
        rows.append([*(v @ X[own]), *(v @ x @ v - np.trace(inverse @ x) for x in blocks)])
    return np.array(rows)


def linear_bayes(Z, D, variance, residuals):
    """The mean and covariance of all the effects, whose prior covariance is D."""
    gain = D @ Z.T @ np.linalg.inv(Z @ D @ Z.T + variance * np.eye(len(Z)))
    return gain @ residuals, D - gain @ Z @ D


def one_way_scores(y, codes, mean, between, within):
    """Of `y ~ 1 + (1 | g)`, for arrays of parameters with a last axis of length 1."""
    n, sums, squares = (np.bincount(codes, y**power) for power in (0, 1, 2))
    total, square = sums - n * mean, squares - 2 * mean * sums + n * mean**2
    whole = within + n * between
    spread = (square - total**2 / n) / within**2 - (n - 1) / within
    of_between = (total / whole) ** 2 - n / whole
    return np.stack([total / whole, of_between, spread + of_between / n], axis=-1)
