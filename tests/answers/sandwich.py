"""The sandwich of stacked estimating equations: the coefficients', and then some averages'."""

import numpy as np
from scipy.optimize import approx_fprime, least_squares


def stacked_sandwich(scores, quantities, start, weights, variance):
    """The estimates and covariance of the coefficients followed by the averages.

    `scores(beta)` and `quantities(beta)` have one row an observation. `variance(rows)` is that of
    the weighted total of any such rows. Surplus scores are combined as in iterated GMM.
    """
    beta, root = start, np.eye(scores(start).shape[1])
    for _ in range(20):
        found = least_squares(lambda b, r=root: r @ (weights @ scores(b)), beta, xtol=1e-14)
        beta = found.x
        root = np.linalg.inv(np.linalg.cholesky(variance(scores(beta))))
    theta, size = np.r_[beta, weights @ quantities(beta) / weights.sum()], len(beta)
    combination = root.T @ root @ approx_fprime(beta, lambda b: weights @ scores(b))

    def stacked(theta):
        beta, averages = theta[:size], theta[size:]
        return np.hstack([scores(beta) @ combination, quantities(beta) - averages])

    bread = np.linalg.inv(approx_fprime(theta, lambda theta: weights @ stacked(theta)))
    return theta, bread @ variance(stacked(theta)) @ bread.T
