"""What `iv` shows beside its posterior: two-stage least squares, first stages, profile sets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline.inputs._classical import variance_of_mean
from jaxel.analysis.regression._model import two_stage
from jaxel.equations._regression import instrumental
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.search.host._modes import Exploration
from jaxel.inference.search.host._profile import Profile, confidence_set, other_maxima
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood

# The rise of `-2 log R` at the ends of a 95% set.
THRESHOLD = chdtri(1, 0.05)


def instrument_fields(model: Model, exploration: Exploration) -> dict[str, Any]:
    """The fields of a `Regression` that only instruments give."""
    design, coordinates, likelihood = model.design, model.coordinates, model.likelihood
    assert design is not None and design.instruments is not None
    weights, z = likelihood.sampling.row_weights(None), likelihood.data["z"]
    if not isinstance(coordinates, AffineCoordinates):
        return {"two_stage": two_stage(design.X, design.y, z, weights)}

    maximum, small_sample = exploration.maximum, exploration.small_sample
    fit, covariance = _robust_fit(likelihood, weights)
    covariance = covariance if small_sample is None else small_sample.covariance

    def pieces_of(term: int) -> np.ndarray:
        row, unit = coordinates.matrix[term], np.eye(len(fit))[term]

        def plain() -> np.ndarray:
            profile = Profile(maximum, lambda point: (row @ point, row))
            return coordinates.shift[term] + profile.pieces(THRESHOLD / 2, other_maxima(maximum))

        return confidence_set(plain, small_sample, lambda beta: (beta[term], unit), THRESHOLD)

    pieces = [(design.columns[j], *piece) for j in _endogenous(design) for piece in pieces_of(j)]
    return {
        "two_stage": coordinates.unflatten(fit),
        "two_stage_se": np.sqrt(np.diag(coordinates.matrix @ covariance @ coordinates.matrix.T)),
        "first_stage": first_stage(model),
        "profile": pd.DataFrame(pieces, columns=["term", "lower", "upper"]),
    }


def first_stage(model: Model) -> pd.DataFrame:
    """The strength of the instruments for each endogenous column."""
    design = model.design
    assert design is not None
    linear = replace(model.likelihood, moments=instrumental("x", "y", "z"))
    endogenous, weights = _endogenous(design), linear.sampling.row_weights(None)
    columns, exogenous = design.X[:, endogenous], len(design.columns) - len(endogenous)
    strengths = [_strength(linear, weights, columns, j, exogenous) for j in range(len(endogenous))]
    terms = pd.Index([design.columns[j] for j in endogenous], name="term")
    return pd.DataFrame({"F": strengths}, terms)


def _endogenous(design: RegressionDesign) -> list[int]:
    return [j for j, name in enumerate(design.columns) if name not in (design.instruments or ())]


def _strength(
    likelihood: Likelihood, weights: np.ndarray, columns: np.ndarray, column: int, exogenous: int
) -> float:
    """The robust F of the excluded instruments for one endogenous column.

    With several it is Sanderson and Windmeijer's, of the part that the others do not explain.
    """
    z, endogenous = likelihood.data["z"], columns[:, column]
    others = np.delete(columns, column, axis=1)
    if others.size:
        terms = np.column_stack([others / np.abs(others).max(axis=0), z[:, :exogenous]])
        endogenous = endogenous - terms @ two_stage(terms, endogenous, z, weights)
    regressed = replace(
        likelihood, data={"x": z, "y": endogenous / np.abs(endogenous).max(), "z": z}
    )
    fit, covariance = _robust_fit(regressed, weights)
    wald = np.sum((whitener(covariance[exogenous:, exogenous:]) @ fit[exogenous:]) ** 2)
    return float(wald / (z.shape[1] - exogenous - others.shape[1]))


def _robust_fit(likelihood: Likelihood, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two-stage least squares, and its covariance under the sampling design."""
    x, y, z = (likelihood.data[key] for key in "xyz")
    fit = two_stage(x, y, z, weights)
    white = whitener((z.T * weights) @ z)
    response = np.linalg.pinv(white @ (z.T * weights) @ x) @ white
    return fit, response @ variance_of_mean(likelihood, fit) @ response.T
