"""The moments' root, or with spare equations their iterated GMM estimate, with no derivatives.

Gauss-Newton steps bring the moments' totals to zero. Their slopes are secants about a standard
error long, which exist for indicator moments too and owe nothing to the parameters' units.

The host gives these functions NumPy arrays, with many starts on a leading axis. Compiled code gives
them one start, and maps over the others with `vmap`. `is_needed` has an entry for each start.
"""

from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from jaxel.likelihood._reach import Reach, bent_step
from jaxel.likelihood.matrices._linalg import inverse_of, library_call, matmul, squares, times
from jaxel.runtime._arrays import Values, array_module, choose, repeat_while

# A secant should change the whitened totals by about this much, within a factor of two.
SECANT_CHANGE = 1.5
# No secant is longer than this many times the point's own size.
LONGEST_SECANT = 1e12
# The lengths that are tried for one secant.
SECANT_TRIES = 40
# Far away the moments are nearly collinear, and whitening them fully makes the steps crawl. So the
# steps first settle with this ridge on the equations' correlations, and then without it.
FIRST_RIDGE = 1.0
# The most steps with the ridge, and again without it.
NEWTON_STEPS = 30
# A step this short, in standard errors, ends the search.
SHORT_STEP = 0.05
# The lengths that one round of the line search tries.
TRIALS = 7
# Enough rounds to narrow the line search by a factor of 1e12.
ROUNDS = 14
# `along_axes` sweeps this often over the entries, to bring a far start among the rows.
SWEEPS = 2


class Totals(Protocol):
    """Moments of a flat parameter, at points with any leading axes.

    The result need not be right where `is_needed` is false, so the host spares those points.
    """

    def totals(self, points: Values, is_needed: Values = True) -> Values: ...

    def whitener(self, points: Values, ridge: Values = 0.0, is_needed: Values = True) -> Values:
        """W such that `|W totals|²` is about `-2 log R` nearby."""


class ConfinedTotals(Totals, Protocol):
    """Those of a black box, which are NaN beyond its `Reach`."""

    reach: Reach

    def allows(self, points: Values) -> Values: ...

    def following(self, point: Values) -> "ConfinedTotals":
        """The moments for a descent that has come to `point`."""


class GmmPoint(NamedTuple):
    point: Values
    basis: Values  # its columns are steps of about one standard error
    statistic: Values  # the squared length of the whitened totals; inf if there is none
    remaining: Values  # the length of the next step, in standard errors

    @property
    def is_converged(self) -> Values:
        return self.remaining <= SECANT_CHANGE


class _Descent(NamedTuple):
    point: Values
    basis: Values
    best: GmmPoint
    ridge: Values
    idle: Values  # steps since the remaining step last shrank
    steps_left: Values


def gmm_estimate(
    at: Totals, start: Values, basis: Values, steps: Values, ridge: Values = FIRST_RIDGE
) -> GmmPoint:
    """The best point of at most `steps` Gauss-Newton steps with the ridge, and as many without."""
    xp, confined = array_module(start, steps), _if_confined(at)

    def step(old: _Descent) -> _Descent:
        near, is_running = confined.following(old.point) if confined else at, old.steps_left > 0
        white = near.whitener(old.point, old.ridge, is_running)
        residual = times(white, near.totals(old.point, is_running))
        is_running = is_running & xp.isfinite(residual).all(axis=-1)
        basis, slopes = secants(near, white, old.point, old.basis, SECANT_CHANGE, is_running)
        newton, turned = _newton(basis, slopes, residual)
        direction, change = times(basis, newton), times(slopes, newton)
        here = GmmPoint(old.point, turned, squares(residual), xp.sqrt(squares(change)))

        # The totals of indicators jitter about their root, and never settle on it.
        is_far, least = ~here.is_converged, old.best.remaining
        idle = xp.where(is_far | (here.remaining < 0.9 * least), 0, old.idle + 1)
        best = choose(is_running & (is_far | (here.remaining <= least)), here, old.best)
        goes_on = is_running & (here.remaining > SHORT_STEP) & (idle <= 2) & (old.steps_left > 1)
        if allowing := _if_confined(near):
            direction = bent_step(allowing.allows, old.point, direction, turned)
            change = times(slopes, times(inverse_of(basis), direction))
        length = _line_search(near, white, old.point, residual, direction, change, goes_on)
        point = old.point + length[..., None] * direction
        moved = _Descent(point, turned, best, old.ridge, idle, old.steps_left - 1)
        unsettled = best._replace(remaining=xp.where(old.ridge > 0, np.inf, best.remaining))
        again = xp.where(is_running & (old.ridge > 0), steps, 0)
        restarted = _Descent(best.point, best.basis, unsettled, 0 * old.ridge, 0 * idle, again)
        return choose(length > 0, moved, restarted)

    one = xp.ones(start.shape[:-1], start.dtype)
    steps = xp.broadcast_to(xp.asarray(steps, np.int32), one.shape)
    if confined:
        is_within = confined.allows(start)
        start, steps = choose(is_within, start, confined.reach.point), steps * is_within
    nothing = GmmPoint(start, basis, np.inf * one, np.inf * one)
    first = _Descent(start, basis, nothing, ridge * one, 0 * steps, steps)
    return repeat_while(lambda descent: (descent.steps_left > 0).any(), step, first).best


