"""An iterated GMM estimate from one start, with no derivatives.

Gauss-Newton steps bring the moments' totals to zero. Their slopes are secants about a standard
error long, which exist for indicator moments too and owe nothing to the parameters' units.
"""

from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._reach import bent_step
from jaxel.likelihood.dual._lanes import choose
from jaxel.likelihood.matrices._linalg import library_call
from jaxel.likelihood.matrices._products import matmul

# A secant should change the whitened totals by about this much, within a factor of two.
SECANT_CHANGE = 1.5
# No secant is longer than this many times the point's own size, and its length gets so many tries.
LONGEST_SECANT, SECANT_TRIES = 1e12, 40
# Far away the moments are nearly collinear, and whitening them fully makes the steps crawl. So the
# steps first settle with this ridge on the equations' correlations, and then without it.
FIRST_RIDGE = 1.0
NEWTON_STEPS = 30
# A step this short, in standard errors, ends the search.
SHORT_STEP = 0.05
# Lengths in a round of the line search, and enough rounds to narrow it by a factor of 1e12.
TRIALS, ROUNDS = 7, 14
# `along_axes` sweeps this often over the entries, to bring a far start among the rows.
SWEEPS = 2


class Totals(Protocol):
    """Moments of a flat parameter."""

    def totals(self, points: Float[Array, "*points size"]) -> Float[Array, "*points equations"]: ...

    def whitener(self, point: Array, ridge: Any = 0.0) -> Float[Array, "equations equations"]: ...


class ConfinedTotals(Totals, Protocol):
    """Those of a black box, which are NaN beyond its `Reach`."""

    def allows(self, points: Float[Array, "*points size"]) -> Bool[Array, "*points"]: ...

    def within_reach(self, point: Array) -> Array: ...

    def following(self, point: Array) -> "ConfinedTotals": ...


class GmmPoint(NamedTuple):
    point: Float[Array, " size"]
    basis: Float[Array, "size size"]  # its columns are steps of about one standard error
    statistic: Float[Array, ""]  # the squared length of the whitened totals; inf if there is none
    remaining: Float[Array, ""]  # the length of the next step, in standard errors


class _Secants(NamedTuple):
    """The search for each column's secant: the best so far, and a bracket on its length."""

    scale: Array
    change: Array
    miss: Array  # of the best length so far, in powers of two
    short: Array
    length: Array
    long: Array
    longest: Array
    is_open: Array


def ridged_whitener(variance: Float[Array, "equations equations"], ridge: Any) -> Array:
    """The whitener, with `ridge` added to the equations' correlations."""
    return library_call(whitener, variance + ridge * jnp.diag(jnp.diagonal(variance)))


def squares(vectors: Array) -> Array:
    """Squared lengths along the last axis, infinite for NaN."""
    return jnp.fmin(jnp.sum(vectors**2, axis=-1), jnp.inf)


def _if_confined(at: Totals) -> ConfinedTotals | None:
    return None if getattr(at, "reach", None) is None else cast(ConfinedTotals, at)


def mean_changes(at: Totals, point: Array, steps: Array) -> Float[Array, "steps equations"]:
    """How the totals change over each step: from both ways, or from the one within reach."""
    ends, ways = point + jnp.stack([steps, -steps]), cast(Any, 2)
    if confined := _if_confined(at):
        is_within = confined.allows(ends)[..., None]
        ends, ways = jnp.where(is_within, ends, point), is_within.sum(axis=0, dtype=point.dtype)
    totals = at.totals(ends)
    return (totals[0] - totals[1]) / ways


