"""Warm-up for the public kernels, in the form of BlackJAX's `window_adaptation`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.inference.search.pure._mass import Mass, find_mass
from jaxel.inference.warmup import _jumps
from jaxel.inference.warmup._from_mass import run_from_mass, size_of_theta1
from jaxel.kernels._centres import Centre, CentreRule
from jaxel.kernels._metropolis import MetropolisState, metropolis
from jaxel.kernels._proposals import Proposal, exponential_power
from jaxel.kernels._target import LogDensity, Target
from jaxel.kernels._two_step import TwoStepModel, first_step, two_step
from jaxel.kernels.moves._two_step import TwoStepMove
from jaxel.kernels.moves._walk import NORMAL_SCALE
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._reversible_jump import precision_of, reversible_jump
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._gmm import ridged
from jaxel.likelihood._layout import Layout
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._placement import lanes_in_turn
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._functions import as_pytree, capture_within
from jaxel.runtime.compiling._modules import showing_modules, with_modules
from jaxel.runtime.compiling._program import compiled

# The number of chains that tune `metropolis` or `two_step` together, as in an analysis.
CHAINS = 8
# The arguments of `two_step` that warm-up chooses, or has no use for.
TUNED = "guess", "q1", "q2", "local", "persistence", "several_roots"
# The paper's proposals take their scales from this many draws of each chain.
PAPER_DRAWS = 64
# The exponent of the paper's proposals. It asks for one above the normal's 2, and gives no value. A
# larger one has lighter tails, in which chains stick.
PAPER_ALPHA = 3.0
# The paper's walk takes half the steps that would suit theta1 alone, since theta2 sticks the
# longer, and moves only when the pair is accepted.
PAPER_STEP = NORMAL_SCALE / 2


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
            `sampler`, as in `fit`. For `two_step`, `paper=True` tunes the paper's own form, with
            the exact MCELE and exponential power proposals. The kernels take neither of those.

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


# Each `run` is a partial of a function here, since a closure could not be pickled.


def _of_metropolis(
    moments: Moments,
    data: PyTree,
    logprior_fn: LogDensity,
    *,
    sampler: str = "auto",
    **sampling: Any,
) -> Callable:
    return partial(_run_metropolis, Target.of(moments, data, logprior_fn, **sampling), sampler)


def _run_metropolis(
    posterior: Target,
    sampler: str,
    rng_key: PRNGKeyArray,
    guess: PyTree,
    num_steps: int | None = None,
) -> tuple:
    steps, posterior = _checked(num_steps), posterior.captured(guess)
    layout, flat = posterior.flatten(guess)
    model, key = posterior.flat(layout), as_key(rng_key)
    static = {"theta1_size": size_of_theta1(model, guess), "sampler": sampler, "steps": steps}
    return _tuned_cycle(key, model, find_mass(model, flat), layout, **static)


def _of_two_step(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: LogDensity,
    *,
    centre: Centre | None = None,
    paper: bool = False,
    early_rejection: bool = True,
    **sampling: Any,
) -> Callable:
    if given := [name for name in TUNED if name in sampling]:
        raise ValueError(
            f"adaptation chooses two_step's proposals and its guess, so it takes no `{given[0]}`: "
            "drop that, and pass a guess of (theta1, theta2) to `run`."
        )
    posterior = Target.of(Split(g, h), data, logprior_fn, **sampling)
    return partial(_run_two_step, posterior, centre and as_pytree(centre), paper)


def _run_two_step(
    posterior: Target,
    centre: Centre | None,
    paper: bool,
    rng_key: PRNGKeyArray,
    guess: PyTree,
    num_steps: int | None = None,
) -> tuple:
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        raise ValueError("The guess for two_step is a pair: pass (theta1, theta2).")
    steps, key, posterior = _checked(num_steps), as_key(rng_key), posterior.captured(tuple(guess))
    layout, flat = posterior.flatten(tuple(guess))
    layouts, mass = (layout, *map(Layout.like, guess)), find_mass(posterior.flat(layout), flat)
    results, info = _tuned_proposals(
        key, posterior, centre, mass, layouts, steps=steps, paper=paper
    )
    return results._replace(parameters=with_modules(results.parameters)), info


def _of_reversible_jump(
    X: Any,
    y: Any,
    *,
    paper: bool = False,
    prior_scale: float = 1.0,
    early_rejection: bool = True,
    **options: Any,
) -> Callable:
    model = reversible_jump.build_model(X, y, **options)
    return partial(_run_reversible_jump, model, precision_of(prior_scale), paper)


def _run_reversible_jump(
    model: SelectionModel,
    precision: float,
    paper: bool,
    rng_key: PRNGKeyArray,
    *,
    num_steps: int | None = None,
) -> tuple:
    steps = _checked(num_steps) or _jumps.usual_steps(model, _jumps.CHAINS)
    position = ModelPosition(model.space.selectable, model.guess, model.centre.guess)
    model = capture_within(
        model, lambda model: (model.likelihood.of_units(position[1:]), model.logprior(position))
    )
    return _tuned_paths(as_key(rng_key), model, precision, steps=steps, paper=paper)


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames=("theta1_size", "sampler", "steps"))
def _tuned_cycle(
    rng_key: PRNGKeyArray,
    model: Target,
    mass: Mass,
    layout: Layout,
    *,
    theta1_size: int,
    sampler: str,
    steps: int | None,
) -> tuple[AdaptationResults, AdaptationInfo]:
    given = rng_key, model, mass, theta1_size, sampler
    run = run_from_mass(*given, chains=CHAINS, draws=0, steps=steps)
    position, logdensity, _ = _first_inside(run.states)
    state = showing_modules(MetropolisState(layout.unflatten(position), logdensity))
    info = AdaptationInfo(mass.is_found & jnp.isfinite(logdensity), run.warmup_steps)
    return AdaptationResults(state, {"cycle": run.tuning.cycle}), info


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames=("steps", "paper"))
def _tuned_proposals(
    rng_key: PRNGKeyArray,
    posterior: Target,
    centre: Centre | None,
    mass: Mass,
    layouts: tuple[Layout, Layout, Layout],  # of the pair, and of each part
    *,
    steps: int | None,
    paper: bool,
) -> tuple[AdaptationResults, AdaptationInfo]:
    layout, first, second = layouts
    model = posterior.flat(layout)._replace(centre=centre and Partial(_of_flat, centre, first))
    given, draws = (rng_key, model, mass, first.size, "two_step"), PAPER_DRAWS * paper
    run = run_from_mass(*given, chains=CHAINS, draws=draws, steps=steps, has_split=True)
    (move,) = (move for move in run.tuning.cycle.moves if isinstance(move, TwoStepMove))
    parameters = {"guess": second.unknowns(move.guess)}
    if move.centre is not None and not paper:
        parameters["centre"] = move.centre
    rule = CentreRule(parameters["guess"], parameters.get("centre", centre))
    of_pairs = TwoStepModel(posterior.likelihood, posterior.logprior, rule)
    if paper:
        parameters |= _papers_proposals(of_pairs, layout, first.size, run.records.position)
    else:
        q1, q2, _, local = move.tuning
        parameters |= {"q1": q1, "q2": q2} | ({"local": local} if local else {})
    state = two_step.init(layout.unflatten(_first_inside(run.states).position), of_pairs)
    info = AdaptationInfo(mass.is_found & jnp.isfinite(state.logdensity), run.warmup_steps)
    return AdaptationResults(state, parameters), info


@on_any_mesh
@lanes_in_turn
@partial(compiled, static_argnames=("steps", "paper"))
def _tuned_paths(
    rng_key: PRNGKeyArray, model: SelectionModel, precision: Array, *, steps: int, paper: bool
) -> tuple[AdaptationResults, AdaptationInfo]:
    run = _jumps.warm_up(rng_key, model, precision, steps, paper)
    state = _first_inside(run.states)
    if model.has_variance and not paper:  # the adapted kernel leaves the centre unknown
        state = state._replace(centre=jnp.nan * state.position.variance)
    info = AdaptationInfo(jnp.isfinite(state.logdensity), run.warmup_steps)
    return AdaptationResults(state, {} if paper else {"tuning": run.tuning}), info


def _papers_proposals(
    model: TwoStepModel, layout: Layout, theta1_size: int, draws: Float[Array, "chains draws size"]
) -> dict[str, Proposal]:
    """Exponential powers, shaped like the draws of theta1 and of theta2 less its MCELE."""

    def centre_at(flat: Array) -> Array:
        first = first_step(model.likelihood, model.centre, layout.unknowns(flat)[0])
        return ravel_pytree(first.centre)[0].astype(flat.dtype)

    def shaped_like(offsets: Array, scale: float) -> Proposal:
        root = jnp.linalg.cholesky(ridged(matmul(offsets.T, offsets) / len(offsets)))
        return exponential_power(scale * root, PAPER_ALPHA)

    draws = draws.reshape(-1, layout.size)
    theta1, theta2 = jnp.split(draws, [theta1_size], axis=1)
    return {
        "q1": shaped_like(theta1 - theta1.mean(axis=0), PAPER_STEP / max(theta1_size, 1) ** 0.5),
        "q2": shaped_like(theta2 - jax.lax.map(centre_at, draws), 1.0),
    }


def _first_inside(states: Any) -> Any:
    chain = jnp.argmax(jnp.isfinite(states.logdensity))
    return jax.tree.map(lambda leaf: leaf[chain], states)


def _of_flat(centre: Centre, layout: Layout, weights: Array, data: PyTree, theta1: Array) -> PyTree:
    return centre(weights, data, layout.unflatten(theta1))


def _checked(num_steps: int | None) -> int | None:
    return None if num_steps is None else require_count("num_steps", num_steps)
