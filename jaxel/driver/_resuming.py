"""What a checkpoint must know of a model, to recognise it and to take over another's chains."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import PyTree

from jaxel.driver._sampling import RunOptions, Store


class Description(NamedTuple):
    """States and records have a `position` and a `logdensity`. All but `terms` is NumPy code.

    Attributes:
        terms: A pytree callable from a position to the vector (log ratio, log prior).
        probes: Widely spread positions, at which another posterior would differ.
        reported: From positions, with any leading axes, the user's parameter.
        states_at: `(positions, logdensity) -> states`, for chains from another sampler.
        records_at: The same for its draws.
        recovered: The inverse of `reported`, for a file whose working coordinates are not ours.
        slack: How far a stored log density may lie from the exact one, where bounds decide steps.
    """

    terms: Callable[[PyTree], Any]
    probes: PyTree
    reported: Callable[[PyTree], PyTree]
    states_at: Callable[[PyTree, np.ndarray], PyTree]
    records_at: Callable[[PyTree, np.ndarray], PyTree]
    recovered: Callable[[PyTree], PyTree] | None = None
    slack: float = 0.0


class CheckpointFile(Protocol):
    """What the pipeline hands down."""

    def of(self, description: Description, options: RunOptions) -> Store: ...
