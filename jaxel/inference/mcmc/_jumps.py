"""The reversible jump as a lane of the chain loop: its starts, its records and its warm-up."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxel.inference.mcmc._plan import superchains_of
from jaxel.inference.mcmc._resuming import Description
from jaxel.inference.mcmc._sampling import Lane
from jaxel.kernels._accept import Outcome
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._quadratic import Quadratic, largest_expansion, least_squares
from jaxel.kernels.selection._reversible_jump import (
    ReversibleJumpInfo,
    ReversibleJumpState,
    build_kernel,
)
from jaxel.kernels.selection._surrogate import Surrogate, first_surrogate, refitted
from jaxel.kernels.selection._surrogate_jump import Path, jumps
from jaxel.kernels.selection._tuning import PaperTuning
from jaxel.likelihood._likelihood import dual_at
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._compile import compiled
from jaxel.runtime._placement import in_place

MOVES = ReversibleJumpInfo._fields
# The two jumps of even and of odd draws, chosen on the gene network. One doubts the surrogate.
_SETTINGS: dict[str, Any] = {
    "tries": np.array([[3.0, 2], [3, 2]]),
    "power": np.array([[1, 0.6], [1, 1]]),
    "renewal": np.array([[1, 0.3], [0.4, 0.1]]),
}
PATHS = Path(**_SETTINGS)
# The paper's sweeps in one draw.
SWEEPS = 4
# Warm-up: the rounds, with one more for so many terms; and the draws, every second one, to
# which each round's surrogate is fitted, from at least so many steps.
ROUNDS, TERMS_PER_ROUND = 4, 16
FITTED_DRAWS, LEAST_ROUND = 384, 16
# Renewals shrink while fewer moves within a model than this are accepted.
LEAST_ACCEPTANCE = 0.3
# A chain this far below the best, plus two for each parameter, holds no mass.
NEGLIGIBLE_LOGDENSITY = 25.0
# Every so many starts is the largest model, which is feasible if any is.
LARGEST_EVERY = 4
# Positions, near the estimates and far from them, by which a checkpoint knows the posterior.
PROBES = 256

_PAPERS_KERNEL = build_kernel()


class Tuning(NamedTuple):
    surrogate: Surrogate
    paths: Path


class Record(NamedTuple):
    position: ModelPosition
    logdensity: Float[Array, ""]
    error: Float[Array, ""]  # the surrogate's
    drift: Int[Array, " terms"]  # the change that the draw's first jump proposed
    outcomes: Int[Array, "moves outcomes"]  # counts, in the order of `MOVES`


def jump_lane(
    model: SelectionModel,
    judge: Callable[[Record], float],
    *,
    paper: bool,
    chains: int,
    warmup: int | None,
    seed: Any,
) -> Lane:
    """Chains that start in models of all sizes. Call it in a float64 scope."""
    space, quadratic = jax.device_get((model.space, largest_expansion(model)))
    count = superchains_of(chains) or chains
    starts = dispersed_positions(model, quadratic, generator_of(seed), count)
    starts = jax.tree.map(lambda leaf: np.repeat(leaf, chains // count, axis=0), starts)
    # They claim zero density, so that each one's first proposal inside the support is its start.
    states = _states_at(paper, starts, np.full(chains, -np.inf))
    tuning: Any = Tuning(first_surrogate(quadratic, space), PATHS)
    if paper:
        own = jax.device_get(_least_squares(model)) if model.has_variance else quadratic
        tuning = PaperTuning(own)
    length = max(math.ceil(2 * FITTED_DRAWS / chains), LEAST_ROUND)
    if warmup is None:
        warmup = length * (ROUNDS + len(space.kept) // TERMS_PER_ROUND)
    shapes = model._replace(likelihood=None, space=space)  # type: ignore[arg-type]

    def retune(tuning: Any, states: Any, records: Record, steps: int) -> tuple[Any, Any, int]:
        tuning, states = _retune(shapes, tuning, states, records)
        return tuning, states, length * (steps < warmup)

    step = partial(Partial, _papers_sweeps if paper else _surrogate_jumps, model)
    return Lane(step, retune, judge, tuning, states, length, seed)


def dispersed_positions(
    model: SelectionModel, quadratic: Quadratic, generator: np.random.Generator, count: int
) -> ModelPosition:
    """Models of all sizes, each at the estimate that the flat parameter's `quadratic` gives it."""
    space, (precision, slope) = jax.device_get((model.space, quadratic))
    chance = generator.uniform(size=(count, 1))
    chance[::LARGEST_EVERY] = 1
    is_drawn = generator.uniform(size=(count, len(space.kept))) < chance
    included = space.kept | space.selectable & is_drawn
    for _ in space.kept:
        included |= included @ space.needs
    flat = np.zeros((count, len(slope)))
    for start, terms in zip(flat, included, strict=True):
        is_in = np.append(space.columns(terms), np.ones(int(model.has_variance), bool))
        start[is_in] = np.linalg.solve(precision[np.ix_(is_in, is_in)], slope[is_in])
    return model.position(included, flat)


