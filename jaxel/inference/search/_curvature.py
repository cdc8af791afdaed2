"""The posterior's spread near a point, from the moments' secants and the prior, with no solve."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxel.likelihood._gauss_newton import Totals, mean_changes, plain_secants
from jaxel.likelihood._reach import SHARES
from jaxel.likelihood.matrices._linalg import library_call, matmul, squares, times
from jaxel.runtime._arrays import Values, array_module, either, repeat_while

# From points with any leading axes, their log densities.
BatchDensity = Callable[[Values], Values]

# Secants are at least this many standard errors long, to average over the jumps of indicators.
LEAST_SECANT = 2.0
# The lengths among which a prior's width is sought, in standard errors.
PRIOR_LENGTHS = 2.0 ** np.arange(-44, 45)
# A prior wider than this many standard errors adds too little precision to measure exactly.
WIDE_PRIOR = 100.0
# A principal axis of smooth moments gets at least this precision, where its secant has 1.
LEAST_PRECISION = 1e-6
# Along well-conditioned axes, a singular value of noisy secants below this is taken for noise.
LEAST_SINGULAR = 0.15
# A step that changes the whitened totals by less than this changes them by rounding alone.
NO_CHANGE = 0.03
# An equation is taken to jump if its derivative is below this share of its secant.
JUMP_SHARE = 0.4
# A secant that changes an equation by less than this many standard errors shows no jump.
TINY_SECANT = 0.1
# An entry is at an edge of the prior if that lies within this many standard errors.
NEAR_EDGE = 0.1


class Evaluations(Totals, Protocol):
    """What the search's steps ask of a posterior, at points with any leading axes."""

    @property
    def is_smooth(self) -> bool | None:
        """Whether derivatives describe the moments; `None` if that is not known."""

    def sharpening(self, dtype: Values) -> Values:
        """How many times as narrow as its whitened totals show a temperature makes it."""

    def derivatives(self, point: Values, basis: Values) -> Values:
        """The totals' derivative along each column, as rows. It raises if JAX has none."""

    def logprior(self, points: Values) -> Values:
        """The log prior, with `-inf` where the prior gives NaN."""

    def logposterior(self, points: Values, floors: Values) -> Values:
        """Below its floor it may be given as `-inf`, which saves most of the solve."""

    def about(self, point: Values) -> "Evaluations":
        """The same posterior, for an ascent from `point`. Only a black box differs."""

    def above(self, level: Values) -> "Evaluations":
        """The same posterior, which need not be evaluated where the log prior is far lower."""


class Curvature(NamedTuple):
    basis: Values  # a square root of the posterior's covariance
    is_smooth: Values
    is_identified: Values  # by the moments or by the prior, along every axis


def curvature_at(at: Evaluations, point: Values, axes: Values, is_needed: Values) -> Curvature:
    """The posterior's spread at `point`. `axes` are roughly its principal axes."""
    xp = array_module(point)
    basis, slopes, is_smooth = slopes_at(at, point, axes, is_needed)
    least = xp.where(is_smooth, LEAST_PRECISION, LEAST_SINGULAR**2).astype(point.dtype)
    slopes = slopes * at.sharpening(point.dtype)
    basis, is_identified = with_prior(at.logprior, point, basis, slopes, least)
    basis = _along_edges(basis, edges_near(at, point, axes).any(axis=0))
    return Curvature(basis, is_smooth, is_identified)


def slopes_at(
    at: Evaluations, point: Values, axes: Values, is_needed: Values = True
) -> tuple[Values, Values, Values]:
    """Steps of a standard error along `axes`, the whitened totals' slopes along them, and whether
    the moments are smooth. If they are, the slopes are derivatives, and otherwise secants."""
    xp, white = array_module(point), at.whitener(point)
    wanted = max(LEAST_SECANT, len(point) ** 0.5)
    basis, changes = plain_secants(at, white, point, axes, wanted, is_needed)
    slopes = matmul(white, changes)
    if at.is_smooth is False:
        return basis, slopes, xp.asarray(False)
    try:
        derivatives = at.derivatives(point, basis)
    except (TypeError, ValueError, NotImplementedError):  # some step has no derivative
        return basis, slopes, xp.asarray(False)
    is_smooth = xp.isfinite(derivatives).all()
    if at.is_smooth is None:
        # Each equation on its own, since whitening would mix a jumping one with smooth ones.
        parts = derivatives.T, changes, mean_changes(at, point, basis.T).T
        own, long, short = (xp.sqrt(squares(part)) for part in parts)
        is_felt = long * xp.sqrt(squares(white.T)) > TINY_SECANT
        # A steep curve outruns its derivative over the long secant, but not over the short one.
        is_smooth &= ~(is_felt & (own <= JUMP_SHARE * xp.minimum(long, short))).any()
    return basis, xp.where(is_smooth, times(white, derivatives).T, slopes), is_smooth


