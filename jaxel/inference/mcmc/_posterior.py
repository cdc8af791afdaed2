"""Sample posteriors of one shape with the self-tuned sampler."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.inference.mcmc._diagnostics import Diagnostics, diagnose
from jaxel.inference.mcmc._sampling import NoStartError, RunOptions
from jaxel.inference.mcmc._trajectories import HAMILTONIAN
from jaxel.inference.mcmc._tuned_run import run_two_step
from jaxel.inference.mcmc._warmup import RANDOM_WALK, TWO_STEP
from jaxel.kernels._centres import CentreRule
from jaxel.kernels._two_step import TwoStepModel
from jaxel.likelihood._equation import Equation, Split
from jaxel.likelihood._likelihood import Likelihood

SAMPLERS = "auto", "two_step", "independence", "hamiltonian", "walk"
MANY_PARAMETERS = 24


def _itself(theta: Any) -> Any:
    return theta


class PosteriorTarget(NamedTuple):
    """A posterior over a flat parameter, and what the search found of it."""

    likelihood: Likelihood
    logprior: Callable  # a pytree
    modes: Sequence[Any]  # each with `point`, `basis` and `log_mass`; the heaviest first
    is_smooth: bool
    equations: int
    split: Likelihood | None = None  # the same likelihood, of (flat[:first], flat[first:])
    first: int = 0
    reported: Callable = Partial(_itself)  # a pytree: the scalars on which convergence is judged


class Draws(NamedTuple):
    theta: np.ndarray  # (chain, draw, size)
    logdensity: np.ndarray  # (chain, draw)
    superchains: int | None
    diagnostics: Diagnostics  # of `reported(theta)`
    moves: dict[str, dict[str, int]]
    sampler: str  # words for a result's header
    notes: list[str]


def sample_posteriors(
    targets: Sequence[PosteriorTarget], sampler: str, options: RunOptions, checkpoint: Any = None
) -> list[Draws]:
    """Warm up, and sample each target until it has converged. Call it in a float64 scope."""
    if checkpoint is not None:
        options = replace(options, checkpoint=checkpoint.path)
    return [_sample(target, sampler, options) for target in targets]


def _sample(target: PosteriorTarget, sampler: str, options: RunOptions) -> Draws:
    mode = target.modes[0]
    anchor, covariance = np.asarray(mode.point), mode.basis @ mode.basis.T
    sampler = _chosen(sampler, target)
    cut = {"two_step": target.first, "hamiltonian": len(anchor)}.get(sampler, 0)
    theta1, theta2 = position = anchor[:cut], anchor[cut:]
    likelihood, centre = target.likelihood, Partial(_fixed_centre, theta2)
    if sampler == "two_step":
        likelihood = target.split
        h = likelihood.moments.h
        errors = np.linalg.cholesky(covariance[cut:, cut:])
        slopes = np.nan_to_num(_secants(likelihood, h, position, errors), posinf=0, neginf=0)
        centre = Partial(_newton_centre, h, theta2, errors @ np.linalg.pinv(slopes))
    else:
        whole = _Joined(likelihood.moments)
        likelihood = replace(likelihood, moments=Split(whole, None) if cut else Split(None, whole))
    prior = Partial(_joined_prior, target.logprior)
    run = run_two_step(
        jax.device_put(TwoStepModel(likelihood, prior, CentreRule(theta2, centre))),
        position,
        covariance,
        options,
        equations=target.equations,
        screened=not target.is_smooth and sampler in ("two_step", "independence"),
        sampler={"hamiltonian": HAMILTONIAN, "walk": RANDOM_WALK}.get(sampler, TWO_STEP),
        reported=lambda theta: np.asarray(target.reported(theta)),
    )
    found = diagnose(np.asarray(target.reported(run.theta)))
    return Draws(run.theta, run.logdensity, None, found, run.moves, run.sampler, run.notes)


def _chosen(sampler: str, target: PosteriorTarget) -> str:
    if sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}: choose {', '.join(SAMPLERS)}.")
    if sampler == "two_step" and target.split is None:
        raise ValueError(
            "Two-step moves need jaxel.Split(g, h) with parameters in both parts: pass one, or "
            'use sampler="auto".'
        )
    if sampler == "hamiltonian" and not target.is_smooth:
        raise ValueError(
            "The moments jump, as indicators do, so Hamiltonian moves would follow a zero or "
            'wrong gradient: use sampler="auto", or smooth the moments.'
        )
    if sampler != "auto":
        return sampler
    is_large = target.is_smooth and len(target.modes[0].point) >= MANY_PARAMETERS
    return "two_step" if target.split else "hamiltonian" if is_large else "independence"


@jax.tree_util.register_pytree_node_class
class _Joined(Equation):
    def __init__(self, moments: Equation) -> None:
        self.moments = moments

    def matrix(self, data: PyTree, *theta: PyTree) -> Any:
        return self.moments.matrix(data, jnp.concatenate(theta))

    def tree_flatten(self) -> tuple:
        return (self.moments,), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> "_Joined":
        return cls(*parts)


def _joined_prior(logdensity: Callable, position: tuple) -> Array:
    return logdensity(jnp.concatenate(position))


def _fixed_centre(theta2: Array, weights: Array, data: PyTree, theta1: Array) -> Array:
    return theta2


def _newton_centre(
    h: Equation, theta2: Array, inverse: Array, weights: Array, data: PyTree, theta1: Array
) -> Array:
    return theta2 - inverse @ h.matrix(data, theta1, theta2).total(weights)


@jax.jit
def _secants(likelihood: Likelihood, h: Equation, anchor: tuple, errors: Array) -> Array:
    weights = likelihood.sampling.row_weights(None, errors.dtype)

    def at(step: Array) -> Array:
        return h.matrix(likelihood.data, anchor[0], anchor[1] + step).total(weights)

    return jax.lax.map(lambda step: (at(step) - at(-step)) / 2, errors.T).T


__all__ = ["Draws", "NoStartError", "PosteriorTarget", "RunOptions", "sample_posteriors"]
