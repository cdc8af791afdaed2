"""What a sampler needs of a shortcut that brackets the log ratio for less than a solve."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.dual._directions import TRUSTED_PIVOT_POWER
from jaxel.likelihood.matrices._linalg import solve_augmented
from jaxel.likelihood.matrices._products import matmul

# The squared decrement that still bounds what is left to gain, where no count is below 1.
LARGEST_DECREMENT = 0.4
# More than the rounding of a sum over the rows.
ROUNDING = 1e-6


class Bracket(NamedTuple):
    """The log ratio lies between these. Where nothing is proved they are infinite."""

    low: Float[Array, ""]
    high: Float[Array, ""]


class Bounds(Protocol):
    """A named tuple of arrays, made for one likelihood, which its methods are then given."""

    @property
    def tolerance(self) -> Float[Array, ""]:
        """Within the posterior, nearly all brackets are narrower than twice this."""

    def bracket(self, likelihood: Likelihood, theta: Array, floor: Array) -> Bracket:
        """It need not be narrow once `high` is below `floor`."""

    def for_proposals(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood, or a cheaper one that is close to it."""


def proved_step(system: Float[Array, "size size+1"]) -> tuple[Array, Array]:
    """Of `[Hessian | gradient]`: the Newton step and the squared decrement, which is NaN where
    rounding may have spoilt it."""
    step, pivots = solve_augmented(system)
    least = jnp.finfo(system.dtype).eps ** TRUSTED_PIVOT_POWER * jnp.diagonal(system)
    square = jnp.maximum(matmul(step, system[:, -1]), 0)
    return step, jnp.where((pivots > least).all(), square, jnp.nan)


def least_count(xp: Any, counts: Any) -> Any:
    """The dual is self-concordant once it is divided by this."""
    return xp.where(counts > 0, counts, 1).min(initial=1)
