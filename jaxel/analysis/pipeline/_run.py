"""From a checked likelihood and prior to draws: find the support, pick a sampler, and run it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.analysis.estimation._ratio_tests import overidentification
from jaxel.analysis.pipeline._evidence import Density, fingerprint_of
from jaxel.analysis.pipeline._inputs import identified_maximum, require_enough_equations
from jaxel.analysis.pipeline._priors import Prior
from jaxel.analysis.pipeline._sampling_checks import warn_if_prior_swamps
from jaxel.inference._density import on_host
from jaxel.inference.mcmc._sampling import RunOptions
from jaxel.inference.mcmc._trajectories import HAMILTONIAN
from jaxel.inference.mcmc._tuned_run import run_two_step
from jaxel.inference.mcmc._warmup import RANDOM_WALK, TWO_STEP
from jaxel.inference.search._approximation import (
    DISTANCES,
    LogPrior,
    far_levels,
    normal_approximation,
)
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._start import flattened, search_model
from jaxel.inference.search._support import find_support, whitener_of
from jaxel.kernels._centres import CentreRule
from jaxel.kernels._two_step import Position, TwoStepModel
from jaxel.likelihood._equation import Equation, Split
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood._likelihood import Likelihood
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._warnings import warn

SAMPLERS = {
    "two_step": TWO_STEP,
    "independence": TWO_STEP,
    "hamiltonian": HAMILTONIAN,
    "walk": RANDOM_WALK,
}
# From this many parameters independence proposals are rejected too often to beat trajectories.
MANY_PARAMETERS = 24
# A likelihood that levels off less than this below its top leaves the tails to the prior.
SHALLOW_FALL = 10.0
# The log of the posterior's share, beside the mode's, at which a far tail matters.
TAIL_SHARE = np.log(0.01)


def run_fit(
    likelihood: Likelihood,
    equations: int,
    prior: Prior,
    names: list[str],
    sampler: str,
    options: RunOptions,
    notes: list[str],
) -> dict[str, Any]:
    """The fields of a `Fit`. Call it inside a float64 scope."""
    if sampler != "auto" and sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}: choose auto, {', '.join(SAMPLERS)}.")
    coordinates, generator = prior.coordinates, generator_of(options.seed)
    require_enough_equations(equations, coordinates.size)
    warn_if_prior_swamps(likelihood.sampling, equations, notes)
    if len(names) != coordinates.size:
        names = [f"free coordinate {entry}" for entry in range(coordinates.size)]

    flat, logprior = flattened(likelihood, coordinates), on_host(prior.logdensity)
    inside = find_support(search_model(flat, prior.logdensity), prior.guess, generator)
    maximum = identified_maximum(flat, inside, generator, names)
    anchor, covariance = normal_approximation(maximum, logprior, inside.point)
    _check_tails(maximum, logprior, anchor, prior.kind, names, notes)

    first = _first_size(likelihood.moments, prior)
    sampler = _chosen(sampler, first, maximum)
    cut = {"two_step": first, "hamiltonian": len(anchor)}.get(sampler, 0)
    position = anchor[:cut], anchor[cut:]
    run = run_two_step(
        _two_step_model(likelihood, prior, position, covariance),
        position,
        covariance,
        options,
        equations=equations,
        screened=not maximum.is_smooth and SAMPLERS[sampler] is TWO_STEP,
        sampler=SAMPLERS[sampler],
    )
    return {
        "draws": coordinates.unflatten(run.theta),
        "sampler": run.sampler,
        "moves": run.moves,
        "notes": notes + run.notes,
        "estimate": jax.tree.map(np.asarray, coordinates.unflatten(maximum.top)),
        "weights": maximum.weights(),
        "equations": maximum.rank,
        "fingerprint": fingerprint_of(likelihood),
        "density": Density(flat, prior.logdensity, prior.kind, run.theta),
        **overidentification(maximum),
    }


def _first_size(moments: Equation, prior: Prior) -> int:
    """The size of theta1, or 0 where the moments give no split into two steps."""
    if not isinstance(moments, Split) or moments.g is None or moments.h is None:
        return 0
    theta1 = prior.coordinates.layout.unflatten(prior.guess)[0]
    return sum(leaf.size for leaf in jax.tree.leaves(theta1)) % len(prior.guess)


def _chosen(sampler: str, first: int, maximum: Maximum) -> str:
    if sampler == "two_step" and not first:
        raise ValueError(
            "Two-step moves need jaxel.Split(g, h) with parameters in both parts: pass one, or "
            'use sampler="auto".'
        )
    if sampler == "hamiltonian" and not maximum.is_smooth:
        raise ValueError(
            "The moments jump, as indicators do, so Hamiltonian moves would follow a zero or "
            'wrong gradient: use sampler="auto", or smooth the moments.'
        )
    if sampler != "auto":
        return sampler
    is_large = maximum.is_smooth and len(maximum.top) >= MANY_PARAMETERS
    return "two_step" if first else "hamiltonian" if is_large else "independence"


def _two_step_model(
    likelihood: Likelihood, prior: Prior, anchor: Position, covariance: np.ndarray
) -> TwoStepModel:
    moments, coordinates, (theta1, theta2) = likelihood.moments, prior.coordinates, anchor
    centre = Partial(_fixed_centre, theta2)
    if len(theta1) and len(theta2):
        assert isinstance(moments, Split) and moments.g and moments.h
        h = Flattened(moments.h, coordinates, "h")
        split = Split(Flattened(moments.g, coordinates, "g"), h)
        errors = np.linalg.cholesky(covariance[len(theta1) :, len(theta1) :])
        centre = Partial(_newton_centre, h, theta2, _inverse_slope(likelihood, h, anchor, errors))
    else:
        whole = Flattened(moments, coordinates)
        split = Split(whole, None) if len(theta1) else Split(None, whole)
    model = TwoStepModel(
        Likelihood(split, likelihood.data, likelihood.sampling),
        Partial(_joined_prior, prior.logdensity),
        CentreRule(theta2, centre),
    )
    return jax.device_put(model)


def _joined_prior(logdensity: Callable, position: Position) -> Array:
    return logdensity(jnp.concatenate(position))


def _fixed_centre(theta2: Array, weights: Array, data: PyTree, theta1: Array) -> Array:
    return theta2


def _newton_centre(
    h: Equation, theta2: Array, inverse: Array, weights: Array, data: PyTree, theta1: Array
) -> Array:
    """One Newton step to the MCELE, with a frozen slope. For a mean or a variance it is exact."""
    return theta2 - inverse @ h.matrix(data, theta1, theta2).total(weights)


def _inverse_slope(
    likelihood: Likelihood, h: Equation, anchor: Position, errors: np.ndarray
) -> np.ndarray:
    """From a change of h's mean to one of theta2, by secants a standard error each way."""
    gram, slopes = jax.device_get(_secants(likelihood, h, anchor, errors))
    whitener = whitener_of(gram)
    return errors @ np.linalg.pinv(whitener @ np.nan_to_num(slopes, posinf=0, neginf=0)) @ whitener


