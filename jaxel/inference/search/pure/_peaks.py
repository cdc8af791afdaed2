"""A posterior's distinct peaks, from a fixed number of starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.inference.search._ascent import Peak, Precision, Probes, peak_from
from jaxel.inference.search._starts import FURTHER_STEPS, further_starts, likely_roots, peaks_along
from jaxel.inference.search.pure._batches import Batches
from jaxel.likelihood._equation import may_jump
from jaxel.likelihood._gauss_newton import (
    NEWTON_STEPS,
    SHORT_STEP,
    GmmPoint,
    along_axes,
    gmm_estimate,
)
from jaxel.likelihood.matrices._linalg import inverse_of, matmul, squares

# Gauss-Newton descents run this many at a time. The first batch starts about the guess.
BATCH = 4
# The batches that then look for other roots.
FURTHER_BATCHES = 3
# The ascents to the posterior's peaks.
ASCENTS = 8
# Their number where the moments have one root, so that only the prior can add modes.
FEW_ASCENTS = 3
# The peaks of the prior that serve as starts.
PRIOR_PEAKS = 4
# The prior is also scanned in this many random directions, which find a constraint that ties
# several entries.
RANDOM_RAYS = 16
# Far from its estimate a log ratio falls more slowly than a quadratic: about like a Student t
# with this many degrees of freedom.
TAIL_DF = 50
# A GMM estimate can lie this far below its own peak, so of two that close the first is taken.
AS_HIGH = 0.25
# Points within this many standard deviations of a peak belong to it.
SAME_PEAK = 2.0
# A start whose rough log posterior is this far below a peak's start is not worth an ascent.
HOPELESS = 30.0
# A start at most this far below a peak's start, if no ascent is left for it, may hide a part of the
# posterior.
RIVAL = 5.0


class Peaks(NamedTuple):
    by_ascent: Peak  # its log density is -inf where an ascent found nothing new
    is_complete: Bool[Array, ""]  # whether every promising start was followed


class _Starts(NamedTuple):
    points: Float[Array, "starts size"]
    bases: Float[Array, "starts size size"]
    merits: Float[Array, " starts"]  # about the log posterior; -inf where there is no start


def find_peaks(at: Batches, guess: Array, precision: Precision, probes: Probes) -> Peaks:
    """Ascend from the starts, the most promising first.

    Among equals the nearest to the guess leads.
    """
    at, guess = at.from_guess(guess)
    starts = _starts_of(at, guess)
    count = FEW_ASCENTS if at.likelihood.moments.has_one_root else ASCENTS

    def ascent(carry: tuple[Array, Array, Array], number: Array) -> tuple[tuple, Peak]:
        merits, top, known = carry
        place = jnp.argmax(merits >= merits.max() - 0.5)
        start, is_needed = starts.points[place], merits[place] > top - HOPELESS
        # A start that is not needed is still evaluated, and may lie anywhere.
        begin = jnp.where(is_needed, start, guess)
        peak = peak_from(at, begin, starts.bases[place], precision, probes, is_needed)

        inverse = inverse_of(peak.basis)
        others = jnp.vstack([starts.points, known])
        is_near = squares(matmul(others - peak.point, inverse.T)) < SAME_PEAK**2
        is_near, is_known = jnp.split(is_near & (peak.logdensity > -jnp.inf), [len(merits)])
        is_new = (peak.logdensity > -jnp.inf) & ~is_known.any() & jnp.isfinite(peak.basis).all()
        top = jnp.where(is_new, jnp.maximum(top, merits[place]), top)
        is_used = is_near | (starts.points == start).all(axis=1)
        known = known.at[number].set(jnp.where(is_new, peak.point, jnp.nan))
        peak = peak._replace(logdensity=jnp.where(is_new, peak.logdensity, -jnp.inf))
        return (jnp.where(is_used, -jnp.inf, merits), top, known), peak

    none = jnp.full((), -jnp.inf, guess.dtype), jnp.full((count, len(guess)), jnp.nan, guess.dtype)
    (merits, top, _), ascents = jax.lax.scan(ascent, (starts.merits, *none), jnp.arange(count))
    # Starts are left over too when many lead to one peak, and then they hide nothing.
    is_full = (ascents.logdensity > -jnp.inf).sum() > count // 2 + 1
    is_complete = ~(is_full & (merits > top - RIVAL).any())
    return Peaks(ascents, is_complete)


def best_estimate(at: Batches, guess: Array) -> GmmPoint:
    """The GMM estimate with the highest log ratio, or the root to which the guess leads."""

    def highest() -> GmmPoint:
        # Where a few rows outweigh all others, the statistic is small though the log ratio is low.
        estimates = _estimates(at, guess)
        floor = jnp.full((), -jnp.inf, guess.dtype)
        heights = jax.lax.map(lambda point: at.logposterior(point, floor), estimates.point)
        place = jnp.argmax(heights >= heights.max() - AS_HIGH)
        return jax.tree.map(lambda leaf: leaf[place], estimates)

    near = gmm_estimate(at, guess, jnp.eye(len(guess), dtype=guess.dtype), jnp.int32(NEWTON_STEPS))
    return jax.lax.cond(near.statistic < SHORT_STEP**2, lambda: near, highest)


def _starts_of(at: Batches, guess: Array) -> _Starts:
    """The estimates, in the order of their starts, then the prior's peaks, and last the guess."""
    estimates = _estimates(at, guess)
    best = _best(estimates)
    # Steps that never settled count only if no others did better.
    is_kept = estimates.is_converged | (estimates.statistic <= best.statistic)
    merits = at.logprior(estimates.point) - _fall(estimates.statistic)
    peaks, heights = _prior_peaks(at, best)
    # The guess is a last resort, for a prior that allows little else.
    last = jnp.where(at.logprior(guess) > -jnp.inf, jnp.finfo(guess.dtype).min, -jnp.inf)
    return _Starts(
        jnp.concatenate([estimates.point, peaks, guess[None]]),
        jnp.concatenate([estimates.basis, jnp.stack([best.basis] * (len(peaks) + 1))]),
        jnp.concatenate([jnp.where(is_kept, merits, -jnp.inf), heights, last[None]]),
    )