def with_prior(
    logprior: BatchDensity,
    point: Values,
    basis: Values,
    slopes: Values,
    least: Values = LEAST_PRECISION,
    free_length: float = 1.0,
) -> tuple[Values, Values]:
    """A root of the covariance with the prior added, and whether every direction is identified.

    `slopes` are the whitened totals' along `basis`. No axis gets less precision than `least`, and
    one that nothing identifies is `free_length` times as long as it was.
    """
    xp = array_module(point, basis)

    def add_prior(carry: tuple) -> tuple:
        basis, slopes, is_identified, passes_left = carry
        sizes = xp.sqrt(squares(slopes.T))
        sizes = xp.where(sizes > NO_CHANGE, sizes, 0)
        widths = widths_along(logprior, point, basis.T)
        lengths = xp.minimum(widths, 1 / sizes)
        is_free = xp.isinf(lengths)
        lengths = xp.where(is_free, free_length, lengths)
        basis, slopes, widths = basis * lengths, slopes * lengths * (sizes > 0), widths / lengths
        is_wide = (widths > WIDE_PRIOR).all()
        prior = either(
            is_wide,
            lambda: xp.diag(widths**-2),
            lambda: _prior_precision(logprior, point, basis, widths),
        )
        precision = xp.nan_to_num(matmul(slopes.T, slopes) + prior + xp.diag(is_free))
        values, vectors = library_call(xp.linalg.eigh, precision)
        turn = vectors / xp.sqrt(xp.maximum(xp.abs(values), least))
        # A second pass measures the prior along the posterior's own principal axes.
        passes_left = (passes_left - 1) * ~(is_wide & (values[0] > LEAST_SINGULAR**2))
        is_identified = is_identified & ~is_free.any()
        return matmul(basis, turn), matmul(slopes, turn), is_identified, passes_left

    first = basis, slopes, np.True_, np.int32(2)
    basis, _, is_identified, _ = repeat_while(lambda carry: carry[3] > 0, add_prior, first)
    return basis, is_identified


def widths_along(
    logdensity: BatchDensity, point: Values, steps: Values, lengths: Values = PRIOR_LENGTHS
) -> Values:
    """About the density's sd along each of `steps`, in units of that step; `inf` if it has none."""
    xp, lengths = array_module(point, steps), lengths.astype(point.dtype)[:, None]
    ends = logdensity(point + np.stack([lengths, -lengths])[..., None] * steps)
    here, is_inside = logdensity(point), xp.isfinite(ends).all(axis=0)
    # Against an edge, the width is the distance over which the density falls on the open side.
    is_wide = xp.where(is_inside, ends.sum(axis=0) <= 2 * here - 1, ends.max(axis=0) < here - 1)
    return xp.where(is_wide, lengths, np.inf).min(axis=0) / 2**0.5


def _prior_precision(
    logprior: BatchDensity, point: Values, basis: Values, widths: Values
) -> Values:
    """The prior's precision: by second differences, exact for a normal, or else from `widths`."""
    xp, sums = array_module(basis), (basis.T[:, None] + basis.T) / 2
    bends = 2 * logprior(point) - logprior(point + xp.stack([sums, -sums])).sum(axis=0)
    along_axes, least = xp.diagonal(bends), widths**-2
    precision = 2 * bends - (along_axes[:, None] + along_axes) / 2
    precision = xp.nan_to_num(precision, nan=0, posinf=0, neginf=0)
    diagonal = xp.where(xp.diagonal(precision) > least / 4, xp.diagonal(precision), least)
    return xp.where(np.eye(len(point), dtype=bool), diagonal, precision)


def out_of_corner(at: Evaluations, point: Values, axes: Values) -> Values:
    """`point`, a little way in if it lies in a corner of the prior, where a descent can end.

    There the prior would seem to have no width along most directions.
    """
    xp, (above, below) = array_module(point), edges_near(at, point, axes).astype(point.dtype)
    inwards = NEAR_EDGE / 2 * xp.sqrt(squares(axes)) * (below - above) * ((above + below).sum() > 1)
    points = point + SHARES.astype(point.dtype)[:, None] * xp.nan_to_num(inwards)
    return points[xp.argmax(at.logprior(points) >= at.logprior(point) - 1)]


def edges_near(at: Evaluations, point: Values, axes: Values) -> Values:
    """For each entry, whether an edge of the prior lies just above it, and just below."""
    xp = array_module(point, axes)
    steps = NEAR_EDGE * xp.diag(xp.sqrt(squares(axes)))
    return at.logprior(point + xp.stack([steps, -steps])) == -np.inf


def _along_edges(basis: Values, is_at_edge: Values) -> Values:
    """The same covariance, with as many columns as can be parallel to the edges.

    An ascent can move along an edge only by such columns. In a corner each entry must be able to
    move alone, so there their correlations are dropped.
    """
    xp = array_module(basis)
    order = xp.argsort(~is_at_edge, stable=True)
    upper = library_call(lambda matrix: xp.linalg.qr(matrix, mode="r"), basis[order].T)
    is_tied = is_at_edge[order] & ~np.eye(len(basis), dtype=bool)
    lower = xp.where(is_tied, 0, upper).T
    return xp.where(is_at_edge.any(), lower[xp.argsort(order)], basis)
