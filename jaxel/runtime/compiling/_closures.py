"""A function of one array, with all that it closes over made the leaves of a pytree."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array, PyTree

from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._jaxprs import derivative_fingerprint, fingerprint
from jaxel.runtime.compiling._jumps import Jump, jump_of


@dataclass(frozen=True, eq=False)
class _Steps:
    """Equal for programs that compute the same, so that a function made anew compiles nothing."""

    jaxpr: Jaxpr  # of the values, and then the argument
    outputs: Any  # their tree structure

    @cached_property
    def identity(self) -> Hashable:
        rules = derivative_fingerprint(self.jaxpr, len(self.jaxpr.invars))
        return fingerprint(self.jaxpr), rules, self.outputs

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Steps) and self.identity == other.identity)

    def __hash__(self) -> int:
        return hash(self.identity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Closure:
    """Unlike a Python closure, it can be given to a `custom_jvp` that differentiates its values."""

    values: list[Array]
    steps: _Steps = static()

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], example: Array) -> "Closure":
        if isinstance(function, Closure):
            return function
        closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return cls(list(closed.consts), _Steps(jaxpr, jax.tree.structure(shapes)))

    def __call__(self, argument: Array) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.steps.jaxpr, [], *self.values, argument)
        return jax.tree.unflatten(self.steps.outputs, outputs)

    def jump(self, moving: Sequence[bool] | None = None) -> Jump:
        """How surely it jumps in its argument; given `moving`, at a place that those move."""
        return jump_of(self.steps.jaxpr, len(self.values), moving)

    def precomputed(self) -> "Closure":
        """The same function, with the steps that do not depend on its argument taken now.

        XLA would repeat them in every turn of a loop, and they may be a whole neural network.
        """
        jaxpr = self.steps.jaxpr
        *given, argument = jaxpr.invars
        varying, fixed_steps, varying_steps = {argument}, [], []
        for step in jaxpr.eqns:
            if any(isinstance(atom, Var) and atom in varying for atom in step.invars):
                varying.update(step.outvars)
                varying_steps.append(step)
            else:
                fixed_steps.append(step)
        used = [*(atom for step in varying_steps for atom in step.invars), *jaxpr.outvars]
        kept = list(dict.fromkeys(x for x in used if isinstance(x, Var) and x not in varying))
        before = jaxpr.replace(invars=given, outvars=kept, eqns=fixed_steps)
        after = jaxpr.replace(invars=[*kept, argument], eqns=varying_steps)
        values = jax.core.eval_jaxpr(before, [], *self.values)
        return Closure(values, _Steps(after, self.steps.outputs))