def _estimates(at: Batches, guess: Array) -> GmmPoint:
    moments, size = at.likelihood.moments, len(guess)
    axes, origin = jnp.eye(size, dtype=guess.dtype), jnp.zeros_like(guess)
    # Moments that are not finite at zero often are at one.
    origin += ~jnp.isfinite(at.totals(origin)).all()
    starts = jnp.stack([guess, origin])
    if size > 1 and may_jump(moments, at.likelihood.data, guess):
        starts = jnp.vstack([starts, jax.vmap(along_axes, (None, 0))(at, starts)])
    else:
        starts = jnp.vstack([starts, jnp.abs(starts) + 0.1])
    descend = jax.vmap(gmm_estimate, (None, 0, None, 0))
    steps = jnp.full(BATCH, NEWTON_STEPS)
    if moments.has_one_root:
        return descend(at, starts, axes, steps)

    # One loop holds the descent, so that it is compiled once.
    def batch(carry: tuple, number: Array) -> tuple[tuple, GmmPoint]:
        starts, basis, steps, reach = carry
        estimates = descend(at._replace(reach=reach), starts[:BATCH], basis, steps[:BATCH])
        rest = jnp.roll(starts, -BATCH, axis=0), basis, jnp.roll(steps, -BATCH), reach

        def further() -> tuple:
            near = at.about(*(best := _best(estimates))[:2])
            pool = likely_roots(best.point, at.likelihood.data)
            starts, is_start = further_starts(near, best, pool, BATCH * FURTHER_BATCHES)
            return starts, best.basis, is_start * jnp.int32(FURTHER_STEPS), near.reach

        return jax.lax.cond(number, lambda: rest, further), estimates

    spare = 0, BATCH * (FURTHER_BATCHES - 1)
    first = jnp.pad(starts, (spare, (0, 0))), axes, jnp.pad(steps, spare).astype(jnp.int32)
    by_batch = jax.lax.scan(batch, (*first, at.reach), jnp.arange(1 + FURTHER_BATCHES))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_batch)


def _best(estimates: GmmPoint) -> GmmPoint:
    """The estimate with the least statistic. All roots are equally good, so of those the first."""
    place = jnp.argmin(jnp.maximum(estimates.statistic, 1))
    return jax.tree.map(lambda leaf: leaf[place], estimates)


def _prior_peaks(at: Batches, estimate: GmmPoint) -> tuple[Array, Array]:
    """Points on rays from the estimate where the prior outweighs the likelihood's fall."""
    (point, basis), size = estimate[:2], len(estimate.point)
    noise = np.random.default_rng(0).normal(size=(RANDOM_RAYS * (size > 1), size))
    # The rows of the covariance are the cheapest ways to change each entry.
    profiles = basis / jnp.sqrt(squares(basis))[:, None]
    steps = jnp.vstack([profiles, (noise / size**0.5).astype(point.dtype)])

    def merit(whitened: Array) -> Array:
        logprior = at.logprior(point + matmul(whitened, basis.T))
        return logprior - _fall(estimate.statistic + squares(whitened))

    peaks, heights = peaks_along(merit, 0 * point, jnp.vstack([steps, -steps]))
    heights, places = jax.lax.top_k(heights, min(PRIOR_PEAKS, len(heights)))
    return point + matmul(peaks[places], basis.T), heights


def _fall(statistic: Array) -> Array:
    return TAIL_DF / 2 * jnp.log1p(statistic / TAIL_DF)
