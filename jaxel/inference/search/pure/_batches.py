"""A posterior's moments, prior and density at batches of points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxel.kernels._target import Target
from jaxel.likelihood._gmm import moment_sums, ridged_whitener
from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood._reach import (
    Reach,
    allowed_start,
    box_about,
    confined,
    depth_for,
    is_black_box,
)

Points = Float[Array, "*points size"]

# The points of one batch hold at most this many numbers between them (32 MB).
BATCH_ENTRIES = 2**22


class Batches(NamedTuple):
    """The `Evaluations` of a target in compiled code, which evaluates needless points too."""

    target: Target
    reach: Reach | None = None  # if given, the moments are not evaluated beyond it

    @property
    def likelihood(self) -> Likelihood:
        return self.target.likelihood

    def from_guess(self, guess: Array) -> tuple[Self, Array]:
        """The posterior and the guess for a search. A black box gets a reach, and a guess in it."""
        if not is_black_box(self.likelihood, guess):
            return self, guess
        guess = allowed_start(self.logprior, guess)
        logprior = self.logprior(guess)
        return self._replace(reach=Reach.about(guess, logprior)._replace(top=logprior)), guess

    def about(self, point: Array, basis: Array | None = None) -> Self:
        """The same posterior, with any reach centred on `point`, and boxed by its `basis`."""
        if self.reach is None:
            return self
        reach = Reach.about(point, self.logprior(point))
        box = reach.box if basis is None else box_about(point, basis)
        return self._replace(reach=reach._replace(box=box))

    def following(self, point: Array) -> Self:
        """The same posterior, for a descent that has come to `point`."""
        assert self.reach is not None
        return self._replace(reach=self.reach.following(point, self.logprior(point)))

    def allows(self, points: Points) -> Bool[Array, "*points"]:
        assert self.reach is not None
        return self.reach.allows(points, self.logprior(points))

    def above(self, level: Array) -> Self:
        if self.reach is None:
            return self
        floor = level - depth_for(len(self.reach.point))
        return self._replace(reach=self.reach._replace(floor=floor))

    @property
    def is_smooth(self) -> bool | None:
        return self.likelihood.moments.is_smooth

    def sharpening(self, dtype: Any) -> Any:
        return self.likelihood.sampling.sharpening(dtype)

    def derivatives(self, point: Array, basis: Array) -> Float[Array, "columns equations"]:
        return jax.vmap(lambda step: jax.jvp(self.totals, (point,), (step,))[1])(basis.T)

    @property
    def _confined(self) -> Likelihood:
        if self.reach is None:
            return self.likelihood
        return confined(self.likelihood, self.target.logprior, self.reach)

    def totals(self, points: Points, is_needed: Any = True) -> Float[Array, "*points equations"]:
        def at(point: Array) -> Array:
            problem = self._confined.of_units(point)
            return problem.matrix.total(problem.all_counts()).astype(point.dtype)

        return _at_each(at, self.likelihood.sampling.rows * points.shape[-1], points)

    def whitener(self, point: Array, ridge: Any = 0.0, is_needed: Any = True) -> Array:
        """W such that `|W totals|²` is about `-2 log R` near `point`, but for `sharpening`."""
        variance = moment_sums(self._confined, point).variance.astype(point.dtype)
        return ridged_whitener(variance, ridge) / self.sharpening(point.dtype)

    def logprior(self, points: Points) -> Float[Array, "*points"]:
        return jnp.fmax(_at_each(self.target.logprior, points.shape[-1], points), -jnp.inf)

    def logposterior(self, points: Points, floor: Array) -> Float[Array, "*points"]:
        def at(point: Array) -> Array:
            prior = self.target.logprior(point)
            least_ratio = jnp.where(prior > -jnp.inf, floor - prior, jnp.inf)
            value = prior + dual_at(self._confined, point, floor=least_ratio).log_ratio
            return jnp.where(jnp.isfinite(value), value, -jnp.inf).astype(point.dtype)

        return _at_each(at, self.likelihood.sampling.rows * points.shape[-1], points)


def _at_each(function: Callable[[Array], Array], entries: int, points: Points) -> Array:
    """`function` at every point, in equal batches so that it is compiled once."""
    flat = points.reshape(-1, points.shape[-1])
    batches = math.ceil(len(flat) / max(BATCH_ENTRIES // entries, 1))
    if batches == 1:
        values = jax.vmap(function)(flat)
    else:
        filled = jnp.pad(flat, ((0, -len(flat) % batches), (0, 0)), mode="edge")
        values = jax.lax.map(jax.vmap(function), filled.reshape(batches, -1, flat.shape[1]))
        values = values.reshape(len(filled), *values.shape[2:])[: len(flat)]
    return values.reshape(points.shape[:-1] + values.shape[1:])
