"""What a reversible jump proposes: the paper's choices, or ones scaled and informed by the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels._proposals import Proposal, normal, student_t, truncated_normal
from jaxel.kernels._random import t_logdensity, t_noise
from jaxel.kernels._two_step import TwoStepTuning
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import Beta, Included, ModelSpace
from jaxel.kernels.selection._quadratic import (
    NormalApproximation,
    Quadratic,
    expansion,
    gains,
    least_squares,
)
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse
from jaxel.likelihood.matrices._products import matmul
from jaxel.runtime._transformations import on_any_mesh

Scalar = Float[Array, ""] | float
Slots = Int[Array, " width"]  # a term's columns, padded out of range

# The default proposals' degrees of freedom. EL posteriors have heavier tails than a normal.
DF = 4
# The usual scale of a random walk in one dimension, less a little for the heavy tails.
WALK_SCALE = 1.8


class Birth(NamedTuple):
    """The distribution of one term's offset `u`, and how the other coefficients follow it."""

    q: Proposal  # centred on zero
    shear: Float[Array, "columns width"]  # takes u to a change of all coefficients


class PaperTuning(NamedTuple):
    """The paper's moves: normal steps of fixed sizes, and a flip of one random term."""

    quadratic: Quadratic
    beta_sd: Scalar = 0.03
    variance_sd: Scalar = 1.0
    offset_sd: Scalar = 0.05

    def within(self, rng_key: PRNGKeyArray, fit: NormalApproximation) -> TwoStepTuning:
        q1 = _masked_normal(self.beta_sd, fit.is_in)
        return TwoStepTuning(q1, truncated_normal(self.variance_sd, 0.0))

    def weights(self, model: SelectionModel, included: Included, fit: NormalApproximation) -> Array:
        return _is_flip(model.space).astype(fit.estimate.dtype)

    def birth(self, fit: NormalApproximation, slots: Slots) -> Birth:
        picks = jnp.arange(len(fit.is_in))[:, None] == slots
        return Birth(
            _masked_normal(self.offset_sd, picks.any(axis=0)), picks.astype(fit.root.dtype)
        )


class DataTuning(NamedTuple):
    """Student t proposals shaped by the quadratic, and flips and swaps informed by it."""

    quadratic: Quadratic
    prior_precision: Scalar
    variance_scale: Scalar  # relative to the MCELE
    spread: Scalar = 1.0  # of the posterior, relative to the quadratic's
    walk_share: Scalar = 0.3
    trust: Scalar = 0.6
    floor: Scalar = 0.02
    swap_weight: Scalar = 0.3

    def within(self, rng_key: PRNGKeyArray, fit: NormalApproximation) -> TwoStepTuning:
        is_walk = jax.random.uniform(rng_key) < self.walk_share
        size = jnp.maximum(fit.is_in.sum(), 1).astype(fit.root.dtype)
        scale = self.spread * jnp.where(is_walk, WALK_SCALE / jnp.sqrt(size), 1)
        step = masked_t(scale * fit.root, fit.inverse_root / scale, fit.is_in)

        def aim(beta: Beta) -> Beta:
            return jnp.where(is_walk, beta, fit.estimate)

        q1 = Proposal(
            lambda key, beta: step.sample(key, aim(beta)),
            lambda value, beta: step.logdensity(value, aim(beta)),
        )
        return TwoStepTuning(q1, _relative_t(self.variance_scale))

    def weights(self, model: SelectionModel, included: Included, fit: NormalApproximation) -> Array:
        flipped = included ^ model.space.bundles
        prior = jax.vmap(model.model_prior, (0, None))(flipped, model.space.selectable)
        gain = gains(self.quadratic, fit, model.space, jnp.asarray(self.prior_precision))
        gain += (prior[:, None] + prior - 2 * prior[-1]).astype(gain.dtype)
        # Barker's weights, softened, since the quadratic is only a guide.
        weights = jax.nn.sigmoid(self.trust * jnp.nan_to_num(gain))
        swap = self.swap_weight * (weights + self.floor / len(included))
        return jnp.where(_is_flip(model.space), weights + self.floor, swap)

    def birth(self, fit: NormalApproximation, slots: Slots) -> Birth:
        picks = (jnp.arange(len(fit.is_in))[:, None] == slots).astype(fit.root.dtype)
        is_used, identity = picks.any(axis=0), jnp.eye(len(slots), dtype=picks.dtype)
        across = matmul(fit.covariance, picks)
        root, inverse_root = cholesky_and_inverse(matmul(picks.T, across) + identity * ~is_used)
        # The paper leaves the other coefficients still. Here they follow their regression on u,
        # which keeps the Jacobian at 1 and lets correlated terms enter.
        shear = jnp.where(picks.any(axis=1)[:, None], picks, across @ inverse_root.T @ inverse_root)
        return Birth(masked_t(self.spread * root, inverse_root / self.spread, is_used), shear)


