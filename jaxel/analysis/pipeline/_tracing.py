"""A user's function, traced once so that it can run inside the float64 scope.

JAX remembers the precision at which it last saw a NumPy array for as long as any trace holds that
array, whichever scope is entered since. So we keep copies of a function's constants, never its own.
"""

import gc
import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from jaxel.equations._stack import Stack
from jaxel.likelihood._equation import Equation, RowFunction, Split
from jaxel.likelihood.designs._design import static
from jaxel.runtime._warnings import warn

# With `jit` off, loops unroll. Past this many operations that would slow compilation by seconds.
MAX_UNROLLED = 2000
# A float32 constant that five digits spell out was typed as such, and has lost nothing of note.
TYPED_DIGITS = 5


@dataclass(frozen=True)
class _Program:
    """Equal programs share their compiled code."""

    identity: Hashable
    outputs: Any  # their tree structure
    jaxpr: Jaxpr = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of arguments shaped like its examples. Its constants are the pytree's leaves."""

    constants: list[Array]
    program: _Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        inputs = [
            jnp.asarray(leaf, variable.aval.dtype)  # type: ignore[attr-defined]
            for leaf, variable in zip(jax.tree.leaves(args), jaxpr.invars, strict=True)
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.program.outputs, map(jnp.asarray, outputs))


def traced(function: Callable, *example_args: PyTree, notes: list[str] | None = None) -> Any:
    """`function` as a pytree callable in float64. Call it inside the float64 scope.

    Ready equations stay what they are, and in a `Split` or a stack only the user's own parts are
    traced. A warning of float32 constants is added to `notes`.
    """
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

    result, held_numpy = _trace(function, example_args)
    if held_numpy:
        gc.collect()  # a trace's cycles would keep the user's arrays marked as float64
    if any(_is_rounded(np.asarray(constant)) for constant in result.constants):
        warn(
            "A function uses constants that JAX has already rounded to float32, so they keep only "
            "7 digits. Pass them in `data`, or as NumPy arrays that no jitted code has seen.",
            notes,
        )
    return result


def _trace(function: Callable, example_args: tuple) -> tuple[Traced, bool]:
    examples = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), example_args
    )

    def trace() -> tuple[ClosedJaxpr, PyTree]:
        # A new lambda, so that no cache keyed on the user's function outlives this call.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)

    try:
        with jax.disable_jit():  # her jitted functions' caches stay as she left them
            closed, shapes = trace()
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(
            "JAX cannot trace a function that you passed. Write it with jax.numpy in place of "
            "numpy or math, and with jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        if "32" not in str(error):
            raise
        # Her 32-bit traces still hold the arrays, and only forgetting those traces frees them.
        jax.clear_caches()
        gc.collect()
        with jax.disable_jit():
            closed, shapes = trace()
    if len(closed.jaxpr.eqns) > MAX_UNROLLED:
        closed, shapes = trace()
    # The text of a program omits the rules of custom derivatives, which the code stands for.
    inner = getattr(function, "func", function)
    identity: Any = getattr(inner, "__code__", type(inner)), _fingerprint(closed.jaxpr)
    program = _Program(identity, jax.tree.structure(shapes), closed.jaxpr)
    constants = [
        constant if isinstance(constant, jax.Array) else jnp.asarray(np.array(constant))
        for constant in closed.consts
    ]
    return Traced(constants, program), any(isinstance(c, np.ndarray) for c in closed.consts)


def _fingerprint(jaxpr: Jaxpr) -> bytes:
    digest = hashlib.sha256(str(jaxpr).encode())
    for value in _embedded(jaxpr):
        digest.update(value)
    return digest.digest()


def _embedded(jaxpr: Jaxpr) -> Iterator[bytes]:
    """What a program holds and its text does not spell out."""
    atoms = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
    yield from (np.asarray(atom.val).tobytes() for atom in atoms if isinstance(atom, Literal))
    for step in jaxpr.eqns:
        for parameter in step.params.values():
            yield from (np.asarray(c).tobytes() for c in getattr(parameter, "consts", ()))
        if "callback" in step.params:
            yield str(id(step.params["callback"])).encode()
        for inner in jaxprs_in_params(step.params):
            yield from _embedded(inner)


def _is_rounded(values: np.ndarray) -> bool:
    return values.dtype == np.float32 and any(
        np.isfinite(value) and np.float32(f"{value:.{TYPED_DIGITS}g}") != value
        for value in values.ravel()[:100]
    )


def _widened(leaf: Any) -> Array:
    """Through its shortest decimal, so that a level of 0.1 given in float32 is 0.1 again."""
    values = np.array(leaf)
    return jnp.asarray(values.astype(str).astype(float) if values.dtype == np.float32 else values)
