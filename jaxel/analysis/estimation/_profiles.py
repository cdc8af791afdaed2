"""Confidence sets and tests for the scalars that the user sees, from the likelihood's maximum.

`Profiles` finds them. `Extension` stretches them for extended EL, and `LargestStatistic` makes
several hold at once.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri

from jaxel.analysis.estimation._restricted import LinearHypothesis, restricted_height
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Model, explained
from jaxel.analysis.pipeline._verdict import chi2_tail
from jaxel.inference._small_sample import Alone, SmallSample, root_of, student_ends, student_pvalue
from jaxel.inference.search.host._evaluator import Vector
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._modes import find_maximum
from jaxel.inference.search.host._profile import (
    NO_LIMITS,
    Limits,
    PointAndHeight,
    Profile,
    ValueAndSlope,
    confidence_set,
    describe_set,
    other_maxima,
)
from jaxel.inference.search.host._tails import plateaus
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.dual._families import FAMILIES
from jaxel.results._hypotheses import Hypothesis
from jaxel.results._report import tails_of
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._progress import show_phase
from jaxel.runtime._warnings import warn
from jaxel.runtime.compiling._program import compiled

# The step of a central difference to either side, in standard errors.
DIFFERENCE_STEP = 1e-5

# This many simulated directions leave an adjusted p-value of 0.05 an error below 0.0007.
DIRECTIONS = 100_000
# Directions drawn at once, which bounds the memory for many hypotheses.
BATCH = 5_000


class Profiles:
    """Profile likelihoods of functions of the user's scalars, which they take as one flat vector.

    A `threshold` is a rise of `-2 log R` from its least value. Use it inside a float64 scope.
    """

    def __init__(self, maximum: Maximum, coordinates: Any, is_extended: bool) -> None:
        size = len(maximum.top)
        self.maximum, self.shift, self.matrix = maximum, np.zeros(size), np.eye(size)
        if isinstance(coordinates, AffineCoordinates):
            self.shift, self.matrix = coordinates.shift, coordinates.matrix
        self.estimate = self.scalars(maximum.top)
        self.root = self.matrix @ maximum.basis  # of the covariance
        self.extension = Extension(maximum) if is_extended else None
        self.small_sample: SmallSample | None = None
        self._seed = int(maximum.generator.integers(2**63))

    def calibrate(self, small_sample: SmallSample | None) -> Self:
        """Let the covariance, the sets and the p-values follow this calibration, if any."""
        if small_sample is None:
            return self
        root, weight = small_sample.slopes() @ small_sample.root, small_sample.weight
        if self.maximum.rank > len(self.maximum.top):
            # The t is of a simpler estimate, which has a larger variance however many the units.
            root = root_of(weight * root @ root.T + (1 - weight) * self.root @ self.root.T)
        self.small_sample, self.root = small_sample, root
        return self

    def __deepcopy__(self, memo: dict) -> "Profiles":
        return self  # the copies of an estimate share its likelihood

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle as `None`, which a loaded estimate holds: compiled functions cannot be pickled."""
        return type(None), ()

    @cached_property
    def others(self) -> list[PointAndHeight]:
        return other_maxima(self._restarted())

    def scalars(self, point: Vector) -> Vector:
        return self.shift + self.matrix @ point

    def slopes(self, point: Vector) -> np.ndarray:
        """The derivatives of the scalars, one row each."""
        return self.matrix

    def sets(
        self, functions: list[ValueAndSlope], level: float, is_joint: bool
    ) -> list[np.ndarray]:
        """Each function's confidence set, as rows (lower, upper)."""
        slopes = np.array([function(self.estimate)[1] for function in functions]) @ self.root
        threshold = threshold_of(level, slopes if is_joint else None)
        stretch = self.extension.stretch(threshold) if self.extension else 1.0

        def plain(function: ValueAndSlope) -> np.ndarray:
            others = self.others
            return self._profile(function, stretch).pieces(threshold / 2, others)

        sets = [
            confidence_set(partial(plain, function), self.small_sample, function, threshold)
            for function in functions
        ]
        if self.extension and max(map(len, sets)) > 1:
            raise ValueError(
                "A confidence set has several pieces, and extended EL is defined only about a "
                'single maximum. Use family="el".'
            )
        return sets

    def curve(self, function: ValueAndSlope, threshold: float, points: int) -> np.ndarray:
        """The values of a linear function, and the profile's rise at each.

        Under a calibration, the rise is the χ² quantile of each value's p-value.
        """
        if self.small_sample is None:
            return self._plain_curve(function, threshold, points)
        rises = threshold * np.linspace(0, 1, points) ** 2
        lower, upper = student_ends(self.small_sample, function, chdtrc(1, rises)).T
        curves = [np.array([[*lower[::-1], *upper], [*rises[::-1], *rises]])]
        if not self.small_sample.alone:
            curves.append(self._plain_curve(function, threshold, points))
        values = np.unique(np.hstack(curves)[0])
        each = [np.interp(values, at, rise, np.inf, np.inf) for at, rise in curves]
        return np.array([values, np.min(each, axis=0)])

    def _plain_curve(self, function: ValueAndSlope, threshold: float, points: int) -> np.ndarray:
        others = self.others
        values, falls = self._profile(function, 1.0).curve(threshold / 2, points, others).T
        if self.extension:
            centre = function(self.estimate)[0]
            values = centre + self.extension.stretch(2 * falls) * (values - centre)
        return np.array([values, 2 * falls])

    def pvalue(self, restrictions: LinearHypothesis, statistic: float) -> float:
        plain = chi2_tail(statistic, len(restrictions.values))
        if self.small_sample is None:
            return plain
        student = student_pvalue(self.small_sample, *restrictions)
        return student if self.small_sample.alone else max(plain, student)

    def statistic(self, restrictions: LinearHypothesis) -> float:
        """The rise under independent restrictions, which no calibration changes."""
        if self.small_sample is not None and self.small_sample.alone is Alone.NO_HULL:
            return np.inf
        others, maximum = self.others, self._restarted()
        matrix = restrictions.matrix @ self.matrix
        values = restrictions.values - restrictions.matrix @ self.shift

        def rise(share: float) -> float:
            nearer = values + (1 - share) * (matrix @ maximum.top - values)
            height = restricted_height(maximum, LinearHypothesis(matrix, nearer), others)
            return max(2 * (maximum.height - height), 0.0)

        return self.extension.rise(rise) if self.extension else rise(1.0)

    def extended_statistic(self, point: Vector) -> float:
        """Extended EL's `-2 log R` where every scalar has a given value."""
        assert self.extension is not None
        return self.extension.least + self.statistic(LinearHypothesis(np.eye(len(point)), point))

    def _profile(self, function: ValueAndSlope, stretch: float) -> Profile:
        top = self.maximum.top

        def of_point(point: Vector) -> tuple[float, Vector]:
            stretched = point + (stretch - 1) * (point - top)
            value, slope = function(self.scalars(stretched))
            return value, stretch * slope @ self.slopes(stretched)

        return Profile(self._restarted(), of_point, self._limits_of(function))

    def _limits_of(self, function: ValueAndSlope) -> Limits:
        return NO_LIMITS

    def _restarted(self) -> Maximum:
        """The maximum, with its generator reset, so that no answer depends on earlier calls."""
        self.maximum.generator = np.random.default_rng(self._seed)
        return self.maximum


