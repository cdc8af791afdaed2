"""Compile whole programs with the XLA options that suit many small array operations."""

import math
import re
from collections.abc import Callable
from functools import cache, wraps
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxel.likelihood._small_batches import UNSPLIT_OPERATIONS

# With its older emitters XLA compiles a sampler for the CPU in half the time, and it runs no
# slower. A lower optimisation level saves more, but makes fused concatenations ten times slower.
PREFERRED_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}

_LAPACK_CALL = re.compile(r"@lapack_\w(\w+?)_ffi\(.* : \((.*?)\) ->")
_SHAPE = re.compile(r"tensor<([\dx]+)x[a-z]")
# Operations as a multiple of rows × columns × the lesser. Iterative routines take up to 20.
_COST_FACTORS = {"potrf": 1, "getrf": 1, "geqrf": 2}
_BLOCKS: WeakKeyDictionary = WeakKeyDictionary()


@cache
def compiler_options() -> dict[str, Any]:
    """The preferred options, or none on an accelerator or where this XLA does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(PREFERRED_OPTIONS)
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return PREFERRED_OPTIONS


def compiled(function: Callable, **jit_options: Any) -> Callable:
    """`jax.jit`, for a function that the host calls: JAX refuses options within another `jit`."""

    lazily = cache(lambda: jitted(function, **jit_options))  # so that importing starts no backend

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return lazily()(*args, **kwargs)

    return call


def jitted(function: Callable, **jit_options: Any) -> Any:
    return jax.jit(function, compiler_options=compiler_options(), **jit_options)


def may_block_the_pool(program: Any, *args: Any) -> bool:
    """Whether a jitted program makes a LAPACK call that `in_small_batches` would have divided."""
    traced = program.trace(*args)
    if traced.jaxpr not in _BLOCKS:
        calls = _LAPACK_CALL.findall(traced.lower().as_text())
        _BLOCKS[traced.jaxpr] = any(_is_split(*call) for call in calls)
    return _BLOCKS[traced.jaxpr]


def _is_split(routine: str, operands: str) -> bool:
    first, *others = ([*map(int, sizes.split("x"))] for sizes in _SHAPE.findall(operands))
    batch, (rows, columns) = math.prod(first[:-2]), first[-2:]
    if routine == "trsm":
        operations = rows * math.prod(others[0][-2:])
    else:
        operations = _COST_FACTORS.get(routine, 20) * rows * columns * min(rows, columns)
    return batch > 1 and batch * operations >= UNSPLIT_OPERATIONS
