"""The moments, the log ratio and the prior at many points in one call from the host."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.inference.search._profile_path import Columns, columns_at
from jaxel.kernels._target import flat_prior, level_of
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood, problem_at
from jaxel.likelihood._log_likelihood import StackedProblems
from jaxel.likelihood._reach import Reach, allowed_start, box_about, is_black_box
from jaxel.likelihood._student_limit import StudentLimit
from jaxel.likelihood._term_padding import UNPADDED, TermPadding, cut, pad, with_padded_terms
from jaxel.likelihood.dual._families import EL, Family
from jaxel.likelihood.dual._newton import Status
from jaxel.likelihood.dual._solver import Problem, Steps, maximise
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import summed_over_rows
from jaxel.runtime._devices import is_accelerator
from jaxel.runtime._placement import accelerator_entries
from jaxel.runtime.compiling._on_host import BATCH, at_first, in_batches, on_host, traced_once
from jaxel.runtime.compiling._program import compiled

Vector = Float[np.ndarray, " size"]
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
    """The `Evaluations` of a posterior on the host. Any prior shares its one solver.

    Attributes:
        is_smooth: What the moments declare, until the search has found out.
        precision: About the inverse variance of the totals. It only sharpens the quick bound.
        thinning: 1 for a small problem, and more where each point is costly.
        reach: For a black box, where it may be evaluated. Beyond that the likelihood is zero.
    """

    def __init__(
        self,
        problems: Problems,
        logprior: Callable,
        guess: Any,
        family: Family = EL,
        power: float = 1.0,
        is_black_box: bool = False,
        padding: TermPadding = UNPADDED,
    ) -> None:
        self.problems, self.family, self.power, self.dtype = problems, family, power, guess.dtype
        self.padding, example = padding, pad(guess, padding.size)
        shapes = [*map(_shape_of, jax.eval_shape(traced_once, problems, example))]
        self._width = _width_for(problems, shapes)
        self._at_points = partial(on_host, dtype=self.dtype, width=self._width)
        self._totals = self._at_points(Partial(_totals, problems))
        self._grams = self._at_points(Partial(_grams, problems), batch=VARIANCE_BATCH)
        self._limit: StudentLimit | None = None
        self._level = level_of(logprior)
        self._logprior = self._at_points(Partial(_scalar, logprior))
        self.is_smooth: bool | None = None
        self.reach: Reach | None = None
        if is_black_box:
            start = allowed_start(self.logprior, np.asarray(guess, float))
            self.reach = Reach.about(start, self.logprior(start))
        self.precision = np.eye(sum(equations for _, equations in shapes) - padding.equations)
        self.thinning = 1 + max(rows for rows, _ in shapes) * len(guess) ** 2 // SMALL_PROBLEM
        self.is_huge = self.thinning > HUGE_PROBLEM
        self._known: dict[bytes, float] = {}
        # The solver compiles while the search looks for the moments' roots, which needs no solve.
        (batch,) = self._batches(guess[None], -np.inf)
        _solves.prepare(*self._given("quick"), *batch)

    def totals(self, points: Points, is_needed: Any = True) -> np.ndarray:
        is_open = is_needed & self.allows(points)
        known = self._totals(pad(points[is_open], self.padding.size))
        return _spread(cut(known, self.padding.equations), is_open, np.nan)

    def whitener(self, points: Points, ridge: Any = 0.0, is_needed: Any = True) -> np.ndarray:
        is_open = is_needed & self.allows(points)
        grams = self._grams(pad(points[is_open], self.padding.size))
        variances = (cut(grams, self.padding.equations, axes=2) / self.power).astype(self.dtype)
        ridges = np.broadcast_to(ridge, is_open.shape)[is_open, None, None].astype(self.dtype)
        return _spread(whitener(variances, ridges), is_open, 0.0)

    def logprior(self, points: Points) -> np.ndarray:
        if self._level is not None:
            return np.full(np.shape(points)[:-1], self._level)
        return np.fmax(self._logprior(points), -np.inf)

    def log_ratio(self, points: Points, floors: Any = -np.inf) -> np.ndarray:
        """Below its floor the log ratio may be given as `-inf`, which saves most of the solve."""
        if np.size(points) == np.shape(points)[-1] and points.tobytes() in self._known:
            return np.full(points.shape[:-1], self._known[points.tobytes()])
        floors = np.broadcast_to(floors, np.shape(points)[:-1])
        values = np.full(floors.shape, -np.inf)
        is_open = (floors <= 0) & self.allows(points)
        if is_open.any():
            given = np.asarray(points)[is_open], floors[is_open] / self.power
            solved = self._log_ratios(*given, "quick")
            if (is_undecided := np.isnan(solved)).any():
                again = given[0][is_undecided], given[1][is_undecided]
                solved[is_undecided] = self._log_ratios(*again, "careful")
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
        self._limit = limit.padded(self.padding.size)

    def limit(self, points: Points) -> np.ndarray:
        """The value below which the calibrated likelihood never falls."""
        if self._limit is None:
            return np.full(np.shape(points)[:-1], -np.inf)
        return np.fmax(self._at_points(self._limit)(pad(points, self.padding.size)), -np.inf)

    def solve(self, point: Vector) -> Solve:
        (batch,) = self._batches(point[None], -np.inf)
        if self.reach and not self.allows(point):
            batch = batch[0], np.int32(0)  # no solve, and so a log ratio of -inf
        solve = Solve(*map(np.asarray, _solves(*self._given("quick"), *batch)[1]))
        if np.isnan(solve.log_ratio):
            solve = Solve(*map(np.asarray, _solves(*self._given("careful"), *batch)[1]))
        log_ratio = self.power * float(np.fmax(solve.log_ratio, -np.inf))
        return Solve(log_ratio, cut(solve.multiplier, self.padding.equations), *solve[2:])

    def allows(self, points: Points) -> np.ndarray:
        if self.reach is None:
            return np.isfinite(points).all(axis=-1)
        return self.reach.allows(points, self.logprior(points))

    def confine(self, **changes: Any) -> None:
        """Change those fields of any reach."""
        self.reach = self.reach and self.reach._replace(**changes)

    def box_in(self, point: Vector, basis: np.ndarray, others: Points) -> None:
        """Keep a black box to the box about an estimate, with room about the `others` too."""
        (low, high), sizes = box_about(point, basis), np.abs(others)
        self.confine(
            box=(np.fmin(low, (others - sizes).min(0)), np.fmax(high, (others + sizes).max(0)))
        )

    def following(self, _: Points) -> Self:
        """The host moves the reach between the search's steps, and never within one."""
        return self

    about = above = following

    def _log_ratios(self, points: Points, floors: Any, steps: Steps) -> np.ndarray:
        given = self._given(steps)

        def of_batch(batch: np.ndarray, count: np.int32) -> np.ndarray:
            if min(self._width, count) == 1:
                return np.asarray(_solves(*given, batch, count)[0])[:count]
            return np.asarray(_solves_at_once(*given, batch, count, self._width))[:count]

        return np.concatenate([of_batch(*batch) for batch in self._batches(points, floors)])

    def _batches(self, points: Points, floors: Any) -> Iterator[tuple[np.ndarray, np.int32]]:
        rows = pad(np.asarray(points, float), self.padding.size + 1)
        rows[:, -1] = floors
        return in_batches(rows, self.dtype, BATCH)

    def _given(self, steps: Steps) -> tuple:
        precision = pad(self.precision.astype(self.dtype), self.padding.equations, axes=2)
        return self.problems, self.family, steps, precision


