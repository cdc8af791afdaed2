"""Compile the programs that the host calls: once, and kept on disk for later processes.

JAX's own cache would keep them too, but it is a setting of the whole process, which is the user's
to make, and its writes are not atomic.
"""

import contextlib
import inspect
import threading
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, update_wrapper
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Sharding
from jaxtyping import PyTree

from jaxel.runtime._devices import JAX_SETTINGS, default_device
from jaxel.runtime._forks import refuse_forked_process
from jaxel.runtime._progress import shown_as_compiling
from jaxel.runtime._transformations import is_tracing
from jaxel.runtime.compiling._executables import Call, Slot, type_of

# We compile with the first of these sets of options that XLA knows. Its older emitters, which
# jaxlib 0.11.2 dropped, compile a sampler for the CPU in half the time, and fewer of LLVM's passes
# in two thirds. Solves run no slower under either.
PREFERRED_OPTIONS: list[dict[str, Any]] = [
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
]
# Options for small calls. On few numbers, XLA's staged sums and its library's sums cost more than
# they save, both to compile and to run. Matrix products still go to the library.
SMALL_OPTIONS = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Options for a program that runs only a few times. Without optimisation it compiles a third sooner,
# and runs about five times slower.
BRIEF_OPTIONS = {"xla_backend_optimization_level": 0}
# A call is small if its arguments hold at most this many numbers.
SMALL_ENTRIES = 2**15
# How many shapes of one function stay loaded.
MAX_LOADED = 512


@cache
def compiler_options(is_small: bool = False) -> dict[str, Any]:
    """The preferred options, or none on an accelerator or where this XLA does not know them."""
    if jax.default_backend() != "cpu":
        return {}
    for options in PREFERRED_OPTIONS:
        options = options | SMALL_OPTIONS if is_small else options
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
            return options
    return compiler_options() if is_small else {}


class Program:
    """`jax.jit(function, **jit_options)`, with our compiler options and our cache.

    A program that `is_brief` runs only a few times, so for small arguments it is not optimised.
    """

    def __init__(self, function: Callable, *, is_brief: bool = False, **jit_options: Any) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._options, self._is_brief = function, jit_options, is_brief
        self._static = _static_arguments(function, jit_options)
        self._slots: WeakKeyDictionary[_Settings, Callable] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        refuse_forked_process()
        if is_tracing():  # even if no argument is traced, a function among them may read a tracer
            return self._nested(*args, **kwargs)
        if (slot := self._started(args, kwargs)) is None:
            return self._jitted(*args, **kwargs)
        dynamic, named = self._dynamic(args, kwargs)
        with contextlib.nullcontext() if slot.executable.done() else shown_as_compiling():
            executable = slot.executable.result()
        return executable(*dynamic, **named)

    def prepare(self, *args: Any, **kwargs: Any) -> PyTree:
        """Trace the program for these arguments, or their shapes, and return its results' shapes.

        It compiles on another core meanwhile, so that the caller can trace the next one.
        """
        if (slot := self._started(args, kwargs)) is None:
            return self._jitted.eval_shape(*args, **kwargs)
        return jax.tree.map(lambda leaf: type_of(leaf).abstract(), slot.results)

    @cached_property
    def _jitted(self) -> Any:  # made late, so that importing starts no backend
        return jax.jit(self._function, compiler_options=compiler_options(), **self._options)

    @cached_property
    def _nested(self) -> Any:  # JAX refuses compiler options within another `jit`
        return jax.jit(self._function, **self._options)

    def _dynamic(self, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
        return (
            tuple(value for place, value in enumerate(args) if place not in self._static),
            {name: value for name, value in kwargs.items() if name not in self._static},
        )

    def _started(self, args: tuple, kwargs: dict) -> Slot | None:
        """The slot whose program is loaded or compiling, or `None` if that is left to `jit`."""
        leaves, structure = jax.tree.flatten(self._dynamic(args, kwargs))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if not _can_keep(arrays):
            return None
        shardings = _shardings(leaves)
        if shardings and any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
            return None  # a shape does not say how its array will be sharded
        given = [*enumerate(args), *kwargs.items()]
        statics = tuple((name, type(x), x) for name, x in given if name in self._static)
        types, is_committed = tuple(map(type_of, leaves)), any(array.committed for array in arrays)
        slot = self._slot(call := Call(structure, statics, types, is_committed, shardings))
        with slot.lock:  # threads that want the same program wait for one of them to trace it
            if slot.is_empty():
                options = compiler_options(is_small := call.entries <= SMALL_ENTRIES)
                if options and is_small and self._is_brief:
                    options = options | BRIEF_OPTIONS
                with shown_as_compiling():
                    slot.fill(self._nested.lower(*args, **kwargs), call, options)
        return slot

    def _slot(self, call: Call) -> Slot:
        with self._lock:  # or two threads could each make their own object for the same settings
            settings = _current_settings.eval_shape()
            if settings not in self._slots:
                self._slots[settings] = lru_cache(MAX_LOADED)(lambda _: Slot())
            return self._slots[settings](call)


compiled = Program


def _can_keep(arrays: list[jax.Array]) -> bool:
    """Whether a call can use our cache. One on several hosts or under a mesh is left to `jit`."""
    return (
        not JAX_SETTINGS.jax_disable_jit
        and jax.sharding.get_abstract_mesh().empty
        and all(array.is_fully_addressable for array in arrays)
    )


def _shardings(leaves: list) -> tuple[Sharding | None, ...]:
    """The `shardings` of a `Call` with these arguments."""
    shardings = tuple(
        x.sharding if isinstance(x, jax.Array) and x.committed else None for x in leaves
    )
    only_default = {default_device()}
    is_plain = all(x is None or x.device_set == only_default for x in shardings)
    return () if is_plain else shardings


@jax.tree_util.register_static
class _Settings:
    """A token for one state of JAX's settings. Tokens are compared by identity."""


@jax.jit
def _current_settings() -> _Settings:
    """A new token whenever `jit` would trace anew: under other settings, or a cleared cache."""
    return _Settings()


def _static_arguments(function: Callable, jit_options: dict[str, Any]) -> set[int | str]:
    """The positions and the names of the arguments that `jit_options` make static."""
    static: set[int | str] = set()
    for option in ("static_argnums", "static_argnames"):
        given = jit_options.get(option, ())
        static.update([given] if isinstance(given, int | str) else given)
    if static:
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and static & {place, name}:
                static |= {place, name}
    return static
