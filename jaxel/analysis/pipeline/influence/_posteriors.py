"""Leave each unit out of a posterior, by weighting its draws.

A draw's weight is its likelihood without the unit, over that with it. The prior needs no
evaluation, since the draws already hold it. Under EL a weight is at most `1 + λ·G` of the unit,
which grows only linearly, so even an outlier's weights are tame.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.analysis.pipeline.influence._estimates import (
    LeftOut,
    Linearise,
    batch_for,
    slopes_by_count,
)
from jaxel.inference._density import on_host
from jaxel.inference.small_sample._small_sample import SCORES, Alone, SmallSample
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood, padded, problem_at
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._strata import Strata
from jaxel.likelihood.dual._families import EL
from jaxel.likelihood.dual._solver import maximise
from jaxel.likelihood.matrices._products import matmul
from jaxel.results._calibrated import Calibrated

# The draws that are weighted cost about this many multiplications in all, which is a few seconds.
WORK = 2**30
# They number at most this many, beyond which the draws' own Monte Carlo error is the larger.
MOST_DRAWS = 4000
# They number at least this many, and this many more for each scalar. The weights of a large sample
# are nearly linear in the parameter, so that few draws fix their slopes.
FEWEST_DRAWS, DRAWS_EACH = 16, 4
# Where Student's limit lies this far below the log ratio, it stays below without any one unit.
HIDDEN = 3.0
# No unit takes more than this share of the limit's variance with it, since a narrower posterior
# would hold too few of the draws.
MOST_VARIANCE = 0.9
# The draws do not vary along a direction whose sd is below this share of the largest.
CONSTANT_DIRECTION = 1e-7
# The step of a central difference of the limit, in its standard errors.
LIMIT_STEP = 1e-4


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
    sampling = drawn.likelihood.sampling
    solves = on_host(
        Partial(_without_each, padded(drawn.likelihood)), batch=batch_for(sampling.rows)
    )
    limit = drawn.calibrated and _Limit(drawn, LeftOut(drawn.likelihood, drawn.linearise))
    rises = 0.0  # of the log ratio's maximum, and so of the limit's
    has_top = limit and not limit.is_alone and drawn.top is not None
    if has_top and np.isfinite((at_top := solves(drawn.top))[0]):
        rises = at_top[1 : 1 + sampling.units] - at_top[0]

    def changes_of_weight(places: np.ndarray) -> np.ndarray:
        values = np.full((len(places), 1 + sampling.units), -np.inf)
        if not (limit and limit.is_alone):
            values = solves(drawn.points[places])[:, : 1 + sampling.units]
        for row, place in zip(values, places, strict=True) if limit else ():
            if (least := limit.at(offset := limit.offsets[place])) > row[0] - HIDDEN:
                np.maximum(row, np.append(least, limit.without_each(offset) + rises), out=row)
        # Rounding may put a draw on the edge of the support just outside it.
        values[values[:, 0] == -np.inf] = 0
        return np.expm1(values[:, 1:] - values[:, :1])

    means, covariances = _covariances(drawn, drawn.scalars, changes_of_weight)
    # No draw has any weight without a unit that alone determines a term.
    return -covariances / np.where(means > -1, 1 + means, np.nan)[:, None]


def _without_each(likelihood: Likelihood, point: Array) -> Array:
    """The log ratio, and then that without each unit, after one Newton step of the multiplier."""
    problem = problem_at(likelihood, point)
    dual, counts = maximise(problem, EL), problem.all_counts()
    tilted = problem.matrix.dense().columns * EL.slope(dual.scores)
    white = whitener(matmul(tilted * counts, tilted.T))
    leverages = jnp.minimum(counts * jnp.sum(matmul(white, tilted) ** 2, axis=0), 1)
    changes = counts * (jnp.log1p(dual.scores) - leverages / (1 - leverages) / 2)
    return dual.log_ratio + jnp.append(0, jnp.where(jnp.isfinite(dual.log_ratio), changes, 0))


def _by_derivatives(drawn: Drawn) -> np.ndarray:
    """The covariance with the log density's derivative by each unit's count, and then leverage.

    Without one unit of a stratum the posterior may lie many sds away, where no draw could be
    weighted. Nor could one under exponential tilting, whose weights are not tame.
    """
    left_out, at = LeftOut(drawn.likelihood, drawn.linearise), slopes_by_count(drawn.likelihood)
    limit = drawn.calibrated and _Limit(drawn, left_out)

    def derivatives(places: np.ndarray) -> np.ndarray:
        values = np.full((len(places), 1 + len(left_out.influence)), -np.inf)
        if not (limit and limit.is_alone):
            values = at(drawn.points[places])
        for row, place in zip(values, places, strict=True) if limit else ():
            if limit.at(offset := limit.offsets[place]) > row[0]:
                row[1:] = -left_out.influence @ limit.slope(offset)
        return values[:, 1:]

    charted = on_host(left_out.linear.chart)(drawn.points)
    covariances = _covariances(drawn, np.hstack([charted, drawn.scalars]), derivatives)[1]
    of_chart, of_scalars = np.split(covariances, [charted.shape[1]], axis=1)
    slopes = _pseudoinverse(charted) @ (drawn.scalars - drawn.scalars.mean(axis=0))
    return of_scalars + (left_out.with_leverage(of_chart) - of_chart) @ slopes


def _covariances(
    drawn: Drawn, values: Float[np.ndarray, "draws values"], by_unit: Callable
) -> tuple[Float[np.ndarray, " units"], Float[np.ndarray, "units values"]]:
    """The mean of `by_unit(places of draws)`, and its covariance with `values`.

    It is regressed on the values at some of the draws, and all the draws give their covariance.
    """
    sampling, size = drawn.likelihood.sampling, drawn.points.shape[1]
    work = max(sampling.rows * size**2, drawn.work)
    work += bool(drawn.calibrated) * sampling.units * size * len(SCORES)
    count = max(min(WORK // work, MOST_DRAWS), FEWEST_DRAWS + DRAWS_EACH * values.shape[1])
    places = np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)
    centred, fit = values - values.mean(axis=0), _pseudoinverse(values[places])
    of_mean = 1 / len(places) - centred[places].mean(axis=0) @ fit
    factors = np.column_stack([of_mean, fit.T @ (centred.T @ centred / len(values))])
    batch = batch_for(sampling.rows)
    sums = sum(
        by_unit(places[start : start + batch]).T @ factors[start : start + batch]
        for start in range(0, len(places), batch)
    )
    return sums[:, 0], sums[:, 1:]


def _pseudoinverse(values: Float[np.ndarray, "draws values"]) -> Float[np.ndarray, "values draws"]:
    """What gives the slopes of a least-squares fit on the values, whatever their units."""
    sizes = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    standard = (values - values.mean(axis=0)) / sizes
    return np.linalg.pinv(standard, CONSTANT_DIRECTION) / sizes[:, None]


class _Limit:
    """The calibration's `StudentLimit` on the host, as a function of the offset from its centre."""

    def __init__(self, drawn: Drawn, left_out: LeftOut) -> None:
        assert drawn.calibrated is not None
        alone = Alone(drawn.calibrated.alone) if drawn.calibrated.alone else None
        linear, self._left_out = drawn.linearise(drawn.likelihood), left_out
        small_sample = SmallSample(linear, drawn.likelihood.sampling, alone)
        limit, self.is_alone = small_sample.limit, bool(alone)
        self.offsets = on_host(limit.chart)(drawn.points) - small_sample.centre
        self._axes, self._whitener, self._stretches, self._log_heights = map(
            np.asarray, (limit.axes, limit.whitener, limit.stretches, limit.log_heights)
        )
        self._steps = LIMIT_STEP * np.linalg.norm(small_sample.root, axis=1)
        self._own: np.ndarray | None = None

    def at(self, offsets: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """The limit. `own @ whitened` is what a unit's variance, once removed, adds to a length."""
        whitened = (offsets @ self._axes.T)[..., None, :] / self._stretches @ self._whitener.T
        squares = np.einsum("...j,...j->...", whitened, whitened)
        if own is not None:
            squares += np.einsum("ukj,uj->uk", whitened, own) ** 2
        terms = self._log_heights - squares / 2
        top = terms.max(axis=-1)
        return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))

    def slope(self, offset: np.ndarray) -> np.ndarray:
        steps = np.where(self._steps > 0, self._steps, 1)
        return (self.at(offset + np.diag(steps)) - self.at(offset - np.diag(steps))) / (2 * steps)

    def without_each(self, offset: np.ndarray) -> Float[np.ndarray, " units"]:
        """The limit of the other units, which have less information and less scatter."""
        influence, leverages = self._left_out.influence, self._left_out.leverages
        shape = -1, len(leverages.root)
        if self._own is None:
            corrected = leverages.corrected(influence.reshape(len(influence), *shape))
            own = corrected.reshape(influence.shape) @ (self._whitener @ self._axes).T
            shares = np.sum(own**2, axis=1, keepdims=True)
            self._own = own / np.sqrt(np.maximum(1 - shares, shares * (1 / MOST_VARIANCE - 1)))
        lost = leverages.shares_of(offset.reshape(shape), len(influence))
        return self.at(offset - lost.reshape(influence.shape) + influence, self._own)
