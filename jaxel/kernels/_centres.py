"""Where the second step is centred: a deterministic function of theta1 and the data alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxel.kernels._proposals import Proposal
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._mcele import conditional_estimate, parts_of
from jaxel.likelihood.matrices._linalg import library_call, matmul
from jaxel.runtime._arrays import static

Centre = Callable[[Float[Array, " rows"], PyTree, PyTree], PyTree]  # (weights, data, theta1)

# A linear centre is fitted at this many pairs of opposite points.
FITTED_PAIRS = 32
# That fit takes this many more pairs for each entry of theta2.
PAIRS_EACH = 8


class LinearCentre(NamedTuple):
    """One Newton step towards the MCELE from a fixed anchor, with slopes fitted beforehand.

    Where the moments jump, the MCELE costs many solves, and this costs one pass over the rows.
    """

    anchor: Float[Array, " size2"]
    slopes: Float[Array, "size2 equations"]  # of theta2 on the weighted moments; `h` comes last

    @classmethod
    def about(
        cls, likelihood: Likelihood, point: Array, basis: Float[Array, "size2 size2"]
    ) -> Self:
        """Regress theta2 on the moments, over points about `point` that are spread by `basis`.

        `likelihood` is of the flat parameter. So wide a fit averages over the moments' jumps.
        """
        size, weights = len(basis), likelihood.sampling.row_weights(None, point.dtype)
        theta1, anchor = point[: len(point) - size], point[len(point) - size :]
        noise = np.random.default_rng(0).normal(size=(FITTED_PAIRS + PAIRS_EACH * size, size))
        steps = matmul(jnp.asarray(noise, point.dtype), basis.T)

        def totals_at(step: Array) -> Array:
            matrix = likelihood.moments.matrix(likelihood.data, jnp.append(theta1, anchor + step))
            return matrix.masked(weights != 0).total(weights).astype(point.dtype)

        # In the differences between opposite points, `g` and any constant drop out exactly.
        ahead, behind = jnp.split(jax.lax.map(totals_at, jnp.vstack([steps, -steps])), 2)
        totals = jnp.where(jnp.isfinite(ahead - behind), (ahead - behind) / 2, 0)
        white = library_call(whitener, matmul(totals.T, totals))
        return cls(anchor, matmul(matmul(steps.T, matmul(totals, white.T)), white))

    def at(self, likelihood: Likelihood, weights: Array, theta1: PyTree, like: PyTree) -> PyTree:
        """The centre under the row weights of `g`, with the structure of `like`."""
        h, (flat, unravel) = parts_of(likelihood)[1], ravel_pytree(like)
        if h is None:
            return like
        matrix = h.matrix(likelihood.data, theta1, unravel(self.anchor.astype(flat.dtype)))
        totals = matrix.masked(weights != 0).total(weights)
        return self.anchor - matmul(self.slopes[:, -len(totals) :], totals)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CentreRule:
    """Search from `guess`, or use `function`. With several roots, each has a leading axis."""

    guess: PyTree
    function: Centre | LinearCentre | None = None
    several_roots: bool = static(False)

    def at(
        self, likelihood: Likelihood, weights: Array, theta1: PyTree
    ) -> tuple[PyTree, Bool[Array, ""]]:
        """The centre under the row weights of `g`, and whether it was found."""
        (guess, unravel), is_found = ravel_pytree(self.guess), jnp.asarray(True)
        if isinstance(self.function, LinearCentre):
            centre = self.function.at(likelihood, weights, theta1, self.guess)
        elif self.function is not None:
            centre = self.function(weights, likelihood.data, theta1)
        else:
            search = partial(conditional_estimate, likelihood, weights, theta1)
            centre, is_found = (jax.vmap(search) if self.several_roots else search)(self.guess)
        flat = ravel_pytree(centre)[0].astype(guess.dtype)
        if flat.size != guess.size:
            raise ValueError(
                f"`centre` returned {flat.size} values and `guess` has {guess.size}: "
                "give both the structure of theta2."
            )
        # Fall back on the guess. Rejecting where no root is found would cut that region from the
        # posterior.
        is_finite = jnp.isfinite(flat).all()
        return unravel(jnp.where(is_finite, flat, guess)), is_finite & is_found.any()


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
