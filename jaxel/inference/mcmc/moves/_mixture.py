"""The approximate posterior that the moves share: a mixture of Student t's over the modes.

Warm-up refits it by a damped EM algorithm. Each mode that the search found has one component that
learns and one that stays as it is, so none can be lost. A further, wider one takes up what the
search missed. The functions that take `xp` run under NumPy and under JAX.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.kernels._proposals import t_logdensity

# There is room for a multiple of this many modes, so that their number compiles nothing anew.
MODES = 12
# Degrees of freedom: heavy enough tails for EL's shoulders, but with many parameters a t's
# lengths vary far more than the posterior's do.
LEAST_DF, MOST_DF = 8, 64
# The least and most of a component's draws that are Cauchy, as the tails with instruments are.
CAUCHY_SHARE = 0.03, 0.5
# The least weight of a component, and the most that such floors may take between them.
LEAST_WEIGHT, FLOORS = 0.015, 0.2
# The spare component is this many times as wide as the heaviest mode.
SPARE_WIDTH = 3.0
# A round's draws replace a shape once they differ from it by this multiple of their own noise.
SIGNIFICANT = 2.0
# Effective draws that move a component's overall scale halfway to their own.
SCALE_INERTIA = 6.0


class Mixture(NamedTuple):
    """Unused components have no weight."""

    location: Float[Array, "components size"]
    factor: Float[Array, "components size size"]
    inverse: Float[Array, "components size size"]
    log_determinant: Float[Array, " components"]
    weight: Float[Array, " components"]
    cauchy_share: Float[Array, " components"]
    confidence: Float[Array, " components"]  # the draws that a shape is worth; inf if it is fixed
    heaviest: Int[Array, ""]


class Sums(NamedTuple):
    """Over a round's draws, each shared among the components. Points are whitened by each."""

    mass: Float[Array, "components 2"]  # in the Student t, and in the Cauchy
    arrivals: Float[Array, " components"]  # draws that are new points
    total: Float[Array, " components"]  # of the weights that make a t's fit robust
    first: Float[Array, "components size"]
    second: Float[Array, "components size size"]


