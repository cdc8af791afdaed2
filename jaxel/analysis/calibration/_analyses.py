"""Which analysis a calibration runs on each data set."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jaxel.analysis.moments._model import moment_model
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline.priors._by_term import chosen_prior
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._read import read_design
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.designs._blocks import Blocks

# The options of each analysis that `calibrate` does not name itself.
OPTIONS = {
    "fit": {"constraints"},
    "quantreg": {
        "taus",
        "prior",
        "censored",
        "censored_by",
        "joint",
        "bandwidth",
        "shared",
        "shrink",
        "noncrossing",
    },
    "regression": {"prior", "censored", "censored_by", "link", "absorb"},
}


def model_builder(
    moments: Moments | str,
    logprior_fn: Any,
    family: str,
    blocks: Blocks | None,
    extras: dict[str, Any],
    options: dict[str, Any],
) -> Callable[[Any, PyTree], list[Model]]:
    """`(data, truth) -> models`: one, or one for each level that is sampled on its own.

    The truth is the guess where the analysis needs one.
    """
    name = (
        "fit" if not isinstance(moments, str) else "quantreg" if "taus" in options else "regression"
    )
    if unknown := set(options) - OPTIONS[name]:
        raise ValueError(
            f"calibrate runs {name} here, which takes no `{min(unknown)}`: its own options are "
            f"{', '.join(sorted(OPTIONS[name]))}."
        )
    options = options | {"family": family, "blocks": blocks}
    if not isinstance(moments, str):
        return lambda data, truth: [
            moment_model(moments, data, truth, logprior_fn=logprior_fn, **options, **extras)
        ]

    options["prior"] = chosen_prior(options.get("prior"), logprior_fn)
    extras = extras | {name: options.pop(name, None) for name in ("censored", "censored_by")}
    absorb = options.pop("absorb", None)
    if name == "quantreg":
        options["taus"] = checked_levels(options["taus"])

    def build(frame: Any, _: PyTree) -> list[Model]:
        design = read_design(moments, frame, extras, absorb)
        if name == "quantreg":
            return quantile_models(design, **options).models
        return [regression_model(design, **options)]

    return build
