"""The scores of each group's marginal likelihood under a link, by Gauss-Hermite quadrature.

A row of the data here is a *run* of one group's observations, all runs having one length. A large
group takes several runs, which follow one another, and its last is filled up with counts of zero.

The nodes follow the parameter without a search. Each run holds the cross-products of a linear
mixed model that touches its group's likelihood at the estimate, and the nodes lie about the effects
that this *working model* gives. So the scores are smooth, and adaptive however large a group is.

Given its linear predictor, a row's count is negative binomial, and its successes beta-binomial. At
a dispersion of 0 those are Poisson's and the binomial law, and `row_terms` keeps its digits all the
way there.

Arrays end with an axis of points and one of runs.

The functions take NumPy or JAX arrays. The chains trace them with one number of nodes, but the
host's fit tries several, and compiling a program for each would add much to a first fit.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, PyTree

from jaxel.equations._mixed_model import (
    EffectBlocks,
    count_spreads,
    outwards,
    roots_of,
    spread_entries,
    summed_at,
    times,
)
from jaxel.likelihood._equation import Equation
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import array_module, static

# This is added to each working variance, so that the scores have a value at an sd of 0 too.
LEAST_VARIANCE = 1e-8
# From the estimate, this many of Newton's steps bring the MCELE far within a standard error. It
# only centres a proposal, so what is left costs no exactness.
ROOT_STEPS = 2

# By link, the linear predictor is held within this distance of 0, so that no slope overflows.
FARTHEST = {"logit": 60.0, "probit": 20.0, "log": 60.0}
# Below this argument, three terms of a series are good to nine digits, and so is the direct formula
# above it.
SMALL = 1e-3
# A row's weight is the slope of its residual, over this step of the linear predictor to each side.
WEIGHT_STEP = 1e-4


class Runs(NamedTuple):
    """The observations, in working coordinates."""

    x: Any  # (runs, length, terms)
    z: Any  # (runs, length, effects)
    y: Any  # (runs, length): counts or successes
    failures: Any
    offset: Any
    counts: Any
    back: Any  # (runs,): how many runs of its group precede each
    is_last: Any  # (runs,): whether none follows
    # (runs, effects, effects + 1 + terms): its whole group's `Zᵀ W [Z, working response, X]`
    products: Any

    @property
    def heads(self) -> Any:
        """The place of the first run of each run's group."""
        return array_module(self.back).arange(len(self.back)) - self.back

    def take(self, places: Any) -> "Runs":
        """Some of the runs, which must make whole groups."""
        return Runs(*(values[places] for values in self))


class Integral(NamedTuple):
    """What the quadrature gives for each run."""

    log_likelihood: Any  # (points, runs): of its whole group
    means: Any  # (quantities, points, runs): given its group's rows
    # (points, runs): how far its group's mass lies from the middle nodes. Beyond 1 they miss much.
    strain: Any


