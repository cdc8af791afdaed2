"""Leave each unit out of an estimate, by Newton steps on the equations of the other units."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.optimize import minimize

from jaxel.analysis.pipeline._linearised import SMOOTH_STEP, require_room_for_shares
from jaxel.inference._leverages import BATCH_ENTRIES, Leverages
from jaxel.inference._small_sample import Linearised, root_of
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._clusters import CrossedClusters
from jaxel.likelihood.designs._counts import Counts
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.likelihood.designs._strata import Strata
from jaxel.likelihood.designs._survey_weights import SurveyWeights
from jaxel.likelihood.dual._derivatives import log_ratio_of
from jaxel.runtime.compiling._on_host import BATCH, on_host

# Without a unit the equations are singular if they keep less than this share of their determinant.
SINGULAR = 1e-12
# One Newton step understates a unit that moves a result far. So those that move it by this many
# standard errors are left out in full.
NOTABLE = 0.2
# At most this many units are left out in full.
MOST_IN_FULL = 12
# The search for a maximum without one unit takes at most this many steps.
MOST_STEPS = 100
# A search without one unit has found a root if the log ratio is within this of 0.
ROOT = 1e-6
# A search without one unit has run off, as under separation, if it ends this many times as far away
# as Newton's one step.
FARTHEST = 10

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
        self._blocks = sampling.step(MovingBlocks)
        unmixed = sampling.without(Strata, CrossedClusters)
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
        rest = linear._replace(centre=linear.centre - step, influence=influence, rows=rows)
        return rest, sampling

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
    axes: Float[np.ndarray, "size size"] | None = None,
    has_spare_equations: bool = False,
) -> Float[np.ndarray, "units scalars"]:
    """The user's scalars at the flat estimate `top`, less those without each unit.

    With `axes`, which are any steps that span the flat parameter, the moments are smooth and `top`
    is the likelihood's maximum. The most influential units are then left out in full.
    """
    left_out = LeftOut(likelihood, linearise)
    linear, chart = left_out.linear, on_host(left_out.linear.chart)
    centre = chart(top) + linear.beyond
    if axes is None:
        steps = left_out.with_leverage(left_out.influence)
    else:
        root = root_of(left_out.influence.T @ left_out.influence)
        basis = axes @ np.linalg.solve((chart(top + axes.T) - chart(top)).T, root)
        steps = _steps_of_maximum(likelihood, left_out, top, basis, root, has_spare_equations)
    return linear.scalars(centre) - linear.scalars(centre - linear.inflation * steps)


def _steps_of_maximum(
    likelihood: Likelihood,
    left_out: LeftOut,
    top: np.ndarray,
    basis: np.ndarray,
    root: np.ndarray,
    has_spare_equations: bool,
) -> ByUnit:
    """The columns of `basis` and `root` are the same standard errors, flat and in the chart."""
    at, size = slopes_by_count(likelihood, with_point=True), len(top)
    influence, pulls = left_out.influence, 0.0
    if has_spare_equations:
        # A `Linearised` holds the weights of the equations fixed, and the maximum moves those too.
        shifts = SMOOTH_STEP * basis.T
        changes = (at(top + shifts) - at(top - shifts))[:, 1:] / (2 * SMOOTH_STEP)
        influence = (root @ np.linalg.pinv(-changes[:, :size] @ basis) @ changes[:, size:]).T
        pulls = np.abs(at(top[None])[0, 1 + size :])  # how far a unit's weight is from the usual
    steps, inverse = left_out.with_leverage(influence), np.linalg.pinv(root)

    def fall(unit: int, offset: np.ndarray) -> tuple[float, np.ndarray]:
        (values,) = at((top - basis @ offset)[None], unit)
        return -values[0], values[1 : 1 + size] @ basis

    sizes = np.fmax(np.linalg.norm(steps @ inverse.T, axis=1), pulls)
    for unit in np.argsort(-sizes)[: min(np.sum(sizes > NOTABLE), MOST_IN_FULL)]:
        with np.errstate(all="ignore"):  # a step may leave the support
            start = min(inverse @ steps[unit], np.zeros(size), key=lambda x: fall(unit, x)[0])
            found = minimize(partial(fall, unit), start, jac=True, options={"maxiter": MOST_STEPS})
        # Without the unit there may be no support, or no finite maximum. The one step then stays.
        if found.success and np.isfinite(found.fun) and (has_spare_equations or found.fun < ROOT):
            is_near = np.linalg.norm(found.x) < FARTHEST * max(sizes[unit], 1)
            steps[unit] = root @ found.x if is_near else steps[unit]
    return steps


def slopes_by_count(likelihood: Likelihood, with_point: bool = False) -> Callable:
    """A function of points, and of the number of any unit that is absent.

    It gives the log ratio, then `with_point` its slope, and then its derivative by the log of each
    unit's count. A block's derivative is that of all its rows.
    """
    sampling, blocks = likelihood.sampling, likelihood.sampling.step(MovingBlocks)
    function = Partial(_with_slope if with_point else _without_slope, padded(likelihood))
    at = on_host(function, batch=1 if with_point else batch_for(sampling.rows))
    own = sampling.rows if blocks else sampling.units

    def slopes(points: np.ndarray, absent: int = -1) -> np.ndarray:
        values = at(np.insert(points, 0, absent, axis=1))
        leading, by_unit = np.split(values, [1 + with_point * points.shape[1]], axis=1)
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


def _slopes(with_point: bool, likelihood: Likelihood, given: Array) -> Array:
    sampling, absent, point = likelihood.sampling, given[0], given[1:]
    blocks = sampling.step(MovingBlocks)
    # A count acts before the last step where that mixes the units, and otherwise after it.
    place = len(sampling.steps) - isinstance(sampling.steps[-1], Strata | MovingBlocks)

    def log_ratio(point: Array, factors: Array) -> Array:
        step = SurveyWeights(factors) if blocks else Counts(factors)
        design = replace(sampling, steps=(*sampling.steps[:place], step, *sampling.steps[place:]))
        problem = design.problem(likelihood.moments.matrix(likelihood.data, point))
        return design.powered(log_ratio_of(problem, design.family))

    if blocks:
        within = jnp.arange(sampling.rows) - absent * blocks.step
        is_absent = (absent >= 0) & (within >= 0) & (within < blocks.length)
    else:
        is_absent = jnp.arange(sampling.units) == absent
    value, slopes = jax.value_and_grad(log_ratio, (0, 1) if with_point else (1,))(
        point, 1.0 - is_absent
    )
    return jnp.concatenate([value[None], *slopes])


def _with_slope(likelihood: Likelihood, given: Array) -> Array:
    return _slopes(True, likelihood, given)


def _without_slope(likelihood: Likelihood, given: Array) -> Array:
    return _slopes(False, likelihood, given)
