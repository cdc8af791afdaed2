"""Pooling under the identity link: the Gaussian mixed model's scores, from cross-products.

In order: the route, its maximum likelihood fit in NumPy, the checks that the rows can tell the
groups' effects from the errors, and those effects' best linear estimates, draw by draw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import scipy
from scipy.linalg import block_diag

from jaxel.analysis.pipeline._checks import PERFECT_FIT
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.inputs._working_design import WorkingDesign
from jaxel.analysis.pooling._coordinates import (
    PooledCoordinates,
    sds_and_angles,
    spreads_of,
    standardising_basis,
    triangles_of,
    users_roots,
)
from jaxel.analysis.pooling._linearised import linearised_groups
from jaxel.analysis.pooling._route import (
    GroupScores,
    Route,
    least_sds,
    off_the_edges,
    onto_the_edges,
)
from jaxel.equations._mixed_model import (
    MOST_CANCELLED,
    EffectBlocks,
    MixedScores,
    count_spreads,
    inwards,
    outwards,
    with_residual,
)
from jaxel.formulas.design._design import COLLINEAR, RegressionDesign
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.results._groups import Conditional, Groups, few_at_a_time
from jaxel.results.files._packing import register
from jaxel.runtime._placement import require_memory

# The copies of the groups' cross-products that the Gaussian fit holds at once.
PRODUCT_COPIES = 5

# The ratios of an effect's sd to the residual one among which the descent's start is chosen.
START_RATIOS = np.geomspace(0.03, 3e6, 17)
# If the best common ratio is above this, each effect gets a start of its own.
LARGE_RATIO = 30
# A variance is set to exactly zero if that raises the deviance per row by less than this.
SAME_DEVIANCE = 1e-11
# Slopes come from an imaginary step of this size. Unlike a difference it loses no digits, of which
# a small residual sd leaves few.
IMAGINARY_STEP = 1e-30
# Rounding can stop a descent early, so it starts again, at most this many times.
DESCENTS = 6
# The deviance per row is level if its slope, in units of each sd, is below this.
LEVEL = 1e-6

# The fit must stay this factor short of `MOST_CANCELLED`. Rounding then moves an sd's estimate by
# under a hundredth, and its interval has room.
ROOM = 200
# A residual sd below this share of the response's spread may be no more than rounding.
SMALL_RESIDUAL = 1e-4


def identity_route(
    design: RegressionDesign, working: WorkingDesign, bases: list[np.ndarray], units: np.ndarray
) -> Route:
    """`bases` standardise each factor's effects, and `units` are those of the rows."""
    require_second_rows(design)
    groupings, (x, _, basis, shares, _, _), y = design.groupings, working, design.y_less_offset
    least_squares = x.T @ (shares * y)
    y = y - x @ least_squares
    scale = np.sqrt(shares @ y**2)
    z = [grouping.Z @ to_working for grouping, to_working in zip(groupings, bases, strict=True)]
    data = _cross_products(design, np.column_stack([*z, y / scale, x]))
    scores = MixedScores(tuple(grouping.blocks for grouping in groupings))
    fit = maximum_likelihood(scores.blocks, data)
    require_residuals(design, scale, fit)

    effects = LinearBayes(
        products=data["products"],
        heads=data["heads"],
        blocks=scores.blocks,
        bases=bases,
        scale=float(scale),
        coefficients=AffineCoordinates.of(basis @ least_squares, scale * basis),
    )
    units = units[np.unique(groupings[-1].codes, return_index=True)[1]]
    beta = effects.coefficients.unflatten(fit[-len(basis) :])
    return Route(
        equations=effects.equations(units, data["size"]),
        name="the Gaussian maximum likelihood fit",
        fit=fit,
        moments=scores.columns(data, fit),
        start=partial(amid_the_posterior, scores, data, units, fit),
        groups=Groups.of(
            groupings, _own_fits(design, design.y_less_offset - design.X @ beta), effects
        ),
    )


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


