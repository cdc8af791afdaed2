"""Where a posterior may have modes: the moments' roots, and the prior's peaks near them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.inference.host_search._roots import ROOT_SCAN
from jaxel.inference.pure_search._batches import Batches
from jaxel.kernels.moves._mixture import regular_root
from jaxel.likelihood._secants import (
    NEWTON_STEPS,
    SECANT_CHANGE,
    SHORT_STEP,
    GmmPoint,
    along_axes,
    gmm_estimate,
    squares,
)
from jaxel.likelihood.matrices._products import matmul

# Starts come in batches of `BATCH`. The first is about the guess, and the further ones look for
# other roots.
BATCH, FURTHER_BATCHES = 4, 3
# The Gauss-Newton steps from a start that already lies near another root.
FURTHER_STEPS = 10
# Multiples of an estimate, and of each entry, that may be near another root.
RESCALINGS = -1, 0.5, 2, 0.1, 10
# Totals within this share of a linear prediction show no sign of another root.
LINEAR = 1e-3
# Distances at which the prior is scanned, in standard errors, and the peaks that are kept.
PRIOR_SCAN, PRIOR_PEAKS = 0.5 * 1.2 ** np.arange(56), 4
# The prior is also scanned in this many random directions, which find a constraint that ties
# several entries.
RANDOM_RAYS = 16
# Far from its estimate a log ratio falls more slowly than a quadratic: about like a Student t
# with this many degrees of freedom.
TAIL_DF = 50
# A GMM estimate can lie this far below its own peak, so of two that close the first is taken.
AS_HIGH = 0.25


class Starts(NamedTuple):
    points: Float[Array, "starts size"]
    bases: Float[Array, "starts size size"]
    merits: Float[Array, " starts"]  # about the log posterior; -inf where there is no start


def starts_of(at: Batches, guess: Array) -> Starts:
    """The estimates, in the order of their starts, then the prior's peaks, and last the guess."""
    estimates = _estimates(at, guess)
    best = _best(estimates)
    # Steps that never settled count only if no others did better.
    is_kept = (estimates.remaining <= SECANT_CHANGE) | (estimates.statistic <= best.statistic)
    merits = at.logprior(estimates.point) - _fall(estimates.statistic)
    peaks, heights = _prior_peaks(at, best)
    # The guess is a last resort, for a prior that allows little else.
    last = jnp.where(at.logprior(guess) > -jnp.inf, jnp.finfo(guess.dtype).min, -jnp.inf)
    return Starts(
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
    if size > 1 and not moments.is_smooth:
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
            return *_further(near, best), near.reach

        return jax.lax.cond(number, lambda: rest, further), estimates

    spare = 0, BATCH * (FURTHER_BATCHES - 1)
    first = jnp.pad(starts, (spare, (0, 0))), axes, jnp.pad(steps, spare).astype(jnp.int32)
    by_batch = jax.lax.scan(batch, (*first, at.reach), jnp.arange(1 + FURTHER_BATCHES))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_batch)


def _best(estimates: GmmPoint) -> GmmPoint:
    """The estimate with the least statistic. All roots are equally good, so of those the first."""
    place = jnp.argmin(jnp.maximum(estimates.statistic, 1))
    return jax.tree.map(lambda leaf: leaf[place], estimates)


