"""Tune the moves from all chains' draws, a round at a time, and learn which of them pay.

The device sums over a round's draws, and the host does the rest with those sums. Chains are never
resampled, so that they can still disagree. Work is counted and never timed, so seeds reproduce.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxel.inference.mcmc._plan import superchains_of
from jaxel.inference.mcmc._segments import Step
from jaxel.inference.mcmc.moves._mixture import Mixture, Sums, logdensity, refitted, sums_of
from jaxel.inference.mcmc.moves._move import Feedback, Model, Move, Record, State, step
from jaxel.kernels._accept import Outcome
from jaxel.runtime._placement import in_place

# The moves take turns in a schedule of this many steps.
PERIOD = 8
# A round gathers about this many draws from all chains together, in at most this many steps.
ROUND_DRAWS, LONGEST_ROUND = 384, 48
# The most steps spent on finding starts alone.
STARTING_STEPS = 48
# Warm-up lasts this many rounds at least, and as many again once a reserve move is tried.
LEAST_ROUNDS = 4
# It goes on until each chain has made this many effective draws, and so forgotten its start,
CHAIN_DRAWS = 16
# and all together this many for each parameter, and for three more, to learn the shape from.
POOLED_DRAWS = 50
# What a reserve move's step can be hoped to give. It costs a compilation, so is tried only if
# that would be much better than the others.
HOPED_EFFICIENCY = 0.3
# Chains stick where the mixture falls short of the posterior, so a move's jumps are weighed by
# that ratio, up to this log of its usual value.
MOST_LOG_WEIGHT = 2.5
# What a move's record counts for a round later.
MEMORY = 0.75
# Turns go to moves by this power of their efficiency: nearly all to the best, but shared in a tie.
PREFERENCE = 3


class Role(Enum):
    ALWAYS = auto()  # has a turn whether or not it pays
    ONCE = auto()  # has one turn in each period, beside the move that the user chose
    WARM_UP = auto()  # has that turn in warm-up alone
    OPTIONAL = auto()  # kept if it pays
    RESERVE = auto()  # tried if the others mix badly, and kept if it pays


class Policy(NamedTuple):
    roles: tuple[Role, ...]  # of each move
    steps: int | None  # the user's length of warm-up
    most_steps: int
    needs_shape: bool = True  # whether the moves that pay must first learn the covariance
    longest_round: int = LONGEST_ROUND


class Tuning(NamedTuple):
    """Arrays with one entry a move fade with each round."""

    mixture: Mixture
    moves: tuple[Move, ...]  # the first finds the starts
    turns: np.ndarray  # in each period
    is_compiled: np.ndarray
    made: np.ndarray  # steps, by their weights
    jumps: np.ndarray  # their squared lengths in each coordinate, as a share of independent draws'
    effective: np.ndarray  # draws that each chain has made in all
    rounds: np.ndarray  # of tuning; -1 while starts are sought
    least_rounds: np.ndarray


class _Summary(NamedTuple):
    mixture: Sums
    made: Any
    accepted: Any
    renewal: Any  # one less the first autocorrelation of each coordinate
    weights: Any  # of each move's steps
    jumps: Any  # summed by those weights
    own: list[PyTree]


def begin(mixture: Mixture, moves: Sequence[Move], policy: Policy) -> Tuning:
    turns, zeros = PERIOD * (np.arange(len(moves)) == 0), np.zeros(len(moves))
    is_compiled = np.array([role is not Role.RESERVE for role in policy.roles])
    jumps = np.zeros((len(moves), mixture.location.shape[1]))
    counts = map(np.asarray, (0.0, -1, LEAST_ROUNDS))
    return Tuning(mixture, tuple(moves), turns, is_compiled, zeros, jumps, *counts)


def step_of(model: Model, tuning: Tuning) -> Step:
    """Each move's turns are spread evenly over the period."""
    turns = tuning.turns[tuning.is_compiled]
    owners = np.repeat(np.arange(len(turns)), turns)
    times = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in turns])
    schedule = owners[np.argsort(times, kind="stable")].astype(np.int32)
    return Partial(step, model, tuning.mixture, _compiled_moves(tuning), schedule)


def retune(
    policy: Policy, tuning: Tuning, states: State, records: Record, steps: int
) -> tuple[Tuning, State, int]:
    """A `Lane`'s `retune`."""
    chains, length = records.logdensity.shape
    next_round = min(PERIOD * math.ceil(ROUND_DRAWS / chains / PERIOD), policy.longest_round)
    if tuning.rounds < 0:
        groups = superchains_of(chains) or chains
        shared, have_started = _share_starts(states, groups=groups)
        if not jax.device_get(have_started) and steps < STARTING_STEPS:
            return tuning, states, PERIOD
        turns = _turns(np.ones(len(tuning.moves)), tuning.is_compiled)
        return tuning._replace(turns=turns, rounds=np.asarray(0)), shared, next_round

    summary = jax.device_get(_summarise(tuning.mixture, _compiled_moves(tuning), records))
    tuning = _learnt(tuning, summary, length)
    rounds_left = ((policy.steps or policy.most_steps) - steps) / next_round
    if tuning.rounds == LEAST_ROUNDS and rounds_left >= LEAST_ROUNDS:
        tuning = _with_reserves(tuning)
    if policy.steps is None:
        pooled = POOLED_DRAWS * (tuning.jumps.shape[1] + 3) * policy.needs_shape
        wanted = max(CHAIN_DRAWS, pooled / chains)
        is_tuned = tuning.rounds >= tuning.least_rounds and tuning.effective >= wanted
        is_done = is_tuned or rounds_left <= 0
    else:
        is_done = steps >= policy.steps
    if is_done:
        return _frozen(tuning, policy.roles), states, 0
    is_known = tuning.rounds > tuning.least_rounds - LEAST_ROUNDS / 2
    merits = _merits(tuning, policy.roles) if is_known else np.ones(len(tuning.moves))
    return tuning._replace(turns=_turns(merits, tuning.is_compiled)), states, next_round


