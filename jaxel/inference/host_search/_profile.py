"""The profile likelihood of a function of the parameter, and its confidence set.

The best point for `log R` less any penalty on the function's value lies exactly on the profile.
So a quadratic penalty with a moving target traces it, with no constrained optimiser. Each piece of
the set is traced outwards from a local maximum. Everything here runs inside a float64 scope.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import chdtrc

from jaxel.inference.host_search._distant import (
    FAR,
    PointAndHeight,
    compare_moments,
    error_growth,
)
from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.host_search._optimise import Vector, random_ascent
from jaxel.inference.small_sample._small_sample import SmallSample
from jaxel.inference.small_sample._student_tests import ENDLESS, student_ends
from jaxel.inference.small_sample._student_tests import ValueAndSlope as ValueAndSlope

# The penalty's width, as a share of the step to its target.
WIDTH = 0.1
MAX_STEPS = 200
# How nearly the last target is found, in steps. A Newton step then squares the error.
TARGET_TOLERANCE = 1e-4
# One step turns no equation's column by more than 45 degrees. With a weak instrument, the values
# that the data reject can span a hundredth of a standard error, and the columns turn there.
LEAST_COSINE = 0.7
# A change in the log ratio below `ROUNDING` is ignored, and below `LEVEL` the profile counts as
# level.
ROUNDING, LEVEL = 1e-6, 0.05
# A message spells out no more pieces than this.
MOST_DESCRIBED = 4


class ProfilePoint(NamedTuple):
    """A point on the profile."""

    point: Vector
    value: float  # of the function
    fall: float  # of the log ratio, from the top
    tangent: Vector  # how the point moves with the value


class Limits(NamedTuple):
    """The range of a function. A profile creeps towards an end, so `near` it counts as there."""

    low: float = -np.inf
    high: float = np.inf
    near: float = 0.0


NO_LIMITS = Limits()


def confidence_set(
    plain: Callable[[], np.ndarray],
    small_sample: SmallSample | None,
    function: ValueAndSlope,
    threshold: float,
) -> np.ndarray:
    """The pieces of a set under any calibration, in order, as rows (lower, upper).

    `plain` finds those where `-2 log R` rises by less than `threshold`. `function` is of the
    user's scalars.
    """
    if small_sample is None:
        return plain()
    ends = student_ends(small_sample, function, np.array([chdtrc(1, threshold)]))
    if small_sample.alone:
        return ends
    return np.array(_union([*plain(), *ends[ends[:, 0] < ends[:, 1]]], 0.0))


def describe_set(pieces: np.ndarray) -> str:
    """Such as "(-inf, -3.1] and [0.4, inf)"."""
    if len(pieces) > MOST_DESCRIBED:
        return f"{len(pieces)} pieces from {pieces.min():.4g} to {pieces.max():.4g}"
    return " and ".join(
        f"[{lower:.4g}, {upper:.4g}]".replace("[-inf", "(-inf").replace("inf]", "inf)")
        for lower, upper in pieces
    )


class Profile:
    """The profile likelihood of `function`."""

    def __init__(
        self, maximum: Maximum, function: ValueAndSlope, limits: Limits = NO_LIMITS
    ) -> None:
        self.maximum, self.function, self.limits = maximum, function, limits
        self.top, self.error = self._start_at(maximum.top, maximum.height)
        if not (np.isfinite(self.top.value) and 0 < self.error < np.inf):
            raise ValueError(
                "The function is constant or not finite at the estimate, or has a zero slope "
                "there, so it has no profile interval. Pass one that changes smoothly."
            )

    def pieces(self, fall: float, others: Sequence[PointAndHeight]) -> np.ndarray:
        """Where the profile lies within `fall` of its top, in order, as rows (lower, upper)."""
        starts = [(self.top, self.error), *(self._start_at(*other) for other in others)]
        starts = [(at, error) for at, error in starts if at.fall < fall and 0 < error < np.inf]
        values = np.array([start.value for start, _ in starts])
        intervals: list[list[float]] = []
        with np.errstate(all="ignore"):
            for start, error in starts:
                is_covered = any(lower <= start.value <= upper for lower, upper in intervals)
                if intervals == [[-np.inf, np.inf]] or (is_covered and not self.maximum.is_smooth):
                    continue
                step = (2 * fall) ** 0.5 * error
                ends = [self._end(start, sign * step, fall, values) for sign in (-1, 1)]
                intervals = _union([*intervals, ends], TARGET_TOLERANCE * self.error)
        return np.array(intervals)

    def curve(self, fall: float, points: int, others: Sequence[PointAndHeight]) -> np.ndarray:
        """Rows (value, fall), in order, out to `fall` or `points` steps from each maximum."""
        traced = []
        for start, error in [(self.top, self.error), *(self._start_at(*other) for other in others)]:
            if not (
                start.fall < fall and abs(start.value - self.top.value) < FAR**0.5 * self.error
            ):
                continue
            traced.append(start)
            for sign in (-1, 1):
                at, step = start, sign * 2 * (2 * fall) ** 0.5 * error / points
                for _ in range(points):
                    traced.append(at := self._towards(at, at.value + step, step))
                    if at.fall > fall:
                        break
        return np.array(sorted((point.value, point.fall) for point in traced))

    def _start_at(self, point: Vector, height: float) -> tuple[ProfilePoint, float]:
        """A local maximum as a point of the profile, and the function's standard error there."""
        (value, slope), basis = self.function(point), self.maximum.basis
        error = float(np.linalg.norm(slope @ basis))
        tangent = basis @ (slope @ basis) / error**2 if 0 < error < np.inf else 0 * point
        start = ProfilePoint(point, value, self.maximum.height - height, tangent)
        return start, error * error_growth(self.maximum, point)

    def _end(self, start: ProfilePoint, step: float, fall: float, maxima: np.ndarray) -> float:
        """Where the piece that holds `start` ends, in the direction of `step`."""
        sign, is_smooth = np.sign(step), self.maximum.is_smooth
        before = inside = start
        limit = self.limits.high if sign > 0 else self.limits.low
        for _ in range(MAX_STEPS):
            if (room := sign * (limit - inside.value)) <= self.limits.near:
                return limit
            step = sign * min(abs(step), room)
            # Take several steps on the way to the next maximum, so that the dip before it is seen.
            if len(ahead := maxima[sign * (maxima - inside.value) > 0]):
                gap = np.abs(ahead - start.value).min()
                step = sign * min(abs(step), max(gap / 4, self.error / 8))
            step = self._shortened(inside, step) if is_smooth else step
            reached = self._towards(inside, inside.value + step, step)
            if reached.fall > fall:
                if not is_smooth:
                    break
                return self._crossing(inside, reached, inside.value + step, step, fall)
            if is_smooth and before.fall < inside.fall > reached.fall + ROUNDING:
                deepest, target = self._deepest(inside, before.value, reached.value, step)
                if deepest.fall > fall:
                    last = inside if sign * (target - inside.value) > 0 else before
                    return self._crossing(last, deepest, target, step, fall)
            before, inside = inside, reached
            if sign * (inside.value - self.top.value) > ENDLESS * self.error:
                return sign * np.inf
            if (inside.value - before.value) / step < 1 / 2:
                step /= 4  # the function, or the support, may end short of the target
            else:
                step *= 8 if abs(inside.fall - before.fall) < LEVEL else 2
            if abs(step) < self.error / ENDLESS:
                break
        return inside.value if is_smooth else self._edge(inside, sign, fall)

    def _shortened(self, start: ProfilePoint, step: float) -> float:
        """About the longest part of `step` that keeps to `LEAST_COSINE`."""

        def is_short(share: float) -> bool:
            end = start.point + share * step * start.tangent
            cosine = compare_moments(self.maximum.likelihood, start.point, end)[0]
            return not cosine < LEAST_COSINE or abs(share * step) < self.error / FAR

        share = 1.0
        while not is_short(share):
            share /= 2
        for extra in share / 2.0 ** np.arange(1, 5) if share < 1 else ():
            share += extra * is_short(share + extra)
        return share * step

    def _towards(self, start: ProfilePoint, target: float, step: float) -> ProfilePoint:
        maximum, width = self.maximum, WIDTH * abs(step)

        def penalty(point: Vector) -> tuple[float, Vector]:
            value, slope = self.function(point)
            return -(((value - target) / width) ** 2) / 2, (target - value) / width**2 * slope

        foreseen = start.point + (target - start.value) * start.tangent
        here = maximum.height - start.fall + penalty(start.point)[0]
        begin = foreseen if maximum.value(foreseen) + penalty(foreseen)[0] > here else start.point
        basis = maximum.basis * error_growth(maximum, begin)
        along = self.function(begin)[1] @ basis / width
        basis = basis @ np.linalg.inv(np.linalg.qr(np.vstack([np.eye(len(basis)), along]), "r"))
        point, height = maximum.maximise(begin, basis, penalty)
        value, tangent = self.function(point)[0], start.tangent
        if abs(value - start.value) > width:
            tangent = (point - start.point) / (value - start.value)
        return ProfilePoint(point, value, maximum.height - height, tangent)

    def _deepest(
        self, start: ProfilePoint, first: float, last: float, step: float
    ) -> tuple[ProfilePoint, float]:
        """The lowest point of the profile between two values, and the target that gives it."""
        target = scipy.optimize.minimize_scalar(
            lambda target: -self._towards(start, target, step).fall,
            bounds=sorted((first, last)),
            options={"xatol": abs(last - first) / 100},
        ).x
        return self._towards(start, target, step), target

    def _crossing(
        self, inside: ProfilePoint, outside: ProfilePoint, outer: float, step: float, fall: float
    ) -> float:
        """Where the profile falls by `fall`. The target `outer` gave the point `outside`."""
        known = {inside.value: inside, outer: outside}

        def at(target: float) -> ProfilePoint:
            if target not in known:
                nearest = min(known, key=lambda other: abs(other - target))
                known[target] = self._towards(known[nearest], target, step)
            return known[target]

        def excess(target: float) -> float:
            return max(at(target).fall, 0) ** 0.5 - fall**0.5

        target = scipy.optimize.brentq(
            excess, inside.value, outer, xtol=TARGET_TOLERANCE * abs(step)
        )
        crossing = at(target)
        # At the best point the profile's slope balances the penalty's.
        slope = (target - crossing.value) / (WIDTH * step) ** 2
        end = crossing.value + ((fall - crossing.fall) / slope if slope else 0.0)
        return float(np.median([inside.value, end, outside.value]))

    def _edge(self, inside: ProfilePoint, sign: float, fall: float) -> float:
        """Where the moments jump: the most extreme value that random steps find in the region."""
        maximum = self.maximum

        def score(point: Vector) -> float:
            is_inside = maximum.height - maximum.value(point) <= fall
            return sign * self.function(point)[0] if is_inside else -np.inf

        point = inside.point
        for scale in (2.0, 1.0, 0.1):
            point, _ = random_ascent(score, point, scale * maximum.basis, maximum.generator)
        # Halve down to the last digit: where rows tie, the end itself can belong to the set.
        for step in sign * self.error * 0.5 ** np.arange(1, 60):
            if score(farther := point + step * self.top.tangent) > -np.inf:
                point = farther
        return self.function(point)[0]


def _union(pieces: list[Any], tolerance: float) -> list[list[float]]:
    merged: list[list[float]] = []
    for lower, upper in sorted(map(tuple, pieces)):
        if merged and lower <= merged[-1][1] + tolerance:
            merged[-1][1] = max(merged[-1][1], upper)
        else:
            merged.append([lower, upper])
    return merged
