"""Survey weights: each row's moments times its inverse chance of being sampled."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.designs._step import Step, Tally, nan_if_negative, require_not_negative
from jaxel.likelihood.dual._solver import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SurveyWeights(Step):
    weights: Float[Array, " rows"]

    def __call__(self, problem: Problem) -> Problem:
        matrix, counts = problem
        weights = nan_if_negative(self.weights.astype(matrix.dtype))
        matrix = matrix.scaled(weights)
        return Problem(matrix if counts is None else matrix.finite_unless(counts != 0), counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.weights

    def tally(self, tally: Tally) -> Tally:
        return tally._replace(is_used=tally.is_used & (np.asarray(self.weights) > 0))

    def check(self, tally: Tally, equations: int) -> list[str]:
        require_not_negative("survey_weights", np.asarray(self.weights))
        return []

    def describe(self, tally: Tally) -> str:
        is_domain = np.isin(self.weights, (0, 1)).all() and not np.all(self.weights)
        return f"a domain of {tally.size:,} rows" if is_domain else "survey weights"
