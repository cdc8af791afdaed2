"""The paper's move: theta1 first, then theta2 about its MCELE, and so along a curved support."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxel.inference.mcmc.moves._mixture import (
    Mixture,
    Sums,
    draw,
    entry,
    log_ratio,
    mixture_of,
    refitted,
    sums_of,
)
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State
from jaxel.inference.mcmc.moves._walk import NORMAL_SCALE, local_step
from jaxel.kernels._accept import Outcome
from jaxel.kernels._centres import CentreRule, first_step
from jaxel.likelihood._newton import first_that_holds
from jaxel.likelihood._status import Status

# The share of first steps that are a random walk. The others are independence proposals.
WALK_SHARE = 0.2
# The solve under `g`, the MCELE, and the solve under all equations.
WORK = 2.5


class TwoStep(NamedTuple):
    first: Mixture  # of theta1
    offset: Mixture  # of theta2 less its MCELE
    guess: Any  # starts every root-find, so that the MCELE depends on theta1 alone

    @classmethod
    def over(cls, modes: Sequence[Any], first: int) -> "TwoStep":
        """In a triangular factor the diagonal blocks are marginal and conditional."""
        factors = [np.linalg.qr(mode.basis.T, mode="r").T for mode in modes]
        masses, guess = [mode.log_mass for mode in modes], np.asarray(modes[0].point[first:])
        points = [mode.point[:first] for mode in modes]
        return cls(
            mixture_of(points, [factor[:first, :first] for factor in factors], masses),
            mixture_of([0 * guess], [factors[0][first:, first:]], [0.0]),
            guess,
        )

    @property
    def kind(self) -> Kind:
        return Kind.TWO_STEP

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        cut, size2 = len(state.position) - len(self.guess), len(self.guess)
        # Propose theta1 from q1.
        theta1, log_q1_ratio = self._first(noise, state.position[:cut])
        # Find the weights under g alone, and from them the MCELE.
        centres, status = self._centres(model, state, theta1)
        # Propose theta2 from q2, about the MCELE.
        offset = draw(
            self.offset, noise.normal[cut:], noise.stretches(size2, 1), noise.uniforms[3:]
        )
        log_q2_ratio = log_ratio(self.offset, state.position[cut:] - centres[0], offset)
        outcome = first_that_holds(
            (status == Status.INFEASIBLE, Outcome.FIRST_STEP_INFEASIBLE),
            otherwise=Outcome.ACCEPTED,  # any other failure is the full solve's to report
        )
        position = jnp.concatenate([theta1, centres[1] + offset])
        return Proposed(position, log_q1_ratio + log_q2_ratio, outcome, centres)

    def _first(self, noise: Noise, theta1: Array) -> tuple[Array, Array]:
        size = len(theta1)
        normal, stretches = noise.normal[:size], noise.stretches(size)
        drawn = draw(self.first, normal, stretches, noise.uniforms)
        if_drawn = log_ratio(self.first, theta1, drawn)
        step = NORMAL_SCALE / size**0.5 * stretches[0] * normal
        walked, if_walked = local_step(self.first, theta1, step, noise.uniforms[0])
        is_walk = noise.uniforms[2] < WALK_SHARE
        return jnp.where(is_walk, walked, drawn), jnp.where(is_walk, if_walked, if_drawn)

    def _centres(self, model: Model, state: State, theta1: Array) -> tuple[Array, Array]:
        """At the present theta1, unless that one is known, and at the proposed one."""
        assert model.split is not None
        likelihood = replace(model.likelihood, moments=model.split)
        both = jnp.stack([state.position[: len(theta1)], theta1])

        def find(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            under_g, centre = first_step(likelihood, CentreRule(self.guess), entry(both, place))
            assert under_g is not None
            return carry[0].at[place].set(centre), under_g.status.astype(jnp.int32)

        is_known = jnp.isfinite(state.centre).all().astype(jnp.int32)
        empty = jnp.stack([state.centre, state.centre]), jnp.int32(0)
        return jax.lax.fori_loop(is_known, jnp.int32(2), find, empty)

    def work(self) -> float:
        return WORK

    def summarise(self, xp: Any, records: Record) -> tuple[Sums, Sums]:
        cut = records.position.shape[-1] - len(self.guess)
        is_inside = xp.isfinite(records.logdensity)
        is_new = records.outcome == Outcome.ACCEPTED.value
        offsets = records.position[..., cut:] - records.centre
        has_centre = is_inside & xp.isfinite(offsets).all(axis=-1)
        return (
            sums_of(xp, self.first, records.position[..., :cut], is_inside, is_new),
            sums_of(xp, self.offset, offsets, has_centre, is_new),
        )

    def retuned(self, feedback: Feedback) -> Self:
        return self._replace(
            first=refitted(self.first, feedback.summary[0], feedback.efficiency),
            offset=refitted(self.offset, feedback.summary[1], feedback.efficiency),
        )
