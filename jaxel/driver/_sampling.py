"""A run from the host: warm up, freeze the tuning, and sample until converged."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.driver._plan import RunOptions, RunSize, require_memory_for_draws
from jaxel.driver._segments import (
    Advanced,
    Request,
    Segments,
    at_most,
    count_draws,
    joined,
)
from jaxel.inference.warmup._loop import ChainStep
from jaxel.kernels._accept import Outcome
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._devices import own_mesh
from jaxel.runtime._placement import (
    count_chains,
    require_memory_for_solves,
    tree_bytes,
)
from jaxel.runtime._progress import show_count, show_phase
from jaxel.runtime._warnings import warn

# Each extension of a run that has not converged multiplies its length by a factor in this range.
GROWTH = 1.3, 2.0
# Warn if solves fail at more than this share of proposals. Rarer failures are the proposals' far
# tails, where `exp` overflows, and leave out less of the posterior than its Monte Carlo error.
FAILED_SHARE = 0.002


class Progress(NamedTuple):
    """How far an ensemble has come."""

    tuning: PyTree
    states: PyTree
    round_steps: int  # left in this round of warm-up; 0 once that is over
    steps: int = 0
    since_draw: int = 0
    kept: tuple[PyTree, ...] = ()  # segments of draws
    draws: int = 0  # the number of draws a chain in `kept`
    recent: tuple[PyTree, ...] = ()  # segments of this round of warm-up
    inherited: int = 0  # draws that another sampler made


class Store(Protocol):
    """An ensemble's checkpoint. `offer` saves only if it is time to, and `save` always does."""

    def resume(self, fresh: Progress) -> Progress: ...
    def offer(self, progress: Progress) -> None: ...
    def save(self, progress: Progress) -> None: ...


class Description(NamedTuple):
    """States and records have a `position` and a `logdensity`. All but `terms` is NumPy code.

    Attributes:
        terms: A pytree callable from a position to the vector (log ratio, log prior).
        probes: Widely spread positions, at which another posterior would differ.
        reported: From positions, with any leading axes, the user's parameter.
        states_at: `(positions, logdensity) -> states`, for chains from another sampler.
        records_at: The same for its draws.
        recovered: The inverse of `reported`, for a file whose working coordinates are not ours.
        slack: How far a stored log density may lie from the exact one, where bounds decide steps.
    """

    terms: Callable[[PyTree], Any]
    probes: PyTree
    reported: Callable[[PyTree], PyTree]
    states_at: Callable[[PyTree, np.ndarray], PyTree]
    records_at: Callable[[PyTree, np.ndarray], PyTree]
    recovered: Callable[[PyTree], PyTree] | None = None
    slack: float = 0.0


class CheckpointFile(Protocol):
    """What the pipeline hands down."""

    def of(self, description: Description, options: RunOptions) -> Store: ...


class Ensemble(NamedTuple):
    """The chains of one model. Their states stay on the device, and their draws are NumPy's.

    Attributes:
        step: `tuning -> ChainStep`. Ensembles whose steps have one shape share a program.
        retune: `(tuning, states, a round's records, steps so far) -> (tuning, states, steps in
            the next round)`, on the host. No further steps end warm-up and freeze the tuning.
        judge: `records -> by what factor the run must grow`; at most 1 once it has converged.
    """

    step: Callable[[PyTree], ChainStep]
    retune: Callable[[PyTree, PyTree, PyTree, int], tuple[PyTree, PyTree, int]]
    judge: Callable[[PyTree], float]
    tuning: PyTree
    states: PyTree
    first_round: int
    seed: Any
    checkpoint: Store | None = None


class Run(NamedTuple):
    records: PyTree  # on the host, with leading axes (chain, draw)
    tuning: PyTree
    notes: list[str]
    interrupted: bool = False
    states: PyTree = None


class NoStartError(ValueError):
    def __init__(self) -> None:
        super().__init__("Warm-up found no point where likelihood and prior are both positive.")


def sample_ensembles(
    ensembles: Sequence[Ensemble], options: RunOptions, size: RunSize
) -> list[Run]:
    """Run every ensemble to its end. After Ctrl-C, the result is the leading ones with draws."""
    chains = max(count_chains(ensemble.states) for ensemble in ensembles)
    require_memory_for_solves(size.rows, size.equations, chains)
    position_bytes = tree_bytes(ensembles[0].states.position) // chains
    require_memory_for_draws(chains * len(ensembles), options.draws or size.draws, position_bytes)
    segments = Segments(len(ensembles), size.rows * size.equations)
    notes: list[str] = []

    with own_mesh():
        running = [_Running(ensemble, options, size) for ensemble in ensembles]
        try:
            while active := [run for run in running if not run.is_finished()][: segments.width]:
                # A short round beside a long segment would leave its ensemble idle.
                warming = [run for run in active if run.progress.round_steps]
                active = warming or active
                show_phase("tuning" if warming else "sampling")
                advanced = segments.advance([run.request() for run in active])
                for run, segment in zip(active, advanced, strict=True):
                    run.take(segment)
                planned = sum(run.planned_steps() for run in running)
                show_count(sum(run.progress.steps for run in running), planned, "steps")
        except KeyboardInterrupt:
            for run in running:
                run.save()
            running = list(takewhile(lambda run: run.progress.draws, running))
            if not running:
                raise
            draws = min(run.progress.draws for run in running)
            warn(f"Interrupted after {draws:,} draws a chain; the result holds those.", notes)
        return [run.result(notes) for run in running]


