"""Run under `vmap` over arrays that are sharded on a mesh with explicit axes."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.sharding import PartitionSpec

Wrapped = TypeVar("Wrapped", bound=Callable)


def on_any_mesh(function: Wrapped) -> Wrapped:
    """Leave the sharding inside `function` to the compiler.

    `jax.make_mesh` gives explicit axes, under which every operation must say how its result is
    sharded. The solver's gathers and Optimistix's loops do not. A `vmap` outside keeps its axis.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        meshes = (jax.typeof(array).sharding.mesh for array in arrays.values())
        mesh = next((candidate for candidate in meshes if candidate.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)

        def of_arrays(arrays: dict[int, jax.Array]) -> Any:
            given = [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, given)
            return function(*args, **kwargs)

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())(arrays)

    return cast(Wrapped, call)
