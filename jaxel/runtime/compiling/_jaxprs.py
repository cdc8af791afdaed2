"""Look inside a traced program, which JAX calls a jaxpr.

This tells whether two programs compute the same thing and which inputs a program uses, and it turns
a program's numbers into arguments. Each step of a jaxpr is one operation, which JAX calls an
equation.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array

# Two machines that compute the same constant agree on this many of its mantissa's 52 bits.
PORTABLE_BITS = 36

# How the names of the operations that index an array begin.
INDEXINGS = "gather", "scatter", "dynamic_slice", "dynamic_update_slice"

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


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


def all_steps(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every equation of the program, including those within its loops, branches and calls."""
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from all_steps(inner)


def is_reverse_only(jaxpr: Jaxpr) -> bool:
    """Whether the program holds a `custom_vjp` that no `custom_jvp` around it overrules."""
    return any(
        step.primitive.name.startswith("custom_vjp")
        or any(map(is_reverse_only, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
        if not step.primitive.name.startswith("custom_jvp")
    )


def has_open_work(jaxpr: Jaxpr) -> bool:
    """Whether the program's time may depend on its values: by a loop, or by code outside JAX."""
    return any(
        name in ("while", "ffi_call") or name.endswith("callback")
        for name in (step.primitive.name for step in all_steps(jaxpr))
    )


def has_callback(jaxpr: Jaxpr) -> bool:
    return any(step.primitive.name == "pure_callback" for step in all_steps(jaxpr))


def with_steps_replaced(jaxpr: Any, name: str, replacement: Callable) -> Any:
    """The program with `replacement(params, *inputs)` for each step of that name, however deep.

    It takes any parameter of a step, and returns as it is one that holds no program.
    """
    if type(jaxpr) is tuple:
        return tuple(with_steps_replaced(item, name, replacement) for item in jaxpr)
    if isinstance(jaxpr, ClosedJaxpr) and not isinstance(jaxpr, Jaxpr):
        return ClosedJaxpr(with_steps_replaced(jaxpr.jaxpr, name, replacement), jaxpr.consts)
    if not isinstance(jaxpr, Jaxpr) or all(x.primitive.name != name for x in all_steps(jaxpr)):
        return jaxpr

    def replaced(step: Any) -> Any:
        if step.primitive.name != name:
            params = {
                key: with_steps_replaced(x, name, replacement) for key, x in step.params.items()
            }
            return step.replace(params=params)
        call = jax.jit(lambda *inputs: replacement(step.params, *inputs))
        with jax.disable_jit(False):
            (one_step,) = jax.make_jaxpr(call)(*(atom.aval for atom in step.invars)).eqns
        return one_step.replace(invars=step.invars, outvars=step.outvars)

    return jaxpr.replace(eqns=[*map(replaced, jaxpr.eqns)])


def is_unguarded_index(step: Any) -> bool:
    """Whether a step indexes an array, and does not say what an index out of bounds should give."""
    if not step.primitive.name.startswith(INDEXINGS):
        return False
    # Functions such as `jnp.repeat` and `jnp.histogram` write out of bounds on purpose.
    frames = getattr(step.source_info.traceback, "frames", ())
    if any(frame.file_name.endswith("lax_numpy.py") for frame in frames):
        return False
    # The default fill is NaN, or for integers the extreme of their type.
    fill = step.params.get("fill_value")
    is_filled = fill is not None and abs(fill) < np.iinfo(np.int32).max
    return not is_filled and step.params.get("mode") != jax.lax.GatherScatterMode.CLIP


def used_inputs(jaxpr: Jaxpr) -> list[int]:
    """The positions of the arguments on which some result depends."""
    needed = set(map(id, jaxpr.outvars))
    for step in reversed(jaxpr.eqns):
        if needed.intersection(map(id, step.outvars)):
            needed.update(map(id, step.invars))
    return [place for place, variable in enumerate(jaxpr.invars) if id(variable) in needed]


def _is_custom_derivative(step: Any) -> bool:
    return step.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _pieces(value: Any, portable: bool) -> Iterator[str | bytes]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _pieces(getattr(value, "consts", []), portable)
        yield from _steps(getattr(value, "jaxpr", value), portable)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _pieces(item, portable)
    elif isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}"
        yield _bytes(value, portable)
    else:
        yield _ADDRESS.sub("", str(value))


def _steps(jaxpr: Jaxpr, portable: bool) -> Iterator[str | bytes]:
    """The program in a form that does not depend on the names of its variables."""
    numbers: dict[Any, int] = {}

    def atoms(operands: Any) -> Iterator[str | bytes]:
        yield f"[{len(operands)}"
        for atom in operands:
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


def with_numbers_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[float]]:
    """The program with its constants and its float literals as first arguments, and those literals.

    A function then compiles once for any values of its numbers. Literals within a branch, a loop or
    a custom derivative stay where they are.
    """
    variables: list[Var] = []
    numbers: list[float] = []

    def lifted(atom: Any) -> Any:
        if not _is_scalar(atom) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(float(atom.val))
        return variables[-1]

    steps = []
    for step in jaxpr.eqns:
        # XLA turns a written square or square root into something far quicker than a power.
        last: Any = step.invars[-1] if step.primitive.name == "pow" else None
        kept = last if _is_scalar(last) and last.val in (0.5, 2) else None
        steps.append(step.replace(invars=[x if x is kept else lifted(x) for x in step.invars]))
    outputs = [lifted(atom) for atom in jaxpr.outvars]
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=steps), numbers


def _is_scalar(atom: Any) -> bool:
    return isinstance(atom, Literal) and not np.ndim(atom.val)


def derivative_fingerprint(jaxpr: Jaxpr, arguments: int) -> Hashable:
    """What tells apart two programs that differ only in their custom derivatives."""
    if not any(map(_is_custom_derivative, all_steps(jaxpr))):
        return None
    split = len(jaxpr.invars) - arguments

    def gradient(*inputs: Array) -> Any:
        def floats(*args: Array) -> list[Array]:
            outputs = jax.core.eval_jaxpr(jaxpr, [], *inputs[:split], *args)
            return [x for x in outputs if jnp.issubdtype(jnp.result_type(x), jnp.floating)]

        outputs, pull_back = jax.vjp(floats, *inputs[split:])
        return pull_back(outputs)

    try:
        return fingerprint(jax.make_jaxpr(gradient)(*(variable.aval for variable in jaxpr.invars)))
    except Exception:  # the program has no gradient, so give it a fingerprint that matches no other
        return object()