class _Running:
    """An ensemble on its way. `progress` is replaced whole, so that Ctrl-C finds it consistent."""

    def __init__(self, ensemble: Ensemble, options: RunOptions, size: RunSize) -> None:
        self.ensemble, self.thin = ensemble, options.thin
        self.progress = Progress(ensemble.tuning, ensemble.states, ensemble.first_round)
        if ensemble.checkpoint is not None:
            self.progress = ensemble.checkpoint.resume(self.progress)
        # Chains taken over count their steps anew, and must not meet their old random numbers.
        entropy = [int(generator_of(ensemble.seed).integers(2**63)), self.progress.inherited]
        self.key = np.random.default_rng(entropy).integers(2**32, size=2, dtype=np.uint32)
        self.goal = options.draws or max(size.draws, self.progress.inherited)
        self.most = options.draws or size.max_draws
        self.has_ended, self.saved_steps = False, self.progress.steps

    def is_finished(self) -> bool:
        """Judge the draws at each goal that they have reached."""
        while not self.has_ended and self.progress.draws >= self.goal:
            self.progress = self.progress._replace(kept=(joined(self.progress.kept),))
            # A resumed run may be past this goal, and must judge what an unbroken one did.
            records = at_most(self.progress.kept[0], self.goal)
            if (factor := self.ensemble.judge(records)) <= 1 or self.goal >= self.most:
                self.has_ended = True
                self.save()
            else:
                self.goal = min(math.ceil(self.goal * np.clip(1.1 * factor, *GROWTH)), self.most)
                chains = count_chains(records)
                position_bytes = tree_bytes(self.progress.states.position) // chains
                require_memory_for_draws(chains, self.goal, position_bytes)
        return self.has_ended

    def planned_steps(self) -> int:
        return self.progress.steps + self.progress.round_steps + max(self._sampling_steps(), 0)

    def request(self) -> Request:
        now = self.progress
        start = self.ensemble.step(now.tuning), self.key, now.states, now.steps
        if now.round_steps:
            return Request(*start, now.round_steps, is_warm_up=True)
        return Request(*start, self._sampling_steps(), self.thin, now.since_draw)

    def take(self, segment: Advanced) -> None:
        now = self.progress._replace(
            states=segment.states, steps=self.progress.steps + segment.steps
        )
        if not now.round_steps:
            since_draw = (now.since_draw + segment.steps) % self.thin
            draws = count_draws([segment.records])
            kept = (*now.kept, segment.records) if draws else now.kept
            now = now._replace(kept=kept, draws=now.draws + draws, since_draw=since_draw)
        elif left := now.round_steps - segment.steps:
            now = now._replace(round_steps=left, recent=(*now.recent, segment.records))
        else:
            records = joined([*now.recent, segment.records])
            tuning, states, steps = self.ensemble.retune(now.tuning, now.states, records, now.steps)
            if not steps and not _are_inside(states):
                raise NoStartError
            now = now._replace(tuning=tuning, states=states, round_steps=int(steps), recent=())
        self.progress = now
        if self.ensemble.checkpoint is not None and not now.recent:
            self.ensemble.checkpoint.offer(now)

    def save(self) -> None:
        now = self.progress
        if self.ensemble.checkpoint is not None and not now.recent and now.steps > self.saved_steps:
            self.ensemble.checkpoint.save(now)
            self.saved_steps = now.steps

    def result(self, notes: list[str]) -> Run:
        records = at_most(joined(self.progress.kept), self.goal)
        states = jax.device_get(self.progress.states)
        is_cut = not self.has_ended
        return Run(records, self.progress.tuning, list(notes) * is_cut, is_cut, states)

    def _sampling_steps(self) -> int:
        return (self.goal - self.progress.draws) * self.thin - self.progress.since_draw


def _are_inside(states: PyTree) -> bool:
    return bool(np.isfinite(jax.device_get(getattr(states, "logdensity", 0.0))).all())


def count_outcomes(outcomes: np.ndarray) -> dict[str, int]:
    """How often each `Outcome` occurred, by its name in lower case."""
    counts = np.bincount(outcomes.ravel(), minlength=len(Outcome))
    return {outcome.name.lower(): int(counts[outcome]) for outcome in Outcome}


def warn_of_solver_failures(moves: dict[str, dict[str, int]], notes: list[str]) -> None:
    failures = sum(outcomes["solver_failure"] for outcomes in moves.values())
    total = sum(sum(outcomes.values()) for outcomes in moves.values())
    if failures > FAILED_SHARE * total:
        warn(
            f"{failures:,} of {total:,} proposals were rejected because the moments or the prior "
            "were not finite there, or a solve proved nothing. The posterior leaves such points "
            "out: constrain the parameters to where the model is defined.",
            notes,
        )
