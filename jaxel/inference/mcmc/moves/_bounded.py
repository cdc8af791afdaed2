"""The Metropolis decision for very many rows: by bounds where they settle it, and else in full.

A chain's log density is then known only to within the tolerance of the bounds. Every decision is
still the one that exact values would give.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxel.kernels._accept import Candidate, Decision, Outcome, decide_by
from jaxel.likelihood._condensed import Condensed
from jaxel.likelihood._lanes import where_needed
from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood._newton import first_that_holds


def decide_by_bounds(
    uniform: Array,
    likelihood: Likelihood,
    condensed: Condensed,
    logprior: Callable,
    candidate: Candidate,
    position: Array,
    logdensity: Array,
) -> Decision:
    rest, slack = candidate.logprior + candidate.log_correction, condensed.tolerance
    needed = jnp.where(logdensity == -jnp.inf, -jnp.inf, jnp.log(uniform) + logdensity - rest)
    is_excluded = rest == -jnp.inf
    value, error = condensed.log_ratio(candidate.theta, jnp.where(is_excluded, jnp.inf, -jnp.inf))
    is_rejected = value + error < needed - slack
    is_accepted = (error <= slack) & (value - error >= needed + slack) & jnp.isfinite(rest)
    outcome = first_that_holds(
        (is_excluded, Outcome.PRIOR), (is_rejected, Outcome.BOUND), otherwise=Outcome.ACCEPTED
    )
    quick = Decision(outcome == Outcome.ACCEPTED, outcome, value + candidate.logprior)
    present = position, jnp.where(logdensity == -jnp.inf, -jnp.inf, logprior(position))
    is_open = ~(is_excluded | is_rejected | is_accepted)
    entries = math.prod((likelihood.sampling.rows, condensed.directions.shape[-1]))
    return where_needed(
        _in_full, is_open, (uniform, likelihood, candidate, present), quick, entries
    )


def _in_full(is_needed: Array, given: tuple, _: Decision) -> Decision:
    uniform, likelihood, candidate, (position, logprior) = given
    return decide_by(
        uniform, likelihood, candidate, dual_at(likelihood, position).log_ratio + logprior
    )
