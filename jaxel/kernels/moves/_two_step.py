"""The paper's move as one of a cycle: the steps of `two_step`, with proposals that warm-up fits.

`benchmarks/shortcuts.py two_step two_step_tries` measures what it saves on a curved support, and
what the form for moments that jump saves over the smooth one.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Outcome
from jaxel.kernels._centres import CentreRule, LinearCentre
from jaxel.kernels._proposals import Proposal, normal
from jaxel.kernels._random import t_logdensity
from jaxel.kernels._target import Target
from jaxel.kernels._tries import Tries, whitener_at
from jaxel.kernels._two_step import TwoStepModel, TwoStepState, TwoStepTuning, propose
from jaxel.kernels.moves._mixture import (
    Mixture,
    Modes,
    Noise,
    degrees_of_freedom,
    draw,
    entry,
    heaviest_of,
    logdensity,
    mixture_of,
    noise_of,
    refitted,
    shares_at,
)
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.kernels.moves._walk import NORMAL_SCALE, local_step
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.dual._newton import Status, first_that_holds
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, library_call, matmul

# For smooth moments, the share of first steps that are a random walk.
WALK_SHARE = 0.2
# The scale of a local step's Cauchy, as a share of the best for a random walk on a normal target.
LOCAL_SCALE = 0.5
# A linear centre's first slopes are worth this many effective draws.
FIRST_WORTH = 10.0
# At least this share of the tries are Cauchy. A ragged posterior has thin, distant pieces that
# warm-up may not meet, and a chain stays in one for as long as the tries are rare there.
CAUCHY_TRIES = 0.25
# Tries are weighed by this many of the offset's components, since each adds to every try's cost.
ROUGH_COMPONENTS = 3
# The cost of a step, in solves: one under `g`, one under all equations, and the MCELE or the
# tries.
WORK = 2.5
# A mode whose theta1 lies within this many sds of the heaviest one's is at another root of `h`.
SAME_THETA1 = 3.0


class TwoStepMove(NamedTuple):
    """The mixtures of both steps. A part of the parameter that is empty has none."""

    first: Mixture | None  # of theta1
    offset: Mixture | None  # of theta2 less its centre
    guess: Any  # starts every root-find, so that the MCELE depends on theta1 alone
    centre: LinearCentre | None = None  # in place of the MCELE
    information: Any = None  # on that centre's slopes, in effective draws
    whitener: Any = None  # of the surrogate, where the second step makes several tries

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        return cls(*_mixtures(modes, theta1_size, SAME_THETA1), modes.points[0, theta1_size:])

    @property
    def kind(self) -> Kind:
        return Kind.TWO_STEP

    @property
    def tuning(self) -> TwoStepTuning:
        """What `two_step` takes. The proposals serve a parameter of any structure."""
        if self.offset is None or self.whitener is None:
            # Smooth moments need no local steps of theta2, which a fresh offset moves further.
            q1 = normal(1.0)
            if self.first is not None:
                q1 = Proposal(Partial(_first_draw, self.first), Partial(_first_density, self.first))
            return TwoStepTuning(q1, _drawn(self.offset, 1))
        size = sum(part.location.shape[1] for part in (self.first, self.offset) if part is not None)
        scale = LOCAL_SCALE * NORMAL_SCALE / size**0.5
        q1, local = _drawn(self.first, 0), (_walk(self.first, scale), _walk(self.offset, scale))
        offset = self.offset._replace(
            cauchy_share=jnp.maximum(self.offset.cauchy_share, CAUCHY_TRIES)
        )
        rough = _drawn(heaviest_of(offset, ROUGH_COMPONENTS), 1).logdensity
        return TwoStepTuning(q1, Tries(*_drawn(offset, 1), rough, self.whitener), local=local)

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        assert model.split is not None
        likelihood = replace(model.likelihood, moments=model.split)
        rule = CentreRule(self.guess, model.centre or self.centre)
        pair: Any = tuple(jnp.split(state.position, [len(state.position) - len(self.guess)]))
        present = TwoStepState(pair, state.logdensity, state.centre)
        of_pairs = TwoStepModel(
            likelihood, lambda pair: model.logprior(jnp.concatenate(pair)), rule
        )
        position, log_correction, first, centre = propose(
            noise.key, present, of_pairs, self.tuning, has_centre=False
        )
        # Any other failure of the first solve is the full solve's to report. A calibrated
        # likelihood reaches beyond the support, and there the centre comes from equal weights.
        is_out: Any = False
        if first.under_g is not None and likelihood.limit is None:
            is_out = first.under_g.status == Status.INFEASIBLE
        outcome = first_that_holds(
            (jnp.asarray(is_out), Outcome.FIRST_STEP_INFEASIBLE), otherwise=Outcome.ACCEPTED
        )
        centres = jnp.stack([centre, first.centre])
        return Proposed(jnp.concatenate(position), log_correction, outcome, centres, first.is_found)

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


class RaggedTwoStepMove(TwoStepMove):
    """The move for moments that jump: a `LinearCentre` about the heaviest mode, and `Tries`."""

    @classmethod
    def untuned(cls, likelihood: Likelihood, modes: Modes, theta1_size: int) -> Self:
        # A linear centre cannot follow theta2 to another mode, so the offsets must reach them all.
        (first, offset), point = _mixtures(modes, theta1_size, jnp.inf), modes.points[0]
        guess = point[theta1_size:]
        if offset is None:
            return cls(first, offset, guess)
        centre = LinearCentre.about(likelihood, point, offset.factor[0])
        information = FIRST_WORTH * jnp.eye(len(guess), dtype=guess.dtype)
        return cls(first, offset, guess, centre, information, whitener_at(likelihood, point))

    def retuned(self, feedback: Feedback) -> Self:
        """Regress the offsets on the centres, over all rounds so far, and correct the slopes."""
        if self.centre is None or self.offset is None:
            return super().retuned(feedback)
        records, (anchor, slopes) = feedback.records, self.centre
        size, white = len(anchor), entry(self.offset.inverse, self.offset.heaviest)
        centres = records.centre.reshape(-1, size)
        pairs = jnp.stack(
            [centres - anchor, records.position[..., -size:].reshape(-1, size) - centres]
        )
        squares = jnp.sum(matmul(pairs, white.T) ** 2, axis=(0, 2))
        is_counted = jnp.isfinite(squares + records.logdensity.ravel())
        # A Student t's fit weighs far points down.
        df = degrees_of_freedom(size)
        weights = jnp.where(is_counted, feedback.efficiency * (df + size) / (df + squares), 0)
        pairs = jnp.where(is_counted[:, None], pairs, 0)
        shifts, offsets = pairs - matmul(weights, pairs)[:, None] / jnp.maximum(weights.sum(), 1)
        shifts = matmul(shifts, white.T)
        information = self.information + matmul(shifts.T * weights, shifts)
        root = cholesky_and_inverse(information)[1]
        change = matmul(matmul(matmul(offsets.T * weights, shifts), root.T), matmul(root, white))

        moved = records._replace(centre=records.centre + matmul(records.centre - anchor, change.T))
        centre = LinearCentre(anchor, slopes + matmul(change, slopes))
        move = super().retuned(feedback._replace(records=moved))
        return move._replace(centre=centre, information=information)


def _mixtures(
    modes: Modes, theta1_size: int, reach: float
) -> tuple[Mixture | None, Mixture | None]:
    """The first mixtures of theta1 and of the offset, which has the modes within `reach` sds of the
    heaviest one's theta1."""
    points, bases, log_masses, _ = modes
    # In a triangular factor the diagonal blocks are marginal and conditional.
    triangle = Partial(library_call, Partial(jnp.linalg.qr, mode="r"))
    factors = jax.vmap(triangle)(bases.mT).mT
    shifts, sds = points - points[0], jnp.linalg.norm(bases[0], axis=1)
    is_root = (jnp.abs(shifts) <= reach * sds)[:, :theta1_size].all(axis=1)
    first = Modes(points[:, :theta1_size], factors[:, :theta1_size, :theta1_size], log_masses)
    masses = jnp.where(is_root, log_masses, -jnp.inf)
    offset = Modes(shifts[:, theta1_size:], factors[:, theta1_size:, theta1_size:], masses)
    mixtures = (mixture_of(part) if part.points.size else None for part in (first, offset))
    return next(mixtures), next(mixtures)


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


