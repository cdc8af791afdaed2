"""The calibration of one estimate: its corrected covariance, degrees of freedom and Student limit.

With few units, or where a few carry a term, EL rules out too much. So a value is ruled out only
as far as EL and Student's t both rule it out. The t has a weight that fades as the units grow many.
Likewise a test rejects a value only if the plain test and the t both do, once the t's p-value is
multiplied by that weight. Everything here runs on the host.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int
from scipy.special import chdtri, fdtrc, ndtr, ndtri, softmax, stdtrit

from jaxel.inference._leverages import ROUNDING, Leverages
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood._student_limit import StudentLimit
from jaxel.likelihood._term_padding import cut, pad, with_padded_terms
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._clusters import Clusters, CrossedClusters
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.designs._strata import Strata
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime.compiling._program import compiled

# The t has half its weight where the greatest mean leverage is this. Plain EL's 95% intervals fall
# short by under half a point there.
HALF_WEIGHT_LEVERAGE = 1 / 200
# Instruments add this over their F to `HALF_WEIGHT_LEVERAGE`. The weaker they are the less the t
# holds, and it would fill the gap between the two rays of a confidence set.
WEAKNESS_LEVERAGE = 0.5
# Instruments are weak below this F, where the log ratio levels off within 10 of its top.
WEAK_F = 20.0
# The normal scores of the chi-squared quantiles by which the limit stretches. They stop at 4, so
# that a posterior has a mean and an sd however few its degrees of freedom.
SCORES = np.linspace(-4, 4, 33)
# Beyond this many degrees of freedom, Student's 95% interval is within 0.25% of the normal's.
MANY_DEGREES = 500

# A scalar function of a vector, as its value and slope.
ValueAndSlope = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The end of a curved function's interval is sought in at most this many steps.
MOST_STEPS = 200
# The search for an end stops when a step changes it by less than this many standard errors.
SETTLED = 1e-6
# An end beyond this many standard errors is infinite. A profile's tracing also stops at a step
# below its inverse.
ENDLESS = 1e7


class Alone(StrEnum):
    """Why Student's t replaces the empirical likelihood, in the header's words."""

    NO_HULL = "the units are too few for an empirical likelihood"
    PLATEAU = "the log ratio levels off under this sampling design"


class Linearised(NamedTuple):
    """An estimate as a sum of its units' influence. The units are those of `scored`.

    Its coordinates are ones in which the likelihood is about symmetric. Several quantile levels
    have the same leverages, and their coordinates follow one another.
    """

    centre: Float[np.ndarray, " coordinates"]
    influence: Float[np.ndarray, "units coordinates"]  # of one count; scatters as the sandwich
    rows: Float[np.ndarray, "rows terms"]  # their outer products sum to their unit's information
    units: Int[np.ndarray, " rows"]
    scalars: Callable[[np.ndarray], np.ndarray]  # the user's, from points with any leading axes
    chart: Callable[[Array], Array] = Partial(jnp.asarray)  # a pytree: from the flat parameter
    height: float = 0.0  # the log ratio at its top
    # If the rows' variances are not in proportion to their information, as under survey weights:
    # the ratios.
    excess: Float[np.ndarray, " rows"] | None = None
    inflation: float = 1.0  # of the covariance, for effects that were estimated and taken out
    least_covariance: Float[np.ndarray, "coordinates coordinates"] | None = None
    span: Float[np.ndarray, "coordinates size"] | None = None  # if the parameter has fewer entries
    strength: float = np.inf  # the robust F of any instruments, for what they explain least
    # If the maximum lies on an edge, such as an sd of 0: how far beyond it the equations' root is.
    beyond: Float[np.ndarray, " coordinates"] | float = 0.0
    # Where a unit's Jacobian is not symmetric, so that `rows` give it only roughly: what finds each
    # one's share of their sum, `J⁻¹ J_c`.
    shares: Callable[[], Float[np.ndarray, "units coordinates coordinates"]] | None = None

    @property
    def is_weak(self) -> bool:
        return self.strength < WEAK_F


class SmallSample:
    """The calibration of an estimate under its sampling design, which must not be padded.

    Attributes:
        centre: The estimate, in the coordinates of `Linearised`.
        covariance: Its covariance there, corrected for leverage.
        freedom: The sampling design's degrees of freedom, which bound the covariance's rank.
        independent_freedom: The same, less what overlapping blocks or a second clustering cost.
        crossed: The number of clusters in any second clustering.
        weight: That of Student's t, between 0 and 1.
        alone: Why the t replaces the empirical likelihood, if it does.
    """

    def __init__(
        self, linear: Linearised, sampling: SamplingDesign, alone: Alone | None = None
    ) -> None:
        self.linear = linear._replace(
            influence=linear.influence[:0], rows=linear.rows[:0], shares=None
        )
        self.centre, self.alone, tally = linear.centre, alone, sampling.tally()
        self.freedom, self._strata_share, inflation = tally.degrees_of_freedom, 1.0, 1.0
        is_random = np.ones(len(linear.rows), bool)
        if sampling.step(Strata):
            ((of_rows, _),) = sampling.informative_rows()
            is_random_unit = np.bincount(tally.of_row, of_rows, sampling.units) > 0
            is_random = is_random_unit[linear.units]
            size = max(np.ceil(tally.counts) @ (is_random_unit & tally.is_used), 2)
            self._strata_share = min(self.freedom / (size - 1), 1)
            # The strata's own factor has allowed for the overall mean, which CR2 would do again.
            inflation = 1 - 1 / max(np.ceil(tally.counts) @ is_random_unit, 2)

        parts = [_corrected(linear, *way, is_random) for way in _ways_of(linear, sampling)]
        self._leverages = [part.leverages for part in parts[:2]]
        if parts[0].is_saturated:
            raise ValueError(
                f"One of the {tally.kind} alone determines a combination of the terms, which "
                "leaves no residual from which to estimate its error. Use fewer terms, above all "
                f"fewer that single out {tally.kind}, or merge rare levels."
            )
        covariance, self.crossed = parts[0].covariance, None
        self.independent_freedom = max(self.freedom * sampling.worth, 1.0)
        if len(parts) > 1:
            self.crossed = parts[1].leverages.count
            self.independent_freedom = max(self.crossed - 1.0, 1.0)
            first, second, cells = (part.covariance for part in parts)
            covariance = larger(first + larger(second, cells) - cells, second)
        leverage = np.linalg.eigvalsh(self._leverages[0].mean_leverage)[-1] / self._strata_share
        # The empirical likelihood knows of only one of two clusterings, however many they have.
        is_whole = alone or len(parts) > 1
        half = HALF_WEIGHT_LEVERAGE + WEAKNESS_LEVERAGE / max(linear.strength, ROUNDING)
        self.weight = 1.0 if is_whole else 1 / (1 + (half / leverage) ** 2)
        self.covariance = linear.inflation * inflation * covariance
        if linear.least_covariance is not None:
            # That one is known, so it is narrowed by as much as the t will widen it.
            least = linear.least_covariance / widening(self.independent_freedom) ** 2
            self.covariance = larger(self.covariance, self.weight * least)
        self.root = root_of(self.covariance, ROUNDING)

    def slopes(self, point: np.ndarray | None = None) -> Float[np.ndarray, "scalars coordinates"]:
        """The slopes of the user's scalars, over a standard error each way from the centre or from
        `point`. An sd that is estimated at 0 has no derivative, but has such a slope."""
        point, errors = self.centre if point is None else point, np.linalg.norm(self.root, axis=1)
        errors[errors == 0] = 1
        above, below = (self.linear.scalars(point + sign * np.diag(errors)) for sign in (1, -1))
        return (above - below).T / (2 * errors)

    def degrees(self, slopes: Float[np.ndarray, "sets restrictions coordinates"]) -> np.ndarray:
        """The degrees of freedom of each set of contrasts: with two clusterings, the fewer."""
        least = np.min([leverages.degrees(slopes) for leverages in self._leverages], axis=0)
        return np.maximum(self._strata_share * least, 1)

    def degrees_of_many(self, slopes: Float[np.ndarray, "contrasts coordinates"]) -> np.ndarray:
        """As `degrees` for single contrasts, but a quick lower bound where that is large."""
        standard = slopes @ self._leverages[0].root
        mean = [np.sum(standard @ x.mean_leverage * standard, axis=1) for x in self._leverages]
        with np.errstate(invalid="ignore"):  # a contrast of zero has no error, and so no degrees
            bounds = self._strata_share * np.sum(standard**2, axis=1) / np.max(mean, axis=0)
        bounds[np.isnan(bounds)] = np.inf
        if (is_few := bounds < MANY_DEGREES).any():
            distinct, places = np.unique(slopes[is_few], axis=0, return_inverse=True)
            bounds[is_few] = self.degrees(distinct[:, None])[places.ravel()]
        return bounds

    @cached_property
    def degrees_of_scalars(self) -> np.ndarray:
        slopes, terms = self.slopes(), len(self._leverages[0].root)
        # A quantile's coefficient has slopes in one level alone, or the same ones in each.
        return self.degrees(slopes.reshape(len(slopes), -1, terms).sum(axis=1, keepdims=True))

    @cached_property
    def limit(self) -> StudentLimit:
        """Student's t as a likelihood, with the mass of the normal one times its weight."""
        first, *others = self._leverages
        reciprocals = first.reciprocal_degrees()
        for other in others:
            reciprocals = larger(reciprocals, other.reciprocal_degrees())
        levels = np.eye(len(self.centre) // len(first.root))
        standard, reciprocals = np.kron(levels, first.inverse), np.kron(levels, reciprocals)
        if self.linear.span is not None:
            span = np.linalg.qr(standard @ self.linear.span)[0]
            standard, reciprocals = span.T @ standard, span.T @ reciprocals @ span
        values, directions = np.linalg.eigh(reciprocals / self._strata_share)
        degrees, axes = 1 / values.clip(ROUNDING, 1), directions.T @ standard
        stretches = np.sqrt(degrees / chdtri(degrees, ndtr(SCORES)[:, None]))

        variances, turn = np.linalg.eigh(axes @ self.covariance @ axes.T)
        # Fewer units than directions leave some without any scatter, though none is known exactly.
        # Those get the least that the others show.
        unseen = max(len(axes) - self.freedom, 0)
        variances[:unseen] = variances[unseen] * (1 - unseen / len(axes))
        whitener = (turn / np.sqrt(variances.clip(ROUNDING**2 * variances[-1]))).T
        chances = self.weight * softmax(-(SCORES**2) / 2)
        log_heights = self.linear.height + np.log(chances) - np.log(stretches).sum(axis=1)
        arrays: Any = self.centre, axes, whitener, stretches, log_heights
        limit = StudentLimit(self.linear.chart, *arrays)
        return jax.device_put(replace(limit, is_alone=bool(self.alone)))

    def precision_root(self, point: np.ndarray) -> Float[np.ndarray, "size size"]:
        """A root of the limit's precision in the flat parameter, about `point`.

        No error counts as more than 1, since an sd near 0 leaves its correlations no precision.
        """
        limit = self.limit
        slopes = np.asarray(limit.whitener) @ np.asarray(limit.axes)
        slopes = slopes @ np.asarray(_chart_slopes(limit.chart, point))
        return np.linalg.qr(np.vstack([slopes, np.eye(len(point))]), mode="r")


@compiled
def _chart_slopes(chart: Callable, point: Array) -> Array:
    return jax.jacfwd(chart)(point)


def scored(likelihood: Likelihood) -> Likelihood:
    """The likelihood whose units a `Linearised` describes.

    Two clusterings sum the rows in different ways, so with those the units are the rows.
    """
    sampling = likelihood.sampling
    if not sampling.step(CrossedClusters):
        return likelihood
    return replace(likelihood, sampling=sampling.without(Clusters, CrossedClusters))


def unit_moments(likelihood: Likelihood) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a point to the units' moments, one row each.

    Their scatter is the variance of the rows' weighted mean. `variance_of_mean` gives that scatter
    alone, and so need not hold a row for each unit.
    """
    (filled, padding), units = with_padded_terms(padded(likelihood)), likelihood.sampling.units

    def at(point: np.ndarray) -> np.ndarray:
        columns = np.asarray(_unit_moments(filled, pad(point, padding.size)))
        return cut(columns[:, :units].T, padding.equations)

    return at


@compiled
def _unit_moments(likelihood: Likelihood, point: Array) -> Array:
    sampling = likelihood.sampling
    ones = sampling.of_units(Dense(jnp.ones((1, sampling.rows))))
    total = ones.matrix.total(ones.all_counts()) * sampling.worth**0.5
    return likelihood.of_units(point).matrix.dense().columns / total


def widening(degrees: Any) -> Any:
    """How many times as long Student's 95% interval is as the normal one."""
    return stdtrit(degrees, 0.975) / ndtri(0.975)


def larger(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A covariance that is no smaller than either in any direction, whatever the coordinates.

    Along the axes that both share, it takes the larger variance.
    """
    root = root_of(one + other, ROUNDING)
    inverse = np.linalg.pinv(root)
    excess, axes = np.linalg.eigh(inverse @ (one - other) @ inverse.T)
    return other + (root @ axes * excess.clip(0)) @ (root @ axes).T


def root_of(covariance: np.ndarray, least: float = 0.0) -> np.ndarray:
    """A square root of a covariance, which may be singular, and whose units may differ widely.

    Variances below the share `least` of the largest count as zero. That suits only well-scaled
    coordinates: among the powers of a year, the least variance is the one that sets a prediction's.
    """
    errors = np.sqrt(np.diag(covariance).clip(0))
    sizes = np.where(errors > 0, errors, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return errors[:, None] * axes * np.sqrt(values * (values > least * values[-1]))


class _Way(NamedTuple):
    """One way to part the data into independent units."""

    influence: Float[np.ndarray, "units sets coordinates"]  # overlapping blocks give a unit several
    rows: Float[np.ndarray, "rows terms"]
    units: Int[np.ndarray, " rows"]
    counts: Float[np.ndarray, " units"]


def _ways_of(linear: Linearised, sampling: SamplingDesign) -> list[_Way]:
    """One way; or with two clusterings, each of them and then their cells."""
    influence, rows, units = linear.influence, linear.rows, linear.units
    if blocks := sampling.step(MovingBlocks):
        # Neighbouring blocks share their rows, so those that overlap count as one unit.
        sets = -(-blocks.length // blocks.step)
        influence = np.pad(influence, ((0, -len(influence) % sets), (0, 0)))
        grouped = influence.reshape(-1, sets, influence.shape[1])
        return [_Way(grouped, rows, units // sets, np.ones(len(grouped)))]
    first, second = sampling.step(Clusters), sampling.step(CrossedClusters)
    if first is None or second is None:
        return [_Way(influence[:, None], rows, units, sampling.tally().counts)]

    counts = sampling.without(Clusters, CrossedClusters).tally().counts
    pairs = np.asarray(first.codes, int) * len(counts) + np.asarray(second.codes)
    ways, rows = [], rows * np.sqrt(counts[units, None])
    for labels in first.codes, second.codes, pairs:
        codes = np.unique(labels, return_inverse=True)[1]
        sums = np.column_stack([np.bincount(codes, counts * column) for column in influence.T])
        ways.append(_Way(sums[:, None], rows, codes[units], np.ones(len(sums))))
    return ways


class _Corrected(NamedTuple):
    covariance: Float[np.ndarray, "coordinates coordinates"]
    leverages: Leverages  # those that set its degrees of freedom
    is_saturated: bool


def _corrected(
    linear: Linearised,
    influence: np.ndarray,
    rows: np.ndarray,
    units: np.ndarray,
    counts: np.ndarray,
    is_random: np.ndarray,
) -> _Corrected:
    leverages = Leverages(rows, units, counts, is_random)
    corrected = leverages.corrected(influence.reshape(len(influence), -1, rows.shape[1]))
    corrected = (corrected * np.sqrt(counts)[:, None, None]).reshape(-1, len(linear.centre))
    is_saturated = leverages.is_saturated
    if linear.excess is not None:
        # The degrees depend on the units' shares of the variance, and not of the information.
        rows = rows * np.sqrt(linear.excess)[:, None] @ leverages.root
        variance = (rows.T * counts[units]) @ rows
        rows = rows @ np.linalg.solve(variance, leverages.inverse)
        leverages = Leverages(rows, units, counts, is_random)
    return _Corrected(corrected.T @ corrected, leverages, is_saturated)


def student_ends(
    small_sample: SmallSample, function: ValueAndSlope, chances: np.ndarray
) -> np.ndarray:
    """Rows (lower, upper): where the weighted p-value of the t is each of `chances`.

    They are the function's extremes on an ellipsoid about the centre, so that a monotone function
    of a term has the transformed interval. Chances above the weight give the centre's value.
    """
    centre, root, scalars = small_sample.centre, small_sample.root, small_sample.linear.scalars
    middle, slope = function(scalars(centre))
    slope = slope @ small_sample.slopes()
    if not 0 < (error := np.linalg.norm(slope @ root)) < np.inf:
        raise ValueError(
            "The function is constant or not finite at the estimate, or has a zero slope there, so "
            "it has no interval. Pass one that changes smoothly."
        )

    def end(radius: float) -> float:
        """Turn the direction from the centre towards the slope, by less where that loses."""
        sign, direction = np.sign(radius), slope @ root / error
        best, towards, turn = middle, direction, 1.0
        for _ in range(MOST_STEPS if radius else 0):
            tried = (1 - turn) * direction + turn * towards
            point = centre + radius * root @ (tried := tried / np.linalg.norm(tried))
            value, slope_there = function(scalars(point))
            if abs(value - middle - radius * error) <= SETTLED * abs(radius) * error:
                return value if sign * (value - best) > 0 else best
            is_first, gain = best == middle, sign * (value - best)
            # A pole, or the edge of the function's domain, lies within the ellipsoid.
            if (is_first and not gain >= -SETTLED * error) or gain > ENDLESS * error:
                return sign * np.inf
            if abs(gain) <= SETTLED * error:
                break
            if gain > 0:
                best, direction = value, tried
                towards = slope_there @ small_sample.slopes(point) @ root
                towards = towards / np.linalg.norm(towards) if towards.any() else direction
            else:
                turn /= 2
        return best

    (degrees,) = small_sample.degrees(slope[None, None])
    radii = -stdtrit(degrees, np.minimum(chances / small_sample.weight, 1) / 2)
    with np.errstate(all="ignore"):
        return np.array([[end(-radius), end(radius)] for radius in radii])


def student_pvalue(small_sample: SmallSample, matrix: np.ndarray, values: np.ndarray) -> float:
    """The weighted p-value of independent restrictions on the user's scalars, by Hotelling's T²."""
    slopes, count = matrix @ small_sample.slopes(), len(values)
    spare = small_sample.degrees(slopes[None])[0] - count + 1
    if spare <= 0 or count > small_sample.freedom:
        raise ValueError(
            f"The units that bear on these {count} restrictions are too few to test them all at "
            "once. Test fewer together, or each by itself with .tests()."
        )
    gaps = matrix @ small_sample.linear.scalars(small_sample.centre) - values
    errors = np.linalg.norm(root := slopes @ small_sample.root, axis=1)
    square = np.sum(np.linalg.lstsq(root / errors[:, None], gaps / errors)[0] ** 2)
    statistic = square * spare / (spare + count - 1) / count
    return float(small_sample.weight * fdtrc(count, spare, statistic))
