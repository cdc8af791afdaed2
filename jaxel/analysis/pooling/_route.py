"""What a link decides of a model that is pooled across groups."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pooling._coordinates import PooledCoordinates
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._equation import Equation
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups


class GroupScores(NamedTuple):
    """The equations, which a loaded estimate builds again from its groups."""

    scores: Equation
    data: PyTree
    units: np.ndarray  # the independent unit of each row of the data
    coordinates: PooledCoordinates
    linearise: Callable[..., Any]  # of the four above and the fit

    def likelihood(self, family: str) -> Likelihood:
        rows = len(self.units)
        clusters = self.units if self.units.max() + 1 < rows else None
        sampling = sampling_design(rows, family=family, clusters=clusters)
        return Likelihood(self.scores, self.data, sampling)

    def linearised(self, fit: np.ndarray) -> Callable:
        """For `Model.linearise`."""
        return lambda _: self.linearise(self.scores, self.data, self.units, self.coordinates, fit)


class Route(NamedTuple):
    """The equations, and their fit by maximum likelihood."""

    equations: GroupScores
    name: str  # of the fit
    fit: np.ndarray  # the flat parameter
    moments: np.ndarray  # there, shaped (equation, row of the data)
    start: Callable[[], ScaledPoint]  # amid the posterior, once the checks have passed
    groups: Groups
    row_error: float = 1.0  # of a working coefficient, if it came from a single row
