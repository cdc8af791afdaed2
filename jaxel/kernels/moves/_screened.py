"""Many cheap steps on a quadratic surrogate of the likelihood, as one proposal for the true one.

Steps that are reversible for the surrogate (see `_tries`) act as a proposal whose density is the
surrogate's own, so the true ratio keeps the chain exact. These are Liu's surrogate transitions, a
form of delayed acceptance. `benchmarks/shortcuts.py screened` measures what they save.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.kernels._accept import Outcome
from jaxel.kernels._random import normals, subkey, t_logdensity, t_stretch, uniforms
from jaxel.kernels._target import Target
from jaxel.kernels._tries import (
    STEP_TRIES,
    surrogate_log_ratio,
    tries_in_a_step,
    whitener_at,
)
from jaxel.kernels.moves._mixture import Mixture, Modes, Noise, entry
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.kernels.moves._walk import NORMAL_SCALE
from jaxel.likelihood._likelihood import Likelihood

# This share of the cheap steps is a random walk, and the rest are independence proposals.
WALK_SHARE = 0.3
# The walk's scale is this many times the usual optimum, since the posterior is ragged.
WALK_SCALE = 0.6
# The degrees of freedom of the cheap steps' Student t proposals.
PROPOSAL_DF = 4
# The uniforms that a try needs beside its normals: to stretch them, to pick it, and to choose the
# kind of step.
EXTRA = PROPOSAL_DF // 2 + 2
# Tuning makes enough tries to accept about this many independence proposals.
ACCEPTED_TRIES = 8.0
# Tuning leaves one proposal at least this many tries.
LEAST_TRIES = 8
# Tuning gives one proposal at most this many tries.
MOST_TRIES = 96
# A solve costs about as much as this many tries, beside those for its equations.
SOLVE_TRIES = 10
# Each equation adds the cost of this many tries to a solve.
EQUATION_TRIES = 3


class Screened(NamedTuple):
    whitener: Any  # of the moments' totals
    tries: Any = np.asarray(2 * STEP_TRIES, np.uint32)  # in all, for one proposal

    @classmethod
    def about(cls, likelihood: Likelihood, point: Array) -> Self:
        return cls(whitener_at(likelihood, point))

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        return cls.about(likelihood, modes.points[0])

    @property
    def kind(self) -> Kind:
        return Kind.SCREENED

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        """A step weighs several tries at once, and picks among them and the present point.

        The tries are independent of that point, or (Tjelmeland's walk) spread about one drawn near
        it.
        """
        start, size = state.position, len(state.position)
        location, factor, inverse = (entry(part, mixture.heaviest) for part in mixture[:3])
        tries = tries_in_a_step(model.likelihood)
        walk_scale = WALK_SCALE * NORMAL_SCALE / mixture.size**0.5

        def step(index: Array, present: Array) -> Array:
            """`present` is the whitened point, followed by the surrogate's value there."""
            drawn = uniforms(subkey(noise.key, index), (tries + 1, size + EXTRA), start.dtype)
            steps = normals(drawn[:, :size]) * t_stretch(drawn[:, size:], PROPOSAL_DF)[:, None]
            steps *= mixture.is_real
            is_walk = drawn[0, -1] < WALK_SHARE
            walked = present[:-1] + walk_scale * (steps[0] + steps[1:])
            tried = jnp.where(is_walk, walked, steps[1:])
            values = jax.vmap(partial(self._surrogate, model))(location + tried @ factor.T)
            pool = jnp.vstack([present, jnp.column_stack([tried, values])])

            log_q = t_logdensity(jnp.sum(pool[:, :-1] ** 2, axis=1), mixture.size, PROPOSAL_DF)
            log_weights = jnp.fmax(pool[:, -1] - jnp.where(is_walk, 0, log_q), -jnp.inf)
            chosen = jnp.argmax(log_weights - jnp.log(-jnp.log(drawn[:, -2])))  # Gumbel's trick
            return entry(pool, chosen)

        first = jnp.append(inverse @ (start - location), self._surrogate(model, start))
        count = (self.tries + tries - 1) // tries
        end = jax.lax.fori_loop(np.uint32(0), count, step, first)
        outcome = jnp.where((end != first)[:-1].any(), Outcome.ACCEPTED.value, Outcome.RATIO.value)
        return Proposed(location + factor @ end[:-1], first[-1] - end[-1], outcome)

    def _surrogate(self, model: Target, point: Float[Array, " size"]) -> Float[Array, ""]:
        log_ratio = surrogate_log_ratio(model.likelihood, self.whitener, point)
        return (model.logprior(point) + log_ratio).astype(point.dtype)

    def work(self) -> Array:
        return 1 + self.tries / (SOLVE_TRIES + EQUATION_TRIES * len(self.whitener))

    def retuned(self, feedback: Feedback) -> Self:
        wanted = ACCEPTED_TRIES / feedback.acceptance[Kind.INDEPENDENCE]
        tries = jnp.sqrt(wanted * self.tries)
        return self._replace(tries=jnp.clip(tries, LEAST_TRIES, MOST_TRIES))
