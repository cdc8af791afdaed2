"""A transform's state and a formula's constants as data that JSON holds, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxel.formulas.terms._expressions import is_constant


def to_plain(value: Any) -> Any:
    if isinstance(value, Mapping):  # as pairs, because polynomials key their state by integers
        return {"pairs": [[to_plain(key), to_plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": to_plain(value.tolist())}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if not is_constant(value):
        raise ValueError(
            f"A transform in the formula keeps a {type(value).__name__}, which cannot be saved. "
            "Compute that term as a column and refit."
        )
    return value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "pairs" in value:
        return {from_plain(key): from_plain(item) for key, item in value["pairs"]}
    return np.array(from_plain(value["array"])) if "array" in value else float(value["float"])
