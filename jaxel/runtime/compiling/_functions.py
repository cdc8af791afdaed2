"""A user's function as an argument of compiled code.

`jit` knows a function by its identity. So it compiles again for a new lambda, and misses a change
in a global. `capture` traces the function instead, and gives a `Captured`: compiled code knows that
by its steps, and takes its arrays and its numbers as arguments.

Tracing needs the arguments' shapes, which a likelihood or a kernel lacks when it is built. So a
function enters through `as_pytree`, which holds it as a `Deferred`, and `capture_within` captures
it once a call shows those shapes.
"""

import os
import sysconfig
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.extend.core.primitives import convert_element_type_p
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from jaxel.runtime._arrays import static
from jaxel.runtime._devices import JAX_SETTINGS
from jaxel.runtime.compiling import _jaxprs
from jaxel.runtime.compiling._jaxprs import Jump, fingerprint
from jaxel.runtime.compiling._modules import arrays_of, inputs_of, unknowns_of, with_modules
from jaxel.runtime.compiling._wrappers import with_forward_rule, with_wide_callbacks

Tree = TypeVar("Tree")

# For each of JAX's errors, the most specific first: what the function did, and what to do instead.
CAUSES: dict[type, tuple[str, str]] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a value, with Python's `if`, `while`, `and`, `or`, `min` or `max`",
        "Use jnp.where, jax.lax.while_loop, &, |, jnp.minimum or jnp.maximum",
    ),
    jax.errors.TracerArrayConversionError: (
        "hands a value to NumPy or SciPy",
        "Use jax.numpy and jax.scipy, and wrap a NumPy table in jnp.asarray before you index it",
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a value as a Python integer, as in `range` or the index of a list",
        "Index a jnp.array, and loop with jax.lax.fori_loop",
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects entries by a mask that depends on a value",
        "Keep every entry, and set those that you do not want to zero with jnp.where",
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a Python number, as `math`, `float`, `int` and the entries of a NumPy array do",
        "Use jax.numpy in place of math, drop the conversion, and collect entries with jnp.array",
    ),
}
# The cure that serves for every one of those errors.
CALLBACK = (
    "If the code cannot be rewritten, call it through jax.pure_callback(code, "
    "jax.ShapeDtypeStruct(shape, jnp.result_type(float)), *arguments, vmap_method='sequential'), "
    "where `shape` is that of its result."
)
# Frames in these folders are a library's, and not the user's.
LIBRARIES = (
    f"{Path(__file__).parents[2]}{os.sep}",
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
)


