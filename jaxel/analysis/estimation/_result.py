"""A maximum empirical likelihood estimate, with its intervals, its tests and their picture."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import PyTree
from scipy.special import chdtri

from jaxel.analysis.estimation._profiles import (
    LargestStatistic,
    Profiles,
    entry_of,
    function_of,
    linear_function,
    pieces_around,
    threshold_of,
)
from jaxel.analysis.estimation._ratio_tests import RatioTest
from jaxel.analysis.estimation._restricted import LinearHypothesis, read_restrictions
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._linearised import linearised_moments
from jaxel.analysis.pipeline.influence._estimates import estimate_influence
from jaxel.analysis.pipeline.influence._kept import WITHOUT_MOMENTS, HasInfluence, KeptUnits
from jaxel.analysis.pipeline.inputs._moments import names_of
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.inference._derivatives import flat_values
from jaxel.likelihood._layout import Layout
from jaxel.likelihood._likelihood import unpadded
from jaxel.results._coefficients import exponentiated
from jaxel.results._hypotheses import parse
from jaxel.results._report import Calibrated, describe_overidentification, describe_rows
from jaxel.results.files._packing import register
from jaxel.results.plots._parameters import plot_coefficients, require_no_terms
from jaxel.results.plots._style import COLOURS, legend_below, one_panel_each, plain
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime.compiling._modules import unknowns_of, with_modules

# What a title puts before "empirical likelihood".
FAMILY_NAMES = {"etel": "exponentially tilted ", "adjusted": "adjusted ", "extended": "extended "}
# A plotted profile has up to this many points a side.
CURVE_POINTS = 60
# A plotted profile rises to this many times the interval's threshold.
CURVE_DEPTH = 2.0


@register("estimate")
@dataclass(kw_only=True, eq=False)
class Estimate(HasInfluence):
    """What `estimate` returns. The scalars' names, as hypotheses use them, are the table's.

    A saved file or a pickle holds no functions. So its estimate from a moment function has the 95%
    intervals and any others already found, and cannot profile again. One from a formula can.

    Attributes:
        theta: The estimate, shaped like the guess. For a formula, the vector of coefficients.
        covariance: Its sandwich covariance, over the flattened parameter. A calibration corrects it
            for leverage.
        weights: The EL weights at the estimate.
        statistic: `-2 log R` there: the test of the over-identifying restrictions.
        df: The number of equations beyond the number of parameters.
        pvalue: The test's χ² p-value; 1 if the model is exactly identified.
        notes: The warnings that the analysis gave.
        maxima: If others are about as high, all the maxima found, each with its `-2 log R`.
        small_sample: The calibration for few units; None if the likelihood is the plain one.
    """

    theta: Any
    covariance: np.ndarray
    weights: np.ndarray
    statistic: float
    df: int
    pvalue: float
    notes: list[str]
    maxima: pd.DataFrame | None = None
    family: str = "el"
    rows: int | None = None
    clusters: int | None = None
    sampling: str = ""
    small_sample: Calibrated | None = None
    known_intervals: dict[float, np.ndarray] = field(default_factory=dict)
    # By level, and whether simultaneous: the pieces of each scalar's confidence set.
    known_sets: dict[tuple[float, bool], list[np.ndarray]] = field(default_factory=dict)
    profiles: InitVar[Profiles | None] = None

    def __post_init__(self, profiles: Profiles | None) -> None:
        self._known_profiles = profiles
        self.theta, self._flat = with_modules(self.theta), Layout.of(self.theta)[1]

    def __getstate__(self) -> dict[str, Any]:
        self._keep_intervals()
        return vars(self)

    @property
    def _layout(self) -> Layout:  # not kept, since it may hold a class that cannot be pickled
        return Layout.of(self.theta)[0]

    def interval(
        self,
        level: float = 0.95,
        function: Callable[[PyTree], PyTree] | None = None,
        *,
        simultaneous: bool = False,
    ) -> tuple[PyTree, PyTree]:
        """Profile likelihood intervals, as (lower, upper), each shaped like theta.

        An end that the data do not bound is infinite. Where the confidence set has several
        pieces, this warns and gives the one that holds the estimate: see `confidence_set`.

        Args:
            level: The confidence level.
            function: Give the intervals of `function(theta)`, a smooth JAX function, instead.
            simultaneous: Widen the intervals, so that `level` is the chance that all of them hold.
        """
        layout, ends = self._layout, self.known_intervals.get(level)
        is_whole_known = (level, False) in self.known_sets  # older files hold the ends alone
        if ends is None or is_whole_known or simultaneous or function is not None:
            layout, names, values, sets = self._sets(level, function, simultaneous)
            ends = pieces_around(
                names, values, sets, level, self.notes if function is None else None
            )
            if function is None and not simultaneous:
                self.known_intervals[level] = ends
        return layout.unflatten(ends[0].copy()), layout.unflatten(ends[1].copy())

    def confidence_set(
        self,
        level: float = 0.95,
        function: Callable[[PyTree], PyTree] | None = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The pieces of each scalar's confidence set, one a row. The arguments are `interval`'s."""
        _, names, _, sets = self._sets(level, function, simultaneous)
        index = pd.Index(names, name=self._table().index.name).repeat([*map(len, sets)])
        return pd.DataFrame(np.concatenate(sets), index, ["lower", "upper"])

    def summary(
        self, level: float = 0.95, *, simultaneous: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """One row a scalar: the estimate, its standard error, and its profile interval.

        With `exponentiate`, coefficients become odds or rate ratios, with delta method errors.
        """
        ends = self.interval(level, simultaneous=simultaneous)
        lower, upper = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for x in unknowns_of(ends))
        table = self._table().assign(lower=lower, upper=upper)
        if exponentiate:
            is_ratio = self._is_ratio(len(table))
            table["estimate"] = exponentiated(self._flat, is_ratio, table.index)
            table.loc[is_ratio, "se"] *= table["estimate"]
            with np.errstate(over="ignore"):  # an end may be unbounded
                table.loc[is_ratio, ["lower", "upper"]] = np.exp(table[["lower", "upper"]])
        return table

    def test(self, hypothesis: str | Sequence[str]) -> RatioTest:
        """The profile likelihood ratio test of a linear hypothesis, such as `"a - 2 * b = 1"`.

        A list is one joint test, in which a restriction that follows from the others counts for
        nothing. The statistic is the rise of `-2 log R` from its least value, and is infinite if no
        parameter in the support meets the hypothesis. A calibration changes the p-value alone.
        """
        return self._test(read_restrictions(hypothesis, self._names()))

    def tests(self, hypotheses: Sequence[str | Sequence[str]] | None = None) -> pd.DataFrame:
        """One row a hypothesis: `test`'s statistic, df and pvalue, and the `adjusted` p-value.

        Rejecting where `adjusted` is below 0.05 rejects any true hypothesis with a chance of 5% at
        most, in large samples. By default each scalar is tested against zero.
        """
        names = self._names()
        if hypotheses is None:
            labels = [f"{name} = 0" for name in names]
            family = [LinearHypothesis(row[None], np.zeros(1)) for row in np.eye(len(names))]
        else:
            hypotheses = _listed(hypotheses)
            family = [read_restrictions(hypothesis, names) for hypothesis in hypotheses]
            labels = [", ".join(_listed(hypothesis)) for hypothesis in hypotheses]
        table = pd.DataFrame([*map(self._test, family)], pd.Index(labels, name="hypothesis"))
        largest = LargestStatistic([member.matrix @ self._profiles().root for member in family])
        statistics = chdtri(table.df, table.pvalue) if self.small_sample else table.statistic
        return table.drop(columns="calibration").assign(adjusted=statistics.map(largest.tail))

    def hypothesis(
        self,
        hypotheses: str | Sequence[str] | Mapping[str, str],
        *,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """As `summary`, for combinations of the scalars. For p-values, see `test` and `tests`.

        Args:
            hypotheses: Text such as `"a - 2 * b"` or `"a / b"`, or a list or a dict by label of
                such. For `a = b` the row describes `a - b`.
            level: The confidence level.
            simultaneous: As in `interval`.
        """
        labels = _listed(hypotheses)
        texts = hypotheses.values() if isinstance(hypotheses, Mapping) else labels
        if any(map(callable, texts)):
            raise ValueError("For a function of theta, use .interval(function=...).")
        with analysis_scope():
            profiles = self._profiles()
            functions = [function_of(parse(text, self._names()), profiles.root) for text in texts]
            sets = profiles.sets(functions, level, simultaneous)
        values, slopes = map(
            np.array, zip(*(function(self._flat) for function in functions), strict=True)
        )
        lower, upper = pieces_around(labels, values, sets, level, None)
        columns = {"estimate": values, "se": np.linalg.norm(slopes @ profiles.root, axis=1)}
        table = pd.DataFrame(columns, pd.Index(labels, name="hypothesis"))
        table.attrs = {"level": level, "facts": self._facts()}  # for jaxel.table
        return table.assign(lower=lower, upper=upper)

    def plot(
        self,
        kind: str = "profiles",
        *,
        level: float = 0.95,
        ax: Any = None,
        terms: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw the result, and return the matplotlib axes.

        Args:
            kind: `"profiles"`: each scalar's profile beside its normal approximation.
                `"coefficients"`: the estimates and profile intervals on one axis, one row a scalar.
            level: The confidence level.
            ax: Axes to draw on; for profiles, one for each scalar.
            terms: For coefficients, the scalars, arrays or factors to show; all by default.
        """
        if kind == "coefficients":
            return plot_coefficients(self, terms, level, ax)
        if kind != "profiles":
            raise ValueError(f'Unknown kind {kind!r}: choose one of "profiles", "coefficients".')
        require_no_terms(terms)
        with analysis_scope():
            return plot_profiles(self._profiles(), self._table(), level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its 95% intervals, to one file, which `jaxel.load` reads."""
        self._keep_intervals()
        super().save(path)

    def _keep_intervals(self) -> None:
        if 0.95 not in self.known_intervals:
            self.interval()

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        if self._known_profiles is None:
            raise ValueError(WITHOUT_MOMENTS)
        maximum, size = self._known_profiles.maximum, len(self._flat)
        coordinates = AffineCoordinates.of(np.zeros(size), np.eye(size))
        linearise = partial(linearised_moments, coordinates=coordinates, maximum=maximum)
        likelihood, axes = (
            unpadded(maximum.likelihood),
            maximum.basis if maximum.is_smooth else None,
        )
        return estimate_influence(likelihood, linearise, maximum.top, axes, self.df > 0)

    def _names(self) -> list[str]:
        return names_of(self.theta)

    def _profiles(self) -> Profiles:
        if self._known_profiles is None:
            raise ValueError(
                "A loaded estimate, or a pickled one such as a worker returns, has no moment "
                "function to profile or test with. It knows only the intervals at levels "
                f"{sorted(self.known_intervals)}: ask for what you need before you save or return "
                "it, or call jaxel.estimate again."
            )
        return self._known_profiles

    def _test(self, restrictions: LinearHypothesis) -> RatioTest:
        with analysis_scope():
            statistic = self._profiles().statistic(restrictions)
            pvalue = self._profiles().pvalue(restrictions, statistic)
        calibration = "small_sample" if self.small_sample else "chi2"
        return RatioTest(statistic, len(restrictions.values), pvalue, calibration)

    def _sets(
        self, level: float, function: Callable | None, simultaneous: bool
    ) -> tuple[Layout, list[str], np.ndarray, list[np.ndarray]]:
        """The layout, names, estimates and confidence sets of the scalars asked for."""
        with analysis_scope():
            if function is None:
                if (key := (level, bool(simultaneous))) not in self.known_sets:
                    entries = [linear_function(row) for row in np.eye(len(self._flat))]
                    self.known_sets[key] = self._profiles().sets(entries, level, simultaneous)
                return self._layout, self._names(), self._flat, self.known_sets[key]
            function = traced(function, self.theta)
            layout, values = Layout.of(value := function(self.theta), "function(theta)")
            names = names_of(value if isinstance(value, dict) else {"function": value})
            flat = Partial(flat_values, function, self._layout)
            entries = [entry_of(flat, entry) for entry in range(layout.size)]
            return layout, names, values, self._profiles().sets(entries, level, simultaneous)

    def _title(self) -> str:
        title = f"Maximum {FAMILY_NAMES.get(self.family, '')}empirical likelihood estimate"
        return title + describe_rows(self.rows)

    def _table(self) -> pd.DataFrame:
        columns = {"estimate": self._flat, "se": np.sqrt(np.diag(self.covariance))}
        return pd.DataFrame(columns, pd.Index(self._names(), name="parameter"))

    def _display(self) -> tuple[str, str | None, list[str]]:
        return "\n".join([describe_overidentification(self), *self._details()]), None, self.notes

    def _details(self) -> list[str]:
        lines = [f"Sampling design: {self.sampling}"] * bool(self.sampling)
        return lines + [str(self.small_sample)] * bool(self.small_sample) + super()._details()


def _listed(hypotheses: Any) -> list[Any]:
    is_many = np.iterable(hypotheses) and not isinstance(hypotheses, str)
    if listed := [*hypotheses] if is_many else [hypotheses]:
        return listed
    raise ValueError('The list is empty: give at least one entry, such as "a - b".')


def plot_profiles(profiles: Profiles, table: pd.DataFrame, level: float, ax: Any) -> Any:
    threshold, axes = threshold_of(level), one_panel_each(len(table), ax)
    for ax, (name, row), unit in zip(axes, table.iterrows(), np.eye(len(table)), strict=True):
        values, rises = profiles.curve(linear_function(unit), CURVE_DEPTH * threshold, CURVE_POINTS)
        ax.plot(values, rises, color=COLOURS[0], label="profile")
        normal = ((values - row["estimate"]) / row["se"]) ** 2
        ax.plot(values, normal, color=COLOURS[2], ls=":", label="normal")
        ax.axhline(threshold, color=COLOURS[1], ls="--", label=f"{100 * level:g}% threshold")
        ax.set(xlabel=plain(name), ylim=(0, CURVE_DEPTH * threshold))
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("rise of −2 log R")
    legend_below(axes[0])
    return axes
