"""Refusing, before it is built, a model matrix that no analysis could use."""

from collections.abc import Mapping

from jaxel.runtime._limits import available_bytes
from jaxel.runtime._warnings import count_rows

# Building, checking and solving hold at most this many arrays the size of the model matrix.
MATRIX_COPIES = 6
# The most that rows times columns squared may be. That is the cost of one Newton step, of which a
# run takes some 100,000.
MAX_STEP_COST = 1e12
# A matrix with fewer entries is always built, since later checks can say more about its faults.
SMALL_MATRIX = 1e7


def require_room(rows: int, widths: Mapping[str, int]) -> None:
    """Refuse a model matrix that is too large. `widths` holds each term's number of columns."""
    columns = sum(widths.values())
    if rows * columns < SMALL_MATRIX:
        return
    needed, available = 8 * MATRIX_COPIES * rows * columns, available_bytes()
    if columns > rows:
        cause = "That is more columns than rows"
    elif needed > available:
        cause = (
            f"That needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            "are available"
        )
    elif rows * columns**2 > MAX_STEP_COST:
        cause = (
            f"The matrix alone takes {8 * rows * columns / 1e9:,.1f} GB of memory, and a fit "
            "would take days"
        )
    else:
        return
    widest = max(widths, key=widths.__getitem__)
    raise ValueError(
        f"The model would have about {columns:,} columns on {count_rows(rows)}, {widths[widest]:,} "
        f"of them from {widest}. {cause}. Use fewer levels or terms. In regression, iv and "
        "estimate, a factor whose effects are only controls can be passed as absorb=."
    )
