"""Where chains and data sets run, and whether memory can hold them.

Chains are mapped in chunks that fit the cache, over CPU cores or other devices. A chunk is the
chains that one call vectorises. A lane is the chains of one model, with what they share. Sizes are
counted in entries: the numbers in a chain's moment matrix.

Under `vmap` of a whole analysis, the data sets would all wait for the slowest search and warm-up,
and take both sides of every branch. An accelerator has the width to spare, but a CPU is over twice
as fast taking them in turn.

A request that memory cannot hold is refused at once, with the figures.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.runtime._devices import (
    JAX_SETTINGS,
    default_device,
    device_bytes,
    devices,
    is_accelerator,
    is_one_cpu,
    mesh,
    own_mesh,
    workers,
)
from jaxel.runtime._limits import available_bytes
from jaxel.runtime._transformations import is_tracing
from jaxel.runtime.compiling._program import Program, compiled

# The entries that the chains of one chunk may hold between them: 1 MB, about a core's own cache.
CHUNK_ENTRIES = 2**17
# With a large design, this many chains still share each pass over it.
SHARING_CHAINS = 8
# The entries that those chains may hold between them: 16 MB.
SHARING_ENTRIES = 2**21
# Past this many chains a chunk gains nothing more from being vectorised.
MAX_CHUNK = 64
# An accelerator takes all chains in one chunk, up to this many entries (512 MB).
ACCELERATOR_ENTRIES = 2**26
# On a small card the moments get this share of the memory: a solve holds six copies of them, and
# the data and the draws need room too.
MOMENTS_SHARE = 1 / 16

# A function of (what all chains share, what has one entry a chain) -> one entry a chain.
Batched = Callable[[PyTree, PyTree], PyTree]
# At its peak, one chain's solve holds this many arrays the size of the moment matrix.
MATRIX_COPIES = 6


def accelerator_entries() -> int:
    """How many float64 moments all the chains on one accelerator may have at once."""
    limit = device_bytes()
    return min(
        ACCELERATOR_ENTRIES, int(limit * MOMENTS_SHARE / 8) if limit else ACCELERATOR_ENTRIES
    )


def chunk_size(chains: int, entries: int) -> int:
    """How many chains to vectorise, where each works on about `entries` numbers.

    The number of cores plays no part, so that it cannot change a seed's draws.
    `benchmarks/shortcuts.py chunks` measures what vectorising saves.
    """
    if is_accelerator():
        chunks = math.ceil(chains / max(accelerator_entries() // max(entries, 1), 1))
    else:
        cached, sharing = (limit // max(entries, 1) for limit in (CHUNK_ENTRIES, SHARING_ENTRIES))
        largest = min(max(cached, min(sharing, SHARING_CHAINS), 1), MAX_CHUNK)
        # An odd number of chunks would leave one of two cores idle.
        chunks = 2 * math.ceil(chains / largest / 2)
    return math.ceil(chains / chunks)


def placed(tree: PyTree, *, only_jax: bool = False) -> PyTree:
    """Copy the arrays whole to every chosen device, unless they are there or are spread by rows.

    With `only_jax`, NumPy's arrays stay on the host.
    """
    chosen = mesh()
    whole = NamedSharding(chosen, PartitionSpec())

    def is_there(leaf: jax.Array) -> bool:
        if isinstance(leaf.sharding, NamedSharding):
            return leaf.sharding.mesh == chosen
        return leaf.sharding.device_set == whole.device_set and chosen.size == 1

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            if only_jax or not isinstance(leaf, np.ndarray):
                return leaf
        elif is_there(leaf):
            return leaf
        if whole.is_fully_addressable:
            return jax.device_put(leaf, chosen.devices[0] if chosen.size == 1 else whole)
        leaf = jax.device_get(leaf)  # every process holds all inputs
        return jax.make_array_from_callback(leaf.shape, whole, leaf.__getitem__)

    return jax.tree.map(place, tree)


def map_chains(function: Batched, shared: PyTree, per_chain: PyTree, chunk: int) -> PyTree:
    """Apply `function` to chunks of chains, and gather its results on the host."""
    with own_mesh():
        return jax.device_get(map_lanes(function, [(shared, per_chain)], chunk)[0])


def map_lanes(
    function: Batched, lanes: Sequence[tuple[PyTree, PyTree]], chunk: int, width: int = 1
) -> list[PyTree]:
    """`map_chains` for several (shared, each) pairs, whose results stay on the device.

    On one CPU they are NumPy arrays. Elsewhere lanes of one shape are vectorised, `width` at a
    time, and every process receives all results.
    """
    if is_one_cpu():
        return _over_cores(function, placed(lanes, only_jax=True), chunk)
    groups: dict[Any, list[int]] = {}
    for number, lane in enumerate(lanes):
        leaves, structure = jax.tree.flatten(lane)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(number)
    results: dict[int, PyTree] = {}
    for group in groups.values():
        for start in range(0, len(group), width):
            numbers = group[start : start + width]
            batch = [placed(lanes[number], only_jax=jax.process_count() == 1) for number in numbers]
            # Spare places repeat the first lane, so that one compiled shape serves throughout.
            batch += batch[:1] * (width - len(batch))
            # Where the rows are spread over the devices already, each works on every chain.
            is_spread = any(_is_spread(leaf) for leaf in jax.tree.leaves(batch[0][0]))
            sharing = None if is_spread or len(devices()) == 1 else mesh()
            outputs = _over_devices(Partial(function), batch, chunk=chunk, sharing=sharing)
            results.update(zip(numbers, outputs, strict=False))
    return [results[number] for number in range(len(lanes))]


def concatenated(parts: Sequence[PyTree], axis: int = 0) -> PyTree:
    """Join pytrees leaf by leaf. JAX's arrays stay so, since NumPy cannot hold a typed key."""

    def join(*leaves: Any) -> Any:
        return (jnp if isinstance(leaves[0], jax.Array) else np).concatenate(leaves, axis=axis)

    return jax.tree.map(join, *parts) if len(parts) > 1 else parts[0]


