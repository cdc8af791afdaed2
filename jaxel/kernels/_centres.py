"""Where the second step is centred: a deterministic function of theta1 and the data alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxel.kernels._proposals import Proposal
from jaxel.likelihood._likelihood import Likelihood, dual_at, row_weights_of
from jaxel.likelihood._mcele import conditional_estimate, parts_of
from jaxel.likelihood.dual._newton import Dual
from jaxel.runtime._arrays import static

Centre = Callable[[Float[Array, " rows"], PyTree, PyTree], PyTree]  # (weights, data, theta1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CentreRule:
    """Search from `guess`, or call `function`. With several roots, each has a leading axis."""

    guess: PyTree
    function: Centre | None = None
    several_roots: bool = static(False)


class FirstStep(NamedTuple):
    under_g: Dual | None
    centre: PyTree
    is_found: Bool[Array, ""]  # if false, the guess stands in for the centre


def first_step(likelihood: Likelihood, rule: CentreRule, theta1: PyTree) -> FirstStep:
    """Solve under `g` alone, and find the centre that its weights give."""
    under_g = parts_of(likelihood)[0]
    guess, unravel = ravel_pytree(rule.guess)
    if under_g is None:
        dual, weights = None, likelihood.sampling.row_weights(None, guess.dtype)
    else:
        # The solve starts from zero, since a start taken from the chain would make the centre
        # depend on the chain's past.
        dual = dual_at(under_g, theta1)
        weights = row_weights_of(under_g, theta1, dual)

    if rule.function is not None:
        centre, is_found = rule.function(weights, likelihood.data, theta1), jnp.asarray(True)
    else:
        search = partial(conditional_estimate, likelihood, weights, theta1)
        centre, is_found = (jax.vmap(search) if rule.several_roots else search)(rule.guess)
    flat = ravel_pytree(centre)[0].astype(guess.dtype)
    if flat.size != guess.size:
        raise ValueError(
            f"`centre` returned {flat.size} values and `guess` has {guess.size}: "
            "give both the structure of theta2."
        )
    # Fall back on the guess. Rejecting where no root is found would cut that region from the
    # posterior.
    is_finite = jnp.isfinite(flat).all()
    return FirstStep(dual, unravel(jnp.where(is_finite, flat, guess)), is_finite & is_found.any())


def over_roots(proposal: Proposal) -> Proposal:
    """Pick one of the stacked centres at random. The density is the mixture over them all."""

    def sample(rng_key: PRNGKeyArray, centres: PyTree) -> PyTree:
        key_pick, key_sample = jax.random.split(rng_key)
        pick = jax.random.randint(key_pick, (), 0, len(jax.tree.leaves(centres)[0]))
        return proposal.sample(key_sample, jax.tree.map(lambda leaf: leaf[pick], centres))

    def logdensity(value: PyTree, centres: PyTree) -> Array:
        by_root = jax.vmap(proposal.logdensity, in_axes=(None, 0))(value, centres)
        return logsumexp(by_root) - jnp.log(len(by_root))

    return Proposal(sample, logdensity)
