"""Quantile regression at several levels at once, from a formula or arrays."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, Float

from jaxel.analysis.pipeline._checkpoint import resumes_released
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._options import FormulaKeywords, explains_keywords, sampling_and_run
from jaxel.analysis.pipeline._run import posteriors
from jaxel.analysis.pipeline._term_prior import chosen_prior
from jaxel.analysis.pipeline.inputs._follow_up import FollowUp
from jaxel.analysis.quantiles._forecast import refuse_slow_ties, warn_if_slow
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.analysis.quantiles.pooled._result import PooledQuantiles, joined_levels
from jaxel.analysis.regression._instruments import first_stage
from jaxel.analysis.regression._model import two_stage
from jaxel.driver._plan import RunOptions
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._read import read_design
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._columns import is_labels
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import reporting


@explains_keywords
@reporting
def quantreg(
    formula: Any,
    frame: Any,
    taus: float | Sequence[float] = 0.5,
    *,
    prior: Any = None,
    logprior_fn: Callable[[Float[Array, "taus terms"]], Any] | None = None,
    joint: bool = True,
    bandwidth: float | str | None = None,
    shared: str | Sequence[str] = (),
    shrink: Mapping[str, float] | None = None,
    noncrossing: bool = False,
    small_sample: bool | None = None,
    sampler: str | None = None,
    **options: Unpack[FormulaKeywords],
) -> QuantileRegression:
    """The joint posterior of quantile regressions, with no error distribution and no tuning.

    Args:
        formula: Such as `"y ~ x + C(group)"`; with instruments `"y ~ w + [x ~ z]"`; or
            `"y ~ x + (1 | school)"`, for intercepts that are partially pooled. Or an array
            `X`, to which an intercept is added.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        taus: One level or several, strictly between 0 and 1.
        prior: `"flat"`; `"weak"`; a NumPyro distribution for all coefficients; or a dict of these
            by term. It is in the data's units. The default is flat, but weak with instruments,
            under strata, a `population` or censoring, or where that keeps the posterior out of a
            gap in the response. The result says which.
        logprior_fn: The log prior of a (taus, terms) array, in place of `prior`.
        joint: If false, each level is sampled on its own. That is much faster for many levels, and
            says nothing of differences between them.
        bandwidth: Smooth the indicator on this scale, in the response's units; or `"auto"`. The
            target is then a smoothed quantile, and Hamiltonian moves sample many levels quickly.
        shared: Terms that have one coefficient for all levels.
        shrink: By term, the prior sd of each level's difference from the level nearest 0.5.
        noncrossing: Allow only lines that are in order at every row of the data.
        small_sample: As in `regression`. By default it is true if the rows have `clusters`.
        sampler: As in `fit`. With `"two_step"`, the level nearest 0.5 moves first.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> result = jaxel.quantreg("y ~ x", {"x": x, "y": 2 * x + noise}, taus=[0.25, 0.75])
        >>> result.converged, round(result.summary().loc[(0.75, "x"), "mean"])
        (True, 2)
    """
    refuse_tracing("quantreg", "jaxel.sample, with jaxel.equations.quantile")
    sampling, run = sampling_and_run(options)
    levels = checked_levels(taus)
    design, prior = read_design(formula, frame, sampling), chosen_prior(prior, logprior_fn)
    return _quantreg(
        design,
        levels,
        sampler,
        run,
        prior=prior,
        bandwidth=bandwidth,
        joint=joint,
        shared=shared,
        shrink=shrink,
        noncrossing=noncrossing,
        small_sample=small_sample,
    )


@resumes_released
def _quantreg(
    design: RegressionDesign,
    levels: np.ndarray,
    sampler: str | None,
    run: RunOptions,
    *,
    bandwidth: Any,
    **stated: Any,
) -> QuantileRegression:
    with analysis_scope():
        models, restrictions, width = quantile_models(design, levels, bandwidth=bandwidth, **stated)
        if run.draws is None and not design.groupings:
            refuse_slow_ties(models[0])
            warn_if_slow(models[0])
        parts = [fields for fields, _ in posteriors(models, sampler, run)]
        strength = None if design.Z is None else first_stage(models[0])
    fields = parts[0] if len(parts) == 1 else _side_by_side(parts)
    if design.groupings:  # whose likelihood, and so its weights, are of the slopes alone
        fields |= {"groups": joined_levels([part["groups"] for part in parts]), "weights": None}
    result = (PooledQuantiles if design.groupings else QuantileRegression)(
        **fields,
        **restrictions._asdict(),
        taus=levels,
        joint=len(parts) == 1,
        bandwidth=width if isinstance(bandwidth, str | None) else float(bandwidth),
        first_stage=strength,
        is_collinear=models[0].estimate is None,
        least_squares=_least_squares(models[0]),
        predictor=_lone_predictor(design),
        is_followed=_followed(models[0]),
    )
    result._warn_unless_converged()
    return result


def _side_by_side(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The fields of one result, from those of levels that were sampled apart."""
    moves: dict[str, Counter] = defaultdict(Counter)
    for part in parts:
        for name, outcomes in part["moves"].items():
            moves[name].update(outcomes)
    length = min(part["draws"].shape[1] for part in parts)  # which differ only after Ctrl-C
    of_the_whole = "weights", "statistic", "equations", "fingerprint", "density", "modes"
    small_sample = parts[0]["small_sample"]
    return (
        parts[0]
        | dict.fromkeys([*of_the_whole, "known_diagnostics"])
        | {
            "draws": np.concatenate([part["draws"][:, :length] for part in parts], axis=2),
            "estimate": np.concatenate([part["estimate"] for part in parts]),
            "small_sample": small_sample
            and small_sample.beside([x["small_sample"] for x in parts]),
            "moves": {name: dict(outcomes) for name, outcomes in moves.items()},
            "notes": list(dict.fromkeys(note for part in parts for note in part["notes"])),
            "problem": next((part["problem"] for part in parts if part["problem"]), None),
            "df": 0,
            "pvalue": 1.0,
        }
    )


def _followed(model: Model) -> np.ndarray | None:
    design = model.design
    if design is None or design.censored is None or design.censored.is_followed is None:
        return None
    return design.censored.is_followed[:, ~design.is_stand_in]


def _least_squares(model: Model) -> np.ndarray | None:
    """With instruments it has two stages. There is none if rows outlast the follow-up."""
    data, design = model.likelihood.data, model.design
    assert design is not None
    if design.censored is not None and FollowUp(design).limit(may_shorten=True) < np.inf:
        return None
    y = design.y_less_offset
    sizes = np.abs(design.X).max(axis=0) + np.finfo(float).tiny
    if design.groupings:
        return np.linalg.lstsq(design.X / sizes, y)[0] / sizes
    weights = model.likelihood.sampling.row_weights(None)
    return two_stage(design.X / sizes, y, data.get("z", data["x"]), weights) / sizes


def _lone_predictor(design: RegressionDesign) -> tuple[str, np.ndarray] | None:
    """The one numeric variable, if there is just one, against which fitted lines can be drawn."""
    variables = design.frame[~design.is_stand_in]
    if design.encoder.takes_arrays and design.intercept is not None:
        variables = variables.drop(columns=design.columns[design.intercept], errors="ignore")
    if variables.shape[1] != 1 or design.levels or is_labels(column := variables.iloc[:, 0]):
        return None
    return str(column.name), column.to_numpy(float)
