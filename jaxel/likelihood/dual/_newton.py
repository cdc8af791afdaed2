"""Damped Newton ascent on the dual, which ends only on a proof or at its limit.

Let `u_i` be the relative change that the full Newton step makes to `1 + λ·G_i`.

- The weights `c_i (1 - u_i) / (1 + λ·G_i)` meet the equations exactly, so `max u < 1` proves that
  the problem is feasible.
- If no `u_i` is negative and one is positive, the step separates zero from the rows' hull, which
  proves that it is infeasible.
- `Σ c u = Σ c u²`, the squared decrement. So a step that shrinks no `1 + λ·G_i` too far has a
  known least gain, with no line search and no logarithm. The gains add up to a bound on `log R`.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood.dual._families import Family

# No step shrinks a row's `1 + λ·G` by more than this share. Up to 0.68 the proved gain is positive.
MAX_SHRINKAGE = 0.6
# Below this `max |u|` feasibility is proved with room to spare, and convergence is quadratic.
QUADRATIC_REGION = 0.1
# A step proves infeasibility only if `max u` exceeds this. Without rounding it would be at least 1.
LEAST_SEPARATION = 0.9
# The proved gain is multiplied by this, which covers the relative error of a float32 step.
GAIN_MARGIN = 0.995


class Status(IntEnum):
    """How a solve ended. A `status` array compares with these directly.

    `CONVERGED` and `INFEASIBLE` are both proved. `NOT_CONVERGED` means that neither proof was
    found, and `NONFINITE` that the input held NaN, an infinity or a negative count or
    temperature.

    Examples:
        >>> import jaxel
        >>> jaxel.Status(int(jaxel.solve([1.0, 2.0]).status)).name
        'INFEASIBLE'
    """

    CONVERGED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
    NONFINITE = 3

    @property
    def advice(self) -> str:
        """One sentence on what this status means and what to try."""
        return _ADVICE[self]


# The status of a solve that has not ended. Users never see it.
RUNNING = -1
# The status of a solve that a bound stopped, since the move will be rejected. Users never see it.
BOUNDED = 4

_ADVICE = {
    Status.CONVERGED: "The solve converged.",
    Status.INFEASIBLE: (
        "No positive weights on the rows meet the equations here: move nearer to the estimate, "
        "or use fewer equations or more rows."
    ),
    Status.NOT_CONVERGED: (
        "The solver proved neither feasibility nor infeasibility: use float64, and rescale rows "
        "that differ by many orders of magnitude."
    ),
    Status.NONFINITE: (
        "The moments hold NaN or an infinity, or a count, survey weight or temperature is "
        "negative: check the data, and keep the parameters where the moment function is defined."
    ),
}


class Direction(NamedTuple):
    """A Newton step, from either of the linear solvers."""

    step: Float[Array, " equations"]
    change: Float[Array, " rows"]  # G @ step
    slack: Float[Array, " rows"] | None  # how much of a negative change may be rounding
    decrement: Float[Array, ""]  # the squared Newton decrement
    rank: Int[Array, ""]
    is_finite: Bool[Array, ""]
    is_trusted: Bool[Array, ""]


class Dual(NamedTuple):
    """A point of the dual problem, and what is known there."""

    multiplier: Float[Array, " equations"]
    scores: Float[Array, " rows"]
    log_ratio: Float[Array, ""]  # an upper bound, until the solve has converged
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    rank: Int[Array, ""]


class Stopping(NamedTuple):
    """When to stop, short of a proof of infeasibility."""

    tolerance: Float[Array, ""] | float  # on the squared decrement that the last step leaves
    floor: Float[Array, ""]  # stop once `log R` is known to be below this
    max_iterations: int


class _Progress(NamedTuple):
    """The loop's scalars. It carries them as one array, since XLA makes a kernel for each array."""

    status: Any
    steps: Any
    rank: Any  # negative before the first step
    bound: Any
    decrement: Any  # infinite outside the quadratic region
    length: Any


def newton_ascent(
    direction_at: Callable[[Array, Array], Direction],
    family: Family,
    start: Dual,
    stopping: Stopping,
) -> Dual:
    """Iterate from `start` while its status is `RUNNING`."""
    dtype = start.scores.dtype

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multiplier, scores, packed = carry
        last = _Progress(*packed)
        direction = direction_at(scores, last.rank)
        relative = direction.change * family.sensitivity(scores)
        with_slack = relative if direction.slack is None else direction.change + direction.slack
        low, negated_high, lowest = _minima(relative, -relative, with_slack)
        largest = -jnp.minimum(low, negated_high)

        length = MAX_SHRINKAGE / jnp.maximum(-low, MAX_SHRINKAGE)
        bound = last.bound - _least_gain(length, low, direction.decrement)

        is_feasible = largest < QUADRATIC_REGION
        is_precise = largest**2 * direction.decrement <= stopping.tolerance
        # In the quadratic region only rounding can keep the decrement from falling.
        is_stalled = direction.decrement > last.decrement / 4
        status = first_that_holds(
            (~direction.is_finite, Status.NONFINITE),
            (~direction.is_trusted, Status.NOT_CONVERGED),
            (is_feasible & (is_precise | is_stalled), Status.CONVERGED),
            ((lowest >= 0) & (-negated_high > LEAST_SEPARATION), Status.INFEASIBLE),
            (bound < stopping.floor, BOUNDED),
            (last.steps + 1 >= stopping.max_iterations, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        decrement = jnp.where(is_feasible, direction.decrement, jnp.inf)
        packed = pack(_Progress(status, last.steps + 1, direction.rank, bound, decrement, length))
        now = _Progress(*jax.lax.optimization_barrier(packed))
        moved = multiplier + now.length * direction.step
        multiplier = jnp.where(now.status == Status.INFEASIBLE.value, direction.step, moved)
        return multiplier, scores + now.length * direction.change, packed

    def pack(progress: _Progress) -> Array:
        return jnp.stack([jnp.asarray(scalar, dtype) for scalar in progress])

    first = pack(_Progress(start.status, 0, -1, start.log_ratio, jnp.inf, 0))
    multiplier, scores, packed = jax.lax.while_loop(
        lambda carry: carry[2][0] == RUNNING, iterate, (start.multiplier, start.scores, first)
    )
    end = _Progress(*packed)
    status, steps, rank = (scalar.astype(jnp.int32) for scalar in end[:3])
    rank = jnp.where(rank < 0, start.rank, rank)
    return Dual(multiplier, scores, end.bound, status, start.iterations + steps, rank)


def first_that_holds(*cases: tuple[Any, Any], otherwise: Any) -> Int[Array, ""]:
    """The code of the first (condition, code) pair whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, candidate in reversed(cases):
        code = jnp.where(condition, jnp.asarray(candidate, jnp.int32), code)
    return code


def _minima(*vectors: Array) -> tuple[Array, ...]:
    """Several minima in one pass over the rows."""
    tops = (jnp.array(jnp.inf, vectors[0].dtype),) * len(vectors)
    return jax.lax.reduce(vectors, tops, lambda x, y: tuple(map(jnp.minimum, x, y)), (0,))


def _least_gain(length: Array, low: Array, decrement: Array) -> Array:
    """The least by which a step of this `length` raises the dual. `low` is the least `u`.

    It follows from `log(1 + x) ≥ x - κ x²` for `x ≥ -a`, with κ's series in `a` bounded above.
    """
    shrinkage = jnp.maximum(-length * low, 0)
    kappa = 1 / 2 + shrinkage / 3 + shrinkage**2 / (4 * (1 - shrinkage))
    return GAIN_MARGIN * length * decrement * (1 - kappa * length)
