"""A posterior's distinct peaks, from a fixed number of starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxel.inference.pure_search._ascent import Peak, Precision, Probes, ascend
from jaxel.inference.pure_search._batches import Batches
from jaxel.inference.pure_search._curvature import curvature_at, edges_near, out_of_corner
from jaxel.inference.pure_search._starts import starts_of
from jaxel.kernels.moves._mixture import regular_root
from jaxel.likelihood._secants import squares
from jaxel.likelihood.dual._lanes import choose
from jaxel.likelihood.matrices._products import matmul

# The number of ascents: few where the moments have one root, so that only the prior can add modes.
FEW_ASCENTS, ASCENTS = 3, 8
# Points within this many standard deviations of a peak belong to it.
SAME_PEAK = 2.0
# A start whose rough log posterior is this far below a peak's start is not worth an ascent.
HOPELESS = 30.0
# A start at most this far below a peak's start, if no ascent is left for it, may hide a part of the
# posterior.
RIVAL = 5.0
# An ascent that ends at an edge of the prior sets out again along it, in at most this many legs.
LEGS = 4
# It does so only while a leg raises the log posterior by this much.
LEG_GAIN = 0.01


class Peaks(NamedTuple):
    """What each ascent found. Its log density is `-inf` where it found nothing new."""

    by_ascent: Peak
    is_smooth: Bool[Array, " ascents"]
    is_identified: Bool[Array, " ascents"]
    is_complete: Bool[Array, ""]  # whether every promising start was followed


def find_peaks(at: Batches, guess: Array, precision: Precision, probes: Probes) -> Peaks:
    """Ascend from the starts, the most promising first.

    Among equals the nearest to the guess leads.
    """
    at, guess = at.from_guess(guess)
    starts = starts_of(at, guess)
    count = FEW_ASCENTS if at.likelihood.moments.has_one_root else ASCENTS

    def ascent(carry: tuple[Array, Array, Array], number: Array) -> tuple[tuple, tuple]:
        merits, top, known = carry
        place = jnp.argmax(merits >= merits.max() - 0.5)
        start, is_needed = starts.points[place], merits[place] > top - HOPELESS
        # A start that is not needed is still evaluated, and may lie anywhere.
        begin = jnp.where(is_needed, start, guess)
        peak, *flags = _peak_from(at, begin, starts.bases[place], precision, probes, is_needed)

        inverse = regular_root(jnp.nan_to_num(peak.basis))[1]
        others = jnp.vstack([starts.points, known])
        is_near = squares(matmul(others - peak.point, inverse.T)) < SAME_PEAK**2
        is_near, is_known = jnp.split(is_near & (peak.logdensity > -jnp.inf), [len(merits)])
        is_new = (peak.logdensity > -jnp.inf) & ~is_known.any() & jnp.isfinite(peak.basis).all()
        top = jnp.where(is_new, jnp.maximum(top, merits[place]), top)
        is_used = is_near | (starts.points == start).all(axis=1)
        known = known.at[number].set(jnp.where(is_new, peak.point, jnp.nan))
        peak = peak._replace(logdensity=jnp.where(is_new, peak.logdensity, -jnp.inf))
        return (jnp.where(is_used, -jnp.inf, merits), top, known), (peak, *flags)

    none = jnp.full((), -jnp.inf, guess.dtype), jnp.full((count, len(guess)), jnp.nan, guess.dtype)
    (merits, top, _), ascents = jax.lax.scan(ascent, (starts.merits, *none), jnp.arange(count))
    # Starts are left over too when many lead to one peak, and then they hide nothing.
    is_full = (ascents[0].logdensity > -jnp.inf).sum() > count // 2 + 1
    is_complete = ~(is_full & (merits > top - RIVAL).any())
    return Peaks._make([*ascents, is_complete])


def _peak_from(
    at: Batches, start: Array, axes: Array, precision: Precision, probes: Probes, is_needed: Array
) -> tuple[Peak, Array, Array]:
    """The peak above `start`, whether the moments are smooth there, and if it is identified."""

    def leg(carry: tuple) -> tuple:
        found, legs = carry[0], carry[1] + 1
        last, begin = found[0], out_of_corner(at, found[0].point, axes)
        curvature = curvature_at(near := at.about(begin), begin, axes, is_needed)
        peak = ascend(near, begin, curvature, precision, probes, is_needed)
        # Each leg narrows its basis against the edge, which only the first may do for good.
        peak = peak._replace(basis=jnp.where(legs == 1, peak.basis, last.basis))
        has_gained = peak.logdensity > last.logdensity + LEG_GAIN
        goes_on = has_gained & edges_near(at, peak.point, axes).any() & (legs < LEGS)
        return choose(has_gained | (legs == 1), (peak, *curvature[1:]), found), legs, goes_on

    no, lowest = jnp.asarray(False), jnp.full((), -jnp.inf, start.dtype)
    unknown = Peak(start, axes, lowest, no, jnp.full((probes.total, 2, len(start)), lowest))
    first = (unknown, no, no), jnp.int32(0), jnp.asarray(True)
    return jax.lax.while_loop(lambda carry: carry[2], leg, first)[0]
