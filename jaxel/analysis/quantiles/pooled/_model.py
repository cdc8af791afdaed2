"""Pooling within groups: a quantile regression with a normal effect on each group's intercept.

The slopes have equations over all rows, with their columns centred within groups. Each group's
quantile has a likelihood of its own, which `_group_ratios.py` integrates under the effects' prior.
The pipeline gets the first as its likelihood, and the product of those integrals with its prior.

After the model come its checks of the formula, the options and the groups' sizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline._term_prior import WEAK_DF, WeakPrior
from jaxel.analysis.pipeline.inputs._working_design import users_rows, working_design
from jaxel.analysis.pooling._coordinates import PooledCoordinates, spread_names
from jaxel.analysis.pooling._prior import PooledPrior
from jaxel.analysis.quantiles._checks import TAIL_ROWS, check_rows, warn_of_tails, warn_of_ties
from jaxel.analysis.quantiles._classical import classical_fit, robust_scale
from jaxel.analysis.quantiles.pooled._fit import Slopes, fit_groups, fit_slopes
from jaxel.analysis.quantiles.pooled._group_ratios import StepRuns, group_quantiles
from jaxel.analysis.quantiles.pooled._result import GroupQuantiles
from jaxel.equations._quantile import quantile
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign
from jaxel.formulas.design._groups import Grouping
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._padding import padded_size
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups
from jaxel.runtime._warnings import warn

# Learning the groups' sd takes this many more groups than there are terms constant within them.
SPARE_GROUPS = 5
# Warn if the bias taken out of the intercept exceeds this many standard errors. That bias is only
# an estimate, so what is left of it can then matter.
LARGE_INTERCEPT_BIAS = 3.0
# Warn if the bias taken out of a slope exceeds this many standard errors.
LARGE_SLOPE_BIAS = 1.0
# However many rows lie beyond the quantile, a smaller group's effect has too narrow an interval.
FEW_ROWS = 20
# What a message advises for groups that are too small.
CURE = (
    "Merge small groups, use a less extreme tau, or pool their means with jaxel.regression, "
    "which takes groups of any size."
)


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


def require_group_intercepts(design: RegressionDesign, unused: dict[str, Any]) -> Grouping:
    grouping, *others = design.groupings
    name, clustered = grouping.name, f"leave the group term out and {grouping.as_clusters}"
    if others or grouping.columns != ["Intercept"]:
        raise ValueError(
            f"quantreg pools one intercept for each group of one factor, as in (1 | {name}). For "
            "slopes that vary or nested groups, use jaxel.regression, or write the model for "
            "jaxel.numpyro.factor with groups=."
        )
    for option, value in (unused | design.row_options).items():
        if value is not None:
            raise ValueError(
                f"In quantreg, `{option}` does not combine with (1 | {name}), where each level is "
                f"fitted on its own, by plain EL on single rows. Drop `{option}`, or {clustered}."
            )
    return grouping


def stray_values(design: RegressionDesign, tau: float) -> np.ndarray:
    """How X departs from its groups' usual values, in columns that do so in only a few rows.

    Such a column belongs to whole groups. An equation within groups would rest on those few rows,
    and claim a precision that they lack. It is kept only if the groups say nothing of the term.
    """
    X, codes = design.X, design.groupings[0].codes
    usual = pd.DataFrame(X).groupby(codes).quantile(0.5, interpolation="lower").to_numpy()
    departures, strays = X - usual[codes], np.zeros(X.shape)
    counts, sizes = np.count_nonzero(departures, axis=0), np.linalg.norm(X, axis=0)
    for column in np.flatnonzero((counts > 0) & (counts < _rows_for(TAIL_ROWS, tau))):
        strays[:, column] = departures[:, column]
        if np.linalg.matrix_rank((X - strays) / sizes, rtol=COLLINEAR) < X.shape[1]:
            strays[:, column] = 0
    return strays


def varying_directions(
    design: RegressionDesign, centred: np.ndarray, y: np.ndarray, tau: float, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' directions that vary within groups, and the rows that can tell of them.

    Those are in the groups that have a row beyond the quantile, and there the directions'
    columns are orthonormal.
    """
    (grouping,), needed = design.groupings, _rows_for(1, tau)
    name, sizes = grouping.name, np.bincount(grouping.codes)
    is_used = sizes[grouping.codes] >= needed
    if np.count_nonzero(sizes >= needed) < 2:
        raise ValueError(
            f"At tau = {tau:g} a group needs {needed} rows to have one beyond its quantile, and "
            f"fewer than two groups of {name} have so many. {CURE}"
        )
    offsets = y - (np.bincount(grouping.codes, y) / sizes)[grouping.codes]
    _, values, axes = np.linalg.svd(centred[is_used] / is_used.sum() ** 0.5, full_matrices=False)
    is_varying = values > COLLINEAR
    directions = axes[is_varying].T / values[is_varying]
    z = centred[is_used] @ directions
    if np.abs(offsets[is_used] - z @ (offsets[is_used] @ z) / len(z)).max() < COLLINEAR:
        raise ValueError(
            f"The terms and the effects of {name} fit {design.response} exactly, as when it has "
            "one value in each group. Keep one row a group, and leave that term out."
        )
    if np.abs(centred @ axes[~is_varying].T).max(initial=0) > COLLINEAR**0.5:
        raise ValueError(
            f"A term varies only within groups of {name} of under {needed} rows, which say nothing "
            f"of a slope at tau = {tau:g}. Drop that term. {CURE}"
        )
    _check_group_count(design, int(np.count_nonzero(~is_varying)), notes)
    return directions, is_used


