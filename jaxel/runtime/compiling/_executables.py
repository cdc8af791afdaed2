"""One shape of a program: loaded from the disk, or else compiled in a thread and then kept."""

import contextlib
import math
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxel.runtime._devices import default_device
from jaxel.runtime.compiling import _cache
from jaxel.runtime.compiling._program_keys import (
    Names,
    is_source_unchanged,
    omitted_from_text,
    traced_key,
    untraced_key,
)

# A program larger than this (16 MB) has a user's data in its constants, and is not kept on disk.
MAX_PROGRAM_BYTES = 2**24


class Type(NamedTuple):
    """An array's type.

    In JAX's own form, the types of a loaded program's results equal no others.
    """

    shape: tuple[int, ...]
    dtype: Any
    is_weak: bool

    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.is_weak)


def type_of(leaf: Any) -> Type:
    abstract = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return Type(abstract.shape, abstract.dtype, abstract.weak_type)


class Call(NamedTuple):
    """What decides which compiled program serves a call."""

    structure: Any
    statics: tuple
    types: tuple[Type, ...]
    is_committed: bool

    @property
    def entries(self) -> int:
        return sum(math.prod(argument.shape) for argument in self.types)


class Slot:
    """The executable for one `Call` of a program, which may still be compiling."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.executable: Future = Future()
        self.results: PyTree = None  # the shapes of the program's results
        self._is_filled = False

    def is_empty(self) -> bool:
        return not self._is_filled or (self.executable.done() and bool(self.executable.exception()))

    def fill(self, function: Callable, call: Call, lower: Callable, options: dict) -> None:
        """Load the program, or else trace it here and compile it in another thread."""
        folder = _cache.cache_folder() if jax.process_count() == 1 else None
        names, inputs = Names(), repr((call.types, call.is_committed, options))
        key = folder and untraced_key(function, (call.structure, call.statics, inputs), names)
        if folder and key and self._load(folder, key, call.structure, names.read):
            return
        lowered = lower()
        text, is_untraced = lowered.as_text(), bool(key)
        omitted = omitted_from_text(lowered)
        constants = sum(array.nbytes for array in omitted.large_constants) if omitted else 0
        if "callback" in text or len(text) + constants > MAX_PROGRAM_BYTES:
            folder = None
        if folder and omitted and not key:
            key = traced_key(lowered, text, omitted, inputs)
            if self._load(folder, key, call.structure, lambda _: lowered.out_tree):
                return

        def compile(executable: Future) -> None:
            try:
                program = lowered.compile(options)
            except Exception as error:
                executable.set_exception(error)
                return
            # JAX raises errors of many kinds for a program that it cannot store or load.
            with contextlib.suppress(Exception):
                if folder and key and is_source_unchanged():
                    results = names.of(lowered.out_tree) if is_untraced else b""
                    stored = serialize_executable.serialize(program)[0], results
                    _cache.write(folder, key, pickle.dumps(stored))
            executable.set_result(program)

        self.executable, self.results, self._is_filled = Future(), lowered.out_info, True
        threading.Thread(target=compile, args=[self.executable]).start()

    def _load(self, folder: Path, key: str, structure: Any, results_of: Callable) -> bool:
        """Fill the slot from the disk, and say whether that worked. A bad file counts as none."""
        device = default_device()
        with contextlib.suppress(Exception):
            stored, results = pickle.loads(_cache.read(folder, key) or b"")
            program = serialize_executable.deserialize_and_load(
                stored, structure, results_of(results), device.client, [device]
            )
            self.executable, self.results = Future(), program.out_info
            self.executable.set_result(program)
            self._is_filled = True
            return True
        return False
