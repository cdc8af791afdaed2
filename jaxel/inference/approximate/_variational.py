"""A variational fit: a normal distribution cut down to the support.

A normal has mass outside a bounded support, so its own bound on the evidence is minus infinity.
Dropping those draws from a reparameterised gradient would lose the edge's term, and indicator
moments have no gradient at all. The restricted normal's gradient is a covariance between its score
and the log ratio of the two densities, which needs the likelihood's values alone.
"""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.inference.approximate._importance import checked_factor, from_proposal, summarised, weigh
from jaxel.kernels._proposals import normal
from jaxel.kernels._target import LogDensity, Target, flat_prior
from jaxel.likelihood._equation import as_floats
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._arrays import choose
from jaxel.runtime._placement import chunk_size
from jaxel.runtime.compiling._functions import for_values
from jaxel.runtime.compiling._program import compiled

# Adam's first step, in the fit's own standard deviations. It decays to zero along a cosine.
LEARNING_RATE = 0.2
# Gradients fall by orders of magnitude as the scale is found, so Adam must forget them quickly.
ADAM_DECAYS = 0.8, 0.9
# Steps in one compiled call; Ctrl-C gets its turn between calls.
SEGMENT = 25
# A gradient takes the first number of draws, and the second more for each entry of the parameter.
BATCH = 32, 2
# Warn above this divergence, which is that of a normal whose mean is one sd out.
MAX_DIVERGENCE = 0.5


@dataclass(frozen=True, eq=False)
class Variational:
    """What `variational` returns, as NumPy arrays.

    Attributes:
        draws: Independent draws from the fit, all inside the support, on each leaf's first axis.
        location: The normal's mean before it is cut down, shaped like the parameter.
        covariance: Its covariance, over the flattened parameter.
        support_mass: The share of that normal which lies inside the support.
        elbo: The lower bound on the log evidence that the fit reaches.
        divergence: An estimate of the fit's Kullback-Leibler divergence from the posterior, by
            importance sampling. It cannot see mass that the fit never visits.
    """

    draws: PyTree
    location: PyTree
    covariance: np.ndarray
    support_mass: float
    elbo: float
    divergence: float


class _State(NamedTuple):
    location: Float[Array, " size"]
    factor: Float[Array, "size size"]
    optimiser_state: PyTree
    fallback: Float[Array, " size"]  # the best draw of the last batch with any inside the support


