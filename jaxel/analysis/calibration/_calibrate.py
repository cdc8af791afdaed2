"""Can this interval be trusted? Fit many simulated data sets, and count."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.calibration._result import MAX_R_HAT, MIN_ESS, Calibration
from jaxel.analysis.calibration._study import Replicate, Study
from jaxel.analysis.moments._fit import moment_model
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._term_prior import chosen_prior
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.driver._plan import RunOptions
from jaxel.equations._quantile import checked_levels
from jaxel.formulas._read import read_design
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.designs._keywords import ResponseKeywords, SamplingKeywords
from jaxel.likelihood.designs._temperature import TAKEN_BY
from jaxel.runtime._arguments import require_count
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._progress import progress_bar
from jaxel.runtime._warnings import ConvergenceWarning, JaxelWarning, warn

# This many data sets are held, and sampled side by side, at a time.
BATCH = 32
# Warn if over this share of the data sets is unconverged. Fewer cannot move a coverage by one
# point.
UNCONVERGED_SHARE = 0.01
# Warn if over this share of the data sets drew a warning. Ordinary ones do now and then.
WARNED_SHARE = 0.05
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


def calibrate(
    simulate: Callable[[np.random.Generator], tuple[Any, PyTree]],
    moments: Moments | str,
    logprior_fn: Any = None,
    *,
    datasets: int = 500,
    sampler: str | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    progress: bool | None = None,
    **analysis: Any,
) -> Calibration:
    """Fit many simulated data sets at once, and see how often the intervals hold the truth.

    With a fixed truth this measures frequentist coverage. With the truth drawn from the prior it is
    Monahan and Boos's check: a valid posterior's probability below the truth is uniform.

    Each data set goes through the checks, default prior and search of the analysis itself, and then
    through a short run of its moves, as in `sample`. None is dropped: one that the analysis refuses
    counts as a miss, and those that did not converge or drew a warning are counted and reported.

    Args:
        simulate: `simulate(rng)` takes a `numpy.random.Generator` and returns `(data, theta)`: a
            data set and the true parameter. With a formula that is an array shaped like the
            coefficients, or a dict of the terms to check.
        moments: `moments(row, theta)`, a ready equation or a `Split`, for `fit`. Or a formula:
            for `quantreg` if `taus` is given, `iv` if it has instruments, and else `regression`.
        logprior_fn: As in that analysis.
        datasets: How many to simulate. 500 measure a coverage of 95% to within one point.
        sampler: As in that analysis.
        seed: An integer or a JAX key. It fixes both the data sets and the draws.
        chains: Chains for each data set; 4 by default.
        draws: Draws from each chain; by default 250, and more for many parameters.
        warmup: Steps of tuning in each chain.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
        **analysis: That analysis's other options: `family` and the sampling design, such as
            `clusters`; `constraints`; or `taus`, `link`, `prior`, `absorb` and the like.

    Examples:
        >>> import jaxel
        >>> simulate = lambda rng: (rng.normal(3.0, 1.0, size=50), 3.0)
        >>> check = jaxel.calibrate(simulate, jaxel.equations.mean(), datasets=32)
        >>> bool(check.summary().loc["theta", "coverage"] > 0.8)
        True
    """
    datasets = require_count("datasets", datasets, 2)
    options = RunOptions(seed, chains, draws, warmup)
    build = model_builder(moments, logprior_fn, analysis)
    study, outcomes = Study(simulate, build, sampler, options), []
    with analysis_scope(), progress_bar(datasets, progress) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxelWarning)  # each data set keeps its own
        bar.unit = " data sets"
        for first in range(0, datasets, BATCH):
            outcomes += study.run(range(first, min(first + BATCH, datasets)))
            bar.update(len(outcomes) - bar.n)
    *by_scalar, failures, notes, _ = zip(*outcomes, strict=True)
    arrays = (np.array(values)[:, study.checked] for values in by_scalar)
    fields: dict = dict(zip(Replicate._fields, arrays, strict=False))
    result = Calibration(
        names=np.array(study.names)[study.checked].tolist(),
        solver_failures=np.array(failures),
        warned=np.array([*map(bool, notes)]),
        **fields,
    )
    _warn_of_failures(result, outcomes)
    return result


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


def _warn_of_failures(result: Calibration, outcomes: Sequence[Replicate]) -> None:
    total = len(outcomes)
    if refusals := [outcome.refusal for outcome in outcomes if outcome.refusal]:
        warn(
            f"{len(refusals)} of {total} data sets have no posterior, and count as misses. The "
            f"first: {refusals[0]}",
            result.notes,
        )
    if (unconverged := (result.started & ~result.converged).sum()) > UNCONVERGED_SHARE * total:
        warn(
            f"{unconverged} of {total} data sets have an R-hat above {MAX_R_HAT} or fewer than "
            f"{MIN_ESS} effective draws. They are counted as they are. Raise draws= and warmup=.",
            result.notes,
            ConvergenceWarning,
        )
    notes = [outcome.notes[0] for outcome in outcomes if outcome.notes]
    if len(notes) > WARNED_SHARE * total or (notes and result.solver_failures.any()):
        warn(
            f"{len(notes)} of {total} data sets drew a warning. The first: {notes[0]}", result.notes
        )
