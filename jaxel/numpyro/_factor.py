"""An EL factor in a NumPyro model, and the joint search for its support.

A model may call a factor under a `jax.vmap` of its own. NumPyro's handlers stand outside that
`vmap`, so a site's value must be gathered from its lanes before they see it. A `vmap` outside the
handlers, as over chains, must be left alone.
"""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_feasible, init_to_median
from numpyro.primitives import _PYRO_STACK

from jaxel.inference.search.host._support import NoSupportError, dispersed, find_support
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._likelihood import build_likelihood, problem_at
from jaxel.likelihood._log_likelihood import StackedProblems, grouped_likelihood
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._transformations import current_trace
from jaxel.runtime.compiling._functions import as_pytree, capture_within

# The number of starts among which chains choose.
POOL = 32

# While a search runs the model, each factor leaves its problem here and solves nothing.
_problems: ContextVar[list[Problem | StackedProblems] | None] = ContextVar("problems", default=None)


def factor(
    name: str, moments: Moments, data: PyTree, theta: PyTree, *, groups: Any = None, **sampling: Any
) -> None:
    """Add the EL log ratio at `theta` to the density of the enclosing NumPyro model.

    Outside the support it is `-inf` with a zero gradient, so start with `init_to_support`.
    Indicator moments have a zero gradient everywhere: sample them with `jaxel.fit`, not NUTS.

    With `groups`, or under `jax.vmap` in the model, it adds the sum of the groups' log ratios.
    Inside a `numpyro.plate` it raises `ValueError`, since the plate would count it many times.

    Args:
        name: The factor's site.
        moments: `moments(row, theta)`, or a ready equation.
        data: A pytree of arrays with the rows on the first axis.
        theta: Any pytree made from the model's latent sites.
        groups: For each row, its group's code from 0. Every leaf of theta then has a first axis of
            groups, and a row sees its own.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import numpyro, jaxel
        >>> def model(x):
        ...     mu = numpyro.sample("mu", numpyro.distributions.Normal(0, 100))
        ...     jaxel.numpyro.factor("el", lambda row, mu: row - mu, x, mu)
    """
    if groups is None:
        likelihood: Any = build_likelihood(moments, data, **sampling)
    else:
        likelihood = grouped_likelihood(moments, data, groups, **sampling)
    if (problems := _problems.get()) is None:
        with_all_lanes(partial(_add_site, name), likelihood(theta))
    elif groups is None:
        with_all_lanes(partial(_add_problems, problems, 0), problem_at(likelihood, theta))
    else:
        for batch in likelihood.problems(theta):
            with_all_lanes(partial(_add_problems, problems, 1), batch.stacked)


def _add_site(name: str, log_ratios: Array, axes: int) -> None:
    with handlers.trace() as sites:
        numpyro.factor(name, log_ratios.sum())
    for plate in (frame for site in sites.values() for frame in site["cond_indep_stack"]):
        if plate.size > 1:
            raise ValueError(
                f"The factor {name!r} is inside the plate {plate.name!r}, which would count it "
                f"{plate.size} times. It is the likelihood of all its rows: call it outside the "
                "plate. For one likelihood a group, pass groups=."
            )


def _add_problems(problems: list, own_axes: int, stacked: Problem, axes: int) -> None:
    """The lanes of all leading axes become one batch, whose solver is compiled once."""
    if axes := axes + own_axes:
        flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, axes), stacked)
    problems.append(StackedProblems(flat) if axes else stacked)


