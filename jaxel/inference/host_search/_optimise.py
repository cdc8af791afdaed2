"""Ascent of functions that are `-inf` outside a region, where SciPy's searches give up."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxel.likelihood.matrices._linalg import inverse_of

Vector = Float[np.ndarray, " size"]

# The steps of a random ascent.
RANDOM_STEPS = 200
# Its further steps for each parameter.
STEPS_PER_ENTRY = 100


def unit_steps(basis: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """Steps of one standard error, both ways: along each entry's profile, and along `axes`."""
    steps = basis @ basis.T
    steps = steps if axes is None else np.vstack([steps, axes])
    whitened = steps @ inverse_of(basis).T
    lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
    is_repeat = np.tril(np.abs((whitened / lengths) @ (whitened / lengths).T) > 1 - 1e-14, -1)
    steps = (steps / lengths)[~is_repeat.any(axis=1)]
    return np.vstack([steps, -steps])


def random_ascent(
    score: Callable[[Vector], float],
    start: Vector,
    basis: np.ndarray,
    generator: np.random.Generator,
) -> tuple[Vector, float]:
    """Random steps of many lengths, each kept unless it loses. A score of `inf` ends them."""
    point, value, size = start, score(start), basis.shape[1]
    stride = np.zeros(len(start))
    for _ in range(RANDOM_STEPS + STEPS_PER_ENTRY * size):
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
