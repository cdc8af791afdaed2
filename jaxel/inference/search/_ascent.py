"""From a start to a mode, by the log posterior's values alone, and then a look around it.

Every step evaluates one stencil: a point, and a step each way along each axis. The ascent and the
probes that follow it share one loop, so that a compiled search holds the solver once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxel.inference.search._curvature import (
    Curvature,
    Evaluations,
    curvature_at,
    edges_near,
    out_of_corner,
)
from jaxel.likelihood.matrices._linalg import matmul, squares
from jaxel.runtime._arrays import Values, array_module, choose, repeat_while

MOST_STEPS = 100
# A start outside the support looks for it in this many stencils about random points.
ENTRY_STEPS = 24
# The sizes of those stencils, in sds, which take turns.
ENTRY_SCALES = 0.3, 1.0, 0.1, 3.0
# A probe this far below the mode is not solved to the end.
NEGLIGIBLE = 60.0
# Half a central difference where the moments jump, in sds: long enough to average over the jumps.
RAGGED_STEP = 1.0
# Jumps make a ragged posterior bend, so there a step is too long only if the log density falls this
# far both ways.
FAR_FALL = 25.0
# An ascent that ends at an edge of the prior sets out again along it, in at most this many legs.
LEGS = 4
# It does so only while a leg raises the log posterior by this much.
LEG_GAIN = 0.01
# The steps of a random ascent.
RANDOM_STEPS = 200
# Its further steps for each parameter.
STEPS_PER_ENTRY = 100


class Precision(NamedTuple):
    """How closely the mode of smooth moments is found."""

    step: float  # half a central difference, in standard deviations
    least_gain: float  # the ascent ends when a step foresees less


# A proposal needs only a rough centre, and wide differences give it a safely wide shape.
FOR_PROPOSALS = Precision(0.5, 0.02)


class Probes(NamedTuple):
    total: int
    steps: Callable[[Values], Values]  # from a probe's number, rows in sds from the mode


NO_PROBES = Probes(0, lambda _: np.zeros(()))


class Peak(NamedTuple):
    point: Values
    basis: Values
    logdensity: Values  # -inf if the support was not found
    is_settled: Values
    probed: Values  # the log posterior at the probes, shaped (probes, both ways, size)
    is_smooth: Values
    is_identified: Values


class _Climb(NamedTuple):
    point: Values
    basis: Values
    value: Values
    slope: Values  # along the basis, and so Newton's step
    length: Values  # the share of that step to try next
    steps: Values


def peak_from(
    at: Evaluations,
    start: Values,
    axes: Values,
    precision: Precision,
    probes: Probes = NO_PROBES,
    is_needed: Values = np.True_,
) -> Peak:
    """The peak above `start`. `axes` are roughly the posterior's principal axes there."""

    def leg(carry: tuple[Peak, Values, Values]) -> tuple[Peak, Values, Values]:
        last, legs = carry[0], carry[1] + 1
        begin = out_of_corner(at, last.point, axes)
        curvature = curvature_at(near := at.about(begin), begin, axes, is_needed)
        peak = ascend(near, begin, curvature, precision, probes, is_needed)
        # Each leg narrows its basis against the edge, which only the first may do for good.
        peak = peak._replace(basis=choose(legs == 1, peak.basis, last.basis))
        has_gained = peak.logdensity > last.logdensity + LEG_GAIN
        goes_on = has_gained & edges_near(at, peak.point, axes).any() & (legs < LEGS)
        return choose(has_gained | (legs == 1), peak, last), legs, goes_on

    no, lowest = np.False_, np.full((), -np.inf, start.dtype)
    unknown = Peak(start, axes, lowest, no, np.full((probes.total, 2, len(start)), lowest), no, no)
    return repeat_while(lambda carry: carry[2], leg, (unknown, np.int32(0), np.True_))[0]


