"""From the pure search to tuned chains and their draws: what `sample` and `adaptation` share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxel.inference.search.pure._batches import Batches
from jaxel.inference.search.pure._mass import Mass
from jaxel.inference.warmup._choice import roles_of
from jaxel.inference.warmup._cycle import Policy, round_length
from jaxel.inference.warmup._loop import Rounds, Shape, run_cycle
from jaxel.kernels._target import Target
from jaxel.kernels.moves._hamiltonian import Trajectory
from jaxel.likelihood._equation import may_jump
from jaxel.likelihood._layout import Layout


def size_of_theta1(model: Target, guess: PyTree) -> int:
    """The entries of theta1, or 0 where the moments are not split."""
    is_pair = isinstance(guess, tuple | list) and len(guess) == 2
    return Layout.like(guess[0]).size if model.split is not None and is_pair else 0


def run_from_mass(
    rng_key: PRNGKeyArray,
    model: Target,
    mass: Mass,
    theta1_size: int,
    sampler: str,
    *,
    chains: int,
    draws: int,
    steps: int | None,
    has_split: bool | None = None,
) -> Rounds:
    """Choose the moves, warm up at the modes, and draw.

    By default, two-step moves need both parts non-empty.
    """
    point, size = mass.modes.points[0], mass.modes.points.shape[1]
    if has_split is None:
        has_parts = bool(model.split and model.split.g and model.split.h)
        has_split = has_parts and 0 < theta1_size < size
    is_smooth = model.likelihood.moments.is_smooth
    # A user's own centre is never replaced by a fitted one.
    is_ragged = (
        has_split
        and model.centre is None
        and may_jump(model.likelihood.moments, model.likelihood.data, point)
    )
    roles = roles_of(sampler, size, is_smooth=is_smooth, has_split=has_split, is_ragged=is_ragged)
    if sampler == "auto" and Trajectory in roles and not _has_gradient(Batches(model), point):
        del roles[Trajectory]

    policy = Policy.of(roles, size, chains, steps=steps)
    if is_ragged and sampler == "two_step":
        # This search misses the thin, distant pieces of a ragged posterior. The offsets learn them
        # only from the chains' rare visits, which takes the longest warm-up.
        policy = policy._replace(least_steps=policy.most_steps)
    # Without a mode there is nothing to tune, and the other data sets of a batch need not wait.
    has_mode = mass.modes.log_masses[0] > -jnp.inf
    policy = policy._replace(most_steps=has_mode * policy.most_steps)
    shape = Shape(tuple(roles), theta1_size, chains, round_length(chains), draws)
    return run_cycle(rng_key, model, mass.modes, (), policy, shape)


def _has_gradient(at: Batches, point: Array) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: at.totals(x).sum() + at.logprior(x)), point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
