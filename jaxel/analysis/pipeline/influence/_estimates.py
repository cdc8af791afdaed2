"""Leave each unit out of an estimate, by one Newton step on the equations of the other units."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.analysis.pipeline._linearised import SMOOTH_STEP, require_room_for_shares
from jaxel.inference._density import BATCH, on_host
from jaxel.inference.small_sample._leverages import BATCH_ENTRIES, Leverages
from jaxel.inference.small_sample._small_sample import Linearised
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._counts import Counts
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.likelihood.designs._strata import Strata
from jaxel.likelihood.designs._survey_weights import SurveyWeights
from jaxel.likelihood.dual._derivatives import log_ratio_of

# Without a unit the equations are singular if they keep less than this share of their determinant.
SINGULAR = 1e-12

Linearise = Callable[[Likelihood], Linearised]
ByUnit = Float[np.ndarray, "units coordinates"]


class LeftOut:
    """An estimate's units, each with all its rows and counts, as a user would leave them out.

    Strata and blocks mix the units' moments to give them the right scatter, and a second clustering
    only calibrates. So these units' influence is that of the design without those steps.

    Attributes:
        linear: The estimate, whose coordinates are those of the other attributes.
        influence: Each unit's, to first order.
        counts: Those of the rows or clusters.
    """

    def __init__(self, likelihood: Likelihood, linearise: Linearise) -> None:
        sampling = likelihood.sampling
        self._blocks, unmixed = (
            sampling.step(MovingBlocks),
            sampling.without(Strata, CrossedClusters),
        )
        if self._blocks:
            unmixed = sampling_design(sampling.rows, survey_weights=sampling.row_weights(None))
        self.linear = linearise(replace(likelihood, sampling=unmixed))
        _, self.counts, self._is_used, *_ = unmixed.tally()
        self.influence = over_blocks(self._blocks, self.counts[:, None] * self.linear.influence)

    @cached_property
    def leverages(self) -> Leverages:
        """Those of the rows or clusters."""
        rows, units = self.linear.rows, self.linear.units
        whole = rows * np.sqrt(self.counts[units, None])
        return Leverages(whole, units, np.ones(len(self.counts)), np.ones(len(rows), bool))

    def with_leverage(self, influence: ByUnit) -> ByUnit:
        """Each unit's influence times `(I - H)⁻¹`, where H is its share of the Jacobian."""
        by_level = influence.reshape(len(influence), -1, self.linear.rows.shape[1])
        if self.linear.shares is None and not self._blocks:
            steps = self.leverages.corrected(self.leverages.corrected(by_level))
        else:
            identity = np.eye(by_level.shape[2])
            rest = identity - over_blocks(self._blocks, self._shares())
            rest[np.abs(np.linalg.det(rest)) < SINGULAR] = identity
            steps = np.linalg.solve(rest, by_level.mT).mT
        return steps.reshape(influence.shape)

    def without(self, unit: int, step: np.ndarray) -> tuple[Linearised, SamplingDesign]:
        """The estimate of the other rows or clusters, which lies `step` lower, and their design."""
        linear, size = self.linear, self.linear.rows.shape[1]
        is_kept = np.arange(len(self.counts)) != unit
        changes = self.leverages.shares_of(step.reshape(-1, size), len(is_kept))
        rows = linear.rows * is_kept[linear.units, None]
        before, after = ((x.T * self.counts[linear.units]) @ x for x in (linear.rows, rows))
        whole = (self.influence.reshape(changes.shape) + changes) @ np.linalg.solve(after, before).T
        each = np.divide(is_kept, self.counts, out=np.zeros(len(is_kept)), where=self.counts > 0)
        influence = whole.reshape(len(each), -1) * each[:, None]
        sampling = sampling_design(len(each), counts=self.counts * is_kept * self._is_used)
        return linear._replace(
            centre=linear.centre - step, influence=influence, rows=rows
        ), sampling

    def _shares(self) -> Float[np.ndarray, "units size size"]:
        if self.linear.shares is not None:
            return self.counts[:, None, None] * self.linear.shares()
        require_room_for_shares(len(self.counts), self.linear.rows.shape[1])
        rows = self.linear.rows.reshape(len(self.counts), -1, self.linear.rows.shape[1])
        informations = rows.mT @ rows
        return np.linalg.pinv(informations.sum(axis=0), hermitian=True) @ informations


