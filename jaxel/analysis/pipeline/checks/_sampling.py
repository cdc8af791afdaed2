"""Eager checks that a sampling design leaves enough information for the analysis."""

import math
from itertools import compress

import numpy as np

from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.runtime._warnings import listing, warn

# With fewer clusters or blocks than this for each equation, EL intervals are too narrow.
COMFORTABLE_UNITS = 10
# A vague prior is taken to spread over this log volume for each equation, in standard errors.
VAGUE_PRIOR = 10
# Relative differences this small are rounding.
ROUNDING = 1e-10


def check_sampling_design(
    sampling: SamplingDesign,
    equations: int,
    notes: list[str],
    *,
    is_calibrated: bool = False,
    needs_hull: bool = True,
) -> None:
    """Refuse weights that cannot be, and too few rows, clusters or blocks for the equations.

    A likelihood that `is_calibrated` allows for few units, and unless it `needs_hull` for fewer
    than equations.
    """
    warnings, tally = sampling.check(equations), sampling.tally()
    if sampling.step(CrossedClusters) and not is_calibrated:
        raise ValueError(
            "No units are independent under two clusterings, so only the calibration for small "
            "samples allows for both. Pass small_sample=True to an analysis that takes it, or "
            "cluster on one column."
        )
    freedom, units = tally.degrees_of_freedom, f"{tally.size} {tally.kind}"
    if tally.lost > 1:
        units += f", which the strata leave {freedom} degrees of freedom,"
    if not (needs_hull or tally.kind == "rows" or freedom):
        raise ValueError(
            f"{units} cannot show how {tally.kind} differ: at least {tally.size + 1} are needed."
        )
    if freedom < equations and (needs_hull or tally.kind == "rows"):
        raise ValueError(
            f"{units} are too few for {equations} equations: at least "
            f"{tally.size - freedom + equations} {tally.kind} are needed. Use fewer terms or "
            "equations, or more data."
        )
    independent = math.floor(round((freedom + 1) * sampling.worth, 6))
    if tally.kind != "rows" and independent < COMFORTABLE_UNITS * equations and not is_calibrated:
        units = units if tally.lost > 1 else f"About {independent} independent {tally.kind}"
        warnings.append(
            f"{units} carry {equations} equations. With fewer than {COMFORTABLE_UNITS} for each, "
            "plain intervals are too narrow. Where the analysis takes it, pass small_sample=True."
        )
    for warning in warnings:
        warn(warning, notes)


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


def check_prior_suits_family(family: str, is_improper: bool) -> None:
    if family == "adjusted" and is_improper:
        raise ValueError(
            "Adjusted EL is bounded below, so with a flat prior the posterior is improper: "
            'pass a proper prior, or use family="el".'
        )


def warn_if_prior_swamps(sampling: SamplingDesign, equations: int, notes: list[str]) -> None:
    """Warn if adjusted EL's floor, which it reaches far from the data, is too high for a vague
    prior.
    """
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
