"""The marginal likelihood of a fit, and what tells whether two of them can be compared."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxel.inference._density import flat_prior, on_host
from jaxel.inference.approximate._importance import importance_sample
from jaxel.inference.search._approximation import prior_widths
from jaxel.likelihood._likelihood import Likelihood

DRAWS = 20_000
# A proper prior's mass between these distances and twice them falls, in standard errors.
FAR = 1e12, 1e15
# The prior's own integral: rounds of adaptation, the error up to which it is of use, and the
# number of errors within which the prior is taken to be normalised already.
PRIOR_ROUNDS = 6
MAX_PRIOR_ERROR = 0.05
NORMALISED_ERRORS = 4

_IMPROPER = (
    "A marginal likelihood needs a proper prior, and this one is improper, or too diffuse to "
    "integrate. Give every parameter a proper prior, best as NumPyro distributions."
)


class Evidence(NamedTuple):
    """The log of the integral of likelihood ratio times prior, and its Monte Carlo error."""

    log_evidence: float
    mcse: float


class Density(NamedTuple):
    """A posterior over flat coordinates, and its draws."""

    likelihood: Likelihood
    logprior_fn: Callable
    prior_kind: str
    draws: np.ndarray


def estimate_evidence(density: Density, draws: int | None, seed: Any) -> Evidence:
    pooled = density.draws.reshape(-1, density.draws.shape[-1])
    mean, covariance = pooled.mean(axis=0), np.atleast_2d(np.cov(pooled.T))
    with jax.enable_x64(True):
        constant = _prior_integral(density, pooled[-1], np.sqrt(np.diag(covariance)), seed)
        found = importance_sample(
            density.likelihood,
            density.logprior_fn,
            mean=mean,
            covariance=covariance,
            draws=DRAWS if draws is None else draws,
            seed=seed,
        )
    error = float(np.hypot(found.log_evidence_mcse, constant.mcse))
    return Evidence(found.log_evidence - constant.log_evidence, error)


def fingerprint_of(likelihood: Likelihood) -> dict[str, Any]:
    """Digests of how the rows count, and of each column that varies."""
    sampling = likelihood.sampling
    design = sampling.rows, sampling.units, sampling.blocks, sampling.family_name
    arrays = b"".join(np.asarray(leaf, float).tobytes() for leaf in jax.tree.leaves(sampling))
    columns = [
        column
        for leaf in jax.tree.leaves(likelihood.data)
        for column in np.asarray(leaf, float).reshape(sampling.rows, -1).T
    ]
    return {
        "scheme": _digest(repr(design).encode() + arrays),
        "columns": [_digest(column.tobytes()) for column in columns if np.ptp(column)],
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _prior_integral(density: Density, point: np.ndarray, errors: np.ndarray, seed: Any) -> Evidence:
    """A prior given as a function may lack its constant, or have none."""
    if density.prior_kind == "normalised":
        return Evidence(0.0, 0.0)
    logprior = on_host(density.logprior_fn)
    for step in (*np.diag(errors), *-np.diag(errors)):
        near, far = (logprior(point + length * step) + np.log(length) for length in FAR)
        if density.prior_kind == "flat" or far > near - 0.1:
            raise ValueError(_IMPROPER)
    widths = errors * prior_widths(logprior, point, np.diag(errors))
    found = importance_sample(
        Partial(flat_prior),
        density.logprior_fn,
        mean=point,
        covariance=np.where(np.isfinite(widths), widths, errors) ** 2,
        adapt=PRIOR_ROUNDS,
        draws=5 * DRAWS,
        seed=seed,
    )
    if found.log_evidence_mcse > MAX_PRIOR_ERROR:
        raise ValueError(_IMPROPER)
    if abs(found.log_evidence) < NORMALISED_ERRORS * found.log_evidence_mcse:
        return Evidence(0.0, found.log_evidence_mcse)
    return Evidence(found.log_evidence, found.log_evidence_mcse)
