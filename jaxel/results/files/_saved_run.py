"""What `load` gives for a checkpoint."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax import tree_util

from jaxel.results.older_releases._checkpoints import is_format_1, saved_run_of_format_1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavedRun:
    """What a checkpoint holds. Repeat the call that wrote it for a full result.

    Attributes:
        steps: The steps that each chain has taken, warm-up included.
        draws: Those kept so far, with leading axes (chain, draw); None during warm-up.
        logdensity: Their log posterior densities.
        positions: Each chain's last position, if the file says which arrays those are.
        names: The parameters' names, if the file has them.
        in_working_units: Whether the draws are in the sampler's units and not the data's, as
            they are in checkpoints of version 0.1.0.
    """

    steps: int
    draws: Any
    logdensity: np.ndarray | None
    positions: Any = None
    names: list[str] | None = None
    in_working_units: bool = False

    @classmethod
    def of(cls, payload: dict[str, Any]) -> Self:
        if is_format_1(payload):
            return cls(**saved_run_of_format_1(payload))
        keys = "steps", "draws", "logdensity", "positions", "names"
        return cls(**{key: payload[key] for key in keys if key in payload})

    def __repr__(self) -> str:
        held = "it was still warming up, and holds no draws"
        if self.draws is not None:
            chains, length = tree_util.tree_leaves(self.draws)[0].shape[:2]
            units = ", in the sampler's working units" * self.in_working_units
            held = f".draws holds {chains:,} chains of {length:,} draws{units}"
        return (
            f"Checkpoint of a run after {self.steps:,} steps: {held}.\n"
            "For a full result, repeat the call that wrote it, with the same checkpoint=."
        )
