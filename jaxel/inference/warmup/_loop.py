"""The one loop that advances chains and records their draws, and the rounds that tune them.

The driver calls `advance` from the host, a segment at a time. The pure functions call it within
`run_rounds`, whose warm-up and sampling so share one compiled copy of the solver.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, UInt32

from jaxel.inference.warmup import _cycle
from jaxel.inference.warmup._cycle import CycleTuning, Policy
from jaxel.kernels._metropolis import unknown_centre
from jaxel.kernels._random import subkey
from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import CycleState, GeneralMove, Move, step

# A run of fixed length is thinned so that each chain's draws are worth this many independent ones.
# R-hat needs about a hundred.
CHAIN_ESS = 125
# The draws of all its chains together are to be worth this many.
TOTAL_ESS = 600
# A chain's later autocorrelations exceed what its first foretells, the more so the worse it mixes.
# So the efficiency that warm-up saw is taken to this power.
CAUTION = 1.5
# The most steps between draws.
MOST_SPACING = 32

# (rng_key, state, number of the step) -> (state, record). A pytree, so that its data are arguments.
ChainStep = Callable[[PRNGKeyArray, PyTree, Array], tuple[PyTree, PyTree]]


class Stretch(NamedTuple):
    """Consecutive steps of some chains. Its counts may be traced, so one program serves any run."""

    step: ChainStep
    key: Any  # two random 32-bit words
    first: Any  # the number of the first step
    steps: Any
    thin: Any = 1
    recorded: Any = 0  # earlier steps that count towards the draws in the records


class Rounds(NamedTuple):
    tuning: Any
    states: Any  # one for each chain
    records: Any  # of the draws, with leading axes (chain, draw)
    warmup_steps: Int[Array, ""]
    sampling_steps: Int[Array, ""]
    is_tuned: Bool[Array, ""]


class Shape(NamedTuple):
    """What the program of a cycle's run depends on, beside the model."""

    move_types: tuple[type[GeneralMove], ...]
    theta1_size: int  # the entries of theta1
    chains: int
    length: int  # of a round
    draws: int


