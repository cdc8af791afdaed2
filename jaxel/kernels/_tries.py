"""Weigh several tries by a surrogate that is as ragged as the likelihood, but needs no solve.

Moments that jump make the posterior ragged, so that most smooth proposals are rejected, and a chain
sticks on a peak. The surrogate finds the peaks for one pass over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxel.kernels._random import subkey, uniforms
from jaxel.likelihood._gmm import moment_sums, whitener
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._reach import Reach, confined, is_black_box
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import choose

# The surrogate falls like a Student t with this many degrees of freedom an equation, because one
# with lighter tails than the likelihood would leave chains stuck in them.
TAIL_DF = 10
# One step weighs this many tries.
STEP_TRIES = 8
# A step weighs fewer tries if they would pass over more rows than this.
TRIED_ROWS = 2**15

Whitener = Float[Array, "equations equations"]  # of the moments' totals


class Tries(NamedTuple):
    """A `Proposal` for theta2, of which a move draws several and picks one by the surrogate."""

    sample: Callable[[PRNGKeyArray, PyTree], PyTree]
    logdensity: Callable[[PyTree, PyTree], Float[Array, ""]]
    rough_logdensity: Callable[[PyTree, PyTree], Float[Array, ""]]  # weighs the tries, for less
    whitener: Whitener


def whitener_at(likelihood: Likelihood, point: Array) -> Whitener:
    return whitener(moment_sums(likelihood, point).variance).astype(point.dtype)


def surrogate_log_ratio(likelihood: Likelihood, white: Whitener, theta: PyTree) -> Float[Array, ""]:
    equations = jnp.maximum((white != 0).any(axis=1).sum(dtype=white.dtype), 1)  # independent ones
    problem, df = problem_at(likelihood, theta), TAIL_DF * equations
    statistic = jnp.sum(matmul(white, problem.matrix.total(problem.all_counts())) ** 2)
    return -df / 2 * jnp.log1p(statistic / df)


def tries_in_a_step(likelihood: Likelihood) -> int:
    return max(min(TRIED_ROWS // likelihood.sampling.rows, STEP_TRIES), 2)


def pick_of_tries(
    rng_key: PRNGKeyArray,
    q2: Tries,
    likelihood: Likelihood,
    logprior_fn: Callable[[PyTree], Float[Array, ""]],
    position: tuple[PyTree, PyTree],
    theta1: PyTree,
    aim: Callable[[Bool[Array, ""], PyTree], PyTree],
    persistence: Float[Array, ""] | float,
) -> tuple[PyTree, Float[Array, ""]]:
    """A theta2 for `theta1` by Liu, Liang and Wong's tries, and `log q(back) - log q(forth)`.

    The way back to `position` picks among as many tries, of which its theta2 is one. Any weights
    keep the move exact. Those of importance sampling suit independent tries, and the surrogate
    alone a walk's. `aim(is_back, theta2)` is the centre of the tries on the way from `theta2`.
    """
    (present, current), count = position, tries_in_a_step(likelihood)
    if is_black_box(likelihood, position):
        likelihood = confined(likelihood, logprior_fn, Reach(position))

    def surrogate(is_back: Array, theta2: PyTree) -> Float[Array, ""]:
        end = choose(is_back, present, theta1), theta2
        return surrogate_log_ratio(likelihood, q2.whitener, end) + logprior_fn(end)

    def way(left: PyTree, is_back: Array) -> tuple[PyTree, tuple[PyTree, Array]]:
        key, centre = subkey(rng_key, is_back.astype(jnp.int32)), aim(is_back, left)

        def attempt(number: Array) -> tuple[PyTree, Array]:
            value = choose(is_back & (number == 0), current, q2.sample(subkey(key, number), centre))
            rough = q2.rough_logdensity(value, centre)
            return value, surrogate(is_back, value) - (1 - persistence) * rough

        tries, log_weights = jax.vmap(attempt)(jnp.arange(count))
        chances = jnp.fmax(jax.nn.log_softmax(jnp.fmax(log_weights, -jnp.inf)), -jnp.inf)
        gumbels = -jnp.log(-jnp.log(uniforms(key, (count,), chances.dtype)))
        pick = jnp.where(is_back, 0, jnp.argmax(chances + gumbels))
        value = jax.tree.map(lambda leaf: leaf[pick], tries)
        return value, (value, q2.logdensity(value, centre) + chances[pick])

    # One loop goes both ways, so that they are compiled once.
    values, (forth, back) = jax.lax.scan(way, current, jnp.array([False, True]))[1]
    # Where the prior excludes every try, the move is rejected for that reason.
    log_ratio = jnp.where(forth > -jnp.inf, back - forth, -jnp.inf)
    return jax.tree.map(lambda leaf: leaf[0], values), log_ratio
