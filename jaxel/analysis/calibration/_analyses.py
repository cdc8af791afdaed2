"""Which analysis a calibration runs on each data set."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jaxel.analysis.moments._fit import moment_model
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._term_prior import chosen_prior
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._read import read_design
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.designs._keywords import ResponseKeywords, SamplingKeywords
from jaxel.likelihood.designs._temperature import TAKEN_BY

# Each analysis's options, beside the sampling design's and those that `calibrate` names itself.
OWN_OPTIONS = {
    "fit": {"constraints", "small_sample"},
    "quantreg": {
        "taus",
        "prior",
        "joint",
        "bandwidth",
        "shared",
        "shrink",
        "noncrossing",
        "small_sample",
    },
    "regression": {"prior", "link", "absorb", "dispersion", "small_sample"},
}


def model_builder(
    moments: Moments | str, logprior_fn: Any, options: dict[str, Any]
) -> Callable[[Any, PyTree], list[Model]]:
    """The function `(data, truth) -> models`, for the analysis that these arguments call for.

    It gives one model, or one for each quantile level that is sampled on its own. `fit` takes the
    truth as its guess.
    """
    analysis, keywords = "fit", SamplingKeywords.__annotations__
    if isinstance(moments, str):
        analysis = "quantreg" if "taus" in options else "regression"
        keywords = ResponseKeywords.__annotations__
    sampling = {name: value for name, value in options.items() if name in keywords}
    options = {name: value for name, value in options.items() if name not in keywords}
    if "temperature" in options:
        raise ValueError(f"calibrate runs {analysis} here, which takes no temperature. {TAKEN_BY}")
    if unknown := set(options) - OWN_OPTIONS[analysis]:
        raise ValueError(
            f"calibrate runs {analysis} here, which takes no `{min(unknown)}`: its own options are "
            f"{', '.join([*sorted(OWN_OPTIONS[analysis]), *keywords])}."
        )
    if not isinstance(moments, str):
        return lambda data, truth: [
            moment_model(moments, data, truth, logprior_fn, sampling=sampling, **options)
        ]

    options["prior"] = chosen_prior(options.get("prior"), logprior_fn)
    absorb = options.pop("absorb", None)
    if analysis == "quantreg":
        options["taus"] = checked_levels(options["taus"])
    small_sample = analysis == "regression" and options.pop("small_sample", True)

    def build(frame: Any, _: PyTree) -> list[Model]:
        link = options.get("link", "identity")
        design = read_design(moments, frame, sampling, absorb, small_sample, link)
        if analysis == "quantreg":
            return quantile_models(design, **options).models
        return [regression_model(design, **options)]

    return build
