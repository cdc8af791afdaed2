"""The GMM criterion as a quadratic, which gives each model an estimate and a covariance.

It only shapes proposals. However poor it is, the chain stays exact.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxel.kernels.selection._model import Flat, SelectionModel
from jaxel.kernels.selection._model_space import Beta, ModelSpace
from jaxel.likelihood._equation import Split
from jaxel.likelihood._gmm import MomentSums, gmm_fit, linearised, moment_sums, ridged
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse
from jaxel.likelihood.matrices._products import matmul
from jaxel.runtime.compiling._program import compiled

# The Gauss-Newton steps that find an estimate: from a guess, and from a point near it.
ESTIMATE_STEPS, NEAR_STEPS = 25, 1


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
    inverse_root: Float[Array, "columns columns"]


def fit_of(quadratic: Quadratic, is_in: Bool[Array, " columns"]) -> NormalApproximation:
    precision, slope = quadratic
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    within = jnp.where(is_in & is_in[:, None], precision, identity)
    factor, inverse = cholesky_and_inverse(within)
    root = inverse.T * is_in
    covariance = matmul(root, root.T)
    return NormalApproximation(is_in, matmul(covariance, slope), covariance, root, factor.T * is_in)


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


def _row_weights(model: SelectionModel) -> Float[Array, " rows"]:
    return model.likelihood.sampling.row_weights(None, model.guess.dtype)
