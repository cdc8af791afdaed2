"""Quantile regression at several levels at once, from a formula or arrays."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxel.analysis.pipeline._sampling_checks import (
    check_prior_suits_family,
    check_sampling_design,
    warn_if_prior_swamps,
)
from jaxel.analysis.pipeline._tracing import traced
from jaxel.analysis.quantiles._checks import check_rows, warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._model import Units, quantile_model, standardised
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._formula import Design, read_design
from jaxel.formulas._frames import Table, is_labels
from jaxel.inference._density import flat_prior
from jaxel.inference.mcmc._sampling import NoStartError, RunOptions
from jaxel.inference.mcmc._tuned_run import run_two_step
from jaxel.likelihood.designs._design import Blocks, sampling_design
from jaxel.runtime._memory import require_memory_for_solves


def quantreg(
    formula: Any,
    frame: Any,
    taus: float | Sequence[float] = 0.5,
    *,
    logprior_fn: Callable[[Float[Array, "taus terms"]], Any] | None = None,
    bandwidth: float | None = None,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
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
        logprior_fn: The log prior of a (taus, terms) array in the data's units. Flat by default.
        bandwidth: Smooth the indicator on this scale, in the response's units. The target is
            then a smoothed quantile.
        family: `"el"`, `"etel"`, or with a proper prior `"adjusted"`.
        counts: How often each row occurred: a column's name or an array, as are the next two.
        survey_weights: Inverse inclusion probabilities, on any scale.
        clusters: A label for each row; rows with one label may be dependent.
        blocks: For a time series, the length of the moving blocks.
        seed: An integer or a JAX key. The same seed gives the same draws.
        chains: By default 8, or 4 for large data.
        draws: Draws to keep from each chain. By default, as many as convergence takes, up to a cap.
        warmup: Tuning steps, rounded up to a multiple of 48.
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
    check_prior_suits_family(family, logprior_fn)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    design = read_design(formula, frame, extras)
    if design.Z is not None:
        raise ValueError(
            "quantreg takes no instruments: pass jaxel.equations.quantile(taus, z=...) and a "
            "proper prior to jaxel.fit."
        )
    notes, equations = list(design.notes), len(levels) * len(design.columns)

    with jax.enable_x64(True):
        sampling = sampling_design(len(design.y), family=family, blocks=blocks, **design.extras)
        require_memory_for_solves(sampling.rows, equations)
        check_sampling_design(sampling, equations, notes)
        warn_if_prior_swamps(sampling, equations, notes)
        check_rows(design, levels, blocks)
        warn_of_tails(design, levels, notes)
        units, data = standardised(design, levels)
        prior = Partial(flat_prior)
        if logprior_fn is not None:
            prior = Partial(_prior_in_units, _checked_prior(logprior_fn, units, notes), units)
        model, anchor, covariance = quantile_model(data, sampling, levels, units, prior, bandwidth)
        estimate = units.to_data(np.concatenate(anchor).ravel())
        warn_of_ties(design, levels, estimate, notes)
        try:
            run = run_two_step(
                model,
                anchor,
                covariance,
                options,
                equations=equations,
                screened=True,
                reported=lambda theta: units.to_data(theta).reshape(theta.shape),
            )
        except NoStartError:
            raise ValueError(_no_start(design, levels, logprior_fn is not None)) from None

    result = QuantileRegression(
        draws=units.to_data(run.theta),
        sampler=run.sampler,
        moves=run.moves,
        notes=notes + run.notes,
        taus=levels,
        terms=list(design.columns),
        response=design.response,
        estimate=estimate,
        bandwidth=None if bandwidth is None else float(bandwidth),
        encoder=design.encoder,
        X=design.X,
        y=design.y,
        predictor=_lone_predictor(design, frame)
        if isinstance(formula, str)
        else _lone_column(design),
    )
    result._warn_unless_converged()
    return result


def _prior_in_units(logprior_fn: Callable, units: Units, position: PyTree) -> Array:
    return logprior_fn(units.to_data(jax.numpy.concatenate(position).ravel())).reshape(())


def _checked_prior(logprior_fn: Callable, units: Units, notes: list[str]) -> Callable:
    example = np.zeros((len(units.order), len(units.shift)))
    prior = traced(logprior_fn, example, notes=notes)
    shape = jax.eval_shape(prior, example).shape
    if np.prod(shape) != 1:
        raise ValueError(
            f"`logprior_fn` returned shape {shape}: sum the log densities to a single number."
        )
    return prior


def _no_start(design: Design, taus: np.ndarray, has_prior: bool) -> str:
    cause = (
        f"{len(design.y)} rows are too few, or too tied, to put rows between all {len(taus)} "
        f"fitted quantiles in every direction of the {len(design.columns)} terms. Use fewer taus "
        "or terms, or merge rare levels."
    )
    if has_prior:
        return (
            "The prior and the likelihood's support do not meet near the classical fit. Widen the "
            f"prior, which is in the data's units. If it is wide, then {cause}"
        )
    return f"No coefficients with a positive likelihood were found: {cause}"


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
