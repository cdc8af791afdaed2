"""From a design to the standardised model that is sampled, and back to the data's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logit, ndtri

from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.analysis.quantiles._checks import warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._classical import classical_fit, robust_scale, smoothing_rate
from jaxel.analysis.quantiles._followed import followed_rows, with_followed
from jaxel.equations._quantile import CensoredQuantile, Quantile
from jaxel.formulas.design._design import RegressionDesign, Term
from jaxel.formulas.frames._row_options import RowOptions, row_weights
from jaxel.formulas.syntax._names import spelt_as
from jaxel.kernels._centres import CentreRule
from jaxel.kernels.selection._model import SelectionModel, build_model
from jaxel.kernels.selection._model_space import ModelPosition, beta_binomial, laplace_mixture
from jaxel.likelihood._equation import Split
from jaxel.likelihood._likelihood import padded
from jaxel.runtime._warnings import listing

# A quantile's first proposals come from smoothed equations, whose bandwidth is this times the
# residuals' scale times `smoothing_rate`.
BANDWIDTH = 0.55

_PRIORS = {
    "model_prior": ("models", "beta-binomial (2, 7)"),
    "beta_prior": ("standardised coefficients", "Laplace, with an inverse gamma (5, 5) scale"),
    "variance_prior": ("variance", "1 / variance"),
}


@dataclass(frozen=True, eq=False)
class Standardised:
    """A regression's posterior over models, in standardised variables."""

    design: RegressionDesign
    link: str
    model: SelectionModel
    terms: list[Term]
    prior: str
    shift: np.ndarray  # the design's coefficients are shift + beta @ matrix
    matrix: np.ndarray
    response_sd: float
    tau: float | None = None

    def in_data_units(self, position: ModelPosition) -> ModelPosition:
        included, beta, variance = position
        return ModelPosition(
            included[..., : len(self.terms)],
            self.shift + beta @ self.matrix,
            None if variance is None else variance * self.response_sd**2,
        )


def selection_model(
    design: RegressionDesign,
    link: str,
    tau: float | None,
    keep: str | Sequence[str],
    priors: Mapping[str, Callable | None],
    notes: list[str],
) -> Standardised:
    """The model of `select`, which has an intercept. Call it in a float64 scope."""
    terms = candidate_terms(design)
    names = [term.name for term in terms]
    X, y, offset, shift, matrix, y_sd = _standardised_design(design, link, tau)
    guess = np.zeros(X.shape[1] + 1)
    if link != "identity":
        weights = design.row_weights
        mean, known = np.average(y, weights=weights), 0 * y if offset is None else offset
        inverse = {"logit": logit, "probit": ndtri, "log": np.log}[link]
        guess[0] = inverse(mean) - np.average(known, weights=weights)
    mask = np.zeros(len(terms), bool)
    defaults: list[tuple[Callable, tuple]] = [
        (beta_binomial, (mask, mask)),
        (laplace_mixture, (guess, guess != 0)),
        (_scale_free, (1.0,)),
    ]
    functions: dict[str, Any] = {
        name: default
        if (function := priors[name]) is None
        else traced(function, *example, notes=notes)
        for name, (default, example) in zip(_PRIORS, defaults, strict=True)
    }
    model = build_model(
        X,
        y,
        link=link,
        intercept=True,
        offset=offset,
        guess=guess,
        terms=[number for number, term in enumerate(terms) for _ in term.columns],
        keep=_numbers_of(keep, names),
        needs={i: _numbers_of(term.needs, names) for i, term in enumerate(terms)},
        **functions,
        **design.sampling_options,
    )
    if tau is not None:
        model, design = _for_quantile(model, design, tau, notes)
    words = {name: "your own" for name, given in priors.items() if given is not None}
    prior = _in_words(words, model.has_variance) + "; intercept, flat"
    model = model._replace(likelihood=padded(model.likelihood))
    return Standardised(design, link, model, terms, prior, shift, matrix, y_sd, tau)


