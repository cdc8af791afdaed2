"""Confidence sets and p-values under the calibration, from those of the plain likelihood.

A value is rejected only if the plain test and Student's t both reject it. The t's p-value is first
multiplied by its weight.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import fdtrc, stdtrit

from jaxel.inference.small_sample._small_sample import SmallSample

# A scalar function of a vector, as its value and slope.
ValueAndSlope = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The end of a curved function's interval is sought in at most this many steps.
MOST_STEPS = 200
# The search for an end stops when a step changes it by less than this many standard errors.
SETTLED = 1e-6
# An end beyond this many standard errors is infinite. A profile's tracing also stops at a step
# below its inverse.
ENDLESS = 1e7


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
