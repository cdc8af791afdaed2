"""How a result's rows were collected, and what that makes of any values on them."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._row_options import RowOptions, level_codes
from jaxel.likelihood.designs._blocks import Blocks
from jaxel.likelihood.designs._censoring import Censoring
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.likelihood.matrices._dense import Dense
from jaxel.results.files._packing import register
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime.compiling._program import compiled


@register("collection")
class Collection(NamedTuple):
    """What the equations need beside a result's own rows. Its arrays include the stand-ins."""

    options: RowOptions
    blocks: Blocks | None
    Z: np.ndarray | None
    is_stand_in: np.ndarray

    @classmethod
    def of(cls, design: RegressionDesign) -> "Collection":
        given = {name: values for name, values in design.row_options.items() if values is not None}
        codes = {name: level_codes([x]) for name, x in given.items() if x.dtype == object}
        return cls({**given, **codes}, design.blocks, design.Z, design.is_stand_in)


class Units:
    """The sampling design's linear map, from values on a result's rows to values on its units.

    The rows of one of the `groups` are one unit, unless the collection has clusters.
    """

    def __init__(self, collection: Collection, groups: np.ndarray | None) -> None:
        options: dict[str, Any] = {"blocks": collection.blocks, "clusters": groups}
        options |= collection.options
        self._is_shown = ~collection.is_stand_in
        # Plain rows need no JAX, and so work in a forked process too.
        is_plain = all(value is None for value in options.values())
        with nullcontext() if is_plain else analysis_scope():
            sampling = sampling_design(len(self._is_shown), **options)
            self.weights = sampling.row_weights(None)[self._is_shown]  # of a classical estimate
            self._worth, self._sampling = sampling.worth, None if is_plain else sampling.padded()

    def of_equation(self, values: Float[np.ndarray, "*parts rows"]) -> Float[np.ndarray, " units"]:
        """Values whose sum of squares estimates the variance of the rows' total.

        Values in two parts are their sum, of which the second is known in censored rows too.
        """
        if values.ndim == 1:
            return self._scatter(*self._mapped(values, self._sampling))
        known = self._scatter(*self._mapped(values[1], self._uncensored()))
        return self.of_equation(values[0]) + known

    def of_average(
        self, values: Float[np.ndarray, " rows"], emphasis: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " units"]:
        """Each unit's influence on an average of values that are known in censored rows too.

        The values are centred. `emphasis` is a row's weight in the average over that in the design.
        """
        sampling = self._uncensored()
        total = np.dot(*self._mapped(emphasis, sampling))
        return self._scatter(*self._mapped(emphasis * values, sampling)) / total

    def _uncensored(self) -> SamplingDesign | None:
        if (sampling := self._sampling) is None:
            return None
        return replace(
            sampling, steps=tuple(x for x in sampling.steps if not isinstance(x, Censoring))
        )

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