def describe(
    model: SelectionModel, paper: bool, reported: Callable[[ModelPosition], ModelPosition]
) -> Description:
    """What a checkpoint needs to know of the lane."""
    generator = np.random.default_rng(0)
    included, beta, variance = dispersed_positions(
        model, largest_expansion(model), generator, PROBES
    )
    beta = beta * (1 + generator.normal(size=beta.shape) * np.geomspace(1e-3, 10, PROBES)[:, None])
    if variance is not None:
        variance = variance * np.exp(generator.normal(size=PROBES) * np.geomspace(1e-2, 2, PROBES))

    def version_1(chains: list, records: list) -> tuple[ReversibleJumpState, Record | None]:
        # Where there was a variance, its MCELE came last in a state, and next in a record.
        size = 2 + model.has_variance
        *position, logdensity = chains[len(chains) - 2 * size + 1 :][: size + 1]
        states = _states_at(paper, ModelPosition(*position), logdensity)
        if not records:
            return states, None
        draws = _records_at(ModelPosition(*records[:size]), records[-2])
        return states, draws._replace(outcomes=records[-1])

    probes, terms = ModelPosition(included, beta, variance), Partial(_terms, model)
    return Description(terms, probes, reported, partial(_states_at, paper), _records_at, version_1)


def _terms(model: SelectionModel, position: ModelPosition) -> Float[Array, " 2"]:
    logprior = jnp.where(model.space.holds(position.included), model.logprior(position), -jnp.inf)
    return jnp.stack([dual_at(model.likelihood, position[1:]).log_ratio, logprior])


def _states_at(paper: bool, position: ModelPosition, logdensity: Any) -> ReversibleJumpState:
    """For chains that go on to warm up, where the first move that is accepted finds the MCELE."""
    return ReversibleJumpState(position, logdensity, position.variance if paper else None)


def _records_at(position: ModelPosition, logdensity: np.ndarray) -> Record:
    outcomes = np.zeros((*logdensity.shape, len(MOVES), len(Outcome)), np.uint8)
    drift = np.zeros(position.included.shape, np.int8)
    return Record._make((position, logdensity, np.zeros(logdensity.shape), drift, outcomes))


def _surrogate_jumps(
    model: SelectionModel, tuning: Tuning, rng_key: PRNGKeyArray, state: Any, index: Array
) -> tuple[ReversibleJumpState, Record]:
    paths = jax.tree.map(lambda leaf: leaf[index % 2], tuning.paths)
    state, (changes, outcomes) = jumps(rng_key, state, model, tuning.surrogate, paths)
    kinds = (changes > 0).any(axis=1) + 2 * (changes < 0).any(axis=1)
    outcomes = jnp.where(kinds[:, None] == jnp.arange(len(MOVES)), outcomes[:, None], -1)
    error = tuning.surrogate.error(model, state.position, state.logdensity)
    return state, Record(state.position, state.logdensity, error, changes[0], _counted(outcomes))


def _papers_sweeps(
    model: SelectionModel, tuning: PaperTuning, rng_key: PRNGKeyArray, state: Any, index: Array
) -> tuple[ReversibleJumpState, Record]:
    def sweep(state: ReversibleJumpState, key: PRNGKeyArray) -> tuple[ReversibleJumpState, Array]:
        state, info = _PAPERS_KERNEL(key, state, model, tuning)
        return state, jnp.stack([move.outcome for move in info])

    state, outcomes = jax.lax.scan(sweep, state, jax.random.split(rng_key, SWEEPS))
    return state, _records_at(state.position, state.logdensity)._replace(
        outcomes=_counted(outcomes)
    )


def _counted(outcomes: Int[Array, "jumps moves"]) -> Int[Array, "moves outcomes"]:
    return jnp.sum(outcomes[..., None] == jnp.arange(len(Outcome)), axis=0, dtype=jnp.uint8)


@in_place
def _retune(
    xp: Any, model: SelectionModel, tuning: Any, states: ReversibleJumpState, records: Record
) -> tuple[Any, ReversibleJumpState]:
    """Refit the surrogate, and move each chain that is far below the others onto one of them."""
    floor = states.logdensity.max() - NEGLIGIBLE_LOGDENSITY - 2 * len(model.guess)
    chains, is_kept = xp.arange(len(states.logdensity)), states.logdensity > floor
    donors = xp.argsort(~is_kept, stable=True)[chains % xp.maximum(is_kept.sum(), 1)]
    states = jax.tree.map(lambda leaf: leaf[xp.where(is_kept, chains, donors)], states)
    if isinstance(tuning, PaperTuning):
        return tuning, states

    def latest(leaf: Array) -> Array:
        draws = leaf[:, ::-2].swapaxes(0, 1).reshape(-1, *leaf.shape[2:])
        count = max(FITTED_DRAWS, len(leaf))
        return draws[: count : count // FITTED_DRAWS]

    position, logdensity, errors = jax.tree.map(latest, records[:3])
    drawn = position.included, model.flat(position), errors, logdensity > floor
    drift = records.drift[:, records.drift.shape[1] // 4 :].mean(axis=(0, 1))
    within = records.outcomes[:, :, MOVES.index("within")].sum(axis=(0, 1))
    acceptance = (within[Outcome.ACCEPTED] + 1) / (within.sum() + 1)
    factor = xp.where(PATHS.renewal < 1, xp.clip(acceptance / LEAST_ACCEPTANCE, 0.2, 2), 1)
    paths = tuning.paths._replace(renewal=xp.minimum(factor * tuning.paths.renewal, PATHS.renewal))
    return Tuning(refitted(xp, tuning.surrogate, model.space, *drawn, drift), paths), states


_least_squares = compiled(least_squares)
