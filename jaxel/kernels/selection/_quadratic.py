"""The GMM criterion as a quadratic, which gives each model an estimate and a covariance.

It only shapes proposals. However poor it is, the chain stays exact.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxel.kernels.selection._model import Flat, SelectionModel
from jaxel.kernels.selection._model_space import Beta
from jaxel.likelihood._equation import Split
from jaxel.likelihood._gmm import MomentSums, gmm_fit, linearised, moment_sums, ridged
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, matmul
from jaxel.runtime.compiling._program import compiled

# The Gauss-Newton steps that find the largest model's estimate from a guess.
ESTIMATE_STEPS = 25
# The steps that find another model's, from where the largest model's quadratic puts it.
NEAR_STEPS = 1


class Quadratic(NamedTuple):
    """`slope·beta - beta·precision·beta / 2`."""

    precision: Float[Array, "columns columns"]
    slope: Beta


class NormalApproximation(NamedTuple):
    """The normal that a quadratic gives within one model. Other columns are zero throughout."""

    is_in: Bool[Array, " columns"]
    estimate: Beta
    root: Float[Array, "columns columns"]  # triangular; root @ root.T is the covariance


def fit_of(quadratic: Quadratic, is_in: Bool[Array, " columns"]) -> NormalApproximation:
    precision, slope = quadratic
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    within = jnp.where(is_in & is_in[:, None], precision, identity)
    root = cholesky_and_inverse(within)[1].T * is_in
    return NormalApproximation(is_in, matmul(root, matmul(slope, root)), root)


def least_squares(model: SelectionModel) -> Quadratic:
    """The paper's quadratic, under which each linear model's estimate is its least-squares fit."""
    data, weights = model.likelihood.data, _row_weights(model)
    x, y = jnp.where(weights[:, None] != 0, data["x"], 0), jnp.where(weights != 0, data["y"], 0)
    return Quadratic(ridged(matmul(x.T * weights, x)), matmul(weights * y, x))


def expansion(
    model: SelectionModel,
    prior_precision: Array | float = 1.0,
    near: NormalApproximation | None = None,
) -> Quadratic:
    """The GMM criterion's quadratic about one model's estimate, with a normal prior on the terms.

    That model is the largest, or else the one that `near` approximates.
    """
    likelihood, space, columns = model.likelihood, model.space, len(model.guess)
    if model.smoothed is not None:
        likelihood = replace(likelihood, moments=Split(model.smoothed, None))
    prior = (prior_precision * space.membership.any(axis=0)).astype(model.guess.dtype)
    under_g, h = parts_of(likelihood)
    assert under_g is not None  # every selection model has coefficients
    if near is None:
        is_in, steps = space.columns(space.selectable | space.kept), ESTIMATE_STEPS
        start = jnp.where(is_in, model.guess, 0)
    else:
        is_in, start, steps = near.is_in[:columns], near.estimate[:columns], NEAR_STEPS
    point, _ = gmm_fit(partial(moment_sums, under_g), start, is_in, prior, steps)
    if h is not None:
        variance: Any = h.root(_row_weights(model), likelihood.data, point, None)
        point, prior = jnp.append(point, jnp.log(abs(variance))), jnp.pad(prior, (0, 1))

    def sums_at(flat: Flat) -> MomentSums:
        return moment_sums(likelihood, model.position(None, flat)[1:])

    information, slope = (part.astype(point.dtype) for part in linearised(sums_at, point))
    return Quadratic(ridged(information, prior), slope + matmul(information, point))


largest_expansion = compiled(expansion)


def _row_weights(model: SelectionModel) -> Float[Array, " rows"]:
    return model.likelihood.sampling.row_weights(None, model.guess.dtype)
