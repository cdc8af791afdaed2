"""The reversible jump as a sampler that tunes itself: its starts, its records and its warm-up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxel.inference.mcmc._warmup import Sampler, is_worth_keeping, rescue
from jaxel.kernels._accept import Outcome
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._quadratic import expansion
from jaxel.kernels.selection._reversible_jump import ReversibleJumpState, build_kernel
from jaxel.kernels.selection._tuning import DataTuning, JumpTuning
from jaxel.runtime._compile import compiled

# Sweeps for each recorded draw. Neighbouring sweeps are too alike to be worth diagnosing.
SWEEPS = 4
# Every so many chains start in the largest model, which is feasible if any is.
LARGEST_EVERY = 4
# The mean absolute value of a normal is 0.8 of its scale; the proposal's heavy tails do the rest.
SCALE_PER_DEVIATION = 1.25

_KERNEL = build_kernel()


class Record(NamedTuple):
    position: ModelPosition
    centre: Float[Array, ""] | None
    logdensity: Float[Array, ""]
    outcomes: Int[Array, "moves outcomes"]  # counts, in the order of the kernel's info


def step(
    model: SelectionModel,
    tuning: JumpTuning,
    rng_key: PRNGKeyArray,
    state: ReversibleJumpState,
    index: Array,
) -> tuple[ReversibleJumpState, Record]:
    def sweep(state: ReversibleJumpState, key: PRNGKeyArray) -> tuple[ReversibleJumpState, Array]:
        state, info = _KERNEL(key, state, model, tuning)
        return state, jnp.stack([move.outcome for move in info])

    state, outcomes = jax.lax.scan(sweep, state, jax.random.split(rng_key, SWEEPS))
    counts = jnp.sum(outcomes[..., None] == jnp.arange(len(Outcome)), axis=0, dtype=jnp.uint8)
    return state, Record(state.position, state.centre, state.logdensity, counts)


def dispersed_states(
    model: SelectionModel, tuning: JumpTuning, generator: np.random.Generator, chains: int
) -> ReversibleJumpState:
    """Chains in models of all sizes, each at its model's estimate.

    They claim zero density, so that each one's first proposal inside the support is its start.
    """
    space, (precision, slope) = jax.device_get((model.space, tuning.quadratic))
    chance = generator.uniform(size=(chains, 1))
    chance[::LARGEST_EVERY] = 1
    included = space.kept | space.selectable & (
        generator.uniform(size=(chains, len(space.kept))) < chance
    )
    for _ in space.kept:
        included |= included @ space.needs
    beta = np.zeros((chains, len(slope)))
    for chain in range(chains):
        is_in = space.columns(included[chain])
        beta[chain, is_in] = np.linalg.solve(precision[np.ix_(is_in, is_in)], slope[is_in])
    outside: Any = np.full(chains, -np.inf)
    variance: Any = np.ones(chains) if model.has_variance else None
    position = ModelPosition(included, beta, variance)
    return ReversibleJumpState(position, outside, variance)


def self_tuning(model: SelectionModel) -> Sampler:
    """The sampler. Its warm-up moves the quadratic to where the posterior is."""

    def retune(
        tuning: JumpTuning, states: ReversibleJumpState, records: Record, round_: int, rounds: int
    ) -> tuple[JumpTuning, ReversibleJumpState]:
        size = len(model.guess)
        is_kept = np.asarray(is_worth_keeping(records.logdensity, states.logdensity.max(), size))
        if isinstance(tuning, DataTuning) and is_kept.any():
            beta = records.position.beta[is_kept].mean(axis=0)
            tuning = tuning._replace(quadratic=expansion(model, beta, tuning.prior_precision))
            if records.centre is not None:
                offsets = records.position.variance[is_kept] / records.centre[is_kept] - 1
                tuning = tuning._replace(
                    variance_scale=SCALE_PER_DEVIATION * np.abs(offsets).mean()
                )
        return tuning, _rescue(states, size)

    return Sampler(step, retune)


_rescue = compiled(rescue)
