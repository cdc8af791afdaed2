"""A prior and constraints, as the flat coordinates in which `fit` samples and their density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.analysis.pipeline._tracing import traced
from jaxel.likelihood._layout import Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Coordinates:
    """A leaf is sampled as it is, unless its set, like a simplex, has fewer dimensions than it."""

    layout: Layout  # of the free values
    transforms: list[Any]  # for each leaf, from its free value, or None

    @property
    def size(self) -> int:
        return self.layout.size

    def unflatten(self, flat: Any) -> PyTree:
        leaves = [free if own is None else own(free) for own, free in self._pairs(flat)]
        return jax.tree.unflatten(self.layout.structure, leaves)

    def log_jacobian(self, flat: Array) -> Any:
        pairs = [(own, free) for own, free in self._pairs(flat) if own is not None]
        return sum(own.log_abs_det_jacobian(free, own(free)).sum() for own, free in pairs)

    def _pairs(self, flat: Any) -> Any:
        return zip(self.transforms, jax.tree.leaves(self.layout.unflatten(flat)), strict=True)


class Prior(NamedTuple):
    coordinates: Coordinates
    guess: np.ndarray  # flat
    logdensity: Callable[[Array], Array]  # of the flat coordinates
    kind: str  # "flat" in some leaf, "normalised", or "unknown"


def read_prior(prior: Any, constraints: Any, guess: PyTree, notes: list[str]) -> Prior:
    """`prior` is None, a function, or NumPyro distributions. Call it inside a float64 scope."""
    layout, flat = Layout.of(guess)
    theta = layout.unflatten(flat)
    is_function = callable(prior) and not _is_distribution(prior)
    distributions = _for_each_leaf(None if is_function else prior, theta, "logprior_fn")
    sets = [_as_constraint(each) for each in _for_each_leaf(constraints, theta, "constraints")]
    free, transforms = [], []
    for leaf, distribution, given in zip(jax.tree.leaves(theta), distributions, sets, strict=True):
        _require_fitting(distribution, leaf)
        support = given if given is not None else getattr(distribution, "support", None)
        transform, value = _free_value(support, leaf)
        transforms.append(transform)
        free.append(value)

    def logdensity(theta: PyTree) -> Array:
        leaves, total = jax.tree.leaves(theta), jnp.zeros(())
        is_allowed = jnp.asarray(True)
        for leaf, distribution, given in zip(leaves, distributions, sets, strict=True):
            if given is not None:
                is_allowed &= given.check(leaf).all()
            if distribution is not None:
                is_inside = distribution.support.check(leaf).all()
                safe = jnp.where(is_inside, leaf, distribution.support.feasible_like(leaf))
                total, is_allowed = (
                    total + distribution.log_prob(safe).sum(),
                    is_allowed & is_inside,
                )
        if is_function:
            if jnp.size(value := prior(theta)) != 1:
                raise ValueError(
                    f"`logprior_fn` returned shape {jnp.shape(value)}: sum the log densities to a "
                    "single number."
                )
            total += jnp.reshape(value, ())
        return jnp.where(is_allowed, total, -jnp.inf)

    free_layout, flat = Layout.of(jax.tree.unflatten(layout.structure, free))
    coordinates = Coordinates(free_layout, transforms)
    density = Partial(_of_flat, traced(logdensity, theta, notes=notes), coordinates)
    is_flat = [each is None or "Improper" in type(each).__name__ for each in distributions]
    kind = "unknown"
    if not is_function and all(each is None for each in sets):
        kind = "flat" if any(is_flat) else "normalised"
    return Prior(coordinates, flat, density, kind)


def _of_flat(logdensity: Callable, coordinates: Coordinates, flat: Array) -> Array:
    return logdensity(coordinates.unflatten(flat)) + coordinates.log_jacobian(flat)


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob")


def _for_each_leaf(given: Any, theta: PyTree, name: str) -> list[Any]:
    """`given` matches the top of theta's tree. A dict may leave keys out."""
    if given is None or isinstance(given, str) or _is_distribution(given) or callable(given):
        return [given] * len(jax.tree.leaves(theta))
    if isinstance(given, dict) and isinstance(theta, dict) and given.keys() <= theta.keys():
        given = {key: given.get(key) for key in theta}
    elif isinstance(given, list) and isinstance(theta, tuple):
        given = tuple(given)
    parts, structure = jax.tree.flatten(given, is_leaf=lambda node: node is not given)
    try:
        if jax.tree_util.treedef_is_leaf(structure) and parts:
            raise ValueError
        pairs = zip(parts, structure.flatten_up_to(theta), strict=True)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"`{name}` is {given!r}, which does not match the guess: give one NumPyro "
            f"{'constraint' if name == 'constraints' else 'distribution'} for all of it, or one "
            "for each of its parts, under the same keys."
        ) from None
    return [leaf for part, own in pairs for leaf in _for_each_leaf(part, own, name)]


def _as_constraint(given: Any) -> Any:
    if given is None:
        return None
    from numpyro.distributions import constraints

    found = getattr(constraints, given, None) if isinstance(given, str) else given
    if not isinstance(found, constraints.Constraint):
        raise ValueError(
            f'{given!r} is no constraint: use a name such as "positive" or "unit_interval", or one '
            "of numpyro.distributions.constraints."
        )
    return found


def _require_fitting(distribution: Any, leaf: np.ndarray) -> None:
    if distribution is None:
        return
    if not _is_distribution(distribution) or distribution.support.is_discrete:
        raise ValueError(
            f"The prior holds {distribution!r}: give continuous NumPyro distributions, or one "
            "function of the whole parameter."
        )
    shape = distribution.shape()
    pairs = zip(shape[::-1], leaf.shape[::-1], strict=False)
    if len(shape) > leaf.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"A prior has shape {shape} where the guess has {leaf.shape}: make them agree."
        )


def _free_value(support: Any, leaf: np.ndarray) -> tuple[Any, np.ndarray]:
    """The leaf's transform, if it needs one, and a free value that lies in the support."""
    if support is None:
        return None, leaf
    from numpyro.distributions.transforms import biject_to

    if not support.check(jnp.array(leaf)).all():
        leaf = np.array(support.feasible_like(jnp.array(leaf)), float)
    transform = biject_to(support)
    if transform.inverse_shape(leaf.shape) == leaf.shape:
        return None, leaf
    return transform, np.nan_to_num(np.array(transform.inv(jnp.array(leaf))), posinf=0, neginf=0)
