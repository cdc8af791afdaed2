"""Many chains, advanced in short compiled segments to give Ctrl-C and checkpoints their turn."""

import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxel.runtime._placement import Batched, chunk_size, map_chains

# A segment aims to last this long: short for a person who waits, and long beside the time that
# cores spend waiting for each other at its end.
SEGMENT_SECONDS = 1.0
# The most steps in a segment, and the most bytes that one chain's records of them may take.
MAX_SEGMENT = 512
SEGMENT_BYTES = 2**18
# The records of all chains are copied whole, used or not, so many chains get shorter segments.
ALL_CHAINS_BYTES, SHORT_SEGMENT = 2**23, 16
# With this many numbers a chain, mapping a segment's working memory costs as much as two steps.
LARGE_ENTRIES, LEAST_LARGE_SEGMENT = 2**22, 8

# (rng_key, state, index of the step) -> (state, record). A pytree, so that its data are arguments.
Step = Callable[[PRNGKeyArray, PyTree, Array], tuple[PyTree, PyTree]]


class Ensemble:
    """The states of all chains, and how many steps they have taken.

    A step's key comes from the seed, the chain's index and the step's alone. So the draws do not
    depend on how a run is cut into segments, or on whether it was stopped and resumed.
    """

    def __init__(self, rng_key: PRNGKeyArray, states: PyTree, entries: int) -> None:
        self.rng_key, self.states, self.steps = rng_key, states, 0
        self.chains = len(jax.tree.leaves(states)[0])
        self.chunk = chunk_size(self.chains, entries)
        self._length = 2
        self._least_length = LEAST_LARGE_SEGMENT if entries > LARGE_ENTRIES else 2
        self._capacity = _capacity(states, self.chains)

    def advance(self, step: Step, steps: int) -> Iterator[PyTree]:
        """Take `steps` steps, and yield each segment's records, with leading axes (chain, step)."""
        end = self.steps + steps
        while self.steps < end:
            length = min(self._length, self._capacity, end - self.steps)
            started = time.perf_counter()
            shared = _Shared(step, self.rng_key, np.int32(self.steps), np.int32(length))
            each = np.arange(self.chains, dtype=np.int32), self.states
            states, records = map_chains(_segment(self._capacity), shared, each, self.chunk)
            self._pace(length, time.perf_counter() - started)
            self.states, self.steps = states, self.steps + length
            # A view would keep the unused records alive.
            yield jax.tree.map(lambda leaf, length=length: leaf[:, :length].copy(), records)

    def _pace(self, length: int, seconds: float) -> None:
        if jax.process_count() > 1:  # the hosts must agree, and their clocks do not
            self._length = MAX_SEGMENT // 16
        else:
            self._length = max(self._least_length, int(length * SEGMENT_SECONDS / seconds))


def joined(segments: list[PyTree]) -> PyTree:
    """The records of consecutive segments, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *segments)


def thinned(records: PyTree, taken: int, thin: int) -> PyTree:
    """Every `thin`-th record of a run, from a segment that follows `taken` of its steps."""
    return jax.tree.map(lambda leaf: leaf[:, (thin - 1 - taken) % thin :: thin].copy(), records)


class _Shared(NamedTuple):
    step: Step
    rng_key: PRNGKeyArray
    first: np.int32
    length: np.int32


def _capacity(states: PyTree, chains: int) -> int:
    state_bytes = sum(8 * leaf[0].size for leaf in jax.tree.leaves(states))
    longest = np.clip(ALL_CHAINS_BYTES // (chains * state_bytes), SHORT_SEGMENT, MAX_SEGMENT)
    return int(np.clip(SEGMENT_BYTES // state_bytes, 1, longest))


@cache
def _segment(capacity: int) -> Batched:
    """A scan of vmapped chains whose length is traced, so that one compilation serves them all."""

    def segment(shared: _Shared, each: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        chains, states = each
        keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(shared.rng_key, chains)

        @jax.jit  # traced once, for both its shapes and the loop
        def step_all(states: PyTree, index: Array) -> tuple[PyTree, PyTree]:
            step_keys = jax.vmap(jax.random.fold_in, in_axes=(0, None))(keys, index)
            return jax.vmap(shared.step, in_axes=(0, 0, None))(step_keys, states, index)

        def record_step(offset: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            states, record = step_all(carry[0], shared.first + offset)
            return states, jax.tree.map(
                lambda all_, new: all_.at[offset].set(new), carry[1], record
            )

        shapes = step_all.eval_shape(states, shared.first)[1]
        empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
        states, records = jax.lax.fori_loop(
            np.int32(0), shared.length, record_step, (states, empty)
        )
        return states, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)

    return segment
