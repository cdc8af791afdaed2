"""The moves and the bounds that use a quantile regression's structure to make large ones quick."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxel.analysis.pipeline.inputs._working_design import plain_rows
from jaxel.analysis.quantiles._working import WorkingRows
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.kernels.moves._bands import banded_force
from jaxel.kernels.moves._hamiltonian import NearForce, Trajectory
from jaxel.kernels.moves._levels import level_move, near_rows
from jaxel.kernels.moves._move import Move
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.likelihood.designs._sampling_design import sampling_design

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
# Condensing pays from this many rows on. With fewer, too large a share is near a line.
LEAST_ROWS = 100_000
# Condensing pays up to this many terms. With more, there are too many moments to match.
MOST_TERMS = 12
# The region is so large that, in the normal limit, a level's coefficients leave it with this
# chance.
OUTSIDE = 1e-12
# The rows of most leverage would set the error's bound, so this share of them is not condensed.
KEPT_LEVERAGE = 0.002
# Condensing must leave at most this share of the rows to be worth its compilation.
MOST_KEPT = 0.3
# The tolerance is the error's bound at a draw whose statistic has this chance of being exceeded.
# Steps within the tolerance of the threshold need a full solve.
TOLERATED = 1e-3
# The kurtosis that the tolerance assumes of the rows' scores.
KURTOSIS = 8.0
# A bin's few rows are chosen from these multiples of the number of moments, tried in turn.
CANDIDATES = 6, 24, 96
# A bin's few rows must match its standardised moments to within this.
MATCH = 1e-11
# A bin's moments are summed over this many rows at a time, which bounds their memory.
CHUNK_ROWS = 2**14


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


class _Bin(NamedTuple):
    directions: np.ndarray
    longest: float
    quartics: np.ndarray
    rows: np.ndarray
    counts: np.ndarray


def condensed(
    design: RegressionDesign,
    rows: WorkingRows,
    likelihood: Likelihood,
    levels: np.ndarray,
    sharing: np.ndarray,
    estimate: ScaledPoint,
) -> Condensed | None:
    """Bounds from condensed rows; None if the rows are too few or dependent, or the gain is small.

    Within a region about the estimate, most rows stay on their side of every line, so their moments
    are fixed. A few rows with counts replace those, and `likelihood/bounds/_condensed.py` proves
    how little the log ratio then changes.
    """
    if len(rows.y) < LEAST_ROWS or rows.z.shape[1] > MOST_TERMS or rows.bandwidth is not None:
        return None
    if (plain := plain_rows(design, rows.sampling)) is None:
        return None
    counts, z = plain.counts, rows.z * plain.survey_weights[:, None]

    by_level = sharing.reshape(len(levels), rows.x.shape[1], -1)
    roots = np.linalg.qr((by_level @ estimate.basis).mT, mode="r").mT
    roots *= chdtri(rows.x.shape[1], OUTSIDE) ** 0.5
    leverage = np.einsum("ij,ij->i", z, z)
    is_kept, is_below = leverage > np.quantile(leverage, 1 - KEPT_LEVERAGE), []
    for fit, root in zip(by_level @ estimate.point, roots, strict=True):
        residuals = rows.y - rows.x @ fit
        is_kept |= np.abs(residuals) <= (1 + 1e-6) * np.linalg.norm(rows.x @ root, axis=1)
        is_below.append(residuals < 0)
    # A row's bin is the number of lines above it, unless it lies between lines that cross.
    above, ranks = np.sum(is_below, axis=0), np.argsort(np.argsort(-levels))
    is_kept |= (np.array(is_below) != (ranks[:, None] < above)).any(axis=0)

    bins, generator = [], np.random.default_rng(0)
    for lines in range(len(levels) + 1):
        members = np.flatnonzero(~is_kept & (above == lines) & (counts > 0))
        if condensed_bin := _bin(z[members], counts[members], (ranks < lines) - levels, generator):
            bins.append(condensed_bin._replace(rows=members[condensed_bin.rows]))
        else:
            is_kept[members] = True
    if not bins or is_kept.mean() > MOST_KEPT:
        return None

    few = np.concatenate([np.flatnonzero(is_kept), *(part.rows for part in bins)])
    options: dict[str, Any] = {
        name: values[few] for name, values in design.row_options.items() if values is not None
    }
    options["counts"] = np.concatenate([counts[is_kept], *(part.counts for part in bins)])
    data = jax.tree.map(lambda leaf: leaf[few], likelihood.data)
    quartics = np.stack([part.quartics for part in bins], axis=1)
    statistic = chdtri(len(levels) * z.shape[1], TOLERATED)
    bounds: tuple[Any, ...] = (
        estimate.point,
        np.linalg.solve(roots, by_level),
        np.stack([part.directions for part in bins]),
        np.array([part.longest for part in bins]),
        quartics,
        np.asarray(np.linalg.eigvalsh(quartics).max() ** 0.25),
        np.asarray(KURTOSIS * statistic**2 / (4 * counts.sum())),
    )
    sampling = sampling_design(len(few), **options)
    return Condensed(padded(Likelihood(likelihood.moments, data, sampling)), *bounds)


def _bin(
    z: np.ndarray, counts: np.ndarray, residuals: np.ndarray, generator: np.random.Generator
) -> _Bin | None:
    """A few of the rows, with counts that match the first three moments of them all."""
    from scipy.optimize import nnls

    terms = z.shape[1]
    triples = np.array(
        [triple for triple in np.ndindex((terms,) * 3) if triple[0] <= triple[1] <= triple[2]]
    )
    if len(z) < CANDIDATES[-1] * len(triples):
        return None
    second = (z.T * counts) @ z
    white = whitener(second)
    unit, size = z @ white.T, counts.sum() ** 0.5

    def monomials(values: np.ndarray) -> np.ndarray:
        pairs = values[:, np.transpose(np.triu_indices(terms))].prod(axis=2)
        return np.hstack([values, pairs, values[:, triples].prod(axis=2)])

    chunks = [slice(start, start + CHUNK_ROWS) for start in range(0, len(z), CHUNK_ROWS)]
    wanted = sum(counts[chunk] @ monomials(size * unit[chunk]) for chunk in chunks) / size**2
    for multiple in CANDIDATES:
        tried = generator.choice(len(z), min(multiple * len(wanted), len(z)), replace=False)
        shares, miss = nnls(monomials(size * unit[tried]).T, wanted, maxiter=20 * len(tried))
        if miss < MATCH:
            rows, few = tried[shares > 0], size**2 * shares[shares > 0]
            quartics = sum(_quartic(unit[chunk], counts[chunk]) for chunk in chunks)
            return _Bin(
                np.kron(residuals, white @ second),
                np.linalg.norm(unit, axis=1).max(),
                np.stack([quartics, _quartic(unit[rows], few)]),
                rows,
                few,
            )
    return None


def _quartic(z: np.ndarray, counts: np.ndarray) -> np.ndarray:
    pairs = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
    return (pairs.T * counts) @ pairs
