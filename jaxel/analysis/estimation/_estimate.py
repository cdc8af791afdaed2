"""Maximum empirical likelihood, with no prior."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxel.analysis.estimation._formula_result import (
    FormulaEstimate,
    PooledEstimate,
    arrays_to_save,
)
from jaxel.analysis.estimation._profiles import (
    Profiles,
    linear_function,
    plain_family,
    profiles_of,
    threshold_of,
)
from jaxel.analysis.estimation._result import Estimate
from jaxel.analysis.moments._fit import moment_model
from jaxel.analysis.pipeline._checks import suggest_absorbing
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._options import explains_keywords
from jaxel.analysis.pipeline._run import maximum_fields, model_fields
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.regression._instruments import first_stage
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design
from jaxel.inference.search.host._profile import describe_set
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.designs._keywords import ResponseKeywords
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import reporting, warn

# The confidence level at which rival maxima and weak instruments draw a warning.
LEVEL = 0.95


@explains_keywords
@reporting
def estimate(
    moments: Moments | str,
    data: Any,
    guess: PyTree = None,
    *,
    link: str = "identity",
    absorb: str | Sequence[str] | None = None,
    dispersion: bool = True,
    small_sample: bool | None = None,
    seed: Any = 0,
    progress: bool | None = None,
    **sampling: Unpack[ResponseKeywords],
) -> Estimate:
    """The maximum empirical likelihood estimate, with its covariance, profile intervals and tests.

    The search starts from many points, and warns of other maxima about as high. Where the moments
    jump, as indicators do, it is random, and the covariance comes from secants.

    Beside the usual families it takes `family="extended"`. Extended EL has EL's estimate, wider
    intervals in small samples, and no infinite statistic. Censoring needs a formula.

    Args:
        moments: A formula as in `regression` or `iv`; or `moments(row, theta)`, a ready equation,
            or a `Split`.
        data: A frame; or, without a formula, any pytree of arrays with the rows on the first axis.
        guess: Without a formula, any pytree of numbers. It may lie outside the support.
        link: With a formula, as in `regression`.
        absorb: With a formula, as in `regression`.
        dispersion: With a formula, as in `regression`.
        small_sample: As in `regression`. By default it is true for a formula alone.
        seed: An integer or a JAX key, for the search.
        progress: Show the call's progress. By default, only in a terminal or a notebook.
        **sampling: The family and the sampling design. See "Shared options" in the manual.

    Examples:
        >>> import jaxel
        >>> fitted = jaxel.estimate(lambda x, mu: x - mu, [1.0, 2.0, 3.0, 4.0, 10.0], 0.0)
        >>> print(f"{fitted.theta:.4f}", "{:.4f} {:.4f}".format(*fitted.interval()))
        4.0000 2.0611 7.2384
        >>> fitted = jaxel.estimate("y ~ 1", {"y": [1.0, 2.0, 3.0, 4.0, 10.0]})
        >>> print(f"{fitted.test('Intercept = 3').statistic:.4f}")
        0.6797
    """
    refuse_tracing("estimate", "jaxel.laplace(moments, data, None, guess)")
    family = sampling.get("family", "el")
    options = {**sampling, "family": plain_family(family)}
    censoring = {name: options.get(name) for name in ("censored", "censored_by", "censoring")}
    _check_arguments(moments, data, guess, link=link, absorb=absorb, **censoring)
    small_sample = isinstance(moments, str) if small_sample is None else small_sample
    with analysis_scope():
        if not isinstance(moments, str):
            model = moment_model(moments, data, guess, sampling=options, small_sample=small_sample)
            kept = KeptUnits.of_moments(model, data, options)
            return Estimate(**_fields(model, family, seed), kept_units=kept)
        design = read_design(moments, data, options, absorb, small_sample, link)
        suggest_absorbing(design, link)
        model = regression_model(design, link, dispersion=dispersion)
        if design.groupings:
            return PooledEstimate.of(model, family, link)
        fields = _fields(model, family, seed)
        fields["first_stage"] = None if design.Z is None else first_stage(model)
        return FormulaEstimate(**fields, link=link, working=arrays_to_save(model))


def _check_arguments(moments: Any, data: Any, guess: PyTree, link: str, **options: Any) -> None:
    if isinstance(moments, str):
        if guess is not None:
            raise ValueError("A formula needs no `guess`: call estimate(formula, frame).")
        return
    if isinstance(data, str):
        raise ValueError("The formula comes first, and the frame second: swap the arguments.")
    if guess is None:
        raise ValueError(
            "A moment function needs a `guess`, which gives the parameter its shape: call "
            "estimate(moments, data, guess), or pass a formula such as 'y ~ x'."
        )
    for name, value in (options | {"link": None if link == "identity" else link}).items():
        if value is not None:
            raise ValueError(f"`{name}` needs a formula, such as 'y ~ x', in place of the moments.")


def _fields(model: Model, family: str, seed: Any) -> dict[str, Any]:
    profiles = profiles_of(model, family, seed)
    maximum, sampling = profiles.maximum, model.likelihood.sampling
    _warn_of_weak_instruments(model, profiles)
    return {
        "theta": model.coordinates.unflatten(maximum.top),
        "covariance": profiles.root @ profiles.root.T,
        "maxima": _maxima(model, profiles),
        "notes": model.notes,
        "family": family,
        "sampling": sampling.describe(),
        "profiles": profiles,
        **maximum_fields(model, maximum, profiles.small_sample),
        **model_fields(model),
    }


def _maxima(model: Model, profiles: Profiles) -> pd.DataFrame | None:
    """With a warning, the estimate and the other maxima that the data do not reject beside it."""
    maximum = profiles.maximum
    least = maximum.height - threshold_of(LEVEL) / 2
    rivals = [(point, height) for point, _, height in maximum.others if height > least]
    if not rivals:
        return None
    points, heights = zip((maximum.top, maximum.height), *rivals, strict=True)
    table = pd.DataFrame([*map(profiles.scalars, points)], columns=model.names)
    distances = np.abs(table.iloc[1] - table.iloc[0]) / np.linalg.norm(profiles.root, axis=1)
    name = model.names[int(distances.argmax())]
    warn(
        f"The likelihood has {len(table)} maxima that the data do not tell apart: {name} is "
        f"{table[name][0]:.4g} at the estimate and {table[name][1]:.4g} at the next. See .maxima "
        "and .confidence_set(); add an equation, or change the parameters, to leave one.",
        model.notes,
    )
    table.insert(len(model.names), "-2 log R", np.abs(heights) * 2, allow_duplicates=True)
    return table


def _warn_of_weak_instruments(model: Model, profiles: Profiles) -> None:
    if model.design is None or model.design.instruments is None:
        return
    for name, unit in zip(model.names, np.eye(len(model.names)), strict=True):
        if name not in model.design.instruments:
            (pieces,) = profiles.sets([linear_function(unit)], LEVEL, False)
            if len(pieces) > 1 or np.isinf(pieces).any():
                warn(
                    f"The instruments for {name} are weak: its {LEVEL:.0%} confidence set is "
                    f"{describe_set(pieces)}. Report that set, and not the standard errors.",
                    model.notes,
                )
