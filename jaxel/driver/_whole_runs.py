"""Many short runs, each one call of the pure loop that `sample` runs, without the host.

`sample_posteriors` takes the same steps, but returns to the host after every round. On small data
sets that makes `calibrate` take 1.3 to 1.4 times as long, once compiled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array

from jaxel.driver._plan import RunOptions, require_memory_for_draws
from jaxel.driver._posterior import Draws, Judge, draws_of
from jaxel.driver._sampling import Run
from jaxel.driver._setup import Explored, setup_of
from jaxel.inference.warmup._loop import Rounds, Shape, run_cycle
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._placement import map_lanes, require_memory_for_solves
from jaxel.runtime._progress import show_phase


def sample_whole(
    explored: Sequence[Explored], sampler: str, options: RunOptions
) -> list[Draws | None]:
    """The draws of each target, or None where its warm-up found no start.

    `options` must fix the chains and the draws. Call it in a float64 scope.
    """
    chains, draws = options.chains, options.draws
    assert chains and draws
    for found in explored:
        require_memory_for_solves(found.target.likelihood.sampling.rows, found.equations, chains)
        require_memory_for_draws(chains * len(explored), draws, 8 * len(found.modes[0].point))
    setups = [setup_of(found, sampler, chains, draws, options.warmup) for found in explored]
    keys = generator_of(options.seed).integers(2**32, size=(len(explored), 1, 2), dtype=np.uint32)
    lanes = [(_Call(setup[:-1], setup.shape), key) for setup, key in zip(setups, keys, strict=True)]
    show_phase("sampling")
    batches = jax.device_get(map_lanes(_run, lanes, chunk=1, width=len(lanes)))
    runs = [jax.tree.map(lambda leaf: leaf[0], batch) for batch in batches]
    return [
        draws_of(Run(run.records, run.tuning, []), Judge(found.reported, None, None))
        if np.isfinite(run.records.logdensity).all()
        else None
        for run, found in zip(runs, explored, strict=True)
    ]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Call:
    arrays: tuple
    shape: Shape = field(metadata={"static": True})


def _run(call: _Call, keys: Array) -> Rounds:
    key = jax.random.wrap_key_data(keys[0], impl="threefry2x32")
    model, modes, specialised, policy = call.arrays
    rounds = run_cycle(key, model, modes, specialised, policy, call.shape)
    # The moves may hold as many numbers as the data, and only their kinds are wanted.
    moves = jax.tree.map(lambda leaf: leaf.ravel()[:0], rounds.tuning.cycle.moves)
    tuning = rounds.tuning._replace(cycle=rounds.tuning.cycle._replace(moves=moves))
    return jax.tree.map(lambda leaf: leaf[None], rounds._replace(tuning=tuning))
