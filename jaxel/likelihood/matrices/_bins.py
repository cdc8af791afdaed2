"""The Hessian of quantile moments at K levels, from K + 1 sums over the rows.

K lines in order divide the rows into K + 1 bins, within each of which the residuals are the same
but for the row's scale. The few rows that lie between crossed lines are summed apart, so the result
is the true Hessian, on which the solver's proofs rest. `benchmarks/shortcuts.py bins` measures
the saving.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxel.likelihood.matrices._factored import Factored
from jaxel.likelihood.matrices._products import matmul, pair_products

# Bins repay their compiling only from this many levels on.
LEAST_LEVELS = 4
# Bins repay their compiling only if they save this many multiplications in each Newton step.
LEAST_SAVING = 2**20
# Rows between crossed lines are summed this many at a time, which is usually all of them.
CROSSED_ROWS = 64
# A row is in a bin if its residuals equal the bin's to within this many units of rounding error.
ROUNDINGS = 8


class Bins(NamedTuple):
    number: Int[Array, " rows"]  # how many lines lie above the row; -1 between crossed lines
    square: Float[Array, " rows"]  # of the row's scale

    def indicators(self, levels: int) -> Float[Array, "levels+1 rows"]:
        return jnp.where(self.number == jnp.arange(levels + 1)[:, None], self.square, 0)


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
