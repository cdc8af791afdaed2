"""Each group's own likelihood for its quantile, and its integral under a normal effect.

The EL ratio of a quantile depends only on the count of rows below it, so it is a step function, and
its integral is a sum of normal probabilities. No effect need be sampled until it is asked for.

EL is zero beyond a group's rows, which would forbid shrinking a small group. So the steps go on
there, and hold the binomial chance that all its rows lie on one side of its quantile.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial.chebyshev import cheb2poly, chebinterpolate
from scipy.special import erfcx, ndtr, ndtri, rel_entr

from jaxel.likelihood.designs._padding import padded_size
from jaxel.results._groups import few_at_a_time
from jaxel.results.files._packing import register

# Each step beyond a group's rows ends where this share of the chance out there is left.
TAIL_SHARES = np.array([1, 0.7, 0.4, 0.2, 0.07, 0.015, 0.001])
# Tied errors give such a step no width, and it then gets this share of a group's scale.
LEAST_WIDTH = 1e-6
# A group's scale is shrunk towards the common one, which counts for this many rows.
SCALE_ROWS = 10
# In finding a group's centre, residuals are clipped at this many times their median size.
CLIP = 6.0
# The number of steps in each run of `StepRuns`.
RUN = 16
# The coefficients of `normal_tail`, whose relative error is below 1e-12.
_TAIL_SERIES = cheb2poly(
    chebinterpolate(lambda t: erfcx(5 * (1 - t) / (1 + t) / 2**0.5) / (1 + t) / 2, 22)
)


class Errors(NamedTuple):
    """The errors about the groups' quantiles, as one shape with a scale for each group."""

    pool: Float[np.ndarray, " rows"]  # sorted, and with its quantile at 0
    scales: Float[np.ndarray, " groups"]
    tau: float

    @classmethod
    def of(cls, residuals: np.ndarray, codes: np.ndarray, tau: float) -> "Errors":
        sizes = np.bincount(codes)
        offsets = residuals - group_quantiles(residuals, codes, 0.5)[codes]
        limit = CLIP * np.median(np.abs(offsets[offsets != 0]))
        # Centring by the mean blurs the shape least, and leaves no row at exactly zero.
        offsets -= (np.bincount(codes, offsets.clip(-limit, limit)) / sizes)[codes]
        offsets *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[codes]
        totals = np.bincount(codes, np.minimum(np.abs(offsets), limit))
        rows = sizes * (sizes > 1)
        scales = (totals + SCALE_ROWS * totals.sum() / rows.sum()) / (rows + SCALE_ROWS)
        is_large = sizes[codes] >= max(np.median(sizes[codes]) / 2, 2)
        pool = np.sort((offsets / scales[codes])[is_large])
        return cls(pool - np.quantile(pool, tau), scales, tau)

    def quantile(self, levels: Any) -> np.ndarray:
        return np.interp(levels * (len(self.pool) - 1), np.arange(len(self.pool)), self.pool)

    def standard_errors(self, sizes: np.ndarray) -> np.ndarray:
        """Of the sample quantiles of groups of these sizes."""
        half = min(self.tau, 1 - self.tau) / 2
        spread = self.quantile(self.tau + half) - self.quantile(self.tau - half)
        sparsity = max(spread / (2 * half), LEAST_WIDTH)
        return self.scales * sparsity * np.sqrt(self.tau * (1 - self.tau) / sizes)


class StepRuns(NamedTuple):
    """The steps in runs of one length, each within a group, which compiled code sums far faster."""

    knots: Float[np.ndarray, "run+1 runs"]
    heights: Float[np.ndarray, "run runs"]
    codes: Int[np.ndarray, " runs"]

    def log_integral(self, means: Float[Array, " groups"], sd: Array) -> Array:
        """The sum of the groups' log integrals. `means` may go on beyond the last group."""
        z = (self.knots - means[self.codes]) / sd
        tails = jax.lax.optimization_barrier(normal_tail(jnp.abs(z)))  # each is used twice
        masses = sum(self.heights * _between(z, tails))
        sums = jax.ops.segment_sum(masses, self.codes, len(means), indices_are_sorted=True)
        return jnp.log(jnp.where(jnp.arange(len(means)) <= self.codes[-1], sums, 1)).sum()


