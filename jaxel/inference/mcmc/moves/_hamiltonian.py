"""A Hamiltonian trajectory, for smooth moments, with the heaviest mode's shape as its metric."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jaxel.inference.mcmc.moves._mixture import Mixture, entry
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State

ACCEPTANCE = 0.8
# A quarter turn about a normal target gives an independent draw.
LENGTH = np.pi / 2
MAX_LEAPS = 24
# Steps vary by this share each way: short ones pass near the support's edge.
JITTER = 0.4
# A solve with its gradient, counted in plain solves.
GRADIENT_WORK = 1.5


class Trajectory(NamedTuple):
    step_size: Any
    leaps: Any

    @classmethod
    def of(cls, step_size: float) -> "Trajectory":
        leaps = np.clip(np.round(LENGTH / step_size), 1, MAX_LEAPS)
        return cls(np.asarray(step_size, float), np.asarray(leaps, np.int64))

    @property
    def kind(self) -> Kind:
        return Kind.HAMILTONIAN

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        from jaxel.kernels import _hamiltonian  # BlackJAX is slow to import

        factor = entry(mixture.factor, mixture.heaviest)

        def logdensity(whitened: Array) -> Array:
            point = state.position + factor @ whitened
            return model.likelihood(point) + model.logprior(point)

        step_size = self.step_size * (1 + JITTER * (2 * noise.uniforms[0] - 1))
        end, log_correction = _hamiltonian.trajectory(
            noise.further_key(0),
            _hamiltonian.Hamiltonian(step_size, self.leaps, None, None),
            logdensity,
            jnp.zeros_like(state.position),
        )
        return Proposed(state.position + factor @ end, log_correction)

    def work(self) -> float:
        return 1 + GRADIENT_WORK * (1 + float(self.leaps))

    def summarise(self, xp: Any, records: Record) -> None:
        return None

    def retuned(self, feedback: Feedback) -> Self:
        # On a normal target a trajectory is accepted with probability 2Φ(-c · step²).
        change = np.sqrt(ndtri(ACCEPTANCE / 2) / ndtri(feedback.acceptance[self.kind] / 2))
        step_size = self.step_size * np.clip(change, 0.2, 1.5) ** (1.0 if change < 0.6 else 0.6)
        return self._make(self.of(max(step_size, 1e-8)))
