"""What the routes of all links share: what each gives the model, and the edges of its fit.

An *edge* is an sd of 0 or a correlation of ±1. A fit may lie on one, but a search starts off it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxel.analysis.pooling._coordinates import PooledCoordinates, spreads_of
from jaxel.equations._mixed_model import EffectBlocks, MixedScores, without_residuals
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._equation import Equation
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups

# The sd of an angle under its prior, and so the most that its posterior can have.
ANGLE_SD = 0.7
# An angle is first moved this far from a correlation of ±1, where it has no effect to measure.
LEAST_ANGLE = 0.02


class GroupScores(NamedTuple):
    """The equations, which a loaded estimate builds again from its groups."""

    scores: Equation
    data: PyTree
    units: np.ndarray  # the independent unit of each row of the data
    coordinates: PooledCoordinates
    linearise: Callable[..., Any]  # of the four above and the fit

    def likelihood(self, family: str) -> Likelihood:
        rows = len(self.units)
        clusters = self.units if self.units.max() + 1 < rows else None
        sampling = sampling_design(rows, family=family, clusters=clusters)
        return Likelihood(self.scores, self.data, sampling)

    def linearised(self, fit: np.ndarray) -> Callable:
        """For `Model.linearise`."""
        return lambda _: self.linearise(self.scores, self.data, self.units, self.coordinates, fit)


class Route(NamedTuple):
    """The equations, and their fit by maximum likelihood."""

    equations: GroupScores
    name: str  # of the fit
    fit: np.ndarray  # the flat parameter
    moments: np.ndarray  # there, shaped (equation, row of the data)
    start: Callable[[], ScaledPoint]  # amid the posterior, once the checks have passed
    groups: Groups
    row_error: float = 1.0  # of a working coefficient, if it came from a single row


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


def least_sds(scores: MixedScores, data: dict[str, np.ndarray], fit: np.ndarray) -> np.ndarray:
    """For each sd, the value at which it lies one standard error from 0."""
    is_sd = np.array([spread.is_sd for spread in spreads_of(scores.blocks)])
    informations = scores.columns(without_residuals(data, scores.blocks), fit)
    squares = np.sum(informations[np.flatnonzero(is_sd)] ** 2, axis=1)
    return np.exp(fit[len(is_sd)]) / (2 * squares) ** 0.25
