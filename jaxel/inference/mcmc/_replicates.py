"""A whole self-tuned run as one pure function, so that it can be vmapped over data sets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.inference.mcmc._surrogate import whitener_at
from jaxel.inference.mcmc._warmup import ROUND, TWO_STEP, begin, retune
from jaxel.kernels._accept import Outcome, choose
from jaxel.kernels._centres import CentreRule
from jaxel.kernels._two_step import TwoStepModel
from jaxel.likelihood._equation import Equation, Split
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._matrices import Matrix
from jaxel.runtime._placement import Batched

# Secants span this many standard errors each way: enough to average over an indicator's steps.
SECANT_REACH = 2.0
# Each pass rescales a direction by at most this factor, so the passes cover units of 1e-12 to 1e12.
MAX_RESCALING = 4.0
SCALING_PASSES, ROTATING_PASSES = 20, 8
# Across data sets every step pays for a screened move, which gains little in fewer parameters.
SCREENED_SIZE = 4


class Plan(NamedTuple):
    """The shape of a run. Lengths are in rounds."""

    chains: int
    warmup: int
    sampling: int


class Replicate(NamedTuple):
    draws: Float[Array, "chains draws size"]
    has_started: Bool[Array, ""]  # whether warm-up put every chain inside the support
    solver_failures: Int[Array, ""]


@cache
def fit_each(plan: Plan) -> Batched:
    """`(logprior_fn, rng_key), (indices, likelihoods, starts) -> Replicate`, for `map_chains`."""

    def fit(shared: tuple, each: tuple) -> Replicate:
        logprior_fn, rng_key = shared
        index, likelihood, start = each
        return _fit(plan, jax.random.fold_in(rng_key, index), likelihood, logprior_fn, start)

    return jax.vmap(fit, in_axes=(None, 0))


def _fit(
    plan: Plan,
    rng_key: PRNGKeyArray,
    likelihood: Likelihood,
    logprior_fn: Callable,
    start: PyTree,
) -> Replicate:
    # With no `g` the two-step kernel moves all of theta at once, and needs no root-find.
    model = TwoStepModel(
        replace(likelihood, moments=Split(None, _OfTheta2(likelihood.moments))),
        Partial(_of_theta2, logprior_fn),
        CentreRule(start, Partial(_constant, start)),
    )
    size = ravel_pytree(start)[0].size
    tuning, states = begin(
        model,
        ((), start),
        _secant_covariance(likelihood, start),
        chains=plan.chains,
        screened=likelihood.moments.is_smooth is not True and size >= SCREENED_SIZE,
    )

    def one_round(carry: tuple, round_: Array) -> tuple[tuple, tuple]:
        tuning, states = carry

        def one_step(states: PyTree, index: Array) -> tuple[PyTree, PyTree]:
            keys = jax.random.split(jax.random.fold_in(rng_key, index), plan.chains)
            step = jax.vmap(TWO_STEP.step, in_axes=(None, None, 0, 0, None))
            return step(model, tuning, keys, states, index)

        states, records = jax.lax.scan(one_step, states, round_ * ROUND + jnp.arange(ROUND))
        records = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), records)
        retuned = retune(tuning, states, records, round_, jnp.asarray(plan.warmup))
        # One loop serves warm-up and sampling, so that the step is compiled once.
        return choose(round_ < plan.warmup, retuned, (tuning, states)), records

    _, records = jax.lax.scan(one_round, (tuning, states), jnp.arange(plan.warmup + plan.sampling))
    kept = jax.tree.map(lambda leaf: leaf[plan.warmup :], records)
    return Replicate(
        kept.theta.swapaxes(0, 1).reshape(plan.chains, plan.sampling * ROUND, -1),
        jnp.isfinite(kept.logdensity).all(),
        (kept.outcome == Outcome.SOLVER_FAILURE).sum(),
    )


def _secant_covariance(likelihood: Likelihood, theta: PyTree) -> Float[Array, "size size"]:
    """The sandwich covariance at `theta`, from secants, which indicator moments have too."""
    flat, unravel = ravel_pytree(theta)
    whitener = whitener_at(likelihood, theta)

    def total(point: Array) -> Array:
        problem = problem_at(likelihood, unravel(point))
        return whitener @ problem.matrix.total(problem.all_counts())

    def rescale(index: Array, axes: Array) -> Array:
        """Make a step along each row of `axes` change the whitened moments by one."""
        ends = jax.vmap(total)(flat + SECANT_REACH * jnp.concatenate([axes, -axes]))
        slopes = (ends[: flat.size] - ends[flat.size :]) / (2 * SECANT_REACH)
        is_finite = jnp.isfinite(slopes).all(axis=1)
        slopes = jnp.where(is_finite[:, None], slopes, 0)
        information = slopes @ slopes.T + jnp.diag(~is_finite) * MAX_RESCALING**2
        # Units first: a rotation would lose the small ones among the large.
        is_used = (index >= SCALING_PASSES) | jnp.eye(flat.size, dtype=bool)
        values, vectors = jnp.linalg.eigh(jnp.where(is_used, information, 0))
        # Half of each correction, since a secant across a few steps can overshoot.
        factors = jnp.clip(jnp.abs(values) ** -0.25, 1 / MAX_RESCALING, MAX_RESCALING)
        return (vectors * factors) @ vectors.T @ axes

    # Moments saturate far out, where a secant says little, so start well inside any likely error.
    first = jnp.diag(jnp.where(flat == 0, 1, jnp.abs(flat))) / likelihood.sampling.rows**0.5
    axes = jax.lax.fori_loop(0, SCALING_PASSES + ROTATING_PASSES, rescale, first)
    return axes.T @ axes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _OfTheta2(Equation):
    moments: Equation

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        return self.moments.matrix(data, theta[-1])


def _of_theta2(function: Callable, position: tuple) -> Array:
    return function(position[1])


def _constant(value: PyTree, *_: PyTree) -> PyTree:
    return value