@jax.jit
def _secants(
    likelihood: Likelihood, h: Equation, anchor: Position, errors: Array
) -> tuple[Array, Array]:
    weights = likelihood.sampling.row_weights(None, errors.dtype)

    def at(step: Array) -> Any:
        return h.matrix(likelihood.data, anchor[0], anchor[1] + step)

    slopes = jax.lax.map(lambda s: (at(s).total(weights) - at(-s).total(weights)) / 2, errors.T)
    return at(0 * anchor[1]).gram(weights), slopes.T


def _check_tails(
    maximum: Maximum,
    logprior: LogPrior,
    anchor: np.ndarray,
    prior_kind: str,
    names: list[str],
    notes: list[str],
) -> None:
    """Where the likelihood levels off, the prior alone decides how much mass lies far out."""
    at_mode = logprior(anchor) + maximum.value(anchor) - maximum.height
    doubtful = []
    for entry, points, falls in far_levels(maximum):
        priors = np.array([logprior(point) for point in points])
        is_improper = priors[-1] + np.log(DISTANCES[-1]) >= priors[-2] + np.log(DISTANCES[-2])
        is_improper &= priors[-1] > -np.inf
        if is_improper and prior_kind == "flat":
            raise ValueError(
                f"Far from the estimate of {names[entry]} the log ratio levels off at "
                f"{-falls[-1]:.1f}, so with a flat prior the posterior is improper. Pass a proper "
                "prior."
            )
        share = np.nanmax(priors - falls + np.log(DISTANCES)) - at_mode
        if is_improper or falls[-1] < SHALLOW_FALL or share > TAIL_SHARE:
            doubtful.append((falls[-1], names[entry], is_improper))
    if doubtful and maximum.likelihood.sampling.family_name != "adjusted":
        fall, name, is_improper = min(doubtful)
        holds = "The prior does not fall there either, so the posterior is improper."
        if not is_improper:
            holds = "The prior alone holds the tails in, as with weak instruments."
        warn(
            f"Far from the estimate of {name} the log ratio levels off at {-fall:.1f}. {holds} "
            "Use a proper prior that you believe, and see how the result changes with it.",
            notes,
        )
