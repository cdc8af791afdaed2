"""A Hamiltonian trajectory, for smooth moments, with the heaviest mode's shape as its metric.

Leapfrog steps keep volume and are reversible under any force that depends on the position alone.
So with many equations the force may come from a multiplier that is only nearly optimal, and one
solve at the end keeps the chain exact.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jaxel.inference.mcmc.moves._mixture import Mixture, entry
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State
from jaxel.likelihood._likelihood import Likelihood, problem_at

ACCEPTANCE = 0.8
# A quarter turn about a normal target gives an independent draw.
LENGTH = np.pi / 2
MAX_LEAPS = 24
# Steps vary by this share each way: short ones pass near the support's edge.
JITTER = 0.4
# A solve with its gradient, counted in plain solves.
GRADIENT_WORK = 1.5
# Conjugate gradient steps to the nearly optimal multiplier, and the equations at which they and
# the gradient cost as much as a solve.
MULTIPLIER_STEPS, EVEN_EQUATIONS = 3, 16
# No such step shrinks a row's `1 + λ·G` by more than this share.
MOST_SHRINKAGE = 0.7


class Trajectory(NamedTuple):
    step_size: Any
    leaps: Any
    precision: Any = None  # of the moments' totals; with it the force is approximate

    @classmethod
    def of(cls, step_size: float, precision: Any = None) -> Self:
        leaps = np.clip(np.round(LENGTH / step_size), 1, MAX_LEAPS)
        return cls(np.asarray(step_size, float), np.asarray(leaps, np.int64), precision)

    @property
    def kind(self) -> Kind:
        return Kind.HAMILTONIAN

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        from jaxel.kernels import _hamiltonian  # BlackJAX is slow to import

        factor = entry(mixture.factor, mixture.heaviest)

        def logdensity(whitened: Array) -> Array:
            point = state.position + factor @ whitened
            if self.precision is None:
                return model.likelihood(point) + model.logprior(point)
            return _near_log_ratio(model.likelihood, self.precision, point) + model.logprior(point)

        step_size = self.step_size * (1 + JITTER * (2 * noise.uniforms[0] - 1))
        end, log_correction = _hamiltonian.trajectory(
            noise.further_key(0),
            _hamiltonian.Hamiltonian(step_size, self.leaps, None, None),
            logdensity,
            jnp.zeros_like(state.position),
        )
        return Proposed(state.position + factor @ end, log_correction)

    def work(self) -> float:
        each = GRADIENT_WORK if self.precision is None else EVEN_EQUATIONS / len(self.precision)
        return 1 + each * (1 + float(self.leaps))

    def summarise(self, xp: Any, records: Record) -> None:
        return None

    def retuned(self, feedback: Feedback) -> Self:
        # On a normal target a trajectory is accepted with probability 2Φ(-c · step²).
        change = np.sqrt(ndtri(ACCEPTANCE / 2) / ndtri(feedback.acceptance[self.kind] / 2))
        step_size = self.step_size * np.clip(change, 0.2, 1.5) ** (1.0 if change < 0.6 else 0.6)
        return self.of(max(step_size, 1e-8), self.precision)


def _near_log_ratio(likelihood: Likelihood, precision: Array, point: Array) -> Array:
    """The dual after a few conjugate gradient steps from zero, under one fixed preconditioner."""
    problem = problem_at(likelihood, point)
    matrix, counts = jax.lax.stop_gradient((problem.matrix, problem.all_counts()))

    def step(_: Array, carry: tuple) -> tuple:
        multiplier, factors, direction, last = carry
        gradient = matrix.total(counts / factors)
        preconditioned = precision @ gradient
        size = gradient @ preconditioned
        direction = preconditioned + size / last * direction
        relative = matrix.project(direction) / factors
        length = jnp.nan_to_num(jnp.sum(counts * relative) / jnp.sum(counts * relative**2))
        length *= MOST_SHRINKAGE / jnp.maximum((-length * relative).max(), MOST_SHRINKAGE)
        multiplier, factors = multiplier + length * direction, factors * (1 + length * relative)
        return multiplier, factors, direction, size + jnp.finfo(size.dtype).tiny

    zero = jnp.zeros(len(precision), matrix.dtype)
    first = zero, jnp.ones_like(counts), zero, jnp.full((), jnp.inf, matrix.dtype)
    multiplier, factors, *_ = jax.lax.fori_loop(0, MULTIPLIER_STEPS, step, first)
    # Only the slope is used, and at a fixed multiplier this has the dual's.
    return -likelihood.sampling.power * multiplier @ problem.matrix.total(counts / factors)
