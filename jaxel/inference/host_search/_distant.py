"""The likelihood away from its top: other maxima, and ridges that run to infinity."""

import numpy as np
from scipy.linalg import null_space

from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.host_search._optimise import Vector
from jaxel.likelihood._reach import FARTHEST_ERRORS

PointAndHeight = tuple[Vector, float]  # the height is the log ratio

# A plateau is looked for this many standard errors away.
FAR = 1e6
# Beyond this many standard errors from the top, the standard errors of indicator moments are taken
# to grow in proportion to the distance. The moments' own size cannot show that, as it does for
# smooth ones, and without it a search far out would take steps too short to change anything.
INDICATOR_RANGE = 30.0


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