def secants(
    at: Totals, white: Array, point: Array, basis: Array, wanted: float, is_needed: Array
) -> tuple[Float[Array, "size columns"], Float[Array, "equations columns"]]:
    """The basis, with each column scaled to change the whitened totals by 1, and those changes.

    A column that changes nothing keeps its length.
    """
    columns, ones = basis.T, jnp.ones_like(basis[0])

    def attempt(carry: tuple[_Secants, Array]) -> tuple[_Secants, Array]:
        old, tries = carry
        change = matmul(mean_changes(at, point, old.length[:, None] * columns), white.T)
        sizes = jnp.sqrt(squares(change))
        # Where the totals have stopped changing with the length, the first such secant stays.
        miss = jnp.abs(jnp.log2(sizes / wanted))
        is_better = old.is_open & (miss < old.miss - 0.01)
        miss = jnp.where(is_better, miss, old.miss)
        short = jnp.where(sizes < wanted, old.length, old.short)
        long = jnp.where(sizes < wanted, old.long, old.length)
        is_bracketed = (short > 0) & (long < jnp.inf)
        guess = old.length * jnp.clip(wanted / sizes, 1 / 256, 256)
        length = jnp.where(is_bracketed, jnp.sqrt(short) * jnp.sqrt(long), guess)
        # Moments that fade with distance also change little over a secant that is far too long,
        # so a search that has found nothing starts again from the shortest.
        is_lost = (length > old.longest) & (old.longest > wanted) & ~is_bracketed
        short = jnp.where(is_lost, 0, short)
        length = jnp.where(is_lost, wanted / LONGEST_SECANT, length)
        longest = jnp.where(is_lost, wanted, old.longest)
        is_open = old.is_open & (miss >= 1) & (long > 1.02 * short) & (length <= longest)
        scale = jnp.where(is_better, old.length / sizes, old.scale)
        change = jnp.where(is_better[:, None], change / sizes[:, None], old.change)
        return _Secants(scale, change, miss, short, length, long, longest, is_open), tries + 1

    longest = LONGEST_SECANT * (1 + jnp.abs(point).max()) / jnp.abs(columns).max(axis=1)
    none, infinite = jnp.zeros((len(columns), len(white)), point.dtype), jnp.inf * ones
    bracket = 0 * ones, wanted * ones, infinite
    first = _Secants(ones, none, infinite, *bracket, longest, is_needed & (ones > 0))
    last, _ = jax.lax.while_loop(
        lambda carry: carry[0].is_open.any() & (carry[1] < SECANT_TRIES),
        attempt,
        (first, jnp.int32(0)),
    )
    return basis * last.scale, last.change.T


class _Descent(NamedTuple):
    point: Array
    basis: Array
    best: GmmPoint
    ridge: Array
    idle: Array  # steps since the remaining step last shrank
    steps_left: Array


def gmm_estimate(at: Totals, start: Array, basis: Array, steps: Int[Array, ""]) -> GmmPoint:
    """The best point of at most `steps` Gauss-Newton steps with the ridge, and as many without."""

    def step(old: _Descent) -> _Descent:
        near = confined.following(old.point) if confined else at
        is_running, white = old.steps_left > 0, near.whitener(old.point, old.ridge)
        residual = matmul(white, near.totals(old.point))
        is_running &= jnp.isfinite(residual).all()
        basis, slopes = secants(near, white, old.point, old.basis, SECANT_CHANGE, is_running)
        newton, turned = _newton(basis, slopes, residual)
        direction, change = matmul(basis, newton), matmul(slopes, newton)
        here = GmmPoint(old.point, turned, squares(residual), jnp.sqrt(squares(change)))

        # The totals of indicators jitter about their root, and never settle on it.
        is_far, least = here.remaining > SECANT_CHANGE, old.best.remaining
        idle = jnp.where(is_far | (here.remaining < 0.9 * least), 0, old.idle + 1)
        best = choose(is_running & (is_far | (here.remaining <= least)), here, old.best)
        goes_on = is_running & (here.remaining > SHORT_STEP) & (idle <= 2) & (old.steps_left > 1)
        if allowing := _if_confined(near):
            direction = bent_step(allowing.allows, old.point, direction, turned)
            change = matmul(slopes, matmul(library_call(jnp.linalg.inv, basis), direction))
        length = _line_search(near, white, old.point, residual, direction, change, goes_on)
        point = old.point + length * direction
        moved = _Descent(point, turned, best, old.ridge, idle, old.steps_left - 1)
        unsettled = best._replace(remaining=jnp.where(old.ridge > 0, jnp.inf, best.remaining))
        again = jnp.where(is_running & (old.ridge > 0), steps, 0)
        restarted = _Descent(best.point, best.basis, unsettled, 0 * old.ridge, 0 * idle, again)
        return choose(length > 0, moved, restarted)

    one, steps = jnp.ones((), start.dtype), jnp.asarray(steps, jnp.int32)
    if confined := _if_confined(at):
        start, steps = confined.within_reach(start), steps * confined.allows(start)
    nothing = GmmPoint(start, basis, jnp.inf * one, jnp.inf * one)
    first = _Descent(start, basis, nothing, FIRST_RIDGE * one, 0 * steps, steps)
    return jax.lax.while_loop(lambda descent: descent.steps_left > 0, step, first).best


