"""How far points lie from the estimate, in standard errors of the scalars that the user sees."""

from typing import Any

import numpy as np

from jaxel.analysis.pipeline._model import Model
from jaxel.inference.host_search._modes import Exploration
from jaxel.inference.small_sample._small_sample import widening

# A draw is far if it lies beyond this many standard errors.
FAR = 10.0
# This share of far draws shows in a 95% interval.
FAR_SHARE = 0.02
# If the log prior at a draw exceeds that at the estimate by this, the prior has pulled it there.
PULL = 2.0
# A posterior has moved if its median lies more than this many standard errors from the estimate.
MOVED = 3.0


def has_errors(model: Model, exploration: Exploration) -> bool:
    """Whether standard errors measure distance.

    Ties or lack of identification spoil them, and have their own warnings.
    """
    return not exploration.free_directions and model.tied_jump < MOVED


def standard_errors(model: Model, exploration: Exploration, place: int = 0) -> np.ndarray:
    """The standard errors of the user's scalars, at the top or at the maximum in that place.

    A calibration widens them as it does a 95% interval.
    """
    maximum = exploration.maximum
    point, basis = maximum.others[place - 1][:2] if place else (maximum.top, maximum.basis)
    changes = model.reported(point + basis.T) - model.reported(point - basis.T)
    errors = np.linalg.norm(changes, axis=0) / 2
    if (small_sample := exploration.small_sample) is not None:
        corrected = np.linalg.norm(small_sample.slopes() @ small_sample.root, axis=1)
        errors = np.maximum(errors, corrected * widening(small_sample.degrees_of_scalars))
    errors[list(model.correlations)] = np.inf
    return np.where(errors > 0, errors, np.inf)


def deviations_of(model: Model, exploration: Exploration, points: np.ndarray) -> np.ndarray:
    """How far each scalar lies from the nearest maximum of the likelihood, in standard errors."""
    maximum, values = exploration.maximum, np.asarray(model.reported(points))
    nearest = np.full_like(values, np.inf)
    for place, top in enumerate([maximum.top, *(other.point for other in maximum.others)]):
        deviations = (values - np.asarray(model.reported(top))) / standard_errors(
            model, exploration, place
        )
        is_nearer = np.abs(deviations).max(axis=1) < np.abs(nearest).max(axis=1)
        nearest[is_nearer] = deviations[is_nearer]
    return nearest


def leading(model: Model, sizes: Any) -> tuple[str, int]:
    """The name and place of the scalar with the largest size, for a message.

    An intercept counts for a little less, since it often only follows the other terms.
    """
    is_intercept = np.zeros(len(model.names), bool)
    if model.design is not None and model.design.intercept is not None:
        is_intercept[model.design.intercept :: len(model.terms or model.design.columns)] = True
    entry = int(np.argmax(np.nan_to_num(sizes) * np.where(is_intercept, 0.8, 1)))
    return model.names[entry], entry
