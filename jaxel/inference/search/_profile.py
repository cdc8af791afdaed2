"""The profile likelihood of a function of the parameter, and where it crosses a threshold.

The best point for `log R` less any penalty on the function's value lies exactly on the profile.
So a quadratic penalty with a moving target traces it, with no constrained optimiser.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxel.inference.search._maximum import Maximum, Penalty
from jaxel.inference.search._optimise import Vector, climb

# The penalty's width, as a share of the stride to its target.
WIDTH = 0.1
# Beyond this many standard errors an end is infinite, and a stride below its inverse gets nowhere.
ENDLESS = 1e7
MAX_STRIDES = 200
# How nearly the last target is found, in strides. A Newton step then squares the error.
TARGET_TOLERANCE = 1e-5


class ProfilePoint(NamedTuple):
    """A point on the profile."""

    point: Vector
    value: float  # of the function
    fall: float  # of the log ratio, from the top


class Profile:
    """`function` gives the value and slope of a scalar function of the flat parameter."""

    def __init__(self, maximum: Maximum, function: Penalty) -> None:
        self.maximum, self.function = maximum, function
        value, slope = function(maximum.top)
        self.top = ProfilePoint(maximum.top, value, 0.0)
        self.error = float(np.linalg.norm(slope @ maximum.basis))
        if not (np.isfinite(value) and 0 < self.error < np.inf):
            raise ValueError(
                "The function is constant or not finite at the estimate, or has a zero slope "
                "there, so it has no profile interval. Pass one that changes smoothly."
            )

    def end(self, sign: int, fall: float) -> float:
        """The farthest value on the side of `sign` at which the profile has fallen by `fall`."""
        inside = self.top
        for station, target, stride in self._outwards(sign, (2 * fall) ** 0.5 * self.error):
            if station.fall > fall:
                if self.maximum.is_smooth:
                    return self._crossing(inside, target, stride, fall)
                break
            inside = station
            if abs(inside.value - self.top.value) > ENDLESS * self.error:
                return sign * np.inf
        return inside.value if self.maximum.is_smooth else self._edge(inside, sign, fall)

    def curve(self, fall: float, points: int) -> np.ndarray:
        """Rows (value, fall), in order, out to `fall` or `points` stations on each side."""
        stations = [self.top]
        for sign in (-1, 1):
            station, stride = self.top, 2 * (2 * fall) ** 0.5 * self.error / points
            for _ in range(points):
                station = self._towards(station, station.value + sign * stride, stride)
                stations.append(station)
                if station.fall > fall:
                    break
        return np.array(sorted(station[1:] for station in stations))

    def _outwards(self, sign: int, stride: float) -> Iterator[tuple[ProfilePoint, float, float]]:
        station = self.top
        for _ in range(MAX_STRIDES):
            target = station.value + sign * stride
            station, last = self._towards(station, target, stride), station
            yield station, target, stride
            # The function, or the support, may end short of the target.
            stride *= 2 if sign * (station.value - last.value) > stride / 2 else 1 / 4
            if stride < self.error / ENDLESS:
                return

    def _towards(self, start: ProfilePoint, target: float, stride: float) -> ProfilePoint:
        width = WIDTH * stride

        def penalty(point: Vector) -> tuple[float, Vector]:
            value, slope = self.function(point)
            return -(((value - target) / width) ** 2) / 2, (target - value) / width**2 * slope

        # Far out on a level profile, the other directions widen in proportion.
        basis = self.maximum.basis * max(stride / self.error / 4, 1)
        along = self.function(start.point)[1] @ basis / width
        basis = basis @ np.linalg.inv(np.linalg.qr(np.vstack([np.eye(len(basis)), along]), "r"))
        foreseen = start.point + basis @ (penalty(start.point)[1] @ basis)
        begin = max(start.point, foreseen, key=lambda x: self.maximum.value(x) + penalty(x)[0])
        point, log_ratio = self.maximum.maximise(begin, basis, penalty)
        return ProfilePoint(point, self.function(point)[0], self.maximum.height - log_ratio)

    def _crossing(self, inside: ProfilePoint, outer: float, stride: float, fall: float) -> float:
        def excess(target: float) -> float:
            return max(self._towards(inside, target, stride).fall, 0) ** 0.5 - fall**0.5

        target = brentq(excess, inside.value, outer, xtol=TARGET_TOLERANCE * stride)
        found = self._towards(inside, target, stride)
        # At the best point the profile's slope balances the penalty's.
        slope = (target - found.value) / (WIDTH * stride) ** 2
        return found.value + (fall - found.fall) / slope

    def _edge(self, inside: ProfilePoint, sign: int, fall: float) -> float:
        """Where the moments jump: the most extreme value that random steps find in the region."""
        maximum = self.maximum

        def score(point: Vector) -> float:
            is_inside = maximum.height - maximum.value(point) <= fall
            return sign * self.function(point)[0] if is_inside else -np.inf

        point = inside.point
        for scale in (2.0, 1.0, 0.1):
            point, _ = climb(score, point, scale * maximum.basis, maximum.generator)
        return self.function(point)[0]
