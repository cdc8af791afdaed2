"""The model of a regression, with or without instruments, and its units' influence on the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.special import log_ndtr, logit, ndtri

from jaxel.analysis.pipeline._checks import check_groups, check_response
from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates
from jaxel.analysis.pipeline._linearised import information_rows, instrumented_shares, strength_of
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline._prior import read_prior
from jaxel.analysis.pipeline._term_prior import (
    WEAK_DF,
    FewerDimensionsError,
    WeakPrior,
    default_prior,
    is_stated,
    term_prior,
)
from jaxel.analysis.pipeline.inputs._classical import smooth_estimate
from jaxel.analysis.pipeline.inputs._follow_up import within_follow_up
from jaxel.analysis.pipeline.inputs._working_design import WorkingDesign, users_rows, working_design
from jaxel.analysis.pooling._across import across_groups
from jaxel.equations._absorbed_counts import AbsorbedCounts
from jaxel.equations._regression import INVERSE_LINKS, RegressionEquation
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference._small_sample import Linearised, scored, unit_moments
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._support import NoSupportError
from jaxel.likelihood._equation import Equation
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood._likelihood import Likelihood
from jaxel.results.effects._fitted_values import LINK_SLOPES

# Fisher scoring for the classical estimate ends at a step this short, in working coordinates.
SETTLED = 1e-9
# If Fisher scoring has not ended after this many steps, no finite coefficients meet the equations.
MOST_STEPS = 100


def regression_model(
    design: RegressionDesign, link: str = "identity", prior: Any = None, dispersion: Any = True
) -> Model:
    """The arguments are `regression`'s and `iv`'s. Call it inside a float64 scope."""
    if not isinstance(dispersion, bool | np.bool_):
        raise ValueError(f"`dispersion` is {dispersion!r}: pass True to estimate one, or False.")
    if design.groupings:
        return across_groups(design, link, prior, bool(dispersion))
    notes = list(design.notes)
    check_response(design, link)
    design = within_follow_up(design)
    working = working_design(design, None, is_stated(prior), notes)
    check_groups(design, link, "Intervals for such a level are too narrow.", notes)
    x, z, basis, weights, sampling, cause = working
    offset = np.zeros(len(x)) if design.offset is None else design.offset

    if link == "identity":
        fit = two_stage(x, design.y - offset, z, weights)
        residuals = design.y - offset - x @ fit
        scale = np.sqrt(weights @ residuals**2)
        coordinates = AffineCoordinates.of(basis @ fit, scale * basis)
        data, start = {"x": x, "y": residuals / scale, "z": z}, np.zeros(len(fit))
        name = "least squares" if design.Z is None else "two-stage least squares"
        classical = None if cause else Classical(name, start)
    else:
        coordinates, classical = AffineCoordinates.of(np.zeros(len(basis)), basis), None
        data = {"x": x, "y": design.y, "z": z, "offset": offset}
        if design.trials is not None:
            data["trials"] = design.trials / (weights @ design.trials)
            weights = weights * data["trials"]
        if design.poisson_fit is None:
            start = two_stage(x, _linked_response(design.y, offset, weights, link), z, weights)
        else:
            start = np.linalg.solve(basis, design.poisson_fit.coefficients)
            if design.poisson_fit.profiled is not None:
                levels = design.poisson_fit.profiled.astype(np.int32)
                data |= {"level": levels, "weight": design.row_weights}
        cause += (
            f" With link={link!r}, a common cause is that the terms separate the values of "
            f"{design.response} perfectly: then drop a term."
        )
    likelihood = Likelihood(regression_moments(link, data), data, sampling)

    if link == "identity":
        weak = partial(_about_least_squares, design, working, data["y"], coordinates)
    else:
        weak = partial(_about_the_estimate, design, likelihood, coordinates, start)
    default = default_prior(design, sampling)
    linearise = partial(
        linearised_regression, likelihood, coordinates, link, design.crossing, start
    )
    described = partial(
        Model,
        names=list(design.columns),
        equations=z.shape[1],
        data=users_rows(design),
        notes=notes,
        design=design,
        kept={"level": data.get("level")},
        likely_cause=cause.strip(),
    )
    try:
        read, inside = term_prior(prior, design, coordinates, start, weak, default, notes)
    except FewerDimensionsError:
        read, free, inside = read_prior(prior, None, coordinates.unflatten(start), notes)
        data = data | {"x": design.X, "y": design.y, "offset": offset}
        likelihood = Likelihood(Flattened(regression_moments(link, data), free), data, sampling)
        confined = partial(on_fewer_dimensions, linearise, coordinates, free)
        return described(
            coordinates=free,
            likelihood=likelihood,
            linearise=confined if design.small_sample else None,
            prior=read,
            starts=[inside],
        )
    return described(
        coordinates=coordinates,
        likelihood=likelihood,
        linearise=linearise if design.small_sample else None,
        prior=read,
        starts=[inside],
        estimate=None if working.collinearity else start,
        classical=classical,
    )


def two_stage(x: np.ndarray, y: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted two-stage least squares, which with `z = x` is least squares."""
    root = np.sqrt(weights)
    span = np.linalg.qr(z * root[:, None])[0].T * root
    return np.linalg.lstsq(span @ x, span @ y)[0]


