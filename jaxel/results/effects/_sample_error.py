"""The error that an average effect owes to the sample of covariates.

Other units would have had other covariates, and so other effects, even if the coefficients were
known. The units' influence on the average gives the size of that error. Their influence on the
coefficients gives only its correlation with the coefficients' error, whose own size the result
already holds.
"""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.formulas.frames._row_options import level_codes
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood.designs._censoring import Censoring
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.results._coefficients import slopes_map
from jaxel.results.effects._rows import Collection, FittedRows, RowEquations, groups_of
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime.compiling._program import compiled


class Units:
    """The sampling design's linear map, from values on a result's rows to values on its units.

    The rows of one of the `groups` are one unit, unless the collection has clusters.
    """

    def __init__(self, collection: Collection, groups: np.ndarray | None) -> None:
        self._is_shown, self._worth = ~collection.is_stand_in, 1.0
        self.weights = np.full(self._is_shown.sum(), 1 / len(self._is_shown))  # the classical ones
        self._sampling: SamplingDesign | None = None
        self._uncensored: SamplingDesign | None = None
        # Plain rows need no JAX, and so work in a forked process too.
        if all(x is None for x in (groups, collection.blocks, *collection.options.values())):
            return
        with analysis_scope():
            sampling = collection.sampling(clusters=groups)
            self.weights, self._worth = sampling.row_weights(None)[self._is_shown], sampling.worth
            self._sampling = sampling.padded()
            self._uncensored = sampling.without(Censoring).padded()

    def of_equation(self, values: Float[np.ndarray, "*parts rows"]) -> Float[np.ndarray, " units"]:
        """Values whose sum of squares estimates the variance of the rows' total.

        Values in two parts are their sum, of which the second is known in censored rows too.
        """
        if values.ndim == 1:
            return self._scatter(*self._mapped(values, self._sampling))
        known = self._scatter(*self._mapped(values[1], self._uncensored))
        return self.of_equation(values[0]) + known

    def of_average(
        self, values: Float[np.ndarray, " rows"], emphasis: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " units"]:
        """Each unit's influence on an average of values that are known in censored rows too.

        The values are centred. `emphasis` is a row's weight in the average over that in the design.
        """
        total = np.dot(*self._mapped(emphasis, self._uncensored))
        return self._scatter(*self._mapped(emphasis * values, self._uncensored)) / total

    def _scatter(self, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return (totals - counts @ totals / counts.sum()) * np.sqrt(counts / self._worth)

    def _mapped(
        self, values: np.ndarray, sampling: SamplingDesign | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The units' values and counts."""
        if sampling is None:
            return values, np.ones(len(values))
        column = np.zeros(sampling.rows)
        column[np.flatnonzero(self._is_shown)] = values
        with analysis_scope():
            totals, counts = _of_units(sampling, column)
        return np.asarray(totals), np.asarray(counts)


@compiled
def _of_units(sampling: SamplingDesign, column: Array) -> tuple[Array, Array]:
    problem = sampling.of_units(Dense(column[None]))
    return jnp.ravel(problem.matrix.dense().columns), problem.all_counts()


class Effect(NamedTuple):
    """An average at each of a result's points, and the error that the sample adds to it."""

    values: Float[np.ndarray, "points levels"]
    sds: Float[np.ndarray, " levels"]
    correlations: Float[np.ndarray, " levels"]  # with the error that `values` show

    @classmethod
    def fixed(cls, values: np.ndarray) -> "Effect":
        """An effect that owes nothing to the sample of covariates."""
        return cls(values, *np.zeros((2, values.shape[1])))


class _Influence(NamedTuple):
    """The rows' influence on the coefficients of one level."""

    equations: RowEquations
    to_coefficients: Float[np.ndarray, "equations terms"]
    to_gradient: Float[np.ndarray, "terms points"]

    def on(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, " rows"]:
        """Each row's influence, up to one factor, on the function that has these values."""
        gradient = self.to_gradient @ (values - values.mean())
        z, residuals, _ = self.equations
        return residuals * (z @ (self.to_coefficients @ gradient))


class SampleError:
    """For a result that knows how its rows were collected, and `points` of its coefficients."""

    def __init__(
        self, result: FittedRows, points: Float[np.ndarray, "points levels terms"]
    ) -> None:
        self.result, self.points = result, points
        self._influences: dict[int, _Influence] = {}

    @cached_property
    def units(self) -> Units:
        assert self.result.collection is not None
        groups = groups_of(self.result)
        outermost = None if groups is None else groups.factors[0].of_leaf[groups.leaf_of_row]
        return Units(self.result.collection, outermost)

    @cached_property
    def _crossed_units(self) -> list[Units]:
        """With two clusterings, the units of the second and those of their cells."""
        collection = self.result.collection
        assert collection is not None
        if (second := collection.options.get("crossed")) is None:
            return []
        ways = second, level_codes([collection.options["clusters"], second])
        options = (collection.options | {"clusters": codes} for codes in ways)
        return [Units(collection._replace(options=x), None) for x in options]

    def of(
        self, level: int, values: np.ndarray, by_row: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The sd of the sample's error in an average, and its correlation with the coefficients'.

        Args:
            level: The place of the quantile level.
            values: The average at each point.
            by_row: Each fitted row's own effect, at the centre of the points.
            weights: Each fitted row's weight in the average. They sum to 1.
        """
        own = self.result.row_weights
        emphasis = weights if own is None else weights / np.where(own > 0, own, 1)
        centred = by_row - weights @ by_row
        of_sample = self.units.of_average(centred, emphasis)
        if level not in self._influences:
            self._influences[level] = self._influence(level)
        of_coefficients = self.units.of_equation(self._influences[level].on(values))
        sd, other = float(np.linalg.norm(of_sample)), float(np.linalg.norm(of_coefficients))
        correlation = of_sample @ of_coefficients / (sd * other) if sd * other else 0.0
        if self._crossed_units:
            second, cells = (
                np.sum(x.of_average(centred, emphasis) ** 2) for x in self._crossed_units
            )
            sd = float(np.sqrt(max(sd**2 + max(second - cells, 0), second)))
        if calibrated := getattr(self.result, "small_sample", None):
            freedom = calibrated.freedom
            sd *= np.sqrt(1 + 1 / freedom) * self.result._sample_widening(freedom)
        return sd, float(np.clip(correlation, -1, 1))

    def _influence(self, level: int) -> _Influence:
        X, weights = self.result.X, self.units.weights
        centre = self.result._coefficients().values[:, level].mean(axis=0)
        z, residuals, slopes = equations = self.result._row_equations(centre, weights, level)
        of_x, of_z = (whitener((x.T * weights) @ x) for x in (X, z))
        if z.shape[1] > X.shape[1]:  # surplus instruments are weighted by their variance
            moments = np.array([self.units.of_equation(residuals * (z @ row)) for row in of_z])
            of_z = whitener(moments @ moments.T) @ of_z
        jacobian = of_z @ ((z.T * (weights * slopes)) @ X) @ of_x.T

        # A function's gradient is its least-squares fit on the points, whatever the link.
        to_gradient = slopes_map(self.points[:, level])
        return _Influence(equations, of_z.T @ np.linalg.pinv(jacobian).T @ of_x, to_gradient)
