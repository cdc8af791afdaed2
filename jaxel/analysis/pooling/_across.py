"""Pooling across groups: each outermost group is a unit, whose equations are its scores."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline.checks._regression import check_groups, check_response
from jaxel.analysis.pipeline.checks._sampling import COMFORTABLE_UNITS
from jaxel.analysis.pipeline.inputs._working_design import users_rows, working_design
from jaxel.analysis.pipeline.priors._by_term import WEAK_DF, WeakPrior
from jaxel.analysis.pooling._coordinates import (
    RESIDUAL,
    PooledCoordinates,
    spread_names,
    spreads_of,
    standardising_basis,
)
from jaxel.analysis.pooling._gaussian_fit import maximum_likelihood, off_the_edges
from jaxel.analysis.pooling._identified import (
    require_distinct_effects,
    require_residuals,
    require_second_rows,
)
from jaxel.analysis.pooling._linear_bayes import LinearBayes
from jaxel.analysis.pooling._linearised import linearised_groups
from jaxel.analysis.pooling._prior import PooledPrior
from jaxel.equations._mixed_model import MixedScores
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._row_options import is_nested
from jaxel.likelihood._equation import Split
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results.groups._groups import Groups
from jaxel.runtime._warnings import listing, warn
from jaxel.runtime.placement._memory import require_memory

# The copies of the groups' cross-products that the Gaussian fit holds at once.
PRODUCT_COPIES = 5
# The sds' scores, scaled to unit length, are dependent if a singular value is below this.
DEPENDENT = 1e-6
# Warn if an sd's moment lies this many standard errors below zero. Its distribution is so skewed
# that, with a true sd of 0, a few in 1,000 data sets of 40 groups still reach that.
TOO_ALIKE = 6.0


def across_groups(design: RegressionDesign, link: str, prior: Any) -> Model:
    """The pooled model, from `regression`'s arguments. Call it inside a float64 scope."""
    notes, groupings = list(design.notes), design.groupings
    _require_linear(design, link)
    check_response(design, link)
    for grouping in groupings:
        require_distinct_effects(grouping)
    names = [*spread_names(groupings), RESIDUAL]
    spreads = list(spreads_of(tuple(grouping.blocks for grouping in groupings)))
    sd_names = [*compress(names, (spread.is_sd for spread in spreads)), RESIDUAL]
    units = _units(design, equations := len(design.columns) + len(names), notes)
    by_row = replace(design, row_options={"counts": design.row_options.get("counts")}, family="el")
    x, _, basis, shares, _, _ = working_design(by_row, None, False, notes)
    by_unit = replace(design, row_options=design.row_options | {"clusters": units})
    check_groups(by_unit, link, "Intervals for such a level are too narrow.", notes)

    y = design.y_less_offset
    least_squares = x.T @ (shares * y)
    y = y - x @ least_squares
    scale, given = np.sqrt(shares @ y**2), PooledPrior.of(prior, sd_names)
    # A prior on an intercept's sd is about the intercept where the user's columns are zero.
    bases = [
        standardising_basis(grouping, shares, f"sd(Intercept | {grouping.name})" not in given.sds)
        for grouping in groupings
    ]
    require_second_rows(design)
    z = [grouping.Z @ to_working for grouping, to_working in zip(groupings, bases, strict=True)]
    data = _cross_products(design, np.column_stack([*z, y / scale, x]))
    group_units = units[np.unique(groupings[-1].codes, return_index=True)[1]]

    scores = MixedScores(tuple(grouping.blocks for grouping in groupings))
    coefficients = AffineCoordinates.of(basis @ least_squares, scale * basis)
    coordinates = PooledCoordinates(coefficients, bases, np.asarray(scale), scores.blocks)
    fit = maximum_likelihood(scores.blocks, data)
    require_residuals(design, scale, fit)
    moments = np.array(
        [np.bincount(group_units, x) for x in scores.columns(data, fit)[: len(names)]]
    )
    _check_spreads(design, scores, names, moments, notes)
    estimate = off_the_edges(scores, data, group_units, fit)

    linearise = partial(linearised_groups, data, group_units, coordinates, fit)

    def weak() -> WeakPrior:
        words = "weak (Student t about the Gaussian fit, with one row's information)"
        centre = coefficients.unflatten(fit[coordinates.spread_count :])
        return WeakPrior(centre[None], coefficients.matrix[None], WEAK_DF, words)

    read, start = given.read(design, names, coordinates, estimate.point, weak, notes)
    residuals = design.y - design.X @ coefficients.unflatten(fit[coordinates.spread_count :])
    residuals = residuals if design.offset is None else residuals - design.offset
    effects = LinearBayes(
        products=data["products"],
        heads=data["heads"],
        blocks=scores.blocks,
        bases=bases,
        scale=float(scale),
        coefficients=coefficients,
    )
    return Model(
        names=[*design.columns, *names],
        terms=[*design.columns, *names],
        correlations=tuple(
            place for place, spread in enumerate(spreads, len(design.columns)) if not spread.is_sd
        ),
        coordinates=coordinates,
        likelihood=likelihood_of(scores, data, group_units, design.family),
        linearise=linearise if design.small_sample else None,
        equations=equations,
        prior=read,
        starts=[start],
        data=users_rows(design),
        notes=notes,
        split=Split(None, scores),
        theta1_size=coordinates.spread_count,
        estimate=estimate,
        classical=Classical("the Gaussian maximum likelihood fit", fit, is_reported=True),
        design=design,
        statistic=0.0,
        groups=Groups.of(groupings, _own_fits(design, residuals), effects),
        likely_cause=(
            f"The groups of {groupings[0].name} may be too few for {equations} parameters: "
            "use fewer terms or effects, or leave the group terms out and "
            f"{groupings[0].as_clusters}."
        ),
    )


