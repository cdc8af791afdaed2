"""Find a point at which the likelihood and the prior are both positive."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxel.inference.search._ascent import random_ascent
from jaxel.inference.search.host._evaluator import Evaluator, Points, Vector
from jaxel.inference.search.host._roots import (
    FEWEST_STARTS,
    MOST_STARTS,
    find_estimates,
    gmm_estimates,
    merged,
)
from jaxel.kernels._target import flat_prior
from jaxel.kernels.moves._walk import DISPERSION
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._gauss_newton import GmmPoint
from jaxel.likelihood._layout import Flattened, Layout, require_unknowns
from jaxel.likelihood._likelihood import Likelihood, build_likelihood, problem_at
from jaxel.likelihood._log_likelihood import StackedProblems
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._arguments import generator_of, require_count
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime.compiling._functions import as_pytree, capture_within
from jaxel.runtime.compiling._jaxprs import has_open_work
from jaxel.runtime.compiling._modules import unknowns_of
from jaxel.runtime.compiling._on_host import traced_once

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


def feasible_start(
    moments: Moments,
    data: PyTree,
    guess: PyTree,
    *,
    logprior_fn: Callable[[PyTree], Any] | None = None,
    chains: int | None = None,
    seed: Any = 0,
    **sampling: Any,
) -> PyTree:
    """A parameter at which the likelihood and the prior are both positive, near the estimate.

    The search needs no derivatives, so it serves indicator moments too. It runs on the host and
    raises `ValueError`, with the likely cause, if it finds no such point. Under `jit` or `vmap`,
    use `laplace`.

    Args:
        moments: `moments(row, theta)`, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        guess: Gives the parameter its structure. It may lie far outside the support.
        logprior_fn: Where this is `-inf`, no start is placed.
        chains: Return this many dispersed starts, along a leading axis of every leaf.
        seed: An integer or a JAX key.
        **sampling: `family` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> print(f"{jaxel.feasible_start(lambda row, mu: row - mu, x, 1000.0):.0f}")
        4
    """
    refuse_tracing("feasible_start", "jaxel.laplace(moments, data, logprior_fn, guess).mode")
    layout, flat = Layout.of(guess)
    require_unknowns(flat.size)
    dtype = jnp.result_type(*jax.tree.leaves(unknowns_of(guess)), float)
    likelihood = flattened(build_likelihood(moments, data, **sampling), layout)
    model = search_model(likelihood, Partial(of_flat, as_pytree(logprior_fn or flat_prior), layout))
    model = capture_within(model, lambda call: call(jnp.asarray(flat, dtype)))
    generator = generator_of(seed)
    inside = find_support(model, flat.astype(dtype), generator)
    if chains is not None:
        inside = inside._replace(basis=inside.basis * likelihood.sampling.widening())
        starts = dispersed(model, inside, require_count("chains", chains), generator, dtype)
        return layout.unflatten(jnp.asarray(starts))
    return layout.unflatten(jnp.asarray(inside.point.astype(dtype)))


def flattened(likelihood: Likelihood, layout: Any) -> Likelihood:
    """The same likelihood, of the flat parameter."""
    moments = Flattened(likelihood.moments, layout)
    return Likelihood(moments, likelihood.data, likelihood.sampling)


def of_flat(function: Callable, layout: Layout, flat: Array) -> Any:
    return function(layout.unflatten(flat))


def search_model(likelihood: Likelihood, logprior_fn: Callable) -> ProblemsAndPrior:
    """What the search needs, of a likelihood and a prior that take the flat parameter."""
    return Partial(_problem_and_prior, likelihood, logprior_fn)


def _problem_and_prior(
    likelihood: Likelihood, logprior_fn: Callable, flat: Array
) -> tuple[list[Problem], Array]:
    return [problem_at(likelihood, flat)], logprior_fn(flat)
