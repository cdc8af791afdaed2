"""The one solver of the dual problem. It gives values only: derivatives are in `_derivatives.py`.

It first takes *quick* Newton steps, by the normal equations. If those prove neither convergence nor
infeasibility, it starts again with *careful* steps, which orthogonalise the columns.
`benchmarks/shortcuts.py quick_steps` measures what the quick steps save.
"""

import math
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.dual._directions import careful_directions, quick_directions
from jaxel.likelihood.dual._families import EL, Family
from jaxel.likelihood.dual._lanes import where_needed
from jaxel.likelihood.dual._newton import (
    BOUNDED,
    RUNNING,
    Dual,
    Status,
    Stopping,
    first_that_holds,
    newton_ascent,
)
from jaxel.likelihood.matrices._linalg import RANK_POWER, matmul
from jaxel.likelihood.matrices._matrix import Matrix

# The most quick steps. Near a posterior a solve takes 3 to 7. Towards the hull's edge each step
# doubles λ, so this many reach a relative distance of 1e-9.
QUICK_ITERATIONS = 30
# The most careful steps, which reach any distance from the hull's edge that floats can hold.
CAREFUL_ITERATIONS = 300
# A solve for the log ratio ends when the squared Newton decrement is below eps to this power. The
# log ratio then errs by half of it, which is 1e-13 in float64.
VALUE_POWER = 0.83
# A solve for weights or derivatives ends when the squared decrement is below eps to this power.
# They then err by its square root, which is 2e-12 in float64.
WEIGHT_POWER = 1.5
# On a face of the hull, the rows off it lose their weight and have scores far above this. Where all
# scores are lower, the rows lie near one plane only because the equations are nearly collinear.
OFF_FACE_SCORE = 100.0

Steps = Literal["quick", "careful"]


class Problem(NamedTuple):
    """A moment matrix, and how often each of its rows counts."""

    matrix: Matrix
    counts: Float[Array, " rows"] | None

    def all_counts(self) -> Float[Array, " rows"]:
        ones = jnp.ones(self.matrix.shape[0], self.matrix.dtype)
        return ones if self.counts is None else self.counts


def without_idle_rows(problem: Problem) -> Problem:
    """The problem with zero moments in the rows whose count is zero, as `maximise` needs it."""
    matrix, counts = problem
    return problem if counts is None else Problem(matrix.masked(counts != 0), counts)


@partial(jax.jit, static_argnames=("family", "for_weights", "only"))
def maximise(
    problem: Problem,
    family: Family,
    *,
    for_weights: bool = False,
    floor: Float[Array, ""] | float = -jnp.inf,
    start: Dual | None = None,
    only: Steps | None = None,
) -> Dual:
    """Solve the dual. The log ratio is `-inf` unless the status is `CONVERGED`.

    The status is `BOUNDED` if the log ratio proved to lie below `floor` before the solve ended.
    `start` is a point of EL's dual with the bound that it gives. A caller on the host may ask for
    `only` one kind of steps, and so compile the careful ones only if it meets `NOT_CONVERGED`.
    """
    floor = jnp.asarray(floor, problem.matrix.dtype)
    # EL's proofs and bounds serve every family: the support is the same, and none exceeds EL.
    solve = partial(_solve, problem, only)
    dual = solve(EL, for_weights and family is EL, floor, start, jnp.asarray(RUNNING))
    if family is not EL:
        is_feasible = dual.status == Status.CONVERGED
        status = jnp.where(is_feasible, RUNNING, dual.status)
        tilted = solve(family, True, jnp.full_like(floor, -jnp.inf), None, status)
        status = jnp.where(
            tilted.status == Status.CONVERGED, tilted.status, Status.NOT_CONVERGED.value
        )
        tilted = tilted._replace(status=status, iterations=dual.iterations + tilted.iterations)
        dual = jax.tree.map(partial(jnp.where, is_feasible), tilted, dual)

    is_converged = dual.status == Status.CONVERGED
    has_multiplier = is_converged | (dual.status == Status.INFEASIBLE)
    return dual._replace(
        multiplier=jnp.where(has_multiplier, dual.multiplier, 0),
        scores=jnp.where(is_converged, dual.scores, 0),
        log_ratio=jnp.where(is_converged, jnp.minimum(dual.log_ratio, 0), -jnp.inf),
    )


def start_at(problem: Problem, multiplier: Float[Array, " equations"]) -> Dual:
    """Start at `multiplier` if it is better than zero, and otherwise at zero."""
    origin = _origin(problem)
    scores = problem.matrix.project(multiplier)
    bound = EL.log_ratio(scores, problem.all_counts())
    warm = origin._replace(multiplier=multiplier, scores=scores, log_ratio=bound)
    return jax.tree.map(partial(jnp.where, jnp.isfinite(bound) & (bound < 0)), warm, origin)