def ascend(
    at: Evaluations,
    start: Values,
    curvature: Curvature,
    precision: Precision,
    probes: Probes = NO_PROBES,
    is_needed: Values = np.True_,
) -> Peak:
    """Quasi-Newton steps with backtracking, which may end at an edge of the support."""
    xp, size, dtype, is_smooth = array_module(start), len(start), start.dtype, curvature.is_smooth
    own_step = xp.where(is_smooth, precision.step, RAGGED_STEP).astype(dtype)
    least_gain = xp.where(is_smooth, precision.least_gain, FOR_PROPOSALS.least_gain)
    noise = np.random.default_rng(0).normal(size=(ENTRY_STEPS, size)) / size**0.5
    scales = np.resize(ENTRY_SCALES, ENTRY_STEPS)[:, None]
    entries = xp.asarray(
        np.hstack([scales, noise * scales * (np.arange(ENTRY_STEPS) > 0)[:, None]]), dtype
    )

    def step(carry: tuple[_Climb, Values, Values]) -> tuple[_Climb, Values, Values]:
        old, probe, probed = carry
        is_outside, entry = old.value == -np.inf, entries[old.steps % ENTRY_STEPS]
        move = xp.where(is_outside, entry[1:], old.length * old.slope) * (probe < 0)
        axes = xp.where(is_outside, entry[0], own_step) * np.eye(size, dtype=dtype)
        axes = xp.where(probe < 0, axes, probes.steps(probe).astype(dtype))
        points = old.point + matmul(move + xp.vstack([0 * move, axes, -axes]), old.basis.T)
        floor = xp.where(probe < 0, -np.inf, old.value - NEGLIGIBLE)
        # The log ratio is at most 0, so a climb loses nothing where the log prior is far below its
        # own log posterior. The probes go much farther, and keep to the prior's mass.
        near = at.above(xp.where(probe < 0, old.value, at.logprior(old.point)))
        values = near.logposterior(points, floor)
        ends = values[1:].reshape(2, size)

        entered = old._replace(point=points[values.argmax()], value=values.max())
        climbed, is_rescaled = _moved(old, move, points[0], values[0], ends, own_step, is_smooth)
        # The first stencil inside the support is about the point itself, and always counts.
        is_higher = (values[0] > old.value) | ~move.any()
        new = choose(is_higher, climbed, old._replace(length=old.length / 4))
        new = choose(is_outside, entered, new)._replace(steps=old.steps + 1)
        gain = new.length * squares(new.slope) / 2
        is_settled = ~is_outside & ~(is_higher & is_rescaled) & ~(gain > least_gain)
        next_probe = xp.where(is_settled | (new.steps >= MOST_STEPS), 0, -1)
        is_lost = (new.value == -np.inf) & (new.steps >= ENTRY_STEPS)
        next_probe = xp.where(probe < 0, xp.where(is_lost, probes.total, next_probe), probe + 1)
        probed = xp.where((np.arange(probes.total) == probe)[:, None, None], ends, probed)
        return choose(probe < 0, new, old), next_probe, probed

    one = xp.ones((), dtype)
    first = _Climb(start, curvature.basis, -np.inf * one, xp.zeros_like(start), one, np.int32(0))
    unprobed = np.full((probes.total, 2, size), -np.inf, dtype)
    carry = first, xp.where(is_needed, -1, probes.total), unprobed
    end, _, probed = repeat_while(lambda carry: carry[1] < probes.total, step, carry)
    return Peak(end.point, end.basis, end.value, end.steps < MOST_STEPS, probed, *curvature[1:])


def _moved(
    old: _Climb,
    move: Values,
    point: Values,
    value: Values,
    ends: Values,
    step: Values,
    is_smooth: Values,
) -> tuple[_Climb, Values]:
    """The climb once it has moved to `point`, and whether its basis had to be rescaled by much."""
    xp, rises = array_module(ends), (ends - value) / step
    is_inside, best = xp.isfinite(rises).all(axis=0), rises.max(axis=0)
    # At an edge of the support, only a rise away from it counts.
    one_sided = xp.maximum(rises[0], 0) - xp.maximum(rises[1], 0)
    slope = xp.where(is_inside, (rises[0] - rises[1]) / 2, one_sided)

    bend = -rises.sum(axis=0) / step
    widened = xp.where(xp.abs(slope) > 0.3, 2, 1)  # where the density is straight or convex
    factors = xp.where(bend > 0.01, 1 / xp.sqrt(xp.clip(bend, 0.25, 1e4)), widened)
    factors = xp.where(is_inside, factors, xp.clip(1 / xp.abs(best), 0.1, 1))
    factors = xp.where(is_smooth, factors, xp.where(best < -FAR_FALL, 0.25, 1))
    factors = factors.astype(point.dtype)

    # BFGS, as an update of the covariance's root. Short moves among jumps show no curvature.
    move, fall = move / factors, (old.slope - slope) * factors
    along = matmul(move, fall)
    is_curved = (along > 0.1 * squares(move)) & (squares(move) > step**2) & is_inside.all()
    turn = xp.outer(move, move / xp.sqrt(along * squares(move)) - fall / along)
    turn = np.eye(len(move), dtype=move.dtype) + xp.where(is_curved, turn, 0)
    basis, slope = matmul(old.basis * factors, turn), matmul(slope * factors, turn)
    is_rescaled = ((factors < 0.7) | (factors > 1.4)).any()
    # After backtracking, the next step may be longer again, but not at once in full.
    length = xp.minimum(4 * old.length, 1)
    return _Climb(point, basis, value, slope, length, old.steps), is_rescaled


def random_ascent(
    score: Callable[[np.ndarray], float],
    start: np.ndarray,
    basis: np.ndarray,
    generator: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Random steps of many lengths, each kept unless it loses. A score of `inf` ends them.

    Where the moments jump, only these find the likelihood's highest step. They run on the host.
    """
    point, value, size = start, score(start), basis.shape[1]
    stride = np.zeros(len(start))
    for _ in range(RANDOM_STEPS + STEPS_PER_ENTRY * size):
        if value == np.inf:
            break
        noise = basis @ generator.normal(size=(size,)) / size**0.5
        step = 2 * stride if stride.any() else 10 ** generator.uniform(-2, 0.6) * noise
        new_value = score(point + step)
        # A step that gains is tried again at twice the length.
        stride = step * (new_value > value)
        if new_value >= value:
            point, value = point + step, new_value
    return point, value
