"""Arrays that may be NumPy's on the host, or JAX's tracers inside compiled code."""

from dataclasses import field
from typing import Any

import jax


def static(default: Any = None) -> Any:
    """A field of a pytree dataclass that is part of the compiled code, not an argument to it."""
    return field(default=default, metadata={"static": True})


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in values)


def on_device(values: Any) -> jax.Array:
    """Like `jnp.asarray`, which would compile a program for each shape."""
    return values if isinstance(values, jax.Array) else jax.device_put(values)
