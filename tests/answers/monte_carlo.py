"""Compare draws with an exact answer, in units of their own Monte Carlo error."""

import numpy as np

# A right sampler passes 4.5 standard errors, over dozens of comparisons, in 999 of 1,000 runs.
LIMIT = 4.5
BATCHES = 64


def z_score(values, exact):
    """How many standard errors the mean of (chain, draw) values lies from `exact`.

    The error comes from the means of whole chains, or of long batches where chains are few.
    """
    values = np.asarray(values, float)
    pieces = max(BATCHES // len(values), 1)
    length = values.shape[1] // pieces
    means = values[:, : pieces * length].reshape(-1, length).mean(axis=1)
    return (means.mean() - exact) / (means.std(ddof=1) / np.sqrt(len(means)))


def grid_expectation(logdensity, values):
    """The mean of `values` under an unnormalised log density on an even grid."""
    weights = np.exp(logdensity - logdensity.max())
    return (weights * values).sum() / weights.sum()
