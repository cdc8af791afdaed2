"""Rows that count for nothing, added so that data of similar sizes share compiled programs."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxel.likelihood.designs._step import Step
from jaxel.likelihood.dual._solver import Problem

# Doubling this gives 288, 576, 1152, ..., which hold 250, 500, 1000, ... rows and a tenth more.
SMALLEST_SIZE = 72
# Sizes for each doubling, from so many rows on. Small problems spend their time compiling, and
# large ones solving: the most that is wasted falls from a half to a ninth of the work.
SIZES_PER_DOUBLING = {0: 1, 1152: 2, 4608: 4, 36864: 8}


def padded_size(length: int) -> int:
    """The least of a few sizes that holds `length` rows or clusters."""
    if length <= SMALLEST_SIZE:
        return SMALLEST_SIZE
    below = SMALLEST_SIZE << ((length - 1) // SMALLEST_SIZE).bit_length() - 1
    step = below // max(sizes for rows, sizes in SIZES_PER_DOUBLING.items() if rows <= below)
    return length + -length % step


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Padding(Step):
    is_real: Bool[Array | np.ndarray, " rows"]

    def __call__(self, problem: Problem) -> Problem:
        counts = self.is_real.astype(problem.matrix.dtype)
        return Problem(problem.matrix.masked(self.is_real), counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.is_real
