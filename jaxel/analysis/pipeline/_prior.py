"""A prior and constraints on any parameter, as a density of its working coordinates."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxel.analysis.pipeline._coordinates import AffineCoordinates, TreeCoordinates
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.likelihood._layout import Layout
from jaxel.results._posterior import named_leaves
from jaxel.runtime.compiling._modules import unknowns_of

# The search for modes also starts from this many draws of the prior.
PRIOR_DRAWS = 16
# The name by which a user asks for a flat prior, and the header's word for it.
FLAT = "flat"


class PriorKind(Enum):
    """What is known of a prior's integral, which decides propriety and the evidence."""

    FLAT = auto()  # in every parameter
    PARTLY_FLAT = auto()
    NORMALISED = auto()
    UNKNOWN = auto()  # a user's function, or a density that constraints have cut

    @property
    def is_improper(self) -> bool:
        return self in (PriorKind.FLAT, PriorKind.PARTLY_FLAT)


class Prior(NamedTuple):
    """A prior on the working coordinates."""

    logdensity: Callable[[Array], Array]  # a pytree
    kind: PriorKind
    words: str  # for the result's header alone
    draws: np.ndarray | None = None


def read_prior(
    prior: Any, constraints: Any, guess: PyTree, notes: list[str]
) -> tuple[Prior, TreeCoordinates, np.ndarray]:
    """The prior, its coordinates, and the guess in them, moved into the prior's support.

    `prior` is None, a function, or NumPyro distributions. Call it inside a float64 scope.
    """
    layout, flat = Layout.of(guess)
    theta = layout.unknowns(flat)
    function = prior if callable(prior) and not is_distribution(prior) else None
    distributions = _for_each_leaf(None if function else prior, theta, "logprior_fn")
    sets = [
        _as_constraint(constraint)
        for constraint in _for_each_leaf(constraints, theta, "constraints")
    ]
    free, transforms = [], []
    for leaf, distribution, given in zip(jax.tree.leaves(theta), distributions, sets, strict=True):
        _require_fitting(distribution, leaf)
        support = given if given is not None else getattr(distribution, "support", None)
        transform, value = _free_value(support, leaf)
        transforms.append(transform)
        free.append(value)

    free_layout, flat = Layout.of(jax.tree.unflatten(layout.structure, free))
    coordinates = TreeCoordinates(free_layout, transforms)
    density = traced(partial(_logdensity, function, distributions, sets), theta, notes=notes)
    is_constrained = any(constraint is not None for constraint in sets)
    if function or is_constrained:
        kind = PriorKind.UNKNOWN
    elif all(distribution is None for distribution in distributions):
        kind = PriorKind.FLAT
    else:
        kind = PriorKind.PARTLY_FLAT if any(map(_is_flat, distributions)) else PriorKind.NORMALISED
    words = _words(function or prior, distributions, theta)
    read = Prior(
        Partial(in_coordinates, density, coordinates),
        kind,
        words + ", within the constraints" * is_constrained,
        _draws(distributions, transforms, free),
    )
    return read, coordinates, flat


def in_coordinates(
    logdensity: Callable, coordinates: TreeCoordinates | AffineCoordinates, flat: Array
) -> Array:
    return logdensity(coordinates.unflatten(flat)) + coordinates.log_jacobian(flat)


def _logdensity(function: Callable | None, distributions: list, sets: list, theta: PyTree) -> Array:
    total, is_allowed = jnp.zeros(()), jnp.asarray(True)
    leaves = jax.tree.leaves(unknowns_of(theta))
    for leaf, distribution, given in zip(leaves, distributions, sets, strict=True):
        if given is not None:
            is_allowed &= given.check(leaf).all()
        if distribution is not None:
            is_inside = distribution.support.check(leaf).all()
            safe = jnp.where(is_inside, leaf, distribution.support.feasible_like(leaf))
            total, is_allowed = total + distribution.log_prob(safe).sum(), is_allowed & is_inside
    if function is not None:
        if jnp.size(value := function(theta)) != 1:
            raise ValueError(
                f"`logprior_fn` returned shape {jnp.shape(value)}: sum the log densities to a "
                "single number."
            )
        total += jnp.reshape(value, ())
    return jnp.where(is_allowed, total, -jnp.inf)


def _is_flat(distribution: Any) -> bool:
    if distribution is None:
        return True
    from numpyro.distributions import ImproperUniform

    return isinstance(distribution, ImproperUniform)


