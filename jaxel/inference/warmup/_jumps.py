"""Warm-up of the reversible jump: starts in models of all sizes, and a fitted surrogate."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxel.inference.warmup._loop import Rounds, run_rounds
from jaxel.kernels._accept import Outcome
from jaxel.kernels._random import subkey, uniforms
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._quadratic import Quadratic, expansion, fit_of
from jaxel.kernels.selection._reversible_jump import (
    JumpTuning,
    PaperTuning,
    ReversibleJumpInfo,
    ReversibleJumpState,
    step,
    tuning_from,
)
from jaxel.kernels.selection._surrogate import refitted
from jaxel.kernels.selection._surrogate_jump import ADAPTED_PATHS, Moves, PathTuning, stacked_paths

MOVES = ReversibleJumpInfo._fields
# Enough chains to start in models of every size, and few enough for each to be diagnosed.
CHAINS = 32
# The paper's sweeps in one draw.
SWEEPS = 4
# Warm-up has at least this many rounds.
ROUNDS = 4
# It has one more round for every so many terms.
TERMS_PER_ROUND = 16
# A round refits the surrogate to this many draws, taking every second one.
FITTED_DRAWS = 384
# A round lasts at least this many steps.
LEAST_ROUND = 16
# `Path.renewal` shrinks while less than this share of the moves within a model is accepted.
LEAST_ACCEPTANCE = 0.3
# A chain whose log density is this far below the best, plus two for each parameter, holds no mass.
NEGLIGIBLE_LOGDENSITY = 25.0
# One start in this many is the largest model, which is feasible if any model is.
LARGEST_EVERY = 4


class JumpRecord(NamedTuple):
    position: ModelPosition
    logdensity: Float[Array, ""]
    error: Float[Array, ""]  # how far the log posterior exceeds the surrogate
    drift: Int[Array, " terms"]  # the change that the draw's first jump proposed
    outcomes: Int[Array, "moves outcomes"]  # counts, in the order of `MOVES`


def round_length(chains: int) -> int:
    return max(math.ceil(2 * FITTED_DRAWS / chains), LEAST_ROUND)


def usual_steps(model: SelectionModel, chains: int) -> int:
    return round_length(chains) * (ROUNDS + len(model.space.kept) // TERMS_PER_ROUND)


def begin(
    rng_key: PRNGKeyArray,
    model: SelectionModel,
    prior_precision: Array | float = 1.0,
    *,
    paper: bool,
    starts: int,
) -> tuple[JumpTuning, ModelPosition]:
    """The first tuning, and starts for the chains."""
    quadratic = expansion(model, prior_precision)
    tuning = tuning_from(quadratic, model, prior_precision, paper)
    if isinstance(tuning, PathTuning):
        tuning = PathTuning(tuning.surrogate, stacked_paths(ADAPTED_PATHS, model.guess.dtype))
    return tuning, _dispersed(rng_key, model, quadratic, starts)


def first_states(paper: bool, position: ModelPosition, logdensity: Any) -> ReversibleJumpState:
    """For chains that go on to warm up, where the first move that is accepted finds the MCELE.

    Those with a log density of `-inf` take their first proposal inside the support as their start.
    """
    return ReversibleJumpState(position, logdensity, position.variance if paper else None)


def recorded_step(
    model: SelectionModel, tuning: JumpTuning, rng_key: PRNGKeyArray, state: Any, index: Any = None
) -> tuple[ReversibleJumpState, JumpRecord]:
    """One draw of `reversible_jump`, with what warm-up learns from."""
    if isinstance(tuning, PathTuning):
        state, moves = step(rng_key, state, model, tuning)
        error = tuning.surrogate.error(model, state.position, state.logdensity)
        drift = moves.change[0]
    else:

        def sweep(state: ReversibleJumpState, number: Array) -> tuple[ReversibleJumpState, Moves]:
            return step(subkey(rng_key, number), state, model, tuning)

        state, moves = jax.lax.scan(sweep, state, jnp.arange(SWEEPS))
        error, drift = jnp.zeros_like(state.logdensity), jnp.zeros_like(model.space.kept, jnp.int8)
    is_kind = jnp.stack(moves.kinds()).reshape(len(MOVES), -1, 1)
    is_outcome = moves.outcome.reshape(-1, 1) == np.arange(len(Outcome))
    counts = jnp.sum(is_kind & is_outcome, axis=1, dtype=jnp.uint8)
    return state, JumpRecord(state.position, state.logdensity, error, drift, counts)


def retune(
    model: SelectionModel, tuning: JumpTuning, states: ReversibleJumpState, records: JumpRecord
) -> tuple[JumpTuning, ReversibleJumpState]:
    """Refit the surrogate, and move each chain that is far below the others onto one of them."""
    floor = states.logdensity.max() - NEGLIGIBLE_LOGDENSITY - 2 * len(model.guess)
    chains, is_kept = np.arange(len(states.logdensity)), states.logdensity > floor
    donors = jnp.argsort(~is_kept, stable=True)[chains % jnp.maximum(is_kept.sum(), 1)]
    sources = jnp.where(is_kept, chains, donors)
    states = jax.tree.map(lambda leaf: leaf[sources], states)
    if isinstance(tuning, PaperTuning):
        return tuning, states

    def latest(leaf: Array) -> Array:
        draws = leaf[:, ::-2].swapaxes(0, 1).reshape(-1, *leaf.shape[2:])
        count = max(FITTED_DRAWS, len(leaf))
        return draws[: count : count // FITTED_DRAWS]

    position, logdensity, errors = jax.tree.map(latest, records[:3])
    drawn = position.included, model.flat(position), errors, logdensity > floor
    drift = records.drift[:, records.drift.shape[1] // 4 :].mean(axis=(0, 1), dtype=errors.dtype)
    within = records.outcomes[:, :, MOVES.index("within")].sum(axis=(0, 1), dtype=errors.dtype)
    acceptance = (within[Outcome.ACCEPTED.value] + 1) / (within.sum() + 1)
    most = stacked_paths(ADAPTED_PATHS, errors.dtype).renewal
    factor = jnp.where(most < 1, jnp.clip(acceptance / LEAST_ACCEPTANCE, 0.2, 2), 1)
    paths = tuning.paths._replace(renewal=jnp.minimum(factor * tuning.paths.renewal, most))
    with jax.default_matmul_precision("highest"):
        return PathTuning(refitted(tuning.surrogate, model.space, *drawn, drift), paths), states


def warm_up(
    rng_key: PRNGKeyArray, model: SelectionModel, prior_precision: Array, steps: int, paper: bool
) -> Rounds:
    """The whole warm-up as one traceable loop, of at least `steps` steps."""
    tuning, starts = begin(subkey(rng_key, 0), model, prior_precision, paper=paper, starts=CHAINS)
    return run_rounds(
        subkey(rng_key, 1),
        partial(Partial, recorded_step, model),
        lambda tuning, states, records, taken: (
            *retune(model, tuning, states, records),
            taken >= steps,
        ),
        tuning,
        first_states(paper, starts, jnp.full(CHAINS, -jnp.inf, model.guess.dtype)),
        length=round_length(CHAINS),
    )


def _dispersed(
    rng_key: PRNGKeyArray, model: SelectionModel, quadratic: Quadratic, count: int
) -> ModelPosition:
    """Models of all sizes, each at the estimate that the flat parameter's `quadratic` gives it."""
    space = model.space
    drawn = uniforms(rng_key, (count, 1 + len(space.kept)), model.guess.dtype)
    is_drawn = (drawn[:, 1:] < drawn[:, :1]) | (np.arange(count) % LARGEST_EVERY == 0)[:, None]

    def with_needs(_: Array, included: Array) -> Array:
        return included | (included[:, :, None] & space.needs).any(axis=1)

    chosen = space.kept | space.selectable & is_drawn
    included = jax.lax.fori_loop(0, len(space.kept), with_needs, chosen)
    estimates = jax.lax.map(
        lambda terms: fit_of(quadratic, model.entries(terms)).estimate, included
    )
    return model.position(included, estimates)
