"""The estimate of a formula's coefficients, which keeps its rows and so can profile when loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxel.analysis.estimation._extended import plain_family
from jaxel.analysis.estimation._profiles import Profiles, profiles_of
from jaxel.analysis.estimation._result import Estimate
from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline.influence._estimates import estimate_influence
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.priors._prior import FLAT, Prior, PriorKind
from jaxel.analysis.regression._linearised import linearised_regression
from jaxel.analysis.regression._model import regression_moments
from jaxel.analysis.regression._result import rebuilt_regression
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.inference.small_sample._small_sample import Alone
from jaxel.kernels._target import flat_prior
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results.effects._formula_result import DeltaMethod
from jaxel.results.files._packing import register
from jaxel.runtime._devices import analysis_scope


@register("formula_estimate")
@dataclass(kw_only=True, eq=False)
class FormulaEstimate(Estimate, DeltaMethod):
    """What `estimate` returns for a formula.

    `effects`, `predict` and `plot_effect` give the delta method's intervals. A saved file holds
    the fitted rows.

    Attributes:
        terms: The coefficients' names.
    """

    terms: list[str]
    working: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # with no search for intervals, which the copy can find from its rows

    def _names(self) -> list[str]:
        return self.terms

    def _table(self) -> pd.DataFrame:
        return super()._table().rename_axis("term")

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        likelihood, linearise, flatten = rebuilt_regression(self, kept, self.theta, 0.0)
        # With too few units for a hull the estimate is the classical one, in two stages if need be.
        has_hull = not (self.small_sample and self.small_sample.alone == Alone.NO_HULL)
        is_exact = self.link == "identity" and not self.df  # after one Newton step
        axes = np.eye(len(self.theta)) if has_hull and not is_exact else None
        return estimate_influence(likelihood, linearise, flatten(self.theta), axes, self.df > 0)

    def _degrees_of_contrasts(self, slopes: np.ndarray) -> np.ndarray:
        with analysis_scope():
            small_sample = self._profiles().small_sample
        assert small_sample is not None
        return small_sample.degrees_of_many(slopes @ small_sample.slopes())

    def _profiles(self) -> Profiles:
        if self._known_profiles is None:
            data, design = self.working["data"], self.working["sampling"]
            moments = regression_moments(self.link, data)
            sampling = sampling_design(len(data["y"]), family=plain_family(self.family), **design)
            coordinates = AffineCoordinates.of(self.working["shift"], self.working["matrix"])
            top, likelihood = coordinates.flatten(self.theta), Likelihood(moments, data, sampling)
            crossing = self.working["crossing"]
            linearise = partial(
                linearised_regression, likelihood, coordinates, self.link, crossing, top
            )
            model = self._model_of(likelihood, coordinates, data["z"].shape[1], top, linearise)
            self._known_profiles = profiles_of(model, self.family, 0)
        return self._known_profiles

    def _model_of(
        self,
        likelihood: Likelihood,
        coordinates: Coordinates,
        equations: int,
        estimate: ScaledPoint | np.ndarray,
        linearise: Callable,
    ) -> Model:
        """What a loaded estimate's profiles need, with the likelihood that it was made with."""
        return Model(
            names=self.terms,
            coordinates=coordinates,
            likelihood=likelihood,
            equations=equations,
            prior=Prior(Partial(flat_prior), PriorKind.FLAT, FLAT),
            starts=[estimate.point if isinstance(estimate, ScaledPoint) else estimate],
            data=None,
            notes=[],
            linearise=linearise if self.small_sample else None,
            estimate=estimate,
        )


def arrays_to_save(model: Model) -> dict[str, Any]:
    """The arrays from which a loaded estimate builds its likelihood again."""
    assert model.design is not None and isinstance(model.coordinates, AffineCoordinates)
    return {
        "data": dict(model.likelihood.data),
        "sampling": {**model.design.row_options, "blocks": model.design.blocks},
        "crossing": model.design.crossing,
        "shift": model.coordinates.shift,
        "matrix": model.coordinates.matrix,
    }