def _draws(distributions: list, transforms: list, guesses: list[np.ndarray]) -> np.ndarray | None:
    """Draws of the prior as flat vectors.

    A part whose prior cannot be drawn from keeps its guess.
    """

    def of_leaf(number: int, distribution: Any, transform: Any, guess: np.ndarray) -> np.ndarray:
        shape = PRIOR_DRAWS, *guess.shape
        if not _is_flat(distribution) and transform is None:
            batch = shape[: len(shape) - len(distribution.event_shape)]
            try:
                drawn = np.asarray(distribution.expand(batch).sample(jax.random.key(number)), float)
                guess = np.where(np.isfinite(drawn), drawn, guess)
            except NotImplementedError:
                pass
        return np.broadcast_to(guess, shape).reshape(PRIOR_DRAWS, math.prod(shape[1:]))

    if all(map(_is_flat, distributions)):
        return None
    parts = enumerate(zip(distributions, transforms, guesses, strict=True))
    return np.concatenate([of_leaf(number, *part) for number, part in parts], axis=1)


def _words(prior: Any, distributions: list, theta: PyTree) -> str:
    if prior is None or is_distribution(prior):
        return describe_distribution(prior)
    if callable(prior):
        name = getattr(prior, "__name__", "")
        return f"your function {name}" if name.isidentifier() else "your function"
    pairs = zip(named_leaves(theta), distributions, strict=True)
    return "; ".join(
        f"{name} ~ {describe_distribution(distribution)}" for name, distribution in pairs
    )


def describe_distribution(distribution: Any) -> str:
    """A NumPyro distribution as a user would write it, such as `Normal(0, 10)`."""
    if distribution is None:
        return FLAT
    inner = getattr(distribution, "base_dist", None)
    names = [name for name in distribution.arg_constraints if name in vars(distribution)]
    if inner is not None and not names:
        is_reshaped = type(distribution).__name__ in ("ExpandedDistribution", "Independent")
        return describe_distribution(inner) if is_reshaped else type(distribution).__name__

    def number(values: Any) -> str:
        distinct = np.unique(np.asarray(values))
        return f"{distinct[0]:.6g}" if len(distinct) == 1 else "..."

    arguments = [number(getattr(distribution, name)) for name in names]
    if "Truncated" in type(distribution).__name__ and inner is not None:
        arguments.insert(0, describe_distribution(inner))
    return f"{type(distribution).__name__}({', '.join(arguments)})"


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob")


def _for_each_leaf(given: Any, theta: PyTree, name: str) -> list[Any]:
    """One entry of `given` for each leaf of theta.

    An entry may cover a whole branch, and a dict may leave keys out.
    """
    if given is None or isinstance(given, str) or is_distribution(given) or callable(given):
        return [given] * len(jax.tree.leaves(theta))
    if isinstance(given, dict) and isinstance(theta, dict) and given.keys() <= theta.keys():
        given = {key: given.get(key) for key in theta}
    elif isinstance(given, list) and isinstance(theta, tuple):
        given = tuple(given)
    structure: Any  # JAX's stubs lack `flatten_up_to`
    parts, structure = jax.tree.flatten(given, is_leaf=lambda node: node is not given)
    try:
        if jax.tree_util.treedef_is_leaf(structure) and parts:
            raise ValueError
        pairs = zip(parts, structure.flatten_up_to(theta), strict=True)
    except ValueError:
        raise ValueError(
            f"`{name}` is {given!r}, which does not match the guess: give one NumPyro "
            f"{'constraint' if name == 'constraints' else 'distribution'} for all of it, or one "
            "for each of its parts, under the same keys."
        ) from None
    return [leaf for part, subtree in pairs for leaf in _for_each_leaf(part, subtree, name)]


def _as_constraint(given: Any) -> Any:
    if given is None:
        return None
    from numpyro.distributions import constraints

    constraint = getattr(constraints, given, None) if isinstance(given, str) else given
    if not isinstance(constraint, constraints.Constraint):
        raise ValueError(
            f'{given!r} is no constraint: use a name such as "positive" or "unit_interval", or one '
            "of numpyro.distributions.constraints."
        )
    return constraint


def _require_fitting(distribution: Any, leaf: np.ndarray) -> None:
    if distribution is None:
        return
    if not is_distribution(distribution) or distribution.support.is_discrete:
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
