"""Read a traced program, which JAX calls a jaxpr. No other file looks at its steps.

A step is one operation, which JAX calls an equation. The parts of this file say what a program
holds, whether two compute the same, how one is rewritten, where it indexes, and whether it jumps.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array

# The operations by which 64-bit integers overflow. Sums of real data do not.
GROWING = "mul", "square", "integer_pow", "pow", "dot_general", "reduce_prod", "cumprod"
# The exponents that stay written in a program, since XLA has far quicker code for them.
QUICK_EXPONENTS = 0.5, 2
# How the names of the operations that index an array begin.
INDEXINGS = "gather", "scatter", "dynamic_slice", "dynamic_update_slice"
# The operations whose result is a step function of a real number.
STEPS = "lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"
# The tests that hold at single points only.
POINTWISE = "eq", "ne", "is_finite"
# The operations that pass a jump on whatever their other operands are.
ADDITIVE = "add", "add_any", "sub", "concatenate", "stack", "pad", "dynamic_update_slice"
# The operations whose inner programs run many times, or not at all.
CONTROL = "scan", "while", "cond"
# An object's address in its `repr`, which differs between two traces of one function.
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


# What a program holds.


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


def multiplies_integers(jaxpr: Jaxpr) -> bool:
    return any(
        step.primitive.name in GROWING and step.outvars[0].aval.dtype.kind in "iu"
        for step in all_steps(jaxpr)
    )


def used_inputs(jaxpr: Jaxpr) -> list[int]:
    """The positions of the arguments on which some result depends."""
    needed = set(map(id, jaxpr.outvars))
    for step in reversed(jaxpr.eqns):
        if needed.intersection(map(id, step.outvars)):
            needed.update(map(id, step.invars))
    return [place for place, variable in enumerate(jaxpr.invars) if id(variable) in needed]


def _is_custom_derivative(step: Any) -> bool:
    return step.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


# Whether two programs compute the same.


def fingerprint(*parts: Any) -> str:
    """A hash of jaxprs, with their constants, and of arrays. It omits custom derivative rules.

    A program with a host callback matches no other, since what that does is not in it.
    """
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(piece.encode() if isinstance(piece, str) else piece)
        digest.update(b"|")
    return digest.hexdigest()


def derivative_fingerprint(jaxpr: Jaxpr) -> str | None:
    """A hash of the program's custom derivative rules; None if one cannot be traced alone."""
    try:
        return fingerprint([_traced_rule(jaxpr, step) for step in _custom_derivatives(jaxpr)])
    except Exception:  # the rule is the user's code, and may close over a tracer or raise anything
        return None


def _custom_derivatives(jaxpr: Jaxpr) -> Iterator[Any]:
    """The steps with a rule of their own, but not those within them, which that rule overrules."""
    for step in jaxpr.eqns:
        if _is_custom_derivative(step):
            yield step
        else:
            for inner in jaxprs_in_params(step.params):
                yield from _custom_derivatives(inner)


def _traced_rule(jaxpr: Jaxpr, step: Any) -> ClosedJaxpr:
    """The derivative of one step, by every real input that it does not close over."""
    alone, closed_over = _alone(jaxpr, step), step.invars[: step.params.get("num_consts", 0)]
    moving = [x for x in alone.invars if _is_float(x) and not any(x is y for y in closed_over)]

    def derivative(*inputs: Array) -> Any:
        known = dict(zip(alone.invars, inputs, strict=True))

        def real_results(*values: Array) -> list[Array]:
            given = known | dict(zip(moving, values, strict=True))
            results = jax.core.eval_jaxpr(alone, [], *given.values())
            return [x for x, atom in zip(results, alone.outvars, strict=True) if _is_float(atom)]

        point = [known[variable] for variable in moving]
        if step.primitive.name.startswith("custom_jvp"):
            return jax.jvp(real_results, point, [-value for value in point])
        results, pull_back = jax.vjp(real_results, *point)
        return pull_back([-result for result in results])

    return jax.make_jaxpr(derivative)(*(variable.aval for variable in alone.invars))


