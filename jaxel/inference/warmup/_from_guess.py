"""From a guess to tuned chains and their draws: what `sample` and `adaptation` share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxel.inference.pure_search._batches import Batches
from jaxel.inference.pure_search._mass import Mass, find_mass
from jaxel.inference.warmup._choice import roles_of
from jaxel.inference.warmup._cycle import Policy, round_length
from jaxel.inference.warmup._loop import Rounds, Shape, run_rounds
from jaxel.kernels.moves._hamiltonian import Trajectory
from jaxel.kernels.moves._move import FlatPosterior
from jaxel.likelihood._layout import Layout


def size_of_theta1(model: FlatPosterior, guess: PyTree) -> int:
    """The entries of theta1, or 0 where the moments are not split."""
    is_pair = isinstance(guess, tuple | list) and len(guess) == 2
    return Layout.like(guess[0]).size if model.split is not None and is_pair else 0


def run_from_guess(
    rng_key: PRNGKeyArray,
    model: FlatPosterior,
    guess: Array,
    theta1_size: int,
    sampler: str,
    *,
    chains: int,
    draws: int,
    steps: int | None,
    has_split: bool | None = None,
) -> tuple[Mass, Rounds]:
    """Search from `guess`, warm up and draw.

    By default, two-step moves need both parts non-empty.
    """
    at, size = Batches(model.likelihood, model.logprior), len(guess)
    if has_split is None:
        has_parts = bool(model.split and model.split.g and model.split.h)
        has_split = has_parts and 0 < theta1_size < size
    is_smooth = model.likelihood.moments.is_smooth
    roles = roles_of(sampler, size, is_smooth=is_smooth, has_split=has_split)
    if sampler == "auto" and Trajectory in roles and not _has_gradient(at, guess):
        del roles[Trajectory]

    mass = find_mass(at, guess)
    policy = Policy.of(roles, size, chains, steps=steps)
    # Without a mode there is nothing to tune, and the other data sets of a batch need not wait.
    has_mode = mass.modes.log_masses[0] > -jnp.inf
    policy = policy._replace(most_steps=has_mode * policy.most_steps)
    shape = Shape(tuple(roles), theta1_size, chains, round_length(chains), draws)
    return mass, run_rounds(rng_key, model, mass.modes, (), policy, shape)


def _has_gradient(at: Batches, point: Array) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: at.totals(x).sum() + at.logprior(x)), point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
