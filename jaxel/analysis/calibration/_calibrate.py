"""Can this interval be trusted? Fit many simulated data sets, and count."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxel.analysis.calibration._result import MAX_R_HAT, MIN_ESS, Calibration
from jaxel.analysis.pipeline._sampling_checks import (
    check_prior_suits_family,
    check_sampling_design,
    warn_if_prior_swamps,
)
from jaxel.analysis.pipeline._tracing import traced
from jaxel.inference._density import flat_prior
from jaxel.inference.mcmc._diagnostics import diagnose
from jaxel.inference.mcmc._replicates import Plan, Replicate, fit_each
from jaxel.inference.mcmc._warmup import ROUND
from jaxel.likelihood._equation import Moments, as_equation
from jaxel.likelihood._layout import is_one_array
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood.designs._design import Blocks
from jaxel.results._posterior import flatten, scalar_names
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._memory import require_memory, require_memory_for_solves
from jaxel.runtime._placement import chunk_size, map_chains, workers
from jaxel.runtime._progress import progress_bar
from jaxel.runtime._warnings import ConvergenceWarning, warn

Simulate = Callable[[np.random.Generator], tuple[PyTree, PyTree]]

# Data sets in one vmapped call. Few, because every lane waits for the slowest solve.
MAX_LANES = 8
# Chunks that each core or device gets between two updates of the progress bar.
CHUNKS_A_BATCH = 2
# Copies of a batch's draws that exist while they are recorded and diagnosed.
DRAW_COPIES = 8
# A smaller share of unconverged data sets cannot move a coverage by more than one point.
UNCONVERGED_SHARE = 0.01


def calibrate(
    simulate: Simulate,
    moments: Moments,
    logprior_fn: Callable[[PyTree], Any] | None = None,
    *,
    datasets: int = 500,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit many simulated data sets at once, and see how often the intervals hold the truth.

    With a fixed truth this measures frequentist coverage. With the truth drawn from the prior it is
    Monahan and Boos's check: a valid posterior's probability below the truth is uniform.

    Chains start about the truth, so a far mode may be missed. No data set is dropped: one in which
    no chain finds the support counts as a miss, and unconverged ones are counted and reported.

    Args:
        simulate: `simulate(rng)` takes a `numpy.random.Generator` and returns `(data, theta)`: a
            data set, always of the same shapes, and the true parameter.
        moments: `moments(row, theta)`, a ready equation or a `Split`.
        logprior_fn: The log prior density; flat by default.
        datasets: How many to simulate. 500 measure a coverage of 95% to within one point.
        family: As in `log_likelihood`, as are the four options that follow. Where the data are a
            dict or a frame, `counts`, `survey_weights` and `clusters` may name one of its parts.
        seed: An integer or a JAX key. It fixes both the data sets and the draws.
        chains: Chains for each data set; 2 by default.
        draws: Draws from each chain; by default 480, and more for many parameters.
        warmup: Steps of tuning in each chain. Both lengths are rounded up to a multiple of 48.
        progress: Show a progress bar. By default, only in a terminal or a notebook.

    Examples:
        >>> import jaxel
        >>> simulate = lambda rng: (rng.normal(3.0, 1.0, size=50), 3.0)
        >>> found = jaxel.calibrate(simulate, jaxel.equations.mean(), datasets=40)
        >>> bool(found.summary().loc["theta", "coverage"] > 0.8)
        True
    """
    datasets = require_count("datasets", datasets, 2)
    check_prior_suits_family(family, logprior_fn)
    options = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    notes: list[str] = []
    with jax.enable_x64(True):
        key = as_key(seed)
        source = _Source(simulate, key, options | {"family": family, "blocks": blocks}, moments)
        first, truth = source.draw(0)
        row = jax.tree.map(lambda leaf: leaf[0], first.data)
        source.moments = traced(first.moments, row, truth, notes=notes)
        prior = traced(logprior_fn, truth, notes=notes) if logprior_fn else Partial(flat_prior)
        names = scalar_names(jax.tree.map(lambda leaf: leaf[None, None], truth))
        equations = _checked_equations(source.draw(0)[0], prior, truth, len(names), notes)

        plan = _plan(len(names), chains, draws, warmup)
        lanes, batch = _batching(plan, datasets, first.sampling.rows, equations, len(names))
        parts = []
        with progress_bar(datasets, progress) as bar:
            bar.unit = " data sets"
            for indices in np.array_split(np.arange(datasets), max(datasets // batch, 1)):
                likelihoods, truths = source.stacked(indices)
                each = indices, likelihoods, truths
                fits = map_chains(fit_each(plan), (prior, key), each, lanes)
                parts.append(_judged(fits, flatten(jax.tree.map(lambda x: x[None], truths))[0]))
                bar.update(len(indices))
    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    result = Calibration(names=names, notes=notes, **fields)
    _warn_of_failures(result)
    return result


class _Source:
    """Data sets by their index, each checked, as likelihoods that can be stacked."""

    def __init__(self, simulate: Simulate, key: Any, options: dict, moments: Moments) -> None:
        self.simulate, self.options, self.moments = simulate, options, as_equation(moments)
        self.entropy = np.asarray(jax.random.key_data(key)).tolist()
        self.layout: Any = None

    def draw(self, index: int) -> tuple[Likelihood, PyTree]:
        pair = self.simulate(np.random.default_rng([*self.entropy, index]))
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError("`simulate(rng)` must return a pair: (data, the true parameter).")
        data, options = pair[0], self.options
        # Copies, because JAX would remember the user's own arrays as float64.
        data, options = jax.tree.map(
            lambda x: x.copy() if isinstance(x, np.ndarray) else x, (data, options)
        )
        likelihood = build_likelihood(self.moments, data, **options)
        truth = jax.tree.map(lambda x: np.array(x, float), pair[1], is_leaf=is_one_array)
        leaves, structure = jax.tree.flatten((likelihood.data, likelihood.sampling, truth))
        layout = structure, [leaf.shape for leaf in leaves]
        self.layout = self.layout or layout
        if layout != self.layout:
            raise ValueError(
                f"Data set {index} differs from the first in its shapes or its number of clusters. "
                "Make `simulate` keep them fixed; pad with rows whose `counts` are zero."
            )
        if not all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
            raise ValueError(f"Data set {index} holds NaN or an infinity: check `simulate`.")
        return likelihood, truth

    def stacked(self, indices: np.ndarray) -> tuple[Likelihood, PyTree]:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.draw, indices.tolist()))