def along_axes(at: Totals, start: Values) -> Values:
    """Move one entry at a time, the most useful first.

    Where indicators are all alike, a step in all entries at once would go far astray, and one in an
    intercept will not.
    """
    xp, white, size = array_module(start), at.whitener(start, FIRST_RIDGE), start.shape[-1]

    def move(carry: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        """The first sweep only learns what each entry's move from the start would leave."""
        point, left, number = carry
        entry = xp.where(number < size, number, xp.argsort(left)[..., number % size])
        is_moved = np.arange(size) == entry[..., None]
        residual = times(white, at.totals(point))
        is_far = (squares(residual) > size) & xp.isfinite(residual).all(axis=-1)
        axis = is_moved.astype(point.dtype)[..., None]
        column, slope = secants(at, white, point, axis, SECANT_CHANGE, is_far)
        direction, change = (-times(slope.mT, residual) * part[..., 0] for part in (column, slope))
        length = _line_search(at, white, point, residual, direction, change, is_far)
        moved = point + xp.nan_to_num(length[..., None] * direction)
        after = squares(times(white, at.totals(moved, number < size)))
        learnt = xp.where(is_moved, after[..., None], left)
        return *choose(number < size, (point, learnt), (moved, left)), number + 1

    first = start, xp.zeros_like(start), xp.int32(0)
    return repeat_while(lambda carry: carry[2] < (1 + SWEEPS) * size, move, first)[0]


class _Secants(NamedTuple):
    """The search for each column's secant: the best so far, and a bracket on its length."""

    scale: Values
    change: Values
    miss: Values  # of the best length so far, in powers of two
    short: Values
    length: Values
    long: Values
    longest: Values
    is_open: Values


def secants(
    at: Totals,
    white: Values,
    point: Values,
    basis: Values,
    wanted: float = SECANT_CHANGE,
    is_needed: Values = True,
) -> tuple[Values, Values]:
    """The basis, with each column scaled to change the whitened totals by 1, and those changes.

    A column that changes nothing keeps its length.
    """
    basis, changes = plain_secants(at, white, point, basis, wanted, is_needed)
    return basis, matmul(white, changes)


def plain_secants(
    at: Totals, white: Values, point: Values, basis: Values, wanted: float, is_needed: Values
) -> tuple[Values, Values]:
    """As `secants`, with the changes in the equations' own units."""
    xp = array_module(point, basis)
    columns = xp.moveaxis(basis, -1, 0)

    def attempt(carry: tuple[_Secants, Values]) -> tuple[_Secants, Values]:
        old, tries = carry
        change = mean_changes(at, point, old.length[..., None] * columns, old.is_open)
        sizes = xp.sqrt(squares(times(white, change)))
        # Where the totals have stopped changing with the length, the first such secant stays.
        miss = xp.abs(xp.log2(sizes / wanted))
        is_better = old.is_open & (miss < old.miss - 0.01)
        miss = xp.where(is_better, miss, old.miss)
        short = xp.where(sizes < wanted, old.length, old.short)
        long = xp.where(sizes < wanted, old.long, old.length)
        is_bracketed = (short > 0) & (long < np.inf)
        guess = old.length * xp.clip(wanted / sizes, 1 / 256, 256)
        length = xp.where(is_bracketed, xp.sqrt(short) * xp.sqrt(long), guess)
        # Moments that fade with distance also change little over a secant that is far too long,
        # so a search that has found nothing starts again from the shortest.
        is_lost = (length > old.longest) & (old.longest > wanted) & ~is_bracketed
        short = xp.where(is_lost, 0, short)
        length = xp.where(is_lost, wanted / LONGEST_SECANT, length)
        longest = xp.where(is_lost, wanted, old.longest)
        is_open = old.is_open & (miss >= 1) & (long > 1.02 * short) & (length <= longest)
        scale = xp.where(is_better, old.length / sizes, old.scale)
        change = xp.where(is_better[..., None], change / sizes[..., None], old.change)
        return _Secants(scale, change, miss, short, length, long, longest, is_open), tries + 1

    ones = xp.ones(columns.shape[:-1], point.dtype)
    longest = LONGEST_SECANT * (1 + xp.abs(point).max(axis=-1)) / xp.abs(columns).max(axis=-1)
    none, infinite = xp.zeros((*ones.shape, white.shape[-1]), point.dtype), np.inf * ones
    bracket = 0 * ones, wanted * ones, infinite
    first = _Secants(ones, none, infinite, *bracket, longest, is_needed & (ones > 0))
    last, _ = repeat_while(
        lambda carry: carry[0].is_open.any() & (carry[1] < SECANT_TRIES),
        attempt,
        (first, np.int32(0)),
    )
    return basis * xp.moveaxis(last.scale, 0, -1)[..., None, :], xp.moveaxis(last.change, 0, -1)


def mean_changes(at: Totals, point: Values, steps: Values, is_needed: Values = True) -> Values:
    """How the totals change over each step: from both ways, or from the one within reach."""
    xp = array_module(point, steps)
    ends, ways = point + xp.stack([steps, -steps]), cast(Any, 2)
    if confined := _if_confined(at):
        is_within = confined.allows(ends)[..., None]
        ends, ways = xp.where(is_within, ends, point), is_within.sum(axis=0, dtype=point.dtype)
    totals = at.totals(ends, is_needed)
    return (totals[0] - totals[1]) / ways


def _if_confined(at: Totals) -> ConfinedTotals | None:
    return None if getattr(at, "reach", None) is None else cast(ConfinedTotals, at)


def _newton(basis: Values, slopes: Values, residual: Values) -> tuple[Values, Values]:
    """The least-squares step, and the basis turned to the estimate's principal axes."""
    xp, starts = array_module(slopes), [(0, 0)] * (residual.ndim - 1)
    if (missing := slopes.shape[-1] - slopes.shape[-2]) > 0:  # too few equations
        slopes = xp.pad(slopes, [*starts, (0, missing), (0, 0)])
        residual = xp.pad(residual, [*starts, (0, missing)])
    left, values, axes = library_call(lambda x: xp.linalg.svd(x, full_matrices=False), slopes)
    is_kept = values > max(float(np.finfo(basis.dtype).eps) ** 0.5, 1e-6) * values[..., :1]
    step = -times(axes.mT, xp.where(is_kept, times(left.mT, residual) / values, 0))
    turned = matmul(basis, axes.mT) / xp.maximum(values, 0.01)[..., None, :]
    # An axis along which nothing changes would grow at every step.
    return step, choose(is_kept.all(axis=-1), turned, basis)


class _Bracket(NamedTuple):
    ends: Values  # a length that is too short, and one too long
    residuals: Values  # the whitened totals at those two lengths
    best: Values  # the length at which the whitened totals were shortest
    least: Values  # their squared length there
    lengths: Values  # to try next
    rounds_left: Values


def _line_search(
    at: Totals,
    white: Values,
    point: Values,
    residual: Values,
    direction: Values,
    change: Values,
    is_needed: Values,
) -> Values:
    """Bracket the length at which the totals stop moving as foreseen.

    Unlike backtracking, this crosses the plateaus of indicator moments.
    """
    xp, now, gain = array_module(residual), squares(residual), squares(change)
    places = np.arange(1, TRIALS + 1, dtype=point.dtype).reshape(-1, *[1] * now.ndim)

    def narrowed(old: _Bracket) -> _Bracket:
        is_open = old.rounds_left > 0
        tried = times(white, at.totals(point + old.lengths[..., None] * direction, is_open))
        sizes = squares(tried)
        shortest = xp.take_along_axis(old.lengths, sizes.argmin(axis=0)[None], 0)[0]
        best = xp.where(sizes.min(axis=0) < old.least, shortest, old.best)
        least = xp.minimum(old.least, sizes.min(axis=0))
        is_short = ((tried * change).sum(axis=-1) < 0) & (sizes < 2 * now)
        count = xp.concatenate([is_short, xp.zeros_like(is_short[:1])]).argmin(axis=0)
        pair = xp.stack([count, count + 1])
        ends = xp.concatenate([old.ends[:1], old.lengths, old.ends[1:]])
        ends = xp.where(is_open, xp.take_along_axis(ends, pair, 0), old.ends)
        residuals = xp.concatenate([old.residuals[:1], tried, old.residuals[1:]])
        residuals = xp.take_along_axis(residuals, pair[..., None], 0)

        (short, long), jump = ends, squares(residuals[1] - residuals[0])
        is_resolved = (jump < xp.maximum(gain / 25, 0.25)) & (short > 0)
        is_at_edge = xp.isinf(jump) & (long < 1.02 * short)
        is_done = (least < now - 0.9 * gain) | is_resolved | is_at_edge | (long < 1e-9)
        between = short + (long - short) * places / (TRIALS + 1)
        lengths = xp.where(short > 0, between, long * 3 ** -places[::-1])
        lengths = xp.where(long < np.inf, lengths, short * 3**places)
        return _Bracket(ends, residuals, best, least, lengths, ~is_done * (old.rounds_left - 1))

    one = xp.ones_like(now)
    first = _Bracket(
        xp.stack([0 * one, np.inf * one]),
        xp.stack([residual, np.nan * residual]),
        0 * one,
        now,
        2 ** (places - TRIALS + 1) * one,  # Newton's length, twice it, and its halves
        is_needed * np.int32(ROUNDS),
    )
    end = repeat_while(lambda bracket: (bracket.rounds_left > 0).any(), narrowed, first)
    is_level = (squares(end.residuals[0]) < 1.2 * now) & (end.least > 0.8 * now)
    has_crossed = (end.ends[1] < np.inf) & is_level & (end.least >= now - 0.9 * gain)
    return xp.where(has_crossed, end.ends[0], end.best)