def node_model(design: RegressionDesign, width: int) -> Standardised:
    """The paper's model for one node of `dag`, with no intercept. Call it in a float64 scope.

    It is filled to `width` with zero columns that no model includes, so that all nodes have one
    shape.
    """
    X, y, _, shift, matrix, y_sd = _standardised_design(design, "identity", None)
    spare = 0, width - X.shape[1]
    model = build_model(np.pad(X, ((0, 0), spare)), y, **design.sampling_options)
    space = model.space._replace(selectable=jax.device_put(np.arange(width) < X.shape[1]))
    model = model._replace(likelihood=padded(model.likelihood), space=space)
    prior = _in_words({"variance_prior": "inverse gamma (0.1, 0.1), standardised"}, True)
    matrix, terms = np.pad(matrix[1:], (spare, (0, 0))), candidate_terms(design)
    return Standardised(design, "identity", model, terms, prior, shift, matrix, y_sd)


def candidate_terms(design: RegressionDesign) -> list[Term]:
    return [term for term in design.terms if term.columns != (design.intercept,)]


def _standardised_design(design: RegressionDesign, link: str, tau: float | None) -> tuple[Any, ...]:
    """X, y and the offset; the shift and matrix of `Standardised`; and the response's sd."""
    places = [column for term in candidate_terms(design) for column in term.columns]
    X, means, sds = _standardised(design.X[:, places], design.row_options)
    y, offset, y_mean, y_sd = design.y, design.offset, 0.0, 1.0
    if link == "identity":
        y, offset = y if offset is None else y - offset, None
        if tau is None:
            y, y_mean, y_sd = _standardised(y, design.row_options)
        else:
            y, y_mean, y_sd = _robustly_standardised(y, design.row_weights)
    intercept = (np.arange(len(design.columns)) == design.intercept) / design.X[0, design.intercept]
    slopes = (np.eye(len(intercept))[places] - np.outer(means, intercept)) / sds[:, None]
    return X, y, offset, y_mean * intercept, y_sd * np.vstack([intercept, slopes]), float(y_sd)


def _standardised(values: np.ndarray, row_options: RowOptions) -> tuple[Any, Any, Any]:
    """The values, their means and their sds. The divisor is one less than the rows or counts."""
    weights, counts = row_weights(row_options, len(values)), row_options.get("counts")
    size = np.count_nonzero(weights) if counts is None else counts[weights > 0].sum()
    if size <= 1:
        raise ValueError(f"`counts` sum to {size:g}. Pass shares as survey_weights instead.")
    means = np.average(values, axis=0, weights=weights)
    centred = ((values - means).T * (weights > 0)).T  # a row that does not count may hold anything
    sds = np.sqrt(np.average(centred**2, axis=0, weights=weights) * size / (size - 1))
    return centred / sds, means, sds


def _robustly_standardised(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The response standardised by its median and median distance, which no wild value moves."""
    median = float(np.quantile(y, 0.5 + 1e-9, weights=weights, method="inverted_cdf"))
    scale = robust_scale(y, np.full(len(y), median), weights)
    return (y - median) / scale, median, scale


def _for_quantile(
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


def _scale_free(variance: Array) -> Array:
    return -jnp.log(variance)


def _in_words(changed: Mapping[str, str], has_variance: bool) -> str:
    parts = [f"{of}, {changed.get(name, usual)}" for name, (of, usual) in _PRIORS.items()]
    return "; ".join(parts if has_variance else parts[:-1])


def _numbers_of(wanted: str | Sequence[str], names: list[str]) -> list[int]:
    wanted = [spelt_as(name, names) for name in ([wanted] if isinstance(wanted, str) else wanted)]
    if unknown := [name for name in wanted if name not in (*names, "Intercept")]:
        raise ValueError(
            f"`keep` names {listing(unknown)}, which is no term: choose from {listing(names, 20)}."
        )
    return [names.index(name) for name in wanted if name in names]
