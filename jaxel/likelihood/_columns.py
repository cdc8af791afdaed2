"""A user's columns as arrays that mean the same however they arrive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxel.runtime._arrays import is_traced, on_device
from jaxel.runtime._rounding_steps import LARGEST_EXACT


def as_column(values: Any) -> Array:
    """An array of a type in which the moments' arithmetic does not overflow."""
    if not isinstance(values, jax.Array):
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        values = np.array(values)  # a copy, which the user cannot change later
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"The data hold values of type {values.dtype} where numbers belong: convert that "
                "column to numbers, or leave it out."
            )
    dtype = _wide_type(values)
    return on_device(values if values.dtype == dtype else values.astype(dtype))


def _wide_type(values: Any) -> Any:
    """The dtype for a column.

    Integers stay integers, which can index, unless their squares overflow.
    """
    if not jnp.issubdtype(values.dtype, jnp.integer):
        return np.float32 if values.dtype == np.float16 else values.dtype
    widest = jnp.result_type(int)
    if is_traced(values) or not getattr(values, "is_fully_addressable", True):
        return widest
    values, limit = np.asarray(values), np.iinfo(widest).max
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    is_quantity = largest**2 > limit and largest <= LARGEST_EXACT
    return jnp.result_type(float) if is_quantity or largest > limit else widest


def aligned(data: PyTree, options: dict[str, Any]) -> tuple[PyTree, dict[str, Any]]:
    """Put every pandas Series or frame in the order of the data's first."""
    parts = list(data.values()) if isinstance(data, dict) else data  # JAX would sort the keys
    index = next((leaf.index for leaf in jax.tree.leaves(parts) if hasattr(leaf, "iloc")), None)
    if index is None:
        return data, options

    def in_order(name: str, values: Any) -> Any:
        if not hasattr(values, "iloc") or values.index.equals(index):
            return values
        if not values.index.is_unique or (places := values.index.get_indexer(index)).min() < 0:
            raise ValueError(
                f"The index of {name} repeats labels, or lacks some of the data's, so their rows "
                "cannot be matched. Give them one index, or use `.to_numpy()` to go by position."
            )
        return values.iloc[places]

    data = jax.tree.map_with_path(
        lambda path, leaf: in_order(f"data{jax.tree_util.keystr(path)}", leaf), data
    )
    return data, {name: in_order(f"`{name}`", values) for name, values in options.items()}
