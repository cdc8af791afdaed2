"""The reach of the host's search: where it may evaluate moments that are a black box.

That is where the prior has mass, as in `likelihood/_reach.py`. But an analysis also reports the
likelihood's own maximum, so the region about one that lies beyond the prior is admitted too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxel.inference.host_search._optimise import Vector, inverse_of
from jaxel.likelihood._reach import allowed_start, box_about, depth_for


class HostReach:
    """The points whose log prior is not far below that at a centre, and any that were admitted."""

    def __init__(self, logprior: Callable[[np.ndarray], np.ndarray], guess: Vector) -> None:
        self._logprior = logprior
        self._floor: float | None = None  # until a point that the prior allows is known
        self._admitted: list[tuple[Vector, np.ndarray]] = []  # ellipsoids' centres and inverses
        self._box: tuple[Any, Any] = -np.inf, np.inf  # the ends of the entries
        self.start = allowed_start(logprior, np.asarray(guess, float))
        self.centre_on(self.start)

    def centre_on(self, point: Vector) -> None:
        """Count the prior's fall from `point`, unless the prior excludes it."""
        if np.isfinite(logprior := float(self._logprior(point))):
            self._floor = logprior - depth_for(len(point))

    def admit(self, point: Vector, axes: np.ndarray) -> None:
        """Add the ellipsoid about `point` whose half axes are the columns of `axes`."""
        self._admitted.append((point, inverse_of(axes)))

    def box_in(self, point: Vector, basis: np.ndarray, others: Sequence[Vector] = ()) -> None:
        """Until `unbox`, keep to the box about an estimate, with room about any `others` too."""
        low, high = box_about(point, basis)
        for other in others:
            low, high = np.fmin(low, other - np.abs(other)), np.fmax(high, other + np.abs(other))
        self._box = low, high

    def unbox(self) -> None:
        self._box = -np.inf, np.inf

    def allows(self, points: np.ndarray) -> np.ndarray:
        is_within = ((self._box[0] < points) & (points < self._box[1])).all(axis=-1)
        if self._floor is not None:
            is_within = is_within & (self._logprior(points) > self._floor)
        for centre, inverse in self._admitted:
            is_within = is_within | (np.linalg.norm((points - centre) @ inverse.T, axis=-1) < 1)
        return is_within


@dataclass(frozen=True)
class WithinReach:
    """`function` of the points within the reach. At the others it is NaN, and is not called."""

    function: Callable[[np.ndarray], np.ndarray]
    reach: HostReach

    def __call__(self, points: np.ndarray) -> np.ndarray:
        flat = np.reshape(points, (-1, np.shape(points)[-1]))
        is_within = self.reach.allows(flat)
        known = self.function(flat[is_within])
        values = np.full((len(flat), *known.shape[1:]), np.nan)
        values[is_within] = known
        return values.reshape(np.shape(points)[:-1] + known.shape[1:])