def variational(
    loglikelihood_fn: LogDensity,
    logprior_fn: LogDensity | None,
    start: PyTree,
    *,
    covariance: Any = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 500,
    draws: int = 4000,
    seed: Any = 0,
) -> Variational:
    """Fit a normal with full covariance, restricted to the support, by maximising the ELBO.

    It uses no gradient of the likelihood, so indicator moments are fine. The fit is an
    approximation, and is usually too narrow. It warns where its divergence exceeds 0.5.

    Args:
        loglikelihood_fn: A function of the parameter, such as `log_likelihood` returns.
        logprior_fn: The log prior density, or `None` for a flat one.
        start: A parameter inside the support, best near the estimate: see `feasible_start`.
        covariance: The first covariance, over the flattened parameter. A scalar or a vector gives
            the diagonal.
        optimizer: An Optax optimiser, whose steps are in the fit's own standard deviations. By
            default Adam, with a rate that decays from 0.2.
        steps: Gradient steps, each of about 32 solves plus two for each entry of the parameter.
        draws: Draws from the fitted normal. Those inside the support are returned.
        seed: An integer or a JAX key.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> loglik = jaxel.log_likelihood(jaxel.equations.mean(), jnp.array([1.0, 2, 3, 4, 10]))
        >>> draws = jaxel.variational(loglik, None, 4.0).draws
        >>> bool(1 < draws.min() and draws.max() < 10)
        True
    """
    steps, draws = require_count("steps", steps), require_count("draws", draws, 2)
    start = as_floats(start)
    target = Target(
        for_values(loglikelihood_fn, start), for_values(logprior_fn or flat_prior, start)
    )
    flat, unravel = ravel_pytree(start)
    factor = checked_factor(covariance, start).astype(flat.dtype)
    key_fit, key_draws = jax.random.split(as_key(seed))

    # The learning rate is applied outside the default optimiser, so that one program serves any
    # `steps`.
    rates = LEARNING_RATE * (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2
    rates = (rates if optimizer is None else np.ones(steps)).astype(flat.dtype)
    optimizer = _ADAM if optimizer is None else optimizer
    fit = _State(flat, jnp.asarray(factor), optimizer.init((0 * flat, 0 * factor)), flat)
    batch = BATCH[0] + BATCH[1] * flat.size
    chunks = math.ceil(batch / chunk_size(2 * batch, target.entries))
    shape = chunks, math.ceil(batch / chunks)
    padded = np.pad(rates, (0, -steps % SEGMENT)).reshape(-1, SEGMENT)
    for index, segment in enumerate(padded):
        fit, inside = jax.device_get(
            _ascend_elbo(optimizer, target, start, fit, key_fit, index, segment, shape)
        )
    if not inside.any():
        raise ValueError(
            "The fit found no region where likelihood and prior are both positive: start inside "
            "the support, at the point that jaxel.feasible_start finds."
        )

    location = unravel(fit.location)
    propose = Partial(from_proposal, normal(fit.factor), location)
    theta, log_weights = weigh(key_draws, target, propose, draws)
    is_inside = np.isfinite(log_weights)
    elbo = float(log_weights[is_inside].mean() + np.log(is_inside.mean()))
    divergence = summarised(theta, log_weights).log_evidence - elbo
    if divergence > MAX_DIVERGENCE:
        warnings.warn(
            f"The variational fit is far from the posterior (divergence {divergence:.2g}). Start "
            "nearer the estimate or raise steps=; if that does not help, use MCMC.",
            stacklevel=2,
        )
    return Variational(
        jax.tree.map(lambda leaf: leaf[is_inside], theta),
        jax.device_get(location),
        np.asarray(fit.factor @ fit.factor.T),
        float(is_inside.mean()),
        elbo,
        divergence,
    )


_ADAM = optax.adam(1.0, *ADAM_DECAYS)


@partial(compiled, static_argnames=("optimizer", "shape"))
def _ascend_elbo(
    optimizer: optax.GradientTransformation,
    target: Target,
    like: PyTree,
    fit: _State,
    rng_key: PRNGKeyArray,
    index: int,
    rates: Array,
    shape: tuple[int, int],
) -> tuple[_State, Array]:
    """Take a step at each rate, and say which of them had a gradient to follow.

    The draws of a step are evaluated as (chunks, lanes), which is their `shape`.
    """
    flat, unravel = ravel_pytree(like)
    draws = math.prod(shape)

    def step(fit: _State, key_and_rate: tuple[PRNGKeyArray, Array]) -> tuple[_State, Array]:
        key, rate = key_and_rate
        noise = jax.random.normal(key, (draws, flat.size), flat.dtype)
        points = fit.location + noise @ fit.factor.T
        values = jax.lax.map(lambda point: target(unravel(point)), points, batch_size=shape[1])
        is_inside = jnp.isfinite(values)
        gradient = _gradient(noise, values.astype(flat.dtype), is_inside)
        origin = jax.tree.map(jnp.zeros_like, gradient)
        updates, state = optimizer.update(gradient, fit.optimiser_state, origin)
        # With too few draws inside the support for a gradient, close in on one that was.
        is_usable = is_inside.sum() > 2
        shift, stretch = (jnp.where(is_usable, rate * update, 0) for update in updates)
        scales = jnp.where(is_usable, jnp.exp(jnp.diagonal(stretch)), 0.5)
        change = jnp.tril(stretch, -1) / flat.size**0.5 + jnp.diag(scales)
        best = points[jnp.argmax(jnp.where(is_inside, values, -jnp.inf))]
        fallback = jnp.where(is_inside.any(), best, fit.fallback)
        location = jnp.where(is_usable, fit.location + fit.factor @ shift, fallback)
        moved = _State(location, fit.factor @ change, state, fallback)
        return choose(rate > 0, moved, fit), is_usable

    keys = jax.random.split(jax.random.fold_in(rng_key, index), len(rates))
    return jax.lax.scan(step, fit, (keys, rates))


def _gradient(noise: Array, values: Array, is_inside: Array) -> tuple[Array, Array]:
    """The gradient of minus the ELBO, in a shift and a triangular stretch of the standardised
    draws.
    """
    inside = is_inside.sum()
    gaps = jnp.where(is_inside, values + (noise**2).sum(axis=1) / 2, 0)
    centred = jnp.where(is_inside, gaps - gaps.sum() / jnp.maximum(inside, 1), 0)
    centred /= jnp.maximum(inside - 1, 1)
    return -centred @ noise, -jnp.tril((noise.T * centred) @ noise)