def _checked_equations(
    likelihood: Likelihood, prior: Callable, truth: PyTree, size: int, notes: list[str]
) -> int:
    matrix = jax.eval_shape(
        lambda each, theta: each.moments.matrix(each.data, theta).dense().columns,
        likelihood,
        truth,
    )
    equations = matrix.shape[0]
    if equations < size:
        raise ValueError(
            f"{equations} equations cannot identify {size} parameters: add equations, or check "
            "that `simulate` returns the data first and the parameter second."
        )
    if shape := jax.eval_shape(lambda prior, theta: prior(theta), prior, truth).shape:
        raise ValueError(f"`logprior_fn` returns shape {shape}: sum it to a scalar.")
    check_sampling_design(likelihood.sampling, equations, notes)
    warn_if_prior_swamps(likelihood.sampling, equations, notes)
    return equations


def _plan(size: int, chains: int | None, draws: int | None, warmup: int | None) -> Plan:
    def rounds(name: str, steps: int | None, default: int) -> int:
        return default if steps is None else math.ceil(require_count(name, steps) / ROUND)

    return Plan(
        2 if chains is None else require_count("chains", chains),
        rounds("warmup", warmup, 2 + 2 * size),
        rounds("draws", draws, 5 * max(size, 2)),
    )


def _batching(plan: Plan, datasets: int, rows: int, equations: int, size: int) -> tuple[int, int]:
    """How many data sets share a vmapped call, and how many are held at once."""
    lanes = min(chunk_size(datasets, plan.chains * rows * equations), MAX_LANES)
    batch = lanes * CHUNKS_A_BATCH * max(workers(), jax.device_count())
    require_memory_for_solves(rows, equations, lanes * plan.chains * workers())
    steps = (plan.warmup + plan.sampling) * ROUND
    require_memory(
        DRAW_COPIES * 8 * batch * plan.chains * steps * size,
        f"Keeping {steps:,} steps of {plan.chains:,} chains for {batch} data sets at a time",
        "Lower draws= or chains=.",
    )
    return lanes, batch


def _judged(fits: Replicate, truths: np.ndarray) -> dict[str, np.ndarray]:
    """What is kept of a batch's draws, shaped (data set, chain, draw, scalar)."""
    draws, has_started = np.asarray(fits.draws), np.asarray(fits.has_started)
    found = diagnose(np.moveaxis(draws, 0, 2).reshape(*draws.shape[1:3], -1))
    pooled = draws.reshape(len(draws), -1, draws.shape[-1])
    fields = {
        "ranks": (pooled < truths[:, None]).mean(axis=1),
        "means": pooled.mean(axis=1),
        "sds": pooled.std(axis=1),
        "ess": found.ess_bulk.reshape(truths.shape),
        "r_hat": found.r_hat.reshape(truths.shape),
    }
    fields = {name: np.where(has_started[:, None], x, np.nan) for name, x in fields.items()}
    return fields | {"truths": truths, "solver_failures": np.asarray(fits.solver_failures)}


def _warn_of_failures(result: Calibration) -> None:
    total = len(result.ranks)
    if startless := (~result.started).sum():
        warn(
            f"In {startless} of {total} data sets no chain found a point where likelihood and "
            "prior are both positive. They count as misses. Simulate more rows, or check that the "
            "prior allows the truth.",
            result.notes,
        )
    if (unconverged := (result.started & ~result.converged).sum()) > UNCONVERGED_SHARE * total:
        warn(
            f"{unconverged} of {total} data sets have an R-hat above {MAX_R_HAT} or fewer than "
            f"{MIN_ESS} effective draws. They are counted as they are. Raise draws= and warmup=.",
            result.notes,
            ConvergenceWarning,
        )
    if failed := np.count_nonzero(result.solver_failures):
        warn(
            f"In {failed} of {total} data sets some proposals were rejected because the moments or "
            "the prior were not finite, or a solve proved nothing. Make the prior -inf where the "
            "model is not defined.",
            result.notes,
        )