def profiles_of(model: Model, family: str, seed: Any) -> Profiles:
    """Find the model's maximum, with a warning if that should be a root and is none."""
    show_phase("searching")
    return model.searched(partial(_profiles_of, family, seed))


def _profiles_of(family: str, seed: Any, model: Model) -> Profiles:
    likelihood, generator = padded(model.likelihood), generator_of(seed)
    with explained(model):
        maximum = find_maximum(likelihood, model.starts, generator, estimate=model.estimate)
    if maximum.is_short_of_root:
        warn(
            f"The model is exactly identified, but -2 log R is {-2 * maximum.height:.3g} at the "
            "best point found, and not near 0. The equations may have no root, or the search "
            "missed it: check them, or give a better guess.",
            model.notes,
        )
    tails = []
    if model.linearise is not None and model.likelihood.sampling.widens_support:
        with np.errstate(all="ignore"):
            tails = plateaus(maximum, model.directions)
    profiles = Profiles(maximum, model.coordinates, family == "extended")
    return profiles.calibrate(model.calibration(maximum, tails))


def pieces_around(
    names: list[str], values: Vector, sets: list[np.ndarray], level: float, notes: list[str] | None
) -> np.ndarray:
    """The lower and upper ends of the pieces that hold the values. Warns of other pieces."""
    split = [f"{n}: {describe_set(s)}" for n, s in zip(names, sets, strict=True) if len(s) > 1]
    if split:
        warn(
            f"The {100 * level:g}% confidence set has several pieces. {'; '.join(split)}. An "
            "interval gives only the piece that holds the estimate: report them all, as "
            ".confidence_set() does.",
            notes,
        )
    nearest = [
        pieces[np.abs(np.clip(value, *pieces.T) - value).argmin()]
        for value, pieces in zip(values, sets, strict=True)
    ]
    return np.array(nearest).T


def linear_function(coefficients: Vector, constant: float = 0.0) -> ValueAndSlope:
    return lambda scalars: (coefficients @ scalars + constant, coefficients)


