"""Refuse at once, with the figures, a request that memory cannot hold."""

import jax
from jaxtyping import PyTree

from jaxel.runtime._devices import device_bytes, devices, workers
from jaxel.runtime._limits import available_bytes
from jaxel.runtime.placement._chunks import chunk_size

# At its peak, one chain's solve holds this many arrays the size of the moment matrix.
MATRIX_COPIES = 6


class TooLargeError(ValueError):
    """Memory cannot hold what was asked for."""


def tree_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(needed: float, purpose: str, cure: str, available: int | None = None) -> None:
    available = available_bytes() if available is None else available
    if needed > available:
        raise TooLargeError(
            f"{purpose} needs about {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are "
            f"available. {cure}"
        )


def outgrows_one_device(rows: int, equations: int) -> bool:
    """Whether one solve is too large for a device, and there are others to share its rows."""
    limit = device_bytes()
    has_others = jax.process_count() == 1 and len(devices()) > 1
    return has_others and limit is not None and _solve_bytes(rows, equations) > limit


def require_memory_for_solves(rows: int, equations: int, chains: int = 1) -> None:
    """Refuse solves that memory cannot hold. Only the chains that run at one time count."""
    at_once = min(chains, chunk_size(chains, rows * equations) * workers())
    limit = device_bytes()
    if limit is not None and outgrows_one_device(rows, equations):
        limit *= len(devices())
    require_memory(
        at_once * _solve_bytes(rows, equations),
        f"Solving {rows:,} rows by {equations:,} equations, for {at_once} chains at a time,",
        "Use fewer equations, or collapse repeated rows and pass counts=.",
        limit,
    )


def _solve_bytes(rows: int, equations: int) -> int:
    return 8 * MATRIX_COPIES * (rows + equations) * equations
