"""The states and records of `metropolis`, built on the host for starts and checkpoints."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxel.driver._sampling import Description, Progress, Store
from jaxel.driver._setup import Explored
from jaxel.kernels._target import Target
from jaxel.kernels.moves._move import CycleRecord, CycleState
from jaxel.likelihood._term_padding import cut, pad

# A checkpoint knows its posterior by the density at this many points.
PROBES = 384
# Half of them lie within three standard errors of a mode, and the others up to this many.
FARTHEST = 1e4
# The `kind` of a draw that another sampler made.
UNKNOWN = -1


def states_at(size2: int, position: np.ndarray, logdensity: np.ndarray) -> CycleState:
    """States with no MCELE yet. `size2` is the size of theta2, or 0 without two-step moves."""
    parts: Any = position, logdensity, np.full((*logdensity.shape, size2), np.nan)
    return CycleState(*parts)


def shapes_of(chains: int, steps: int, size: int, size2: int) -> tuple[CycleState, CycleRecord]:
    """The shapes of the chains' states, and of the records of one round of warm-up."""
    states = states_at(size2, np.empty((chains, size)), np.empty(chains))
    records = _records_at(size2, np.empty((chains, steps, size)), np.empty((chains, steps)))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (states, records))


def description_of(model: Target, found: Explored, size2: int) -> Description:
    def reported(theta: np.ndarray) -> np.ndarray:
        return np.asarray(found.reported(theta))

    return Description(
        terms=Partial(_terms, model._replace(split=None)),
        probes=_probes(found.modes),
        reported=reported,
        states_at=partial(states_at, size2),
        records_at=partial(_records_at, size2),
        recovered=partial(_recovered, reported, found.modes[0]),
        slack=0.0 if model.bounds is None else float(model.bounds.tolerance),
    )


class WithoutPadding(NamedTuple):
    """A checkpoint that holds only the real entries of positions with `spare` more."""

    store: Store
    spare: int

    def resume(self, fresh: Progress) -> Progress:
        return self._changed(pad, self.store.resume(self._changed(cut, fresh)))

    def offer(self, progress: Progress) -> None:
        self.store.offer(self._changed(cut, progress))

    def save(self, progress: Progress) -> None:
        self.store.save(self._changed(cut, progress))

    def _changed(self, change: Callable, progress: Progress) -> Progress:
        parts = progress.states, *progress.kept
        states, *kept = (x._replace(position=change(x.position, self.spare)) for x in parts)
        return progress._replace(states=states, kept=tuple(kept))


def _records_at(size2: int, position: np.ndarray, logdensity: np.ndarray) -> CycleRecord:
    codes: Any = [np.full(logdensity.shape, code, np.int8) for code in (UNKNOWN, 0)]
    return CycleRecord(*states_at(size2, position, logdensity), *codes)


def _terms(model: Target, theta: Array) -> Array:
    return jnp.stack([model.likelihood(theta), jnp.asarray(model.logprior(theta), theta.dtype)])


def _probes(modes: Any) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(PROBES, len(modes[0].point)))
    spreads = np.r_[np.linspace(1, 3, PROBES // 2), np.geomspace(3, FARTHEST, PROBES // 2)]
    owners = [modes[probe % len(modes)] for probe in range(PROBES)]
    steps = spreads[:, None] * noise
    return np.array([at.point + at.basis @ step for at, step in zip(owners, steps, strict=True)])


def _recovered(reported: Callable, mode: Any, values: np.ndarray) -> np.ndarray:
    """The working coordinates of the user's `values`, by inverting `reported` about a mode.

    That is exact where it is needed: coordinates that can differ between runs are affine.
    """
    origin = reported(mode.point)
    slopes = (reported(mode.point + mode.basis.T) - origin).T
    units = np.maximum(np.abs(slopes).max(axis=1), np.finfo(float).tiny)
    inverse = np.linalg.pinv(slopes / units[:, None])
    return mode.point + ((values - origin) / units) @ (mode.basis @ inverse).T
