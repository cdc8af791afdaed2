"""Bounds on the log ratio of a linear regression, in a time that does not grow with its rows.

A row's score is `u = (λ·z) (e - x·δ)`, where e is its residual at the centre and δ the step from
there. For all but the most influential rows, u is tiny, and

    0 ≤ u - u²/2 + u³/3 - log(1 + u) ≤ u⁴ / (4 (1 - |u|)).

The sum of that cubic is a polynomial in λ and δ, whose coefficients are summed once. Less the
remainder it is below the dual, and so bounds the log ratio from above. The dual's maximum is at
most its squared Newton decrement higher than the polynomial (see `_preconditioned`).

`benchmarks/shortcuts.py series` sets these bounds against the preconditioned ones.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.bounds._bracket import (
    LARGEST_DECREMENT,
    ROUNDING,
    Bracket,
    least_count,
    proved_step,
)
from jaxel.likelihood.designs._padding import padded_size

# The most influential rows would set the remainder's bound, so this share is left out of the series
# and summed exactly.
KEPT_SHARE = 0.002
# The multiplier is shrunk until no score in the series exceeds this in size.
LARGEST_SCORE = 0.45
# The multiplier is shrunk until no kept row's score falls below minus this.
LARGEST_KEPT_SCORE = 0.9
# The Newton steps on the series, from a multiplier of zero. The bounds hold after any number.
NEWTON_STEPS = 4
# The tolerance is the remainder at a draw whose `-2 log R` is this times (equations + 2), which few
# draws exceed.
TOLERATED_STATISTIC = 2.5
# The coefficients are summed over this many rows at a time, which bounds their memory.
CHUNK_ROWS = 2**12


class Series(NamedTuple):
    """The series' coefficients. With `a = (e, -x)` and `t = (1, δ)`, a row's residual is `a·t`."""

    centre: Float[Array, " size"]
    kept: tuple[Array, Array, Array]  # z, a and counts
    sums: tuple[Array, Array, Array]  # of products of 1, 2 and 3 of z, by as many of a
    quartics: Float[Array, "2 pairs pairs"]  # of z |e|, and of z |x|
    longest: Float[Array, " 2"]  # the greatest lengths of z |e| and of z |x|
    least_count: Float[Array, ""]
    tolerance: Float[Array, ""]

    def bracket(self, likelihood: Likelihood, theta: Array, floor: Array) -> Bracket:
        (z, a, counts), step = self.kept, theta - self.centre
        t, sizes = jnp.append(1, step), jnp.append(1, jnp.linalg.norm(step))
        kept = z * (a @ t)[:, None]
        first, second, third = (
            (sums @ (_orderings(len(t), power) * _products(t, power)))[_places(z.shape[1], power)]
            for power, sums in enumerate(self.sums, 1)
        )

        def slope(multiplier: Array) -> Array:
            series = first - (second - third @ multiplier) @ multiplier
            return series + counts / (1 + kept @ multiplier) @ kept

        def kept_hessian(multiplier: Array) -> Array:
            return kept.T * (counts / (1 + kept @ multiplier) ** 2) @ kept

        def largest_score(multiplier: Array) -> Array:
            return jnp.linalg.norm(multiplier) * (self.longest @ sizes)

        def newton(_: Array, multiplier: Array) -> Array:
            hessian = second - 2 * third @ multiplier + kept_hessian(multiplier)
            multiplier += proved_step(jnp.column_stack([hessian, slope(multiplier)]))[0]
            kept_excess = -(kept @ multiplier).min() / LARGEST_KEPT_SCORE
            return multiplier / jnp.maximum(
                kept_excess, largest_score(multiplier) / LARGEST_SCORE
            ).clip(1)

        multiplier = jax.lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros_like(first))
        value = (first - (second / 2 - third @ multiplier / 3) @ multiplier) @ multiplier
        value += counts @ jnp.log1p(kept @ multiplier)
        pairs, score = jnp.outer(multiplier, multiplier).ravel(), largest_score(multiplier)
        # By Minkowski's inequality, this is at least the sum of the scores' fourth powers.
        quartic = (jnp.maximum(self.quartics @ pairs @ pairs, 0) ** 0.25 @ sizes) ** 4
        high = quartic / (4 * (1 - score)) - value + ROUNDING

        # The true Hessian exceeds this one, and the series misses the slope by `Σ G u³ / (1 + u)`.
        hessian = second / (1 + score) ** 2 + kept_hessian(multiplier)
        decrement = proved_step(jnp.column_stack([hessian, slope(multiplier)]))[1] ** 0.5
        decrement += (1 + score) / (1 - score) * score * quartic**0.5
        is_proved = decrement**2 <= LARGEST_DECREMENT * self.least_count
        low = jnp.where(is_proved, -value - decrement**2 - ROUNDING, -jnp.inf)
        return Bracket(low, jnp.where(jnp.isfinite(high), high, jnp.inf)).powered(likelihood)

    def for_proposals(self, likelihood: Likelihood) -> Likelihood:
        return likelihood


def series_of(
    x: Float[np.ndarray, "rows terms"],
    z: Float[np.ndarray, "rows instruments"],
    y: Float[np.ndarray, " rows"],
    counts: Float[np.ndarray, " rows"],
    centre: Float[np.ndarray, " terms"],
) -> Series:
    """Sum the series about `centre`. `z` includes any survey weights.

    The bounds are tightest if the columns of x and z are orthonormal.
    """
    a, z = np.column_stack([y - x @ centre, -x]), z * (counts > 0)[:, None]
    reaches = np.stack([np.abs(a[:, 0]), np.linalg.norm(x, axis=1)])
    lengths = reaches * np.linalg.norm(z, axis=1)
    # Each part of the residual has influential rows of its own.
    influence = (lengths / np.sqrt(np.mean(lengths**2, axis=1, keepdims=True))).max(axis=0)
    order, count = np.argsort(-influence), padded_size(round(KEPT_SHARE * padded_size(len(y))))
    kept, rest = order[:count], np.sort(order[count:])

    sums: list[Any] = [0, 0, 0]
    quartics: Any = 0
    for start in range(0, len(rest), CHUNK_ROWS):
        chunk = rest[start : start + CHUNK_ROWS]
        left, right = z[chunk].T.copy(), a[chunk].T.copy()
        for power in 1, 2, 3:
            sums[power - 1] += _products(left, power) * counts[chunk] @ _products(right, power).T
        pairs = _products(left, 2)
        quartics += pairs * (counts[chunk] * reaches[:, None, chunk] ** 4) @ pairs.T
    places = _places(z.shape[1], 2).ravel()
    quartics = quartics[:, places[:, None], places]

    # A draw's multiplier is about normal, with the inverse of the moments' Gram matrix.
    inverse = np.linalg.pinv(sums[1][:, 0][_places(z.shape[1], 2)]).ravel() / z.shape[1]
    tolerance = (
        (TOLERATED_STATISTIC * (z.shape[1] + 2)) ** 2 * (quartics[0] @ inverse @ inverse) / 4
    )
    longest, least = lengths[:, rest].max(axis=1), np.asarray(least_count(counts))
    rows = z[kept], a[kept], counts[kept]
    tolerance = np.asarray(tolerance + 2 * ROUNDING)
    parts = centre, rows, tuple(sums), quartics, longest, least, tolerance
    return Series(*jax.device_put(parts))


def _index_sets(size: int, power: int) -> np.ndarray:
    return np.array([*combinations_with_replacement(range(size), power)])


def _products(values: Any, power: int) -> Any:
    """Each distinct product of `power` entries along the first axis."""
    first, *others = _index_sets(len(values), power).T
    product = values[first]
    for other in others:
        product *= values[other]
    return product


def _places(size: int, power: int) -> np.ndarray:
    """Where `_products` keeps each entry of the symmetric array."""
    ordered = np.sort(np.indices((size,) * power).reshape(power, -1), axis=0)
    return np.unique(ordered, axis=1, return_inverse=True)[1].reshape((size,) * power)


def _orderings(size: int, power: int) -> np.ndarray:
    """How many entries of the symmetric array each distinct product stands for."""
    return np.bincount(_places(size, power).ravel())