def _solve(
    problem: Problem,
    only: Steps | None,
    family: Family,
    for_weights: bool,
    floor: Array,
    start: Dual | None,
    status: Array,
) -> Dual:
    """Take quick steps, and start again with careful ones if they prove nothing."""
    matrix, counts = problem
    tolerance = jnp.finfo(matrix.dtype).eps ** (WEIGHT_POWER if for_weights else VALUE_POWER)
    if counts is not None:
        tolerance = tolerance * jnp.minimum(counts.mean(), 1)
        is_valid = (counts >= 0).all() & (counts > 0).any()
        status = jnp.where(is_valid, status, Status.NONFINITE.value)
    start = _origin(problem) if start is None else start
    status = first_that_holds((start.log_ratio < floor, BOUNDED), otherwise=status)
    start = _varying_like((problem, floor, status), start._replace(status=status))

    given = problem, jnp.asarray(tolerance, matrix.dtype), floor
    if only == "careful":
        is_finite = jnp.isfinite(matrix.total(problem.all_counts())).all()
        status = first_that_holds((~is_finite, Status.NONFINITE), otherwise=status)
        return _carefully(family, status == RUNNING, given, start._replace(status=status))

    stopping = Stopping(tolerance, floor, QUICK_ITERATIONS)
    quick = newton_ascent(quick_directions(matrix, counts, family), family, start, stopping)
    log_ratio = family.log_ratio(quick.scores, problem.all_counts())
    has_overflowed = (quick.status == Status.CONVERGED) & ~jnp.isfinite(log_ratio)
    is_undecided = (quick.status == Status.NOT_CONVERGED) | has_overflowed
    quick = quick._replace(log_ratio=log_ratio)
    if only == "quick":
        return quick._replace(
            status=jnp.where(is_undecided, Status.NOT_CONVERGED.value, quick.status)
        )
    carefully = partial(_carefully, family)
    return where_needed(carefully, is_undecided, given, quick, math.prod(matrix.shape))


@partial(jax.jit, static_argnames="family")
def _carefully(family: Family, is_needed: Array, given: tuple, quick: Dual) -> Dual:
    """Solve again from the origin, with careful steps. `given` is (problem, tolerance, floor)."""
    problem, tolerance, floor = given
    counts = problem.all_counts()
    status = jnp.where(is_needed, RUNNING, quick.status)
    origin = _origin(problem)._replace(status=status, iterations=quick.iterations)
    dual = newton_ascent(
        careful_directions(problem.matrix, counts, family),
        family,
        _varying_like(quick, origin),
        Stopping(tolerance, floor, CAREFUL_ITERATIONS),
    )
    if family is EL:
        is_on_face = is_needed & _rests_on_rounding(problem, dual)
        dual = dual._replace(status=jnp.where(is_on_face, Status.INFEASIBLE.value, dual.status))
    return dual._replace(log_ratio=family.log_ratio(dual.scores, counts))


def _rests_on_rounding(problem: Problem, dual: Dual) -> Bool[Array, ""]:
    """Whether the multiplier separates zero from the hull, but for the rounding of the rows.

    Rounding scatters the rows of a face to both sides of it, and the solve may then converge on
    that scatter. A step's own proof allows each row its own rounding, which is too little for a
    sum that has cancelled, such as a cluster's total. So here the rows are judged together, by
    their weights. Quick steps cannot come so near a face, since their pivots fail first.
    """
    columns = problem.matrix.dense().columns
    sizes = matmul(jnp.abs(dual.multiplier), jnp.abs(columns))
    rounding = jnp.finfo(columns.dtype).eps ** RANK_POWER * sizes
    weights = problem.all_counts() * EL.slope(dual.scores)
    is_separated = jnp.sum(weights * (jnp.minimum(dual.scores, 0) + rounding)) >= 0
    return is_separated & (dual.scores.max() > OFF_FACE_SCORE)


def _origin(problem: Problem) -> Dual:
    """The dual's point at a multiplier of zero, where the log ratio's bound is 0."""
    rows, equations = problem.matrix.shape
    zeros = partial(jnp.zeros, dtype=problem.matrix.dtype)
    none = jnp.zeros((), jnp.int32)
    return Dual(zeros(equations), zeros(rows), zeros(()), none + RUNNING, none, none)


def _varying_like(inputs: object, dual: Dual) -> Dual:
    """Under `shard_map` a loop's first carry must vary across devices as its inputs do."""
    varies = sum(leaf.ravel()[:1].sum() for leaf in jax.tree.leaves(inputs)) > 0
    return jax.tree.map(lambda leaf: jnp.where(varies, leaf, leaf), dual)