def function_of(hypothesis: Hypothesis, root: np.ndarray) -> ValueAndSlope:
    """A hypothesis's value and slope, the slope by differences unless it is linear.

    `root` is `Profiles.root`.
    """
    with suppress(ValueError):
        return linear_function(*hypothesis.linear())
    errors = np.linalg.norm(root, axis=1)

    def value_and_slope(scalars: Vector) -> tuple[float, Vector]:
        sizes = DIFFERENCE_STEP * np.maximum(errors, DIFFERENCE_STEP**0.5 * np.abs(scalars))
        above, below = (hypothesis.evaluate(scalars + sign * np.diag(sizes)) for sign in (1, -1))
        return float(hypothesis.evaluate(scalars)), (above - below) / (2 * sizes)

    return value_and_slope


def entry_of(function: Callable[[Array], Array], entry: int) -> ValueAndSlope:
    """One entry of a pytree callable from a vector to a vector."""

    def value_and_slope(scalars: Vector) -> tuple[float, Vector]:
        value, slope = _entry_and_slope(function, scalars, entry)
        return float(value), np.asarray(slope)

    return value_and_slope


@compiled
def _entry_and_slope(function: Callable, point: Array, entry: int) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda flat: function(flat)[entry])(point)


class Extension:
    """Extended empirical likelihood about `maximum` (Tsao and Wu, 2013).

    The contour on which `-2 log R = W` is stretched about the estimate by `1 + W / 2n`, which
    carries the support to the whole space. With more equations than parameters W is not zero at
    the estimate. A `rise` is that of `-2 log R` from its least value.
    """

    def __init__(self, maximum: Maximum) -> None:
        self.least = -2 * maximum.height
        self.units = float(_units(maximum.likelihood, maximum.top))

    def stretch(self, rise: Any) -> Any:
        return 1 + (self.least + rise) / (2 * self.units)

    def rise(self, plain_rise: Callable[[float], float]) -> float:
        """The extended rise at a hypothesis.

        `plain_rise(share)` is EL's, that share of the way to it.
        """

        def excess(rise: float) -> float:
            # The plain rise is infinite outside the support, so the root-finder gets it capped.
            return min(max(plain_rise(1 / self.stretch(rise)), 0) - rise, 1 + rise)

        low, high = 0.0, self.units
        while excess(high) > 0:
            low, high = high, 16 * high
        return brentq(excess, low, high, xtol=1e-10, rtol=1e-10)


def plain_family(family: str) -> str:
    """The family whose likelihood is solved."""
    if family != "extended" and family not in FAMILIES:
        raise ValueError(f"Unknown family {family!r}: choose {', '.join(FAMILIES)} or extended.")
    return "el" if family == "extended" else family


@compiled
def _units(likelihood: Likelihood, point: Array) -> Array:
    """How many independent rows, clusters or blocks there are."""
    return likelihood.of_units(point).all_counts().sum() * likelihood.sampling.worth


def threshold_of(level: float, slopes: np.ndarray | None = None) -> float:
    """The rise of `-2 log R` at an interval's end; given whitened `slopes`, of all at once."""
    alone = float(chdtri(1, 2 * tails_of(level)[0]))
    return (
        alone if slopes is None else LargestStatistic(list(slopes[:, None])).critical_value(level)
    )


class LargestStatistic:
    """The null distribution of the largest statistic of several hypotheses.

    Each hypothesis is a matrix of independent rows, on a parameter with unit covariance. In the
    limit its statistic is the squared length of one standard normal vector's projection on a
    subspace. Only the vector's direction is simulated: its length is integrated exactly, so that a
    small p-value is not rounded to zero.
    """

    def __init__(self, hypotheses: Sequence[np.ndarray]) -> None:
        spans = [np.linalg.qr(hypothesis.T)[0] for hypothesis in hypotheses]
        self.df = np.array([span.shape[1] for span in spans])
        axes = np.hstack(spans)
        axes = orth(axes).T @ axes
        self.rank, starts = len(axes), np.cumsum(self.df) - self.df
        generator, shares = np.random.default_rng(0), []  # the same call gives the same answer
        for _ in range(DIRECTIONS // BATCH):
            normal = generator.normal(size=(BATCH, self.rank))
            largest = np.add.reduceat((normal @ axes) ** 2, starts, axis=1).max(axis=1)
            shares.append(largest / np.sum(normal**2, axis=1))
        self.shares = np.concatenate(shares)

    def tail(self, statistic: float) -> float:
        """The chance that any of the statistics exceeds this, if all the hypotheses hold."""
        unadjusted = chdtrc(self.df, statistic)
        simulated = chdtrc(self.rank, statistic / self.shares).mean()
        return float(np.clip(simulated, unadjusted.max(), min(unadjusted.sum(), 1)))

    def critical_value(self, level: float) -> float:
        # The critical value lies between the unadjusted one and Bonferroni's.
        low, high = chdtri(self.df.max(), (1 - level) / np.array([1, len(self.df)]))
        return brentq(lambda value: self.tail(value) - (1 - level), low / 2, 2 * high, rtol=1e-10)
