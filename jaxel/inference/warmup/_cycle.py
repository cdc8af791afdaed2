"""Tune a cycle's moves from all chains' draws, a round at a time, and learn which of them pay.

Chains are never resampled, so that they can still disagree. Work is counted and never timed, so
seeds reproduce.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.inference.warmup._choice import Role
from jaxel.kernels._accept import Outcome
from jaxel.kernels.moves._mixture import Mixture, Modes, entry, logdensity, mixture_of, refitted
from jaxel.kernels.moves._move import (
    Cycle,
    CycleRecord,
    CycleState,
    Feedback,
    GeneralMove,
    Kind,
    Move,
)
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._linalg import matmul

# The moves take turns in a schedule of this many steps.
PERIOD = 8
# A round gathers about this many draws from all chains together.
ROUND_DRAWS = 384
# The most steps in a round.
LONGEST_ROUND = 48
# However short a warm-up is asked for, it lasts this many steps while a chain has no start.
STARTING_STEPS = LONGEST_ROUND
# Warm-up lasts this many rounds at least, and as many again once a reserve move is tried.
LEAST_ROUNDS = 4
# Warm-up goes on until each chain has made this many effective draws, and so forgotten its start.
CHAIN_DRAWS = 16
# To learn the shape, all chains together must also make this many effective draws times (parameters
# + 3).
POOLED_DRAWS = 50
# Warm-up takes at most the steps of a first run, plus this share of them for each parameter.
WARMUP_SHARE = 0.05
# A reserve move is tried, and so compiled, only if this many effective draws a step would make it
# better than the others.
HOPED_EFFICIENCY = 0.3
# Chains stick where the posterior exceeds the mixture, so a move's jumps from there count for more:
# by the ratio of the two densities, whose log is capped at this much above its mean.
MOST_LOG_WEIGHT = 2.5
# What warm-up has learnt of a move is multiplied by this after each round.
MEMORY = 0.75
# Turns go to moves by this power of their efficiency: nearly all to the best, but shared in a tie.
PREFERENCE = 3


class Policy(NamedTuple):
    """The moves' roles, and when warm-up may end."""

    roles: Int[Array, " moves"]
    least_steps: Int[Array, ""]
    most_steps: Int[Array, ""]
    effective: Float[Array, ""]  # draws that each chain is to make

    @classmethod
    def of(
        cls,
        roles: dict[type, Role],
        size: int,
        chains: int,
        *,
        steps: int | None,
        run: int = 1000,
        needs_shape: bool = True,
    ) -> "Policy":
        """The policy for these moves.

        `steps` is the user's length of warm-up, and `run` a first run's.
        """
        most = round(run * (1 + WARMUP_SHARE * size)) if steps is None else steps
        effective = max(CHAIN_DRAWS, POOLED_DRAWS * (size + 3) * needs_shape / chains)
        counts = (np.array(count, np.int32) for count in ([*roles.values()], steps or 0, most))
        return cls._make([*counts, np.float32(effective)])


class CycleTuning(NamedTuple):
    """A cycle, and what warm-up knows of it. `made` and `jumps` fade with each round."""

    cycle: Cycle
    is_tried: Bool[Array, " moves"]  # false for a reserve move that has not been, or that lost
    made: Float[Array, " moves"]  # steps, by their weights
    jumps: Float[Array, "moves size"]  # their squared lengths, as a share of independent draws'
    effective: Float[Array, ""]  # draws that each chain has made in all
    rounds: Int[Array, ""]
    least_rounds: Int[Array, ""]
    work: Float[Array, ""]  # of a step, in solves
    efficiency: Float[Array, ""]  # effective draws a step, by the first autocorrelation alone


def round_length(chains: int, longest: int = LONGEST_ROUND) -> int:
    return min(PERIOD * math.ceil(ROUND_DRAWS / chains / PERIOD), longest)


