"""How far censored rows are followed, and what that leaves of a mean.

Weighting recovers a row's response only up to its *reach*: the time beyond which it had next to no
chance of being uncensored. A mean needs the whole tail, so where many rows outlast their reach it
is restricted, to the mean of `min(response, limit)`, and is labelled so.

Some rows need a baseline hazard of censoring of their own, since their follow-up ends early.
A study that closes on one date follows late entrants for less time. If the date of entry is a term,
or an arm stops early, no proportional hazard describes that, and Cox's weights would bias the fit.
It shows as more rows censored at the end of a level's or a band's follow-up than the model expects.
"""

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_FLOOR, Context

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import xlogy

from jaxel.formulas.design._design import RegressionDesign, informative_rows
from jaxel.formulas.design._times import COX, INDEPENDENT, RELEASED
from jaxel.formulas.frames._row_options import level_codes
from jaxel.likelihood.designs._censoring import Times
from jaxel.likelihood.designs._cox import Cox

# With a chance of being uncensored below this over √rows, an event moves a mean by two
# standard errors.
UNSEEN_CHANCE = 0.5
# A mean is biased by a third of a standard error if a share of this over √rows outlasts the rows'
# reach.
MUCH = 1.0
# A share of the rows below this over √rows may be left beyond their reach without a word.
LITTLE = 0.5
# At a limit that we choose, nearly all rows are uncensored with a chance of this over √rows.
ENOUGH_CHANCE = 2.5
# An event whose chance is below this over √rows outweighs the other rows' noise ten times over.
IMPLAUSIBLE_CHANCE = 0.1
# With very few rows, no limit asks for more than this chance.
MOST_CHANCE = 0.3
# Fewer censored rows than this often follow the last event by chance, however long the follow-up.
AFTER_THE_EVENTS = 4
# A number is cut into this many bands, times the root of the rows. The bias that remains within a
# band then falls as fast as the standard error, and is a small share of it.
BANDS = 0.75
# A band has at least this many rows, and a smaller level needs evidence of its own for a baseline.
FEW_ROWS = 20
# Under Cox's model a cell has about this much evidence by chance.
BY_CHANCE = 0.2
# A term's cells get baselines if the rest of their evidence exceeds the log of the number of terms,
# and that of the rows over this number. Under Cox's model that happens in about 1 data set of 100.
FEWEST_ROWS = 50
# At most this many terms part the rows, since each makes the cells smaller.
MOST_TERMS = 2


class FollowUp:
    """A censored design's times, and the model of its censoring."""

    def __init__(self, design: RegressionDesign) -> None:
        informative_rows(design)  # refuses data with no events
        self.design, self.times = design, Times.of(design.row_options)
        self.censoring = self.times.of_censoring()
        self.shares = self.times.weights / self.times.weights.sum()
        self.error = float(design.row_counts.sum() ** -0.5)
        groups, is_used = self.times.groups, self.shares > 0
        order = np.lexsort((self.times.is_censored, self.times.ranks, groups))
        self._order = order[is_used[order]]
        self._by_group = np.split(self._order, np.flatnonzero(np.diff(groups[self._order])) + 1)

    def reach(self, chance: float) -> Int[np.ndarray, " rows"]:
        """For each row, a row at the last time up to which it has this chance of being uncensored.

        That is its group's longest time at most.
        """
        hazards, found = self.censoring.cumulative(), np.arange(len(self.shares))
        for rows in self._by_group:
            places = np.searchsorted(hazards[rows], -np.log(chance) / self.censoring.risk[rows])
            found[rows] = rows[np.minimum(places, len(rows) - 1)]
        return found

    def inverse_chances(self) -> Float[np.ndarray, " rows"]:
        return self.censoring.inverse_chances((self.shares > 0) & ~self.censoring.is_exit)

    def is_at_an_end(self) -> Bool[np.ndarray, " rows"]:
        """Whether a row shares its group's longest time with others, as at the end of a study."""
        is_longest, groups = self.times.is_longest, self.times.groups
        return is_longest & (np.bincount(groups, self.design.row_counts * is_longest) > 1)[groups]

    def rises_with_time(self) -> bool:
        y = self.design.y
        return all(
            (np.diff(y[rows])[np.diff(self.times.ranks[rows]) > 0] >= 0).all()
            for rows in self._by_group
        )

    def limit(self, may_shorten: bool) -> float:
        """The time at which to restrict a mean, which is infinite if hardly any rows outlast it.

        Unless it `may_shorten` the follow-up, it is the longest time of some group.
        """
        times, groups, error = _times_of(self.design), self.times.groups, self.error
        events = self.times.of_events()
        hazards = events.cumulative()

        def outlasting(reach: np.ndarray) -> np.ndarray:
            return self.shares * np.exp(-events.risk * hazards[reach])

        last = np.zeros(len(times), int)
        for rows in self._by_group:
            last[rows] = rows[-1]
        beyond = outlasting(last)
        is_after = self.times.is_censored & (hazards == hazards[last])
        after_the_events = self.design.row_counts @ is_after
        sizes, totals, parts = (
            np.bincount(groups, x)[groups] for x in (self.design.row_counts, self.shares, beyond)
        )
        # A group's follow-up has ended if much of the group outlasts it, and not a little of all.
        is_outlasted = (parts * np.sqrt(sizes) > MUCH * totals) & (parts > LITTLE * error)
        is_last_seen = self.times.is_longest & self.times.is_censored
        limit = times[is_last_seen & (is_outlasted | self.is_at_an_end())].min(initial=np.inf)
        if may_shorten and outlasting(self.reach(UNSEEN_CHANCE * error)).sum() > MUCH * error:
            reach = self.reach(min(ENOUGH_CHANCE * error, MOST_CHANCE))
            order = np.argsort(times[reach])
            is_too_many = outlasting(reach)[order].cumsum() > LITTLE * error
            limit = min(limit, times[reach][order][is_too_many.argmax()])
        elif beyond.sum() > LITTLE * error and after_the_events >= AFTER_THE_EVENTS:
            limit = min(limit, times[self._order].max())
        return float(limit)


