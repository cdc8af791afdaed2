"""A start for a pooled model's search, away from an sd of 0 and a correlation of ±1."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxel.analysis.pooling._coordinates import spreads_of
from jaxel.equations._mixed_model import EffectBlocks
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._gmm import whitener

# The sd of an angle under its prior, and so the most that its posterior can have.
ANGLE_SD = 0.7
# An angle is first moved this far from a correlation of ±1, where it has no effect to measure.
LEAST_ANGLE = 0.02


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
    scales = np.append(np.where(is_sd, point[: len(is_sd)], 1), scales)

    def sandwich_root(prior: np.ndarray) -> np.ndarray:
        """`prior` holds the roots of added precisions."""
        here = np.array([np.bincount(units, column) for column in moments(point)])
        changes = [change(point, step) for step in np.diag(scales)]
        slopes = np.vstack(
            [whitener(here @ here.T) @ np.transpose(changes), np.diag(prior * scales)]
        )
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        return scales[:, None] * axes.T / np.maximum(sizes, 1e-9 * sizes[0])

    if len(angles):
        room = np.maximum(np.pi / 2 - np.abs(fit[angles]), LEAST_ANGLE)
        point[angles] = np.sign(fit[angles]) * (np.pi / 2 - room)
        errors = np.linalg.norm(sandwich_root(0 * point), axis=1)[angles]
        room = np.clip(np.sqrt(room * errors), room, np.pi / 2)
        point[angles] = np.sign(fit[angles]) * (np.pi / 2 - room)
    # The prior bounds an angle's error only where the data hardly do.
    root = sandwich_root(0 * point)
    is_vague = np.isin(np.arange(len(fit)), angles) & (np.linalg.norm(root, axis=1) > ANGLE_SD)
    return ScaledPoint(point, sandwich_root(is_vague / ANGLE_SD) if is_vague.any() else root)
