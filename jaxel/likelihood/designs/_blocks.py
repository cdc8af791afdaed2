"""Moving blocks: neighbouring rows of a time series are averaged."""

import operator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxel.likelihood.designs._step import Step, Tally
from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import static

Blocks = int | tuple[int, int]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MovingBlocks(Step):
    length: int = static(1)
    step: int = static(1)  # between starts

    @classmethod
    def of(cls, blocks: Blocks, rows: int) -> "MovingBlocks":
        pair = blocks if isinstance(blocks, tuple | list) else (blocks, 1)
        try:
            length, step = map(operator.index, pair)
        except (TypeError, ValueError):
            raise ValueError(
                f"`blocks` is {blocks!r}: give a whole length, or a pair (length, step between "
                "starts)."
            ) from None
        if not 1 <= step <= length <= rows:
            raise ValueError(
                f"Blocks of length {length} every {step} rows do not cover {rows} rows: "
                "choose 1 <= step <= length <= rows."
            )
        if (rows - length) % step:
            raise ValueError(
                f"Blocks of length {length} every {step} rows leave out the last "
                f"{(rows - length) % step} of {rows} rows: trim the series, or use a step of 1."
            )
        return cls(length, step)

    def __call__(self, problem: Problem) -> Problem:
        columns = problem.matrix.dense().columns
        sums = jax.lax.reduce_window(
            columns, 0.0, jax.lax.add, (1, self.length), (1, self.step), "VALID"
        )
        means = Dense(sums / self.length)
        if problem.counts is None:
            return Problem(means, None)
        counts = problem.counts[self.length - 1 :: self.step]  # zero if it ends in the padding
        return Problem(means.masked(counts != 0), counts)

    def units(self, rows: int) -> int:
        return (rows - self.length) // self.step + 1

    def row_weights(self, weights: Any, rows: Any) -> Any:
        row = np.arange(len(weights))
        first = np.maximum((row - self.length) // self.step + 1, 0)
        # Each row lies in the blocks from `first` on that begin by it, and that the real rows have.
        beyond_the_end = (row // self.step + 1 - self.units(rows)).clip(0)
        return weights * (row // self.step + 1 - beyond_the_end - first)

    def worth(self, rows: Any) -> Any:
        """Overlapping blocks count each row several times."""
        return rows / (self.units(rows) * self.length)

    def tally(self, tally: Tally) -> Tally:
        units = self.units(len(tally.counts))
        return Tally.of_rows(np.ones(units))._replace(kind="blocks")

    def describe(self, tally: Tally) -> str:
        return f"blocks of {self.length} rows"
