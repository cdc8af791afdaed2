"""A mixture of Student t's over the parts of a posterior, and the mass that each part holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxel.inference.host_search._evaluator import Evaluator, Points
from jaxel.inference.host_search._optimise import Vector
from jaxel.kernels._random import t_logdensity
from jaxel.likelihood.matrices._linalg import inverse_of

DF = 4
# Importance draws for each part in a round: a fixed number, and more for each parameter.
DRAWS = 96, 16
# For normal draws, EM's scale matrix falls short of their covariance by about this factor.
EM_SHORTFALL = 1.3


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
    squares, size = squared_distances(modes, points), points.shape[1]
    falls = t_logdensity(squares, size, DF) - t_logdensity(0.0, size, DF)
    # With many parameters, a t first falls far faster than the normal does.
    return np.logaddexp.reduce(heights + np.maximum(falls, -squares / 2), axis=0)


def memberships(modes: Sequence[Mode], points: Points) -> Float[np.ndarray, "modes points"]:
    masses = np.array([[mode.log_mass] for mode in modes])
    return softmax(masses + _logdensities(modes, points), axis=0)


def weighted_points(
    evaluator: Evaluator, modes: Sequence[Mode], generator: np.random.Generator
) -> WeightedPoints:
    """As many draws from each mode, weighed against the whole mixture."""
    size = len(modes[0].point)
    count = (DRAWS[0] + DRAWS[1] * size) // min(evaluator.thinning, 3)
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
    nearness = (DF + size) / (DF + squared_distances(modes, sample.points))
    for mode, logs, near in zip(modes, log_weights, nearness, strict=True):
        if not np.isfinite(log_mass := logsumexp(logs)):
            # No draw of this mode met the support, so narrow it.
            refits.append(mode_at(mode.point, mode.basis / 4, mode.logdensity))
            continue
        weights = np.exp(logs - log_mass)
        trust = 1 / (1 + (size + 2) * np.sum(weights**2))
        whitened = inverse_of(mode.basis) @ (sample.points - mode.point).T
        shift = trust * whitened @ (weights * near) / (weights @ near)
        point = mode.point + mode.basis @ shift
        if not np.isfinite(value := float(evaluator.logposterior(point))):
            point, shift, value = mode.point, 0 * shift, mode.logdensity
        whitened -= shift[:, None]
        spread = EM_SHORTFALL * trust * (whitened * weights * near) @ whitened.T
        root = np.linalg.cholesky(spread + (1 - trust) * np.eye(size))
        refits.append(Mode(point, mode.basis @ root, value, float(log_mass)))
    return refits


def _logdensities(modes: Sequence[Mode], points: Points) -> np.ndarray:
    log_volumes = np.array([[np.linalg.slogdet(mode.basis)[1]] for mode in modes])
    return t_logdensity(squared_distances(modes, points), points.shape[1], DF) - log_volumes
