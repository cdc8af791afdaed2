"""Strata and finite populations.

In a stratum of n units, which are a share f of its population, each unit's total `t` becomes
`overall mean + sqrt((1 - f) n / (n - 1)) (t - stratum's mean)`. That keeps the units' sum, and
makes their scatter the design's estimate of its variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.likelihood.designs._clusters import Clusters
from jaxel.likelihood.designs._step import Step, Tally, as_reals, label_codes, require_not_negative
from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import is_traced, static

# Strata whose sampling rates lie within this ratio count as proportionally allocated, so they need
# no weights.
EQUAL_SHARES = 1.25
# A population that differs from its sample by less than this share is a census whose size was
# rounded.
CENSUS_TOLERANCE = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Strata(Step):
    codes: Int[Array, " units"]
    population: Float[Array, " units"]  # infinite where it was not given
    is_weighted: bool = static(False)
    subtracts_rows = True

    def __call__(self, problem: Problem) -> Problem:
        rows, counts = problem.matrix.dense().columns.T, problem.all_counts()

        def in_stratum(values: Array) -> Array:
            # One segment for each unit, so that the number of strata is not compiled in.
            return jax.ops.segment_sum(values, self.codes, len(self.codes))[self.codes]

        # Padding has a population of zero, and a stratum whose counts are all zero has no mean.
        is_unit = (counts != 0) | (
            (in_stratum(counts) > 1) & (self.population >= in_stratum(counts))
        )
        sizes = jnp.where(is_unit, in_stratum(counts), 2)
        unsampled = 1 - sizes / jnp.where(is_unit, self.population.astype(rows.dtype), jnp.inf)
        is_census = jnp.abs(unsampled) <= CENSUS_TOLERANCE
        # The squared factor is NaN for a stratum with one unit, or with more units than its
        # population.
        squared = jnp.where(is_census, 1, unsampled * sizes / jnp.where(sizes > 1, sizes - 1, 0))
        scale = jnp.where(is_census, 0, jnp.sqrt(squared))
        counted = rows * counts[:, None]
        deviations = rows - in_stratum(counted) / sizes[:, None]
        mapped = counted.sum(axis=0) / counts.sum() + scale[:, None] * deviations
        return Problem(Dense(mapped.T).masked(is_unit), problem.counts)

    def tally(self, tally: Tally) -> Tally:
        is_census = self._is_census(tally)
        sizes = np.ceil(tally.counts) * tally.is_used
        # Centring costs a stratum one degree of freedom, unless some of its units lie outside the
        # domain.
        has_unused = np.bincount(self.codes, tally.counts * ~tally.is_used) > 0
        is_centred = (np.bincount(self.codes, sizes * ~is_census) > 0) & ~has_unused
        return tally._replace(lost=max(is_centred.sum() + sizes[is_census].sum(), 1))

    def check(self, tally: Tally, equations: int) -> list[str]:
        shares = self._shares(tally)
        shares = shares[shares > 0]
        if self.is_weighted or not len(shares) or shares.max() <= EQUAL_SHARES * shares.min():
            return []
        return [
            f"The strata were sampled at rates from {shares.min():.2%} to {shares.max():.2%}, and "
            "`population` does not weight the rows. For estimates that hold for the population, "
            "pass `survey_weights`: each stratum's population over its sample."
        ]

    def informative_rows(self, tally: Tally) -> tuple[np.ndarray, str]:
        return ~self._is_census(tally)[tally.of_row], "rows outside the fully sampled strata"

    def describe(self, tally: Tally) -> str:
        strata = len(np.unique(self.codes[tally.counts > 0]))
        words = [f"{strata:,} strata"] * (strata > 1)
        return ", ".join(words + ["finite population"] * bool(self._shares(tally).any()))

    def _is_census(self, tally: Tally) -> np.ndarray:
        return self._shares(tally)[self.codes] >= 1 - CENSUS_TOLERANCE

    def _shares(self, tally: Tally) -> np.ndarray:
        """The share of each stratum's population that was sampled."""
        is_unit = tally.counts > 0
        return np.bincount(self.codes, tally.counts / np.where(is_unit, self.population, 1))


