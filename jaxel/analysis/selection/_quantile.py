"""What changes when the terms are those of a quantile: the equations, the units and the start."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxel.analysis.quantiles._checks import warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._classical import classical_fit, robust_scale, smoothing_rate
from jaxel.analysis.quantiles._followed import followed_rows, with_followed
from jaxel.equations._quantile import CensoredQuantile, Quantile, checked_levels
from jaxel.formulas.design._design import RegressionDesign
from jaxel.kernels._centres import CentreRule
from jaxel.kernels.selection._model import SelectionModel
from jaxel.likelihood._equation import Split

# The first proposals come from smoothed equations, whose bandwidth is this times the residuals'
# scale times `smoothing_rate`.
BANDWIDTH = 0.55


def checked_level(tau: Any, design: RegressionDesign, link: str) -> float:
    if len(levels := checked_levels(tau)) > 1:
        raise ValueError(f"`tau` is {levels.tolist()}: select takes one level a call.")
    if link != "identity":
        raise ValueError(f"A quantile has no link: drop link={link!r}, and transform the response.")
    if design.response_labels is not None:
        raise ValueError(
            f'{design.response} holds labels, which have no quantiles: use link="logit", not `tau`.'
        )
    return float(levels[0])


def robustly_standardised(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The response standardised by its median and median distance, which a wild value
    cannot move."""
    median = float(np.quantile(y, 0.5 + 1e-9, weights=weights, method="inverted_cdf"))
    scale = robust_scale(y, np.full(len(y), median), weights)
    return (y - median) / scale, median, scale


def for_quantile(
    model: SelectionModel, design: RegressionDesign, tau: float, notes: list[str]
) -> tuple[SelectionModel, RegressionDesign]:
    """The linear `model` with a quantile's equations, one for each column, selected or not.

    Under censoring every model has the rows that the largest follows, which the design then holds.
    """
    likelihood, taus = model.likelihood, np.array([tau])
    warn_of_tails(design, taus, notes)
    x, y, z = (np.asarray(likelihood.data[name]) for name in "xyz")
    z, weights = z[:, z.any(axis=0)], likelihood.sampling.row_weights(None)
    is_event = None
    exact = Quantile(jax.device_put(taus), None, "x", "y", "z")
    if (followed := followed_rows(design, likelihood.sampling, taus, z)) is None:
        fitted = z @ classical_fit(z, y, weights, tau, np.zeros(z.shape[1]))
    else:
        residuals = design.y_less_offset - z @ followed.fits[0]
        fitted = y - residuals * np.ptp(y) / np.ptp(design.y_less_offset)
        exact, weights, is_event = CensoredQuantile.of(exact), followed.capped, followed.is_event
        likelihood = replace(likelihood, data=likelihood.data | followed.data)
    scale, units = robust_scale(y, fitted, weights), likelihood.sampling.tally().counts.sum()
    warn_of_ties(design, taus, (y - fitted)[None] / scale, notes, is_event)
    bandwidth = BANDWIDTH * scale * smoothing_rate(z.shape[1], units)
    model = model._replace(
        likelihood=replace(likelihood, moments=Split(exact, None)),
        centre=CentreRule(None),
        guess=np.linalg.lstsq(x, fitted)[0],
        smoothed=replace(exact, bandwidth=jax.device_put(bandwidth)),
    )
    return model, with_followed(design, followed)
