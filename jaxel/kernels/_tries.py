"""Weigh several tries by a surrogate that is as ragged as the likelihood, but needs no solve.

Moments that jump make the posterior ragged, so that most smooth proposals are rejected, and a chain
sticks on a peak. The surrogate finds the peaks for one pass over the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.kernels._random import subkey, uniforms
from jaxel.likelihood._gmm import moment_sums, whitener
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood.matrices._products import matmul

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


class Way(NamedTuple):
    """A move's way forth or back."""

    aim: Callable[[PyTree], PyTree]  # from the theta2 that is left, to the centre of the tries
    surrogate: Callable[[PyTree], Float[Array, ""]]  # a rough log posterior of the theta2 reached


def whitener_at(likelihood: Likelihood, point: Array) -> Whitener:
    return whitener(moment_sums(likelihood, point).variance).astype(point.dtype)


def surrogate_log_ratio(likelihood: Likelihood, white: Whitener, theta: PyTree) -> Float[Array, ""]:
    problem, df = problem_at(likelihood, theta), TAIL_DF * len(white)
    statistic = jnp.sum(matmul(white, problem.matrix.total(problem.all_counts())) ** 2)
    return -df / 2 * jnp.log1p(statistic / df)


def tries_in_a_step(likelihood: Likelihood) -> int:
    return max(min(TRIED_ROWS // likelihood.sampling.rows, STEP_TRIES), 2)


def pick_of_tries(
    rng_key: PRNGKeyArray,
    q2: Tries,
    count: int,
    persistence: Float[Array, ""] | float,
    current: PyTree,
    ways: tuple[Way, Way],
) -> tuple[PyTree, Float[Array, ""]]:
    """Liu, Liang and Wong's multiple tries: a theta2, and `log q(back) - log q(forth)`.

    The way back picks among as many tries, of which `current` is one. Any weights keep the move
    exact. Those of importance sampling suit independent tries, and the surrogate alone a walk's.
    """
    (forth, back), draw = ways, jax.vmap(q2.sample, (0, None))
    keys = jax.vmap(subkey, (None, 0))(rng_key, np.arange(2 * count - 1))

    def log_chances(way: Way, tries: PyTree, aim: PyTree) -> Float[Array, " tries"]:
        rough = jax.vmap(q2.rough_logdensity, (0, None))(tries, aim)
        log_weights = jnp.fmax(jax.vmap(way.surrogate)(tries) - (1 - persistence) * rough, -jnp.inf)
        return jnp.fmax(jax.nn.log_softmax(log_weights), -jnp.inf)

    aim = forth.aim(current)
    tries = draw(keys[:count], aim)
    chances = log_chances(forth, tries, aim)
    pick = jnp.argmax(chances - jnp.log(-jnp.log(uniforms(rng_key, (count,), chances.dtype))))
    value = jax.tree.map(lambda leaf: leaf[pick], tries)
    log_forth = q2.logdensity(value, aim) + chances[pick]

    aim = back.aim(value)
    others = draw(keys[count:], aim)
    tries = jax.tree.map(lambda leaf, rest: jnp.concatenate([leaf[None], rest]), current, others)
    log_back = q2.logdensity(current, aim) + log_chances(back, tries, aim)[0]
    # Where the prior excludes every try, the move is rejected for that reason.
    return value, jnp.where(log_forth > -jnp.inf, log_back - log_forth, -jnp.inf)
