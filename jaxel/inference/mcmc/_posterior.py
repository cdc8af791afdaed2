"""Sample posteriors of one shape with the self-tuned sampler, as lanes of one program."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxel.inference.mcmc import _warmup
from jaxel.inference.mcmc._diagnostics import Diagnostics, diagnose
from jaxel.inference.mcmc._flat_chains import description_of, states_at
from jaxel.inference.mcmc._plan import plan_of, superchains_of
from jaxel.inference.mcmc._resuming import CheckpointFile
from jaxel.inference.mcmc._sampling import (
    Lane,
    NoStartError,
    Run,
    RunOptions,
    RunSize,
    count_outcomes,
    require_memory_for_draws,
    sample_lanes,
    warn_of_solver_failures,
)
from jaxel.inference.mcmc._warmup import Policy, Role
from jaxel.inference.mcmc.moves._hamiltonian import Trajectory
from jaxel.inference.mcmc.moves._independence import Independence
from jaxel.inference.mcmc.moves._mixture import mixture_of
from jaxel.inference.mcmc.moves._move import Kind, Model, Move, Record
from jaxel.inference.mcmc.moves._screened import Screened
from jaxel.inference.mcmc.moves._two_step import TwoStep
from jaxel.inference.mcmc.moves._walk import Walk
from jaxel.likelihood._bounds import Bounds
from jaxel.likelihood._condensed import Condensed
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._row_shards import with_rows_spread
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._memory import outgrows_one_device
from jaxel.runtime._placement import in_place, own_mesh, placed

__all__ = ["Draws", "NoStartError", "PosteriorTarget", "RunOptions", "sample_posteriors"]

SAMPLERS = "auto", "two_step", "independence", "hamiltonian", "walk"
# With fewer parameters than this, trajectories cannot beat a random walk.
MANY_PARAMETERS = 12
# With so many, a random walk moves too little even to free a chain that another move leaves stuck.
TOO_MANY_TO_WALK = 50
# On a CPU: chains, draws before the first verdict, and most draws. R-hat needs some 100 effective
# draws in each chain, so more chains cost more in all.
USUAL_RUN, LEAN_RUN = (8, 1000, 64_000), (4, 400, 32_000)
# From this many rows times equations a solve takes over a millisecond, and runs are lean.
LARGE_MATRIX = 300_000
# Thinned to this many, the draws of all chains can still pass the checks with room to spare.
THINNED_DRAWS = 2000
# From so many units, in all and for each equation, the search's normal approximation leaves
# warm-up little to learn.
NORMAL_UNITS, NORMAL_EACH = 2**16, 2**11
# The steps in a round of warm-up that need not learn the posterior's shape.
SHORT_ROUND = 24
# Warm-up ends after at most a first run's draws, and this share of them for each parameter.
WARMUP_SHARE = 0.05


def _itself(theta: Any) -> Any:
    return theta


class PosteriorTarget(NamedTuple):
    """A posterior over a flat parameter, and what the search found of it."""

    likelihood: Likelihood
    logprior: Callable  # a pytree
    modes: Sequence[Any]  # each with `point`, `basis` and `log_mass`; the heaviest first
    is_smooth: bool
    equations: int
    split: Likelihood | None = None  # the same likelihood, of (flat[:first], flat[first:])
    first: int = 0
    reported: Callable = Partial(_itself)  # a pytree: the scalars on which convergence is judged
    moves: Sequence[Move] = ()  # that use the model's structure, in place of the general ones
    bounds: Bounds | None = None  # on the likelihood, for less than a solve


class Draws(NamedTuple):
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
    targets: Sequence[PosteriorTarget],
    sampler: str,
    options: RunOptions,
    checkpoint: CheckpointFile | list[CheckpointFile | None] | None = None,
    together: bool = False,
) -> list[Draws]:
    """Warm up, and sample each target until it has converged. Call it in a float64 scope.

    Several targets need a list of checkpoints. Run `together`, they end with equally many draws:
    those that need a longer run are thinned, and judged on the draws that they keep.
    """
    files = checkpoint if isinstance(checkpoint, list) else [checkpoint]
    files = [None] * len(targets) if checkpoint is None else files
    rows = max(target.likelihood.sampling.rows for target in targets)
    size, equations = len(targets[0].modes[0].point), targets[0].equations
    sharing = len(targets) if together else 1
    chains, draws, most = run_lengths(sharing * rows * equations)
    most_warmup = round(draws * (1 + WARMUP_SHARE * size))
    chains, run_size = plan_of(options, RunSize(rows, equations, draws, most), chains, len(targets))
    kept = None
    if sharing > 1 and options.draws is None:
        kept = max(run_size.draws, math.ceil(THINNED_DRAWS / chains))
        run_size = run_size._replace(draws=kept)
    require_memory_for_draws(chains * len(targets), options.draws or run_size.draws, 8 * size)

    lanes, judges = [], [_Judge(target.reported, kept) for target in targets]
    seeds = generator_of(options.seed).integers(2**63, size=len(targets))
    with own_mesh():
        for target, judge, seed, file in zip(targets, judges, seeds, files, strict=True):
            model, moves, roles = _sampler_of(target, sampler)
            policy = Policy(roles, options.warmup, most_warmup)
            if _own_moves(target, sampler) or _is_nearly_normal(target):
                policy = policy._replace(needs_shape=False, longest_round=SHORT_ROUND)
            points, bases, masses = zip(*((m.point, m.basis, m.log_mass) for m in target.modes))  # noqa: B905
            tuning = _warmup.begin(mixture_of(points, bases, masses), moves, policy)
            # Superchains, or else chains, are dealt out to the modes.
            groups = superchains_of(chains) or chains
            starts = np.array(points, float)[np.arange(chains) // (chains // groups) % len(points)]
            size2 = 0 if model.split is None else size - target.first
            states = states_at(size2, starts, np.full(chains, -np.inf))
            store = None
            if file is not None:
                own = description_of(model, target, size2, file.from_version_1)
                store = file.of(own, options)
            functions = partial(_warmup.step_of, model), partial(_warmup.retune, policy), judge
            lanes.append(Lane(*functions, tuning, states, _warmup.PERIOD, seed, store))
        runs = sample_lanes(lanes, options, run_size)
        if len(runs) < len(lanes):
            raise KeyboardInterrupt
        return [_draws_of(run, judge) for run, judge in zip(runs, judges, strict=True)]


def run_lengths(entries: int) -> tuple[int, int, int]:
    """On a CPU, for moments of so many entries: chains, first draws and most draws."""
    return USUAL_RUN if entries < LARGE_MATRIX else LEAN_RUN


def _sampler_of(
    target: PosteriorTarget, sampler: str
) -> tuple[Model, list[Move], tuple[Role, ...]]:
    """The moves that `sampler` names. Every sampler warms up with the first two."""
    _check_sampler(target, sampler)
    size, is_auto = len(target.modes[0].point), sampler == "auto"
    is_mixed = is_auto or sampler == "independence"
    between_modes = Role.ONCE if len(target.modes) > 1 else Role.WARM_UP
    moves: list[tuple[Move, Role]] = [
        (Walk(), Role.ALWAYS if is_mixed or sampler == "walk" else Role.WARM_UP),
        (Independence(), Role.ALWAYS if is_mixed else between_modes),
    ]
    likelihood, split, role = target.likelihood, None, Role.RESERVE if is_auto else Role.ALWAYS
    if outgrows_one_device(likelihood.sampling.rows, target.equations):
        likelihood = with_rows_spread(likelihood)
    likelihood = placed(likelihood)
    own = _own_moves(target, sampler)
    if own and is_auto and len(target.modes) == 1:
        moves[1] = Independence(), Role.OPTIONAL
        if size >= TOO_MANY_TO_WALK:
            moves[0] = Walk(), Role.OPTIONAL
    moves += [(placed(move), Role.ALWAYS) for move in own]
    is_auto &= not own
    if is_mixed and not own and not target.is_smooth:
        moves.append((Screened.about(likelihood, target.modes[0].point), Role.OPTIONAL))
    if (sampler == "hamiltonian" and not own) or (
        is_auto and target.is_smooth and size >= MANY_PARAMETERS
    ):
        moves.append((Trajectory.of(size), role))
    # For indicator moments the MCELE costs a linear programme, which it never repays.
    if target.split is not None and (sampler == "two_step" or (is_auto and target.is_smooth)):
        split = target.split.moments
        # A curved ridge shows as several pieces. Other moves seldom reach its ends in warm-up,
        # and so seem to mix well until they are set beside one that does.
        is_curved = is_auto and len(target.modes) > 1
        moves.append(
            (TwoStep.over(target.modes, target.first), Role.OPTIONAL if is_curved else role)
        )
    bounds = target.bounds
    if split is not None and isinstance(bounds, Condensed):  # the MCELE needs every row
        bounds = None
    model = placed(Model(likelihood, target.logprior, split, bounds))  # type: ignore[arg-type]
    return model, [move for move, _ in moves], tuple(role for _, role in moves)


def _is_nearly_normal(target: PosteriorTarget) -> bool:
    units = target.likelihood.sampling.units
    return len(target.modes) == 1 and units >= max(NORMAL_UNITS, NORMAL_EACH * target.equations)


def _own_moves(target: PosteriorTarget, sampler: str) -> list[Move]:
    return [move for move in target.moves if sampler in ("auto", move.kind.name.lower())]


def _check_sampler(target: PosteriorTarget, sampler: str) -> None:
    if sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}: choose {', '.join(SAMPLERS)}.")
    if sampler == "two_step" and target.split is None:
        raise ValueError(
            "Two-step moves need jaxel.Split(g, h) with parameters in both parts, or several "
            'quantile levels: pass those, or use sampler="auto".'
        )
    if sampler == "hamiltonian" and not target.is_smooth:
        raise ValueError(
            "The moments jump, as indicators do, so Hamiltonian moves would follow a zero or "
            'wrong gradient: use sampler="auto", or smooth the moments.'
        )


def _apply(xp: Any, function: Callable, values: Any) -> Any:
    return function(values)


class _Judge:
    """Keeps its last diagnostics, which are those of the result."""

    _reported = staticmethod(in_place(_apply))

    def __init__(self, reported: Callable, kept: int | None) -> None:
        self.reported, self.kept = reported, kept
        self.last: tuple[int, Diagnostics] | None = None

    def __call__(self, records: Record) -> float:
        return self.diagnostics(records).excusing_constants().growth

    def thinned(self, values: Any) -> Any:
        if self.kept is None or values.shape[1] <= self.kept:
            return values
        return values[:, np.arange(self.kept) * values.shape[1] // self.kept]

    def diagnostics(self, records: Record) -> Diagnostics:
        if self.last is None or self.last[0] != records.logdensity.size:
            scalars = self._reported(self.reported, self.thinned(records.position))
            self.last = records.logdensity.size, diagnose(scalars, superchains_of(len(scalars)))
        return self.last[1]


def _draws_of(run: Run, judge: _Judge) -> Draws:
    records, tuning = run.records, run.tuning
    counts = {kind: count_outcomes(records.outcome[records.kind == kind]) for kind in Kind}
    moves = {kind.name.lower(): own for kind, own in counts.items() if any(own.values())}
    warn_of_solver_failures(moves, run.notes)
    # Thinning can hide a move from the records, and draws from a checkpoint may not say theirs.
    turns = dict(zip((move.kind for move in tuning.moves), tuning.turns, strict=True))
    is_tuned = tuning.rounds > 0
    ran = [kind for kind in Kind if any(counts[kind].values()) or (is_tuned and turns.get(kind))]
    work = tuning.turns @ [move.work() for move in tuning.moves] / _warmup.PERIOD
    return Draws(
        theta=judge.thinned(records.position),
        logdensity=judge.thinned(records.logdensity),
        superchains=superchains_of(len(records.position)),
        diagnostics=judge.diagnostics(records),
        moves=moves,
        sampler=_words(ran),
        notes=run.notes,
        interrupted=run.interrupted,
        work=float(work),
    )


def _words(kinds: list[Kind]) -> str:
    others = ", ".join(kind.name.lower() for kind in kinds if kind is not Kind.TWO_STEP)
    parts = ["two-step moves"] * (Kind.TWO_STEP in kinds)
    parts += [f"Metropolis moves ({others})"] * bool(others)
    return " and ".join(parts) or "Metropolis moves"
