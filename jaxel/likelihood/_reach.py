"""Where moments that are a black box may be evaluated: only where the prior has mass.

An ODE solver can take hours at an absurd parameter, or never return. Moments whose work is fixed
cannot, so they are evaluated anywhere, which gives the search more freedom and costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxel.likelihood._closed_moments import ClosedMoments
from jaxel.likelihood._equation import Equation, RowFunction
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._linalg import library_call, squares, times
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import Values, array_module, choose, repeat_while
from jaxel.runtime.compiling._functions import Captured
from jaxel.runtime.compiling._jaxprs import has_open_work

# The reach ends where the log prior has fallen by this much: about seven sds of a normal.
DEPTH = 25.0
# It is deeper by this much for each parameter, since a heavy tail's volume grows with them.
DEPTH_PER_ENTRY = 5.0
# A descent that the data lead against the prior may fall this many times as far as it has so far,
# which doubles its distance in a normal's sds.
GROWTH = 4.0
# However heavy the prior's tails, rays from an estimate end at this many standard errors.
FARTHEST_ERRORS = 1e4
# Other roots are sought that far too, or if it is farther, within this many times an entry's size.
FARTHEST_SIZES = 10.0
# A step that would leave the reach takes the largest of these shares of an entry's move that stays.
SHARES = np.append(0.5 ** np.arange(48), 0)
# Holding some entries back can push others out, so a step is bent this many times at most.
BENDS = 3
# A guess that the prior excludes gives way to its nearest multiple that it allows, among these.
MULTIPLES = np.outer(2 ** np.outer(np.arange(61) / 3, [-1, 1]), [1, -1]).ravel()
# Failing that, it gives way to one of this many points whose entries have random sizes and signs.
RANDOM_POINTS = 1024

Allows = Callable[[Any], Any]  # from points with any leading axes, whether each is within reach


def is_black_box(likelihood: Likelihood, theta: PyTree) -> bool:
    """Whether the moments are a user's own, and their time may depend on the parameter."""

    def is_users(node: Any) -> bool:
        return isinstance(node, RowFunction | ClosedMoments)

    users = [x.function for x in jax.tree.leaves(likelihood, is_leaf=is_users) if is_users(x)]
    if all(isinstance(function, Captured) for function in users):
        return any(function.steps.has_open_work for function in users)
    program = jax.make_jaxpr(lambda theta: likelihood.moments.matrix(likelihood.data, theta))
    return has_open_work(program(theta).jaxpr)


def depth_for(size: int) -> float:
    return DEPTH + DEPTH_PER_ENTRY * size


def box_about(point: Any, basis: Any) -> tuple[Any, Any]:
    """The ends between which to seek other roots than `point`."""
    xp = array_module(point)
    errors = xp.sqrt(xp.sum(basis**2, axis=1))
    radius = xp.fmax(FARTHEST_ERRORS * errors, FARTHEST_SIZES * xp.abs(point))
    return point - radius, point + radius


