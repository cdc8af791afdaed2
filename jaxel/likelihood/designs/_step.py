"""What `SamplingDesign` asks of each of its steps, and how they read their numbers and labels."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._arrays import is_traced


class Tally(NamedTuple):
    """The units of a design, counted on the host."""

    kind: str  # "rows", "clusters" or "blocks"
    counts: np.ndarray  # how often each unit counts
    is_used: np.ndarray  # false where a survey weight of zero leaves a unit's moments zero
    of_row: np.ndarray  # the unit that each row belongs to, except in blocks
    lost: float = 1  # degrees of freedom lost: one for each stratum, and all of a fully sampled one

    @classmethod
    def of_rows(cls, counts: np.ndarray) -> Self:
        return cls("rows", counts, counts > 0, np.arange(len(counts)))

    @property
    def size(self) -> int:
        """The units that carry information. A fractional count still stands for a row."""
        return int(np.ceil(self.counts[self.is_used]).sum())

    @property
    def degrees_of_freedom(self) -> int:
        return round(self.size - self.lost)


class Step:
    """A linear map on the rows of moments. Subclasses are pytree dataclasses of arrays.

    The first four methods are traceable. The others run on the host, on NumPy arrays.
    """

    subtracts_rows = False  # whether the map has negative coefficients

    def __call__(self, problem: Problem) -> Problem:
        """The mapped rows, and their counts. A row with a count of zero must be finite."""
        raise NotImplementedError

    def units(self, rows: int) -> int:
        """The number of rows that come out."""
        return rows

    def row_weights(self, weights: Any, rows: Any) -> Any:
        """Update the weights of the rows in the sum of all units. `rows` leaves out padding."""
        return weights

    def worth(self, rows: Any) -> Any:
        """How much of an independent unit each unit of this many rows is worth."""
        return 1.0

    def resized(self, rows: int, size_of: Callable[[int], int]) -> Self:
        """The step for rows that were padded or cut. `size_of` rounds any other length."""
        return jax.tree.map(lambda values: resize(values, rows), self)

    def tally(self, tally: Tally) -> Tally:
        """The tally of the units that this step gives.

        `check` and the methods after it receive that.
        """
        return tally

    def check(self, tally: Tally, equations: int) -> list[str]:
        """Raise a `ValueError` for what cannot be analysed, and return any warnings."""
        return []

    def informative_rows(self, tally: Tally) -> tuple[np.ndarray, str] | None:
        """The only rows from which a variance can be estimated, if not all, and words for them."""
        return None

    def describe(self, tally: Tally) -> str:
        """A few words for the header of an estimate."""
        raise NotImplementedError


def resize(values: np.ndarray, length: int) -> np.ndarray:
    """Cut the first axis, or extend it with zeros."""
    widths = [(0, max(length - len(values), 0))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values[:length], widths)


def as_reals(name: str, values: Any) -> Any:
    """An option's values as floats, with NaN for missing ones."""
    if values is None or isinstance(values, jax.Array):
        return values
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` holds text or missing values: give a number for each row."
        ) from None


def require_not_negative(name: str, values: np.ndarray) -> None:
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise ValueError(
            f"`{name}` is {values[bad[0]]} in row {bad[0]}: every value must be finite and "
            "not negative."
        )


def nan_if_negative(values: jax.Array) -> jax.Array:
    """NaN for negative values.

    Under `jit` nothing can be raised, and NaN gives the status `NONFINITE`.
    """
    return jnp.where(values >= 0, values, jnp.nan)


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
