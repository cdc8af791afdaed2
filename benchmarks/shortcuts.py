"""What each shortcut earns: the work that it is meant for, with it and with it patched out.

Times are one core's CPU seconds, once compiled. A table's first row is jaxel as it is, and "ratio"
is a row's time over the first's. An analysis is timed up to `EFFECTIVE` effective draws of its
slowest parameter: a short run's sampling is scaled to that, and the search and warm-up are added.
"""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import CORES, in_process, main, real_data, show, timed
from process import WAGES, levels, wages
from split import fit, growth

import jaxel
from jaxel.analysis.quantiles import _shortcuts
from jaxel.driver._segments import Segments
from jaxel.formulas._read import read_design
from jaxel.inference.warmup._choice import Role, roles_of
from jaxel.kernels._accept import decide_by
from jaxel.kernels.moves._independence import Independence
from jaxel.likelihood._likelihood import dual_at
from jaxel.likelihood.dual._solver import maximise
from jaxel.runtime.compiling._program import compiler_options

# A default run ends with about this many effective draws.
EFFECTIVE = 1000
# How often an analysis is timed.
ANALYSIS_RUNS = 2
# How often a program of solves is timed.
PROGRAM_RUNS = 15
# Each of those times is the mean over as many calls as take this long.
PROGRAM_SECONDS = 0.04
# The rows of the wage data.
ALL_WAGES = 28_155

Patches = dict[str, Any]  # from a name within jaxel to the value that stands in for it
Work = Callable[[], Iterator[dict]]  # each turn of the iterator is one timed run
PARTS: dict[str, Callable[[], None]] = {}
IN_FORCE = jax.make_user_context(())  # the patches, as part of the key of JAX's caches


def part(function: Callable[[], Iterator[dict]]) -> Callable[[], list[dict]]:
    """Make `function` a part of this benchmark, which runs in a new process on one core."""

    def rows() -> list[dict]:
        warnings.simplefilter("ignore", jaxel.JaxelWarning)  # the runs are too short to converge
        jax.config.update("jax_enable_x64", True)
        return list(function())

    rows.__name__ = function.__name__
    PARTS[rows.__name__] = lambda: show(in_process(rows, cores=1))
    return rows


@contextmanager
def patched(patches: Patches) -> Iterator[None]:
    """Code that is traced within this is traced anew, and kept apart from that of other patches."""
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(f"jaxel.{name}", value))
        IN_FORCE.set_global(tuple(patches.items()))  # global, since threads trace the chains
        stack.callback(IN_FORCE.set_global, ())
        yield


def compared(name: str, work: Work, **without: Patches) -> Iterator[dict]:
    """A row for jaxel as it is, and one for each set of patches.

    They take turns, and the quickest run of each counts, since a machine's speed drifts.
    """
    ways = [(way, patches, work()) for way, patches in ({"nothing": {}} | without).items()]
    found: dict[str, list[dict]] = {}
    for way, patches, runs in itertools.cycle(ways):
        with patched(patches):
            if (run := next(runs, None)) is None:
                break
        found.setdefault(way, []).append(run)
    best = {way: min(runs, key=lambda run: run["seconds"]) for way, runs in found.items()}
    for way, run in best.items():
        ratio = run["seconds"] / best["nothing"]["seconds"]
        yield {"work": name, "without": way, **run, "ratio": ratio}


def of_program(function: Callable, *arguments: Any) -> Iterator[dict]:
    """The seconds of one call, and the memory that XLA sets aside for it."""
    arguments = jax.device_put(arguments)
    program = jax.jit(function).lower(*arguments).compile(compiler_options())
    memory, calls = program.memory_analysis().temp_size_in_bytes / 1e6, 1
    for _ in range(PROGRAM_RUNS):
        started = time.process_time()
        for _ in range(calls):
            jax.block_until_ready(program(*arguments))
        seconds = (time.process_time() - started) / calls
        calls = math.ceil(PROGRAM_SECONDS / seconds)
        yield {"seconds": seconds, "MB": memory}


