"""Baseline hazards of censoring for the rows whose follow-up ends at a time of their own.

A study that closes on one date follows late entrants for less time. If the date of entry is a term,
or an arm stops early, no proportional hazard describes that, and Cox's weights would bias the fit.
It shows as more rows censored at the end of a level's or a band's follow-up than the model expects.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import xlogy

from jaxel.formulas.design._design import RegressionDesign, informative_rows
from jaxel.formulas.design._times import COX
from jaxel.formulas.frames._row_options import level_codes
from jaxel.likelihood.designs._censoring import Times
from jaxel.likelihood.designs._cox import Cox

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
