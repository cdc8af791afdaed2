"""A function of one array, with all that it closes over made the leaves of a pytree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array, PyTree

from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._jumps import Jump, jump_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Closure:
    """Unlike a Python closure, it can be given to a `custom_jvp` that differentiates its values."""

    values: list[Array]
    jaxpr: Jaxpr = static()  # of the values, and then the argument
    outputs: Any = static()  # their tree structure

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], example: Array) -> "Closure":
        closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return cls(list(closed.consts), jaxpr, jax.tree.structure(shapes))

    def __call__(self, argument: Array) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *self.values, argument)
        return jax.tree.unflatten(self.outputs, outputs)

    def jump(self, moving: Sequence[bool] | None = None) -> Jump:
        """How surely it jumps in its argument; given `moving`, at a place that those move."""
        return jump_of(self.jaxpr, len(self.values), moving)

    def precomputed(self) -> "Closure":
        """The same function, with the steps that do not depend on its argument taken now.

        XLA would repeat them in every turn of a loop, and they may be a whole neural network.
        """
        *given, argument = self.jaxpr.invars
        varying, fixed_steps, varying_steps = {argument}, [], []
        for step in self.jaxpr.eqns:
            if any(isinstance(atom, Var) and atom in varying for atom in step.invars):
                varying.update(step.outvars)
                varying_steps.append(step)
            else:
                fixed_steps.append(step)
        used = [*(atom for step in varying_steps for atom in step.invars), *self.jaxpr.outvars]
        kept = list(dict.fromkeys(x for x in used if isinstance(x, Var) and x not in varying))
        before = self.jaxpr.replace(invars=given, outvars=kept, eqns=fixed_steps)
        after = self.jaxpr.replace(invars=[*kept, argument], eqns=varying_steps)
        return replace(self, values=jax.core.eval_jaxpr(before, [], *self.values), jaxpr=after)
