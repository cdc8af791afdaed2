"""Pooling across groups: each outermost group is a unit, whose equations are its scores."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxel.analysis.pipeline._checks import COMFORTABLE_UNITS, check_groups, check_response
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline._term_prior import WEAK_DF, WeakPrior
from jaxel.analysis.pipeline.inputs._working_design import users_rows, working_design
from jaxel.analysis.pooling._coordinates import (
    DISPERSION,
    RESIDUAL,
    spread_names,
    spreads_of,
    standardising_basis,
)
from jaxel.analysis.pooling._identity_route import identity_route
from jaxel.analysis.pooling._link_route import link_route, may_be_overdispersed, require_integrable
from jaxel.analysis.pooling._prior import DEFAULT_WORDS, LINK_WORDS, PooledPrior
from jaxel.equations._mixed_model import EffectBlocks
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign
from jaxel.formulas.design._groups import Grouping
from jaxel.formulas.frames._row_options import is_nested
from jaxel.likelihood._equation import Split
from jaxel.runtime._warnings import listing, warn

# The sds' scores, scaled to unit length, are dependent if a singular value is below this.
DEPENDENT = 1e-6
# Warn if an sd's moment lies this many standard errors below zero. Its distribution is so skewed
# that, with a true sd of 0, a few in 1,000 data sets of 40 groups still reach that.
TOO_ALIKE = 6.0


def across_groups(
    design: RegressionDesign, link: str, prior: Any, dispersion: bool = True
) -> Model:
    """The pooled model, from `regression`'s arguments. Call it inside a float64 scope."""
    notes, groupings, is_linear = list(design.notes), design.groupings, link == "identity"
    check_response(design, link)
    for grouping in groupings:
        require_distinct_effects(grouping)
    if not is_linear:
        require_integrable(design, link)
    dispersion = dispersion and may_be_overdispersed(design, link)
    names = [*spread_names(groupings), *[RESIDUAL] * is_linear, *[DISPERSION] * dispersion]
    units = _units(design, len(design.columns) + len(names), notes)
    by_row = replace(design, row_options={"counts": design.row_options.get("counts")}, family="el")
    working = working_design(by_row, None, False, notes)
    by_unit = replace(design, row_options=design.row_options | {"clusters": units})
    check_groups(by_unit, link, "Intervals for such a level are too narrow.", notes)

    given = PooledPrior.of(prior, [name for name in names if not name.startswith("cor(")])
    # A prior on an intercept's sd is about the intercept where the user's columns are zero.
    bases = [
        standardising_basis(x, working.weights, f"sd(Intercept | {x.name})" not in given.sds)
        for x in groupings
    ]
    if is_linear:
        route = identity_route(design, working, bases, units)
    else:
        route = link_route(design, working, bases[0], units, link, dispersion)
    equations, coordinates = route.equations, route.equations.coordinates
    if dispersion and not coordinates.has_dispersion:
        given.sds.pop(names.pop(), None)
    moments = np.array([np.bincount(equations.units, x) for x in route.moments[: len(names)]])
    _check_spreads(design, coordinates.blocks, names, moments, notes)
    estimate = route.start()

    def weak() -> WeakPrior:
        words = f"weak (Student t about {route.name}, with one row's information)"
        centre = coordinates.coefficients.unflatten(route.fit[len(names) :])
        root = route.row_error * coordinates.coefficients.matrix
        return WeakPrior(centre[None], root[None], WEAK_DF, words)

    words = DEFAULT_WORDS if is_linear else LINK_WORDS
    read, start = given.read(design, names, coordinates, estimate.point, weak, notes, words)
    spreads = enumerate(spreads_of(coordinates.blocks), len(design.columns))
    size = equations.data["size"] if is_linear else None
    return Model(
        names=[*design.columns, *names],
        terms=[*design.columns, *names],
        correlations=tuple(place for place, spread in spreads if not spread.is_sd),
        folded=coordinates.folded,
        coordinates=coordinates,
        likelihood=equations.likelihood(design.family),
        linearise=equations.linearised(route.fit) if design.small_sample else None,
        equations=coordinates.size,
        prior=read,
        starts=[start],
        data=users_rows(design),
        notes=notes,
        split=Split(None, equations.scores),
        theta1_size=coordinates.spread_count,
        estimate=estimate,
        classical=Classical(route.name, route.fit, is_reported=True),
        design=design,
        statistic=0.0,
        groups=route.groups,
        kept={"units": equations.units, "size": size, "fit": route.fit},
        likely_cause=(
            f"The groups of {groupings[0].name} may be too few for {coordinates.size} parameters: "
            "use fewer terms or effects, or leave the group terms out and "
            f"{groupings[0].as_clusters}."
        ),
    )


