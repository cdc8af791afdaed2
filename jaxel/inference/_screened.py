"""Many cheap steps on a quadratic stand-in for the likelihood, as one proposal for the true one.

Indicator moments make the posterior ragged, so that most smooth proposals are rejected. The
stand-in shares that raggedness, and costs one pass over the rows with no solve. Steps that are
reversible for it act as a proposal whose density is the stand-in's own (Liu's surrogate
transitions), so the Metropolis-Hastings ratio of the true likelihood keeps the chain exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxel.likelihood._likelihood import LogLikelihood, problem_at

Vector = Float[Array, " size"]

# The stand-in falls like a Student t with this many degrees of freedom an equation, because one
# with lighter tails than the likelihood would leave chains stuck in them.
TAIL_DF = 10
# The share of cheap steps that are a random walk; the others are independence proposals.
WALK_SHARE = 0.3
# The degrees of freedom of both.
PROPOSAL_DF = 8


class Screen(NamedTuple):
    """The stand-in, and the proposals of the steps on it."""

    whitener: Float[Array, "equations equations"]  # of the moments' totals
    location: Vector
    factor: Float[Array, "size size"]
    inverse_factor: Float[Array, "size size"]
    walk_scale: Float[Array, ""]
    steps: Int[Array, ""]


def whitener_at(likelihood: LogLikelihood, theta: PyTree) -> Float[Array, "equations equations"]:
    """W such that `|W Σ G_i|²` is near `-2 log R` about `theta`."""
    problem = problem_at(likelihood, theta)
    gram = problem.matrix.gram(problem.all_counts())
    units = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    values, vectors = jnp.linalg.eigh(gram / units / units[:, None])
    is_kept = values > jnp.finfo(values.dtype).eps ** 0.5 * values[-1]
    return jnp.where(is_kept, vectors * jnp.sqrt(likelihood._scheme.power / values), 0).T / units


def stand_in(likelihood: LogLikelihood, whitener: Array, theta: PyTree) -> Float[Array, ""]:
    problem = problem_at(likelihood, theta)
    statistic = jnp.sum((whitener @ problem.matrix.total(problem.all_counts())) ** 2)
    df = TAIL_DF * len(whitener)
    return -df / 2 * jnp.log1p(statistic / df)


def wander(
    rng_key: PRNGKeyArray, logdensity_fn: Callable[[Vector], Array], screen: Screen, start: Vector
) -> tuple[Vector, Float[Array, ""]]:
    """Where the cheap steps end, and the log ratio of the stand-in there to that at the start."""
    size = len(start)

    def log_independent(whitened: Vector) -> Array:
        return -(PROPOSAL_DF + size) / 2 * jnp.log1p(jnp.sum(whitened**2) / PROPOSAL_DF)

    def step(index: Array, carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        _, whitened, logdensity = carry
        key_normal, key_uniform = jax.random.split(jax.random.fold_in(rng_key, index))
        uniforms = 1 - jax.random.uniform(key_uniform, (2 + PROPOSAL_DF // 2,), start.dtype)
        chi_square = -2 * jnp.log(uniforms[2:].prod())
        noise = jax.random.normal(key_normal, (size,), start.dtype) * jnp.sqrt(
            PROPOSAL_DF / chi_square
        )
        is_walk = uniforms[0] < WALK_SHARE
        proposed = jnp.where(is_walk, whitened + screen.walk_scale * noise, noise)
        correction = jnp.where(is_walk, 0, log_independent(whitened) - log_independent(proposed))
        point = screen.location + screen.factor @ proposed
        proposed_logdensity = logdensity_fn(point)
        is_accepted = jnp.log(uniforms[1]) < proposed_logdensity - logdensity + correction
        moved = point, proposed, proposed_logdensity
        return jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), moved, carry)

    at_start = logdensity_fn(start)
    whitened = screen.inverse_factor @ (start - screen.location)
    end, _, at_end = jax.lax.fori_loop(0, screen.steps, step, (start, whitened, at_start))
    return end, at_end - at_start
