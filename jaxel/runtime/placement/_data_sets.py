"""`vmap` of a whole analysis, whose lanes a CPU runs one at a time.

Vectorised lanes all wait for the slowest search and warm-up, and take both sides of every branch.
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
    """`program`, with a rule for `vmap` that takes the lanes in turn on a CPU.

    Give its static arguments by name. Outside `jit` the lanes are spread over the cores, and their
    one program is kept on disk. It refuses a derivative, unless it `is_search`: its results are
    then constants, to which the caller must attach one.
    """
    held = jax.lax.stop_gradient if is_search else _constant

    @wraps(program, updated=())
    def call(*args: Any, **static: Any) -> PyTree:
        if not is_tracing():
            return program(*args, **static)
        # What a user's function closes over may differ between lanes too, so it becomes an input.
        closed, shapes = jax.make_jaxpr(partial(program, **static), return_shape=True)(*args)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        lane = _Lane(
            closed.eqns[-1].params["jaxpr"], closed.jaxpr.replace(constvars=[], invars=inputs)
        )
        run = _in_turn(lane) if has_one_cpu() else lane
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
class _Lane:
    """One lane's work. It equals another if `jit` gave both the same trace."""

    trace: Any
    jaxpr: Jaxpr = field(compare=False)

    def __call__(self, inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)


def _in_turn(lane: _Lane) -> Callable:
    wrapped = custom_vmap(lambda inputs: lane(inputs))

    @wrapped.def_vmap
    def over_lanes(lanes: int, is_batched: list, inputs: list) -> tuple[list, list]:
        pairs = list(zip(is_batched[0], inputs, strict=True))
        shared = [None if has_lanes else leaf for has_lanes, leaf in pairs]
        per_lane = [leaf if has_lanes else None for has_lanes, leaf in pairs]
        if is_tracing() or not lanes:
            outputs = _mapped((lane, shared), per_lane)
        else:
            outputs = jax.device_put(map_chains(_mapped, (lane, shared), per_lane, chunk=1))
        return outputs, [True] * len(outputs)

    return wrapped


def _mapped(given: tuple[_Lane, list], per_lane: list) -> list[Array]:
    """Run the lanes.

    An input that differs between lanes is in `per_lane`, and any other in `given`.
    """
    lane, shared = given

    def one(lane_inputs: list) -> list[Array]:
        return _in_turn(lane)(
            [x if x is not None else y for x, y in zip(lane_inputs, shared, strict=True)]
        )

    return jax.lax.map(one, per_lane)