class LikelihoodEvaluator(Evaluator):
    """The evaluator of a single likelihood, which also has derivatives and weights."""

    def __init__(self, likelihood: Likelihood, logprior: Callable | None, guess: Any) -> None:
        sampling, (padded, padding) = likelihood.sampling, with_padded_terms(likelihood)
        self._padded, prior = jax.device_put((padded, logprior or Partial(flat_prior)))
        given = sampling.family, sampling.power, is_black_box(likelihood, guess), padding
        super().__init__(Partial(_problems, self._padded), prior, guess, *given)
        self.is_smooth = likelihood.moments.is_smooth

    def sharpening(self, dtype: Any) -> float:
        return 1.0  # the analyses take no temperature

    def derivatives(self, point: Vector, basis: np.ndarray) -> np.ndarray:
        """Adjusted EL's added row, which only shrinks the totals, is left out."""
        sampling = self._padded.sampling
        weights = np.append(np.ones(sampling.units), [0.0] * (sampling.family_name == "adjusted"))
        weights = jax.device_put(weights)
        jacobian = [self._slope(point, weights, row) for row in np.eye(len(self.precision))]
        return (jacobian @ basis).T

    def value_and_slope(self, point: Vector) -> tuple[float, Vector]:
        """The log ratio, and its gradient."""
        if self._padded.sampling.family_name == "etel" and self.allows(point):
            value, slope = _value_and_slope(self._padded, pad(point, self.padding.size))
            return float(value), cut(slope, self.padding.size)
        solve = self.solve(point)
        if solve.log_ratio == -np.inf:
            return -np.inf, 0 * point
        # EL's value is its dual's optimum, so its slope is the dual's at a fixed multiplier.
        combination = -self.power * solve.multiplier
        return solve.log_ratio, self._slope(point, 1 / (1 + solve.scores), combination)

    def weights(self, point: Vector) -> np.ndarray:
        """The EL weights of the units, padding included."""
        scores = self.solve(point).scores
        weights = np.asarray(_weights(self._padded, pad(point, self.padding.size), scores))
        return weights / weights.sum()

    def columns(self, here: Vector, there: Vector) -> Columns:
        ends = pad(np.stack([here, there]), self.padding.size)
        return jax.device_get(_columns(self._padded, *ends))

    def _slope(self, point: Vector, weights: Vector, combination: Vector) -> Vector:
        point, combination = map(pad, (point, combination), self.padding)
        return cut(_slope_of_totals(self._padded, point, weights, combination), self.padding.size)


def _spread(known: np.ndarray, is_known: np.ndarray, others: float) -> np.ndarray:
    values = np.full((*is_known.shape, *known.shape[1:]), others)
    values[is_known] = known
    return values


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


@compiled
def _value_and_slope(likelihood: Likelihood, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(likelihood)(point)


@compiled
def _slope_of_totals(
    likelihood: Likelihood, point: Array, weights: Array, combination: Array
) -> Array:
    def total(point: Array) -> Array:
        problem = problem_at(likelihood, point)
        return (combination * problem.matrix.total(weights * problem.all_counts())).sum()

    return jax.grad(total)(point)


@compiled
def _weights(likelihood: Likelihood, point: Array, scores: Array) -> Array:
    counts = problem_at(likelihood, point).all_counts()
    return counts * likelihood.sampling.family.slope(scores)


_columns = compiled(columns_at)
