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
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._mcele import parts_of

Vector = Float[Array, " size"]

# The stand-in falls like a Student t with this many degrees of freedom an equation, because one
# with lighter tails than the likelihood would leave chains stuck in them.
TAIL_DF = 10
# The share of cheap steps that are a random walk; the others are independence proposals.
WALK_SHARE = 0.3
# The degrees of freedom of both.
PROPOSAL_DF = 4
# Tries in one step, as far as this many rows between them allow.
MAX_TRIES, TRIED_ROWS = 8, 2**15


class Screen(NamedTuple):
    """The stand-in, and the proposals of the steps on it."""

    whitener: Float[Array, "equations equations"]  # of the moments' totals
    location: Vector
    factor: Float[Array, "size size"]
    inverse_factor: Float[Array, "size size"]
    walk_scale: Float[Array, ""]
    tries: Int[Array, ""]  # in all, for one proposal


def whitener_at(likelihood: Likelihood, theta: PyTree) -> Float[Array, "equations equations"]:
    """W such that `|W Σ G_i|²` is near `-2 log R` about `theta`."""
    problem = problem_at(likelihood, theta)
    gram = problem.matrix.gram(problem.all_counts())
    units = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
    values, vectors = jnp.linalg.eigh(gram / units / units[:, None])
    is_kept = values > jnp.finfo(values.dtype).eps ** 0.5 * values[-1]
    return jnp.where(is_kept, vectors * jnp.sqrt(likelihood.sampling.power / values), 0).T / units


def surrogate(likelihood: Likelihood, whitener: Array, theta: PyTree) -> Float[Array, ""]:
    # Each part is totalled on its own: joining their rows first would double the cost.
    under_g, h = parts_of(likelihood)
    problems = [] if under_g is None else [problem_at(under_g, theta[0])]
    if h is not None:
        problems.append(likelihood.sampling.problem(h.matrix(likelihood.data, *theta)))
    totals = jnp.concatenate([each.matrix.total(each.all_counts()) for each in problems])
    statistic = jnp.sum((whitener @ totals) ** 2)
    df = TAIL_DF * len(whitener)
    return -df / 2 * jnp.log1p(statistic / df)


def surrogate_steps(
    rng_key: PRNGKeyArray,
    logdensity_fn: Callable[[Vector], Array],
    screen: Screen,
    start: Vector,
    rows: int,
) -> tuple[Vector, Float[Array, ""]]:
    """Where the cheap steps end, and the log ratio of the stand-in there to that at the start.

    A step weighs several tries at once, and picks among them and the present point. The tries are
    independent of that point, or else (Tjelmeland's walk) spread about a centre drawn near it.
    """
    size, tries = len(start), max(min(TRIED_ROWS // rows, MAX_TRIES), 2)

    def step(index: Array, carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        # One call makes all the randomness, since each call costs as much as several tries.
        shape = tries + 1, size + PROPOSAL_DF // 2 + 1
        key, tiny = jax.random.fold_in(rng_key, index), jnp.finfo(start.dtype).tiny
        uniforms = jax.random.uniform(key, shape, start.dtype, minval=tiny)
        chi_square = -2 * jnp.log(uniforms[:, size:-1].prod(axis=1, keepdims=True))
        noise = ndtri(uniforms[:, :size]) * jnp.sqrt(PROPOSAL_DF / chi_square)
        is_walk = uniforms[0, -1] < WALK_SHARE
        tried = jnp.where(is_walk, carry[1] + screen.walk_scale * (noise[0] + noise[1:]), noise[1:])
        points = screen.location + tried @ screen.factor.T
        new = points, tried, jax.vmap(logdensity_fn)(points)
        pool = jax.tree.map(lambda old, each: jnp.concatenate([old[None], each]), carry, new)

        log_q = -(PROPOSAL_DF + size) / 2 * jnp.log1p(jnp.sum(pool[1] ** 2, axis=1) / PROPOSAL_DF)
        log_weights = jnp.fmax(pool[2] - jnp.where(is_walk, 0, log_q), -jnp.inf)
        sums = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
        pick = jnp.sum(sums < uniforms[1, -1] * sums[-1])
        return jax.tree.map(lambda leaf: leaf[pick], pool)

    at_start = logdensity_fn(start)
    whitened = screen.inverse_factor @ (start - screen.location)
    steps = (screen.tries + tries - 1) // tries
    end, _, at_end = jax.lax.fori_loop(0, steps, step, (start, whitened, at_start))
    return end, at_end - at_start
