"""Condense very many rows: those that no line can reach are replaced by a few with counts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from jaxel.analysis.pipeline.inputs._working_design import plain_rows
from jaxel.analysis.quantiles._working import WorkingRows
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.search._support import ScaledPoint
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.likelihood.designs._sampling_design import sampling_design

# With fewer rows the near ones are too large a share, and with more terms the moments too many.
LEAST_ROWS, MOST_TERMS = 100_000, 12
# The chance that a level lies outside the region in the normal limit. Proposals' tails are heavier.
OUTSIDE = 1e-12
# This share of the rows, those of most leverage, is kept as it is, since they set the bound.
KEPT_LEVERAGE = 0.002
# Condensing must leave at most this share of the rows to be worth its compilation.
MOST_KEPT = 0.3
# The tolerance is the bound at a draw whose statistic has this chance of being exceeded, times
# about the rows' kurtosis. Steps within it of the threshold need a full solve.
TOLERATED, KURTOSIS = 1e-3, 8.0
# Rows from which a bin's few are chosen, for each moment, and how closely they must match.
CANDIDATES, MATCH = (6, 24, 96), 1e-11
CHUNK_ROWS = 2**14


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
    """None where the rows are too few, or are not independent, or the bounds would gain little."""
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
        own = np.flatnonzero(~is_kept & (above == lines) & (counts > 0))
        if found := _bin(z[own], counts[own], (ranks < lines) - levels, generator):
            bins.append(found._replace(rows=own[found.rows]))
        else:
            is_kept[own] = True
    if not bins or is_kept.mean() > MOST_KEPT:
        return None

    few = np.concatenate([np.flatnonzero(is_kept), *(each.rows for each in bins)])
    options = {
        name: values[few] for name, values in design.row_options.items() if values is not None
    }
    options["counts"] = np.concatenate([counts[is_kept], *(each.counts for each in bins)])
    data = jax.tree.map(lambda leaf: leaf[few], likelihood.data)
    quartics = np.stack([each.quartics for each in bins], axis=1)
    statistic = chdtri(len(levels) * z.shape[1], TOLERATED)
    bounds: tuple[Any, ...] = (
        estimate.point,
        np.linalg.solve(roots, by_level),
        np.stack([each.directions for each in bins]),
        np.array([each.longest for each in bins]),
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
    triples = np.array([each for each in np.ndindex((terms,) * 3) if each[0] <= each[1] <= each[2]])
    if len(z) < CANDIDATES[-1] * len(triples):
        return None
    second = (z.T * counts) @ z
    white = whitener(second)
    unit, size = z @ white.T, counts.sum() ** 0.5

    def monomials(values: np.ndarray) -> np.ndarray:
        pairs = values[:, np.transpose(np.triu_indices(terms))].prod(axis=2)
        return np.hstack([values, pairs, values[:, triples].prod(axis=2)])

    chunks = [slice(start, start + CHUNK_ROWS) for start in range(0, len(z), CHUNK_ROWS)]
    wanted = sum(counts[own] @ monomials(size * unit[own]) for own in chunks) / size**2
    for each in CANDIDATES:
        tried = generator.choice(len(z), min(each * len(wanted), len(z)), replace=False)
        shares, miss = nnls(monomials(size * unit[tried]).T, wanted, maxiter=20 * len(tried))
        if miss < MATCH:
            rows, few = tried[shares > 0], size**2 * shares[shares > 0]
            quartics = sum(_quartic(unit[own], counts[own]) for own in chunks)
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
