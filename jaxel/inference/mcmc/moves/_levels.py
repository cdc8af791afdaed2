"""Move the quantile process one level at a time, each about its conditional estimate.

The raggedness of the likelihood grows with every level that moves, so proposals for all of them
at once stop being accepted. This sweeps over the levels on the quadratic surrogate of `_screened`,
and offers the end of the sweeps as one proposal. A level's tries lie about the point whose totals
best suit those of the others, which is the paper's second step, and they see only the rows near
its line. The order of the levels is a palindrome, so the sweeps are reversible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.inference.mcmc.moves._mixture import Mixture, entry, pick
from jaxel.inference.mcmc.moves._move import Feedback, Kind, Model, Noise, Proposed, Record, State
from jaxel.kernels._accept import Outcome
from jaxel.kernels._proposals import normals, uniforms
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood.designs._padding import padded_size

# Tries for each level. With ten terms, about two in three visits then move it.
TRIES = 12
# Sweeps in one proposal. More stray so far from the likelihood that the end is rejected.
SWEEPS = 4
# Newton steps to the conditional estimate, and their length, which raggedness keeps below 1.
NEWTON_STEPS, DAMPING = 2, 0.7
# The share of visits whose tries stay near the present point, and their correlation with a point
# between, which frees a level that is out in a tail.
LOCAL_SHARE, LOCAL_CORRELATION = 0.3, 0.7
# A row is near a line within this many standard errors of its fitted value.
NEAR = 4.5
# The tries are this much wider than the normal limit, since finite samples' posteriors are.
WIDENING = 1.05


class Level(NamedTuple):
    """What a visit to one level needs. `Levels` holds these with a leading axis."""

    fit: Float[Array, " terms"]
    x: Float[Array, "terms near"]
    residuals: Float[Array, " near"]
    z: Float[Array, "near instruments"]  # times the rows' weights
    far_totals: Float[Array, " instruments"]  # the totals, were no near row below the line
    regression: Float[Array, "instruments equations"]  # of its totals on the other levels'
    whitener: Float[Array, "instruments instruments"]  # of its totals, given the others
    response: Float[Array, "terms instruments"]  # of the coefficients to a change of the totals
    root: Float[Array, "terms terms"]  # of the coefficients' conditional covariance
    inverse_root: Float[Array, "terms terms"]

    def totals(self, coefficients: Float[Array, "... terms"]) -> Float[Array, "... instruments"]:
        is_below = self.residuals < (coefficients - self.fit) @ self.x
        return self.far_totals + is_below.astype(self.z.dtype) @ self.z


class Levels(NamedTuple):
    levels: Level
    order: Int[Array, " visits"]
    logprior: Callable  # a pytree, cheap enough for every try
    is_allowed: Callable  # a pytree: a constraint, which is checked only for the try chosen
    extra_work: Any  # of a proposal, in solves

    @property
    def kind(self) -> Kind:
        return Kind.LEVELS

    def propose(self, model: Model, mixture: Mixture, noise: Noise, state: State) -> Proposed:
        start = state.position.reshape(self.levels.fit.shape)
        terms = start.shape[1]
        shape = len(self.order), TRIES + 1, terms + 1
        all_drawn = uniforms(noise.further_key(0), shape, start.dtype)

        def visit(index: Array, carry: tuple) -> tuple:
            coefficients, totals, gain = carry
            place = entry(self.order, index)
            level = jax.tree.map(lambda leaf: entry(leaf, place), self.levels)
            wanted = level.regression @ totals.ravel()
            # A function of the other levels alone, as the centre of a proposal must be.
            centre = jax.lax.fori_loop(
                0,
                NEWTON_STEPS,
                lambda _, at: at + DAMPING * level.response @ (wanted - level.totals(at)),
                level.fit + level.response @ wanted,
            )
            drawn = entry(all_drawn, index)
            present = entry(coefficients, place)
            whitened = level.inverse_root @ (present - centre)
            tried = _tries(whitened, normals(drawn[:, :terms]), drawn[0, -1] < LOCAL_SHARE)
            points = jnp.concatenate([present[None], centre + tried @ level.root.T])
            sums = jnp.concatenate([entry(totals, place)[None], level.totals(points[1:])])

            def whole(point: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(coefficients, point, place, 0)

            values = jax.vmap(lambda point: self.logprior(whole(point).ravel()))(points)
            values -= jnp.sum(((sums - wanted) @ level.whitener.T) ** 2, axis=1) / 2
            squares = jnp.sum(jnp.concatenate([whitened[None], tried]) ** 2, axis=1)
            chosen = _chosen(jnp.fmax(values + squares / 2, -jnp.inf), drawn[1:3, -1])
            chosen *= self.is_allowed(whole(entry(points, chosen)).ravel())
            totals = jax.lax.dynamic_update_index_in_dim(totals, entry(sums, chosen), place, 0)
            gain += jnp.where(chosen > 0, entry(values, chosen) - values[0], 0)
            return whole(entry(points, chosen)), totals, gain

        first = start, jax.vmap(Level.totals)(self.levels, start), jnp.zeros((), start.dtype)
        end, _, gain = jax.lax.fori_loop(np.uint32(0), np.uint32(len(self.order)), visit, first)
        outcome = jnp.where((end != start).any(), Outcome.ACCEPTED.value, Outcome.RATIO.value)
        return Proposed(end.ravel(), -gain, outcome)

    def work(self) -> float:
        return 1 + float(self.extra_work)

    def summarise(self, xp: Any, records: Record) -> None:
        return None

    def retuned(self, feedback: Feedback) -> Self:
        return self


def _tries(present: Array, noise: Array, is_local: Array) -> Array:
    """Under a standard normal, these and the present point are exchangeable."""
    correlation = jnp.where(is_local, LOCAL_CORRELATION, 0)
    spread = jnp.sqrt(1 - correlation**2)
    return correlation * (correlation * present + spread * noise[0]) + spread * noise[1:]


def _chosen(log_weights: Array, uniform: Array) -> Array:
    """Liu's Metropolised choice, which leaves the present point, the first, more often than
    choosing in proportion to the weights would."""
    weights = jnp.exp(log_weights - log_weights.max())
    other = 1 + pick(weights[1:], uniform[0])
    is_taken = uniform[1] * (weights.sum() - entry(weights, other)) < weights[1:].sum()
    return jnp.where(is_taken, other, 0)


def level_moves(
    x: Float[np.ndarray, "rows terms"],
    z: Float[np.ndarray, "rows instruments"],
    y: Float[np.ndarray, " rows"],
    taus: Float[np.ndarray, " levels"],
    fits: Float[np.ndarray, "levels terms"],
    jacobians: Float[np.ndarray, "levels instruments terms"],
    variance: Float[np.ndarray, "equations equations"],
    logprior: Callable,
    is_allowed: Callable,
) -> tuple[Levels, ...]:
    """`z` includes the rows' weights. `jacobians` and `variance` are those of its totals.

    There is no move where ties leave some coefficient without a conditional variance.
    """
    count, (rows, terms), instruments = len(taus), x.shape, z.shape[1]
    white = whitener(variance)
    precision = (white.T @ white).reshape(count, instruments, count, instruments)
    # In the normal limit, so many rows lie near the median's line.
    near = min(int(NEAR * (padded_size(rows) * terms) ** 0.5), padded_size(rows))
    lengths = np.linalg.norm(x, axis=1) + np.finfo(float).tiny

    def level(place: int, tau: float, fit: np.ndarray, jacobian: np.ndarray) -> Level:
        residuals = y - x @ fit
        order = np.argsort(np.where(z.any(axis=1), np.abs(residuals) / lengths, np.inf))
        own, far = order[np.arange(near) % rows], order[near:]
        conditional = np.linalg.pinv(precision[place, :, place], hermitian=True)
        regression = -conditional @ precision[place].reshape(instruments, -1)
        regression[:, place * instruments : (place + 1) * instruments] = 0
        white = whitener(conditional)
        response = np.linalg.pinv(white @ jacobian)
        root = WIDENING * np.linalg.qr(response.T, mode="r").T
        far_totals = (residuals[far] < 0) @ z[far] - tau * z.sum(axis=0)
        parts = fit, x[own].T, residuals[own], z[own] * (np.arange(near) < rows)[:, None]
        return Level._make(
            (*parts, far_totals, regression, white, response @ white, root, np.linalg.pinv(root))
        )

    levels = map(level, range(count), taus, fits, jacobians)
    # Levels that are not neighbours are nearly independent given the rest.
    even, odd = np.argsort(taus)[::2], np.argsort(taus)[1::2]
    half = np.concatenate([even, odd] * (SWEEPS // 2))
    order = np.concatenate([half, even, even[-2::-1], half[::-1]]).astype(np.uint32)
    work = len(order) * TRIES * near / (rows * count * (terms + count))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *levels)
    if np.linalg.cond(stacked.root).max() > 1e6:
        return ()
    return (Levels._make((stacked, order, logprior, is_allowed, np.asarray(work))),)
