"""Likelihood families. Each is a concave dual `Σ c_i ρ(score_i)`, with `score_i = λ·G_i`."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Rows = Float[Array, " rows"]


@dataclass(frozen=True, eq=False)  # JAX would rebuild a tuple, and a family is compared by identity
class Family:
    """What the solver needs to know of a dual function ρ."""

    name: str  # of its variable in this module
    slope: Callable[[Rows], Rows]  # ρ', to which the weights are proportional
    curvature: Callable[[Rows], Rows]  # -ρ''
    sensitivity: Callable[[Rows], Rows]  # turns a change of score into a relative change
    log_ratio: Callable[[Rows, Rows], Float[Array, ""]]  # of the optimal scores and the counts

    def __reduce__(self) -> str:
        """Pickle and copy a family by its name, so that it keeps its identity."""
        return self.name


EL = Family(
    name="EL",
    slope=lambda scores: 1 / (1 + scores),
    curvature=lambda scores: (1 / (1 + scores)) ** 2,
    sensitivity=lambda scores: 1 / (1 + scores),
    log_ratio=lambda scores, counts: -jnp.sum(counts * jnp.log1p(scores)),
)


def _tilted_log_ratio(scores: Rows, counts: Rows) -> Float[Array, ""]:
    rows = counts.sum()
    # Not logsumexp, which leaves out the terms whose count is zero, and their derivatives too.
    shift = jax.lax.stop_gradient(jnp.where(counts > 0, -scores, -jnp.inf).max())
    mean = jnp.sum(counts / rows * jnp.exp(-scores - shift))
    return -jnp.sum(counts * scores) - rows * (shift + jnp.log(mean))


# The multiplier's sign is EL's: weights fall as the score rises.
ETEL = Family(
    name="ETEL",
    slope=lambda scores: jnp.exp(-scores),
    curvature=lambda scores: jnp.exp(-scores),
    # A row of negligible weight may move far without holding back the step.
    sensitivity=lambda scores: 1 / (1 + jnp.maximum(scores, 0) / 4),
    log_ratio=_tilted_log_ratio,
)

# Adjusted EL is plain EL on one more row, which the sampling design appends.
FAMILIES = {"el": EL, "etel": ETEL, "adjusted": EL}
