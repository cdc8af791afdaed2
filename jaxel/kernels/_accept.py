"""The Metropolis-Hastings decision that every kernel shares, with exact early rejection."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.kernels._random import uniforms
from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood.dual._newton import BOUNDED, Dual, Status, first_that_holds
from jaxel.runtime._arrays import choose


class Outcome(IntEnum):
    """What became of a proposed move. An info's `outcome` array compares with these directly.

    Attributes:
        ACCEPTED: The chain moved.
        FIRST_STEP_INFEASIBLE: The proposed theta1 is outside the support of `g`.
        SECOND_STEP_INFEASIBLE: The proposal is outside the support of all equations.
        PRIOR: The prior, or the reverse proposal, has no density there.
        BOUND: A bound on the likelihood proved rejection before the solve ended.
        RATIO: The solve ended, and the Metropolis-Hastings ratio rejected.
        SOLVER_FAILURE: A solve proved nothing, or the moments or the prior gave NaN.
        NO_MCELE: No MCELE was found at the proposed theta1, and the proposal about the guess
            that stood in for it was rejected. If this is common, improve `guess`.

    Examples:
        >>> import jaxel
        >>> jaxel.Outcome(4).name
        'BOUND'
    """

    ACCEPTED = 0
    FIRST_STEP_INFEASIBLE = 1
    SECOND_STEP_INFEASIBLE = 2
    PRIOR = 3
    BOUND = 4
    RATIO = 5
    SOLVER_FAILURE = 6
    NO_MCELE = 7


def noting_mcele(outcome: Int[Array, ""], is_found: Bool[Array, ""]) -> Int[Array, ""]:
    """The outcome, or `NO_MCELE` if that is the likelier cause of a rejection."""
    is_kept = is_found | (outcome == Outcome.ACCEPTED) | (outcome == Outcome.FIRST_STEP_INFEASIBLE)
    return jnp.where(is_kept, outcome, jnp.asarray(Outcome.NO_MCELE.value, outcome.dtype))


class Candidate(NamedTuple):
    """A proposed point, with all of its acceptance ratio but the likelihood."""

    theta: PyTree
    logprior: Float[Array, ""]
    log_correction: Float[Array, ""]  # log q(back) - log q(forth)
    first_step: Dual | None = None  # the solve under the likelihood's first equations alone
    present: PyTree = None  # if given, a black box is evaluated here once the prior rejects theta


class Decision(NamedTuple):
    is_accepted: Bool[Array, ""]
    outcome: Int[Array, ""]
    logdensity: Float[Array, ""]  # the candidate's; meaningful only if it is accepted


def decide(
    rng_key: PRNGKeyArray,
    likelihood: Likelihood,
    candidate: Candidate,
    logdensity: Float[Array, ""],
    *,
    early_rejection: bool = True,
) -> Decision:
    """Accept or reject a move away from a point of the given `logdensity`."""
    uniform = uniforms(rng_key, (), logdensity.dtype)
    return decide_by(uniform, likelihood, candidate, logdensity, early_rejection=early_rejection)


def decide_by(
    uniform: Float[Array, ""],
    likelihood: Likelihood,
    candidate: Candidate,
    logdensity: Float[Array, ""],
    *,
    early_rejection: bool = True,
) -> Decision:
    """`decide`, given its uniform, which fixes the log ratio that the candidate must reach.

    The solve stops once its upper bound falls short of that, and decides as a whole one would.
    `benchmarks/shortcuts.py early_rejection warm_start` measures that, and the start under `g`.
    """
    theta, logprior, log_correction, first_step, present = candidate
    log_uniform = jnp.log(uniform)
    # The log ratio that the candidate needs. A chain outside the support accepts any point inside
    # it.
    needed = jnp.where(
        logdensity == -jnp.inf, -jnp.inf, log_uniform + logdensity - logprior - log_correction
    )

    first_status = Status.CONVERGED if first_step is None else first_step.status
    before_solve = first_that_holds(
        (first_status == Status.INFEASIBLE, Outcome.FIRST_STEP_INFEASIBLE),
        ((logprior == -jnp.inf) | (log_correction == -jnp.inf), Outcome.PRIOR),
        ((first_status != Status.CONVERGED) | jnp.isnan(logprior + needed), Outcome.SOLVER_FAILURE),
        otherwise=Outcome.ACCEPTED,
    )
    is_open = before_solve == Outcome.ACCEPTED
    floor = jnp.where(is_open, needed if early_rejection else -jnp.inf, jnp.inf)
    log_ratio, status = _log_ratio_above(floor, likelihood, theta, first_step, present)
    outcome = first_that_holds(
        (~is_open, before_solve),
        (status == BOUNDED, Outcome.BOUND),
        (status == Status.INFEASIBLE, Outcome.SECOND_STEP_INFEASIBLE),
        (status != Status.CONVERGED, Outcome.SOLVER_FAILURE),
        (log_ratio < needed, Outcome.RATIO),
        otherwise=Outcome.ACCEPTED,
    )
    proposed_logdensity = (log_ratio + logprior).astype(logdensity.dtype)
    return Decision(outcome == Outcome.ACCEPTED, outcome, proposed_logdensity)


def _log_ratio_above(
    floor: Array, likelihood: Likelihood, theta: PyTree, start: Dual | None, present: PyTree
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The likelihood's value and a `Status`. The solve may stop once it lies below `floor`."""
    # No log ratio reaches a floor above 0, so any point's solve gives the same decision.
    solved = theta if present is None else choose(floor > 0, present, theta)
    if likelihood.limit is None:
        dual = dual_at(likelihood, solved, floor=floor, start=start)
        return dual.log_ratio, dual.status
    least, converged = likelihood.limit(theta), jnp.asarray(Status.CONVERGED.value)
    if likelihood.limit.is_alone:
        return least, first_that_holds((jnp.isnan(least), Status.NONFINITE), otherwise=converged)
    # Where the log ratio is proved to lie below the limit, the limit is the value.
    dual = dual_at(likelihood, solved, floor=jnp.maximum(floor, least), start=start)
    is_below = (least >= floor) & ((dual.status == BOUNDED) | (dual.status == Status.INFEASIBLE))
    status = first_that_holds((is_below, Status.CONVERGED), otherwise=dual.status)
    return jnp.maximum(dual.log_ratio, least), status