def population_by_row(population: Any, strata: Any, rows: int) -> Any:
    """Spread over the rows one number, or a dict with a number for each stratum."""
    if not isinstance(population, Mapping):
        is_one = population is not None and np.ndim(population) == 0
        return as_reals("population", population) * np.ones(rows) if is_one else population
    if strata is None or is_traced(strata):
        raise ValueError("`population` gives a size for each stratum: pass `strata` too, untraced.")
    codes, labels = label_codes("strata", strata)
    if absent := [label for label in labels or () if label not in population]:
        raise ValueError(f"`population` has no size for stratum {absent[0]!r}: add it.")
    return as_reals("population", [population[label] for label in labels or ()])[codes]


def stratified(
    rows: int, strata: Any, population: Any, clusters: Any, counts: Any, is_weighted: bool
) -> list[Step]:
    """The steps of a stratified sample: any clusters, nested in the strata, and then the strata.

    Without labels the whole sample is one stratum.
    """
    codes, labels = (np.zeros(rows, int), None) if strata is None else label_codes("strata", strata)
    sizes = np.full(rows, np.inf) if population is None else as_reals("population", population)
    nested = [] if clusters is None else [Clusters.of(clusters, codes)]

    def by_unit(values: Any) -> Any:
        if not nested:
            return values
        units, size = nested[0].codes, nested[0].size
        if is_traced(units, values):
            return jnp.zeros(size, jnp.result_type(values)).at[units].set(values)
        return np.asarray(values)[np.unique(units, return_index=True)[1]]

    step = Strata(by_unit(codes.astype(np.int32)), by_unit(sizes), is_weighted)
    if not is_traced(counts, *jax.tree.leaves([nested, step])):
        counts = np.ones(rows) if counts is None else np.asarray(counts, float)
        require_not_negative("counts", counts)
        tally = Tally.of_rows(counts)
        tally = nested[0].tally(tally) if nested else tally
        sampled = np.bincount(step.codes, tally.counts)
        _check_sizes(codes, labels, np.asarray(sizes, float), sampled, tally.kind)
    return [*nested, step]


def _check_sizes(
    codes: np.ndarray, labels: list | None, population: np.ndarray, sizes: np.ndarray, kind: str
) -> None:
    """Refuse strata whose variance cannot be estimated. `sizes` are their numbers of units."""

    def name(code: int | np.integer) -> str:
        return "the sample" if labels is None else f"stratum {labels[code]!r}"

    if np.isnan(population).any():
        raise ValueError(
            f"`population` is missing in row {np.argmax(np.isnan(population))}: give every row "
            f"the number of {kind} in its stratum of the population, or inf if that is unknown."
        )
    least, most = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
    np.minimum.at(least, codes, population)
    np.maximum.at(most, codes, population)
    is_sampled = sizes > 0
    for code in np.flatnonzero(is_sampled & (least < most)):
        raise ValueError(
            f"`population` runs from {least[code]:,.10g} to {most[code]:,.10g} in {name(code)}: "
            f"give all its rows one value, the number of {kind} in its population"
            + (", or pass `strata` too." if labels is None else ".")
        )
    for code in np.flatnonzero(is_sampled & (least * (1 + CENSUS_TOLERANCE) < sizes)):
        raise ValueError(
            f"`population` is {least[code]:,.10g} for {name(code)}, which has "
            f"{sizes[code]:,.10g} {kind}: give the number of {kind} in its population, not the "
            "share that was sampled."
        )
    is_open = is_sampled & (least * (1 - CENSUS_TOLERANCE) > sizes)
    if len(lonely := np.flatnonzero(is_open & (sizes <= 1))):
        others = f", as do {len(lonely) - 1} more" if len(lonely) > 1 else ""
        first = name(lonely[0])
        raise ValueError(
            f"{first[0].upper()}{first[1:]} has only one {kind[:-1]}{others}, so its variance "
            "cannot be estimated. Merge it with a similar stratum, or if it was certain to be "
            "sampled, give it a `population` of 1."
        )
    if is_sampled.any() and not is_open.any():
        raise ValueError(
            "`population` equals the size of the sample throughout, which leaves no sampling "
            "error. To infer beyond this population, leave `population` out."
        )