def likelihood_of(
    scores: MixedScores, data: dict[str, np.ndarray], units: np.ndarray, family: str
) -> Likelihood:
    clusters = units if units.max() + 1 < len(units) else None
    return Likelihood(scores, data, sampling_design(len(units), family=family, clusters=clusters))


def _require_linear(design: RegressionDesign, link: str) -> None:
    name = design.groupings[0].name
    if link != "identity":
        raise ValueError(
            f"link={link!r} does not combine with a term such as (1 | {name}): its equations would "
            f"need the effects' distribution. Leave that term out and pass clusters={name!r}, for "
            "coefficients of the population's average; or use the identity link."
        )
    if design.blocks is not None:
        raise ValueError(
            f"`blocks` does not combine with a term such as (1 | {name}), whose groups are taken "
            f"as independent. Drop `blocks`, or leave that term out and pass clusters={name!r}."
        )


def _units(design: RegressionDesign, equations: int, notes: list[str]) -> np.ndarray:
    """Each row's independent unit: its outermost group, or the cluster in which that lies."""
    outer, clusters = design.groupings[0], design.row_options.get("clusters")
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


def _cross_products(design: RegressionDesign, columns: np.ndarray) -> dict[str, np.ndarray]:
    """The data of `MixedScores`."""
    *outer, inner = design.groupings
    count, width = len(inner.labels), columns.shape[1]
    require_memory(
        8 * PRODUCT_COPIES * count * width**2,
        f"Pooling {count:,} groups with {width - 1} columns",
        f"Use fewer terms, or leave the group terms out and {design.groupings[0].as_clusters}.",
    )
    counts, products = design.row_counts, np.empty((count, width, width))
    for i, j in combinations_with_replacement(range(width), 2):
        sums = np.bincount(inner.codes, counts * columns[:, i] * columns[:, j])
        products[:, i, j] = products[:, j, i] = sums
    firsts, heads = np.unique(inner.codes, return_index=True)[1], np.empty((count, len(outer)), int)
    for depth, grouping in enumerate(outer):
        parents = grouping.codes[firsts]
        heads[:, depth] = np.unique(parents, return_index=True)[1][parents]
    size = np.bincount(inner.codes, counts)
    return {"products": products, "size": size, "heads": heads, "place": np.arange(count)}


def _check_spreads(
    design: RegressionDesign,
    scores: MixedScores,
    names: list[str],
    moments: np.ndarray,
    notes: list[str],
) -> None:
    """Check that the data can determine the sds and correlations, from the units' moments at the
    fit.
    """
    for spread, name, by_unit in zip(spreads_of(scores.blocks), names, moments, strict=False):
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


def _own_fits(design: RegressionDesign, residuals: np.ndarray) -> list[np.ndarray]:
    """Each group's least-squares effects, from what the outer ones leave; NaN where it has none."""
    counts, fits = design.row_counts, []
    for grouping in design.groupings:
        basis = standardising_basis(grouping, counts / counts.sum(), True)
        z, codes = grouping.Z @ basis, grouping.codes
        sums = [[np.bincount(codes, counts * a * b) for b in (*z.T, residuals)] for a in z.T]
        system: np.ndarray = np.moveaxis(np.array(sums), -1, 0)
        gram, pull = system[..., :-1], system[..., -1:]
        effects = (np.linalg.pinv(gram, 1e-10, hermitian=True) @ pull)[..., 0]
        residuals = residuals - (z * effects[codes]).sum(axis=1)
        is_known = np.linalg.matrix_rank(gram, hermitian=True, rtol=1e-10) == z.shape[1]
        fits.append(np.where(is_known[:, None], effects @ basis.T, np.nan))
    return fits