def of_analysis(analysis: Callable, draws: int) -> Iterator[dict]:
    """The seconds to `EFFECTIVE` draws, from runs of `draws`. A shorter one first compiles."""

    def advance(self: Segments, requests: list, whole: Callable = Segments.advance) -> list:
        started = time.process_time()
        advanced = whole(self, requests)
        spent[requests[0].is_warm_up] += time.process_time() - started
        return advanced

    for length in 4, *[draws] * ANALYSIS_RUNS:
        spent, started = {True: 0.0, False: 0.0}, time.process_time()
        with mock.patch.object(Segments, "advance", advance):
            result = analysis(draws=length)
        rest = time.process_time() - started - sum(spent.values())
        ess = result.diagnostics.ess.min()
        parts = {"search": rest, "warm-up": spent[True], "sampling": spent[False], "ess": ess}
        seconds = rest + spent[True] + spent[False] * EFFECTIVE / ess
        if length == draws:
            yield {"moves": "+".join(result.moves), **parts, "seconds": seconds}


def solves(rows: int, taus: Any = None, terms: int = 10, lanes: int = 4) -> Work:
    """Solves of the wage regression, at points spread like its posterior, `lanes` at a time."""
    design = read_design(WAGES, wages(ALL_WAGES), {})
    x, y = design.X[:rows, np.argsort(-design.X.std(axis=0))[:terms]], design.y[:rows]
    x = np.linalg.qr(np.c_[np.ones(rows), x[:, :-1]])[0] * rows**0.5
    fitted = x.T @ y / rows
    residuals, moments = y - x @ fitted, jaxel.equations.linear()
    noise = np.random.default_rng(0).normal(size=(4 * lanes, terms))
    points = fitted + noise * residuals.std() / rows**0.5
    if taus is not None:
        # Parallel lines fit a response whose residuals are dealt out afresh.
        y = x @ fitted + np.random.default_rng(0).permutation(residuals)
        shifts = np.quantile(residuals, taus)[:, None] * x[0, 0] * np.eye(terms)[0]
        points, moments = points[:, None] + shifts, jaxel.equations.quantile(taus)

    def log_ratios(data: Any, points: Any) -> Any:
        size = lanes if lanes > 1 else None
        return jax.lax.map(jaxel.log_likelihood(moments, data), points, batch_size=size)

    return partial(of_program, log_ratios, (x, y), points)


def matrix_solve(rows: int, equations: int) -> Work:
    G = np.random.default_rng(0).normal(size=(rows, equations))
    return partial(of_program, jaxel.log_ratio, G)


def simulated(rows: int) -> pd.DataFrame:
    x = np.random.default_rng(0).normal(size=(rows, 5))
    return pd.DataFrame(x[:, :4], columns=list("abcd")).assign(y=x.sum(axis=1))


def analysis_of(draws: int, analysis: Callable, *arguments: Any, **options: Any) -> Callable:
    return partial(of_analysis, partial(analysis, *arguments, **options), draws)


def on_wages(draws: int, rows: int, count: int, **options: Any) -> Work:
    return analysis_of(draws, jaxel.quantreg, WAGES, wages(rows), levels(count), **options)


def on_engel(draws: int, **options: Any) -> Work:
    taus = [0.1, 0.25, 0.5, 0.75, 0.9]
    return analysis_of(
        draws, jaxel.quantreg, "foodexp ~ income", real_data("engel"), taus, **options
    )


def nothing(*_: Any) -> None:
    return None


def itself(value: Any) -> Any:
    return value


def in_double(build: Callable) -> Callable:
    return lambda *arguments: jax.tree.map(lambda leaf: leaf.astype(float), build(*arguments))


SYSTEM = "likelihood.dual._normal_equations"
MATRICES = "likelihood.matrices"
NO_BOUNDS = {"analysis.pipeline._run.bounds_of": nothing}


@part
def factored() -> Iterator[dict]:
    dense = {f"{MATRICES}._matrix.MAX_PRODUCT_ENTRIES": 0}
    yield from compared("wages, 3,000 x 10", solves(3000), factors=dense)
    yield from compared("wages, 3,000 x 10, 3 levels", solves(3000, levels(3)), factors=dense)


@part
def bins() -> Iterator[dict]:
    off = {f"{SYSTEM}.LEAST_LEVELS": math.inf}
    yield from compared("wages, 3,000 x 10, 9 levels", solves(3000, levels(9)), bins=off)


@part
def slabs() -> Iterator[dict]:
    off = {f"{module}.MANY_ROWS": math.inf for module in (SYSTEM, f"{MATRICES}._matrix")}
    transposed = {"likelihood._likelihood.MANY_ROWS": math.inf}
    work = matrix_solve(10**6, 10)
    yield from compared("a matrix, 1,000,000 x 10", work, slabs=off | transposed, tall=transposed)


