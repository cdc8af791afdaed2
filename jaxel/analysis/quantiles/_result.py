"""The posterior of a quantile regression: its questions across levels, influence and lines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Int
from scipy.special import chdtrc

from jaxel.analysis.moments._result import MomentPosterior
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._evidence import Evidence
from jaxel.analysis.pipeline.influence._kept import KeptRows, KeptUnits, kept_rows
from jaxel.analysis.pipeline.influence._posteriors import Drawn, posterior_influence
from jaxel.analysis.quantiles._linearised import (
    linearised_quantiles,
    quantile_equations,
    score_statistic,
)
from jaxel.analysis.quantiles._shortcuts import NormalLimit
from jaxel.equations._quantile import CensoredQuantile, quantile
from jaxel.formulas.syntax._names import spelt_as
from jaxel.inference._small_sample import Linearised
from jaxel.likelihood._likelihood import Likelihood
from jaxel.results._coefficients import Coefficients, exponentiated
from jaxel.results._hypotheses import place_of_level
from jaxel.results._posterior import Posterior
from jaxel.results.effects._fitted_values import fitted_values
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._rows import RowEquations
from jaxel.results.files._packing import register
from jaxel.results.plots._parameters import plot_coefficients, plot_with_arviz
from jaxel.results.plots._style import DATA_COLOUR, new_axes, plain, plot_levels
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._warnings import ConvergenceWarning, listing, warn

# Monte Carlo noise in a covariance inflates a Wald statistic. Beyond this share of the statistic,
# the correction for it is too rough.
MAX_INFLATION = 0.3
# The plot of lines shows at most this many rows, since more would hide one another.
MAX_POINTS = 5000
# A fitted line has at most this many vertices.
MAX_VERTICES = 200


@dataclass(frozen=True)
class ChiSquareTest:
    """What `equal_slopes` returns: the `statistic`, and its χ² `pvalue` on `df` degrees."""

    statistic: float
    df: int
    pvalue: float


def wald_test(differences: np.ndarray) -> ChiSquareTest:
    """Test that all differences are zero, from their draws shaped (chain, draw, difference)."""
    df = differences.shape[2]
    pooled = differences.reshape(-1, df)
    mean = pooled.mean(axis=0)
    whole, halves = _inverse_statistic(pooled, mean), np.array_split(pooled, 2)
    # The statistic's inverse falls short by about df / (effective draws), and so by twice that in
    # half of the chains. Extrapolating removes the bias, with no need to know those draws' number.
    inverse = 2 * whole - np.mean([_inverse_statistic(half, mean) for half in halves])
    if not 0 < (1 - MAX_INFLATION) * inverse <= whole:
        raise ValueError(
            f"There are too few effective draws for the covariance of {df} differences. Test "
            "fewer terms at once, or raise draws=."
        )
    statistic = 1 / max(inverse, whole)
    return ChiSquareTest(float(statistic), df, float(chdtrc(df, statistic)))


def _inverse_statistic(draws: np.ndarray, mean: np.ndarray) -> float:
    """One over the Wald statistic of `mean`; NaN if the draws' covariance is singular."""
    if len(draws) <= len(mean) or not (sd := draws.std(axis=0, ddof=1)).all():
        return np.nan
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    if variances[0] <= len(mean) * np.finfo(float).eps * variances[-1]:
        return np.nan
    return 1 / np.sum((mean / sd @ axes) ** 2 / variances)


def simultaneous_band(draws: np.ndarray, level: float) -> np.ndarray:
    """Equal-tailed intervals that hold a term at all levels at once, with probability `level`.

    From draws shaped (draw, tau, term), ends shaped (2, tau, term). The method is that of Besag,
    Green, Higdon and Mengersen (1995).
    """
    band = np.empty((2, *draws.shape[1:]))
    for term in range(draws.shape[2]):
        shares = (scipy.stats.rankdata(draws[..., term], axis=0) - 1) / max(len(draws) - 1, 1)
        tail = np.quantile(np.minimum(shares, 1 - shares).min(axis=1), 1 - level, method="lower")
        band[..., term] = np.quantile(draws[..., term], [tail, 1 - tail], axis=0)
    return band


