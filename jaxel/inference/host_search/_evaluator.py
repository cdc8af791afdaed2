"""The moments, the log ratio and the prior at many points in one call from the host."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxel.inference._density import BATCH, at_first, in_batches, on_host, traced_once
from jaxel.inference.host_search._optimise import Vector
from jaxel.inference.host_search._reach import HostReach, WithinReach
from jaxel.kernels._algorithm import flat_prior
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._grouped import StackedProblems
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._reach import is_black_box
from jaxel.likelihood._student_limit import StudentLimit
from jaxel.likelihood.dual._families import EL, Family
from jaxel.likelihood.dual._solver import Problem, Steps, maximise
from jaxel.likelihood.dual._status import Status
from jaxel.likelihood.matrices._matrix import summed_over_rows
from jaxel.likelihood.matrices._products import matmul
from jaxel.runtime._devices import is_accelerator
from jaxel.runtime._placement import accelerator_entries
from jaxel.runtime.compiling._program import compiled

Points = Float[np.ndarray, "*points size"]
# A pytree callable: from a flat vector, the problems that must all be feasible there.
Problems = Callable[[Array], Sequence[Problem | StackedProblems]]

# The moments' variances are large matrices, so they are computed this many points at a time.
VARIANCE_BATCH = 8
# The multiplier of a quick bound keeps every `1 + λ·G_i` above this.
LEAST_FACTOR = 0.1
# Past this many rows times parameters squared, the search tries proportionally fewer points.
SMALL_PROBLEM = 2**16
# A problem this many times as large as that is huge: it cannot afford a solve for each parameter.
HUGE_PROBLEM = 16


class Solve(NamedTuple):
    log_ratio: Any
    multiplier: Any
    scores: Any
    rank: Any


class Evaluator:
    """Evaluates one posterior at NumPy points with any leading axes. Any prior shares its one
    solver.

    Attributes:
        precision: About the inverse variance of the totals. It only sharpens the quick bound.
        thinning: 1 for a small problem, and more where each point is costly.
        reach: For a black box, where it may be evaluated. Beyond that the likelihood is zero.
    """

    def __init__(
        self,
        problems: Problems,
        logprior: Callable | None,
        guess: Any,
        family: Family = EL,
        power: float = 1.0,
        is_black_box: bool = False,
    ) -> None:
        self.problems, self.family, self.power, self.dtype = problems, family, power, guess.dtype
        shapes = [*map(_shape_of, jax.eval_shape(traced_once, problems, guess))]
        self._width = _width_for(problems, shapes)
        at_points = partial(on_host, dtype=self.dtype, width=self._width)
        self.totals = at_points(Partial(_totals, problems))
        self._grams = at_points(Partial(_grams, problems), batch=VARIANCE_BATCH)
        self._at_points = at_points
        self._limit: StudentLimit | None = None
        self._logprior = logprior and at_points(Partial(_scalar, logprior))
        self.reach = HostReach(self.logprior, guess) if is_black_box else None
        if self.reach:
            self.totals = WithinReach(self.totals, self.reach)
            self._grams = WithinReach(self._grams, self.reach)
        self.precision = block_diag(*(np.eye(equations) for _, equations in shapes))
        self.thinning = 1 + max(rows for rows, _ in shapes) * len(guess) ** 2 // SMALL_PROBLEM
        self.is_huge = self.thinning > HUGE_PROBLEM
        self._known: dict[bytes, float] = {}
        # The solver compiles while the search looks for the moments' roots, which needs no solve.
        (batch,) = in_batches(np.append(guess, [-np.inf])[None], self.dtype, BATCH)
        _solves.prepare(problems, family, "quick", self.precision.astype(self.dtype), *batch)

    @classmethod
    def of(cls, likelihood: Likelihood, logprior: Callable | None, guess: Any) -> Self:
        sampling, problems = likelihood.sampling, Partial(_problems, jax.device_put(likelihood))
        is_flat = getattr(logprior, "func", None) is flat_prior
        logprior = None if is_flat else jax.device_put(logprior)
        is_confined = is_black_box(likelihood, guess)
        return cls(problems, logprior, guess, sampling.family, sampling.power, is_confined)

    def whitener(self, points: Points, ridge: float = 0.0) -> np.ndarray:
        """W such that `|W totals|²` is about `-2 log R` nearby."""
        variance = (self._grams(points) / self.power).astype(self.dtype)
        return whitener(variance, ridge).astype(float)

    def allows(self, points: Points) -> np.ndarray:
        return self.reach.allows(points) if self.reach else np.isfinite(points).all(axis=-1)

    def logprior(self, points: Points) -> np.ndarray:
        if self._logprior is None:
            return np.zeros(np.shape(points)[:-1])
        return np.fmax(self._logprior(points), -np.inf)

    def log_ratio(self, points: Points, floors: Any = -np.inf) -> np.ndarray:
        """The log ratio.

        Below its floor it may be given as `-inf`, which saves most of the solve.
        """
        if np.size(points) == np.shape(points)[-1] and points.tobytes() in self._known:
            return np.full(points.shape[:-1], self._known[points.tobytes()])
        floors = np.broadcast_to(floors, np.shape(points)[:-1])
        values = np.full(floors.shape, -np.inf)
        is_open = (floors <= 0) & self.allows(points)
        if is_open.any():
            rows = np.column_stack([np.asarray(points)[is_open], floors[is_open] / self.power])
            solved = self._log_ratios(rows, "quick")
            if (is_undecided := np.isnan(solved)).any():
                solved[is_undecided] = self._log_ratios(rows[is_undecided], "careful")
            values[is_open] = self.power * np.fmax(solved, -np.inf)
        if values.size == 1 and self.is_huge and np.isfinite(values).all():
            self._known[points.tobytes()] = values.item()
        return values

    def logposterior(self, points: Points, floors: Any = -np.inf) -> np.ndarray:
        priors, least = self.logprior(points), self.limit(points)
        floors = np.where(priors > -np.inf, np.maximum(floors - priors, least), np.inf)
        if self._limit is not None and self._limit.is_alone:
            return priors + least
        return priors + np.maximum(self.log_ratio(points, floors), least)

    def calibrate(self, limit: StudentLimit) -> None:
        """From now on the posterior is the calibrated likelihood's. The log ratio stays plain."""
        self._limit = limit

    def limit(self, points: Points) -> np.ndarray:
        """The value below which the calibrated likelihood never falls."""
        if self._limit is None:
            return np.full(np.shape(points)[:-1], -np.inf)
        return np.fmax(self._at_points(self._limit)(points), -np.inf)

    def solve(self, point: Vector) -> Solve:
        (batch,) = in_batches(np.append(point, [-np.inf])[None], self.dtype, BATCH)
        if self.reach and not self.allows(point):
            batch = batch[0], np.int32(0)  # no solve, and so a log ratio of -inf
        solve = Solve(*map(np.asarray, self._solves("quick", *batch)[1]))
        if np.isnan(solve.log_ratio):
            solve = Solve(*map(np.asarray, self._solves("careful", *batch)[1]))
        return solve._replace(log_ratio=self.power * float(np.fmax(solve.log_ratio, -np.inf)))

    def _log_ratios(self, rows: np.ndarray, steps: Steps) -> np.ndarray:
        given = self.problems, self.family, steps, self.precision.astype(self.dtype)

        def of_batch(batch: np.ndarray, count: np.int32) -> np.ndarray:
            if min(self._width, count) == 1:
                return np.asarray(self._solves(steps, batch, count)[0])[:count]
            return np.asarray(_solves_at_once(*given, batch, count, self._width))[:count]

        return np.concatenate([of_batch(*x) for x in in_batches(rows, self.dtype, BATCH)])

    def _solves(self, steps: Steps, rows: np.ndarray, count: np.int32) -> tuple[Array, Solve]:
        precision = self.precision.astype(self.dtype)
        return _solves(self.problems, self.family, steps, precision, rows, count)