def within_follow_up(design: RegressionDesign) -> RegressionDesign:
    """The design of a mean that the censoring identifies: this one, or a restricted one."""
    design = with_baselines(design)
    if (censored := design.censored) is None or censored.model == RELEASED:
        return design
    follow_up, times = FollowUp(design), _times_of(design)
    limit = follow_up.limit(may_shorten=censored.model == COX)
    if limit < np.inf:
        if not np.array_equal(times, design.y):
            # Rounded down, since a cap just beyond the limit would be refused again.
            cap = Context(6, ROUND_FLOOR).create_decimal(repr(limit))
            raise ValueError(
                f"Too few rows are followed beyond the time {cap} to give the mean of "
                f"{design.response}. Use a response that is known by then, as np.minimum(time, "
                f"{cap}) is, or model a quantile of the time with jaxel.quantreg."
            )
        # A row that is censored at the longest time already counts as an event.
        is_shortened = limit < times[design.row_weights > 0].max()
        is_known = (times >= limit) & is_shortened
        y, is_censored = np.minimum(times, limit), follow_up.times.is_censored & ~is_known
        design = replace(
            design,
            y=y,
            response=f"min({design.response}, {limit:.6g})",
            row_options=design.row_options | {"times": y, "censored": is_censored},
            censored=censored._replace(unrestricted=design.y),
        )
        follow_up = FollowUp(design) if is_shortened else follow_up
    if censored.model == COX:
        _require_plausible_events(follow_up)
    return design


def _require_plausible_events(follow_up: FollowUp) -> None:
    inverse = follow_up.inverse_chances()
    if follow_up.censoring.x.size and inverse.max() * IMPLAUSIBLE_CHANCE * follow_up.error > 1:
        raise ValueError(
            f"A Cox model of the censoring gives the row at position "
            f"{follow_up.design.kept[inverse.argmax()]} a chance of {1 / inverse.max():.1g} of "
            "lasting as long as it did, so its weight would decide the fit. Check that row. If it "
            "is right, the model does not suit the censoring: transform a skewed term, or pass "
            "censored_by= for groups whose follow-up differs. jaxel.quantreg needs no such weights."
        )


def _times_of(design: RegressionDesign) -> np.ndarray:
    return np.asarray(design.row_options["times"])


