"""Seeds and counts, as every public function reads them."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def as_key(seed: Any) -> PRNGKeyArray:
    """A typed key from an integer or from either kind of JAX key."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)
    try:
        # The words of `jax.random.key(seed)`, which would compile a program to find them.
        words = divmod(int(np.int64(operator.index(seed))) % 2**64, 2**32)
        return jax.random.wrap_key_data(
            jax.device_put(np.array(words, np.uint32)), impl="threefry2x32"
        )
    except (TypeError, OverflowError):
        raise ValueError(f"`seed` is {seed!r}: pass an integer or a JAX key.") from None


def generator_of(seed: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))


def require_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` is {value!r}: pass a whole number, at least {least}.")
    return int(value)
