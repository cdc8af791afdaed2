"""The groups' effects under a link: their mean and covariance given the rows, draw by draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pooling._coordinates import (
    PooledCoordinates,
    sds_and_angles,
    users_roots,
    with_dispersion,
)
from jaxel.analysis.pooling._linearised_link import linearised_link
from jaxel.analysis.pooling._marginal_likelihood import integral_of
from jaxel.analysis.pooling._route import GroupScores
from jaxel.equations._marginal_scores import LEAST_VARIANCE, MarginalScores, Runs
from jaxel.equations._mixed_model import EffectBlocks
from jaxel.results._groups import Conditional
from jaxel.results.files._packing import register


@register("normal_effects")
@dataclass(kw_only=True, eq=False)
class NormalEffects:
    """The arrays of `MarginalScores` and `PooledCoordinates`, as a file holds them."""

    runs: dict[str, np.ndarray]
    link: str
    blocks: EffectBlocks
    has_dispersion: bool
    nodes: int
    basis: np.ndarray
    coefficients: AffineCoordinates

    @property
    def _scores(self) -> MarginalScores:
        return MarginalScores(self.link, self.blocks, self.has_dispersion, self.nodes)

    def equations(self, units: np.ndarray, _: Any = None) -> GroupScores:
        coordinates = PooledCoordinates(
            self.coefficients,
            [self.basis] + [np.eye(1)] * self.has_dispersion,
            np.ones(()),
            with_dispersion(self.blocks, self.has_dispersion),
            has_residual=False,
            has_dispersion=self.has_dispersion,
        )
        return GroupScores(self._scores, Runs(**self.runs), units, coordinates, linearised_link)

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        return users_roots(self.blocks, points[:, 0, self.coefficients.size :])

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        runs, size = Runs(**self.runs), len(self.basis)
        runs = runs.take(np.isin(np.cumsum(runs.back == 0) - 1, leaves))
        means = integral_of(self._scores, runs, self._flat(points), of_effects=True).means
        means = np.moveaxis(means[..., runs.back == 0], 0, -1)
        mean, products = means[..., :size], means[..., size:].reshape(*means.shape[:2], size, size)
        values, axes = np.linalg.eigh(products - mean[..., None] * mean[..., None, :])
        root = self.basis @ axes * np.sqrt(values.clip(0))[..., None, :]
        return Conditional((mean @ self.basis.T)[:, None], root[:, None])

    def _flat(self, points: np.ndarray) -> np.ndarray:
        """From a result's coefficients, flat parameters shaped (size, point)."""
        root = np.linalg.solve(self.basis, self.roots(points)[0][:, 0])
        root = np.linalg.cholesky(root @ root.mT + LEAST_VARIANCE**1.5 * np.eye(len(self.basis)))
        spreads = sds_and_angles(self.blocks, [np.moveaxis(root, 0, -1)])
        dispersion = [np.sqrt(points[:, 0, -1].clip(0))] * self.has_dispersion
        beta = self.coefficients.flatten(points[:, 0, : self.coefficients.size])
        return np.vstack([spreads, *dispersion, beta.T])