def count_chains(per_chain: PyTree) -> int:
    return len(jax.tree.leaves(per_chain)[0])


def _taken(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _chunked(chains: int, chunk: int, multiple: int = 1) -> np.ndarray:
    """Chains' numbers, a row a chunk. Spare places repeat real chains, to keep one shape."""
    chunk = min(chunk, math.ceil(chains / multiple))
    chunks = multiple * math.ceil(chains / chunk / multiple)
    return np.arange(chunks * chunk).reshape(chunks, chunk) % chains


def _over_cores(function: Batched, lanes: Sequence[tuple[PyTree, PyTree]], chunk: int) -> list:
    """Run each chunk in a thread, one for each core.

    On work this small, XLA's own threads do worse: see `benchmarks/shortcuts.py threads`.
    """
    is_double, device = JAX_SETTINGS.jax_enable_x64, devices()[0]
    program = _compiled(function)
    lanes = [(shared, jax.device_get(per_chain)) for shared, per_chain in lanes]
    rows = [_chunked(count_chains(per_chain), chunk) for _, per_chain in lanes]

    def run(shared: PyTree, per_chain: PyTree, chains: np.ndarray) -> PyTree:
        with jax.enable_x64(is_double), jax.default_device(device):  # settings are per thread
            return jax.device_get(program(shared, _taken(per_chain, chains)))

    pool = ThreadPoolExecutor(workers(), thread_name_prefix="jaxel")
    try:
        # The caller's context holds its progress line, on which a thread says that it compiles.
        jobs = [
            [pool.submit(copy_context().run, partial(run, *lane, chains)) for chains in chunks]
            for lane, chunks in zip(lanes, rows, strict=True)
        ]
        return [
            _taken(
                concatenated([job.result() for job in lane_jobs]), slice(count_chains(per_chain))
            )
            for lane_jobs, (_, per_chain) in zip(jobs, lanes, strict=True)
        ]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C returns at once


@partial(compiled, static_argnames=("chunk", "sharing"))
def _over_devices(
    function: Batched, lanes: list[tuple[PyTree, PyTree]], *, chunk: int, sharing: Mesh | None
) -> list[PyTree]:
    """Run the lanes as one program, whose chunks are divided over the mesh `sharing`, if given."""
    chains = count_chains(lanes[0][1])
    rows = _chunked(chains, chunk, 1 if sharing is None else sharing.size)

    def of_chunks(function: Batched, shared: PyTree, chunks: PyTree) -> PyTree:
        if count_chains(chunks) == 1:
            return _taken(function(shared, _taken(chunks, 0)), None)
        return jax.lax.map(partial(function, shared), chunks)

    def of_lanes(function: Batched, shared: list[PyTree], chunks: list[PyTree]) -> list[PyTree]:
        if len(shared) == 1:  # under `vmap` both sides of every branch would run
            return [of_chunks(function, shared[0], chunks[0])]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(shared, chunks, strict=True))
        results = jax.vmap(partial(of_chunks, function))(*stacked)
        return [_taken(results, lane) for lane in range(len(shared))]

    run: Callable = of_lanes
    if sharing is not None:
        whole, divided = PartitionSpec(), PartitionSpec("devices")
        # Other libraries' loops start from constants, which `check_vma` refuses.
        specs: dict[str, Any] = {"in_specs": (whole, whole, divided), "out_specs": divided}
        run = jax.shard_map(of_lanes, mesh=sharing, check_vma=False, **specs)
    results = run(function, [lane[0] for lane in lanes], [_taken(lane[1], rows) for lane in lanes])
    results = jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:chains], results)
    if sharing is None:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(sharing, PartitionSpec()))


