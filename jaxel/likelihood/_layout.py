"""A pytree of parameters as one flat vector, on the host or in compiled code."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxel.likelihood._equation import Equation, is_list_of_numbers
from jaxel.likelihood.matrices._matrix import Matrix
from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._modules import unknowns_of, with_modules


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The structure and shapes of a parameter. The order is that of `ravel_pytree`.

    Of an Equinox module, only the floating arrays count. The rest is part of the structure.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, theta: PyTree, name: str = "guess") -> tuple[Self, np.ndarray]:
        """The layout of `theta`, and its flat value. A list of numbers is one array."""
        leaves, structure = jax.tree.flatten(unknowns_of(theta), is_leaf=is_one_array)
        try:
            arrays = [np.asarray(leaf, float) for leaf in leaves]
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must hold numbers or arrays alone, not {theta!r}."
            ) from None
        flat = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
        if not np.isfinite(flat).all():
            raise ValueError(f"`{name}` holds NaN or an infinity: give finite numbers.")
        return cls(structure, tuple(array.shape for array in arrays)), flat

    @classmethod
    def like(cls, theta: PyTree) -> Self:
        """The layout alone, so that `theta` may be traced."""
        leaves, structure = jax.tree.flatten(unknowns_of(theta), is_leaf=is_one_array)
        return cls(structure, tuple(map(np.shape, leaves)))

    def flatten(self, theta: PyTree, dtype: Any) -> Array:
        parts = self.structure.flatten_up_to(unknowns_of(theta))
        leaves = [jnp.asarray(part, dtype) for part in parts]
        return jnp.concatenate([jnp.zeros(0, dtype), *map(jnp.ravel, leaves)])

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> PyTree:
        """The parameter that `flat` means, whose leading axes every unknown keeps."""
        return with_modules(self.unknowns(flat))

    def unknowns(self, flat: Any) -> PyTree:
        """As `unflatten`, but a pytree whose leaves are the unknowns alone, even in a module."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [
            flat[..., start:end].reshape(flat.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Flattened(Equation):
    """`moments`, as a function of the flat parameter, which may come in two pieces.

    As the `g` or the `h` of a `Split`, it passes on only the first, or both, of the pair.
    """

    moments: Equation
    layout: Any  # a `Layout`, or another pytree with its `size` and `unflatten`
    part: Literal["whole", "g", "h"] = static("whole")

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        flat = jnp.concatenate(theta)
        value = self.layout.unflatten(jnp.pad(flat, (0, self.layout.size - len(flat))))
        arguments = [value] if self.part == "whole" else value[: 1 + (self.part == "h")]
        return self.moments.matrix(data, *arguments)

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> PyTree | None:
        # A closed-form root is in the parameter's own terms. It serves only if the flat vector
        # holds those same numbers, with no transform.
        if self.part != "h" or not getattr(self.layout, "is_plain", True):
            return None
        pair = self.layout.unflatten(jnp.concatenate([theta1, guess]))
        return self.moments.root(weights, data, *pair)

    @property
    def design_key(self) -> Hashable | None:
        return self.moments.design_key

    @property
    def is_smooth(self) -> bool | None:
        return self.moments.is_smooth

    @property
    def has_one_root(self) -> bool:
        return self.moments.has_one_root


def require_unknowns(size: int) -> None:
    if not size:
        raise ValueError(
            "`guess` holds no numbers: give a value for each parameter. In an Equinox module, "
            "only floating arrays count."
        )


def is_one_array(node: Any) -> bool:
    return is_list_of_numbers(node) and bool(node)
