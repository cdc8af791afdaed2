"""The paper's move as one of a cycle: the steps of `two_step`, with proposals that warm-up fits."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Outcome
from jaxel.kernels._centres import CentreRule, FirstStep, first_step
from jaxel.kernels._proposals import Proposal, normal
from jaxel.kernels._random import t_logdensity
from jaxel.kernels._two_step import TwoStepState, TwoStepTuning, propose_theta1, propose_theta2
from jaxel.kernels.moves._mixture import (
    Mixture,
    Modes,
    Noise,
    degrees_of_freedom,
    draw,
    entry,
    logdensity,
    mixture_of,
    noise_of,
    refitted,
    shares_at,
)
from jaxel.kernels.moves._move import CycleState, Feedback, FlatPosterior, Kind, Proposed
from jaxel.kernels.moves._walk import NORMAL_SCALE, local_step
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.dual._newton import first_that_holds
from jaxel.likelihood.dual._status import Status
from jaxel.likelihood.matrices._linalg import library_call
from jaxel.likelihood.matrices._products import matmul

# The share of first steps that are a random walk. The others are independence proposals.
WALK_SHARE = 0.2
# The cost of a step, in solves: one under `g`, one under all equations, and the MCELE.
WORK = 2.5
# A mode whose theta1 lies within this many sds of the heaviest one's is at another root of `h`.
SAME_THETA1 = 3.0


class TwoStepMove(NamedTuple):
    """The mixtures of both steps. A part of the parameter that is empty has none."""

    first: Mixture | None  # of theta1
    offset: Mixture | None  # of theta2 less its MCELE
    guess: Any  # starts every root-find, so that the MCELE depends on theta1 alone

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        points, bases, log_masses = modes
        # In a triangular factor the diagonal blocks are marginal and conditional.
        triangle = Partial(library_call, Partial(jnp.linalg.qr, mode="r"))
        factors = jax.vmap(triangle)(bases.mT).mT
        shifts, sds = points - points[0], jnp.linalg.norm(bases[0], axis=1)
        is_root = (jnp.abs(shifts) <= SAME_THETA1 * sds)[:, :theta1_size].all(axis=1)
        first = Modes(points[:, :theta1_size], factors[:, :theta1_size, :theta1_size], log_masses)
        masses = jnp.where(is_root, log_masses, -jnp.inf)
        offset = Modes(shifts[:, theta1_size:], factors[:, theta1_size:, theta1_size:], masses)
        mixtures = (mixture_of(part) if part.points.size else None for part in (first, offset))
        return cls(next(mixtures), next(mixtures), points[0, theta1_size:])

    @property
    def kind(self) -> Kind:
        return Kind.TWO_STEP

    @property
    def tuning(self) -> TwoStepTuning:
        """What `two_step` takes. The proposals serve a parameter of any structure."""
        q1, q2 = normal(1.0), normal(1.0)
        if self.first is not None:
            q1 = Proposal(Partial(_first_draw, self.first), Partial(_first_density, self.first))
        if self.offset is not None:
            q2 = Proposal(Partial(_offset_draw, self.offset), Partial(_offset_density, self.offset))
        return TwoStepTuning(q1, q2)

    def propose(
        self, model: FlatPosterior, mixture: Mixture, noise: Noise, state: CycleState
    ) -> Proposed:
        assert model.split is not None
        likelihood = replace(model.likelihood, moments=model.split)
        rule, theta1_size = (
            CentreRule(self.guess, model.centre),
            len(state.position) - len(self.guess),
        )
        present = state.position[:theta1_size], state.position[theta1_size:]
        theta1, log_q1_ratio = propose_theta1(noise.key, present[0], likelihood, self.tuning)
        both = jnp.stack([present[0], theta1])

        def find(place: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            under_g, centre, is_found = first_step(likelihood, rule, entry(both, place))
            is_out = jnp.asarray(under_g is not None and under_g.status == Status.INFEASIBLE)
            return carry[0].at[place].set(centre), is_found, is_out

        # Another move may have left the present MCELE unknown. One loop finds that and the next.
        is_known = jnp.isfinite(state.centre).all().astype(jnp.int32)
        empty = jnp.stack([state.centre, state.centre]), jnp.asarray(True), jnp.asarray(False)
        centres, is_found, is_out = jax.lax.fori_loop(is_known, jnp.int32(2), find, empty)

        theta2, _, log_q2_ratio = propose_theta2(
            noise.key,
            TwoStepState(present, state.logdensity, centres[0]),
            FirstStep(None, centres[1], is_found),
            rule,
            self.tuning,
        )
        # Any other failure of the first solve is the full solve's to report.
        outcome = first_that_holds(
            (is_out, Outcome.FIRST_STEP_INFEASIBLE), otherwise=Outcome.ACCEPTED
        )
        position = jnp.concatenate([theta1, theta2])
        return Proposed(position, log_q1_ratio + log_q2_ratio, outcome, centres, is_found)

    def work(self) -> float:
        return WORK

    def retuned(self, feedback: Feedback) -> Self:
        records, theta1_size = (
            feedback.records,
            feedback.records.position.shape[-1] - len(self.guess),
        )
        is_inside, is_new = jnp.isfinite(records.logdensity), records.outcome == Outcome.ACCEPTED

        def fitted(mixture: Mixture | None, points: Array) -> Mixture | None:
            is_counted = is_inside & jnp.isfinite(points).all(axis=-1)
            return mixture and refitted(mixture, points, is_counted, is_new, feedback.efficiency)

        return self._replace(
            first=fitted(self.first, records.position[..., :theta1_size]),
            offset=fitted(self.offset, records.position[..., theta1_size:] - records.centre),
        )


def _first_draw(mixture: Mixture, rng_key: PRNGKeyArray, theta1: PyTree) -> PyTree:
    point, unravel = ravel_pytree(theta1)
    noise = noise_of(rng_key, point)
    step = NORMAL_SCALE / len(point) ** 0.5 * noise.stretches[0] * noise.normal
    walked = local_step(mixture, point, step, noise.uniforms[0])[0]
    drawn = jnp.where(noise.uniforms[2] < WALK_SHARE, walked, draw(mixture, noise))
    return unravel(drawn.astype(point.dtype))


def _first_density(mixture: Mixture, value: PyTree, theta1: PyTree) -> Float[Array, ""]:
    end, start = ravel_pytree(value)[0], ravel_pytree(theta1)[0]
    size, scale = len(start), NORMAL_SCALE / len(start) ** 0.5
    squares = jnp.sum((matmul(mixture.inverse, end - start) / scale) ** 2, axis=1)
    walks = t_logdensity(squares, size, degrees_of_freedom(size)) - mixture.log_determinant
    walks += jnp.log(WALK_SHARE * shares_at(mixture, start)) - size * jnp.log(scale)
    return jax.nn.logsumexp(jnp.append(walks, jnp.log(1 - WALK_SHARE) + logdensity(mixture, end)))


def _offset_draw(mixture: Mixture, rng_key: PRNGKeyArray, centre: PyTree) -> PyTree:
    point, unravel = ravel_pytree(centre)
    return unravel(point + draw(mixture, noise_of(rng_key, point)).astype(point.dtype))


def _offset_density(mixture: Mixture, value: PyTree, centre: PyTree) -> Float[Array, ""]:
    return logdensity(mixture, ravel_pytree(value)[0] - ravel_pytree(centre)[0])
