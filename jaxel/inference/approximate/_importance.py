"""Importance sampling: from the prior, which is BCel, or from a Student t."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxel.inference.approximate._weights import (
    BLOCK,
    effective_draws,
    weigh_blocks,
    weighted_moments,
)
from jaxel.kernels._proposals import Proposal, student_t
from jaxel.kernels._target import LogDensity, Target, flat_prior
from jaxel.likelihood._equation import as_floats
from jaxel.runtime._arguments import as_key, generator_of, require_count
from jaxel.runtime._placement import require_memory, tree_bytes
from jaxel.runtime.compiling._functions import for_values

# With fewer effective draws, their number and the Monte Carlo errors are themselves unreliable.
MIN_EFFECTIVE_DRAWS = 100
# A round of adaptation takes this share of the final draws.
ADAPTATION_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class ImportanceSample:
    """What `importance_sample` returns, as NumPy arrays.

    Attributes:
        draws: The proposals, with the draws on the first axis of every leaf.
        probabilities: Their normalised importance weights; zero outside the support.
        ess: Kish's effective sample size.
        log_evidence: The log of the integral of likelihood ratio times prior. It compares models
            only if the prior is normalised.
        log_evidence_mcse: Its Monte Carlo error.
    """

    draws: PyTree
    probabilities: np.ndarray
    ess: float
    log_evidence: float
    log_evidence_mcse: float

    @property
    def mean(self) -> PyTree:
        """The posterior mean, shaped like the parameter."""
        return jax.tree.map(self._average, self.draws)

    @property
    def sd(self) -> PyTree:
        """The posterior standard deviation, shaped like the parameter."""
        return jax.tree.map(lambda x: self._average((x - self._average(x)) ** 2) ** 0.5, self.draws)

    def resample(self, draws: int = 1000, *, seed: Any = 0) -> PyTree:
        """Draws of equal weight, picked with replacement."""
        size = require_count("draws", draws)
        picks = generator_of(seed).choice(len(self.probabilities), size, p=self.probabilities)
        return jax.tree.map(lambda leaf: leaf[picks], self.draws)

    def _average(self, values: np.ndarray) -> np.ndarray:
        is_used = self.probabilities > 0
        return np.tensordot(self.probabilities[is_used], values[is_used], 1)


def importance_sample(
    loglikelihood_fn: LogDensity,
    logprior_fn: LogDensity | None = None,
    *,
    sample_prior: Callable[[PRNGKeyArray], PyTree] | None = None,
    mean: PyTree = None,
    covariance: Any = None,
    df: float = 3,
    adapt: int = 0,
    draws: int = 10_000,
    seed: Any = 0,
) -> ImportanceSample:
    """Weigh independent proposals by the posterior, and estimate the evidence.

    Give `sample_prior` to propose from the prior (BCel), or `mean` and `covariance` to propose
    from a Student t. Proposals outside the support get no weight. It warns where fewer than 100
    draws are effective.

    Args:
        loglikelihood_fn: A function of the parameter, such as `log_likelihood` returns.
        logprior_fn: The log prior density; flat by default. Proposals from the prior need none,
            unless they are adapted.
        sample_prior: `sample_prior(rng_key)` draws one parameter from the prior.
        mean: The centre of the Student t, shaped like the parameter.
        covariance: Its scale matrix, over the flattened parameter: a posterior covariance. A
            scalar or a vector gives the diagonal.
        df: Its degrees of freedom. EL posteriors have shoulders that light tails miss.
        adapt: Rounds that first move the Student t to the weighted draws' mean and covariance.
            Each takes a quarter of `draws`, and none enters the result.
        draws: Proposals to weigh.
        seed: An integer or a JAX key.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> loglik = jaxel.log_likelihood(jaxel.equations.mean(), jnp.array([1.0, 2, 3, 4, 10]))
        >>> weighted = jaxel.importance_sample(loglik, mean=4.0, covariance=2.0, draws=40_000)
        >>> print(f"{weighted.mean:.0f}", weighted.ess > 10_000)
        4 True
    """
    draws, adapt = require_count("draws", draws, 2), require_count("adapt", adapt, 0)
    if (sample_prior is None) == (mean is None) or (mean is None) != (covariance is None):
        raise ValueError(
            "Say where proposals come from: pass `sample_prior`, or else both `mean` and "
            "`covariance`."
        )
    if sample_prior is not None and adapt and logprior_fn is None:
        raise ValueError("Adapted proposals need the prior's density: pass `logprior_fn` too.")
    *keys, key = jax.random.split(as_key(seed), adapt + 1)
    if sample_prior is not None:
        sample = for_values(sample_prior, key)
        propose, like = Partial(_from_prior, sample), jax.eval_shape(lambda: as_floats(sample(key)))
    else:
        like = mean = as_floats(mean)
        factor = checked_factor(covariance, mean)
        propose = Partial(from_proposal, student_t(factor, df), mean)
    target = Target(for_values(loglikelihood_fn, like), for_values(logprior_fn or flat_prior, like))

    for round_key in keys:
        weighted = weigh(round_key, target, propose, math.ceil(ADAPTATION_SHARE * draws))
        mean, factor = _refitted(*weighted)
        propose = Partial(from_proposal, student_t(factor, df), mean)
    return warn_if_few(summarised(*weigh(key, target, propose, draws)), "adapt= or draws=")


def warn_if_few(result: ImportanceSample, options: str) -> ImportanceSample:
    if result.ess < MIN_EFFECTIVE_DRAWS:
        warnings.warn(
            f"Only {result.ess:.0f} of {len(result.probabilities):,} importance draws are "
            f"effective, too few to trust the estimates or their errors. Raise {options}.",
            stacklevel=3,
        )
    return result


def checked_factor(covariance: Any, mean: PyTree) -> np.ndarray:
    """The lower Cholesky factor of a covariance of the flattened `mean`."""
    size = sum(leaf.size for leaf in jax.tree.leaves(mean))
    matrix = np.asarray(covariance, float)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(
            f"`covariance` has shape {matrix.shape}, and the parameter has {size} entries: pass a "
            f"scalar, {size} variances, or a ({size}, {size}) matrix."
        )
    try:
        return np.linalg.cholesky(np.asarray_chkfinite(matrix))
    except ValueError:
        raise ValueError(
            "`covariance` is not finite and positive definite: check that every entry of the "
            "parameter varies, and that none is a linear function of the others."
        ) from None


def weigh(
    rng_key: PRNGKeyArray, target: Target, propose: Callable, draws: int
) -> tuple[PyTree, np.ndarray]:
    """Draws and their log weights, from `propose(target, rng_key) -> (theta, log weight)`."""
    once = Partial(_propose_once, propose, target)
    theta, _ = _propose_once.eval_shape(propose, target, None, rng_key)
    require_memory(
        3 * draws * (tree_bytes(theta) + 8), f"Keeping {draws:,} importance draws", "Lower draws=."
    )
    blocks = weigh_blocks(rng_key, once, None, np.arange(math.ceil(draws / BLOCK)), target.entries)
    theta, log_weights = jax.tree.map(
        lambda leaf: leaf.reshape(blocks[1].size, *leaf.shape[2:])[:draws], blocks
    )
    if undefined := np.count_nonzero(~(log_weights < np.inf)):
        raise ValueError(
            f"The density is NaN or infinite at {undefined:,} of {draws:,} proposals: make "
            "`logprior_fn` return -inf where the parameter is not allowed."
        )
    if not np.isfinite(log_weights).any():
        raise ValueError(
            f"None of {draws:,} proposals has positive likelihood and prior: centre them on "
            "jaxel.feasible_start's point with a smaller `covariance`, or raise draws=."
        )
    return theta, log_weights.astype(float)


def summarised(theta: PyTree, log_weights: np.ndarray) -> ImportanceSample:
    ratios = np.exp(log_weights - log_weights.max())
    log_evidence = log_weights.max() + np.log(ratios.mean())
    error = ratios.std(ddof=1) / ratios.mean() / len(ratios) ** 0.5
    return ImportanceSample(
        theta, ratios / ratios.sum(), effective_draws(ratios), float(log_evidence), float(error)
    )


def _from_prior(sample: Callable, target: Target, rng_key: PRNGKeyArray) -> tuple[PyTree, Array]:
    theta = as_floats(sample(rng_key))
    return theta, target._replace(logprior=flat_prior)(theta)


def from_proposal(
    proposal: Proposal, mean: PyTree, target: Target, rng_key: PRNGKeyArray
) -> tuple[PyTree, Array]:
    theta = proposal.sample(rng_key, mean)
    return theta, target(theta) - proposal.logdensity(theta, mean)


@jax.jit
def _propose_once(propose: Callable, target: Target, _: None, rng_key: PRNGKeyArray) -> PyTree:
    return propose(target, rng_key)


def _refitted(theta: PyTree, log_weights: np.ndarray) -> tuple[PyTree, np.ndarray]:
    """The weighted draws' mean, and a factor of their covariance."""
    is_inside = np.isfinite(log_weights)
    leaves = [leaf.reshape(len(leaf), -1)[is_inside] for leaf in jax.tree.leaves(theta)]
    flat = np.concatenate(leaves, axis=1).astype(float)
    inside, size = flat.shape
    if inside <= size + 1:
        raise ValueError(
            f"Only {inside} proposals of a round of adaptation have positive likelihood and "
            "prior: raise draws=, or start from a `mean` and `covariance` nearer the posterior."
        )
    mean, covariance = weighted_moments(flat, log_weights[is_inside])
    like, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], theta))
    mean = unravel(jnp.asarray(mean, like.dtype))
    return mean, checked_factor(covariance, mean)
