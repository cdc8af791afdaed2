"""The scores of the Gaussian mixed model, as equations that hold whatever the errors' shape.

A row of the data here is an innermost group, and holds the cross-products of its columns
`[Z, y, X]`, so its cost does not depend on its size. Going outwards, Woodbury's identity takes each
factor's effects into the products `Wᵀ V⁻¹ W`. Going back inwards gives each group's effects, given
all the rows of its outermost group. The method page derives both passes.

Matrices have their two axes first and the groups last, so that each product is a few passes along
the groups. An outer group's values stand in the place of its first innermost one, its *head*.

The functions take NumPy or JAX arrays. The chains trace them, and the host calls them for the
Gaussian fit, its calibration and the groups' effects. Each of those would be a program of its own
for every model, and compiling them would add far more to a first fit than NumPy takes to run them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxel.likelihood._equation import Equation
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import array_module, static

# For each factor from the outermost inwards, the sizes of its blocks of correlated effects.
EffectBlocks = tuple[tuple[int, ...], ...]
# The scores are differences of cross-products, which exceed them by about a group's size times the
# ratio of an effect's variance to the residual one. Beyond this factor, rounding passes a few
# hundredths of a score. Far beyond it the scores are noise about zero, which EL would favour.
MOST_CANCELLED = 2e14


class Level(NamedTuple):
    """One factor's groups, in units of the residual variance."""

    effects: slice  # its columns of Z
    before: Any  # the products, given the effects of this factor and of those outside it
    after: Any  # the products, given only the effects of the factors outside this one
    root: Any  # a square root of the effects' covariance, given those outside it and the rows
    log_determinant: Any  # what these effects add to that of V


class GroupEffects(NamedTuple):
    """The linear Bayes estimate of the effects on a group: its outer groups' and its own."""

    mean: Any  # (effects, 1, ...)
    root: Any  # (effects, effects, ...): of their covariance, in residual sds; block triangular


def times(a: Any, b: Any) -> Any:
    """The matrix product over the two leading axes."""
    return sum(a[:, k, None] * b[None, k] for k in range(len(b)))


def outwards(products: Any, roots: Sequence[Any], heads: Any) -> list[Level]:
    """The levels, outermost first.

    Args:
        products: Shaped (column, leading column, ..., group). The leading columns include Z's.
        roots: For each factor, a square root of its covariance over the residual variance.
        heads: Shaped (outer factor, group): the head of the group in which each one lies.
    """
    xp, levels = array_module(products, *roots), list[Level]()
    for depth, end in reversed(list(enumerate(accumulate(map(len, roots))))):
        span = slice(end - len(roots[depth]), end)
        gram, columns, log_determinant = products[span, span], list[Any](), 0.0
        # Each column of the root adds a term of rank one to V, so nothing is inverted.
        for k in range(len(roots[depth])):
            direction = roots[depth][:, k, None]
            pulled = times(gram, direction).swapaxes(0, 1)
            left = direction - sum(column * times(pulled, column) for column in columns)
            pivot = 1 + times(pulled, left)
            columns.append(left / xp.sqrt(pivot))
            log_determinant += xp.log(pivot[0, 0])
        root = xp.concatenate(columns, axis=1)
        taken = times(products[:, span], root)
        after = products - times(taken, taken[: products.shape[1]].swapaxes(0, 1))
        levels.insert(0, Level(span, products, after, root, log_determinant))
        if depth:
            products = summed_at(after, heads[depth - 1])
    return levels


def inwards(levels: Sequence[Level], heads: Any) -> tuple[list[tuple[Any, Any]], GroupEffects]:
    """For each factor `Zᵀ V⁻¹ r` and `Zᵀ V⁻¹ Z`, and the effects on each innermost group.

    The column after Z's must be the residual r.
    """
    xp = array_module(levels[0].after)
    residual = slice(levels[-1].effects.stop, levels[-1].effects.stop + 1)
    parts: list[tuple[Any, Any]] = []
    for depth, (span, before, after, root, _) in enumerate(levels):
        pull, information = after[span, residual], after[span, span]
        variance = times(root, root.swapaxes(0, 1))
        if not depth:
            effects = GroupEffects(times(variance, before[span, residual]), root)
        else:
            mean, spread = (part[..., heads[depth - 1]] for part in effects)
            outer = slice(span.start)
            shared = times(after[span, outer], spread)
            pull = pull - times(after[span, outer], mean)
            information = information - times(shared, shared.swapaxes(0, 1))
            left = before[span, residual] - times(before[span, outer], mean)
            follows = -times(variance, times(before[span, outer], spread))
            rows = (spread, xp.zeros_like(follows).swapaxes(0, 1)), (follows, root)
            effects = GroupEffects(
                xp.concatenate([mean, times(variance, left)]),
                xp.concatenate([xp.concatenate(row, axis=1) for row in rows]),
            )
        parts.append((pull, information))
    return parts, effects


