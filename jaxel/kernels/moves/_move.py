"""What a move is, and the step that makes one: propose, solve once, and accept or reject."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxel.kernels._accept import Candidate, Decision, Outcome, decide_by, noting_mcele
from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Mixture, Modes, Noise, entry, noise_of
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._reach import Reach, confined, depth_for, is_black_box
from jaxel.likelihood.bounds._bracket import Bounds
from jaxel.likelihood.dual._lanes import where_needed
from jaxel.likelihood.dual._newton import first_that_holds
from jaxel.runtime._arrays import choose


class Kind(IntEnum):
    """The kinds of move. Checkpoints hold their numbers, and a result's `moves` their names."""

    INDEPENDENCE = 0
    WALK = 1
    SCREENED = 2
    HAMILTONIAN = 3
    TWO_STEP = 4
    LEVELS = 5


class CycleState(NamedTuple):
    position: Float[Array, " size"]
    logdensity: Float[Array, ""]  # -inf until the chain has its start
    centre: Float[Array, " size2"]  # at theta1, for warm-up; NaN unless a two-step move found it


class CycleRecord(NamedTuple):
    """The state after one step, with the move that was made and its `Outcome`."""

    position: Float[Array, " size"]
    logdensity: Float[Array, ""]
    centre: Float[Array, " size2"]
    kind: Int[Array, ""]
    outcome: Int[Array, ""]


class Proposed(NamedTuple):
    position: Float[Array, " size"]
    log_correction: Float[Array, ""]  # log q(back) - log q(forth)
    outcome: Any = Outcome.ACCEPTED.value  # any other outcome rejects the proposal without a solve
    # the centre at the present and the proposed point
    centres: Float[Array, "2 size2"] | None = None
    has_mcele: Any = True


class Feedback(NamedTuple):
    """What a round of warm-up showed."""

    acceptance: dict[Kind, Float[Array, ""]]
    efficiency: Float[Array, ""]  # effective draws a step
    records: CycleRecord  # with leading axes (chain, step)


class Move(Protocol):
    """A move is its own tuning: a named tuple of arrays, with these traceable methods."""

    @property
    def kind(self) -> Kind: ...

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        """A proposal for one chain. The noise has three uniforms for the move to use."""

    def work(self) -> Float[Array, ""] | float:
        """What one step costs, counted in solves."""

    def retuned(self, feedback: Feedback) -> Self:
        """The move with new tuning, after a round of warm-up in which it was made."""


class GeneralMove(Move, Protocol):
    """A move for any posterior. One that needs a model's structure is built by that model."""

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        """The move with which warm-up begins. The heaviest of the `modes` comes first."""


class Cycle(NamedTuple):
    """Moves that take turns, and the mixture that shapes them."""

    mixture: Mixture
    moves: Sequence[Move]
    schedule: Int[Array, " period"]  # whose turn each step is


