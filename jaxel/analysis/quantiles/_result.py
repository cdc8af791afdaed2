"""The posterior of a quantile regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.moments._result import MomentPosterior
from jaxel.analysis.quantiles._plots import plot_coefficients, plot_lines
from jaxel.results._coefficients import Coefficients
from jaxel.results._fitted_rows import columns_of
from jaxel.results._formula_result import FormulaResult
from jaxel.results._hypotheses import place_of_level
from jaxel.results._posterior import Posterior
from jaxel.results._posterior_plots import plot_with_arviz
from jaxel.results._prediction import fitted_values
from jaxel.results._storage import register


@register("quantreg")
@dataclass(kw_only=True, eq=False)
class QuantileRegression(MomentPosterior, FormulaResult):
    """What `quantreg` returns. `draws` is shaped (chain, draw, tau, term).

    Attributes:
        taus: The levels, in the order given.
        terms: The names of the design's columns.
        estimate: The classical fit, shaped (tau, term).
    """

    taus: np.ndarray
    terms: list[str]
    estimate: np.ndarray
    bandwidth: float | None = None
    y: np.ndarray
    predictor: tuple[str, np.ndarray] | None = None

    def contrast(
        self, term: str, tau_a: float, tau_b: float, *, level: float = 0.95
    ) -> pd.Series | pd.DataFrame:
        """The posterior of a coefficient at `tau_a` less that at `tau_b`.

        It has a summary's entries, and `probability_positive`. Given the name of a factor or a
        spline, it is a frame with one row for each of its columns.
        """
        columns = [term] if term in self.terms else columns_of(self.encoder, term)
        draws = self.draws[..., [self.terms.index(column) for column in columns]]
        a, b = (draws[:, :, place_of_level(tau, self.taus)] for tau in (tau_a, tau_b))
        table = Posterior(draws=a - b, superchains=self.superchains).summary(level)
        table["probability_positive"] = (a > b).mean(axis=(0, 1))
        if term in self.terms:
            return table.iloc[0].rename(f"{term}: {tau_a} - {tau_b}")
        return table.set_axis(pd.Index(columns, name="term"))

    def crossing(self, frame: Any = None, *, context: Mapping[str, Any] | None = None) -> float:
        """The posterior probability that the fitted quantiles are out of order in some row.

        With no frame, the rows are those that were fitted.
        """
        X, _ = self._design(frame, context)
        if np.isnan(X).any():
            raise ValueError("Some rows of the frame have missing values: drop or fill them.")
        crosses = np.zeros(self.draws.shape[0] * self.draws.shape[1], bool)
        for fitted in fitted_values(np.unique(X, axis=0), self.draws):
            crosses |= (np.diff(fitted[:, np.argsort(self.taus)], axis=1) < 0).any(axis=(0, 1))
        return float(crosses.mean())

    def plot(self, kind: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the result, and return the matplotlib axes.

        Args:
            kind: `"lines"`: fitted quantiles with bands over the data, the default where there
                is one numeric predictor. `"coefficients"`: each against τ, one panel a term.
                `"trace"` and `"pairs"` are ArviZ's.
            level: The probability within the bands.
            ax: Axes to draw on; for coefficients, one for each term.
        """
        kind = kind or ("lines" if self.predictor else "coefficients")
        if kind == "coefficients":
            return plot_coefficients(self.summary(level), self.response, level, ax)
        if kind != "lines":
            return plot_with_arviz(self, kind, ["lines", "coefficients"])
        if self.predictor is None:
            raise ValueError(
                "Lines need exactly one numeric predictor: use plot_effect(variable), or "
                'kind="coefficients".'
            )
        return plot_lines(self, self.predictor, level, ax)

    def _coefficients(self) -> Coefficients:
        return Coefficients(self.draws.reshape(-1, *self.draws.shape[2:]), self.terms, self.taus)

    def _index(self) -> pd.Index:
        return pd.MultiIndex.from_product([self.taus, self.terms], names=["tau", "term"])

    def _extra_columns(self) -> dict[str, Any]:
        return {"estimate": self.estimate}

    def _title(self) -> str:
        smoothed = "" if self.bandwidth is None else f", smoothed with bandwidth {self.bandwidth:g}"
        return f"Quantile regression of {self.response}{self._describe_rows()}{smoothed}"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return (
            {"beta": self.draws},
            {"beta": ["tau", "term"]},
            {"tau": self.taus, "term": self.terms},
        )
