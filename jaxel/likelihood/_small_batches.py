"""Keep batched LAPACK calls small on the CPU.

jaxlib splits a large batch over XLA's thread pool, and blocks one of that pool's threads until the
parts are done. With as many programs running as the pool has threads, they then wait for ever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

# jaxlib does not split a batch of fewer floating-point operations than this.
UNSPLIT_OPERATIONS = 200_000


def in_small_batches(function: Callable, operations: float = math.inf) -> Callable:
    """`function`, which under `vmap` takes only so many lanes at once that none is split off.

    By default it takes one, so that its loops and branches run only in the lanes that need them.
    It must get all arrays as arguments, and none of them may carry a derivative.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def over_lanes(lanes: int, is_batched: list, *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(is_batched)
        batched = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]

        def one(own: list, shared: list) -> Any:
            merged = [x if flag else y for x, y, flag in zip(own, shared, flags, strict=True)]
            return function(*jax.tree.unflatten(structure, merged))

        def in_turn(batched: list, shared: list) -> Any:
            # Equal batches, so that the function is compiled once.
            sizes = [size for size in range(2, lanes + 1) if lanes % size == 0]
            size = max((s for s in sizes if s * operations < UNSPLIT_OPERATIONS), default=None)
            return jax.lax.map(lambda own: one(own, shared), batched, batch_size=size)

        def over_all(batched: list, shared: list) -> Any:
            at_once = jax.vmap(one, in_axes=(0, None))
            if lanes * operations < UNSPLIT_OPERATIONS:
                return at_once(batched, shared)
            if operations == math.inf:
                return in_turn(batched, shared)
            return jax.lax.platform_dependent(batched, shared, cpu=in_turn, default=at_once)

        # Wrapped again, for any `vmap` around this one.
        result = in_small_batches(over_all, lanes * operations)(batched, shared)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
