"""Quantile regression as a two-step model, in units in which it is well conditioned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree
from scipy.linalg import block_diag
from scipy.special import ndtri

from jaxel.equations._check_loss import weighted_quantile_fit
from jaxel.equations._quantile import quantile
from jaxel.formulas._formula import Design
from jaxel.kernels._centres import CentreRule
from jaxel.kernels._two_step import Position, TwoStepModel
from jaxel.likelihood._equation import Equation, Split
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._matrices import Dense
from jaxel.likelihood.designs._design import SamplingDesign
from jaxel.runtime._compile import compiled


class Units(NamedTuple):
    """The sampler's coordinates: an orthonormal design, least-squares residuals of unit size,
    and the τ nearest 0.5 first."""

    shift: Float[np.ndarray, " terms"]
    basis: Float[np.ndarray, "terms terms"]
    scale: float
    order: np.ndarray  # the user's τ at each of the sampler's places
    places: np.ndarray  # and its inverse

    def to_data(self, flat: Any) -> Any:
        """Flat coefficients, with any leading axes, as (..., taus, terms) in the data's units."""
        coefficients = flat.reshape(*flat.shape[:-1], len(self.order), -1)[..., self.places, :]
        return self.shift + self.scale * coefficients @ self.basis.T


def standardised(design: Design, taus: np.ndarray) -> tuple[Units, tuple[np.ndarray, np.ndarray]]:
    rows, sizes = len(design.y), np.abs(design.X).max(axis=0)
    basis = np.linalg.inv(np.linalg.qr(design.X / sizes, mode="r")) / sizes[:, None] * rows**0.5
    x = design.X @ basis  # by a product, so that equal rows stay equal
    shift = basis @ np.linalg.lstsq(x, design.y)[0]
    residuals = design.y - design.X @ shift
    scale = float(np.abs(residuals).mean())
    order = np.argsort(np.abs(taus - 0.5), kind="stable")
    return Units(shift, basis, scale, order, np.argsort(order)), (x, residuals / scale)


def quantile_model(
    data: tuple[np.ndarray, np.ndarray],
    sampling: SamplingDesign,
    taus: np.ndarray,
    units: Units,
    logprior_fn: Callable,
    bandwidth: float | None,
) -> tuple[TwoStepModel, Position, np.ndarray]:
    """The model, the classical fit, and its sandwich covariance. theta1 is the most central τ."""
    taus, first = taus[units.order], int(len(taus) > 1)
    if bandwidth is not None:
        quantile(taus, bandwidth=bandwidth)  # checked in the user's units
        bandwidth = bandwidth / units.scale
    g = quantile(taus[:1], bandwidth=bandwidth) if first else None
    h = quantile(taus[first:], bandwidth=bandwidth)
    on_device = jax.device_put(data)
    likelihood = Likelihood(Split(g, h), on_device, sampling)

    fits = np.stack([_classical_fit(on_device, sampling, tau) for tau in taus])
    if not np.isfinite(fits).all():
        raise ValueError(
            "The classical quantile fit failed, because the rows with weight hardly determine "
            "some term. Merge rare levels, or drop terms that are nearly collinear."
        )
    anchor = fits[:first], fits[first:]
    weights, spread = jax.device_get(_moment_spread(likelihood, anchor))
    inverses = np.stack(
        [
            _inverse_jacobian(data, weights, *each, bandwidth)
            for each in zip(fits, taus, strict=True)
        ]
    )
    sandwich = block_diag(*inverses)
    centre = Partial(_newton_centre, h, anchor[1], inverses[first:])
    model = TwoStepModel(likelihood, logprior_fn, CentreRule(anchor[1], centre))
    return jax.device_put(model), anchor, sandwich @ spread @ sandwich.T


@compiled
def _classical_fit(data: tuple[Array, Array], sampling: SamplingDesign, tau: Array) -> Array:
    return weighted_quantile_fit(*data, sampling.row_weights(None, data[1].dtype), tau)


@compiled
def _moment_spread(likelihood: Likelihood, anchor: Position) -> tuple[Array, Array]:
    """The rows' classical weights, and the covariance of the moments' mean under them."""
    sampling = likelihood.sampling
    problem = sampling.pooled(likelihood.moments.matrix(likelihood.data, anchor))
    ones = sampling.pooled(Dense(jnp.ones((1, sampling.rows))))
    total = ones.matrix.total(ones.all_counts())[0]
    spread = problem.matrix.gram(problem.all_counts()) / total**2 / sampling.power
    return sampling.row_weights(None, spread.dtype), spread


def _inverse_jacobian(
    data: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    fit: np.ndarray,
    tau: float,
    bandwidth: float | None,
) -> np.ndarray:
    """Powell's kernel estimate, at Hall and Sheather's bandwidth. It only guides proposals."""
    x, y = data
    residuals, z = y - x @ fit, ndtri(tau)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    reach = (1.96**2 * 1.5 * density**2 / (2 * z**2 + 1) / len(y)) ** (1 / 3)
    # The fit passes through one row for each term, and those say nothing of the density.
    share = min(2 * reach + 2 * x.shape[1] / len(y), 0.9)
    width = np.quantile(np.abs(residuals[weights > 0]), share) / 2
    width = max(width, reach / 10, 1.5 * (bandwidth or 0))  # ties can leave no width at all
    # A Student t kernel with 2 degrees of freedom, so that rare levels still get some weight.
    kernel = (2 + (residuals / width) ** 2) ** -1.5 / width
    return np.linalg.inv((x.T * (weights * kernel)) @ x)


def _newton_centre(
    h: Equation, fits: Array, inverses: Array, weights: Array, data: PyTree, theta1: Array
) -> Array:
    """One Newton step from the classical fits, in place of the paper's exact weighted fits."""
    imbalance = h.matrix(data, theta1, fits).total(weights).reshape(fits.shape)
    return fits - jnp.einsum("tij,tj->ti", inverses, imbalance)
