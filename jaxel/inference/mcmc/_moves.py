"""The self-tuned sampler's step: one two-step kernel, with each kind of proposal in turn."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxel.inference.mcmc._surrogate import Screen, surrogate, surrogate_steps
from jaxel.kernels._accept import Outcome
from jaxel.kernels._proposals import Proposal, student_t
from jaxel.kernels._two_step import TwoStepModel, TwoStepState, TwoStepTuning, build_kernel

# Tails heavy enough for the shoulders of an EL posterior, at a small cost where it is normal.
PROPOSAL_DF = 8

_kernel = build_kernel()


class Move(IntEnum):
    INDEPENDENCE = 0  # theta1 from its approximate posterior, and theta2 about its centre
    WALK = 1  # theta1 near where it is, and theta2 keeping its offset from the centre
    SCREENED = 2  # both from steps on a cheap stand-in
    HAMILTONIAN = 3


class Affine(NamedTuple):
    """A Student t about `shift + slope @ centre`, for each of the first two kinds of move."""

    shift: Float[Array, "2 size"]
    slope: Float[Array, "2 size size"]
    factor: Float[Array, "2 size size"]


class Moves(NamedTuple):
    schedule: Int[Array, " period"]  # the kind of each step, repeated
    first: Affine
    second: Affine
    screen: Screen | None


class Record(NamedTuple):
    """What is kept of a step. Parameters are flat."""

    theta: Float[Array, " size"]
    centre: Float[Array, " size2"]
    logdensity: Float[Array, ""]
    move: Int[Array, ""]
    outcome: Int[Array, ""]


def step(
    model: TwoStepModel, moves: Moves, rng_key: PRNGKeyArray, state: TwoStepState, index: Array
) -> tuple[TwoStepState, Record]:
    """Make the move that the schedule names. `index` is the same in all chains."""
    move = moves.schedule[index % len(moves.schedule)]
    is_walk = move == Move.WALK
    q1, q2 = (_proposal(affine, is_walk) for affine in (moves.first, moves.second))
    has_moved = jnp.asarray(True)
    if moves.screen is not None:
        rng_key, key_screen = jax.random.split(rng_key)
        is_screened = move == Move.SCREENED
        q1, q2, has_moved = _screened(key_screen, model, moves.screen, state, is_screened, q1, q2)

    state, info = _kernel(rng_key, state, model, TwoStepTuning(q1, q2, is_walk))
    outcome = jnp.where(has_moved, info.outcome, Outcome.RATIO.value)
    return state, recorded(state, move, outcome)


def recorded(state: TwoStepState, move: Array, outcome: Array) -> Record:
    flat, centre = ravel_pytree(state.position)[0], ravel_pytree(state.centre)[0]
    return Record(flat, centre, state.logdensity, move.astype("int8"), outcome.astype("int8"))


def _proposal(affine: Affine, is_walk: Array) -> Proposal:
    shift, slope, factor = (jnp.where(is_walk, both[1], both[0]) for both in affine)
    noise = student_t(factor, PROPOSAL_DF)

    def aim(centre: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(centre)
        return unravel(shift + slope @ flat) if flat.size else centre

    return Proposal(
        lambda key, centre: noise.sample(key, aim(centre)),
        lambda value, centre: noise.logdensity(value, aim(centre)),
    )


def _screened(
    rng_key: PRNGKeyArray,
    model: TwoStepModel,
    screen: Screen,
    state: TwoStepState,
    is_screened: Array,
    q1: Proposal,
    q2: Proposal,
) -> tuple[Proposal, Proposal, Array]:
    """Where `is_screened`, replace the proposals by the end of steps on the stand-in."""
    start, unravel = ravel_pytree(state.position)

    def logdensity(flat: Array) -> Array:
        theta = unravel(flat)
        value = surrogate(model.likelihood, screen.whitener, theta) + model.logprior_fn(theta)
        return value.astype(flat.dtype)

    end, log_gain = jax.lax.cond(
        is_screened,
        lambda: surrogate_steps(rng_key, logdensity, screen, start, model.likelihood.sampling.rows),
        lambda: (start, jnp.zeros((), start.dtype)),
    )
    theta1, theta2 = unravel(end)

    def replaced(proposal: Proposal, value: PyTree, log_at_value: Array | float) -> Proposal:
        def sample(key: PRNGKeyArray, centre: PyTree) -> PyTree:
            drawn = proposal.sample(key, centre)
            return jax.tree.map(lambda x, y: jnp.where(is_screened, x, y), value, drawn)

        def logdensity(point: PyTree, centre: PyTree) -> Array:
            # The kernel asks at the two ends of the move alone, and only their ratio matters.
            is_end = (ravel_pytree(point)[0] == ravel_pytree(value)[0]).all()
            screened = jnp.where(is_end, log_at_value, 0)
            return jnp.where(is_screened, screened, proposal.logdensity(point, centre))

        return Proposal(sample, logdensity)

    has_moved = ~is_screened | (end != start).any()
    return replaced(q1, theta1, 0.0), replaced(q2, theta2, log_gain), has_moved
