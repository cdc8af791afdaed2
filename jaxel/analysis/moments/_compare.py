"""Compare moment models by their marginal likelihoods.

Formulas with different terms are first given the equations of all. A model that leaves a term out
asserts that its residuals are unrelated to that term, and only with that equation among its own can
the data speak against it.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxel.analysis.moments._result import MomentPosterior
from jaxel.analysis.pipeline._checks import check_sampling_design
from jaxel.analysis.pipeline._evidence import (
    IMPROPER,
    Evidence,
    column_digests,
    estimate_evidence,
    multipliers_of,
)
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._run import posteriors
from jaxel.analysis.pipeline.inputs._moments import example_row
from jaxel.driver._plan import RunOptions
from jaxel.equations._quantile import Quantile
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.search.host._support import NoSupportError
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._posterior import Posterior
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._progress import show_phase
from jaxel.runtime._warnings import JaxelWarning, listing, reporting, warn

# A unit column this close to the span of others adds no equation to theirs.
SAME_SPAN = 1e-6
# The cure where formulas cannot share their equations.
BY_HAND = (
    "To weigh whether an equation holds, write both models for jaxel.fit with all the equations, "
    "and subtract a free parameter from each one that a model does not assert."
)


@reporting
def compare(
    *fits: MomentPosterior | Mapping[str, MomentPosterior] | Sequence[MomentPosterior],
    progress: bool | None = None,
    **named: MomentPosterior,
) -> pd.DataFrame:
    """The posterior probabilities of models that were equally likely beforehand.

    The fits need proper priors, and the same rows, options, response and equations. Formulas with
    different terms are sampled again, each with the equations of all. With `fit`, doubt an equation
    by keeping it and subtracting a free parameter from it.

    Returns a frame, best model first, with `log_evidence`, its `mcse`, `log_bayes_factor` against
    the best, and `probability`; and, where models were given more, `equations_added`.

    Args:
        *fits: Results of `fit`, `regression`, `iv` or `quantreg`; or one list, or one dict by
            name, of them.
        progress: Show the call's progress. By default, only in a terminal or a notebook.
        **named: Further results, by name.

    Examples:
        >>> import numpy as np, jaxel
        >>> from numpyro.distributions import Normal
        >>> x = np.random.default_rng(0).exponential(size=200)
        >>> def skew(third):
        ...     moments = lambda x, mu: (x - mu, (x - mu) ** 3 - third * mu**3)
        ...     return jaxel.fit(moments, x, Normal(0, 5), 1.0)
        >>> jaxel.compare(exponential=skew(2.0), other=skew(0.5)).index[0]
        'exponential'
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | Sequence) else fits
    if not isinstance(given, Mapping):
        given = {f"model {number}": fit for number, fit in enumerate(given)}
    models: dict[str, MomentPosterior] = {**given, **named}
    refitted = {} if _have_same_equations(models) else with_all_equations(_models_of(models))
    show_phase("sampling")
    evidences = [
        (name in refitted and refitted[name].evidence) or fit.evidence()
        for name, fit in models.items()
    ]
    table = pd.DataFrame(evidences, pd.Index(list(models)))
    if np.isneginf(table["log_evidence"]).all():
        raise ValueError(
            "With the equations of all, no model has a parameter that the rows support. Add a "
            "model with the terms of all, or compare fewer."
        )
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["probability"] = softmax(table["log_evidence"].to_numpy())
    if refitted:
        table["equations_added"] = [", ".join(model.added) for model in refitted.values()]
    elif not any(model.df for model in models.values()):
        warn(
            "No model has an over-identifying restriction, so each fits the rows exactly, and the "
            "comparison is one of priors alone. State each model's restrictions as equations."
        )
    for name, fit in models.items():
        if not fit.converged:
            warn(f"{name} has not converged, so its evidence may miss part of the posterior.")
    return table.iloc[np.argsort(-table["log_evidence"], kind="stable")].rename_axis("model")