def _width_for(problems: Problems, shapes: list[tuple[int, int]]) -> int:
    """How many points to evaluate at once, for problems of these rows and equations.

    A CPU is quickest on one. On a GPU each turn of a loop waits for the host, so as many points as
    memory allows share their turns.
    """
    if not is_accelerator():
        return 1
    # Before they are summed over clusters, the moments have as many rows as the data.
    lengths = [length for leaf in jax.tree.leaves(problems) for length in np.shape(leaf)]
    units, equations = map(sum, zip(*shapes, strict=True))
    entries = (max([units, *lengths]) + equations) * equations
    return min(max(accelerator_entries() // entries, 1), BATCH)


def _problems(likelihood: Likelihood, point: Array) -> list[Problem]:
    return [problem_at(likelihood, point)]


def _scalar(logprior: Callable, point: Array) -> Array:
    if jnp.size(value := logprior(point)) != 1:
        raise ValueError(
            f"`logprior_fn` returned shape {jnp.shape(value)}: sum the log densities to a single "
            "number."
        )
    return jnp.reshape(value, ())


def _first_of(problem: Problem | StackedProblems) -> Problem:
    """The problem, or the shapes of one in the stack."""
    if not isinstance(problem, StackedProblems):
        return problem
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), problem.stacked)


def _shape_of(problem: Problem | StackedProblems) -> tuple[int, int]:
    """The rows and equations, of all the problems in a stack together."""
    lanes = len(jax.tree.leaves(problem)[0]) if isinstance(problem, StackedProblems) else 1
    rows, equations = _first_of(problem).matrix.shape
    return lanes * rows, lanes * equations


def _by_lane(function: Callable[[Problem], Array], problem: Problem | StackedProblems) -> Array:
    if isinstance(problem, StackedProblems):
        return jax.vmap(function)(problem.stacked)
    return function(problem)[None]


