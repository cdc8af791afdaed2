"""The posterior's spread near a point, from the moments' secants and the prior, with no solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.inference.host_search._maximum import LEAST_SINGULAR, TINY_SECANT
from jaxel.inference.pure_search._batches import Batches
from jaxel.likelihood._reach import SHARES
from jaxel.likelihood._secants import mean_changes, secants, squares
from jaxel.likelihood.matrices._linalg import library_call
from jaxel.likelihood.matrices._products import matmul

# Secants are at least this many standard errors long, to average over the jumps of indicators.
LEAST_SECANT = 2.0
# The lengths among which a prior's width is sought, in standard errors.
PRIOR_LENGTHS = 2.0 ** np.arange(-40, 41)
# A principal axis gets at least this precision: the first for smooth moments, and the second for
# moments that jump, whose secants are noisy.
LEAST_PRECISION, LEAST_RAGGED_PRECISION = 1e-6, LEAST_SINGULAR**2
# A step that changes the whitened totals by less than this changes them by rounding alone.
NO_CHANGE = 0.03
# An equation is taken to jump if its derivative is below `JUMP_SHARE` of its secant, and that
# secant exceeds `TINY_SECANT` standard errors.
JUMP_SHARE = 0.4
# An entry is at an edge of the prior if that lies within this many standard errors.
NEAR_EDGE = 0.1


class Curvature(NamedTuple):
    basis: Float[Array, "size size"]  # a square root of the posterior's covariance
    is_smooth: Bool[Array, ""]
    is_identified: Bool[Array, ""]  # by the moments or by the prior, along every axis


def curvature_at(at: Batches, point: Array, axes: Array, is_needed: Bool[Array, ""]) -> Curvature:
    """The posterior's spread at `point`. `axes` are roughly its principal axes."""
    white, wanted = at.whitener(point), max(LEAST_SECANT, len(point) ** 0.5)
    basis, slopes = secants(at, white, point, axes, wanted, is_needed)
    is_smooth, slopes = _slopes_for(at, white, point, basis, slopes)
    slopes *= at.likelihood.sampling.sharpening(point.dtype)
    least = jnp.where(is_smooth, LEAST_PRECISION, LEAST_RAGGED_PRECISION).astype(point.dtype)

    # The second pass measures the prior along the posterior's own principal axes.
    def with_prior(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        (basis, slopes), sizes = carry, jnp.sqrt(squares(carry[1].T))
        sizes = jnp.where(sizes > NO_CHANGE, sizes, 0)
        widths = _prior_widths(at, point, basis.T)
        lengths = jnp.minimum(widths, 1 / sizes)
        is_free = jnp.isinf(lengths)
        lengths = jnp.where(is_free, 1, lengths)
        basis, slopes = basis * lengths, slopes * lengths * (sizes > 0)
        prior = _prior_precision(at, point, basis, widths / lengths)
        precision = matmul(slopes.T, slopes) + prior + jnp.diag(is_free)
        values, vectors = library_call(jnp.linalg.eigh, precision)
        turn = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), least))
        return (matmul(basis, turn), matmul(slopes, turn)), is_free.any()

    (basis, _), is_free = jax.lax.scan(with_prior, (basis, slopes), length=2)
    basis = _along_edges(basis, edges_near(at, point, axes).any(axis=0))
    return Curvature(basis, is_smooth, ~is_free.any())


def out_of_corner(at: Batches, point: Array, axes: Array) -> Array:
    """`point`, a little way in if it lies in a corner of the prior, where a descent can end.

    There the prior would seem to have no width along most directions.
    """
    above, below = edges_near(at, point, axes).astype(point.dtype)
    inwards = NEAR_EDGE / 2 * jnp.sqrt(squares(axes)) * (below - above)
    inwards *= (above + below).sum() > 1
    points = point + SHARES.astype(point.dtype)[:, None] * jnp.nan_to_num(inwards)
    return points[jnp.argmax(at.logprior(points) >= at.logprior(point) - 1)]


