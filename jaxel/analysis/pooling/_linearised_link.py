"""The pooled fit under a link, as a sum of its groups' influence.

The scores and the whole information are the marginal likelihood's own. The coordinates, the groups'
shares of the information and REML's correction are the working model's, in which the dispersion
stands for the residual variance.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.analysis.pooling._coordinates import PooledCoordinates, spreads_of
from jaxel.analysis.pooling._linearised import (
    STEP,
    Chart,
    Expansion,
    gaussian_expansion,
    linearised_from,
)
from jaxel.analysis.pooling._marginal_fit import dispersion_reach, working_fit
from jaxel.analysis.pooling._marginal_likelihood import MarginalLikelihood
from jaxel.equations._marginal_scores import MarginalScores, Runs
from jaxel.equations._mixed_model import count_spreads, roots_of
from jaxel.inference.small_sample._small_sample import Linearised
from jaxel.likelihood._gmm import whitener
from jaxel.runtime._arrays import static

# Near an edge the likelihood need not curve downwards. In no direction is its information taken as
# less than this share of the working model's.
LEAST_INFORMATION = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinkChart:
    """`Chart`, whose residual variance is `(dispersion + noise) / unit`, or else 1."""

    working: Chart
    noise: Float[np.ndarray, ""]  # the dispersion that would double a typical row's variance
    unit: Float[np.ndarray, ""]
    has_dispersion: bool = static(False)

    def __call__(self, flat: Array) -> Array:
        count = count_spreads(self.working.blocks)
        if self.has_dispersion:
            log_sd = jnp.log((flat[count] ** 2 + self.noise) / self.unit) / 2
            return self.working(flat.at[count].set(log_sd))
        point = self.working(jnp.concatenate([flat[:count], 0 * flat[:1], flat[count:]]))
        return jnp.concatenate([point[:count], point[count + 1 :]])

    def scalars(self, coordinates: PooledCoordinates, points: np.ndarray) -> np.ndarray:
        """The user's parameter."""
        whole, count = self._whole(points), count_spreads(self.working.blocks)
        roots = self.working.roots(whole)
        roots += [self._root_of_dispersion(whole[..., count])[None, None]] * self.has_dispersion
        beta = coordinates.coefficients.unflatten(whole[..., count + 1 :])
        spreads = coordinates.spreads_from(roots, whole[..., count])
        return np.append(beta, np.stack(spreads, axis=-1), axis=-1)

    def flat(self, point: np.ndarray) -> np.ndarray:
        flat, count = self.working.flat(self._whole(point)), count_spreads(self.working.blocks)
        root = [self._root_of_dispersion(flat[count])] * self.has_dispersion
        return np.r_[flat[:count], root, flat[count + 1 :]]

    def _whole(self, points: np.ndarray) -> np.ndarray:
        count = count_spreads(self.working.blocks)
        return points if self.has_dispersion else np.insert(points, count, 0, axis=-1)

    def _root_of_dispersion(self, log_sd: np.ndarray) -> np.ndarray:
        variance: np.ndarray = np.exp(2 * log_sd)
        dispersion: np.ndarray = (self.unit * variance - self.noise).clip(0)
        return np.asarray(dispersion**0.5)


def linearised_link(
    scores: MarginalScores,
    runs: Runs,
    units: np.ndarray,
    coordinates: PooledCoordinates,
    fit: np.ndarray,
) -> Linearised:
    """`units` are those of the runs."""
    likelihood, count = MarginalLikelihood(scores, runs), count_spreads(scores.blocks)
    likelihood.touch(fit)
    working = gaussian_expansion(
        likelihood.working_model(),
        likelihood.units_of(units),
        scores.blocks,
        working_fit(likelihood, fit),
    )
    kept = np.flatnonzero(scores.has_dispersion | (np.arange(len(working.centre)) != count))
    inside, noise, unit = working.inside[kept], 0.0, 1.0
    if scores.has_dispersion:
        reach = dispersion_reach(likelihood, fit)
        unit = np.sum(runs.counts * reach) / np.sum(runs.counts * reach**2)
        noise = unit - fit[count] ** 2
        # Every step must end at a dispersion above 0.
        inside[count] = max(np.log(noise / unit) / 2 + 3 * STEP, 0)
    chart = LinkChart(working.chart, np.asarray(noise), np.asarray(unit), scores.has_dispersion)
    spreads, steps = list(spreads_of(coordinates.blocks)), STEP * np.eye(len(fit))

    def entries_at(point: np.ndarray) -> np.ndarray:
        """The quantities in which the moments are the likelihood's slopes."""
        flat = chart.flat(point)
        matrices = [root @ root.T for root in roots_of(coordinates.blocks, flat[: len(spreads)])]
        halved = [matrices[x.factor][x.row, x.column] / (1 + x.is_sd) for x in spreads]
        return np.append(halved, flat[len(spreads) :])

    def scores_at(point: np.ndarray) -> Float[np.ndarray, "runs coordinates"]:
        slopes = np.eye(len(fit))
        for place, step in enumerate(steps[: len(spreads)]):
            slopes[place] = (entries_at(point + step) - entries_at(point - step)) / (2 * STEP)
        return (slopes @ likelihood.at(chart.flat(point), scores.nodes).moments).T

    unit_scores = np.column_stack([np.bincount(units, x) for x in scores_at(inside).T])
    changes = [(scores_at(inside - x) - scores_at(inside + x)).sum(axis=0) for x in steps]
    per_log_variance = working.per_log_variance[: len(spreads)]
    # A log variance's curvature is its expected information plus its score, which an edge leaves.
    left = np.pad(per_log_variance, (0, len(fit) - len(spreads))) * unit_scores.sum(axis=0)
    observed = (changes + np.transpose(changes)) / (4 * STEP) - np.diag(left)
    informations = working.informations[:, kept[:, None], kept]
    standard = whitener(informations.sum(axis=0))
    ratios, axes = np.linalg.eigh(standard @ observed @ standard.T)
    root = np.linalg.pinv(standard) @ axes * np.sqrt(ratios.clip(LEAST_INFORMATION))
    expansion = Expansion(
        chart,
        working.centre[kept],
        inside,
        unit_scores,
        informations,
        working.of_restriction[: len(spreads)],
        per_log_variance,
    )
    return linearised_from(expansion, root @ root.T, coordinates)
