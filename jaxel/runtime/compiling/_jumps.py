"""Whether a traced program's results jump as its argument changes, as far as its code shows."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

# The operations whose result is a step function of a real number.
STEPS = "lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"
# The tests that hold at single points only.
POINTWISE = "eq", "ne", "is_finite"
# The operations that pass a jump on whatever their other operands are.
ADDITIVE = "add", "add_any", "sub", "concatenate", "stack", "pad", "dynamic_update_slice"
# The operations whose inner programs run many times, or not at all.
CONTROL = "scan", "while", "cond"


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


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)
