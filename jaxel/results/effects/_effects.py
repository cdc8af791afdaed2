"""Average marginal effects, through a formula's transforms and its link."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._dataset import Dataset
from jaxel.results._hypotheses import unknown_name
from jaxel.results.effects._fitted_rows import (
    NoSlopeError,
    Recoder,
    is_factor,
    plain_column,
    variables_of,
)
from jaxel.results.effects._prediction import CHUNK_ENTRIES, INVERSE_LINKS, LINK_SLOPES
from jaxel.results.older_releases._results import recovered_frame
from jaxel.runtime._warnings import warn

if TYPE_CHECKING:
    from jaxel.results.effects._formula_result import FormulaResult

# With a link, each draw must be evaluated at each row. Beyond this many pairs, which take some
# seconds, the draws are thinned, but never to fewer than `MIN_DRAWS`.
MAX_WORK = 2**28
MIN_DRAWS = 4000
# The most values of a column by which effects are split. More suggest a continuous one.
MOST_PARTS = 200


class Effects:
    """The effects of one result's variables, averaged over the fitted rows or over `frame`."""

    def __init__(
        self,
        result: "FormulaResult",
        context: Mapping[str, Any] | None,
        frame: Any = None,
        weights: Any = None,
    ) -> None:
        self.result, self.encoder = result, result.encoder
        self.recoder, self.link = Recoder(result.encoder, context), result.link
        self.variables = list(self.encoder.variables.values())
        self.dataset = None if frame is None else Dataset(frame)
        self.given = None if self.dataset is None else self._read(self.dataset)
        size = len(result.X if self.given is None else self.given)
        if weights is not None:
            weights = _read_weights(weights, self.dataset)
        elif frame is None:
            weights = result.row_weights
        self.weights = np.full(size, 1 / size) if weights is None else weights / weights.sum()

        points = result._coefficients().values[..., : len(self.encoder.columns)]
        kept = max(MAX_WORK // size, MIN_DRAWS)
        if result.link != "identity" and len(points) > kept:
            points = points[np.linspace(0, len(points) - 1, kept).astype(int)]
        # The offset is one more column, whose coefficient is 1.
        self.points = np.concatenate([points, np.ones((*points.shape[:2], 1))], axis=2)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The variables, on the rows that are averaged over."""
        rows = self.given if self.given is not None else self.result.frame
        if rows is None:
            return recovered_frame(self.result, lambda frame: self.recoder.at(frame)[:, :-1])
        return rows

    def split_by(self, by: str, variables: Any) -> dict[Any, "Effects"]:
        """For each value of that column, the same effects averaged over its rows alone."""
        if not isinstance(by, str):
            raise ValueError(f"`by` is {by!r}: give the name of one column.")
        if self.dataset is None and by not in self.rows:
            raise ValueError(
                f"{unknown_name(by, list(self.rows), 'variable')} The result keeps only the "
                "formula's columns: to split by another, pass the rows as frame=."
            )
        chosen = [variables] if isinstance(variables, str) else variables or self.variables
        self.result._require_common_effect(list(chosen), by)
        column = self.rows[by] if self.dataset is None else self.dataset.column(by)
        if column.isna().any():
            raise ValueError(f"{by} is missing in some rows of the frame. Drop or label them.")
        column = column[self.weights > 0].astype("category").cat.remove_unused_categories()
        if len(column.cat.categories) > MOST_PARTS:
            raise ValueError(
                f"{by} has {len(column.cat.categories):,} values, and `by` takes at most "
                f"{MOST_PARTS:,}. Cut it into bands, and pass the rows as frame=."
            )
        parts = {}
        for value, rows in column.groupby(column, observed=True):
            parts[value] = part = copy.copy(self)
            part.rows, weights = self.rows.loc[rows.index], self.weights[rows.index]
            part.weights = weights / weights.sum()
        return parts

    def fitted(self, variable: str) -> pd.Series:
        """A variable's values in the fit, as far as the result holds them."""
        if (frame := self.result.frame) is None:
            return self.rows[variable]
        weights = self.result.row_weights
        return frame[variable] if weights is None else frame[variable][weights > 0]

    def require_variable(self, variable: str) -> None:
        if variable not in self.variables:
            raise ValueError(unknown_name(variable, self.variables, "variable"))

    def require_own_effect(self, variable: str) -> None:
        """Refuse a variable of which only the interactions were estimated."""
        parts = [part for name in self.encoder.absorbed for part in (name, *name.split(":"))]
        if variable in (*self.encoder.confounded, *parts):  # older files list no `confounded`
            raise NoSlopeError(
                f"The effects of {' and '.join(self.encoder.absorbed)} were absorbed, and they "
                f"hold that of {variable} itself, so only its interactions are known. Read those "
                "in summary(), or absorb less."
            )

    def of_all(self, variables: Any, values: Sequence[Any] | None) -> dict[str, np.ndarray]:
        """Effects shaped (point, level), by label. By default, of every variable in a term."""
        chosen = [variables] if isinstance(variables, str) else variables
        if chosen is None:
            chosen = variables_of(
                self.encoder, [key for term in self.encoder.terms for key in term]
            )
        if values is not None and (len(chosen) != 1 or np.ndim(values) != 1 or len(values) < 2):
            raise ValueError('values= lists two or more values of one variable: ("age", [30, 40]).')
        effects: dict[str, np.ndarray] = {}
        for variable in chosen:
            try:
                effects |= self.of(variable, values)
            except NoSlopeError as error:
                if variables is not None:
                    raise
                warn(f"{variable} is left out. {error}")
        if not effects:
            raise ValueError("No variable has an effect to report. Use hypothesis() or summary().")
        return effects

    def of(self, variable: str, values: Sequence[Any] | None) -> dict[str, np.ndarray]:
        self.require_variable(variable)
        self.require_own_effect(variable)
        column = plain_column(self.encoder, variable)
        if column is not None and self.link == "identity" and values is None:
            return {variable: self.points[..., column]}
        frame, weights = self._distinct_rows(variable)
        if values is None and not is_factor(self.encoder, self.fitted(variable)):
            return {variable: self._average(frame, weights, variable, None)}
        levels = self.levels(variable) if values is None else list(values)
        base, *others = (self._average(frame, weights, variable, level) for level in levels)
        pairs = zip(levels[1:], others, strict=True)
        return {f"{variable}: {level} - {levels[0]}": mean - base for level, mean in pairs}

    def levels(self, variable: str) -> list[Any]:
        """A factor's values, from the formula's reference level on."""
        levels = self.fitted(variable).drop_duplicates().sort_values().tolist()
        if self.result.frame is None:  # the given rows may lack some of the fitted levels
            known = {self.encoder.name(key): levels for key, levels in self.encoder.levels.items()}
            levels = known.get(variable, known.get(f"C({variable})", levels))
        X = self.recoder.at(self.rows.iloc[[0] * len(levels)], variable, levels)
        is_reference = ~X[:, np.ptp(X, axis=0) > 0].any(axis=1)
        first = int(is_reference.argmax())
        return [levels[first], *levels[:first], *levels[first + 1 :]]

    def _distinct_rows(self, variable: str) -> tuple[pd.DataFrame, np.ndarray]:
        """One row for each set of rows that must have the same effect, and the sets' weights."""
        matter = self.variables
        if self.link == "identity" and self.result.offset is None:
            uses = [variables_of(self.encoder, term) for term in self.encoder.terms]
            matter = list({name: 0 for names in uses if variable in names for name in names})
        if is_factor(self.encoder, self.fitted(variable)):
            matter = [name for name in matter if name != variable]
        present = self.weights > 0
        rows, groups = self.rows[present], np.zeros(present.sum(), int)
        if matter:
            groups = rows.groupby(matter, sort=False, observed=True).ngroup().to_numpy()
        firsts = np.unique(groups, return_index=True)[1]
        if len(firsts) > 1 and self.result.frame is None and self.given is None:
            warn(
                "Files of version 0.1.0 hold no counts or survey weights, so every row counts "
                "once in this average. If the fit had any, pass frame= and weights=."
            )
        return rows.iloc[firsts].reset_index(drop=True), np.bincount(groups, self.weights[present])

    def _average(
        self, frame: pd.DataFrame, weights: np.ndarray, variable: str, value: Any
    ) -> np.ndarray:
        """The mean of the fitted values with `variable` at `value`; or if None, of their slopes."""
        total = np.zeros(self.points.shape[:2])
        for part in _parts(len(frame), self.points.shape[2]):
            rows, slopes = frame.iloc[part], None
            if value is None:
                X, slopes = self.recoder.at(rows), self._slopes(rows, variable)
            else:
                X = self.recoder.at(rows, variable, pd.Series([value]).repeat(len(rows)).array)
                if np.isnan(X).any():
                    raise ValueError(
                        f"The formula is undefined in some rows at {variable} = {value}."
                    )
            if self.link == "identity":
                total += self.points @ (weights[part] @ (X if slopes is None else slopes))
                continue
            for some in _parts(len(X), total.size):
                predictor = self.points[:, 0] @ X[some].T
                if slopes is None:
                    response = INVERSE_LINKS[self.link](predictor)
                else:
                    response = LINK_SLOPES[self.link](predictor) * (
                        self.points[:, 0] @ slopes[some].T
                    )
                total[:, 0] += response @ weights[part][some]
        return total

    def _slopes(self, rows: pd.DataFrame, variable: str) -> np.ndarray:
        if rows[variable].dtype.kind in "mM":
            raise NoSlopeError(
                f"{variable} is a date or a duration, with no unit for a slope. Compare two of "
                f"its values instead: effects({variable!r}, values=[a, b])."
            )
        column = plain_column(self.encoder, variable)
        if column is not None:
            return np.eye(1, self.points.shape[2], column).repeat(len(rows), axis=0)
        return self.recoder.slopes(rows, variable, self.fitted(variable).to_numpy(float))

    def _read(self, dataset: Dataset) -> pd.DataFrame:
        frame = pd.DataFrame({name: dataset.column(name) for name in self.variables})
        if frame.empty or frame.isna().any(axis=None) or np.isnan(self.recoder.at(frame)).any():
            raise ValueError(
                "frame has no rows, or rows in which a variable is missing or a transform is "
                "undefined. Pass complete rows."
            )
        return frame


def _parts(rows: int, width: int) -> list[slice]:
    step = max(CHUNK_ENTRIES // width, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _read_weights(weights: Any, dataset: Dataset | None) -> np.ndarray:
    if dataset is None:
        raise ValueError("weights= goes with frame=. The fitted rows have their own weights.")
    values = as_numbers("weights", dataset.given("weights", weights)[1])
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise ValueError("weights must be finite, not negative, and not all zero.")
    return values
