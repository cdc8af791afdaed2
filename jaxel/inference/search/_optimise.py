"""Ascent of functions that are `-inf` outside a region, where SciPy's searches give up."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import BFGS

Vector = Float[np.ndarray, " size"]

# The ascent ends when a Newton step foresees less gain: 1e-6 standard errors from the top.
LEAST_GAIN = 1e-12
ASCENT_STEPS = 200
# Random steps: a fixed number, and more for each parameter.
CLIMB_STEPS = 200, 100


def bfgs_ascent(
    value_and_slope: Callable[[Vector], tuple[float, Vector]], start: Vector, basis: np.ndarray
) -> tuple[Vector, float]:
    """BFGS with backtracking. `basis @ basis.T` is the first guess at the inverse curvature."""
    inverse = BFGS(init_scale=1.0)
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


def climb(
    score: Callable[[Vector], float],
    start: Vector,
    basis: np.ndarray,
    generator: np.random.Generator,
) -> tuple[Vector, float]:
    """Random steps of many lengths, each kept unless it loses. A score of `inf` ends the climb."""
    point, value, size = start, score(start), len(start)
    stride = np.zeros(size)
    for _ in range(CLIMB_STEPS[0] + CLIMB_STEPS[1] * size):
        if value == np.inf:
            break
        noise = basis @ generator.normal(size=size) / size**0.5
        step = 2 * stride if stride.any() else 10 ** generator.uniform(-2, 0.6) * noise
        new_value = score(point + step)
        # A step that gains is tried again at twice the length.
        stride = step * (new_value > value)
        if new_value >= value:
            point, value = point + step, new_value
    return point, value


def extent(holds: Callable[[float], bool], doublings: int = 60) -> float:
    """About how far from 0 `holds` stays true, within a factor of two; `inf` if it always does."""
    if not holds(1.0):
        return next((t for t in 0.5 ** np.arange(1, doublings) if holds(t)), 0.0)
    return next((t / 2 for t in 2.0 ** np.arange(1, doublings) if not holds(t)), np.inf)
