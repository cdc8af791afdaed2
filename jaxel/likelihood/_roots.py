"""Roots and maxima: Optimistix finds the values, and the derivatives are implicit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax
import optimistix
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.matrices._linalg import matmul

Vector = Float[Array, " size"]

# A cap on trial points, rejected ones included. Newton's method needs under 20 from a fair guess.
MAX_STEPS = 200
# A search ends at a step below eps to this power (4e-10 in float64). Convergence is faster than
# linear, so the error left is far smaller.
STEP_POWER = 0.6


class _DampedNewton(optimistix.AbstractGaussNewton):
    """Gauss-Newton with backtracking: unlike a trust region, it ignores the parameters' units."""

    rtol: float
    atol: float
    norm: Callable
    descent: optimistix.NewtonDescent
    search: optimistix.BacktrackingArmijo
    verbose: Callable

    def __init__(self, tolerance: float) -> None:
        plain: optimistix.GaussNewton = optimistix.GaussNewton(
            tolerance, tolerance, linear_solver=lineax.QR()
        )
        self.rtol, self.atol, self.norm = plain.rtol, plain.atol, plain.norm
        self.descent, self.verbose = plain.descent, plain.verbose
        self.search = optimistix.BacktrackingArmijo()


def least_squares(residual: Callable[[Vector], Array], guess: Vector) -> Vector:
    """Minimise the norm of `residual`. Nothing that it reads may carry a derivative."""
    solver = _DampedNewton(_tolerance(guess))
    solution = optimistix.least_squares(
        lambda x, _: residual(x), solver, guess, max_steps=MAX_STEPS, throw=False
    ).value
    return jnp.where(jnp.isfinite(solution).all(), solution, guess)


def minimum(objective: Callable[[Vector], Array], guess: Vector) -> Vector:
    """Minimise `objective`, which may be infinite away from `guess`. No derivatives, as above."""
    solver: optimistix.BFGS = optimistix.BFGS(_tolerance(guess), _tolerance(guess))
    solution = optimistix.minimise(
        lambda x, _: objective(x), solver, guess, max_steps=MAX_STEPS, throw=False
    ).value
    return jnp.where(jnp.isfinite(solution).all(), solution, guess)


def as_root(residual: Callable[[Vector], Vector], root: Vector, is_root: Bool[Array, ""]) -> Vector:
    """Give `root` the derivatives of a root of `residual`; zero ones where it is none."""

    def tangent_solve(linear: Callable[[Vector], Vector], target: Vector) -> Vector:
        jacobian = jax.jacfwd(linear)(target)
        is_regular = is_root & jnp.isfinite(jnp.linalg.inv(jax.lax.stop_gradient(jacobian))).all()
        inverse = jnp.linalg.inv(
            jnp.where(is_regular, jacobian, jnp.eye(len(root), dtype=root.dtype))
        )
        return jnp.where(is_regular, matmul(inverse, jnp.where(is_regular, target, 0)), 0)

    return jax.lax.custom_root(residual, root, lambda _, value: value, tangent_solve)


def _tolerance(guess: Vector) -> float:
    return float(jnp.finfo(guess.dtype).eps) ** STEP_POWER
