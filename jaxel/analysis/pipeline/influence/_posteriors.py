"""Leave each unit out of a posterior, by weighting its draws.

A draw's weight is its likelihood without the unit, over that with it. The prior needs no
evaluation, since the draws already hold it. Under EL a weight is at most `1 + λ·G` of the unit,
which grows only linearly, so even an outlier's weights are tame.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.analysis.pipeline.influence._estimates import (
    MOST_IN_FULL,
    NOTABLE,
    LeftOut,
    Linearise,
    batch_for,
    over_blocks,
    slopes_by_count,
)
from jaxel.inference._small_sample import SCORES, Alone, SmallSample
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood, padded, problem_at
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._strata import Strata
from jaxel.likelihood.dual._families import EL
from jaxel.likelihood.dual._solver import maximise
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.results._coefficients import slopes_map
from jaxel.results._report import Calibrated
from jaxel.runtime.compiling._on_host import on_host

# The draws that are weighted cost about this many multiplications in all, which is a few seconds.
WORK = 2**30
# At most this many draws are weighted, beyond which the draws' own Monte Carlo error is the larger.
MOST_DRAWS = 4000
# At least this many draws are weighted. The weights of a large sample are nearly linear in the
# parameter, so that few draws fix their slopes.
FEWEST_DRAWS = 16
# Each scalar adds this many to the fewest draws that are weighted.
DRAWS_EACH = 4
# Where Student's limit lies this far below the log ratio, it stays below without any one unit.
HIDDEN = 3.0
# Of the `NOTABLE` units, as many are solved in full as `WORK` allows, but no fewer than this.
FEWEST_IN_FULL = 2
# Without a unit, a mean weight of the draws that is below this is rounding.
LEAST_WEIGHT = 1e-9
# A draw's log weight is cut at this, short of overflowing.
LARGEST_LOG_WEIGHT = 300.0
# The share of a unit that is left out, for the limit's derivative by its count.
COUNT_STEP = 1e-5
# In `without_each`, no unit takes more than this share of the variance with it. Where the units are
# fewer than the terms, each would otherwise take all of some direction's.
MOST_VARIANCE = 0.9


class Drawn(NamedTuple):
    """A posterior's draws, and the likelihood of their flat parameter."""

    likelihood: Likelihood  # plain, and not padded
    linearise: Linearise
    points: Float[np.ndarray, "draws size"]
    scalars: Float[np.ndarray, "draws scalars"]
    calibrated: Calibrated | None
    top: Float[np.ndarray, " size"] | None = None  # the maximum, if the equations over-identify
    work: int = 0  # of the moments at one point, if that is far more than one pass over the rows


def posterior_influence(drawn: Drawn) -> Float[np.ndarray, "units scalars"]:
    """The posterior means, less those without each unit."""
    sampling = drawn.likelihood.sampling
    if sampling.family is EL and not (sampling.step(Strata) or sampling.step(MovingBlocks)):
        return _by_weights(drawn)
    return _by_derivatives(drawn)


def _by_weights(drawn: Drawn) -> np.ndarray:
    """Every unit by one Newton step, and then the most influential ones in full."""
    weights = _Weights(drawn)
    influence = weights.moves(weights.of_all, _work_of(drawn))
    sds = drawn.scalars.std(axis=0)
    in_sds = np.abs(influence) / np.where(sds > 0, sds, np.inf)
    sizes = np.nan_to_num(in_sds, nan=np.inf).max(axis=1)
    affordable = WORK // (_work_of(drawn) * _fewest_draws(drawn.scalars))
    chosen = np.argsort(-sizes)[: np.clip(affordable, FEWEST_IN_FULL, MOST_IN_FULL)]
    if len(chosen := chosen[sizes[chosen] > NOTABLE]):
        influence[chosen] = weights.moves(weights.of_some(chosen), _work_of(drawn) * len(chosen))
    return influence