def _further(at: Batches, estimate: GmmPoint) -> tuple[Array, Array, Array]:
    """Where another root may lie, the likelier places first; a basis; and the steps to take."""
    (point, basis), size = estimate[:2], len(estimate.point)
    white, inverse = at.whitener(point), regular_root(basis)[1]
    steps = _unit_steps(jnp.vstack([basis.T, np.eye(size, dtype=point.dtype)]), inverse)
    rays = point + ROOT_SCAN.astype(point.dtype)[:, None, None] * steps
    wholes = jnp.vstack(
        [np.array(RESCALINGS, point.dtype)[:, None] * point, _data_values(at, point)]
    )
    singles = jnp.where(np.eye(size, dtype=bool), wholes[:, None], point).reshape(-1, size)
    pool = jnp.vstack([wholes, singles, point[::-1], jnp.roll(point, size // 2)])
    # Half a standard error towards each point of the pool, which gives the linear prediction.
    distances = jnp.sqrt(squares(matmul(pool - point, inverse.T)))[:, None]
    near = point + jnp.nan_to_num((pool - point) / distances) / 2
    whitened = matmul(at.totals(jnp.vstack([point, pool, near, rays.reshape(-1, size)])), white.T)
    here, at_pool, at_near, at_rays = jnp.split(whitened, np.cumsum([1, len(pool), len(pool)]))

    # A root shows along a ray as a turn in the totals' direction, or as a dip in their length.
    at_rays = at_rays.reshape(*rays.shape[:2], -1)
    lengths = jnp.sqrt(squares(at_rays))
    is_turn = jnp.sum(at_rays[:-1] * at_rays[1:], axis=-1) < 0
    is_dip = (lengths[1:-1] < 0.9 * lengths[:-2]) & (lengths[1:-1] <= lengths[2:])
    misses = squares(at_pool - here - 2 * distances * (at_near - here))
    is_curved = (misses > LINEAR**2 * squares(at_pool)) & (distances[:, 0] > ROOT_SCAN[0])
    # Turns rank before all others, and the nearer before the farther.
    turns = jnp.where(is_turn, -1 / ROOT_SCAN[1:, None].astype(point.dtype), jnp.inf)
    dips = jnp.where(is_dip, lengths[1:-1], jnp.inf)
    pooled = jnp.where(is_curved, jnp.sqrt(squares(at_pool)), jnp.inf)
    places = [(rays[:-1] + rays[1:]) / 2, rays[1:-1], pool]
    starts = jnp.vstack([place.reshape(-1, size) for place in places])
    ranks = jnp.concatenate([turns.ravel(), dips.ravel(), pooled])

    def take(ranks: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        start = starts[ranks.argmin()]
        is_same = squares(matmul(starts - start, inverse.T)) < 1
        return jnp.where(is_same, jnp.inf, ranks), (start, ranks.min() < jnp.inf)

    chosen, is_start = jax.lax.scan(take, ranks, length=BATCH * FURTHER_BATCHES)[1]
    return chosen, basis, is_start * jnp.int32(FURTHER_STEPS)


def _data_values(at: Batches, point: Array) -> Float[Array, "values size"]:
    """Points whose entries are all one value of the data, near which a location may have a root."""
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(at.likelihood.data)[:2]]
    rows = np.linspace(0, len(leaves[0]) - 1, 8).astype(int)
    values = jnp.concatenate([leaf[rows, -1].astype(point.dtype) for leaf in leaves if leaf.size])
    return jnp.broadcast_to(values[:, None], (len(values), len(point)))


def _prior_peaks(at: Batches, estimate: GmmPoint) -> tuple[Array, Array]:
    """Points on rays from the estimate where the prior outweighs the likelihood's fall."""
    (point, basis), size = estimate[:2], len(estimate.point)
    noise = np.random.default_rng(0).normal(size=(RANDOM_RAYS * (size > 1), size))
    # The rows of the covariance are the cheapest ways to change each entry.
    profiles = basis / jnp.sqrt(squares(basis))[:, None]
    whitened = jnp.vstack([profiles, (noise / size**0.5).astype(point.dtype)])
    whitened = jnp.vstack([whitened, -whitened])
    distances = np.append(0, PRIOR_SCAN).astype(point.dtype)[:, None]
    points = point + distances[..., None] * matmul(whitened, basis.T)
    merits = at.logprior(points) - _fall(estimate.statistic + distances**2 * squares(whitened))
    is_peak = (merits[1:-1] > merits[:-2]) & (merits[1:-1] >= merits[2:])
    heights, places = jax.lax.top_k(jnp.where(is_peak, merits[1:-1], -jnp.inf).ravel(), PRIOR_PEAKS)
    return points[1:-1].reshape(-1, size)[places], heights


def _unit_steps(directions: Array, inverse: Array) -> Array:
    """Steps of one standard error along each row, both ways."""
    steps = directions / jnp.sqrt(squares(matmul(directions, inverse.T)))[:, None]
    return jnp.vstack([steps, -steps])


def _fall(statistic: Array) -> Array:
    return TAIL_DF / 2 * jnp.log1p(statistic / TAIL_DF)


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
