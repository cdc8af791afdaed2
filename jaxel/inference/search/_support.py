"""Find the support from a poor guess, on the host and with no derivatives.

Gauss-Newton steps bring the moments' totals to zero. Their slopes are secants about a standard
error long, which exist for indicator moments too and owe nothing to the parameters' units.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxel.inference.search._optimise import Vector, climb
from jaxel.likelihood._dual import Problem, maximise
from jaxel.likelihood._equation import as_pytree
from jaxel.likelihood._families import EL, Family
from jaxel.likelihood._newton import Dual
from jaxel.runtime._compile import compiled

# A flat vector -> the problems that must all be feasible there, and the log prior.
Model = Callable[[Float[Array, " size"]], tuple[Sequence[Problem], Any]]

# A secant should change the whitened totals by about this much, within a factor of two.
SECANT_CHANGE = 1.5
# No secant is longer than this many times the point's own size.
LONGEST_SECANT = 1e12
# Far away the moments are nearly collinear, and whitening them fully makes the steps crawl.
RIDGES = 1.0, 0.0
NEWTON_STEPS = 40
# A step this short, in standard errors, ends the search.
SHORT_STEP = 0.05
# The GMM statistic, for each spare equation and one more, below which no other start is tried.
PLAUSIBLE_MISFIT = 2.0
# Further starts, after the guess and zero.
RESTARTS = 4
# Starts for many chains are this much wider than the normal approximation.
DISPERSION = 1.5

_maximise = compiled(maximise, static_argnums=1)


def solve_on_host(problem: Problem, family: Family, floor: float = -np.inf) -> Dual:
    return _maximise(problem, family, floor=float(floor))


class ScaledPoint(NamedTuple):
    """A point, and as the columns of `basis`, steps of about one standard error from it."""

    point: Vector
    basis: Float[np.ndarray, "size size"]


class NoSupportError(ValueError):
    """The search found no point with a positive likelihood and prior."""


class MomentTotals:
    """A model's values on the host. With `use_prior` off, its prior is taken to be flat."""

    def __init__(self, model: Model, dtype: Any, use_prior: bool = True) -> None:
        self.model, self.dtype, self.use_prior = as_pytree(model), dtype, use_prior

    def totals(self, point: Vector) -> tuple[Vector, bool]:
        """The moments' totals, and whether they are finite and the prior allows the point."""
        values = np.asarray(_totals(self.model, point.astype(self.dtype)), float)
        totals, is_allowed = values[:-1], values[-1] > -np.inf or not self.use_prior
        return totals, bool(is_allowed and np.isfinite(totals).all())

    def whitener(self, point: Vector, ridge: float = 0.0) -> np.ndarray:
        return whitener_of(block_diag(*self.grams(point)).astype(float), ridge, self.dtype)

    def grams(self, point: Vector) -> list[np.ndarray]:
        return jax.device_get(_grams(self.model, point.astype(self.dtype)))

    def problems(self, point: Vector) -> Sequence[Problem]:
        return _problems(self.model, point.astype(self.dtype))

    def misfit(self, point: Vector) -> float:
        residual = self.whitener(point) @ self.totals(point)[0]
        return float(residual @ residual) / (1 + max(len(residual) - len(point), 0))

    def is_inside(self, point: Vector) -> bool:
        if not self.totals(point)[1]:
            return False
        return all(np.isfinite(solve_on_host(each, EL).log_ratio) for each in self.problems(point))


