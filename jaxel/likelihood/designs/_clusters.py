"""Clusters: the rows with one label are summed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxel.likelihood._dual import Problem
from jaxel.likelihood._matrices import Dense
from jaxel.likelihood.designs._labels import label_codes
from jaxel.likelihood.designs._step import (
    Step,
    Tally,
    is_traced,
    nan_if_negative,
    resize,
    static,
)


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
            return cls(codes, len(codes))  # their number is unknown, so some stay empty
        if strata is not None:
            codes = np.unique(strata * len(codes) + codes, return_inverse=True)[1]
        return cls(codes.astype(np.int32), int(codes.max()) + 1)

    def __call__(self, problem: Problem) -> Problem:
        matrix, counts = problem
        if counts is not None:
            matrix = matrix.scaled(nan_if_negative(counts))
        totals = Dense(jax.ops.segment_sum(matrix.dense().columns.T, self.codes, self.size).T)
        if counts is None and self.size < len(self.codes):
            return Problem(totals, None)
        sizes = jax.ops.segment_sum(problem.all_counts(), self.codes, self.size)
        return Problem(totals, (sizes > 0).astype(matrix.dtype))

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
