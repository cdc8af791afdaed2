"""The approximate posterior that the moves share: a mixture of Student t's over the modes.

Warm-up refits it by a damped EM algorithm. Each mode that the search found has one component that
learns and one that stays as it is, so none can be lost. A further, wider one takes up what the
search missed. The components that learn come first: one for each mode, and then the wide one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels._random import normals, t_logdensity, t_stretch, uniforms
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, library_call, matmul
from jaxel.runtime._arrays import Values, array_module

# A component's degrees of freedom are about the parameter's size, since with too few the draws'
# lengths vary far more than the posterior's. With fewer than this, too many draws would be wild.
LEAST_DF = 8
# They are at most this many, since EL needs heavy tails.
MOST_DF = 64
# The least and the greatest share of a component's draws that are Cauchy, as a posterior's tails
# are under weak instruments.
CAUCHY_SHARE = 0.03, 0.5
# The least weight of a component.
LEAST_WEIGHT = 0.015
# The most weight that those floors may take between them.
FLOORS = 0.2
# The spare component is this many times as wide as the heaviest mode.
SPARE_WIDTH = 3.0
# A round's draws replace a component's shape once they differ from it by this multiple of their own
# Monte Carlo noise.
SIGNIFICANT = 2.0
# This many effective draws move a component's overall scale halfway to their own.
SCALE_INERTIA = 6.0
# No axis of a shape is shorter than eps to this power (1e-10 in float64), in its entries' units.
THINNEST_POWER = 0.64


class Modes(NamedTuple):
    """Where a posterior's mass lies. A place that holds no mode has a log mass of `-inf`."""

    points: Float[Array, "modes size"]
    bases: Float[Array, "modes size size"]  # square roots of local covariances
    log_masses: Float[Array, " modes"]  # rough, and unnormalised
    real_size: Int[Array, ""] | None = None  # if the last entries are padding, and so all zeros


class Mixture(NamedTuple):
    """The mixture's components, on the first axis of each field. Unused ones have no weight."""

    location: Float[Array, "components size"]
    factor: Float[Array, "components size size"]
    inverse: Float[Array, "components size size"]
    log_determinant: Float[Array, " components"]
    weight: Float[Array, " components"]
    cauchy_share: Float[Array, " components"]
    confidence: Float[Array, " learning"]  # the effective draws that each learnt shape is worth
    heaviest: Int[Array, ""]
    # If the last entries are padding: the others' number. Its factors then never move the padding.
    real_size: Int[Array, ""] | None = None

    @property
    def size(self) -> Any:
        return self.location.shape[-1] if self.real_size is None else self.real_size

    @property
    def is_real(self) -> Bool[Array, " size"]:
        return np.arange(self.location.shape[-1]) < self.size