def maximum_likelihood(blocks: EffectBlocks, data: dict[str, np.ndarray]) -> np.ndarray:
    """The flat parameter of `MixedScores`. An sd may be 0, and a correlation ±1.

    As in lme4, the coefficients and the residual variance are profiled out.
    """
    spreads, rows = list(spreads_of(blocks)), data["size"].sum()
    products, effects = np.moveaxis(data["products"], 0, -1).copy(), sum(map(sum, blocks))
    is_diagonal = np.array([spread.is_sd for spread in spreads])

    def roots(entries: np.ndarray) -> list[np.ndarray]:
        return [triangle[..., None] for triangle in triangles_of(blocks, entries)]

    def profile(entries: np.ndarray) -> tuple[float, np.ndarray, float]:
        levels = outwards(products, roots(entries), data["heads"].T)
        gram = levels[0].after[effects:, effects:].sum(axis=-1)
        # The variance is least at beta, so its slope needs none of beta's.
        beta = np.linalg.lstsq(gram[1:, 1:].real, gram[1:, 0].real)[0]
        variance = np.append(1, -beta) @ gram @ np.append(1, -beta) / rows
        variance = variance if variance.real > 0 else np.finfo(float).tiny
        log_determinant = sum(level.log_determinant.sum() for level in levels)
        return np.log(variance) + log_determinant / rows, beta, variance

    def deviance(entries: np.ndarray) -> float:
        return profile(entries)[0]

    ratio = min(START_RATIOS, key=lambda ratio: deviance(ratio * is_diagonal))
    entries = ratio * is_diagonal
    # The effects' sds may differ by many orders, which a descent would cross too slowly.
    for place in np.flatnonzero(is_diagonal & (ratio > LARGE_RATIO)):
        is_own = np.arange(len(spreads)) == place
        entries = min(
            (np.where(is_own, x, entries) for x in START_RATIOS[START_RATIOS > 0.9]), key=deviance
        )
    for _ in range(DESCENTS):
        sds = [np.linalg.norm(root, axis=1) for root in triangles_of(blocks, entries)]
        units = np.array([max(sds[x.factor][x.row], min(ratio, 1)) for x in spreads])
        entries, is_level = _descent(deviance, entries, units)
        if is_level:
            break
    highest = deviance(entries) + SAME_DEVIANCE
    entries = onto_the_edges(blocks, entries, lambda at_edge: deviance(at_edge) <= highest)

    _, beta, variance = profile(entries)
    spread_values = sds_and_angles(blocks, triangles_of(blocks, variance**0.5 * entries))
    return np.concatenate([spread_values, [np.log(variance) / 2], beta])


