"""The posterior over a regression's models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxel.analysis.quantiles._linearised import quantile_equations
from jaxel.analysis.selection._model_table import ModelTable, continuous, indicator_problem
from jaxel.inference._diagnostics import diagnose
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.results._posterior import Posterior, flatten
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._rows import RowEquations
from jaxel.results.files._packing import register
from jaxel.results.plots._parameters import plot_coefficients, plot_with_arviz, require_no_terms
from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_panels, plain
from jaxel.runtime._arguments import require_count

# The plot of models shows at most this many terms.
MAX_TERMS = 40

register("model_position")(ModelPosition)
register("model_table")(ModelTable)


@register("select")
@dataclass(kw_only=True, eq=False)
class Selection(FormulaResult, Posterior):
    """What `select` returns. `draws` is a `ModelPosition` in the data's units.

    Its summary averages each coefficient over the models, with zero where its term is out.

    Attributes:
        terms: The candidates, in the order of `draws.included`.
        columns: The design's columns, in the order of `draws.beta`.
        tau: The level, if the terms are those of a quantile.
    """

    terms: list[str]
    columns: list[str]
    column_terms: np.ndarray  # each column's term, or -1 for the intercept
    table: ModelTable
    tau: float | None = None

    def influence(self) -> NoReturn:
        """It is not offered, and the error says what to fit instead."""
        raise ValueError(
            "A unit moves the models' probabilities as well as their coefficients, and the draws "
            "of rare models are too few to show how far. Fit the terms that you keep with "
            "jaxel.regression or jaxel.quantreg, and call .influence() on that."
        )

    @property
    def inclusion(self) -> pd.Series:
        """Each term's posterior probability of being in the model."""
        shares = np.minimum(self.table.probabilities @ self.table.included, 1)
        shares[self.table.included.all(axis=0)] = 1  # exactly, whatever the rounding
        return pd.Series(shares, pd.Index(self.terms, name="term"), name="inclusion")

    @property
    def inclusion_mcse(self) -> pd.Series:
        """The Monte Carlo errors of `inclusion`."""
        return pd.Series(self.table.inclusion_errors, self.inclusion.index, name="mcse")

    @property
    def median_model(self) -> tuple[str, ...]:
        """The terms that are more likely in than out."""
        return self._terms_of(self.inclusion.to_numpy() > 0.5)

    def models(self, top: int | None = 10) -> pd.DataFrame:
        """The `top` models: `terms` as a tuple, `probability` and `mcse`; all if None."""
        order = np.argsort(-self.table.probabilities, kind="stable")
        order = order[: top if top is None else require_count("top", top)]
        return pd.DataFrame(
            {
                "terms": [self._terms_of(included) for included in self.table.included[order]],
                "probability": self.table.probabilities[order],
                "mcse": self.table.errors[order],
            }
        )

    def plot(
        self,
        kind: str = "models",
        *,
        top: int = 10,
        level: float = 0.95,
        ax: Any = None,
        terms: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw the result, and return the matplotlib axes.

        Args:
            kind: `"models"`: inclusion probabilities beside a map of the top models.
                `"coefficients"`: the summary's centres and intervals. `"trace"` and `"pairs"` are
                ArviZ's.
            top: The number of models in the map.
            level: For coefficients, the probability within the intervals.
            ax: Axes to draw on; for models, two.
            terms: For coefficients, the columns or factors to show; all by default.
        """
        if kind == "coefficients":
            return plot_coefficients(self, terms, level, ax)
        require_no_terms(terms)
        if kind != "models":
            return plot_with_arviz(self, kind, ["models", "coefficients"])
        return plot_selection(self.inclusion, self.models(top), ax)

    def convergence_problem(self) -> str | None:
        """Why the result has not converged and what to change, or None.

        No probability may have a Monte Carlo error above 0.008, and the chains must agree and
        change model. R-hat and effective draws judge the coefficients that are nearly always in.
        """
        return self._problem

    @cached_property
    def _problem(self) -> str | None:
        if not self.moves:
            return indicator_problem(self.table, None, self.terms)
        problem = indicator_problem(self.table, self.draws.included, self.terms, self.superchains)
        scalars, is_judged = continuous(self.draws)
        return problem or diagnose(scalars[..., is_judged], self.superchains).message(
            self._index()[is_judged].tolist()
        )

    def _terms_of(self, included: np.ndarray) -> tuple[str, ...]:
        return tuple(self.terms[number] for number in np.flatnonzero(included))

    def _row_equations(self, point: np.ndarray, weights: np.ndarray, place: int) -> RowEquations:
        if self.tau is None:
            return super()._row_equations(point, weights, place)
        return quantile_equations(self, point, weights, place, self.tau)

    def _scalars(self) -> np.ndarray:
        return flatten(self.draws[1:])

    def _index(self) -> pd.Index:
        variance = [] if self.draws.variance is None else ["(residual variance)"]
        return pd.Index(self.columns + variance, name="term")

    def _extra_columns(self) -> dict[str, Any]:
        shares = np.append(self.inclusion.to_numpy(), [1.0])[self.column_terms]
        return {"inclusion": shares if self.draws.variance is None else np.append(shares, [1.0])}

    def _title(self) -> str:
        link = "" if self.link == "identity" else f", with a {self.link} link"
        level = "" if self.tau is None else f"the {self.tau:g} quantile of "
        return f"Selection for {level}{self.response}{self._describe_rows()}{link}"

    def _details(self) -> list[str]:
        terms, probability, _ = self.models(1).iloc[0]
        best = f"Most probable model ({probability:.2f}): {', '.join(terms) or 'no terms'}"
        return [*super()._details(), best]

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        included, beta, variance = self.draws
        variables = {"included": included.astype(np.int8), "beta": beta}
        return (
            variables | ({} if variance is None else {"variance": variance}),
            {"included": ["term"], "beta": ["column"]},
            {"term": self.terms, "column": self.columns},
        )


def plot_selection(inclusion: pd.Series, models: pd.DataFrame, axes: Any) -> np.ndarray:
    shown = inclusion.sort_values(ascending=False, kind="stable").iloc[:MAX_TERMS]
    if axes is None:
        size = 4.0 + 0.45 * max(len(models), 6), 1.3 + 0.24 * max(len(shown), 5)
        axes = new_panels(1, 2, size, sharey=True, width_ratios=[2, 3])
    if np.size(axes) != 2:
        raise ValueError("This plot has two panels: pass two axes.")
    bars, grid = axes = np.ravel(axes)
    places, limits = np.arange(len(shown)), (len(shown) - 0.5, -0.5)
    bars.barh(places, shown, color=COLOURS[0])
    bars.axvline(0.5, color=DATA_COLOUR, lw=0.8, ls="--")
    bars.set_yticks(places, map(plain, shown.index))
    bars.set(xlim=(0, 1), ylim=limits, xlabel="inclusion probability")
    if len(shown) < len(inclusion):
        bars.set_title(f"{len(shown)} of {len(inclusion)} terms", fontsize="medium")
    for number, terms in enumerate(models["terms"]):
        colours = np.where(shown.index.isin(terms), COLOURS[0], "#EEEEEE")
        grid.barh(places, 0.9, left=number - 0.45, color=colours)
    labels = [f"{p:.2f}".lstrip("0") if p >= 0.005 else "<.01" for p in models["probability"]]
    grid.set_xticks(range(len(models)), labels)
    grid.set(ylim=limits, xlabel="top models, by probability")
    return axes
