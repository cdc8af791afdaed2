"""The totals of quantile moments, from the few rows near each line.

The other rows are taken to stay on their sides. That only shapes proposals, so it need not hold.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.matrices._products import matmul

# A row is near a line within this many standard errors of its fitted value.
NEAR = 4.5
# Rare groups' lines stray farther than their errors say, so the distance at which a row is near
# grows with this power of the row's length.
REACH_POWER = 1.5
# `z` is scaled so that its sums stay below this, where single precision adds whole numbers exactly.
EXACT_SUM = 2.0**23


class NearRows(NamedTuple):
    """A *point* holds each level's coefficients, in coordinates standard in the normal limit."""

    fit: Float[Array, "levels terms"]
    root: Float[Array, "levels terms terms"]  # of the coefficients' covariance
    inverse_root: Float[Array, "levels terms terms"]
    slopes: Float[Array, "terms levels near"]  # of the fitted values, in the point
    residuals: Float[Array, "levels near"]
    z: Float[Array, "levels near instruments"]  # whole numbers of `unit`, in single precision
    unit: Float[Array, ""]
    far_totals: Float[Array, "levels instruments"]  # the totals, were no near row below the line

    def point_of(self, coefficients: Any) -> Float[Array, "levels terms"]:
        return (self.inverse_root * (coefficients - self.fit)[:, None]).sum(axis=2)

    def coefficients_at(self, points: Float[Array, "levels points terms"]) -> Array:
        return self.fit[:, None] + matmul(points, self.root.mT)

    def residuals_at(self, point: Float[Array, "levels terms"]) -> Float[Array, "levels near"]:
        changes = point.T[:, :, None] * self.slopes
        return self.residuals - sum(changes[1:], changes[0])

    def totals(self, is_below: Bool[Array, "levels points near"]) -> Array:
        """The moments' totals at each of some points, from which near rows are below the line
        there.
        """
        sums = matmul(is_below.astype(self.z.dtype), self.z)
        return self.far_totals[:, None] + self.unit * sums


def near_rows(
    x: Float[np.ndarray, "rows terms"],
    z: Float[np.ndarray, "rows instruments"],
    y: Float[np.ndarray, " rows"],
    taus: Float[np.ndarray, " levels"],
    fits: Float[np.ndarray, "levels terms"],
    covariances: Float[np.ndarray, "levels terms terms"],
) -> NearRows | None:
    """The rows near each fitted line; None where ties leave some coefficient without a variance.

    `z` includes the rows' weights.
    """
    rows, terms = x.shape
    values, axes = np.linalg.eigh(covariances)
    if not (values[:, 0] > 1e-12 * values[:, -1]).all():
        return None
    # A symmetric root, so that a coordinate moves the same totals at every level.
    root = axes * values[:, None] ** 0.5 @ axes.mT

    # In the normal limit, so many rows lie near the median's line.
    near = min(int(NEAR * (padded_size(rows) * terms) ** 0.5), padded_size(rows))
    lengths = np.linalg.norm(x, axis=1) ** REACH_POWER + np.finfo(float).tiny
    residuals = y - fits @ x.T
    distances = np.where(z.any(axis=1), np.abs(residuals) / lengths, np.inf)
    nearest = np.argsort(distances, axis=1)[:, np.arange(near) % rows]
    near_z = z[nearest] * (np.arange(near) < rows)[:, None]
    # With exact sums, the totals depend on the point alone, and not on the way there.
    unit = np.abs(near_z).sum(axis=1).max() / EXACT_SUM
    near_z = np.round(near_z / unit)

    below = residuals < 0
    near_totals = unit * np.einsum("kn,kni->ki", np.take_along_axis(below, nearest, 1), near_z)
    parts: Any = (
        fits,
        root,
        np.linalg.inv(root),
        np.moveaxis(x[nearest] @ root, 2, 0).copy(),
        np.take_along_axis(residuals, nearest, 1),
        near_z.astype(np.float32),
        np.asarray(unit),
        (below - taus[:, None]) @ z - near_totals,
    )
    return NearRows(*parts)