def _have_same_equations(models: dict[str, MomentPosterior]) -> bool:
    """Whether the fits share their equations.

    Formulas may differ in columns; all else is refused.
    """
    if len(models) < 2 or not all(isinstance(model, MomentPosterior) for model in models.values()):
        raise ValueError("compare takes two or more results of fit, regression, iv or quantreg.")
    for name, fit in models.items():
        fit._require_evidence()
        if not getattr(fit, "joint", True):
            raise ValueError(f"{name} has no joint posterior, and so no evidence: use joint=True.")
        if fit.fingerprint is None:
            raise ValueError(f"{name} was saved without its evidence: fit it again.")
    (first_name, first), *others = models.items()
    alike = [_are_alike(f"{first_name} and {name}", first, other) for name, other in others]
    return all(alike)  # `alike` is a list, so that every pair was checked


def _are_alike(pair: str, one: MomentPosterior, other: MomentPosterior) -> bool:
    ours, theirs = one.fingerprint or {}, other.fingerprint or {}
    are_formulas = all(isinstance(fit, FormulaResult) for fit in (one, other))
    is_known = "span" in ours and "span" in theirs  # older files keep only the columns
    if ours["scheme"] != theirs["scheme"] or not {*ours["columns"]} & {*theirs["columns"]}:
        raise ValueError(
            f"{pair} were not fitted to the same rows, with the same family, counts, survey "
            "weights, clusters, blocks and censoring. Fit both to the same data, without the rows "
            "in which either has a missing value, and restrict censored means at one limit."
        )
    responses = [getattr(fit, "response", None) for fit in (one, other)]
    if (
        ours["response"] != theirs["response"]
        if is_known
        else are_formulas and len({*responses}) > 1
    ):
        raise ValueError(
            f"{pair} have different values of the response ({' and '.join(map(str, responses))}), "
            "so their likelihoods are not comparable. Fit both to one response, in the same "
            "units and with the same effects absorbed."
        )
    kinds = [(sorted(getattr(x, "taus", ())), getattr(x, "bandwidth", None)) for x in (one, other)]
    if are_formulas and kinds[0] != kinds[1]:
        raise ValueError(
            f"{pair} are of different quantiles, or one is of the mean: fit both at the same taus, "
            "and with the same bandwidth."
        )
    if is_known:
        return one.equations == other.equations and np.allclose(
            ours["span"], theirs["span"], 1e-6, 0
        )
    if are_formulas:
        return one.equations == other.equations and {*ours["columns"]} == {*theirs["columns"]}
    if one.equations != other.equations:
        raise ValueError(
            f"{pair} have {one.equations} and {other.equations} equations, so their "
            "likelihoods are not comparable. Give both all the equations, and subtract a free "
            "parameter from each one that a model does not assert. To choose among the terms "
            "of a regression, use jaxel.select."
        )
    if _columns_used(one) != _columns_used(other):
        warn(
            f"{pair} use different columns of the data, so they may have different equations, and "
            "then their evidences cannot be compared. Give both the equations of all, and "
            "subtract a free parameter from each one that a model does not assert."
        )
    return True


def _columns_used(fit: MomentPosterior) -> set[str]:
    """The digests of the columns on which the moments depend; of all, if the fit was loaded."""
    model = fit._density and fit._density.model
    if not model or model.design is not None:
        return set((fit.fingerprint or {})["columns"])
    leaves = jax.tree.leaves(model.data)
    with analysis_scope():
        used = example_row(model.likelihood.moments, model.data, model.starts[0])[1]
    return set(column_digests([leaves[place] for place in used], len(leaves[0])))


def _models_of(fits: dict[str, MomentPosterior]) -> dict[str, Model]:
    models = {name: fit._density and fit._density.model for name, fit in fits.items()}
    if loaded := [name for name, model in models.items() if not model or model.design is None]:
        raise ValueError(
            f"The models have different equations, so each must be sampled again with those of "
            f"all. That needs a formula's result that was neither loaded from a file nor pickled "
            f"with a prior of your own: fit {loaded[0]} again here, and compare the new result."
        )
    return {name: model for name, model in models.items() if model}


class Refitted(NamedTuple):
    evidence: Evidence | None  # None if the model had all the equations already
    added: list[str]  # the columns whose equations it was given


