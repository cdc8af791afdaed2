"""Bounds on the log ratio of many equations or rows, with no Hessian of all the rows.

The dual at any multiplier is an upper bound. The dual is self-concordant, so a Newton decrement δ
below 1 proves that the problem is feasible, and that the bound is within `-δ - log(1 - δ)` of the
log ratio, which up to 0.68 is less than δ². The Hessian of some of the rows is less than that of
all, so the decrement under it is greater than δ, and proves the same.

`benchmarks/shortcuts.py preconditioned` measures what these bounds save.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood.bounds._bracket import (
    LARGEST_DECREMENT,
    ROUNDING,
    Bracket,
    least_count,
    proved_step,
)
from jaxel.likelihood.bounds._conjugate import conjugate_ascent, products_of
from jaxel.likelihood.dual._families import EL
from jaxel.runtime.compiling._program import compiled

# Half a bracket's width. About this share of the steps is left undecided, and needs a full solve.
TOLERANCE = 2e-3
# The ascent's stopping rule only estimates the remaining error, so it asks for this factor more
# accuracy than the bound needs.
SAFETY = 4.0
# A cap on the steps of conjugate gradients. Within a posterior they number 2 to 10.
MOST_STEPS = 24
# The Hessian in the proof sums at least this many units for each equation.
UNITS_EACH = 6
# The Hessian in the proof sums at least this share of all units.
UNITS_SHARE = 1 / 64
# The units' leverages are estimated from this many random directions.
PROBES = 8
# With fewer units than this for each equation, the Hessian varies too much for one preconditioner.
LEAST_UNITS_EACH = 16
# If a Hessian takes fewer multiplications than this, the bounds do not repay their compiling.
LEAST_WORK = 2**21


class Preconditioned(NamedTuple):
    precision: Float[Array, "equations equations"]
    chosen: Int[Array, " some"]  # the units of the proof's Hessian
    tolerance: Float[Array, ""]

    def bracket(self, likelihood: Likelihood, theta: Array, floor: Array) -> Bracket:
        problem = problem_at(likelihood, theta)
        matrix, counts = problem.matrix, problem.all_counts()
        aim = self.tolerance * len(self.chosen) / (SAFETY * len(counts))
        # The ascent may stop once the move is sure to be rejected. Its gain is only an estimate, so
        # it must pass the floor with room to spare.
        most_gain = 2 - 1.5 * likelihood.sampling.unpowered(floor, matrix.dtype)
        ascent = conjugate_ascent(*products_of(problem), self.precision, aim, MOST_STEPS, most_gain)
        scores = matrix.project(ascent.multiplier)
        high = EL.log_ratio(scores, counts)
        gradient = matrix.total(counts * EL.slope(scores))

        some = matrix.slab(lambda values, axis: jnp.take(values, self.chosen, axis, mode="clip"))
        hessian = some.gram(counts[self.chosen] * EL.curvature(scores[self.chosen]))
        square = proved_step(jnp.column_stack([hessian, gradient]))[1]
        is_proved = square <= LARGEST_DECREMENT * least_count(counts)
        is_finite = jnp.isfinite(high)
        low = jnp.where(is_proved & is_finite, high - square - ROUNDING, -jnp.inf)
        return Bracket(low, jnp.where(is_finite, high + ROUNDING, jnp.inf)).powered(likelihood)

    def for_proposals(self, likelihood: Likelihood) -> Likelihood:
        return likelihood


def is_worth_preconditioning(likelihood: Likelihood, equations: int) -> bool:
    units = likelihood.sampling.units
    is_large = units >= LEAST_UNITS_EACH * equations and units * equations**2 >= LEAST_WORK
    return is_large and likelihood.sampling.family is EL


def preconditioned(likelihood: Likelihood, point: np.ndarray, white: np.ndarray) -> Preconditioned:
    """Bounds for the posterior about `point`, at which `white` whitens the moments' totals.

    The proof's units are chosen in proportion to their leverage, so that rare groups are among
    them.
    """
    generator = np.random.default_rng(0)
    probes = generator.normal(size=(PROBES, len(white))) @ white
    leverage = np.asarray(_leverages(likelihood, point, probes))
    count = max(UNITS_EACH * len(white), round(UNITS_SHARE * len(leverage)))
    chosen = np.argsort(-leverage / generator.exponential(size=len(leverage)))[:count]
    return Preconditioned(
        *jax.device_put((white.T @ white, np.sort(chosen), np.asarray(TOLERANCE)))
    )


@compiled
def _leverages(likelihood: Likelihood, point: Array, probes: Array) -> Array:
    problem = problem_at(likelihood, point)
    return problem.all_counts() * jnp.sum(jax.lax.map(problem.matrix.project, probes) ** 2, axis=0)
