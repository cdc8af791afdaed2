"""Two ways to find a Newton step: a quick one that knows when it fails, and a careful one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxel.likelihood._families import Family
from jaxel.likelihood._matrices import Matrix, matmul, summed_over_rows
from jaxel.likelihood._newton import Direction
from jaxel.likelihood._small_batches import in_small_batches

# Pivots above eps**0.4 leave a step right to nine digits in float64, and four in float32.
TRUSTED_PIVOT_POWER = 0.4
# A direction smaller than eps**0.8 of the largest (3e-13 in float64) is rounding, not an equation.
RANK_POWER = 0.8
# Columns whose singular values are within this ratio serve as their own basis.
WELL_CONDITIONED = 1e-2
# A row within this many roundings of a face of the hull lies on it.
FACE_ROUNDINGS = 4


def by_cholesky(matrix: Matrix, counts: Array | None, family: Family, scores: Array) -> Direction:
    """Solve the normal equations. Zero columns are the only lack of rank that this handles."""

    def derivatives(matrix: Matrix, scores: Array, counts: Array | None) -> tuple[Array, Array]:
        slope, curvature = family.slope(scores), family.curvature(scores)
        if counts is not None:
            slope, curvature = counts * slope, counts * curvature
        return matrix.total(slope), matrix.gram(curvature)

    gradient, hessian = summed_over_rows(derivatives, matrix, scores, counts)
    limits = jnp.finfo(matrix.dtype)
    diagonal = jnp.diagonal(hessian)
    is_zero = (diagonal == 0) & (gradient == 0)
    solve = in_small_batches(_cholesky_solve, len(gradient) ** 3)
    step, pivots = solve(hessian + jnp.diag(is_zero), gradient)
    least_pivot = jnp.maximum(diagonal * limits.eps**TRUSTED_PIVOT_POWER, limits.tiny / limits.eps)
    return Direction(
        step=step,
        change=matrix.project(step),
        slack=None,
        decrement=jnp.sum(step * gradient),
        rank=jnp.sum(~is_zero, dtype=jnp.int32),
        is_finite=jnp.isfinite(gradient).all(),
        is_trusted=(pivots > least_pivot).all(),
    )


def _cholesky_solve(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    factor = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
    return cho_solve((factor, True), gradient), jnp.diagonal(factor) ** 2


class Span(NamedTuple):
    """A well-conditioned basis of the columns of G. It fixes the rank once, whatever the units."""

    basis: Float[Array, "equations equations"]  # G @ basis is zero where dropped
    is_dropped: Bool[Array, " equations"]
    units: Float[Array, " equations"]


def span_of(columns: Float[Array, "equations rows"]) -> Span:
    """Find the span of finite columns."""
    units = jnp.abs(columns).max(axis=1)
    units = jnp.where(units > 0, units, 1)
    scaled = (columns / units[:, None]).T
    # The zero rows give the factor its full size where rows are fewer than equations.
    triangle = jnp.linalg.qr(jnp.pad(scaled, ((0, len(units)), (0, 0))), mode="r")
    _, singular, directions = jnp.linalg.svd(triangle)
    is_dropped = singular <= singular[0] * jnp.finfo(columns.dtype).eps ** RANK_POWER
    basis = jnp.where(is_dropped, 0, directions.T / singular / units[:, None])
    # Mixing columns rounds them, which next to a face of the hull would cost digits for nothing.
    basis = jnp.where(singular[-1] > WELL_CONDITIONED * singular[0], jnp.diag(1 / units), basis)
    return Span(basis, is_dropped, units)


def hessian_factor(
    span: Span, spanning: Float[Array, "equations rows"], curvature: Float[Array, " rows"]
) -> Float[Array, "equations equations"]:
    """Upper triangular R with RᵀR the Hessian in the span's basis, found without squaring."""
    weighted = (spanning * jnp.sqrt(curvature)).T
    return jnp.linalg.qr(jnp.concatenate([weighted, jnp.diag(span.is_dropped)]), mode="r")


def by_qr(columns: Array, span: Span, counts: Array, family: Family, scores: Array) -> Direction:
    """Solve by QR within the span: right on the hull's faces and with dependent columns."""
    spanning = matmul(span.basis.T, columns)
    factor = hessian_factor(span, spanning, counts * family.curvature(scores))
    gradient = matmul(spanning, counts * family.slope(scores))
    half_step = solve_triangular(factor, gradient, trans="T")
    step_in_span = solve_triangular(factor, half_step)
    step = matmul(span.basis, step_in_span)

    row_sizes = jnp.abs(columns / span.units[:, None]).sum(axis=0)
    rounding = jnp.finfo(columns.dtype).eps * jnp.abs(step * span.units).sum() * row_sizes
    return Direction(
        step=step,
        change=matmul(step_in_span, spanning),
        slack=FACE_ROUNDINGS * rounding,
        decrement=jnp.sum(half_step**2),
        rank=jnp.sum(~span.is_dropped, dtype=jnp.int32),
        is_finite=jnp.asarray(True),
        is_trusted=jnp.isfinite(step).all(),
    )