def with_all_equations(models: dict[str, Model]) -> dict[str, Refitted]:
    """Sample again each model that lacks some of the others' equations, under its own prior."""
    designs = {name: model.design for name, model in models.items() if model.design is not None}
    if any(design.poisson_fit is not None for design in designs.values()):
        raise ValueError(
            'With `absorb` under link="log", a model\'s equations depend on its own fitted counts, '
            "so models with different terms or effects cannot share them. Test the terms with "
            "hypothesis() on the largest model."
        )
    first = next(iter(designs.values()))
    root = np.sqrt(first.row_weights)[:, None]
    root /= np.linalg.norm(root)
    stacked = np.hstack([multipliers_of(model) for model in models.values()])
    _, sizes, axes = np.linalg.svd(root * stacked, full_matrices=False)
    union = stacked @ (axes.T / np.maximum(sizes, SAME_SPAN))[:, sizes > SAME_SPAN]
    every = {name: z for design in designs.values() for name, z in _exogenous(design).items()}

    def outside(columns: dict[str, np.ndarray], basis: np.ndarray) -> list[str]:
        weighted = root * np.column_stack(list(columns.values()))
        left = weighted - root * basis @ np.linalg.lstsq(root * basis, weighted)[0]
        is_new = np.linalg.norm(left, axis=0) > SAME_SPAN * np.linalg.norm(weighted, axis=0)
        return [name for name, new in zip(columns, is_new, strict=True) if new]

    for name, design in designs.items():
        terms = dict(zip(design.columns, design.X.T, strict=True))
        endogenous = outside(terms, multipliers_of(models[name]))
        if denied := [term for term in endogenous if term not in outside(terms, union)]:
            raise ValueError(
                f"{name} takes {listing(denied)} as endogenous and another model does not, so they "
                "cannot share equations. " + BY_HAND
            )
        if models[name].prior.kind.is_improper:
            raise ValueError(IMPROPER)
    if not any(
        outside(dict(zip(one.columns, one.X.T, strict=True)), other.X)
        for one in designs.values()
        for other in designs.values()
    ):
        raise ValueError("The models have the same terms, and differ in instruments. " + BY_HAND)
    added = {name: outside(every, multipliers_of(model)) for name, model in models.items()}
    if first.censored is not None:
        whole = [model for name, model in models.items() if not added[name]]
        models = {
            name: _censored_as(model, whole[:1] or [*models.values()])
            for name, model in models.items()
        }
    return {
        name: Refitted(_evidence(name, model, union) if added[name] else None, added[name])
        for name, model in models.items()
    }


def _censored_as(model: Model, others: list[Model]) -> Model:
    """The model with censoring weights on all the others' terms, and the rows that all follow."""
    assert model.design is not None
    options, data = model.design.sampling_options, dict(model.likelihood.data)
    if "censoring_terms" in options:
        terms = [x.design.sampling_options["censoring_terms"] for x in others if x.design]
        options["censoring_terms"] = np.hstack(terms)
    if "is_followed" in data:
        data["is_followed"] = np.all([x.likelihood.data["is_followed"] for x in others], axis=0)
    sampling = sampling_design(len(model.design.y), **options)
    return replace(model, likelihood=replace(model.likelihood, data=data, sampling=sampling))


def _exogenous(design: RegressionDesign) -> dict[str, np.ndarray]:
    matrix = design.X if design.Z is None else design.Z
    return dict(zip(design.instruments or design.columns, matrix.T, strict=True))


def _evidence(name: str, model: Model, z: np.ndarray) -> Evidence:
    likelihood = model.likelihood
    likelihood = replace(
        likelihood, moments=_instrumented(likelihood.moments), data={**likelihood.data, "z": z}
    )
    equations = z.shape[1] * (1 if model.taus is None else len(model.taus))
    extended = replace(model.bare(), likelihood=likelihood, equations=equations)
    check_sampling_design(likelihood.sampling, equations, [])
    # A model that the added equations contradict lies far from its first fit, as it should.
    with analysis_scope(), warnings.catch_warnings(action="ignore", category=JaxelWarning):
        try:
            ((fields, _),) = posteriors([extended], "auto", RunOptions())
        except NoSupportError:
            return Evidence(-np.inf, 0.0)
    of_draws = {
        key: fields[key] for key in ("draws", "superchains", "problem", "known_diagnostics")
    }
    if not Posterior(**of_draws).converged:
        warn(f"With all the equations, {name} has not converged, so its evidence may be too low.")
    return estimate_evidence(fields["density"], None, 0)


def _instrumented(moments: Any) -> Any:
    """The same moments, with the data's `z` as their multipliers, as a regression's have."""
    if isinstance(moments, Flattened):
        return replace(moments, moments=_instrumented(moments.moments))
    return replace(moments, z="z") if isinstance(moments, Quantile) else moments
