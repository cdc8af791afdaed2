"""Warm-up and sampling as one traceable loop of rounds, which holds the one batched solve."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxel.inference.warmup._cycle import CycleTuning, Policy, begin, retune
from jaxel.kernels._metropolis import unknown_centre
from jaxel.kernels._random import subkey
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import (
    CycleRecord,
    CycleState,
    FlatPosterior,
    GeneralMove,
    Move,
    step,
)

# Draws are thinned so as to be worth `CHAIN_ESS` independent ones in each chain, and `TOTAL_ESS` in
# all. R-hat needs about a hundred in each.
CHAIN_ESS, TOTAL_ESS = 125, 600
# A chain's later autocorrelations exceed what its first foretells, the more so the worse it mixes.
# So the efficiency that warm-up saw is taken to this power.
CAUTION = 1.5
# The most steps between draws.
MOST_SPACING = 32


class Rounds(NamedTuple):
    tuning: CycleTuning
    states: CycleState  # one for each chain
    records: CycleRecord  # of the draws, with leading axes (chain, draw)
    warmup_steps: Int[Array, ""]
    sampling_steps: Int[Array, ""]
    is_tuned: Bool[Array, ""]


class Shape(NamedTuple):
    """What a run's program depends on, beside the model."""

    move_types: tuple[type[GeneralMove], ...]
    theta1_size: int  # the entries of theta1
    chains: int
    length: int  # of a round
    draws: int


def _first_states(tuning: CycleTuning, modes: Modes, chains: int) -> CycleState:
    """Chains are dealt out to the modes.

    They claim zero density, so that each one's first proposal inside the support is its start.
    """
    positions = modes.points[
        np.arange(chains) % jnp.maximum((modes.log_masses > -jnp.inf).sum(), 1)
    ]
    logdensity = jnp.full(chains, -jnp.inf, positions.dtype)
    return CycleState(positions, logdensity, unknown_centre(tuning.cycle, positions))


def run_rounds(
    rng_key: PRNGKeyArray,
    model: FlatPosterior,
    modes: Modes,
    specialised: Sequence[Move],
    policy: Policy,
    shape: Shape,
) -> Rounds:
    """Start at the modes, tune in rounds until `policy` is met, freeze the tuning, and draw.

    Under `vmap` each lane keeps its own counts, so its draws do not depend on the others.
    """
    move_types, theta1_size, chains, length, draws = shape
    tuning = begin(
        model.likelihood, modes, specialised, policy, move_types=move_types, theta1_size=theta1_size
    )
    states = _first_states(tuning, modes, chains)
    keys = jax.vmap(subkey, (None, 0))(rng_key, np.arange(chains))
    share = min(max(CHAIN_ESS, TOTAL_ESS / chains) / max(draws, 1), 1)

    def spacing_of(tuning: CycleTuning) -> Array:
        steps = jnp.nan_to_num(share / tuning.efficiency**CAUTION, nan=1)
        # A chain that never moves gains nothing from more steps.
        steps = jnp.where(tuning.efficiency > 0, steps, 1)
        return jnp.clip(jnp.ceil(steps), 1, MOST_SPACING).astype(jnp.int32)

    def one_round(old: Rounds) -> Rounds:
        def steps(states: CycleState, offset: Array) -> tuple[CycleState, CycleRecord]:
            step_keys = jax.vmap(subkey, (0, None))(
                keys, old.warmup_steps + old.sampling_steps + offset
            )
            step_all = jax.vmap(step, (None, None, 0, 0, None))
            return step_all(model, old.tuning.cycle, step_keys, states, offset)

        offsets = jnp.arange(length, dtype=jnp.int32)
        states, records = jax.lax.scan(steps, old.states, offsets)
        records = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)

        def tuned() -> Rounds:
            taken = old.warmup_steps + length
            tuning, new, is_tuned = retune(policy, old.tuning, states, records, taken)
            return old._replace(tuning=tuning, states=new, warmup_steps=taken, is_tuned=is_tuned)

        def kept() -> Rounds:
            places, rest = jnp.divmod(old.sampling_steps + offsets, spacing_of(old.tuning))
            places = jnp.where(rest == 0, places, draws)
            stored = jax.tree.map(
                lambda x, new: x.at[:, places].set(new, mode="drop"), old.records, records
            )
            taken = old.sampling_steps + length
            return old._replace(states=states, records=stored, sampling_steps=taken)

        return jax.lax.cond(old.is_tuned, kept, tuned) if draws else tuned()

    def goes_on(now: Rounds) -> Array:
        return ~now.is_tuned | (now.sampling_steps < draws * spacing_of(now.tuning))

    one = CycleRecord(*states, *[jnp.zeros(chains, jnp.int8)] * 2)
    empty = jax.tree.map(lambda leaf: jnp.zeros((chains, draws, *leaf.shape[1:]), leaf.dtype), one)
    zero = jnp.int32(0)
    return jax.lax.while_loop(
        goes_on, one_round, Rounds(tuning, states, empty, zero, zero, jnp.asarray(False))
    )