def with_residual(products: Any, effects: int, beta: Any) -> Any:
    """From the products of `[Z, y, X]`, those of `[Z, r, X]` with `[Z, r]`, r being y - X beta."""
    xp, first = array_module(products, beta), effects + 1
    of_r = products[:, effects] - times(products[:, first:], beta[:, None])[:, 0]
    square = of_r[effects] - (of_r[first:] * beta).sum(axis=0)
    of_z = xp.broadcast_to(products[:, :effects], (len(products), effects, *square.shape))
    row = xp.concatenate([of_r[:effects], square[None]])
    whole = xp.concatenate([of_z, of_r[:, None]], axis=1)
    return xp.concatenate([whole[:effects], row[None], whole[first:]])


def without_residuals(data: dict[str, Any], blocks: EffectBlocks) -> dict[str, Any]:
    """The data of `MixedScores` with only Z's products.

    An sd's moment is then minus each group's information, `zᵀ V⁻¹ z`.
    """
    is_effect = np.arange(data["products"].shape[1]) < sum(map(sum, blocks))
    return data | {"products": data["products"] * np.outer(is_effect, is_effect)}


def roots_of(blocks: EffectBlocks, spreads: Any) -> list[Any]:
    """Each factor's Cholesky root, from each block's sds followed by its angles.

    The sine of an angle is a partial correlation, so any angles give a valid covariance.
    """
    xp, values, roots = array_module(spreads), iter(list(spreads)), []
    for sizes in blocks:
        rows: list[list[Any]] = []
        for size in sizes:
            start = len(rows)
            for count, left in enumerate([next(values) for _ in range(size)]):
                row = [0 * left] * sum(sizes)
                for column in range(start, start + count):
                    angle = next(values)
                    row[column], left = left * xp.sin(angle), left * xp.cos(angle)
                row[start + count] = left
                rows.append(row)
        roots.append(xp.stack([xp.stack(row) for row in rows]))
    return roots


def spread_entries(sizes: Sequence[int], matrix: Any) -> list[Any]:
    """The entries of one factor's matrix, in the order of its sds and angles."""
    entries = []
    for size, end in zip(sizes, accumulate(sizes), strict=True):
        entries += [matrix[i, i] for i in range(end - size, end)]
        entries += [matrix[i, j] for i in range(end - size, end) for j in range(end - size, i)]
    return entries


def count_spreads(blocks: EffectBlocks) -> int:
    """The number of sds and correlations."""
    return sum(size * (size + 1) // 2 for sizes in blocks for size in sizes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MixedScores(Equation):
    """The scores, as moments of the flat parameter: sds and angles, the log residual sd, and beta.

    The data are `products`, `size`, `heads`, and `place`, each group's own position. Summed over an
    outermost group, the moments are an invertible linear map of its scores, and so have the same
    EL.
    """

    blocks: EffectBlocks = static(())

    def columns(self, data: PyTree, flat: Any) -> Any:
        """The moments, shaped (equation, group), in the order of the parameter.

        Where rounding would spoil them one is NaN, which puts the parameter outside the support.
        """
        xp, count = array_module(flat, *data.values()), count_spreads(self.blocks)
        sd, effects = xp.exp(flat[count]), sum(map(sum, self.blocks))
        products, heads = xp.moveaxis(data["products"], 0, -1), data["heads"].T
        # Padding repeats real groups, which must not count twice in their outer ones.
        if len(heads):
            products = products * (data["place"] == xp.arange(len(data["place"])))
        products = with_residual(products, effects, flat[count + 1 :, None])
        roots = [root / sd for root in roots_of(self.blocks, flat[:count, None])]
        levels = outwards(products, roots, heads)
        moments = []
        for sizes, (pull, information) in zip(self.blocks, inwards(levels, heads)[0], strict=True):
            score = times(pull, pull.swapaxes(0, 1)) / sd**2 - information
            moments += spread_entries(sizes, score)
        whole = levels[0].after[effects:, effects]
        cancelled = sum(
            (root**2).sum(axis=1)[k] * level.before[level.effects, level.effects][k, k]
            for root, level in zip(roots, levels, strict=True)
            for k in range(len(root))
        )
        of_residual = whole[0] / sd**2 - data["size"]
        moments.append(xp.where(xp.real(cancelled) < MOST_CANCELLED, of_residual, np.nan))
        return xp.concatenate([xp.stack(moments), whole[1:]])

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        return Dense(self.columns(jax.tree.map(jnp.asarray, data), jnp.concatenate(theta)))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> PyTree:
        """Given the variances, the coefficients' MCELE is weighted generalised least squares."""

        def totals(beta: Array) -> Array:
            return self.matrix(data, theta1, beta).columns[len(theta1) :] @ weights

        return guess - jnp.linalg.solve(jax.jacfwd(totals)(guess), totals(guess))

    @property
    def is_smooth(self) -> bool:
        return True


def summed_at(values: Any, places: Any) -> Any:
    if array_module(values, places) is jnp:
        return jnp.zeros_like(values).at[..., places].add(values)
    sums = np.zeros_like(values)
    np.add.at(sums.T, places, values.T)
    return sums
