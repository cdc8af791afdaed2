"""Ascent of functions that are `-inf` outside a region, where SciPy's searches give up."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

Vector = Float[np.ndarray, " size"]

# BFGS ends when a Newton step foresees less gain than this, which is 1e-6 standard errors from the
# top.
LEAST_GAIN = 1e-12
ASCENT_STEPS = 200
# Random steps: a fixed number, and more for each parameter.
RANDOM_STEPS = 200, 100


def inverse_of(basis: np.ndarray) -> np.ndarray:
    """The inverses of bases with any leading axes, whose entries may have units many
    orders apart."""
    units = np.abs(basis).max(axis=-1, keepdims=True)
    lengths = np.abs(basis / units).max(axis=-2, keepdims=True)
    scaled = np.nan_to_num(basis / units / lengths)
    return np.linalg.pinv(scaled, 0.0) / units.mT / lengths.mT


def unit_steps(basis: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """Steps of one standard error, both ways: along each entry's profile, and along `axes`."""
    steps = basis @ basis.T
    steps = steps if axes is None else np.vstack([steps, axes])
    whitened = steps @ inverse_of(basis).T
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    is_repeat = np.tril(np.abs((whitened / lengths) @ (whitened / lengths).T) > 1 - 1e-14, -1)
    steps = (steps / lengths)[~is_repeat.any(axis=1)]
    return np.vstack([steps, -steps])


def bfgs_ascent(
    value_and_slope: Callable[[Vector], tuple[float, Vector]], start: Vector, basis: np.ndarray
) -> tuple[Vector, float]:
    """BFGS with backtracking. `basis @ basis.T` is the first guess at the inverse curvature."""
    inverse = scipy.optimize.BFGS(init_scale=1.0)
    inverse.initialize(basis.shape[1], "inv_hess")
    point, (value, slope) = start, value_and_slope(start)
    for _ in range(ASCENT_STEPS):
        step = inverse.dot(basis.T @ slope)
        gain = slope @ basis @ step
        if not gain > LEAST_GAIN:
            break
        for length in 0.5 ** np.arange(40):
            trial = point + length * basis @ step
            new_value, new_slope = value_and_slope(trial)
            if new_value > value + 1e-4 * length * gain and np.isfinite(new_slope).all():
                break
        else:
            break
        if (change := basis.T @ (slope - new_slope)).any():
            inverse.update(length * step, change)
        point, value, slope = trial, new_value, new_slope
    return point, value


def random_ascent(
    score: Callable[[Vector], float],
    start: Vector,
    basis: np.ndarray,
    generator: np.random.Generator,
) -> tuple[Vector, float]:
    """Random steps of many lengths, each kept unless it loses. A score of `inf` ends them."""
    point, value, size = start, score(start), basis.shape[1]
    stride = np.zeros(len(start))
    for _ in range(RANDOM_STEPS[0] + RANDOM_STEPS[1] * size):
        if value == np.inf:
            break
        noise = basis @ generator.normal(size=(size,)) / size**0.5
        step = 2 * stride if stride.any() else 10 ** generator.uniform(-2, 0.6) * noise
        new_value = score(point + step)
        # A step that gains is tried again at twice the length.
        stride = step * (new_value > value)
        if new_value >= value:
            point, value = point + step, new_value
    return point, value
