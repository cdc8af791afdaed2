"""From a model to a result's fields: search, check, sample, and check again.

Everything here runs inside a float64 scope.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.pipeline._checkpoint import checkpoint_of
from jaxel.analysis.pipeline._checks import check_prior_suits_family, warn_if_prior_swamps
from jaxel.analysis.pipeline._evidence import Integrand, fingerprint_of
from jaxel.analysis.pipeline._far_mass import (
    check_tails,
    gap_with_mass,
    keeps_out_of_gaps,
    warn_unless_ruled_out,
)
from jaxel.analysis.pipeline._model import Model, explained
from jaxel.analysis.pipeline._shortcuts import bounds_of, merged_rows, with_rows_spread
from jaxel.analysis.pipeline._verdict import (
    check_after,
    estimate_of,
    overidentification,
    warn_of_unidentified,
)
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.inputs._follow_up import describe_censoring
from jaxel.driver._plan import RunOptions
from jaxel.driver._posterior import Draws, sample_posteriors
from jaxel.driver._sampling import CheckpointFile
from jaxel.driver._setup import Explored
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference._small_sample import Alone, SmallSample
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._modes import Exploration
from jaxel.kernels._target import Target
from jaxel.likelihood._likelihood import padded
from jaxel.results._report import Calibrated
from jaxel.results.effects._rows import Collection
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._placement import outgrows_one_device
from jaxel.runtime._progress import show_phase


def posteriors(
    models: Sequence[Model], sampler: str | None, options: RunOptions
) -> list[tuple[dict[str, Any], Exploration]]:
    """For each model, the fields that every posterior has, and what the search found.

    Several models of one shape run as ensembles, to equal lengths, with one checkpoint file each.
    """
    models, explorations, explored = zip(*prepared_fit(models, options.seed), strict=True)
    paths = [options.checkpoint] * len(models)
    if options.checkpoint is not None and len(models) > 1:
        paths = [f"{os.fspath(options.checkpoint)}.{number}" for number in range(len(models))]
    checkpoints: list[CheckpointFile | None] = [
        checkpoint_of(path, (model.data, model.names), model.names, model.design, model.taus)
        for path, model in zip(paths, models, strict=True)
    ]
    with explained(models[0]):
        draws = sample_posteriors(explored, sampler or "auto", options, checkpoints)
    return list(zip(map(_fields, models, explorations, explored, draws), explorations, strict=True))


def _fields(
    model: Model, exploration: Exploration, explored: Explored, draws: Draws
) -> dict[str, Any]:
    maximum, fields = exploration.maximum, checked(model, exploration, draws)
    has_hull = _has_hull(exploration.small_sample)
    if model.groups is None and has_hull:  # otherwise there is no evidence that could be compared
        plain = replace(explored.target.likelihood, limit=None)
        parts = (
            Target(plain, explored.target.logprior),
            model.prior.kind,
            draws.theta,
            exploration.modes,
        )
        fields |= {"fingerprint": fingerprint_of(model), "density": Integrand(*parts, model.bare())}
    fields |= model_fields(model)
    if model.groups is not None and model.taus is None:
        # A pooled regression's working coordinates are not easily found from the user's
        fields["kept_units"].working["draws"] = draws.theta
    return fields | {
        "draws": model.coordinates.unflatten(draws.theta),
        "estimate": estimate_of(model, exploration),
        "equations": maximum.rank if has_hull else model.equations,
        **maximum_fields(model, maximum, exploration.small_sample),
    }


def maximum_fields(
    model: Model, maximum: Maximum, small_sample: SmallSample | None
) -> dict[str, Any]:
    """What a posterior and an estimate both keep of the maximum, and of any calibration."""
    fields: dict[str, Any] = {"small_sample": None}
    if small_sample is not None:
        fields["small_sample"] = Calibrated(
            degrees=pd.Series(small_sample.degrees_of_scalars, model.names, name="degrees"),
            weight=float(small_sample.weight),
            freedom=small_sample.independent_freedom,
            alone=str(small_sample.alone or ""),
            crossed=small_sample.crossed,
        )
    if _has_hull(small_sample):
        weights = maximum.likelihood.sampling.trimmed(maximum.weights())
        return fields | {"weights": weights, **overidentification(maximum, model.statistic)}
    counts, df = model.likelihood.sampling.tally().counts, model.equations - len(maximum.top)
    untested = {"statistic": np.nan, "pvalue": np.nan} if df else {"statistic": 0.0, "pvalue": 1.0}
    return fields | {"weights": counts / counts.sum(), "df": df, **untested}


def _has_hull(small_sample: SmallSample | None) -> bool:
    return small_sample is None or small_sample.alone is not Alone.NO_HULL


def model_fields(model: Model) -> dict[str, Any]:
    """What a posterior and an estimate both keep of the rows, and of any formula and groups."""
    tally = (sampling := model.likelihood.sampling).tally()
    fields = {"rows": sampling.rows, "clusters": tally.size if tally.kind == "clusters" else None}
    if model.design is None:
        return fields
    kept = {"kept_units": KeptUnits.of(model)}
    if model.groups is None:
        return fields | design_fields(model.design) | kept
    clusters = model.design.row_options.get("clusters")
    replaced = {
        "clusters": None if clusters is None else int(clusters.max()) + 1,
        "terms": model.terms,
    }
    return design_fields(model.design) | replaced | kept | {"groups": model.groups}


def prepared_fit(models: Sequence[Model], seed: Any) -> list[tuple[Model, Exploration, Explored]]:
    """The models of one fit, each `prepared`, under the prior that they are to be sampled with.

    A flat default gives way to the weak prior if that keeps any model's posterior out of a gap. The
    search alone decides this, so a run has one prior from its first step, in all its ensembles.
    """
    given = [(model, *prepared(model, seed)) for model in models]
    gaps = [gap_with_mass(*part[:2]) if part[0].is_flat_by_default else None for part in given]
    if not any(gaps):
        return given
    weakened = [model.weakened() for model in models if model.weakened]
    weak = [(model, *prepared(model, seed)) for model in weakened]
    cured = [
        (gap, model)
        for gap, (model, exploration, _) in zip(gaps, weak, strict=True)
        if gap and keeps_out_of_gaps(model, exploration)
    ]
    if not cured:
        return given
    for gap, model in cured:
        warn_unless_ruled_out(gap, model.notes)
    words = f"{weakened[0].prior.words}, since a flat prior puts mass {cured[0][0].place}"
    return [
        (replace(model, prior=model.prior._replace(words=words)), found, explored)
        for model, found, explored in weak
    ]


def prepared(model: Model, seed: Any) -> tuple[Exploration, Explored]:
    """Find the posterior's modes and tails, and refuse a posterior that is improper."""
    show_phase("searching")
    sampling = model.likelihood.sampling
    check_prior_suits_family(sampling.family_name, model.prior.kind.is_improper)
    warn_if_prior_swamps(sampling, model.equations, model.notes)
    return model.searched(partial(_explored, seed))


