"""Where else to start, once one root is known: near other roots, and at the prior's peaks."""

from typing import Any

import jax
import numpy as np

from jaxel.inference.search._curvature import BatchDensity
from jaxel.likelihood._gauss_newton import GmmPoint, Totals
from jaxel.likelihood.matrices._linalg import inverse_of, squares, times
from jaxel.runtime._arrays import Values, array_module, repeat_while

# The Gauss-Newton steps from a further start. Few are needed if it leads to another root at all.
FURTHER_STEPS = 10
# Multiples of an estimate, and of each entry, that may be near another root.
RESCALINGS = -1, 0.5, 2, 0.1, 10, 0.01, 100
# The quantiles of the data's columns near which a location may have a root.
LEVELS = np.linspace(0, 1, 9)
# Those are quantiles of at most this many rows.
QUANTILE_ROWS = 256
# Distances from an estimate at which the totals are scanned for another root, in standard errors.
ROOT_SCAN = np.append(3 * 1.4 ** np.arange(25), 4.0 ** np.arange(7, 13))
# Totals within this share of a linear prediction show no sign of another root.
LINEAR = 1e-3
# Distances at which the prior is scanned for peaks, in standard errors.
PRIOR_SCAN = np.append(0, 0.5 * 1.2 ** np.arange(96))
# Each closer look at a peak of the prior tries this many distances between its neighbours.
CLOSER_POINTS = 15


def likely_roots(point: Values, data: Any) -> Values:
    """Points that may lie near another root than `point`: its multiples and permutations, and
    values of the data, each in all entries or in one."""
    xp, size = array_module(point), len(point)
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(data)[:4] if np.size(leaf)]
    columns = [x.reshape(len(x), -1)[:: 1 + len(x) // QUANTILE_ROWS, :2] for x in leaves]
    values = [xp.sort(x, axis=0)[(LEVELS * (len(x) - 1)).astype(int)].ravel() for x in columns]
    values = xp.concatenate([point[:0], *(x.astype(point.dtype) for x in values)])
    multiples = np.array(RESCALINGS, point.dtype)[:, None] * point
    wholes = xp.vstack([multiples, xp.broadcast_to(values[:, None], (len(values), size))])
    if size == 1:
        return wholes
    singles = xp.where(np.eye(size, dtype=bool), wholes[:, None], point).reshape(-1, size)
    return xp.vstack([wholes, singles, point[::-1], xp.roll(point, size // 2)])


def further_starts(
    at: Totals, estimate: GmmPoint, pool: Values, count: int, thinning: int = 1
) -> tuple[Values, Values]:
    """`count` places where another root may lie, the likelier first, and which of them are real.

    They come from the `pool` and from rays, of which a large problem scans only a share.
    """
    xp, (point, basis), size = array_module(estimate), estimate[:2], len(estimate.point)
    white, inverse = at.whitener(point), inverse_of(basis)
    # Half a standard error towards each point of the pool, which gives the linear prediction.
    distances = xp.sqrt(squares(times(inverse, pool - point)))[:, None]
    near = point + xp.nan_to_num((pool - point) / distances) / 2
    whitened = times(white, at.totals(xp.vstack([point, pool, near])))
    here, at_pool, at_near = xp.split(whitened, [1, 1 + len(pool)])
    misses = squares(at_pool - here - 2 * distances * (at_near - here))
    is_curved = (misses > LINEAR**2 * squares(at_pool)) & (distances[:, 0] > ROOT_SCAN[0])

    # A root shows along a ray as a turn in the totals' direction, or as a dip in their length.
    axes = np.eye(size, dtype=point.dtype)[: size * (size > 1 and thinning == 1)]
    steps = xp.vstack([basis.T, axes])
    steps = steps / xp.sqrt(squares(times(inverse, steps)))[:, None]
    scan = ROOT_SCAN.astype(point.dtype)[:: min(thinning, 4), None]
    rays = point + scan[..., None] * xp.vstack([steps, -steps])
    at_rays = times(white, at.totals(rays, ~(misses <= LINEAR**2 * squares(at_pool)).all()))
    lengths = xp.sqrt(squares(at_rays))
    is_turn = (at_rays[:-1] * at_rays[1:]).sum(axis=-1) < 0
    is_dip = (lengths[1:-1] < 0.9 * lengths[:-2]) & (lengths[1:-1] <= lengths[2:])

    # Turns rank before all others, and the nearer before the farther.
    turns = xp.where(is_turn, -1 / scan[1:], np.inf)
    dips = xp.where(is_dip, lengths[1:-1], np.inf)
    pooled = xp.where(is_curved, xp.sqrt(squares(at_pool)), np.inf)
    places = [(rays[:-1] + rays[1:]) / 2, rays[1:-1], pool]
    starts = xp.vstack([place.reshape(-1, size) for place in places])

    def take(carry: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        ranks, chosen, taken = carry
        start = starts[ranks.argmin()]
        # The standard errors of a descent that ran away would make all places one.
        is_near = estimate.is_converged & (squares(times(inverse, starts - start)) < 1)
        is_same = is_near | (starts == start).all(axis=1)
        chosen = xp.where((np.arange(count) == taken)[:, None], start, chosen)
        return xp.where(is_same, np.inf, ranks), chosen, taken + 1

    ranks = xp.concatenate([turns.ravel(), dips.ravel(), pooled])
    first = ranks, xp.broadcast_to(point, (count, size)), np.int32(0)
    _, chosen, taken = repeat_while(lambda x: (x[0].min() < np.inf) & (x[2] < count), take, first)
    return chosen, np.arange(count) < taken


def peaks_along(
    logdensity: BatchDensity, point: Values, steps: Values, looks: int = 0
) -> tuple[Values, Values]:
    """The highest peak of a density along each of `steps`, and its height, or `-inf` for none.

    A narrow peak shows only in its tails, and each of the closer `looks` narrows in on it.
    """
    xp, rays = array_module(point, steps), np.arange(len(steps))
    grid = xp.broadcast_to(PRIOR_SCAN.astype(point.dtype)[:, None], (len(PRIOR_SCAN), len(steps)))
    values = logdensity(point + grid[..., None] * steps)
    is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    best = 1 + xp.where(is_peak, values[1:-1], -np.inf).argmax(axis=0)
    for _ in range(looks):
        low, high = (grid[xp.clip(best + side, 0, len(grid) - 1), rays] for side in (-1, 1))
        grid = xp.linspace(low, high, CLOSER_POINTS)
        values = logdensity(point + grid[..., None] * steps)
        best = values.argmax(axis=0)
    heights = xp.where(is_peak.any(axis=0), values[best, rays], -np.inf)
    return point + grid[best, rays][:, None] * steps, heights
