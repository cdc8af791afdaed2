"""Where a ready equation finds its variables in the data."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

# A key, several keys whose columns are put side by side, or None for the usual place.
Key = Hashable | tuple[Hashable, ...] | None

# Where data that are a tuple hold the design, the response and the instruments.
_POSITIONS = {"x": 0, "y": 1, "z": 2}


class MissingPartError(ValueError):
    """A ready equation names a part of the data that is not there."""

    def __init__(self, part: Any) -> None:
        super().__init__(
            f"The data have no part {part!r}: pass a tuple (x, y), a dict with those keys, or "
            "name the parts with the equation's `x=` and `y=` or `of=`."
        )
        self.part = part


def column_key(key: Key | list[Hashable]) -> Key:
    return tuple(key) if isinstance(key, list) else key


def variable(data: PyTree, key: Key, role: str | None = None) -> Float[Array, "rows ..."]:
    """The array at `key`. By default `role` names it in a dict, and places it in a tuple."""
    if isinstance(key, tuple):
        return jnp.column_stack([variable(data, part) for part in key])
    if key is None and role is not None:
        key = role if isinstance(data, Mapping) else _POSITIONS[role]
    if key is None and isinstance(data, Mapping | tuple | list):
        raise ValueError("The data have several parts: say which one with `of=`.")
    if key is not None and not _holds(data, key):
        raise MissingPartError(key)
    values = data if key is None else data[key]
    return values.astype(jnp.result_type(values, float))


def design(data: PyTree, key: Key, role: str = "x") -> Float[Array, "rows terms"]:
    values = variable(data, key, role)
    return values.reshape(len(values), -1)


def design_key(key: Key, role: str = "x") -> Hashable:
    """Equal only where `design` reads the same columns."""
    return ("role", role) if key is None else ("key", key)


def coefficients(theta: PyTree, sets: int, terms: int) -> Float[Array, "sets terms"]:
    values = jnp.asarray(theta)
    if values.size != sets * terms:
        wanted = f"({sets}, {terms})" if sets > 1 else f"({terms},)"
        raise ValueError(
            f"The coefficients have shape {values.shape}, but these equations need {wanted}: "
            "give one for each column of x. For an intercept, x needs a column of ones."
        )
    return values.reshape(sets, terms)


def _holds(data: PyTree, key: Hashable) -> bool:
    if isinstance(data, Mapping):
        return key in data
    return isinstance(data, tuple | list) and isinstance(key, int) and -len(data) <= key < len(data)
