"""The two routes to a posterior over models, for `select` and for each node of `dag`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._design_checks import row_weights
from jaxel.analysis.pipeline._sampling_checks import check_sampling_design
from jaxel.analysis.selection._model_table import MAX_ERROR, ModelTable, continuous, tabulate
from jaxel.formulas._frames import Extras
from jaxel.formulas._text import listing
from jaxel.inference.approximate import _enumeration
from jaxel.inference.mcmc import _jumps
from jaxel.inference.mcmc._sampling import (
    GROWTH,
    NoStartError,
    RunOptions,
    RunSize,
    sample,
    shortfall,
    warn_of_solver_failures,
)
from jaxel.inference.mcmc._warmup import ROUND
from jaxel.kernels._accept import Outcome
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._reversible_jump import ReversibleJumpInfo
from jaxel.kernels.selection._tuning import build_tuning
from jaxel.likelihood.designs._design import sampling_design
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._memory import require_memory_for_solves
from jaxel.runtime._progress import progress_bar

METHODS = "jump", "enumerate", "paper"
# Enough chains to start in models of every size, and few enough for each to be diagnosed.
CHAINS = 16
WARMUP_ROUNDS = 2
FIRST_DRAWS, MOST_DRAWS = 300, 12_000
# Enumeration: the most selectable terms, its aim for every error, and the solves it may spend.
MAX_ENUMERATED = 14
ENUMERATION_ERROR = 0.004
MAX_SOLVES = 2_000_000
RESAMPLED = 4, 1000

_NO_MODEL = (
    "No model was found in which positive weights on the rows meet the equations. The rows are "
    "too few for the candidates, some level is too rare, or the terms separate the response "
    "perfectly: drop candidates, or merge levels."
)


def check_candidates(
    columns: int, rows: int, is_linear: bool, sampling: dict[str, Any], notes: list[str]
) -> None:
    equations = columns + 1 + is_linear
    if sampling["family"] == "adjusted":
        raise ValueError(
            "Adjusted EL is bounded below, so it cannot rule a model out, and the prior would "
            'swamp it: use family="el" or "etel".'
        )
    if equations >= rows:
        raise ValueError(
            f"{columns} candidate columns are too many for {rows} rows, since every model carries "
            f"an equation for each: use at most {max(rows - 2 - is_linear, 0)}."
        )
    with jax.enable_x64(True):
        check_sampling_design(sampling_design(rows, **sampling), equations, notes)
        require_memory_for_solves(rows, equations)


def standardised(values: np.ndarray, names: Sequence[str], extras: Extras) -> tuple[Any, Any, Any]:
    """The values, their means and their sds. The divisor is one less than the rows or counts."""
    weights, counts = row_weights(extras, len(values)), extras.get("counts")
    is_constant = np.atleast_1d(np.ptp(values[weights > 0], axis=0) == 0)
    if is_constant.any():
        constant = [name for name, flag in zip(names, is_constant, strict=True) if flag]
        raise ValueError(f"{listing(constant)} is constant, so it explains nothing. Leave it out.")
    size = np.count_nonzero(weights) if counts is None else counts[weights > 0].sum()
    if size <= 1:
        raise ValueError(f"`counts` sum to {size:g}. Pass shares as survey_weights instead.")
    means = np.average(values, axis=0, weights=weights)
    sds = np.sqrt(np.average((values - means) ** 2, axis=0, weights=weights) * size / (size - 1))
    return (values - means) / sds, means, sds


def run_selection(
    model: SelectionModel, method: str, options: RunOptions, notes: list[str], label: str = ""
) -> tuple[ModelPosition, dict[str, Any]]:
    """Standardised draws, and the other fields of a `Selection`. Call it in a float64 scope."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}: choose one of {', '.join(METHODS)}.")
    if method == "enumerate":
        position, table = _enumerate(model, options, label)
        sampler = "resampled from an enumeration by importance sampling"
        return position, {"table": table, "notes": notes, "sampler": sampler}

    tuning = build_tuning(model, paper=method == "paper")
    chains = options.chains or CHAINS
    states = _jumps.dispersed_states(model, tuning, generator_of(options.seed), chains)
    rows, equations = model.likelihood.sampling.rows, len(model.guess) + 2
    warmup = ROUND * (WARMUP_ROUNDS + len(model.space.kept) // 16)
    effort = RunSize(rows, equations, warmup, FIRST_DRAWS, MOST_DRAWS)
    try:
        run = sample(
            _jumps.self_tuning(model), model, (tuning, states), options, effort, _judge, label
        )
    except NoStartError:
        raise ValueError(_NO_MODEL) from None
    totals = run.records.outcomes.sum(axis=(0, 1), dtype=int)
    moves = {
        move: {outcome.name.lower(): int(counts[outcome]) for outcome in Outcome}
        for move, counts in zip(ReversibleJumpInfo._fields, totals, strict=True)
    }
    warn_of_solver_failures(moves, run.notes)
    position = run.records.position
    sampler = "reversible jump" + (", with the paper's tuning" if method == "paper" else "")
    fields = {"table": tabulate(position.included), "sampler": sampler}
    return position, {"moves": moves, "notes": notes + run.notes, **fields}


def _judge(records: _jumps.Record) -> float:
    position = records.position
    error = tabulate(position.included).worst_error
    if error > MAX_ERROR:
        return max((error / MAX_ERROR) ** 2, GROWTH[0])
    return shortfall(continuous(position))


def _enumerate(
    model: SelectionModel, options: RunOptions, label: str
) -> tuple[ModelPosition, ModelTable]:
    if (candidates := int(np.sum(model.space.selectable))) > MAX_ENUMERATED:
        raise ValueError(
            f"{candidates} candidates make {2**candidates:,} models, too many to enumerate: use "
            f'at most {MAX_ENUMERATED}, or method="jump".'
        )
    if options.checkpoint is not None:
        raise ValueError('Enumeration keeps no checkpoint: drop it, or use method="jump".')
    shape = options.chains or RESAMPLED[0], options.draws or RESAMPLED[1]
    with progress_bar(None, options.progress) as bar:
        bar.unit = " solves"
        bar.set_description(label)
        found = _enumeration.enumerate_models(
            model,
            generator_of(options.seed),
            tolerance=ENUMERATION_ERROR,
            max_solves=MAX_SOLVES,
            draws=shape[0] * shape[1],
            advance=bar.update,
        )
    if np.isnan(found.probabilities).any():
        raise ValueError(_NO_MODEL)
    table = ModelTable(
        found.included,
        found.probabilities,
        _enumeration.model_errors(found),
        _enumeration.errors(found, found.included),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found.draws), table
