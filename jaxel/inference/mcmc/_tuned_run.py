"""Sample a posterior with the self-tuned two-step sampler, given its normal approximation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxel.inference.mcmc._moves import Move
from jaxel.inference.mcmc._sampling import (
    RunOptions,
    RunSize,
    count_outcomes,
    sample,
    shortfall,
    warn_of_solver_failures,
)
from jaxel.inference.mcmc._warmup import ROUND, TWO_STEP, Sampler, begin
from jaxel.kernels._two_step import Position, TwoStepModel
from jaxel.runtime._compile import compiled

# R-hat needs some 100 effective draws in each chain, so more chains cost more in all.
CHAINS = 8
# From this many rows times equations a solve takes over a millisecond, and runs are kept lean.
LARGE_MATRIX = 300_000

_begin = compiled(begin, static_argnames=("chains", "screened"))


class TunedRun(NamedTuple):
    theta: np.ndarray  # (chain, draw, size), flat in the order of the position's leaves
    logdensity: np.ndarray
    moves: dict[str, dict[str, int]]
    sampler: str
    notes: list[str]


def run_two_step(
    model: TwoStepModel,
    anchor: Position,
    covariance: np.ndarray,
    options: RunOptions,
    *,
    equations: int,
    screened: bool,
    sampler: Sampler = TWO_STEP,
    reported: Callable[[np.ndarray], np.ndarray] = lambda theta: theta,
) -> TunedRun:
    """Warm up from N(anchor, covariance), and sample until `reported(theta)` has converged.

    Call it inside a float64 scope. `screened` adds the moves that suit indicator moments.
    """
    rows, size = model.likelihood.sampling.rows, len(covariance)
    if rows * equations < LARGE_MATRIX:
        chains, rounds, draws, growth = CHAINS, 12 + size // 2, 1000, 64
    else:
        chains, rounds, draws, growth = CHAINS // 2, 4 + size // 4, 400, 40
    effort = RunSize(rows, equations, rounds * ROUND, draws, growth * draws)
    start = _begin(model, anchor, covariance, chains=options.chains or chains, screened=screened)
    run = sample(sampler, model, start, options, effort, lambda r: shortfall(reported(r.theta)))

    moves = {
        move.name.lower(): count_outcomes(run.records.outcome[run.records.move == move])
        for move in Move
        if (run.records.move == move).any()
    }
    warn_of_solver_failures(moves, run.notes)
    is_split = 0 < run.records.centre.shape[-1] < size
    words = f"{'two-step' if is_split else 'Metropolis'} moves ({', '.join(moves)})"
    return TunedRun(run.records.theta, run.records.logdensity, moves, words, run.notes)
