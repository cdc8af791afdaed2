"""A Newton step's sums over the rows, laid out once for each solve.

A CPU multiplies matrices faster when the right factor has the rows on its first axis, and a width
that fills its vector units: see `benchmarks/shortcuts.py right_factors`.

Quantile moments at K levels need only K + 1 sums over the rows. K lines in order divide the rows
into K + 1 *bins*, within each of which the residuals are the same but for the row's scale. The few
rows that lie between crossed lines are summed apart, so the result is the true Hessian, on which
the solver's proofs rest. `benchmarks/shortcuts.py bins` measures the saving.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxel.likelihood.dual._families import Family, Rows
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import (
    MANY_ROWS,
    Factored,
    Matrix,
    head_index,
    pair_products,
    summed_over_rows,
)

# XLA's matrix kernel on a CPU takes this many columns first, so a narrower factor is padded.
LEAST_WIDTH = 8
# XLA's matrix kernel on a CPU takes a factor's further columns this many at a time.
WIDTH_STEP = 4
# With many rows, a right factor of more entries than this (32 MB) is formed a slab at a time.
KEPT_ENTRIES = 2**22
# Bins repay their compiling only from this many levels on.
LEAST_LEVELS = 4
# Bins repay their compiling only if they save this many multiplications in each Newton step.
LEAST_SAVING = 2**20
# Rows between crossed lines are summed this many at a time, which is usually all of them.
CROSSED_ROWS = 64
# A row is in a bin if its residuals equal the bin's to within this many units of rounding error.
ROUNDINGS = 8

SystemAt = Callable[[Rows], Float[Array, "equations equations+1"]]


class Bins(NamedTuple):
    number: Int[Array, " rows"]  # how many lines lie above the row; -1 between crossed lines
    square: Float[Array, " rows"]  # of the row's scale

    def indicators(self, levels: int) -> Float[Array, "levels+1 rows"]:
        return jnp.where(self.number == jnp.arange(levels + 1)[:, None], self.square, 0)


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


def bins_of(matrix: Factored) -> Bins | None:
    """The rows' bins, for quantile moments that are large enough to gain by them."""
    residuals, (terms, rows) = matrix.residuals, matrix.design.shape
    levels = len(residuals)
    saving = (levels + 1) * (levels - 2) / 2 * terms * (terms + 1) / 2 * rows
    if matrix.levels is None or levels < LEAST_LEVELS or saving < LEAST_SAVING:
        return None
    number = jnp.sum(residuals > 0, axis=0, dtype=jnp.int32)
    unscaled = _residuals_in(number, matrix)
    scale = residuals[0] / unscaled[0]
    slack = ROUNDINGS * jnp.finfo(residuals.dtype).eps * jnp.abs(residuals)
    is_in_order = (jnp.abs(residuals - scale * unscaled) <= slack).all(axis=0)
    return Bins(jnp.where(is_in_order, number, -1), scale**2)


def pair_sums(matrix: Factored, bins: Bins) -> Callable[[Array, Array], Array]:
    """From the bins' sums of the design's products, and the weights, the sums for pairs of levels.

    Those are `(pair_products(residuals) * weights) @ pair_products(design).T`.
    """
    levels, rows = matrix.residuals.shape
    of_bins = pair_products(_residuals_in(jnp.arange(levels + 1), matrix))
    # The crossed rows' numbers come first, and the rest point past the last row.
    is_crossed, size = bins.number < 0, -(-rows // CROSSED_ROWS) * CROSSED_ROWS
    places = jnp.where(is_crossed, jnp.cumsum(is_crossed) - 1, size)
    crossed = jnp.full(size, rows).at[places].set(jnp.arange(rows), mode="drop")
    batches = -(-is_crossed.sum() // CROSSED_ROWS)

    def sums_at(bin_sums: Array, weights: Array) -> Array:
        def add_crossed(batch: Array, total: Array) -> Array:
            chosen = crossed.reshape(-1, CROSSED_ROWS)[batch]
            left, right = (
                pair_products(part.at[:, chosen].get(mode="clip"))
                for part in (matrix.residuals, matrix.design)
            )
            return total + matmul(left * weights.at[chosen].get(mode="fill", fill_value=0), right.T)

        terms = len(matrix.design)
        total = matmul(of_bins, bin_sums[:, : terms * (terms + 1) // 2])
        return jax.lax.fori_loop(0, batches, add_crossed, total)

    return sums_at


def _residuals_in(numbers: Int[Array, " bins"], matrix: Factored) -> Float[Array, "levels bins"]:
    """The residuals `1{below} - τ` of each bin, where bin b lies below the b highest lines."""
    assert matrix.levels is not None
    taus = matrix.levels.astype(matrix.dtype)
    higher = jnp.sum(taus > taus[:, None], axis=1, keepdims=True)
    return (higher < numbers).astype(taus.dtype) - taus[:, None]
