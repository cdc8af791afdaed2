"""What a sampler needs of a shortcut that brackets the log ratio for less than a solve."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.dual._directions import TRUSTED_PIVOT_POWER
from jaxel.likelihood.matrices._linalg import matmul, solve_augmented
from jaxel.runtime._arrays import Values

# Up to this squared Newton decrement, times the least count, the decrement bounds how much the dual
# can still rise.
LARGEST_DECREMENT = 0.4
# Every bracket is widened by this, which exceeds the rounding error of a sum over the rows.
ROUNDING = 1e-6


class Bracket(NamedTuple):
    """Bounds on the log ratio. An end that is not proved is infinite."""

    low: Float[Array, ""]
    high: Float[Array, ""]

    def powered(self, likelihood: Likelihood) -> "Bracket":
        """From bounds on the solver's log ratio, those on the likelihood's."""
        return Bracket(*map(likelihood.sampling.powered, self))


class Bounds(Protocol):
    """A named tuple of arrays, made for one likelihood, which its methods are then given."""

    @property
    def tolerance(self) -> Float[Array, ""]:
        """Half the width that nearly all brackets within the posterior stay below."""

    def bracket(self, likelihood: Likelihood, theta: Array, floor: Array) -> Bracket:
        """Bounds on the log ratio at `theta`. They may be wide once `high` is below `floor`."""

    def for_proposals(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood, or a cheaper one that is close to it."""


def proved_step(system: Float[Array, "size size+1"]) -> tuple[Array, Array]:
    """Of `[Hessian | gradient]`: the Newton step and the squared decrement, which is NaN where
    rounding may have spoilt it."""
    step, pivots = solve_augmented(system)
    least = jnp.finfo(system.dtype).eps ** TRUSTED_PIVOT_POWER * jnp.diagonal(system)
    square = jnp.maximum(matmul(step, system[:, -1]), 0)
    return step, jnp.where((pivots > least).all(), square, jnp.nan)


def least_count(counts: Values) -> Values:
    """The smallest positive count, or 1 if that is less. The dual over it is self-concordant."""
    return counts.min(where=counts > 0, initial=1)