@dataclass(frozen=True, eq=False)
class Steps:
    """A traced function without its arrays and numbers. Equal ones share their compiled code."""

    jaxpr: Jaxpr  # of the numbers, the values, and then the arguments
    outputs: Any  # their tree structure
    is_differentiated: bool = True  # if not, its derivative rules do not matter
    is_in_scope: bool = False  # it runs where float64 is only a scope's, and its results are that

    @cached_property
    def rules(self) -> str | None:
        """A hash of the custom derivative rules; None if they cannot be compared."""
        return _jaxprs.derivative_fingerprint(self.jaxpr) if self.is_differentiated else ""

    @cached_property
    def identity(self) -> Hashable:
        rules = object() if self.rules is None else self.rules
        return fingerprint(self.jaxpr), rules, self.outputs, self.is_in_scope

    @cached_property
    def has_open_work(self) -> bool:
        """Whether its time may depend on its arguments: by a loop, or by code outside JAX."""
        return _jaxprs.has_open_work(self.jaxpr)

    @cached_property
    def run(self) -> Callable[..., list[Array]]:
        """The function from the program's inputs to its outputs."""
        run: Callable = partial(jax.core.eval_jaxpr, self.jaxpr, [])
        if self.is_differentiated and _jaxprs.is_reverse_only(self.jaxpr):
            run = with_forward_rule(run)
        if self.is_in_scope and _jaxprs.has_callback(self.jaxpr):
            run = with_wide_callbacks(run)
        return run

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Steps) and self.identity == other.identity)

    def __hash__(self) -> int:
        return hash(self.identity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Captured:
    """A function of arguments shaped like its examples. All that it closes over are its leaves.

    So unlike a Python closure, it can be given to a `custom_jvp` that differentiates those.
    """

    numbers: np.ndarray | Array  # the floats that are typed in it
    values: list[ArrayLike]  # the arrays and the tracers that it closes over
    steps: Steps = static()

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = [jnp.asarray(output) for output in self.steps.run(*self.inputs(*args))]
        if self.steps.is_in_scope:
            outputs = [x.astype(float) if x.dtype == np.float32 else x for x in outputs]
        return jax.tree.unflatten(self.steps.outputs, outputs)

    def inputs(self, *args: PyTree) -> list[Array]:
        """The program's inputs for these arguments, in the types with which it was traced."""
        numbers = jnp.unstack(self.numbers) if len(self.numbers) else ()
        given = [*numbers, *self.values, *jax.tree.leaves(inputs_of(args))]
        variables = self.steps.jaxpr.invars
        return [_typed_as(x, variable.aval) for x, variable in zip(given, variables, strict=True)]

    def jump(self, moving: Sequence[Any] | None = None) -> Jump:
        """How surely it jumps in its arguments.

        Given `moving`, which marks some of `values`, only the jumps whose place they move count.
        """
        marks = None if moving is None else [*[False] * len(self.numbers), *moving]
        return _jaxprs.jump_of(self.steps.jaxpr, len(self.numbers) + len(self.values), marks)

    def precomputed(self) -> "Captured":
        """The same function, with the steps that do not depend on its arguments taken now.

        XLA would repeat them in every turn of a loop, and they may be a whole neural network.
        """
        parts = _jaxprs.split_after(self.steps.jaxpr, len(self.numbers) + len(self.values))
        before, after = (replace(self.steps, jaxpr=part) for part in parts)
        values = before.run(*replace(self, steps=before).inputs())
        return Captured(np.zeros(0), list(values), after)


def capture(function: Callable, *examples: PyTree, is_differentiated: bool = True) -> Captured:
    """What `function` computes now, for arguments shaped like `examples`, which may be abstract."""
    # The lambda is new at each call, so no cache of JAX's can hand back an earlier trace.
    trace = jax.make_jaxpr(lambda *args: _as_given(function, args), return_shape=True)
    closed, shapes = trace(*inputs_of(examples))
    jaxpr, numbers = _jaxprs.with_numbers_as_inputs(closed.jaxpr)
    steps = Steps(jaxpr, jax.tree.structure(shapes), is_differentiated)
    return Captured(np.array(numbers, float), list(closed.consts), steps)


def _typed_as(value: Any, wanted: Any) -> Any:
    given = jax.typeof(value)
    if (given.dtype, given.weak_type) == (wanted.dtype, wanted.weak_type):
        return value
    # No public conversion gives a weak type, without which a typed 0.0 would widen a float32 sum.
    return convert_element_type_p.bind(
        jnp.asarray(value), new_dtype=wanted.dtype, weak_type=wanted.weak_type, sharding=None
    )


def _as_given(function: Callable, args: tuple) -> Any:
    """Call a user's function, with any modules as she gave them."""
    function, args = with_modules((function, args))
    # By default a GPU rounds the factors of a float32 product to ten bits.
    with jax.default_matmul_precision("highest"), _explaining_untraceable():
        return unknowns_of(function(*args))


# A function whose arguments' shapes are not yet known.


class _Signature(NamedTuple):
    structure: Any  # of the function and its arguments
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    is_double: bool

    @classmethod
    def of(cls, function: Callable, args: tuple) -> "_Signature":
        leaves, structure = jax.tree.flatten(arrays_of((function, args)))
        types = map(jax.typeof, leaves)
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
        return cls(structure, tuple(shapes), JAX_SETTINGS.jax_enable_x64)

    def captured(self) -> Captured:
        unflatten = partial(jax.tree.unflatten, self.structure)
        return capture(lambda leaves: _as_given(*unflatten(leaves)), self.leaves)


class _Version:
    """What a deferred function computed for each signature with which it was compiled.

    A likelihood or a kernel may go to `jit` before any shapes are known, and `jit` then knows its
    function by this. Versions are compared by identity, and JAX's caches keep one alive as long as
    code compiled with it. A capture at each call would cost far more than a kernel's step does.
    """

    def __init__(self) -> None:
        self.digests: dict[_Signature, str] = {}
        self.is_reverse_only: dict[_Signature | None, bool] = {}
        self.is_known = True

    def note(self, function: Callable, args: tuple, is_argument: bool) -> bool:
        """Note a call, and return whether the function has only reverse-mode derivatives."""
        is_compiled, signature = is_argument and self.is_known, None
        try:
            signature = _Signature.of(function, args)
            if is_compiled or signature not in self.is_reverse_only:
                self.is_reverse_only[signature] = False
                captured = signature.captured()
                self.is_reverse_only[signature] = _jaxprs.is_reverse_only(captured.steps.jaxpr)
            if is_compiled:
                digest = _digest(captured)
                self.is_known &= self.digests.setdefault(signature, digest) == digest
        except Exception:  # if the function itself is at fault, the call that follows raises
            self.is_known &= not is_argument
        with suppress(TypeError):  # a structure that cannot be hashed
            return self.is_reverse_only.get(signature, False)
        return False

    def still_holds(self) -> bool:
        is_double, digests = JAX_SETTINGS.jax_enable_x64, list(self.digests.items())
        return (self.is_known and bool(digests)) and all(
            signature.is_double == is_double and _digest(signature.captured()) == digest
            for signature, digest in digests
        )


def _digest(captured: Captured) -> str:
    steps = captured.steps
    return fingerprint(steps.jaxpr, steps.outputs, captured.numbers, captured.values)


# The latest version of each function, by the function's tree structure.
_VERSIONS: WeakValueDictionary[Any, _Version] = WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A user's function as she gave it, in a pytree whose structure changes when its code does."""

    def __init__(self, function: Callable, version: _Version, is_argument: bool = False) -> None:
        self.function, self._version, self._is_argument = function, version, is_argument

    def __call__(self, *args: Any) -> Any:
        if self._version.note(self.function, args, self._is_argument):  # it needs a forward rule
            return capture(lambda: _as_given(self.function, args))()
        return _as_given(self.function, args)

    def captured(self, *examples: PyTree, is_differentiated: bool = True) -> Callable:
        """The function captured, unless its trace would hold a mesh or a rule that is unknown."""
        leaves, structure = jax.tree.flatten(self.function)

        def call(leaves: list, *args: PyTree) -> PyTree:
            return _as_given(jax.tree.unflatten(structure, leaves), args)

        # The function's own leaves are traced, as under `jit`, so a tracer may index NumPy's.
        captured = capture(call, leaves, *examples, is_differentiated=is_differentiated)
        if captured.steps.rules is None or _is_on_mesh((captured, examples)):
            return self
        return replace(captured, values=[*captured.values, *leaves])

    def tree_flatten(self) -> tuple[tuple, _Version]:
        return (self.function,), self._version

    @classmethod
    def tree_unflatten(cls, version: _Version, children: tuple) -> "Deferred":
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
    definition = function.func if isinstance(function, Partial) else type(given)
    if str(getattr(definition, "__module__", "")).startswith("jaxel."):
        return function
    version, structure = _Version(), jax.tree.structure(function)
    with suppress(Exception):  # the function cannot be hashed, or no longer takes its old arguments
        earlier = _VERSIONS.get(structure)
        if earlier is not None and earlier.still_holds():
            return Deferred(function, earlier)
        _VERSIONS[structure] = version
    return Deferred(function, version)


def capture_within(
    tree: Tree, use: Callable[[Tree], Any], captured: Callable[..., Callable] = Deferred.captured
) -> Tree:
    """`tree`, with each deferred function captured for the shapes with which `use(tree)` calls it.

    `use` is only traced. A function stays deferred if it is not called, or is called in two ways.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Deferred))
    if not any(isinstance(node, Deferred) for node in nodes) or _is_on_mesh(tree):
        return tree
    calls: dict[int, dict[tuple, Callable]] = {id(node): {} for node in nodes}

    def capturing(function: Deferred, *args: PyTree) -> PyTree:
        leaves, known = jax.tree.leaves(inputs_of(args)), calls[id(function)]
        if (shapes := tuple(map(np.shape, leaves))) not in known:
            known[shapes] = captured(function, *args)
        return known[shapes](*args)

    def call() -> None:
        parts = [Partial(partial(capturing, x)) if isinstance(x, Deferred) else x for x in nodes]
        use(jax.tree.unflatten(structure, parts))

    jax.eval_shape(call)
    found = [list(calls[id(node)].values()) for node in nodes]
    parts = [ways[0] if len(ways) == 1 else node for node, ways in zip(nodes, found, strict=True)]
    return jax.tree.unflatten(structure, parts)


def for_values(function: Callable, *examples: PyTree) -> Callable:
    """`as_pytree` and capture in one, for a function of which no derivative will be taken."""
    function = as_pytree(function)
    # One of our own pytrees may differentiate the user's functions within it.
    captured = partial(Deferred.captured, is_differentiated=not isinstance(function, Deferred))
    return capture_within(function, lambda call: jax.eval_shape(partial(call), *examples), captured)


def _is_on_mesh(tree: PyTree) -> bool:
    """Whether types name a mesh's axes. A trace is then of no use within `on_any_mesh`."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    is_explicit = any(jax.typeof(array).sharding.mesh.explicit_axes for array in arrays)
    return is_explicit or not jax.sharding.get_abstract_mesh().empty


# A function that JAX cannot trace.


class UntraceableError(ValueError):
    """A user's function needs the value of something that is traced."""


@contextmanager
def _explaining_untraceable() -> Iterator[None]:
    """Restate the errors of a user's function that mean it cannot be traced."""
    try:
        yield
    except UntraceableError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error in its own when a value is assigned to an array's entry.
        kinds = [kind for kind in CAUSES for x in (error, error.__cause__) if isinstance(x, kind)]
        if not kinds:
            raise
        cause, cure = CAUSES[kinds[0]]
        raise UntraceableError(
            f"JAX cannot trace a function that you passed{_place(error)}: it {cause}. {cure}. "
            f"{CALLBACK}"
        ) from error


def _place(error: Exception) -> str:
    """The last of the user's own lines that the error passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(LIBRARIES):
            return f" (`{frame.name}`, line {frame.lineno} of {Path(frame.filename).name})"
    return ""
