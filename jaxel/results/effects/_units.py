"""What a sampling design makes of any values on a result's rows."""


import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.designs._censoring import Censoring
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.matrices._dense import Dense
from jaxel.results.effects._row_equations import Collection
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