def edges_near(at: Batches, point: Array, axes: Array) -> Bool[Array, "2 size"]:
    """For each entry, whether an edge of the prior lies just above it, and just below."""
    steps = NEAR_EDGE * jnp.diag(jnp.sqrt(squares(axes)))
    return at.logprior(point + jnp.stack([steps, -steps])) == -jnp.inf


def _along_edges(basis: Array, is_at_edge: Bool[Array, " size"]) -> Array:
    """The same covariance, with as many columns as can be parallel to the edges.

    An ascent can move along an edge only by such columns. In a corner each entry must be able to
    move alone, so there their correlations are dropped.
    """
    order = jnp.argsort(~is_at_edge)
    upper = library_call(lambda matrix: jnp.linalg.qr(matrix, mode="r"), basis[order].T)
    is_tied = is_at_edge[order] & ~np.eye(len(basis), dtype=bool)
    lower = jnp.where(is_tied, 0, upper).T
    return jnp.where(is_at_edge.any(), lower[jnp.argsort(order)], basis)


def _slopes_for(
    at: Batches, white: Array, point: Array, basis: Array, secant_slopes: Array
) -> tuple[Bool[Array, ""], Array]:
    """Whether derivatives describe the moments; and those if so, or else the secants."""
    declared = at.likelihood.moments.is_smooth
    if declared is False:
        return jnp.asarray(False), secant_slopes
    try:
        derivatives = jax.vmap(lambda step: jax.jvp(at.totals, (point,), (step,))[1])(basis.T)
    except (TypeError, ValueError, NotImplementedError):  # some step has no forward derivative
        return jnp.asarray(False), secant_slopes
    is_smooth = jnp.isfinite(derivatives).all()
    if declared is None:
        # Each equation on its own, since whitening would mix a jumping one with smooth ones.
        sizes = jnp.sqrt(squares(mean_changes(at, point, LEAST_SECANT * basis.T).T)) / LEAST_SECANT
        is_felt = jnp.isfinite(sizes) & (sizes * jnp.sqrt(squares(white.T)) > TINY_SECANT)
        is_smooth &= ~(is_felt & (jnp.sqrt(squares(derivatives.T)) < JUMP_SHARE * sizes)).any()
    return is_smooth, jnp.where(is_smooth, matmul(white, derivatives.T), secant_slopes)


def _prior_widths(at: Batches, point: Array, steps: Array) -> Float[Array, " size"]:
    """About the prior's sd along each of `steps`, in units of that step; `inf` if it has none."""
    lengths = PRIOR_LENGTHS.astype(point.dtype)[:, None]
    ends = at.logprior(point + np.stack([lengths, -lengths])[..., None] * steps)
    here, is_inside = at.logprior(point), jnp.isfinite(ends).all(axis=0)
    # Against an edge, the width is the distance over which the prior falls on the open side.
    is_wide = jnp.where(is_inside, 2 * here - ends.sum(axis=0) >= 1, ends.max(axis=0) < here - 1)
    return jnp.where(is_wide, lengths, jnp.inf).min(axis=0) / 2**0.5


def _prior_precision(at: Batches, point: Array, basis: Array, widths: Array) -> Array:
    """The prior's precision: by second differences, exact for a normal, or else from
    its `widths`."""
    sums = (basis.T[:, None] + basis.T) / 2
    bends = 2 * at.logprior(point) - at.logprior(point + jnp.stack([sums, -sums])).sum(axis=0)
    along_axes = jnp.diagonal(bends)
    precision = (
        jnp.nan_to_num(4 * bends - (along_axes[:, None] + along_axes), nan=0, posinf=0, neginf=0)
        / 2
    )
    least = widths**-2
    diagonal = jnp.where(jnp.diagonal(precision) > least / 4, jnp.diagonal(precision), least)
    return jnp.where(np.eye(len(point), dtype=bool), diagonal, precision)
