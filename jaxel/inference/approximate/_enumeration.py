"""Every model's evidence by importance sampling.

This shares the posterior's density with the reversible jump and none of its proposals, so each
checks the other. A parameter here is flat: the coefficients, then any log variance.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln, logsumexp, softmax

from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import Included, ModelPosition, ModelSpace
from jaxel.likelihood._likelihood import dual_at
from jaxel.runtime._placement import Batched, chunk_size, map_chains

# EL posteriors have shoulders that lighter tails miss.
DF = 3
GMM_ITERATIONS = 8
# Every model's first draws, and then the draws of a round, shared in proportion to this power of
# the models' probabilities: less than 1, because a first estimate is more often low than high.
SCOUTING_DRAWS = 32
ROUND_DRAWS = 2**15
SHARE_POWER = 0.6
ADAPTING_ROUNDS = 3
# A model whose share of a round is under this gets no more draws.
LEAST_SHARE = 1e-3
# A proposal's present moments count as this many effective draws for each parameter.
INERTIA = 2.0
# Points, or models, in one compiled call.
POINTS_PER_CALL = 1024
MODELS_PER_CALL = 64


class Enumeration(NamedTuple):
    included: Bool[np.ndarray, "models terms"]
    probabilities: Float[np.ndarray, " models"]
    noise: Float[np.ndarray, " models"]  # the variance of each evidence, over the total squared
    draws: ModelPosition  # resampled, with one leading axis
    solves: int


@dataclass(eq=False)
class _Sample:
    """One model's Student t proposal, and the draws from it."""

    is_in: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    points: np.ndarray
    log_weights: np.ndarray
    is_stale: bool = True  # the draws are to be replaced, not added to

    def propose(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        size, root = len(self.mean), np.linalg.cholesky(self.covariance)
        noise = generator.normal(size=(count, size))
        noise *= np.sqrt(DF / generator.chisquare(DF, (count, 1)))
        constant = gammaln((DF + size) / 2) - gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        logdensity = constant - (DF + size) / 2 * np.log1p((noise**2).sum(axis=1) / DF)
        points = np.zeros((count, len(self.is_in)))
        points[:, self.is_in] = self.mean + noise @ root.T
        return points, logdensity - np.log(np.diag(root)).sum()

    def add(self, points: np.ndarray, log_weights: np.ndarray) -> None:
        kept = 0 if self.is_stale else len(self.points)
        self.points = np.concatenate([self.points[:kept], points])
        self.log_weights = np.concatenate([self.log_weights[:kept], log_weights])
        self.is_stale = False

    def adapt(self) -> None:
        if self.is_stale or not np.isfinite(self.log_weights).any():
            self.is_stale = True
            return
        weights, points = softmax(self.log_weights), self.points[:, self.is_in]
        effective = 1 / np.sum(weights**2)
        share = effective / (effective + INERTIA * len(self.mean))
        offsets = points - self.mean
        shift = share * weights @ offsets
        second = (1 - share) * self.covariance + share * (offsets.T * weights) @ offsets
        self.mean, self.covariance = self.mean + shift, second - np.outer(shift, shift)
        self.is_stale = True


def all_models(space: ModelSpace) -> Bool[np.ndarray, "models terms"]:
    selectable, needs = np.asarray(space.selectable), np.asarray(space.needs)
    included = np.tile(space.kept, (2 ** selectable.sum(), 1))
    included[:, selectable] = list(itertools.product([False, True], repeat=selectable.sum()))
    return included[~((included @ needs) & ~included).any(axis=1)]


def errors(found: Enumeration, events: Bool[np.ndarray, "models events"]) -> np.ndarray:
    """The standard errors of the events' probabilities, by the delta method."""
    return np.sqrt(found.noise @ (events - found.probabilities @ events) ** 2)


def model_errors(found: Enumeration) -> np.ndarray:
    p, noise = found.probabilities, found.noise
    return np.sqrt(noise * (1 - p) ** 2 + np.maximum(noise.sum() - noise, 0) * p**2)


def enumerate_models(
    model: SelectionModel,
    generator: np.random.Generator,
    *,
    tolerance: float,
    max_solves: int,
    draws: int,
    advance: Callable[[int], object] = lambda solves: None,
) -> Enumeration:
    """Sample until no probability's error exceeds `tolerance`. Call it in a float64 scope.

    The probabilities are NaN if no model was found to be feasible.
    """
    included = all_models(model.space)
    samples = _first_proposals(model, included)
    log_evidence, relative_variance = np.full(len(included), -np.inf), np.zeros(len(included))
    counts, solves = np.full(len(included), max(SCOUTING_DRAWS, 4096 // len(included))), 0
    sampling = model.likelihood.sampling
    weigh = _logdensities(chunk_size(POINTS_PER_CALL, sampling.rows * (len(model.guess) + 2)))

    for round_ in itertools.count():
        active = np.flatnonzero(counts)
        proposed = [samples[m].propose(generator, counts[m]) for m in active]
        points, log_q = (np.concatenate(parts) for parts in zip(*proposed, strict=True))
        each = np.repeat(included, counts, axis=0), points
        log_weights = _in_calls(weigh, model, each, POINTS_PER_CALL) - log_q
        for m, end in zip(active, np.cumsum(counts[active]), strict=True):
            sample = samples[m]
            sample.add(points[end - counts[m] : end], log_weights[end - counts[m] : end])
            log_evidence[m] = logsumexp(sample.log_weights) - np.log(len(sample.points))
            if log_evidence[m] > -np.inf:
                relative_variance[m] = np.sum(softmax(sample.log_weights) ** 2)
                relative_variance[m] -= 1 / len(sample.points)
            if round_ <= ADAPTING_ROUNDS:
                sample.adapt()
        solves += len(points)
        advance(len(points))

        with np.errstate(invalid="ignore"):
            p = softmax(log_evidence)
        none = ModelPosition(included[:0], points[:0])
        found = Enumeration(included, p, p**2 * np.maximum(relative_variance, 0), none, solves)
        if np.isnan(p).any():
            return found
        worst = max(errors(found, included).max(), model_errors(found).max())
        if round_ > ADAPTING_ROUNDS and (worst <= tolerance or solves >= max_solves):
            break
        shares = ROUND_DRAWS * softmax(SHARE_POWER * log_evidence)
        if round_ > ADAPTING_ROUNDS:  # each round then doubles the effort, so that few are needed
            shares *= min(solves, max_solves - solves + ROUND_DRAWS) / ROUND_DRAWS / 2
        counts = np.where(shares > LEAST_SHARE * SCOUTING_DRAWS, np.ceil(shares), 0).astype(int)
        is_renewed = (counts > 0) & [sample.is_stale for sample in samples]
        counts = np.where(is_renewed, np.maximum(counts, SCOUTING_DRAWS), counts)
    return found._replace(draws=_resampled(model, found, samples, generator, draws))


def _resampled(
    model: SelectionModel,
    found: Enumeration,
    samples: list[_Sample],
    generator: np.random.Generator,
    draws: int,
) -> ModelPosition:
    picks = generator.choice(len(samples), draws, p=found.probabilities)
    points = np.empty((draws, len(samples[0].is_in)))
    for m, count in zip(*np.unique(picks, return_counts=True), strict=True):
        weights = softmax(samples[m].log_weights)
        points[picks == m] = generator.choice(samples[m].points, count, p=weights)
    variance = np.exp(points[:, -1]) if model.has_variance else None
    return ModelPosition(found.included[picks], points[:, : len(model.guess)], variance)


def _first_proposals(model: SelectionModel, included: np.ndarray) -> list[_Sample]:
    samples = []
    for is_in, mean, precision in zip(
        *_in_calls(_gmm_fits, model, included, MODELS_PER_CALL), strict=True
    ):
        mean, precision = mean[is_in], precision[np.ix_(is_in, is_in)]
        if not (np.isfinite(mean).all() and np.isfinite(precision).all()):
            mean, precision = np.zeros(len(mean)), np.eye(len(mean))
        values, vectors = np.linalg.eigh(precision)
        covariance = vectors / np.maximum(values, 1e-12 * values.max(initial=0)) @ vectors.T
        samples.append(_Sample(is_in, mean, covariance, np.zeros((0, len(is_in))), np.zeros(0)))
    return samples


def _gmm_fits(model: SelectionModel, included: Bool[Array, "models terms"]) -> tuple:
    """For each model: its parameters, their iterated GMM estimate, and its precision."""
    likelihood, columns, extra = model.likelihood, len(model.guess), int(model.has_variance)

    def total(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        theta = flat[:columns], flat[columns] if extra else None
        problem = likelihood.sampling.pooled(likelihood.moments.matrix(likelihood.data, theta))
        matrix, counts = problem.matrix.dense(), problem.all_counts()
        return matrix.total(counts), (matrix.total(counts), matrix.gram(counts))

    def fit(included: Included) -> tuple[Array, Array, Array]:
        is_in = jnp.pad(model.space.columns(included), (0, extra), constant_values=True)
        # A standard normal prior keeps collinear columns determined.
        prior = jnp.pad(model.space.selected_columns(included), (0, extra)) | ~is_in

        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            flat = carry[0]
            jacobian, (value, gram) = jax.jacfwd(total, has_aux=True)(flat)
            jacobian *= is_in
            weighted = jnp.linalg.solve(gram + jnp.diag(jnp.diagonal(gram) == 0), jacobian).T
            weighted *= likelihood.sampling.power
            precision = weighted @ jacobian + jnp.diag(prior)
            return flat - jnp.linalg.solve(precision, weighted @ value + prior * flat), precision

        start = jnp.pad(model.guess, (0, extra), constant_values=1) * is_in
        flat, precision = jax.lax.fori_loop(0, GMM_ITERATIONS, step, (start, jnp.diag(start)))
        if extra:
            units = jnp.ones_like(flat).at[-1].set(jnp.abs(flat[-1]))
            flat, precision = (
                flat.at[-1].set(jnp.log(units[-1])),
                precision * units * units[:, None],
            )
        return is_in, flat, precision

    return jax.lax.map(fit, included)


@cache
def _logdensities(chunk: int) -> Batched:
    def logdensities(model: SelectionModel, each: tuple[Array, Array]) -> Array:
        def logdensity(point: tuple[Included, Array]) -> Array:
            included, flat = point
            log_variance = flat[-1] if model.has_variance else 0.0
            variance = jnp.exp(log_variance) if model.has_variance else None
            position = ModelPosition(included, flat[: len(model.guess)], variance)
            value = dual_at(model.likelihood, position[1:]).log_ratio + model.logprior(position)
            return jnp.where(jnp.isfinite(value), value + log_variance, -jnp.inf)

        # A power of two divides the call, so that the solve is compiled once.
        return jax.lax.map(logdensity, each, batch_size=2 ** int(math.log2(chunk)))

    return logdensities


def _in_calls(function: Batched, model: SelectionModel, each: object, size: int) -> np.ndarray:
    """Apply `function` in calls of one size, whatever the number of entries."""
    count = len(jax.tree.leaves(each)[0])
    padded = jax.tree.map(lambda leaf: leaf[np.arange(count + -count % size) % count], each)
    return jax.tree.map(lambda leaf: leaf[:count], map_chains(function, model, padded, size))
