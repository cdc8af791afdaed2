"""A random walk on the scale of the mode that the chain is in. It also finds each chain's start."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jaxel.inference.mcmc.moves._mixture import Mixture, entry, pick, shares_at
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State

# The usual optimum of a random walk, and its scale on a normal target of one dimension.
ACCEPTANCE = 0.25
NORMAL_SCALE = 2.38
# Starts lie this many times as far from their mode as its draws do. A chain that finds no
# support there tries nearer, by this factor a step, down to this share.
DISPERSION, NARROWING, NARROWEST = 1.5, 0.75, 1e-6
# Limits of the tuned scale, which keep it finite where nothing or everything is accepted.
SCALES = 1e-8, 1e4


class Walk(NamedTuple):
    scale: Any = np.ones(())  # relative to the optimum for a normal target

    @property
    def kind(self) -> Kind:
        return Kind.WALK

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        size = len(state.position)
        dispersion = DISPERSION * jnp.maximum(
            NARROWING ** noise.step_number.astype(float), NARROWEST
        )
        tuned = self.scale * NORMAL_SCALE / size**0.5
        scale = jnp.where(state.logdensity == -jnp.inf, dispersion, tuned)
        step = scale * noise.stretches(size)[0] * noise.normal
        return Proposed(*local_step(mixture, state.position, step, noise.uniforms[0]))

    def work(self) -> float:
        return 1.0

    def summarise(self, xp: Any, records: Record) -> None:
        return None

    def retuned(self, feedback: Feedback) -> Self:
        # On a normal target a walk accepts 2Φ(-c · scale) of its moves, which gives the change.
        change = min(ndtri(ACCEPTANCE / 2) / ndtri(feedback.acceptance[self.kind] / 2), 4)
        is_far = abs(np.log(change)) > np.log(2)
        scale = np.clip(self.scale * change ** (1.5 if is_far else 0.6), *SCALES)
        return self._replace(scale=np.asarray(scale))


def local_step(mixture: Mixture, point: Array, step: Array, uniform: Array) -> tuple[Array, Array]:
    """Shape a symmetric `step` by a component drawn from those that account for `point`.

    The way back must draw the same one, and the second result is the log ratio of those chances.
    """
    here = shares_at(mixture, point)
    component = pick(here, uniform)
    moved = point + entry(mixture.factor, component) @ step
    return moved, jnp.log(entry(shares_at(mixture, moved) / here, component))
