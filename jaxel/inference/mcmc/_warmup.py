"""Learn the moves' proposals from all chains' draws, a round at a time. Every function is pure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxel.inference.mcmc import _moves
from jaxel.inference.mcmc._moves import Affine, Move, Moves, Record
from jaxel.inference.mcmc._surrogate import Screen, whitener_at
from jaxel.kernels._accept import Outcome
from jaxel.kernels._two_step import Position, TwoStepModel, TwoStepState
from jaxel.runtime._compile import compiled

# Steps between one retuning and the next: a multiple of every schedule's length.
ROUND = 48
# The usual optimum of a random walk, and its scale on a normal target of one dimension.
WALK_ACCEPTANCE = 0.25
WALK_SCALE = 2.38
# A Student t matches a normal best with its squared scale a little below the normal's variance.
INDEPENDENCE_VARIANCE = 0.9
# The first proposals are this much wider than the normal approximation, to disperse the starts.
DISPERSION = 1.5
# A chain this far below the best, plus two for each parameter, holds no mass worth keeping.
LOST_LOGDENSITY = 25.0
# Where independence moves are accepted this often, a screened move does not repay its cost.
SMOOTH_ACCEPTANCE = 0.4
# Enough cheap tries for about this many accepted independence proposals, within these limits.
SCREEN_ACCEPTED = 8.0
SCREEN_TRIES = 1, 96

_I, _W, _S = Move.INDEPENDENCE, Move.WALK, Move.SCREENED
BALANCED = [_I, _W, _I, _W, _I, _W, _I, _W]
MOSTLY_INDEPENDENT = [_I, _I, _I, _I, _I, _I, _I, _W]
SCREENING_BALANCED = [_I, _W, _S, _S, _I, _W, _S, _S]
MOSTLY_SCREENED = [_I, _S, _S, _S, _W, _S, _S, _S]


class Sampler(NamedTuple):
    """A sampler that tunes itself. Its states have a `logdensity`.

    Attributes:
        step: `(model, tuning, rng_key, state, index) -> (state, record)`, for one chain.
        retune: `(tuning, states, records, round, rounds) -> (tuning, states)`, given a round's
            records of all chains. After the last round the tuning is frozen.
    """

    step: Callable
    retune: Callable


class Tuning(NamedTuple):
    """The moves, and the estimates that they are made from."""

    moves: Moves
    mean: Float[Array, " joint"]  # of (theta1, theta2, centre)
    covariance: Float[Array, "joint joint"]
    walk_scale: Float[Array, ""]  # relative to the optimum for a normal target
    acceptance: Float[Array, ""]  # of independence moves


def begin(
    model: TwoStepModel, anchor: Position, covariance: Array, *, chains: int, screened: bool
) -> tuple[Tuning, TwoStepState]:
    """A first tuning and states, from a normal approximation with mean `anchor`.

    The states claim zero density, so each chain's first proposal inside the support is its start.
    """
    flat, size2 = ravel_pytree(anchor)[0], ravel_pytree(anchor[1])[0].size
    size1, dtype = flat.size - size2, flat.dtype
    covariance = DISPERSION**2 * covariance.astype(dtype)
    # In the normal limit the centre is theta2's conditional mean.
    slope = _regression(covariance[:size1, :size1], covariance[:size1, size1:])
    lift = jnp.concatenate([jnp.eye(flat.size, dtype=dtype), jnp.pad(slope, ((0, 0), (0, size2)))])
    mean, covariance = jnp.concatenate([flat, flat[size1:]]), lift @ covariance @ lift.T

    whitener = whitener_at(model.likelihood, anchor).astype(dtype) if screened else None
    one, half = jnp.ones((), dtype), jnp.full((), 0.5, dtype)
    moves = _moves_from(mean, covariance, size2, one, half, whitener, jnp.asarray(False))
    # Until every chain has its start there is no stand-in density to step from.
    moves = moves._replace(schedule=jnp.array(BALANCED, jnp.int32))
    state = TwoStepState(anchor, jnp.full((), -jnp.inf, dtype), anchor[1])
    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (chains, *leaf.shape)), state)
    return Tuning(moves, mean, covariance, one, half), states


def retune(
    tuning: Tuning, states: TwoStepState, records: Record, round_: Array, rounds: Array
) -> tuple[Tuning, TwoStepState]:
    size, size2 = records.theta.shape[-1], records.centre.shape[-1]
    is_early = 2 * round_ < rounds
    is_kept = is_worth_keeping(records.logdensity, states.logdensity.max(), size)
    is_accepted = records.outcome == Outcome.ACCEPTED

    def count(move: Move, among: Array) -> Array:
        return jnp.sum(among & (records.move == move), dtype=tuning.mean.dtype)

    def acceptance(move: Move) -> Array:
        return (count(move, is_accepted) + 0.5) / (count(move, jnp.asarray(True)) + 1)

    # On a normal target a walk accepts 2Φ(-c · scale) of its moves, which gives the new scale.
    change = ndtri(WALK_ACCEPTANCE / 2) / ndtri(acceptance(Move.WALK) / 2)
    walk_scale = tuning.walk_scale * jnp.minimum(change, 4) ** jnp.where(is_early, 1.5, 0.5)
    # A walk far from its usual scale shows that the covariance itself is that far out.
    excess = jnp.where(is_early, walk_scale / jnp.clip(walk_scale, 0.25, 1.5), 1)

    # Early rounds forget quickly, late ones average, and none counts for more than it has seen.
    seen = jnp.sum(is_accepted & is_kept) - count(Move.WALK, is_accepted & is_kept) * (1 - 1 / size)
    share = jnp.where(is_early, 0.7, 1 / (2 + round_ - rounds / 2)) * seen / (seen + 3 * size)
    joint = jnp.concatenate([records.theta, records.centre], axis=-1)
    mean, covariance = blend(tuning.mean, excess**2 * tuning.covariance, joint, is_kept, share)

    independence = (tuning.acceptance + acceptance(Move.INDEPENDENCE)) / 2
    whitener = None if tuning.moves.screen is None else tuning.moves.screen.whitener
    walk_scale /= excess
    is_last = round_ + 1 >= rounds
    moves = _moves_from(mean, covariance, size2, walk_scale, independence, whitener, is_last)
    has_started = jnp.isfinite(states.logdensity).any()
    moves = moves._replace(schedule=jnp.where(has_started, moves.schedule, tuning.moves.schedule))
    return Tuning(moves, mean, covariance, walk_scale, independence), rescue(states, size)


def is_worth_keeping(logdensity: Array, best: Array, size: int) -> Array:
    return logdensity > best - LOST_LOGDENSITY - 2 * size


def rescue(states: PyTree, size: int) -> PyTree:
    """Move each chain that is outside the support, or lost far below the others, onto another."""
    is_kept = is_worth_keeping(states.logdensity, states.logdensity.max(), size)
    chains = jnp.arange(len(is_kept))
    donors = jnp.argsort(~is_kept)[chains % jnp.maximum(is_kept.sum(), 1)]
    return jax.tree.map(lambda leaf: leaf[jnp.where(is_kept, chains, donors)], states)


def blend(
    mean: Array, covariance: Array, draws: Array, is_kept: Array, share: Array
) -> tuple[Array, Array]:
    """The moments of a mixture: `share` of the kept draws, and the rest as it was."""
    share = share.astype(mean.dtype)
    weights = (share * is_kept / jnp.maximum(is_kept.sum(), 1)).ravel().astype(mean.dtype)
    offsets = jnp.where(is_kept[..., None], draws - mean, 0).reshape(-1, len(mean))
    shift = weights @ offsets
    second = (1 - weights.sum()) * covariance + (offsets.T * weights) @ offsets
    return mean + shift, second - jnp.outer(shift, shift)


def _moves_from(
    mean: Array,
    covariance: Array,
    size2: int,
    walk_scale: Array,
    acceptance: Array,
    whitener: Array | None,
    is_final: Array,
) -> Moves:
    size = len(mean) - size2
    one, two, centre = slice(size - size2), slice(size - size2, size), slice(size, None)
    walk = walk_scale * WALK_SCALE / size**0.5
    independence = INDEPENDENCE_VARIANCE**0.5

    def affine(shift: Array, slope: Array, spread: Array, walk_spread: Array) -> Affine:
        identity = jnp.eye(len(shift), dtype=shift.dtype)
        factors = independence * _cholesky(spread), walk * _cholesky(walk_spread)
        return Affine(
            jnp.stack([shift, 0 * shift]), jnp.stack([slope, identity]), jnp.stack(factors)
        )

    def spread_about(slope: Array) -> Array:
        """The covariance of `theta2 - slope @ centre`."""
        residual = jnp.concatenate([jnp.eye(size2, dtype=mean.dtype), -slope], axis=1)
        return residual @ covariance[size - size2 :, size - size2 :] @ residual.T

    # Regressing theta2 on the centre corrects a cheap centre's bias and scale. The ridge pulls
    # towards the centre itself in the directions where it hardly varies.
    ridge = 0.02 * covariance[two, two]
    slope = _regression(covariance[centre, centre] + ridge, covariance[centre, two] + ridge)
    first = affine(mean[one], 0 * covariance[one, one], covariance[one, one], covariance[one, one])
    offset = spread_about(jnp.eye(size2, dtype=mean.dtype))
    second = affine(mean[two] - slope @ mean[centre], slope, spread_about(slope), offset)

    # Walks are for tuning and for freeing stuck chains: once tuned, few are needed.
    is_smooth_enough = acceptance > SMOOTH_ACCEPTANCE
    is_tuned = is_final & is_smooth_enough
    schedule = jnp.where(is_tuned, jnp.array(MOSTLY_INDEPENDENT), jnp.array(BALANCED))
    if whitener is None:
        return Moves(schedule.astype(jnp.int32), first, second, None)
    screening = jnp.where(is_final, jnp.array(MOSTLY_SCREENED), jnp.array(SCREENING_BALANCED))
    factor = independence * _cholesky(covariance[:size, :size])
    inverse = solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)
    tries = jnp.clip(jnp.round(SCREEN_ACCEPTED / acceptance), *SCREEN_TRIES).astype(jnp.int32)
    screen = Screen(whitener, mean[:size], factor, inverse, walk, tries)
    return Moves(
        jnp.where(is_smooth_enough, schedule, screening).astype(jnp.int32), first, second, screen
    )


def _cholesky(covariance: Array) -> Array:
    """A factor that exists even where rounding has made the covariance singular."""
    variances = jnp.abs(jnp.diagonal(covariance))
    limits = jnp.finfo(covariance.dtype)
    return jnp.linalg.cholesky(covariance + jnp.diag(limits.eps**0.6 * variances + limits.tiny))


def _regression(inputs: Array, cross: Array) -> Array:
    """The slope of outputs on inputs, from the inputs' covariance and their cross-covariance."""
    return (
        jax.scipy.linalg.cho_solve((_cholesky(inputs), True), cross).T if len(inputs) else cross.T
    )


def _step(
    model: TwoStepModel, tuning: Tuning, rng_key: PRNGKeyArray, state: TwoStepState, index: Array
) -> tuple[TwoStepState, Record]:
    return _moves.step(model, tuning.moves, rng_key, state, index)


def _walk(
    model: TwoStepModel, tuning: Tuning, rng_key: PRNGKeyArray, state: TwoStepState, index: Array
) -> tuple[TwoStepState, Record]:
    moves = tuning.moves._replace(schedule=jnp.array([Move.WALK]))
    return _moves.step(model, moves, rng_key, state, index)


TWO_STEP = Sampler(_step, compiled(retune))
RANDOM_WALK = TWO_STEP._replace(step=_walk)
