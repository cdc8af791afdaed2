"""Survey variances and censoring weights by the textbook formulas, in plain loops."""

import numpy as np


def stratified_variance(values, strata, clusters, population):
    """The variance of the sum of `values`, from sampling clusters within strata."""
    variance = 0
    for stratum in set(strata):
        inside = strata == stratum
        totals = np.array(
            [values[inside & (clusters == each)].sum(axis=0) for each in set(clusters[inside])]
        )
        if len(totals) < population[inside][0]:
            unsampled = 1 - len(totals) / population[inside][0]
            variance = variance + unsampled * len(totals) * np.cov(totals.T)
    return variance


def kaplan_meier_masses(times, censored, weights):
    """Each row's share of the product-limit estimate. The longest time counts as an event."""
    is_event = ~censored | (times == times[weights != 0].max())
    masses, surviving = np.zeros(len(times), weights.dtype), 1.0
    for time in np.unique(times[is_event & (weights != 0)]):
        now = is_event & (times == time)
        masses[now] = surviving * weights[now] / weights[times >= time].sum()
        surviving = surviving - masses[now].sum()
    return masses


def kaplan_meier_influence(values, times, censored, weights):
    """The derivative of the weighted sum of `values` in each row's weight, by a complex step."""
    found = np.zeros_like(values)
    for row in np.flatnonzero(weights):
        moved = weights + 1e-30j * (np.arange(len(times)) == row)
        found[row] = (moved.sum() * kaplan_meier_masses(times, censored, moved) @ values).imag
    return found * 1e30


def cox_masses(times, censored, weights, x, groups):
    """Each row's weight over its chance of being uncensored by a stratified Cox model.

    The coefficients are Breslow's. Events come first among ties, and a group's longest time counts
    as an event. The weights may be complex.
    """
    is_used, same = weights != 0, groups == groups[:, None]
    is_later = same & is_used & (times > times[:, None])  # [i, j]: j outlasts i
    is_lost = censored & is_used & is_later.any(axis=1)
    is_tied = same & is_lost & (times == times[:, None])
    lost, coefficients = np.flatnonzero(is_lost), np.zeros(x.shape[1], weights.dtype)
    for _ in range(12):
        risks = np.exp(x @ coefficients)
        shares = (is_later | is_tied)[lost] * weights * risks
        shares /= shares.sum(axis=1, keepdims=True)
        means = shares @ x
        information = (x.T * (weights[lost] @ shares)) @ x - (means.T * weights[lost]) @ means
        coefficients = coefficients + np.linalg.solve(
            information, weights[lost] @ (x[lost] - means)
        )
    leaving, staying = (rows[lost] @ (weights * risks) for rows in (is_tied, is_later))
    jumps = weights[lost] / leaving * np.log(1 + leaving / staying)
    return weights * ~is_lost * np.exp(risks * (jumps @ is_later[lost]))


def cox_influence(values, times, censored, weights, x, groups):
    """The derivative of the sum of `cox_masses` times `values` in each row's weight."""
    found = np.zeros_like(values)
    for row in np.flatnonzero(weights):
        moved = weights + 1e-30j * (np.arange(len(times)) == row)
        found[row] = (cox_masses(times, censored, moved, x, groups) @ values).imag
    return found * 1e30