def _linked_response(
    y: np.ndarray, offset: np.ndarray, weights: np.ndarray, link: str
) -> np.ndarray:
    """A response on the scale of the link, for a start.

    Half way to its mean, every value is finite.
    """
    if link == "log":
        rates = y / np.exp(offset - offset.max())
        return np.log((rates + weights @ rates) / 2) - offset.max()
    return {"logit": logit, "probit": ndtri}[link]((y + weights @ y) / 2) - offset


def regression_moments(link: str, data: dict[str, Any]) -> Equation:
    """The equations of a model's working arrays, which are all that a saved estimate keeps."""
    if "level" in data:
        return AbsorbedCounts.of(data)
    optional = {key: key for key in ("offset", "trials") if key in data}
    return RegressionEquation("x", "y", "z", "z", INVERSE_LINKS[link], **optional)


def _about_least_squares(
    design: RegressionDesign, working: WorkingDesign, y: np.ndarray, coordinates: AffineCoordinates
) -> WeakPrior:
    """The weak prior of a linear model: a Student t about least squares.

    With instruments it is a Cauchy, which is the mean squared residual to the power
    `-(terms + 1) / 2`. That cancels the volume that controls add where the likelihood is level.
    """
    x, weights = working.x, working.weights
    fit = two_stage(x, y, x, weights)
    root = np.sqrt(weights @ (y - x @ fit) ** 2) * coordinates.matrix
    df, name = (WEAK_DF, "Student t") if design.Z is None else (1, "Cauchy")
    words = f"weak ({name} about least squares, with one row's information)"
    return WeakPrior(coordinates.unflatten(fit)[None], root[None], df, words)


def _about_the_estimate(
    design: RegressionDesign,
    likelihood: Likelihood,
    coordinates: AffineCoordinates,
    start: np.ndarray,
) -> WeakPrior:
    fit, precision, _ = smooth_estimate(likelihood, start)
    counts = design.row_options.get("counts")
    rows = len(design.y) if counts is None else counts.sum()
    root = coordinates.matrix @ np.linalg.inv(np.linalg.cholesky(precision / rows)).T
    words = "weak (Student t about the estimate, with one row's information)"
    return WeakPrior(coordinates.unflatten(fit)[None], root[None], WEAK_DF, words)


def linearised_regression(
    likelihood: Likelihood,
    coordinates: AffineCoordinates,
    link: str,
    crossing: float,
    start: np.ndarray,
    maximum: Maximum | None,
) -> Linearised:
    """Least squares, in two stages with instruments; or under a link, the root of the equations.

    Efficient weights for the instruments would be mostly noise with few units. `crossing` is the
    design's.
    """
    likelihood = scored(likelihood)
    sampling, x, z = likelihood.sampling, likelihood.data["x"], likelihood.data["z"]
    weights, counts = sampling.row_weights(None), sampling.tally().counts
    moments_at, offset = unit_moments(likelihood), likelihood.data.get("offset", 0.0)
    trials = likelihood.data.get("trials", 1.0)
    first_stage = np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    fitted, point = z @ first_stage, start if maximum is None else maximum.top
    for _ in range(MOST_STEPS):
        scaled = fitted * np.sqrt(trials * _information(link, x @ point + offset))[:, None]
        inverse = np.linalg.pinv((scaled.T * weights) @ scaled, hermitian=True)
        influence = moments_at(point) @ (first_stage @ inverse)
        step = counts @ influence * sampling.worth**0.5
        if (length := np.linalg.norm(step)) < SETTLED * (1 + np.linalg.norm(point)):
            break
        point = point + step / (1 if link == "identity" else max(length, 1))
    else:
        raise NoSupportError("No finite coefficients meet the equations.")
    has_instruments = z.shape[1] >= x.shape[1] and not np.array_equal(x, z)
    return Linearised(
        centre=point,
        influence=influence,
        scalars=coordinates.unflatten,
        height=maximum.height if maximum is not None and z.shape[1] > x.shape[1] else 0.0,
        inflation=1 / (1 - crossing),
        strength=strength_of(likelihood, x, z, fitted),
        shares=partial(instrumented_shares, sampling, fitted, x) if has_instruments else None,
        **information_rows(sampling, scaled),
    )


def on_fewer_dimensions(
    linearise: Callable, whole: AffineCoordinates, free: Coordinates, _: Maximum | None
) -> Linearised:
    """For coefficients that are confined to a set such as a simplex, the estimate that is not."""
    inverse = np.linalg.inv(whole.matrix)
    working = replace(whole, shift=-inverse @ whole.shift, matrix=inverse)
    return linearise(None)._replace(chart=Partial(_in_turn, free, working))


def _in_turn(first: Coordinates, second: Coordinates, flat: Array) -> Array:
    return second.unflatten(first.unflatten(flat))


def _information(link: str, predictor: np.ndarray) -> np.ndarray:
    """The expected slope of each row's residual in its linear predictor, with the sign changed."""
    if link == "probit":
        return np.exp(-(predictor**2) - log_ndtr(predictor) - log_ndtr(-predictor)) / (2 * np.pi)
    return np.ones(len(predictor)) if link == "identity" else LINK_SLOPES[link](predictor)
