"""A posterior mean whose derivative comes from its own draws.

That derivative is `E ∂f + Cov(f, ∂ log density)` (Giordano, Broderick and Jordan, 2018). The
support moves with the data, but the likelihood is zero at its edge, so that adds no term.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxel.inference._derivatives import (
    Inputs,
    OfFlat,
    Question,
    Rule,
    Square,
    answered,
    flat_function,
    search,
)
from jaxel.inference._diagnostics import statistics_of
from jaxel.inference._sample import Plan, flat_sample
from jaxel.inference.search._curvature import slopes_at
from jaxel.inference.search.pure._batches import Batches
from jaxel.inference.search.pure._mass import find_mass
from jaxel.inference.warmup._from_mass import size_of_theta1
from jaxel.kernels._target import LogDensity, Target
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arguments import as_key
from jaxel.runtime.compiling._jaxprs import Jump
from jaxel.runtime.compiling._program import compiled


class PosteriorMean(NamedTuple):
    """What `posterior_mean` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        value: The mean over the draws, shaped like the function's value. It is NaN if the search
            found no support, an improper posterior, or more modes than it can hold.
        mcse: Each entry's Monte Carlo standard error.
        converged: As for `sample`.
    """

    value: PyTree
    mcse: PyTree
    converged: Bool[Array, ""]


class _Draws(NamedTuple):
    points: Float[Array, "chains draws size"]
    errors: Float[Array, " values"]
    mode: Float[Array, " size"]
    basis: Square  # at that mode
    converged: Bool[Array, ""]
    is_found: Bool[Array, ""]


def posterior_mean(
    rng_key: PRNGKeyArray,
    moments: Moments,
    data: PyTree,
    logprior_fn: LogDensity | None,
    guess: PyTree,
    function: Callable[[PyTree], PyTree] | None = None,
    *,
    chains: int = 8,
    draws: int = 500,
    sampler: str = "auto",
    **sampling: Any,
) -> PosteriorMean:
    """The mean of `function(theta)` over the draws of `sample`, with a derivative.

    It is pure, and differentiable by the data, the counts, and any number that the moments, the
    prior or `function` close over. The derivative comes from the same draws, and has a Monte Carlo
    error of its own. By a row's count it is that row's influence.

    The moments, the prior and `function` may all jump. A derivative by a number that moves such a
    jump, as a quantile's response or a uniform prior's bound does, raises an error.

    Args:
        rng_key: A JAX key.
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        function: From theta to an array or a pytree of them. `None` stands for theta itself.
        chains: As in `sample`.
        draws: As in `sample`.
        sampler: As in `sample`.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> mean = jaxel.posterior_mean(jax.random.key(0), jaxel.equations.mean(), x, None, 0.0)
        >>> print(f"{mean.value:.0f}", mean.mcse < 0.05, mean.converged)
        4 True True
    """
    posterior = Target.of(moments, data, logprior_fn, **sampling).captured(guess)
    layout, flat = posterior.flatten(guess)
    model, (of_flat, values) = posterior.flat(layout), flat_function(function, layout, flat)
    plan = Plan(size_of_theta1(model, guess), chains, draws, sampler)
    question = Question(model, of_flat, flat)
    found, (value, mcse) = answered(_posterior_mean, RULE, question, as_key(rng_key), plan)
    return PosteriorMean(values.unflatten(value), values.unflatten(mcse), found.converged)


@search
@compiled
def _posterior_mean(
    question: Question, rng_key: PRNGKeyArray, plan: Plan
) -> tuple[_Draws, tuple[Array, Array]]:
    model, function, guess, _ = question
    mass = find_mass(model, guess)
    run = flat_sample(rng_key, model, mass, plan)
    values = _at_draws(function, run.draws)
    errors = jax.vmap(lambda x: statistics_of(x, None).mcse, in_axes=2)(values)
    errors = jnp.where((values == values[0, 0]).all(axis=(0, 1)), 0, errors).astype(guess.dtype)
    mean = values.mean(axis=(0, 1))
    is_found = mass.is_found & jnp.isfinite(run.draws).all() & jnp.isfinite(mean).all()
    mode, basis = mass.modes.points[0], mass.modes.bases[0]
    found = _Draws(run.draws, errors, mode, basis, run.converged & is_found, is_found)
    return found, (jnp.where(is_found, mean, jnp.nan), jnp.where(is_found, errors, jnp.nan))


def _at_draws(function: OfFlat, points: Array) -> Array:
    """`function` at each draw, as many at a time as there are chains, and so in their memory."""
    return jax.lax.map(jax.checkpoint(jax.vmap(function)), points.swapaxes(0, 1)).swapaxes(0, 1)


def _local(inputs: Inputs, held: Inputs, found: _Draws, may_jump: bool) -> tuple[tuple, tuple]:
    """The draws, weighted as importance samples of the posterior that the inputs now give."""
    logdensities = _at_draws(lambda point: _change(inputs.logposterior(point)), found.points)
    weights = jax.nn.softmax(logdensities.ravel())
    values = _at_draws(inputs.function, found.points).reshape(len(weights), -1)
    # Centring first keeps a large mean from rounding the covariance away.
    values -= jax.lax.stop_gradient(values.mean(axis=0))
    mean = matmul(weights, values)
    variance = matmul(weights, (values - mean) ** 2)
    errors = found.errors * jnp.exp(_change(jnp.log(variance + (variance == 0))) / 2)
    if not may_jump:
        return (mean, errors), (True, True)
    fixed = jax.lax.stop_gradient(held)
    is_smooth = _is_smooth_at(Batches(Target(fixed.likelihood, fixed.logprior)), found)
    return (mean, errors), (is_smooth, is_smooth)


@jax.jit
def _is_smooth_at(at: Batches, found: _Draws) -> Bool[Array, ""]:
    return slopes_at(at, found.mode, found.basis, found.is_found)[2]


@jax.custom_jvp
def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`, which reverse mode then computes only once."""
    return jnp.where(False, value, 0)  # `zeros_like` would lose the lanes of a `vmap`


_change.defjvp(lambda primals, tangents: (_change(*primals), tangents[0]))


def _check(inputs: Inputs, moves: Any) -> dict[str, Any]:
    jump = inputs.moments.function.jump(moves.moments.function.values)
    if jump is Jump.CERTAIN or (jump and inputs.moments.is_smooth is False):
        raise ValueError(
            "These moments jump at a place that the differentiated input moves, and the draws "
            "cannot show that derivative. Smooth them, as jaxel.equations.quantile does with a "
            "`bandwidth`; or differentiate by the counts or the prior alone."
        )
    if inputs.logprior.jump(moves.logprior.values) >= Jump.POSSIBLE:
        raise ValueError(
            "The prior has a bound or a jump that the differentiated input moves, and the draws "
            "cannot show that derivative. Give a prior with fixed bounds to a share, and multiply "
            "by the bound within the moments and `function`. If the prior is in fact continuous, "
            "write it with jnp.maximum, jnp.clip or jnp.abs."
        )
    if inputs.function.jump(moves.function.values) >= Jump.POSSIBLE:
        raise ValueError(
            "`function` jumps at a place that the differentiated input moves, and the draws cannot "
            "show that derivative. Smooth the step with jax.nn.sigmoid. If it is in fact "
            "continuous, write it with jnp.maximum, jnp.clip or jnp.abs."
        )
    return {"may_jump": bool(jump) and not inputs.moments.is_smooth}


RULE = Rule(_local, _check)