def _pieces(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _pieces(getattr(value, "consts", []))
        yield from _pieces_of_program(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}"
        yield _bytes(value)
    else:
        yield ADDRESS.sub("", str(value))


def _pieces_of_program(jaxpr: Jaxpr) -> Iterator[str | bytes]:
    """The program in a form that does not depend on the names of its variables."""
    numbers: dict[Any, int] = {}

    def atoms(operands: Any) -> Iterator[str | bytes]:
        yield f"[{len(operands)}"
        for atom in operands:
            yield atom.aval.str_short()
            if isinstance(atom, Literal):
                yield _bytes(atom.val)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for step in jaxpr.eqns:
        yield step.primitive.name
        yield from atoms([*step.invars, *step.outvars])
        for name, value in sorted(step.params.items()):
            if name == "callback":
                yield uuid.uuid4().hex
            elif value is not None and (name == "call_jaxpr" or not _is_custom_derivative(step)):
                yield name
                yield from _pieces(value)
    yield from atoms(jaxpr.outvars)


def _bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


# How a program is rewritten.


def with_numbers_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[float]]:
    """The program with its float literals, then its constants, as first inputs; and those literals.

    A function then compiles once for any values of its numbers. Literals within a branch, a loop, a
    jitted call or a custom derivative stay where they are.
    """
    variables: list[Var] = []
    numbers: list[float] = []

    def lifted(atom: Any) -> Any:
        if not _is_scalar(atom) or not _is_float(atom):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(float(atom.val))
        return variables[-1]

    steps = []
    for step in jaxpr.eqns:
        exponent: Any = step.invars[-1] if step.primitive.name == "pow" else None
        kept = exponent if _is_scalar(exponent) and exponent.val in QUICK_EXPONENTS else None
        steps.append(step.replace(invars=[x if x is kept else lifted(x) for x in step.invars]))
    outputs = [lifted(atom) for atom in jaxpr.outvars]
    inputs = [*variables, *jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=steps), numbers


def _is_scalar(atom: Any) -> bool:
    return isinstance(atom, Literal) and not np.ndim(atom.val)


def split_after(jaxpr: Jaxpr, fixed: int) -> tuple[Jaxpr, Jaxpr]:
    """The steps that need only the first `fixed` inputs, and the rest, as two programs.

    The second takes the results of the first, and then the other inputs.
    """
    given, arguments = jaxpr.invars[:fixed], jaxpr.invars[fixed:]
    varying, fixed_steps, varying_steps = set(arguments), [], []
    for step in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in varying for atom in step.invars):
            varying.update(step.outvars)
            varying_steps.append(step)
        else:
            fixed_steps.append(step)
    used = [*(atom for step in varying_steps for atom in step.invars), *jaxpr.outvars]
    kept = list(dict.fromkeys(x for x in used if isinstance(x, Var) and x not in varying))
    before = jaxpr.replace(invars=given, outvars=kept, eqns=fixed_steps)
    return before, jaxpr.replace(invars=[*kept, *arguments], eqns=varying_steps)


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


def _alone(jaxpr: Jaxpr, step: Any) -> Jaxpr:
    """One step of a program that has no constants, as a program of the variables that it reads."""
    used = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
    return jaxpr.replace(invars=used, outvars=step.outvars, eqns=[step])


# Where a program indexes.


def has_unguarded_index(jaxpr: Jaxpr) -> bool:
    return any(map(_is_unguarded_index, all_steps(jaxpr)))


