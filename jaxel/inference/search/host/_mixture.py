"""A mixture of Student t's over the parts of a posterior, and the mass that each part holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxel.inference.search.host._evaluator import Evaluator, Points, Vector
from jaxel.kernels._random import t_logdensity
from jaxel.kernels.moves._mixture import nearness, refitted_shape
from jaxel.likelihood.matrices._linalg import inverse_of, squares

# The degrees of freedom of each part. EL's shoulders need heavy tails.
DF = 4
# Importance draws for each part in a round.
DRAWS = 96
# Further draws for each parameter.
DRAWS_PER_ENTRY = 16
# A normal's sd is about this many times the scale of the Student t that EM fits to it.
SD_OVER_SCALE = 1.14


class Mode(NamedTuple):
    """A local maximum of the posterior, or a piece of a plateau or shoulder that holds mass."""

    point: Vector
    basis: Float[np.ndarray, "size size"]  # a square root of a local covariance
    logdensity: float  # log ratio plus log prior
    log_mass: float  # rough, and unnormalised


class WeightedPoints(NamedTuple):
    """An importance sample of the posterior. The weights add up to its mass."""

    points: Points
    logdensity: Vector
    log_weights: Vector


def mode_at(point: Vector, basis: np.ndarray, logdensity: float) -> Mode:
    """A mode whose mass is that of its normal approximation."""
    log_volume = np.linalg.slogdet(basis)[1] + len(point) * np.log(2 * np.pi) / 2
    return Mode(point, basis, float(logdensity), float(logdensity + log_volume))


def squared_distances(modes: Sequence[Mode], points: Points) -> Float[np.ndarray, "modes points"]:
    whitened = [inverse_of(mode.basis) @ (points - mode.point).T for mode in modes]
    return np.sum(np.square(whitened), axis=1)


def envelope(modes: Sequence[Mode], points: Points) -> Vector:
    """The log density that the modes account for, each with its own height and Student t tails."""
    heights = np.array([[mode.logdensity] for mode in modes])
    distances, size = squared_distances(modes, points), points.shape[1]
    falls = t_logdensity(distances, size, DF) - t_logdensity(0.0, size, DF)
    # With many parameters, a t first falls far faster than the normal does.
    return np.logaddexp.reduce(heights + np.maximum(falls, -distances / 2), axis=0)


def memberships(modes: Sequence[Mode], points: Points) -> Float[np.ndarray, "modes points"]:
    masses = np.array([[mode.log_mass] for mode in modes])
    return softmax(masses + _logdensities(modes, points), axis=0)


def weighted_points(
    evaluator: Evaluator, modes: Sequence[Mode], generator: np.random.Generator
) -> WeightedPoints:
    """As many draws from each mode, weighed against the whole mixture."""
    size = len(modes[0].point)
    count = (DRAWS + DRAWS_PER_ENTRY * size) // min(evaluator.thinning, 3)
    noise = generator.normal(size=(len(modes), count, size))
    noise /= np.sqrt(generator.chisquare(DF, (len(modes), count, 1)) / DF)
    points = np.vstack([m.point + steps @ m.basis.T for m, steps in zip(modes, noise, strict=True)])
    values = evaluator.logposterior(points)
    proposal = np.logaddexp.reduce(_logdensities(modes, points), axis=0) + np.log(count)
    return WeightedPoints(points, values, values - proposal)


def refitted(evaluator: Evaluator, modes: Sequence[Mode], sample: WeightedPoints) -> list[Mode]:
    """One step of EM, in which the old centre and spread count as a few draws."""
    size, refits = sample.points.shape[1], []
    log_weights = np.log(memberships(modes, sample.points)) + sample.log_weights
    for mode, logs in zip(modes, log_weights, strict=True):
        if not np.isfinite(log_mass := logsumexp(logs)):
            # No draw of this mode met the support, so narrow it.
            refits.append(mode_at(mode.point, mode.basis / 4, mode.logdensity))
            continue
        weights = np.exp(logs - log_mass)
        whitened = inverse_of(mode.basis) @ (sample.points - mode.point).T
        robust = weights * nearness(squares(whitened.T), size, DF)
        worths = 1 / squares(weights), size + 2
        shift, matrix, _ = refitted_shape(
            SD_OVER_SCALE * whitened, robust, *worths, np.ones(size, bool)
        )
        point = mode.point + mode.basis @ shift / SD_OVER_SCALE
        if not np.isfinite(value := float(evaluator.logposterior(point))):
            point, value = mode.point, mode.logdensity
        refits.append(Mode(point, mode.basis @ np.linalg.cholesky(matrix), value, float(log_mass)))
    return refits


def _logdensities(modes: Sequence[Mode], points: Points) -> np.ndarray:
    log_volumes = np.array([[np.linalg.slogdet(mode.basis)[1]] for mode in modes])
    return t_logdensity(squared_distances(modes, points), points.shape[1], DF) - log_volumes