def init_to_support(model: Callable, *args: Any, **kwargs: Any) -> Callable:
    """An init strategy whose starts are dispersed, and inside the support of every EL factor.

    NumPyro's own strategies see one site at a time. This searches all continuous sites jointly,
    now, and raises `ValueError` if it finds no such start.

    Args:
        model: A NumPyro model that calls `factor`.
        *args: The model's arguments, as you will pass them to `MCMC.run`.
        **kwargs: Its keyword arguments.

    Examples:
        >>> import numpy as np, numpyro, jaxel
        >>> def model(x):
        ...     mu = numpyro.sample("mu", numpyro.distributions.Normal(0, 100))
        ...     jaxel.numpyro.factor("el", lambda row, mu: row - mu, x, mu)
        >>> start = jaxel.numpyro.init_to_support(model, np.array([51.0, 52, 53, 54, 60]))
        >>> kernel = numpyro.infer.NUTS(model, init_strategy=start)
    """

    def run(value_at: Callable) -> tuple[dict[str, dict], list]:
        problems: list[Problem | StackedProblems] = []
        token = _problems.set(problems)
        try:
            given = handlers.substitute(handlers.seed(model, 0), substitute_fn=value_at)
            return handlers.trace(given).get_trace(*args, **kwargs), problems
        finally:
            _problems.reset(token)

    def run_at(flat: Array) -> tuple[dict[str, dict], list]:
        free = unravel(flat)
        return run(lambda site: _transform(site)(free[site["name"]]) if _is_latent(site) else None)

    def problems_and_prior(flat: Array) -> tuple[list, Array]:
        sites, problems = run_at(flat)
        samples = [site for site in sites.values() if site["type"] == "sample"]
        return problems, jnp.asarray(
            sum(site["fn"].log_prob(site["value"]).sum() for site in samples)
        )

    def values_at(flat: Any) -> dict[str, Array]:
        return {name: site["value"] for name, site in run_at(flat)[0].items() if _is_latent(site)}

    sites, problems = run(_first_value)
    free = {name: _transform(s).inv(s["value"]) for name, s in sites.items() if _is_latent(s)}
    if not problems or not free:
        raise ValueError(
            "The model needs a continuous latent site and a call of jaxel.numpyro.factor: without "
            "them, use one of NumPyro's own init strategies."
        )
    guess, unravel = ravel_pytree(free)
    searched = capture_within(as_pytree(problems_and_prior), lambda call: call(guess))
    generator = np.random.default_rng(0)
    try:
        support = find_support(searched, guess, generator)
    except NoSupportError as error:
        if not any(isinstance(problem, StackedProblems) for problem in problems):
            raise
        raise NoSupportError(
            f"{error} Every group must meet them on its own rows, which one with few distinct "
            'values cannot: drop its rows, or use family="adjusted".'
        ) from None
    # A site that no equation involves keeps a step of 1, which suits its unconstrained scale.
    starts = dispersed(searched, support, POOL, generator, guess.dtype)
    return partial(
        _from_pool,
        pool=jax.device_put(jax.vmap(values_at)(starts)),
        first=next(iter(free)),
        pick=[0],
    )


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not (site["is_observed"] or site["fn"].support.is_discrete)


def _transform(site: dict) -> Any:
    return biject_to(site["fn"].support)


def _first_value(site: dict) -> Array | None:
    """The prior's median, or where a diffuse prior's draws overflow, any allowed value."""
    if not _is_latent(site):
        return None
    median = init_to_median(site)
    return median if (abs(_transform(site).inv(median)) < 1e30).all() else init_to_feasible(site)


def _from_pool(site: dict, *, pool: dict[str, Array], first: str, pick: list) -> Array | None:
    """A site's starting value. Sites come in order, so the first picks the start for them all."""
    if site["type"] != "sample" or site["name"] not in pool:
        return None
    if site["name"] == first and site["kwargs"].get("rng_key") is not None:
        pick[0] = jax.random.randint(site["kwargs"]["rng_key"], (), 0, POOL)
    return pool[site["name"]][pick[0]]


def with_all_lanes(function: Callable[[PyTree, int], None], values: PyTree) -> None:
    """Call `function(values, axes)` once, with a leading axis for each `vmap` inside the model."""

    def gather(values: PyTree, axes: int) -> None:
        if axes == levels:
            function(values, axes)
            calls.append(axes)
            return
        identity = custom_vmap(lambda values: values)

        @identity.def_vmap
        def outside(lanes: int, is_batched: list, values: PyTree) -> tuple[PyTree, PyTree]:
            def spread(has_lanes: bool, leaf: jax.Array) -> jax.Array:
                return leaf if has_lanes else jax.lax.broadcast(leaf, (lanes,))

            gather(jax.tree.map(spread, is_batched[0], values), axes + 1)
            return values, is_batched[0]

        identity(values)

    calls: list[int] = []
    levels = _vmaps_inside_the_model()
    gather(values, 0)
    if not calls:
        raise ValueError(
            "jaxel.numpyro.factor is under a jax.vmap that maps over neither its data nor its "
            "parameter, so it is unclear how often it should count: call it outside that vmap."
        )


def _vmaps_inside_the_model() -> int:
    """How many `vmap`s began after the innermost handler did.

    Neither JAX nor NumPyro has a public way to ask, so this reads the call stack and NumPyro's
    handlers.
    """
    handlers = [handler for handler in _PYRO_STACK if not isinstance(handler, numpyro.plate)]
    frame, count = inspect.currentframe(), 0
    while frame is not None and handlers and current_trace() == "BatchTrace":
        name = frame.f_code.co_name
        if name == "__call__" and frame.f_locals.get("self") is handlers[-1]:
            return count
        count += name == "vmap_f" and frame.f_globals["__name__"].startswith("jax.")
        frame = frame.f_back
    return 0