@register("quantreg")
@dataclass(kw_only=True, eq=False)
class QuantileRegression(MomentPosterior, FormulaResult):
    """What `quantreg` returns. `draws` is shaped (chain, draw, tau, term).

    Attributes:
        taus: The levels, in the order given.
        terms: The names of the design's columns.
        estimate: The classical fit, shaped (tau, term).
        least_squares: The least-squares fit of the mean, unless censoring leaves that unidentified.
        bandwidth: The scale on which the equations were smoothed, if they were.
        joint: Whether the levels were sampled together. If not, nothing can be asked across them.
        shared: The columns that have one coefficient for all levels.
        shrink: For some columns, the prior sd of each level's difference from the central one.
        noncrossing: Whether the prior keeps the lines in order at every row.
        is_collinear: Whether only the prior tells some of the columns apart.
        is_followed: Under censoring, whether each row is in each level's equations, since its
            quantile lies within the follow-up. It is shaped (tau, row).
    """

    taus: np.ndarray
    terms: list[str]
    estimate: np.ndarray
    bandwidth: float | None = None
    y: np.ndarray
    predictor: tuple[str, np.ndarray] | None = None
    least_squares: np.ndarray | None = None
    joint: bool = True
    shared: list[str] = field(default_factory=list)
    shrink: dict[str, float] = field(default_factory=dict)
    noncrossing: bool = False
    is_collinear: bool = False
    is_followed: np.ndarray | None = None

    def summary(
        self, level: float = 0.95, *, simultaneous: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """One row a level and term, with the classical `estimate` beside the posterior.

        With `simultaneous`, each term's intervals hold at all levels at once. With `exponentiate`,
        the coefficients of a logged response become ratios of quantiles.
        """
        table = super().summary(level, exponentiate=exponentiate)
        if simultaneous:
            self._require_joint("A simultaneous band")
            band = simultaneous_band(self._coefficients().values, level).reshape(2, -1)
            is_ratio = self._is_ratio(len(table)) & exponentiate
            table["lower"], table["upper"] = exponentiated(band, is_ratio, table.index)
        return table

    def evidence(self, *, draws: int | None = None, seed: Any = 0) -> Evidence:
        self._require_joint("The marginal likelihood")
        return super().evidence(draws=draws, seed=seed)

    def equal_slopes(self, terms: str | Sequence[str] | None = None) -> ChiSquareTest:
        """Test that coefficients are the same at all levels: `.statistic`, `.df` and `.pvalue`.

        It is a score test of the equations under the sampling design, and leaves the prior out.
        Of more than nine levels it compares nine, evenly spread.

        Args:
            terms: Columns, or the names of factors or splines. By default, all columns but the
                intercept and the shared ones.
        """
        self._require_joint("A test of equal slopes")
        if len(self.taus) < 2:
            raise ValueError("There is one level, and nothing to compare it with. Fit two or more.")
        names = self._slopes() if terms is None else [terms] if isinstance(terms, str) else terms
        columns = list(dict.fromkeys(column for name in names for column in self._columns(name)))
        if tied := [column for column in columns if column in (*self.shared, *self.shrink)]:
            raise ValueError(
                f"shared= or shrink= draws the levels of {listing(tied)} together, so a test would "
                "only repeat that. Pass other terms, or fit again without it."
            )
        if not columns:
            raise ValueError("No slope is free to differ between the levels. Add or free a term.")
        places = list(map(self.terms.index, columns))
        collection = self.collection
        if collection is not None and not self.is_collinear and "crossed" not in collection.options:
            y = self.y if self.offset is None else self.y - self.offset
            with analysis_scope():
                statistic, df = score_statistic(
                    collection, self.X, y, self.taus, self.estimate, places, self.is_followed
                )
            return ChiSquareTest(statistic, df, float(chdtrc(df, statistic)))
        # The draws must serve where only the prior identifies the terms, under two clusterings, and
        # in older files.
        differences = np.diff(self.draws[..., places], axis=2)
        test = wald_test(differences.reshape(*differences.shape[:2], -1))
        if problem := self.convergence_problem():
            warn(f"Do not rely on this test. {problem}", None, ConvergenceWarning)
        return test

    def contrast(
        self, term: str, tau_a: float, tau_b: float, *, level: float = 0.95
    ) -> pd.Series | pd.DataFrame:
        """The posterior of a coefficient at `tau_a` less that at `tau_b`.

        It has a summary's entries, and `probability_positive`. Given the name of a factor or a
        spline, it is a frame with one row for each of its columns.
        """
        self._require_joint("A contrast")
        columns = self._columns(term)
        draws = self.draws[..., [self.terms.index(column) for column in columns]]
        a, b = (draws[:, :, place_of_level(tau, self.taus)] for tau in (tau_a, tau_b))
        table = Posterior(draws=a - b, superchains=self.superchains).summary(level)
        table["probability_positive"] = (a > b).mean(axis=(0, 1))
        if spelt_as(term, self.terms) in self.terms:
            return table.iloc[0].rename(f"{term}: {tau_a} - {tau_b}")
        table.attrs = {"level": level, "facts": self._facts()}  # for jaxel.table
        return table.set_axis(pd.Index(columns, name="term"))

    def crossing(self, frame: Any = None, *, context: Mapping[str, Any] | None = None) -> float:
        """The posterior probability that the fitted quantiles are out of order in some row.

        With no frame, the rows are those that were fitted, unless their count or weight is zero.
        """
        self._require_joint("The probability of crossing")
        X, _ = self._design(frame, context)
        if frame is None and self.row_weights is not None:
            X = X[self.row_weights > 0]
        if np.isnan(X).any():
            raise ValueError("Some rows of the frame have missing values: drop or fill them.")
        crosses = np.zeros(self.draws.shape[0] * self.draws.shape[1], bool)
        for fitted in fitted_values(np.unique(X, axis=0), self.draws):
            crosses |= (np.diff(fitted[:, np.argsort(self.taus)], axis=1) < 0).any(axis=(0, 1))
        return float(crosses.mean())

    def plot(
        self,
        kind: str | None = None,
        *,
        level: float = 0.95,
        ax: Any = None,
        terms: str | Sequence[str] | None = None,
        simultaneous: bool = False,
        least_squares: bool = False,
    ) -> Any:
        """Draw the result, and return the matplotlib axes.

        Args:
            kind: `"lines"`: fitted quantiles with bands over the data, the default where there
                is one numeric predictor. `"coefficients"`: each against τ, one panel a term.
                `"trace"` and `"pairs"` are ArviZ's.
            level: The probability within the bands.
            ax: Axes to draw on; for coefficients, one for each term.
            terms: For coefficients, the columns or factors to show; all by default.
            simultaneous: For coefficients, add the band that holds at all levels at once.
            least_squares: For coefficients, add the least-squares fit.
        """
        has_options = terms is not None or simultaneous or least_squares
        kind = kind or ("lines" if self.predictor and not has_options else "coefficients")
        if kind == "coefficients":
            wider = self.summary(level, simultaneous=True) if simultaneous else None
            fitted = self._least_squares_by_name() if least_squares else {}
            return plot_coefficients(self, terms, level, ax, wider=wider, least_squares=fitted)
        if has_options:
            raise ValueError('terms, simultaneous and least_squares go with kind="coefficients".')
        if kind == "pairs":
            self._require_joint("A plot of pairs")
        if kind != "lines":
            return plot_with_arviz(self, kind, ["lines", "coefficients"])
        if self.predictor is None:
            raise ValueError(
                "Lines need exactly one numeric predictor: use plot_effect(variable), or "
                'kind="coefficients".'
            )
        return plot_lines(self, self.predictor, level, ax)

    def _coefficients(self) -> Coefficients:
        pooled = self.draws.reshape(-1, *self.draws.shape[2:])
        apart = (
            "with joint=False each level was sampled on its own. Fit again with joint=True, and "
            'bandwidth="auto" for speed.'
        )
        return Coefficients(pooled, self.terms, self.taus, "" if self.joint else apart)

    def _row_equations(self, point: np.ndarray, weights: np.ndarray, place: int) -> RowEquations:
        rows = None if self.is_followed is None else self.is_followed[place]
        tau = self.taus[place]
        return quantile_equations(self, point, weights, place, tau, self.bandwidth, rows)

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        rows, places = kept_rows(self, kept), np.arange(len(self.taus))
        together = places[None] if self.joint else places[:, None]
        return np.hstack([posterior_influence(drawn_levels(self, kept, rows, x)) for x in together])

    def _require_joint(self, question: str) -> None:
        if not self.joint and len(self.taus) > 1:
            raise self._coefficients().separate_levels_error(question)

    def _columns(self, name: str) -> list[str]:
        return self._rows_named(name, self.terms)

    def _least_squares_by_name(self) -> dict[str, float]:
        if self.least_squares is None:
            raise ValueError(
                "This result holds no least-squares fit, since rows outlast its follow-up or an "
                "early release saved it. Leave that line out."
            )
        return dict(zip(self.encoder.columns, self.least_squares, strict=True))

    def _slopes(self) -> list[str]:
        varies = np.ptp(self.X, axis=0) > 0
        if varies.all() and np.allclose(
            self.X @ np.linalg.lstsq(self.X, np.ones(len(self.X)))[0], 1
        ):
            raise ValueError(
                "Some columns together stand for the intercept, which differs between any two "
                "levels. Name the slopes with terms=, or fit with an intercept."
            )
        return [
            x for x, kept in zip(self.terms, varies, strict=True) if kept and x not in self.shared
        ]

    def _details(self) -> list[str]:
        shrunk = ", ".join(f"{name} (sd {sd:g})" for name, sd in self.shrink.items())
        options = {
            "Each level was sampled on its own, so levels cannot be compared": not self.joint,
            f"One coefficient for all levels: {', '.join(self.shared)}": self.shared,
            f"Shrunk towards the level nearest 0.5: {shrunk}": self.shrink,
            "The lines are kept in order at every row": self.noncrossing,
        }
        return [line for line, holds in options.items() if holds] + super()._details()

    def _index(self) -> pd.Index:
        return pd.MultiIndex.from_product([self.taus, self.terms], names=["tau", "term"])

    def _names(self) -> list[str]:
        return [f"{term}[{tau:g}]" for tau, term in self._index()]

    def _extra_columns(self) -> dict[str, Any]:
        return {"estimate": self.estimate}

    def _title(self) -> str:
        smoothed = "" if self.bandwidth is None else f", smoothed with bandwidth {self.bandwidth:g}"
        kind = "Quantile" if self.first_stage is None else "Instrumental quantile"
        return f"{kind} regression of {self.response}{self._describe_rows()}{smoothed}"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return (
            {"beta": self.draws},
            {"beta": ["tau", "term"]},
            {"tau": self.taus, "term": self.terms},
        )


def drawn_levels(
    result: QuantileRegression,
    kept: KeptUnits,
    rows: KeptRows,
    places: Int[np.ndarray, " levels"],
) -> Drawn:
    """The levels at these places, which were sampled together."""
    taus, draws = result.taus[places], result.draws[:, :, places]
    y = result.y if result.offset is None else result.y - result.offset
    data = {"x": rows.x, "y": y[rows.sources], "z": rows.z}
    moments = quantile(taus, z="z", bandwidth=result.bandwidth)
    if result.is_followed is not None:
        is_followed = result.is_followed[places][:, rows.sources].T
        data |= {"is_followed": is_followed, "is_event": kept.working["is_event"]}
        moments = CensoredQuantile.of(moments)
    matrix = np.kron(np.eye(len(taus)), rows.basis)
    coordinates = AffineCoordinates.of(np.zeros(draws.shape[2:]), matrix)
    draws = draws.reshape(-1, *draws.shape[2:])
    estimate = draws.mean(axis=0) if result.is_collinear else result.estimate[places]
    top = coordinates.flatten(estimate)

    def jacobian(place: int, fit: np.ndarray) -> np.ndarray:
        assert result.collection is not None
        is_shown = ~result.collection.is_stand_in
        weights = rows.sampling.row_weights(None)[is_shown]
        slopes = weights * result._row_equations(fit, weights, place).slopes
        return (rows.z[is_shown].T * slopes) @ rows.x[is_shown]

    def linearise(likelihood: Likelihood) -> Linearised:
        unused: Any = None
        normal = NormalLimit(taus, np.eye(len(top)), top, unused, unused)
        jacobians = np.stack([*map(jacobian, places, estimate)])
        statistic = result.statistic if result.df else 0.0
        linear = linearised_quantiles(likelihood, coordinates, normal, jacobians, statistic, None)
        if not result.shared:
            return linear
        # Each free coefficient moves its own level, and a shared one moves them all.
        numbers = np.arange(len(top)).reshape(estimate.shape)
        numbers = np.where(np.isin(result.terms, result.shared), numbers[0], numbers).ravel()
        span = np.linalg.solve(matrix, numbers[:, None] == np.unique(numbers))
        return linear._replace(span=span)

    return Drawn(
        Likelihood(moments, data, rows.sampling),
        linearise,
        coordinates.flatten(draws),
        draws.reshape(len(draws), -1),
        result.small_sample,
        top if result.df else None,
    )


def plot_lines(
    result: QuantileRegression, predictor: tuple[str, np.ndarray], level: float, ax: Any
) -> Any:
    name, x = predictor
    ax, order = new_axes(ax), np.argsort(x)
    shown = _evenly(order, MAX_POINTS)
    label = None if len(shown) == len(x) else f"{len(shown):,} of {len(x):,} rows"
    ax.scatter(x[shown], result.y[shown], s=9, color=DATA_COLOUR, alpha=0.6, lw=0, label=label)

    grid = np.searchsorted(x[order], np.linspace(x.min(), x.max(), MAX_VERTICES))
    vertices = order[np.unique(grid.clip(max=len(x) - 1))]
    offset = None if result.offset is None else result.offset[vertices]
    plot_levels(ax, x[vertices], result.taus, result._bands(result.X[vertices], offset, level))
    ax.set(xlabel=plain(name), ylabel=plain(result.response))
    title = f"mean and {100 * level:g}% band"
    ax.legend(*ax.get_legend_handles_labels(), frameon=False, title=title, alignment="left")
    return ax


def _evenly(order: np.ndarray, most: int) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