class Reach(NamedTuple):
    """The finite points whose log prior exceeds `floor`, and which lie within any `box`.

    An analysis also reports the likelihood's own maximum, so it admits the region about one that
    lies beyond the prior.
    """

    point: PyTree  # one of them, at which the moments are computed in place of any other
    floor: Values = -np.inf  # NaN excludes nothing, while no point that the prior allows is known
    top: Values = (
        -np.inf
    )  # the log prior from which a descent's fall is counted; -inf for no growth
    box: tuple[Values, Values] | None = None  # the ends of a flat parameter's entries
    admitted: tuple[tuple[Values, Values], ...] = ()  # ellipsoids: their centres and inverse axes

    @classmethod
    def about(cls, point: Values, logprior: Values) -> Self:
        xp = array_module(point, logprior)
        floor = xp.where(logprior > -np.inf, logprior - depth_for(len(point)), np.nan)
        endless = xp.full_like(point, np.inf)
        return cls(point, floor, xp.full_like(floor, -np.inf), (-endless, endless))

    def allows(self, points: Values, logprior: Values) -> Values:
        xp, (low, high) = array_module(points, logprior), self.box or (-np.inf, np.inf)
        is_between = ((low < points) & (points < high)).all(axis=-1)
        is_within = is_between & ((logprior > self.floor) | xp.isnan(self.floor))
        for centre, inverse in self.admitted:
            is_within = is_within | (squares(times(inverse, points - centre)) < 1)
        return is_within

    def following(self, point: Array, logprior: Array) -> Self:
        """The reach of a descent that has come to `point`."""
        grown = jnp.fmin(self.floor, self.top - GROWTH * (self.top - logprior))
        floor = jnp.where(jnp.isnan(self.floor), self.about(point, logprior).floor, grown)
        return self._replace(point=point, floor=floor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Confined(Equation):
    """`moments` within the reach, and NaN beyond it, where they are not evaluated."""

    moments: Equation
    logprior_fn: Callable[[PyTree], Array]
    reach: Reach

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        fixed = jax.lax.stop_gradient(theta[0])
        logprior = jnp.reshape(self.logprior_fn(fixed), ())
        is_within = self.reach.allows(ravel_pytree(fixed)[0], logprior)
        # Under `vmap` a branch would run both sides, so another point has to stand in.
        matrix = self.moments.matrix(data, choose(is_within, theta[0], self.reach.point))
        return Dense(jnp.where(is_within, matrix.dense().columns, jnp.nan))

    @property
    def is_smooth(self) -> bool | None:
        return self.moments.is_smooth


def confined(likelihood: Likelihood, logprior_fn: Callable, reach: Reach) -> Likelihood:
    """The likelihood within the reach, and zero beyond it."""
    return replace(likelihood, moments=Confined(likelihood.moments, logprior_fn, reach))


def allowed_start(logprior: Callable[[Any], Any], guess: Any) -> Any:
    """The guess, or if the prior excludes it, a point that it allows. Failing that, the guess.

    `logprior` takes a batch of points.
    """
    xp, size = array_module(guess), len(guess)
    scale, multiples = xp.where(guess == 0, 1, guess), MULTIPLES.astype(guess.dtype)[:, None]
    # For each multiple: of one entry alone, and then of them all.
    is_moved = np.vstack([np.eye(size, dtype=bool), np.ones(size, bool)])
    moved = xp.where(is_moved, (multiples * scale)[:, None], guess).reshape(-1, size)
    generator = np.random.default_rng(0)
    spreads = np.geomspace(0.5, 5, RANDOM_POINTS)[:, None]
    sizes = np.exp(spreads * generator.normal(size=(RANDOM_POINTS, size)))
    sizes *= generator.choice([1, -1], sizes.shape, p=[0.8, 0.2])
    random = sizes.astype(guess.dtype) * xp.abs(scale)
    points = xp.vstack([guess, moved, multiples * xp.ones_like(guess), random])
    return points[xp.argmax(logprior(points) > -np.inf)]


def bent_step(allows: Allows, point: Values, step: Values, root: Values) -> Values:
    """A Gauss-Newton step, whose entries that would leave the reach stop short of its edge.

    The others then move to their best values given those, under the covariance `root @ root.T`. So
    a descent slides along an edge, where a shorter step would stick. Several starts may lie along a
    leading axis.
    """
    xp, size = array_module(step), point.shape[-1]
    shares, errors = xp.asarray(SHARES, step.dtype), xp.sqrt(squares(root))
    rows = xp.nan_to_num(root / errors[..., None])

    def bend(carry: tuple) -> tuple:
        bent, is_held, bends = carry
        singly = bent[..., None, :] * np.eye(size, dtype=bent.dtype)
        is_allowed = allows(point[..., None, :] + xp.tensordot(shares, singly, 0))
        share = xp.where(allows(point + bent)[..., None], 1, shares[is_allowed.argmax(axis=0)])
        is_held = is_held | (share < 1)
        gaps, held = xp.nan_to_num((share - 1) * bent / errors), rows * is_held[..., None]
        moves = times(root, times(library_call(xp.linalg.pinv, held), gaps))
        return xp.where(is_held, share * bent, bent + moves), is_held, bends + 1

    first = step, xp.zeros(step.shape, bool), np.int32(0)
    return repeat_while(lambda carry: carry[2] < min(size, BENDS), bend, first)[0]