class _Weights:
    """Log likelihoods at some of the draws: first the whole one, and then without each unit."""

    def __init__(self, drawn: Drawn) -> None:
        self.drawn, sampling = drawn, drawn.likelihood.sampling
        self.units, self.points = sampling.units, drawn.points
        function = Partial(_without_each, padded(drawn.likelihood))
        self._solves = on_host(function, batch=batch_for(sampling.rows))
        self.limits = _limits_of(drawn)
        self.rises = np.zeros(self.units)  # of the log ratio's maximum, and so of the limit's
        if not self.limits or drawn.top is None:
            return
        if np.isfinite((at_top := self._plain(drawn.top[None])[0])[0]):
            self.rises = np.fmax(at_top[1:] - at_top[0], -HIDDEN)

    def of_all(self, places: np.ndarray) -> np.ndarray:
        values, limits = self._plain(self.points[places]), self.limits
        for row, place in zip(values, places, strict=True):
            if limits and (least := limits.whole(place)) > row[0] - HIDDEN:
                np.maximum(row, np.append(least, limits.without_each(place) + self.rises), out=row)
        return values

    def of_some(self, units: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Each of these units costs a solve at every draw, and a calibration of its own."""
        limits = [*map(self.limits.without, units)] if self.limits else []

        def at(places: np.ndarray) -> np.ndarray:
            values = np.array([self._plain(self.points[places], x)[:, 0] for x in (-1, *units)])
            if self.limits:
                others = np.array([limit(places) for limit in limits]) + self.rises[units, None]
                values = np.maximum(values, [self.limits.whole(places), *others])
            return values.T

        return at

    def moves(self, log_likelihoods: Callable, work: int) -> Float[np.ndarray, "units scalars"]:
        def changes_of_weight(places: np.ndarray) -> np.ndarray:
            values = log_likelihoods(places)
            # Rounding may put a draw on the edge of the support just outside it.
            values[values[:, 0] == -np.inf] = 0
            return np.expm1(np.minimum(values[:, 1:] - values[:, :1], LARGEST_LOG_WEIGHT))

        means, covariances = _covariances(self.drawn, self.drawn.scalars, changes_of_weight, work)
        # No draw has any weight without a unit that alone determines a term.
        return -covariances / np.where(1 + means > LEAST_WEIGHT, 1 + means, np.nan)[:, None]

    def _plain(self, points: np.ndarray, absent: int = -1) -> np.ndarray:
        if self.limits and self.limits.is_alone:
            return np.full((len(points), 1 + self.units), -np.inf)
        return self._solves(np.insert(points, 0, absent, axis=1))[:, : 1 + self.units]


def _without_each(likelihood: Likelihood, given: Array) -> Array:
    """The log ratio, and then that without each unit, after one Newton step of the multiplier.

    `given` holds the number of a unit that is absent from them all, or -1, and then the point.
    """
    problem = problem_at(likelihood, given[1:])
    matrix = problem.matrix.masked(jnp.arange(problem.matrix.shape[0]) != given[0])
    dual, counts = maximise(problem._replace(matrix=matrix), EL), problem.all_counts()
    tilted = matrix.dense().columns * EL.slope(dual.scores)
    white = whitener(matmul(tilted * counts, tilted.T))
    leverages = jnp.minimum(counts * jnp.sum(matmul(white, tilted) ** 2, axis=0), 1)
    changes = counts * (jnp.log1p(dual.scores) - leverages / (1 - leverages) / 2)
    return dual.log_ratio + jnp.append(0, jnp.where(jnp.isfinite(dual.log_ratio), changes, 0))


def _by_derivatives(drawn: Drawn) -> np.ndarray:
    """The covariance with the log density's derivative by each unit's count, and then leverage.

    Without one unit of a stratum the posterior may lie many sds away, where no draw could be
    weighted. Nor could one under exponential tilting, whose weights are not tame.
    """
    limits, at = _limits_of(drawn), slopes_by_count(drawn.likelihood)
    left_out = limits.left_out if limits else LeftOut(drawn.likelihood, drawn.linearise)

    def derivatives(places: np.ndarray) -> np.ndarray:
        values = np.full((len(places), 1 + len(left_out.influence)), -np.inf)
        if not (limits and limits.is_alone):
            values = at(drawn.points[places])
        for row, place in zip(values, places, strict=True):
            if limits and (least := limits.whole(place)) > row[0]:
                row[1:] = (least - limits.without_each(place, COUNT_STEP)) / COUNT_STEP
        return values[:, 1:]

    charted = on_host(left_out.linear.chart)(drawn.points)
    both = np.hstack([charted, drawn.scalars])
    covariances = _covariances(drawn, both, derivatives, _work_of(drawn))[1]
    of_chart, of_scalars = np.split(covariances, [charted.shape[1]], axis=1)
    slopes = slopes_map(charted) @ (drawn.scalars - drawn.scalars.mean(axis=0))
    return of_scalars + (left_out.with_leverage(of_chart) - of_chart) @ slopes


def _covariances(
    drawn: Drawn, values: Float[np.ndarray, "draws values"], by_unit: Callable, work: int
) -> tuple[Float[np.ndarray, " units"], Float[np.ndarray, "units values"]]:
    """The mean of `by_unit(places of draws)`, and its covariance with `values`.

    It is regressed on the values at some of the draws, and all the draws give their covariance.
    """
    count = max(min(WORK // work, MOST_DRAWS), _fewest_draws(values))
    places = np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)
    centred, fit = values - values.mean(axis=0), slopes_map(values[places])
    of_mean = 1 / len(places) - centred[places].mean(axis=0) @ fit
    factors = np.column_stack([of_mean, fit.T @ (centred.T @ centred / len(values))])
    batch = batch_for(drawn.likelihood.sampling.rows)
    sums: Any = sum(
        by_unit(places[start : start + batch]).T @ factors[start : start + batch]
        for start in range(0, len(places), batch)
    )
    return sums[:, 0], sums[:, 1:]


def _limits_of(drawn: Drawn) -> "Limits | None":
    if drawn.calibrated is None:
        return None
    return Limits(drawn.likelihood, drawn.linearise, drawn.points, drawn.calibrated.alone)


def _work_of(drawn: Drawn) -> int:
    """About the multiplications that one draw costs."""
    sampling, size = drawn.likelihood.sampling, drawn.points.shape[1]
    work = max(sampling.rows * size**2, drawn.work)
    return work + bool(drawn.calibrated) * sampling.units * size * len(SCORES)


def _fewest_draws(values: np.ndarray) -> int:
    return FEWEST_DRAWS + DRAWS_EACH * values.shape[1]


class Limits:
    """A calibration's Student limit at a posterior's draws, with each unit and without it.

    The methods take the places of draws among the flat `points`. `alone` is the result's.
    """

    def __init__(
        self, likelihood: Likelihood, linearise: Linearise, points: np.ndarray, alone: str
    ) -> None:
        self._sampling, linear = likelihood.sampling, linearise(likelihood)
        self.left_out, self.is_alone = LeftOut(likelihood, linearise), bool(alone)
        small_sample = SmallSample(linear, self._sampling, Alone(alone) if alone else None)
        self._limit: Any = jax.device_get(small_sample.limit)
        self._offsets = on_host(linear.chart)(points) - linear.centre

        # The outer products of these are the units' parts of the limit's covariance.
        influence, self._terms = self.left_out.influence, linear.rows.shape[1]
        self._blocks, counts = self._sampling.step(MovingBlocks), self.left_out.counts
        if self._blocks:
            parts = linear.influence * np.sqrt(self._blocks.length / self._blocks.step)
        elif self._sampling.step(Strata):
            parts = linear.influence * np.sqrt(counts)[:, None]
        else:
            by_level = influence.reshape(len(influence), -1, self._terms)
            parts = self.left_out.leverages.corrected(by_level).reshape(influence.shape)
            parts /= np.sqrt(np.where(counts > 0, counts, 1))[:, None]
        self._parts = parts @ (self._limit.whitener @ self._limit.axes).T

    def whole(self, places: Any) -> np.ndarray:
        return _limit_at(self._limit, self._offsets[places])

    def without_each(self, place: int, share: float = 1.0) -> Float[np.ndarray, " units"]:
        """Without this share of each unit's pull, information and scatter. The degrees stay."""
        offset, influence = self._offsets[place], self.left_out.influence
        by_level, units = offset.reshape(-1, self._terms), len(self.left_out.counts)
        lost = over_blocks(self._blocks, self.left_out.leverages.shares_of(by_level, units))
        squares = share * np.sum(self._parts**2, axis=1, keepdims=True)
        left = np.maximum(1 - squares, squares * (1 / MOST_VARIANCE - 1))
        offsets = offset + share * (influence - lost.reshape(influence.shape))
        return _limit_at(self._limit, offsets, self._parts * np.sqrt(share / left))

    def without(self, unit: int) -> Callable[[np.ndarray], np.ndarray]:
        """The limit of the other units, calibrated anew."""
        limit, step = self._limit, self._steps[unit]
        # Under two clusterings, or if another unit then has a leverage of 1, the limit only shifts.
        if not self._sampling.step(CrossedClusters):
            with suppress(ValueError):
                alone = Alone.NO_HULL if self.is_alone else None
                limit = jax.device_get(SmallSample(*self.left_out.without(unit, step), alone).limit)
        return lambda places: _limit_at(limit, self._offsets[places] + step)

    @cached_property
    def _steps(self) -> np.ndarray:
        return self.left_out.with_leverage(self.left_out.influence)


def _limit_at(limit: Any, offsets: np.ndarray, narrowed: np.ndarray | None = None) -> np.ndarray:
    """A `StudentLimit` in NumPy. Each row of `narrowed` adds its outer product to the precision."""
    whitened = (offsets @ limit.axes.T)[..., None, :] / limit.stretches @ limit.whitener.T
    squares = np.einsum("...j,...j->...", whitened, whitened)
    if narrowed is not None:
        squares += np.einsum("ukj,uj->uk", whitened, narrowed) ** 2
    terms = limit.log_heights - squares / 2
    top = terms.max(axis=-1)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))
