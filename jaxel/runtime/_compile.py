"""Compile the programs that the host calls: once, and kept on disk for later processes.

A kept program is found by its lowered text, so a function is always traced, and nothing that it
reads can make the program stale. JAX's own cache would do as much, but it is a setting of the whole
process, which is the user's to make.
"""

import contextlib
import inspect
import os
import platform
import sys
import threading
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, update_wrapper
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import find_top_trace

from jaxel.runtime import _cache
from jaxel.runtime._device import default_device
from jaxel.runtime._fingerprint import fingerprint
from jaxel.runtime._limits import cpu_limit

# The first that XLA knows. Its older emitters, which jaxlib 0.11.2 dropped, compile a sampler for
# the CPU in half the time, and fewer of LLVM's passes in two thirds. Solves run no slower.
PREFERRED_OPTIONS: list[dict[str, Any]] = [
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
]
# How many shapes of one function stay loaded.
MAX_LOADED = 512
# A larger program than this (16 MB) has a user's data in its constants, and is not kept.
MAX_PROGRAM_BYTES = 2**24


@cache
def compiler_options() -> dict[str, Any]:
    """The preferred options, or none on an accelerator or where this XLA does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    for options in PREFERRED_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
            return options
    return {}


def current_trace() -> str:
    """The name of the innermost transformation's class, such as "BatchTrace" for `vmap`."""
    return type(find_top_trace(())).__name__


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    return current_trace() != "EvalTrace"


def refuse_tracing(name: str, instead: str) -> None:
    """For a function that runs on the host. `instead` names the pure one, and how to call it."""
    if is_tracing():
        raise ValueError(
            f"{name} runs on the host, so it cannot be traced by jit, vmap or grad. Call it "
            f"outside them, or use the pure function {instead}."
        )


class Program:
    """`jax.jit(function, **jit_options)`, with our compiler options and our cache."""

    def __init__(self, function: Callable, **jit_options: Any) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._options = function, jit_options
        self._static = _static_arguments(function, jit_options)
        self._slots: WeakKeyDictionary[_Settings, Callable] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = [*enumerate(args), *kwargs.items()]
        dynamic = [value for place, value in enumerate(args) if place not in self._static]
        named = {name: value for name, value in kwargs.items() if name not in self._static}
        leaves, structure = jax.tree.flatten((dynamic, named))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if is_tracing():  # even if no argument is traced, a function among them may read a tracer
            return self._nested(*args, **kwargs)
        if not self._can_keep(arrays):
            return self._jitted(*args, **kwargs)

        statics = tuple((name, type(x), x) for name, x in given if name in self._static)
        is_committed = any(array.committed for array in arrays)
        types = tuple(map(jax.typeof, leaves))
        slot = self._slot((structure, statics, is_committed, types))
        with slot.lock:  # threads that want the same program wait for one of them to compile it
            if slot.executable is None and (folder := _cache.cache_folder()):
                lowered = self._jitted.lower(*args, **kwargs)
                slot.executable = _load_or_compile(folder, lowered, (*types, is_committed))
            slot.executable = slot.executable or False
        if slot.executable is False:
            return self._jitted(*args, **kwargs)
        return slot.executable(*dynamic, **named)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self._jitted.trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self._jitted.lower(*args, **kwargs)

    @cached_property
    def _jitted(self) -> Any:  # made late, so that importing starts no backend
        return jax.jit(self._function, compiler_options=compiler_options(), **self._options)

    @cached_property
    def _nested(self) -> Any:  # JAX refuses compiler options within another `jit`
        return jax.jit(self._function, **self._options)

    def _can_keep(self, arrays: list[jax.Array]) -> bool:
        """Programs over several devices are left to `jit`."""
        own = {default_device()}
        return (
            not jax.config.jax_disable_jit  # type: ignore[attr-defined]
            and not self._options.keys() & {"in_shardings", "out_shardings"}
            and jax.sharding.get_abstract_mesh().empty
            and all(array.sharding.device_set == own for array in arrays)
        )

    def _slot(self, signature: tuple) -> "_Slot":
        settings = _current_settings.eval_shape()
        with self._lock:
            if settings not in self._slots:
                self._slots[settings] = lru_cache(MAX_LOADED)(lambda _: _Slot())
            return self._slots[settings](signature)


compiled = Program


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.executable: Any = None  # False where the program is left to `jit`


@jax.tree_util.register_static
class _Settings:
    """Compared by identity."""


@jax.jit
def _current_settings() -> _Settings:
    """Another object whenever `jit` would trace anew: under other settings, or a cleared cache."""
    return _Settings()


def _static_arguments(function: Callable, jit_options: dict[str, Any]) -> set[int | str]:
    """Their positions and their names."""
    static: set[int | str] = set()
    for option in ("static_argnums", "static_argnames"):
        given = jit_options.get(option, ())
        static.update([given] if isinstance(given, int | str) else given)
    if static:
        for place, (name, each) in enumerate(inspect.signature(function).parameters.items()):
            if each.kind is each.POSITIONAL_OR_KEYWORD and static & {place, name}:
                static |= {place, name}
    return static


def _load_or_compile(folder: Path, lowered: Any, inputs: tuple) -> Any:
    """The executable, or None for a program that is not to be kept."""
    device = default_device()
    if (key := _key(lowered, inputs, device)) is None:
        return None
    # JAX raises errors of many kinds for a program that it cannot store or load.
    if (stored := _cache.read(folder, key)) is not None:
        with contextlib.suppress(Exception):
            return serialize_executable.deserialize_and_load(
                stored, lowered.in_tree, lowered.out_tree, device.client, [device]
            )
    executable = lowered.compile()
    with contextlib.suppress(Exception):
        _cache.write(folder, key, serialize_executable.serialize(executable)[0])
    return executable


def _key(lowered: Any, inputs: tuple, device: Any) -> str | None:
    """A hash of all that the executable depends on, or None if that is not known."""
    try:
        # The text omits unused arguments and large constants, and JAX has no public name for them.
        used = sorted(lowered._lowering.compile_args["kept_var_idx"])
        constants = list(lowered._lowering.const_args)
    except (AttributeError, KeyError):
        return None
    text = lowered.as_text()
    size = len(text) + sum(constant.nbytes for constant in constants)
    if "callback" in text or size > MAX_PROGRAM_BYTES or jax.process_count() > 1:
        return None
    types = repr((inputs, used, jax.tree.leaves(lowered.out_info)))
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), compiler_options()
    hardware = _host(), device.id, device.device_kind, device.client.platform_version
    return fingerprint(text, constants, types, repr(settings), repr(hardware))


@cache
def _host() -> tuple:
    """What machine code depends on. The nodes of a cluster share a home, but not a processor."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    processor = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return processor or platform.node(), platform.machine(), cpu_limit(), versions