def find_support(model: Model, guess: Any, generator: np.random.Generator) -> ScaledPoint:
    """A point where every problem is feasible and the prior is positive, near the GMM estimate.

    Pass a pytree callable, such as a `Partial`, and its data are arguments of the compiled code.
    The model is evaluated in the dtype of `guess`. Raises `NoSupportError`.
    """
    dtype, guess = guess.dtype, np.asarray(guess, float)
    surface, free = MomentTotals(model, dtype), MomentTotals(model, dtype, use_prior=False)
    is_defined = has_support = False
    insides = []
    with np.errstate(all="ignore"):
        for start in _starts(guess, generator):
            if not free.totals(start)[1]:
                continue
            is_defined = True
            is_allowed = surface.totals(start)[1]
            found = nearest = approach(surface if is_allowed else free, start)
            if is_allowed and not surface.is_inside(found.point):
                nearest = approach(free, found.point)  # the prior may have stood in the way
            if surface.is_inside(nearest.point):
                insides.append(nearest)
                # Saturated moments can strand the steps inside the support, far from the estimate.
                if surface.misfit(nearest.point) < PLAUSIBLE_MISFIT:
                    break
            elif not insides:  # the support may lie beside the estimate, or the prior rule it out
                has_support = has_support or free.is_inside(nearest.point)
                point = found.point if is_allowed else _allowed_near(surface, nearest, generator)
                if point is not None and (
                    inside := _random_search(surface, point, nearest, generator)
                ):
                    return inside
    if insides:
        return min(insides, key=lambda found: surface.misfit(found.point))
    if has_support:
        raise NoSupportError(
            "The prior and the likelihood's support do not meet: no point was found where both "
            "are positive. Widen the prior or the constraints, or give a guess that lies in both."
        )
    if not is_defined:
        raise NoSupportError(
            "The moments are NaN or infinite at the guess and at every point tried near it: check "
            "the data, and give a guess at which the moment function is defined."
        )
    raise NoSupportError(
        "No parameter was found at which positive weights on the rows meet the equations. They "
        "may contradict one another or be too many for the rows: check them, or improve the guess."
    )


def dispersed(
    model: Model, found: ScaledPoint, chains: int, generator: np.random.Generator, dtype: Any
) -> Float[np.ndarray, "chains size"]:
    """Starts inside the support, spread more widely than the posterior where it allows."""
    surface = MomentTotals(model, dtype)

    def one() -> Vector:
        for scale in DISPERSION * 0.8 ** np.arange(100):
            point = found.point + scale * found.basis @ generator.normal(size=len(found.point))
            if surface.is_inside(point):
                return point
        return found.point

    return np.stack([one() for _ in range(chains)]).astype(dtype)


def approach(surface: MomentTotals, start: Vector) -> ScaledPoint:
    """Iterated GMM from `start`, which the surface must allow."""
    point, basis = start, np.eye(len(start))
    for ridge in RIDGES:
        best, least, idle = ScaledPoint(point, basis), np.inf, 0
        for _ in range(NEWTON_STEPS):
            whitener = surface.whitener(point, ridge)
            residual = whitener @ surface.totals(point)[0]
            basis, slopes = secants(surface, whitener, ScaledPoint(point, basis))
            step = -np.linalg.lstsq(slopes, residual, rcond=1e-6)[0]
            direction, change = basis @ step, slopes @ step
            basis = _rotated(basis, slopes)
            # The totals of indicators jitter about their root, and never settle on it.
            distance = float(np.linalg.norm(change))
            idle = 0 if distance < 0.9 * least or distance > SECANT_CHANGE else idle + 1
            if distance <= least or distance > SECANT_CHANGE:
                best, least = ScaledPoint(point, basis), distance
            if not distance > SHORT_STEP or idle > 2:
                break
            length = _step_length(surface, whitener, point, direction, change)
            if not length:
                break
            point = point + length * direction
        point, basis = best
    return best


def secants(
    surface: MomentTotals, whitener: np.ndarray, at: ScaledPoint
) -> tuple[np.ndarray, np.ndarray]:
    """The basis, with each column scaled to change the whitened totals by 1, and those changes."""
    longest = LONGEST_SECANT * (1 + np.abs(at.point).max())

    def along(column: Vector) -> tuple[Vector, Vector]:
        short, long, length = 0.0, np.inf, SECANT_CHANGE
        best, miss = (column, np.zeros(len(whitener))), np.inf
        for _ in range(40):
            ends = [surface.totals(at.point + sign * length * column)[0] for sign in (1, -1)]
            change = whitener @ (ends[0] - ends[1]) / 2
            size = np.nan_to_num(np.linalg.norm(change), nan=np.inf, posinf=np.inf)
            # Where the totals have stopped changing with the length, the first such secant stays.
            if size > 0 and (error := abs(np.log2(size / SECANT_CHANGE))) < miss - 0.01:
                best, miss = (length * column / size, change / size), error
            short, long = (length, long) if size < SECANT_CHANGE else (short, length)
            if short and long < np.inf:
                length = np.sqrt(short * long)
            else:
                length *= np.clip(SECANT_CHANGE / size, 1 / 16, 16)
            if miss < 1 or long < 1.0001 * short or length * np.abs(column).max() > longest:
                break
        return best

    columns, changes = zip(*map(along, at.basis.T), strict=True)
    return np.column_stack(columns), np.column_stack(changes)


