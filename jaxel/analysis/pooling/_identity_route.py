"""Pooling under the identity link: the Gaussian mixed model's scores, from cross-products."""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.inputs._working_design import WorkingDesign
from jaxel.analysis.pooling._coordinates import standardising_basis
from jaxel.analysis.pooling._gaussian_fit import amid_the_posterior, maximum_likelihood
from jaxel.analysis.pooling._identified import require_residuals, require_second_rows
from jaxel.analysis.pooling._linear_bayes import LinearBayes
from jaxel.analysis.pooling._route import Route
from jaxel.equations._mixed_model import MixedScores
from jaxel.formulas.design._design import RegressionDesign
from jaxel.results._groups import Groups
from jaxel.runtime._placement import require_memory

# The copies of the groups' cross-products that the Gaussian fit holds at once.
PRODUCT_COPIES = 5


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
