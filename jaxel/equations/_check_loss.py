"""Weighted quantile regression, as a traceable interior-point solve of its linear programme.

The programme is `max yᵀa` subject to `Xᵀa = (1 - τ) Xᵀ1` and `0 ≤ a ≤ 1`, with each row scaled by
its weight. The coefficients are the multipliers of its constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxel.likelihood.matrices._linalg import matmul

# A cap on the iterations. Mehrotra's predictor-corrector steps need 10 to 30.
MAX_ITERATIONS = 200
# The solve ends when the duality gap per row is below eps to this power, in units of the mean
# absolute residual.
GAP_POWER = 0.75
# How much of the way to the nearest bound one step goes.
BOUNDARY_FRACTION = 0.995


class _Point(NamedTuple):
    beta: Array
    share: Array  # a
    rest: Array  # 1 - a, kept apart so that it stays accurate near zero
    under: Array  # the residual's negative part
    over: Array  # the residual's positive part

    def gap(self) -> Array:
        return jnp.mean(self.share * self.under + self.rest * self.over)

    def scaling(self) -> Array:
        return 1 / (self.under / self.share + self.over / self.rest)


def weighted_quantile_fit(
    x: Float[Array, "rows terms"],
    y: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    tau: Float[Array, ""],
) -> Float[Array, " terms"]:
    """Minimise the weighted check loss. The result is NaN if the solve fails."""
    x = jnp.where(weights[:, None] > 0, x * weights[:, None], 0)
    y = jnp.where(weights > 0, y * weights, 0)
    basis, triangle = jnp.linalg.qr(jax.lax.stop_gradient(x))
    least_squares = matmul(jax.lax.stop_gradient(y), basis)
    residuals = jax.lax.stop_gradient(y) - matmul(basis, least_squares)
    unit = jnp.maximum(jnp.abs(residuals).mean(), jnp.finfo(y.dtype).tiny)
    point, is_solved = _interior_point(basis.T, residuals / unit, jax.lax.stop_gradient(tau))
    beta = solve_triangular(triangle, least_squares + unit * point.beta)

    # This adds zero, but gives the fit its derivative: it moves with the rows that it passes
    # through, which are those on which the final scaling concentrates.
    pinned = basis.T * point.scaling()
    moved = y - matmul(x, beta)
    shift = matmul(pinned, moved - jax.lax.stop_gradient(moved))
    beta += solve_triangular(triangle, cho_solve(_factor(matmul(pinned, basis)), shift))
    return jnp.where(is_solved, beta, jnp.nan)


def _factor(normal: Array) -> tuple[Array, bool]:
    # A ridge keeps the matrix regular where many fits tie for the minimum.
    ridge = 8 * jnp.finfo(normal.dtype).eps * jnp.trace(normal)
    return cho_factor(normal + ridge * jnp.eye(len(normal), dtype=normal.dtype))


def _interior_point(columns: Array, y: Array, tau: Array) -> tuple[_Point, Array]:
    tolerance = jnp.finfo(y.dtype).eps ** GAP_POWER

    def iterate(carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, iteration = carry
        scaling = point.scaling()
        factor = _factor(matmul(columns * scaling, columns.T))

        def towards(at_zero: Array | float, at_one: Array | float) -> _Point:
            """Newton's step to `share * under = at_zero` and `rest * over = at_one`."""
            pull = point.over - point.under + at_zero / point.share - at_one / point.rest
            beta = cho_solve(factor, matmul(columns, scaling * pull))
            share = scaling * (pull - matmul(beta, columns))
            under = (at_zero - point.under * share) / point.share - point.under
            over = (at_one + point.over * share) / point.rest - point.over
            return _Point(beta, share, -share, under, over)

        predictor = towards(0.0, 0.0)
        target = _advance(point, predictor).gap() ** 3 / point.gap() ** 2 / 2
        corrector = towards(
            target - predictor.share * predictor.under, target - predictor.rest * predictor.over
        )
        return _advance(point, corrector), iteration + 1

    ones = jnp.ones_like(y)
    start = _Point(
        beta=jnp.zeros_like(columns[:, 0]),
        share=(1 - tau) * ones,
        rest=tau * ones,
        under=jnp.maximum(-y, 0) + 1,
        over=jnp.maximum(y, 0) + 1,
    )
    point, _ = jax.lax.while_loop(
        lambda carry: (carry[0].gap() > tolerance) & (carry[1] < MAX_ITERATIONS),
        iterate,
        (start, jnp.zeros((), int)),
    )
    return point, point.gap() <= tolerance


def _advance(point: _Point, step: _Point) -> _Point:
    """Go as far along the step as keeps the primal and the dual variables positive."""

    def length(*pairs: tuple[Array, Array]) -> Array:
        fall = jnp.maximum(*(-change / value for value, change in pairs)).max()
        return BOUNDARY_FRACTION / jnp.maximum(fall, BOUNDARY_FRACTION)

    primal = length((point.share, step.share), (point.rest, step.rest))
    dual = length((point.under, step.under), (point.over, step.over))
    lengths = _Point(dual, primal, primal, dual, dual)
    return jax.tree.map(lambda value, change, size: value + size * change, point, step, lengths)
