"""A whole posterior as one pure function."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxel.inference._diagnostics import MAX_R_HAT, MIN_ESS, statistics_of
from jaxel.inference.search.pure._mass import Mass, find_mass, is_covered
from jaxel.inference.warmup._from_mass import run_from_mass, size_of_theta1
from jaxel.kernels._target import LogDensity, Target
from jaxel.likelihood._equation import Moments
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._placement import lanes_in_turn
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._program import compiled


class Sample(NamedTuple):
    """What `sample` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        draws: Shaped like the guess, with leading axes (chain, draw). They are NaN where no point
            with a positive likelihood and prior was found.
        ess: The lesser of each entry's bulk and tail effective draws, shaped like the guess.
        r_hat: Each entry's rank-normalised split R-hat, shaped like the guess.
        converged: Whether every R-hat is at most 1.01, with 400 effective draws. It is false too
            if the search found no support, an improper posterior, more modes than it can hold,
            or a mode that the draws missed.
    """

    draws: PyTree
    ess: PyTree
    r_hat: PyTree
    converged: Bool[Array, ""]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    theta1_size: int
    chains: int
    draws: int
    sampler: str

    def __post_init__(self) -> None:
        require_count("chains", self.chains)
        require_count("draws", self.draws)


def sample(
    rng_key: PRNGKeyArray,
    moments: Moments,
    data: PyTree,
    logprior_fn: LogDensity | None,
    guess: PyTree,
    chains: int = 8,
    draws: int = 500,
    sampler: str = "auto",
    **sampling: Any,
) -> Sample:
    """Find the posterior's modes, tune the moves of `metropolis`, and draw.

    It is pure: it runs under `jit`, and under `vmap` over keys, data sets, guesses and a prior's
    numbers. It raises nothing for the data's sake, so always read `converged`. `fit` runs the same
    moves, searches further, goes on until it has converged, and says what is wrong. The draws have
    no derivative, but `posterior_mean` has.

    Args:
        rng_key: A JAX key.
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        chains: The chains, which tune each other.
        draws: Draws to keep from each chain. Where the moves mix slowly, up to 32 steps lie
            between draws.
        sampler: As in `fit`.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> run = jaxel.sample(jax.random.key(0), jaxel.equations.mean(), x, None, 0.0)
        >>> print(run.draws.shape, f"{run.draws.std():.1f}", run.converged)
        (8, 500) 1.3 True
    """
    posterior = Target.of(moments, data, logprior_fn, **sampling).captured(guess)
    layout, flat = posterior.flatten(guess)
    model = posterior.flat(layout)
    plan = Plan(size_of_theta1(model, guess), chains, draws, sampler)
    run = flat_sample(as_key(rng_key), model, find_mass(model, flat), plan)
    return Sample._make([*map(layout.unflatten, (run.draws, run.ess, run.r_hat)), run.converged])


@on_any_mesh
@lanes_in_turn
@compiled
def flat_sample(rng_key: PRNGKeyArray, model: Target, mass: Mass, plan: Plan) -> Sample:
    """The sample of a flat parameter, from what the search found."""
    given, dtype = (rng_key, model, mass, plan.theta1_size, plan.sampler), mass.modes.points.dtype
    run = run_from_mass(*given, chains=plan.chains, draws=plan.draws, steps=None)

    is_inside = jnp.isfinite(run.records.logdensity)[..., None]
    kept = jnp.where(is_inside, run.records.position, jnp.nan)
    statistics = jax.vmap(partial(statistics_of, superchains=None), in_axes=2)(kept)
    is_moving = (kept != kept[:, :1]).any(axis=1).all(axis=0)
    is_valid = is_inside.all() & (kept != kept[0, 0]).any(axis=(0, 1))
    ess = jnp.where(is_valid, jnp.minimum(statistics.ess_bulk, statistics.ess_tail), 0)
    r_hat = jnp.where(is_valid, statistics.r_hat, jnp.inf).astype(dtype)
    has_mixed = (is_moving & (r_hat <= MAX_R_HAT) & (ess >= MIN_ESS)).all()
    converged = has_mixed & mass.is_found & is_covered(mass, kept)
    return Sample(kept, ess.astype(dtype), r_hat, converged)
