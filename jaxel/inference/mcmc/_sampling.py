"""The run behind every analysis: warm up, freeze, and sample until converged."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxel.analysis.pipeline._checkpoint import Checkpoint, Progress
from jaxel.inference.mcmc._diagnostics import MAX_R_HAT, MIN_ESS, diagnose
from jaxel.inference.mcmc._ensemble import Ensemble, joined, thinned
from jaxel.inference.mcmc._warmup import ROUND, Sampler
from jaxel.kernels._accept import Outcome
from jaxel.likelihood._row_shards import with_rows_spread
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._memory import (
    outgrows_one_device,
    require_memory,
    require_memory_for_solves,
    tree_bytes,
)
from jaxel.runtime._progress import progress_bar
from jaxel.runtime._warnings import warn

# Each extension of a run that has not converged multiplies its length by a factor in this range.
GROWTH = 1.3, 3.0
# Copies of the kept records that exist while they are joined and diagnosed.
RECORD_COPIES = 4


@dataclass(frozen=True)
class RunOptions:
    """What a user may say of a run. `None` leaves the choice to the analysis."""

    seed: Any = 0
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int = 1
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        as_key(self.seed)
        for name, least in {"chains": 1, "draws": 1, "warmup": 0, "thin": 1}.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)


class RunSize(NamedTuple):
    """The size of an analysis's solves, and its own choices for a run."""

    rows: int
    equations: int
    warmup: int
    draws: int  # before convergence is first judged
    max_draws: int


class Run(NamedTuple):
    records: PyTree  # leading axes (chain, draw)
    tuning: PyTree
    notes: list[str]
    interrupted: bool = False


class NoStartError(ValueError):
    """Warm-up found no point inside the support."""


def shortfall(scalars: np.ndarray) -> float:
    """By what factor a run must grow for its (chain, draw, scalar) draws to converge; 1 at most
    if they have."""
    found = diagnose(scalars)
    if found.converged:
        return 1.0
    factors = np.maximum((found.r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / found.ess)
    return max(float(np.nan_to_num(factors, nan=np.inf).max()), GROWTH[0])


def sample(
    sampler: Sampler,
    model: PyTree,
    start: tuple[PyTree, PyTree],
    options: RunOptions,
    effort: RunSize,
    judge: Callable[[PyTree], float],
    label: str = "",
) -> Run:
    """Run from `start`, a tuning and all chains' states, inside a float64 scope.

    Unless the user fixed the draws, the run grows until `judge(records)`, a `shortfall`, is 1.
    """
    tuning, states = jax.device_get(start)
    ensemble = Ensemble(as_key(options.seed), states, effort.rows * effort.equations)
    rounds = max(
        1, math.ceil((effort.warmup if options.warmup is None else options.warmup) / ROUND)
    )
    most = options.draws or effort.max_draws
    require_memory_for_solves(effort.rows, effort.equations, ensemble.chains)
    _require_memory_for_draws(states, options.draws or effort.draws)

    identity = model, start, ensemble.rng_key, np.array([rounds, options.thin])
    checkpoint = Checkpoint(options.checkpoint, identity)
    run = checkpoint.resume(Progress(0, tuning, states, []), sampler, model)
    ensemble.states, ensemble.steps, tuning = run.states, run.steps, run.tuning
    if outgrows_one_device(effort.rows, effort.equations):
        model = model._replace(likelihood=with_rows_spread(model.likelihood))
    kept = run.segments
    notes: list[str] = []
    warmup, goal = rounds * ROUND, options.draws or min(effort.draws, most)

    with progress_bar(warmup + goal * options.thin, options.progress) as bar:
        bar.set_description(f"{label} warming up".strip())
        while ensemble.steps < warmup:
            records = joined(list(ensemble.advance(Partial(sampler.step, model, tuning), ROUND)))
            round_ = ensemble.steps // ROUND - 1
            retuned = sampler.retune(tuning, ensemble.states, records, round_, rounds)
            tuning, ensemble.states = jax.device_get(retuned)
            checkpoint.offer(Progress(ensemble.steps, tuning, ensemble.states, kept))
            bar.update(ensemble.steps - bar.n)
        if not np.isfinite(ensemble.states.logdensity).all():
            raise NoStartError(
                "Warm-up found no point where likelihood and prior are both positive."
            )

        bar.set_description(f"{label} sampling".strip())
        step = Partial(sampler.step, model, tuning)
        try:
            while True:
                taken = ensemble.steps - warmup
                for records in ensemble.advance(step, goal * options.thin - taken):
                    kept.append(thinned(records, taken, options.thin))
                    taken = ensemble.steps - warmup
                    checkpoint.offer(Progress(ensemble.steps, tuning, ensemble.states, kept))
                    bar.update(ensemble.steps - bar.n)
                # A resumed run may be past this goal, and must judge what an unbroken one did.
                records = _first(joined(kept), goal)
                if goal >= most or (factor := judge(records)) <= 1:
                    break
                goal = min(math.ceil(goal * np.clip(1.1 * factor, *GROWTH)), most)
                _require_memory_for_draws(states, goal)
                bar.total = warmup + goal * options.thin
            checkpoint.save(Progress(ensemble.steps, tuning, ensemble.states, kept))
        except KeyboardInterrupt:
            if not sum(jax.tree.leaves(segment)[0].shape[1] for segment in kept):
                raise
            records = joined(kept)
            draws = jax.tree.leaves(records)[0].shape[1]
            warn(f"Interrupted after {draws:,} draws a chain; the result holds those.", notes)
            return Run(records, tuning, notes, interrupted=True)
    return Run(records, tuning, notes)


def count_outcomes(outcomes: np.ndarray) -> dict[str, int]:
    """How often each `Outcome` occurred, by its name in lower case."""
    return {outcome.name.lower(): int((outcomes == outcome).sum()) for outcome in Outcome}


def warn_of_solver_failures(moves: dict[str, dict[str, int]], notes: list[str]) -> None:
    failures = sum(outcomes["solver_failure"] for outcomes in moves.values())
    if failures:
        total = sum(sum(outcomes.values()) for outcomes in moves.values())
        warn(
            f"{failures:,} of {total:,} proposals were rejected because the moments or the prior "
            "were not finite there, or a solve proved nothing. The posterior leaves such points "
            "out: constrain the parameters to where the model is defined.",
            notes,
        )


def _first(records: PyTree, draws: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:, :draws], records)


def _require_memory_for_draws(states: PyTree, draws: int) -> None:
    chains = len(states.logdensity)
    require_memory(
        RECORD_COPIES * draws * tree_bytes(states),
        f"Keeping {draws:,} draws of {chains:,} chains",
        "Lower draws= or chains=, and raise thin= to run as long.",
    )
