"""Average marginal effects, through a formula's transforms and its link."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._dataset import Dataset
from jaxel.results._hypotheses import unknown_name
from jaxel.results.effects._fitted_values import (
    CHUNK_ENTRIES,
    INVERSE_LINKS,
    LINK_SLOPES,
    averaged,
    averaged_slopes,
    terms_of,
)
from jaxel.results.effects._recoder import (
    NoSlopeError,
    Recoder,
    is_factor,
    plain_column,
    require_ratios,
    shared_change,
    variables_of,
)
from jaxel.results.effects._rows import FittedRows, groups_of
from jaxel.results.effects._sample_error import Effect, SampleError
from jaxel.runtime._warnings import warn

# With a link, each draw must be evaluated at each row. Beyond this many pairs, which take some
# seconds, the draws are thinned.
MAX_WORK = 2**28
# Thinning leaves at least this many draws, or a third as many where each pair is a mixture.
MIN_DRAWS = 4000
# The most values of a column by which effects are split. More suggest a continuous one.
MOST_PARTS = 200
# Rows' effects that differ by this share of the effect are the same but for a finite difference.
SAME_EFFECT = 1e-8
# Rows' effects that differ by this share of the fitted values are the same but for rounding.
SAME_FITTED = 1e-14
# A ratio is refused if the interval at this level of either average holds zero.
CLEAR_OF_ZERO = 0.99


class DistinctRows(NamedTuple):
    """One row for each set of rows that must have the same effect."""

    frame: pd.DataFrame
    weights: np.ndarray  # of the sets
    sets: np.ndarray  # for each row with a positive weight, its set


class Average(NamedTuple):
    values: np.ndarray  # (point, level)
    by_row: np.ndarray  # (distinct row, level), at the centre of the points


class Effects:
    """The effects of one result's variables, averaged over the fitted rows or over `frame`."""

    def __init__(
        self,
        result: FittedRows,
        context: Mapping[str, Any] | None,
        frame: Any = None,
        weights: Any = None,
        are_ratios: bool = False,
        group: str = "average",
    ) -> None:
        self.result, self.encoder, self.are_ratios = result, result.encoder, are_ratios
        self.link, self.scope = result.link, result._scope(group or "average")
        # The groups over whose effects the response is averaged, if that changes it.
        groups = groups_of(result) if self.scope and group != "typical" else None
        self.recoder = Recoder(
            result.encoder, context, groups.factors[0].encoders if groups else ()
        )
        self._varying = [name for x in self.recoder.varying for name in x.variables.values()]
        self.variables = list(dict.fromkeys([*self.encoder.variables.values(), *self._varying]))
        self.dataset = None if frame is None else Dataset(frame)
        self.given = None if self.dataset is None else self._read(self.dataset)
        size = len(result.X if self.given is None else self.given)
        if weights is not None:
            weights = _read_weights(weights, self.dataset)
        elif frame is None:
            weights = result.row_weights
            if weights is not None and result.trials is not None:
                weights = weights * result.trials
        self.weights = np.full(size, 1 / size) if weights is None else weights / weights.sum()

        values, terms = result._coefficients().values, terms_of(self.link) if groups else 1
        kept = max(MAX_WORK // (size * terms), int(MIN_DRAWS / terms**0.5))
        if result.link != "identity" and len(values) > kept:
            values = values[np.linspace(0, len(values) - 1, kept).astype(int)]
        points = values[..., : len(self.encoder.columns)]
        # The offset is one more column, whose coefficient is 1. The recoder's others follow.
        parts = [points, np.ones((*points.shape[:2], 1))]
        if groups:
            (root,) = groups.model.roots(values)
            parts.append((root @ root.mT).reshape(*points.shape[:2], -1))
        self.points = np.concatenate(parts, axis=2)
        self.centre = self.points.mean(axis=0)
        is_sample = result.collection is not None and self._are_fitted_rows()
        self.sample = SampleError(result, points) if is_sample else None

    def _are_fitted_rows(self) -> bool:
        """Whether the average is over the fit's own rows, though they may be given as a frame."""
        fitted, given, own = self.result.frame, self.given, self.result.row_weights
        if given is None:
            return True
        if fitted is None or len(fitted) != len(given):
            return False
        if own is not None and self.weights[own == 0].any():
            return False
        used = self.weights > 0
        return all(_is_same(fitted[name][used], given[name][used]) for name in given)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The variables, on the rows that are averaged over."""
        rows = self.given if self.given is not None else self.result.frame
        if rows is None:
            raise ValueError(
                "This result was saved by version 0.1.0, which kept the formula's columns but not "
                "its variables. Pass the fitted rows as frame=, or fit again."
            )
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
        if variable in self.encoder.confounded:
            raise NoSlopeError(
                f"The effects of {' and '.join(self.encoder.absorbed)} were absorbed, and they "
                f"hold that of {variable} itself, so only its interactions are known. Read those "
                "in summary(), or absorb less."
            )

    def of_all(self, variables: Any, values: Sequence[Any] | None) -> dict[str, Effect]:
        """Effects, or log ratios, by label. By default, of every variable in a term."""
        if self.result.absorbed and self.link == "log":
            require_ratios(self.result.absorbed, self.are_ratios)
        elif self.are_ratios and self.result.absorbed:
            raise ValueError(
                f"The effects of {', '.join(self.result.absorbed)} were absorbed and not "
                "estimated, so the averages are unknown, and only their difference is. Leave out "
                f"ratio=True, or fit again with C({next(iter(self.result.absorbed))}) as a term, "
                "and the same clusters=."
            )
        chosen = [variables] if isinstance(variables, str) else variables
        if chosen is None:
            chosen = variables_of(
                self.encoder, [key for term in self.encoder.terms for key in term]
            )
        if values is not None and (len(chosen) != 1 or np.ndim(values) != 1 or len(values) < 2):
            raise ValueError('values= lists two or more values of one variable: ("age", [30, 40]).')
        effects: dict[str, Effect] = {}
        for variable in chosen:
            try:
                effects |= self.of(variable, values)
            except NoSlopeError as error:
                if variables is not None:
                    raise
                warn(f"{variable} is left out. {error}", self.recoder.notes)
        if not effects:
            raise ValueError("No variable has an effect to report. Use hypothesis() or summary().")
        return effects

    def of(self, variable: str, values: Sequence[Any] | None) -> dict[str, Effect]:
        self.require_variable(variable)
        self.require_own_effect(variable)
        column = plain_column(self.encoder, variable)
        is_slope = values is None and (
            column is not None or not is_factor(self.encoder, self.fitted(variable))
        )
        if is_slope and self.are_ratios:
            raise NoSlopeError(
                f"The effect of {variable} is a slope, but a ratio compares two of its values. "
                f"Give those: effects({variable!r}, [0, 1], ratio=True)."
            )
        if is_slope and column is not None and self.link == "identity":
            return {variable: Effect.fixed(self.points[..., column])}
        rows = self._distinct_rows(variable)
        if is_slope:
            return {variable: self._effect(self._average(rows, variable, None), rows)}
        first, *others = self.levels(variable) if values is None else values
        if self.result.absorbed and self.link == "log":
            return {
                f"{variable}: {level} / {first}": Effect.fixed(
                    self.points @ shared_change(self.recoder, rows.frame, variable, first, level)
                )
                for level in others
            }
        base, effects = self._average(rows, variable, first), {}
        for level in others:
            mean = self._average(rows, variable, level)
            if self.are_ratios:
                self._require_one_sign(variable, {first: base, level: mean}, rows)
                effects[f"{variable}: {level} / {first}"] = self._log_ratio(mean, base, rows)
            else:
                change = Average(mean.values - base.values, mean.by_row - base.by_row)
                size = np.abs(base.by_row).max(axis=0)
                effects[f"{variable}: {level} - {first}"] = self._effect(change, rows, size)
        return effects

    def _effect(self, average: Average, rows: DistinctRows, fitted_size: Any = 0.0) -> Effect:
        """An average, with the error that it owes to the sample of covariates."""
        effect, by_row = Effect.fixed(average.values), average.by_row
        if self.sample is None:
            return effect
        rounding = SAME_EFFECT * np.abs(by_row).max(axis=0) + SAME_FITTED * fitted_size
        for level in np.flatnonzero(np.ptp(by_row, axis=0) > rounding).tolist():
            own, weights = np.zeros((2, len(self.result.X)))
            places = self.rows.index[present := self.weights > 0]
            own[places], weights[places] = by_row[rows.sets, level], self.weights[present]
            effect.sds[level], effect.correlations[level] = self.sample.of(
                level, average.values[:, level], own, weights
            )
        return effect

    def _log_ratio(self, above: Average, below: Average, rows: DistinctRows) -> Effect:
        """To first order, a row moves a log average by its own value over that average."""
        top, bottom = (x.by_row / (rows.weights @ x.by_row) for x in (above, below))
        logs = Average(np.log(above.values / below.values), top - bottom)
        return self._effect(logs, rows, np.abs(bottom).max(axis=0))

    def _require_one_sign(
        self, variable: str, averages: dict[Any, Average], rows: DistinctRows
    ) -> None:
        """Refuse a ratio unless both averages clearly lie on the same side of zero."""
        result, signs = self.result, []
        for value, average in averages.items():
            possible = average.values
            if self.link == "identity":  # the other links keep every average above zero
                widened = result._with_error(*self._effect(average, rows))
                ends = result._summarise(widened, CLEAR_OF_ZERO)
                possible = np.vstack([possible, ends["lower"], ends["upper"]])
            signs.append(np.sign(possible[0]))
            if (np.sign(possible) * signs[-1] <= 0).any():
                raise ValueError(
                    f"The average of {result.response} at {variable} = {value} may be zero, so a "
                    "ratio has no useful interval. Leave out ratio=True for the difference. For "
                    'the mean of a risk or a count, fit again with link="logit" or link="log".'
                )
        if (signs[0] != signs[-1]).any():
            raise ValueError(
                f"The averages of {result.response} at {variable} = "
                f"{' and '.join(map(str, averages))} have opposite signs, so their ratio has no "
                "meaning. Leave out ratio=True for the difference."
            )

    def levels(self, variable: str) -> list[Any]:
        """A factor's values, from the formula's reference level on."""
        levels = self.fitted(variable).drop_duplicates().sort_values().tolist()
        if self.result.frame is None:  # the given rows may lack some of the fitted levels
            known = {self.encoder.name(key): levels for key, levels in self.encoder.levels.items()}
            levels = known.get(variable, known.get(f"C({variable})", levels))
        X = self.recoder.at(self.rows.iloc[[0] * len(levels)], variable, levels)
        X = X[:, : len(self.encoder.columns) + 1]
        is_reference = ~X[:, np.ptp(X, axis=0) > 0].any(axis=1)
        first = int(is_reference.argmax())
        return [levels[first], *levels[:first], *levels[first + 1 :]]

    def _distinct_rows(self, variable: str) -> DistinctRows:
        matter = self.variables
        if self.link == "identity" and self.result.offset is None and not self.are_ratios:
            uses = [variables_of(self.encoder, term) for term in self.encoder.terms]
            matter = list({name: 0 for names in uses if variable in names for name in names})
        if is_factor(self.encoder, self.fitted(variable)):
            matter = [name for name in matter if name != variable]
        present = self.weights > 0
        rows, groups = self.rows[present], np.zeros(present.sum(), int)
        if matter:
            groups = rows.groupby(matter, sort=False, observed=True).ngroup().to_numpy()
        firsts = np.unique(groups, return_index=True)[1]
        if len(firsts) > 1 and self.result.row_weights is None and self.given is None:
            warn(
                "Files of version 0.1.0 hold no counts or survey weights, so every row counts "
                "once in this average. If the fit had any, pass frame= and weights=."
            )
        frame = rows.iloc[firsts].reset_index(drop=True)
        return DistinctRows(frame, np.bincount(groups, self.weights[present]), groups)

    def _average(self, distinct: DistinctRows, variable: str, value: Any) -> Average:
        """The mean of the fitted values with `variable` at `value`; or if None, of their slopes."""
        frame, weights, _ = distinct
        total, by_row = np.zeros(self.points.shape[:2]), np.empty((len(frame), len(self.centre)))
        for part in _parts(len(frame), self.points.shape[2]):
            rows, slopes = frame.iloc[part], None
            if value is None:
                X, slopes = self.recoder.at(rows), self._slopes(rows, variable)
            else:
                X = self.recoder.set_to(rows, variable, value)
            by_row[part] = self.response(self.centre, X, slopes).T
            if self.link == "identity":
                total += self.points @ (weights[part] @ (X if slopes is None else slopes))
                continue
            for some in _parts(len(X), total.size):
                their_slopes = None if slopes is None else slopes[some]
                response = self.response(self.points[:, 0], X[some], their_slopes)
                total[:, 0] += response @ weights[part][some]
        return Average(total, by_row)

    def response(
        self, points: np.ndarray, X: np.ndarray, slopes: np.ndarray | None = None
    ) -> np.ndarray:
        """The fitted values, or given the columns' `slopes` their own, shaped (point, row)."""
        if self.recoder.varying:
            parts = np.split(np.arange(X.shape[1]), [len(self.encoder.columns) + 1])
            given = [X] if slopes is None else [X, slopes]
            sums = [points[:, part] @ x[:, part].T for x in given for part in parts]
            return (averaged if slopes is None else averaged_slopes)(self.link, *sums)
        if slopes is None:
            return INVERSE_LINKS[self.link](points @ X.T)
        linear = points @ slopes.T
        return linear if self.link == "identity" else LINK_SLOPES[self.link](points @ X.T) * linear

    def _slopes(self, rows: pd.DataFrame, variable: str) -> np.ndarray:
        if rows[variable].dtype.kind in "mM":
            raise NoSlopeError(
                f"{variable} is a date or a duration, with no unit for a slope. Compare two of "
                f"its values instead: effects({variable!r}, values=[a, b])."
            )
        column = plain_column(self.encoder, variable)
        if column is not None and variable not in self._varying:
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


def _is_same(fitted: pd.Series, given: pd.Series) -> bool:
    """Whether two columns hold the same values. A file holds some labels as their text."""
    is_same = np.array_equal(fitted.to_numpy(), given.to_numpy())
    return is_same or np.array_equal(fitted.astype(str), given.astype(str))


def _read_weights(weights: Any, dataset: Dataset | None) -> np.ndarray:
    if dataset is None:
        raise ValueError("weights= goes with frame=. The fitted rows have their own weights.")
    values = as_numbers("weights", dataset.given("weights", weights)[1])
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise ValueError("weights must be finite, not negative, and not all zero.")
    return values
