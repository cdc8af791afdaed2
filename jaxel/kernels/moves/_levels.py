"""Move the quantile process one coordinate at a time, at all levels at once.

The raggedness of the likelihood grows with every coefficient that moves, so proposals for all of
them stop being accepted. This sweeps over the coordinates on a quadratic surrogate, which sees only
the rows near the lines, and offers the end of the sweep as one proposal (see `_screened`).

For one coordinate, each level has a lattice of points through its present one. The levels' totals
are a Markov chain in τ, so one pass forwards and one back draw from all combinations of the points
(Neal's embedded hidden Markov model). Any point of a lattice gives that same lattice, which makes
the draw a Gibbs step. The sweep is as likely to run backwards, and so is reversible.

`benchmarks/shortcuts.py level_moves` measures what the move and its near rows save.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.kernels._accept import Outcome
from jaxel.kernels._random import subkey, uniforms
from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import Mixture, Noise, entry, pick
from jaxel.kernels.moves._move import CycleState, Feedback, Kind, Proposed
from jaxel.kernels.moves._walk import step_change
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.matrices._linalg import matmul

# A row is near a line within this many standard errors of its fitted value.
NEAR = 4.5
# Rare groups' lines stray farther than their errors say, so the distance at which a row is near
# grows with this power of the row's length.
REACH_POWER = 1.5
# `z` is scaled so that its sums stay below this, where single precision adds whole numbers exactly.
EXACT_SUM = 2.0**23
# The number of points in a lattice. On the wage data, half as many mix half as fast, and twice as
# many no faster.
POINTS = 16
# A lattice's points are quantiles of a Student t with 2 degrees of freedom. Its scale is this many
# standard errors over the root of a uniform, since a gap among few rows can carry a line ten errors
# out.
LEAST_SCALE = 0.75
# The centre of a lattice's Student t varies over this range, in standard errors, so that no point
# is always at its median.
CENTRE_RANGE = 0.5
# A sweep over fewer coordinates than this goes round again.
LEAST_SWEEP = 4
# Tuning aims at this acceptance rate. Below it, a proposal visits fewer coordinates, which lessens
# the surrogate's error.
ACCEPTANCE = 0.4
# A solve costs about as much as this many of a lattice's comparisons, for each row and equation.
SOLVE_COMPARISONS = 3


class NearRows(NamedTuple):
    """The totals of quantile moments, from the few rows near each line.

    The other rows are taken to stay on their sides. That only shapes proposals, so it need not
    hold. A *point* holds each level's coefficients, in coordinates standard in the normal limit.
    """

    fit: Float[Array, "levels terms"]
    root: Float[Array, "levels terms terms"]  # of the coefficients' covariance
    inverse_root: Float[Array, "levels terms terms"]
    slopes: Float[Array, "terms levels near"]  # of the fitted values, in the point
    residuals: Float[Array, "levels near"]
    z: Float[Array, "levels near instruments"]  # whole numbers of `unit`, in single precision
    unit: Float[Array, ""]
    far_totals: Float[Array, "levels instruments"]  # the totals, were no near row below the line

    def point_of(self, coefficients: Any) -> Float[Array, "levels terms"]:
        return (self.inverse_root * (coefficients - self.fit)[:, None]).sum(axis=2)

    def coefficients_at(self, points: Float[Array, "levels points terms"]) -> Array:
        return self.fit[:, None] + matmul(points, self.root.mT)

    def residuals_at(self, point: Float[Array, "levels terms"]) -> Float[Array, "levels near"]:
        changes = point.T[:, :, None] * self.slopes
        return self.residuals - sum(changes[1:], changes[0])

    def totals(self, is_below: Bool[Array, "levels points near"]) -> Array:
        """The moments' totals at each of some points, from which near rows are below the line
        there.
        """
        sums = matmul(is_below.astype(self.z.dtype), self.z)
        return self.far_totals[:, None] + self.unit * sums


def near_rows(
    x: Float[np.ndarray, "rows terms"],
    z: Float[np.ndarray, "rows instruments"],
    y: Float[np.ndarray, " rows"],
    taus: Float[np.ndarray, " levels"],
    fits: Float[np.ndarray, "levels terms"],
    covariances: Float[np.ndarray, "levels terms terms"],
) -> NearRows | None:
    """The rows near each fitted line; None where ties leave some coefficient without a variance.

    `z` includes the rows' weights.
    """
    rows, terms = x.shape
    values, axes = np.linalg.eigh(covariances)
    if not (values[:, 0] > 1e-12 * values[:, -1]).all():
        return None
    # A symmetric root, so that a coordinate moves the same totals at every level.
    root = axes * values[:, None] ** 0.5 @ axes.mT

    # In the normal limit, so many rows lie near the median's line.
    near = min(int(NEAR * (padded_size(rows) * terms) ** 0.5), padded_size(rows))
    lengths = np.linalg.norm(x, axis=1) ** REACH_POWER + np.finfo(float).tiny
    residuals = y - fits @ x.T
    distances = np.where(z.any(axis=1), np.abs(residuals) / lengths, np.inf)
    nearest = np.argsort(distances, axis=1)[:, np.arange(near) % rows]
    near_z = z[nearest] * (np.arange(near) < rows)[:, None]
    # With exact sums, the totals depend on the point alone, and not on the way there.
    unit = np.abs(near_z).sum(axis=1).max() / EXACT_SUM
    near_z = np.round(near_z / unit)

    below = residuals < 0
    near_totals = unit * np.einsum("kn,kni->ki", np.take_along_axis(below, nearest, 1), near_z)
    parts: Any = (
        fits,
        root,
        np.linalg.inv(root),
        np.moveaxis(x[nearest] @ root, 2, 0).copy(),
        np.take_along_axis(residuals, nearest, 1),
        near_z.astype(np.float32),
        np.asarray(unit),
        (below - taus[:, None]) @ z - near_totals,
    )
    return NearRows(*parts)


class Innovations(NamedTuple):
    """The quadratic surrogate, in terms of what each level's totals add to those of the level
    before.

    The whitened innovation of level k is `current[k] @ totals[k] - onward[k-1] @ totals[k-1]`.
    """

    rows: NearRows  # with the levels in the order of τ
    current: Float[Array, "levels instruments instruments"]
    onward: Float[Array, "levels instruments instruments"]

    def __call__(self, point: Float[Array, "levels terms"]) -> Float[Array, ""]:
        return self.tables(self.rows.residuals_at(point)[:, None] < 0).sum()

    def tables(self, is_below: Array) -> Float[Array, "levels points points"]:
        """The log weight of each level's points, on the last axis, given each of the level before.

        The points come as the near rows that are below them.
        """
        totals = self.rows.totals(is_below)
        current, onward = matmul(totals, self.current.mT), matmul(totals, self.onward.mT)
        before = jnp.roll(onward, 1, axis=0)  # the last is zero, as befits the first level
        squares = jnp.sum(before**2, axis=2)[:, :, None] + jnp.sum(current**2, axis=2)[:, None]
        return matmul(before, current.mT) - squares / 2


class Levels(NamedTuple):
    surrogate: Innovations
    places: Int[Array, " levels"]  # of the surrogate's levels in the flat parameter
    logprior: Callable  # a pytree, cheap enough for every point of a lattice
    is_allowed: Callable  # a pytree: a constraint, which is checked only for the points drawn
    anchor: Float[Array, "levels terms"]  # a point of positive prior
    movers: Bool[Array, "sets levels"] | None  # where the prior ties levels, those to move together
    visits: Any  # how many coordinates one proposal visits
    visit_work: Any  # the cost of one visit, in solves

    @property
    def kind(self) -> Kind:
        return Kind.LEVELS

    def propose(self, model: Target, mixture: Mixture, noise: Noise, state: CycleState) -> Proposed:
        rows, (levels, terms) = self.surrogate.rows, self.anchor.shape
        start = rows.point_of(state.position.reshape(levels, terms)[self.places])
        sweep = jnp.arange(max(terms, LEAST_SWEEP))
        sweep = jnp.where(noise.uniforms[0] < 0.5, sweep, -sweep)
        coordinates = (sweep + (terms * noise.uniforms[1]).astype(int)) % terms
        drawn = uniforms(subkey(noise.key, 0), (len(sweep), levels + 4), start.dtype)

        def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._visit(*carry, entry(coordinates, index), entry(drawn, index))

        end, _ = jax.lax.fori_loop(0, self.visits, visit, (start, rows.residuals_at(start)))
        ends = jnp.stack([start, end])
        values = jax.vmap(lambda at: self.surrogate(at) + self.logprior(self._flat(at)))(ends)
        outcome = jnp.where((end != start).any(), Outcome.ACCEPTED.value, Outcome.RATIO.value)
        return Proposed(self._flat(end), values[0] - values[1], outcome)

    def _visit(
        self, point: Array, residuals: Array, coordinate: Array, drawn: Array
    ) -> tuple[Array, Array]:
        """Draw one coordinate at all levels, and give the new point and its near rows'
        residuals."""
        slopes, present = entry(self.surrogate.rows.slopes, coordinate), entry(point.T, coordinate)
        axis = np.arange(point.shape[1]) == coordinate
        for_centre, for_scale, for_movers, deciding = drawn[-4:]
        offsets = present - CENTRE_RANGE * (for_centre - 0.5)
        steps, log_lengths, is_present = _lattices(offsets, LEAST_SCALE * jax.lax.rsqrt(for_scale))
        is_below = residuals[:, None] < steps[:, :, None] * slopes[:, None]

        # Take each level's prior with the other moving levels at the anchor, as if the prior made
        # the levels independent. `_prior_correction` makes up for that.
        is_moving: Any = np.ones(len(point), bool)
        if self.movers is not None:
            is_moving = entry(self.movers, len(self.movers) * for_movers)
        others = jnp.where(is_moving[:, None], self.anchor, point)
        priors = self._priors_of_each(others, point[:, None] + steps[:, :, None] * axis)
        priors = jnp.where(is_moving[:, None], priors, jnp.where(is_present, 0, -jnp.inf))
        tables = self.surrogate.tables(is_below) + (log_lengths + priors)[:, None]
        chosen = _markov_draw(tables, drawn[:-4])

        step = jnp.sum(jnp.where(chosen, steps, 0), axis=1, keepdims=True)
        assumed = jnp.sum(jnp.where(chosen, priors, 0) - jnp.where(is_present, priors, 0))
        step *= jnp.log(deciding) < self._prior_correction(point, point + step * axis, assumed)
        return point + step * axis, residuals - step * slopes

    def _prior_correction(self, old: Array, new: Array, assumed: Array) -> Float[Array, ""]:
        """How far the log prior's change exceeds the one assumed: zero if its levels are
        independent.
        """
        change = self.logprior(self._flat(new)) - self.logprior(self._flat(old))
        return jnp.where(self.is_allowed(self._flat(new)), change - assumed, -jnp.inf)

    def _priors_of_each(self, others: Array, points: Array) -> Float[Array, "levels points"]:
        """The log prior where one level is at one of its points, and the rest at `others`."""
        rest = self._flat(others).reshape(others.shape)

        def at(place: Array, coefficients_here: Array) -> Array:
            whole = jnp.where((np.arange(len(rest)) == place)[:, None], coefficients_here, rest)
            return jnp.asarray(self.logprior(whole.ravel()), rest.dtype)

        coefficients = self.surrogate.rows.coefficients_at(points)
        return jnp.fmax(jax.vmap(jax.vmap(at, (None, 0)))(self.places, coefficients), -jnp.inf)

    def _flat(self, point: Float[Array, "levels terms"]) -> Float[Array, " size"]:
        coefficients = self.surrogate.rows.coefficients_at(point[:, None])[:, 0]
        return jnp.zeros_like(coefficients).at[self.places].set(coefficients).ravel()

    def work(self) -> Array:
        return 1 + self.visits * self.visit_work

    def retuned(self, feedback: Feedback) -> Self:
        # The error's variance grows with the visits, so they are accepted at 2Φ(-c · √visits).
        visits = jnp.round(self.visits * step_change(ACCEPTANCE, feedback.acceptance[self.kind]))
        return self._replace(visits=jnp.clip(visits, 2, max(self.anchor.shape[1], LEAST_SWEEP)))


def _lattices(present: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Equally spaced quantiles, one of which is `present`: the steps to them, the log of the length
    that each stands for, and which is the present one."""
    present = present[:, None]
    place = POINTS * (1 + present * jax.lax.rsqrt(2 * scale**2 + present**2)) / 2
    shares = (place % 1 + np.arange(POINTS)) / POINTS
    spread, is_present = 2 * shares * (1 - shares), jnp.floor(place) == np.arange(POINTS)
    steps = scale * (2 * shares - 1) * jax.lax.rsqrt(spread) - present
    return jnp.where(is_present, 0, steps), -1.5 * jnp.log(spread), is_present


