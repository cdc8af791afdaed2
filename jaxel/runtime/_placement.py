"""Where chains run: in chunks that fit the cache, over the cores of one device or over many."""

import math
import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxel.runtime._compile import jitted, may_block_the_pool

# Numbers that the chains of one chunk may hold between them: 1 MB, about a core's own cache.
CHUNK_ENTRIES = 2**17
# Chains that share each pass over a large design, as far as 16 MB of moments allows.
SHARING_CHAINS, SHARING_ENTRIES = 8, 2**21
# Past this many chains a chunk gains nothing more from being vectorised.
MAX_CHUNK = 64
# An accelerator wants all chains at once, as far as 512 MB of moments allows.
ACCELERATOR_ENTRIES = 2**26

# A function of (what all chains share, what has one entry a chain) -> one entry a chain.
Batched = Callable[[PyTree, PyTree], PyTree]


def chunk_size(chains: int, entries: int) -> int:
    """How many chains to vectorise, where each works on about `entries` numbers.

    The number of cores plays no part, so that it cannot change a seed's draws.
    """
    if jax.default_backend() == "cpu":
        cached, sharing = (limit // max(entries, 1) for limit in (CHUNK_ENTRIES, SHARING_ENTRIES))
        largest = min(max(cached, min(sharing, SHARING_CHAINS), 1), MAX_CHUNK)
        chunks = 2 * math.ceil(chains / largest / 2)  # an odd one would leave a core idle
    else:
        chunks = math.ceil(chains / max(ACCELERATOR_ENTRIES // max(entries, 1), 1))
    return math.ceil(chains / chunks)


def workers() -> int:
    """How many chunks run at once on one device."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_chains(function: Batched, shared: PyTree, each: PyTree, chunk: int) -> PyTree:
    """Apply `function` to chunks of chains, and gather its results on the host."""
    chains = len(jax.tree.leaves(each)[0])
    if any(_is_split(leaf) for leaf in jax.tree.leaves(shared)):
        # The rows are spread over the devices already, so each device works on every chain.
        starts = range(0, chains, chunk)
        parts = [jax.tree.map(operator.itemgetter(np.s_[s : s + chunk]), each) for s in starts]
        results = [jax.device_get(_compiled(function)(shared, part)) for part in parts]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
    devices = jax.device_count()
    chunk = min(chunk, math.ceil(chains / devices))
    chunks = devices * math.ceil(chains / chunk / devices)
    # Spare lanes repeat real chains, so that one compiled shape serves every chunk.
    lanes = np.arange(chunks * chunk).reshape(chunks, chunk) % chains
    each = jax.tree.map(lambda leaf: leaf[lanes], each)
    results = (_over_cores if devices == 1 else _over_devices)(function, shared, each)
    return jax.tree.map(lambda leaf: leaf.reshape(lanes.size, *leaf.shape[2:])[:chains], results)


def _over_cores(function: Batched, shared: PyTree, chunks: PyTree) -> PyTree:
    """One thread a core does better than XLA's own threads on work this small."""
    is_double = jax.config.read("jax_enable_x64")

    def run(index: int) -> PyTree:
        with jax.enable_x64(is_double):  # the setting is per thread
            chunk = jax.tree.map(lambda leaf: leaf[index], chunks)
            return jax.device_get(_compiled(function)(shared, chunk))

    count = len(jax.tree.leaves(chunks)[0])
    threads, first = min(workers(), count), jax.tree.map(lambda leaf: leaf[0], chunks)
    if threads > 1 and may_block_the_pool(_compiled(function), shared, first):
        threads = min(threads, workers() - 1)  # one of XLA's threads must stay free
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxel")
    try:
        results = list(pool.map(run, range(count)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C returns at once
    return jax.tree.map(_stack, *results)


def _over_devices(function: Batched, shared: PyTree, chunks: PyTree) -> PyTree:
    """Every process holds all inputs and receives all results."""
    mesh = Mesh(jax.devices(), ("chains",))

    def place(spec: PartitionSpec, leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        leaf = jax.device_get(leaf)
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    shared = jax.tree.map(partial(place, PartitionSpec()), shared)
    chunks = jax.tree.map(partial(place, PartitionSpec("chains")), chunks)
    return jax.device_get(_sharded(function, mesh)(shared, chunks))


@cache
def _compiled(function: Batched) -> Any:
    return jitted(function)


@cache
def _sharded(function: Batched, mesh: Mesh) -> Batched:
    on_each_device = jax.shard_map(
        lambda shared, chunks: jax.lax.map(partial(function, shared), chunks),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("chains")),
        out_specs=PartitionSpec("chains"),
        check_vma=False,  # other libraries' loops start from constants, which the check refuses
    )
    return jitted(on_each_device, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _is_split(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def _stack(*leaves: Any) -> Any:
    # A state may carry a typed key, which NumPy cannot hold.
    return (jax.numpy if isinstance(leaves[0], jax.Array) else np).stack(leaves)
