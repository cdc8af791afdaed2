"""What `iv` shows beside its posterior: two-stage least squares, first stages, profile sets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._sandwich import sandwich
from jaxel.analysis.regression._model import two_stage
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._profile import confidence_set
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood


def instrument_fields(model: Model, maximum: Maximum) -> dict[str, Any]:
    """The fields of a `Regression` that only instruments give."""
    design, coordinates, likelihood = model.design, model.coordinates, model.likelihood
    assert design is not None and design.instruments is not None
    weights, z = likelihood.sampling.row_weights(None), likelihood.data["z"]
    if not isinstance(coordinates, AffineCoordinates):
        return {"two_stage": two_stage(design.X, design.y, z, weights)}

    fit, covariance = _robust_fit(likelihood, weights)
    endogenous = [j for j, name in enumerate(design.columns) if name not in design.instruments]
    terms = [design.columns[j] for j in endogenous]
    pieces = [
        (term, *piece)
        for j, term in zip(endogenous, terms, strict=True)
        for piece in confidence_set(maximum, coordinates.matrix[j], shift=coordinates.shift[j])
    ]
    columns, exogenous = design.X[:, endogenous], len(design.columns) - len(endogenous)
    strengths = [_strength(likelihood, weights, columns, j, exogenous) for j in range(len(terms))]
    return {
        "two_stage": coordinates.unflatten(fit),
        "two_stage_se": np.sqrt(np.diag(coordinates.matrix @ covariance @ coordinates.matrix.T)),
        "first_stage": pd.DataFrame({"F": strengths}, pd.Index(terms, name="term")),
        "profile": pd.DataFrame(pieces, columns=["term", "lower", "upper"]),
    }


def _strength(
    likelihood: Likelihood, weights: np.ndarray, columns: np.ndarray, column: int, exogenous: int
) -> float:
    """The robust F of the excluded instruments for one endogenous column.

    With several it is Sanderson and Windmeijer's, of the part that the others do not explain.
    """
    z, own = likelihood.data["z"], columns[:, column]
    others = np.delete(columns, column, axis=1)
    if others.size:
        terms = np.column_stack([others / np.abs(others).max(axis=0), z[:, :exogenous]])
        own = own - terms @ two_stage(terms, own, z, weights)
    first_stage = replace(likelihood, data={"x": z, "y": own / np.abs(own).max(), "z": z})
    fit, covariance = _robust_fit(first_stage, weights)
    wald = np.sum((whitener(covariance[exogenous:, exogenous:]) @ fit[exogenous:]) ** 2)
    return float(wald / (z.shape[1] - exogenous - others.shape[1]))


def _robust_fit(likelihood: Likelihood, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two-stage least squares, and its covariance under the sampling design."""
    x, y, z = (likelihood.data[key] for key in "xyz")
    fit = two_stage(x, y, z, weights)
    white = whitener((z.T * weights) @ z)
    return fit, sandwich(likelihood, fit, np.linalg.pinv(white @ (z.T * weights) @ x) @ white)
