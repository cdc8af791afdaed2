"""The likelihood of a matrix, and of a moment function on data."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxel.likelihood._derivatives import Solution, log_ratio_of, solution_of
from jaxel.likelihood._dual import Problem, maximise
from jaxel.likelihood._equation import Equation, Moments, as_equation, as_rows, take_named
from jaxel.likelihood._matrices import MANY_ROWS, Dense, Tall
from jaxel.likelihood._newton import Dual
from jaxel.likelihood.designs._design import Blocks, SamplingDesign, sampling_design


def solve(
    G: ArrayLike, *, family: str = "el", counts: Any = None, start: ArrayLike | None = None
) -> Solution:
    """Maximise `Σ log(n w_i)` over weights with `Σ w_i G_i = 0`.

    Outside the support the log ratio is `-inf`, the weights and all derivatives are zero, and
    `status` says why.

    Args:
        G: Moments, shaped (rows, equations), or (rows,) for one equation.
        family: `"el"`, `"etel"` (exponentially tilted) or `"adjusted"`.
        counts: How often each row occurred. Rows with a count of zero drop out.
        start: A multiplier to start from. It can change the time taken, never the answer.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> solution = jaxel.solve(jnp.array([1.0, 2.0, 3.0, 4.0, 10.0]) - 3.0)
        >>> print(f"{-2 * solution.log_ratio:.4f}", solution.status == jaxel.Status.CONVERGED)
        0.6797 True
    """
    problem, sampling = _matrix_problem(G, family, counts)
    if start is not None:
        start = jnp.asarray(start, problem.matrix.dtype).reshape(problem.matrix.shape[1])
    return solution_of(problem, sampling.family, start)


def log_ratio(G: ArrayLike, *, family: str = "el", counts: Any = None) -> Float[Array, ""]:
    """The log ratio of `solve` alone, differentiable to any order.

    It is `-inf`, with zero derivatives, unless the solve converged.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> print(f"{jax.hessian(lambda mu: jaxel.log_ratio(x - mu))(4.0):.3f}")
        -0.500
    """
    problem, sampling = _matrix_problem(G, family, counts)
    return log_ratio_of(problem, sampling.family)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """`theta -> log R`, as a pytree: passed to compiled code, its data are arguments."""

    moments: Equation
    data: PyTree
    sampling: SamplingDesign

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        return self.sampling.power * log_ratio_of(
            self._guarded_problem(theta), self.sampling.family
        )

    def solve(self, theta: PyTree) -> Solution:
        """The whole solution at `theta`."""
        solution = solution_of(self._guarded_problem(theta), self.sampling.family)
        return solution._replace(log_ratio=self.sampling.power * solution.log_ratio)

    def pooled(self, theta: PyTree) -> Problem:
        """The units' moments at `theta`, without the row that adjusted EL adds."""
        return self.sampling.pooled(self.moments.matrix(self.data, theta))

    def _guarded_problem(self, theta: PyTree) -> Problem:
        """Where the moments are not finite, cut theta's derivative: 0 times NaN is NaN."""
        fixed = jax.lax.stop_gradient(theta)
        problem = problem_at(self, fixed)
        is_finite = jnp.isfinite(problem.matrix.total(problem.all_counts())).all()

        def guarded(leaf: Any, constant: Any) -> Any:
            is_traced = isinstance(leaf, jax.core.Tracer)
            return jnp.where(is_finite, leaf, constant) if is_traced else leaf

        return problem_at(self, jax.tree.map(guarded, theta, fixed))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """What `log_likelihood` returns: all of a `Likelihood` that is promised to users."""

    _likelihood: Likelihood

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        return self._likelihood(theta)

    def solve(self, theta: PyTree) -> Solution:
        """The whole solution at `theta`."""
        return self._likelihood.solve(theta)


def log_likelihood(
    moments: Moments,
    data: PyTree,
    *,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
) -> LogLikelihood:
    """The function `theta -> log R`, whose `.solve(theta)` gives the whole `Solution`.

    Outside the support its value is `-inf` and its gradient zero.

    Args:
        moments: `moments(row, theta)`, which returns a scalar or a vector for one row.
        data: A pytree of arrays with the rows on the first axis.
        family: `"el"`, `"etel"` (exponentially tilted) or `"adjusted"`.
        counts: How often each row occurred. Beside a dict or a frame, this and the next two may
            name a column.
        survey_weights: Inverse inclusion probabilities, on any scale.
        clusters: A label for each row. Rows with one label are summed.
        blocks: For a time series, the length of the moving blocks over which rows are averaged,
            or a pair (length, step between starts).

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> loglik = jaxel.log_likelihood(lambda row, mu: row - mu, x)
        >>> print(f"{loglik(3.0):.4f}", loglik(11.0))
        -0.3398 -inf
    """
    options = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    return LogLikelihood(build_likelihood(moments, data, family=family, blocks=blocks, **options))


def build_likelihood(
    moments: Moments, data: PyTree, *, family: str = "el", **options: Any
) -> Likelihood:
    """The likelihood of `log_likelihood`'s arguments."""
    data, options = take_named(data, options)
    data, rows = as_rows(data)
    return Likelihood(as_equation(moments), data, sampling_design(rows, family=family, **options))


def problem_at(likelihood: Likelihood, theta: PyTree) -> Problem:
    return likelihood.sampling.problem(likelihood.moments.matrix(likelihood.data, theta))


def dual_at(
    likelihood: Likelihood,
    theta: PyTree,
    *,
    floor: Float[Array, ""] | float = -jnp.inf,
    start: Dual | None = None,
) -> Dual:
    """A solve for samplers: no derivatives, and it may stop once `log R` is proved below `floor`.

    `start` is the converged solve of this likelihood's first equations.
    """
    sampling, problem = likelihood.sampling, problem_at(likelihood, theta)
    if start is None or sampling.family_name == "etel":  # ETEL's own solve bounds nothing
        start = None
    else:
        padding = 0, problem.matrix.shape[1] - len(start.multiplier)
        start = start._replace(
            multiplier=jnp.pad(start.multiplier, padding).astype(problem.matrix.dtype),
            scores=start.scores.astype(problem.matrix.dtype),
            log_ratio=start.log_ratio.astype(problem.matrix.dtype) / sampling.power,
        )
    dual = maximise(problem, sampling.family, floor=floor / sampling.power, start=start)
    return dual._replace(log_ratio=sampling.power * dual.log_ratio)


def row_weights_of(likelihood: Likelihood, theta: PyTree, dual: Dual) -> Float[Array, " rows"]:
    """The weights on the rows that `dual`, a solve at `theta`, implies."""
    sampling = likelihood.sampling
    weights = problem_at(likelihood, theta).all_counts() * sampling.family.slope(dual.scores)
    return sampling.row_weights(weights, weights.dtype)


def _matrix_problem(G: ArrayLike, family: str, counts: Any) -> tuple[Problem, SamplingDesign]:
    G = jnp.asarray(G)
    if G.ndim not in (1, 2) or G.size == 0:
        raise ValueError(
            f"G has shape {G.shape}: it needs rows, shaped (rows, equations) or (rows,). "
            "Use jax.vmap for a batch."
        )
    # Half precision is too coarse for a solve, and LAPACK has none.
    dtype = jnp.promote_types(jnp.result_type(G, float), jnp.float32)
    sampling = sampling_design(len(G), family=family, counts=counts)
    G = G.reshape(len(G), -1).astype(dtype)
    return sampling.problem(Tall(G) if len(G) >= MANY_ROWS else Dense(G.T)), sampling