@part
def right_factors() -> Iterator[dict]:
    ways = {
        "padding": {f"{SYSTEM}.LEAST_WIDTH": 0, f"{SYSTEM}.WIDTH_STEP": 1},
        "layout": {f"{SYSTEM}._right_factor": jnp.transpose},
    }
    yield from compared("a matrix, 5,000 x 6", matrix_solve(5000, 6), **ways)
    kept = {f"{SYSTEM}.KEPT_ENTRIES": 0}
    yield from compared("wages, 10,000 x 10", solves(10_000, lanes=1), keeping=kept)


@part
def across_lanes() -> Iterator[dict]:
    ways = {
        "lanes last": {f"{MATRICES}._linalg._across_lanes": itself},
        "plain XLA": {f"{MATRICES}._linalg.SMALL_SIZE": 0},
    }
    yield from compared("wages, 118 x 8", solves(118, terms=8, lanes=32), **ways)


@part
def quick_steps() -> Iterator[dict]:
    def in_every_lane(update: Callable, is_needed: Any, given: Any, state: Any, _: int) -> Any:
        return jax.lax.cond(is_needed, update, lambda *args: state, is_needed, given, state)

    ways = {
        "quick steps": {"likelihood.dual._derivatives.maximise": partial(maximise, only="careful")},
        "gathered lanes": {"likelihood.dual._solver.where_needed": in_every_lane},
    }
    yield from compared("wages, 500 x 6", solves(500, terms=6, lanes=16), **ways)


def two_step_kernel() -> Work:
    """The paper's kernel on ten means and their spread, with a random walk's proposals."""

    def spread(row: Any, means: Any, total: Any) -> Any:
        return jnp.sum((row - means) ** 2, keepdims=True) - total

    def steps(x: Any, keys: Any) -> Any:
        q1, q2 = jaxel.proposals.normal(0.03), jaxel.proposals.normal(0.2)
        kernel = jaxel.two_step(jaxel.equations.mean(), spread, x, None, guess=10.0, q1=q1, q2=q2)
        start = kernel.init((x.mean(axis=0), x.var(axis=0).sum()))
        return jax.lax.scan(lambda state, key: kernel.step(key, state), start, keys)

    x = np.random.default_rng(0).normal(size=(500, 10))
    return partial(of_program, steps, x, jax.random.split(jax.random.key(0), 200))


@part
def early_rejection() -> Iterator[dict]:
    def whole(*arguments: Any, **_: Any) -> Any:
        return decide_by(*arguments, early_rejection=False)

    off = {f"kernels.{module}.decide_by": whole for module in ("_accept", "moves._move")}
    yield from compared("two_step, 10 means", two_step_kernel(), rejection=off)
    yield from compared("Engel, 5 levels", on_engel(2000), rejection=off)


@part
def warm_start() -> Iterator[dict]:
    def from_zero(*arguments: Any, start: Any, **options: Any) -> Any:
        return dual_at(*arguments, **options)

    off = {"kernels._accept.dual_at": from_zero}
    yield from compared("two_step, 10 means", two_step_kernel(), start=off)


@part
def series() -> Iterator[dict]:
    ways = {"series": {"analysis.pipeline._shortcuts._series": nothing}}
    work = analysis_of(100, jaxel.regression, "y ~ a + b + c + d", simulated(100_000))
    yield from compared("linear, 100,000 x 5", work, **ways)


SINGLE = {
    "likelihood.bounds._conjugate.in_single_precision": itself,
    "kernels.moves._hamiltonian.in_single_precision": itself,
}


@part
def preconditioned() -> Iterator[dict]:
    work = on_wages(100, 3000, 9, bandwidth="auto")
    yield from compared("wages, 3,000, 9 smoothed levels", work, bounds=NO_BOUNDS, single=SINGLE)


@part
def condensed() -> Iterator[dict]:
    off = {"analysis.quantiles._shortcuts.LEAST_ROWS": math.inf}
    work = analysis_of(60, jaxel.quantreg, "y ~ a + b + c + d", simulated(100_000), levels(3))
    yield from compared("100,000 x 5, 3 levels", work, condensing=off)


@part
def merged() -> Iterator[dict]:
    off = {"analysis.pipeline._shortcuts.MERGED_ROWS": math.inf}
    work = analysis_of(100, jaxel.quantreg, "education ~ smsa", wages(ALL_WAGES))
    yield from compared("median schooling, 28,155 x 2", work, merging=off)


