"""A Newton step's sums over the rows, laid out once for each solve.

A CPU multiplies matrices faster when the right factor has the rows on its first axis, and a width
that fills its vector units: see `benchmarks/shortcuts.py right_factors`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood.dual._families import Family, Rows
from jaxel.likelihood.matrices._bins import Bins, bins_of, pair_sums
from jaxel.likelihood.matrices._factored import Factored
from jaxel.likelihood.matrices._matrix import MANY_ROWS, Matrix, summed_over_rows
from jaxel.likelihood.matrices._products import head_index, matmul, pair_products

# XLA's matrix kernel on a CPU takes this many columns first, so a narrower factor is padded.
LEAST_WIDTH = 8
# XLA's matrix kernel on a CPU takes a factor's further columns this many at a time.
WIDTH_STEP = 4
# With many rows, a right factor of more entries than this (32 MB) is formed a slab at a time.
KEPT_ENTRIES = 2**22

SystemAt = Callable[[Rows], Float[Array, "equations equations+1"]]


def normal_equations(matrix: Matrix, counts: Rows | None, family: Family) -> SystemAt:
    """The function from the scores to the dual's `[Hessian | gradient]`, the Hessian negated."""
    if not isinstance(matrix, Factored):
        return _of_dense(matrix, counts, family)
    by_pairs = _of_factored(matrix, counts, family)
    if not matrix.has_large_products:
        return by_pairs
    # A CPU forms the pairs' products a slab at a time, but an accelerator would hold them all.
    dense = _of_dense(matrix, counts, family)
    return lambda scores: jax.lax.platform_dependent(scores, cpu=by_pairs, default=dense)


def _of_dense(matrix: Matrix, counts: Rows | None, family: Family) -> SystemAt:
    rows, size = matrix.shape
    # Many rows are read a slab at a time, and a kept copy would only double what is read.
    kept = _right_factor(matrix.dense().columns) if rows < MANY_ROWS else None

    def sums(slab: Matrix, scores: Rows, counts: Rows | None, right: Array | None) -> Array:
        columns, (slope, curvature) = slab.dense().columns, _weights(family, scores, counts)
        # The gradient is one more row of the Hessian's product, where it is nearly free.
        left = jnp.concatenate([columns * curvature, slope[None]])
        return matmul(left, _right_factor(columns) if right is None else right)

    return lambda scores: summed_over_rows(sums, matrix, scores, counts, kept)[:, :size].T


def _of_factored(matrix: Factored, counts: Rows | None, family: Family) -> SystemAt:
    blocks, (terms, rows) = len(matrix.residuals), matrix.design.shape
    bins = bins_of(matrix)

    def factors(design: Array) -> tuple[Array, Array]:
        return _right_factor(design), _right_factor(pair_products(design))

    kept = factors(matrix.design) if _is_kept(rows, terms * (terms + 1) // 2) else None

    def sums(slab: Factored, scores: Rows, counts: Rows | None, right: tuple, bins: Bins) -> tuple:
        slope, curvature = _weights(family, scores, counts)
        design, products = right or factors(slab.design)
        left = pair_products(slab.residuals) if bins is None else bins.indicators(blocks)
        # The Hessian's entries for the extra columns are weighted totals, as the gradient is, so
        # one product gives both.
        weights = jnp.concatenate([slab.extra * curvature, slope[None]])
        across = matmul(weights[:, None] * slab.residuals, design)
        return matmul(left * curvature, products), across, matmul(slab.extra, weights.T)

    with_crossed = None if bins is None else pair_sums(matrix, bins)

    def system_at(scores: Rows) -> Array:
        packed, across, corner = summed_over_rows(sums, matrix, scores, counts, kept, bins)
        if with_crossed is not None:
            packed = with_crossed(packed, _weights(family, scores, counts)[1])
        head = packed.ravel()[head_index(blocks, terms, packed.shape[1])]
        across = across[..., :terms].reshape(len(across), -1)
        system = jnp.concatenate([head, across.T], axis=1)
        if not len(corner):
            return system
        return jnp.concatenate([system, jnp.concatenate([across[:-1], corner], axis=1)])

    return system_at


def _weights(family: Family, scores: Rows, counts: Rows | None) -> tuple[Rows, Rows]:
    slope, curvature = family.slope(scores), family.curvature(scores)
    return (slope, curvature) if counts is None else (counts * slope, counts * curvature)


def _is_kept(rows: int, width: int) -> bool:
    return rows < MANY_ROWS or rows * width <= KEPT_ENTRIES


def _right_factor(columns: Float[Array, "size rows"]) -> Float[Array, "rows padded"]:
    spare = max(LEAST_WIDTH - len(columns), -len(columns) % WIDTH_STEP)
    padded = jnp.pad(columns.T, ((0, 0), (0, spare)))
    return jax.lax.optimization_barrier(padded)  # or XLA folds the transpose into the product