@cache
def _compiled(function: Batched) -> Any:
    return compiled(function)


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def lanes_in_turn(program: Program, is_search: bool = False) -> Callable:
    """`program`, with a rule for `vmap` that takes the data sets in turn on a CPU.

    Give its static arguments by name. Outside `jit` the data sets are spread over the cores, and
    their one program is kept on disk. It refuses a derivative, unless it `is_search`: its results
    are then constants, to which the caller must attach one.
    """
    held = jax.lax.stop_gradient if is_search else _constant

    @wraps(program, updated=())
    def call(*args: Any, **static: Any) -> PyTree:
        if not is_tracing():
            return program(*args, **static)
        # What a user's function closes over may differ between data sets too, so it is an input.
        closed, shapes = jax.make_jaxpr(partial(program, **static), return_shape=True)(*args)
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        work = _Work(
            closed.eqns[-1].params["jaxpr"], closed.jaxpr.replace(constvars=[], invars=inputs)
        )
        run = _in_turn(work) if has_one_cpu() else work
        outputs = run(held([*closed.consts, *jax.tree.leaves(args)]))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


@jax.custom_jvp
def _constant(inputs: list) -> list:
    return inputs


@partial(_constant.defjvp, symbolic_zeros=True)
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    if all(isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents[0]):
        return primals[0], tangents[0]
    raise ValueError(
        "The draws of sample, and the tuning of adaptation, have no derivative. For that of an "
        "average over the draws, call jaxel.posterior_mean. To hold them constant, pass their "
        "inputs through jax.lax.stop_gradient."
    )


def has_one_cpu() -> bool:
    return default_device().platform == "cpu" and jax.device_count() == 1


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Work:
    """The work on one data set. It equals another if `jit` gave both the same trace."""

    trace: Any
    jaxpr: Jaxpr = field(compare=False)

    def __call__(self, inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)


def _in_turn(work: _Work) -> Callable:
    wrapped = custom_vmap(lambda inputs: work(inputs))

    @wrapped.def_vmap
    def over_data_sets(count: int, is_batched: list, inputs: list) -> tuple[list, list]:
        pairs = list(zip(is_batched[0], inputs, strict=True))
        shared = [None if is_mapped else leaf for is_mapped, leaf in pairs]
        per_set = [leaf if is_mapped else None for is_mapped, leaf in pairs]
        if is_tracing() or not count:
            outputs = _mapped((work, shared), per_set)
        else:
            outputs = jax.device_put(map_chains(_mapped, (work, shared), per_set, chunk=1))
        return outputs, [True] * len(outputs)

    return wrapped


def _mapped(given: tuple[_Work, list], per_set: list) -> list[Array]:
    """Run the data sets. An input that differs between them is in `per_set`, others in `given`."""
    work, shared = given

    def one(own: list) -> list[Array]:
        return _in_turn(work)([x if x is not None else y for x, y in zip(own, shared, strict=True)])

    return jax.lax.map(one, per_set)


class TooLargeError(ValueError):
    """Memory cannot hold what was asked for."""


def tree_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(needed: float, purpose: str, cure: str, available: int | None = None) -> None:
    available = available_bytes() if available is None else available
    if needed > available:
        raise TooLargeError(
            f"{purpose} needs about {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are "
            f"available. {cure}"
        )


def outgrows_one_device(rows: int, equations: int) -> bool:
    """Whether one solve is too large for a device, and there are others to share its rows."""
    limit = device_bytes()
    has_others = jax.process_count() == 1 and len(devices()) > 1
    return has_others and limit is not None and _solve_bytes(rows, equations) > limit


def require_memory_for_solves(rows: int, equations: int, chains: int = 1) -> None:
    """Refuse solves that memory cannot hold. Only the chains that run at one time count."""
    at_once = min(chains, chunk_size(chains, rows * equations) * workers())
    limit = device_bytes()
    if limit is not None and outgrows_one_device(rows, equations):
        limit *= len(devices())
    require_memory(
        at_once * _solve_bytes(rows, equations),
        f"Solving {rows:,} rows by {equations:,} equations, for {at_once} chains at a time,",
        "Use fewer equations, or collapse repeated rows and pass counts=.",
        limit,
    )


def _solve_bytes(rows: int, equations: int) -> int:
    return 8 * MATRIX_COPIES * (rows + equations) * equations
