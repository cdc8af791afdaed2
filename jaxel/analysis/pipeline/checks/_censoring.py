"""Whether censoring leaves a regression's coefficients identified and unbiased."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtr

from jaxel.formulas.design._design import RegressionDesign
from jaxel.likelihood.designs._censoring import Censoring, time_ranks
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.designs._step import resize
from jaxel.likelihood.matrices._dense import Dense
from jaxel.runtime._warnings import listing, warn

# With more than this share of the distribution beyond the last event, means are clearly biased.
MUCH_BEYOND_LAST_EVENT = 0.05
# In a quantile's equations, this many rows at the longest time are enough to stand in for those
# beyond it.
ENOUGH_AT_THE_END = 10
# A fitted quantile may exceed the longest time in this share of the rows with little bias.
FITTED_BEYOND = 0.02
# If τ lies within this many standard errors of where the Kaplan-Meier curve ends, its quantile's
# 95% interval has no upper end.
UNBOUNDED_ERRORS = 1.96
# Relative differences this small are rounding.
ROUNDING = 1e-10
# The chance of a warning of dependent censoring when censoring depends on no term.
FALSE_ALARM = 0.01
# For `censored_by`, we advise cutting a variable into bands if it has more values than this.
MOST_GROUPS = 10


def warn_of_dependent_censoring(
    design: RegressionDesign, sampling: SamplingDesign, notes: list[str]
) -> None:
    """A log-rank test of the censoring against each column, within the groups of `censored_by`."""
    if (censoring := sampling.step(Censoring)) is None:
        return
    columns = design.columns_and_instruments
    is_used = design.row_weights > 0
    table = pd.DataFrame(columns)[is_used]
    table = table.loc[:, table.nunique() > 1].rank(pct=True)  # so that no wild value decides
    if table.empty:
        return
    statistics = _log_rank(design, censoring, table.to_numpy(), is_used)
    pvalues = pd.Series(2 * ndtr(-np.abs(statistics)) * len(statistics), table.columns)
    if not len(significant := pvalues[pvalues < FALSE_ALARM].sort_values()):
        return
    name = str(significant.index[0])
    variable = max((x for x in design.frame if x in name), key=len, default=name)
    cure = f'Pass censored_by="{variable}", which gives each group its own curve.'
    if variable not in design.frame or design.frame[variable].nunique() > MOST_GROUPS:
        cure = f"Cut {variable} into a few bands, as with pd.qcut, and pass those as censored_by=."
    if design.row_options.get("censored_by") is not None:
        cure = f"Add {variable} to the list in censored_by=, or cut it into finer bands."
    warn(
        f"Censoring depends on {listing(significant.index)} "
        f"(log-rank p = {significant.iloc[0]:.1g}), but its "
        f"Kaplan-Meier weights do not, so the coefficients are biased. {cure}",
        notes,
    )


def _log_rank(
    design: RegressionDesign, censoring: Censoring, values: np.ndarray, is_used: np.ndarray
) -> np.ndarray:
    """Cox's score for each column's effect on the hazard of censoring, over its standard error."""
    ranks = time_ranks(np.asarray(design.row_options["times"]), is_used)[is_used]
    weights, counts = design.row_weights[is_used], design.row_options.get("counts")
    counts = np.ones(len(weights)) if counts is None else counts[is_used]
    is_lost, groups = np.asarray(censoring.share)[is_used] > 0, censoring.groups()[is_used]
    residuals, variance = np.zeros_like(values), np.zeros(values.shape[1])
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        # Events come first among ties, and so are not at risk of being censored at that time.
        step = np.unique(2 * ranks[members] + is_lost[members], return_inverse=True)[1]
        x, weight, lost = values[members], weights[members], is_lost[members]
        at_risk = _from_each_step_on(
            step, weight[:, None] * np.column_stack([np.ones(len(x)), x, x**2])
        )
        averages = at_risk[:, 1:] / at_risk[:, :1]
        means, squares = np.split(averages, 2, axis=1)
        hazard = np.bincount(step, weight * lost)[:, None] / at_risk[:, :1]
        expected = x * hazard.cumsum(axis=0)[step] - (hazard * means).cumsum(axis=0)[step]
        residuals[members] = lost[:, None] * (x - means[step]) - expected
        variance += (lost * weight**2 / counts[members]) @ ((squares - means**2) * (1 - hazard))[
            step
        ]
    terms, clusters = weights[:, None] * residuals, design.row_options.get("clusters")
    if clusters is None:
        robust = (terms**2 / counts[:, None]).sum(axis=0)
    else:
        robust = (pd.DataFrame(terms).groupby(clusters[is_used]).sum() ** 2).sum().to_numpy()
    # Use the larger variance: the robust one is too small for a level with few censored rows, and
    # the model's is too small under clusters.
    larger, least = np.maximum(robust, variance), ROUNDING * weights.min() ** 2
    errors = np.sqrt(np.maximum(larger, least))
    return terms.sum(axis=0) / errors


def _from_each_step_on(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    totals = np.column_stack([np.bincount(steps, column) for column in values.T])
    return totals[::-1].cumsum(axis=0)[::-1]


def check_quantile_levels(sampling: SamplingDesign, taus: Any) -> None:
    """Refuse levels that the Kaplan-Meier estimate does not reach by the last event."""
    censoring = sampling.step(Censoring)
    highest = 1 - (censoring.mass_beyond_last_event() if censoring else 0)
    if (tau := np.max(taus)) >= highest:
        raise ValueError(
            f"The censoring leaves the level {tau:g} unidentified: by Kaplan-Meier, "
            f"{1 - highest:.1%} of the responses lie beyond the last uncensored one. The highest "
            f"level that can be had is {max(math.ceil(round(highest * 1000, 6)) - 1, 0) / 1000:g}: "
            "choose lower levels."
        )


def warn_of_censored_quantiles(
    design: RegressionDesign, sampling: SamplingDesign, fitted: np.ndarray, notes: list[str]
) -> None:
    """Warn if the data end too soon for the quantiles `fitted`, which are shaped (levels, rows).

    Mass beyond the last event does no harm to a single quantile well below it. With terms, every
    row's quantile must lie below it, and enough rows must last to the end to stand in for the rest.
    """
    censoring, y = sampling.step(Censoring), design.y
    if censoring is None or not censoring.mass_beyond_last_event():
        return
    weights, is_used = sampling.row_weights(None)[: len(y)], design.row_weights > 0
    # Each row's limit is its group's longest time, unless that group was followed to its end.
    groups, masses = censoring.groups(), censoring.masses_beyond()
    limits = np.full(len(masses), -np.inf)
    np.maximum.at(limits, groups[is_used], y[is_used])
    limits = np.where(masses > 0, limits, np.inf)
    longest = limits.min()
    if not np.ptp(fitted, axis=1).any():
        padded, reached = sampling.padded(), weights @ (y < longest)
        error = _standard_error(padded, resize((y < longest) - reached, padded.rows))
        if weights @ (y < fitted.max()) > reached - UNBOUNDED_ERRORS * float(error):
            warn(
                f"The Kaplan-Meier estimate ends at the level {reached:.2f}, with a standard error "
                f"of {error:.2g}, so the highest quantile asked for may lie beyond the longest "
                f"time, {longest:g}. Read its interval as having no upper end, or lower the level.",
                notes,
            )
        return
    at_the_end = np.bincount(groups, is_used & (y == limits[groups]))
    if (at_the_end[masses > MUCH_BEYOND_LAST_EVENT] < ENOUGH_AT_THE_END).any():
        warn_of_mass_beyond(sampling, "Slopes are then biased.", notes)
    is_beyond = fitted[:, is_used].max(axis=0) >= limits[groups[is_used]] - ROUNDING * np.ptp(y)
    if is_beyond.mean() > FITTED_BEYOND:
        warn(
            f"In {is_beyond.mean():.0%} of the rows a fitted quantile reaches the longest time, "
            f"{longest:g}, beyond which the data say nothing. Slopes are then biased towards zero: "
            "choose lower levels.",
            notes,
        )


@jax.jit
def _standard_error(sampling: SamplingDesign, centred: Array) -> Array:
    """The standard error, under the sampling design, of the weighted mean of the rows' values."""
    units = sampling.of_units(Dense(jnp.stack([centred, jnp.ones_like(centred)])))
    counts = units.all_counts()
    return jnp.sqrt(units.matrix.gram(counts)[0, 0]) / units.matrix.total(counts)[1]


def warn_of_mass_beyond(sampling: SamplingDesign, consequence: str, notes: list[str]) -> None:
    censoring = sampling.step(Censoring)
    if censoring and (beyond := censoring.masses_beyond().max()) > MUCH_BEYOND_LAST_EVENT:
        whose = "the responses" if censoring.end is None else "one group's responses"
        warn(
            f"By Kaplan-Meier, {beyond:.0%} of {whose} lie beyond the last uncensored one, "
            f"and the rows with the longest time stand in for them all. {consequence} To model "
            "the response up to a limit instead, cap it at a time that many rows reach, and count "
            "the capped rows as uncensored.",
            notes,
        )
