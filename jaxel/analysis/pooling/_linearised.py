"""The fit of a pooled model, as a sum of its groups' influence.

The likelihood of an sd is skewed, and level at 0. So the coordinates here describe the groups' own
estimates of their effects, noise included: the logs of their variances, and Fisher's z of their
correlations. The log residual sd and the coefficients follow, as in the flat parameter.

Under a link, the scores and the whole information are the marginal likelihood's own. The
coordinates, the groups' shares of the information and REML's correction are the working model's, in
which the dispersion stands for the residual variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxel.analysis.pooling._coordinates import PooledCoordinates, sds_and_angles, spreads_of
from jaxel.analysis.pooling._marginal_likelihood import (
    MarginalLikelihood,
    dispersion_reach,
    working_fit,
)
from jaxel.equations._marginal_scores import MarginalScores, Runs
from jaxel.equations._mixed_model import (
    EffectBlocks,
    MixedScores,
    count_spreads,
    outwards,
    roots_of,
    without_residuals,
)
from jaxel.inference._leverages import factor_rows
from jaxel.inference._small_sample import Linearised
from jaxel.likelihood._gmm import whitener
from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._program import compiled

# Half a central difference, in the chart's coordinates.
STEP = 1e-4
# Near an sd of 0 or a correlation of ±1, derivatives are taken with each variance raised by this
# share of it and its noise, so that every step ends at a covariance.
INSIDE = 2e-3
# The coefficients are taken to use up no more than this share of a variance.
MOST_USED = 0.95

# Near an edge the likelihood need not curve downwards. In no direction is its information taken as
# less than this share of the working model's.
LEAST_INFORMATION = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Chart:
    """Between the flat parameter and the coordinates of this module."""

    # For each factor and effect, the variance of a typical group's own estimate of it, over the
    # residual variance.
    noises: list[Float[np.ndarray, " effects"]]
    blocks: EffectBlocks = static(())

    def __call__(self, flat: Array) -> Array:
        count, values = count_spreads(self.blocks), []
        roots, residual = roots_of(self.blocks, flat[:count]), jnp.exp(2 * flat[count])
        variances = [
            (root**2).sum(axis=1) + residual * noise
            for root, noise in zip(roots, self.noises, strict=True)
        ]
        for factor, row, column, _ in spreads_of(self.blocks):
            root, variance = roots[factor], variances[factor]
            if row == column:
                values.append(jnp.log(variance[row]))
            else:
                covariance = (root[row] * root[column]).sum()
                sds = jnp.sqrt(variance[row] * variance[column])
                values.append(jnp.arctanh(covariance / sds))
        return jnp.concatenate([jnp.stack(values), flat[count:]])

    def relative(self, points: np.ndarray) -> list[np.ndarray]:
        """Each factor's covariance over the residual variance. It need not be positive definite."""
        spreads = list(spreads_of(self.blocks))
        matrices = [np.zeros((*points.shape[:-1], len(x), len(x))) for x in self.noises]
        for place, (factor, row, column, _) in enumerate(spreads):
            matrix = matrices[factor]
            if row == column:
                value = np.exp(points[..., place] - 2 * points[..., len(spreads)])
            else:
                value = np.tanh(points[..., place])
                value = value * np.sqrt(matrix[..., row, row] * matrix[..., column, column])
            matrix[..., row, column] = matrix[..., column, row] = value
        return [x - np.diag(noise) for x, noise in zip(matrices, self.noises, strict=True)]

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        """Roots of the nearest covariances that are possible, with their own two axes first."""
        residual_sd: np.ndarray = np.exp(points[..., count_spreads(self.blocks), None])
        roots = []
        for matrix in self.relative(points):
            sds: np.ndarray = matrix.diagonal(0, -2, -1).clip(0) ** 0.5
            products: np.ndarray = sds[..., None] * sds[..., None, :]
            correlations = np.zeros(matrix.shape)
            np.divide(matrix, products, out=correlations, where=products > 0)
            values, axes = np.linalg.eigh(correlations.clip(-1, 1))
            sizes: np.ndarray = values.clip(0) ** 0.5
            root: np.ndarray = (sds * residual_sd)[..., None] * axes * sizes[..., None, :]
            roots.append(np.moveaxis(root, (-2, -1), (0, 1)))
        return roots

    def scalars(self, coordinates: PooledCoordinates, points: np.ndarray) -> np.ndarray:
        """The user's parameter."""
        count = coordinates.spread_count
        spreads = coordinates.spreads_from(self.roots(points), points[..., count - 1])
        beta = coordinates.coefficients.unflatten(points[..., count:])
        return np.append(beta, np.stack(spreads, axis=-1), axis=-1)

    def flat(self, point: np.ndarray) -> np.ndarray:
        """The flat parameter, of a point whose covariances are positive definite."""
        count = count_spreads(self.blocks)
        roots = [np.linalg.cholesky(x) for x in self.relative(point)]
        residual_sd: float = np.exp(point[count])
        spreads = sds_and_angles(self.blocks, [residual_sd * root for root in roots])
        return np.append(spreads, point[count:])


