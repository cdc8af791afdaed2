"""Pooling within groups: a quantile regression with a normal effect on each group's intercept.

The slopes have equations over all rows, with their columns centred within groups. Each group's
quantile has a likelihood of its own, which `_group_ratios.py` integrates under the effects' prior.
The pipeline gets the first as its likelihood, and the product of those integrals with its prior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline.inputs._working_design import users_rows, working_design
from jaxel.analysis.pipeline.priors._by_term import WEAK_DF, WeakPrior
from jaxel.analysis.pooling._coordinates import PooledCoordinates, spread_names
from jaxel.analysis.pooling._prior import PooledPrior
from jaxel.analysis.quantiles._checks import check_rows, warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._classical import classical_fit, robust_scale
from jaxel.analysis.quantiles.pooled._checks import (
    require_group_intercepts,
    stray_values,
    varying_directions,
    warn_of_bias,
    warn_of_small_groups,
)
from jaxel.analysis.quantiles.pooled._fit import Slopes, fit_groups, fit_slopes
from jaxel.analysis.quantiles.pooled._group_ratios import StepRuns, group_quantiles
from jaxel.analysis.quantiles.pooled._result import GroupQuantiles
from jaxel.equations._quantile import quantile
from jaxel.formulas.design._design import RegressionDesign
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups


class _Columns(NamedTuple):
    """The working columns at one level, as the sum of three parts."""

    strays: Float[np.ndarray, "rows terms"]  # see `stray_values`
    means: Float[np.ndarray, "groups terms"]
    centred: Float[np.ndarray, "rows terms"]
    directions: Float[np.ndarray, "terms equations"]  # in which the centred columns vary
    is_used: Bool[np.ndarray, " rows"]  # whether the row tells of those directions


def within_groups(
    design: RegressionDesign, taus: np.ndarray, prior: Any, unused: dict[str, Any]
) -> list[Model]:
    """One model a level. `unused` holds the options of `quantreg` that must not have been given."""
    notes, grouping = list(design.notes), require_group_intercepts(design, unused)
    x, _, basis, weights, _, _ = working_design(design, taus[:1], False, notes)
    check_rows(design, taus, 1)
    warn_of_tails(design, taus, notes)
    y = design.y_less_offset
    median = classical_fit(x, y, weights, 0.5, np.zeros(x.shape[1]))
    scale = robust_scale(y, x @ median, weights)
    y, sizes = (y - x @ median) / scale, np.bincount(grouping.codes)
    coefficients = AffineCoordinates.of((basis @ median)[None], scale * basis)
    coordinates = PooledCoordinates(coefficients, [np.eye(1)], np.asarray(scale), ((1,),), False)
    names = spread_names(design.groupings)
    given, terms = PooledPrior.of(prior, names), [*design.columns, *names]

    def columns_at(tau: float) -> _Columns:
        usual = x - (strays := stray_values(design, tau) @ basis)
        means = np.column_stack([np.bincount(grouping.codes, column) / sizes for column in usual.T])
        centred = usual - means[grouping.codes]
        return _Columns(strays, means, centred, *varying_directions(design, centred, y, tau, notes))

    by_level = [columns_at(tau) for tau in taus]
    warn_of_small_groups(grouping, taus, notes)

    def model_at(tau: float, columns: _Columns) -> Model:
        own_notes, level = list(notes), np.array([tau])
        strays, means, centred, directions, is_used = columns
        response = y
        # The stray values are an offset, whose coefficients come from a first fit without them.
        for _ in range(2 if strays.any() else 1):
            slopes = fit_slopes(centred, directions, response, grouping.codes, is_used, tau)
            # A group's quantile is taken where an error in the slopes does not move it.
            residuals = response - (centred - slopes.centre) @ slopes.fit
            centres = means + slopes.centre
            fit = fit_groups(residuals, grouping.codes, centres, slopes, tau)
            response = y - strays @ fit.estimate[1:]
        on_line = np.where(is_used, slopes.y - slopes.x @ slopes.fit, np.inf)
        ties = warn_of_ties(design, level, on_line[None], own_notes)
        warn_of_bias(grouping, tau, fit.standardised_bias, slopes.standardised_bias, own_notes)

        def weak() -> WeakPrior:
            words = "weak (Student t about the estimate, with one row's information)"
            centre = coefficients.unflatten(fit.estimate[1:])
            return WeakPrior(centre, coefficients.matrix[None], WEAK_DF, words)

        read, start = given.read(design, names, coordinates, fit.inside.point, weak, own_notes)
        padded = np.pad(centres, ((0, padded_size(len(sizes)) - len(sizes)), (0, 0)))
        logdensity = Partial(
            _with_groups, read.logdensity, fit.ratios.in_runs(), padded, fit.apparent
        )
        unpooled = group_quantiles(residuals, grouping.codes, tau) - centres @ fit.estimate[1:]
        effects = GroupQuantiles(
            ratios=[fit.ratios],
            centres=centres[None],
            coefficients=AffineCoordinates.of(coefficients.shift[0], coefficients.matrix),
            scale=scale,
        )
        return Model(
            names=[f"{term}[{tau:g}]" for term in terms],
            terms=terms,
            coordinates=coordinates,
            likelihood=_likelihood_of(slopes, level),
            equations=max(directions.shape[1], 1),
            prior=read._replace(logdensity=logdensity),
            starts=[start],
            data=users_rows(design),
            notes=own_notes,
            estimate=fit.inside,
            classical=Classical("the estimate", fit.estimate, is_reported=True),
            design=design,
            taus=level,
            statistic=0.0,
            tied_jump=ties.jump,
            groups=Groups.of(design.groupings, [scale * unpooled[:, None]], effects),
            likely_cause=ties.warning,
        )

    return [model_at(tau, columns) for tau, columns in zip(taus, by_level, strict=True)]


def _likelihood_of(slopes: Slopes, level: np.ndarray) -> Likelihood:
    """The slopes' likelihood, as a function of the sd, which it ignores, and the coefficients."""
    if not slopes.z.size:
        # With no slope there is no equation. These two rows balance, and so have a ratio of 1.
        x, z = np.zeros((2, len(slopes.fit))), np.array([[1.0], [-1.0]])
        slopes = slopes._replace(x=x, y=np.ones(2), z=z)
    data = {"x": np.pad(slopes.x, ((0, 0), (1, 0))), "y": slopes.y, "z": slopes.z}
    return Likelihood(quantile(level, z="z"), data, sampling_design(len(slopes.y)))


def _with_groups(
    logprior: Callable, ratios: StepRuns, centres: Array, apparent: Array, flat: Array
) -> Array:
    sd = jnp.where(flat[0] > 0, apparent * flat[0], 1)
    return logprior(flat) + ratios.log_integral(centres @ flat[1:], sd)
