"""The Gaussian maximum likelihood fit of a mixed model, in NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from jaxel.analysis.pooling._coordinates import sds_and_angles, spreads_of, triangles_of
from jaxel.analysis.pooling._edges import off_the_edges, onto_the_edges
from jaxel.equations._mixed_model import (
    EffectBlocks,
    MixedScores,
    count_spreads,
    outwards,
    without_residuals,
)
from jaxel.inference.host_search._support import ScaledPoint

# The ratios of an effect's sd to the residual one among which the descent's start is chosen.
START_RATIOS = np.geomspace(0.03, 3e6, 17)
# If the best common ratio is above this, each effect gets a start of its own.
LARGE_RATIO = 30
# A variance is set to exactly zero if that raises the deviance per row by less than this.
SAME_DEVIANCE = 1e-11
# Slopes come from an imaginary step of this size. Unlike a difference it loses no digits, of which
# a small residual sd leaves few.
IMAGINARY_STEP = 1e-30
# Rounding can stop a descent early, so it starts again, at most this many times.
DESCENTS = 6
# The deviance per row is level if its slope, in units of each sd, is below this.
LEVEL = 1e-6


def maximum_likelihood(blocks: EffectBlocks, data: dict[str, np.ndarray]) -> np.ndarray:
    """The flat parameter of `MixedScores`. An sd may be 0, and a correlation ±1.

    As in lme4, the coefficients and the residual variance are profiled out.
    """
    spreads, rows = list(spreads_of(blocks)), data["size"].sum()
    products, effects = np.moveaxis(data["products"], 0, -1).copy(), sum(map(sum, blocks))
    is_diagonal = np.array([spread.is_sd for spread in spreads])

    def roots(entries: np.ndarray) -> list[np.ndarray]:
        return [triangle[..., None] for triangle in triangles_of(blocks, entries)]

    def profile(entries: np.ndarray) -> tuple[float, np.ndarray, float]:
        levels = outwards(products, roots(entries), data["heads"].T)
        gram = levels[0].after[effects:, effects:].sum(axis=-1)
        # The variance is least at beta, so its slope needs none of beta's.
        beta = np.linalg.lstsq(gram[1:, 1:].real, gram[1:, 0].real)[0]
        variance = np.append(1, -beta) @ gram @ np.append(1, -beta) / rows
        variance = variance if variance.real > 0 else np.finfo(float).tiny
        log_determinant = sum(level.log_determinant.sum() for level in levels)
        return np.log(variance) + log_determinant / rows, beta, variance

    def deviance(entries: np.ndarray) -> float:
        return profile(entries)[0]

    ratio = min(START_RATIOS, key=lambda ratio: deviance(ratio * is_diagonal))
    entries = ratio * is_diagonal
    # The effects' sds may differ by many orders, which a descent would cross too slowly.
    for place in np.flatnonzero(is_diagonal & (ratio > LARGE_RATIO)):
        is_own = np.arange(len(spreads)) == place
        entries = min(
            (np.where(is_own, x, entries) for x in START_RATIOS[START_RATIOS > 0.9]), key=deviance
        )
    for _ in range(DESCENTS):
        sds = [np.linalg.norm(root, axis=1) for root in triangles_of(blocks, entries)]
        units = np.array([max(sds[x.factor][x.row], min(ratio, 1)) for x in spreads])
        entries, is_level = _descent(deviance, entries, units)
        if is_level:
            break
    highest = deviance(entries) + SAME_DEVIANCE
    entries = onto_the_edges(blocks, entries, lambda at_edge: deviance(at_edge) <= highest)

    _, beta, variance = profile(entries)
    spread_values = sds_and_angles(blocks, triangles_of(blocks, variance**0.5 * entries))
    return np.concatenate([spread_values, [np.log(variance) / 2], beta])


def _descent(deviance: Callable, start: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    """Where the descent ends, and whether the deviance is level there."""

    def value_and_slope(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        values = np.array(
            [deviance(units * scaled + step) for step in np.diag(1j * IMAGINARY_STEP * units)]
        )
        return values[0].real, values.imag / IMAGINARY_STEP

    found = scipy.optimize.minimize(
        value_and_slope, start / units, method="BFGS", jac=True, options={"gtol": 1e-9}
    )
    return units * found.x, np.abs(found.jac).max() < LEVEL


def amid_the_posterior(
    scores: MixedScores, data: dict[str, np.ndarray], units: np.ndarray, fit: np.ndarray
) -> ScaledPoint:
    """`off_the_edges` for the Gaussian fit."""
    count = count_spreads(scores.blocks)

    def change(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        return (
            scores.columns(data, point + 1j * IMAGINARY_STEP * step).imag.sum(axis=1)
            / IMAGINARY_STEP
        )

    moments, least = partial(scores.columns, data), least_sds(scores, data, fit)
    scales = np.append(1, np.exp(fit[count]) + 0 * fit[count + 1 :])
    return off_the_edges(scores.blocks, moments, change, units, fit, least, scales)


def least_sds(scores: MixedScores, data: dict[str, np.ndarray], fit: np.ndarray) -> np.ndarray:
    """For each sd, the value at which it lies one standard error from 0."""
    is_sd = np.array([spread.is_sd for spread in spreads_of(scores.blocks)])
    informations = scores.columns(without_residuals(data, scores.blocks), fit)
    squares = np.sum(informations[np.flatnonzero(is_sd)] ** 2, axis=1)
    return np.exp(fit[len(is_sd)]) / (2 * squares) ** 0.25
