"""A cheap force for Hamiltonian moves on smoothed quantiles: each row sees only the lines near it.

Sorted by their place among the lines, the rows fall into blocks. In a block, only a *band* of
neighbouring levels has smoothed indicators that are not nearly 0 or 1. All the other levels then
cost as much as one. The force only steers a proposal, so its error cannot bias the chain.

`benchmarks/shortcuts.py banded_force` sets this force against `NearForce`, and against itself in
double precision.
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
from jaxel.likelihood.matrices._linalg import matmul

# The rows are cut into this many blocks for each bin between the lines.
BLOCKS_EACH = 2
# The band widens until what it leaves out adds less than this to `-2 log R`, on average.
LEFT_OUT = 0.02
# What a band leaves out is averaged over this many draws of the normal approximation.
TYPICAL_POINTS = 3
# A row's place among the lines is smoothed over this many bandwidths.
PLACE_WIDTHS = 3.0
# Residuals are clipped at this many bandwidths, so that they fit in single precision.
FARTHEST = 1e6


class BlockColumns(NamedTuple):
    """Columns by block in single precision, laid out for both of their products."""

    wide: Float[Array, "blocks terms rows"]
    tall: Float[Array, "blocks rows terms"]

    def fitted(self, coefficients: Float[Array, "blocks band terms"]) -> Array:
        return matmul(coefficients.astype(self.wide.dtype), self.wide)

    def totals(self, weights: Float[Array, "blocks band rows"]) -> Array:
        return matmul(weights, self.tall)


class BandedMatrix(NamedTuple):
    # the band's smoothed indicators, and then a row of ones
    below: Float[Array, "blocks band+1 rows"]
    z: BlockColumns
    mixing: Float[Array, "blocks band+1 levels"]  # takes `below` to each level's `indicator - τ`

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
    x: BlockColumns  # in units of the bandwidth, as is `y`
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
    """The force for a posterior that is about normal, at `point` with the covariance's `root`.

    `x` and `y` are in units of the bandwidth, and `white` whitens the moments' totals.
    """
    levels, ranks = len(taus), np.argsort(np.argsort(taus))
    blocks, y = BLOCKS_EACH * (levels + 1), y.clip(-FARTHEST, FARTHEST)
    length = -(-padded_size(len(y)) // blocks)

    def residuals_at(point: np.ndarray) -> np.ndarray:
        return y - (sharing @ point).reshape(levels, -1) @ x.T

    places = expit(residuals_at(point) / PLACE_WIDTHS).sum(axis=0)
    # The padding is spread over the blocks, as repeated rows that count for nothing.
    sorted_rows = np.arange(blocks * length) * len(y) // (blocks * length)
    members = np.argsort(places)[sorted_rows].reshape(blocks, length)
    counts = counts[members] * (np.diff(sorted_rows, prepend=-1) > 0).reshape(members.shape)
    noise = np.random.default_rng(0).normal(size=(TYPICAL_POINTS, len(point)))
    below = np.stack([expit(-residuals_at(at)[:, members]) for at in point + noise @ root.T])

    for width in [*range(2, levels, 2), levels]:
        first = np.clip(np.round(places[members].mean(axis=1) - width / 2), 0, levels - width)
        offsets = ranks - first[:, None]
        is_outside, is_over = ((offsets < 0) | (offsets >= width)).T, (offsets >= width).T
        missed = is_outside[..., None] * (below - is_over[..., None]) * counts
        totals = missed.reshape(TYPICAL_POINTS, levels, -1) @ z[members.ravel()]
        if np.sum((totals.reshape(TYPICAL_POINTS, -1) @ white.T) ** 2) < LEFT_OUT * TYPICAL_POINTS:
            break
    band = offsets[:, None] == np.arange(width)[:, None]
    mixing = np.concatenate([band, (is_over.T - taus)[:, None]], axis=1)
    singles = (values.astype(np.float32) for values in (y[members], counts))
    parts: Any = (
        _design(x[members]),
        _design(z[members]),
        *singles,
        mixing,
        sharing,
        white.T @ white,
    )
    return BandedForce(*parts)


def _design(columns: Float[np.ndarray, "blocks rows terms"]) -> BlockColumns:
    parts: Any = (np.ascontiguousarray(x, np.float32) for x in (columns.mT, columns))
    return BlockColumns(*parts)
