"""Every model's evidence by importance sampling, with one program for all models.

This shares the posterior's density with the reversible jump and none of its moves, so each checks
the other.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import softmax

from jaxel.inference.approximate._weights import (
    BLOCK,
    DRAWS_PER_ENTRY,
    in_calls,
    weigh_blocks,
    weighted_moments,
)
from jaxel.kernels._random import t_logdensity, t_noise
from jaxel.kernels.selection._model import SelectionModel
from jaxel.kernels.selection._model_space import ModelPosition, ModelSpace
from jaxel.kernels.selection._quadratic import Quadratic, expansion, fit_of, largest_expansion
from jaxel.likelihood._likelihood import dual_at
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arguments import as_key, generator_of

# The proposals' degrees of freedom. They are few because EL posteriors have heavy tails.
DF = 3
# The blocks of draws in the first round, where each model gets at least one.
FIRST_BLOCKS = 128
# The blocks of draws in each later round.
ROUND_BLOCKS = 512
# Later blocks are shared in proportion to the models' probabilities to this power. It is below 1
# because a first estimate is more often too low than too high.
SHARE_POWER = 0.6
# In this many first rounds, each model's proposal is moved to its weighted draws.
ADAPTING_ROUNDS = 3
# A model whose share of a round is under this many blocks gets no more draws.
LEAST_SHARE = 1e-3
# One compiled call finds the first proposals of this many models.
MODELS_PER_CALL = 64


class Enumeration(NamedTuple):
    included: Bool[np.ndarray, "models terms"]
    probabilities: Float[np.ndarray, " models"]
    errors: Float[np.ndarray, " models"]
    inclusion_errors: Float[np.ndarray, " terms"]


class _Proposals(NamedTuple):
    """A Student t for each model, over the flat parameter."""

    included: Any
    is_in: Any
    mean: Any
    root: Any  # triangular


class _Blocks(NamedTuple):
    models: Int[np.ndarray, " blocks"]
    points: Float[np.ndarray, "blocks block size"]
    log_weights: Float[np.ndarray, "blocks block"]


def enumerate_models(
    model: SelectionModel,
    seed: Any,
    *,
    tolerance: float,
    max_solves: int,
    shape: tuple[int, int],
    advance: Callable[[int], object],
) -> tuple[Enumeration, ModelPosition] | None:
    """The models' probabilities, to within `tolerance`, and resampled draws; None if none is
    feasible. Call it in a float64 scope."""
    included = _all_models(jax.device_get(model.space))
    first = in_calls(_first_proposals, (model, largest_expansion(model)), included, MODELS_PER_CALL)
    proposals = jax.tree.map(np.array, first)
    counts = np.full(len(included), max(FIRST_BLOCKS // len(included), 1))
    entries = model.likelihood.sampling.rows * (len(model.guess) + 2)
    kept = _Blocks(counts[:0], np.zeros((0, BLOCK, proposals.mean.shape[1])), np.zeros((0, BLOCK)))
    is_stale, spent, counted = np.zeros(len(included), bool), 0, ROUND_BLOCKS

    for round_ in itertools.count():
        models = np.repeat(np.arange(len(included)), counts)
        settings = jax.tree.map(lambda leaf, models=models: leaf[models], proposals)
        indices = spent + np.arange(len(models))
        new = weigh_blocks(as_key(seed), Partial(_propose, model), settings, indices, entries)
        # Draws that were used to fit a proposal, or to allot draws, would bias the estimate. So a
        # model's next draws replace them.
        stays = ~(is_stale & (counts > 0))[kept.models]
        pairs = zip(kept, (models, *new), strict=True)
        kept = _Blocks(*(np.concatenate([old[stays], added]) for old, added in pairs))
        is_stale = np.where(counts > 0, round_ < ADAPTING_ROUNDS, is_stale)
        spent += len(models)
        advance(len(models) * BLOCK)
        if not np.isfinite(kept.log_weights).any():
            return None

        table, weights = _tabulated(included, kept)
        room, blocks = max_solves // BLOCK - spent, ROUND_BLOCKS
        if round_ < ADAPTING_ROUNDS:
            _adapt(proposals, kept, np.flatnonzero(counts > 1))
        else:
            worst = max(table.errors.max(), table.inclusion_errors.max())
            if worst <= tolerance or room <= 0:
                break
            wanted = counted * min(1.2 * (worst / tolerance) ** 2 - 1, 3)
            counted += (blocks := max(int(min(wanted, room)), ROUND_BLOCKS // 2))
        shares = table.probabilities**SHARE_POWER
        shares *= blocks / shares.sum()
        counts = np.where(shares > LEAST_SHARE, np.ceil(shares), 0).astype(int)

    picks = generator_of(seed).choice(weights.size, shape, p=weights.ravel())
    block, place = np.divmod(picks, BLOCK)
    return table, model.position(included[kept.models[block]], kept.points[block, place])


def _all_models(space: ModelSpace) -> Bool[np.ndarray, "models terms"]:
    count = int(space.selectable.sum())
    included = np.tile(space.kept, (2**count, 1))
    included[:, space.selectable] = list(itertools.product([False, True], repeat=count))
    return included[~((included @ space.needs) & ~included).any(axis=1)]


def _tabulated(included: np.ndarray, kept: _Blocks) -> tuple[Enumeration, np.ndarray]:
    """The probabilities with their errors by the delta method, and each draw's probability."""
    draws = BLOCK * np.bincount(kept.models)
    weights = softmax(kept.log_weights - np.log(draws)[kept.models, None])
    p, squares = (np.bincount(kept.models, values.sum(axis=1)) for values in (weights, weights**2))
    p /= p.sum()
    # of each model's evidence, as a share of the total's square
    variance = np.maximum(squares - p**2 / draws, 0)
    errors = np.sqrt(variance * (1 - p) ** 2 + np.maximum(variance.sum() - variance, 0) * p**2)
    inclusion_errors = np.sqrt(variance @ (included - p @ included) ** 2)
    return Enumeration(included, p, errors, inclusion_errors), weights


