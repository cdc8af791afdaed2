"""Working coordinates: the flat vector that is searched and sampled, and the parameter it means."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxel.likelihood._layout import Layout
from jaxel.results.files._packing import register


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TreeCoordinates:
    """The coordinates of any pytree.

    A leaf is sampled as it is, unless it is confined to a set of fewer dimensions, such as a
    simplex.
    """

    layout: Layout  # of the free values
    transforms: list[Any]  # for each leaf, from its free value, or None

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def is_plain(self) -> bool:
        return all(transform is None for transform in self.transforms)

    def unflatten(self, flat: Any) -> PyTree:
        leaves = [
            free if transform is None else transform(free) for transform, free in self._pairs(flat)
        ]
        return jax.tree.unflatten(self.layout.structure, leaves)

    def log_jacobian(self, flat: Array) -> Any:
        pairs = [
            (transform, free) for transform, free in self._pairs(flat) if transform is not None
        ]
        return sum(
            transform.log_abs_det_jacobian(free, transform(free)).sum() for transform, free in pairs
        )

    def _pairs(self, flat: Any) -> Any:
        return zip(self.transforms, jax.tree.leaves(self.layout.unknowns(flat)), strict=True)


@register("affine_coordinates")
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AffineCoordinates:
    """Coefficients `shift + matrix @ flat`, so that the flat vector is well conditioned."""

    shift: Float[np.ndarray, "*shape"]
    matrix: Float[np.ndarray, "coefficients size"]
    # the places of the coefficients that are no copies of others
    distinct: Int[np.ndarray, " size"]
    log_determinant: Float[np.ndarray, ""]

    @classmethod
    def of(
        cls, shift: np.ndarray, matrix: np.ndarray, distinct: np.ndarray | None = None
    ) -> "AffineCoordinates":
        distinct = np.arange(shift.size) if distinct is None else distinct
        return cls(shift, matrix, distinct, np.asarray(np.linalg.slogdet(matrix[distinct])[1]))

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def unflatten(self, flat: Any) -> Any:
        return self.shift + (flat @ self.matrix.T).reshape(*flat.shape[:-1], *self.shift.shape)

    def flatten(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `unflatten`, on the host."""
        offsets = coefficients - self.shift
        leading = offsets.shape[: offsets.ndim - self.shift.ndim]
        columns = offsets.reshape(-1, self.shift.size).T[self.distinct]
        return np.linalg.solve(self.matrix[self.distinct], columns).T.reshape(*leading, self.size)

    def log_jacobian(self, flat: Array) -> Any:
        return self.log_determinant


class Coordinates(Protocol):
    """What the pipeline asks of any coordinates. They are a pytree."""

    @property
    def size(self) -> int: ...

    def unflatten(self, flat: Any) -> PyTree:
        """The user's parameter, from flat vectors with any leading axes."""


def scalars_of(coordinates: Coordinates, flat: Any) -> np.ndarray:
    """The parameter's scalars along a last axis, from flat vectors with any leading axes.

    It runs on the host. Compiled code calls `unflatten`.
    """
    leaves = jax.tree.leaves(coordinates.unflatten(flat))
    rows = [leaf.reshape(*flat.shape[:-1], -1) for leaf in leaves if leaf.size]
    return np.concatenate(rows, axis=-1)
