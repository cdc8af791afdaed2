"""A quadratic stand-in for the log posterior, which gives each model an estimate and a spread.

It only shapes proposals. However poor it is, the chain stays exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import Beta, ModelSpace
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._matrices import matmul
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood._small_batches import in_small_batches

# Gauss-Newton steps to the estimate of the largest model, and the lengths that each step tries.
ESTIMATE_STEPS = 30
STEP_LENGTHS = 1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 0.0
# A ridge of eps**0.6 of the diagonal makes the inverse a generalised one for collinear columns.
RIDGE_POWER = 0.6


class Quadratic(NamedTuple):
    """`slope·beta - beta·precision·beta / 2`."""

    precision: Float[Array, "columns columns"]
    slope: Beta


class NormalApproximation(NamedTuple):
    """The normal that a quadratic gives within one model. Other columns are zero throughout."""

    is_in: Bool[Array, " columns"]
    estimate: Beta
    covariance: Float[Array, "columns columns"]
    root: Float[Array, "columns columns"]  # root @ root.T is the covariance
    whitener: Float[Array, "columns columns"]  # the inverse of the root


def fit_of(quadratic: Quadratic, is_in: Bool[Array, " columns"]) -> NormalApproximation:
    precision, slope = quadratic
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    own = jnp.where(is_in & is_in[:, None], precision, identity)
    factor, inverse = in_small_batches(_factor_and_inverse, len(slope) ** 3)(own)
    root = inverse.T * is_in
    covariance = matmul(root, root.T)
    return NormalApproximation(is_in, matmul(covariance, slope), covariance, root, factor.T * is_in)


def _factor_and_inverse(precision: Array) -> tuple[Array, Array]:
    factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    return factor, solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


@jax.jit
def least_squares(model: SelectionModel) -> Quadratic:
    """The paper's: each linear model's estimate is its least-squares fit."""
    data = model.likelihood.data
    weights = model.likelihood.sampling.row_weights(None, model.guess.dtype)
    x, y = jnp.where(weights[:, None] != 0, data["x"], 0), jnp.where(weights != 0, data["y"], 0)
    return Quadratic(_ridged(matmul(x.T * weights, x), 0.0), matmul(weights * y, x))


@jax.jit
def expansion(model: SelectionModel, beta: Beta, prior_precision: float) -> Quadratic:
    """The two-step GMM criterion, linearised and weighted at `beta`, with a normal prior."""
    under_g = parts_of(model.likelihood)[0]
    assert under_g is not None
    whitener = _whitener(under_g, beta)
    total = matmul(whitener, _total(under_g, beta))
    jacobian = matmul(whitener, jax.jacfwd(_total, 1)(under_g, beta))
    information = matmul(jacobian.T, jacobian)
    slope = matmul(information, beta) - matmul(total, jacobian)
    ridge = prior_precision * model.space.membership.any(axis=0)
    return Quadratic(_ridged(information, ridge).astype(beta.dtype), slope.astype(beta.dtype))


@jax.jit
def largest_estimate(model: SelectionModel) -> Beta:
    """The estimate with every term in, by Gauss-Newton steps from the model's guess."""
    under_g, space = parts_of(model.likelihood)[0], model.space
    assert under_g is not None
    is_in = space.columns(space.selectable | space.kept)
    start = jnp.where(is_in, model.guess, 0)
    whitener = _whitener(under_g, start)

    def whitened(beta: Beta) -> Array:
        return matmul(whitener, _total(under_g, beta)).astype(beta.dtype)

    def step(_: Array, beta: Beta) -> Beta:
        jacobian = jax.jacfwd(whitened)(beta)
        local = _ridged(matmul(jacobian.T, jacobian), 0.0), -matmul(whitened(beta), jacobian)
        direction = jnp.nan_to_num(fit_of(Quadratic(*local), is_in).estimate)
        tried = beta + jnp.array(STEP_LENGTHS, beta.dtype)[:, None] * direction
        return tried[jnp.nanargmin(jnp.sum(jax.vmap(whitened)(tried) ** 2, axis=1))]

    return jax.lax.fori_loop(0, ESTIMATE_STEPS, step, start)


def gains(
    quadratic: Quadratic, fit: NormalApproximation, space: ModelSpace, prior_precision: Array
) -> Float[Array, "bundles bundles"]:
    """The change of log evidence for each (dropped, added) pair of bundles.

    It is exact for the quadratic where bundles have one column, and otherwise sums over columns.
    """
    precision, slope = quadratic
    variance = jnp.where(fit.is_in, jnp.diagonal(fit.covariance), 1)
    overlap = matmul(fit.covariance, precision)  # each column, regressed on those that are in
    pull = slope - matmul(precision, fit.estimate)
    room = jnp.diagonal(precision) - jnp.sum(precision * overlap, axis=0)
    room = jnp.maximum(room, prior_precision)

    def gain(pull: Array, room: Array) -> Array:
        return (pull**2 / room - jnp.log(room / prior_precision)) / 2

    added = jnp.where(fit.is_in, 0, gain(pull, room))
    dropped = jnp.where(fit.is_in, -gain(fit.estimate / variance, 1 / variance), 0)
    freed = overlap / variance[:, None]
    after_drop = gain(pull + freed * fit.estimate[:, None], room + freed * overlap)
    extra = jnp.where(fit.is_in[:, None] & ~fit.is_in, after_drop - added, 0)
    member = (space.bundles @ space.membership).astype(slope.dtype)
    return (member @ dropped)[:, None] + member @ added + member @ extra @ member.T


def _total(likelihood: Likelihood, beta: Beta) -> Float[Array, " equations"]:
    problem = likelihood.sampling.pooled(likelihood.moments.matrix(likelihood.data, beta))
    return problem.matrix.total(problem.all_counts())


def _whitener(likelihood: Likelihood, beta: Beta) -> Float[Array, "equations equations"]:
    problem = likelihood.sampling.pooled(likelihood.moments.matrix(likelihood.data, beta))
    gram = problem.matrix.dense().gram(problem.all_counts()) / likelihood.sampling.power
    factor = jnp.linalg.cholesky(_ridged(gram, 0.0))
    return solve_triangular(factor, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


def _ridged(matrix: Array, ridge: Array | float) -> Array:
    diagonal = jnp.diagonal(matrix) + ridge
    least = diagonal * jnp.finfo(matrix.dtype).eps ** RIDGE_POWER
    return matrix + jnp.diag(ridge + jnp.where(diagonal > 0, least, 1))
