"""Rows that count for nothing, added so that data of similar sizes share compiled programs."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxel.likelihood.designs._step import Step
from jaxel.likelihood.dual._solver import Problem

# The least padded size. Its doublings, 288, 576, 1152, ..., hold the round sizes 250, 500, 1000,
# ... with a tenth to spare.
SMALLEST_SIZE = 72
# From each number of rows on, how many padded sizes there are in a doubling. Small problems spend
# their time compiling and large ones solving, so the most that padding wastes falls from a half to
# a ninth of the work.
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
    is_real: Any  # a boolean for each row; in NumPy while the host resizes the design

    def __call__(self, problem: Problem) -> Problem:
        counts = self.is_real.astype(problem.matrix.dtype)
        return Problem(problem.matrix.masked(self.is_real), counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.is_real
