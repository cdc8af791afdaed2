"""Eager checks that a sampling design leaves enough information for the analysis."""

import math
from typing import Any

import numpy as np

from jaxel.likelihood.designs._censoring import Censoring
from jaxel.likelihood.designs._design import SamplingDesign
from jaxel.runtime._warnings import warn

# With fewer clusters or blocks than this for each equation, EL intervals are too narrow.
COMFORTABLE_UNITS = 10
# The log of the volume that a vague prior spreads over, for each equation, in standard errors.
VAGUE_PRIOR = 10
# With more than this share of the distribution beyond the last event, means are clearly biased.
MUCH_BEYOND_LAST_EVENT = 0.05


def check_sampling_design(sampling: SamplingDesign, equations: int, notes: list[str]) -> None:
    """Refuse weights that cannot be, and too few rows, clusters or blocks for the equations."""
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
    beyond = _mass_beyond_last_event(sampling)
    if beyond > MUCH_BEYOND_LAST_EVENT:
        warnings.append(
            f"By Kaplan-Meier, {beyond:.0%} of the responses lie beyond the last uncensored one, "
            "and the rows with the longest time stand in for them all. Means are then too low, "
            "and slopes may be biased. Follow the rows for longer, or cap the response at a time "
            "that many reach, and count the capped rows as uncensored."
        )
    for warning in warnings:
        warn(warning, notes)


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
