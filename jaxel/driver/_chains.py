"""Run many chains of any BlackJAX algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxel.driver._plan import RunOptions, RunSize
from jaxel.driver._sampling import Ensemble, sample_ensembles
from jaxel.kernels._algorithm import require_inside
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._devices import own_mesh
from jaxel.runtime._placement import count_chains, placed
from jaxel.runtime._warnings import reporting, warn
from jaxel.runtime.compiling._functions import Deferred, as_pytree, capture_within, for_values
from jaxel.runtime.compiling._modules import arrays_of, unknowns_of, with_modules
from jaxel.runtime.compiling._program import compiled

# Steps of warm-up whose records are held at once, before they are dropped.
DISCARDED_STEPS = 256


@dataclass(frozen=True, eq=False)
class Chains:
    """What `run_chains` returns, as NumPy arrays.

    Attributes:
        draws: The positions, with leading axes (chain, draw).
        info: The algorithm's info at each draw, with the same leading axes.
        state: Each chain's last state.
        interrupted: Whether Ctrl-C ended the run early.
    """

    draws: PyTree
    info: PyTree
    state: PyTree
    interrupted: bool


@reporting
def run_chains(
    algorithm: SamplingAlgorithm,
    positions: PyTree,
    *,
    seed: Any = 0,
    draws: int = 1000,
    warmup: int = 0,
    thin: int = 1,
    progress: bool | None = None,
) -> Chains:
    """Run one chain from each position, vectorised, on every core and device.

    On a CPU, one seed gives the same draws. Ctrl-C stops the run, and returns the draws so far.
    A start outside the support is an error, and a chain that never moves gets a warning.

    Args:
        algorithm: Anything with BlackJAX's `init` and `step`, whose state has a `position`.
        positions: The starts, with the chains on the first axis of every leaf.
        seed: An integer or a JAX key.
        draws: Draws to keep from each chain.
        warmup: Steps to discard first. Nothing is tuned.
        thin: Steps for each draw.
        progress: Show the call's progress. By default, only in a terminal or a notebook.

    Examples:
        >>> import blackjax, jax.numpy as jnp, jaxel
        >>> loglik = jaxel.log_likelihood(jaxel.equations.mean(), jnp.array([1.0, 2, 3, 4, 10]))
        >>> walk = blackjax.additive_step_random_walk.normal_random_walk(loglik, 2.0)
        >>> jaxel.run_chains(walk, jnp.array([3.0, 5.0]), draws=100).draws.shape
        (2, 100)
    """
    draws, warmup = require_count("draws", draws), require_count("warmup", warmup, 0)
    options = RunOptions(seed, None, draws, warmup, require_count("thin", thin))
    with own_mesh():
        step, states = _step_and_states(algorithm, unknowns_of(positions), as_key(seed))
        step = placed(Partial(_recorded_step, step))

    def discard(tuning: None, states: PyTree, records: PyTree, steps: int) -> tuple:
        return tuning, states, min(warmup - steps, DISCARDED_STEPS)

    first_round = min(warmup, DISCARDED_STEPS)
    ensemble = Ensemble(lambda _: step, discard, lambda _: 1.0, None, states, first_round, seed)
    largest_array = max((np.size(leaf) for leaf in jax.tree.leaves(step)), default=1)
    (run,) = sample_ensembles([ensemble], options, RunSize(max(largest_array, 1), 1, draws, draws))
    positions, info = run.records
    _warn_if_stuck(positions)
    return Chains(with_modules(positions), info, run.states, run.interrupted)


def _recorded_step(step: Callable, rng_key: PRNGKeyArray, state: Any, index: Array) -> tuple:
    state, info = step(rng_key, state)
    return state, (arrays_of(state.position), info)


@compiled
def _init_all(init: Callable, positions: PyTree, key: PRNGKeyArray) -> Any:
    return jax.vmap(init)(positions, jax.random.split(key, count_chains(positions)))


def _step_and_states(
    algorithm: SamplingAlgorithm, positions: PyTree, key: PRNGKeyArray
) -> tuple[Callable, Any]:
    """The algorithm's step, with the user's functions captured, and the chains' first states."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(positions)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"The positions have shapes {shapes}: every leaf needs the chains on its first axis."
        )
    init, step = as_pytree(algorithm.init), as_pytree(algorithm.step)
    start = _of_one_chain(positions), key
    if isinstance(step, Deferred):
        init = for_values(init, *start)
    else:  # our own `init` calls the moments and the prior, and is far quicker to trace than `step`
        init, step = capture_within((init, step), lambda parts: jax.eval_shape(parts[0], *start))
    states = jax.device_get(_init_all(*placed((init, positions, key))))
    require_inside(states)
    if isinstance(step, Deferred):
        step = for_values(step, as_key(0), _of_one_chain(states))  # steps get keys of this kind
    return step, states


def _of_one_chain(tree: PyTree) -> PyTree:
    return jax.eval_shape(lambda: jax.tree.map(lambda leaf: leaf[0], tree))


def _warn_if_stuck(positions: PyTree) -> None:
    leaves = [leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(positions) if leaf.size]
    has_moved = np.any([(leaf != leaf[:, :1]).any(axis=(1, 2)) for leaf in leaves], axis=0)
    if leaves[0].shape[1] > 1 and not has_moved.all():
        warn(
            f"{(~has_moved).sum()} of {len(has_moved)} chains never moved, so their draws say "
            "nothing of the posterior: make the proposals or the step size smaller."
        )
