"""The groups' effects after pooling across groups: their best linear estimates, draw by draw."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pooling._coordinates import PooledCoordinates, users_roots
from jaxel.analysis.pooling._linearised import linearised_groups
from jaxel.analysis.pooling._route import GroupScores
from jaxel.equations._mixed_model import EffectBlocks, MixedScores, inwards, outwards, with_residual
from jaxel.results._groups import Conditional, few_at_a_time
from jaxel.results.files._packing import register


@register("linear_bayes")
@dataclass(kw_only=True, eq=False)
class LinearBayes:
    """The arrays of `MixedScores` and `PooledCoordinates`, as a file holds them."""

    products: np.ndarray
    heads: np.ndarray
    blocks: EffectBlocks
    bases: list[np.ndarray]
    scale: float
    coefficients: AffineCoordinates

    def equations(self, units: np.ndarray, size: np.ndarray) -> GroupScores:
        """`size` holds the innermost groups' numbers of rows."""
        data = {"products": self.products, "heads": self.heads}
        data |= {"size": size, "place": np.arange(len(units))}
        scale = np.asarray(self.scale)
        coordinates = PooledCoordinates(self.coefficients, self.bases, scale, self.blocks)
        return GroupScores(MixedScores(self.blocks), data, units, coordinates, linearised_groups)

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        return users_roots(self.blocks, points[:, 0, self.coefficients.size :])

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        # A group's effects depend on all the rows of its outermost group.
        kept = leaves
        if self.heads.size:
            kept = np.flatnonzero(np.isin(self.heads[:, 0], self.heads[leaves, 0]))
        parts = few_at_a_time(len(points), len(kept) * self.products[0].size)
        found = [self._given(points[part], leaves, kept) for part in parts]
        return Conditional(*map(np.concatenate, zip(*found, strict=True)))

    def _given(self, points: np.ndarray, leaves: np.ndarray, kept: np.ndarray) -> Conditional:
        heads, places = np.searchsorted(kept, self.heads[kept].T), np.searchsorted(kept, leaves)
        beta = self.coefficients.flatten(points[:, 0, : self.coefficients.size]).T
        residual_sd = points[:, 0, -1, None, None]
        roots = [
            np.moveaxis(np.linalg.solve(basis, root[:, 0] / residual_sd), 0, -1)[..., None]
            for basis, root in zip(self.bases, self.roots(points), strict=True)
        ]
        # Only the equations need the rows of X.
        products = np.moveaxis(self.products[kept], 0, -1)[:, :, None]
        size = sum(map(len, roots))
        products = with_residual(products, size, beta[..., None])[: size + 1]
        mean, root = inwards(outwards(products, roots, heads), heads)[1]
        basis = block_diag(*self.bases)
        mean = self.scale * np.einsum("ab,bpg->pga", basis, mean[:, 0][..., places])
        root = residual_sd[..., None] * np.einsum("ab,bcpg->pgac", basis, root[..., places])
        return Conditional(mean[:, None], root[:, None])
