"""The matrix products that every form of the moment matrix uses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Up to this many columns, their products are joined from slices, which is quicker than a gather.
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
