"""The model of a quantile regression.

Its working coordinates have an orthonormal design, residuals from the median's fit whose median
size is that of a standard normal's, and the level nearest 0.5 first.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline._priors import FLAT
from jaxel.analysis.pipeline._sandwich import sandwich
from jaxel.analysis.pipeline._term_priors import WEAK_DF, WeakPrior, is_stated, term_prior
from jaxel.analysis.pipeline._working_design import users_rows, working_design
from jaxel.analysis.quantiles._checks import check_rows, warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._classical import classical_fit, inverse_jacobian, robust_scale
from jaxel.equations._quantile import quantile
from jaxel.formulas._formula import Design
from jaxel.inference.search._support import ScaledPoint
from jaxel.likelihood._equation import Split
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._design import Blocks


def quantile_model(
    design: Design,
    taus: np.ndarray,
    *,
    prior: Any = None,
    bandwidth: float | None = None,
    family: str = "el",
    blocks: Blocks | None = None,
) -> Model:
    """The arguments are `quantreg`'s. Call it inside a float64 scope."""
    notes = list(design.notes)
    working = working_design(design, len(taus), family, blocks, is_stated(prior), notes)
    x, z, basis, weights, sampling, collinearity = working
    check_rows(design, taus, sampling, bandwidth)
    warn_of_tails(design, taus, notes)

    y = design.y if design.offset is None else design.y - design.offset
    median = classical_fit(z, y, weights, 0.5, np.zeros(z.shape[1]))
    scale, order = robust_scale(y, z @ median, weights), _central_first(taus)
    fits = np.zeros((len(taus), x.shape[1]))
    for fit, tau in zip(fits[:, : len(median)], taus[order], strict=True):
        if tau != 0.5:
            fit[:] = (classical_fit(z, y, weights, tau, median) - median) / scale
    y = (y - z @ median) / scale
    shift = np.tile(basis[:, : len(median)] @ median, (len(taus), 1))
    coordinates = _coordinates(shift, scale * basis, order)
    ties = warn_of_ties(design, taus, y - fits[np.argsort(order)] @ x.T, notes)

    # One row's standard error, were the errors normal.
    errors = np.sqrt(2 * np.pi * taus * (1 - taus)) * np.exp(ndtri(taus) ** 2 / 2)
    weak = partial(
        WeakPrior,
        coordinates.unflatten(fits.ravel()),
        errors[:, None, None] * scale * basis,
        WEAK_DF,
        "weak (Student t about the classical fit, with one row's information)",
    )
    read, start = term_prior(prior, design, coordinates, fits.ravel(), weak, FLAT, notes)

    data = {"x": x, "y": y} | ({"z": z} if collinearity else {})
    ordered, width = taus[order], bandwidth and bandwidth / scale
    equations = partial(quantile, z="z" if collinearity else None, bandwidth=width)
    likelihood, estimate = Likelihood(equations(ordered), data, sampling), None
    if not collinearity:
        pairs = zip(y - fits @ x.T, ordered, strict=True)
        inverses = [inverse_jacobian(x, own, weights, tau, width) for own, tau in pairs]
        values, axes = np.linalg.eigh(sandwich(likelihood, fits.ravel(), block_diag(*inverses)))
        # Ties can leave a direction with no variance.
        estimate = ScaledPoint(fits.ravel(), axes * np.sqrt(np.maximum(values, 1e-6 * values[-1])))
    too_few = (
        f"{len(y)} rows may be too few, or too tied, to put rows between all {len(taus)} fitted "
        f"quantiles in every direction of the {x.shape[1]} terms: then use fewer taus or terms, "
        "or merge rare levels."
    )
    return Model(
        names=[f"{term}[{tau:g}]" for tau in taus for term in design.columns],
        coordinates=coordinates,
        likelihood=likelihood,
        equations=len(taus) * z.shape[1],
        prior=read,
        starts=[start],
        data=users_rows(design),
        notes=notes,
        split=Split(equations(ordered[:1]), equations(ordered[1:])) if len(taus) > 1 else None,
        first=x.shape[1] * (len(taus) > 1),
        estimate=estimate,
        classical=Classical("the classical quantile fit", fits.ravel()),
        design=design,
        taus=taus,
        likely_cause=collinearity or ties or too_few,
        from_version_1=lambda flat: coordinates.flatten(_version_1(design, taus).unflatten(flat)),
    )


def _central_first(taus: np.ndarray) -> np.ndarray:
    return np.argsort(np.abs(taus - 0.5), kind="stable")


def _coordinates(shift: np.ndarray, basis: np.ndarray, order: np.ndarray) -> AffineCoordinates:
    return AffineCoordinates.of(shift, np.kron(np.eye(len(order))[:, order], basis))


def _version_1(design: Design, taus: np.ndarray) -> AffineCoordinates:
    """The coordinates of format 1's checkpoints, which were set by least squares."""
    sizes = np.abs(design.X).max(axis=0)
    triangle = np.linalg.qr(design.X / sizes, mode="r")
    basis = np.linalg.inv(triangle) / sizes[:, None] * len(design.y) ** 0.5
    shift = basis @ np.linalg.lstsq(design.X @ basis, design.y)[0]
    scale = np.abs(design.y - design.X @ shift).mean()
    return _coordinates(np.tile(shift, (len(taus), 1)), scale * basis, _central_first(taus))
