"""Parameters that the moments leave to the prior: by mistake, or as a hierarchical prior's own."""

from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._coordinates import TreeCoordinates
from jaxel.analysis.pipeline._model import Model
from jaxel.inference.host_search._modes import Exploration
from jaxel.runtime._warnings import listing, warn

# A log prior counts as separable in two entries if its mixed difference is below this share of its
# size.
ROUNDING = 1e-9
# A unit step that changes no share on a simplex by this much was made at its edge.
EDGE = 1e-4


def warn_of_unidentified(model: Model, exploration: Exploration) -> None:
    if _is_at_an_edge(model, exploration):
        return
    entries = exploration.unidentified
    if _are_unused(model, exploration):
        entries = _unlinked(exploration)
    if len(entries):
        warn(
            "The moments stay the same along a direction in "
            f"{listing(model.names_along(entries), 12)}, so there the posterior only repeats the "
            "prior.",
            model.notes,
        )


def estimate_of(model: Model, exploration: Exploration) -> Any:
    """The likelihood's maximum, with NaN for the scalars that the moments do not use."""
    top, unflatten = exploration.maximum.top, model.coordinates.unflatten
    if model.classical is not None and model.classical.is_reported:
        return unflatten(model.classical.point)
    if _is_at_an_edge(model, exploration) or not _are_unused(model, exploration):
        return jax.tree.map(np.asarray, unflatten(top))
    moved = top + np.isin(np.arange(len(top)), exploration.unidentified) * (1 + np.abs(top))
    return jax.tree.map(lambda a, b: np.where(a == b, a, np.nan), unflatten(top), unflatten(moved))


def _is_at_an_edge(model: Model, exploration: Exploration) -> bool:
    """Whether the likelihood is flat only because its maximum is at the edge of a simplex.

    Such an edge lies at infinity in working coordinates, where steps barely move the parameter.
    """
    if not isinstance(model.coordinates, TreeCoordinates) or model.coordinates.is_plain:
        return False
    top = exploration.maximum.top
    moved = top + np.eye(len(top))[exploration.unidentified]
    return bool(len(moved)) and np.abs(model.reported(moved) - model.reported(top)).max() < EDGE


def _are_unused(model: Model, exploration: Exploration) -> bool:
    """Whether the free directions are whole entries, and no contrasts between them."""
    return model.design is None and 0 < exploration.free_directions == len(exploration.unidentified)


def _unlinked(exploration: Exploration) -> np.ndarray:
    """The unused entries that no chain of dependence in the prior ties to one that is used."""
    mode, logprior = exploration.modes[0], exploration.maximum.evaluator.logprior
    steps, left = np.diag(np.linalg.norm(mode.basis, axis=1)), exploration.unidentified
    here, singles = logprior(mode.point), logprior(mode.point + steps)
    linked = np.setdiff1d(np.arange(len(steps)), left)
    while len(left) and len(linked):
        pairs = logprior(mode.point + steps[left, None] + steps[linked].sum(axis=0))[:, 0]
        together = logprior(mode.point + steps[linked].sum(axis=0))
        mixed = np.abs(pairs - singles[left] - together + here)
        is_linked = mixed > ROUNDING * (1 + np.abs(here) + np.abs(pairs))
        linked, left = left[is_linked], left[~is_linked]
    return left