@register("group_ratios")
@dataclass(frozen=True, eq=False)
class GroupRatios:
    """The steps of all groups, one group after another."""

    knots: Float[np.ndarray, " knots"]
    heights: Float[np.ndarray, " knots"]  # from each knot to the next; 0 at a group's last
    codes: Int[np.ndarray, " knots"]

    @classmethod
    def of(cls, residuals: np.ndarray, codes: np.ndarray, errors: Errors) -> "GroupRatios":
        sizes, tau, steps = np.bincount(codes), errors.tau, len(TAIL_SHARES) - 1
        order, ranks, n = _in_order(residuals, codes)
        ordered, below = residuals[order], ranks + 1
        inner = np.exp(-rel_entr(below, n * tau) - rel_entr(n - below, n * (1 - tau)))

        # EL's own steps have about this integral, which turns a chance into a height.
        whole = (2 * np.pi) ** 0.5 * errors.standard_errors(sizes)[:, None]
        tails, row_shares = [], TAIL_SHARES ** (1 / sizes[:, None])
        for chance, levels in (1 - tau, 1 - (1 - tau) * row_shares), (tau, tau * row_shares):
            widths = np.abs(np.diff(errors.quantile(levels))).clip(LEAST_WIDTH)
            widths *= errors.scales[:, None]
            masses = whole * chance ** sizes[:, None] * -np.diff(TAIL_SHARES)
            tails.append((widths.cumsum(axis=1), masses / widths))

        ends, lengths = sizes.cumsum(), sizes + 2 * steps
        knots, heights = np.zeros((2, lengths.sum()))
        first = (lengths.cumsum() - lengths + steps)[:, None]
        places, last = first.repeat(sizes) + ranks, first + sizes[:, None] - 1
        outwards = np.arange(steps)
        knots[places], heights[places] = ordered, inner
        knots[first - 1 - outwards] = ordered[ends - sizes, None] - tails[0][0]
        knots[last + 1 + outwards] = ordered[ends - 1, None] + tails[1][0]
        heights[first - 1 - outwards], heights[last + outwards] = tails[0][1], tails[1][1]
        return cls(knots, heights, np.arange(len(sizes)).repeat(lengths))

    def shifted(self, shift: float) -> "GroupRatios":
        return replace(self, knots=self.knots + shift)

    def in_runs(self) -> "StepRuns":
        ends = np.bincount(self.codes).cumsum()
        runs = -(-(np.diff(ends, prepend=0) - 1) // RUN)
        codes = np.arange(len(ends)).repeat(runs)
        ranks = np.arange(len(codes)) - (runs.cumsum() - runs)[codes]
        firsts = np.append(0, ends[:-1])[codes] + RUN * ranks
        # A run goes on at its group's last knot, with steps of no height. So do the added runs,
        # by which data of similar sizes share compiled programs.
        spare = 0, padded_size(len(codes)) - len(codes)
        codes = np.pad(codes, spare, "edge")
        firsts = np.pad(firsts, spare, constant_values=ends[-1])
        steps, lasts = np.arange(RUN + 1)[:, None], ends[codes] - 1
        places = np.minimum(firsts + steps, lasts)
        return StepRuns(self.knots[places], self.heights[places[:-1]], codes)

    def moments(self, means: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
        """Each effect's posterior mean and mean square, in units of `sd`."""
        z = (self.knots - means[self.codes]) / sd
        density = np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
        steps = _between(z, ndtr(-np.abs(z))), -np.diff(density), -np.diff(z * density)
        mass, first, second = (np.bincount(self.codes[:-1], self.heights[:-1] * x) for x in steps)
        # Where the integral underflows, the effect lies at about the group's highest step.
        is_lost = mass < 1e-280
        middle = np.bincount(self.codes, self.heights * z) / np.bincount(self.codes, self.heights)
        mass[is_lost] = 1
        mean_square = np.where(is_lost, middle**2, 1 + second / mass)
        return np.where(is_lost, middle, first / mass), mean_square

    def draws(self, group: int, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """One exact draw of the group's effect for each mean and sd, the same in every call."""
        steps = slice(*np.searchsorted(self.codes, [group, group + 1]))
        uniforms = np.random.default_rng(group).random((2, len(means)))
        parts = few_at_a_time(len(means), steps.stop - steps.start)
        return np.concatenate(
            [self._inverted(steps, means[part], sds[part], *uniforms[:, part]) for part in parts]
        )

    def _inverted(
        self,
        steps: slice,
        means: np.ndarray,
        sds: np.ndarray,
        choice: np.ndarray,
        share: np.ndarray,
    ) -> np.ndarray:
        """The effects for two uniform numbers: `choice` picks a step, and `share` a place in it."""
        z = (self.knots[steps, None] - means) / sds
        tails = ndtr(-np.abs(z))
        chances = _between(z, tails)
        totals = (self.heights[steps][:-1, None] * chances).cumsum(axis=0)
        step = (totals < choice * totals[-1]).sum(axis=0), np.arange(len(means))
        # Inverted from the nearer tail, which stays accurate far from the mean.
        sign = np.where(z[step] > 0, -1, 1)
        return sds * sign * ndtri(tails[step] + sign * share * chances[step])


def normal_tail(z: Array) -> Array:
    """The normal probability beyond `z >= 0` as one polynomial, which is faster than XLA's erfc."""
    t, series = (5 - z) / (5 + z), 0.0
    for coefficient in _TAIL_SERIES[::-1]:
        series = series * t + coefficient
    return jnp.exp(-(z**2) / 2) * (1 + t) * series


def _between(z: Any, tails: Any) -> Any:
    """The normal probability between neighbours on the first axis, from their nearer tails."""
    signed = tails * (1 - 2 * (z > 0))
    return signed[1:] - signed[:-1] + ((z[1:] > 0) & (z[:-1] <= 0))


def _in_order(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order that sorts within groups; and in that order, ranks from 0 and the groups' sizes."""
    sizes = np.bincount(codes)
    ranks = np.arange(len(values)) - (sizes.cumsum() - sizes).repeat(sizes)
    return np.lexsort([values, codes]), ranks, sizes.repeat(sizes)


def group_quantiles(values: np.ndarray, codes: np.ndarray, tau: float) -> np.ndarray:
    sizes, ordered = np.bincount(codes), values[_in_order(values, codes)[0]]
    places = sizes.cumsum() - sizes + tau * (sizes - 1)
    return np.interp(places, np.arange(len(values)), ordered)


def quantiles_of_the_others(values: np.ndarray, codes: np.ndarray, tau: float) -> np.ndarray:
    """For each row, the point among its group's other rows below which it has the chance `tau`."""
    order, ranks, n = _in_order(values, codes)
    ordered = values[order]
    starts, place = np.arange(len(values)) - ranks, np.clip(n * tau - 1, 0, np.maximum(n - 2, 0))
    lower, upper = (
        ordered[starts + np.minimum(k + (k >= ranks), n - 1)]
        for k in (np.floor(place).astype(int), np.ceil(place).astype(int))
    )
    quantiles = np.empty_like(values)
    quantiles[order] = lower + (upper - lower) * (place % 1)
    return quantiles
