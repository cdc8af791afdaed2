"""Name a compiled program by all that it depends on, so that a kept one is never stale.

A call whose functions are all our own, or traced copies of a user's, is known without tracing it.
Any other is traced, and known by its lowered text.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable, Hashable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxel.runtime._devices import default_device
from jaxel.runtime._limits import cpu_limit
from jaxel.runtime.compiling._jaxprs import fingerprint

# The packages whose functions and classes a key can name, since their source or version is in it.
NAMED = "jaxel", "jax", "jaxlib", "numpy", "builtins", "copyreg", "functools", "collections"
# The other libraries that our own functions call while they are traced.
CALLED = "blackjax", "equinox", "lineax", "numpyro", "optax", "optimistix", "scipy"


class Identified:
    """A static part of a pytree that cannot be pickled, but can say what it computes."""

    def lasting_identity(self) -> Hashable | None:
        """The same in any process for equal parts only; `None` if there is no such value."""
        raise NotImplementedError


class Names(pickle.Pickler):
    """Writes tree structures and static arguments as bytes, or raises if their meaning could
    differ in another process. It reads them back too, given the same `Identified` parts."""

    def __init__(self) -> None:
        self._file, self._parts = io.BytesIO(), dict[Hashable, Identified]()
        super().__init__(self._file)
        self.fast = True  # without pickle's memo, equal values give equal bytes

    def persistent_id(self, value: Any) -> Hashable | None:
        if isinstance(value, Identified):
            if (identity := value.lasting_identity()) is not None:
                self._parts[identity] = value
                return identity
        elif _package_of(value) in NAMED:
            return None
        raise pickle.PicklingError

    def of(self, value: Any) -> bytes:
        start = self._file.tell()
        self.dump(value)
        return self._file.getvalue()[start:]

    def read(self, content: bytes) -> Any:
        parts = self._parts

        class Reader(pickle.Unpickler):
            def persistent_load(self, identity: Any) -> Identified:
                return parts[identity]

        return Reader(io.BytesIO(content)).load()


def untraced_key(function: Callable, call: Any, names: Names) -> str | None:
    """The key of a call of one of our own functions; None if only a trace can tell what it
    computes.

    `call` holds the structure and the types of the arguments.
    """
    if _package_of(function) != "jaxel" or "<" in function.__qualname__:
        return None
    try:
        content = names.of((function.__module__, function.__qualname__, call))
    except Exception:  # a user's object may raise anything when it is pickled
        return None
    return fingerprint(content.hex(), _SOURCE, repr(_libraries()), _surroundings())


class Omitted(NamedTuple):
    """What a program depends on, though its lowered text does not show it."""

    used_arguments: list[int]
    large_constants: list[Any]


def omitted_from_text(lowered: Any) -> Omitted | None:
    """The one place that reads JAX's private attributes, since it has no public name for these.

    Where a release of JAX has moved them, the answer is None, and such programs are then compiled
    anew in every process. `test_cache.py` fails in that case, so that the loss is noticed.
    """
    try:
        lowering = lowered._lowering
        return Omitted(sorted(lowering.compile_args["kept_var_idx"]), list(lowering.const_args))
    except (AttributeError, KeyError):
        return None


def traced_key(lowered: Any, text: str, omitted: Omitted, inputs: Any) -> str:
    """The key of any program, once it has been traced and lowered to `text`."""
    types = repr((inputs, omitted.used_arguments, jax.tree.leaves(lowered.out_info)))
    return fingerprint(text, omitted.large_constants, types, _surroundings())


def is_source_unchanged() -> bool:
    """False once jaxel has been edited or upgraded under this process."""
    return _source() == _SOURCE


def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py*"))
    contents = (file.read_bytes() for file in files if "__pycache__" not in file.parts)
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


_SOURCE = _source()


def _package_of(value: Any) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__).partition(".")[0]


@cache
def _libraries() -> list[list[str]]:
    return [[package.version for package in metadata.distributions(name=name)] for name in CALLED]


def _surroundings() -> str:
    device = default_device()
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return repr((settings, _host(), device.id, device.device_kind, device.client.platform_version))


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
    return processor or platform.node(), platform.machine(), cpu_limit(), versions
