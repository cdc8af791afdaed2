"""A Newton step's passes over the rows, laid out once for each solve.

A CPU multiplies matrices twice as fast when the right factor has the rows on its first axis, and a
width that fills its vector units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood._matrices import (
    MANY_ROWS,
    Factored,
    Matrix,
    head_index,
    matmul,
    pair_products,
    summed_over_rows,
)

VECTOR_WIDTH = 4
# Past this many entries (32 MB) a design's products are formed anew in each step, not kept.
KEPT_PRODUCT_ENTRIES = 2**22

Rows = Float[Array, " rows"]
SystemAt = Callable[[Rows, Rows], Float[Array, "equations equations+1"]]


class NormalEquations(NamedTuple):
    system_at: SystemAt  # (slope, curvature) -> [Gᵀ diag(curvature) G | Gᵀ slope]
    project: Callable[[Float[Array, " equations"]], Rows]  # v -> G v


def normal_equations(matrix: Matrix) -> NormalEquations:
    rows = matrix.shape[0]
    terms = len(matrix.design) if isinstance(matrix, Factored) else None
    if rows < MANY_ROWS or (terms and rows * terms**2 / 2 < KEPT_PRODUCT_ENTRIES):
        return NormalEquations(_prepared(matrix), matrix.project)

    def of_slab(matrix: Matrix, slope: Rows, curvature: Rows) -> Array:
        return _prepared(matrix)(slope, curvature)

    return NormalEquations(lambda *rows: summed_over_rows(of_slab, matrix, *rows), matrix.project)


def _prepared(matrix: Matrix) -> SystemAt:
    return _of_factored(matrix) if isinstance(matrix, Factored) else _of_dense(matrix)


def _of_dense(matrix: Matrix) -> SystemAt:
    columns = matrix.dense().columns
    size, right = len(columns), _as_right_factor(columns)

    def system_at(slope: Rows, curvature: Rows) -> Array:
        hessian = matmul(columns * curvature, right)[:, :size]
        return jnp.concatenate([hessian, matmul(columns, slope)[:, None]], axis=1)

    return system_at


def _of_factored(matrix: Factored) -> SystemAt:
    residuals, extra = matrix.residuals, matrix.extra
    design, products = map(_as_right_factor, (matrix.design, pair_products(matrix.design)))
    blocks, terms = len(residuals), len(matrix.design)

    def system_at(slope: Rows, curvature: Rows) -> Array:
        packed = matmul(pair_products(residuals) * curvature, products)
        head = packed.ravel()[head_index(blocks, terms, packed.shape[1])]
        # The further columns' part of the Hessian is a sum over rows of the gradient's kind.
        weights = jnp.concatenate([extra * curvature, slope[None]])
        sums = matmul(weights[:, None] * residuals, design)[..., :terms].reshape(len(weights), -1)
        system = jnp.concatenate([head, sums.T], axis=1)
        if not len(extra):
            return system
        last = jnp.concatenate([sums[:-1], matmul(extra, weights.T)], axis=1)
        return jnp.concatenate([system, last])

    return system_at


def _as_right_factor(columns: Float[Array, "size rows"]) -> Float[Array, "rows padded"]:
    padded = jnp.pad(columns.T, ((0, 0), (0, -len(columns) % VECTOR_WIDTH)))
    return jax.lax.optimization_barrier(padded)  # or XLA folds the transpose into the product
