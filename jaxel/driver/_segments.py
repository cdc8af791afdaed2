"""Many chains, advanced in short compiled segments to give Ctrl-C and checkpoints their turn."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxel.inference.warmup._loop import ChainStep, Stretch, advance, empty_records, first_draws
from jaxel.runtime._arrays import static
from jaxel.runtime._devices import is_accelerator, is_one_cpu
from jaxel.runtime._placement import (
    chunk_size,
    concatenated,
    count_chains,
    map_lanes,
)
from jaxel.runtime.compiling._program import compiled

# On a CPU a segment aims to last this long: short for a person who waits, and long beside the
# time that cores spend waiting for each other at its end.
SEGMENT_SECONDS = 1.0
# On other devices a segment passes over this many entries, which takes about as long on a GPU.
# Timing it would not do, since the clocks of several hosts would give different lengths.
SEGMENT_ENTRIES = 2**33
# The most draws in a segment.
MAX_SEGMENT = 512
# The most bytes that one chain's records of a segment may take.
SEGMENT_BYTES = 2**18
# A segment's records are copied whole, used or not, so those of all chains get this many bytes.
ALL_CHAINS_BYTES = 2**23
# However many the chains, `ALL_CHAINS_BYTES` leaves a segment room for this many draws on a CPU.
SHORT_SEGMENT = 16
# It leaves room for this many on an accelerator, where memory is ample and each segment costs a
# launch.
DEVICE_SHORT_SEGMENT = 64
# Beyond this many entries a chain, allocating a segment's memory costs as much as two steps.
LARGE_ENTRIES = 2**22
# A segment of such chains takes at least this many steps.
LEAST_LARGE_SEGMENT = 8
# At most this many ensembles advance together. On an accelerator they are the lanes of one program,
# which more would lengthen.
MAX_LANES = 64
# More lanes than this are rounded up to a power of two, so that a new number seldom compiles.
EXACT_LANES = 16

_cut_on_device = compiled(first_draws, static_argnames="draws")


class Request(NamedTuple):
    """The steps that one ensemble is to take next. A `Stretch` takes the first of them."""

    step: ChainStep
    key: np.ndarray  # two random words
    states: PyTree
    first: int  # the number of the first step
    steps: int
    thin: int = 1
    since_draw: int = 0  # steps taken since the last recorded one
    is_warm_up: bool = False  # warm-up's records stay on the device


class Advanced(NamedTuple):
    states: PyTree
    records: PyTree  # leading axes (chain, draw)
    steps: int


class Segments:
    """Advances ensembles a segment at a time, and adjusts the segments' length to their speed.

    There are `count` ensembles, whose chains each work on about `entries` numbers.
    """

    def __init__(self, count: int, entries: int) -> None:
        self.width, self.entries = min(count, MAX_LANES), entries
        if self.width > EXACT_LANES:
            self.width = 1 << (self.width - 1).bit_length()
        self._least_length = LEAST_LARGE_SEGMENT if entries > LARGE_ENTRIES else 2
        self._length = self._least_length

    def advance(self, requests: Sequence[Request]) -> list[Advanced]:
        chains = max(count_chains(request.states) for request in requests)
        if not is_one_cpu():
            self._length = max(SEGMENT_ENTRIES // (self.width * chains * self.entries), 1)
        segments = [self._segment(request) for request in requests]
        lanes = [
            (segment, (np.arange(count_chains(request.states), dtype=np.uint32), request.states))
            for segment, request in zip(segments, requests, strict=True)
        ]
        started = time.perf_counter()
        results = map_lanes(_run, lanes, self._chunk(chains), self.width)
        stretches = [segment.stretch for segment in segments]
        self._pace(max(int(taken.steps) for taken in stretches), time.perf_counter() - started)
        advanced = []
        for (states, records), taken, request in zip(results, stretches, requests, strict=True):
            # Draws are cut, joined and judged on the host, where their number compiles nothing.
            records = records if request.is_warm_up else jax.device_get(records)
            draws = int(taken.recorded + taken.steps) // int(taken.thin)
            advanced.append(Advanced(states, at_most(records, draws), int(taken.steps)))
        return advanced

    def _chunk(self, chains: int) -> int:
        if is_accelerator():
            return chunk_size(chains, self.entries * self.width)
        most = chunk_size(chains * self.width, self.entries)
        return math.ceil(chains / math.ceil(chains / most))

    def _segment(self, request: Request) -> "_Segment":
        step, key, states, first, steps, thin, since_draw, _ = request
        capacity = _capacity(states)
        steps = min(steps, self._length, capacity * thin - since_draw, 2**30)
        counts = np.int32(steps), np.int32(thin), np.int32(since_draw)
        return _Segment(Stretch(step, key, np.uint32(first % 2**32), *counts), capacity)

    def _pace(self, steps: int, seconds: float) -> None:
        self._length = max(self._least_length, int(steps * SEGMENT_SECONDS / seconds))


def count_draws(records: Sequence[PyTree]) -> int:
    return sum(jax.tree.leaves(segment)[0].shape[1] for segment in records)


def joined(records: Sequence[PyTree]) -> PyTree:
    """The records of consecutive segments, as one."""
    return concatenated(records, axis=1)


def at_most(records: PyTree, draws: int) -> PyTree:
    """The first `draws` draws, on the device or the host as the records are."""
    if count_draws([records]) <= draws:
        return records
    is_on_device = isinstance(jax.tree.leaves(records)[0], jax.Array)
    return (_cut_on_device if is_on_device else first_draws)(records, draws)


def _capacity(states: PyTree) -> int:
    """How many draws of each chain one segment's records have room for."""
    chains = count_chains(states)
    state_bytes = sum(8 * leaf.size // chains for leaf in jax.tree.leaves(states))
    shortest = SHORT_SEGMENT if is_one_cpu() else DEVICE_SHORT_SEGMENT
    longest = min(max(ALL_CHAINS_BYTES // (chains * state_bytes), shortest), MAX_SEGMENT)
    return min(max(SEGMENT_BYTES // state_bytes, 1), longest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Segment:
    """A request cut to size, and the draws that its records have room for."""

    stretch: Stretch
    capacity: int = static()


def _run(segment: _Segment, per_chain: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
    (chains, states), stretch = per_chain, segment.stretch
    return advance(stretch, chains, states, empty_records(stretch.step, states, segment.capacity))
