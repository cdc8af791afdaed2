"""Compile whole programs with the XLA options that suit many small array operations."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

# XLA's older CPU emitters compile a sampler in under half the time, and it runs no slower.
PREFERRED_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@cache
def compiler_options() -> dict[str, Any]:
    """The preferred options, or none where this XLA does not know them."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(PREFERRED_OPTIONS)
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return PREFERRED_OPTIONS


def compiled(function: Callable, **jit_options: Any) -> Callable:
    """`jax.jit`, for a function that the host calls: JAX refuses options within another `jit`."""

    @cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=compiler_options(), **jit_options)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return jitted()(*args, **kwargs)

    return call
