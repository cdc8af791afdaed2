"""The models among which a reversible jump moves, and the paper's priors on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

Included = Bool[Array, " terms"]
Beta = Float[Array, " columns"]

# The paper's Beta prior on the chance that a term is in.
INCLUSION_BETA = 2.0, 7.0
# The shape and scale of the paper's inverse gamma prior on the coefficients' Laplace scale.
LAPLACE_SCALE_GAMMA = 5.0, 5.0
# The shape and scale of its inverse gamma prior on the variance.
VARIANCE_GAMMA = 0.1, 0.1


class ModelPosition(NamedTuple):
    """A model and its parameters, in a shape that is the same for all models.

    Attributes:
        included: For each term, whether it is in the model.
        beta: A coefficient for each column, zero where its term is out. An intercept comes first.
        variance: The residual variance; `None` except in linear regression.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.ModelPosition(jnp.array([True, False]), jnp.array([0.5, 0.0]), 1.0).variance
        1.0
    """

    included: Any  # JAX arrays in a kernel, and NumPy arrays in a result
    beta: Any
    variance: Any = None


class ModelSpace(NamedTuple):
    """Which columns make each term, and which sets of terms are models.

    A column in no term is in every model. A term neither selectable nor kept is in none.
    """

    membership: Bool[Array, "terms columns"]
    bundles: Bool[Array, "bundles terms"]  # terms that one jump adds or drops; the last is empty
    slots: Int[Array, "bundles width"]  # a bundle's columns, padded out of range
    selectable: Included
    kept: Included
    needs: Bool[Array, "terms terms"]  # whether the row's term needs the column's

    def selected_columns(self, included: Included) -> Bool[Array, " columns"]:
        return (included[:, None] & self.membership).any(axis=0)

    def columns(self, included: Included) -> Bool[Array, " columns"]:
        return self.selected_columns(included) | ~self.membership.any(axis=0)

    def holds(self, included: Included) -> Bool[Array, ""]:
        is_free = self.selectable | (included == self.kept)
        return is_free.all() & ~(included[:, None] & self.needs & ~included).any()

    def can_flip(self, included: Included, bundle: Included) -> Bool[Array, ""]:
        """Whether adding all of `bundle`, or dropping all of it, leads to a model."""
        # A birth and a death together would be undone in the other order.
        is_whole = ~(bundle & included).any() | ~(bundle & ~included).any()
        return is_whole & self.holds(included ^ bundle)


def build_space(columns: int, intercept: bool, terms: Any, keep: Any, needs: Any) -> ModelSpace:
    """The space of `reversible_jump`'s arguments of the same names."""
    labels = np.arange(columns) if terms is None else np.asarray(terms)
    count = len(np.unique(labels))
    if labels.shape != (columns,) or set(labels.tolist()) != set(range(count)):
        raise ValueError(
            f"`terms` is {labels.tolist()}: give each of the {columns} columns the number of its "
            "term, counting from 0 with no gaps."
        )
    membership = np.pad(labels == np.arange(count)[:, None], ((0, 0), (int(intercept), 0)))
    kept, needed = np.zeros(count, bool), np.zeros((count, count), bool)
    for term, others in (needs or {}).items():
        needed[_numbers("needs", [term], count), _numbers("needs", others, count)] = True
    kept[_numbers("keep", keep, count)] = True
    for _ in range(count):  # what a kept term needs is kept too
        kept |= needed[kept].any(axis=0)

    bundles = _bundles(needed & ~kept)
    columns_of = bundles @ membership
    slots = np.full((len(bundles), columns_of.sum(axis=1).max()), membership.shape[1], np.int32)
    for bundle, has_column in enumerate(columns_of):
        slots[bundle, : has_column.sum()] = np.flatnonzero(has_column)
    return ModelSpace(*jax.device_put((membership, bundles, slots, ~kept, kept, needed)))


def _bundles(needs: np.ndarray) -> np.ndarray:
    """Each term alone, with each term that it needs, and with them all; then no term.

    Without these an interaction could enter only by way of main effects that explain nothing.
    """
    alone = np.eye(len(needs), dtype=bool)
    pairs = [alone[term] | alone[other] for term, other in zip(*np.nonzero(needs), strict=True)]
    whole = (alone | needs)[needs.sum(axis=1) > 1]
    return np.array([*alone, *pairs, *whole, np.zeros(len(needs), bool)])


def _numbers(name: str, values: Any, count: int) -> np.ndarray:
    numbers = np.asarray(values).ravel()
    if numbers.size and (numbers.dtype.kind not in "iu" or not set(numbers) <= set(range(count))):
        raise ValueError(f"`{name}` holds {values}: give numbers of terms, from 0 to {count - 1}.")
    return numbers.astype(int)


def beta_binomial(included: Included, selectable: Included) -> Float[Array, ""]:
    """Each selectable term is in with one probability, whose Beta prior is integrated out."""
    a, b = INCLUSION_BETA
    size, candidates = jnp.sum(included & selectable), jnp.sum(selectable)
    log_beta = gammaln(a + size) + gammaln(b + candidates - size) - gammaln(a + b + candidates)
    return log_beta - gammaln(a) - gammaln(b) + gammaln(a + b)


def laplace_mixture(beta: Beta, is_in: Bool[Array, " columns"]) -> Float[Array, ""]:
    """Laplace coefficients with one scale, whose inverse gamma prior is integrated out."""
    shape, scale = LAPLACE_SCALE_GAMMA
    size, norm = jnp.sum(is_in, dtype=beta.dtype), jnp.sum(jnp.abs(beta), where=is_in)
    constant = gammaln(shape + size) - gammaln(shape) - size * jnp.log(2 * scale)
    return constant - (shape + size) * jnp.log1p(norm / scale)


def inverse_gamma(variance: Float[Array, ""]) -> Float[Array, ""]:
    shape, scale = VARIANCE_GAMMA
    return shape * jnp.log(scale / variance) - gammaln(shape) - jnp.log(variance) - scale / variance
