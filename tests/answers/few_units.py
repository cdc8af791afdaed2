"""CR2 and its degrees of freedom from the whole hat matrix, and Student's t as a likelihood."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def cr2(X, residuals, units):
    """Bell and McCaffrey's covariance, and a function for the degrees of freedom of a contrast."""
    coefficients_of = np.linalg.pinv(X)
    rest, weights = np.eye(len(X)) - X @ coefficients_of, []
    for unit in np.unique(units):
        own = units == unit
        values, axes = np.linalg.eigh(rest[np.ix_(own, own)])
        powers = np.where(values > 1e-9, values, np.inf) ** -0.5
        weights.append(coefficients_of[:, own] @ (axes * powers) @ axes.T @ rest[own])
    weights = np.array(weights)  # (unit, term, row): each unit's influence, from the errors

    def degrees(contrast):
        eigenvalues = np.linalg.svd(contrast @ weights, compute_uv=False) ** 2
        return eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)

    return (weights @ residuals).T @ (weights @ residuals), degrees


def student_logdensity(offsets, sds, degrees):
    """Of independent normals with these sds, each over the root of its own χ² per degree, where all
    the χ² are at one quantile. That quantile is cut at a normal score of 4."""
    scores = np.linspace(-4, 4, 33)
    chances = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    scales = sds * np.sqrt(degrees / stats.chi2.ppf(stats.norm.cdf(scores)[:, None], degrees))
    terms = stats.norm.logpdf(offsets[..., None, :], scale=scales).sum(axis=-1)
    return logsumexp(terms, axis=-1, b=chances)