def _totals(problems: Problems, point: Array) -> Array:
    def total(problem: Problem) -> Array:
        return problem.matrix.total(problem.all_counts())

    return jnp.concatenate(
        [_by_lane(total, problem).ravel() for problem in traced_once(problems, point)]
    )


def _grams(problems: Problems, point: Array) -> Array:
    def gram(problem: Problem) -> Array:
        counts = problem.all_counts()
        return summed_over_rows(lambda matrix, counts: matrix.gram(counts), problem.matrix, counts)

    def diagonal(blocks: Array) -> Array:
        is_own = jnp.eye(len(blocks), dtype=bool)[:, None, :, None]
        return jnp.where(is_own, blocks[:, :, None], 0).reshape(-1, len(blocks) * blocks.shape[1])

    grams = [diagonal(_by_lane(gram, problem)) for problem in traced_once(problems, point)]
    return jax.scipy.linalg.block_diag(*grams)


@partial(compiled, static_argnums=(1, 2))
def _solves(
    problems: Problems, family: Family, steps: Steps, precision: Array, rows: Array, count: Array
) -> tuple[Array, Solve]:
    """Solve at each of the first `count` rows, which hold a point and then its floor.

    Returns their log ratios, which are NaN where these steps proved nothing, and the whole last
    solve.
    """

    def step(index: Array, carry: tuple[Array, Solve]) -> tuple[Array, Solve]:
        total, solve = _solve_all(problems, family, steps, precision, rows[index])
        return carry[0].at[index].set(total), solve or carry[1]

    shapes = jax.eval_shape(traced_once, problems, rows[0, :-1])
    last = ([shape for shape in shapes if not isinstance(shape, StackedProblems)] or shapes)[-1]
    nothing = _dismissed(_first_of(last))
    return jax.lax.fori_loop(0, count, step, (jnp.zeros(len(rows), rows.dtype), nothing))


@partial(compiled, static_argnums=(1, 2, 6))
def _solves_at_once(
    problems: Problems,
    family: Family,
    steps: Steps,
    precision: Array,
    rows: Array,
    count: Array,
    width: int,
) -> Array:
    """The log ratios of `_solves`, found `width` at a time."""

    def log_ratio(row: Array) -> Array:
        return _solve_all(problems, family, steps, precision, row)[0]

    return at_first(log_ratio, rows, count, width, jnp.zeros(len(rows), rows.dtype))


def _solve_all(
    problems: Problems, family: Family, steps: Steps, precision: Array, row: Array
) -> tuple[Any, Solve | None]:
    """The problems' total log ratio at one row, and the solve of the last that is no stack."""
    total, first, solve, floor = 0.0, 0, None, row[-1]
    for problem in traced_once(problems, row[:-1]):
        equations = slice(first, first := first + _shape_of(problem)[1])
        if isinstance(problem, StackedProblems):
            lanes = jax.vmap(partial(_in_full, family, steps, floor))(problem.stacked)
            total += lanes.log_ratio.sum()
        else:
            solve = _solve(problem, family, steps, precision[equations, equations], floor)
            total += solve.log_ratio
    return total, solve


def _solve(problem: Problem, family: Family, steps: Steps, precision: Array, floor: Array) -> Solve:
    """Solve one problem, unless a quick bound shows that its log ratio lies below the floor.

    The bound takes a multiplier along the totals, and two passes over the rows. It spares the solve
    at far points, where the equations are so nearly dependent that it would be slow.
    """
    if steps == "careful":
        return _in_full(family, steps, floor, problem)
    matrix, counts = problem.matrix, problem.all_counts()
    scores = matrix.project(matmul(precision.astype(matrix.dtype), matrix.total(counts)))
    low, rise = scores.min(), jnp.sum(counts * scores)
    length = jnp.minimum(rise / jnp.sum(counts * scores**2), (1 - LEAST_FACTOR) / jnp.abs(low))
    is_dismissed = (EL.log_ratio(length * scores, counts) < floor) | ((low >= 0) & (rise > 0))

    # Under `vmap` a dismissed point is solved too, and an infinite floor ends that after one step.
    in_full = partial(_in_full, family, steps, jnp.where(is_dismissed, jnp.inf, floor), problem)
    return jax.lax.cond(is_dismissed, partial(_dismissed, problem), in_full)


def _in_full(family: Family, steps: Steps, floor: Array, problem: Problem) -> Solve:
    dual = maximise(problem, family, floor=floor, only=steps)
    log_ratio = jnp.where(dual.status == Status.NOT_CONVERGED, jnp.nan, dual.log_ratio)
    return Solve(log_ratio, dual.multiplier, dual.scores, dual.rank)


def _dismissed(problem: Problem) -> Solve:
    (rows, equations), dtype = problem.matrix.shape, problem.matrix.dtype
    zeros = jnp.zeros(equations, dtype), jnp.zeros(rows, dtype), jnp.zeros((), jnp.int32)
    return Solve(jnp.full((), -jnp.inf, dtype), *zeros)
