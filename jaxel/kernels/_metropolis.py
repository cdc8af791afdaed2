"""The cycle of Metropolis-Hastings moves that the analyses run, as a BlackJAX kernel."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Outcome
from jaxel.kernels._algorithm import bound_algorithm
from jaxel.kernels._random import subkey
from jaxel.kernels._target import LogDensity, Target
from jaxel.kernels.moves._move import Cycle, CycleState, Kind, step
from jaxel.likelihood._equation import Moments
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._modules import showing_modules

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class MetropolisState(NamedTuple):
    """A position and its log posterior density."""

    position: PyTree
    logdensity: Float[Array, ""]


class MetropolisInfo(NamedTuple):
    """For each move of the step, whether it was accepted, and the `Outcome` that says why not."""

    is_accepted: Bool[Array, " moves"]
    outcome: Int[Array, " moves"]


@on_any_mesh
def init(position: PyTree, posterior: Target) -> MetropolisState:
    """The state at `position`. Outside the support its `logdensity` is `-inf`."""
    layout, flat = posterior.flatten(position)
    model = posterior.flat(layout)
    logdensity = jnp.fmax(model(flat), -jnp.inf)
    return showing_modules(MetropolisState(layout.unflatten(flat), logdensity.astype(flat.dtype)))


@on_any_mesh
def kernel(
    rng_key: PRNGKeyArray, state: MetropolisState, posterior: Target, cycle: Cycle
) -> tuple[MetropolisState, MetropolisInfo]:
    layout, flat = posterior.flatten(state.position)
    model = posterior.flat(layout)

    def move(state: CycleState, index: Array) -> tuple[CycleState, Array]:
        state, record = step(model, cycle, subkey(rng_key, index), state, index)
        return state, record.outcome

    start = CycleState(flat, state.logdensity, unknown_centre(cycle, flat))
    end, outcomes = jax.lax.scan(move, start, jnp.arange(len(cycle.schedule)))
    info = MetropolisInfo(outcomes == Outcome.ACCEPTED, outcomes)
    return showing_modules(MetropolisState(layout.unflatten(end.position), end.logdensity)), info


def metropolis(
    moments: Moments, data: PyTree, logprior_fn: LogDensity | None, *, cycle: Cycle, **sampling: Any
) -> "SamplingAlgorithm":
    """The sampler of `fit` and `sample`, with BlackJAX's `init` and `step`.

    A step is a cycle of eight Metropolis-Hastings moves. `adaptation` chooses and tunes them, among
    independence proposals, a random walk, screened proposals for moments that jump, Hamiltonian
    trajectories and two-step moves. Proposals outside the support are rejected.

    A cycle tuned for one posterior is exact for any other, so inside a Gibbs sweep you may build
    the kernel again for each value of the other blocks. Call `init` again there too.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        cycle: The moves and their tuning: the one entry of `adaptation`'s parameters.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> model = jaxel.equations.mean(), jnp.array([1.0, 2.0, 3.0, 4.0, 10.0]), None
        >>> warm_up = jaxel.adaptation(jaxel.metropolis, *model)
        >>> (state, parameters), _ = warm_up.run(jax.random.key(0), 0.0)
        >>> state, info = jaxel.metropolis(*model, **parameters).step(jax.random.key(1), state)
        >>> bool(1 < state.position < 10), info.is_accepted.shape
        (True, (8,))
    """
    return bound_algorithm(init, kernel, Target.of(moments, data, logprior_fn, **sampling), cycle)


def unknown_centre(cycle: Cycle, positions: Float[Array, "*chains size"]) -> Array:
    """The `centre` of states at which no two-step move has found the MCELE."""
    moves: Any = [move for move in cycle.moves if move.kind is Kind.TWO_STEP]
    size2 = len(moves[0].guess) if moves else 0
    return jnp.full((*positions.shape[:-1], size2), jnp.nan, positions.dtype)
