"""Warm-up for the public kernels, in the form of BlackJAX's `window_adaptation`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxel.inference.warmup import _jumps
from jaxel.inference.warmup._from_guess import run_from_guess, size_of_theta1
from jaxel.kernels._centres import Centre, CentreRule
from jaxel.kernels._metropolis import LogPrior, MetropolisState, TreePosterior, metropolis
from jaxel.kernels._two_step import TwoStepModel, two_step
from jaxel.kernels.moves._two_step import TwoStepMove
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._reversible_jump import reversible_jump
from jaxel.kernels.selection._tuning import precision_of
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._layout import Layout
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.compiling._program import compiled
from jaxel.runtime.placement._data_sets import lanes_in_turn
from jaxel.runtime.placement._meshes import on_any_mesh

# The number of chains that tune `metropolis` or `two_step` together, as in an analysis.
CHAINS = 8
# The arguments of `two_step` that warm-up chooses, or has no use for.
TUNED = "guess", "q1", "q2", "persistence", "several_roots"


class AdaptationInfo(NamedTuple):
    """Read it by attribute: the order of its fields may change.

    Attributes:
        is_found: False if no start was found, or if the search found an improper posterior or
            more modes than it can hold. The state and the parameters are then not to be used.
        steps: The moves that each chain of the warm-up made.
    """

    is_found: Bool[Array, ""]
    steps: Int[Array, ""]


def adaptation(algorithm: Callable, *model: Any, **options: Any) -> AdaptationAlgorithm:
    """Find a start for a kernel, and tune it: the warm-up of the analyses, as a pure function.

    `(state, parameters), info = adaptation(...).run(rng_key, guess)` runs under `jit`, and under
    `vmap` over keys, data sets, guesses and a prior's numbers. The guess may lie outside the
    support, and `reversible_jump` takes none. `run` also takes `num_steps`; by default it goes on
    until the chains have learnt the posterior's shape.

    `state` is one chain's, and `parameters` is a dict of pytrees. Build the kernel from the same
    model and options, and `**parameters`. Check `info.is_found` first.

    Args:
        algorithm: `jaxel.metropolis`, `jaxel.two_step` or `jaxel.reversible_jump`.
        *model: The algorithm's positional arguments.
        **options: Its options, but for those that are tuned. For `metropolis` there is also
            `sampler`, as in `fit`, which the kernel does not take.

    Examples:
        >>> import jax, numpy as np, jaxel
        >>> from jaxel.equations import mean, variance
        >>> model = mean(), variance(), np.random.default_rng(0).normal(size=50), lambda pair: 0.0
        >>> warm_up = jaxel.adaptation(jaxel.two_step, *model)
        >>> (state, parameters), info = warm_up.run(jax.random.key(0), (5.0, 5.0))
        >>> state, _ = jaxel.two_step(*model, **parameters).step(jax.random.key(1), state)
        >>> print(info.is_found, sorted(parameters))
        True ['guess', 'q1', 'q2']
    """
    if algorithm is metropolis:
        return AdaptationAlgorithm(_of_metropolis(*model, **options))
    if algorithm is two_step:
        return AdaptationAlgorithm(_of_two_step(*model, **options))
    if algorithm is reversible_jump:
        return AdaptationAlgorithm(_of_reversible_jump(*model, **options))
    raise ValueError(
        "adaptation tunes only jaxel.metropolis, jaxel.two_step and jaxel.reversible_jump: pass "
        "one of those functions itself. For BlackJAX's kernels, use its own window_adaptation."
    )


def _of_metropolis(
    moments: Moments, data: PyTree, logprior_fn: LogPrior, *, sampler: str = "auto", **sampling: Any
) -> Callable:
    posterior = TreePosterior.of(moments, data, logprior_fn, **sampling)

    def run(rng_key: PRNGKeyArray, guess: PyTree, num_steps: int | None = None) -> tuple:
        steps = _checked(num_steps)
        return _tuned_cycle(as_key(rng_key), posterior, guess, sampler=sampler, steps=steps)

    return run


def _of_two_step(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: LogPrior,
    *,
    centre: Centre | None = None,
    early_rejection: bool = True,
    **sampling: Any,
) -> Callable:
    if given := [name for name in TUNED if name in sampling]:
        raise ValueError(
            f"adaptation chooses two_step's proposals and its guess, so it takes no `{given[0]}`: "
            "drop that, and pass a guess of (theta1, theta2) to `run`."
        )
    posterior = TreePosterior.of(Split(g, h), data, logprior_fn, **sampling)
    centre = centre and as_pytree(centre)

    def run(rng_key: PRNGKeyArray, guess: PyTree, num_steps: int | None = None) -> tuple:
        if not isinstance(guess, tuple | list) or len(guess) != 2:
            raise ValueError("The guess for two_step is a pair: pass (theta1, theta2).")
        steps = _checked(num_steps)
        return _tuned_proposals(as_key(rng_key), posterior, centre, tuple(guess), steps=steps)

    return run


def _of_reversible_jump(
    X: Any,
    y: Any,
    *,
    paper: bool = False,
    prior_scale: float = 1.0,
    early_rejection: bool = True,
    **options: Any,
) -> Callable:
    model, precision = reversible_jump.build_model(X, y, **options), precision_of(prior_scale)

    def run(rng_key: PRNGKeyArray, *, num_steps: int | None = None) -> tuple:
        steps = _checked(num_steps) or _jumps.usual_steps(model, _jumps.CHAINS)
        return _tuned_paths(as_key(rng_key), model, precision, steps=steps, paper=paper)

    return run


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames=("sampler", "steps"))
def _tuned_cycle(
    rng_key: PRNGKeyArray,
    posterior: TreePosterior,
    guess: PyTree,
    *,
    sampler: str,
    steps: int | None,
) -> tuple[AdaptationResults, AdaptationInfo]:
    layout, flat = posterior.flatten(guess)
    model = posterior.flat(layout)
    theta1_size = size_of_theta1(model, guess)
    mass, run = run_from_guess(
        rng_key, model, flat, theta1_size, sampler, chains=CHAINS, draws=0, steps=steps
    )
    position, logdensity, _ = _first_inside(run.states)
    state = MetropolisState(layout.unflatten(position), logdensity)
    info = AdaptationInfo(mass.is_found & jnp.isfinite(logdensity), run.warmup_steps)
    return AdaptationResults(state, {"cycle": run.tuning.cycle}), info


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames="steps")
def _tuned_proposals(
    rng_key: PRNGKeyArray,
    posterior: TreePosterior,
    centre: Centre | None,
    guess: tuple[PyTree, PyTree],
    *,
    steps: int | None,
) -> tuple[AdaptationResults, AdaptationInfo]:
    (layout, flat), (first, second) = posterior.flatten(guess), map(Layout.like, guess)
    model = posterior.flat(layout)._replace(centre=centre and Partial(_of_flat, centre, first))
    mass, run = run_from_guess(
        rng_key,
        model,
        flat,
        first.size,
        "two_step",
        chains=CHAINS,
        draws=0,
        steps=steps,
        has_split=True,
    )
    (move,) = (move for move in run.tuning.cycle.moves if isinstance(move, TwoStepMove))
    rule = CentreRule(second.unflatten(move.guess), centre)
    position = layout.unflatten(_first_inside(run.states).position)
    state = two_step.init(position, TwoStepModel(posterior.likelihood, posterior.logprior_fn, rule))
    parameters = {"guess": rule.guess, "q1": move.tuning.q1, "q2": move.tuning.q2}
    info = AdaptationInfo(mass.is_found & jnp.isfinite(state.logdensity), run.warmup_steps)
    return AdaptationResults(state, parameters), info


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames=("steps", "paper"))
def _tuned_paths(
    rng_key: PRNGKeyArray, model: SelectionModel, precision: Array, *, steps: int, paper: bool
) -> tuple[AdaptationResults, AdaptationInfo]:
    tuning, states = _jumps.warm_up(rng_key, model, precision, steps, paper)
    state, length = _first_inside(states), _jumps.round_length(_jumps.CHAINS)
    if model.has_variance and not paper:  # the adapted kernel leaves the centre unknown
        state = state._replace(centre=jnp.nan * state.position.variance)
    info = AdaptationInfo(jnp.isfinite(state.logdensity), jnp.int32(steps + -steps % length))
    return AdaptationResults(state, {} if paper else {"tuning": tuning}), info


def _first_inside(states: Any) -> Any:
    chain = jnp.argmax(jnp.isfinite(states.logdensity))
    return jax.tree.map(lambda leaf: leaf[chain], states)


def _of_flat(centre: Centre, layout: Layout, weights: Array, data: PyTree, theta1: Array) -> PyTree:
    return centre(weights, data, layout.unflatten(theta1))


def _checked(num_steps: int | None) -> int | None:
    return None if num_steps is None else require_count("num_steps", num_steps)
