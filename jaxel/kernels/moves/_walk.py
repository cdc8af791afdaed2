"""A random walk on the scale of the mode that the chain is in. It also finds each chain's start."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.lax import erf_inv
from jaxtyping import Array

from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Mixture, Modes, Noise, entry, pick, shares_at
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._linalg import matmul

# The usual best acceptance rate of a random walk.
ACCEPTANCE = 0.25
# A random walk's best scale on a normal target of one dimension.
NORMAL_SCALE = 2.38
# A chain's start is up to this many times as far from its mode as a draw would be.
DISPERSION = 1.5
# The support may be much narrower, so some tries at a start are shrunk by a uniform to this power.
NARROWING = 12
# The share of tries at a start that are not shrunk.
WHOLE_SHARE = 0.6
# Limits of the tuned scale, which keep it finite where nothing or everything is accepted.
SCALES = 1e-8, 1e4


class Walk(NamedTuple):
    scale: Any = np.ones(())  # relative to the optimum for a normal target

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        return cls(np.ones((), modes.points.dtype))

    @property
    def kind(self) -> Kind:
        return Kind.WALK

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        narrowing = jnp.minimum(noise.uniforms[1] / (1 - WHOLE_SHARE), 1) ** NARROWING
        dispersion = DISPERSION * narrowing
        tuned = self.scale * NORMAL_SCALE / mixture.size**0.5
        scale = jnp.where(state.logdensity == -jnp.inf, dispersion, tuned)
        step = scale * noise.stretches[0] * noise.normal
        return Proposed(*local_step(mixture, state.position, step, noise.uniforms[0]))

    def work(self) -> float:
        return 1.0

    def retuned(self, feedback: Feedback) -> Self:
        change = jnp.minimum(step_change(ACCEPTANCE, feedback.acceptance[self.kind]), 4)
        is_far = jnp.abs(jnp.log(change)) > np.log(2).item()
        scale = self.scale * change ** jnp.where(is_far, 1.5, 0.6)
        return self._replace(scale=jnp.clip(scale, *SCALES))


def step_change(aim: Array | float, acceptance: Array) -> Array:
    """The factor on `x` that brings an acceptance of `2Φ(-x)`, as on a normal target, to `aim`."""
    return erf_inv(jnp.asarray(1 - aim, acceptance.dtype)) / erf_inv(1 - acceptance)


def local_step(mixture: Mixture, point: Array, step: Array, uniform: Array) -> tuple[Array, Array]:
    """Shape a symmetric `step` by a component drawn from those that account for `point`.

    The way back must draw the same one, and the second result is the log ratio of those chances.
    """
    here = shares_at(mixture, point)
    component = pick(here, uniform)
    moved = point + matmul(entry(mixture.factor, component), step)
    return moved, jnp.log(entry(shares_at(mixture, moved) / here, component))