def advance(
    stretch: Stretch, chains: UInt32[Any, " chains"], states: PyTree, records: PyTree
) -> tuple[PyTree, PyTree]:
    """Take the steps in the chains of these numbers, and write every `thin`-th into `records`.

    A step's key comes from the stretch's, the chain's number and the step's alone. So the draws do
    not depend on how a run is cut into stretches, or its chains into threads.
    """

    def one_step(offset: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        number = stretch.first + offset.astype(jnp.uint32)
        states, record = _step_all(stretch.step, stretch.key, chains, carry[0], number)
        # The steps of one draw overwrite each other, and the last stays.
        draw = jax.lax.div(stretch.recorded + offset, jnp.int32(stretch.thin)).astype(jnp.uint32)
        write = partial(jax.lax.dynamic_update_index_in_dim, index=draw, axis=1)
        return states, jax.tree.map(write, carry[1], record)

    return jax.lax.fori_loop(np.int32(0), stretch.steps, one_step, (states, records))


def empty_records(chain_step: ChainStep, states: PyTree, draws: int) -> PyTree:
    """Zeros with room for this many draws of each chain."""
    chains = np.zeros(len(jax.tree.leaves(states)[0]), np.uint32)
    one = _step_all.eval_shape(chain_step, np.zeros(2, np.uint32), chains, states, np.uint32(0))[1]
    return jax.tree.map(lambda x: jnp.zeros((len(chains), draws, *x.shape[1:]), x.dtype), one)


@partial(jax.jit, inline=True)  # so that a step is traced once, for both its shapes and the loop
def _step_all(
    chain_step: ChainStep, key: Array, chains: Array, states: PyTree, number: Array
) -> tuple[PyTree, PyTree]:
    # Any two distinct keys give independent streams, so these need no further hashing.
    words = key ^ jnp.stack(jnp.broadcast_arrays(chains, number), axis=1)
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(chain_step, in_axes=(0, 0, None))(keys, states, number)


def run_rounds(
    rng_key: PRNGKeyArray,
    step_of: Callable[[PyTree], ChainStep],
    retune: Callable[[PyTree, PyTree, PyTree, Array], tuple[PyTree, PyTree, Array]],
    tuning: PyTree,
    states: PyTree,
    *,
    length: int,
    draws: int = 0,
    thin_of: Callable[[PyTree], Any] = lambda tuning: 1,
) -> Rounds:
    """Tune any kernel in rounds of `length` steps, freeze the tuning, and draw in further rounds.

    `retune(tuning, states, a round's records, steps so far)` gives the next tuning and states, and
    whether that tuning is final. Under `vmap` each lane keeps its own counts, so its draws do not
    depend on the others.
    """
    chains = np.arange(len(states.logdensity), dtype=np.uint32)

    def one_round(old: Rounds) -> Rounds:
        # Each round has its own key, and numbers its steps from 0. Under `vmap` all lanes then
        # share a step's number, and a cycle computes only the move whose turn it is.
        key = jax.random.key_data(subkey(rng_key, old.warmup_steps + old.sampling_steps))
        stretch = Stretch(
            step_of(old.tuning), jnp.resize(key, (2,)), np.uint32(0), np.int32(length)
        )
        thin = jnp.where(old.is_tuned, thin_of(old.tuning), 1)
        # Steps past the last draw go into it or into spare room, which does no harm.
        stretch = stretch._replace(thin=thin, recorded=old.sampling_steps)
        states, records = advance(stretch, chains, old.states, old.records)

        def tuned() -> tuple:
            taken = old.warmup_steps + length
            return *retune(old.tuning, states, first_draws(records, length), taken), taken

        def frozen() -> tuple:
            return old.tuning, states, old.is_tuned, old.warmup_steps

        tuning, new, is_tuned, taken = (
            jax.lax.cond(old.is_tuned, frozen, tuned) if draws else tuned()
        )
        sampled = jnp.where(old.is_tuned, old.sampling_steps + length, 0)
        return Rounds(tuning, new, records, taken, sampled, is_tuned)

    def goes_on(now: Rounds) -> Array:
        return ~now.is_tuned | (now.sampling_steps < draws * thin_of(now.tuning))

    # Warm-up uses the room of the draws, which later overwrite it.
    empty, zero = empty_records(step_of(tuning), states, max(length, draws)), jnp.int32(0)
    start = Rounds(tuning, states, empty, zero, zero, jnp.asarray(False))
    end = jax.lax.while_loop(goes_on, one_round, start)
    return end._replace(records=first_draws(end.records, draws))


def first_draws(records: PyTree, draws: int) -> PyTree:
    # A view of a NumPy array would keep the unused records alive.
    return jax.tree.map(lambda leaf: leaf[:, :draws].copy(), records)


def run_cycle(
    rng_key: PRNGKeyArray,
    model: Target,
    modes: Modes,
    specialised: Sequence[Move],
    policy: Policy,
    shape: Shape,
) -> Rounds:
    """Start at the modes, tune a cycle of moves until `policy` is met, and draw."""
    move_types, theta1_size, chains, length, draws = shape
    tuning = _cycle.begin(
        model.likelihood, modes, specialised, policy, move_types=move_types, theta1_size=theta1_size
    )
    return run_rounds(
        rng_key,
        lambda tuning: Partial(step, model, tuning.cycle),
        partial(_cycle.retune, policy),
        tuning,
        _first_states(tuning, modes, chains),
        length=length,
        draws=draws,
        thin_of=lambda tuning: spacing(tuning.efficiency, chains, draws),
    )


def spacing(efficiency: Array, chains: int, draws: int) -> Int[Array, ""]:
    """The steps between draws in a run of fixed length, at this many effective draws a step."""
    share = min(max(CHAIN_ESS, TOTAL_ESS / chains) / max(draws, 1), 1)
    steps = jnp.nan_to_num(share / efficiency**CAUTION, nan=1)
    # A chain that never moves gains nothing from more steps.
    steps = jnp.where(efficiency > 0, steps, 1)
    return jnp.clip(jnp.ceil(steps), 1, MOST_SPACING).astype(jnp.int32)


def _first_states(tuning: CycleTuning, modes: Modes, chains: int) -> CycleState:
    """Chains are dealt out to the modes.

    They claim zero density, so that each one's first proposal inside the support is its start.
    """
    positions = modes.points[
        np.arange(chains) % jnp.maximum((modes.log_masses > -jnp.inf).sum(), 1)
    ]
    logdensity = jnp.full(chains, -jnp.inf, positions.dtype)
    return CycleState(positions, logdensity, unknown_centre(tuning.cycle, positions))
