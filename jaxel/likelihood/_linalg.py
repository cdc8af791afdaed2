"""Factorisations of one matrix, written so that under `vmap` small ones run across the lanes.

LAPACK and cuSOLVER take a call for each matrix, which for a small one costs more than the work.
Nothing here carries a derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.lax import dynamic_index_in_dim
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from jaxel.likelihood._matrices import matmul

# Above this size the libraries' blocked routines are quicker than elimination in plain XLA.
SMALL_SIZE = 16
# From this many lanes, it pays to lay them along the last axis, where they fill the vector units.
MANY_LANES = 16
# A direction smaller than eps**0.8 of its column (3e-13 in float64) is rounding.
RANK_POWER = 0.8

Square = Float[Array, "size size"]


def cholesky_and_inverse(matrix: Square) -> tuple[Square, Square]:
    """The lower Cholesky factor of a positive definite matrix, and that factor's inverse."""
    size, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if size > SMALL_SIZE:

        def by_library(matrix: Square) -> tuple[Square, Square]:
            factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
            return factor, solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)

        return _library_call(by_library, matrix)
    reduced = _eliminate(jnp.concatenate([matrix, identity], axis=1), is_complete=False)
    reduced = reduced / jnp.sqrt(_diagonal(reduced))[:, None]
    return jnp.triu(reduced[:, :size]).T, reduced[:, size:]


def solve_augmented(
    system: Float[Array, "size size+1"],
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """For `[A | b]` with A positive definite: the solution of `A x = b`, and A's pivots."""
    if len(system) > SMALL_SIZE:

        def by_library(system: Array) -> tuple[Array, Array]:
            factor = jax.lax.linalg.cholesky(system[:, :-1], symmetrize_input=False)
            return cho_solve((factor, True), system[:, -1]), jnp.diagonal(factor) ** 2

        return _library_call(by_library, system)
    reduced = _eliminate(system, is_complete=True)
    pivots = _diagonal(reduced)
    return reduced[:, -1] / pivots, pivots


def whitener(
    columns: Float[Array, "size rows"], rank: Int[Array, ""]
) -> tuple[Square, Int[Array, ""]]:
    """T such that the rows of `T @ columns` are orthonormal or zero, and how many are not zero.

    It keeps `rank` directions, or where that is negative, all that exceed rounding. The method,
    modified Gram-Schmidt with pivoting, does not square the condition number.
    """
    size, rows = columns.shape
    if SMALL_SIZE < size < rows:
        columns = _library_call(partial(jnp.linalg.qr, mode="r"), columns.T).T
        rows = size
    least = jnp.where(rank < 0, jnp.finfo(columns.dtype).eps ** (2 * RANK_POWER), 0)
    lengths = jnp.sqrt(jnp.sum(columns**2, axis=1, keepdims=True))
    # The identity beside the columns records how they are combined.
    work = jnp.concatenate([columns, jnp.eye(size, dtype=columns.dtype)], axis=1)
    work = work / jnp.where(lengths > 0, lengths, 1)

    def take_largest(work: Array, taken: Array) -> tuple[Array, tuple[Array, Array]]:
        squares = jnp.sum(work[:, :rows] ** 2, axis=1)
        pivot = jnp.argmax(squares)
        chosen, square = work[pivot], squares[pivot]
        is_kept = (square > least) & ((rank < 0) | (taken < rank))
        inverse = jnp.where(is_kept, 1 / square, 0)
        shares = matmul(work[:, :rows], chosen[:rows]) * inverse
        rest = jnp.where((jnp.arange(size) == pivot)[:, None], 0, work - shares[:, None] * chosen)
        return rest, (chosen[rows:] * jnp.sqrt(inverse), is_kept)

    basis, is_kept = jax.lax.scan(take_largest, work, jnp.arange(size))[1]
    return basis, jnp.sum(is_kept, dtype=jnp.int32)


def _diagonal(system: Array) -> Array:
    return jnp.pad(system.ravel(), (0, len(system)))[:: system.shape[1] + 1][: len(system)]


def _eliminate(system: Array, *, is_complete: bool) -> Array:
    """Clear each column below its pivot, and if `is_complete` above it too. No rows swap."""

    def steps(system: Array, unroll: bool) -> Array:  # any further axes are lanes
        index = jnp.arange(len(system)).reshape(-1, *[1] * (system.ndim - 1))

        def clear(pivot: Array, system: Array) -> Array:
            take = partial(dynamic_index_in_dim, index=pivot, allow_negative_indices=False)
            row, column = take(system, axis=0), take(system, axis=1)
            is_cleared = index != pivot if is_complete else index > pivot
            return system - jnp.where(is_cleared, column, 0) * (row / take(row, axis=1))

        return jax.lax.fori_loop(0, len(system), clear, system, unroll=unroll)

    def on_platform(system: Array) -> Array:
        # A loop compiles sooner, and on a GPU takes three times the launches.
        rolled, unrolled = partial(steps, unroll=False), partial(steps, unroll=True)
        return jax.lax.platform_dependent(system, cpu=rolled, default=unrolled)

    eliminate = custom_vmap(on_platform)

    @eliminate.def_vmap
    def over_lanes(lanes: int, _: list, systems: Array) -> tuple[Array, bool]:
        if lanes < MANY_LANES:
            return jax.vmap(on_platform)(systems), True
        return jnp.moveaxis(eliminate(jnp.moveaxis(systems, 0, -1)), -1, 0), True

    return eliminate(system)


def _library_call(function: Callable[[Array], Any], matrix: Array) -> Any:
    """On a CPU one lane at a time, since before jaxlib 0.12 a large batch can deadlock."""
    return jax.lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)