def _compiled_moves(tuning: Tuning) -> tuple[Move, ...]:
    return tuple(tuning.moves[place] for place in np.flatnonzero(tuning.is_compiled))


def _learnt(tuning: Tuning, summary: _Summary, length: int) -> Tuning:
    places = np.flatnonzero(tuning.is_compiled)
    renewal = min(summary.renewal.min(), 1)
    efficiency = renewal / (2 - renewal)
    mixture = refitted(tuning.mixture, summary.mixture, efficiency)
    rates = (summary.accepted + 0.5) / (summary.made + 1)
    acceptance = {tuning.moves[place].kind: rate for place, rate in zip(places, rates, strict=True)}
    moves, made, jumps = list(tuning.moves), MEMORY * tuning.made, MEMORY * tuning.jumps
    for place, own in zip(places, summary.own, strict=True):
        moves[place] = moves[place].retuned(Feedback(acceptance, efficiency, own))
    made[places] += summary.weights
    jumps[places] += summary.jumps
    return tuning._replace(
        mixture=mixture,
        moves=tuple(moves),
        made=made,
        jumps=jumps,
        effective=np.asarray(tuning.effective + renewal * length),
        rounds=np.asarray(tuning.rounds + 1),
    )


def _efficiencies(tuning: Tuning) -> np.ndarray:
    """Each move's progress for one solve's work, in the coordinates where it makes least."""
    ordered = np.sort(tuning.jumps / np.maximum(tuning.made, 1)[:, None], axis=1)
    # The very least of many noisy means would be mostly noise.
    slowest = ordered[:, : math.ceil(ordered.shape[1] / 4)].mean(axis=1)
    return np.minimum(slowest, 1) / [move.work() for move in tuning.moves]


def _with_reserves(tuning: Tuning) -> Tuning:
    hoped = HOPED_EFFICIENCY / np.array([move.work() for move in tuning.moves])
    is_tried = ~tuning.is_compiled & (hoped > _efficiencies(tuning).max())
    return tuning._replace(
        is_compiled=tuning.is_compiled | is_tried,
        least_rounds=np.asarray(tuning.least_rounds + LEAST_ROUNDS * is_tried.any()),
    )


def _frozen(tuning: Tuning, roles: Sequence[Role]) -> Tuning:
    merits, each = _merits(tuning, roles), np.array(roles)
    is_kept = (each == Role.ALWAYS) | (each == Role.ONCE)
    is_kept |= merits > merits[is_kept].max()
    # A reserve move that lost leaves the program, and the first one serves again.
    is_compiled = is_kept | (each != Role.RESERVE)
    return tuning._replace(turns=_turns(merits, is_kept), is_compiled=is_compiled)


def _merits(tuning: Tuning, roles: Sequence[Role]) -> np.ndarray:
    competes = np.array([role not in (Role.ONCE, Role.WARM_UP) for role in roles])
    return (_efficiencies(tuning) + 1e-12) * competes


def _turns(merits: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """One turn for each move in use, and the rest of a period by their merits."""
    votes, turns = merits**PREFERENCE * is_used, is_used.astype(int)
    while turns.sum() < PERIOD:
        turns[np.argmax(votes / (turns + 0.5))] += 1
    return turns


def _summary(xp: Any, mixture: Mixture, moves: Sequence[Move], records: Record) -> _Summary:
    is_inside = xp.isfinite(records.logdensity)
    is_accepted = records.outcome == Outcome.ACCEPTED.value
    is_of = xp.stack([records.kind == move.kind.value for move in moves])
    # Bounded, so that no far mode or heavy tail hides how the rest mixes.
    offsets = records.position - mixture.location[mixture.heaviest]
    bounded = xp.tanh(offsets @ mixture.inverse[mixture.heaviest].T / 2)
    spread = 2 * bounded.var(axis=(0, 1)) + 1e-300
    # A round's first step has no record before it, so its jump is not known.
    is_measured, before = is_inside[:, :-1].ravel(), records.position[:, :-1]
    measured = xp.maximum(is_measured.sum(), 1)
    excess = records.logdensity[:, :-1].ravel()
    excess = excess - logdensity(xp, mixture, before.reshape(-1, len(spread)).T)
    excess = excess - xp.where(is_measured, excess, 0).sum() / measured
    weights = xp.where(is_measured, xp.exp(xp.minimum(excess, MOST_LOG_WEIGHT)), 0)
    weights = is_of[:, :, 1:].reshape(len(moves), -1) * weights
    squares = (bounded[:, 1:] - bounded[:, :-1]).reshape(-1, len(spread)) ** 2 / spread
    return _Summary(
        sums_of(xp, mixture, records.position, is_inside, is_accepted),
        is_of.sum(axis=(1, 2)),
        (is_of & is_accepted).sum(axis=(1, 2)),
        is_measured.astype(float) @ squares / measured,
        weights.sum(axis=1),
        weights @ squares,
        [move.summarise(xp, records) for move in moves],
    )


def _shared_starts(xp: Any, states: State, *, groups: int) -> tuple[State, Any]:
    """Put each group of chains where the first of them to find the support is."""
    is_inside = xp.isfinite(states.logdensity).reshape(groups, -1)
    members = is_inside.shape[1]
    leaders = xp.repeat(is_inside.argmax(axis=1) + members * xp.arange(groups), members)
    return jax.tree.map(lambda leaf: leaf[leaders], states), is_inside.any(axis=1).all()


_summarise = in_place(_summary)
_share_starts = in_place(_shared_starts, static_argnames="groups")
