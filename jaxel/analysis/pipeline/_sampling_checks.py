"""Eager checks that a sampling design leaves enough information for the analysis."""

import math
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxel.formulas._text import listing
from jaxel.likelihood._matrices import Dense
from jaxel.likelihood.designs._censoring import Censoring
from jaxel.likelihood.designs._design import SamplingDesign
from jaxel.likelihood.designs._step import resize
from jaxel.runtime._warnings import warn

# With fewer clusters or blocks than this for each equation, EL intervals are too narrow.
COMFORTABLE_UNITS = 10
# The log of the volume that a vague prior spreads over, for each equation, in standard errors.
VAGUE_PRIOR = 10
# With more than this share of the distribution beyond the last event, means are clearly biased.
MUCH_BEYOND_LAST_EVENT = 0.05
# A line may pass the longest time in this share of the rows, at extreme terms, with little bias.
FITTED_BEYOND = 0.02
# A level within this many standard errors of the last has a 95% interval with no upper end.
UNBOUNDED_ERRORS = 1.96
# Relative differences this small are rounding.
ROUNDING = 1e-10


def check_sampling_design(
    sampling: SamplingDesign, equations: int, notes: list[str], *, for_quantiles: bool = False
) -> None:
    """Refuse weights that cannot be, and too few rows, clusters or blocks for the equations.

    `for_quantiles` leaves the warning about censoring to `warn_of_censored_quantiles`.
    """
    warnings, tally = sampling.check(equations), sampling.tally()
    freedom, units = tally.degrees_of_freedom, f"{tally.size} {tally.kind}"
    if tally.lost > 1:
        units += f", which the strata leave {freedom} degrees of freedom,"
    if freedom < equations:
        raise ValueError(
            f"{units} are too few for {equations} equations: at least "
            f"{tally.size - freedom + equations} {tally.kind} are needed, and "
            f"{tally.size - freedom - 1 + COMFORTABLE_UNITS * equations} for intervals to be "
            "reliable. Use fewer terms or equations, or more data."
        )
    independent = math.floor(round((freedom + 1) * sampling.power, 6))
    if tally.kind != "rows" and independent < COMFORTABLE_UNITS * equations:
        units = units if tally.lost > 1 else f"About {independent} independent {tally.kind}"
        warnings.append(
            f"{units} carry {equations} equations. With fewer than {COMFORTABLE_UNITS} for each, "
            "intervals are too narrow."
        )
    for warning in warnings:
        warn(warning, notes)
    if not for_quantiles:
        _warn_of_mass_beyond(sampling, "Means are then too low, and slopes biased.", notes)


def require_informative_terms(sampling: SamplingDesign, X: np.ndarray, names: list[str]) -> None:
    """Refuse a term whose variance cannot be estimated, as one in fully sampled strata alone."""
    for is_informative, words in sampling.informative_rows():
        if is_informative.all():
            continue
        rows = X[is_informative & (sampling.row_weights(None)[: len(X)] > 0)]
        sizes = np.abs(rows).max(axis=0)
        basis, values, axes = np.linalg.svd(rows / np.where(sizes, sizes, 1), full_matrices=False)
        leverage = (basis**2).sum(axis=1)
        if values[-1] <= ROUNDING * values[0]:
            direction = axes[-1]
        elif leverage.max() >= 1 - ROUNDING:
            direction = basis[leverage.argmax()] / values @ axes
        else:
            continue
        is_involved = np.abs(direction) > ROUNDING**0.5 * np.abs(direction).max()
        involved = listing(list(compress(names, is_involved)))
        raise ValueError(
            f"Fewer than two of the {words} bear on {involved}, "
            "so no interval can be found there. Merge that level with another, or drop the term."
        )


def check_quantile_levels(sampling: SamplingDesign, taus: Any) -> None:
    """Refuse levels that the Kaplan-Meier estimate does not reach by the last event."""
    highest = 1 - _mass_beyond_last_event(sampling)
    if (tau := np.max(taus)) >= highest:
        raise ValueError(
            f"The censoring leaves the level {tau:g} unidentified: by Kaplan-Meier, "
            f"{1 - highest:.1%} of the responses lie beyond the last uncensored one. The highest "
            f"level that can be had is {max(math.ceil(round(highest * 1000, 6)) - 1, 0) / 1000:g}: "
            "choose lower levels."
        )


def warn_of_censored_quantiles(
    sampling: SamplingDesign, y: np.ndarray, fitted: np.ndarray, notes: list[str]
) -> None:
    """`fitted` holds the classical quantiles of `y`, shaped (levels, rows).

    What lies beyond the last event does no harm to a plain quantile well below it. With terms,
    every row's must lie below it, and enough rows must last to the end to stand in for the rest.
    """
    if not _mass_beyond_last_event(sampling):
        return
    weights = sampling.row_weights(None)[: len(y)]
    is_used = weights > 0
    longest = y[is_used].max()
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
    if (is_used & (y == longest)).sum() < COMFORTABLE_UNITS:
        _warn_of_mass_beyond(sampling, "Slopes are then biased.", notes)
    is_beyond = fitted[:, is_used].max(axis=0) >= longest - ROUNDING * np.ptp(y)
    if is_beyond.mean() > FITTED_BEYOND:
        warn(
            f"In {is_beyond.mean():.0%} of the rows a fitted quantile reaches the longest time, "
            f"{longest:g}, beyond which the data say nothing. Slopes are then biased towards zero: "
            "choose lower levels.",
            notes,
        )


@jax.jit
def _standard_error(sampling: SamplingDesign, centred: Array) -> Array:
    """Of the weighted mean of the rows' values."""
    units = sampling.pooled(Dense(jnp.stack([centred, jnp.ones_like(centred)])))
    counts = units.all_counts()
    return jnp.sqrt(units.matrix.gram(counts)[0, 0]) / units.matrix.total(counts)[1]


def _warn_of_mass_beyond(sampling: SamplingDesign, consequence: str, notes: list[str]) -> None:
    if (beyond := _mass_beyond_last_event(sampling)) > MUCH_BEYOND_LAST_EVENT:
        warn(
            f"By Kaplan-Meier, {beyond:.0%} of the responses lie beyond the last uncensored one, "
            f"and the rows with the longest time stand in for them all. {consequence} To model "
            "the response up to a limit instead, cap it at a time that many rows reach, and count "
            "the capped rows as uncensored.",
            notes,
        )


def _mass_beyond_last_event(sampling: SamplingDesign) -> float:
    censoring = sampling.step(Censoring)
    return 0.0 if censoring is None else censoring.mass_beyond_last_event()


def check_prior_suits_family(family: str, logprior_fn: Any) -> None:
    if family == "adjusted" and logprior_fn is None:
        raise ValueError(
            "Adjusted EL is bounded below, so with a flat prior the posterior is improper: "
            'pass a proper prior, or use family="el".'
        )


def warn_if_prior_swamps(sampling: SamplingDesign, equations: int, notes: list[str]) -> None:
    """Far from the data all rows look alike, and adjusted EL settles on a known floor."""
    if sampling.family_name != "adjusted":
        return
    units = sampling.tally().counts.sum()
    distance = max(np.log(units) / 2, 1)
    share = (units + 1) / (1 + distance)
    floor = sampling.power * (units * np.log(share * distance / units) + np.log(share))
    if floor > -VAGUE_PRIOR * equations:
        warn(
            f"Adjusted EL never falls below a log ratio of {floor:.1f} on these rows, so a vague "
            "prior swamps it and puts the posterior far outside the data. Use an informative "
            'prior, or family="el".',
            notes,
        )