def along_axes(at: Totals, start: Array) -> Float[Array, " size"]:
    """Move one entry at a time, the most useful first.

    Where indicators are all alike, a step in all entries at once would go far astray, and one in an
    intercept will not.
    """
    white, size = at.whitener(start, FIRST_RIDGE), len(start)

    def move(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first sweep only learns what each entry's move from the start would leave."""
        point, left = carry
        entry = jnp.where(number < size, number, jnp.argsort(left)[number % size])
        axis = (np.arange(size) == entry).astype(point.dtype)[:, None]
        residual = matmul(white, at.totals(point))
        is_far = (squares(residual) > size) & jnp.isfinite(residual).all()
        column, slope = secants(at, white, point, axis, SECANT_CHANGE, is_far)
        direction, change = (-matmul(residual, slope) * part[:, 0] for part in (column, slope))
        length = _line_search(at, white, point, residual, direction, change, is_far)
        moved = point + jnp.nan_to_num(length * direction)
        learnt = left.at[entry].set(squares(matmul(white, at.totals(moved))))
        return choose(number < size, (point, learnt), (moved, left))

    return jax.lax.fori_loop(0, (1 + SWEEPS) * size, move, (start, jnp.zeros_like(start)))[0]


def _newton(basis: Array, slopes: Array, residual: Array) -> tuple[Array, Array]:
    """The least-squares step, and the basis turned to the estimate's principal axes."""
    spare = 0, max(len(basis) - len(slopes), 0)
    slopes, residual = jnp.pad(slopes, (spare, (0, 0))), jnp.pad(residual, spare)
    left, values, axes = library_call(lambda x: jnp.linalg.svd(x, full_matrices=False), slopes)
    is_kept = values > max(float(jnp.finfo(basis.dtype).eps) ** 0.5, 1e-6) * values[0]
    step = -matmul(jnp.where(is_kept, matmul(residual, left) / values, 0), axes)
    turned = matmul(basis, axes.T) / jnp.maximum(values, 0.01)
    # An axis along which nothing changes would grow at every step.
    return step, jnp.where(is_kept.all(), turned, basis)


class _Bracket(NamedTuple):
    ends: Float[Array, " 2"]  # a length that is too short, and one too long
    residuals: Float[Array, "2 equations"]  # the whitened totals at those two lengths
    best: Float[Array, ""]
    least: Float[Array, ""]
    lengths: Float[Array, " trials"]
    rounds_left: Int[Array, ""]


def _line_search(
    at: Totals,
    white: Array,
    point: Array,
    residual: Array,
    direction: Array,
    change: Array,
    is_needed: Bool[Array, ""],
) -> Float[Array, ""]:
    """Bracket the length at which the totals stop moving as foreseen.

    Unlike backtracking, this crosses the plateaus of indicator moments.
    """
    now, gain = squares(residual), squares(change)
    places = np.arange(1, TRIALS + 1, dtype=point.dtype)

    def narrowed(old: _Bracket) -> _Bracket:
        tried = matmul(at.totals(point + old.lengths[:, None] * direction), white.T)
        sizes = squares(tried)
        best = jnp.where(sizes.min() < old.least, old.lengths[sizes.argmin()], old.best)
        least = jnp.minimum(old.least, sizes.min())
        is_short = (matmul(tried, change) < 0) & (sizes < 2 * now)
        pair = jnp.argmin(jnp.append(is_short, False)) + np.arange(2)
        ends = jnp.concatenate([old.ends[:1], old.lengths, old.ends[1:]])[pair]
        residuals = jnp.concatenate([old.residuals[:1], tried, old.residuals[1:]])[pair]

        (short, long), jump = ends, squares(residuals[1] - residuals[0])
        is_resolved = (jump < jnp.maximum(gain / 25, 0.25)) & (short > 0)
        is_at_edge = jnp.isinf(jump) & (long < 1.02 * short)
        is_done = (least < now - 0.9 * gain) | is_resolved | is_at_edge | (long < 1e-9)
        between = short + (long - short) * places / (TRIALS + 1)
        lengths = jnp.where(short > 0, between, long * 3 ** -places[::-1])
        lengths = jnp.where(long < jnp.inf, lengths, short * 3**places)
        return _Bracket(ends, residuals, best, least, lengths, ~is_done * (old.rounds_left - 1))

    first = _Bracket(
        jnp.array([0, jnp.inf], point.dtype),
        jnp.stack([residual, jnp.nan * residual]),
        jnp.zeros_like(now),
        now,
        jnp.asarray(2 ** (places - TRIALS + 1)),  # Newton's length, twice it, and its halves
        is_needed * jnp.int32(ROUNDS),
    )
    end = jax.lax.while_loop(lambda bracket: bracket.rounds_left > 0, narrowed, first)
    is_level = (squares(end.residuals[0]) < 1.2 * now) & (end.least > 0.8 * now)
    has_crossed = (end.ends[1] < jnp.inf) & is_level & (end.least >= now - 0.9 * gain)
    return jnp.where(has_crossed, end.ends[0], end.best)
