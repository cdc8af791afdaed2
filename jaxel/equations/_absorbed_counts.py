"""Poisson's equations within the levels of a factor, whose effects are profiled out."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxel.equations._columns import coefficients
from jaxel.likelihood._equation import Equation
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Matrix, factored


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AbsorbedCounts(Equation):
    """`z (y - fitted)`, where a level's rows share its total in proportion to `exp(xθ + offset)`.

    A level's sum has mean zero whenever the rows' means are in that proportion, whatever their
    variance (Wooldridge, 1999). The data hold `x`, `y`, `z`, `offset`, and each row's `level` and
    `weight`. A row's moments depend on the other rows of its level, so the data must stay whole.
    """

    totals: Float[Array, " levels"]  # of the weighted counts
    rows: Int[Array, ""]  # any later rows are padding, which repeats real ones
    is_smooth = True

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self:
        levels = padded_size(int(data["level"].max()) + 1)
        totals: Any = np.bincount(data["level"], data["weight"] * data["y"], levels)
        rows: Any = np.asarray(len(data["y"]))
        return cls(totals, rows)

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        x, level = data["x"], data["level"]
        rates = jnp.exp(matmul(coefficients(theta[-1], 1, x.shape[1]), x.T)[0] + data["offset"])
        weights = jnp.where(jnp.arange(len(x)) < self.rows, data["weight"], 0)
        sums = jax.ops.segment_sum(weights * rates, level, len(self.totals))
        effects = self.totals / jnp.where(self.totals > 0, sums, 1)
        return factored((data["y"] - effects[level] * rates)[None], data["z"])
