"""Confidence sets and tests for the scalars that the user sees, from the likelihood's maximum."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import chdtrc

from jaxel.analysis.estimation._extended import Extension
from jaxel.analysis.estimation._restricted import LinearHypothesis, restricted_height
from jaxel.analysis.estimation._simultaneous import threshold_of
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Model, explained
from jaxel.analysis.pipeline._verdict import chi2_tail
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
from jaxel.inference.small_sample._small_sample import Alone, SmallSample, root_of
from jaxel.inference.small_sample._student_tests import student_ends, student_pvalue
from jaxel.likelihood._likelihood import padded
from jaxel.results._hypotheses import Hypothesis
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._progress import show_phase
from jaxel.runtime._warnings import warn
from jaxel.runtime.compiling._program import compiled

# The step of a central difference to either side, in standard errors.
DIFFERENCE_STEP = 1e-5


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
