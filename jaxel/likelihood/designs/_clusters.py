"""Clusters: the rows with one label are summed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.likelihood.designs._step import Step, Tally, label_codes, nan_if_negative, resize
from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._matrix import Dense, Factored, Matrix
from jaxel.runtime._arrays import is_traced, static

# A factored matrix is multiplied out this many rows at a time: a few megabytes for each chain.
EXPANDED_ROWS = 2**12


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Clusters(Step):
    codes: Int[Array, " rows"]
    size: int = static(0)

    @classmethod
    def of(cls, labels: Any, strata: Any = None) -> "Clusters":
        """Given the codes of `strata`, one label in two strata names two clusters."""
        codes = label_codes("clusters", labels)[0]
        if is_traced(codes, strata):
            if strata is not None:
                pairs = jnp.column_stack([strata, codes])
                codes = jnp.unique(pairs, axis=0, return_inverse=True, size=len(codes))[1].ravel()
            # while tracing the number of clusters is unknown, so allow one a row
            return cls(codes, len(codes))
        if strata is not None:
            codes = np.unique(strata * len(codes) + codes, return_inverse=True)[1]
        return cls(codes.astype(np.int32), int(codes.max()) + 1)

    def __call__(self, problem: Problem) -> Problem:
        matrix, counts = problem
        if counts is not None:
            matrix = matrix.scaled(nan_if_negative(counts))
        if isinstance(matrix, Factored) and len(self.codes) >= 2 * EXPANDED_ROWS:
            # Slabs keep the CPU from storing all rows' products; a GPU would pay a launch each.
            sums = jax.lax.platform_dependent(matrix, cpu=self._sums_by_slab, default=self._sums)
        else:
            sums = self._sums(matrix)
        totals = Dense(sums.T)
        if counts is None and self.size < len(self.codes):
            return Problem(totals, None)
        sizes = jax.ops.segment_sum(problem.all_counts(), self.codes, self.size)
        return Problem(totals, (sizes > 0).astype(matrix.dtype))

    def _sums(self, matrix: Matrix) -> Float[Array, "clusters equations"]:
        return jax.ops.segment_sum(matrix.dense().columns.T, self.codes, self.size)

    def _sums_by_slab(self, matrix: Matrix) -> Float[Array, "clusters equations"]:
        def add(sums: Array, start: Array | int, size: int) -> Array:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
            return sums.at[cut(self.codes)].add(matrix.slab(cut).dense().columns.T)

        slabs, first = divmod(len(self.codes) - 1, EXPANDED_ROWS)
        sums = add(jnp.zeros((self.size, matrix.shape[1]), matrix.dtype), 0, first + 1)
        return jax.lax.fori_loop(
            0,
            slabs,
            lambda slab, sums: add(sums, first + 1 + slab * EXPANDED_ROWS, EXPANDED_ROWS),
            sums,
        )

    def units(self, rows: int) -> int:
        return self.size

    def resized(self, rows: int, size_of: Callable[[int], int]) -> "Clusters":
        codes: Any = resize(np.asarray(self.codes), rows)
        return Clusters(codes, size_of(int(codes.max()) + 1))

    def tally(self, tally: Tally) -> Tally:
        sizes, used = (
            np.bincount(self.codes, tally.counts * rows, self.size) for rows in (1, tally.is_used)
        )
        return Tally("clusters", (sizes > 0).astype(float), used > 0, np.asarray(self.codes))

    def describe(self, tally: Tally) -> str:
        return f"{tally.size:,} clusters"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CrossedClusters(Step):
    """A second clustering, which cuts across the first.

    No units are independent under both, so this maps nothing. The calibration for small samples
    reads it, and only that allows for it.
    """

    codes: Int[Array, " rows"]

    def __call__(self, problem: Problem) -> Problem:
        return problem

    def describe(self, tally: Tally) -> str:
        return "clustered two ways"
