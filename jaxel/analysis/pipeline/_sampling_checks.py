"""Eager checks of how the rows were collected: counts, survey weights, clusters and blocks."""

from typing import Any

import numpy as np

from jaxel.likelihood.designs._design import SamplingDesign
from jaxel.runtime._warnings import warn

# With fewer clusters or blocks than this for each equation, EL intervals are too narrow.
COMFORTABLE_UNITS = 10
# The log of the volume that a vague prior spreads over, for each equation, in standard errors.
VAGUE_PRIOR = 10


def check_sampling_design(sampling: SamplingDesign, equations: int, notes: list[str]) -> None:
    """Refuse weights that cannot be, and too few rows, clusters or blocks for the equations."""
    is_used = np.ones(sampling.rows, bool)
    for name in ("counts", "survey_weights"):
        if (values := getattr(sampling, name)) is None:
            continue
        values = np.asarray(values)
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            raise ValueError(
                f"`{name}` is {values[bad[0]]} in row {bad[0]}: every value must be finite and "
                "not negative."
            )
        is_used &= values > 0

    kind, units = "rows", int(is_used.sum())
    if sampling.clusters is not None:
        kind, units = "clusters", len(np.unique(np.asarray(sampling.clusters)[is_used]))
    elif sampling.blocks is not None:
        kind, units = "blocks", sampling.units
    if units <= equations:
        raise ValueError(
            f"{units} {kind} are too few for {equations} equations: at least {equations + 1} "
            f"{kind} are needed, and {COMFORTABLE_UNITS * equations} for intervals to be reliable. "
            "Use fewer terms or equations, or more data."
        )
    if kind != "rows" and independent_units(sampling, units) < COMFORTABLE_UNITS * equations:
        warn(
            f"About {independent_units(sampling, units)} independent {kind} carry {equations} "
            f"equations. With fewer than {COMFORTABLE_UNITS} for each, intervals are too narrow.",
            notes,
        )


def independent_units(sampling: SamplingDesign, units: int) -> int:
    return units if sampling.blocks is None else sampling.rows // sampling.blocks[0]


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
    is_counted = sampling.counts is not None and sampling.clusters is None
    units = float(np.sum(np.asarray(sampling.counts))) if is_counted else sampling.units
    reach = max(np.log(units) / 2, 1)
    share = (units + 1) / (1 + reach)
    floor = sampling.power * (units * np.log(share * reach / units) + np.log(share))
    if floor > -VAGUE_PRIOR * equations:
        warn(
            f"Adjusted EL never falls below a log ratio of {floor:.1f} on these rows, so a vague "
            "prior swamps it and puts the posterior far outside the data. Use an informative "
            'prior, or family="el".',
            notes,
        )
