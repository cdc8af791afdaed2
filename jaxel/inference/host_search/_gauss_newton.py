"""Iterated GMM from many starts at once, on the host and with no derivatives.

Gauss-Newton steps bring the moments' totals to zero. Their slopes are secants about a standard
error long, which exist for indicator moments too and owe nothing to the parameters' units.
Every array here has one entry for each start on its first axis.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._optimise import Vector, inverse_of
from jaxel.inference.host_search._reach import WithinReach
from jaxel.likelihood._reach import bent_step
from jaxel.likelihood._secants import (
    FIRST_RIDGE,
    LONGEST_SECANT,
    NEWTON_STEPS,
    ROUNDS,
    SECANT_CHANGE,
    SECANT_TRIES,
    SHORT_STEP,
    TRIALS,
)

Totals = Callable[[Points], np.ndarray]

# `best_of_jumps` runs this many starts, and this many steps from each for every parameter.
JUMP_STARTS, JUMP_STEPS = 64, 12


class GmmEstimate(NamedTuple):
    point: Vector
    basis: np.ndarray  # its columns are steps of about one standard error
    statistic: float  # the squared length of the whitened totals
    is_converged: bool


def gmm_estimates(
    evaluator: Evaluator, starts: Points, totals: Totals, steps: int = NEWTON_STEPS
) -> list[GmmEstimate]:
    """The distinct points at which the steps from `starts` end.

    They keep to where `totals` is finite.
    """
    points = starts[np.isfinite(totals(starts)).all(axis=1)]
    if not len(points):
        return []
    bases = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    # A start that is a root already needs no second look.
    is_root = (_squares(_times(evaluator.whitener(points), totals(points))) < SHORT_STEP**2).all()
    for ridge in (0.0,) if is_root else (FIRST_RIDGE, 0.0):
        points, bases, remaining = _iterate(evaluator, totals, points, bases, ridge, steps)
        is_converged = remaining <= SECANT_CHANGE
        distances = np.linalg.norm(inverse_of(bases) @ (points - points[:, None]).mT, axis=1)
        is_same = (np.maximum(distances, distances.T) < 1) & (is_converged[:, None] == is_converged)
        is_first = ~np.tril(is_same, -1).any(axis=1)
        points, bases, is_converged = points[is_first], bases[is_first], is_converged[is_first]
    statistics = _squares(_times(evaluator.whitener(points), totals(points)))
    return [
        GmmEstimate(*fields) for fields in zip(points, bases, statistics, is_converged, strict=True)
    ]


def best_along_axes(evaluator: Evaluator, start: Vector, count: int) -> Points:
    """The `count` best points that differ from `start` in one entry.

    Where indicators are all alike, a step in all entries at once would go far astray, and one in
    the intercept will not.
    """
    totals, white, size = evaluator.totals, evaluator.whitener(start[None], FIRST_RIDGE), len(start)
    (basis,), (slopes,) = secants(totals, white, start[None], np.eye(size)[None])
    residual = white[0] @ totals(start)
    steps, points = -(residual @ slopes)[:, None], np.tile(start, (size, 1))
    tiled = white.repeat(size, axis=0), points, np.tile(residual, (size, 1))
    points += _line_search(totals, *tiled, steps * basis.T, steps * slopes.T) * steps * basis.T
    return points[np.argsort(_squares(_times(white, totals(points))))[:count]]


def best_of_jumps(
    evaluator: Evaluator, point: Vector, basis: np.ndarray, generator: np.random.Generator
) -> Vector:
    """The best of the many places at which jumping totals come near zero, found by noisy steps."""
    white, size = evaluator.whitener(point), len(point)
    wanted = max(SECANT_CHANGE, size**0.5)
    (basis,), (slopes,) = secants(evaluator.totals, white[None], point[None], basis[None], wanted)
    count, newton = JUMP_STARTS // min(evaluator.thinning, 8), np.linalg.pinv(slopes, 1e-6)
    places = generator.normal(size=(count, size)) * (np.arange(count) > 0)[:, None]
    residuals = evaluator.totals(point + places @ basis.T) @ white.T
    for _ in range(JUMP_STEPS * min(size, 8)):
        steps = -np.nan_to_num(residuals) @ newton.T
        noise = generator.normal(size=steps.shape) * np.sqrt(_squares(steps) / size)[:, None]
        tried = places + generator.random((count, 1)) * (steps + noise / 2)
        at_tried = evaluator.totals(point + tried @ basis.T) @ white.T
        is_better = _squares(at_tried) <= _squares(residuals)
        places[is_better], residuals[is_better] = tried[is_better], at_tried[is_better]
    return point + basis @ places[_squares(residuals).argmin()]


def secants(
    totals: Totals,
    whiteners: np.ndarray,
    points: Points,
    bases: np.ndarray,
    wanted: float = SECANT_CHANGE,
) -> tuple[np.ndarray, np.ndarray]:
    """The bases, with each column scaled to change the whitened totals by 1, and those changes."""
    starts, size = points.shape
    columns, owner = bases.mT.reshape(-1, size), np.arange(starts).repeat(size)
    longest = LONGEST_SECANT * (1 + np.abs(points).max(axis=1))[owner] / np.abs(columns).max(axis=1)
    scales, changes = np.ones(len(columns)), np.zeros((len(columns), whiteners.shape[1]))
    short, length, long, miss = np.outer([0, wanted, np.inf, np.inf], scales)
    rest = np.arange(len(columns))
    for _ in range(SECANT_TRIES):
        step = length[rest, None] * columns[rest]
        ends = _at_both_ends(totals, points[owner[rest]], step)
        change = np.empty((len(rest), whiteners.shape[1]))
        for start in np.unique(owner[rest]):
            is_of_start = owner[rest] == start
            change[is_of_start] = (
                (ends[0, is_of_start] - ends[1, is_of_start]) @ whiteners[start].T / 2
            )
        sizes = np.sqrt(_squares(change))
        # Where the totals have stopped changing with the length, the first such secant stays.
        errors = np.abs(np.log2(sizes / wanted))
        better = rest[is_better := errors < miss[rest] - 0.01]
        scales[better], miss[better] = length[better] / sizes[is_better], errors[is_better]
        changes[better] = change[is_better] / sizes[is_better, None]
        short[rest] = np.where(sizes < wanted, length[rest], short[rest])
        long[rest] = np.where(sizes < wanted, long[rest], length[rest])
        guess = length[rest] * np.clip(wanted / sizes, 1 / 256, 256)
        is_bracketed = (short > 0) & (long < np.inf)
        length[rest] = np.where(is_bracketed[rest], np.sqrt(short * long)[rest], guess)
        # Moments that fade with distance also change little over a secant that is far too long.
        is_lost = (length > longest) & (longest > wanted) & (miss >= 1) & ~is_bracketed
        short[is_lost], length[is_lost], longest[is_lost] = 0, wanted / LONGEST_SECANT, wanted
        rest = rest[((miss >= 1) & (long > 1.02 * short) & (length <= longest))[rest]]
        if not len(rest):
            break
    return bases * scales.reshape(starts, 1, size), changes.reshape(starts, size, -1).mT


def _at_both_ends(totals: Totals, points: Points, steps: Points) -> np.ndarray:
    """The totals a step each way. An end beyond the reach is extrapolated from the other."""
    ends = points + np.stack([steps, -steps])
    if not isinstance(totals, WithinReach):
        return totals(ends)
    is_within = totals.reach.allows(ends)[..., None]
    values = totals(np.where(is_within, ends, points))
    values = np.where(is_within, values, 2 * values - values[::-1])
    return np.where(is_within.any(axis=0), values, np.nan)


def _iterate(
    evaluator: Evaluator,
    totals: Totals,
    points: Points,
    bases: np.ndarray,
    ridge: float,
    count: int,
) -> tuple[Points, np.ndarray, np.ndarray]:
    """The best points and their bases, and the length of the step that remains at each."""
    best, best_bases, least = points.copy(), bases.copy(), np.full(len(points), np.inf)
    rest, idle = np.arange(len(points)), np.zeros(len(points), int)
    for _ in range(count):
        white = evaluator.whitener(points, ridge)
        residuals = _times(white, totals(points))
        bases, slopes = secants(totals, white, points, bases)
        steps = -_times(np.linalg.pinv(slopes, 1e-6), residuals)
        directions, changes = _times(bases, steps), _times(slopes, steps)
        turned, distance = _rotated(bases, slopes), np.sqrt(_squares(changes))
        if isinstance(totals, WithinReach):
            bend = partial(bent_step, totals.reach.allows)
            directions = np.array([*map(bend, points, directions, turned)])
            changes = _times(slopes @ inverse_of(bases), directions)
        bases = turned
        # The totals of indicators jitter about their root, and never settle on it.
        is_far = distance > SECANT_CHANGE
        idle = np.where((distance < 0.9 * least[rest]) | is_far, 0, idle + 1)
        better = rest[is_better := (distance <= least[rest]) | is_far]
        best[better], best_bases[better] = points[is_better], bases[is_better]
        least[better] = distance[is_better]
        lengths, goes_on = np.zeros((len(rest), 1)), (distance > SHORT_STEP) & (idle <= 2)
        if goes_on.any():
            state = white, points, residuals, directions, changes
            lengths[goes_on] = _line_search(totals, *(part[goes_on] for part in state))
        if not (moves := lengths[:, 0] > 0).any():
            break
        points = (points + lengths * directions)[moves]
        rest, bases, idle = rest[moves], bases[moves], idle[moves]
    return best, best_bases, least


def _rotated(bases: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn each basis to the estimate's principal axes, where all its columns have an effect."""
    if slopes.shape[1] < slopes.shape[2]:
        return bases
    _, values, axes = np.linalg.svd(slopes, full_matrices=False)
    turned = bases @ axes.mT / np.maximum(values, 0.01)[:, None]
    return np.where((values[:, -1] > 1e-6)[:, None, None], turned, bases)


