"""A quadratic surrogate for the log posterior of all models at once, fitted to the chains' draws.

All models share one likelihood, so one quadratic in the flat parameter gives each of them an
estimate, a covariance and a probability. It only shapes proposals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import Included, ModelPosition, ModelSpace
from jaxel.kernels.selection._quadratic import Quadratic
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, library_call, solve_augmented

# `refitted` is a ridge regression of the surrogate's errors, in units of the posterior's sds. The
# prior sds of its coefficients were chosen on the gene network.
CONSTANT_SD = 10.0  # of the constant
SLOPE_SD = 1.0  # of each slope
CURVATURE_SD = 0.15  # of each curvature
LOG_ODDS_SD = 1.0  # of each term's log odds
# The sd of what a quadratic leaves unexplained at the draws' centre. It grows away from there.
RESIDUAL_SD = 0.5
# One fit may multiply a precision by no less and no more than this.
PRECISION_CHANGE = 0.5, 2.0
# This is added to each term's chance of being tried, so that a term that is always in, or always
# out, is still tried a sixth as often as a doubtful one.
LEAST_CHANCE = 0.1
# Added to an indicator's variance in the Newton step for its tilt.
TILT_DAMPING = 0.15


class ModelSurrogate(NamedTuple):
    """`slope·theta - |theta @ root|² / 2`, plus the model's prior and its terms' `log_odds`."""

    root: Float[Array, "size size"]
    slope: Float[Array, " size"]
    log_odds: Float[Array, " terms"]
    tilt: Float[Array, " terms"]  # more log odds, for the mass that a quadratic misplaces
    chances: Float[Array, " bundles"]  # cumulative: how often each bundle is tried

    def log_model_weight(self, model: SelectionModel, included: Included) -> Float[Array, ""]:
        prior = jnp.asarray(model.model_prior(included, model.space.selectable), self.slope.dtype)
        return prior + jnp.sum(self.log_odds + self.tilt, where=included)

    def error(self, model: SelectionModel, position: ModelPosition, logdensity: Array) -> Array:
        """By how much the log posterior exceeds the surrogate."""
        theta = model.flat(position)
        approximation = theta @ self.slope - jnp.sum((theta @ self.root) ** 2) / 2
        approximation += self._replace(tilt=0 * self.tilt).log_model_weight(
            model, position.included
        )
        return logdensity + model.log_jacobian(theta) - approximation


def first_surrogate(
    quadratic: Quadratic, space: ModelSpace, prior_precision: Array | float = 1.0
) -> ModelSurrogate:
    """The surrogate before any draws. `quadratic` includes a normal prior of that precision."""
    precision, slope = map(jnp.asarray, quadratic)
    columns = space.membership.sum(axis=1, dtype=slope.dtype)
    log_odds = jnp.log(prior_precision / (2 * np.pi)).astype(slope.dtype) / 2 * columns
    chances, root = _chances(space, jnp.full_like(columns, 0.5)), cholesky_and_inverse(precision)[0]
    return ModelSurrogate(root, slope, log_odds, jnp.zeros_like(columns), chances)


def refitted(
    surrogate: ModelSurrogate,
    space: ModelSpace,
    included: Bool[Array, "draws terms"],
    theta: Float[Array, "draws size"],
    errors: Float[Array, " draws"],
    is_used: Bool[Array, " draws"],
    drift: Float[Array, " terms"],
) -> ModelSurrogate:
    """Regress the surrogate's errors at the draws on a quadratic and the terms, and add the fit.

    The ridge regression is solved in its dual form, whose size is the number of draws. `drift` is
    the mean change that paths proposed to each term, which the tilt brings towards zero.
    """
    root, slope, log_odds, tilt, _ = surrogate

    def centred(values: Array) -> tuple[Array, Array]:
        mean = jnp.where(is_used, values.T, 0).sum(axis=-1) / jnp.maximum(is_used.sum(), 1)
        return mean, jnp.where(is_used, (values - mean).T, 0).T

    (mean, offsets), (inclusion, terms) = centred(theta), centred(included.astype(theta.dtype))
    white = offsets @ root
    inner = white @ white.T
    distance = jnp.diagonal(inner) * is_used.sum() / (jnp.trace(inner) + 1)
    gram = CONSTANT_SD**2 * (is_used & is_used[:, None]) + LOG_ODDS_SD**2 * terms @ terms.T
    gram += SLOPE_SD**2 * inner + (CURVATURE_SD * inner) ** 2
    gram += jnp.diag(RESIDUAL_SD**2 + distance**2)
    dual = solve_augmented(jnp.column_stack([gram, centred(errors)[1]]))[0]

    change = jnp.eye(len(slope), dtype=slope.dtype) - 2 * CURVATURE_SD**2 * (white.T * dual) @ white
    values, vectors = library_call(jnp.linalg.eigh, change)
    new_root = root @ vectors * jnp.sqrt(jnp.clip(values, *PRECISION_CHANGE))
    slope = slope + root @ (SLOPE_SD**2 * dual @ white - mean @ root) + new_root @ (mean @ new_root)
    log_odds = log_odds + LOG_ODDS_SD**2 * dual @ terms
    tilt = tilt - drift / (inclusion * (1 - inclusion) + TILT_DAMPING)
    return ModelSurrogate(new_root, slope, log_odds, tilt, _chances(space, inclusion))


def _chances(space: ModelSpace, inclusion: Array) -> Float[Array, " bundles"]:
    doubt = jnp.sqrt(jnp.maximum(inclusion * (1 - inclusion), 0))
    weights = jnp.max(space.bundles * doubt, axis=1) + LEAST_CHANCE
    weights *= ~(space.bundles & ~space.selectable).any(axis=1)
    return jnp.cumsum(weights) / weights.sum()
