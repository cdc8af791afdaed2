"""The checks that come before any search, each of which raises or warns with a cause and a cure.

Those of the sampling design apply to every analysis. A regression also needs enough rows in each
level, and a response that suits its link.
"""

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxel.equations._regression import INVERSE_LINKS
from jaxel.formulas.design._design import RegressionDesign, informative_rows
from jaxel.formulas.design._response import BINARY_LINKS, require_in_range
from jaxel.formulas.terms._transforms import counted_quantiles
from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.runtime._progress import show_hint
from jaxel.runtime._warnings import count_rows, listing, warn

# With fewer clusters or blocks than this for each equation, EL intervals are too narrow.
COMFORTABLE_UNITS = 10
# A vague prior is taken to spread over this log volume for each equation, in standard errors.
VAGUE_PRIOR = 10
# Relative differences this small are rounding.
ROUNDING = 1e-10
# Residuals this small beside the response are rounding: the fit is perfect.
PERFECT_FIT = 1e-12
# A level with fewer units than this is rare: by chance all its residuals share one sign in over 1
# of 250 data sets.
FEW_UNITS = 9
# From this many columns of one factor on, a fit is slow enough to be worth a word on `absorb=`.
MANY_LEVELS = 50
# The cure where rows of trials are too few to show how they vary.
TRIALS_AS_UNITS = (
    "A row of cbind() is one unit, however many trials it has. If the trials are independent, give "
    "the successes and the failures a row each, with a response of 1 and 0, and pass counts=."
)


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


class Group(NamedTuple):
    """Rows that some equation involves and no others: a level, or where a column is unusual."""

    name: str
    rows: np.ndarray
    units: int  # clusters, or else rows with their counts
    distinct: int  # the units that differ, and so can have residuals of either sign
    kind: str  # such as "rows" or "clusters"
    cure: str = "Merge it with another level, or drop its rows."


def groups_of(design: RegressionDesign) -> Iterator[Group]:
    is_used, clusters = informative_rows(design), design.row_options.get("clusters")
    counts = design.row_counts * is_used
    if clusters is None:  # compare rows by their hashes, after adding 0 to turn -0.0 into 0.0
        offsets = [] if design.offset is None else [design.offset]
        table = pd.DataFrame(np.column_stack([design.X, design.y, *offsets]) + 0.0)
        identities = pd.util.hash_pandas_object(table, index=False).to_numpy()
    kind = "rows" if clusters is None else "clusters"
    if design.row_options.get("censored") is not None:
        kind = "uncensored rows" if clusters is None else "clusters with uncensored rows"

    def group(name: str, rows: np.ndarray) -> Group:
        rows = rows & is_used
        distinct = len(pd.unique((identities if clusters is None else clusters)[rows]))
        # Counts below 1 are weights: they cannot make the rows fewer than they are.
        units = int(np.maximum(counts[rows], 1).sum()) if clusters is None else distinct
        return Group(name, rows, units, distinct, kind)

    for variable, labels in design.labels.items():
        for level, size in design.levels[variable].items():
            if size:
                yield group(f"Level {level!r} of {variable}", labels == level)
    for (name, factor), rows in design.varying.items():
        if not rows[is_used].all():
            cure = f"Leave {name} out, or add data in which it changes."
            yield group(f"The variation of {name} within {factor}", rows)._replace(cure=cure)
    if design.absorbed:
        return
    columns = design.columns_and_instruments
    for name, column in columns.items():
        # A column that differs from one value in few rows acts as a rare level does.
        if design.row_options.get("counts") is None:
            usual = np.median(column[is_used])
        else:
            usual = counted_quantiles(column[is_used], np.maximum(counts[is_used], 1), 0.5)
        if 0 < counts @ (column != usual) <= counts.sum() / 2:
            yield group(f"The column {name}", column != usual)


def require_unbroken_series(design: RegressionDesign) -> None:
    if design.blocks is None:
        return
    if design.absorbed:
        raise ValueError(
            "`absorb` does not combine with `blocks`: it takes the rows as clusters, which "
            "already allow any dependence over time within a unit. Drop `blocks`."
        )
    if np.ptp(design.kept) >= len(design.kept):
        gaps = "missing values" if design.trials is None else "missing values or no trials"
        raise ValueError(
            f"Rows with {gaps} lie inside the series, and `blocks` would join their "
            "neighbours as if adjacent. Fill the gaps, or drop those rows yourself."
        )