def _descent(deviance: Callable, start: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    """Where the descent ends, and whether the deviance is level there."""

    def value_and_slope(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        values = np.array(
            [deviance(units * scaled + step) for step in np.diag(1j * IMAGINARY_STEP * units)]
        )
        return values[0].real, values.imag / IMAGINARY_STEP

    found = scipy.optimize.minimize(
        value_and_slope, start / units, method="BFGS", jac=True, options={"gtol": 1e-9}
    )
    return units * found.x, np.abs(found.jac).max() < LEVEL


def amid_the_posterior(
    scores: MixedScores, data: dict[str, np.ndarray], units: np.ndarray, fit: np.ndarray
) -> ScaledPoint:
    """`off_the_edges` for the Gaussian fit."""
    count = count_spreads(scores.blocks)

    def change(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        return (
            scores.columns(data, point + 1j * IMAGINARY_STEP * step).imag.sum(axis=1)
            / IMAGINARY_STEP
        )

    moments, least = partial(scores.columns, data), least_sds(scores, data, fit)
    scales = np.append(1, np.exp(fit[count]) + 0 * fit[count + 1 :])
    return off_the_edges(scores.blocks, moments, change, units, fit, least, scales)


def require_second_rows(design: RegressionDesign) -> None:
    """The residual sd is learnt within groups, and one group alone gives it no standard error."""
    inner = design.groupings[-1]
    repeated = np.flatnonzero(np.bincount(inner.codes, design.row_counts) > 1)
    if not len(repeated):
        raise ValueError(
            f"Every group of {inner.name} has one row, so its effect cannot be told from that "
            f"row's error. Leave the term for {inner.name} out."
        )
    if len(repeated) == 1:
        raise ValueError(
            f"Too few groups of {inner.name} have a second row: only the group "
            f"{inner.named(repeated)} has. So their effects cannot be told from the rows' "
            f"errors. {_without_inner(design)}"
        )


def require_residuals(design: RegressionDesign, scale: float, fit: np.ndarray) -> None:
    """Refuse a residual sd that is zero or lost in rounding. `fit` is in units of `scale`."""
    inner, counts = design.groupings[-1], design.row_counts
    is_sd = [x.is_sd for x in spreads_of(tuple(grouping.blocks for grouping in design.groupings))]
    largest = max(np.linalg.norm(fit[: len(is_sd)][is_sd]), 1)
    least = largest * (ROOM * np.bincount(inner.codes, counts).max() / MOST_CANCELLED) ** 0.5
    if np.exp(fit[len(is_sd)]) > max(SMALL_RESIDUAL, least):
        return
    residuals, freedom = _within_residuals(design)
    if freedom < 1:
        raise ValueError(
            f"Too few groups of {inner.name} have a second row, or more rows than effects: the "
            f"terms use up all such rows, and leave none for sd(residual). {_without_inner(design)}"
        )
    if np.abs(residuals).mean() <= PERFECT_FIT * np.abs(design.y_less_offset).mean():
        raise ValueError(
            f"The terms and the effects of {inner.name} fit {design.response} exactly, as when it "
            "has one value in each group. Keep one row a group, and leave that term out."
        )
    if (sd := (counts @ residuals**2 / freedom) ** 0.5) < least * scale:
        raise ValueError(
            f"{design.response} has an sd of {sd:.2g} within the groups of {inner.name}, beside "
            f"{scale:.2g} in all, which is too little to survive rounding. Pooling would shrink no "
            f"group, so leave the group terms out and pass absorb={inner.name!r}."
        )


def _within_residuals(design: RegressionDesign) -> tuple[np.ndarray, float]:
    """Least squares with a free effect for each group: its residuals and degrees of freedom."""
    inner, X = design.groupings[-1], design.X
    columns = np.column_stack([design.y_less_offset, X / np.linalg.norm(X, axis=0)])
    freedom, done = design.row_counts.sum(), list[np.ndarray]()

    def products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(inner.codes, one * other)[inner.codes]

    def less_effects(column: np.ndarray) -> np.ndarray:
        for unit in done:
            column = column - unit * products(unit, column)
        return column

    for z in np.hstack([grouping.Z for grouping in design.groupings]).T:
        left = less_effects(z)
        is_new = (squares := products(left, left)) > COLLINEAR**2 * products(z, z)
        done.append(left / np.sqrt(np.where(is_new, squares, np.inf)))
        freedom -= len(np.unique(inner.codes[is_new]))
    y, *terms = map(less_effects, columns.T)
    axes, values, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
    axes = axes[:, values > COLLINEAR]
    return y - axes @ (y @ axes), freedom - axes.shape[1]


def _without_inner(design: RegressionDesign) -> str:
    *outer, inner = design.groupings
    cure = f"Leave the term for {inner.name} out"
    return f"{cure}." if outer else f"{cure}, and {inner.as_clusters}."


@register("linear_bayes")
@dataclass(kw_only=True, eq=False)
class LinearBayes:
    """The arrays of `MixedScores` and `PooledCoordinates`, as a file holds them."""

    products: np.ndarray
    heads: np.ndarray
    blocks: EffectBlocks
    bases: list[np.ndarray]
    scale: float
    coefficients: AffineCoordinates

    def equations(self, units: np.ndarray, size: np.ndarray) -> GroupScores:
        """`size` holds the innermost groups' numbers of rows."""
        data = {"products": self.products, "heads": self.heads}
        data |= {"size": size, "place": np.arange(len(units))}
        scale = np.asarray(self.scale)
        coordinates = PooledCoordinates(self.coefficients, self.bases, scale, self.blocks)
        return GroupScores(MixedScores(self.blocks), data, units, coordinates, linearised_groups)

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        return users_roots(self.blocks, points[:, 0, self.coefficients.size :])

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        # A group's effects depend on all the rows of its outermost group.
        kept = leaves
        if self.heads.size:
            kept = np.flatnonzero(np.isin(self.heads[:, 0], self.heads[leaves, 0]))
        parts = few_at_a_time(len(points), len(kept) * self.products[0].size)
        found = [self._given(points[part], leaves, kept) for part in parts]
        return Conditional(*map(np.concatenate, zip(*found, strict=True)))

    def _given(self, points: np.ndarray, leaves: np.ndarray, kept: np.ndarray) -> Conditional:
        heads, places = np.searchsorted(kept, self.heads[kept].T), np.searchsorted(kept, leaves)
        beta = self.coefficients.flatten(points[:, 0, : self.coefficients.size]).T
        residual_sd = points[:, 0, -1, None, None]
        roots = [
            np.moveaxis(np.linalg.solve(basis, root[:, 0] / residual_sd), 0, -1)[..., None]
            for basis, root in zip(self.bases, self.roots(points), strict=True)
        ]
        # Only the equations need the rows of X.
        products = np.moveaxis(self.products[kept], 0, -1)[:, :, None]
        size = sum(map(len, roots))
        products = with_residual(products, size, beta[..., None])[: size + 1]
        mean, root = inwards(outwards(products, roots, heads), heads)[1]
        basis = block_diag(*self.bases)
        mean = self.scale * np.einsum("ab,bpg->pga", basis, mean[:, 0][..., places])
        root = residual_sd[..., None] * np.einsum("ab,bcpg->pgac", basis, root[..., places])
        return Conditional(mean[:, None], root[:, None])
