"""Bounds on the log ratio of very many rows, from a solve on few.

Within a region of the parameter, most rows' moments are fixed and fall in a few bins, in which a
row's score is `u = γ·z` for one γ a bin. Since

    0 ≤ u - u²/2 + u³/3 - log(1 + u) ≤ u⁴ / (4 (1 - |u|)),

a few rows of each bin, with counts that give them its first three moments, have the same dual up
to that remainder. Both duals are concave, and the small one falls away from its maximum by more
than twice the remainder within a short distance. So their maxima differ by no more than it.

`benchmarks/shortcuts.py condensed` sets these bounds against the preconditioned ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood.bounds._bracket import ROUNDING, Bracket

# The largest score of a condensed row for which the bound is claimed.
LARGEST_SCORE = 0.4
# The small dual must fall away within this distance of its maximum. The unit is the multiplier's
# standard error times the root of the tolerance. The proof needs its square to exceed 4 (1 +
# LARGEST_SCORE)².
RADIUS = 3.0


class Condensed(NamedTuple):
    """The few rows that stand for all, and what bounds their error.

    Within a bin `z` is whitened, so that `|γ|²` is the sum of the squared scores of its rows.
    """

    likelihood: Likelihood  # of the rows that are kept as they are, and those that stand for bins
    centre: Float[Array, " size"]
    # within the region, it maps `theta - centre` to vectors no longer than 1
    region: Float[Array, "parts terms size"]
    directions: Float[Array, "bins instruments equations"]  # from the multiplier to each γ
    longest: Float[Array, " bins"]  # the greatest length of `z` in each bin
    quartics: Float[Array, "2 bins pairs pairs"]  # fourth moments of all rows, and of the few
    steepest: Float[Array, ""]  # the most that the scores' 4-norm is of their 2-norm
    tolerance: Float[Array, ""]

    def bracket(self, likelihood: Likelihood, theta: Array, floor: Array) -> Bracket:
        """The lower end is infinite unless the error is proved to be within the tolerance."""
        # A bound on the small problem does not hold for the whole one, so the solve may not stop
        # early. A floor of `inf` still skips it, since that move is rejected already.
        floor = jnp.where(floor == jnp.inf, floor, -jnp.inf)
        dual, radius = dual_at(self.likelihood, theta, floor=floor), RADIUS * self.tolerance**0.5
        gammas = self.directions @ dual.multiplier
        pairs = (gammas[:, :, None] * gammas[:, None]).reshape(len(gammas), -1)
        norm = jnp.einsum("bi,sbij,bj->s", pairs, self.quartics, pairs).max() ** 0.25
        score = ((jnp.linalg.norm(gammas, axis=1) + radius) * self.longest).max()
        error = (norm + radius * self.steepest) ** 4 / (4 * (1 - score)) + ROUNDING
        is_within = (jnp.sum((self.region @ (theta - self.centre)) ** 2, axis=1) <= 1).all()
        is_proved = is_within & (score <= LARGEST_SCORE) & jnp.isfinite(dual.log_ratio)
        low = jnp.where(is_proved & (error <= self.tolerance), dual.log_ratio - error, -jnp.inf)
        return Bracket(low, jnp.where(is_proved, dual.log_ratio + error, jnp.inf)).powered(
            likelihood
        )

    def for_proposals(self, likelihood: Likelihood) -> Likelihood:
        return self.likelihood
