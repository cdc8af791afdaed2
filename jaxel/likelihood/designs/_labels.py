"""Labels of clusters and strata, as codes from 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxel.runtime._arrays import is_traced


def label_codes(name: str, labels: Any) -> tuple[Any, list | None]:
    """Each row's code, and the distinct labels in order. Those are unknown while tracing."""
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1], None
    is_missing = np.ma.getmaskarray(labels) if np.ma.isMaskedArray(labels) else False
    given, labels = labels, np.asarray(labels)
    if labels.dtype.kind in "US" and isinstance(given, list | tuple):
        labels = np.asarray(given, object)  # NumPy has turned any NaN or number into text
    if labels.dtype.kind in "OT":
        is_missing |= np.fromiter(map(_is_missing, labels), bool, len(labels))
    else:
        is_missing |= labels != labels
    if np.any(is_missing):
        raise ValueError(
            f"`{name}` has missing labels, first in row {np.argmax(is_missing)}: label every row, "
            "or drop those rows."
        )
    if labels.dtype == object:
        return _object_codes(name, labels)
    distinct, codes = np.unique(labels, return_inverse=True)
    return codes, distinct.tolist()


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def _object_codes(name: str, labels: np.ndarray) -> tuple[np.ndarray, list]:
    """Equal labels, such as 1 and 1.0, are one. Labels of any types sort by their text."""
    distinct = sorted(dict.fromkeys(labels), key=str)
    for one, other in zip(distinct, distinct[1:], strict=False):
        if str(one) == str(other):
            raise ValueError(
                f"`{name}` has the labels {one!r} and {other!r}, which differ only in type: "
                "convert all labels to text, or all to numbers."
            )
    code_of = {label: code for code, label in enumerate(distinct)}
    return np.fromiter(map(code_of.__getitem__, labels), int, len(labels)), distinct