def _adapt(proposals: _Proposals, kept: _Blocks, models: np.ndarray) -> None:
    """Move each model's proposal to its weighted draws, if it has enough of them."""
    for m in models:
        is_in, is_own = proposals.is_in[m], kept.models == m
        points, log_weights = kept.points[is_own][..., is_in], kept.log_weights[is_own]
        is_inside = np.isfinite(log_weights)
        if is_inside.sum() > DRAWS_PER_ENTRY * (is_in.sum() + 1):
            mean, covariance = weighted_moments(points[is_inside], log_weights[is_inside])
            root, square = np.linalg.cholesky(covariance), np.ix_(is_in, is_in)
            proposals.mean[m, is_in], proposals.root[m][square] = mean, root


def _first_proposals(
    shared: tuple[SelectionModel, Quadratic], included: Bool[Array, "models terms"]
) -> _Proposals:
    model, about_largest = shared

    def at_gmm_estimate(included: Array) -> _Proposals:
        is_in = model.entries(included)
        fit = fit_of(expansion(model, near=fit_of(about_largest, is_in)), is_in)
        return _Proposals(included, fit.is_in, fit.estimate, fit.root)

    return jax.lax.map(at_gmm_estimate, included)


def _propose(
    model: SelectionModel, proposed: _Proposals, rng_key: PRNGKeyArray
) -> tuple[Array, Array]:
    """A draw of one model's Student t, and its log weight."""
    included, is_in, mean, root = proposed
    noise = t_noise(rng_key, mean, DF) * is_in
    flat = mean + matmul(root, noise)
    log_q = t_logdensity(jnp.sum(noise**2), is_in.sum(dtype=root.dtype), DF)
    log_q -= jnp.sum(jnp.log(abs(jnp.diagonal(root))), where=is_in)
    position = model.position(included, flat)
    value = dual_at(model.likelihood, position[1:]).log_ratio + model.logprior(position)
    value += model.log_jacobian(flat) - log_q
    return flat, jnp.where(jnp.isfinite(value), value, -jnp.inf)
