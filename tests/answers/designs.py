"""Survey variances and Kaplan-Meier weights by the textbook formulas, in plain loops."""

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
