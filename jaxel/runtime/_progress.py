"""One progress bar, for terminals and notebooks."""

import sys
from typing import Any


def progress_bar(total: int | None, progress: bool | None) -> Any:
    """A tqdm bar. With `progress=None` it shows only where a person can watch it."""
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    # The text bar redraws itself in a notebook too, and needs no widgets installed.
    return tqdm(total=total, disable=not progress, unit=" steps", dynamic_ncols=True)