class _Given(NamedTuple):
    """What all the nodes share."""

    common: Any  # (observation, point, run): the linear predictor without the effects
    centre: Any  # of the nodes
    spread: Any  # a root of the effects' covariance about that
    inverse: Any  # of the root of their covariance between groups


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MarginalScores(Equation):
    """The scores, as moments of the flat parameter: sds and angles, any dispersion's root, beta.

    Those of the spreads are slopes in the variances and covariances, which stay apart from zero at
    an sd of 0.
    """

    link: str = static("logit")
    blocks: EffectBlocks = static(())  # of one factor
    has_dispersion: bool = static(False)
    nodes: int = static(1)  # along each effect
    is_smooth = True

    @property
    def spread_count(self) -> int:
        return count_spreads(self.blocks) + self.has_dispersion

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        runs = jax.tree.map(jnp.asarray, data)
        _, means, strain = self.integral(runs, jnp.concatenate(theta)[:, None])
        # Far from the estimate the nodes can miss a group's effects, and false scores could then
        # have a root. One equation of a single sign puts such a parameter outside the support.
        # Padding may end within a group, whose strain then means nothing.
        is_missed = jnp.any((strain > 1) & runs.is_last)
        return Dense(jnp.where(is_missed & (np.arange(len(means)) == 0)[:, None], -1, means[:, 0]))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> PyTree:
        """Given the spreads, the coefficients' MCELE, by Newton's method."""

        def totals(beta: Array) -> tuple[Array, Array]:
            return (self.matrix(data, theta1, beta).columns[len(theta1) :] @ weights,) * 2

        def step(_: int, beta: Array) -> Array:
            return beta - jnp.linalg.solve(*jax.jacfwd(totals, has_aux=True)(beta))

        return jax.lax.fori_loop(0, ROOT_STEPS, step, guess)

    def observations_in_row(self, data: PyTree) -> int:
        return data.y.shape[1]

    def dispersion(self, flat: Any) -> Any:
        """With a last axis for the runs; None if the model has none."""
        return flat[self.spread_count - 1, ..., None] ** 2 if self.has_dispersion else None

    def root_and_inverse(self, flat: Any) -> tuple[Any, Any]:
        """The Cholesky root of the effects' covariance, and its inverse: (effect, effect, point).

        They are written out, since batches of LAPACK calls can deadlock in older jaxlibs.
        """
        xp, (given,) = array_module(flat), roots_of(self.blocks, flat[: count_spreads(self.blocks)])
        identity = np.eye(len(given))[..., None]
        left = times(given, given.swapaxes(0, 1)) + LEAST_VARIANCE * identity
        columns, rows = list[Any](), list[Any]()
        for k in range(len(given)):
            column = left[:, k] / xp.sqrt(left[k, k]) * (np.arange(len(given)) >= k)[:, None]
            left = left - column[:, None] * column
            earlier = sum(columns[j][k] * row for j, row in enumerate(rows))
            columns.append(column)
            rows.append((identity[k] - earlier) / column[k])
        return xp.stack(columns, axis=1), xp.stack(rows)

    def integral(self, runs: Runs, flat: Any, of_effects: bool = False) -> Integral:
        """At points shaped (size, point), each run's part of its group's scores.

        With `of_effects`, the means are instead those of the effects and of their products.
        """
        xp, effects = array_module(flat, *runs), sum(self.blocks[0])
        root, inverse = (matrix[..., None] for matrix in self.root_and_inverse(flat))
        products = xp.moveaxis(runs.products, 0, -1)[:, :, None]
        beta = flat[self.spread_count :, None, :, None]
        pull = products[:, effects, None] - times(products[:, effects + 1 :], beta)
        (level,) = outwards(products[:, :effects], [root], ())
        centre = times(level.root, times(level.root.swapaxes(0, 1), pull))
        common = xp.transpose(runs.x @ flat[self.spread_count :], (1, 2, 0)) + _across(runs.offset)

        given = _Given(common, centre, level.root, inverse)
        of_line = partial(self._of_line, runs, flat, given, of_effects)
        # One line of the grid at a time keeps the memory that of a single effect.
        lines = _grid(self.nodes, effects)
        if xp is np:
            masses, means = map(np.stack, zip(*map(of_line, zip(*lines, strict=True)), strict=True))
        else:
            masses, means = jax.lax.map(of_line, lines)
        log_mass, shares = _normalised(masses)
        means = (shares[:, None] * means).sum(axis=0)
        # A node's mean square is 1 if the working model is right. If the likelihood were level
        # across the nodes, it would be over a third of the outermost one's square.
        strain = means[:effects].max(axis=0) / (1 + lines[0].max() ** 2 / 4)
        return Integral(log_mass - level.log_determinant / 2, means[effects:], strain)

    def _of_line(
        self,
        runs: Runs,
        flat: Any,
        given: _Given,
        of_effects: bool,
        line: tuple[Any, Any],
    ) -> tuple[Any, Any]:
        """The log mass of one line of nodes, and the means over it, first those of their squares.

        The observations' terms are shaped (node, observation, point, run).
        """
        xp, (unit_nodes, log_weights) = array_module(flat, *runs), line
        common, centre, spread, inverse = given
        effects = centre + times(spread, unit_nodes[..., None, None])
        predictor = common + sum(
            effect[:, None] * _across(runs.z[..., k]) for k, effect in enumerate(effects)
        )
        y, failures = _across(runs.y), _across(runs.failures)
        terms = row_terms(self.link, y, failures, predictor, self.dispersion(flat))
        terms = jax.tree.map(lambda term: _across(runs.counts) * term, terms)
        if xp is jnp:  # XLA would otherwise compute the terms again within each sum, unvectorised
            terms = jax.lax.optimization_barrier(terms)
        standard, heads = times(inverse, effects), runs.heads
        of_groups = summed_at(terms.log_density.sum(axis=1), heads)[..., heads]
        log_mass, shares = _normalised(
            of_groups - (standard**2).sum(axis=0) / 2 + log_weights[:, None, None]
        )
        squares = (unit_nodes[..., None, None] ** 2 * shares).sum(axis=1)
        if of_effects:
            means = xp.stack([*effects, *(one * other for one in effects for other in effects)])
            return log_mass, xp.concatenate([squares, (means * shares).sum(axis=1)])

        # By Stein's identity, the slope in a covariance is the mean of one effect's score times the
        # other's entry of `covariance⁻¹ effects`. That needs no second derivative of the rows' law.
        weighted = terms.residual * shares[:, None]
        scaled = times(inverse.swapaxes(0, 1), standard)
        pulls = xp.stack([(weighted * _across(z)).sum(axis=1) for z in xp.moveaxis(runs.z, -1, 0)])
        score = (pulls[:, None] * scaled).sum(axis=2)
        moments = spread_entries(self.blocks[0], (score + score.swapaxes(0, 1)) / 2)
        if self.has_dispersion:
            moments.append(2 * (terms.excess * shares[:, None]).sum(axis=(0, 1)))
        of_beta = (weighted.sum(axis=0) * xp.transpose(runs.x)[:, :, None]).sum(axis=1)
        return log_mass, xp.concatenate([squares, xp.stack(moments), of_beta])