def _line_search(
    totals: Totals,
    whiteners: np.ndarray,
    points: Points,
    residuals: np.ndarray,
    directions: Points,
    changes: np.ndarray,
) -> np.ndarray:
    """Bracket the length at which the totals stop moving as foreseen.

    Unlike backtracking, this crosses the plateaus of indicator moments.
    """
    now, gain = _squares(residuals), _squares(changes)
    short, long, best = np.outer([0, np.inf, 0], np.ones(len(points)))
    least, at_short, at_long = now.copy(), residuals.copy(), np.full_like(residuals, np.nan)
    rest, lengths = np.arange(len(points)), np.ones((len(points), 1))
    for _ in range(ROUNDS + 1):
        tried = points[rest, None] + lengths[..., None] * directions[rest, None]
        at_tried = totals(tried) @ whiteners[rest].mT
        squares, rows = _squares(at_tried), np.arange(len(rest))
        pick = squares.argmin(axis=1)
        least_now, least_before = squares[rows, pick], least[rest]
        best[rest] = np.where(least_now < least_before, lengths[rows, pick], best[rest])
        least[rest] = np.minimum(least_before, least_now)

        is_short = (_times(at_tried, changes[rest]) < 0) & (squares < 2 * now[rest, None])
        count = is_short.cumprod(axis=1).sum(axis=1)
        for end, at_end, place in (short, at_short, count - 1), (long, at_long, count):
            has = (place >= 0) & (place < lengths.shape[1])
            end[rest[has]], at_end[rest[has]] = lengths[has, place[has]], at_tried[has, place[has]]
        jump = _squares(at_long - at_short)
        is_resolved = (jump < np.maximum(gain / 25, 0.25)) & (short > 0)
        is_at_edge = np.isinf(jump) & (long < 1.02 * short)
        rest = rest[~((least < now - 0.9 * gain) | is_resolved | is_at_edge | (long < 1e-9))[rest]]
        if not len(rest):
            break
        low, high, places = short[rest, None], long[rest, None], np.arange(1, TRIALS + 1)
        lengths = np.where(
            low > 0, low + (high - low) * places / (TRIALS + 1), high * 3.0 ** -places[::-1]
        )
        lengths = np.where(high < np.inf, lengths, low * 3.0**places)
    has_crossed = (long < np.inf) & (_squares(at_short) < 1.2 * now) & (least > 0.8 * now)
    return np.where(has_crossed & (least >= now - 0.9 * gain), short, best)[:, None]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _squares(vectors: np.ndarray) -> np.ndarray:
    """Squared lengths, infinite for NaN."""
    return np.fmin(np.sum(vectors**2, axis=-1), np.inf)