@part
def independence() -> Iterator[dict]:
    def without(*arguments: Any, **options: Any) -> dict[type, Role]:
        roles = roles_of(*arguments, **options)
        return {move: role for move, role in roles.items() if move is not Independence}

    work = analysis_of(2000, jaxel.regression, WAGES, wages(1000))
    yield from compared("wages, 1,000 x 10", work, move={"driver._setup.roles_of": without})


@part
def screened() -> Iterator[dict]:
    off = {"inference.warmup._choice.FEW_PARAMETERS": math.inf}
    yield from compared("Engel, 5 levels", on_engel(4000), move=off)


@part
def level_moves() -> Iterator[dict]:
    ways = {
        "move": {"analysis.quantiles._model.exact_moves": lambda *_: ()},
        "near rows": {"kernels.moves._levels.NEAR": 1e6},
        "single": {"analysis.quantiles._shortcuts.near_rows": in_double(_shortcuts.near_rows)},
    }
    yield from compared("wages, 3,000, 3 levels", on_wages(300, 3000, 3), **ways)


@part
def hamiltonian() -> Iterator[dict]:
    x = np.random.default_rng(0).normal(size=(240, 60))
    work = analysis_of(500, jaxel.regression, x[:, 1:], x.sum(axis=1), small_sample=False)
    off = {"inference.warmup._choice.MANY_PARAMETERS": math.inf}
    yield from compared("linear, 240 x 60", work, move=off)


@part
def banded_force() -> Iterator[dict]:
    off = {"analysis.quantiles._shortcuts.plain_rows": nothing}
    work = on_wages(50, 10_000, 19, bandwidth="auto")
    yield from compared("wages, 10,000, 19 smoothed levels", work, bands=off)
    off = {"analysis.quantiles._shortcuts.banded_force": in_double(_shortcuts.banded_force)}
    formula = "np.log(wage) ~ education + experience"
    work = analysis_of(200, jaxel.quantreg, formula, wages(10_000), levels(9), bandwidth="auto")
    yield from compared("wages, 10,000 x 3, 9 smoothed levels", work, single=off)


@part
def near_force() -> Iterator[dict]:
    def exact(design: Any, rows: Any, limit: Any) -> tuple:
        return (_shortcuts.Trajectory.of(len(limit.point)),)

    ways = {"force": {"analysis.quantiles._model.smoothed_moves": exact}, "single": SINGLE}
    work = on_wages(
        50, 3000, 5, bandwidth="auto", clusters=np.arange(3000) // 2, small_sample=False
    )
    yield from compared("wages, 1,500 pairs, 5 smoothed levels", work, **ways)


@part
def two_step() -> Iterator[dict]:
    def unsplit(*arguments: Any, **options: Any) -> dict[type, Role]:
        return roles_of(*arguments, **options | {"has_split": False})

    x = np.random.default_rng(0).normal(size=40)
    curved = fit(jax.tree_util.Partial(growth, np.asarray(25.0)), x - x.mean(), 2.0)
    for seed in range(5):  # warm-up does not always keep the move
        work = analysis_of(4000, curved, seed=seed)
        yield from compared(f"seed {seed}", work, move={"driver._setup.roles_of": unsplit})


@part
def two_step_tries() -> Iterator[dict]:
    def smooth(*arguments: Any, **options: Any) -> dict[type, Role]:
        return roles_of(*arguments, **options | {"is_ragged": False})

    work = on_engel(1000, sampler="two_step")
    yield from compared('Engel, "two_step"', work, tries={"driver._setup.roles_of": smooth})


@part
def chunks() -> Iterator[dict]:
    off = {"runtime._placement.MAX_CHUNK": 1}
    yield from compared("Engel, 5 levels", on_engel(2000), chunks=off)


def wall_seconds(has_threads: bool) -> float:
    run = partial(jaxel.quantreg, WAGES, wages(3000), levels(3), draws=500)
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    with patched({} if has_threads else {"runtime._placement.workers": lambda: 1}):
        run(warmup=8, draws=4)
        return timed(run, 2)[0]


def threads() -> None:
    """Wall-clock seconds on all the cores, so run it on a quiet machine."""
    on, off = (in_process(wall_seconds, has_threads) for has_threads in (True, False))
    show([{"cores": CORES, "threads": on, "XLA's alone": off, "ratio": off / on}])


if __name__ == "__main__":
    main(PARTS | {"threads": threads})