def degrees_of_freedom(size: int) -> int:
    return min(max(2 * (size // 2), LEAST_DF), MOST_DF)


def mixture_of(
    points: Sequence[np.ndarray], bases: Sequence[np.ndarray], log_masses: Sequence[float]
) -> Mixture:
    """From the modes' places, square roots of their covariances, and rough masses."""
    modes, size = len(points), len(points[0])
    components = 2 * MODES * math.ceil(modes / MODES) + 1
    masses = np.exp(np.nan_to_num(log_masses) - np.nan_to_num(log_masses).max())
    main = int(masses.argmax())
    owners = np.full(components, main)
    owners[: 2 * modes + 1] = [*range(modes), main, *range(modes)]
    factor = np.stack([_regular(np.asarray(basis, float)) for basis in bases])[owners]
    factor[modes] *= SPARE_WIDTH
    # The masses are rough, so each mode starts with enough weight to be visited.
    weight = np.zeros(components)
    weight[:modes] = (masses / masses.sum() + 1 / modes) / 2
    confidence = np.full(components, np.inf)
    confidence[: modes + 1] = size * (3 + size / 4)
    shares = np.full(components, CAUCHY_SHARE[0])
    is_used = np.arange(components) <= 2 * modes
    return _assembled(np.array(points, float)[owners], factor, weight, shares, confidence, is_used)


def log_terms(xp: Any, mixture: Mixture, point: Any) -> tuple[Any, Any]:
    """The whitened point, (components, size, ...), and the log density's terms, (2, components,
    ...): Student t's, then Cauchy's. Many points lie along the last axis of `point`."""
    if xp is np:  # only compiled code needs the padding
        mixture = Mixture._make([*(x[mixture.weight > 0] for x in mixture[:-1]), mixture.heaviest])
    size, each = len(point), (..., *[None] * (point.ndim - 1))
    offsets = point - mixture.location[each]
    whitened = (mixture.inverse @ offsets.reshape(len(offsets), size, -1)).reshape(offsets.shape)
    df = np.array([degrees_of_freedom(size), 1])[:, None][each]
    shares = xp.stack([1 - mixture.cauchy_share, mixture.cauchy_share])
    constants = xp.log(mixture.weight * shares) - mixture.log_determinant
    return whitened, constants[each] + t_logdensity((whitened**2).sum(axis=1), size, df)


def logdensity(xp: Any, mixture: Mixture, points: Float[Array, "size points"]) -> Any:
    terms = log_terms(xp, mixture, points)[1]
    top = terms.max(axis=(0, 1))
    return top + xp.log(xp.exp(terms - top).sum(axis=(0, 1)))


def log_ratio(mixture: Mixture, old: Array, new: Array) -> Float[Array, ""]:
    """Of the densities at `old` and at `new`."""
    both = logdensity(jnp, mixture, jnp.stack([old, new], axis=1))
    return both[0] - both[1]


def shares_at(mixture: Mixture, point: Array) -> Float[Array, " components"]:
    """How much of the density at `point` each component accounts for."""
    terms = log_terms(jnp, mixture, point)[1]
    parts = jnp.exp(terms - terms.max()).sum(axis=0)
    return parts / parts.sum()


def pick(weights: Float[Array, " options"], uniform: Array) -> Int[Array, ""]:
    """An index, with a chance in proportion to its weight."""
    sums = weights @ np.triu(np.ones((len(weights),) * 2))  # compiles to less than `cumsum`
    return jnp.sum(sums[:-1] < uniform * sums[-1], dtype=jnp.uint32)


def entry(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index.astype(jnp.uint32), keepdims=False)


def draw(mixture: Mixture, normal: Array, stretches: Array, uniforms: Array) -> Array:
    """From a normal vector, what stretches it to a t and to a Cauchy, and two uniforms."""
    component = pick(mixture.weight, uniforms[0])
    is_cauchy = uniforms[1] < entry(mixture.cauchy_share, component)
    noise = normal * jnp.where(is_cauchy, stretches[1], stretches[0])
    return entry(mixture.location, component) + entry(mixture.factor, component) @ noise


def sums_of(xp: Any, mixture: Mixture, points: Any, is_counted: Any, is_new: Any) -> Sums:
    """Of (chain, step, size) points, with a flag each for whether to count it and for a move."""
    size, is_counted = points.shape[-1], is_counted.ravel()
    points = xp.where(is_counted, points.reshape(-1, size).T, mixture.location[0, :, None])
    whitened, terms = log_terms(xp, mixture, points)
    shares = xp.exp(terms - terms.max(axis=(0, 1)))
    shares = shares * is_counted / shares.sum(axis=(0, 1))
    df = np.array([degrees_of_freedom(size), 1])[:, None, None]
    robust = (shares * (df + size) / (df + (whitened**2).sum(axis=1))).sum(axis=0)
    weighted = whitened * robust[:, None]
    arrivals = (shares * is_new.ravel()).sum(axis=(0, 2))
    moments = robust.sum(axis=1), weighted.sum(axis=2), weighted @ whitened.mT
    return Sums(shares.sum(axis=2).T, arrivals, *moments)


def refitted(mixture: Any, sums: Any, efficiency: float) -> Mixture:
    """One damped EM step, on the host. A draw is worth `efficiency` independent ones."""
    location, factor, _, _, weight, shares, confidence, _ = map(np.array, mixture)
    mass = sums.mass.sum(axis=1)
    worth = np.minimum(efficiency * mass, sums.arrivals)
    learning = np.flatnonzero(np.isfinite(confidence))
    for k in learning[(worth[learning] > 1e-3) & (sums.total[learning] > 0)]:
        moments = sums.first[k] / sums.total[k], sums.second[k] / sums.total[k]
        shift, root, confidence[k] = _blended(*moments, worth[k], confidence[k])
        location[k], factor[k] = location[k] + factor[k] @ shift, factor[k] @ root
        shares[k] += (sums.mass[k, 1] / mass[k] - shares[k]) * _share(worth[k])
    if mass[learning].sum() > 0:
        found = mass[learning] / mass[learning].sum()
        weight[learning] += (found - weight[learning]) * _share(worth.sum())
    weight[np.isinf(confidence)] = 0
    shares = np.clip(shares, *CAUCHY_SHARE)
    return _assembled(location, factor, weight, shares, confidence, mixture.weight > 0)


def _share(worth: float) -> float:
    """How far weights follow one round: never all the way, since chains may not have settled."""
    return 0.7 * worth / (worth + 30)


def _blended(
    mean: np.ndarray, second: np.ndarray, worth: float, confidence: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """A shift and a factor for a standard shape, given whitened moments of `worth` draws.

    The two are averaged by their precision, unless they differ by more than chance explains.
    """
    size, identity, limit = len(mean), np.eye(len(mean)), (1 + worth) ** 2
    scale = np.clip(np.trace(second) / size, 1 / limit, limit)
    covariance = second - np.outer(mean, mean)
    misfit = np.sum((covariance / scale - identity) ** 2) + 2 * mean @ mean / scale
    noise = size * (size + 3) * (1 / worth + 1 / confidence)
    share = max(worth / (worth + confidence), 1 - SIGNIFICANT * noise / max(misfit, noise))
    share = min(share, worth / (worth + size))  # so few draws have no full rank
    prior = scale ** (worth / (worth + SCALE_INERTIA)) * identity + share * np.outer(mean, mean)
    values, vectors = np.linalg.eigh(share * covariance + (1 - share) * prior)
    return share * mean, vectors * np.sqrt(np.maximum(values, 1 / limit**2)), worth / share


def _assembled(
    location: Any, factor: Any, weight: Any, shares: Any, confidence: Any, is_used: Any
) -> Mixture:
    weight = np.maximum(weight, min(LEAST_WEIGHT, FLOORS / is_used.sum())) * is_used
    # Coordinates may differ in scale by many orders, which pivoting would not survive.
    units = np.abs(factor[is_used]).max(axis=2, keepdims=True)
    inverse, log_determinant = np.zeros_like(factor), np.zeros(len(factor))
    inverse[is_used] = np.linalg.inv(factor[is_used] / units) / units.mT
    log_determinant[is_used] = np.linalg.slogdet(factor[is_used])[1]
    weight, heaviest = weight / weight.sum(), np.asarray(weight.argmax(), np.uint32)
    parts: Any = location, factor, inverse, log_determinant, weight, shares, confidence, heaviest
    return Mixture(*parts)


def _regular(basis: np.ndarray) -> np.ndarray:
    """An invertible square root of the same covariance."""
    units = np.abs(basis).max(axis=1, keepdims=True)
    units = np.where(units > 0, units, 1)
    vectors, values, _ = np.linalg.svd(basis / units)
    return units * vectors * np.maximum(values, 1e-10)
