"""How finely a column's numbers were kept, as far as their values show."""

import numpy as np

# A sample of this many values is enough to show how a column was rounded.
SAMPLE = 512
# A column counts as rounded only if its last decimal place is below this share of its sd. Coarser
# values, such as prices in cents, are more likely exact.
FINE = 1e-3
# The significant digits that float64 always keeps.
MAX_DIGITS = np.finfo(float).precision
# Above this, float64 no longer tells whole numbers apart, so a larger one may be an identifier.
LARGEST_EXACT = 2 ** (np.finfo(float).nmant + 1)


def float32_step(values: np.ndarray) -> np.ndarray:
    """float32's spacing at each value, if the values passed through float32; otherwise zeros."""
    some = _sample(values)
    with np.errstate(over="ignore"):
        narrow = some.astype(np.float32)
        # Whole numbers and short binary fractions, such as 2019.25, fit float32 without rounding.
        is_rounded = (narrow == some).all() and (some * 2**6 % 1).any()
        # A file written from float32 has the shortest decimals that name each value.
        is_written = not is_rounded and (narrow.astype(str).astype(float) == some).all()
        is_written = is_written and any(
            float(f"{value:.6g}") != value for value in some[some % 1 > 0]
        )
        if is_rounded or is_written:
            return np.spacing(np.abs(values).astype(np.float32)).astype(float)
    return np.zeros(len(values))


def decimal_step(values: np.ndarray) -> float:
    """The last decimal place, if all values end there and it is fine; otherwise zero."""
    some = _sample(values)
    whole_digits = int(np.log10(np.abs(some).max() + 1)) + 1
    for places in range(MAX_DIGITS - whole_digits):
        if (some.round(places) == some).all():
            return 10.0**-places if places and 10.0**-places <= FINE * some.std() else 0.0
    return 0.0


def _sample(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), SAMPLE)).astype(int)]
