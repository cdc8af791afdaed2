"""The likelihood of a matrix, and of a moment function on data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxel.likelihood._columns import aligned
from jaxel.likelihood._equation import Equation, Moments, as_equation, as_rows, take_named
from jaxel.likelihood._student_limit import StudentLimit
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.likelihood.designs._step import as_reals
from jaxel.likelihood.designs._temperature import Temperature
from jaxel.likelihood.dual._derivatives import Solution, log_ratio_of, solution_of
from jaxel.likelihood.dual._newton import Dual
from jaxel.likelihood.dual._solver import Problem, Steps, maximise
from jaxel.likelihood.matrices._matrix import MANY_ROWS, Dense, Tall
from jaxel.runtime._arrays import array_module, on_device
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._modules import unknowns_of

Solved = TypeVar("Solved", Solution, Dual)


@on_any_mesh
def solve(
    G: ArrayLike,
    *,
    family: str = "el",
    temperature: Any = None,
    counts: Any = None,
    start: ArrayLike | None = None,
) -> Solution:
    """Maximise `Σ log(n w_i)` over weights with `Σ w_i G_i = 0`.

    Outside the support the log ratio is `-inf`, the weights and all derivatives are zero, and
    `status` says why.

    Args:
        G: Moments, shaped (rows, equations), or (rows,) for one equation.
        family: `"el"`, `"etel"` (exponentially tilted) or `"adjusted"`.
        temperature: A number that multiplies the log ratio, and changes nothing else.
        counts: How often each row occurred. Rows with a count of zero drop out.
        start: A multiplier to start from. It can change the time taken, never the answer.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> solution = jaxel.solve(jnp.array([1.0, 2.0, 3.0, 4.0, 10.0]) - 3.0)
        >>> print(f"{-2 * solution.log_ratio:.4f}", solution.status == jaxel.Status.CONVERGED)
        0.6797 True
    """
    problem, sampling = _matrix_problem(G, family, temperature, counts)
    if start is not None:
        start = jnp.asarray(start, problem.matrix.dtype).reshape(problem.matrix.shape[1])
    return _powered(sampling, solution_of(problem, sampling.family, start))


@on_any_mesh
def log_ratio(
    G: ArrayLike, *, family: str = "el", temperature: Any = None, counts: Any = None
) -> Float[Array, ""]:
    """The log ratio of `solve` alone, differentiable to any order.

    It is `-inf`, with zero derivatives, unless the solve converged.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> print(f"{jax.hessian(lambda mu: jaxel.log_ratio(x - mu))(4.0):.3f}")
        -0.500
    """
    problem, sampling = _matrix_problem(G, family, temperature, counts)
    return sampling.powered(log_ratio_of(problem, sampling.family))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """`theta -> log R`, as a pytree: passed to compiled code, its data are arguments.

    With a `limit` it is calibrated for few units, and its value is the greater of the two. Its
    solves are still the plain likelihood's.
    """

    moments: Equation
    data: PyTree
    sampling: SamplingDesign
    limit: StudentLimit | None = None

    @on_any_mesh
    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        if self.limit is not None and self.limit.is_alone:
            return self.limit(theta)
        log_ratio = log_ratio_of(self._guarded_problem(theta), self.sampling.family)
        log_ratio = self.sampling.powered(log_ratio)
        return log_ratio if self.limit is None else jnp.maximum(log_ratio, self.limit(theta))

    @on_any_mesh
    def solve(self, theta: PyTree) -> Solution:
        """The whole solution at `theta`."""
        solution = solution_of(self._guarded_problem(theta), self.sampling.family)
        weights = self.sampling.unit_weights(solution.weights)
        return _powered(self.sampling, solution._replace(weights=weights))

    def of_units(self, theta: PyTree) -> Problem:
        """The units' moments at `theta`, without the row that adjusted EL adds."""
        return self.sampling.of_units(self.moments.matrix(self.data, theta))

    def _guarded_problem(self, theta: PyTree) -> Problem:
        """The problem at `theta`, with no derivative where the moments are not finite.

        Zero times NaN is NaN, so masking the result alone would not give a gradient of zero.
        """
        fixed = jax.lax.stop_gradient(theta := unknowns_of(theta))
        problem = problem_at(self, fixed)
        is_finite = jnp.isfinite(problem.matrix.total(problem.all_counts())).all()

        def guarded(leaf: Any, constant: Any) -> Any:
            is_traced = isinstance(leaf, jax.core.Tracer)
            return jnp.where(is_finite, leaf, constant) if is_traced else leaf

        matrix = self.moments.matrix(self.data, jax.tree.map(guarded, theta, fixed))
        return self.sampling.problem(matrix, for_derivatives=True)


def build_likelihood(
    moments: Moments, data: PyTree, *, family: str = "el", temperature: Any = None, **options: Any
) -> Likelihood:
    """The likelihood of `log_likelihood`'s arguments."""
    if options.pop("groups", None) is not None:
        raise ValueError(
            "Only jaxel.log_likelihood and jaxel.numpyro.factor take `groups`. Sample either with "
            "BlackJAX or NumPyro, or use a formula with a term such as (1 | g)."
        )
    data, options = take_named(*aligned(data, options))
    data, rows = as_rows(data)
    sampling = sampling_design(rows, family=family, temperature=temperature, **options)
    return Likelihood(as_equation(moments), filled_where_weightless(data, options), sampling)


