"""Variable selection in a regression, from a formula or arrays."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxel.analysis.pipeline._design_checks import (
    check_groups,
    check_response,
    require_unbroken_series,
    row_weights,
)
from jaxel.analysis.pipeline._tracing import traced
from jaxel.analysis.selection._result import Selection
from jaxel.analysis.selection._run import check_candidates, run_selection, standardised
from jaxel.formulas._formula import Design, Term, read_design
from jaxel.formulas._text import listing
from jaxel.inference.mcmc._sampling import RunOptions
from jaxel.kernels.selection._model import build_model
from jaxel.kernels.selection._model_space import ModelPosition, beta_binomial, laplace_mixture
from jaxel.likelihood.designs._design import Blocks


def select(
    formula: Any,
    frame: Any,
    *,
    keep: str | Sequence[str] = (),
    link: str = "identity",
    method: str = "jump",
    model_prior: Callable | None = None,
    beta_prior: Callable | None = None,
    variance_prior: Callable | None = None,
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
) -> Selection:
    """The posterior over which terms a regression needs. There is always an intercept.

    The columns of a term enter and leave together, and an interaction needs its main effects.

    Args:
        formula: Such as `"y ~ ."`. Or an array `X`, whose columns are the terms.
        frame: A pandas or polars frame, or a dict of columns. With an array `X`, the response.
        keep: The terms that are in every model.
        link: `"identity"`, `"logit"` for a response between 0 and 1, or `"log"` for counts.
        method: `"jump"` for reversible jump; `"enumerate"`, for up to 4,096 models or a little
            more, to find each one's evidence by importance sampling; or `"paper"` for reversible
            jump with the paper's own moves and step sizes.
        model_prior: As in `reversible_jump`, on standardised variables, as are the next two.
        beta_prior: By default the paper's, as is `model_prior`.
        variance_prior: By default `1 / variance`.
        family: As in `quantreg`, as are all the options that follow. By default there are 16
            chains, and a draw is four sweeps. Enumeration makes no use of `warmup` or `thin`.

    Examples:
        >>> import jaxel, numpy as np
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> jaxel.select("y ~ .", {"a": a, "b": b, "y": a + noise}).median_model
        ('a',)
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    design = read_design(formula, frame, extras)
    terms, notes = _candidate_terms(design), list(design.notes)
    names = [term.name for term in terms]
    places = [column for term in terms for column in term.columns]
    columns = [design.columns[place] for place in places]

    require_unbroken_series(design, blocks)
    sampling = {"family": family, "blocks": blocks, **design.extras}
    check_candidates(len(places), len(design.y), link == "identity", sampling, notes)
    check_response(design, link)
    X, x_means, x_sds = standardised(design.X[:, places], columns, design.extras)
    check_groups(design, link, _RARE_LEVEL, notes)
    y, y_mean, y_sd, guess = design.y, 0.0, 1.0, np.zeros(len(places) + 1)
    if link == "identity":
        y, y_mean, y_sd = standardised(y, [design.response], design.extras)
    else:
        mean = np.average(y, weights=row_weights(design.extras, len(y)))
        guess[0] = np.log(mean / (1 - mean) if link == "logit" else mean)

    with jax.enable_x64(True):
        mask = np.zeros(len(terms), bool)
        model = build_model(
            X,
            y,
            link=link,
            intercept=True,
            guess=guess,
            terms=[number for number, term in enumerate(terms) for _ in term.columns],
            keep=_numbers_of(keep, names),
            needs={i: _numbers_of(term.needs, names) for i, term in enumerate(terms)},
            model_prior=_prior(model_prior, beta_binomial, (mask, mask), notes),
            beta_prior=_prior(beta_prior, laplace_mixture, (guess, guess != 0), notes),
            variance_prior=_prior(variance_prior, _scale_free, (1.0,), notes),
            **sampling,
        )
        position, fields = run_selection(model, method, options, notes)

    slopes = position.beta[..., 1:] * y_sd / x_sds
    intercept = y_mean + y_sd * position.beta[..., 0] - slopes @ x_means
    assert design.intercept is not None
    beta = np.insert(slopes, design.intercept, intercept / design.X[0, design.intercept], axis=-1)
    variance = None if position.variance is None else position.variance * y_sd**2
    term_of = {column: number for number, term in enumerate(terms) for column in term.columns}
    result = Selection(
        draws=ModelPosition(position.included, beta, variance),
        terms=names,
        columns=list(design.columns),
        column_terms=np.array([term_of.get(place, -1) for place in range(len(design.columns))]),
        response=design.response,
        link=link,
        encoder=design.encoder,
        X=design.X,
        **fields,
    )
    result._warn_unless_converged()
    return result


_RARE_LEVEL = (
    "Where a level's few residuals share one sign, every model without its term is infeasible, so "
    "it can force its own inclusion."
)


def _scale_free(variance: Array) -> Array:
    return -jnp.log(variance)


def _prior(given: Callable | None, default: Callable, example: tuple, notes: list[str]) -> Callable:
    return default if given is None else traced(given, *example, notes=notes)


def _candidate_terms(design: Design) -> list[Term]:
    if design.Z is not None:
        raise ValueError(
            "select takes no instruments: pass your own moments to jaxel.reversible_jump."
        )
    if design.intercept is None:
        raise ValueError(
            "select always has an intercept, since without one it would treat the sample means "
            "as known: remove `0 +` or `- 1` from the formula."
        )
    terms = [term for term in design.terms if term.columns != (design.intercept,)]
    if not terms:
        raise ValueError("The formula has no terms to select among: add some, or use 'y ~ .'.")
    return terms


def _numbers_of(wanted: str | Sequence[str], names: list[str]) -> list[int]:
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if unknown := [name for name in wanted if name not in (*names, "Intercept")]:
        raise ValueError(
            f"`keep` names {listing(unknown)}, which is no term: choose from {listing(names, 20)}."
        )
    return [names.index(name) for name in wanted if name in names]
