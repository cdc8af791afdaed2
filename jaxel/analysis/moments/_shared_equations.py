"""The evidence of formulas with different terms, when each carries the equations of all.

A model that leaves a term out asserts that its residuals are unrelated to that term. Only with
that equation among its own can the data speak against it.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxel.analysis.pipeline._checks import check_sampling_design
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._run import posteriors
from jaxel.analysis.pipeline.evidence._evidence import IMPROPER, Evidence, estimate_evidence
from jaxel.analysis.pipeline.evidence._fingerprint import multipliers_of
from jaxel.driver._sampling import RunOptions
from jaxel.equations._quantile import Quantile
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.host_search._support import NoSupportError
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._posterior import Posterior
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._warnings import JaxelWarning, listing, warn

# A unit column this close to the span of others adds no equation to theirs.
SAME_SPAN = 1e-6
# The cure where formulas cannot share their equations.
BY_HAND = (
    "To weigh whether an equation holds, write both models for jaxel.fit with all the equations, "
    "and subtract a free parameter from each one that a model does not assert."
)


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
