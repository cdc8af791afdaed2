"""What a move is, and the step that makes one: propose, solve once, and accept or reject."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxel.inference.mcmc.moves._bounded import decide_by_bounds
from jaxel.inference.mcmc.moves._mixture import Mixture, degrees_of_freedom, entry
from jaxel.kernels._accept import Candidate, Outcome, decide_by
from jaxel.kernels._proposals import normals, t_stretch, uniforms
from jaxel.likelihood._bounds import Bounds
from jaxel.likelihood._equation import Split
from jaxel.likelihood._lanes import choose
from jaxel.likelihood._likelihood import Likelihood

# Uniforms that a move may use.
UNIFORMS = 5


class Kind(IntEnum):
    """Checkpoints hold these numbers, and a result's `moves` these names."""

    INDEPENDENCE = 0
    WALK = 1
    SCREENED = 2
    HAMILTONIAN = 3
    TWO_STEP = 4
    LEVELS = 5


class Model(NamedTuple):
    likelihood: Likelihood  # of the flat parameter
    logprior: Callable[[Array], Array]
    split: Split | None  # the same moments, of (theta1, theta2)
    bounds: Bounds | None = None  # which then settle most decisions


class State(NamedTuple):
    position: Float[Array, " size"]
    logdensity: Float[Array, ""]  # -inf until the chain has its start
    centre: Float[Array, " size2"]  # the MCELE at theta1; NaN unless a two-step move has found it


class Record(NamedTuple):
    position: Float[Array, " size"]
    logdensity: Float[Array, ""]
    centre: Float[Array, " size2"]
    kind: Int[Array, ""]
    outcome: Int[Array, ""]


class Noise(NamedTuple):
    """A step's random numbers, all independent."""

    normal: Float[Array, " size"]
    uniforms: Float[Array, " uniforms"]
    for_t: Float[Array, "2 halves"]
    for_cauchy: Float[Array, " 2"]  # normals
    key: PRNGKeyArray  # which made all these
    step_number: Int[Array, ""]

    def stretches(self, size: int, which: int = 0) -> Float[Array, " 2"]:
        """What makes a mixture's t, or its Cauchy, of `size` normals. There are two such pairs."""
        t = t_stretch(self.for_t[which], degrees_of_freedom(size))
        return jnp.stack([t, 1 / jnp.abs(self.for_cauchy[which])])

    def further_key(self, number: Any) -> PRNGKeyArray:
        """One of 63 more. Chains' keys differ in this word too, but only in its lower 26 bits."""
        words = jax.random.key_data(self.key) ^ (number + 1) * np.array([2**26, 0], np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


class Proposed(NamedTuple):
    position: Float[Array, " size"]
    log_correction: Float[Array, ""]  # log q(back) - log q(forth)
    outcome: Any = Outcome.ACCEPTED.value  # anything else rejects it without a solve
    centres: Float[Array, "2 size2"] | None = None  # at the present point, and at this one


class Feedback(NamedTuple):
    """What a round of warm-up showed."""

    acceptance: dict[Kind, float]  # of the moves that were made
    efficiency: float  # effective draws a step
    summary: PyTree  # the move's own


class Move(Protocol):
    """A move is its own tuning: a named tuple of arrays, with these methods."""

    @property
    def kind(self) -> Kind: ...

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        """Traced, for one chain."""

    def work(self) -> float:
        """What one step costs, counted in solves."""

    def summarise(self, xp: Any, records: Record) -> PyTree:
        """Any sums over a round's records that tuning needs, by NumPy or JAX as `xp` is."""

    def retuned(self, feedback: Feedback) -> Self:
        """On the host, after a round in which the move was made."""


def step(
    model: Model,
    mixture: Mixture,
    moves: Sequence[Move],
    schedule: Int[Array, " period"],
    rng_key: PRNGKeyArray,
    state: State,
    index: Array,
) -> tuple[State, Record]:
    """Make the move whose turn it is. All moves share one copy of the solver."""
    size, dtype = len(state.position), state.position.dtype
    ends = np.cumsum([1, UNIFORMS, degrees_of_freedom(size), size + 2])
    deciding, own, for_t, rest = jnp.split(uniforms(rng_key, (ends[-1],), dtype), ends[:-1])
    normal = normals(rest)
    noise = Noise(normal[:size], own, for_t.reshape(2, -1), normal[size:], rng_key, index)

    seen = model
    if model.bounds is not None:
        seen = model._replace(likelihood=model.bounds.for_proposals(model.likelihood))

    def branch(move: Move) -> Callable:
        def propose() -> tuple[Proposed, Array]:
            position, log_correction, outcome, centres = move.propose(seen, mixture, noise, state)
            if centres is None:
                centres = jnp.stack([state.centre, jnp.nan * state.centre])
            outcome = jnp.asarray(outcome, jnp.int32)
            return Proposed(position, log_correction, outcome, centres), jnp.int8(move.kind)

        return propose

    turn = entry(schedule, jax.lax.rem(index, jnp.asarray(len(schedule), index.dtype)))
    proposed, kind = jax.lax.switch(turn, [branch(move) for move in moves])
    is_open = proposed.outcome == Outcome.ACCEPTED
    logprior = jnp.asarray(model.logprior(proposed.position), dtype)
    log_correction = jnp.where(is_open, proposed.log_correction, -jnp.inf)
    candidate = Candidate(proposed.position, logprior, log_correction)
    if model.bounds is None:
        decision = decide_by(deciding[0], model.likelihood, candidate, state.logdensity)
    else:
        parts = model.likelihood, model.bounds, model.logprior
        decision = decide_by_bounds(deciding[0], *parts, candidate, *state[:2])

    moved = State(proposed.position, decision.logdensity, proposed.centres[1])
    state = choose(decision.is_accepted, moved, state._replace(centre=proposed.centres[0]))
    outcome = jnp.where(is_open, decision.outcome, proposed.outcome).astype(jnp.int8)
    return state, Record(*state, kind, outcome)
