"""The working coordinates of a pooled model, and the sds and correlations that they stand for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.equations._mixed_model import EffectBlocks, count_spreads, roots_of, times
from jaxel.formulas.design._groups import Grouping
from jaxel.runtime._arrays import static

# The summary's name for the sd of the errors within groups.
RESIDUAL = "sd(residual)"
# The summary's name for the variance, beyond their law's, of counts or trials within groups.
DISPERSION = "dispersion"


class Spread(NamedTuple):
    """An sd, for which `row == column`, or a correlation."""

    factor: int
    row: int  # among that factor's effects
    column: int
    block: range

    @property
    def is_sd(self) -> bool:
        return self.row == self.column


def spreads_of(blocks: EffectBlocks) -> Iterator[Spread]:
    """In the order of the working coordinates, which is also that of the summary."""
    for factor, sizes in enumerate(blocks):
        for size, end in zip(sizes, accumulate(sizes), strict=True):
            block = range(end - size, end)
            yield from (Spread(factor, i, i, block) for i in block)
            yield from (Spread(factor, i, j, block) for i in block for j in range(block.start, i))


def with_dispersion(blocks: EffectBlocks, has_dispersion: bool) -> EffectBlocks:
    """A dispersion is the variance of each row's own effect, and so is held as one more sd."""
    return (*blocks, (1,)) if has_dispersion else blocks


def triangles_of(blocks: EffectBlocks, entries: np.ndarray) -> list[np.ndarray]:
    """Each factor's lower triangle, from the first `entries`, in the order of `spreads_of`."""
    triangles = [np.zeros((sum(sizes), sum(sizes)), entries.dtype) for sizes in blocks]
    for (factor, row, column, _), entry in zip(spreads_of(blocks), entries, strict=False):
        triangles[factor][row, column] = entry
    return triangles


def sds_and_angles(blocks: EffectBlocks, roots: Sequence[np.ndarray]) -> np.ndarray:
    """The inverse of `roots_of`, for lower triangular roots whose columns may have either sign."""
    roots, values = [root * np.where(np.diagonal(root).T < 0, -1, 1) for root in roots], []
    for factor, row, column, _ in spreads_of(blocks):
        entries = roots[factor][row]
        angle = np.arctan2(entries[column], np.linalg.norm(entries[column + 1 :], axis=0))
        values.append(np.linalg.norm(entries, axis=0) if row == column else angle)
    return np.array(values)


def users_roots(
    blocks: EffectBlocks, spreads: Float[np.ndarray, "points spreads"]
) -> list[Float[np.ndarray, "points 1 effects effects"]]:
    """From the user's sds and correlations, a root of each factor's covariance."""
    sds = [np.zeros((len(spreads), sum(sizes))) for sizes in blocks]
    matrices = [np.tile(np.eye(sum(sizes)), (len(spreads), 1, 1)) for sizes in blocks]
    for (factor, row, column, _), values in zip(spreads_of(blocks), spreads.T, strict=False):
        if row == column:
            sds[factor][:, row] = values
        else:
            matrices[factor][:, row, column] = matrices[factor][:, column, row] = values
    # Unlike Cholesky's, this root exists where a correlation is ±1.
    pairs = zip(sds, map(np.linalg.eigh, matrices), strict=True)
    return [
        (sd[..., None] * axes * np.sqrt(values.clip(0))[:, None])[:, None]
        for sd, (values, axes) in pairs
    ]