JumpTuning = PaperTuning | DataTuning


def build_tuning(
    model: SelectionModel, *, paper: bool = False, prior_scale: float = 1.0
) -> JumpTuning:
    """The tuning that the built kernel takes. The arguments are `reversible_jump`'s."""
    return _from_data(model, precision_of(prior_scale), paper)


def precision_of(prior_scale: float) -> float:
    if not isinstance(prior_scale, jax.core.Tracer) and not 0 < prior_scale < jnp.inf:
        raise ValueError(f"`prior_scale` is {prior_scale}: it must be finite and positive.")
    return 1 / prior_scale**2


@on_any_mesh
@jax.jit(static_argnames="paper")
def _from_data(model: SelectionModel, prior_precision: float, paper: bool) -> JumpTuning:
    if paper and model.has_variance:
        return PaperTuning(least_squares(model))
    precision, slope = expansion(model, prior_precision)
    scale = precision[-1, -1] ** -0.5
    if model.has_variance:  # integrate the log variance out of the quadratic
        shear = precision[:-1, -1] / precision[-1, -1]
        slope = slope[:-1] - shear * slope[-1]
        precision = precision[:-1, :-1] - jnp.outer(shear, precision[-1, :-1])
    quadratic = Quadratic(precision, slope)
    tuning = PaperTuning(quadratic) if paper else DataTuning(quadratic, prior_precision, scale)
    return jax.tree.map(lambda value: jnp.asarray(value, slope.dtype), tuning)


def _is_flip(space: ModelSpace) -> Bool[Array, "bundles bundles"]:
    is_none = ~space.bundles.any(axis=1)
    return is_none[:, None] | is_none


def _masked_normal(sd: Scalar, is_in: Array) -> Proposal:
    return Proposal(
        lambda key, centre: jnp.where(is_in, normal(sd).sample(key, centre), centre),
        lambda value, centre: jnp.sum(stats.norm.logpdf(value, centre, sd), where=is_in),
    )


def masked_t(root: Array, inverse_root: Array, is_in: Array, df: int = DF) -> Proposal:
    """A Student t in the entries that are in, with a triangular `root` and its inverse."""
    log_determinant = jnp.sum(jnp.log(abs(jnp.diagonal(inverse_root))), where=is_in)

    def logdensity(value: Array, centre: Array) -> Array:
        distance = jnp.sum(matmul(inverse_root, value - centre) ** 2)
        return t_logdensity(distance, is_in.sum(dtype=root.dtype), df) + log_determinant

    return Proposal(
        lambda key, centre: centre + matmul(root, t_noise(key, centre, df) * is_in), logdensity
    )


def _relative_t(scale: Scalar) -> Proposal:
    """A Student t for the variance, whose scale is in proportion to its centre."""

    def about(centre: Array | None) -> Proposal:
        return student_t(1.0 if centre is None else scale * jnp.abs(centre), DF)

    return Proposal(
        lambda key, centre: about(centre).sample(key, centre),
        lambda value, centre: about(centre).logdensity(value, centre),
    )
