"""A regression's design, and the check that its columns can be told apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas._encoder import Encoder
from jaxel.formulas._options import Extras, row_weights
from jaxel.formulas._text import count_rows, listing

# A unit column this close to the span of earlier ones is collinear: the square of the distance,
# which is what a Gram matrix sees, is then at the rounding error of float64.
COLLINEAR = 1e-8


@dataclass(frozen=True)
class Term:
    """Columns of `X` that enter a model together. The intercept is a term too."""

    name: str
    columns: tuple[int, ...]
    needs: tuple[str, ...]  # the formula's lower-order terms that this interaction contains


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The complete rows of a regression, in float64, less any absorbed effects."""

    y: np.ndarray  # (rows,)
    X: np.ndarray  # (rows, columns)
    response: str
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: int | None  # its column in X
    Z: np.ndarray | None  # exogenous columns and instruments, if the formula has any
    instruments: tuple[str, ...] | None  # the names of all columns of Z
    extras: Extras  # the options, ready for `sampling_design`
    kept: np.ndarray  # the rows' positions in the frame
    dropped: int  # rows with a missing value
    levels: dict[str, dict[Any, int]]  # observations a level, of each factor or boolean
    labels: dict[str, pd.Categorical]  # each row's level, of each factor
    encoder: Encoder
    notes: tuple[str, ...]  # the warnings given so far, for the result to keep
    frame: pd.DataFrame  # the variables of the terms and offsets, on these rows
    offset: np.ndarray | None = None  # (rows,): added to X @ beta, and not taken out of y
    response_labels: tuple[Any, Any] | None = None  # the labels coded 0 and 1
    absorbed: dict[str, int] = field(default_factory=dict)  # each factor's number of levels
    # By column and absorbed factor: the rows of the levels within which that column varies.
    varying: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)


def informative_rows(design: Design) -> np.ndarray:
    """Which rows bear on the coefficients: those with a positive weight, unless censored."""
    is_used, censored = row_weights(design.extras, len(design.y)) > 0, design.extras.get("censored")
    if censored is None:
        return is_used
    if not (is_used & ~censored).any():
        raise ValueError(
            "Every row is censored. `censored` must be true only where the response is a lower "
            "bound: negate it if it marks the events."
        )
    return is_used & ~censored


def require_full_rank(design: Design) -> None:
    """Raise, naming the columns, if those of `X` or of `Z` are collinear, whatever their units."""
    is_used = informative_rows(design)
    _require_independent(design.X[is_used], design.columns, "columns")
    if design.Z is not None and design.instruments is not None:
        _require_independent(design.Z[is_used], design.instruments, "instruments")


def _require_independent(matrix: np.ndarray, names: Sequence[str], what: str) -> None:
    rows, columns = matrix.shape
    if rows < columns:
        raise ValueError(
            f"The model has {columns} {what} but only {count_rows(rows)}. Use fewer terms."
        )
    largest = np.abs(matrix).max(axis=0)
    if not largest.all():
        raise ValueError(
            f"Column {names[int(largest.argmin())]!r} is zero in every row used. Leave it out, or "
            "merge levels so that each combination occurs."
        )
    unit = matrix / largest
    triangle = np.asarray(np.linalg.qr(unit / np.linalg.norm(unit, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
    if len(dependent):
        j = int(dependent[0])
        share = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        others = [names[i] for i in range(j) if share[i] > np.sqrt(COLLINEAR) * share.max()]
        raise ValueError(
            f"The {what} are collinear: {names[j]!r} is a linear combination of "
            f"{listing(others, 12)}. Leave one of them out or, if it varies little around a "
            "large value, wrap it in center()."
        )