class Expansion(NamedTuple):
    """A likelihood about its maximum, in the coordinates of a chart."""

    chart: Any
    centre: Float[np.ndarray, " coordinates"]
    inside: Float[np.ndarray, " coordinates"]  # where the slopes are taken: the centre, or near it
    scores: Float[np.ndarray, "units coordinates"]
    informations: Float[np.ndarray, "units coordinates coordinates"]
    of_restriction: Float[np.ndarray, " spreads"]  # the slope of what REML adds to it
    # The slope of a log variance in each spread: 0 for a correlation, and 2 for a log sd.
    per_log_variance: Float[np.ndarray, " spreads"]


def linearised_groups(
    scores: MixedScores,
    data: dict[str, np.ndarray],
    units: np.ndarray,
    coordinates: PooledCoordinates,
    fit: np.ndarray,
) -> Linearised:
    """`units` are those of the innermost groups."""
    expansion = gaussian_expansion(data, units, scores.blocks, fit)
    return linearised_from(expansion, expansion.informations.sum(axis=0), coordinates)


def gaussian_expansion(
    data: dict[str, np.ndarray], units: np.ndarray, blocks: EffectBlocks, fit: np.ndarray
) -> Expansion:
    count = count_spreads(blocks)
    spreads, effects, scores = list(spreads_of(blocks)), sum(map(sum, blocks)), MixedScores(blocks)
    noiseless = without_residuals(data, blocks)
    # A covariance stands in two entries of its matrix, and a variance in one.
    copies = np.array([1 if spread.is_sd else 2 for spread in spreads])

    def by_unit(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((units.max() + 1, *values.shape[:-1]))
        np.add.at(sums, units, np.moveaxis(values, -1, 0))
        return sums

    def entries_at(point: np.ndarray) -> np.ndarray:
        matrices = chart.relative(point)
        return np.array([matrices[x.factor][x.row, x.column] for x in spreads] + [point[count]])

    def determinant_slopes(point: np.ndarray) -> np.ndarray:
        """Those of each unit's `log det V` in the entries of the relative covariances."""
        return -copies * by_unit(scores.columns(noiseless, chart.flat(point))[:count])

    def of_coefficients(point: np.ndarray) -> np.ndarray:
        """Each unit's information on the coefficients, `Xᵀ V⁻¹ X`."""
        roots = [np.linalg.cholesky(x)[..., None] for x in chart.relative(point)]
        products = np.moveaxis(data["products"], 0, -1)
        whole = outwards(products, roots, data["heads"].T)[0].after
        precision: float = np.exp(-2 * point[count])
        return precision * by_unit(whole[effects + 1 :, effects + 1 :])

    def restriction(point: np.ndarray) -> np.ndarray:
        """What the restricted likelihood, REML, adds to the log likelihood."""
        return -np.linalg.slogdet(of_coefficients(point).sum(axis=0))[1] / 2

    def is_well_inside(matrix: np.ndarray, noise: np.ndarray) -> bool:
        margins: np.ndarray = INSIDE * (matrix.diagonal() + noise)
        lowered: np.ndarray = matrix - np.diag(margins)
        return np.linalg.eigvalsh(lowered)[0] > 0

    def slopes_inside(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        steps: np.ndarray = STEP * np.eye(count + 1, len(fit))
        changes: list[np.ndarray] = [function(inside + x) - function(inside - x) for x in steps]
        return np.stack(changes, axis=-1) / (2 * STEP)

    chart = Chart(_noises(scores, noiseless, fit), blocks)
    centre = np.asarray(_charted(chart, fit))
    share = 0.0 if all(map(is_well_inside, chart.relative(centre), chart.noises)) else INSIDE
    correlations: np.ndarray = np.tanh(centre[:count]) * math.exp(-share)
    of_variances, of_correlations = centre[:count] + share, np.arctanh(correlations)
    raised: np.ndarray = np.where(copies == 1, of_variances, of_correlations)
    inside: np.ndarray = np.append(raised, centre[count:])
    of_entries, of_slopes = slopes_inside(entries_at), slopes_inside(determinant_slopes)
    of_restriction = slopes_inside(restriction)

    # V is linear in the entries, so their information is minus half the curvature of `log det V`.
    slopes, sizes = determinant_slopes(inside), by_unit(data["size"])
    of_covariances = -of_slopes / 2 + slopes[..., None] * of_entries[count]
    of_residual = slopes @ of_entries[:count] + 2 * sizes[:, None] * of_entries[count]
    by_entry: np.ndarray = np.concatenate([of_covariances, of_residual[:, None]], axis=1)
    informations = np.zeros((len(sizes), len(fit), len(fit)))
    informations[:, : count + 1, : count + 1] = of_entries.T @ by_entry
    informations[:, count + 1 :, count + 1 :] = of_coefficients(inside)

    moments = by_unit(scores.columns(data, chart.flat(inside)))
    factors: np.ndarray = np.append(copies / 2, 1)
    of_spreads: np.ndarray = (moments[:, : count + 1] * factors) @ of_entries
    of_beta: np.ndarray = moments[:, count + 1 :] * math.exp(-2 * inside[count])
    unit_scores = np.column_stack([of_spreads, of_beta])
    per_log_variance = np.append(copies == 1, 2)
    return Expansion(
        chart, centre, inside, unit_scores, informations, of_restriction, per_log_variance
    )


def linearised_from(
    expansion: Expansion, information: np.ndarray, coordinates: PooledCoordinates
) -> Linearised:
    """The estimate that an expansion describes.

    `information` sets the errors. The units' Gaussian informations set their leverages and the
    centre, which a ridge in `information` would carry far off.
    """
    chart, centre, inside, scores, informations, of_restriction, per_log_variance = expansion
    count = len(per_log_variance)
    inverse, expected = np.linalg.inv(information), np.linalg.inv(informations.sum(axis=0))
    # At an edge the scores do not sum to zero, so take out each unit's share of their sum.
    totals = scores.sum(axis=0)
    scores = scores - informations @ (expected @ totals)
    # Few groups show little of their squares' spread, so a normal's is the least that is assumed.
    least = block_diag(inverse[:count, :count], 0 * inverse[count:, count:])

    # Maximum likelihood leaves a variance short by the share that the coefficients use up. One
    # step of scoring on REML finds that share, and in a balanced design REML's very estimate.
    step = expected[:count, :count] @ (of_restriction + totals[:count])
    shares = (per_log_variance * step).clip(0, MOST_USED)
    # A log variance's likelihood leans upwards. The middle of its χ² interval lies above the
    # estimate by about its own variance.
    shifts = per_log_variance * np.diag(expected)[:count]
    shifts -= np.log1p(-shares) / per_log_variance.clip(1)
    return Linearised(
        centre=centre + np.pad(shifts, (0, len(centre) - count)),
        influence=scores @ inverse,
        rows=factor_rows(informations),
        units=np.arange(len(scores)).repeat(len(centre)),
        scalars=partial(chart.scalars, coordinates),
        chart=chart,
        least_covariance=least,
        beyond=inside - centre + expected @ totals,
    )


@compiled
def _charted(chart: Chart, flat: Array) -> Array:
    return chart(flat)


def _noises(scores: MixedScores, noiseless: dict[str, Any], fit: np.ndarray) -> list[np.ndarray]:
    """`Chart.noises` at the fit.

    With no residuals and none of a factor's effects, the moment of each of its sds is minus the
    precision of a group's own estimate.
    """
    spreads, noises = list(spreads_of(scores.blocks)), []
    for factor in range(len(scores.blocks)):
        places = [place for place, x in enumerate(spreads) if x.factor == factor and x.is_sd]
        without = fit.copy()
        without[places] = 0
        precisions = -scores.columns(noiseless, without)[places]
        medians: list[float] = [np.median(x[x > 1e-9 * x.max()]) for x in precisions]
        noises.append(1 / np.array(medians))
    return noises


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