def begin(
    likelihood: Likelihood,
    modes: Modes,
    specialised: Sequence[Move],
    policy: Policy,
    *,
    move_types: tuple[type[GeneralMove], ...],
    theta1_size: int,
) -> CycleTuning:
    """The tuning before any draw. The heaviest of the `modes` comes first."""
    size, dtype = modes.points.shape[1], modes.points.dtype
    given: dict[type, Move] = {type(move): move for move in specialised}
    moves: Any = tuple(
        given[move_type]
        if move_type in given
        else move_type.untuned(likelihood, modes, theta1_size)
        for move_type in move_types
    )
    is_tried, zero = policy.roles != Role.RESERVE.value, jnp.zeros((), dtype)
    # At first the moves that are tried take equal turns.
    turns = np.arange(PERIOD, dtype=np.int32)[:, None] % is_tried.sum(dtype=jnp.int32)
    before = jnp.sum(np.tri(len(moves), dtype=bool) & is_tried, axis=1)
    cycle = Cycle(mixture_of(modes), moves, jnp.sum(before <= turns, axis=1, dtype=jnp.int32))
    made, jumps = jnp.zeros(len(moves), dtype), jnp.zeros((len(moves), size), dtype)
    counts = jnp.int32(0), jnp.int32(LEAST_ROUNDS)
    return CycleTuning(cycle, is_tried, made, jumps, zero, *counts, zero + 1, zero + 1)


