"""Hamiltonian moves that tune themselves. The model has all equations in `g`, and no theta2."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxel.inference.mcmc._moves import Move, Record, recorded
from jaxel.inference.mcmc._warmup import Sampler, Tuning, blend, is_worth_keeping, rescue
from jaxel.kernels._accept import Outcome
from jaxel.kernels._hamiltonian import Hamiltonian
from jaxel.kernels._proposals import normal
from jaxel.kernels._two_step import TwoStepModel, TwoStepState, TwoStepTuning, build_kernel
from jaxel.runtime._compile import compiled

ACCEPTANCE = 0.8
# A quarter turn about a normal target gives an independent draw.
LENGTH = jnp.pi / 2
MAX_LEAPS = 24
# Steps vary by this share each way: short ones pass near the support's edge.
JITTER = 0.4
# Effective draws for each parameter that it takes to outweigh the present covariance.
INERTIA = 10

_kernel = build_kernel()


def _step(
    model: TwoStepModel, tuning: Tuning, rng_key: PRNGKeyArray, state: TwoStepState, index: Array
) -> tuple[TwoStepState, Record]:
    key_jitter, key_move = jax.random.split(rng_key)
    step_size = tuning.walk_scale / len(tuning.mean) ** 0.25
    q1 = Hamiltonian(
        step_size * (1 + JITTER * jax.random.uniform(key_jitter, minval=-1)),
        jnp.clip(jnp.round(LENGTH / step_size), 1, MAX_LEAPS).astype(int),
        tuning.covariance,
        lambda theta1: model.logprior_fn((theta1, state.position[1])),
    )
    state, info = _kernel(key_move, state, model, TwoStepTuning(q1, normal(1.0)))
    return state, recorded(state, jnp.asarray(Move.HAMILTONIAN), info.outcome)


def _retune(
    tuning: Tuning, states: TwoStepState, records: Record, round_: Array, rounds: Array
) -> tuple[Tuning, TwoStepState]:
    size, is_accepted = len(tuning.mean), records.outcome == Outcome.ACCEPTED
    acceptance = (is_accepted.sum() + 0.5) / (is_accepted.size + 1)
    # On a normal target a trajectory is accepted with probability 2Φ(-c · step²).
    change = jnp.clip(jnp.sqrt(ndtri(ACCEPTANCE / 2) / ndtri(acceptance / 2)), 0.2, 1.5)
    is_kept = is_worth_keeping(records.logdensity, states.logdensity.max(), size)
    seen = jnp.sum(is_accepted & is_kept)
    share = seen / (seen + INERTIA * size) / jnp.maximum(2 + round_ - rounds / 2, 1.5)
    mean, covariance = blend(tuning.mean, tuning.covariance, records.theta, is_kept, share)
    scale = tuning.walk_scale * change ** jnp.where(2 * round_ < rounds, 1.0, 0.5)
    return tuning._replace(mean=mean, covariance=covariance, walk_scale=scale), rescue(states, size)


HAMILTONIAN = Sampler(_step, compiled(_retune))
