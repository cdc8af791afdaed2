"""Confidence sets and p-values under the calibration, from those of the plain likelihood.

A value is rejected only if the plain test and Student's t both reject it. The t's p-value is first
multiplied by its weight.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc, stdtrit

from jaxel.inference.small_sample._small_sample import SmallSample

# A scalar function of the user's scalars, as its value and slope.
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The end of a curved function's interval is sought in at most this many steps, which stop when one
# gains less than `SETTLED` of the way from the centre.
MOST_STEPS, SETTLED = 20, 1e-4


def student_ends(small_sample: SmallSample, function: Function, chances: np.ndarray) -> np.ndarray:
    """Rows (lower, upper): where the weighted p-value of the t is each of `chances`.

    They are the function's extremes on an ellipsoid about the centre, so that a monotone function
    of a term has the transformed interval. Chances above the weight give the centre's value.
    """
    centre, root, scalars = small_sample.centre, small_sample.root, small_sample.linear.scalars
    middle, slope = function(scalars(centre))
    slope = slope @ small_sample.slopes()
    if not (np.isfinite(slope).all() and slope.any()):
        raise ValueError(
            "The function is constant or not finite at the estimate, or has a zero slope there, so "
            "it has no interval. Pass one that changes smoothly."
        )

    def end(radius: float) -> float:
        best, along = middle, slope @ root
        linear = middle + radius * np.linalg.norm(along)
        for _ in range(MOST_STEPS if radius else 0):
            if not 0 < np.linalg.norm(along) < np.inf:
                break
            point = centre + radius * root @ along / np.linalg.norm(along)
            value, slope_there = function(scalars(point))
            gain, least = np.sign(radius) * (value - best), SETTLED * abs(value - middle)
            if not np.sign(radius) * (value - middle) >= -SETTLED * abs(linear - middle):
                return np.sign(radius) * np.inf  # a pole, or the domain's edge, lies on the way
            best = value if gain > 0 else best
            if not gain > least or abs(value - linear) <= SETTLED * least:
                break
            along = slope_there @ small_sample.slopes(point) @ root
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
