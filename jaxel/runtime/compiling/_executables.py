"""One shape of a program: lowered, and then loaded from the disk, or else compiled and kept.

A kept program is known by its lowered text and its devices, so no change to jaxel, to a library or
to a user's function can leave it stale. Lowering also initialises LAPACK in jaxlib 0.10, where a
program that is loaded without it ends the process with a segmentation fault.

Loading a file runs its code, so only a folder and files that nobody else could have written are
read. No fault of the disk is an error: the program is compiled instead.
"""

import contextlib
import copyreg
import hashlib
import math
import os
import platform
import stat
import sys
import tempfile
import threading
import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Sharding
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from jaxel.runtime._limits import cpu_limit, xla_threads
from jaxel.runtime.compiling._jaxprs import fingerprint

# A program larger than this (16 MB) has a user's data in its constants, and is not kept on disk.
MAX_PROGRAM_BYTES = 2**24
# Every key starts with this. Change it where files that were kept before must never be read.
KEY_PREFIX = "v3-"
# The size of the cache: 512 MB, for about a hundred analyses. The least recently used go first.
MAX_BYTES = 2**29
# The values of JAXEL_CACHE that turn the cache off.
SWITCHED_OFF = ("", "0", "off", "false")
# How the name of a kept program's file ends.
SUFFIX = ".program"


class Type(NamedTuple):
    """An array's type, without its sharding."""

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
    # Each argument's sharding, or None if it may go anywhere. Empty if all use the default device.
    shardings: tuple[Sharding | None, ...]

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

    def fill(self, lowered: Lowered, call: Call, options: dict) -> None:
        """Load the program, or else compile it in another thread.

        Loading stays in this thread, since the program's constants take the thread's precision.
        """
        entry = _entry(lowered, call, options)
        loaded = entry.load(lowered, call) if entry else None

        def compile() -> Compiled:
            program = lowered.compile(options)
            if entry:
                entry.keep(program)
            return program

        executable: Future = Future() if loaded else _compilers().submit(compile)
        if loaded:
            executable.set_result(loaded)
        self.executable, self.results, self._is_filled = executable, lowered.out_info, True


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cpu_limit(), thread_name_prefix="jaxel-compiler")


class _Entry(NamedTuple):
    """A program's place on the disk.

    JAX raises errors of many kinds for a program that it cannot store or load. Any of them costs
    only a compilation.
    """

    folder: Path
    key: str
    devices: list[jax.Device]  # on which it runs, in the order of its shards

    def load(self, lowered: Lowered, call: Call) -> Compiled | None:
        client = self.devices[0].client
        with contextlib.suppress(Exception):
            if stored := read(self.folder, self.key):
                return serialize_executable.deserialize_and_load(
                    stored, call.structure, lowered.out_tree, client, self.devices
                )
        return None

    def keep(self, program: Compiled) -> None:
        # From jax 0.12 a type's default layout is an object that is known by its identity. With a
        # pickled copy of it, `scan` and `cond` would refuse a loaded program's results.
        if (layout := _default_layout()) is not None:
            copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
        with contextlib.suppress(Exception):
            write(self.folder, self.key, serialize_executable.serialize(program)[0])


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


def _entry(lowered: Any, call: Call, options: dict) -> _Entry | None:
    """Where this program is kept, under a key of all that it depends on; None if it cannot be."""
    folder = cache_folder() if jax.process_count() == 1 else None
    if folder is None:
        return None
    # The lowered text omits unused arguments, large constants and devices, and JAX has no public
    # name for them. If a release of JAX moves them, nothing is kept and a test fails.
    try:
        used_arguments = sorted(lowered._lowering.compile_args["kept_var_idx"])
        constants = list(lowered._lowering.const_args)
        devices = list(lowered._lowering._device_list)
    except (AttributeError, KeyError):
        return None
    text = lowered.as_text()
    size = len(text) + sum(array.nbytes for array in constants)
    if "callback" in text or size > MAX_PROGRAM_BYTES:
        return None
    types = call.types, call.is_committed, used_arguments, jax.tree.leaves(lowered.out_info)
    settings = options, sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    machine = _host(), [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    digest = fingerprint(text, constants, repr((types, settings, machine)))
    return _Entry(folder, KEY_PREFIX + digest, devices)


@cache
def _host() -> tuple:
    """The processor and the versions, on which machine code depends.

    The nodes of a cluster may share a home folder, and so a cache, but not a processor.
    """
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    processor = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return processor or platform.node(), platform.machine(), xla_threads(), versions


def cache_folder() -> Path | None:
    """The private folder, made if need be; None if there can be none or the user wants none."""
    chosen = os.environ.get("JAXEL_CACHE")
    if chosen is not None and chosen.lower() in SWITCHED_OFF:
        return None
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None  # the user's settings for JAX's cache hold for our programs too
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        folder = (Path(chosen) if chosen else Path(home, "jaxel")).expanduser() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # `expanduser` raises the second if the user has no home
        return None


def read(folder: Path, key: str) -> bytes | None:
    """What was written under `key`, unless it is missing or damaged."""
    path = folder / f"{key}{SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            stored = file.read()
    except OSError:
        return None
    length = hashlib.sha256().digest_size
    if stored[:length] != _checksum(key, stored[length:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(stored[length:])


def write(folder: Path, key: str, contents: bytes) -> None:
    """Write atomically, so that another process sees the whole file or none of it."""
    packed = zlib.compress(contents, level=1)
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, folder / f"{key}{SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the least recently used files that exceed `MAX_BYTES`."""
    files = []
    for path in folder.glob(f"*{SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's own folders private by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
