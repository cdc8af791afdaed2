"""Variable selection in a regression, from a formula or arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

from jaxel.analysis.pipeline._checkpoint import resumes_released
from jaxel.analysis.pipeline._options import FormulaKeywords, explains_keywords, sampling_and_run
from jaxel.analysis.pipeline.inputs._follow_up import with_baselines, within_follow_up
from jaxel.analysis.selection._checks import check_design
from jaxel.analysis.selection._model import candidate_terms, selection_model
from jaxel.analysis.selection._result import Selection
from jaxel.analysis.selection._run import Task, run_selections
from jaxel.driver._plan import RunOptions
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._read import read_design
from jaxel.formulas.design._design import RegressionDesign
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import reporting, warn

_RARE_LEVEL = (
    "Where a level's few residuals share one sign, every model without its term is infeasible, so "
    "it can force its own inclusion."
)


@explains_keywords
@reporting
def select(
    formula: Any,
    frame: Any,
    *,
    keep: str | Sequence[str] = (),
    link: str = "identity",
    tau: float | None = None,
    method: str = "jump",
    model_prior: Callable | None = None,
    beta_prior: Callable | None = None,
    variance_prior: Callable | None = None,
    **options: Unpack[FormulaKeywords],
) -> Selection:
    """The posterior over which terms a regression needs. There is always an intercept.

    The columns of a term enter and leave together, and an interaction needs its main effects.

    Args:
        formula: Such as `"y ~ ."`. Or an array `X`, whose columns are the terms.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        keep: The terms that are in every model.
        link: `"identity"`; `"logit"` or `"probit"` for a response between 0 and 1, or of two
            labels; or `"log"` for counts.
        tau: Choose the terms of this quantile, such as 0.9, and not those of the mean.
        method: `"jump"` for reversible jump; `"enumerate"`, for up to 14 candidates,
            to find each one's evidence by importance sampling; or `"paper"` for reversible
            jump with the paper's own moves and step sizes. A draw is two jumps, and enumeration
            makes no use of `warmup` or `thin`.
        model_prior: As in `reversible_jump`, on standardised variables, as are the next two.
        beta_prior: By default the paper's, as is `model_prior`.
        variance_prior: By default `1 / variance`.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel, numpy as np
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> jaxel.select("y ~ .", {"a": a, "b": b, "y": a + noise}).median_model
        ('a',)
    """
    refuse_tracing("select", "jaxel.adaptation(jaxel.reversible_jump, X, y)")
    sampling, run = sampling_and_run(options)
    design = read_design(formula, frame, sampling)
    _require_candidates(design)
    tau = None if tau is None else _checked_level(tau, design, link)
    priors = {"model_prior": model_prior, "beta_prior": beta_prior}
    priors["variance_prior"] = variance_prior
    return _select(design, link, tau, keep, priors, method, run)


@resumes_released
def _select(
    design: RegressionDesign,
    link: str,
    tau: float | None,
    keep: str | Sequence[str],
    priors: dict[str, Callable | None],
    method: str,
    run: RunOptions,
) -> Selection:
    notes = list(design.notes)
    check_design(design, link, tau, _RARE_LEVEL, notes)
    design = within_follow_up(design) if tau is None else with_baselines(design)
    if priors["variance_prior"] is not None and (link != "identity" or tau is not None):
        warn("Only a linear model of the mean has a variance: `variance_prior` is unused.", notes)
    with analysis_scope():
        regression = selection_model(design, link, tau, keep, priors, notes)
        (result,) = run_selections([Task(regression, run.seed, run.checkpoint)], method, run, notes)
    result._warn_unless_converged()
    return result


def _checked_level(tau: Any, design: RegressionDesign, link: str) -> float:
    if len(levels := checked_levels(tau)) > 1:
        raise ValueError(f"`tau` is {levels.tolist()}: select takes one level a call.")
    if link != "identity":
        raise ValueError(f"A quantile has no link: drop link={link!r}, and transform the response.")
    if design.response_labels is not None:
        raise ValueError(
            f'{design.response} holds labels, which have no quantiles: use link="logit", not `tau`.'
        )
    return float(levels[0])


def _require_candidates(design: RegressionDesign) -> None:
    if design.Z is not None:
        raise ValueError(
            "select takes no instruments: pass your own moments to jaxel.reversible_jump."
        )
    if design.groupings:
        raise ValueError(
            "select takes no term such as (1 | g). Leave it out, and pass the groups as clusters=."
        )
    if design.trials is not None:
        raise ValueError(
            "select takes no cbind(). For the same equations, put the share of successes left of "
            "the '~' and pass the trials as survey_weights=. In place of counts=, repeat the rows."
        )
    if design.intercept is None:
        raise ValueError(
            "select always has an intercept, since without one it would treat the sample means "
            "as known: remove `0 +` or `- 1` from the formula."
        )
    if not candidate_terms(design):
        raise ValueError("The formula has no terms to select among: add some, or use 'y ~ .'.")
