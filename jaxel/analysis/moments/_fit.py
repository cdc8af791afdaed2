"""The posterior of any moment model."""

import os
from typing import Any

import jax
from jaxtyping import PyTree

from jaxel.analysis.moments._result import Fit
from jaxel.analysis.pipeline._inputs import checked_likelihood, names_of
from jaxel.analysis.pipeline._priors import read_prior
from jaxel.analysis.pipeline._run import run_fit
from jaxel.analysis.pipeline._sampling_checks import check_prior_suits_family
from jaxel.inference.mcmc._sampling import RunOptions
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.designs._design import Blocks


def fit(
    moments: Moments,
    data: Any,
    logprior_fn: Any,
    guess: PyTree,
    *,
    constraints: Any = None,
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
) -> Fit:
    """The posterior from moment conditions and a prior, with no tuning.

    It finds the support itself. It raises `ValueError` if the data are not finite, if prior and
    support do not meet, or if the moments do not identify the parameters.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis, or a frame, whose rows are dicts.
        logprior_fn: The log prior density of theta; or NumPyro distributions, one for all of
            theta or one for each part; or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        constraints: NumPyro constraints or their names, such as `"positive"`, arranged like the
            distributions. The prior is a density of theta itself, cut down to this set.
        sampler: `"two_step"`, `"independence"`, `"hamiltonian"` or `"walk"`. By default two-step
            for a split, Hamiltonian for 24 or more smooth parameters, and otherwise independence.
        family: As in `quantreg`, as are all the options that follow.

    Examples:
        >>> import jaxel
        >>> x = [1.0, 2.0, 3.0, 4.0, 10.0]
        >>> result = jaxel.fit(lambda row, mu: row - mu, x, lambda mu: -((mu / 100) ** 2) / 2, 0.0)
        >>> print(result.converged, f"{result.estimate:.1f}")
        True 4.0
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    check_prior_suits_family(family, logprior_fn)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    notes: list[str] = []
    with jax.enable_x64(True):
        prior = read_prior(logprior_fn, constraints, guess, notes)
        theta = prior.coordinates.unflatten(prior.guess)
        likelihood, equations = checked_likelihood(
            moments, data, theta, extras, family, blocks, notes
        )
        fields = run_fit(likelihood, equations, prior, names_of(theta), sampler, options, notes)
    result = Fit(**fields)
    result._warn_unless_converged()
    return result
