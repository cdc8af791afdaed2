"""Pass a user's function to compiled code, so that it is never taken for what it once was.

`jit` knows a function by its identity, and so misses a change in a global or an attribute that it
reads. Here a function carries a version too. The version notes what the function computed each
time that it was compiled, and is handed out again only while the function still computes that.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial

from jaxel.runtime._devices import JAX_SETTINGS
from jaxel.runtime.compiling._jaxprs import fingerprint, is_reverse_only
from jaxel.runtime.compiling._modules import arrays_of, unknowns_of, with_modules
from jaxel.runtime.compiling._reverse_only import call_in_any_mode
from jaxel.runtime.compiling._untraceable import explaining_untraceable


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
        self.is_reverse_only: dict[_Signature | None, bool] = {}
        self.is_known = True

    def note(self, function: Callable, args: tuple, kwargs: dict, is_argument: bool) -> bool:
        """Note a call, and return whether the function has only reverse-mode derivatives."""
        is_compiled, signature = is_argument and self.is_known, None
        try:
            leaves, structure = jax.tree.flatten(arrays_of((function, args, kwargs)))
            shapes = tuple(
                jax.ShapeDtypeStruct(abstract.shape, abstract.dtype, weak_type=abstract.weak_type)
                for abstract in map(jax.typeof, leaves)
            )
            signature = _Signature(structure, shapes, JAX_SETTINGS.jax_enable_x64)
            if is_compiled or signature not in self.is_reverse_only:
                self.is_reverse_only[signature] = False
                closed, outputs = _traced(signature)
                self.is_reverse_only[signature] = is_reverse_only(closed.jaxpr)
            if is_compiled:
                program = fingerprint(closed, outputs)
                self.is_known &= self.programs.setdefault(signature, program) == program
        except Exception:  # if the function itself is at fault, the call that follows raises
            self.is_known &= not is_argument
        with suppress(TypeError):  # a structure that cannot be hashed
            return self.is_reverse_only.get(signature, False)
        return False

    def still_holds(self) -> bool:
        is_double = JAX_SETTINGS.jax_enable_x64
        programs = list(self.programs.items())
        return (self.is_known and bool(programs)) and all(
            signature.is_double == is_double and fingerprint(*_traced(signature)) == program
            for signature, program in programs
        )


_VERSIONS: WeakValueDictionary[Any, _Version] = WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Versioned:
    """A user's function as a pytree, whose structure changes when the function's meaning does."""

    def __init__(self, function: Callable, version: _Version, is_argument: bool = False) -> None:
        self.function, self._version, self._is_argument = function, version, is_argument

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = partial(_as_given, self.function, args, kwargs)
        if self._version.note(self.function, args, kwargs, self._is_argument):
            return call_in_any_mode(call)
        return call()

    def tree_flatten(self) -> tuple[tuple, _Version]:
        return (self.function,), self._version

    @classmethod
    def tree_unflatten(cls, version: _Version, children: tuple) -> "Versioned":
        return cls(children[0], version, is_argument=True)


def as_pytree(function: Callable) -> Callable:
    """Let a function, as it now is, pass through `jit` as an argument, with any arrays it carries.

    Call it once, where the function enters the package. Its matrix products are then at full
    precision, it has derivatives in both modes if it has them in reverse, and it may be, or be
    given, an Equinox module. Our own pytrees stay as they are.
    """
    given, function = function, arrays_of(function)
    if jax.tree_util.all_leaves([function]):
        function = Partial(function)
    if _is_ours(function.func if isinstance(function, Partial) else type(given)):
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


def _as_given(function: Callable, args: tuple, kwargs: dict) -> Any:
    """Call a user's function, with any modules as she gave them."""
    function, args, kwargs = with_modules((function, args, kwargs))
    # By default a GPU rounds the factors of a float32 product to ten bits.
    with jax.default_matmul_precision("highest"), explaining_untraceable():
        return unknowns_of(function(*args, **kwargs))


def _is_ours(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("jaxel.")


def _traced(signature: _Signature) -> tuple[ClosedJaxpr, Any]:
    """What the function in `signature` computes now, and the structure of its result."""

    def call(*leaves: Any) -> Any:  # a new function each time, so that JAX traces it again
        function, args, kwargs = jax.tree.unflatten(signature.structure, leaves)
        return _as_given(function, args, kwargs)

    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(*signature.leaves)
    return jaxpr, jax.tree.structure(shapes)
