"""Run a costly update in only those lanes of a `vmap` that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from jaxel.runtime._arrays import choose

# The lanes that an accelerator updates at once hold at most this many numbers: 128 MB.
GATHERED_ENTRIES = 2**24


def where_needed(
    update: Callable[[Array, PyTree, PyTree], PyTree],
    is_needed: Bool[Array, ""],
    given: PyTree,
    state: PyTree,
    entries: int,
) -> PyTree:
    """`update(is_needed, given, state)` if `is_needed`, and else `state`. It has no derivative.

    Under `vmap`, `lax.cond` would update every lane. This gathers the lanes in need: singly on a
    CPU, and on an accelerator as many as memory allows, where each holds `entries` numbers. Lanes
    that only fill a batch are updated with `is_needed` false, and their results dropped.
    `benchmarks/shortcuts.py quick_steps` measures what that saves.
    """

    def if_needed(is_needed: Array, given: PyTree, state: PyTree) -> PyTree:
        return jax.lax.cond(is_needed, update, lambda *args: args[-1], is_needed, given, state)

    in_one_lane = custom_vmap(if_needed)

    @in_one_lane.def_vmap
    def over_lanes(lanes: int, is_batched: list, needs: Array, given: PyTree, state: PyTree) -> Any:
        def spread(has_lanes: bool, leaf: Array) -> Array:
            return leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        # If no input differs between lanes, XLA would hoist the update out of the loop and always
        # run it. A condition around the update prevents that.
        singly = update if lanes > 1 and any(jax.tree.leaves(is_batched[1])) else if_needed

        def in_batches(size: int, needs: Array, given: PyTree, state: PyTree) -> PyTree:
            axes = 0, jax.tree.map(lambda has: 0 if has else None, is_batched[1]), 0

            def next_batch(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
                needs, state = carry
                chosen = jnp.argmax(needs) if size == 1 else jnp.argsort(~needs)[:size]
                inputs = jax.tree.map(lambda has, x: x[chosen] if has else x, is_batched[1], given)
                before = jax.tree.map(lambda leaf: leaf[chosen], state)
                run = singly if size == 1 else jax.vmap(update, axes)
                after = run(needs[chosen], inputs, before)
                if size > 1:
                    after = jax.vmap(choose)(needs[chosen], after, before)

                def put(leaf: Array, new: Any) -> Array:
                    return leaf.at[chosen].set(new, unique_indices=True)

                return put(needs, False), jax.tree.map(put, state, after)

            return jax.lax.while_loop(lambda carry: carry[0].any(), next_batch, (needs, state))[1]

        needs, state = jax.tree.map(spread, (is_batched[0], is_batched[2]), (needs, state))
        at_once = min(max(GATHERED_ENTRIES // entries, 1), lanes)
        state = jax.lax.platform_dependent(
            needs, given, state, cpu=partial(in_batches, 1), default=partial(in_batches, at_once)
        )
        return state, jax.tree.map(lambda _: True, state)

    return in_one_lane(is_needed, given, state)
