"""The posterior's mode, and its normal approximation there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.inference.pure_search._ascent import Precision, Probes
from jaxel.inference.pure_search._batches import Batches
from jaxel.inference.pure_search._peaks import find_peaks
from jaxel.kernels._metropolis import LogPrior, TreePosterior
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._layout import Layout
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse
from jaxel.likelihood.matrices._products import matmul
from jaxel.runtime.compiling._program import compiled
from jaxel.runtime.placement._data_sets import lanes_in_turn
from jaxel.runtime.placement._meshes import on_any_mesh

# The ascent's precision in float64 and in float32, by a number's bytes. Second differences over
# these steps keep four digits, and two.
PRECISIONS = {8: Precision(0.01, 1e-11), 4: Precision(0.2, 1e-4)}
# The parameter is not identified if, `FAR` sds from the mode, the log posterior has fallen by less
# than `LEVEL`.
FAR, LEVEL = 1e3, 0.5
# Peaks whose log densities are this close are equally high.
TIE = 1e-3


class Laplace(NamedTuple):
    """What `laplace` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        mode: The highest mode that was found, shaped like the guess.
        covariance: That of the normal approximation, over the parameter as `ravel_pytree`
            flattens it.
        is_found: False if no point had a positive likelihood and prior, if the ascent did not
            settle, or if neither the moments nor the prior identify the parameter. The mode is
            then the guess, and the covariance NaN.
    """

    mode: PyTree
    covariance: Float[Array, "size size"]
    is_found: Bool[Array, ""]


def laplace(
    moments: Moments, data: PyTree, logprior_fn: LogPrior | None, guess: PyTree, **sampling: Any
) -> Laplace:
    """The posterior's mode and covariance, from a guess that may lie outside the support.

    It is pure: it runs under `jit`, and under `vmap` over data sets, guesses and a prior's numbers.
    It has no derivative.

    For smooth moments the covariance is the inverse of the log posterior's negative Hessian. Where
    the moments jump, or the mode lies at an edge of the prior, there is no Hessian. The covariance
    then comes from the prior and the sandwich, with slopes taken over about two standard errors,
    and the mode is good to a fraction of a standard deviation.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair.
        **sampling: `family` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> normal = jaxel.laplace(lambda row, mu: row - mu, x, None, 1000.0)
        >>> print(f"{normal.mode:.2f} {normal.covariance[0, 0]:.2f}", normal.is_found)
        4.00 2.00 True
    """
    posterior = TreePosterior.of(moments, data, logprior_fn, **sampling)
    layout, flat = posterior.flatten(guess)
    found = _laplace(posterior, layout, flat)
    return found._replace(mode=layout.unflatten(found.mode))


@on_any_mesh
@lanes_in_turn
@compiled
def _laplace(posterior: TreePosterior, layout: Layout, flat: Array) -> Laplace:
    precision, axes = PRECISIONS[flat.dtype.itemsize], jnp.eye(len(flat), dtype=flat.dtype)

    def steps(probe: Array) -> Array:
        """One row of the Hessian's stencil for each entry, and then a look far along each axis."""
        return jnp.where(probe < len(axes), precision.step * (axes + axes[probe]) / 2, FAR * axes)

    at = Batches(*posterior.flat(layout)[:2])
    peaks = find_peaks(at, flat, precision, Probes(len(axes) + 1, steps))
    best = jnp.argmax(peaks.by_ascent.logdensity >= peaks.by_ascent.logdensity.max() - TIE)
    peak = jax.tree.map(lambda leaf: leaf[best], peaks.by_ascent)

    bends = (2 * peak.logdensity - peak.probed[:-1].sum(axis=1)) / precision.step**2
    hessian = 2 * bends - (jnp.diagonal(bends)[:, None] + jnp.diagonal(bends)) / 2
    turn = cholesky_and_inverse(hessian)[1].T
    has_hessian = peaks.is_smooth[best] & jnp.isfinite(hessian + turn).all()
    root = matmul(peak.basis, jnp.where(has_hessian, turn, axes))
    is_level = (peak.probed[-1] > peak.logdensity - LEVEL).any()
    is_found = (peak.logdensity > -np.inf) & peak.is_settled & peaks.is_identified[best] & ~is_level
    mode, covariance = jnp.where(is_found, peak.point, flat), matmul(root, root.T)
    return Laplace(mode, jnp.where(is_found, covariance, jnp.nan), is_found)
