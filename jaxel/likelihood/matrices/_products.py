"""The matrix products that every form of the moment matrix uses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.runtime._arrays import Values, array_module


def matmul(left: Values, right: Values) -> Values:
    """Multiply at full precision: by default a GPU rounds float32 factors to ten bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def times(matrices: Values, vectors: Values) -> Values:
    """Matrices times vectors, whose leading axes broadcast."""
    if matrices.ndim == 2:
        return matmul(vectors, matrices.T)
    return matmul(matrices, vectors[..., None])[..., 0]


def squares(vectors: Values) -> Values:
    """Squared lengths along the last axis, infinite for NaN."""
    return array_module(vectors).fmin((vectors**2).sum(axis=-1), np.inf)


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
