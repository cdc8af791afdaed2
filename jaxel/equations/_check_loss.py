"""Weighted quantile regression, as an interior-point solve of its linear programme.

The programme is `max yᵀa` subject to `Xᵀa = (1 - τ) Xᵀ1` and `0 ≤ a ≤ 1`, with each row scaled by
its weight. The coefficients are the multipliers of its constraints.

The MCELE traces it. The analyses run it on NumPy arrays, which on all but very many rows is as
quick, and spares a first fit the compiling.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import Values, array_module, repeat_while

# A cap on the iterations. Mehrotra's predictor-corrector steps need 10 to 30.
MAX_ITERATIONS = 200
# The solve ends when the duality gap per row is below eps to this power, in units of the mean
# absolute residual.
GAP_POWER = 0.75
# How much of the way to the nearest bound one step goes.
BOUNDARY_FRACTION = 0.995


class _Point(NamedTuple):
    beta: Values
    share: Values  # a
    rest: Values  # 1 - a, kept apart so that it stays accurate near zero
    under: Values  # the residual's negative part
    over: Values  # the residual's positive part

    def gap(self) -> Values:
        return (self.share * self.under + self.rest * self.over).mean()

    def scaling(self) -> Values:
        return 1 / (self.under / self.share + self.over / self.rest)


class _Fit(NamedTuple):
    beta: Values
    basis: Values  # with `triangle`, the QR factors of the weighted design
    triangle: Values
    scaling: Values  # of the rows, in the last Newton step


def quantile_fit(x: Values, y: Values, weights: Values, tau: Values) -> Values:
    """Minimise the weighted check loss. The result is NaN if the solve fails."""
    try:
        with np.errstate(all="ignore"):
            return _solve(*_weighted(x, y, weights), tau).beta
    except np.linalg.LinAlgError:  # where compiled code gives NaN
        return np.full(x.shape[1], np.nan)


@jax.jit
def weighted_quantile_fit(
    x: Float[Array, "rows terms"],
    y: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    tau: Float[Array, ""],
) -> Float[Array, " terms"]:
    """`quantile_fit`, with its derivative."""
    x, y = _weighted(x, y, weights)
    beta, basis, triangle, scaling = _solve(*jax.lax.stop_gradient((x, y, tau)))
    # This adds zero, but gives the fit its derivative: it moves with the rows that it passes
    # through, which are those on which the final scaling concentrates.
    pinned, moved = basis.T * scaling, y - matmul(x, beta)
    shift = matmul(pinned, moved - jax.lax.stop_gradient(moved))
    return beta + jax.scipy.linalg.solve_triangular(triangle, _solver(matmul(pinned, basis))(shift))


def _weighted(x: Values, y: Values, weights: Values) -> tuple[Values, Values]:
    xp, is_used = array_module(x, y, weights), weights > 0
    return xp.where(is_used[:, None], x * weights[:, None], 0), xp.where(is_used, y * weights, 0)


def _solve(x: Values, y: Values, tau: Values) -> _Fit:
    xp, (basis, triangle) = array_module(x), array_module(x).linalg.qr(x)
    least_squares = matmul(y, basis)
    residuals = y - matmul(basis, least_squares)
    unit = xp.maximum(xp.abs(residuals).mean(), np.finfo(y.dtype).tiny)
    point, is_solved = _interior_point(basis.T, residuals / unit, tau)
    fit = least_squares + unit * point.beta
    beta = _linalg(x).solve_triangular(triangle, fit, check_finite=False)
    return _Fit(xp.where(is_solved, beta, np.nan), basis, triangle, point.scaling())


def _linalg(values: Values) -> ModuleType:
    return scipy.linalg if array_module(values) is np else jax.scipy.linalg


def _solver(normal: Values) -> Callable[[Values], Values]:
    # A ridge keeps the matrix regular where many fits tie for the minimum.
    ridge = 8 * np.finfo(normal.dtype).eps * normal.trace()
    linalg, identity = _linalg(normal), np.eye(len(normal), dtype=normal.dtype)
    factor = linalg.cho_factor(normal + ridge * identity, check_finite=False)
    return partial(linalg.cho_solve, factor, check_finite=False)


def _interior_point(columns: Values, y: Values, tau: Values) -> tuple[_Point, Values]:
    xp = array_module(y)
    tolerance = xp.finfo(y.dtype).eps ** GAP_POWER

    def iterate(carry: tuple[_Point, Values]) -> tuple[_Point, Values]:
        point, iteration = carry
        scaling = point.scaling()
        solve = _solver(matmul(columns * scaling, columns.T))

        def towards(at_zero: Values, at_one: Values) -> _Point:
            """Newton's step to `share * under = at_zero` and `rest * over = at_one`."""
            pull = point.over - point.under + at_zero / point.share - at_one / point.rest
            beta = solve(matmul(columns, scaling * pull))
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

    ones = xp.ones_like(y)
    start = _Point(
        beta=xp.zeros_like(columns[:, 0]),
        share=(1 - tau) * ones,
        rest=tau * ones,
        under=xp.maximum(-y, 0) + 1,
        over=xp.maximum(y, 0) + 1,
    )
    point, _ = repeat_while(
        lambda carry: (carry[0].gap() > tolerance) & (carry[1] < MAX_ITERATIONS),
        iterate,
        (start, xp.zeros((), int)),
    )
    return point, point.gap() <= tolerance


def _advance(point: _Point, step: _Point) -> _Point:
    """Go as far along the step as keeps the primal and the dual variables positive."""

    xp = array_module(step)

    def length(*pairs: tuple[Values, Values]) -> Values:
        fall = xp.maximum(*(-change / value for value, change in pairs)).max()
        return BOUNDARY_FRACTION / xp.maximum(fall, BOUNDARY_FRACTION)

    primal = length((point.share, step.share), (point.rest, step.rest))
    dual = length((point.under, step.under), (point.over, step.over))
    lengths = _Point(dual, primal, primal, dual, dual)
    return jax.tree.map(lambda value, change, size: value + size * change, point, step, lengths)
