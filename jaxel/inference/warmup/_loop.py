"""Warm-up and sampling as one traceable loop of rounds, which holds the one batched solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.inference.warmup._cycle import Policy, Tuning, retune
from jaxel.kernels._metropolis import unknown_centre
from jaxel.kernels._proposals import subkey
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import Model, Record, State, step

# Draws are spaced so as to be worth this many independent ones in each chain, and the second
# number in all. R-hat needs about a hundred in each.
CHAIN_ESS, TOTAL_ESS = 125, 600
# A chain's later autocorrelations exceed what its first foretells, the more so the worse it mixes.
# So the efficiency that warm-up saw is taken to this power.
CAUTION = 1.5
# The most steps between draws.
MOST_SPACING = 32


class Rounds(NamedTuple):
    tuning: Tuning
    states: State  # one for each chain
    draws: Float[Array, "chains draws size"]  # NaN while a chain has no start
    warmup_steps: Int[Array, ""]
    sampling_steps: Int[Array, ""]
    is_tuned: Bool[Array, ""]


def first_states(tuning: Tuning, modes: Modes, chains: int) -> State:
    """Chains are dealt out to the modes. They claim zero density, so that each one's first proposal
    inside the support is its start."""
    positions = modes.points[
        np.arange(chains) % jnp.maximum((modes.log_masses > -jnp.inf).sum(), 1)
    ]
    logdensity = jnp.full(chains, -jnp.inf, positions.dtype)
    return State(positions, logdensity, unknown_centre(tuning.cycle, positions))


def run_rounds(
    rng_key: PRNGKeyArray,
    model: Model,
    policy: Policy,
    tuning: Tuning,
    states: State,
    *,
    length: int,
    draws: int,
) -> Rounds:
    """Tune in rounds of `length` steps until `policy` is met, freeze the tuning, and keep `draws`.

    Under `vmap` each lane keeps its own counts, so its draws do not depend on the others.
    """
    chains, size = states.position.shape
    keys = jax.vmap(subkey, (None, 0))(rng_key, np.arange(chains))
    share = min(max(CHAIN_ESS, TOTAL_ESS / chains) / max(draws, 1), 1)

    def spacing_of(tuning: Tuning) -> Array:
        steps = jnp.nan_to_num(share / tuning.efficiency**CAUTION, nan=1)
        # A chain that never moves gains nothing from more steps.
        steps = jnp.where(tuning.efficiency > 0, steps, 1)
        return jnp.clip(jnp.ceil(steps), 1, MOST_SPACING).astype(jnp.int32)

    def one_round(old: Rounds) -> Rounds:
        def steps(states: State, offset: Array) -> tuple[State, Record]:
            own = jax.vmap(subkey, (0, None))(keys, old.warmup_steps + old.sampling_steps + offset)
            each = jax.vmap(step, (None, None, 0, 0, None))
            return each(model, old.tuning.cycle, own, states, offset)

        offsets = jnp.arange(length, dtype=jnp.int32)
        states, records = jax.lax.scan(steps, old.states, offsets)
        records = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)

        def tuned() -> Rounds:
            taken = old.warmup_steps + length
            tuning, new, is_tuned = retune(policy, old.tuning, states, records, taken)
            return old._replace(tuning=tuning, states=new, warmup_steps=taken, is_tuned=is_tuned)

        def kept() -> Rounds:
            places, rest = jnp.divmod(old.sampling_steps + offsets, spacing_of(old.tuning))
            new = jnp.where(jnp.isfinite(records.logdensity)[..., None], records.position, jnp.nan)
            found = old.draws.at[:, jnp.where(rest == 0, places, draws)].set(new, mode="drop")
            return old._replace(
                states=states, draws=found, sampling_steps=old.sampling_steps + length
            )

        return jax.lax.cond(old.is_tuned, kept, tuned) if draws else tuned()

    def goes_on(now: Rounds) -> Array:
        return ~now.is_tuned | (now.sampling_steps < draws * spacing_of(now.tuning))

    empty, zero = jnp.zeros((chains, draws, size), states.position.dtype), jnp.int32(0)
    return jax.lax.while_loop(
        goes_on, one_round, Rounds(tuning, states, empty, zero, zero, jnp.asarray(False))
    )