def _across(values: Any) -> Any:
    """From (run, observation) to (observation, point, run)."""
    return values.T[:, None]


def _normalised(logs: Any) -> tuple[Any, Any]:
    """The log of the sum of `exp(logs)` over the first axis, and each entry's share of it."""
    xp = array_module(logs)
    masses = xp.exp(logs - (top := logs.max(axis=0)))
    return top + xp.log(total := masses.sum(axis=0)), masses / total


@cache
def _grid(nodes: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal nodes, shaped (line, effect, node), and log(weight / normal density)."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    logs = np.log(weights / weights.sum()) + places**2 / 2
    indices = np.array([*product(range(nodes), repeat=effects)]).reshape(-1, nodes, effects)
    return places[indices].swapaxes(1, 2), logs[indices].sum(axis=2)


class RowTerms(NamedTuple):
    log_density: Any  # less the terms that no parameter changes
    residual: Any  # its slope in the linear predictor
    excess: Any = None  # its slope in the dispersion, if there is one


def row_terms(link: str, y: Any, failures: Any, predictor: Any, dispersion: Any) -> RowTerms:
    """`y` holds counts, or successes beside `failures`. `dispersion` may be None, for none."""
    xp = array_module(y, predictor)
    predictor = xp.clip(predictor, -FARTHEST[link], FARTHEST[link])
    if link == "log":
        return _of_counts(y, predictor, dispersion)
    return _of_trials(y, failures, _chances(link, predictor), dispersion)


def residuals_and_weights(
    link: str, y: Any, failures: Any, predictor: Any, dispersion: Any
) -> tuple[Any, Any]:
    """For Newton's method: the residuals, and how fast they fall as the predictor rises."""
    above, below = (
        row_terms(link, y, failures, predictor + step, dispersion).residual
        for step in (WEIGHT_STEP, -WEIGHT_STEP)
    )
    # The beta-binomial's log density can curve upwards, which no weight can describe.
    return (above + below) / 2, ((below - above) / (2 * WEIGHT_STEP)).clip(0)


def _of_counts(y: Any, predictor: Any, dispersion: Any) -> RowTerms:
    """The variance is `mean + dispersion * mean**2`."""
    xp = array_module(y, predictor)
    mean = xp.exp(predictor)
    if dispersion is None:
        return RowTerms(y * predictor - mean, y - mean)
    rising, rising_slope = _log_rising(dispersion, y)
    extra = dispersion * mean
    log_ratio, share, is_small = xp.log1p(extra), 1 / (1 + extra), extra < SMALL
    bend = xp.where(
        is_small,
        1 / 2 - extra * (2 / 3 - 3 / 4 * extra),
        (log_ratio - extra * share) / xp.where(is_small, 1, extra) ** 2,
    )
    return RowTerms(
        rising + y * (predictor - log_ratio) - mean * (share + extra * bend),
        (y - mean) * share,
        rising_slope + mean * (mean * bend - y * share),
    )


class _Chance(NamedTuple):
    """The chance of a success, or of a failure."""

    value: Any
    log: Any
    log_slope: Any  # in the linear predictor, without its sign


def _chances(link: str, predictor: Any) -> tuple[_Chance, _Chance]:
    """Both come from the lesser one, which a subtraction from 1 would lose."""
    xp, is_positive = array_module(predictor), predictor > 0
    distance = xp.where(is_positive, predictor, -predictor)
    if link == "logit":
        odds = xp.exp(-distance)
        greater, log_greater = 1 / (1 + odds), -xp.log1p(odds)
        likely = _Chance(greater, log_greater, odds * greater)
        unlikely = _Chance(odds * greater, log_greater - distance, greater)
    else:
        lesser = _special(predictor).erfc(distance / 2**0.5) / 2
        density = xp.exp(-(distance**2) / 2) / (2 * np.pi) ** 0.5
        likely = _Chance(1 - lesser, xp.log1p(-lesser), density / (1 - lesser))
        unlikely = _Chance(lesser, xp.log(lesser), density / lesser)
    pairs = list(zip(likely, unlikely, strict=True))
    return (
        _Chance(*(xp.where(is_positive, one, other) for one, other in pairs)),
        _Chance(*(xp.where(is_positive, other, one) for one, other in pairs)),
    )


def _of_trials(
    successes: Any, failures: Any, chances: tuple[_Chance, _Chance], dispersion: Any
) -> RowTerms:
    """Two trials of one row have the correlation `dispersion / (1 + dispersion)`."""
    up, down = chances
    log_density = successes * up.log + failures * down.log
    if dispersion is None:
        return RowTerms(log_density, successes * up.log_slope - failures * down.log_slope)
    whole, whole_slope = _log_rising(dispersion, successes + failures)
    log_density, excess, pulls = log_density - whole, -whole_slope, []
    for count, chance in (successes, up), (failures, down):
        rising, slope = _log_rising(dispersion / chance.value, count)
        log_density, excess = log_density + rising, excess + slope / chance.value
        pulls.append((count - dispersion * slope / chance.value) * chance.log_slope)
    return RowTerms(log_density, pulls[0] - pulls[1], excess)


def _log_rising(step: Any, count: Any) -> tuple[Any, Any]:
    """The sum of `log(1 + j * step)` over `j < count`, and its slope in `step`."""
    xp, special = array_module(step, count), _special(step, count)
    is_small = (count - 1) * step < SMALL
    first = count * (count - 1) / 2
    second, near = first * (2 * count - 1) / 3, xp.where(is_small & (count > 1), step, 0)
    size = 1 / xp.where(is_small, 1, step)
    return (
        xp.where(
            is_small,
            near * (first - near * (second / 2 - near * first**2 / 3)),
            special.gammaln(size + count) - special.gammaln(size) - count * xp.log(size),
        ),
        xp.where(
            is_small,
            first - near * (second - near * first**2),
            size * (count - size * (special.digamma(size + count) - special.digamma(size))),
        ),
    )


def _special(*values: Any) -> Any:
    return scipy.special if array_module(*values) is np else jax.scipy.special
