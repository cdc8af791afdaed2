"""`reversible_jump` as an ensemble of chains, and what a checkpoint must know of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.driver._plan import superchains_of
from jaxel.driver._sampling import Description, Ensemble
from jaxel.inference.warmup import _jumps
from jaxel.inference.warmup._jumps import MOVES, JumpRecord, first_states, recorded_step
from jaxel.kernels._accept import Outcome
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.likelihood._likelihood import dual_at
from jaxel.runtime._arguments import as_key
from jaxel.runtime._placement import placed
from jaxel.runtime.compiling._program import compiled

# A checkpoint knows its posterior by the density at this many positions, near and far.
PROBES = 256

_begin = compiled(_jumps.begin, is_brief=True, static_argnames=("paper", "starts"))
_retune = compiled(_jumps.retune, is_brief=True)


def jump_ensemble(
    model: SelectionModel,
    judge: Callable[[JumpRecord], float],
    *,
    paper: bool,
    chains: int,
    warmup: int | None,
    seed: Any,
) -> Ensemble:
    """Chains that start in models of all sizes. Call it in a float64 scope."""
    count, length = superchains_of(chains) or chains, _jumps.round_length(chains)
    model = placed(model)
    given, static = (placed(as_key(seed)), model), {"paper": paper, "starts": count}
    warmup = _jumps.usual_steps(model, chains) if warmup is None else warmup
    # Tuning reads neither rows nor priors, so all models of one shape share its program.
    unread: dict[str, Any] = dict.fromkeys(set(model._fields) - {"centre", "guess", "space"})
    shapes = model._replace(**unread)

    # Start both programs of the tuning compiling, so that they are ready when the sampler is
    # traced.
    tuning, starts = _begin.prepare(*given, **static)
    position, draws = (
        jax.tree.map(lambda x, axes=axes: np.empty((*axes, *x.shape[1:]), x.dtype), starts)
        for axes in ((chains,), (chains, length))
    )
    states = first_states(paper, position, np.empty(chains))
    _retune.prepare(shapes, tuning, states, _records_at(draws, np.empty((chains, length))))
    tuning, starts = _begin(*given, **static)
    starts = jax.tree.map(
        partial(np.repeat, repeats=chains // count, axis=0), jax.device_get(starts)
    )
    states = first_states(paper, starts, np.full(chains, -np.inf))

    def retune(tuning: Any, states: Any, records: JumpRecord, steps: int) -> tuple[Any, Any, int]:
        tuning, states = _retune(*placed((shapes, tuning, states, records)))
        return tuning, states, length * (steps < warmup)

    return Ensemble(
        partial(Partial, recorded_step, model), retune, judge, tuning, states, length, seed
    )


def jump_description(
    model: SelectionModel, paper: bool, ensemble: Ensemble, reported: Callable[[ModelPosition], Any]
) -> Description:
    """What a checkpoint needs to know of the ensemble, whose starts it spreads out as probes."""
    generator, starts = np.random.default_rng(0), ensemble.states.position
    picks = generator.integers(len(starts.beta), size=PROBES)
    included, beta, variance = jax.tree.map(lambda leaf: leaf[picks], starts)
    beta = beta * (1 + generator.normal(size=beta.shape) * np.geomspace(1e-3, 10, PROBES)[:, None])
    if variance is not None:
        variance = variance * np.exp(generator.normal(size=PROBES) * np.geomspace(1e-2, 2, PROBES))

    probes, terms = ModelPosition(included, beta, variance), Partial(_terms, model)
    return Description(terms, probes, reported, partial(first_states, paper), _records_at)


def _terms(model: SelectionModel, position: ModelPosition) -> Float[Array, " 2"]:
    logprior = jnp.where(model.space.holds(position.included), model.logprior(position), -jnp.inf)
    return jnp.stack([dual_at(model.likelihood, position[1:]).log_ratio, logprior])


def _records_at(position: ModelPosition, logdensity: np.ndarray) -> JumpRecord:
    outcomes = np.zeros((*logdensity.shape, len(MOVES), len(Outcome)), np.uint8)
    drift = np.zeros(position.included.shape, np.int8)
    return JumpRecord._make((position, logdensity, np.zeros(logdensity.shape), drift, outcomes))
