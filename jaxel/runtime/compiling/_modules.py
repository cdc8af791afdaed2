"""Equinox modules, whose leaves need not be arrays, as pytrees that JAX can trace.

A module may hold activation functions, and Python's numbers and flags. As in Equinox's own
transformations, these pass through compiled code as part of the structure.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

State = TypeVar("State", bound=tuple)


@dataclass(frozen=True)
class _Fixed:
    """A leaf that is part of the structure. Two are equal if their `identity` is."""

    identity: Any
    value: Any = field(compare=False)

    @classmethod
    def of(cls, value: Any) -> Self:
        if isinstance(value, jax.core.Tracer):
            return cls(id(value), value)
        if _is_array(value) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return cls((value.dtype, value.shape, np.asarray(value).tobytes()), value)
        try:
            hash(value)
        except TypeError:
            return cls(id(value), value)
        return cls(id(value) if _is_array(value) else (type(value), value), value)


class _Skeleton(NamedTuple):
    structure: Any
    fixed: tuple[_Fixed | None, ...]  # for each leaf; None where it stays a leaf
    names: tuple[str, ...]  # of those that stay


@jax.tree_util.register_pytree_with_keys_class
class _Held:
    """A module as a pytree of some of its leaves."""

    def __init__(self, skeleton: _Skeleton, leaves: Any) -> None:
        self.skeleton, self.leaves = skeleton, tuple(leaves)

    @classmethod
    def of(cls, module: Any, stays: Callable[[Any], bool]) -> Self:
        pairs, structure = jax.tree.flatten_with_path(module)
        fixed = tuple(None if stays(leaf) else _Fixed.of(leaf) for _, leaf in pairs)
        kept = [pair for pair, part in zip(pairs, fixed, strict=True) if part is None]
        names = tuple(jax.tree_util.keystr(path).removeprefix(".") for path, _ in kept)
        return cls(_Skeleton(structure, fixed, names), [leaf for _, leaf in kept])

    def module(self) -> Any:
        rest = iter(self.leaves)
        leaves = [next(rest) if part is None else part.value for part in self.skeleton.fixed]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    def __reduce__(self) -> tuple:  # a module can be pickled, but not its tree structure
        has_fixed_arrays = any(part and _is_array(part.value) for part in self.skeleton.fixed)
        return unknowns_of if has_fixed_arrays else arrays_of, (self.module(),)

    def tree_flatten_with_keys(self) -> tuple[list, _Skeleton]:
        keys = map(jax.tree_util.GetAttrKey, self.skeleton.names)
        return list(zip(keys, self.leaves, strict=True)), self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: _Skeleton, leaves: Any) -> Self:
        return cls(skeleton, leaves)


def is_module(node: Any) -> bool:
    # No module exists before Equinox is imported, and importing it takes time.
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def arrays_of(tree: PyTree) -> PyTree:
    """`tree`, with each module as a pytree of its arrays."""
    return _replaced(tree, is_module, lambda module: _Held.of(module, _is_array))


def unknowns_of(theta: PyTree) -> PyTree:
    """A parameter, with each module as a pytree of its floating arrays."""
    return _replaced(theta, is_module, lambda module: _Held.of(module, _is_floating))


def inputs_of(arguments: PyTree) -> PyTree:
    """A traced function's arguments, with each module as a pytree of the leaves that may vary."""

    def may_vary(leaf: Any) -> bool:
        return _is_floating(leaf) or isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)

    return _replaced(with_modules(arguments), is_module, lambda module: _Held.of(module, may_vary))


def with_modules(tree: PyTree) -> PyTree:
    """The inverse of `arrays_of`, `unknowns_of` and `inputs_of`."""
    return _replaced(tree, lambda node: isinstance(node, _Held), _Held.module)


def held_like(unknowns: PyTree, like: PyTree) -> PyTree:
    """`unknowns`, whose modules take all their other leaves from those of `like`."""
    if with_modules(unknowns) is unknowns:
        return unknowns
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(unknowns))


def bare(node: Any) -> Any:
    """If `node` is a module, the same with `None` for every leaf but its floating arrays."""
    if not is_module(node := with_modules(node)):
        return node
    return jax.tree.map(lambda leaf: leaf if _is_floating(leaf) else None, node)


def showing_modules(state: State) -> State:
    """A kernel's state, whose attributes are modules although its leaves are all arrays."""
    fields = with_modules(tuple(state))
    if not any(map(is_module, jax.tree.leaves(fields, is_leaf=is_module))):
        return state
    return _showing(type(state))(*arrays_of(fields))


@cache
def _showing(plain: Any) -> Any:
    """A subclass of a named tuple, whose attributes restore the modules in its items."""
    attributes: dict[str, Any] = {
        name: property(lambda state, place=place: with_modules(state[place]))  # type: ignore[misc]
        for place, name in enumerate(plain._fields)
    }
    attributes |= {
        "_make": classmethod(lambda cls, fields: cls(*arrays_of(tuple(fields)))),
        "__reduce__": lambda state: (showing_modules, (plain(*state),)),
    }
    return type(plain.__name__, (plain,), attributes)


def _replaced(tree: PyTree, is_wanted: Callable[[Any], bool], change: Callable) -> PyTree:
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_wanted)
    if not any(map(is_wanted, nodes)):
        return tree
    return jax.tree.unflatten(structure, [change(x) if is_wanted(x) else x for x in nodes])


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_floating(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