def _drawn(mixture: Mixture | None, share: int) -> Proposal:
    """Draws of the mixture, to which this `share` of the centre is added: all of it, or none."""
    if mixture is None:
        return normal(1.0)
    return Proposal(Partial(_draw, mixture, share), Partial(_density, mixture, share))


def _draw(mixture: Mixture, share: int, rng_key: PRNGKeyArray, centre: PyTree) -> PyTree:
    point, unravel = ravel_pytree(centre)
    return unravel(share * point + draw(mixture, noise_of(rng_key, point)).astype(point.dtype))


def _density(mixture: Mixture, share: int, value: PyTree, centre: PyTree) -> Float[Array, ""]:
    return logdensity(mixture, ravel_pytree(value)[0] - share * ravel_pytree(centre)[0])


def _walk(mixture: Mixture | None, scale: float) -> Proposal:
    """A Cauchy about the centre, shaped by the mixture's heaviest component."""
    if mixture is None:
        return normal(1.0)
    factor, inverse = (entry(part, mixture.heaviest) for part in (mixture.factor, mixture.inverse))
    return Proposal(Partial(_walk_draw, scale * factor), Partial(_walk_density, inverse / scale))


def _walk_draw(factor: Array, rng_key: PRNGKeyArray, centre: PyTree) -> PyTree:
    point, unravel = ravel_pytree(centre)
    noise = noise_of(rng_key, point)  # the same as `_draw`'s, so that it is computed once
    return unravel(point + matmul(factor, noise.stretches[1] * noise.normal).astype(point.dtype))


def _walk_density(inverse: Array, value: PyTree, centre: PyTree) -> Float[Array, ""]:
    whitened = matmul(inverse, ravel_pytree(value)[0] - ravel_pytree(centre)[0])
    return t_logdensity(jnp.sum(whitened**2), len(whitened), 1)
