"""The highest likelihood under a linear hypothesis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from jaxel.inference.search._profile_path import FIRST_STEP, Course, End
from jaxel.inference.search.host._evaluator import Vector
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._profile import PointAndHeight, best_near, followed
from jaxel.results._hypotheses import parse

# Restrictions that agree to this share of their size are the same, since typed decimals are
# rounded.
SAME = 1e-10
# A hypothesis is outside the support if a step of this share of the way so far cannot be taken.
LEAST_STEP = 1e-4
# The approach to a hypothesis takes at most this many steps.
MAX_STEPS = 200
# Beyond this statistic every p-value rounds to zero, and the support is often a thin sliver that
# takes thousands of solves to follow.
VAST_STATISTIC = 1600.0
# Beyond `VAST_STATISTIC`, only this many more steps that leave the support are tried shorter.
VAST_RETRIES = 3


class LinearHypothesis(NamedTuple):
    """The hypothesis `matrix @ theta = values`."""

    matrix: np.ndarray
    values: Vector


def read_restrictions(hypothesis: str | Sequence[str], names: Sequence[str]) -> LinearHypothesis:
    """The independent restrictions of one joint hypothesis. An expression alone is set to zero."""
    texts: list[Any] = list(hypothesis) if isinstance(hypothesis, list | tuple) else [hypothesis]
    matrix, values = np.zeros((len(texts), len(names))), np.zeros(len(texts))
    for place, text in enumerate(texts):
        if (parsed := parse(text, names)).relation not in ("=", None):
            raise ValueError(
                f"{text!r} is an inequality, and a profile test takes equalities. Test it with "
                "'=': for one side, halve that p-value if the estimate lies against the hypothesis."
            )
        matrix[place], constant = parsed.linear()
        values[place] = -constant
    return _independent(matrix, values, texts)


def _independent(matrix: np.ndarray, values: Vector, texts: Sequence) -> LinearHypothesis:
    """Without the restrictions that follow from earlier ones. Refuses those that contradict."""
    units = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix / np.where(units > 0, units, 1)
    kept: list[int] = []
    for place, row in enumerate(scaled):
        shares = np.linalg.lstsq(scaled[kept].T, row)[0]
        parts = np.abs(shares) * np.linalg.norm(scaled[kept], axis=1)
        shares[parts <= SAME * np.linalg.norm(row)] = 0
        if np.linalg.norm(row - shares @ scaled[kept]) > SAME * np.linalg.norm(row):
            kept.append(place)
        elif abs(values[place] - shares @ values[kept]) > SAME * abs(shares) @ abs(values[kept]):
            others = " with ".join(repr(texts[kept[j]]) for j in np.flatnonzero(shares))
            raise ValueError(
                f"{texts[place]!r} contradicts {others or 'itself'}, so no parameter meets the "
                "hypothesis. Leave it out, or test each on its own with .tests()."
            )
    if not kept:
        raise ValueError(
            f"The hypothesis {list(texts)} restricts no parameter. Write one such as 'a = 0'."
        )
    return LinearHypothesis(matrix[kept], values[kept])


def restricted_height(
    maximum: Maximum, restrictions: LinearHypothesis, others: Sequence[PointAndHeight]
) -> float:
    """The highest log ratio under independent restrictions; `-inf` outside the support.

    The hypothesis is approached from the top and from each of the `others`, both at once and by
    steps, since the straight way may leave the support and the gradual one may end at a gap in it.
    """
    # Scale the restrictions to like sizes, by powers of two so that nothing is rounded.
    units = 2.0 ** np.frexp(np.linalg.norm(restrictions.matrix @ maximum.basis, axis=1))[1]
    subspaces = _Subspaces(maximum, restrictions.matrix / units[:, None])
    values, best = restrictions.values / units, -np.inf
    with np.errstate(all="ignore"):
        for start, height in [(maximum.top, maximum.height), *others]:
            if height <= best:
                continue
            distance = subspaces.distance(start, values)
            for share in {1.0, FIRST_STEP / max(distance, FIRST_STEP)}:
                approach = subspaces.follow if maximum.is_smooth else subspaces.approach
                best = max(best, approach(start, values, share))
    return best


class _Subspaces:
    """The parallel subspaces on each of which `matrix @ theta` is constant."""

    def __init__(self, maximum: Maximum, matrix: np.ndarray) -> None:
        self.maximum, self.matrix = maximum, matrix
        basis, count = maximum.basis, len(matrix)
        axes, self.triangle = np.linalg.qr((matrix @ basis).T, "complete")
        order = qr(matrix * np.linalg.norm(basis, axis=1), mode="r", pivoting=True)[1]
        self.fixed, self.free = order[:count], order[count:]
        self.across = basis @ axes[:, :count]
        self.within = self._placed(basis @ axes[:, count:], 0.0)

    def distance(self, point: Vector, values: Vector) -> float:
        """From `point` to the subspace at `values`, in standard errors."""
        return float(np.linalg.norm(self._way(point, values)))

    def follow(self, point: Vector, values: Vector, share: float) -> float:
        """The log ratio where the profile of smooth moments from `point` reaches `values`.

        The first step is `share` of the way.
        """
        way, distance = self._way(point, values), self.distance(point, values)
        jacobian = np.linalg.solve(self.triangle[: len(values)].T, self.matrix)
        first = max(share * distance, FIRST_STEP)
        course = Course(way / (distance or 1), first, limit=0.0, start=-distance)
        path = followed(self.maximum, lambda x: (-self._way(x, values), jacobian), point, course)
        fall = path.station.reading.fall if path.end == End.ARRIVED else np.inf
        return self.maximum.height - float(fall)

    def approach(self, point: Vector, values: Vector, share: float) -> float:
        """The same for moments that jump, whose hypothesis must hold to the last digit.

        With a share of 1, the first step is the only one.
        """
        first, tangent = self.matrix @ point, self.across @ self._way(point, values)
        done, least = 0.0, share * LEAST_STEP if share < 1 else 1.0
        height, retries = self.maximum.height, 0
        for _ in range(MAX_STEPS):
            left = max(1 - done - share, 0)
            share = 1 - done - left
            trial = self._placed(point + share * tangent, values + left * (first - values))
            if np.isfinite(self.maximum.value(trial)):
                trial, height = best_near(self.maximum, trial, self.within)
                if not left:
                    return height
                point, tangent = trial, (trial - point) / share
                done, share = done + share, 2 * share
                continue
            share /= 4
            retries += 2 * (self.maximum.height - height) > VAST_STATISTIC
            if share < max(least, done * LEAST_STEP) or retries > VAST_RETRIES:
                break
        return -np.inf

    def _way(self, point: Vector, values: Vector) -> Vector:
        return np.linalg.solve(self.triangle[: len(values)].T, values - self.matrix @ point)

    def _placed(self, points: np.ndarray, values: Vector | float) -> np.ndarray:
        """Meet the restrictions by elimination: `q = 3` must be 3 exactly where rows tie at 3."""
        points, rest = points.copy(), values - self.matrix[:, self.free] @ points[self.free]
        eliminated = np.linalg.solve(self.matrix[:, self.fixed], rest)
        points[self.fixed] = eliminated
        return points
