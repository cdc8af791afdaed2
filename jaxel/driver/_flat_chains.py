"""The self-tuned sampler's chains on the host, as a start and a checkpoint need them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxel.driver._resuming import Description
from jaxel.kernels.moves._move import CycleRecord, CycleState, FlatPosterior

# Half of the probes lie where the posterior is, and the others up to this many times as far out.
PROBES, FARTHEST = 384, 1e4
# The `kind` of a draw that another sampler made.
UNKNOWN = -1


def states_at(size2: int, position: np.ndarray, logdensity: np.ndarray) -> CycleState:
    parts: Any = position, logdensity, np.full((*logdensity.shape, size2), np.nan)
    return CycleState(*parts)


def shapes_of(chains: int, steps: int, size: int, size2: int) -> tuple[CycleState, CycleRecord]:
    """Those of the chains, and of a round's records."""
    states = states_at(size2, np.empty((chains, size)), np.empty(chains))
    records = _records_at(size2, np.empty((chains, steps, size)), np.empty((chains, steps)))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (states, records))


def description_of(model: FlatPosterior, target: Any, size2: int) -> Description:
    def reported(theta: np.ndarray) -> np.ndarray:
        return np.asarray(target.reported(theta))

    return Description(
        terms=Partial(_terms, model._replace(split=None)),
        probes=_probes(target.modes),
        reported=reported,
        states_at=partial(states_at, size2),
        records_at=partial(_records_at, size2),
        recovered=partial(_recovered, reported, target.modes[0]),
        slack=0.0 if model.bounds is None else float(model.bounds.tolerance),
    )


def _records_at(size2: int, position: np.ndarray, logdensity: np.ndarray) -> CycleRecord:
    codes: Any = [np.full(logdensity.shape, code, np.int8) for code in (UNKNOWN, 0)]
    return CycleRecord(*states_at(size2, position, logdensity), *codes)


def _terms(model: FlatPosterior, theta: Array) -> Array:
    return jnp.stack([model.likelihood(theta), jnp.asarray(model.logprior(theta), theta.dtype)])


def _probes(modes: Any) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(PROBES, len(modes[0].point)))
    spreads = np.r_[np.linspace(1, 3, PROBES // 2), np.geomspace(3, FARTHEST, PROBES // 2)]
    owners = [modes[probe % len(modes)] for probe in range(PROBES)]
    steps = spreads[:, None] * noise
    return np.array([at.point + at.basis @ step for at, step in zip(owners, steps, strict=True)])


def _recovered(reported: Callable, mode: Any, values: np.ndarray) -> np.ndarray:
    """Working coordinates that depend on a fit, and so may change, are affine in the user's."""
    origin = reported(mode.point)
    slopes = (reported(mode.point + mode.basis.T) - origin).T
    units = np.maximum(np.abs(slopes).max(axis=1), np.finfo(float).tiny)
    inverse = np.linalg.pinv(slopes / units[:, None])
    return mode.point + ((values - origin) / units) @ (mode.basis @ inverse).T
