"""Find a point at which the likelihood and the prior are both positive."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.inference._density import traced_once
from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._optimise import Vector, random_ascent
from jaxel.inference.host_search._roots import (
    FEWEST_STARTS,
    MOST_STARTS,
    find_estimates,
    gmm_estimates,
    merged,
)
from jaxel.kernels.moves._walk import DISPERSION
from jaxel.likelihood._gauss_newton import GmmPoint
from jaxel.likelihood._log_likelihood import StackedProblems
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.compiling._jaxprs import has_open_work

# A flat vector -> the problems that must all be feasible there, and the log prior.
ProblemsAndPrior = Callable[
    [Float[Array, " size"]], tuple[Sequence[Problem | StackedProblems], Any]
]


class ScaledPoint(NamedTuple):
    """A point, and as the columns of `basis`, steps of about one standard error from it."""

    point: Vector
    basis: Float[np.ndarray, "size size"]


class NoSupportError(ValueError):
    """The search found no point with a positive likelihood and prior."""


class _WithinPrior(NamedTuple):
    """Totals that are NaN wherever the prior is zero, so that Gauss-Newton steps keep to it."""

    evaluator: Evaluator

    def totals(self, points: Points, is_needed: Any = True) -> np.ndarray:
        is_allowed = self.evaluator.logprior(points) > -np.inf
        return self.evaluator.totals(points, is_needed & is_allowed)

    def whitener(self, points: Points, ridge: Any = 0.0, is_needed: Any = True) -> np.ndarray:
        return self.evaluator.whitener(points, ridge, is_needed)


def inside_support(
    evaluator: Evaluator,
    estimates: Sequence[GmmPoint],
    starts: Points,
    generator: np.random.Generator,
) -> ScaledPoint:
    """A point near an estimate with a positive likelihood and prior. Raises `NoSupportError`."""

    def first_inside(candidates: Sequence[GmmPoint]) -> ScaledPoint | None:
        inside = (
            candidate
            for candidate in candidates
            if evaluator.logposterior(candidate.point) > -np.inf
        )
        return next((ScaledPoint(candidate.point, candidate.basis) for candidate in inside), None)

    if not estimates:
        raise NoSupportError(
            "The moments are NaN or infinite at the guess and at every point tried near it: check "
            "the data, and give a guess at which the moment function is defined."
        )
    if supported := first_inside([estimate for estimate in estimates if estimate.is_converged]):
        return supported
    # The support may lie beside the estimate, or the prior rule the estimate out.
    centre, basis = estimates[0][:2]
    if evaluator.is_huge and evaluator.logposterior(starts[0]) > -np.inf:
        return ScaledPoint(starts[0], basis)
    radii = np.geomspace(0.1, 1e4, 3000)[:, None]
    shells = centre + radii * generator.normal(size=(len(radii), len(centre))) @ basis.T
    nearest = np.vstack([centre, shells])
    nearest = np.vstack([nearest[evaluator.logprior(nearest) > -np.inf][:2], starts])
    allowed = _WithinPrior(evaluator)
    bounded = merged(evaluator, gmm_estimates(allowed, nearest[:MOST_STARTS]))
    if supported := first_inside([*bounded, *estimates]):
        return supported
    white = evaluator.whitener(centre)

    def score(point: Vector) -> float:
        if evaluator.logposterior(point) > -np.inf:
            return np.inf
        return float(np.fmax(-np.sum((white @ allowed.totals(point)) ** 2), -np.inf))

    for candidate in bounded[:FEWEST_STARTS]:
        point, value = random_ascent(score, candidate.point, basis, generator)
        if value == np.inf:
            return ScaledPoint(point, basis)
    if np.isfinite(evaluator.log_ratio(np.array([estimate.point for estimate in estimates]))).any():
        raise NoSupportError(
            "The prior and the likelihood's support do not meet: no point was found where both "
            "are positive. Widen the prior or the constraints, or give a guess that lies in both."
        )
    raise NoSupportError(
        "No parameter was found at which positive weights on the rows meet the equations. They "
        "may contradict one another or be too many for the rows: check them, or improve the guess."
    )


def find_support(
    model: ProblemsAndPrior, guess: Any, generator: np.random.Generator
) -> ScaledPoint:
    """A point where every problem is feasible and the prior is positive, near a GMM estimate.

    Of several roots it takes the one that the guess leads to. The model is evaluated in the dtype
    of `guess`. Raises `NoSupportError`.
    """
    evaluator, starts = _evaluator(model, guess), np.asarray(guess, float)[None]
    with np.errstate(all="ignore"):
        estimates = gmm_estimates(evaluator, starts)
        is_root = estimates and estimates[0].is_converged and estimates[0].statistic < 1
        if not (is_root and evaluator.logposterior(estimates[0].point) > -np.inf):
            estimates = find_estimates(evaluator, starts, generator)
        return inside_support(evaluator, estimates, starts, generator)


def dispersed(
    model: ProblemsAndPrior,
    centre: ScaledPoint,
    chains: int,
    generator: np.random.Generator,
    dtype: Any,
) -> Float[np.ndarray, "chains size"]:
    """Starts inside the support, spread more widely than the posterior where it allows."""
    evaluator = _evaluator(model, centre.point.astype(dtype))
    points, rest = np.tile(centre.point, (chains, 1)), np.arange(chains)
    for scale in DISPERSION * 0.8 ** np.arange(100):
        tried = centre.point + scale * generator.normal(size=points[rest].shape) @ centre.basis.T
        with np.errstate(all="ignore"):
            is_inside = evaluator.logposterior(tried) > -np.inf
        points[rest[is_inside]], rest = tried[is_inside], rest[~is_inside]
        if not len(rest):
            break
    return points.astype(dtype)


def _evaluator(model: ProblemsAndPrior, guess: Any) -> Evaluator:
    model = as_pytree(model)
    problems, guess = Partial(_part, model), np.asarray(guess)
    is_black_box = has_open_work(jax.make_jaxpr(traced_once)(problems, guess).jaxpr)
    return Evaluator(problems, Partial(_prior, model), guess, is_black_box=is_black_box)


def _part(model: ProblemsAndPrior, point: Array) -> Sequence[Problem | StackedProblems]:
    return model(point)[0]


def _prior(model: ProblemsAndPrior, point: Array) -> Any:
    return model(point)[1]