def whitener_of(gram: np.ndarray, ridge: float = 0.0, dtype: Any = float) -> np.ndarray:
    """W with `W gram Wᵀ = I`: one row for each independent equation, whatever their units."""
    gram = np.nan_to_num(gram, nan=0, posinf=0, neginf=0)
    units = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / units / units[:, None])
    values = values + ridge
    is_kept = values > 100 * len(values) * np.finfo(dtype).eps
    return (vectors[:, is_kept] / np.sqrt(values[is_kept])).T / units


def _rotated(basis: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn the basis to the estimate's principal axes, where the equations are enough for that."""
    is_active = slopes.any(axis=0)
    if not 0 < is_active.sum() <= len(slopes):
        return basis
    _, values, axes = np.linalg.svd(slopes[:, is_active], full_matrices=False)
    basis = basis.copy()
    basis[:, is_active] = basis[:, is_active] @ axes.T / np.maximum(values, 0.01)
    return basis


def _step_length(
    surface: MomentTotals, whitener: np.ndarray, point: Vector, direction: Vector, change: Vector
) -> float:
    """Bisect for where the totals stop moving as foreseen. Unlike backtracking, this crosses the
    plateaus of indicator moments."""

    def trial(length: float) -> tuple[float, bool]:
        totals, is_allowed = surface.totals(point + length * direction)
        residual = whitener @ totals
        if not is_allowed:
            return np.inf, False
        return residual @ residual, change @ residual < 0

    now = trial(0.0)[0]
    short, long, length, tried = 0.0, np.inf, 1.0, {0.0: now}
    for _ in range(40):
        tried[length], is_short = trial(length)
        if tried[length] < now - 0.9 * change @ change:
            return length
        short, long = (length, long) if is_short and tried[length] < 2 * now else (short, length)
        length = 2 * length if long == np.inf else (short + long) / 2
    if long < np.inf and tried[short] < 1.2 * now and min(tried.values()) > 0.8 * now:
        return short
    return min(tried, key=tried.__getitem__)


def _starts(guess: Vector, generator: np.random.Generator) -> Iterator[Vector]:
    yield guess
    if guess.any():
        yield np.zeros_like(guess)
    for restart in range(RESTARTS):
        noise = generator.normal(size=len(guess))
        yield np.abs(noise) if restart == 0 else guess + np.maximum(np.abs(guess), 1) * noise


def _allowed_near(
    surface: MomentTotals, found: ScaledPoint, generator: np.random.Generator
) -> Vector | None:
    """A point that the prior allows, from ever wider shells about `found`."""
    for radius in np.geomspace(0.1, 1e4, 3000):
        point = found.point + radius * found.basis @ generator.normal(size=len(found.point))
        if surface.totals(point)[1]:
            return point
    return None


def _random_search(
    surface: MomentTotals, point: Vector, near: ScaledPoint, generator: np.random.Generator
) -> ScaledPoint | None:
    """Random steps towards smaller totals, until one lands inside the support."""
    whitener = surface.whitener(near.point)

    def score(point: Vector) -> float:
        totals, is_allowed = surface.totals(point)
        if not is_allowed:
            return -np.inf
        return np.inf if surface.is_inside(point) else -np.sum((whitener @ totals) ** 2)

    point, value = climb(score, point, near.basis, generator)
    return ScaledPoint(point, near.basis) if value == np.inf else None


@compiled
def _problems(model: Model, point: Array) -> Sequence[Problem]:
    return model(point)[0]


@compiled
def _totals(model: Model, point: Array) -> Array:
    problems, logprior = model(point)
    totals = [problem.matrix.total(problem.all_counts()) for problem in problems]
    return jnp.concatenate([*totals, jnp.reshape(logprior, 1)])


@compiled
def _grams(model: Model, point: Array) -> list[Array]:
    return [problem.matrix.gram(problem.all_counts()) for problem in model(point)[0]]