def _markov_draw(
    tables: Float[Array, "levels points points"], uniform: Float[Array, " levels"]
) -> Bool[Array, "levels points"]:
    """One point for each level, by the sum of these log weights; none if no draw has any weight."""
    tables = jnp.exp(tables - tables.max(axis=(1, 2), keepdims=True))

    def forwards(weights: Array, table: Array) -> tuple[Array, Array]:
        joint = weights[:, None] * table
        weights = joint.sum(axis=0)
        return weights / weights.sum(), joint

    def backwards(index: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return pick(entry(given[0].T, index), given[1]), index

    last, joints = jax.lax.scan(forwards, jnp.ones(POINTS, tables.dtype), tables)
    shifted = joints, jnp.roll(uniform, 1)
    indices = jax.lax.scan(backwards, pick(last, uniform[-1]), shifted, reverse=True)[1]
    return (indices[:, None] == np.arange(POINTS)) & jnp.isfinite(last).all()


def level_move(
    rows: NearRows,
    variance: Float[np.ndarray, "levels instruments levels instruments"],
    places: Int[np.ndarray, " levels"],
    all_rows: int,
    logprior: Callable,
    start: Float[np.ndarray, " size"],
    is_allowed: Callable,
    is_tied: bool,
) -> Levels:
    """The level move. The `rows` and the `variance` of their totals are in the order of τ.

    `places` gives each of those levels' position in the flat parameter, which begins with the
    central one.
    """
    (terms, count, near), levels = rows.slopes.shape, np.arange(len(places))
    marginal, across = variance[levels, :, levels], variance[levels[1:], :, levels[:-1]]
    white = whitener(marginal[:-1])
    regression = across @ white.mT @ white
    white = whitener(marginal - np.concatenate([0 * marginal[:1], regression @ across.mT]))
    onward: Any = np.concatenate([white[1:] @ regression, 0 * white[:1]])

    # The sets of levels that may move together. Most priors make levels independent given the
    # central one, or given their neighbours.
    is_central, is_even = places == 0, levels % 2 == 0
    movers = np.stack([levels >= 0, ~is_central, is_central, is_even, ~is_even])
    return Levels(
        surrogate=Innovations(rows, white, onward),
        places=jax.device_put(places),
        logprior=logprior,
        is_allowed=is_allowed,
        anchor=rows.point_of(start.reshape(count, terms)[places]),
        movers=jax.device_put(movers) if is_tied and count > 1 else None,
        visits=np.asarray(max(terms, LEAST_SWEEP), np.int32),
        visit_work=np.asarray(POINTS * near / (SOLVE_COMPARISONS * all_rows * terms)),
    )
