"""Each unit's share of the information, and what follows from it: CR2, and degrees of freedom.

In *standard* coordinates the information is the identity, and unit c's share of it is a matrix
`H_c`. That is held as at most `size` orthogonal rows, whose outer products sum to it. So memory is
linear in the data's rows, whatever the size of a cluster.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxel.runtime._placement import require_memory

# Information below this share of the greatest is rounding, and a leverage this near 1 is 1.
ROUNDING = 1e-12
# Directions share their degrees of freedom if the logs of their mean leverages are about this near.
SIMILAR = 0.5
# The entries of the arrays that one batch of contrasts may fill: 32 MB each.
BATCH_ENTRIES = 2**22


class Leverages:
    """The shares of units whose information is the sum of their `rows`' outer products.

    `counts` says how many identical units each stands for. Only the rows that are `is_random`
    vary from sample to sample, as those of a fully sampled stratum do not.

    Attributes:
        root: From standard coordinates to the model's. Directions with no information are left out.
        inverse: From the model's coordinates to standard ones.
        count: The number of units with any information.
        is_saturated: Whether one unit alone determines a direction, and so leaves it no residual.
            Such directions get no correction, and cost no degrees of freedom.
    """

    def __init__(
        self,
        rows: Float[np.ndarray, "rows coordinates"],
        units: Int[np.ndarray, " rows"],
        counts: Float[np.ndarray, " units"],
        is_random: Bool[np.ndarray, " rows"],
    ) -> None:
        information = (rows.T * counts[units]) @ rows
        sizes = np.sqrt(np.diag(information))
        sizes[sizes == 0] = 1
        values, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
        is_informed = values > ROUNDING * values[-1]
        self.root = axes[:, is_informed] / np.sqrt(values[is_informed]) / sizes[:, None]
        self.inverse = self.root.T @ information

        rows, units = _orthogonal_rows(rows[is_random] @ self.root, units[is_random])
        leverage = np.einsum("ij,ij->i", rows, rows)
        self.count = int(np.count_nonzero(np.bincount(units, leverage)))
        self.is_saturated = bool(leverage.max() > 1 - ROUNDING)
        if self.is_saturated:
            rows, units, leverage = (x[leverage <= 1 - ROUNDING] for x in (rows, units, leverage))
        self._rows, self._units, self._leverage = rows, units, leverage
        self._starts = np.flatnonzero(np.diff(units, prepend=-1))
        self._row_counts, self._counts = counts[units], counts[units[self._starts]]
        # The sum of the squares of the `H_c`: in each direction, the mean leverage of its units.
        self.mean_leverage = (rows.T * (self._row_counts * leverage)) @ rows

    def corrected(self, influence: Float[np.ndarray, "units sets coordinates"]) -> np.ndarray:
        """The units' influence, each times `(I - H_c)^(-1/2)`.

        Its scatter is Bell and McCaffrey's CR2 covariance.
        """
        standard, rest = influence @ self.inverse.T, np.sqrt(1 - self._leverage)
        along = np.einsum("isj,ij->is", standard[self._units], self._rows)
        added = (along / (rest * (1 + rest))[:, None])[..., None] * self._rows[:, None]
        standard[self._units[self._starts]] += self._by_unit(added)
        return standard @ self.root.T

    def shares_of(self, steps: Float[np.ndarray, "sets coordinates"], units: int) -> np.ndarray:
        """Each unit's `H_c` times the steps, shaped (unit, set, coordinate)."""
        along = self._rows @ (self.inverse @ steps.T)
        shares = np.zeros((units, len(steps), self._rows.shape[1]))
        shares[self._units[self._starts]] = self._by_unit(along[..., None] * self._rows[:, None])
        return (shares.reshape(-1, shares.shape[2]) @ self.root.T).reshape(units, *steps.shape)

    def degrees(self, slopes: Float[np.ndarray, "sets restrictions coordinates"]) -> np.ndarray:
        """The degrees of freedom of the corrected covariance of each set of contrasts.

        For one contrast they are Satterthwaite's, and for several those of the nearest Wishart
        distribution (Tipton and Pustejovsky, 2015).
        """
        (rows, size), width = self._rows.shape, slopes.shape[1]
        entries = (rows + width * size) * width * size
        require_memory(
            32 * entries,
            f"Calibrating a test of {width:,} restrictions",
            "Test fewer at once, or pass small_sample=False.",
        )
        batch = max(BATCH_ENTRIES // entries, 1)
        batches = np.split(slopes @ self.root, np.arange(batch, len(slopes), batch))
        return np.concatenate([*map(self._degrees, batches)])

    def reciprocal_degrees(self) -> Float[np.ndarray, "size size"]:
        """A matrix whose eigenvalues are one over the degrees of freedom along its eigenvectors.

        Those are the mean leverage's, which no recoding of the terms changes. Where eigenvalues
        tie, the eigenvectors are arbitrary. So each direction gets the mean of Satterthwaite's
        reciprocal over contrasts drawn from the directions with a similar leverage.
        """
        leverages, axes = np.linalg.eigh(self.mean_leverage)
        along = self._rows @ axes
        diagonals = self._by_unit(along**2)
        fourth = (diagonals.T * self._counts) @ diagonals
        # The squares of the entries of `H_c` are sums over pairs of the unit's rows.
        for lag in range(np.diff(self._starts, append=len(along)).max()):
            first = np.flatnonzero(self._units[lag:] == self._units[: len(along) - lag])
            products = along[first] * along[first + lag]
            fourth += (4 if lag else 2) * (products.T * self._row_counts[first]) @ products
        logs = np.log(leverages.clip(ROUNDING))
        kernel = np.exp(-(((logs[:, None] - logs) / SIMILAR) ** 2))
        lengths = kernel.sum(axis=1) ** 2 + 2 * np.sum(kernel**2, axis=1)
        return axes * (np.sum(kernel @ fourth * kernel, axis=1) / lengths) @ axes.T

    def _degrees(self, contrasts: Float[np.ndarray, "sets restrictions size"]) -> np.ndarray:
        sets, width, size = contrasts.shape
        along = (self._rows @ contrasts.reshape(-1, size).T).reshape(-1, sets, width)
        # Rescale each set, so that the expected value of its covariance is the identity.
        weighted = np.moveaxis(along * np.sqrt(self._row_counts)[:, None, None], 0, -1)
        values, axes = np.linalg.eigh(weighted @ weighted.mT)
        is_informed = values[:, 0] > 0
        axes /= np.sqrt(np.where(is_informed[:, None], values, 1))[:, None]
        along = (along.swapaxes(0, 1) @ axes).swapaxes(0, 1)

        def squares(along: np.ndarray) -> np.ndarray:
            shares = self._by_unit(along[..., None] * along[:, :, None])
            return self._counts @ (np.einsum("uskk->us", shares) ** 2 + np.sum(shares**2, (2, 3)))

        # Two units' corrected residuals have the covariance `-pulls[c] @ pulls[d].T`.
        raised = along / np.sqrt(1 - self._leverage)[:, None, None]
        pulls = self._by_unit(raised[..., None] * self._rows[:, None, None])
        pulls = np.moveaxis(pulls.reshape(len(pulls), sets, -1), 0, -1) * np.sqrt(self._counts)
        gram = (pulls @ pulls.mT).reshape(sets, width, size, width, size)
        variance = squares(along) - squares(raised * np.sqrt(self._leverage)[:, None, None])
        variance += np.sum(gram * (gram + gram.swapaxes(1, 3)), axis=(1, 2, 3, 4))
        # Near a leverage of 1 those terms cancel to rounding, and one unit leaves one degree.
        degrees = width * (width + 1) / np.where(variance > 0, variance, np.inf)
        return np.where(is_informed, np.maximum(degrees, 1), np.inf)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        is_one_each = len(self._starts) == len(values)
        return values if is_one_each else np.add.reduceat(values, self._starts)


def factor_rows(informations: Float[np.ndarray, "units size size"]) -> np.ndarray:
    """For each unit in turn, `size` rows whose outer products sum to its information.

    A negative part, which an observed information can have, is left out.
    """
    sizes = np.sqrt(np.abs(np.diag(informations.sum(axis=0))))
    sizes[sizes == 0] = 1
    values, axes = np.linalg.eigh((informations + informations.mT) / 2 / np.outer(sizes, sizes))
    return (axes.mT * np.sqrt(values.clip(0))[..., None] * sizes).reshape(-1, len(sizes))


def _orthogonal_rows(rows: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with the same sum of outer products in each unit, orthogonal and adjacent within it."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    starts, parts, owners = np.cumsum(sizes) - sizes, [], []
    for size in np.unique(sizes[sizes > 0]):
        members = np.flatnonzero(sizes == size)
        blocks = rows[order[starts[members, None] + np.arange(size)]]
        if size > 1:
            _, values, axes = np.linalg.svd(blocks, full_matrices=False)
            blocks = values[..., None] * axes
        parts.append(blocks.reshape(-1, rows.shape[1]))
        owners.append(members.repeat(blocks.shape[1]))
    return np.concatenate(parts), np.concatenate(owners)