def degrees_of_freedom(size: int) -> int:
    return min(max(2 * ((size - 1) // 2), LEAST_DF), MOST_DF)


def mixture_of(modes: Modes) -> Mixture:
    """The first mixture. Places without a mode must still hold finite numbers."""
    points, bases, log_masses = map(jnp.asarray, modes[:3])
    count, dtype = len(points), points.dtype
    size: Any = points.shape[1]
    is_mode, main = log_masses > -jnp.inf, jnp.argmax(log_masses)
    owners = jnp.concatenate([jnp.arange(count), main[None], jnp.arange(count)])
    widths = np.where(np.arange(2 * count + 1) == count, SPARE_WIDTH, 1).astype(dtype)
    factor, inverse, log_determinant = (part[owners] for part in jax.vmap(regular_root)(bases))
    if modes.real_size is not None:
        # The padding's zeros are the least singular values, so the roots keep it last.
        is_real, size = np.arange(size) < modes.real_size, modes.real_size.astype(dtype)
        factor, inverse = (jnp.where(is_real & is_real[:, None], x, 0) for x in (factor, inverse))
    # The masses are rough, so each mode starts with enough weight to be visited.
    shares = jnp.nan_to_num(jax.nn.softmax(log_masses)) + is_mode / jnp.maximum(is_mode.sum(), 1)
    is_used = is_mode[owners] | (widths > 1)
    return Mixture(
        points[owners],
        factor * widths[:, None, None],
        inverse / widths[:, None, None],
        log_determinant + size * np.log(widths),
        (weight := _floored(shares.astype(dtype) / 2, is_used)),
        jnp.full(len(owners), CAUCHY_SHARE[0], dtype),
        jnp.full(count + 1, size * (3 + size / 4), dtype),
        jnp.argmax(weight).astype(jnp.uint32),
        modes.real_size,
    )


def heaviest_of(mixture: Mixture, count: int) -> Mixture:
    """Only the `count` heaviest components, as a rough density. It cannot be refitted."""
    kept = jax.lax.top_k(mixture.weight, count)[1]
    parts = jax.tree.map(lambda part: part[kept], mixture[: mixture._fields.index("confidence")])
    return Mixture._make([*parts, mixture.confidence[:0], 0 * mixture.heaviest, mixture.real_size])


def regular_root(basis: Float[Array, "size size"]) -> tuple[Array, Array, Array]:
    """An invertible square root of the same covariance, its inverse, and its log determinant."""
    # Coordinates may differ in scale by many orders, which a factorisation would not survive.
    units = jnp.abs(basis).max(axis=1, keepdims=True)
    units = jnp.where(units > 0, units, 1)
    vectors, values, _ = library_call(jnp.linalg.svd, basis / units)
    values = jnp.maximum(values, float(jnp.finfo(basis.dtype).eps) ** THINNEST_POWER)
    log_determinant = jnp.sum(jnp.log(values) + jnp.log(units[:, 0]))
    return units * vectors * values, (vectors / values / units).T, log_determinant


def log_terms(mixture: Mixture, point: Array) -> tuple[Array, Array]:
    """The whitened point, (components, size, ...), and the log density's terms, (2, components,
    ...): Student t's, then Cauchy's. Many points lie along the last axis of `point`."""
    size, per_point = len(point), (..., *[None] * (point.ndim - 1))
    offsets = point - mixture.location[per_point]
    whitened = matmul(mixture.inverse, offsets.reshape(len(offsets), size, -1))
    whitened = whitened.reshape(offsets.shape)
    df = np.array([degrees_of_freedom(size), 1])[:, None][per_point]
    shares = jnp.stack([1 - mixture.cauchy_share, mixture.cauchy_share])
    constants = jnp.log(mixture.weight * shares) - mixture.log_determinant
    return whitened, constants[per_point] + t_logdensity(
        (whitened**2).sum(axis=1), mixture.size, df
    )


def logdensity(mixture: Mixture, points: Float[Array, "size *points"]) -> Float[Array, "*points"]:
    terms = log_terms(mixture, points)[1]
    top = terms.max(axis=(0, 1))
    return top + jnp.log(jnp.exp(terms - top).sum(axis=(0, 1)))


def log_density_ratio(mixture: Mixture, old: Array, new: Array) -> Float[Array, ""]:
    """The log of the mixture's density at `old` over that at `new`."""
    both = logdensity(mixture, jnp.stack([old, new], axis=1))
    return both[0] - both[1]


def shares_at(mixture: Mixture, point: Array) -> Float[Array, " components"]:
    """How much of the density at `point` each component accounts for."""
    terms = log_terms(mixture, point)[1]
    parts = jnp.exp(terms - terms.max()).sum(axis=0)
    return parts / parts.sum()


def pick(weights: Float[Array, " options"], uniform: Array) -> Int[Array, ""]:
    """An index, with a chance in proportion to its weight."""
    # A product compiles to less than `cumsum`.
    sums = matmul(weights, jnp.asarray(np.triu(np.ones((len(weights),) * 2, weights.dtype))))
    return jnp.sum(sums[:-1] < uniform * sums[-1], dtype=jnp.uint32)


def entry(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index.astype(jnp.uint32), keepdims=False)


class Noise(NamedTuple):
    """Independent random numbers, enough for a draw of a mixture."""

    normal: Float[Array, " size"]
    # the factors that turn the normals into a Student t, and into a Cauchy
    stretches: Float[Array, " 2"]
    uniforms: Float[Array, " 4"]
    key: PRNGKeyArray  # the key behind these numbers. For more, take its `subkey`s


@partial(jax.jit, inline=True)  # so that a two-step move's several calls share their traces
def noise_of(rng_key: PRNGKeyArray, like: Float[Array, " size"]) -> Noise:
    df = degrees_of_freedom(len(like))
    drawn = uniforms(rng_key, (4 + df // 2 + len(like) + 1,), like.dtype)
    spare, for_t, rest = jnp.split(drawn, [4, 4 + df // 2])
    normal = normals(rest)
    # In float32 a normal can be exactly zero.
    cauchy = 1 / jnp.maximum(jnp.abs(normal[-1]), jnp.finfo(like.dtype).eps)
    return Noise(normal[:-1], jnp.stack([t_stretch(for_t, df), cauchy]), spare, rng_key)


def draw(mixture: Mixture, noise: Noise) -> Float[Array, " size"]:
    """A draw of the mixture. It uses the first two of the noise's uniforms."""
    component = pick(mixture.weight, noise.uniforms[0])
    is_cauchy = noise.uniforms[1] < entry(mixture.cauchy_share, component)
    step = noise.normal * jnp.where(is_cauchy, noise.stretches[1], noise.stretches[0])
    return entry(mixture.location, component) + matmul(entry(mixture.factor, component), step)


def refitted(
    mixture: Mixture,
    points: Float[Array, "*draws size"],
    is_counted: Bool[Array, "*draws"],
    is_new: Bool[Array, "*draws"],
    efficiency: Float[Array, ""] | float,
) -> Mixture:
    """One damped EM step.

    A draw is worth `efficiency` independent ones, and nothing if it only repeats the last.
    """
    size, is_counted, learning = points.shape[-1], is_counted.ravel(), len(mixture.confidence)
    columns = jnp.where(is_counted, points.reshape(-1, size).T, mixture.location[0, :, None])
    whitened, terms = log_terms(mixture, columns)
    shares = jnp.exp(terms - terms.max(axis=(0, 1)))
    shares = (shares * is_counted / shares.sum(axis=(0, 1)))[:, :learning]
    whitened = whitened[:learning]
    df = np.array([degrees_of_freedom(size), 1], points.dtype)[:, None, None]
    weights = (shares * nearness((whitened**2).sum(axis=1), mixture.size, df)).sum(axis=0)
    in_t, in_cauchy = shares.sum(axis=2)
    mass = in_t + in_cauchy
    worth = jnp.minimum(efficiency * mass, (shares * is_new.ravel()).sum(axis=(0, 2)))

    without: Any = None  # two fields have no axis of components, so they are left out of the maps
    components = mixture._replace(heaviest=without, real_size=without)
    old = jax.tree.map(lambda part: part[:learning], components)
    refit = jax.vmap(partial(_refitted_component, mixture.is_real))
    new = refit(old, whitened, weights, in_cauchy / mass, worth)
    weight = old.weight + jnp.nan_to_num(mass / mass.sum() - old.weight) * _share(worth.sum())
    weight = _floored(weight, mixture.weight > 0)
    joined = jax.tree.map(
        lambda part, old: jnp.concatenate([part, old[learning:]]), new, components
    )
    heaviest = jnp.argmax(weight).astype(jnp.uint32)
    return joined._replace(weight=weight, heaviest=heaviest, real_size=mixture.real_size)


def _share(worth: Array) -> Array:
    """How far a weight moves towards one round's estimate: never fully, as chains may
    be unsettled."""
    return 0.7 * worth / (worth + 30)


def nearness(squared_distance: Values, size: Values, df: Values) -> Values:
    """The factor by which EM for a Student t weighs a far point down."""
    return (df + size) / (df + squared_distance)


def refitted_shape(
    whitened: Values, weights: Values, worth: Values, confidence: Values, is_real: Values
) -> tuple[Values, Values, Values]:
    """A Student t's new centre and scale matrix, and the effective draws that those are worth.

    `whitened` holds draws as columns, in the units of the present t, and their `weights` include
    their `nearness`. They are worth `worth` independent ones, and the present shape `confidence`.
    The two shapes are averaged by their precision, unless they differ by more than chance.
    """
    xp, weighted = array_module(whitened), whitened * (weights / weights.sum())
    mean, second = weighted.sum(axis=1), matmul(weighted, whitened.T)
    whole, limit = np.eye(len(mean), dtype=mean.dtype), (1 + worth) ** 2
    size, identity = is_real.sum(dtype=mean.dtype), is_real * whole
    scale = xp.clip((second * identity).sum() / size, 1 / limit, limit)
    square = xp.outer(mean, mean)
    covariance = second - square
    misfit = ((covariance / scale - identity) ** 2 + 2 * square * identity / scale).sum()
    noise = size * (size + 3) * (1 / worth + 1 / confidence)
    share = 1 - SIGNIFICANT * noise / xp.maximum(misfit, noise)
    # The upper limit holds because fewer draws than entries have no covariance of full rank.
    share = xp.clip(share, worth / (worth + confidence), worth / (worth + size))
    prior = scale ** (worth / (worth + SCALE_INERTIA)) * identity + share * square
    matrix = share * covariance + (1 - share) * prior + (whole - identity)
    return share * mean, matrix, worth / share


def _refitted_component(
    is_real: Array, old: Mixture, whitened: Array, weights: Array, cauchy: Array, worth: Array
) -> Mixture:
    """One component. `cauchy` is the share of its draws that its Cauchy part accounts for."""
    shift, matrix, confidence = refitted_shape(whitened, weights, worth, old.confidence, is_real)
    root, inverse = cholesky_and_inverse(matrix)
    change = jnp.sum(jnp.log(jnp.diagonal(root)))
    cauchy = old.cauchy_share + (cauchy - old.cauchy_share) * _share(worth)
    new = old._replace(
        location=old.location + matmul(old.factor, shift),
        factor=matmul(old.factor, root),
        inverse=matmul(inverse, old.inverse),
        log_determinant=old.log_determinant + change,
        cauchy_share=jnp.clip(cauchy, *CAUCHY_SHARE),
        confidence=confidence,
    )
    return jax.tree.map(partial(jnp.where, (worth > 1e-3) & jnp.isfinite(change)), new, old)


def _floored(learnt: Float[Array, " learning"], is_used: Bool[Array, " components"]) -> Array:
    """All the weights, from those of the components that learn."""
    least = jnp.minimum(LEAST_WEIGHT, FLOORS / is_used.sum(dtype=learnt.dtype))
    weight = jnp.maximum(jnp.pad(learnt, (0, len(is_used) - len(learnt))), least) * is_used
    return weight / weight.sum()