def check_response(design: RegressionDesign, link: str) -> None:
    _check_link(design, link)
    is_used, name = informative_rows(design), design.response
    X, y = design.X[is_used], design.y[is_used]
    rows = np.maximum(design.row_counts[is_used], 1).sum()
    if design.trials is not None and len(y) <= X.shape[1]:
        raise ValueError(
            f"With {count_rows(len(y))} and {X.shape[1]} coefficients, the fit is exact and leaves "
            f"no residuals to weigh. {TRIALS_AS_UNITS}"
        )
    if design.offset is not None and link == "identity":
        y, name = y - design.offset[is_used], f"{name} less its offset"
    elif design.offset is not None and np.ptp(design.offset[is_used]) and not _is_at_edge(y, link):
        return  # even a constant response then leaves residuals
    if not np.ptp(y):
        raise ValueError(f"{name} is constant, so there is nothing to explain. Check the data.")
    X = X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)
    fit = np.linalg.lstsq(X, y)[0]
    if rows > X.shape[1] and np.abs(y - X @ fit).mean() <= PERFECT_FIT * np.abs(y).mean():
        is_copied = np.abs(fit) > PERFECT_FIT**0.5 * np.abs(fit).max()
        copied = [column for column, used in zip(design.columns, is_copied, strict=True) if used]
        raise ValueError(
            f"{name} is an exact linear function of {', '.join(copied)}. A perfect fit leaves "
            "no residuals to weigh: remove the term that copies the response."
        )


def _check_link(design: RegressionDesign, link: str) -> None:
    if link not in INVERSE_LINKS:
        raise ValueError(f"Unknown link {link!r}: choose one of {', '.join(INVERSE_LINKS)}.")
    if design.trials is not None and link not in BINARY_LINKS:
        raise ValueError(
            f'{design.response} counts successes and failures, and so needs link="logit" or '
            '"probit", in regression or estimate. For another model, put the share of successes '
            "left of the '~', and to weigh the rows by their trials pass those as survey_weights=."
        )
    if link == "identity":
        return
    if link in BINARY_LINKS and design.row_options.get("censored") is not None:
        raise ValueError(
            f"`censored` does not combine with link={link!r}, whose response is a probability "
            'and no time. Use link="identity" or "log".'
        )
    require_in_range(design.response, design.y[design.row_weights > 0], link)
    if link in BINARY_LINKS and design.trials is None:
        _require_no_counted_shares(design)


def _require_no_counted_shares(design: RegressionDesign) -> None:
    """Counts that were meant as trials would make the intervals several times too narrow."""
    is_share = (design.y > 0) & (design.y < 1)
    if not np.isin(design.row_counts[is_share], (0, 1)).all():
        raise ValueError(
            f"{design.response} is a share between 0 and 1, so `counts` could mean two things. If "
            "a row is one unit and its count is its number of trials, leave `counts` out and write "
            "cbind(successes, trials - successes) left of the '~'. If a row stands for that many "
            "units, each with this very share, keep `counts` and write cbind(share, 1 - share)."
        )


def _is_at_edge(y: np.ndarray, link: str) -> bool:
    """Whether every response has one value that the link reaches only in the limit."""
    return link != "identity" and (not y.any() or (link in BINARY_LINKS and bool((y == 1).all())))


def check_groups(design: RegressionDesign, link: str, consequence: str, notes: list[str]) -> None:
    """Refuse a level whose residuals cannot balance, and unless the likelihood is calibrated, warn
    of rare ones with their `consequence`.
    """
    rare: list[Group] = []
    for group in groups_of(design):
        if not group.units:
            raise ValueError(f"{group.name} has no {group.kind}, so nothing fits it. {group.cure}")
        y = design.y[group.rows]
        if group.units > 1 and _is_at_edge(y, link):
            value = repr(design.response_labels[int(y[0])]) if design.response_labels else int(y[0])
            outcome = f"{design.response} = {value}"
            if design.trials is not None:
                outcome = "only successes" if y[0] else "only failures"
            raise ValueError(
                f"{group.name} has {outcome} in every row, so no finite coefficient fits it and "
                f"every model is infeasible. {group.cure}"
            )
        if group.distinct < 2:
            copies = " and its copies" if group.units > 1 else ""
            cure = group.cure
            if design.trials is not None and group.kind == "rows":
                cure += f" {TRIALS_AS_UNITS}"
            raise ValueError(
                f"{group.name} occurs in only one of the {group.kind}{copies}, whose residual "
                f"would have to be exactly zero, so every model is infeasible. {cure}"
            )
        if group.units < FEW_UNITS and not any((group.rows == other.rows).all() for other in rare):
            rare.append(group)
    if rare and not design.small_sample:
        listed = "; ".join(f"{group.name} has only {group.units} {group.kind}" for group in rare)
        warn(f"{listed}. {consequence} Merge rare levels.", notes)


def suggest_absorbing(design: RegressionDesign, link: str) -> None:
    """Tell someone who waits for a factor of many levels about `absorb=`, where that is allowed."""
    is_censored = design.row_options.get("censored") is not None
    is_absorbable = link == "identity" or (link == "log" and design.Z is None)
    if not is_absorbable or design.groupings or design.blocks is not None or is_censored:
        return
    for term in design.terms:
        if term.name in design.levels and len(term.columns) >= MANY_LEVELS:
            show_hint(
                f"{term.name} has {len(design.levels[term.name]):,} levels, which makes this fit "
                "slow. If their effects are only controls, take the term out of the formula and "
                "pass its column as absorb=."
            )
