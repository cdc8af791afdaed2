"""A cheap force for smoothed quantile moments, in which each row sees only the lines near it.

Sorted by their place among the lines, the rows fall into blocks. In a block all but a *band* of
neighbouring levels have smoothed indicators of nearly 0 or 1, and together they act as one more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.bounds._conjugate import conjugate_ascent
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.matrices._products import matmul, single_precision_factor

# Blocks for each bin between the lines.
BLOCKS_EACH = 2
# A band widens until what it leaves out adds less than this to the statistic at typical points.
LEFT_OUT, TYPICAL_POINTS = 0.02, 3
# A row's place among the lines is smoothed over this many bandwidths.
PLACE_WIDTHS = 3.0
# A residual of so many bandwidths is as good as infinite, and fits in single precision.
FARTHEST = 1e6


class BlockColumns(NamedTuple):
    """Columns by block in single precision, laid out for both of their products."""

    wide: Float[Array, "blocks terms rows"]
    tall: Float[Array, "blocks rows padded"]

    def fitted(self, coefficients: Float[Array, "blocks band terms"]) -> Array:
        return matmul(coefficients.astype(self.wide.dtype), self.wide)

    def totals(self, weights: Float[Array, "blocks band rows"]) -> Array:
        return matmul(weights, self.tall)[..., : self.wide.shape[1]]


class BandedMatrix(NamedTuple):
    below: Float[Array, "blocks band+1 rows"]  # the last is 1
    z: BlockColumns
    mixing: Float[Array, "blocks band+1 levels"]  # from those to each level's `indicator - τ`

    def scores(self, vector: Float[Array, " equations"]) -> Float[Array, "blocks band+1 rows"]:
        return self.z.fitted(matmul(self.mixing, vector.reshape(self.mixing.shape[2], -1)))

    def project(self, vector: Float[Array, " equations"]) -> Float[Array, "blocks rows"]:
        parts = jnp.unstack(self.below, axis=1), jnp.unstack(self.scores(vector), axis=1)
        first, *others = map(jnp.multiply, *parts)
        return sum(others, first)

    def total(self, weights: Float[Array, "blocks rows"]) -> Float[Array, " equations"]:
        totals = self.z.totals(self.below * weights[:, None])
        return jnp.tensordot(self.mixing, totals, ((0, 1), (0, 1))).ravel()


class BandedForce(NamedTuple):
    x: BlockColumns  # like `y`, in bandwidths
    z: BlockColumns  # times any survey weights
    y: Float[Array, "blocks rows"]
    counts: Float[Array, "blocks rows"]
    mixing: Float[Array, "blocks band+1 levels"]
    sharing: Float[Array, "coefficients size"]
    precision: Float[Array, "equations equations"]

    def __call__(self, likelihood: Likelihood, point: Array, tolerance: float, steps: int) -> Array:
        band, coefficients = self.mixing[:, :-1], matmul(self.sharing, point)
        lines = matmul(band, coefficients.reshape(band.shape[2], -1))
        below = jax.nn.sigmoid(self.x.fitted(lines) - self.y[:, None])
        with_ones = jnp.pad(below, ((0, 0), (0, 1), (0, 0)), constant_values=1)
        matrix = BandedMatrix(with_ones, self.z, self.mixing)
        ascent = conjugate_ascent(matrix, self.counts, self.precision, tolerance, steps)
        scores = matrix.scores(ascent.multiplier)[:, :-1] * (self.counts / ascent.factors)[:, None]
        slopes = self.x.totals(below * (1 - below) * scores)
        return -matmul(jnp.tensordot(band, slopes, ((0, 1), (0, 1))).ravel(), self.sharing)


def banded_force(
    x: Float[np.ndarray, "rows terms"],
    z: Float[np.ndarray, "rows instruments"],
    y: Float[np.ndarray, " rows"],
    counts: Float[np.ndarray, " rows"],
    taus: Float[np.ndarray, " levels"],
    sharing: Float[np.ndarray, "coefficients size"],
    point: Float[np.ndarray, " size"],
    root: Float[np.ndarray, "size size"],
    white: Float[np.ndarray, "equations equations"],
) -> BandedForce:
    """About a normal of this `point` and `root`. `x` and `y` are in bandwidths, and `white` whitens
    the moments' totals."""
    levels, ranks = len(taus), np.argsort(np.argsort(taus))
    blocks, y = BLOCKS_EACH * (levels + 1), y.clip(-FARTHEST, FARTHEST)
    length = -(-padded_size(len(y)) // blocks)

    def residuals_at(point: np.ndarray) -> np.ndarray:
        return y - (sharing @ point).reshape(levels, -1) @ x.T

    places = expit(residuals_at(point) / PLACE_WIDTHS).sum(axis=0)
    # The padding is spread over the blocks, as repeated rows that count for nothing.
    sorted_rows = np.arange(blocks * length) * len(y) // (blocks * length)
    own = np.argsort(places)[sorted_rows].reshape(blocks, length)
    counts = counts[own] * (np.diff(sorted_rows, prepend=-1) > 0).reshape(own.shape)
    noise = np.random.default_rng(0).normal(size=(TYPICAL_POINTS, len(point)))
    below = np.stack([expit(-residuals_at(at)[:, own]) for at in point + noise @ root.T])

    for width in [*range(2, levels, 2), levels]:
        first = np.clip(np.round(places[own].mean(axis=1) - width / 2), 0, levels - width)
        offsets = ranks - first[:, None]
        is_outside, is_over = ((offsets < 0) | (offsets >= width)).T, (offsets >= width).T
        missed = is_outside[..., None] * (below - is_over[..., None]) * counts
        totals = missed.reshape(TYPICAL_POINTS, levels, -1) @ z[own.ravel()]
        if np.sum((totals.reshape(TYPICAL_POINTS, -1) @ white.T) ** 2) < LEFT_OUT * TYPICAL_POINTS:
            break
    band = offsets[:, None] == np.arange(width)[:, None]
    mixing = np.concatenate([band, (is_over.T - taus)[:, None]], axis=1)
    singles = (each.astype(np.float32) for each in (y[own], counts))
    parts: Any = _design(x[own]), _design(z[own]), *singles, mixing, sharing, white.T @ white
    return BandedForce(*parts)


def _design(columns: Float[np.ndarray, "blocks rows terms"]) -> BlockColumns:
    wide: Any = np.ascontiguousarray(columns.mT, np.float32)
    return BlockColumns(wide, single_precision_factor(np, columns))
