"""Where a posterior's mass lies, as a sampler needs to know it: its peaks and its far tails."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.inference.search._ascent import FOR_PROPOSALS, Probes
from jaxel.inference.search.pure._batches import Batches
from jaxel.inference.search.pure._peaks import find_peaks
from jaxel.kernels._random import t_logdensity
from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Modes, degrees_of_freedom, regular_root
from jaxel.likelihood._reach import FARTHEST_ERRORS, is_black_box
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._placement import lanes_in_turn
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._program import compiled

# Distances from each peak, in its standard deviations, at which a plateau or a gap is looked for.
FAR = np.append(10 * 2.0 ** np.arange(7), 640 * 8.0 ** np.arange(1, 5))
# The log of the least share of the mass that is worth sampling.
LEAST_SHARE = float(np.log(1e-4))
# The draws must reach every peak whose rough share of the mass exceeds this.
LARGE_SHARE = 0.05
# They have missed a peak if they give it less than this much of its rough share.
MISSED = 0.05


class Mass(NamedTuple):
    modes: Modes  # the heaviest first; finite even if nothing was found
    is_peak: Bool[Array, " modes"]  # false for a piece of a tail
    is_found: Bool[Array, ""]  # false too if the posterior is improper, or has too many modes


def find_mass(target: Target, guess: Array) -> Mass:
    """Search from a flat guess. The search is a program of its own, which any sampler shares."""
    return _find_mass(Batches(Target(target.likelihood, target.logprior)), guess)


@on_any_mesh
@lanes_in_turn
@partial(compiled, is_brief=True)
def _find_mass(at: Batches, guess: Array) -> Mass:
    size, dtype = len(guess), guess.dtype
    farthest = FARTHEST_ERRORS if is_black_box(at.likelihood, guess) else np.inf
    far, axes = jnp.asarray(FAR[farthest > FAR], dtype), jnp.eye(size, dtype=dtype)
    peaks = find_peaks(at, guess, FOR_PROPOSALS, Probes(len(far), lambda probe: far[probe] * axes))
    points, bases, heights, _, probed, is_smooth, is_identified = peaks.by_ascent
    is_peak = heights > -jnp.inf
    points = jnp.where(is_peak[:, None], points, jnp.nan_to_num(guess))
    bases = jnp.where(is_peak[:, None, None], bases, axes)
    _, inverses, volumes = jax.vmap(regular_root)(bases)
    log_masses = heights + volumes

    # Add one more mode: the heaviest piece of a tail that no peak accounts for. It reaches about
    # half way back to its peak.
    offsets = (
        far[:, None, None, None] * np.array([1, -1], dtype)[:, None, None] * bases.mT[:, None, None]
    )
    probes = (points[:, None, None, None] + offsets).reshape(-1, size)
    beside = heights[:, None] + t_logdensity(_distances(points, inverses, probes), size, 4)
    is_explained = probed.ravel() < beside.max(axis=0) - t_logdensity(0.0, size, 4).item()
    pieces = probed + volumes[:, None, None, None] + jnp.log(far / 2)[:, None, None]
    pieces = jnp.where(is_peak[:, None, None, None], pieces, -jnp.inf)
    unexplained = jnp.where(is_explained, -jnp.inf, pieces.ravel())
    owner, distance, _, axis = jnp.unravel_index(best := unexplained.argmax(), pieces.shape)
    stretched = bases[owner] * jnp.where(np.arange(size) == axis, far[distance] / 2, 1)

    log_masses = jnp.append(log_masses, unexplained[best])
    log_masses = jnp.where(log_masses > log_masses.max() + LEAST_SHARE, log_masses, -jnp.inf)
    order = jnp.argsort(-log_masses)
    modes = Modes(
        jnp.vstack([points, probes[best]]), jnp.vstack([bases, stretched[None]]), log_masses
    )
    is_endless = ((pieces[:, -1] > -jnp.inf) & (pieces[:, -1] >= pieces[:, -2] - 0.1)).any()
    # Among jumps, the secants at a lesser bump can miss every row by chance. If such a bump lies
    # on a plateau, its probes show that.
    is_identified = is_identified & is_peak
    is_found = is_identified.any() & (is_identified | ~(is_peak & is_smooth)).all()
    return Mass(
        jax.tree.map(lambda leaf: leaf[order], modes),
        order < len(points),
        is_found & peaks.is_complete & ~is_endless,
    )


def is_covered(mass: Mass, draws: Float[Array, "*draws size"]) -> Bool[Array, ""]:
    """Whether the draws reach every peak that should hold much of the mass."""
    points, bases, log_masses, _ = mass.modes
    size, (_, inverses, volumes) = points.shape[1], jax.vmap(regular_root)(bases)
    squares = _distances(points, inverses, draws.reshape(-1, size))
    densities = t_logdensity(squares, size, degrees_of_freedom(size))
    seen = jax.nn.softmax((log_masses - volumes)[:, None] + densities, axis=0).mean(axis=1)
    expected = jax.nn.softmax(log_masses)
    return ~(mass.is_peak & (expected > LARGE_SHARE) & (seen < MISSED * expected)).any()


def _distances(centres: Array, inverses: Array, points: Array) -> Float[Array, "modes points"]:
    """The points' squared distances from each mode, in that mode's standard deviations."""
    return jnp.sum(matmul(inverses, points.T - centres[..., None]) ** 2, axis=1)
