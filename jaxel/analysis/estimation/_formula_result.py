"""The estimate of a formula's coefficients, which keeps its rows and so can profile when loaded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.estimation._extended import plain_family
from jaxel.analysis.estimation._profiles import Profiles
from jaxel.analysis.estimation._result import Estimate
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Model
from jaxel.equations._regression import INVERSE_LINKS, RegressionEquation
from jaxel.inference.host_search._modes import find_maximum
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results.effects._delta_method import DeltaMethod
from jaxel.results.files._packing import register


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

    def _profiles(self) -> Profiles:
        if self._known_profiles is None:
            data, design = self.working["data"], self.working["sampling"]
            offset = "offset" if "offset" in data else None
            moments = RegressionEquation(
                "x", "y", "z", "z", INVERSE_LINKS[self.link], offset=offset
            )
            sampling = sampling_design(len(data["y"]), family=plain_family(self.family), **design)
            coordinates = AffineCoordinates.of(self.working["shift"], self.working["matrix"])
            top, generator = coordinates.flatten(self.theta), np.random.default_rng(0)
            likelihood = padded(Likelihood(moments, data, sampling))
            maximum = find_maximum(likelihood, [top], generator, estimate=top)
            self._known_profiles = Profiles(maximum, coordinates, self.family == "extended")
        return self._known_profiles


def arrays_to_save(model: Model) -> dict[str, Any]:
    """The arrays from which a loaded estimate builds its likelihood again."""
    assert model.design is not None and isinstance(model.coordinates, AffineCoordinates)
    return {
        "data": dict(model.likelihood.data),
        "sampling": {**model.design.row_options, "blocks": model.design.blocks},
        "shift": model.coordinates.shift,
        "matrix": model.coordinates.matrix,
    }
