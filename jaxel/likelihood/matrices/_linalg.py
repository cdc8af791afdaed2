"""Products at full precision, and the factorisations of one matrix.

Under `vmap`, small matrices are factorised across the lanes. LAPACK and cuSOLVER take a call for
each, which costs more than the work: see `benchmarks/shortcuts.py across_lanes`. No factorisation
here carries a derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from jaxel.runtime._arrays import Values, array_module

# Above this size the libraries' blocked routines are quicker than elimination in plain XLA.
SMALL_SIZE = 16
# A direction below eps to this power of its column's size (3e-13 in float64) is rounding error.
RANK_POWER = 0.8

Square = Float[Array, "size size"]

_take = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
_put = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def matmul(left: Values, right: Values) -> Values:
    """Multiply at full precision: by default a GPU rounds float32 factors to ten bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def times(matrices: Values, vectors: Values) -> Values:
    """Matrices times vectors, whose leading axes broadcast."""
    if matrices.ndim == 2:
        return matmul(vectors, matrices.T)
    return matmul(matrices, vectors[..., None])[..., 0]


def squares(vectors: Values) -> Values:
    """Squared lengths along the last axis, infinite for NaN."""
    return array_module(vectors).fmin((vectors**2).sum(axis=-1), np.inf)


def cholesky_and_inverse(matrix: Square) -> tuple[Square, Square]:
    """The lower Cholesky factor of a positive definite matrix, and that factor's inverse."""
    size, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if size > SMALL_SIZE:

        def by_library(matrix: Square) -> tuple[Square, Square]:
            factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
            return factor, solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)

        return library_call(by_library, matrix)
    reduced = _across_lanes(_factorise)(jnp.concatenate([matrix, identity], axis=1))
    return jnp.triu(reduced[:, :size]).T, reduced[:, size:]


def solve_augmented(
    system: Float[Array, "size size+1"],
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """For `[A | b]` with A positive definite: the solution of `A x = b`, and A's pivots."""
    if len(system) > SMALL_SIZE:

        def by_library(system: Array) -> tuple[Array, Array]:
            factor = jax.lax.linalg.cholesky(system[:, :-1], symmetrize_input=False)
            return cho_solve((factor, True), system[:, -1]), jnp.diagonal(factor) ** 2

        return library_call(by_library, system)
    solve = partial(jax.lax.platform_dependent, cpu=_by_substitution, default=_by_elimination)
    return _across_lanes(solve)(system)


def orthonormaliser(
    columns: Float[Array, "size rows"], rank: Int[Array, ""]
) -> tuple[Square, Int[Array, ""]]:
    """T such that the rows of `T @ columns` are orthonormal or zero, and how many are not zero.

    It keeps all directions that exceed rounding, and at least `rank` of those above 0. The method,
    modified Gram-Schmidt with pivoting, does not square the condition number.
    """
    size, rows = columns.shape
    if SMALL_SIZE < size < rows:
        columns = library_call(partial(jnp.linalg.qr, mode="r"), columns.T).T
        rows = size
    least = jnp.finfo(columns.dtype).eps ** (2 * RANK_POWER)
    lengths = jnp.sqrt(jnp.sum(columns**2, axis=1, keepdims=True))
    # The identity beside the columns records how they are combined.
    work = jnp.concatenate([columns, jnp.eye(size, dtype=columns.dtype)], axis=1)
    work = work / jnp.where(lengths > 0, lengths, 1)

    def take_largest(work: Array, taken: Array) -> tuple[Array, tuple[Array, Array]]:
        squares = jnp.sum(work[:, :rows] ** 2, axis=1)
        pivot = jnp.argmax(squares)
        chosen, square = work[pivot], squares[pivot]
        is_kept = square > jnp.where(taken < rank, 0, least)
        inverse = jnp.where(is_kept, 1 / square, 0)
        shares = matmul(work[:, :rows], chosen[:rows]) * inverse
        rest = jnp.where((jnp.arange(size) == pivot)[:, None], 0, work - shares[:, None] * chosen)
        return rest, (chosen[rows:] * jnp.sqrt(inverse), is_kept)

    basis, is_kept = jax.lax.scan(take_largest, work, jnp.arange(size))[1]
    return basis, jnp.sum(is_kept, dtype=jnp.int32)


def inverse_of(basis: Values) -> Values:
    """The inverses of bases with any leading axes, whose entries' units may differ widely."""
    xp = array_module(basis)
    units = xp.abs(basis).max(axis=-1, keepdims=True)
    lengths = xp.abs(basis / units).max(axis=-2, keepdims=True)
    scaled = xp.nan_to_num(basis / units / lengths)
    return library_call(lambda x: xp.linalg.pinv(x, rtol=0.0), scaled) / units.mT / lengths.mT


def _across_lanes(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Under `vmap`, give `function` the lanes as last axes.

    That gains a CPU little. It is for a GPU, whose neighbouring threads then read neighbouring
    numbers as they take the same row of thousands of chains' matrices.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def over_lanes(lanes: int, _: list, matrices: Array) -> tuple[Any, Any]:
        results = wrapped(jnp.moveaxis(matrices, 0, -1))
        results = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _factorise(system: Array) -> Array:
    """From `[A | B]` to `[Lᵀ | L⁻¹ B]`, with `A = L Lᵀ`. Below the diagonal is only rounding."""

    def next_row(index: Array, upper: Array) -> Array:
        row = _take(system, index, 0) - jnp.sum(_take(upper, index, 1) * upper, axis=0)
        return _put(upper, row / jnp.sqrt(_take(row, index, 1)), index, 0)

    return jax.lax.fori_loop(0, len(system), next_row, jnp.zeros_like(system))


def _by_substitution(system: Array) -> tuple[Array, Array]:
    """`solve_augmented` for a CPU: by loops, which compile sooner and move little memory."""
    size, upper = len(system), _factorise(system)

    def next_entry(done: Array, solution: Array) -> Array:
        index = size - 1 - done
        row = _take(upper, index, 0)[0]
        rest = row[size:] - jnp.sum(row[:size] * solution, axis=0)
        return _put(solution, rest / _take(row, index, 0), index, 0)

    solution = jax.lax.fori_loop(0, size, next_entry, jnp.zeros_like(upper[:, size]))
    return solution, _diagonal(upper) ** 2


def _by_elimination(system: Array) -> tuple[Array, Array]:
    """`solve_augmented` for an accelerator: unrolled Gauss-Jordan, in few kernel launches."""
    size = len(system)
    index = jnp.arange(size).reshape(-1, *[1] * (system.ndim - 1))
    for pivot in range(size):
        column = jnp.where(index == pivot, 0, system[:, pivot, None])
        system = system - column * (system[pivot] / system[pivot, pivot])
    pivots = _diagonal(system)
    return system[:, size] / pivots, pivots


def _diagonal(system: Array) -> Array:
    return system.reshape(-1, *system.shape[2:])[:: system.shape[1] + 1]


def library_call(function: Callable[[Values], Any], matrix: Values) -> Any:
    """Call a LAPACK routine.

    A CPU takes one lane at a time: before jaxlib 0.12 a batch can deadlock.
    """
    if isinstance(matrix, np.ndarray):
        return function(matrix)
    # the lambda hides keyword defaults, which would be traced
    in_turn = sequential_vmap(lambda matrix: function(matrix))
    return jax.lax.platform_dependent(matrix, cpu=in_turn, default=function)