def filled_where_weightless(data: PyTree, options: Mapping[str, Any]) -> PyTree:
    """The data, with another row's values in place of NaN or infinity in rows of weight zero."""
    given = [as_reals(name, options.get(name)) for name in ("counts", "survey_weights")]
    if not (given := [weights for weights in given if weights is not None]):
        return data
    xp = array_module(*given, *jax.tree.leaves(data))
    has_weight = xp.stack([xp.asarray(weights) != 0 for weights in given]).all(axis=0)

    def filled(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        values = xp.asarray(leaf)
        is_kept = xp.isfinite(values) | has_weight.reshape(-1, *[1] * (leaf.ndim - 1))
        if xp is np and is_kept.all():
            return leaf
        values = xp.where(is_kept, values, values[has_weight.argmax()])
        return on_device(values) if isinstance(leaf, jax.Array) else values

    return jax.tree.map(filled, data)


def padded(likelihood: Likelihood, multiple: int = 1) -> Likelihood:
    """The same likelihood on one of a few numbers of rows, which share their compiled programs.

    The added rows repeat real ones, on which the moments are finite, and count for nothing.
    """
    sampling = likelihood.sampling.padded(multiple)
    rows = np.arange(sampling.rows) % sampling.real_rows
    data = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], likelihood.data)
    return Likelihood(likelihood.moments, *jax.device_put((data, sampling)))


def unpadded(likelihood: Likelihood) -> Likelihood:
    """The likelihood of the real rows, in NumPy arrays."""
    sampling = likelihood.sampling.unpadded()
    data = jax.tree.map(lambda leaf: np.asarray(leaf)[: sampling.rows], likelihood.data)
    return Likelihood(likelihood.moments, data, sampling)


def problem_at(likelihood: Likelihood, theta: PyTree) -> Problem:
    """What the solver gets at `theta`: the units' moments and their counts."""
    return likelihood.sampling.problem(likelihood.moments.matrix(likelihood.data, theta))


def dual_at(
    likelihood: Likelihood,
    theta: PyTree,
    *,
    floor: Float[Array, ""] | float = -jnp.inf,
    start: Dual | None = None,
    only: Steps | None = None,
) -> Dual:
    """A solve for samplers: no derivatives, and it may stop once `log R` is proved below `floor`.

    `start` is the converged solve of this likelihood's first equations, and `only` is `maximise`'s.
    """
    sampling, problem = likelihood.sampling, problem_at(likelihood, theta)
    dtype = problem.matrix.dtype
    # ETEL's multiplier gives no bound on EL's dual
    if start is None or sampling.family_name == "etel":
        start = None
    else:
        padding = 0, problem.matrix.shape[1] - len(start.multiplier)
        bound = sampling.unpowered(start.log_ratio.astype(dtype), dtype)
        if sampling.step(Temperature):  # at 0 the start's own bound is lost, and 0 is always one
            bound = jnp.where(start.log_ratio == 0, 0, bound)
        start = start._replace(
            multiplier=jnp.pad(start.multiplier, padding).astype(dtype),
            scores=start.scores.astype(dtype),
            log_ratio=bound,
        )
    floor = sampling.unpowered(floor, dtype)
    return _powered(
        sampling, maximise(problem, sampling.family, floor=floor, start=start, only=only)
    )


def row_weights_of(likelihood: Likelihood, theta: PyTree, dual: Dual) -> Float[Array, " rows"]:
    """The weights on the rows that `dual`, a solve at `theta`, implies."""
    sampling = likelihood.sampling
    weights = problem_at(likelihood, theta).all_counts() * sampling.family.slope(dual.scores)
    return sampling.row_weights(weights, weights.dtype)


def _powered(sampling: SamplingDesign, solved: Solved) -> Solved:
    log_ratio = sampling.powered(solved.log_ratio)
    return solved._replace(log_ratio=log_ratio, status=sampling.status(solved.status))


def _matrix_problem(
    G: ArrayLike, family: str, temperature: Any, counts: Any
) -> tuple[Problem, SamplingDesign]:
    G = jnp.asarray(G)
    if G.ndim not in (1, 2) or G.size == 0:
        raise ValueError(
            f"G has shape {G.shape}: it needs rows, shaped (rows, equations) or (rows,). "
            "Use jax.vmap for a batch."
        )
    # Half precision is too coarse for a solve, and LAPACK has none.
    dtype = jnp.promote_types(jnp.result_type(G, float), jnp.float32)
    sampling = sampling_design(len(G), family=family, temperature=temperature, counts=counts)
    G = G.reshape(len(G), -1).astype(dtype)
    matrix = Tall(G) if len(G) >= MANY_ROWS else Dense(G.T)
    return sampling.problem(matrix, for_derivatives=True), sampling
