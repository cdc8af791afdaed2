"""A moment matrix that stores every entry."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.matrices._products import matmul


class Dense(NamedTuple):
    """Any moment matrix, with its rows along the last axis."""

    columns: Float[Array, "equations rows"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.dtype

    def project(self, vector: Float[Array, " equations"]) -> Float[Array, " rows"]:
        """G v."""
        return matmul(vector, self.columns)

    def total(self, weights: Float[Array, " rows"]) -> Float[Array, " equations"]:
        """Gᵀ w."""
        return matmul(self.columns, weights)

    def gram(self, weights: Float[Array, " rows"]) -> Float[Array, "equations equations"]:
        """Gᵀ diag(w) G."""
        return matmul(self.columns * weights, self.columns.T)

    def dense(self) -> "Dense":
        return self

    def scaled(self, factors: Float[Array, " rows"]) -> "Dense":
        return Dense(self.columns * factors)

    def masked(self, keep: Bool[Array, "#rows"]) -> "Dense":
        """Zero the rows not kept, NaN included."""
        return Dense(jnp.where(keep, self.columns, 0))

    def finite_unless(self, keep: Bool[Array, " rows"]) -> "Dense":
        """Zero what is NaN or infinite in the rows not kept."""
        return Dense(finite_unless(keep, self.columns))

    def slab(self, cut: Callable) -> "Dense":
        """The rows that `cut(array, axis=)` takes."""
        return Dense(cut(self.columns, axis=1))


class Tall(NamedTuple):
    """A user's matrix of many rows, left as it lies: transposing it costs as much as solving.

    See `benchmarks/shortcuts.py slabs`.
    """

    values: Float[Array, "rows equations"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def project(self, vector: Float[Array, " equations"]) -> Float[Array, " rows"]:
        return matmul(self.values, vector)

    def total(self, weights: Float[Array, " rows"]) -> Float[Array, " equations"]:
        return matmul(weights, self.values)

    def gram(self, weights: Float[Array, " rows"]) -> Float[Array, "equations equations"]:
        return matmul((self.values * weights[:, None]).T, self.values)

    def dense(self) -> Dense:
        return Dense(self.values.T)

    def scaled(self, factors: Float[Array, " rows"]) -> "Tall":
        return Tall(self.values * factors[:, None])

    def masked(self, keep: Bool[Array, "#rows"]) -> "Tall":
        return Tall(jnp.where(keep[..., None], self.values, 0))

    def finite_unless(self, keep: Bool[Array, " rows"]) -> "Tall":
        return Tall(finite_unless(keep[..., None], self.values))

    def slab(self, cut: Callable) -> Dense:
        return Dense(jax.lax.optimization_barrier(cut(self.values, axis=0).T))


def finite_unless(keep: Array, values: Array) -> Array:
    return jnp.where(keep | jnp.isfinite(values), values, 0)