def _units(design: RegressionDesign, equations: int, notes: list[str]) -> np.ndarray:
    """Each row's independent unit: its outermost group, or the cluster in which that lies."""
    outer, clusters = design.groupings[0], design.row_options.get("clusters")
    if design.blocks is not None:
        raise ValueError(
            f"`blocks` does not combine with a term such as (1 | {outer.name}), whose groups are "
            f"taken as independent. Drop `blocks`, or leave that term out and {outer.as_clusters}."
        )
    if design.row_options.get("crossed") is not None:
        raise ValueError(
            f"Two clusterings do not combine with a term such as (1 | {outer.name}). Leave the "
            "group terms out, since the clusters allow for them."
        )
    if clusters is not None and not is_nested(outer.codes, clusters):
        raise ValueError(
            f"Some groups of {outer.name} have rows in several clusters, but the rows of a group "
            "are dependent. Pass clusters that hold whole groups, or drop `clusters`."
        )
    units = outer.codes if clusters is None else clusters
    count, wanted = int(units.max()) + 1, COMFORTABLE_UNITS * equations
    kind = f"groups of {outer.name}" if clusters is None else "clusters"
    cure = f"Use fewer terms or effects, or leave the group terms out and {outer.as_clusters}."
    # Student's t needs no hull, but the groups must still tell the sds and correlations apart.
    needed = equations - len(design.columns) if design.small_sample else equations
    if count <= needed:
        what = "sds and correlations" if design.small_sample else "parameters"
        raise ValueError(
            f"{count} {kind} are too few for {needed} {what}: at least {needed + 1} are needed. "
            f"{cure}"
        )
    if count < wanted and not design.small_sample:
        warn(
            f"{count} {kind} are too few for reliable plain intervals: {equations} parameters need "
            f"about {wanted}. The intervals are too narrow, above all those of the sds. Leave "
            "small_sample=False out.",
            notes,
        )
    return units


def _check_spreads(
    design: RegressionDesign,
    blocks: EffectBlocks,
    names: list[str],
    moments: np.ndarray,
    notes: list[str],
) -> None:
    """Check that the data determine the sds and correlations, by the units' moments at the fit."""
    for spread, name, by_unit in zip(spreads_of(blocks), names, moments, strict=False):
        if spread.is_sd and by_unit.sum() < -TOO_ALIKE * by_unit.std() * len(by_unit) ** 0.5:
            message = (
                f"The groups differ far less than chance alone would make them, so even {name} = 0 "
                f"does not fit, as when {design.response} was centred within them. Leave that "
                "effect out, and if it is the last, pass the groups as clusters=."
            )
            if by_unit.max() <= 0:
                raise ValueError(message)
            warn(message, notes)
    sizes = np.linalg.norm(moments, axis=1, keepdims=True)
    axes, values, _ = np.linalg.svd(moments / np.where(sizes > 0, sizes, 1), full_matrices=False)
    if values[-1] < DEPENDENT:
        tied = [name for name, x in zip(names, axes[:, -1], strict=True) if abs(x) > DEPENDENT**0.5]
        raise ValueError(
            f"The data cannot tell {listing(tied, 8)} apart. A slope can vary between groups only "
            "if its column varies within them, groups need more rows than effects, and no two "
            "terms may give the same effects, as (0 + f | g) and (1 | g:f) do. Give the groups "
            "fewer effects."
        )


def require_distinct_effects(grouping: Grouping) -> None:
    """Refuse effects whose sds and correlations can change with no change in the rows' covariance.

    Collinear columns alone are no fault: `(1 | g) + (0 + f || g)` has four sds for three levels.
    """
    rows = len(grouping.Z)
    basis = standardising_basis(grouping, np.full(rows, 1 / rows), True)
    _, values, axes = np.linalg.svd(np.linalg.qr(grouping.Z @ basis, mode="r"))
    coordinates = axes[: np.count_nonzero(values > COLLINEAR * values[0])].T
    spreads = list(spreads_of((grouping.blocks,)))
    products = np.array([np.outer(coordinates[x.row], coordinates[x.column]) for x in spreads])
    changes = (products + products.mT).reshape(len(spreads), -1)
    if np.linalg.matrix_rank(changes, rtol=COLLINEAR) < len(spreads):
        is_tied = np.linalg.norm(axes[coordinates.shape[1] :], axis=0) > COLLINEAR**0.5
        tied = [name for name, x in zip(grouping.columns, is_tied, strict=True) if x]
        raise ValueError(
            f"The effects {listing(tied, 8)} of {grouping.name} are collinear: one of their "
            "columns is a combination of the others. Leave one out. Effects for all the levels "
            "of a factor, as in (0 + f | g), already hold the intercept, so they need no (1 | g)."
        )
