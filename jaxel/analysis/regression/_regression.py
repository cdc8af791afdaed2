"""Regression and instrumental variables from a formula."""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxel.analysis.pipeline._checkpoint import resumes_released
from jaxel.analysis.pipeline._checks import suggest_absorbing
from jaxel.analysis.pipeline._options import FormulaKeywords, explains_keywords, sampling_and_run
from jaxel.analysis.pipeline._run import posteriors
from jaxel.analysis.pipeline._term_prior import chosen_prior
from jaxel.analysis.regression._instruments import instrument_fields
from jaxel.analysis.regression._model import regression_model
from jaxel.analysis.regression._result import PooledRegression, Regression
from jaxel.driver._plan import RunOptions
from jaxel.formulas._read import read_design
from jaxel.formulas.design._design import RegressionDesign
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import reporting


@explains_keywords
@reporting
def regression(
    formula: Any,
    frame: Any,
    *,
    link: str = "identity",
    prior: Any = None,
    logprior_fn: Any = None,
    absorb: str | Sequence[str] | None = None,
    dispersion: bool = True,
    small_sample: bool = True,
    sampler: str | None = "auto",
    **options: Unpack[FormulaKeywords],
) -> Regression:
    """The posterior of a regression's coefficients, with nothing assumed of the errors' spread.

    Args:
        formula: Such as `"y ~ x + C(group)"`; or `"y ~ x + (1 + x | school)"`, for effects that
            are partially pooled. Or an array `X`, to which an intercept is added.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        link: `"identity"`, `"log"` for counts, or `"logit"` or `"probit"` for a response of two
            labels, one between 0 and 1, or `cbind(successes, failures)`.
        prior: `"flat"`; `"weak"`; a NumPyro distribution for all coefficients; or a dict of these
            by term, which may name sds such as `"sd(Intercept | school)"`. It is in the data's
            units. The default is flat, but weak under strata, a `population` or censoring.
        logprior_fn: The log prior of the vector of coefficients, in place of `prior`.
        absorb: Columns whose levels each have an effect that is not of interest, under the
            identity or log link. The rows are clustered on the first, unless `clusters` is given.
        dispersion: Let pooled counts or trials vary more within a group than Poisson's or the
            binomial law allows. False gives `glmer`'s model. No other fit assumes a variance.
        small_sample: Calibrate the likelihood, so that intervals hold with few rows, clusters or
            groups, and where a few of them carry a term. False gives plain empirical likelihood.
        sampler: As in `fit`.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> result = jaxel.regression("y ~ x", {"x": x, "y": 2 * x + x * noise})
        >>> round(result.summary().loc["x", "mean"])
        2
    """
    refuse_tracing("regression", "jaxel.sample, with a ready equation")
    sampling, run = sampling_and_run(options)
    design = read_design(formula, frame, sampling, absorb, small_sample, link)
    if design.Z is not None:
        raise ValueError("The formula has instruments in brackets: pass it to jaxel.iv.")
    return _regress(design, link, chosen_prior(prior, logprior_fn), sampler, run, dispersion)


@explains_keywords
@reporting
def iv(
    formula: str,
    frame: Any,
    *,
    prior: Any = None,
    logprior_fn: Any = None,
    absorb: str | Sequence[str] | None = None,
    small_sample: bool = True,
    sampler: str | None = "auto",
    **options: Unpack[FormulaKeywords],
) -> Regression:
    """The posterior of a linear model with instruments, beside two-stage least squares.

    Args:
        formula: `"y ~ w + [x ~ z1 + z2]"`: `x` is endogenous, and `z1` and `z2` its instruments.
        frame: A pandas or polars frame, or a dict of columns.
        prior: As in `regression`, but it must be proper. The default, which `"weak"` names here, is
            a Cauchy distribution about least squares, with one row's information.
        logprior_fn: The log prior of the vector of coefficients, in place of `prior`.
        absorb: As in `regression`.
        small_sample: As in `regression`.
        sampler: As in `fit`.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel, numpy as np
        >>> z, hidden = np.random.default_rng(0).normal(size=(2, 300))
        >>> frame = {"z": z, "x": z + hidden, "y": 2 * (z + hidden) + 2 * hidden}
        >>> round(jaxel.iv("y ~ [x ~ z]", frame).summary().loc["x", "mean"])
        2
    """
    refuse_tracing("iv", "jaxel.sample, with a ready equation")
    sampling, run = sampling_and_run(options)
    design = read_design(formula, frame, sampling, absorb, small_sample)
    if design.Z is None:
        raise ValueError(
            "The formula has no instruments: write 'y ~ w + [x ~ z1 + z2]', or use "
            "jaxel.regression."
        )
    return _regress(design, "identity", chosen_prior(prior, logprior_fn), sampler, run)


@resumes_released
def _regress(
    design: RegressionDesign,
    link: str,
    prior: Any,
    sampler: str | None,
    run: RunOptions,
    dispersion: bool = True,
) -> Regression:
    suggest_absorbing(design, link)
    with analysis_scope():
        model = regression_model(design, link, prior, dispersion)
        ((fields, exploration),) = posteriors([model], sampler, run)
        instruments = {} if design.Z is None else instrument_fields(model, exploration)
    result = (PooledRegression if design.groupings else Regression)(
        **fields, **instruments, link=link
    )
    result._warn_unless_converged()
    return result
