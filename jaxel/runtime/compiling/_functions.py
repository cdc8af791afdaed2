"""Pass a user's function to compiled code, so that it is never taken for what it once was.

`jit` knows a function by its identity, and so misses a change in a global or an attribute that it
reads. Here a function carries a version too. The version notes what the function computed each
time that it was compiled, and is handed out again only while the function still computes that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
from jax.tree_util import Partial

from jaxel.runtime._devices import JAX_SETTINGS
from jaxel.runtime.compiling._jaxprs import fingerprint


class _Signature(NamedTuple):
    structure: Any  # of the function and its arguments
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    is_double: bool


class _Version:
    """What a function computed for each signature with which it was compiled.

    Versions are compared by identity. JAX's caches keep one alive as long as code compiled with it.
    """

    def __init__(self) -> None:
        self.programs: dict[_Signature, str] = {}
        self.is_known = True

    def note(self, function: Callable, args: tuple, kwargs: dict) -> None:
        try:
            leaves, structure = jax.tree.flatten((function, args, kwargs))
            shapes = tuple(
                jax.ShapeDtypeStruct(abstract.shape, abstract.dtype, weak_type=abstract.weak_type)
                for abstract in map(jax.typeof, leaves)
            )
            signature = _Signature(structure, shapes, JAX_SETTINGS.jax_enable_x64)
            program = _program(signature)
            self.is_known &= self.programs.setdefault(signature, program) == program
        except Exception:  # if the function itself is at fault, the call that follows raises
            self.is_known = False

    def still_holds(self) -> bool:
        is_double = JAX_SETTINGS.jax_enable_x64
        programs = list(self.programs.items())
        return (self.is_known and bool(programs)) and all(
            signature.is_double == is_double and _program(signature) == program
            for signature, program in programs
        )


_VERSIONS: WeakValueDictionary[Any, _Version] = WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Versioned:
    """A user's function as a pytree, whose structure changes when the function's meaning does."""

    def __init__(self, function: Callable, version: _Version, is_argument: bool = False) -> None:
        self.function, self._version, self._is_argument = function, version, is_argument

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_argument and self._version.is_known:
            self._version.note(self.function, args, kwargs)
        return _at_full_precision(self.function, args, kwargs)

    def tree_flatten(self) -> tuple[tuple, _Version]:
        return (self.function,), self._version

    @classmethod
    def tree_unflatten(cls, version: _Version, children: tuple) -> "Versioned":
        return cls(children[0], version, is_argument=True)


def as_pytree(function: Callable) -> Callable:
    """Let a function, as it now is, pass through `jit` as an argument, with any arrays it carries.

    Call it once, where the function enters the package. Its matrix products are then at full
    precision. Our own pytrees stay as they are.
    """
    if jax.tree_util.all_leaves([function]):
        function = Partial(function)
    if _is_ours(function.func if isinstance(function, Partial) else type(function)):
        return function
    version, structure = _Version(), jax.tree.structure(function)
    try:
        earlier = _VERSIONS.get(structure)
        if earlier is not None and earlier.still_holds():
            return Versioned(function, earlier)
        _VERSIONS[structure] = version
    except Exception:  # the function cannot be hashed, or no longer takes its old arguments
        pass
    return Versioned(function, version)


def _at_full_precision(function: Callable, args: tuple, kwargs: dict) -> Any:
    # By default a GPU rounds the factors of a float32 product to ten bits.
    with jax.default_matmul_precision("highest"):
        return function(*args, **kwargs)


def _is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("jaxel.")


def _program(signature: _Signature) -> str:
    """The fingerprint of what the function in `signature` computes now."""

    def call(*leaves: Any) -> Any:  # a new function each time, so that JAX traces it again
        function, args, kwargs = jax.tree.unflatten(signature.structure, leaves)
        return _at_full_precision(function, args, kwargs)

    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(*signature.leaves)
    return fingerprint(jaxpr, jax.tree.structure(shapes))