def index_errors(jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[checkify.Error]:
    """Run the program a step at a time, and check the steps that index.

    checkify on the whole program would also report an index whose `mode` allows it to be outside.
    """
    values, errors = dict(zip(jaxpr.invars, inputs, strict=True)), []
    for step in jaxpr.eqns:
        alone = _alone(jaxpr, step)
        run, arguments = partial(jax.core.eval_jaxpr, alone, []), [values[x] for x in alone.invars]
        if has_unguarded_index(alone):
            error, results = checkify.checkify(run, checkify.index_checks)(*arguments)
            errors.append(error)
        else:
            results = run(*arguments)
        values.update(zip(step.outvars, results, strict=True))
    return errors


def _is_unguarded_index(step: Any) -> bool:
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


# Whether a program's results jump as its argument changes, as far as its code shows.


class Jump(IntEnum):
    NONE = 0
    UNLIKELY = 1  # a choice between formulas that all vary, as within special functions
    POSSIBLE = 2  # a step meets a formula that may vanish there, as in `(x > 0) * x`
    CERTAIN = 3


class _Mark(NamedTuple):
    """What is known of one value in the program."""

    varies: bool = False  # with the argument
    is_graded: bool = False  # it varies between its steps too
    moves: bool = False  # with the inputs of interest
    jump: Jump = Jump.NONE


def jump_of(jaxpr: Jaxpr, others: int = 0, moving: Sequence[bool] | None = None) -> Jump:
    """How surely a result jumps as the argument changes, which follows so many `others` inputs.

    Given `moving`, which marks some of those others, only the jumps whose place they move count.
    """
    marks = [_Mark(moves=moves) for moves in moving or [False] * others]
    marks += [_Mark(True, True, moving is None)] * (len(jaxpr.invars) - others)
    results = zip(jaxpr.outvars, _marks_of_results(jaxpr, marks), strict=True)
    return max((mark.jump for atom, mark in results if _is_float(atom)), default=Jump.NONE)


def _marks_of_results(jaxpr: Jaxpr, inputs: Sequence[_Mark]) -> list[_Mark]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def marks_of(atoms: Sequence) -> list[_Mark]:
        return [known.get(atom, _Mark()) if isinstance(atom, Var) else _Mark() for atom in atoms]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _through(step, marks_of(step.invars)), strict=True))
    return marks_of(jaxpr.outvars)


def _through(step: Any, marks: list[_Mark]) -> list[_Mark]:
    """The marks of one operation's results."""
    name, joined, inners = step.primitive.name, _joined(marks), [*jaxprs_in_params(step.params)]
    if not joined.varies:
        return [joined] * len(step.outvars)
    if name in CONTROL:
        # A loop or a branch may mix its inputs, and may stop where it has converged.
        within = [_marks_of_results(inner, [joined] * len(inner.invars)) for inner in inners]
        jump = min(_joined([joined, *sum(within, [])]).jump, Jump.POSSIBLE)
        is_choice = name == "cond" and not any(mark.is_graded for mark in marks)
        return [joined._replace(jump=joined.jump if is_choice else jump)] * len(step.outvars)
    if len(inners) == 1 and _is_call(step, inners[0]):
        results = _marks_of_results(inners[0], marks)
        if not name.startswith("custom_"):
            return results
        # Whoever wrote a rule for the derivative vouches for the choices within.
        return [x if x.jump is Jump.CERTAIN else x._replace(jump=joined.jump) for x in results]

    if name in POINTWISE and joined.is_graded:
        return [joined._replace(is_graded=False, jump=Jump.NONE)]
    if joined.is_graded and (name in STEPS or not any(map(_is_float, step.outvars))):
        own = Jump.NONE if not joined.moves else Jump.CERTAIN if name in STEPS else Jump.POSSIBLE
        return [joined._replace(is_graded=False, jump=max(own, joined.jump))] * len(step.outvars)
    if name == "select_n" and not marks[0].jump:
        return [joined]
    if name == "select_n" and joined.is_graded and all(mark.varies for mark in marks[1:]):
        return [
            joined._replace(jump=min(max(_joined(marks[1:]).jump, Jump.UNLIKELY), Jump.POSSIBLE))
        ]
    if name not in ADDITIVE and any(mark.is_graded and mark.jump < joined.jump for mark in marks):
        joined = joined._replace(jump=min(joined.jump, Jump.POSSIBLE))
    return [joined] * len(step.outvars)


def _joined(marks: Sequence[_Mark]) -> _Mark:
    return _Mark._make(map(max, zip(_Mark(), *marks, strict=True)))


def _is_call(step: Any, inner: Jaxpr) -> bool:
    return (len(inner.invars), len(inner.outvars)) == (len(step.invars), len(step.outvars))
