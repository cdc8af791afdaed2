"""Quantile regression at several levels at once, from a formula or arrays."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxel.analysis.pipeline._run import posterior
from jaxel.analysis.pipeline._term_priors import chosen_prior
from jaxel.analysis.quantiles._model import quantile_model
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._formula import Design, read_design
from jaxel.formulas._frames import Table, is_labels
from jaxel.inference.mcmc._posterior import RunOptions
from jaxel.likelihood.designs._design import Blocks


def quantreg(
    formula: Any,
    frame: Any,
    taus: float | Sequence[float] = 0.5,
    *,
    prior: Any = None,
    logprior_fn: Callable[[Float[Array, "taus terms"]], Any] | None = None,
    bandwidth: float | None = None,
    sampler: str | None = None,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    population: Any = None,
    censored: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> QuantileRegression:
    """The joint posterior of quantile regressions, with no error distribution and no tuning.

    Args:
        formula: Such as `"y ~ x + C(group)"`. Or an array `X`, to which an intercept is added.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        taus: One level or several, strictly between 0 and 1.
        prior: `"flat"`, the default; `"weak"`; a NumPyro distribution for all coefficients; or a
            dict of these by term, which holds at each level. It is in the data's units.
        logprior_fn: The log prior of a (taus, terms) array, in place of `prior`.
        bandwidth: Smooth the indicator on this scale, in the response's units. The target is
            then a smoothed quantile.
        sampler: As in `fit`. With `"two_step"`, the level nearest 0.5 moves first.
        family: `"el"`, `"etel"`, or with a proper prior `"adjusted"`.
        counts: How often each row occurred: a column's name or an array, as are the next five.
        survey_weights: Inverse inclusion probabilities, on any scale.
        clusters: A label for each row; rows with one label may be dependent.
        strata: A label for each row's stratum of the survey.
        population: The number of clusters, or else rows, in that stratum of the population.
        censored: True where the response is only a lower bound.
        blocks: For a time series, the length of the moving blocks.
        seed: An integer or a JAX key. The same seed gives the same draws.
        chains: By default, as many as suit the device and the problem.
        draws: Draws to keep from each chain. By default, as many as convergence takes, up to a cap.
        warmup: Tuning steps; by default, as many as suit the chains and the problem.
        thin: Steps for each draw.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the run's progress, and from which to resume it.

    Examples:
        >>> import jaxel, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> result = jaxel.quantreg("y ~ x", {"x": x, "y": 2 * x + noise}, taus=[0.25, 0.75])
        >>> result.converged, round(result.summary().loc[(0.75, "x"), "mean"])
        (True, 2)
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    levels = checked_levels(taus)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    extras |= {"strata": strata, "population": population, "censored": censored}
    design, prior = read_design(formula, frame, extras), chosen_prior(prior, logprior_fn)
    with jax.enable_x64(True):
        model = quantile_model(
            design, levels, prior=prior, bandwidth=bandwidth, family=family, blocks=blocks
        )
        fields, _ = posterior(model, sampler, options)
    assert model.classical is not None
    result = QuantileRegression(
        **fields | {"estimate": model.coordinates.unflatten(model.classical.point)},
        taus=levels,
        bandwidth=None if bandwidth is None else float(bandwidth),
        y=design.y,
        predictor=_lone_predictor(design, frame)
        if isinstance(formula, str)
        else _lone_column(design),
    )
    result._warn_unless_converged()
    return result


def _lone_predictor(design: Design, frame: Any) -> tuple[str, np.ndarray] | None:
    """The one numeric variable, if there is just one, against which fitted lines can be drawn."""
    names = list(design.encoder.variables.values())
    if len(names) != 1 or design.levels:
        return None
    column = Table(frame).column(names[0])
    if is_labels(column):
        return None
    return names[0], column.to_numpy(float, na_value=np.nan)[design.kept]


def _lone_column(design: Design) -> tuple[str, np.ndarray] | None:
    others = [j for j in range(len(design.columns)) if j != design.intercept]
    return (design.columns[others[0]], design.X[:, others[0]]) if len(others) == 1 else None
