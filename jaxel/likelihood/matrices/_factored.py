"""A regression's moment matrix, kept as its residuals and its design."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.matrices._dense import Dense, finite_unless
from jaxel.likelihood.matrices._products import head_index, matmul, pair_products

# A factored matrix's Gram matrix comes from the products of pairs of columns. Past this many
# entries (128 MB), they cost more memory than they save time.
MAX_PRODUCT_ENTRIES = 2**24
# Products of up to this many times the matrix's own size fit in the memory allowed for a solve.
PAIRS_PER_EQUATION = 2


class Factored(NamedTuple):
    """Rows `residuals_i ⊗ design_i`, then any further dense columns.

    Only the residuals differ between chains, so under `vmap` all chains' Hessians are one matrix
    product with the products of the design's columns. See `benchmarks/shortcuts.py factored`.
    """

    residuals: Float[Array, "residuals rows"]
    design: Float[Array, "terms rows"]
    extra: Float[Array, "extra rows"]
    levels: Float[Array, " residuals"] | None = None  # τ, of residuals `1{below a line} - τ`

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[1], len(self.residuals) * len(self.design) + len(self.extra)

    @property
    def dtype(self) -> np.dtype:
        return self.residuals.dtype

    @property
    def has_large_products(self) -> bool:
        """Whether the pairs' products of all these rows would outgrow the memory of a solve."""
        (rows, equations), columns = self.shape, max(len(self.design), len(self.residuals))
        pairs = columns * (columns + 1) // 2
        return rows * pairs > MAX_PRODUCT_ENTRIES and pairs > PAIRS_PER_EQUATION * equations

    def project(self, vector: Float[Array, " equations"]) -> Float[Array, " rows"]:
        head, tail = jnp.split(vector, [len(vector) - len(self.extra)])
        fitted = matmul(head.reshape(len(self.residuals), -1), self.design)
        # Add one residual's term at a time, or XLA would store all the products before adding them.
        terms = [*map(jnp.multiply, self.residuals, fitted), *(self.extra * tail[:, None])]
        return sum(terms[1:], terms[0])

    def total(self, weights: Float[Array, " rows"]) -> Float[Array, " equations"]:
        head = matmul(self.residuals * weights, self.design.T).ravel()
        return jnp.concatenate([head, matmul(self.extra, weights)])

    def gram(self, weights: Float[Array, " rows"]) -> Float[Array, "equations equations"]:
        if self.has_large_products:
            return self.dense().gram(weights)
        blocks, terms = len(self.residuals), len(self.design)
        packed = matmul(pair_products(self.residuals) * weights, pair_products(self.design).T)
        head = packed.ravel()[head_index(blocks, terms, packed.shape[1])]
        if not len(self.extra):
            return head
        tail = jax.vmap(self.total)(self.extra * weights)
        return jnp.concatenate([jnp.concatenate([head, tail[:, : len(head)].T], axis=1), tail])

    def dense(self) -> Dense:
        return Dense(jnp.concatenate([row_products(self.residuals, self.design), self.extra]))

    def scaled(self, factors: Float[Array, " rows"]) -> "Factored":
        return self._replace(residuals=self.residuals * factors, extra=self.extra * factors)

    def masked(self, keep: Bool[Array, "#rows"]) -> "Factored":
        return self._replace(
            residuals=jnp.where(keep, self.residuals, 0), extra=jnp.where(keep, self.extra, 0)
        )

    def finite_unless(self, keep: Bool[Array, " rows"]) -> "Factored":
        residuals, extra = (finite_unless(keep, part) for part in (self.residuals, self.extra))
        return self._replace(residuals=residuals, extra=extra)

    def slab(self, cut: Callable) -> "Factored":
        return Factored(*(cut(part, axis=1) for part in (self.residuals, self.design, self.extra)))


def row_products(residuals: Array, design: Array) -> Array:
    """Each row's `residuals ⊗ design`, shaped (equations, rows)."""
    return (residuals[:, None] * design).reshape(-1, design.shape[1])