def _explored(seed: Any, model: Model) -> tuple[Exploration, Explored]:
    likelihood = padded(model.likelihood)
    if outgrows_one_device(likelihood.sampling.rows, model.equations):
        likelihood = with_rows_spread(likelihood)
    exploration = model.explore(likelihood, generator_of(seed))
    warn_of_unidentified(model, exploration)
    check_tails(model, exploration, model.notes)
    small_sample = exploration.small_sample
    is_solved = small_sample is None or not small_sample.alone
    merged = merged_rows(model) if is_solved else None
    likelihood = replace(merged or likelihood, limit=small_sample.limit if small_sample else None)
    bounds = bounds_of(model, exploration) if is_solved and not merged else None
    return exploration, Explored(
        target=Target(likelihood, model.prior.logdensity, model.split, bounds),
        modes=exploration.modes,
        is_smooth=exploration.maximum.is_smooth,
        equations=model.equations,
        theta1_size=model.theta1_size,
        reported=model.reported,
        # A model's specialised moves assume a single mode, so use the general ones if the search
        # found more.
        moves=model.moves if exploration.sample is None and is_solved and not merged else (),
    )


def checked(model: Model, exploration: Exploration, draws: Draws) -> dict[str, Any]:
    """Check the draws against the search, and give a `Posterior`'s fields other than `draws`."""
    notes = model.notes + draws.notes
    return check_after(model, exploration, draws.theta, draws.logdensity, notes) | {
        "sampler": draws.sampler,
        "moves": draws.moves,
        "superchains": draws.superchains,
        "known_diagnostics": draws.diagnostics,
        "prior": model.prior.words,
        "notes": notes,
    }


def design_fields(design: RegressionDesign | None) -> dict[str, Any]:
    if design is None:
        return {}
    return {
        "terms": list(design.columns),
        "absorbed": design.absorbed,
        **fitted_rows(design),
    }


def fitted_rows(design: RegressionDesign) -> dict[str, Any]:
    """The fields of every formula's result.

    Stand-ins, which hold another row's values, are left out.
    """
    shown = ~design.is_stand_in if design.is_stand_in.any() else slice(None)
    return {
        "response": design.response,
        "response_labels": design.response_labels,
        "encoder": design.encoder,
        "rows": int((~design.is_stand_in).sum()),
        "X": design.X[shown],
        "y": design.y[shown],
        "frame": design.frame[shown].reset_index(drop=True),
        "offset": None if design.offset is None else design.offset[shown],
        "trials": None if design.trials is None else design.trials[shown],
        "left_out": design.left_out,
        "row_weights": design.row_weights[shown],
        "collection": Collection.of(design),
        "censoring": describe_censoring(design),
    }
