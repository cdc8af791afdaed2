"""A Hamiltonian trajectory, for smooth moments, with the heaviest mode's shape as its metric.

Leapfrog steps keep volume and are reversible under any force that depends on the position alone.
So with many equations the force may come from a multiplier that is only nearly optimal, and one
solve at the end keeps the chain exact.

`benchmarks/shortcuts.py hamiltonian near_force` measures what the move and that force save.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.kernels._hamiltonian import Hamiltonian, trajectory
from jaxel.kernels._random import subkey
from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Mixture, Modes, Noise, entry
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.kernels.moves._walk import step_change
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood.bounds._conjugate import conjugate_ascent, in_single_precision, products_of

# Tuning aims at this acceptance rate.
ACCEPTANCE = 0.8
# A trajectory is cheap if all its forces together cost less than this many solves.
CHEAP = 0.6
# Tuning aims at this acceptance rate for a cheap trajectory, whose cost is mostly its last solve.
CHEAP_ACCEPTANCE = 0.9
# A trajectory's length. A quarter turn about a normal target gives an independent draw.
LENGTH = np.pi / 2
# A trajectory's length under an approximate force. Such models are too large for warm-up to learn
# their shape, so they go further, to cross its wide directions.
LONGER = 1.9
# The most leapfrog steps in a trajectory, which bounds its cost where tuning has made them short.
MAX_LEAPS = 24
# The step size varies by this share either way, so that some steps are short enough to pass near
# the support's edge.
JITTER = 0.4
# The cost of a solve with its gradient, counted in plain solves.
GRADIENT_WORK = 1.5
# An approximate force takes at most this many conjugate gradient steps.
MULTIPLIER_STEPS = 16
# An approximate force may leave a squared decrement of this times the squared leapfrog step, so its
# error falls when tuning shortens the steps.
FORCE_DECREMENT = 1.0


class Force(Protocol):
    """A pytree that gives nearly the slope of the log ratio, from conjugate gradients that stop at
    this `tolerance` or after so many `steps`."""

    def __call__(
        self, likelihood: Likelihood, point: Array, tolerance: float, steps: int
    ) -> Array: ...


class NearForce(NamedTuple):
    """The slope of the dual at a nearly optimal multiplier."""

    precision: Float[Array, "equations equations"]

    def __call__(self, likelihood: Likelihood, point: Array, tolerance: float, steps: int) -> Array:
        rough, at = in_single_precision((likelihood, point))

        def dual(at: Array) -> Array:
            problem = problem_at(rough, at)
            matrix, counts = products_of(jax.lax.stop_gradient(problem))
            ascent = conjugate_ascent(matrix, counts, self.precision, tolerance, steps)
            scores = problem.matrix.project(ascent.multiplier.astype(at.dtype))
            return jnp.sum(counts / ascent.factors * scores)

        return -likelihood.sampling.power * jax.grad(dual)(at).astype(point.dtype)


class Trajectory(NamedTuple):
    step_size: Any
    force: Force | None  # in place of the log ratio's true slope
    force_work: Any  # in solves

    @classmethod
    def of(
        cls, size: int, force: Force | None = None, work: float = GRADIENT_WORK, dtype: Any = float
    ) -> Self:
        return cls(np.asarray(size**-0.25, dtype), force, np.asarray(work, dtype))

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        return cls.of(modes.points.shape[1], dtype=modes.points.dtype)

    @property
    def kind(self) -> Kind:
        return Kind.HAMILTONIAN

    @property
    def leaps(self) -> Array:
        length = LENGTH if self.force is None else LONGER
        return jnp.clip(jnp.round(length / self.step_size), 1, MAX_LEAPS).astype(jnp.int32)

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        factor = entry(mixture.factor, mixture.heaviest)

        def logdensity(whitened: Array) -> Array:
            point = state.position + factor @ whitened
            if self.force is None:
                return model.likelihood(point) + model.logprior(point)
            fixed = jax.lax.stop_gradient(point)
            tolerance = FORCE_DECREMENT * self.step_size**2
            slope = self.force(model.likelihood, fixed, tolerance, MULTIPLIER_STEPS)
            return slope @ point + model.logprior(point)  # only its slope is used

        step_size = self.step_size * (1 + JITTER * (2 * noise.uniforms[0] - 1))
        end, log_correction = trajectory(
            subkey(noise.key, 0),
            Hamiltonian(step_size, self.leaps, None, None),
            logdensity,
            jnp.zeros_like(state.position),
        )
        return Proposed(state.position + factor @ end, log_correction)

    def work(self) -> Array:
        return 1 + self.force_work * (1 + self.leaps)

    def retuned(self, feedback: Feedback) -> Self:
        # On a normal target a trajectory is accepted with probability 2Φ(-c · step²).
        aim = jnp.where(self.work() < 1 + CHEAP, CHEAP_ACCEPTANCE, ACCEPTANCE)
        change = jnp.sqrt(step_change(aim, feedback.acceptance[self.kind]))
        factor = jnp.clip(change, 0.2, 1.5) ** jnp.where(change < 0.6, 1.0, 0.6)
        return self._replace(step_size=jnp.maximum(self.step_size * factor, 1e-8))