def estimate_influence(
    likelihood: Likelihood,
    linearise: Linearise,
    top: Float[np.ndarray, " size"],
    basis: Float[np.ndarray, "size size"] | None = None,
) -> Float[np.ndarray, "units scalars"]:
    """The user's scalars at the flat estimate `top`, less those without each unit.

    Smooth equations that over-identify need the estimate's `basis`. Their `Linearised` holds the
    weights of the equations fixed, but the maximum of the likelihood moves those too.
    """
    left_out = LeftOut(likelihood, linearise)
    linear, influence = left_out.linear, left_out.influence
    chart = on_host(linear.chart)
    centre = chart(top) + linear.beyond
    if basis is not None:
        axes = (chart(top + basis.T) - chart(top - basis.T)) / 2
        influence = _slopes_of_maximum(likelihood, top, basis) @ axes
    steps = linear.inflation * left_out.with_leverage(influence)
    return linear.scalars(centre) - linear.scalars(centre - steps)


def _slopes_of_maximum(likelihood: Likelihood, top: np.ndarray, basis: np.ndarray) -> ByUnit:
    """The maximum's derivatives by the units' counts, along the columns of `basis`."""
    at = slopes_by_count(likelihood, with_point=True)
    changes = (at(top + SMOOTH_STEP * basis.T) - at(top - SMOOTH_STEP * basis.T)) / SMOOTH_STEP / 2
    hessian, by_count = changes[:, : len(top)] @ basis, changes[:, len(top) :]
    return np.linalg.solve(-hessian, by_count).T


def slopes_by_count(likelihood: Likelihood, with_point: bool = False) -> Callable:
    """From points: the log ratio, or `with_point` its slope, and then its derivative by the log of
    each unit's count. For a block that is the count of all its rows."""
    sampling, filled = likelihood.sampling, padded(likelihood)
    function = Partial(_with_slope if with_point else _with_value, filled)
    at, blocks = on_host(function, batch=batch_for(sampling.rows)), sampling.step(MovingBlocks)
    own = sampling.rows if blocks else sampling.units

    def slopes(points: np.ndarray) -> np.ndarray:
        leading, by_unit = np.split(at(points), [points.shape[1] if with_point else 1], axis=1)
        return np.hstack([leading, over_blocks(blocks, by_unit[:, :own].T).T])

    return slopes


def batch_for(rows: int) -> int:
    """The points to take at once, if each gives a value for every row: a power of two."""
    return min(1 << max(BATCH_ENTRIES // rows, 1).bit_length() - 1, BATCH)


def over_blocks(blocks: MovingBlocks | None, values: np.ndarray) -> np.ndarray:
    """The sums of values on the rows over any blocks."""
    if blocks is None:
        return values
    sums = np.cumsum(np.concatenate([0 * values[:1], values]), axis=0)
    return (sums[blocks.length :] - sums[: -blocks.length])[:: blocks.step]


def _slopes(with_point: bool, likelihood: Likelihood, point: Array) -> Array:
    sampling = likelihood.sampling
    # A count acts before the last step where that mixes the units, and otherwise after it.
    place = len(sampling.steps) - isinstance(sampling.steps[-1], Strata | MovingBlocks)
    is_series = bool(sampling.step(MovingBlocks))

    def log_ratio(factors: Array, point: Array) -> Array:
        step = SurveyWeights(factors) if is_series else Counts(factors)
        design = replace(sampling, steps=(*sampling.steps[:place], step, *sampling.steps[place:]))
        problem = design.problem(likelihood.moments.matrix(likelihood.data, point))
        return design.powered(log_ratio_of(problem, design.family))

    ones = jnp.ones(sampling.rows if is_series else sampling.units)
    if with_point:
        return jnp.concatenate(jax.grad(log_ratio, (1, 0))(ones, point))
    return jnp.append(*jax.value_and_grad(log_ratio)(ones, point))


def _with_slope(likelihood: Likelihood, point: Array) -> Array:
    return _slopes(True, likelihood, point)


def _with_value(likelihood: Likelihood, point: Array) -> Array:
    return _slopes(False, likelihood, point)
