"""An sd of 0 and a correlation of ±1: a fit may lie on such an edge, but a search starts off it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxel.analysis.pooling._coordinates import spreads_of
from jaxel.equations._mixed_model import EffectBlocks
from jaxel.inference.host_search._support import ScaledPoint
from jaxel.likelihood._gmm import whitener

# The sd of an angle under its prior, and so the most that its posterior can have.
ANGLE_SD = 0.7
# An angle is first moved this far from a correlation of ±1, where it has no effect to measure.
LEAST_ANGLE = 0.02


def onto_the_edges(
    blocks: EffectBlocks, point: np.ndarray, fits_as_well: Callable[[np.ndarray], bool]
) -> np.ndarray:
    """The point, with each variance exactly zero where that fits as well.

    The point begins with the entries of Cholesky roots. A zero on the diagonal takes away what an
    effect adds to the earlier ones, and a row of zeros takes away the effect.
    """
    spreads = list(spreads_of(blocks))
    for place, spread in enumerate(spreads):
        whole_row = [k for k, other in enumerate(spreads) if other[:2] == spread[:2]]
        for zeroed in ([place], whole_row) if spread.is_sd else ():
            at_edge = point.copy()
            at_edge[zeroed] = 0
            if fits_as_well(at_edge):
                point = at_edge
    return point


def off_the_edges(
    blocks: EffectBlocks,
    moments: Callable[[np.ndarray], Float[np.ndarray, "equations rows"]],
    change: Callable[[np.ndarray, np.ndarray], Float[np.ndarray, " equations"]],
    units: np.ndarray,
    fit: np.ndarray,
    least: np.ndarray,
    scales: np.ndarray,
) -> ScaledPoint:
    """A point amid the posterior, and a root of the sandwich covariance there.

    It is the fit, unless an sd lies within its error of 0, or a correlation of ±1. The likelihood
    is level at such an edge, and so gives no standard error there.

    Args:
        blocks: Those of the sds and angles, with which the flat parameter begins.
        moments: Of the flat parameter.
        change: The slope of their totals at a point, along a step.
        units: The independent unit of each of their rows.
        fit: The estimate.
        least: For each sd, the value at which it lies one standard error from 0.
        scales: The typical sizes of the entries after the sds and angles.
    """
    is_sd = np.array([spread.is_sd for spread in spreads_of(blocks)])
    sds, angles, point = np.flatnonzero(is_sd), np.flatnonzero(~is_sd), fit.copy()
    point[sds] = np.maximum(fit[sds], least)
    of_spreads: np.ndarray = np.where(is_sd, point[: len(is_sd)], 1)
    scales, no_prior = np.append(of_spreads, scales), np.zeros(len(fit))

    def sandwich_root(prior: np.ndarray) -> np.ndarray:
        """`prior` holds the roots of added precisions."""
        by_unit: list[Any] = [np.bincount(units, column) for column in moments(point)]
        changes = [change(point, step) for step in np.diag(scales)]
        here, jacobian = np.array(by_unit), np.array(changes).T
        of_data, of_prior = whitener(here @ here.T) @ jacobian, np.diag(prior * scales)
        slopes = np.vstack([of_data, of_prior])
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        sizes = sizes.clip(1e-9 * sizes[0])
        return scales[:, None] * axes.T / sizes

    def errors_of_angles(root: np.ndarray) -> np.ndarray:
        return np.linalg.norm(root[angles], axis=1)

    if len(angles):
        signs: np.ndarray = np.sign(fit[angles])
        room: np.ndarray = (np.pi / 2 - signs * fit[angles]).clip(LEAST_ANGLE)
        point[angles] = signs * (np.pi / 2 - room)
        wanted: np.ndarray = (room * errors_of_angles(sandwich_root(no_prior))) ** 0.5
        point[angles] = signs * (np.pi / 2 - wanted.clip(room, np.pi / 2))
    # The prior bounds an angle's error only where the data hardly do.
    root, prior = sandwich_root(no_prior), no_prior.copy()
    prior[angles] = (errors_of_angles(root) > ANGLE_SD) / ANGLE_SD
    return ScaledPoint(point, sandwich_root(prior) if prior.any() else root)
