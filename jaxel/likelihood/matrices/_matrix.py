"""The forms of the moment matrix G, how one is chosen, and how its rows are summed.

Any moments can be `Dense`, or `Tall` if a user's matrix has many rows. A regression's are
`Factored`, and a censored quantile's are `PartlySeen` until they are weighted.

The solver needs three products of a form: `project`, `total` and `gram`. Except in `Tall`, rows of
G lie along the last axis, so that every pass over them reads contiguous memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.matrices._linalg import matmul

# A factored matrix's Gram matrix comes from the products of pairs of columns. Past this many
# entries (128 MB), they cost more memory than they save time.
MAX_PRODUCT_ENTRIES = 2**24
# Products of up to this many times the matrix's own size fit in the memory allowed for a solve.
PAIRS_PER_EQUATION = 2
# From this many rows on, a CPU sums over them in slabs.
MANY_ROWS = 2**13
# The rows of a slab, which are few enough to stay in a core's cache.
SLAB_ROWS = 2**9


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


def pair_products(columns: Float[Array, "size rows"]) -> Float[Array, "pairs rows"]:
    """Each distinct product of two columns, in the order of `np.triu_indices`."""
    first, second = np.triu_indices(len(columns))
    return columns[first] * columns[second]


def head_index(blocks: int, terms: int, width: int) -> np.ndarray:
    """Where a Gram matrix's entries lie among (pairs of residuals, `width` pairs of terms)."""
    block_pair = np.kron(_pair_index(blocks), np.ones((terms, terms), int))
    return block_pair * width + np.tile(_pair_index(terms), (blocks, blocks))


def _pair_index(size: int) -> np.ndarray:
    """Where `pair_products` keeps the product of columns i and j."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


class PartlySeen(NamedTuple):
    """Moments of a censored response, of which one part is known whether or not the event was seen.

    They are the sum of two matrices. Censoring weights the first alone, and leaves a `Dense` one.
    """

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


Matrix = Dense | Tall | Factored


def summed_over_rows(function: Callable, matrix: Matrix, *vectors: Any) -> Any:
    """`function(matrix, *vectors)`, which must be a sum over the rows that its arguments share.

    `benchmarks/shortcuts.py slabs` measures what summing them in slabs saves.
    """
    rows = matrix.shape[0]
    if rows < MANY_ROWS:
        return function(matrix, *vectors)

    def in_slabs(matrix: Matrix, *vectors: Any) -> Any:
        def of_slab(start: Array | int, size: int) -> Any:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
            return function(matrix.slab(cut), *jax.tree.map(cut, vectors))

        def add(slab: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, of_slab(first + slab * SLAB_ROWS, SLAB_ROWS))

        first = (rows - 1) % SLAB_ROWS + 1
        return jax.lax.fori_loop(0, (rows - first) // SLAB_ROWS, add, of_slab(0, first))

    return jax.lax.platform_dependent(matrix, *vectors, cpu=in_slabs, default=function)


def factored(
    residuals: Float[Array, "residuals rows"],
    design: Float[Array, "rows terms"],
    levels: Float[Array, " residuals"] | None = None,
) -> Matrix:
    """The matrix with rows `residuals_i ⊗ design_i`. Quantiles' `levels` only speed its solve."""
    dtype = jnp.result_type(residuals, design, float)
    residuals, design = residuals.astype(dtype), design.T.astype(dtype)
    terms, rows = design.shape
    # A CPU forms the design's products a slab at a time. For an accelerator, which takes all rows
    # at once, see `Factored.has_large_products`.
    has_many = rows >= MANY_ROWS
    if (SLAB_ROWS if has_many else rows) * terms * (terms + 1) // 2 > MAX_PRODUCT_ENTRIES:
        return Dense(row_products(residuals, design))
    # The design stays finite and its faults move to the residuals, so that masking a row or a
    # chain never has to touch what all chains share.
    finite = jnp.isfinite(design).all(axis=0)
    design = jnp.where(finite, design, 0)
    residuals = jnp.where(finite, residuals, jnp.nan)
    return Factored(residuals, design, jnp.zeros((0, rows), dtype), levels)


def beside(left: Matrix, right: Matrix, *, same_design: bool = False) -> Matrix:
    """The equations of `left`, then those of `right`, with as much structure as survives."""
    if isinstance(left, PartlySeen) and isinstance(right, PartlySeen):
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), left, right)
    if not isinstance(left, Factored) or left.dtype != right.dtype:
        return Dense(jnp.concatenate([left.dense().columns, right.dense().columns]))
    if same_design and isinstance(right, Factored) and not len(left.extra):
        residuals = jnp.concatenate([left.residuals, right.residuals])
        return right._replace(residuals=residuals, levels=None)
    return left._replace(extra=jnp.concatenate([left.extra, right.dense().columns]))
