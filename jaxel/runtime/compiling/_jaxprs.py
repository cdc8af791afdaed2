"""Tell whether two traced programs compute the same thing."""

import hashlib
import re
import uuid
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxprs_in_params, primitives

# Two machines that compute the same constant agree on this many of its 52 bits.
PORTABLE_BITS = 36

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_PUBLIC = {
    each
    for module in (jax.lax, jax.lax.linalg, primitives)
    for each in vars(module).values()
    if isinstance(each, Primitive)
}


def fingerprint(*parts: Any, portable: bool = False) -> str:
    """A hash of jaxprs, with their constants, and of arrays. It omits custom derivative rules.

    A program with a host callback matches no other, since what that does is not in it. A
    `portable` hash is for files: it ignores callbacks and the last bits of numbers.
    """
    digest = hashlib.sha256()
    for piece in _pieces(parts, portable):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
        digest.update(b"|")
    return digest.hexdigest()


def has_custom_derivative(jaxpr: Jaxpr) -> bool:
    return any(
        _is_custom_derivative(step)
        or any(map(has_custom_derivative, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether every step is one of JAX's public primitives, and so means the same anywhere."""
    return all(
        step.primitive in _PUBLIC and all(map(is_self_contained, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _is_custom_derivative(step: Any) -> bool:
    return step.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _pieces(value: Any, portable: bool) -> Iterator[str | bytes]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _pieces(getattr(value, "consts", []), portable)
        yield from _steps(getattr(value, "jaxpr", value), portable)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for each in value:
            yield from _pieces(each, portable)
    elif isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}"
        yield _bytes(value, portable)
    else:
        yield _ADDRESS.sub("", str(value))


def _steps(jaxpr: Jaxpr, portable: bool) -> Iterator[str | bytes]:
    numbers: dict[Any, int] = {}

    def atoms(each: Any) -> Iterator[str | bytes]:
        yield f"[{len(each)}"
        for atom in each:
            yield atom.aval.str_short()
            if isinstance(atom, Literal):
                yield _bytes(atom.val, portable)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for step in jaxpr.eqns:
        yield step.primitive.name
        yield from atoms([*step.invars, *step.outvars])
        for name, value in sorted(step.params.items()):
            if name == "callback":
                yield "" if portable else uuid.uuid4().hex
            elif value is not None and (name == "call_jaxpr" or not _is_custom_derivative(step)):
                yield name
                yield from _pieces(value, portable)
    yield from atoms(jaxpr.outvars)


def _bytes(value: Any, portable: bool) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    value = np.asarray(value)
    if portable and value.dtype == np.float64:
        fraction, exponent = np.frexp(value)
        value = np.ldexp(np.round(fraction * 2.0**PORTABLE_BITS), exponent - PORTABLE_BITS)
    return value.tobytes()
