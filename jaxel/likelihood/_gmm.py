"""The generalised method of moments: the whitener, the sandwich, and the estimate.

Near its maximum `-2 log R` is the squared length of the moments' whitened totals. That places
starts and shapes proposals; nothing exact depends on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._linalg import library_call, matmul
from jaxel.likelihood.matrices._matrix import summed_over_rows
from jaxel.runtime._arrays import Values, array_module

# An eigenvalue of a correlation matrix counts as zero below this many units of rounding error times
# the matrix's size.
ROUNDINGS = 100
# `ridged` adds eps to this power of the diagonal, so that collinear columns still have an inverse.
RIDGE_POWER = 0.6
# The lengths that each Gauss-Newton step tries.
STEP_LENGTHS = 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 0.0


class MomentSums(NamedTuple):
    """The moments' totals over the units, and the uncentred estimate of their variance."""

    totals: Float[Array, " equations"]
    variance: Float[Array, "equations equations"]


def moment_sums(likelihood: Likelihood, theta: PyTree) -> MomentSums:
    problem = likelihood.of_units(theta)
    totals, gram = summed_over_rows(
        lambda matrix, counts: (matrix.total(counts), matrix.gram(counts)),
        problem.matrix,
        problem.all_counts(),
    )
    return MomentSums(totals, gram / likelihood.sampling.scaling_power(problem.all_counts().sum()))


def whitener(variance: Values, ridge: Values = 0.0) -> Values:
    """A square W with `W variance Wᵀ = I`, but for a row of zeros for each dependent equation.

    It takes NumPy or JAX arrays with any leading axes, and owes nothing to the equations' units.
    `ridge` is added to the diagonal of their correlation matrix.
    """
    xp = array_module(variance)
    variance = xp.where(xp.isfinite(variance), variance, 0)
    diagonal = xp.diagonal(variance, axis1=-2, axis2=-1)[..., None, :]
    units = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    values, vectors = xp.linalg.eigh(variance / units / units.mT)
    values = values[..., None, :] + ridge
    is_kept = values > ROUNDINGS * values.shape[-1] * xp.finfo(values.dtype).eps
    return (is_kept * vectors / xp.sqrt(xp.where(is_kept, values, 1))).mT / units


def ridged_whitener(variance: Float[Array, "equations equations"], ridge: Values) -> Array:
    """`whitener`, in a form that `vmap` can map over both arguments on every jaxlib."""
    return library_call(whitener, variance + ridge * jnp.diag(jnp.diagonal(variance)))


def linearised(
    sums_at: Callable[[Array], MomentSums], point: Float[Array, " size"]
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """For smooth moments: the inverse sandwich covariance, and about the slope of `log R`."""
    sums = sums_at(point)
    return _linearised(sums_at, point, sums.totals, whitener(sums.variance))


def gmm_fit(
    sums_at: Callable[[Array], MomentSums],
    start: Float[Array, " size"],
    is_free: Bool[Array, " size"],
    prior_precision: Float[Array, " size"] | float = 0.0,
    steps: int = 10,
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The iterated GMM estimate of the free entries for smooth moments, and its precision.

    The others keep their start, and a precision of 1. The prior is normal about zero.
    """

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, sums = carry[0], sums_at(carry[0])
        white = whitener(sums.variance)
        information, slope = _linearised(sums_at, point, sums.totals, white)
        precision = ridged(jnp.where(is_free & is_free[:, None], information, 0), prior)
        direction = jnp.linalg.solve(precision, is_free * (slope - prior * point))
        lengths = jnp.array(STEP_LENGTHS, point.dtype)[:, None]
        tried = point + lengths * jnp.nan_to_num(direction).astype(point.dtype)

        def criterion(point: Array) -> Array:
            return jnp.sum(matmul(white, sums_at(point).totals) ** 2) + jnp.sum(prior * point**2)

        return tried[jnp.nanargmin(jax.vmap(criterion)(tried))], precision.astype(point.dtype)

    prior = (is_free * prior_precision).astype(start.dtype)
    return jax.lax.fori_loop(0, steps, step, (start, jnp.diag(start)))


def ridged(precision: Array, added: Array | float = 0.0) -> Array:
    """`precision` with `added` on its diagonal, and enough more to have an inverse."""
    diagonal = jnp.diagonal(precision) + added
    least = diagonal * jnp.finfo(precision.dtype).eps ** RIDGE_POWER
    return precision + jnp.diag(added + jnp.where(diagonal > 0, least, 1))


def _linearised(
    sums_at: Callable[[Array], MomentSums], point: Array, totals: Array, white: Array
) -> tuple[Array, Array]:
    jacobian = matmul(white, jax.jacfwd(lambda point: sums_at(point).totals)(point))
    return matmul(jacobian.T, jacobian), -matmul(matmul(white, totals), jacobian)
