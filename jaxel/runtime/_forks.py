"""Refuse to compute in a process that was forked after JAX had started, where JAX deadlocks.

A fork copies JAX's pools of threads without the threads. `jaxel` imports this file at once, since
the parent may have started JAX without using jaxel.
"""

import os
import sys

_has_dead_pools = False


def _note_fork() -> None:
    global _has_dead_pools
    # JAX has no public way to ask whether it has started without starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_dead_pools = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_process() -> None:
    if _has_dead_pools:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start the "
            'workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
