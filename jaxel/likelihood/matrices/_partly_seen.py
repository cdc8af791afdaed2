"""Moments of a censored response, of which one part is known whether or not the event was seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.matrices._dense import Dense


class PartlySeen(NamedTuple):
    """The sum of two matrices. Censoring weights the first alone, and leaves a `Dense` one."""

    if_seen: Dense
    known: Dense

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape

    @property
    def dtype(self) -> np.dtype:
        return self.known.dtype

    def total(self, weights: Float[Array, " rows"]) -> Float[Array, " equations"]:
        return self.dense().total(weights)

    def dense(self) -> Dense:
        return Dense(self.if_seen.columns + self.known.columns)

    def masked(self, keep: Bool[Array, "#rows"]) -> "PartlySeen":
        return PartlySeen(*(part.masked(keep) for part in self))

    def finite_unless(self, keep: Bool[Array, " rows"]) -> "PartlySeen":
        return PartlySeen(*(part.finite_unless(keep) for part in self))