def spread_names(groupings: Sequence[Grouping]) -> list[str]:
    names = []
    for factor, row, column, _ in spreads_of(tuple(grouping.blocks for grouping in groupings)):
        name, columns = groupings[factor].name, groupings[factor].columns
        pair = f"{columns[column]}, {columns[row]}"
        names.append(f"sd({columns[row]} | {name})" if row == column else f"cor({pair} | {name})")
    return names


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PooledCoordinates:
    """The flat vector holds sds and angles, any log residual sd, and then the coefficients.

    The user's parameter has the coefficients first. Sampling the sds themselves, and not their
    logarithms, makes zero an ordinary edge of the posterior.
    """

    coefficients: AffineCoordinates
    # For each factor: from working effects to the user's, in units of `scale`.
    bases: list[Float[np.ndarray, "effects effects"]]
    scale: Float[np.ndarray, ""]  # the response's working unit
    blocks: EffectBlocks = static(())
    has_residual: bool = static(True)
    has_dispersion: bool = static(False)  # as the last of the blocks, whose square the user sees

    @property
    def spread_count(self) -> int:
        """How many sds and correlations there are, which is also the first coefficient's place."""
        return count_spreads(self.blocks) + self.has_residual

    @property
    def size(self) -> int:
        return self.spread_count + self.coefficients.size

    def spreads(self, flat: np.ndarray) -> np.ndarray:
        """The user's sds and correlations, on a last axis."""
        return np.stack(self.each_spread(flat), axis=-1)

    def each_spread(self, flat: Any) -> list[Any]:
        """`spreads` one by one, by arithmetic alone, so that a prior can trace it."""
        count = count_spreads(self.blocks)
        roots = roots_of(self.blocks, [flat[..., place] for place in range(count)])
        return self.spreads_from(roots, flat[..., count])

    def spreads_from(self, roots: list[Any], log_sd: Any) -> list[Any]:
        """`each_spread`, from any roots of the working covariances, with their own two axes first.

        The correlation with an effect whose sd is 0 is 0.
        """
        roots = [
            times(basis.reshape(basis.shape + (1,) * log_sd.ndim), root)
            for basis, root in zip(self.bases, roots, strict=True)
        ]
        values = []
        for factor, row, column, _ in spreads_of(self.blocks):
            one, other = roots[factor][row], roots[factor][column]
            sd, other_sd = (one**2).sum(axis=0) ** 0.5, (other**2).sum(axis=0) ** 0.5
            correlation = (one * other).sum(axis=0) / (sd * other_sd + (sd * other_sd == 0))
            values.append(self.scale * sd if row == column else correlation.clip(-1, 1))
        if self.has_dispersion:
            values[-1] = values[-1] ** 2
        if self.has_residual:
            values.append(self.scale * np.e**log_sd)
        return values

    def folded(self, flat: np.ndarray) -> np.ndarray:
        """The same parameter with no negative sd, and its angles within ±π/2."""
        count = count_spreads(self.blocks)
        spreads = sds_and_angles(self.blocks, roots_of(self.blocks, flat[:count]))
        return np.append(spreads, flat[count:])

    def unflatten(self, flat: np.ndarray) -> np.ndarray:
        beta = self.coefficients.unflatten(flat[..., self.spread_count :])
        spreads = self.spreads(flat).reshape(*beta.shape[:-1], -1)
        return np.concatenate([beta, spreads], axis=-1)


def standardising_basis(grouping: Grouping, shares: np.ndarray, is_centred: bool) -> np.ndarray:
    """B such that `Z @ B` has columns of unit size, and slopes centred beside their intercept.

    Centring changes no model of correlated effects. Without it a slope on the year has a
    correlation of nearly -1 with the intercept, which stands at the year 0.
    """
    basis = np.eye(len(grouping.columns))
    for _, row, column, _ in spreads_of((grouping.blocks,)):
        if is_centred and row != column and grouping.columns[column] == "Intercept":
            basis[column, row] = -shares @ grouping.Z[:, row]
    largest = np.abs(columns := grouping.Z @ basis).max(axis=0)
    if (is_flat := largest <= 1e-12 * np.abs(grouping.Z).max(axis=0)).any():
        raise ValueError(
            f"{grouping.columns[is_flat.argmax()]} has one value in every row, so it has no effect "
            f"to vary by {grouping.name}. Take it out of that term."
        )
    return basis / (largest * np.sqrt(shares @ (columns / largest) ** 2))
