"""The likelihood from which a regression's units are left out, built again from its result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.influence._estimates import Linearise
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.influence._rows import kept_rows
from jaxel.analysis.pooling._linear_bayes import LinearBayes
from jaxel.analysis.pooling._normal_effects import NormalEffects
from jaxel.analysis.regression._linearised import linearised_regression
from jaxel.analysis.regression._model import regression_moments
from jaxel.inference.small_sample._small_sample import Linearised
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.groups._groups import Groups


class Rebuilt(NamedTuple):
    likelihood: Likelihood
    linearise: Linearise
    flatten: Callable[[np.ndarray], np.ndarray]  # from the user's coefficients


def rebuilt_regression(
    result: FormulaResult, kept: KeptUnits, near: np.ndarray, statistic: float
) -> Rebuilt:
    """`near` are coefficients near the estimate, and `statistic` tests any over-identification."""
    x, z, basis, weights, sampling, rows = kept_rows(result, kept)
    assert result.y is not None
    y, offset = result.y[rows], np.zeros(len(x)) if result.offset is None else result.offset[rows]
    if result.link == "identity":
        residuals = y - offset - result.X[rows] @ near
        scale = np.sqrt(sampling.row_weights(None) @ residuals**2)
        coordinates = AffineCoordinates.of(near, scale * basis)
        data = {"x": x, "y": residuals / scale, "z": z}
    else:
        coordinates = AffineCoordinates.of(np.zeros(len(basis)), basis)
        data = {"x": x, "y": y, "z": z, "offset": offset}
        if result.trials is not None:
            data["trials"] = result.trials[rows] / result.trials.mean()
        if (levels := kept.working.get("level")) is not None:
            data |= {"level": levels, "weight": weights}

    def linearise(likelihood: Likelihood) -> Linearised:
        given = coordinates, result.link, kept.working["crossing"], coordinates.flatten(near)
        linear = linearised_regression(likelihood, *given, None)
        return linear._replace(height=-np.nan_to_num(statistic) / 2)

    likelihood = Likelihood(regression_moments(result.link, data), data, sampling)
    return Rebuilt(likelihood, linearise, coordinates.flatten)


def rebuilt_groups(groups: Groups, kept: KeptUnits) -> tuple[Likelihood, Linearise]:
    """A pooled regression's likelihood, with its units in the order of their codes."""
    assert isinstance(groups.model, LinearBayes | NormalEffects)
    equations = groups.model.equations(kept.working["units"], kept.working["size"])
    sampling = sampling_design(len(equations.units), family=kept.family, clusters=equations.units)
    linear = equations.linearised(kept.working["fit"])(None)
    return Likelihood(equations.scores, equations.data, sampling), lambda _: linear
