"""A nearly optimal multiplier, by conjugate gradients under one fixed preconditioner.

A step takes two passes over the rows, in single precision, and forms no Hessian. Nothing here is
proved: any multiplier bounds the log ratio, and any function of the position is a valid force.
`benchmarks/shortcuts.py preconditioned near_force` measures what single precision saves.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._linalg import matmul

# No step shrinks a row's `1 + λ·G` by more than this share.
MOST_SHRINKAGE = 0.7


class Products(Protocol):
    """G v and Gᵀ w, as a moment matrix has them. The rows may have several axes."""

    def project(self, vector: Array) -> Array: ...
    def total(self, weights: Array) -> Array: ...


class Ascent(NamedTuple):
    multiplier: Float[Array, " equations"]
    factors: Float[Array, "*rows"]  # 1 + λ·G
    direction: Float[Array, " equations"]
    square: Any  # of the gradient before the last step, under the preconditioner
    gain: Any  # about how far the dual has risen
    steps_left: Any


def conjugate_ascent(
    matrix: Products,
    counts: Float[Array, "*rows"],
    precision: Float[Array, "equations equations"],
    tolerance: Any,
    most_steps: int,
    most_gain: Any = jnp.inf,
) -> Ascent:
    """Ascend the dual from zero, until the squared decrement is estimated to be below `tolerance`.

    `precision` is the preconditioner: roughly a multiple of the inverse of the dual's Hessian.
    """
    dtype = precision.dtype

    def step(last: Ascent) -> Ascent:
        gradient = matrix.total(counts / last.factors).astype(dtype)
        preconditioned = matmul(precision, gradient)
        square = matmul(gradient, preconditioned) + jnp.finfo(dtype).tiny
        rate = square / last.square
        direction = preconditioned + rate * last.direction
        # Scale the direction to unit length under the preconditioner, so that its scores fit in
        # float32.
        unit = direction * jax.lax.rsqrt(square)
        relative = matrix.project(unit.astype(counts.dtype)) / last.factors
        slope, curvature = jnp.sum(counts * relative), jnp.sum(counts * relative**2)
        length = jnp.nan_to_num(jnp.maximum(slope, 0) / curvature)
        length *= MOST_SHRINKAGE / jnp.maximum(-length * relative.min(), MOST_SHRINKAGE)
        gain = last.gain + length * (slope - length * curvature / 2)
        # A step gains half the squared decrement, which falls by about the same factor each time.
        left = length * slope * jnp.where(rate > 0, rate, 1)
        steps_left = jnp.where((left > tolerance) & (gain < most_gain), last.steps_left - 1, 0)
        factors = last.factors * (1 + length * relative)
        return Ascent(last.multiplier + length * unit, factors, direction, square, gain, steps_left)

    zero, inf = jnp.zeros(len(precision), dtype), jnp.full((), jnp.inf, dtype)
    first = zero, jnp.ones_like(counts), zero, inf, jnp.zeros((), counts.dtype)
    return jax.lax.while_loop(
        lambda ascent: ascent.steps_left > 0, step, Ascent(*first, jnp.int32(most_steps))
    )


def in_single_precision(tree: PyTree) -> PyTree:
    def cast(leaf: Any) -> Any:
        is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, jnp.float32) if is_real else leaf

    return jax.tree.map(cast, tree)


def products_of(problem: Problem) -> tuple[Products, Array]:
    """The matrix and the counts, as `conjugate_ascent` wants them."""
    return in_single_precision((problem.matrix, problem.all_counts()))
