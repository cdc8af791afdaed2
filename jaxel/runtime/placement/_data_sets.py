"""`vmap` of a whole analysis, whose data sets a CPU runs one at a time.

Vectorised, they all wait for the slowest search and warm-up, and take both sides of every branch.
An accelerator has the width to spare, but a CPU is over twice as fast taking them in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from jaxel.runtime._devices import default_device
from jaxel.runtime._transformations import is_tracing
from jaxel.runtime.compiling._program import Program
from jaxel.runtime.placement._chunks import map_chains


def lanes_in_turn(program: Program, is_search: bool = False) -> Callable:
    """`program`, with a rule for `vmap` that takes the data sets in turn on a CPU.

    Give its static arguments by name. Outside `jit` the data sets are spread over the cores, and
    their one program is kept on disk. It refuses a derivative, unless it `is_search`: its results
    are then constants, to which the caller must attach one.
    """
    held = jax.lax.stop_gradient if is_search else _constant

    @wraps(program, updated=())
    def call(*args: Any, **static: Any) -> PyTree:
        if not is_tracing():
            return program(*args, **static)
        # What a user's function closes over may differ between data sets too, so it is an input.
        closed, shapes = jax.make_jaxpr(partial(program, **static), return_shape=True)(*args)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        work = _Work(
            closed.eqns[-1].params["jaxpr"], closed.jaxpr.replace(constvars=[], invars=inputs)
        )
        run = _in_turn(work) if has_one_cpu() else work
        outputs = run(held([*closed.consts, *jax.tree.leaves(args)]))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


@jax.custom_jvp
def _constant(inputs: list) -> list:
    return inputs


@partial(_constant.defjvp, symbolic_zeros=True)
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    if all(isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents[0]):
        return primals[0], tangents[0]
    raise ValueError(
        "The draws of sample, and the tuning of adaptation, have no derivative. For that of an "
        "average over the draws, call jaxel.posterior_mean. To hold them constant, pass their "
        "inputs through jax.lax.stop_gradient."
    )


def has_one_cpu() -> bool:
    return default_device().platform == "cpu" and jax.device_count() == 1


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Work:
    """The work on one data set. It equals another if `jit` gave both the same trace."""

    trace: Any
    jaxpr: Jaxpr = field(compare=False)

    def __call__(self, inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)


def _in_turn(work: _Work) -> Callable:
    wrapped = custom_vmap(lambda inputs: work(inputs))

    @wrapped.def_vmap
    def over_data_sets(count: int, is_batched: list, inputs: list) -> tuple[list, list]:
        pairs = list(zip(is_batched[0], inputs, strict=True))
        shared = [None if is_mapped else leaf for is_mapped, leaf in pairs]
        per_set = [leaf if is_mapped else None for is_mapped, leaf in pairs]
        if is_tracing() or not count:
            outputs = _mapped((work, shared), per_set)
        else:
            outputs = jax.device_put(map_chains(_mapped, (work, shared), per_set, chunk=1))
        return outputs, [True] * len(outputs)

    return wrapped


def _mapped(given: tuple[_Work, list], per_set: list) -> list[Array]:
    """Run the data sets. An input that differs between them is in `per_set`, others in `given`."""
    work, shared = given

    def one(own: list) -> list[Array]:
        return _in_turn(work)([x if x is not None else y for x, y in zip(own, shared, strict=True)])

    return jax.lax.map(one, per_set)
