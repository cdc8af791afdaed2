"""A user's function, traced once so that it can run inside the float64 scope.

JAX remembers the precision at which it last saw a NumPy array for as long as any trace holds that
array, whichever scope is entered since. So we keep copies of a function's constants, never its own.
"""

import gc
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PyTree

from jaxel.equations._stack import Stack
from jaxel.likelihood._equation import Equation, RowFunction, Split
from jaxel.runtime._arrays import static
from jaxel.runtime._warnings import warn
from jaxel.runtime.compiling._callbacks import with_wide_callbacks
from jaxel.runtime.compiling._functions import Versioned
from jaxel.runtime.compiling._jaxprs import (
    derivative_fingerprint,
    fingerprint,
    has_callback,
    is_reverse_only,
    with_numbers_as_inputs,
)
from jaxel.runtime.compiling._modules import unknowns_of, with_modules
from jaxel.runtime.compiling._reverse_only import with_forward_rule
from jaxel.runtime.compiling._untraceable import explaining_untraceable

# A function is traced with `jit` off, which unrolls its loops. If that gives more operations than
# this, it is traced again with `jit` on, since compiling them would take seconds.
MAX_UNROLLED = 2000
# A float32 constant of up to this many digits was typed so, and needs no warning of rounding.
TYPED_DIGITS = 5


@dataclass(frozen=True)
class _Program:
    """A traced function without its numbers. Equal programs share their compiled code."""

    identity: tuple[str, Hashable]  # of its steps, and of its derivative rules
    outputs: Any  # their tree structure
    jaxpr: Jaxpr = field(compare=False)  # of the constants, the numbers, then the arguments
    is_reverse_only: bool
    has_callback: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of arguments shaped like its examples. Its constants are the pytree's leaves."""

    constants: list[Array]
    numbers: Array  # the scalars written in it, so that another value compiles nothing
    program: _Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        run: Callable = partial(jax.core.eval_jaxpr, self.program.jaxpr, [])
        if self.program.is_reverse_only:
            run = with_forward_rule(run)
        if self.program.has_callback:
            run = with_wide_callbacks(run)
        outputs = run(*self.inputs(*args))
        return jax.tree.unflatten(self.program.outputs, map(_in_double, outputs))

    def inputs(self, *args: PyTree) -> list[Array]:
        """The program's inputs for these arguments, in the types with which it was traced."""
        jaxpr: Any = self.program.jaxpr  # JAX's stubs give a variable no dtype
        given = [*jnp.unstack(self.numbers), *jax.tree.leaves(unknowns_of(args))]
        inputs = [
            jnp.asarray(leaf, variable.aval.dtype)
            for leaf, variable in zip(given, jaxpr.invars[len(self.constants) :], strict=True)
        ]
        return [*self.constants, *inputs]

    def digest(self) -> str:
        """The same, in any process, for functions with the same steps and constants."""
        return fingerprint(self.program.jaxpr, self.constants, self.numbers, portable=True)


def traced(function: Callable, *example_args: PyTree, notes: list[str] | None = None) -> Any:
    """`function` as a pytree callable in float64. Call it inside the float64 scope.

    Ready equations stay what they are, and in a `Split` or a stack only the user's own parts are
    traced. A warning of float32 constants is added to `notes`.
    """
    if isinstance(function, Versioned):
        function = function.function
    if isinstance(function, Split):
        row, pair = example_args[0], example_args[-1]
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError("The parameter of split moments is a pair: pass (theta1, theta2).")
        return Split(
            function.g and traced(function.g, row, pair[0], notes=notes),
            function.h and traced(function.h, row, *pair, notes=notes),
        )
    if isinstance(function, Stack):
        return Stack([traced(part, *example_args, notes=notes) for part in function.parts])
    if isinstance(function, RowFunction):
        return RowFunction(traced(function.function, *example_args, notes=notes))
    if isinstance(function, Equation):
        return jax.tree.map(_widened, function)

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
    elif any(_is_rounded(np.asarray(constant)) for constant in result.constants):
        warn(
            "A function uses constants that JAX has already rounded to float32, so they keep only "
            "7 digits. Pass them in `data`, or as NumPy arrays that no jitted code has seen.",
            notes,
        )
    return result


def _trace(function: Callable, example_args: tuple) -> tuple[Traced, bool]:
    """The traced function, and whether it held any NumPy array as a constant."""
    examples = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)),
        unknowns_of(example_args),
    )

    def trace() -> tuple[ClosedJaxpr, PyTree]:
        # A new function, so that no cache keyed on the user's own outlives this call.
        def call(*args: PyTree) -> PyTree:
            with explaining_untraceable():
                return unknowns_of(with_modules(function)(*with_modules(args)))

        return jax.make_jaxpr(call, return_shape=True)(*examples)

    with jax.disable_jit():  # so that the caches of the user's jitted functions stay untouched
        closed, shapes = trace()
    if len(closed.jaxpr.eqns) > MAX_UNROLLED:
        closed, shapes = trace()
    constants = [
        constant if isinstance(constant, jax.Array) else jax.device_put(np.array(constant))
        for constant in closed.consts
    ]
    jaxpr, numbers = with_numbers_as_inputs(closed.jaxpr)
    identity = fingerprint(jaxpr), derivative_fingerprint(jaxpr, len(jax.tree.leaves(examples)))
    kinds = is_reverse_only(jaxpr), has_callback(jaxpr)
    program = _Program(identity, jax.tree.structure(shapes), jaxpr, *kinds)
    result = Traced(constants, jax.device_put(np.array(numbers, float)), program)
    return result, any(isinstance(constant, np.ndarray) for constant in closed.consts)


def _in_double(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if leaf.dtype == np.float32 else leaf


def _is_rounded(values: np.ndarray) -> bool:
    return values.dtype == np.float32 and any(
        np.isfinite(value) and np.float32(f"{value:.{TYPED_DIGITS}g}") != value
        for value in values.ravel()[:100]
    )


def _widened(leaf: Any) -> Array:
    """A ready equation's array in float64, by its shortest decimal, so that a float32
    0.1 is 0.1."""
    values = np.array(leaf)
    return jnp.asarray(values.astype(str).astype(float) if values.dtype == np.float32 else values)
