"""A calibration's Student limit at a posterior's draws, with each unit and without it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxel.analysis.pipeline.influence._estimates import LeftOut, Linearise, over_blocks
from jaxel.inference._density import on_host
from jaxel.inference.small_sample._small_sample import Alone, SmallSample
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._strata import Strata

# In `without_each`, no unit takes more than this share of the variance with it. Where the units are
# fewer than the terms, each would otherwise take all of some direction's.
MOST_VARIANCE = 0.9


class Limits:
    """The methods take the places of draws among the flat `points`. `alone` is the result's."""

    def __init__(
        self, likelihood: Likelihood, linearise: Linearise, points: np.ndarray, alone: str
    ) -> None:
        self._sampling, linear = likelihood.sampling, linearise(likelihood)
        self.left_out, self.is_alone = LeftOut(likelihood, linearise), bool(alone)
        small_sample = SmallSample(linear, self._sampling, Alone(alone) if alone else None)
        self._limit: Any = jax.device_get(small_sample.limit)
        self._offsets = on_host(linear.chart)(points) - linear.centre

        # The outer products of these are the units' parts of the limit's covariance.
        influence, self._terms = self.left_out.influence, linear.rows.shape[1]
        self._blocks, counts = self._sampling.step(MovingBlocks), self.left_out.counts
        if self._blocks:
            parts = linear.influence * np.sqrt(self._blocks.length / self._blocks.step)
        elif self._sampling.step(Strata):
            parts = linear.influence * np.sqrt(counts)[:, None]
        else:
            by_level = influence.reshape(len(influence), -1, self._terms)
            parts = self.left_out.leverages.corrected(by_level).reshape(influence.shape)
            parts /= np.sqrt(np.where(counts > 0, counts, 1))[:, None]
        self._parts = parts @ (self._limit.whitener @ self._limit.axes).T

    def whole(self, places: Any) -> np.ndarray:
        return _limit_at(self._limit, self._offsets[places])

    def without_each(self, place: int, share: float = 1.0) -> Float[np.ndarray, " units"]:
        """Without this share of each unit's pull, information and scatter. The degrees stay."""
        offset, influence = self._offsets[place], self.left_out.influence
        by_level, units = offset.reshape(-1, self._terms), len(self.left_out.counts)
        lost = over_blocks(self._blocks, self.left_out.leverages.shares_of(by_level, units))
        squares = share * np.sum(self._parts**2, axis=1, keepdims=True)
        left = np.maximum(1 - squares, squares * (1 / MOST_VARIANCE - 1))
        offsets = offset + share * (influence - lost.reshape(influence.shape))
        return _limit_at(self._limit, offsets, self._parts * np.sqrt(share / left))

    def without(self, unit: int) -> Callable[[np.ndarray], np.ndarray]:
        """The limit of the other units, calibrated anew."""
        limit, step = self._limit, self._steps[unit]
        # Under two clusterings, or if another unit then has a leverage of 1, the limit only shifts.
        if not self._sampling.step(CrossedClusters):
            with suppress(ValueError):
                alone = Alone.NO_HULL if self.is_alone else None
                limit = jax.device_get(SmallSample(*self.left_out.without(unit, step), alone).limit)
        return lambda places: _limit_at(limit, self._offsets[places] + step)

    @cached_property
    def _steps(self) -> np.ndarray:
        return self.left_out.with_leverage(self.left_out.influence)


def _limit_at(limit: Any, offsets: np.ndarray, narrowed: np.ndarray | None = None) -> np.ndarray:
    """A `StudentLimit` in NumPy. Each row of `narrowed` adds its outer product to the precision."""
    whitened = (offsets @ limit.axes.T)[..., None, :] / limit.stretches @ limit.whitener.T
    squares = np.einsum("...j,...j->...", whitened, whitened)
    if narrowed is not None:
        squares += np.einsum("ukj,uj->uk", whitened, narrowed) ** 2
    terms = limit.log_heights - squares / 2
    top = terms.max(axis=-1)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))
