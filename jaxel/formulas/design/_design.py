"""A regression's design, and the check that its columns can be told apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.design._groups import Grouping
from jaxel.formulas.design._times import Censored
from jaxel.formulas.frames._row_options import RowOptions, row_counts, row_weights
from jaxel.formulas.terms._encoder import Encoder
from jaxel.runtime._warnings import count_rows, listing

# A unit column this close to the span of earlier ones is collinear: the square of the distance,
# which is what a Gram matrix sees, is then at the rounding error of float64.
COLLINEAR = 1e-8
# A column is collinear too if the data's rounding could be this share of its distance from
# the span of the earlier ones.
MOSTLY_ROUNDING = 0.5


@dataclass(frozen=True)
class Term:
    """Columns of `X` that enter a model together. The intercept is a term too."""

    name: str
    columns: tuple[int, ...]
    needs: tuple[str, ...]  # the formula's lower-order terms that this interaction contains


class PoissonFit(NamedTuple):
    """The fit about which effects were absorbed under a log link."""

    coefficients: np.ndarray
    profiled: np.ndarray | None  # each row's level of the factor whose effects follow them exactly


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionDesign:
    """The complete rows of a regression, in float64, less any absorbed effects.

    Under a log link `y` stays whole, and the absorbed effects are in the offset.
    """

    y: np.ndarray  # (rows,)
    X: np.ndarray  # (rows, columns)
    response: str
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: int | None  # its column in X
    Z: np.ndarray | None  # exogenous columns and instruments, if the formula has any
    instruments: tuple[str, ...] | None  # the names of all columns of Z
    row_options: RowOptions  # counts, weights, labels and censoring, one value a row
    kept: np.ndarray  # the rows' positions in the frame
    dropped: int  # rows with a missing value
    is_stand_in: np.ndarray  # rows outside a survey's domain that hold another row's values
    levels: dict[str, dict[Any, int]]  # observations a level, of each factor or boolean
    labels: dict[str, pd.Categorical]  # each row's level, of each factor
    encoder: Encoder
    notes: tuple[str, ...]  # the warnings given so far, for the result to keep
    frame: pd.DataFrame  # the variables of the terms and offsets, on these rows
    offset: np.ndarray | None = None  # (rows,): added to X @ beta, and not taken out of y
    response_labels: tuple[Any, Any] | None = None  # the labels coded 0 and 1
    trials: np.ndarray | None = None  # (rows,), all positive: y is then the share of successes
    left_out: tuple[str, ...] = ()  # in words, the complete rows that say nothing of the model
    absorbed: dict[str, int] = field(default_factory=dict)  # each factor's number of levels
    poisson_fit: PoissonFit | None = None
    row_labels: pd.Index | None = None  # of each row's cluster or outermost group, or else its own
    # The absorbed levels that cut across the clusters, as a share of the rows that they could use.
    crossing: float = 0.0
    # By column and absorbed factor: the rows of the levels within which that column varies.
    varying: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    # By column, on some of the rows: how far the rounding of its variables may have moved it.
    rounding: dict[str, np.ndarray] = field(default_factory=dict)
    groupings: tuple[Grouping, ...] = ()  # of partially pooled effects, from the outermost inwards
    # The options that have no value for each row, as the user gave them.
    family: str = "el"
    blocks: Any = None
    small_sample: bool = False
    censored: Censored | None = None

    @property
    def sampling_options(self) -> dict[str, Any]:
        """All the keywords of `sampling_design` for these rows."""
        return {"family": self.family, "blocks": self.blocks, **self.row_options}

    @property
    def row_weights(self) -> np.ndarray:
        """Each row's count times its survey weight."""
        return row_weights(self.row_options, len(self.y))

    @property
    def row_counts(self) -> np.ndarray:
        """How many observations each row stands for: none where its survey weight is zero."""
        return row_counts(self.row_options, len(self.y))

    @property
    def unrestricted_y(self) -> np.ndarray:
        """The response as it was given, by which a checkpoint knows its data."""
        if self.censored is None or self.censored.unrestricted is None:
            return self.y
        return self.censored.unrestricted

    @property
    def y_less_offset(self) -> np.ndarray:
        """What the terms must explain, under the identity link."""
        return self.y if self.offset is None else self.y - self.offset

    @property
    def columns_and_instruments(self) -> dict[str, np.ndarray]:
        """The columns of `X`, and any others of `Z`, by name."""
        columns = dict(zip(self.columns, self.X.T, strict=True))
        if self.Z is not None and self.instruments is not None:
            columns |= dict(zip(self.instruments, self.Z.T, strict=True))
        return columns


def informative_rows(design: RegressionDesign) -> np.ndarray:
    """Which rows bear on the coefficients: those with a positive weight, unless censored."""
    is_used, censored = design.row_weights > 0, design.row_options.get("censored")
    if censored is None:
        return is_used
    if not (is_used & ~censored).any():
        raise ValueError(
            "Every row is censored. `censored` must be true only where the response is a lower "
            "bound: negate it if it marks the events."
        )
    return is_used & ~censored


def require_full_rank(design: RegressionDesign) -> None:
    """Raise, naming the columns, if those of `X` or of `Z` are collinear, whatever their units."""
    is_used = informative_rows(design)
    _require_independent(design.X[is_used], design.columns, "columns", design)
    if design.Z is not None and design.instruments is not None:
        _require_independent(design.Z[is_used], design.instruments, "instruments", design)


def _require_independent(
    matrix: np.ndarray, names: Sequence[str], what: str, design: RegressionDesign
) -> None:
    """Raise if a column is a combination of earlier ones, exactly or but for rounding."""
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
    lengths = np.linalg.norm(unit, axis=0)
    triangle = np.asarray(np.linalg.qr(unit / lengths, mode="r"))
    effects = [f"the effects of {' and '.join(design.absorbed)}"] if design.absorbed else []
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR).tolist():
        raise ValueError(
            f"The {what} are collinear: {names[j]!r} is a linear combination of "
            f"{' and '.join([*effects, listing(_parts(triangle, j, names), 12)])}. Leave one of "
            "them out or, if it varies little around a large value, wrap it in center()."
        )
    if not design.rounding:
        return
    # For each column, the size of the rounding errors beside what the earlier columns leave of it.
    errors = np.column_stack([design.rounding[name] for name in names]) / (largest * lengths)
    shares = np.sqrt(rows * np.mean((errors @ np.linalg.inv(triangle)) ** 2, axis=0))
    for j in np.flatnonzero(shares > MOSTLY_ROUNDING).tolist():
        others = effects + ([listing(parts, 12)] if (parts := _parts(triangle, j, names)) else [])
        raise ValueError(
            f"The {what} are collinear but for rounding: {names[j]!r} differs from a linear "
            f"combination of {' and '.join(others) or 'the others'} only in the last digits that "
            "the data keep, as float32 or in decimals. Leave it out."
        )


def _parts(triangle: np.ndarray, j: int, names: Sequence[str]) -> list[str]:
    """The earlier columns that make up much of column `j`."""
    coefficients = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
    shares = np.abs(coefficients)
    is_part = shares > np.sqrt(COLLINEAR) * shares.max(initial=0)
    # A column that is itself only rounding error is correlated with others by chance: name none.
    return list(compress(names, is_part)) if abs(triangle[j, j]) < MOSTLY_ROUNDING else []
