"""The moves that use the structure of a quantile regression."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxel.analysis.pipeline.inputs._working_design import plain_rows
from jaxel.analysis.quantiles._working import WorkingRows
from jaxel.formulas.design._design import RegressionDesign
from jaxel.kernels.moves._bands import banded_force
from jaxel.kernels.moves._hamiltonian import NearForce, Trajectory
from jaxel.kernels.moves._levels import level_move
from jaxel.kernels.moves._move import Move
from jaxel.kernels.moves._near_rows import near_rows
from jaxel.likelihood._gmm import whitener

# From this many coefficients, moves that use the structure beat the general ones.
MANY_COEFFICIENTS = 20
# With fewer coefficients, level moves still win from this many rows times coefficients. That fails
# with ties, clusters or instruments, where the general moves learn the posterior better.
MANY_ENTRIES = 20_000
# With few coefficients, level moves also need this many rows for each.
ROWS_EACH = 50
# The cost of a `NearForce`, counted in solves.
NEAR_WORK = 0.3
# The cost of a `BandedForce`, counted in solves.
BANDED_WORK = 0.07


class NormalLimit(NamedTuple):
    """The posterior's normal approximation.

    Levels are in the flat parameter's order, central first.
    """

    levels: Float[np.ndarray, " levels"]
    sharing: Float[np.ndarray, "coefficients size"]
    point: Float[np.ndarray, " size"]
    root: Float[np.ndarray, "size size"]  # of the flat parameter's covariance
    variance: Float[np.ndarray, "equations equations"]  # of the mean moments


def smoothed_moves(
    design: RegressionDesign, rows: WorkingRows, limit: NormalLimit
) -> tuple[Move, ...]:
    assert rows.bandwidth is not None
    size, white = len(limit.point), whitener(limit.variance)
    if size < MANY_COEFFICIENTS:
        return ()
    if (plain := plain_rows(design, rows.sampling)) is None:
        return (Trajectory.of(size, NearForce(white.T @ white), NEAR_WORK),)
    # The variance is of a weighted mean, and the force's moments are totals.
    white = white / (plain.counts @ plain.survey_weights)
    x, y = rows.x / rows.bandwidth, rows.y / rows.bandwidth
    z = rows.z * plain.survey_weights[:, None]
    normal = limit.sharing, limit.point, limit.root
    force = banded_force(x, z, y, plain.counts, limit.levels, *normal, white)
    return (Trajectory.of(size, force, BANDED_WORK),)


def exact_moves(
    design: RegressionDesign,
    rows: WorkingRows,
    limit: NormalLimit,
    logprior: Callable,
    start: np.ndarray,
    is_allowed: Callable,
    is_tied: bool,
) -> tuple[Move, ...]:
    """The moves for exact equations, if any pay.

    `is_tied` says whether the prior may link the levels.
    """
    if rows.followed is not None:  # a level move's surrogate weights τ as it does the indicator
        return ()
    places, size = np.argsort(limit.levels), len(limit.point)
    total = len(rows.y)
    is_long = total >= max(MANY_ENTRIES / size, ROWS_EACH * size) and rows.sampling.units == total
    is_regular = design.Z is None and not rows.ties.warning
    if not (size >= MANY_COEFFICIENTS or (is_long and is_regular)) or size < len(limit.sharing):
        return ()
    roots = limit.root.reshape(len(places), -1, size)[places]
    lines = limit.levels[places], limit.point.reshape(len(places), -1)[places], roots @ roots.mT
    if (near := near_rows(rows.x, rows.z * rows.weights[:, None], rows.y, *lines)) is None:
        return ()
    variance = limit.variance.reshape(len(places), rows.z.shape[1], len(places), -1)
    parts = variance[places][:, :, places], places, total
    return (level_move(near, *parts, logprior, start, is_allowed, is_tied),)
