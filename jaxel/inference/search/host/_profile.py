"""The profile likelihood of a function of the parameter, and its confidence set.

Each piece of the set is traced outwards from a local maximum. For smooth moments that takes the
steps of `_profile_path.py`, as the pure `interval` does. Where the moments jump, random steps climb
`log R` less a penalty about a moving target. Everything here runs inside a float64 scope.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from jaxel.inference._small_sample import ENDLESS, SmallSample, student_ends
from jaxel.inference._small_sample import ValueAndSlope as ValueAndSlope
from jaxel.inference.search._ascent import random_ascent
from jaxel.inference.search._profile_path import LEVEL, Course, End, Path, Reading, advance, begin
from jaxel.inference.search.host._evaluator import Vector
from jaxel.inference.search.host._maximum import Maximum
from jaxel.likelihood._reach import FARTHEST_ERRORS

PointAndHeight = tuple[Vector, float]  # the height is the log ratio

# A plateau is looked for this many standard errors away.
FAR = 1e6
# Beyond this many standard errors from the top, the standard errors of indicator moments are taken
# to grow in proportion to the distance. The moments' own size cannot show that, as it does for
# smooth ones, and without it a search far out would take steps too short to change anything.
INDICATOR_RANGE = 30.0
# Where the moments jump, the penalty's width as a share of the step to its target.
WIDTH = 0.1
# The most such targets on the way to one end.
MAX_STEPS = 200
# Other ridges are looked for if some equation's columns at a path's two ends have a lower cosine.
STRAIGHT = 0.8
# Pieces this many standard errors apart are one.
TOUCHING = 1e-4
# A message spells out no more pieces than this.
MOST_DESCRIBED = 4


def other_maxima(maximum: Maximum) -> list[PointAndHeight]:
    """The other maxima that the search met, and the two ends of any ridge that runs to infinity."""
    covariance, top = maximum.covariance, maximum.top
    far = FARTHEST_ERRORS if maximum.evaluator.reach else FAR
    steps = far * covariance / np.sqrt(np.diag(covariance))[:, None]
    maxima = [(point, height) for point, _, height in maximum.others]
    with np.errstate(all="ignore"):
        for sign in (1, -1):
            # Any point of the support bounds the ridge's height, but only a high one starts well.
            heights = maximum.evaluator.log_ratio(top + sign * steps)
            if np.isfinite(heights[entry := int(np.argmax(heights))]):
                start = top + sign * steps[entry]
                across = maximum.basis @ null_space(maximum.basis[[entry]])
                maxima.append(best_near(maximum, start, across))
    return maxima


def best_near(maximum: Maximum, start: Vector, basis: np.ndarray) -> PointAndHeight:
    """The local maximum from `start` along `basis`, given in standard errors at the top."""
    if not basis.size:
        return start, maximum.value(start)
    return maximum.maximise(start, basis * error_growth(maximum, start))


def error_growth(maximum: Maximum, point: Vector) -> float:
    """About how many times larger than at the top the standard errors are at `point`."""
    if not maximum.is_smooth:
        distance = np.abs(np.linalg.solve(maximum.basis, point - maximum.top)).max()
        return max(distance / INDICATOR_RANGE, 1.0)
    _, before, after = maximum.evaluator.columns(maximum.top, point)
    growth = float(after / before)
    return growth if 0 < growth < np.inf else 1.0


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
    pieces = plain().tolist() + [[lower, upper] for lower, upper in ends.tolist() if lower < upper]
    return np.array(_union(pieces, 0.0))


def describe_set(pieces: np.ndarray) -> str:
    """Such as "(-inf, -3.1] and [0.4, inf)"."""
    if len(pieces) > MOST_DESCRIBED:
        return f"{len(pieces)} pieces from {pieces.min():.4g} to {pieces.max():.4g}"
    return " and ".join(
        f"[{lower:.4g}, {upper:.4g}]".replace("[-inf", "(-inf").replace("inf]", "inf)")
        for lower, upper in pieces
    )


def followed(
    maximum: Maximum, function: Callable[[Vector], tuple], start: Vector, course: Course
) -> Path:
    """The path of smooth moments from `start`, at its end.

    `function` gives values in standard errors from the top's, and their Jacobian.
    """
    path = begin(start, maximum.basis * error_growth(maximum, start), course)
    with np.errstate(all="ignore"):
        while path.end == End.NOT_YET:
            height, slope = maximum.evaluator.value_and_slope(path.asked)
            reading = Reading(np.float64(maximum.height - height), slope, *function(path.asked))
            if path.is_leaving:
                is_allowed = maximum.evaluator.allows(path.asked)
                ends = path.climb.point, path.asked if is_allowed else path.climb.point
                columns = maximum.evaluator.columns(*ends)
            path = advance(path, reading, columns, course)
    return path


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
                intervals = _union([*intervals, ends], TOUCHING * self.error)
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
                    traced.append(at := self._next(at, step))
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
        sign = np.sign(step)
        limit = self.limits.high if sign > 0 else self.limits.low
        ahead = np.sort(maxima[sign * (maxima - start.value) > 0] * sign) * sign
        if not self.maximum.is_smooth:
            return self._ragged_end(start, step, fall, ahead)
        for stop in [*ahead, sign * np.inf]:
            room, gap = sign * (limit - start.value) - self.limits.near, abs(stop - start.value)
            if room <= 0:
                return limit
            start, end = self._farthest(start, step, fall, min(room, gap), self._longest(gap))
            if end == End.LOST:
                raise ValueError(
                    f"The profile could not be followed past {start.value:.4g}, where the moments "
                    "or the function change too abruptly. Ask for a lower `level`, or choose "
                    "parameters in which they are smoother, such as a logarithm."
                )
            if end != End.ARRIVED:
                return sign * np.inf if end == End.ENDLESS else start.value
            if room <= gap:
                break
            step = sign * self.error
        return limit

    def _farthest(
        self, start: ProfilePoint, step: float, fall: float, farthest: float, longest: float
    ) -> tuple[ProfilePoint, End]:
        """As `_followed`, but past an end it looks for a higher ridge of the other parameters.

        With few rows there can be several, and the way back from far outside may find another.
        """
        reached, end = self._followed(start, step, fall, farthest, longest)
        while end == End.FALLEN and len(start.point) > 1:
            way = np.sign(step) * max(abs(reached.value - self.top.value), self.error)
            left = farthest - abs(reached.value - start.value)
            turn = self.maximum.evaluator.columns(start.point, reached.point).cosine
            if float(turn) > STRAIGHT or left < 2 * abs(way):
                break
            outside = self._followed(reached, 2 * way, 4 * fall, 2 * abs(way), np.inf)[0]
            back = reached.value - outside.value
            other, end_back = self._followed(outside, back / 3, np.inf, abs(back), np.inf)
            if end_back != End.ARRIVED or other.fall > fall - LEVEL / 10:
                break
            reached, end = self._followed(other, way / 4, fall, left, longest)
        return reached, end

    def _longest(self, gap: float) -> float:
        """Take several steps on the way to the next maximum, so that the dip before it is seen."""
        return max(gap / 4, self.error / 8)

    def _next(self, start: ProfilePoint, step: float) -> ProfilePoint:
        if self.maximum.is_smooth:
            return self._followed(start, step, np.inf, abs(step), np.inf)[0]
        return self._towards(start, start.value + step, step)

    def _followed(
        self, start: ProfilePoint, step: float, fall: float, farthest: float, longest: float
    ) -> tuple[ProfilePoint, End]:
        """The end of the path that leaves `start` with `step`, and why it ends there."""
        unit = np.sign(step) * self.error

        def scaled(point: Vector) -> tuple[Vector, np.ndarray]:
            value, slope = self.function(point)
            return np.array([value - self.top.value]) / unit, slope[None] / unit

        distance = (start.value - self.top.value) / unit
        limit, longest = distance + farthest / self.error, longest / self.error
        endless = FARTHEST_ERRORS if self.maximum.evaluator.reach else ENDLESS
        course = Course(np.ones(1), step / unit, fall, limit, longest, distance, endless)
        path = followed(self.maximum, scaled, start.point, course)
        value = float(self.top.value + unit * path.station.distance)
        return ProfilePoint(
            path.station.point, value, float(path.station.reading.fall), start.tangent
        ), End(path.end)

    def _ragged_end(
        self, start: ProfilePoint, step: float, fall: float, maxima: np.ndarray
    ) -> float:
        sign, inside = np.sign(step), start
        for _ in range(MAX_STEPS):
            if len(ahead := maxima[sign * (maxima - inside.value) > 0]):
                step = sign * min(abs(step), self._longest(abs(ahead[0] - start.value)))
            reached = self._towards(inside, inside.value + step, step)
            if reached.fall > fall:
                break
            before, inside = inside, reached
            if sign * (inside.value - self.top.value) > ENDLESS * self.error:
                return sign * np.inf
            if (inside.value - before.value) / step < 1 / 2:
                step /= 4  # the function, or the support, may end short of the target
            else:
                step *= 8 if abs(inside.fall - before.fall) < LEVEL else 2
            if abs(step) < self.error / ENDLESS:
                break
        return self._edge(inside, sign, fall)

    def _towards(self, start: ProfilePoint, target: float, step: float) -> ProfilePoint:
        """Where the moments jump: the best point under a penalty about `target`."""
        maximum, width = self.maximum, WIDTH * abs(step)

        def score(point: Vector) -> float:
            return maximum.value(point) - ((self.function(point)[0] - target) / width) ** 2 / 2

        foreseen = start.point + (target - start.value) * start.tangent
        first = max(start.point, foreseen, key=score)
        basis = maximum.basis * error_growth(maximum, first)
        along = self.function(first)[1] @ basis / width
        basis = basis @ np.linalg.inv(np.linalg.qr(np.vstack([np.eye(len(basis)), along]), "r"))
        point, _ = random_ascent(score, first, basis, maximum.generator)
        value, tangent = self.function(point)[0], start.tangent
        if abs(value - start.value) > width:
            tangent = (point - start.point) / (value - start.value)
        return ProfilePoint(point, value, maximum.height - maximum.value(point), tangent)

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
