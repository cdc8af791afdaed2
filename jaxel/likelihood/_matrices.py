"""The moment matrix G, as the three products that the solver needs of it.

Rows of G lie along the last axis, so that every pass over them reads contiguous memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Past this many entries (128 MB) the products of a design cost more memory than they save time.
MAX_PRODUCT_ENTRIES = 2**24
# From this many rows a CPU sums over them in slabs, whose temporaries stay in its cache.
MANY_ROWS = 2**13
SLAB_ROWS = 2**9
# XLA joins this many arrays in one kernel, which is quicker than a gather.
FUSED_PIECES = 5
# A CPU's matrix kernel takes this many single-precision columns at a time, and is slow for fewer.
SINGLE_WIDTH = 16


def matmul(left: Array, right: Array) -> Array:
    """Multiply at full precision: by default a GPU rounds float32 factors to ten bits."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def single_precision_factor(xp: Any, values: Any) -> Any:
    """The right factor of a product, with columns of zeros to fill the kernel's width."""
    spare = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % SINGLE_WIDTH)]
    return xp.pad(values.astype(np.float32), spare)


class Dense(NamedTuple):
    """Any moment matrix."""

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
        return Dense(_finite_unless(keep, self.columns))

    def slab(self, cut: Callable) -> "Dense":
        """The rows that `cut(array, axis=)` takes."""
        return Dense(cut(self.columns, axis=1))


class Tall(NamedTuple):
    """A user's matrix of many rows, left as it lies: transposing it costs as much as solving."""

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
        return Tall(_finite_unless(keep[..., None], self.values))

    def slab(self, cut: Callable) -> Dense:
        return Dense(jax.lax.optimization_barrier(cut(self.values, axis=0).T))


class Factored(NamedTuple):
    """Rows `residuals_i ⊗ design_i`, then any further dense columns.

    Only the residuals differ between chains, so under `vmap` all chains' Hessians are one matrix
    product with the products of the design's columns.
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

    def project(self, vector: Float[Array, " equations"]) -> Float[Array, " rows"]:
        head, tail = jnp.split(vector, [len(vector) - len(self.extra)])
        fitted = matmul(head.reshape(len(self.residuals), -1), self.design)
        # Row by row, or XLA stores all the products before it adds them.
        terms = [*map(jnp.multiply, self.residuals, fitted), *(self.extra * tail[:, None])]
        return sum(terms[1:], terms[0])

    def total(self, weights: Float[Array, " rows"]) -> Float[Array, " equations"]:
        head = matmul(self.residuals * weights, self.design.T).ravel()
        return jnp.concatenate([head, matmul(self.extra, weights)])

    def gram(self, weights: Float[Array, " rows"]) -> Float[Array, "equations equations"]:
        blocks, terms = len(self.residuals), len(self.design)
        packed = matmul(pair_products(self.residuals) * weights, pair_products(self.design).T)
        head = packed.ravel()[head_index(blocks, terms, packed.shape[1])]
        if not len(self.extra):
            return head
        tail = jax.vmap(self.total)(self.extra * weights)
        return jnp.concatenate([jnp.concatenate([head, tail[:, : len(head)].T], axis=1), tail])

    def dense(self) -> Dense:
        return Dense(jnp.concatenate([_outer(self.residuals, self.design), self.extra]))

    def scaled(self, factors: Float[Array, " rows"]) -> "Factored":
        return self._replace(residuals=self.residuals * factors, extra=self.extra * factors)

    def masked(self, keep: Bool[Array, "#rows"]) -> "Factored":
        return self._replace(
            residuals=jnp.where(keep, self.residuals, 0), extra=jnp.where(keep, self.extra, 0)
        )

    def finite_unless(self, keep: Bool[Array, " rows"]) -> "Factored":
        residuals, extra = (_finite_unless(keep, part) for part in (self.residuals, self.extra))
        return self._replace(residuals=residuals, extra=extra)

    def slab(self, cut: Callable) -> "Factored":
        return Factored(*(cut(part, axis=1) for part in (self.residuals, self.design, self.extra)))


Matrix = Dense | Tall | Factored


def _finite_unless(keep: Array, values: Array) -> Array:
    return jnp.where(keep | jnp.isfinite(values), values, 0)


def summed_over_rows(function: Callable, matrix: Matrix, *vectors: Any) -> Any:
    """`function(matrix, *vectors)`, which must be a sum over the rows that its arguments share."""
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
    has_many = rows >= MANY_ROWS
    if (SLAB_ROWS if has_many else rows) * terms * (terms + 1) // 2 > MAX_PRODUCT_ENTRIES:
        return Dense(_outer(residuals, design))
    # The design stays finite and its faults move to the residuals, so that masking a row or a
    # chain never has to touch what all chains share.
    finite = jnp.isfinite(design).all(axis=0)
    design = jnp.where(finite, design, 0)
    residuals = jnp.where(finite, residuals, jnp.nan)
    return Factored(residuals, design, jnp.zeros((0, rows), dtype), levels)


def beside(left: Matrix, right: Matrix, *, same_design: bool = False) -> Matrix:
    """The equations of `left`, then those of `right`, with as much structure as survives."""
    if not isinstance(left, Factored) or left.dtype != right.dtype:
        return Dense(jnp.concatenate([left.dense().columns, right.dense().columns]))
    if same_design and isinstance(right, Factored) and not len(left.extra):
        residuals = jnp.concatenate([left.residuals, right.residuals])
        return right._replace(residuals=residuals, levels=None)
    return left._replace(extra=jnp.concatenate([left.extra, right.dense().columns]))


def _outer(residuals: Array, design: Array) -> Array:
    return (residuals[:, None] * design).reshape(-1, design.shape[1])


def pair_products(columns: Float[Array, "size rows"]) -> Float[Array, "pairs rows"]:
    """Each distinct product of two columns, in the order of `np.triu_indices`."""
    if len(columns) <= FUSED_PIECES:
        return jnp.concatenate([columns[first] * columns[first:] for first in range(len(columns))])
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