def retune(
    policy: Policy,
    tuning: CycleTuning,
    states: CycleState,
    records: CycleRecord,
    steps: Int[Array, ""],
    *,
    superchains: int | None = None,
) -> tuple[CycleTuning, CycleState, Bool[Array, ""]]:
    """After a round that ends at step `steps`: the next tuning, and whether that is final."""
    tuning, length = _learnt(tuning, records), records.logdensity.shape[1]
    if superchains is not None:
        states = _shared_starts(states, superchains, tuning.rounds == 1)
    work = jnp.stack([jnp.asarray(move.work(), tuning.made.dtype) for move in tuning.cycle.moves])
    mixture, lengths = tuning.cycle.mixture, tuning.jumps / jnp.maximum(tuning.made, 1)[:, None]
    ordered = jnp.sort(jnp.where(mixture.is_real, lengths, jnp.inf), axis=1)
    # A move's progress is that of its slowest quarter of coordinates: the very least of many
    # noisy means would be mostly noise.
    is_slow = 4 * np.arange(ordered.shape[1]) < mixture.size
    progress = jnp.minimum(ordered.mean(axis=1, where=is_slow), 1)
    efficiencies = progress / work

    has_room = (tuning.rounds == LEAST_ROUNDS) & (
        policy.most_steps - steps >= LEAST_ROUNDS * length
    )
    is_added = has_room & ~tuning.is_tried & (HOPED_EFFICIENCY / work > efficiencies.max())
    is_tried = tuning.is_tried | is_added
    least_rounds = tuning.least_rounds + LEAST_ROUNDS * is_added.any()
    is_tuned = (tuning.rounds >= least_rounds) & (tuning.effective >= policy.effective)
    is_done = (is_tuned & (steps >= policy.least_steps)) | (steps >= policy.most_steps)
    is_done &= jnp.isfinite(states.logdensity).all() | (steps >= STARTING_STEPS)

    def plays(*roles: Role) -> Array:
        return (policy.roles[:, None] == np.array(roles)).any(axis=1)

    merits = (efficiencies + 1e-6) * ~plays(Role.WARM_UP, Role.BETWEEN_MODES)
    has_modes = (mixture.weight > 0).sum() > 3  # one mode has three components
    is_kept = plays(Role.ALWAYS) | plays(Role.BETWEEN_MODES) & has_modes
    is_kept |= is_tried & (merits > (merits * is_kept).max())
    is_known = is_done | (tuning.rounds > least_rounds - LEAST_ROUNDS // 2)
    schedule = _schedule(jnp.where(is_known, merits, 1), jnp.where(is_done, is_kept, is_tried))
    tuning = tuning._replace(
        cycle=tuning.cycle._replace(schedule=schedule),
        is_tried=jnp.where(is_done, is_kept | ~plays(Role.RESERVE), is_tried),
        least_rounds=least_rounds,
        work=work[schedule].mean(),
        efficiency=_efficiency(progress[schedule].mean()),
    )
    return tuning, states, is_done


def _schedule(merits: Float[Array, " moves"], is_used: Bool[Array, " moves"]) -> Array:
    """One turn for each move in use and the rest by their merits, spread evenly over the period."""
    halves = np.arange(PERIOD, dtype=merits.dtype) + 0.5
    votes = (merits / merits.max())[:, None] ** PREFERENCE / halves
    votes = jnp.where(is_used[:, None], jnp.where(halves < 1, jnp.inf, votes), -jnp.inf)
    turns = jnp.sum(_ranks(-votes) < PERIOD, axis=1, keepdims=True, dtype=merits.dtype)
    is_at = _ranks(halves / turns)[..., None] == np.arange(PERIOD)
    return jnp.sum(is_at * np.arange(len(merits))[:, None, None], axis=(0, 1), dtype=jnp.int32)


def _ranks(values: Array) -> Array:
    """The values' ranks, with ties to the earlier.

    For so few, comparing all pairs compiles soonest.
    """
    flat, is_earlier = values.ravel(), np.tri(values.size, k=-1, dtype=bool)
    is_before = jnp.where(is_earlier, flat <= flat[:, None], flat < flat[:, None])
    return is_before.sum(axis=1).reshape(values.shape)


def _efficiency(renewal: Array) -> Array:
    """The effective draws a step, for a first autocorrelation of `1 - renewal`."""
    return renewal / (2 - renewal)


def _learnt(tuning: CycleTuning, records: CycleRecord) -> CycleTuning:
    (mixture, moves, schedule), dtype = tuning.cycle, records.position.dtype
    is_inside, is_accepted = jnp.isfinite(records.logdensity), records.outcome == Outcome.ACCEPTED
    is_of = records.kind == np.array([move.kind for move in moves])[:, None, None]
    weights, squares = _jumps(mixture, records)
    is_measured = (weights > 0).astype(dtype)
    renewals = matmul(is_measured, squares) / jnp.maximum(is_measured.sum(), 1)
    renewal = renewals.min(where=mixture.is_real, initial=1)
    weights = is_of[:, :, 1:].reshape(len(moves), -1) * weights

    made, accepted = jnp.stack([is_of, is_of & is_accepted]).sum(axis=(2, 3), dtype=dtype)
    rates = {
        move.kind: rate for move, rate in zip(moves, (accepted + 0.5) / (made + 1), strict=True)
    }
    feedback = Feedback(rates, _efficiency(renewal), records)

    def retuned(move: Move, is_made: Array) -> Move:
        def updated(old: Any, new: Any) -> Any:
            return old if new is old else jnp.where(is_made, new, old).astype(jnp.result_type(old))

        return jax.tree.map(updated, move, move.retuned(feedback))

    if [*rates] != [Kind.TWO_STEP]:  # that move has its own mixtures, and a refit compiles slowly
        mixture = refitted(mixture, records.position, is_inside, is_accepted, feedback.efficiency)
    return tuning._replace(
        cycle=Cycle(mixture, tuple(map(retuned, moves, made > 0)), schedule),
        made=MEMORY * tuning.made + weights.sum(axis=1),
        jumps=MEMORY * tuning.jumps + matmul(weights, squares),
        effective=tuning.effective + renewal * records.logdensity.shape[1],
        rounds=tuning.rounds + 1,
    )


def _jumps(mixture: Mixture, records: CycleRecord) -> tuple[Array, Array]:
    """For each step after a round's first: its weight, and its squared length in each coordinate
    as a share of that between independent draws."""
    # Coordinates are bounded, so that no far mode or heavy tail hides how the rest mixes.
    offsets = records.position - entry(mixture.location, mixture.heaviest)
    bounded = jnp.tanh(matmul(offsets, entry(mixture.inverse, mixture.heaviest).T) / 2)
    spread = 2 * bounded.var(axis=(0, 1)) + jnp.finfo(bounded.dtype).tiny
    squares = (bounded[:, 1:] - bounded[:, :-1]).reshape(-1, len(spread)) ** 2 / spread
    excess = logdensity(mixture, records.position.reshape(-1, len(spread)).T)
    excess = (records.logdensity - excess.reshape(records.logdensity.shape))[:, :-1].ravel()
    is_inside = jnp.isfinite(excess)
    excess -= jnp.where(is_inside, excess, 0).sum() / jnp.maximum(is_inside.sum(), 1)
    return jnp.where(is_inside, jnp.exp(jnp.clip(excess, -60, MOST_LOG_WEIGHT)), 0), squares


def _shared_starts(states: CycleState, superchains: int, is_due: Bool[Array, ""]) -> CycleState:
    """Put each superchain's chains where the first of them to find the support is."""
    is_inside = jnp.isfinite(states.logdensity).reshape(superchains, -1)
    members = is_inside.shape[1]
    leaders = jnp.repeat(is_inside.argmax(axis=1) + members * np.arange(superchains), members)
    sources = jnp.where(is_due, leaders, np.arange(len(leaders)))
    return jax.tree.map(lambda leaf: leaf[sources], states)
