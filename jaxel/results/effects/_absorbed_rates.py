"""What a log link's absorbed effects leave known: the rate ratios that all rows share."""

from typing import Any

import numpy as np
import pandas as pd

from jaxel.results.effects._fitted_rows import NoSlopeError, Recoder

# Rows share a ratio if their columns change alike, but for this share of the columns' size.
SAME_CHANGE = 1e-12


def require_ratios(absorbed: dict[str, int], are_ratios: bool) -> None:
    if not are_ratios:
        raise ValueError(
            f"The effects of {', '.join(absorbed)} were absorbed, and under a log link they "
            "multiply every difference, so only ratios are known. Use summary(exponentiate=True), "
            "or effects(variable, [a, b], ratio=True) for two values of a variable."
        )


def shared_change(
    recoder: Recoder, rows: pd.DataFrame, variable: str, first: Any, second: Any
) -> np.ndarray:
    """How the columns and the offset change from one value to another, alike in all `rows`.

    Where the rows differ in that, the ratio of the averages would depend on the absorbed effects.
    """
    before, after = (recoder.set_to(rows, variable, value) for value in (first, second))
    change = after - before
    if (np.ptp(change, axis=0) > SAME_CHANGE * np.abs([before, after]).max(axis=(0, 1))).any():
        raise NoSlopeError(
            f"The rate ratio of {variable} differs between rows, and its average would need the "
            "absorbed effects. Pass the variable with which it interacts as by=, or one row as "
            "frame=."
        )
    return change[0]
