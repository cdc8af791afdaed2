"""Derivatives of a solve, to any order, by the implicit function theorem on `Gᵀ c ρ'(Gλ) = 0`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxel.likelihood.dual._directions import units_of
from jaxel.likelihood.dual._families import EL, Family
from jaxel.likelihood.dual._newton import Status
from jaxel.likelihood.dual._solver import Problem, maximise, start_at, without_idle_rows
from jaxel.likelihood.matrices._linalg import matmul, orthonormaliser


class Solution(NamedTuple):
    """All that a solve found. Read it by attribute: the order of its fields may change.

    Attributes:
        log_ratio: `log R`: at most 0, and `-inf` unless the solve converged.
        weights: The EL weights, which sum to 1; zeros unless the solve converged. There is one for
            each row, or each cluster or block, and adjusted EL has one more for its added row.
        multiplier: λ. For an infeasible problem, a direction with `λ·G_i ≥ 0` in every row.
        status: A `Status`, as an integer array.
        iterations: Newton steps taken.
        rank: The number of independent equations.
    """

    log_ratio: Float[Array, ""]
    weights: Float[Array, " rows"]
    multiplier: Float[Array, " equations"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    rank: Int[Array, ""]


@partial(jax.jit, static_argnames="family")
def solution_of(problem: Problem, family: Family, start: Array | None = None) -> Solution:
    """Solve, with derivatives. They are zero unless the solve converged."""
    frozen, start = jax.lax.stop_gradient((without_idle_rows(problem), start))
    warm = None if start is None else start_at(frozen, start)
    dual = maximise(frozen, family, for_weights=True, start=warm)

    # A failed solve is differentiated as the problem G = 0, which has no NaN to spread.
    is_converged = dual.status == Status.CONVERGED
    counts = None if problem.counts is None else jnp.where(is_converged, problem.counts, 1)
    multiplier, scores = jnp.where(is_converged, dual.multiplier, 0), dual.scores
    is_kept = jnp.asarray(True)
    if counts is not None:
        # The derivative by a count of zero needs that row's score, if a weight can go with it.
        unmasked = jax.lax.stop_gradient(problem.matrix).project(multiplier)
        is_kept = (counts != 0) | (
            (family.slope(unmasked) > 0) & jnp.isfinite(family.slope(unmasked))
        )
        scores = jnp.where((counts == 0) & is_kept, unmasked, scores)
    problem = Problem(problem.matrix.masked(is_converged & is_kept), counts)
    multiplier, scores = _optimum(family, problem, multiplier, scores, dual.rank)

    if family is EL:
        log_ratio = _envelope(problem, multiplier, scores, dual.log_ratio)
    else:
        log_ratio = family.log_ratio(scores, problem.all_counts())
        log_ratio = dual.log_ratio + (log_ratio - jax.lax.stop_gradient(log_ratio))
    weights = problem.all_counts() * family.slope(scores)
    return Solution(
        log_ratio=jnp.where(is_converged, log_ratio, -jnp.inf),
        weights=jnp.where(is_converged, weights / weights.sum(), 0),
        multiplier=jnp.where(is_converged, multiplier, dual.multiplier),
        status=dual.status,
        iterations=dual.iterations,
        rank=dual.rank,
    )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_ratio_of(problem: Problem, family: Family) -> Float[Array, ""]:
    """The log ratio alone, which unless differentiated needs one Newton step fewer."""
    return maximise(without_idle_rows(problem), family).log_ratio


@log_ratio_of.defjvp
def _log_ratio_jvp(family: Family, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda problem: solution_of(problem, family).log_ratio, primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    family: Family, problem: Problem, multiplier: Array, scores: Array, rank: Array
) -> tuple[Array, Array]:
    """Declare that `multiplier` and `scores` solve `problem`, and so move with it."""
    return multiplier, scores


@_optimum.defjvp
def _optimum_jvp(family: Family, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    problem, d_problem = primals[0], tangents[0]
    multiplier, scores = _optimum(family, *primals)

    def gradient(problem: Problem, scores: Array) -> Array:
        return problem.matrix.total(problem.all_counts() * family.slope(scores))

    d_scores = _score_change(problem, d_problem, multiplier)
    _, d_gradient = jax.jvp(gradient, (problem, scores), (d_problem, d_scores))
    basis, inverse = _inverse_hessian(problem, family, scores, rank=primals[-1])
    d_multiplier = matmul(matmul(inverse, matmul(basis, d_gradient)), basis)
    return (multiplier, scores), (d_multiplier, d_scores + problem.matrix.project(d_multiplier))


@jax.custom_jvp
def _envelope(problem: Problem, multiplier: Array, scores: Array, log_ratio: Array) -> Array:
    """EL's log ratio is its dual's optimum, so its first derivative needs no linear solve."""
    return log_ratio


@_envelope.defjvp
def _envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, multiplier, scores, _ = primals
    d_scores = _score_change(problem, tangents[0], multiplier)
    _, d_log_ratio = jax.jvp(
        lambda problem, scores: EL.log_ratio(scores, problem.all_counts()),
        (problem, scores),
        (tangents[0], d_scores),
    )
    return _envelope(*primals), d_log_ratio


def _score_change(problem: Problem, d_problem: Problem, multiplier: Array) -> Array:
    """How the scores move with the matrix while the multiplier stays."""
    return jax.jvp(
        lambda matrix: matrix.project(multiplier), (problem.matrix,), (d_problem.matrix,)
    )[1]


def _inverse_hessian(
    problem: Problem, family: Family, scores: Array, rank: Array
) -> tuple[Array, Array]:
    """A constant basis in which the Hessian is the identity, and its inverse in that basis."""
    columns = problem.matrix.dense().columns
    curvature = problem.all_counts() * family.curvature(scores)
    fixed, weights = jax.lax.stop_gradient((columns, curvature))
    units = units_of(fixed)
    basis, kept = orthonormaliser(fixed / units[:, None] * jnp.sqrt(weights), rank)
    whitened = matmul(basis / units, columns)
    is_dropped = jnp.arange(len(basis)) >= kept
    hessian = matmul(whitened * curvature, whitened.T) + jnp.diag(is_dropped)
    return basis / units, _inverse_near_identity(hessian)


@jax.custom_jvp
def _inverse_near_identity(matrix: Array) -> Array:
    """For a matrix that differs from the identity by rounding; its derivatives may be any."""
    return 2 * jnp.eye(len(matrix), dtype=matrix.dtype) - matrix


@_inverse_near_identity.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_near_identity(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
