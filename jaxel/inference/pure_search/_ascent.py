"""From a start to a mode, by the log posterior's values alone, and then a look around it.

Every step evaluates one stencil: a point, and a step each way along each axis. The ascent and the
probes that follow it share one loop, so that the solver is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.inference.host_search._approximation import FAR_FALL, LEAST_GAIN, RAGGED_STEP
from jaxel.inference.pure_search._batches import Batches
from jaxel.inference.pure_search._curvature import Curvature
from jaxel.likelihood._reach import depth_for
from jaxel.likelihood._secants import squares
from jaxel.likelihood.dual._lanes import choose
from jaxel.likelihood.matrices._products import matmul

MOST_STEPS = 100
# A start outside the support looks for it in this many stencils about random points, whose sizes in
# sds cycle through `ENTRY_SCALES`.
ENTRY_STEPS = 24
ENTRY_SCALES = 0.3, 1.0, 0.1, 3.0
# A probe this far below the mode is not solved to the end.
NEGLIGIBLE = 60.0


class Precision(NamedTuple):
    """How closely the mode of smooth moments is found."""

    step: float  # half a central difference, in standard deviations
    least_gain: float


class Probes(NamedTuple):
    total: int
    steps: Callable[[Int[Array, ""]], Float[Array, "size size"]]  # as rows, in sds from the mode


class Peak(NamedTuple):
    point: Float[Array, " size"]
    basis: Float[Array, "size size"]
    logdensity: Float[Array, ""]  # -inf if the support was not found
    is_settled: Bool[Array, ""]
    probed: Float[Array, "probes 2 size"]  # the log posterior at each probe, both ways


class _Climb(NamedTuple):
    point: Array
    basis: Array
    value: Array
    slope: Array  # along the basis, and so Newton's step
    length: Array  # the share of that step to try next
    steps: Array


def ascend(
    at: Batches,
    start: Array,
    curvature: Curvature,
    precision: Precision,
    probes: Probes,
    is_needed: Bool[Array, ""],
) -> Peak:
    """Quasi-Newton steps with backtracking, which may end at an edge of the support."""
    size, dtype, is_smooth = len(start), start.dtype, curvature.is_smooth
    own_step = jnp.where(is_smooth, precision.step, RAGGED_STEP).astype(dtype)
    least_gain = jnp.where(is_smooth, precision.least_gain, LEAST_GAIN)
    noise = np.random.default_rng(0).normal(size=(ENTRY_STEPS, size)) / size**0.5
    scales = np.resize(ENTRY_SCALES, ENTRY_STEPS)[:, None]
    entries = jnp.asarray(
        np.hstack([scales, noise * scales * (np.arange(ENTRY_STEPS) > 0)[:, None]]), dtype
    )

    def step(carry: tuple[_Climb, Array, Array]) -> tuple[_Climb, Array, Array]:
        old, probe, probed = carry
        is_outside, entry = old.value == -jnp.inf, entries[old.steps % ENTRY_STEPS]
        move = jnp.where(is_outside, entry[1:], old.length * old.slope) * (probe < 0)
        axes = jnp.where(is_outside, entry[0], own_step) * np.eye(size, dtype=dtype)
        axes = jnp.where(probe < 0, axes, probes.steps(probe).astype(dtype))
        points = old.point + matmul(move + jnp.vstack([0 * move, axes, -axes]), old.basis.T)
        floor = jnp.where(probe < 0, -jnp.inf, old.value - NEGLIGIBLE)
        values = _for_step(at, old, probe < 0).logposterior(points, floor)
        ends = values[1:].reshape(2, size)

        entered = old._replace(point=points[values.argmax()], value=values.max())
        climbed, is_rescaled = _moved(old, move, points[0], values[0], ends, own_step, is_smooth)
        # The first stencil inside the support is about the point itself, and always counts.
        is_higher = (values[0] > old.value) | ~move.any()
        new = choose(is_higher, climbed, old._replace(length=old.length / 4))
        new = choose(is_outside, entered, new)._replace(steps=old.steps + 1)
        gain = new.length * squares(new.slope) / 2
        is_settled = ~is_outside & ~(is_higher & is_rescaled) & ~(gain > least_gain)
        next_probe = jnp.where(is_settled | (new.steps >= MOST_STEPS), 0, -1)
        is_lost = (new.value == -jnp.inf) & (new.steps >= ENTRY_STEPS)
        next_probe = jnp.where(probe < 0, jnp.where(is_lost, probes.total, next_probe), probe + 1)
        probed = jnp.where((np.arange(probes.total) == probe)[:, None, None], ends, probed)
        return choose(probe < 0, new, old), next_probe, probed

    one = jnp.ones((), dtype)
    first = _Climb(start, curvature.basis, -jnp.inf * one, jnp.zeros_like(start), one, jnp.int32(0))
    carry = (
        first,
        jnp.where(is_needed, -1, probes.total),
        jnp.full((probes.total, 2, size), -jnp.inf, dtype),
    )
    end, _, probed = jax.lax.while_loop(lambda carry: carry[1] < probes.total, step, carry)
    return Peak(end.point, end.basis, end.value, end.steps < MOST_STEPS, probed)


def _for_step(at: Batches, climb: _Climb, is_climbing: Bool[Array, ""]) -> Batches:
    """The posterior, with any reach set for one stencil.

    The log ratio is at most 0, so a climb loses nothing where the log prior is far below its own
    log posterior. The probes go much farther, and keep to the prior's mass.
    """
    if at.reach is None:
        return at
    level = jnp.where(is_climbing, climb.value, at.logprior(climb.point))
    return at._replace(reach=at.reach._replace(floor=level - depth_for(len(climb.point))))


def _moved(
    old: _Climb, move: Array, point: Array, value: Array, ends: Array, step: Array, is_smooth: Array
) -> tuple[_Climb, Bool[Array, ""]]:
    """The climb once it has moved to `point`, and whether its basis had to be rescaled by much."""
    rises = (ends - value) / step
    is_inside, best = jnp.isfinite(rises).all(axis=0), rises.max(axis=0)
    # At an edge of the support, only a rise away from it counts.
    one_sided = jnp.maximum(rises[0], 0) - jnp.maximum(rises[1], 0)
    slope = jnp.where(is_inside, (rises[0] - rises[1]) / 2, one_sided)

    bend = -rises.sum(axis=0) / step
    widened = jnp.where(jnp.abs(slope) > 0.3, 2, 1)  # where the density is straight or convex
    factors = jnp.where(bend > 0.01, jax.lax.rsqrt(jnp.clip(bend, 0.25, 1e4)), widened)
    factors = jnp.where(is_inside, factors, jnp.clip(1 / jnp.abs(best), 0.1, 1))
    factors = jnp.where(is_smooth, factors, jnp.where(best < -FAR_FALL, 0.25, 1))
    factors = factors.astype(point.dtype)

    # BFGS, as an update of the covariance's root. Short moves among jumps show no curvature.
    move, fall = move / factors, (old.slope - slope) * factors
    along = matmul(move, fall)
    is_curved = (along > 0.1 * squares(move)) & (squares(move) > step**2) & is_inside.all()
    turn = jnp.outer(move, move / jnp.sqrt(along * squares(move)) - fall / along)
    turn = np.eye(len(move), dtype=move.dtype) + jnp.where(is_curved, turn, 0)
    basis, slope = matmul(old.basis * factors, turn), matmul(slope * factors, turn)
    is_rescaled = ((factors < 0.7) | (factors > 1.4)).any()
    # After backtracking, the next step may be longer again, but not at once in full.
    length = jnp.minimum(4 * old.length, 1)
    return _Climb(point, basis, value, slope, length, old.steps), is_rescaled
