"""A call within JAX's transformations: whether it is traced, and how it runs on a user's mesh.

JAX has no public function that says whether a call is being traced.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import find_top_trace
from jax.sharding import PartitionSpec

Wrapped = TypeVar("Wrapped", bound=Callable)


def current_trace() -> str:
    """The name of the innermost transformation's class, such as "BatchTrace" for `vmap`."""
    return type(find_top_trace(())).__name__


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    return current_trace() != "EvalTrace"


def refuse_tracing(name: str, instead: str) -> None:
    """Raise if the host function `name` is being traced. `instead` is the pure function to use."""
    if is_tracing():
        raise ValueError(
            f"{name} runs on the host, so it cannot be traced by jit, vmap or grad. Call it "
            f"outside them, or use the pure function {instead}."
        )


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
