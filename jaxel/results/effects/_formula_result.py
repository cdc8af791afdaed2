"""What the results of a formula share: predictions, marginal effects and the fitted curve.

A posterior summarises its draws, and a point estimate takes its errors from the delta method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxel.formulas.frames._labels import plain_labels
from jaxel.inference._small_sample import root_of
from jaxel.results._coefficients import Coefficients
from jaxel.results._report import Calibrated, describe_rows, tails_of
from jaxel.results.effects._curve_plot import plot_curve
from jaxel.results.effects._effects import Effects
from jaxel.results.effects._fitted_values import (
    INVERSE_LINKS,
    bands,
    check_scope,
    fitted_values,
    index_of,
)
from jaxel.results.effects._recoder import columns_of
from jaxel.results.effects._rows import FittedRows

# The delta method differences a function over this many standard errors.
STEP = 1e-4


@dataclass(kw_only=True, eq=False, repr=False)
class FormulaResult(FittedRows):
    """A result whose first coefficients are those of a formula's columns."""

    _CENTRE = "mean"

    def effects(
        self,
        variables: str | Sequence[str] | None = None,
        values: Sequence[Any] | None = None,
        *,
        ratio: bool = False,
        group: str = "average",
        by: str | None = None,
        frame: Any = None,
        weights: Any = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects on the response, through the formula's transforms and the link.

        A number gets its slope. A factor or a boolean gets each level's difference from the
        reference level. The average is over the fitted rows, with their counts, survey weights and
        trials, and its error allows for those rows being a sample.

        The columns are `mean`, `sd`, `lower` and `upper`; quantiles have one row a level.

        Args:
            variables: One or more of the frame's columns; by default all that the terms use.
            values: For one variable, values to compare with the first of them, such as `[12, 16]`.
            ratio: Divide the averages, as for a risk ratio, in place of subtracting them. A number
                then needs `values`.
            group: With group effects under a link: `"average"`, over the distribution of groups, or
                `"typical"`, for a group whose effects are zero. Otherwise the two are the same.
            by: A column, for one row a value, averaged over the rows that have it. If the formula
                does not use that column, pass the rows as `frame`.
            frame: Other rows to average over. They are taken as fixed, and not as a sample, unless
                they are all the fitted rows in their order.
            weights: Their weights, or the name of that column.
            level: The probability within the intervals.
            context: As in `predict`.
        """
        effects = Effects(self, context, frame, weights, ratio, group)
        parts = {None: effects} if by is None else effects.split_by(by, variables)
        by_part = [part.of_all(variables, values) for part in parts.values()]
        # A variable may have no slope in one part, and be left out there.
        terms = [term for term in by_part[0] if all(term in effects for effects in by_part)]
        axes = [("tau", self._coefficients().levels), (by, None if by is None else list(parts))]
        names, labels = zip(*[x for x in axes if x[1] is not None], ("term", terms), strict=True)
        index = pd.Index(terms, name="term")
        if len(names) > 1:
            index = pd.MultiIndex.from_product(labels, names=names)
        found = [part[term] for part in by_part for term in terms]
        points, sds, correlations = (np.stack(x, axis=-1) for x in zip(*found, strict=True))
        points = points.reshape(len(points), -1)
        if sds.any():
            points = self._with_error(points, sds.ravel(), correlations.ravel())
        table = self._derived_table(points, index, level, are_logs=ratio)
        table.attrs["facts"]["notes"] += effects.recoder.notes
        if effects.scope:
            table.columns.name = table.attrs["facts"]["scope"] = effects.scope
        return table

    def plot_effect(
        self,
        variable: str,
        *,
        at: Mapping[str, Any] | None = None,
        group: str = "average",
        frame: Any = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the fitted curve and its band against one variable, and return the axes.

        Args:
            variable: One of the frame's columns.
            at: Values for other variables. The rest are held at their medians or commonest levels.
            group: As in `effects`.
            frame: Other rows from which to take the range and those values.
            level: The probability within the band.
            context: As in `predict`.
            ax: Axes to draw on.
        """
        return plot_curve(Effects(self, context, frame, group=group), variable, at or {}, level, ax)

    def predict(
        self,
        frame: Any = None,
        *,
        group: str | None = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The fitted value's posterior `mean`, `lower` and `upper`, for every row.

        With no frame, the rows are those that were fitted. For quantiles the columns are (tau,
        statistic), so that `predict(frame)[0.5]` has those three.

        Args:
            frame: New rows.
            group: With group effects, `"average"` or `"typical"` as in `effects`, whatever a row's
                label. By default a row has its own group's, or without that column a typical one's.
            level: The probability within the intervals.
            context: Your own functions that the formula calls, if the result was loaded.
        """
        check_scope(group)
        predicted, scope = self._predicted(frame, context, level, group)
        taus = self._coefficients().levels
        columns = pd.Index([self._CENTRE, "lower", "upper"], name=scope or None)
        if taus is not None:
            columns = pd.MultiIndex.from_product([taus, columns], names=["tau", "statistic"])
        return pd.DataFrame(
            predicted.reshape(len(predicted), len(columns)), index_of(frame), columns
        )

    def _design(self, frame: Any, context: Mapping[str, Any] | None) -> tuple[np.ndarray, Any]:
        """The design matrix and the offset of `frame`, or of the fitted rows."""
        if self.absorbed and self.link == "log":
            raise ValueError(
                f"The effects of {', '.join(self.absorbed)} were absorbed, so there are no fitted "
                "values. For rate ratios use summary(exponentiate=True) or plot_effect(). To "
                f"predict, put (1 | {next(iter(self.absorbed))}) in the formula instead."
            )
        if self.absorbed:
            raise ValueError(
                f"The effects of {', '.join(self.absorbed)} were absorbed and not estimated, so "
                "there are no fitted values. Use effects() or plot_effect() for changes in "
                f"{self.response}, or fit again with C({next(iter(self.absorbed))}) as a term, and "
                "the same clusters=."
            )
        if frame is None:
            return self.X, self.offset
        X = self.encoder.transform(frame, context=context)
        return X, None if self.offset is None else self.encoder.offset(frame, context=context)

    def _predicted(
        self, frame: Any, context: Mapping[str, Any] | None, level: float, group: str | None
    ) -> tuple[np.ndarray, str]:
        """`_bands` of these rows, and their `_scope`."""
        return self._bands(*self._design(frame, context), level), ""

    def _bands(self, X: np.ndarray, offset: np.ndarray | None, level: float) -> np.ndarray:
        """Mean, lower and upper, shaped (row, level, 3)."""
        draws = self._coefficients().values[None, ..., : X.shape[1]]
        return bands(X, draws, level, self.link, offset)

    def _rows_named(self, name: str, names: Sequence[str]) -> list[str]:
        return [name] if name in names else columns_of(self.encoder, name)

    def _is_ratio(self, count: int) -> np.ndarray:
        if self.link == "probit":
            raise ValueError(
                'A probit\'s exponentiated coefficients are no ratios. Use link="logit" for odds '
                "ratios, or effects() for changes in the probability."
            )
        per_level = count // self._coefficients().values.shape[1]
        return np.arange(count) % per_level < len(self.encoder.columns)

    def _saved_forms(self) -> dict[str, Any]:
        """Fields that a file cannot hold as they are."""
        if self.frame is None:
            return {}
        columns = {name: _savable(column) for name, column in self.frame.items()}
        return {"frame": pd.DataFrame(columns, self.frame.index)}

    def _describe_rows(self) -> str:
        return describe_rows(self._facts()["rows"], getattr(self, "clusters", None))

    def _details(self) -> list[str]:
        lines = super()._details() + self.censoring.splitlines()
        if self.response_labels is not None:
            other, modelled = self.response_labels
            lines.append(f"Modelled: {self.response} = {modelled!r} (1), against {other!r} (0)")
        if self.trials is not None:
            lines.append("Modelled: the chance of a success in one trial")
        if self.left_out:
            lines.append(f"Dropped as uninformative: {'; '.join(self.left_out)}")
        if self.encoder.offsets:
            lines.append("The linear predictor includes an offset")
        if self.absorbed:
            factors = (f"{name} ({levels:,} levels)" for name, levels in self.absorbed.items())
            lines.append(f"Absorbed effects: {', '.join(factors)}")
        if self.first_stage is not None:
            strengths = (f"{F:.1f} for {name}" for name, F in self.first_stage["F"].items())
            lines.append(f"First stage: robust F = {', '.join(strengths)}")
        return lines

    def _facts(self) -> dict[str, Any]:
        facts, response = super()._facts(), self.response
        if self.response_labels is not None:
            response += f" = {self.response_labels[1]}"
        if self.first_stage is not None:
            strengths = self.first_stage["F"]
            listed = ", ".join(f"{F:.1f} ({name})" for name, F in strengths.items())
            facts["first_stage"] = float(strengths.iloc[0]) if len(strengths) == 1 else listed
        return facts | {
            "response": response,
            "link": None if self.link == "identity" else self.link,
            "absorbed": ", ".join(self.absorbed or ()),
            "rows": facts.get("rows") or len(self.X),
        }


def _savable(column: pd.Series) -> pd.Series:
    """Labels such as the intervals of `pd.cut` become the text by which the encoder knows them."""
    labels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    is_plain = labels.dtype.kind != "O" or pd.api.types.infer_dtype(labels) in ("string", "period")
    return column if is_plain else plain_labels(column.astype("category"))


class DeltaMethod(FormulaResult):
    """For a result with a formula, a vector `theta` and its `covariance`.

    Its tables have `estimate` and `se` where a posterior's have `mean` and `sd`.
    """

    theta: Any
    covariance: np.ndarray
    small_sample: Calibrated | None = None

    _CENTRE = "estimate"

    def _coefficients(self) -> Coefficients:
        """The estimate, then small steps up and down each axis of its covariance."""
        steps = STEP * root_of(self.covariance).T
        points = np.vstack([self.theta, self.theta + steps, self.theta - steps])
        return Coefficients(points[:, None], self.encoder.columns)

    def _summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        return self._summarise_normals(values, np.zeros(1), level)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        return values[0]

    def _summarise_ratios(self, logs: np.ndarray, level: float) -> dict[str, np.ndarray]:
        # The interval is the logarithm's, which is nearer to normal and keeps the ratio positive.
        columns = self._summarise(logs, level)
        ratios = {name: np.exp(values) for name, values in columns.items()}
        return ratios | {"se": ratios["estimate"] * columns["se"]}

    def _with_error(
        self, values: np.ndarray, sds: np.ndarray, correlations: np.ndarray
    ) -> np.ndarray:
        """The shared part of the error lengthens the steps, and the rest is one more axis."""
        above, below = np.split(values[1:], 2)
        lengths = np.linalg.norm(above - below, axis=0)
        shared = STEP * sds * correlations * (above - below) / np.where(lengths > 0, lengths, 1)
        own = STEP * sds * np.sqrt(1 - correlations**2)
        return np.vstack(
            [values[0], above + shared, values[0] + own, below - shared, values[0] - own]
        )

    def _summarise_normals(
        self, means: np.ndarray, sds: np.ndarray, level: float
    ) -> dict[str, np.ndarray]:
        above, below = np.split(means[1:], 2)
        changes = (above - below) / (2 * STEP)
        se = np.hypot(np.linalg.norm(changes, axis=0), sds[0])
        degrees = self._degrees(changes[: len(self.covariance)].reshape(-1, se.size), se.ravel())
        half = se * stdtrit(degrees.reshape(se.shape), tails_of(level)[1])
        return {"estimate": means[0], "se": se, "lower": means[0] - half, "upper": means[0] + half}

    def _degrees(self, changes: np.ndarray, se: np.ndarray) -> np.ndarray:
        """The degrees of freedom of quantities that change so along the covariance's axes.

        Any further error in `se` has those of an average over the units.
        """
        if self.small_sample is None:
            return np.full(len(se), np.inf)
        errors = np.sqrt(np.diag(self.covariance))[:, None]
        errors[errors == 0] = 1
        slopes = np.linalg.pinv(root_of(self.covariance) / errors).T @ changes / errors
        degrees = self._degrees_of_contrasts(np.nan_to_num(slopes.T))
        with np.errstate(invalid="ignore"):
            shares = np.nan_to_num(np.sum(changes**2, axis=0) / se**2)
        others = (1 - shares) ** 2 / self.small_sample.freedom
        most = np.maximum(degrees, self.small_sample.freedom)
        return 1 / np.maximum(shares**2 / degrees + others, 1 / most)

    def _degrees_of_contrasts(self, slopes: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _sample_widening(self, freedom: float) -> float:
        return 1.0  # `_degrees` allows for them

    def _bands(self, X: np.ndarray, offset: np.ndarray | None, level: float) -> np.ndarray:
        # The interval is the linear predictor's, so that a probability's stays within 0 and 1.
        points = self._coefficients().values.swapaxes(0, 1)[..., : X.shape[1]]
        parts = [self._summarise(fitted.T, level) for fitted in fitted_values(X, points, offset)]
        ends = [np.column_stack([part["estimate"], part["lower"], part["upper"]]) for part in parts]
        return INVERSE_LINKS[self.link](np.concatenate(ends))
