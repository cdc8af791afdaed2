"""Frequency counts: each row stands for several identical ones."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.designs._step import Step, Tally, require_not_negative
from jaxel.likelihood.dual._solver import Problem

# A count this near a whole number, relative to its size, is one that arithmetic has rounded.
WHOLE_TOLERANCE = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Counts(Step):
    counts: Float[Array, " rows"]

    def __call__(self, problem: Problem) -> Problem:
        counts = problem.all_counts() * self.counts.astype(problem.matrix.dtype)
        return Problem(problem.matrix.finite_unless(counts != 0), counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.counts

    def tally(self, tally: Tally) -> Tally:
        return tally._replace(counts=np.asarray(self.counts, float))

    def check(self, tally: Tally, equations: int) -> list[str]:
        counts = np.asarray(self.counts)
        require_not_negative("counts", counts)
        if np.allclose(counts, counts.round(), rtol=WHOLE_TOLERANCE, atol=0):
            return []
        return [
            f"The `counts` are not whole numbers, and sum to {counts.sum():,.6g}, which is taken "
            "as the sample size and sets the width of intervals. If they are shares or sampling "
            "weights, pass them as `survey_weights`."
        ]

    def describe(self, tally: Tally) -> str:
        return f"counts that sum to {self.counts.sum():,.10g}"