def step(
    model: Target, cycle: Cycle, rng_key: PRNGKeyArray, state: CycleState, index: Array
) -> tuple[CycleState, CycleRecord]:
    """Make the move whose turn it is. All moves share one copy of the solver."""
    (mixture, moves, schedule), dtype = cycle, state.position.dtype
    noise = noise_of(rng_key, state.position)
    deciding = noise.uniforms[0]
    noise = noise._replace(uniforms=noise.uniforms[1:])

    seen = model
    if model.bounds is not None:
        seen = model._replace(likelihood=model.bounds.for_proposals(model.likelihood))
    present = state.position if is_black_box(model.likelihood, state.position) else None
    if present is not None:
        # A proposal stays exact if its reach is set by the tuning, and not by the chain's state.
        level = model.logprior(entry(mixture.location, mixture.heaviest))
        reach = Reach(present, jnp.fmax(level - depth_for(len(present)), -jnp.inf))
        seen = model._replace(likelihood=confined(model.likelihood, model.logprior, reach))

    def branch(move: Move) -> Callable:
        def propose() -> tuple[Proposed, Array]:
            # By default a GPU rounds float32 products, and a draw would not match its density.
            with jax.default_matmul_precision("highest"):
                raw = move.propose(seen, mixture, noise, state)
            unknown = jnp.stack([state.centre, jnp.nan * state.centre])
            raw = Proposed(
                raw.position.astype(dtype),
                raw.log_correction.astype(dtype),
                jnp.asarray(raw.outcome, jnp.int32),
                (unknown if raw.centres is None else raw.centres).astype(dtype),
                jnp.asarray(raw.has_mcele),
            )
            return raw, jnp.int8(move.kind)

        return propose

    turn = entry(schedule, jax.lax.rem(index, jnp.asarray(len(schedule), index.dtype)))
    proposed, kind = jax.lax.switch(turn, [branch(move) for move in moves])
    is_open = proposed.outcome == Outcome.ACCEPTED
    logprior = jnp.asarray(model.logprior(proposed.position), dtype)
    log_correction = jnp.where(is_open, proposed.log_correction, -jnp.inf)
    candidate = Candidate(proposed.position, logprior, log_correction, present=present)
    if model.bounds is None:
        decision = decide_by(deciding, model.likelihood, candidate, state.logdensity)
    else:
        parts = model.likelihood, model.bounds, model.logprior
        decision = decide_by_bounds(deciding, *parts, candidate, *state[:2])

    moved = CycleState(proposed.position, decision.logdensity, proposed.centres[1])
    state = choose(decision.is_accepted, moved, state._replace(centre=proposed.centres[0]))
    outcome = jnp.where(is_open, decision.outcome, proposed.outcome)
    outcome = noting_mcele(outcome, proposed.has_mcele).astype(jnp.int8)
    return state, CycleRecord._make([*state, kind, outcome])


def decide_by_bounds(
    uniform: Array,
    likelihood: Likelihood,
    bounds: Bounds,
    logprior: Callable,
    candidate: Candidate,
    position: Array,
    logdensity: Array,
) -> Decision:
    """The decision for large problems: by bounds where they settle it, and else by full solves.

    A chain's log density is then known only to within the tolerance of the bounds. Every decision
    is still the one that exact values would give.
    """
    rest, slack = candidate.logprior + candidate.log_correction, bounds.tolerance
    needed = jnp.where(logdensity == -jnp.inf, -jnp.inf, jnp.log(uniform) + logdensity - rest)
    is_excluded = rest == -jnp.inf
    floor = jnp.where(is_excluded, jnp.inf, needed - slack)
    least = -jnp.inf if likelihood.limit is None else likelihood.limit(candidate.theta)
    low, high = bounds.bracket(likelihood, candidate.theta, jnp.maximum(floor, least))
    low, high = jnp.maximum(low, least), jnp.maximum(high, least)
    is_rejected = high < floor
    is_accepted = (high - low <= 2 * slack) & (low >= needed + slack) & jnp.isfinite(rest)
    outcome = first_that_holds(
        (is_excluded, Outcome.PRIOR), (is_rejected, Outcome.BOUND), otherwise=Outcome.ACCEPTED
    )
    quick = Decision(outcome == Outcome.ACCEPTED, outcome, (low + high) / 2 + candidate.logprior)
    own_prior = jnp.where(logdensity == -jnp.inf, -jnp.inf, logprior(position))
    present = Candidate(position, own_prior.astype(rest.dtype), jnp.zeros_like(rest))
    is_open = ~(is_excluded | is_rejected | is_accepted)
    entries = likelihood.sampling.rows * len(position)
    return where_needed(
        _in_full, is_open, (uniform, likelihood, present, candidate), quick, entries
    )


def _in_full(is_needed: Array, given: tuple, quick: Decision) -> Decision:
    """Decide by exact solves, at the present point and then at the candidate.

    The first turn moves to the present point from outside the support, which finds its exact
    density. Written as a loop, the two turns compile the solver once.
    """
    uniform, likelihood, present, candidate = given

    def decide(turn: Array, last: Decision) -> Decision:
        return decide_by(
            uniform, likelihood, choose(turn == 0, present, candidate), last.logdensity
        )

    outside = quick._replace(logdensity=jnp.full_like(quick.logdensity, -jnp.inf))
    return jax.lax.fori_loop(0, 2, decide, outside)
