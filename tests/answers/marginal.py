"""Groups with normal effects under a link, by SciPy's distributions on an even grid of effects."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

MEANS = {"logit": expit, "probit": ndtr, "log": np.exp}


def grid_of(covariance, points=41):
    """Effects shaped (node, effect), and the logs of their probabilities."""
    covariance = np.atleast_2d(covariance)
    axis = np.linspace(-6.5, 6.5, points)
    standard = np.array([*itertools.product(axis, repeat=len(covariance))])
    logs = -np.sum(standard**2, axis=1) / 2
    return standard @ np.linalg.cholesky(covariance).T, logs - logsumexp(logs)


def joint(link, y, trials, g, predictor, Z, covariance, dispersion=0.0, points=41):
    """The effects, and their log density with each group's rows, shaped (node, group)."""
    effects, logs = grid_of(covariance, points)
    mean = MEANS[link](predictor + effects @ Z.T)
    if link == "log" and dispersion:
        rows = stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    elif link == "log":
        rows = stats.poisson.logpmf(y, mean)
    else:
        mean = mean.clip(1e-15, 1 - 1e-15)
        shapes = (mean / dispersion, (1 - mean) / dispersion) if dispersion else None
        rows = (
            stats.betabinom.logpmf(y, trials, *shapes)
            if shapes
            else stats.binom.logpmf(y, trials, mean)
        )
    return effects, rows @ (g[:, None] == np.arange(g.max() + 1)) + logs[:, None]


def scores(log_joint, point, step=1e-5):
    """Each group's slopes of its log likelihood, for `log_joint(point)` as `joint` gives it."""

    def at(point):
        return logsumexp(log_joint(point)[1], axis=0)

    steps = step * np.eye(len(point))
    return np.column_stack([at(point + x) - at(point - x) for x in steps]) / (2 * step)
