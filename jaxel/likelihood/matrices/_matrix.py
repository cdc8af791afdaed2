"""Choose and combine the forms of the moment matrix G, and sum over its rows.

Every form offers the three products that the solver needs: `project`, `total` and `gram`. Rows of G
lie along the last axis, so that every pass over them reads contiguous memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood.matrices._dense import Dense, Tall
from jaxel.likelihood.matrices._factored import MAX_PRODUCT_ENTRIES, Factored, row_products
from jaxel.likelihood.matrices._partly_seen import PartlySeen

# From this many rows on, a CPU sums over them in slabs.
MANY_ROWS = 2**13
# The rows of a slab, which are few enough to stay in a core's cache.
SLAB_ROWS = 2**9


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
