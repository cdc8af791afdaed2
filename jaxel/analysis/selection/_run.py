"""The two routes to a posterior over models, for `select` and for all nodes of `dag` at once."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxel.analysis.pipeline._checkpoint import checkpoint_of
from jaxel.analysis.pipeline._run import fitted_rows
from jaxel.analysis.selection._model import Standardised
from jaxel.analysis.selection._model_table import MAX_ERROR, ModelTable, growth_needed, tabulate
from jaxel.analysis.selection._result import Selection
from jaxel.driver._jumps import jump_description, jump_ensemble
from jaxel.driver._plan import RunOptions, RunSize, plan_of, superchains_of
from jaxel.driver._sampling import NoStartError, sample_ensembles, warn_of_solver_failures
from jaxel.inference.approximate._enumeration import enumerate_models
from jaxel.inference.warmup._jumps import CHAINS, MOVES, JumpRecord
from jaxel.kernels._accept import Outcome
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.runtime._progress import show_count, show_phase

SAMPLERS = {
    "jump": "reversible jump, along paths on a quadratic surrogate",
    "enumerate": "resampled from an enumeration by importance sampling",
    "paper": "reversible jump, with the paper's tuning",
}
# The draws of each chain before convergence is first judged.
FIRST_DRAWS = 200
# A run that has not converged ends at this many draws a chain.
MOST_DRAWS = 12_000
# The most selectable terms whose models are enumerated.
MAX_ENUMERATED = 14
# Enumeration goes on until no probability has a larger Monte Carlo error than this.
ENUMERATION_ERROR = MAX_ERROR / 2
# The most solves that enumeration spends on one regression.
MAX_SOLVES = 2_000_000
# By default, enumeration resamples its weighted draws into this many chains.
RESAMPLED_CHAINS = 4
# Each resampled chain has this many draws.
RESAMPLED_DRAWS = 1000

_NO_MODEL = (
    "No model was found in which positive weights on the rows meet the equations. The rows are "
    "too few for the candidates, some level is too rare, or the terms separate the response "
    "perfectly: drop candidates, or merge levels."
)


class Task(NamedTuple):
    regression: Standardised
    seed: Any
    checkpoint: Any


def run_selections(
    tasks: Sequence[Task], method: str, options: RunOptions, notes: list[str]
) -> list[Selection]:
    """A result for each task, or after Ctrl-C for the first few. Call it in a float64 scope."""
    if method not in SAMPLERS:
        raise ValueError(f"Unknown method {method!r}: choose one of {', '.join(SAMPLERS)}.")
    if method == "enumerate":
        posteriors = _enumerated(tasks, options)
    else:
        posteriors = _sampled(tasks, method == "paper", options)
    return [
        _selection(task.regression, position, SAMPLERS[method], notes, **fields)
        for task, (position, fields) in zip(tasks, posteriors, strict=False)
    ]


def _sampled(
    tasks: Sequence[Task], paper: bool, options: RunOptions
) -> Iterator[tuple[ModelPosition, dict[str, Any]]]:
    model = tasks[0].regression.model
    size = RunSize(model.likelihood.sampling.rows, len(model.guess) + 2, FIRST_DRAWS, MOST_DRAWS)
    chains, size = plan_of(options, size, CHAINS, len(tasks))
    ensembles = []
    for regression, seed, path in tasks:
        model, design, judge = regression.model, regression.design, partial(_judge, regression)
        ensemble = jump_ensemble(
            model, judge, paper=paper, chains=chains, warmup=options.warmup, seed=seed
        )
        identity = design.X, design.unrestricted_y, design.columns, np.asarray(model.space.kept)
        file = checkpoint_of(path, identity, design=design)
        if file is not None:
            description = jump_description(model, paper, ensemble, regression.in_data_units)
            ensemble = ensemble._replace(checkpoint=file.of(description, options))
        ensembles.append(ensemble)
    try:
        runs = sample_ensembles(ensembles, options, size)
    except NoStartError:
        raise ValueError(_NO_MODEL) from None
    for run in runs:
        totals = run.records.outcomes.sum(axis=(0, 1), dtype=int)
        moves = {
            move: {outcome.name.lower(): int(counts[outcome]) for outcome in Outcome}
            for move, counts in zip(MOVES, totals, strict=True)
        }
        warn_of_solver_failures(moves, run.notes)
        position, superchains = run.records.position, superchains_of(len(run.records.logdensity))
        fields = {"table": tabulate(position.included, superchains), "superchains": superchains}
        yield position, {"moves": moves, "own_notes": run.notes, **fields}


def _judge(regression: Standardised, records: JumpRecord) -> float:
    superchains = superchains_of(len(records.logdensity))
    return growth_needed(regression.in_data_units(records.position), superchains)


def _enumerated(
    tasks: Sequence[Task], options: RunOptions
) -> Iterator[tuple[ModelPosition, dict[str, Any]]]:
    most = max(
        np.count_nonzero(np.asarray(task.regression.model.space.selectable)) for task in tasks
    )
    if most > MAX_ENUMERATED:
        raise ValueError(
            f"{most} candidates make {2 ** int(most):,} models, too many to enumerate: use at "
            f'most {MAX_ENUMERATED}, or method="jump".'
        )
    if options.checkpoint is not None:
        raise ValueError('Enumeration keeps no checkpoint: drop it, or use method="jump".')
    shape = options.chains or RESAMPLED_CHAINS, options.draws or RESAMPLED_DRAWS
    solves = 0

    def advance(more: int) -> None:
        nonlocal solves
        solves += more
        show_count(solves, None, "solves")

    show_phase("sampling")
    for number, (regression, seed, _) in enumerate(tasks):
        try:
            enumeration = enumerate_models(
                regression.model,
                seed,
                tolerance=ENUMERATION_ERROR,
                max_solves=MAX_SOLVES,
                shape=shape,
                advance=advance,
            )
        except KeyboardInterrupt:
            if not number:
                raise
            return
        if enumeration is None:
            raise ValueError(_NO_MODEL)
        yield enumeration[1], {"table": ModelTable(*enumeration[0])}


def _selection(
    regression: Standardised,
    position: ModelPosition,
    sampler: str,
    notes: list[str],
    *,
    table: ModelTable,
    own_notes: Sequence[str] = (),
    **fields: Any,
) -> Selection:
    design, terms = regression.design, regression.terms
    term_of = {column: number for number, term in enumerate(terms) for column in term.columns}
    tally, real = regression.model.likelihood.sampling.tally(), np.s_[..., : len(terms)]
    return Selection(
        draws=regression.in_data_units(position),
        table=table._replace(
            included=table.included[real], inclusion_errors=table.inclusion_errors[real]
        ),
        terms=[term.name for term in terms],
        columns=list(design.columns),
        column_terms=np.array([term_of.get(place, -1) for place in range(len(design.columns))]),
        sampler=sampler,
        notes=[*notes, *own_notes],
        prior=regression.prior,
        link=regression.link,
        tau=regression.tau,
        clusters=tally.size if tally.kind == "clusters" else None,
        **fitted_rows(design),
        **fields,
    )
