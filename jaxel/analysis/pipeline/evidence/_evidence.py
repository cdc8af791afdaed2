"""The marginal likelihood of a fit."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._prior import PriorKind
from jaxel.driver._setup import stacked
from jaxel.inference._density import Target, on_host
from jaxel.inference.approximate._importance import (
    importance_sample,
    summarised,
    warn_if_few,
    weigh,
)
from jaxel.inference.host_search._mixture import Mode
from jaxel.inference.search._curvature import widths_along
from jaxel.kernels._algorithm import flat_prior
from jaxel.kernels.moves._mixture import (
    Mixture,
    Modes,
    draw,
    logdensity,
    mixture_of,
    noise_of,
    refitted,
)
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._reach import Reach, confined, is_black_box
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime.compiling._program import compiled

DRAWS = 20_000
# The proposal is fitted in this many rounds, to this many of the posterior's draws.
FITTING_ROUNDS, FITTED_DRAWS = 5, 4000
# At least this share of the proposals is Cauchy. That keeps the weights bounded in EL's heavy
# tails, and where the likelihood levels off under a prior with Cauchy tails.
CAUCHY_SHARE = 0.25
# A prior counts as proper only if density times distance falls between these two distances, in
# standard errors.
FAR = 1e12, 1e15
# A prior without its constant is integrated in this many rounds of adaptation. The result is used
# if its error is below the second number, and is taken as 1 within the third number of errors.
PRIOR_ROUNDS = 6
MAX_PRIOR_ERROR = 0.05
NORMALISED_ERRORS = 4

IMPROPER = (
    "A marginal likelihood needs a proper prior, and this one is improper, or too diffuse to "
    "integrate. Give every parameter a proper prior, best as NumPyro distributions; or with a "
    'formula, pass prior="weak".'
)


class Evidence(NamedTuple):
    """The log of the integral of likelihood ratio times prior, and its Monte Carlo error."""

    log_evidence: float
    mcse: float


class Density(NamedTuple):
    """A posterior over flat coordinates, and its draws."""

    likelihood: Likelihood
    logprior_fn: Callable
    prior_kind: PriorKind
    draws: np.ndarray
    modes: Sequence[Mode] = ()
    model: Model | None = None  # from which `compare` can build the same with more equations

    def __deepcopy__(self, memo: dict) -> "Density":
        return self  # nothing changes it, and the traced functions in it cannot be copied

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle as `None`, which a loaded result holds, if a user's function or prior is traced in
        it: JAX cannot pickle a trace."""
        try:
            return _unpickled, (pickle.dumps(tuple(self)),)
        except (pickle.PicklingError, TypeError, AttributeError):  # which, depends on the Python
            return type(None), ()


def _unpickled(fields: bytes) -> Density:
    with analysis_scope():  # outside which JAX would round the arrays to float32
        return Density(*pickle.loads(fields))


def estimate_evidence(density: Density, draws: int | None, seed: Any) -> Evidence:
    draws = require_count("draws", DRAWS if draws is None else draws, 2)
    pooled = density.draws.reshape(-1, density.draws.shape[-1])
    low, median, high = np.quantile(pooled, [0.16, 0.5, 0.84], axis=0)
    errors = np.where(high > low, (high - low) / 2, pooled.std(axis=0))
    modes = density.modes or [Mode(median, np.diag(errors), 0.0, 0.0)]
    likelihood = density.likelihood
    evenly = pooled[np.linspace(0, len(pooled) - 1, FITTED_DRAWS).astype(int)]
    with analysis_scope():
        constant = _prior_integral(density, pooled[-1], errors, seed)
        if is_black_box(likelihood, pooled[-1]):
            likelihood = confined(likelihood, density.logprior_fn, Reach(pooled[-1]))
        target = Target(likelihood, density.logprior_fn)
        propose = Partial(_from_mixture, _fitted_mixture(stacked(modes), evenly))
        integral = warn_if_few(summarised(*weigh(as_key(seed), target, propose, draws)), "draws=")
    error = float(np.hypot(integral.log_evidence_mcse, constant.mcse))
    return Evidence(integral.log_evidence - constant.log_evidence, error)


@compiled
def _fitted_mixture(modes: Modes, draws: Array) -> Mixture:
    """The proposal, fitted to the draws. Every mode keeps a share, even if the draws missed it."""
    is_new = (draws != jnp.roll(draws, 1, axis=0)).any(axis=1)

    def refit(_: Array, mixture: Mixture) -> Mixture:
        return refitted(mixture, draws, jnp.ones_like(is_new), is_new, 0.5)

    mixture = jax.lax.fori_loop(0, FITTING_ROUNDS, refit, mixture_of(modes))
    return mixture._replace(cauchy_share=jnp.maximum(mixture.cauchy_share, CAUCHY_SHARE))


def _from_mixture(mixture: Mixture, target: Target, rng_key: PRNGKeyArray) -> tuple[Array, Array]:
    theta = draw(mixture, noise_of(rng_key, mixture.location[0]))
    return theta, target(theta) - logdensity(mixture, theta)


def _prior_integral(density: Density, point: np.ndarray, errors: np.ndarray, seed: Any) -> Evidence:
    """The log of the prior's integral.

    A prior given as a function may lack its constant, or have none.
    """
    if density.prior_kind is PriorKind.NORMALISED:
        return Evidence(0.0, 0.0)
    logprior = on_host(density.logprior_fn)
    for step in (*np.diag(errors), *-np.diag(errors)):
        near, far = (logprior(point + length * step) + np.log(length) for length in FAR)
        if density.prior_kind.is_improper or far > near - 0.1:
            raise ValueError(IMPROPER)
    widths = errors * widths_along(logprior, point, np.diag(errors))
    integral = importance_sample(
        Partial(flat_prior),
        density.logprior_fn,
        mean=point,
        covariance=np.where(np.isfinite(widths), widths, errors) ** 2,
        adapt=PRIOR_ROUNDS,
        draws=5 * DRAWS,
        seed=seed,
    )
    if integral.log_evidence_mcse > MAX_PRIOR_ERROR:
        raise ValueError(IMPROPER)
    if abs(integral.log_evidence) < NORMALISED_ERRORS * integral.log_evidence_mcse:
        return Evidence(0.0, integral.log_evidence_mcse)
    return Evidence(integral.log_evidence, integral.log_evidence_mcse)
