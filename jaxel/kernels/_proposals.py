"""Proposals: a way to sample about a centre, and the normalised density of doing so."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy import stats
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, log_ndtr, ndtr, ndtri
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxel.kernels._random import t_logdensity, t_noise
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import choose
from jaxel.runtime.compiling._functions import as_pytree

# Up to this many degrees of freedom, a χ² is drawn as a sum of exponentials, which is many times
# faster than JAX's gamma sampler.
MAX_SUMMED_DF = 64


class Proposal(NamedTuple):
    """A proposal of your own. Both functions take pytrees shaped like the parameter.

    Attributes:
        sample: `sample(rng_key, centre) -> value`.
        logdensity: `logdensity(value, centre) -> scalar`, with every factor that depends on the
            value or the centre.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> laplace = jaxel.proposals.Proposal(
        ...     lambda key, centre: centre + jax.random.laplace(key),
        ...     lambda value, centre: -jnp.abs(value - centre),
        ... )
    """

    sample: Callable[[PRNGKeyArray, PyTree], PyTree]
    logdensity: Callable[[PyTree, PyTree], Float[Array, ""]]


def normal(scale: Any) -> Proposal:
    """A normal distribution about the centre.

    Args:
        scale: A standard deviation: one for all, or a pytree shaped like the parameter. A square
            matrix is the lower Cholesky factor of the flattened parameter's covariance.

    Examples:
        >>> import jaxel
        >>> print(f"{jaxel.proposals.normal(1.0).logdensity(0.0, 0.0):.4f}")
        -0.9189
    """
    return _location_scale(Partial(_normal_noise), Partial(_normal_logpdf), scale)


def student_t(scale: Any, df: float) -> Proposal:
    """A multivariate Student t about the centre, with `scale` as in `normal`.

    Examples:
        >>> import jaxel
        >>> print(f"{jaxel.proposals.student_t(1.0, 1).logdensity(0.0, 0.0):.4f}")
        -1.1447
    """
    _require_positive("df", df)
    if isinstance(df, int) and df <= MAX_SUMMED_DF:
        # The length of this array is static under `jit`, as the number itself would not be.
        noise = Partial(_summed_t_noise, np.zeros((df, 0)))
    else:
        noise = Partial(_any_t_noise, df)
    return _location_scale(noise, Partial(_t_logpdf, df), scale)


def exponential_power(scale: Any, alpha: float) -> Proposal:
    """Independent entries with density `∝ exp(-|z|^α / α)`, with `scale` as in `normal`.

    α = 2 is the normal; a larger one is flatter, and tends to a uniform.

    Examples:
        >>> import jaxel
        >>> print(f"{jaxel.proposals.exponential_power(1.0, 2.0).logdensity(0.0, 0.0):.4f}")
        -0.9189
    """
    _require_positive("alpha", alpha)
    return _location_scale(Partial(_power_noise, alpha), Partial(_power_logpdf, alpha), scale)


def truncated_normal(scale: Any, low: Any) -> Proposal:
    """Independent normal entries about the centre, each restricted to lie above `low`.

    `scale` and `low` are scalars, or pytrees shaped like the parameter.

    Examples:
        >>> import jaxel
        >>> print(f"{jaxel.proposals.truncated_normal(1.0, 0.0).logdensity(1.0, 0.0):.4f}")
        -0.7258
    """
    _require_positive("scale", scale)
    return Proposal(Partial(_truncated_sample, scale, low), Partial(_truncated_logpdf, scale, low))


def independent(proposal: Proposal, location: PyTree) -> Proposal:
    """`proposal`, always centred on `location`: an independence proposal.

    Examples:
        >>> import jaxel
        >>> q1 = jaxel.proposals.independent(jaxel.proposals.student_t(1.0, 4), 4.0)
        >>> bool(q1.logdensity(3.0, 0.0) == q1.logdensity(3.0, 9.0))
        True
    """
    return Proposal(*(Partial(_centred_on, as_pytree(part), location) for part in proposal))


def either(is_first: Bool[Array, ""], first: Proposal, second: Any) -> Any:
    """`second`, with the draws and the density of `first` where `is_first`."""
    return second._replace(
        sample=lambda *args: choose(is_first, first.sample(*args), second.sample(*args)),
        logdensity=lambda *args: choose(
            is_first, first.logdensity(*args), second.logdensity(*args)
        ),
    )


def _centred_on(function: Callable, location: PyTree, argument: Any, centre: PyTree) -> Any:
    return function(argument, ravel_pytree(centre)[1](_per_entry(location, centre)))


def _require_positive(name: str, values: PyTree) -> None:
    for leaf in jax.tree.leaves(values):
        if isinstance(leaf, jax.core.Tracer):
            continue
        entries = np.asarray(leaf)
        is_square = entries.ndim == 2 and entries.shape[0] == entries.shape[1]
        if (
            not np.isfinite(entries).all()
            or not ((np.diag(entries) if is_square else entries) > 0).all()
        ):
            raise ValueError(f"The proposal's `{name}` is {leaf}: it must be finite and positive.")


def _per_entry(values: PyTree, centre: PyTree) -> Float[Array, " size"]:
    """One value for each entry of the flattened centre."""
    flat = ravel_pytree(centre)[0]
    given = ravel_pytree(values)[0]
    if given.size not in (1, flat.size):
        given = ravel_pytree(
            jax.tree.map(lambda x, y: jnp.broadcast_to(x, jnp.shape(y)), values, centre)
        )[0]
    return jnp.broadcast_to(given, flat.shape).astype(flat.dtype)


def _factor(scale: Any, centre: PyTree) -> Array:
    """The scale as a vector of standard deviations, or as a lower triangular matrix."""
    flat = ravel_pytree(centre)[0]
    if getattr(scale, "shape", None) == (flat.size, flat.size):
        return jnp.tril(jnp.asarray(scale, flat.dtype))
    return _per_entry(scale, centre)


def _location_scale(noise: Partial, logpdf: Partial, scale: Any) -> Proposal:
    _require_positive("scale", scale)
    return Proposal(Partial(_scaled_sample, noise, scale), Partial(_scaled_logpdf, logpdf, scale))


def _scaled_sample(noise: Callable, scale: Any, rng_key: PRNGKeyArray, centre: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(centre)
    if not flat.size:
        return centre
    factor, draw = _factor(scale, centre), noise(rng_key, flat).astype(flat.dtype)
    return unravel(flat + (matmul(factor, draw) if factor.ndim == 2 else factor * draw))


def _scaled_logpdf(logpdf: Callable, scale: Any, value: PyTree, centre: PyTree) -> Array:
    offset = ravel_pytree(value)[0] - ravel_pytree(centre)[0]
    if not offset.size:
        return jnp.zeros((), offset.dtype)
    factor = _factor(scale, centre)
    if factor.ndim == 1:
        return logpdf(offset / factor) - jnp.log(factor).sum()
    # Invert the factor, which all chains share, in place of a triangular solve in each chain.
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    return logpdf(matmul(inverse, offset)) - jnp.log(jnp.diagonal(factor)).sum()


def _normal_noise(rng_key: PRNGKeyArray, like: Array) -> Array:
    return jax.random.normal(rng_key, like.shape, like.dtype)


def _normal_logpdf(noise: Array) -> Array:
    return stats.norm.logpdf(noise).sum()


def _any_t_noise(df: Array, rng_key: PRNGKeyArray, like: Array) -> Array:
    key_normal, key_mixing = jax.random.split(rng_key)
    chi_square = jax.random.chisquare(key_mixing, df, dtype=like.dtype)
    return _normal_noise(key_normal, like) * jnp.sqrt(df / chi_square)


def _summed_t_noise(degrees: Array, rng_key: PRNGKeyArray, like: Array) -> Array:
    return t_noise(rng_key, like, len(degrees))


def _t_logpdf(df: Array, noise: Array) -> Array:
    return t_logdensity(jnp.sum(noise**2), noise.size, jnp.asarray(df, noise.dtype))


def _power_noise(alpha: Any, rng_key: PRNGKeyArray, like: Array) -> Array:
    alpha = jnp.asarray(alpha, like.dtype)
    return alpha ** (1 / alpha) * jax.random.generalized_normal(
        rng_key, alpha, like.shape, like.dtype
    )


def _power_logpdf(alpha: Array, noise: Array) -> Array:
    alpha = jnp.asarray(alpha, noise.dtype)
    constant = jnp.log(2) + jnp.log(alpha) / alpha + gammaln(1 + 1 / alpha)
    return jnp.sum(-(jnp.abs(noise) ** alpha) / alpha - constant)


def _truncated_sample(scale: Any, low: Any, rng_key: PRNGKeyArray, centre: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(centre)
    scale, low = _per_entry(scale, centre), _per_entry(low, centre)
    # Inverted from the upper tail, which stays accurate when the centre is far below `low`.
    uniform = 1 - jax.random.uniform(rng_key, flat.shape, flat.dtype)
    return unravel(flat - scale * ndtri(uniform * ndtr((flat - low) / scale)))


def _truncated_logpdf(scale: Any, low: Any, value: PyTree, centre: PyTree) -> Array:
    point, flat = ravel_pytree(value)[0], ravel_pytree(centre)[0]
    scale, low = _per_entry(scale, centre), _per_entry(low, centre)
    logpdf = stats.norm.logpdf(point, flat, scale) - log_ndtr((flat - low) / scale)
    return jnp.where(point >= low, logpdf, -jnp.inf).sum()
