"""Regression and instrumental variables from a formula."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxel.analysis.pipeline._design_checks import (
    check_groups,
    check_response,
    require_unbroken_series,
    row_weights,
)
from jaxel.analysis.pipeline._inputs import NotIdentifiedError
from jaxel.analysis.pipeline._priors import Prior, read_prior
from jaxel.analysis.pipeline._run import run_fit
from jaxel.analysis.pipeline._sampling_checks import check_prior_suits_family, check_sampling_design
from jaxel.analysis.regression._result import Regression
from jaxel.equations import _regression as ready
from jaxel.formulas._formula import Design, read_design, require_full_rank
from jaxel.inference.mcmc._sampling import RunOptions
from jaxel.inference.search._support import NoSupportError
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._design import Blocks, sampling_design
from jaxel.runtime._memory import require_memory_for_solves

# The prior sd of a standardised coefficient in `iv`, as in rstanarm's weakly informative default.
PRIOR_SCALE = 2.5


def regression(
    formula: Any,
    frame: Any,
    *,
    link: str = "identity",
    logprior_fn: Any = None,
    sampler: str = "auto",
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Regression:
    """The posterior of a regression's coefficients, with nothing assumed of the errors' spread.

    Args:
        formula: Such as `"y ~ x + C(group)"`. Or an array `X`, to which an intercept is added.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        link: `"identity"`, `"logit"` for a response between 0 and 1, or `"log"` for counts.
        logprior_fn: The log prior of the vector of coefficients, in the data's units, or a NumPyro
            distribution. Flat by default.
        sampler: As in `fit`.
        family: As in `quantreg`, as are all the options that follow.

    Examples:
        >>> import jaxel, numpy as np
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> result = jaxel.regression("y ~ x", {"x": x, "y": 2 * x + x * noise})
        >>> round(result.summary().loc["x", "mean"])
        2
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    check_prior_suits_family(family, logprior_fn)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    design = read_design(formula, frame, extras)
    if design.Z is not None:
        raise ValueError("The formula has instruments in brackets: pass it to jaxel.iv.")
    return _regress(design, link, logprior_fn, sampler, family, blocks, options)


def iv(
    formula: str,
    frame: Any,
    *,
    logprior_fn: Any = None,
    sampler: str = "auto",
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Regression:
    """The posterior of a linear model with instruments, beside two-stage least squares.

    Args:
        formula: `"y ~ w + [x ~ z1 + z2]"`: `x` is endogenous, and `z1` and `z2` its instruments.
        frame: A pandas or polars frame, or a dict of columns.
        logprior_fn: As in `regression`, but it must be proper. By default each coefficient of the
            standardised variables is normal about 0 with sd 2.5.
        sampler: As in `fit`.
        family: As in `quantreg`, as are all the options that follow.

    Examples:
        >>> import jaxel, numpy as np
        >>> z, hidden = np.random.default_rng(0).normal(size=(2, 300))
        >>> frame = {"z": z, "x": z + hidden, "y": 2 * (z + hidden) + 2 * hidden}
        >>> round(jaxel.iv("y ~ [x ~ z]", frame).summary().loc["x", "mean"])
        2
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    design = read_design(formula, frame, extras)
    if design.Z is None:
        raise ValueError(
            "The formula has no instruments: write 'y ~ w + [x ~ z1 + z2]', or use "
            "jaxel.regression."
        )
    return _regress(design, "identity", logprior_fn, sampler, family, blocks, options)


def _regress(
    design: Design,
    link: str,
    logprior_fn: Callable | None,
    sampler: str,
    family: str,
    blocks: Blocks | None,
    options: RunOptions,
) -> Regression:
    notes, weights = list(design.notes), row_weights(design.extras, len(design.y))
    require_unbroken_series(design, blocks)
    require_full_rank(design)
    check_response(design, link)
    # An orthonormal basis gives the same likelihood, and the solver its quickest steps.
    z = design.X if design.Z is None else design.Z
    z = z / np.abs(z).max(axis=0)
    z = z @ np.linalg.inv(np.linalg.qr(z, mode="r"))
    guess = _classical_fit(design, z, weights, link)

    with jax.enable_x64(True):
        sampling = sampling_design(len(z), family=family, blocks=blocks, **design.extras)
        require_memory_for_solves(*z.shape)
        check_sampling_design(sampling, z.shape[1], notes)
        check_groups(design, link, "Intervals for such a level are too narrow.", notes)
        prior = read_prior(logprior_fn, None, guess, notes)
        if design.Z is not None and logprior_fn is None:
            prior = _weakly_informative(prior, design, weights)
        moments = ready.Regression("x", "y", "z", "z", ready.INVERSE_LINKS[link])
        data = jax.device_put({"x": design.X, "y": design.y, "z": z})
        likelihood, terms = Likelihood(moments, data, sampling), list(design.columns)
        try:
            fields = run_fit(likelihood, z.shape[1], prior, terms, sampler, options, notes)
        except (NoSupportError, NotIdentifiedError) as error:
            if link == "identity":
                raise
            raise ValueError(
                f"{error} With link={link!r}, a common cause is that the terms separate the values "
                f"of {design.response} perfectly: then drop a term."
            ) from None
    result = Regression(
        **fields,
        terms=terms,
        response=design.response,
        link=link,
        two_stage=None if design.Z is None else guess,
        encoder=design.encoder,
        X=design.X,
    )
    result._warn_unless_converged()
    return result


def _classical_fit(design: Design, z: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
    """Two-stage least squares; for another link, the same on the link of a softened response."""
    y, root = design.y, np.sqrt(weights)
    if link != "identity":
        softened = (y + np.average(y, weights=weights)) / 2
        y = np.log(softened / (1 - softened) if link == "logit" else softened)
    span, sizes = np.linalg.qr(z * root[:, None])[0].T * root, np.abs(design.X).max(axis=0)
    return np.linalg.lstsq(span @ design.X / sizes, span @ y)[0] / sizes


def _weakly_informative(prior: Prior, design: Design, weights: np.ndarray) -> Prior:
    table = np.column_stack([design.X, design.y])
    means = np.average(table, axis=0, weights=weights) * (design.intercept is not None)
    sds = np.sqrt(np.average((table - means) ** 2, axis=0, weights=weights))
    matrix, shift = np.diag(sds[:-1]), np.zeros(len(design.columns))
    if design.intercept is not None:  # its prior is on the fit at the means
        matrix[design.intercept], shift[design.intercept] = means[:-1], means[-1]
    scale = PRIOR_SCALE * sds[-1]
    constant = np.linalg.slogdet(matrix / scale)[1]
    density = Partial(_normal_logdensity, matrix / scale, shift / scale, constant)
    return prior._replace(logdensity=density, kind="normalised")


def _normal_logdensity(matrix: Array, shift: Array, constant: Array, beta: Array) -> Array:
    return constant - jnp.sum((matrix @ beta - shift) ** 2 + jnp.log(2 * jnp.pi)) / 2
