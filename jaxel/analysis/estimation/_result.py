"""A maximum empirical likelihood estimate, and its profiles."""

import os
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, PyTree
from scipy.special import chdtri

from jaxel.analysis.estimation._ratio_tests import describe_overidentification
from jaxel.analysis.pipeline._inputs import names_of
from jaxel.analysis.pipeline._tracing import traced
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._profile import Profile
from jaxel.likelihood._layout import Layout
from jaxel.results._plot_style import COLOURS, legend_below, one_panel_each, plain
from jaxel.results._report import Report, tails_of
from jaxel.results._storage import register
from jaxel.runtime._compile import compiled

# A plotted profile has up to this many points a side, out to this many times the threshold.
CURVE_POINTS = 60
CURVE_DEPTH = 2.0


@register("estimate")
@dataclass(kw_only=True, eq=False)
class Estimate(Report):
    """What `estimate` returns.

    A saved file keeps the 95% intervals and any others already found. It holds no functions, so
    a loaded result cannot profile again.

    Attributes:
        theta: The estimate, shaped like the guess.
        covariance: Its sandwich covariance, over the flattened parameter.
        weights: The EL weights at the estimate.
        statistic: `-2 log R` there: the test that all equations hold together.
        df: The number of equations beyond the number of parameters.
        pvalue: The test's χ² p-value; 1 where there is no spare equation.
        notes: The warnings that the analysis gave.
    """

    theta: Any
    covariance: np.ndarray
    weights: np.ndarray
    statistic: float
    df: int
    pvalue: float
    notes: list[str]
    known_intervals: dict[float, np.ndarray] = field(default_factory=dict)
    maximum: InitVar[Maximum | None] = None

    def __post_init__(self, maximum: Maximum | None) -> None:
        self._maximum = maximum
        self._layout, self._flat = Layout.of(self.theta)

    def interval(
        self, level: float = 0.95, function: Callable[[PyTree], PyTree] | None = None
    ) -> tuple[PyTree, PyTree]:
        """Profile likelihood intervals, as (lower, upper), each shaped like theta.

        An end that the data do not bound is infinite. Where the confidence set has several
        pieces, this is the one that holds the estimate.

        Args:
            level: The confidence level.
            function: Give the intervals of `function(theta)`, a smooth JAX function, instead.
        """
        layout, fall = self._layout, _threshold(level) / 2
        with jax.enable_x64(True):
            if function is not None:
                function = traced(function, self.theta)
                layout, _ = Layout.of(function(self.theta), "function(theta)")
                ends = self._ends(fall, Partial(_flat_value, function, self._layout), layout.size)
            elif (ends := self.known_intervals.get(level)) is None:  # type: ignore[assignment]
                ends = self.known_intervals[level] = self._ends(fall, None, layout.size)
        return layout.unflatten(ends[0].copy()), layout.unflatten(ends[1].copy())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a scalar: the estimate, its standard error, and its profile interval."""
        self.interval(level)
        lower, upper = self.known_intervals[level]
        return self._table().assign(lower=lower, upper=upper)

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Each scalar's profile beside its normal approximation. Returns the matplotlib axes."""
        threshold, table = _threshold(level), self._table()
        axes = one_panel_each(len(table), ax)
        for entry, (ax, (name, row)) in enumerate(zip(axes, table.iterrows(), strict=True)):
            with jax.enable_x64(True):
                curve = self._profile(None, entry).curve(
                    CURVE_DEPTH * threshold / 2, CURVE_POINTS, []
                )
            values, falls = curve.T
            ax.plot(values, 2 * falls, color=COLOURS[0], label="profile")
            normal = ((values - row["estimate"]) / row["se"]) ** 2
            ax.plot(values, normal, color=COLOURS[2], ls=":", label="normal")
            ax.axhline(threshold, color=COLOURS[1], ls="--", label=f"{100 * level:g}% threshold")
            ax.set(xlabel=plain(name), ylim=(0, CURVE_DEPTH * threshold))
            ax.locator_params(axis="x", nbins=4)
        axes[0].set_ylabel("rise of −2 log R")
        legend_below(axes[0])
        return axes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its 95% intervals, to one file, which `jaxel.load` reads."""
        self.interval()
        super().save(path)

    def _ends(self, fall: float, function: Callable | None, size: int) -> np.ndarray:
        profiles = [self._profile(function, entry) for entry in range(size)]
        return np.array([profile.pieces(fall, [])[0] for profile in profiles]).T

    def _profile(self, function: Callable | None, entry: int) -> Profile:
        if self._maximum is None:
            raise ValueError(
                "A loaded estimate has no likelihood to profile, and knows only the intervals at "
                f"levels {sorted(self.known_intervals)}: call jaxel.estimate again."
            )

        def value_and_slope(point: np.ndarray) -> tuple[float, np.ndarray]:
            if function is None:
                return point[entry], np.eye(1, len(point), entry)[0]
            value, slope = _entry_and_slope(function, point, entry)
            return float(value), np.asarray(slope)

        return Profile(self._maximum, value_and_slope)

    def _title(self) -> str:
        return "Maximum empirical likelihood estimate"

    def _table(self) -> pd.DataFrame:
        columns = {"estimate": self._flat, "se": np.sqrt(np.diag(self.covariance))}
        return pd.DataFrame(columns, pd.Index(names_of(self.theta), name="parameter"))

    def _display(self) -> tuple[str, str | None, list[str]]:
        return describe_overidentification(self), None, self.notes


def _threshold(level: float) -> float:
    return float(chdtri(1, 2 * tails_of(level)[0]))


def _flat_value(function: Callable, layout: Layout, flat: Array) -> Array:
    leaves = jax.tree.leaves(function(layout.unflatten(flat)))
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]).astype(flat.dtype)


@compiled
def _entry_and_slope(function: Callable, point: Array, entry: int) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda flat: function(flat)[entry])(point)
