"""An estimate as a sum of its units' influence, for a regression's equations or for any others."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates, scalars_of
from jaxel.equations._regression import instrumental
from jaxel.inference._leverages import factor_rows
from jaxel.inference._small_sample import Linearised, scored, unit_moments
from jaxel.inference.search.host._maximum import Maximum
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._counts import Counts
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.designs._strata import Strata
from jaxel.runtime._placement import require_memory

# Half a central difference of smooth moments, in standard errors.
SMOOTH_STEP = 1e-3
# Half a central difference of moments that jump, in standard errors: enough to cross many jumps.
RAGGED_STEP = 3.0
# A Jacobian is symmetric if it differs from its transpose by less than this share of its diagonal.
SYMMETRIC = 1e-5
# The copies of the units' Jacobians that are held at once.
JACOBIAN_COPIES = 5


class Top(NamedTuple):
    """As much of a `Maximum` as `linearised_moments` reads, which a result can keep."""

    top: np.ndarray
    basis: np.ndarray
    free: np.ndarray
    height: float
    is_smooth: bool


def information_rows(
    sampling: SamplingDesign, x: Float[np.ndarray, "rows terms"]
) -> dict[str, Any]:
    """The `rows`, `units` and `excess` of equations whose information is the mean of `x xᵀ`.

    `sampling` is that of `scored`.
    """
    tally, weights = sampling.tally(), sampling.row_weights(None)
    units, blocks = tally.of_row, sampling.step(MovingBlocks)
    if blocks:
        units = ((np.arange(len(x)) - blocks.length // 2) // blocks.step).clip(0, tally.size - 1)

    def weights_over(counts: np.ndarray) -> np.ndarray:
        return np.divide(weights, counts, out=np.zeros(len(x)), where=counts > 0)

    rows = x * np.sqrt(weights_over(tally.counts[units]))[:, None]
    copies = sampling.step(Counts)
    excess = weights if copies is None else weights_over(np.asarray(copies.counts))
    is_even = np.allclose(excess[weights > 0], excess.max(), rtol=1e-9, atol=0)
    return {"rows": rows, "units": units, "excess": None if is_even else excess}


def instrumented_shares(
    sampling: SamplingDesign, fitted: np.ndarray, x: np.ndarray
) -> Float[np.ndarray, "units terms terms"]:
    """The `shares` of equations whose Jacobian is the mean of `fitted xᵀ`, without blocks."""
    require_room_for_shares(sampling.units, x.shape[1])
    tally, weighted = sampling.tally(), fitted.T * sampling.row_weights(None)
    left = np.linalg.solve(weighted @ x, weighted)
    sums = np.array([[np.bincount(tally.of_row, a * b) for b in x.T] for a in left])
    return np.moveaxis(sums / np.where(tally.counts > 0, tally.counts, 1), -1, 0)


def require_room_for_shares(units: int, size: int) -> None:
    what = f"The influence of {units:,} units on {size:,} terms"
    require_memory(8 * JACOBIAN_COPIES * units * size**2, what, "Use fewer rows or terms.")


def strength_of(likelihood: Likelihood, x: np.ndarray, z: np.ndarray, fitted: np.ndarray) -> float:
    """The robust F of the instruments `z`, for the combination of `x` that they explain least.

    `fitted` is what they explain of `x`, which is orthonormal. `likelihood` is that of `scored`.
    """
    if z.shape[1] < x.shape[1] or np.array_equal(x, z):  # the terms are their own instruments
        return np.inf
    weights = likelihood.sampling.row_weights(None)
    shares, axes = np.linalg.eigh((fitted.T * weights) @ fitted)
    data = {"x": fitted @ axes[:, :1], "y": x @ axes[:, 0], "z": fitted @ axes[:, :1]}
    first_stage = replace(likelihood, moments=instrumental("x", "y", "z"), data=data)
    noise = likelihood.sampling.tally().counts @ unit_moments(first_stage)(np.ones(1))[:, 0] ** 2
    return float(shares[0] ** 2 / (z.shape[1] - x.shape[1] + 1) / noise) if noise else np.inf


def linearised_moments(
    likelihood: Likelihood, coordinates: Coordinates, maximum: Maximum | Top | None
) -> Linearised:
    """For any equations, by differences. The coordinates are standard errors from the top."""
    assert maximum is not None
    likelihood, top = scored(likelihood), maximum.top
    size, counts = len(top) - len(maximum.free), likelihood.sampling.tally().counts
    basis, moments = maximum.basis[:, :size], unit_moments(likelihood)(top)
    require_memory(
        8 * JACOBIAN_COPIES * moments.size * size,
        f"Calibrating {len(moments):,} units with {size:,} parameters, or finding their influence,",
        "Pass small_sample=False, and for influence use fewer rows or parameters.",
    )
    # Strata subtract the units from one another, and leverage is each unit's own.
    at = unit_moments(replace(likelihood, sampling=likelihood.sampling.without(Strata)))
    step = SMOOTH_STEP if maximum.is_smooth else RAGGED_STEP
    changes = [at(top - step * axis) - at(top + step * axis) for axis in basis.T]
    jacobians = np.stack(changes, axis=-1) / (2 * step)
    total = np.einsum("u,uij->ij", counts, jacobians)

    white = whitener((moments.T * counts) @ moments)
    combination = (white @ total).T @ white
    if total.shape == basis.shape:
        # The scores of an objective have its Hessian as their Jacobian, and need no combining.
        as_scores = np.sign(np.trace(basis.T @ total)) * basis.T
        hessian = as_scores @ total
        diagonal = np.sqrt(np.abs(np.outer(np.diag(hessian), np.diag(hessian))))
        is_symmetric = (np.abs(hessian - hessian.T) <= SYMMETRIC * diagonal).all()
        if is_symmetric and np.linalg.eigvalsh(hessian)[0] > 0:
            combination = as_scores
    inverse = np.linalg.inv(maximum.basis)[:size]
    chart = AffineCoordinates(-inverse @ top, inverse, np.arange(size), np.zeros(()))
    to_coordinates = np.linalg.solve(combination @ total, combination)
    return Linearised(
        centre=np.zeros(size),
        influence=moments @ to_coordinates.T,
        rows=factor_rows(combination @ jacobians),
        units=np.arange(len(moments)).repeat(size),
        scalars=lambda points: scalars_of(coordinates, top + points @ basis.T),
        chart=Partial(AffineCoordinates.unflatten, chart),
        height=maximum.height,
        shares=(lambda: to_coordinates @ jacobians) if maximum.is_smooth else None,
    )
