"""The one importance sampler: weigh proposals in blocks, and refit a proposal to the weights."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.runtime._placement import Batched, chunk_size, map_chains

# A block is this many draws from one proposal.
BLOCK = 32
# A device makes at most `MAX_LANES` solves at once. Where it makes few, a call takes up to
# `BLOCKS_PER_CALL` blocks: enough to repay the call, and few enough to give each core and Ctrl-C a
# turn.
MAX_LANES = 2**13
BLOCKS_PER_CALL = 32
# A covariance is fitted to at least this many effective draws for each entry.
DRAWS_PER_ENTRY = 10

# (a block's own settings, rng_key) -> (theta, log weight). A pytree, whose data are arguments.
Propose = Callable[[PyTree, PRNGKeyArray], tuple[PyTree, Float[Array, ""]]]


def weigh_blocks(
    rng_key: PRNGKeyArray, propose: Propose, settings: PyTree, indices: np.ndarray, entries: int
) -> tuple[PyTree, Float[np.ndarray, "blocks block"]]:
    """Draws and their log weights, with leading axes (block, draw), from one compiled program.

    `settings` has an entry for each of the `indices`, which fix the blocks' random numbers.
    `entries` is about how many numbers one solve works on.
    """
    lanes = 2 ** int(math.log2(chunk_size(MAX_LANES, entries)))
    per_call = max(min(lanes // 2, BLOCKS_PER_CALL), lanes // BLOCK, 1)
    per_block = indices.astype(np.uint32), settings
    return in_calls(_weigh_call(lanes), (propose, rng_key), per_block, per_call)


def in_calls(function: Batched, shared: PyTree, per_entry: PyTree, size: int) -> Any:
    """Apply `function` in calls of one size, whatever the number of entries."""
    count = len(jax.tree.leaves(per_entry)[0])
    padded = jax.tree.map(lambda leaf: leaf[np.arange(count + -count % size) % count], per_entry)
    return jax.tree.map(lambda leaf: leaf[:count], map_chains(function, shared, padded, size))


def effective_draws(ratios: np.ndarray) -> float:
    return float(ratios.sum() ** 2 / (ratios**2).sum())


def weighted_moments(
    points: Float[np.ndarray, "draws size"], log_weights: Float[np.ndarray, " draws"]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of draws whose weights are all positive."""
    # Temper the weights until enough draws count, so that a few cannot collapse the covariance.
    ratios = np.exp(logs := log_weights - log_weights.max())
    while effective_draws(ratios) < min(DRAWS_PER_ENTRY * (points.shape[1] + 1), 0.75 * len(logs)):
        ratios = np.exp(logs := logs / 2)
    mean = np.average(points, axis=0, weights=ratios)
    return mean, np.atleast_2d(np.cov(points.T, aweights=ratios))


@cache
def _weigh_call(lanes: int) -> Batched:
    def call(shared: tuple[Propose, PRNGKeyArray], per_block: tuple[Array, PyTree]) -> PyTree:
        propose, rng_key = shared

        def block(one_block: tuple[Array, PyTree]) -> PyTree:
            numbers = one_block[0] * BLOCK + np.arange(BLOCK, dtype=np.uint32)
            keys = jax.vmap(partial(jax.random.fold_in, rng_key))(numbers)
            return jax.lax.map(partial(propose, one_block[1]), keys, batch_size=min(lanes, BLOCK))

        return jax.lax.map(block, per_block, batch_size=lanes // BLOCK if lanes > BLOCK else None)

    return call