def _check_group_count(design: RegressionDesign, constant: int, notes: list[str]) -> None:
    (grouping,) = design.groupings
    count, wanted = len(grouping.labels), constant + SPARE_GROUPS
    cure = (
        f"Drop terms that are constant in them, or leave the group term out and "
        f"{grouping.as_clusters}."
    )
    if count <= constant:
        raise ValueError(
            f"{count} groups of {grouping.name} are too few to learn how they vary: at least "
            f"{constant + 1} are needed, and {wanted} for intervals to be reliable. {cure}"
        )
    message = (
        f"{count} groups of {grouping.name} are too few for reliable intervals: about {wanted} are "
        f"needed. Their sd, and with it the intercept's interval, rests on the prior. {cure}"
    )
    if count < wanted and message not in notes:
        warn(message, notes)


def warn_of_small_groups(grouping: Grouping, taus: np.ndarray, notes: list[str]) -> None:
    tau = taus[np.abs(taus - 0.5).argmax()]
    wanted = max(_rows_for(TAIL_ROWS, tau), FEW_ROWS)
    if len(small := np.flatnonzero(np.bincount(grouping.codes) < wanted)):
        warn(
            f"Small groups: {len(small):,} of the {len(grouping.labels):,} groups of "
            f"{grouping.name} ({grouping.named(small)}) have fewer than the {wanted} rows that the "
            f"{tau:g} quantile needs. Their effects borrow the shape of the other groups' errors, "
            f"and intervals may be too narrow. {CURE}",
            notes,
        )


def warn_of_bias(
    grouping: Grouping, tau: float, of_intercept: float, of_slopes: float, notes: list[str]
) -> None:
    """Warn if large biases were taken out. Both are given in standard errors."""
    if abs(of_intercept) > LARGE_INTERCEPT_BIAS or of_slopes > LARGE_SLOPE_BIAS:
        warn(
            f"At tau = {tau:g} the groups of {grouping.name} are small for their number. Skewed or "
            f"unequal errors then bias the intercept, here by {abs(of_intercept):.1f} standard "
            f"errors, and the slopes, by {of_slopes:.1f}. Those biases were taken out, but are "
            f"only estimates, so the intervals may still miss. {CURE}",
            notes,
        )


def _rows_for(beyond: int, tau: float) -> int:
    """The size of a group in which so many rows are expected beyond the quantile."""
    return int(np.ceil(round(beyond / min(tau, 1 - tau), 9)))
