"""A user's function, captured so that it can run inside the float64 scope.

JAX remembers the precision at which it last saw a NumPy array for as long as any trace holds that
array, whichever scope is entered since. So we keep copies of a function's constants, never its own.
"""

import gc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxel.likelihood._equation import Equation
from jaxel.runtime._arrays import on_device
from jaxel.runtime._warnings import warn
from jaxel.runtime.compiling._functions import Captured, Deferred, capture, capture_within
from jaxel.runtime.compiling._modules import inputs_of

# A function is traced with `jit` off, which unrolls its loops. If that gives more operations than
# this, it is traced again with `jit` on, since compiling them would take seconds.
MAX_UNROLLED = 2000
# A float32 constant of up to this many digits was typed so, and needs no warning of rounding.
TYPED_DIGITS = 5


def traced(function: Callable, *example_args: PyTree, notes: list[str] | None = None) -> Any:
    """`function` as a pytree callable in float64. Call it inside the float64 scope.

    Ready equations stay what they are, and in a `Split` or a stack only the user's own parts are
    captured. A warning of float32 constants is added to `notes`.
    """
    in_float64 = partial(_in_float64, notes=notes)
    if not isinstance(function, Equation):
        return jax.tree.map(on_device, in_float64(function, *example_args))
    equation = jax.tree.map(_widened, function, is_leaf=_is_users)
    equation = capture_within(equation, lambda moments: moments(*example_args), in_float64)
    return jax.tree.map(on_device, equation)


def _in_float64(function: Callable, *example_args: PyTree, notes: list[str] | None) -> Captured:
    function = function.function if isinstance(function, Deferred) else function
    try:
        (result, held_numpy), is_narrow = _trace(function, example_args), False
    except TypeError as error:
        # JAX may still take a user's NumPy array for 32-bit, and not mix it with 64-bit values.
        try:
            with jax.enable_x64(False):
                (result, held_numpy), is_narrow = _trace(function, example_args), True
        except Exception:  # precision was not the cause, so the first error is the one to report
            raise error from None
    if held_numpy:
        gc.collect()  # a trace's cycles would keep the user's arrays marked as float64
    if is_narrow:
        warn(
            "A function uses a NumPy array that JAX has already traced in 32 bits, so it is "
            "computed in float32. For full precision call jax.clear_caches() first.",
            notes,
        )
    elif any(_is_rounded(np.asarray(constant)) for constant in result.values):
        warn(
            "A function uses constants that JAX has already rounded to float32, so they keep only "
            "7 digits. Pass them in `data`, or as NumPy arrays that no jitted code has seen.",
            notes,
        )
    return result


def _trace(function: Callable, example_args: tuple) -> tuple[Captured, bool]:
    """The captured function, and whether it held any NumPy array as a constant."""
    examples = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)),
        inputs_of(example_args),
    )
    with jax.disable_jit():  # so that the caches of the user's jitted functions stay untouched
        captured = capture(function, *examples)
    if len(captured.steps.jaxpr.eqns) > MAX_UNROLLED:
        captured = capture(function, *examples)
    copies: list = [x if isinstance(x, jax.Array) else np.array(x) for x in captured.values]
    steps = replace(captured.steps, is_in_scope=True)
    hash(steps)  # traces the derivative rules now, at this precision and with today's globals
    held_numpy = any(isinstance(value, np.ndarray) for value in captured.values)
    return Captured(captured.numbers, copies, steps), held_numpy


def _is_users(node: Any) -> bool:
    return isinstance(node, Deferred | Captured)


def _is_rounded(values: np.ndarray) -> bool:
    return values.dtype == np.float32 and any(
        np.isfinite(value) and np.float32(f"{value:.{TYPED_DIGITS}g}") != value
        for value in values.ravel()[:100]
    )


def _widened(leaf: Any) -> Any:
    """A ready equation's array in float64, by its shortest decimal: a float32 0.1 becomes 0.1."""
    if _is_users(leaf):
        return leaf
    values = np.array(leaf)
    return jnp.asarray(values.astype(str).astype(float) if values.dtype == np.float32 else values)
