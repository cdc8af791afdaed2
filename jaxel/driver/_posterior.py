"""Sample posteriors of one shape by self-tuned cycles of moves, as ensembles of one program."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxel.driver._flat_chains import WithoutPadding, description_of, shapes_of, states_at
from jaxel.driver._plan import (
    RunOptions,
    RunSize,
    plan_of,
    require_memory_for_draws,
    superchains_of,
)
from jaxel.driver._sampling import (
    CheckpointFile,
    Ensemble,
    Run,
    count_outcomes,
    sample_ensembles,
    warn_of_solver_failures,
)
from jaxel.driver._setup import Explored, Setup, setup_of
from jaxel.inference._diagnostics import Diagnostics, diagnose
from jaxel.inference.warmup import _cycle
from jaxel.inference.warmup._choice import has_two_step
from jaxel.inference.warmup._cycle import CycleTuning, Policy
from jaxel.inference.warmup._loop import ChainStep
from jaxel.kernels._target import Target
from jaxel.kernels.moves._move import Cycle, CycleRecord, CycleState, Kind, step
from jaxel.kernels.moves._screened import Screened
from jaxel.kernels.moves._two_step import RaggedTwoStepMove
from jaxel.likelihood._term_padding import cut, pad
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._devices import own_mesh
from jaxel.runtime._placement import placed
from jaxel.runtime.compiling._program import compiled


class RunLengths(NamedTuple):
    chains: int
    draws: int  # of each chain, before the first verdict
    most_draws: int


# The usual run on a CPU.
USUAL_RUN = RunLengths(8, 1000, 64_000)
# That of a large problem. R-hat needs some 100 effective draws in each chain, so fewer cost less.
LEAN_RUN = RunLengths(4, 400, 32_000)
# From this many rows times equations a solve takes over a millisecond, and `LEAN_RUN` applies.
LARGE_MATRIX = 300_000
# Ensembles that must end with equally many draws are thinned to this many over all chains, which
# can still pass the checks with room to spare.
THINNED_DRAWS = 2000

_begin = compiled(_cycle.begin, is_brief=True, static_argnames=("move_types", "theta1_size"))
_retune = compiled(_cycle.retune, is_brief=True, static_argnames="superchains")


class Draws(NamedTuple):
    """One posterior's draws in working coordinates, with what a result says of the run."""

    theta: np.ndarray  # (chain, draw, size)
    logdensity: np.ndarray  # (chain, draw)
    superchains: int | None
    diagnostics: Diagnostics  # of `reported(theta)`
    moves: dict[str, dict[str, int]]
    sampler: str  # words for a result's header
    notes: list[str]
    interrupted: bool = False
    work: float = np.nan  # of a step after warm-up, counted in solves