def describe_censoring(design: RegressionDesign) -> str:
    """The header's lines on the weights, and on what they identify. Empty without censoring."""
    if (censored := design.censored) is None:
        return ""
    counts, terms = design.row_counts, design.row_options.get("censoring_terms")
    lost = counts @ np.asarray(design.row_options["censored"])
    model = "Kaplan-Meier" + " (independent of the terms)" * (censored.model == INDEPENDENT)
    if terms is not None and terms.size:
        model = "a Cox model on the terms"
    if (groups := design.row_options.get("censored_by")) is not None:
        model += f", within {len(set(groups[counts > 0])):,} groups"
    if censored.ends_by:
        model += f", since the follow-up ends by {' and '.join(censored.ends_by)}"
    lines = [f"Censoring: {lost:,.10g} rows, weighted by {model}"]
    if censored.model == RELEASED:
        lines.append("The equations are the checkpoint's, and biased if rows outlast the study")
    if censored.unrestricted is not None:
        lines.append(f"Restricted mean, of {design.response}, since rows outlast the follow-up")
    if censored.is_followed is not None and (beyond := ~censored.is_followed @ counts).any():
        listed = ", ".join(f"{count:,.10g}" for count in beyond)
        order = ", by level" * (len(beyond) > 1)
        lines.append(f"Rows left out because their quantile lies beyond follow-up{order}: {listed}")
    return "\n".join(lines)


def with_baselines(design: RegressionDesign) -> RegressionDesign:
    """The design, with `censored_by` divided where its Cox model misses an end of follow-up."""
    if (censored := design.censored) is None or censored.model != COX:
        return design
    informative_rows(design)  # refuses data with no events
    counts, options = design.row_counts * (design.row_weights > 0), design.row_options
    terms, found = dict(_cells_of(design, counts)), list[str]()
    while terms and len(found) < MOST_TERMS:
        # The evidence is in rows, which survey weights would misstate.
        times = Times.of(options)._replace(weights=counts)
        cox = times.of_censoring()
        cells = {name: level_codes([times.groups, codes]) for name, codes in terms.items()}
        evidence = {name: _evidence(cox, codes) for name, codes in cells.items()}
        totals = {name: np.sum(values - BY_CHANCE) for name, values in evidence.items()}
        name = max(totals, key=totals.__getitem__)
        if totals[name] <= np.log(len(terms) * max(counts.sum() / FEWEST_ROWS, 1)):
            break
        has_own = (np.bincount(cells[name], counts) >= FEW_ROWS) | (evidence[name] > 0)
        groups = level_codes([times.groups, np.where(has_own[cells[name]], terms.pop(name), -1)])
        options, found = options | {"censored_by": groups}, [*found, name]
    return replace(design, row_options=options, censored=censored._replace(ends_by=tuple(found)))


def _cells_of(design: RegressionDesign, counts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """By name, the codes of each factor's levels and of each number's bands."""
    for name, labels in design.labels.items():
        yield name, np.asarray(labels.codes, int)
    of_factors = {
        design.columns[j] for x in design.terms if x.name in design.labels for j in x.columns
    }
    rows = counts.sum()
    bands = max(int(min(BANDS * rows**0.5, rows / FEW_ROWS)), 2)
    for name, column in design.columns_and_instruments.items():
        values = np.unique(column, return_inverse=True)[1]
        if name not in of_factors and len(sizes := np.bincount(values, counts)) > 1:
            middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
            yield name, np.minimum(middles * bands, bands - 1).astype(int)[values]


def _evidence(cox: Cox, cells: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " cells"]:
    """For each cell, the most by which the exits from some time on exceed their expected number.

    That is a log likelihood ratio, less the log of the number of cells, and is at least 0.
    """
    order = np.lexsort((-cox.time, cells))
    cells, time = cells[order], cox.time[order]
    steps = cox.exits / (cox.leaving + cox.staying).clip(np.finfo(float).tiny)
    start = cox.before(steps)[time]
    risk, exposure = (cox.weights * cox.risk)[order], start + cox.is_exit[order] * steps[time]
    columns = [(cox.weights * cox.is_exit)[order], risk * exposure, risk]
    exits, exposed, at_risk = pd.DataFrame(np.transpose(columns)).groupby(cells).cumsum().T.values
    expected = (exposed - at_risk * start).clip(np.finfo(float).eps)
    # Poisson's log likelihood ratio, at the last of the rows that share a time.
    is_counted = (exits > expected) & np.append(np.diff(time) | np.diff(cells), 1).astype(bool)
    ratios = np.where(is_counted, xlogy(exits, exits / expected) - exits + expected, 0)
    largest = pd.Series(ratios).groupby(cells).max().to_numpy()
    return (largest - np.log(len(largest))).clip(0)
