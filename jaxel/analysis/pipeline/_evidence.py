"""The marginal likelihood of a fit, and the fingerprint that says which fits it may compare."""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._prior import PriorKind
from jaxel.driver._setup import stacked
from jaxel.formulas.design._times import COX
from jaxel.inference.approximate._importance import (
    importance_sample,
    summarised,
    warn_if_few,
    weigh,
)
from jaxel.inference.search._curvature import widths_along
from jaxel.inference.search.host._mixture import Mode
from jaxel.kernels._target import Target, flat_prior
from jaxel.kernels.moves._mixture import (
    Mixture,
    Modes,
    draw,
    logdensity,
    mixture_of,
    noise_of,
    refitted,
)
from jaxel.likelihood._likelihood import unpadded
from jaxel.likelihood._reach import Reach, confined, is_black_box
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime.compiling._on_host import on_host
from jaxel.runtime.compiling._program import compiled

DRAWS = 20_000
# The proposal is fitted to this many of the posterior's draws.
FITTED_DRAWS = 4000
# The steps of EM that fit it.
FITTING_ROUNDS = 5
# At least this share of the proposals is Cauchy. That keeps the weights bounded in EL's heavy
# tails, and where the likelihood levels off under a prior with Cauchy tails.
CAUCHY_SHARE = 0.25
# A prior counts as proper only if density times distance falls between these two distances, in
# standard errors.
FAR = 1e12, 1e15
# A prior without its constant is integrated in this many rounds of adaptation.
PRIOR_ROUNDS = 6
# The log of that integral is used only if its Monte Carlo error is below this.
MAX_PRIOR_ERROR = 0.05
# The prior is taken as normalised if that log lies within this many of its errors of 0.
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


class Integrand(NamedTuple):
    """What a fit keeps for its evidence: its target, and the draws that shape the proposal."""

    target: Target
    prior_kind: PriorKind
    draws: np.ndarray
    modes: Sequence[Mode] = ()
    model: Model | None = None  # from which `compare` can build the same with more equations

    def __deepcopy__(self, memo: dict) -> "Integrand":
        return self  # nothing changes it, and the traced functions in it cannot be copied

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle as `None`, which a loaded result holds, if a user's function or prior is traced in
        it: JAX cannot pickle a trace."""
        try:
            return _unpickled, (pickle.dumps(tuple(self)),)
        except (pickle.PicklingError, TypeError, AttributeError):  # which, depends on the Python
            return type(None), ()


def _unpickled(fields: bytes) -> Integrand:
    with analysis_scope():  # outside which JAX would round the arrays to float32
        return Integrand(*pickle.loads(fields))


def estimate_evidence(integrand: Integrand, draws: int | None, seed: Any) -> Evidence:
    draws = require_count("draws", DRAWS if draws is None else draws, 2)
    pooled = integrand.draws.reshape(-1, integrand.draws.shape[-1])
    low, median, high = np.quantile(pooled, [0.16, 0.5, 0.84], axis=0)
    errors = np.where(high > low, (high - low) / 2, pooled.std(axis=0))
    modes = integrand.modes or [Mode(median, np.diag(errors), 0.0, 0.0)]
    target = integrand.target
    evenly = pooled[np.linspace(0, len(pooled) - 1, FITTED_DRAWS).astype(int)]
    with analysis_scope():
        constant = _prior_integral(integrand, pooled[-1], errors, seed)
        if is_black_box(target.likelihood, pooled[-1]):
            likelihood = confined(target.likelihood, target.logprior, Reach(pooled[-1]))
            target = target._replace(likelihood=likelihood)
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


def _prior_integral(
    integrand: Integrand, point: np.ndarray, errors: np.ndarray, seed: Any
) -> Evidence:
    """The log of the prior's integral.

    A prior given as a function may lack its constant, or have none.
    """
    if integrand.prior_kind is PriorKind.NORMALISED:
        return Evidence(0.0, 0.0)
    logprior = on_host(integrand.target.logprior)
    for step in (*np.diag(errors), *-np.diag(errors)):
        near, far = (logprior(point + length * step) + np.log(length) for length in FAR)
        if integrand.prior_kind.is_improper or far > near - 0.1:
            raise ValueError(IMPROPER)
    widths = errors * widths_along(logprior, point, np.diag(errors))
    integral = importance_sample(
        Partial(flat_prior),
        integrand.target.logprior,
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


def fingerprint_of(model: Model) -> dict[str, Any]:
    """Digests of how the rows count and of each column that varies. Saved fits hold these.

    A formula adds its response's digest, and the lengths of two fixed vectors' projections on the
    columns that multiply its residuals. Those are equal for two codings of the same equations.
    """
    likelihood = unpadded(replace(model.likelihood, data=model.data))
    sampling = likelihood.sampling
    digests: dict[str, Any] = {
        "scheme": _scheme(model, sampling),
        "columns": column_digests(likelihood.data, sampling.rows),
    }
    if model.design is not None:
        shares = model.design.row_weights
        fixed = np.sin(np.outer([0.7, 1.3], np.arange(sampling.rows)) ** 2) * shares / shares.sum()
        parts = (x[shares > 0] for x in (model.design.y, model.design.trials) if x is not None)
        digests["response"] = _digest(np.concatenate([*parts]) + 0.0)
        digests["span"] = np.linalg.norm(fixed @ multipliers_of(model), axis=1).tolist()
    return digests


def _scheme(model: Model, sampling: SamplingDesign) -> str:
    """Under censoring it names the model of the weights, whose values differ with the terms."""
    design = model.design
    if design is None or design.censored is None:
        return sampling.digest()
    options: dict[str, Any] = design.sampling_options | {"censoring_terms": None}
    plain = sampling_design(sampling.rows, **options)
    marks = {
        " cox": design.censored.model == COX,
        " followed": design.censored.is_followed is not None,
    }
    return plain.digest() + "".join(mark for mark, holds in marks.items() if holds)


def multipliers_of(model: Model) -> np.ndarray:
    """The orthonormal columns by which a formula's equations multiply the residuals."""
    data = model.likelihood.data
    return data.get("z", data["x"])


def column_digests(data: Any, rows: int) -> list[str]:
    leaves = (np.asarray(leaf, float).reshape(rows, -1) for leaf in jax.tree.leaves(data))
    return [_digest(column) for leaf in leaves for column in leaf.T if np.ptp(column)]


def _digest(column: np.ndarray) -> str:
    return hashlib.sha256(column.tobytes()).hexdigest()[:16]