def sample_posteriors(
    explored: Sequence[Explored],
    sampler: str,
    options: RunOptions,
    checkpoint: CheckpointFile | list[CheckpointFile | None] | None = None,
) -> list[Draws]:
    """Warm up, and sample each target until it has converged. Call it in a float64 scope.

    Several targets need a list of checkpoints. They end with equally many draws: those that
    need a longer run are thinned, and judged on the draws that they keep.
    """
    files = checkpoint if isinstance(checkpoint, list) else [checkpoint]
    files = [None] * len(explored) if checkpoint is None else files
    likelihoods = [found.target.likelihood for found in explored]
    rows = max(x.sampling.rows * x.moments.observations_in_row(x.data) for x in likelihoods)
    size, equations = len(explored[0].modes[0].point), explored[0].equations
    chains, draws, most = run_lengths(len(explored) * rows * equations)
    chains, run_size = plan_of(
        options, RunSize(rows, equations, draws, most), chains, len(explored)
    )
    kept = None
    if len(explored) > 1 and options.draws is None:
        kept = max(run_size.draws, math.ceil(THINNED_DRAWS / chains))
        run_size = run_size._replace(draws=kept)
    require_memory_for_draws(chains * len(explored), options.draws or run_size.draws, 8 * size)

    ensembles, judges = [], []
    seeds = generator_of(options.seed).integers(2**63, size=len(explored))
    with own_mesh():
        for found, seed, file in zip(explored, seeds, files, strict=True):
            setup = setup_of(
                found, sampler, chains, draws, options.warmup, may_pad=len(explored) == 1
            )
            model, tuning, spare = setup.model, _first_tuning(setup), setup.spare
            judges.append(judge := Judge(found.reported, kept, superchains_of(chains), spare))
            points = [mode.point for mode in found.modes]
            # Superchains, or else chains, are dealt out to the modes.
            groups = superchains_of(chains) or chains
            starts = np.array(points, float)[np.arange(chains) // (chains // groups) % len(points)]
            size2 = 0 if model.split is None else size - found.theta1_size
            states = states_at(size2, pad(starts, spare), np.full(chains, -np.inf))
            store = None
            if file is not None:
                plain = model._replace(likelihood=found.target.likelihood) if spare else model
                store = file.of(description_of(plain, found, size2), options)
                store = WithoutPadding(store, spare) if spare else store
            functions = partial(_step_of, model), partial(_retuned, setup.policy), judge
            ensembles.append(Ensemble(*functions, tuning, states, setup.shape.length, seed, store))
        runs = sample_ensembles(ensembles, options, run_size)
        if len(runs) < len(ensembles):
            raise KeyboardInterrupt
        return [draws_of(run, judge) for run, judge in zip(runs, judges, strict=True)]


def run_lengths(entries: int) -> RunLengths:
    """Those on a CPU, for moments of so many entries."""
    return USUAL_RUN if entries < LARGE_MATRIX else LEAN_RUN


def _first_tuning(setup: Setup) -> CycleTuning:
    (move_types, theta1_size, chains, length, _), size = setup.shape, setup.modes.points.shape[1]
    # Only two moves read the rows here, and other models share a program without them.
    rows = setup.model.likelihood if {Screened, RaggedTwoStepMove} & set(move_types) else None
    given = rows, setup.modes, setup.specialised, setup.policy
    # Start both programs of the tuning compiling, so that they are ready when the sampler is
    # traced.
    tuning = _begin.prepare(*given, move_types=move_types, theta1_size=theta1_size)
    states, records = shapes_of(
        chains, length, size, (size - theta1_size) * has_two_step(move_types)
    )
    _retune.prepare(
        setup.policy, tuning, states, records, np.int32(0), superchains=superchains_of(chains)
    )
    return _read(_begin(*given, move_types=move_types, theta1_size=theta1_size))[0]


def _step_of(model: Target, tuning: CycleTuning) -> ChainStep:
    """The step of the tuned cycle.

    It leaves out moves held in reserve, which so are not compiled.
    """
    mixture, moves, schedule = tuning.cycle
    tried = tuple(move for move, is_in in zip(moves, tuning.is_tried, strict=True) if is_in)
    places: Any = np.cumsum(tuning.is_tried, dtype=np.int32) - 1
    return Partial(step, model, Cycle(mixture, tried, places[schedule]))


def _retuned(
    policy: Policy, tuning: CycleTuning, states: CycleState, records: CycleRecord, steps: int
) -> tuple[CycleTuning, CycleState, int]:
    chains, length = records.logdensity.shape
    given = placed((policy, tuning, states, records, np.asarray(steps, np.int32)))
    tuning, states, is_done = _retune(*given, superchains=superchains_of(chains))
    tuning, is_done = _read(tuning, is_done)
    return tuning, states, 0 if is_done else length


def _read(tuning: CycleTuning, other: Any = None) -> tuple[CycleTuning, Any]:
    """Bring to the host, in one transfer, the parts of a tuning on which it decides."""
    parts = {name: getattr(tuning, name) for name in ("is_tried", "rounds", "work")}
    parts, schedule, other = jax.device_get((parts, tuning.cycle.schedule, other))
    return tuning._replace(cycle=tuning.cycle._replace(schedule=schedule), **parts), other


class Judge:
    """Says by what factor a run must grow.

    It keeps its last diagnostics, for the result to reuse.
    """

    def __init__(
        self, reported: Callable, kept: int | None, superchains: int | None, spare: int = 0
    ) -> None:
        self.reported, self.kept, self.superchains, self.spare = reported, kept, superchains, spare
        self.last: tuple[int, Diagnostics] | None = None

    def __call__(self, records: CycleRecord) -> float:
        return self.diagnostics(records).excusing_constants().growth

    def thinned(self, values: Any) -> Any:
        if self.kept is None or values.shape[1] <= self.kept:
            return values
        return values[:, np.arange(self.kept) * values.shape[1] // self.kept]

    def theta(self, records: CycleRecord) -> np.ndarray:
        return cut(self.thinned(records.position), self.spare)

    def diagnostics(self, records: CycleRecord) -> Diagnostics:
        if self.last is None or self.last[0] != records.logdensity.size:
            scalars = np.asarray(self.reported(self.theta(records)))
            self.last = records.logdensity.size, diagnose(scalars, self.superchains)
        return self.last[1]


def draws_of(run: Run, judge: Judge) -> Draws:
    records, tuning = run.records, run.tuning
    counts = {kind: count_outcomes(records.outcome[records.kind == kind]) for kind in Kind}
    moves = {
        kind.name.lower(): outcomes for kind, outcomes in counts.items() if any(outcomes.values())
    }
    warn_of_solver_failures(moves, run.notes)
    # The header lists the scheduled moves too, since thinned or inherited draws may not record one.
    scheduled = {tuning.cycle.moves[turn].kind for turn in tuning.cycle.schedule if tuning.rounds}
    ran = [kind for kind in Kind if any(counts[kind].values()) or kind in scheduled]
    return Draws(
        theta=judge.theta(records),
        logdensity=judge.thinned(records.logdensity),
        superchains=judge.superchains,
        diagnostics=judge.diagnostics(records),
        moves=moves,
        sampler=_words(ran),
        notes=run.notes,
        interrupted=run.interrupted,
        work=float(tuning.work),
    )


def _words(kinds: list[Kind]) -> str:
    others = ", ".join(kind.name.lower() for kind in kinds if kind is not Kind.TWO_STEP)
    parts = ["two-step moves"] * (Kind.TWO_STEP in kinds)
    parts += [f"Metropolis moves ({others})"] * bool(others)
    return " and ".join(parts) or "Metropolis moves"
