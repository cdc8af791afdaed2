"""Two ways to find a Newton step: a quick one that knows when it fails, and a careful one.

Each prepares a problem once, and returns the function `(scores, rank) -> Direction`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood.dual._families import Family
from jaxel.likelihood.dual._newton import Direction
from jaxel.likelihood.dual._normal_equations import normal_equations
from jaxel.likelihood.matrices._linalg import matmul, orthonormaliser, solve_augmented
from jaxel.likelihood.matrices._matrix import Matrix

# A quick step is trusted if every pivot exceeds eps to this power of its diagonal entry. The step
# is then right to nine digits in float64, and four in float32.
TRUSTED_PIVOT_POWER = 0.4
# A row within this many units of rounding error of a face of the hull is taken to lie on it.
FACE_ROUNDINGS = 4

DirectionAt = Callable[[Array, Array], Direction]


def quick_directions(matrix: Matrix, counts: Array | None, family: Family) -> DirectionAt:
    """Solve the normal equations. Zero columns are the only lack of rank that this handles."""
    limits, size = jnp.finfo(matrix.dtype), matrix.shape[1]
    system_at = normal_equations(matrix, counts, family)

    def direction_at(scores: Array, _: Array) -> Direction:
        system = system_at(scores)
        diagonal, gradient = system.ravel()[:: size + 2], system[:, -1]
        is_zero = (diagonal == 0) & (gradient == 0)
        is_unit = jnp.eye(size, size + 1, dtype=bool) & is_zero[:, None]
        step, pivots = solve_augmented(jnp.where(is_unit, 1, system))
        least = jnp.maximum(diagonal * limits.eps**TRUSTED_PIVOT_POWER, limits.tiny / limits.eps)
        decrement, rank, nonfinite, untrusted = _sums(
            step * gradient, ~is_zero, ~jnp.isfinite(gradient), ~(pivots > least)
        )
        change = matrix.project(step)
        return Direction(step, change, None, decrement, rank, nonfinite == 0, untrusted == 0)

    return direction_at


def careful_directions(matrix: Matrix, counts: Array, family: Family) -> DirectionAt:
    """Orthogonalise the weighted columns: right on the hull's faces and with dependent columns.

    The rank never falls from step to step, since a face would then pass for dependent columns. It
    rises if a few huge rows hid a direction, which shows once they have lost their weight.
    """
    columns = matrix.dense().columns
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    units = units_of(columns)
    columns = columns / units[:, None]
    rounding = FACE_ROUNDINGS * jnp.finfo(columns.dtype).eps * jnp.abs(columns).sum(axis=0)

    def direction_at(scores: Array, rank: Array) -> Direction:
        basis, rank_here = orthonormaliser(
            columns * jnp.sqrt(counts * family.curvature(scores)), rank
        )
        half_step = matmul(basis, matmul(columns, counts * family.slope(scores)))
        step = matmul(half_step, basis)
        size, decrement = _sums(jnp.abs(step), half_step**2)
        return Direction(
            step=step / units,
            change=matmul(step, columns),
            slack=size * rounding,
            decrement=decrement,
            rank=jnp.maximum(rank_here, rank),
            is_finite=jnp.asarray(True),
            is_trusted=jnp.isfinite(size) & (rank_here >= rank),
        )

    return direction_at


def units_of(columns: Float[Array, "equations rows"]) -> Float[Array, " equations"]:
    """Each column's largest entry, or 1 for a zero column."""
    units = jnp.abs(columns).max(axis=1)
    return jnp.where(units > 0, units, 1)


def _sums(first: Array, *others: Array) -> tuple[Array, ...]:
    """Several sums in one kernel."""
    terms = first, *(other.astype(first.dtype) for other in others)
    zeros = (jnp.zeros((), first.dtype),) * len(terms)
    return jax.lax.reduce(terms, zeros, lambda x, y: tuple(map(jnp.add, x, y)), (0,))
