"""The Metropolis decision for large problems: by bounds where they settle it, and else in full.

A chain's log density is then known only to within the tolerance of the bounds. Every decision is
still the one that exact values would give.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxel.kernels._accept import Candidate, Decision, Outcome, decide_by
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.bounds._bracket import Bounds
from jaxel.likelihood.dual._lanes import where_needed
from jaxel.likelihood.dual._newton import first_that_holds
from jaxel.runtime._arrays import choose


def decide_by_bounds(
    uniform: Array,
    likelihood: Likelihood,
    bounds: Bounds,
    logprior: Callable,
    candidate: Candidate,
    position: Array,
    logdensity: Array,
) -> Decision:
    rest, slack = candidate.logprior + candidate.log_correction, bounds.tolerance
    needed = jnp.where(logdensity == -jnp.inf, -jnp.inf, jnp.log(uniform) + logdensity - rest)
    is_excluded = rest == -jnp.inf
    floor = jnp.where(is_excluded, jnp.inf, needed - slack)
    least = -jnp.inf if likelihood.limit is None else likelihood.limit(candidate.theta)
    low, high = bounds.bracket(likelihood, candidate.theta, jnp.maximum(floor, least))
    low, high = jnp.maximum(low, least), jnp.maximum(high, least)
    is_rejected = high < floor
    is_accepted = (high - low <= 2 * slack) & (low >= needed + slack) & jnp.isfinite(rest)
    outcome = first_that_holds(
        (is_excluded, Outcome.PRIOR), (is_rejected, Outcome.BOUND), otherwise=Outcome.ACCEPTED
    )
    quick = Decision(outcome == Outcome.ACCEPTED, outcome, (low + high) / 2 + candidate.logprior)
    own_prior = jnp.where(logdensity == -jnp.inf, -jnp.inf, logprior(position))
    present = Candidate(position, own_prior.astype(rest.dtype), jnp.zeros_like(rest))
    is_open = ~(is_excluded | is_rejected | is_accepted)
    entries = likelihood.sampling.rows * len(position)
    return where_needed(
        _in_full, is_open, (uniform, likelihood, present, candidate), quick, entries
    )


def _in_full(is_needed: Array, given: tuple, quick: Decision) -> Decision:
    """Decide by exact solves, at the present point and then at the candidate.

    The first turn moves to the present point from outside the support, which finds its exact
    density. Written as a loop, the two turns compile the solver once.
    """
    uniform, likelihood, present, candidate = given

    def decide(turn: Array, last: Decision) -> Decision:
        return decide_by(
            uniform, likelihood, choose(turn == 0, present, candidate), last.logdensity
        )

    outside = quick._replace(logdensity=jnp.full_like(quick.logdensity, -jnp.inf))
    return jax.lax.fori_loop(0, 2, decide, outside)
