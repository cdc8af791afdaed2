"""The groups' effects after pooling across groups: their best linear estimates, draw by draw."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pooling._coordinates import spreads_of
from jaxel.equations._mixed_model import EffectBlocks, inwards, outwards, with_residual
from jaxel.results.files._packing import register
from jaxel.results.groups._groups import Conditional, few_at_a_time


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

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        sds = [np.zeros((len(points), sum(sizes))) for sizes in self.blocks]
        matrices = [np.tile(np.eye(sum(sizes)), (len(points), 1, 1)) for sizes in self.blocks]
        spreads = points[:, 0, self.coefficients.size : -1].T
        for (factor, row, column, _), values in zip(spreads_of(self.blocks), spreads, strict=True):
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
