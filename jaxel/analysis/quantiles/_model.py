"""The model of a quantile regression. In its flat parameter the level nearest 0.5 comes first."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from scipy.linalg import block_diag
from scipy.special import ndtri

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._model import Classical, Model
from jaxel.analysis.pipeline._prior import FLAT, is_distribution
from jaxel.analysis.pipeline._term_prior import (
    WEAK,
    WEAK_DF,
    Tied,
    WeakPrior,
    default_prior,
    is_stated,
    leaves_terms_out,
    term_prior,
)
from jaxel.analysis.pipeline.inputs._classical import smooth_estimate, variance_of_mean
from jaxel.analysis.pipeline.inputs._follow_up import with_baselines
from jaxel.analysis.pipeline.inputs._working_design import users_rows
from jaxel.analysis.quantiles._classical import densities, smoothed_fit, smoothing_rate
from jaxel.analysis.quantiles._followed import with_followed
from jaxel.analysis.quantiles._linearised import linearised_quantiles
from jaxel.analysis.quantiles._restrictions import (
    Restrictions,
    Sharing,
    in_order,
    ordered,
    sharing_matrix,
    shrunk,
    uncrossed,
)
from jaxel.analysis.quantiles._shortcuts import NormalLimit, condensed, exact_moves, smoothed_moves
from jaxel.analysis.quantiles._working import WorkingRows, working_rows
from jaxel.analysis.quantiles.pooled._model import within_groups
from jaxel.equations._quantile import CensoredQuantile, quantile
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._row_options import is_chosen
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._equation import Equation, Split
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood._likelihood import Likelihood

# With instruments or shared terms there is no classical fit, and smoothed equations give the
# estimate. Their bandwidth starts at this many residual scales, where they are nearly linear.
WIDEST = 4.0
# The bandwidth of the smoothed estimate narrows in this many steps.
WIDTHS = 5


class QuantileModels(NamedTuple):
    models: list[Model]  # one, or one for each level
    restrictions: Restrictions
    bandwidth: float | None  # in the response's units


def quantile_models(
    design: RegressionDesign,
    taus: np.ndarray,
    *,
    prior: Any = None,
    bandwidth: float | str | None = None,
    joint: bool = True,
    shared: Any = None,
    shrink: Any = None,
    noncrossing: bool = False,
    small_sample: bool | None = None,
) -> QuantileModels:
    """The arguments are `quantreg`'s. Call it inside a float64 scope."""
    if small_sample is None:
        # On independent rows the plain posterior of a quantile is no narrower than it should be.
        small_sample = design.row_options.get("clusters") is not None and not design.groupings
    design = replace(with_baselines(design), small_sample=is_chosen(small_sample))
    notes, restrictions = list(design.notes), Restrictions.of(design, shared, shrink, noncrossing)
    if len(taus) == 1:
        restrictions = Restrictions([], {}, False)
    if design.groupings:
        unused = {name: value or None for name, value in restrictions._asdict().items()}
        unused |= {
            "bandwidth": bandwidth,
            "blocks": design.blocks,
            "small_sample": design.small_sample or None,
            "family": design.family != "el" or None,
        }
        unused["logprior_fn"] = (
            len(taus) > 1 and _spans_levels(prior, len(design.columns))
        ) or None
        return QuantileModels(within_groups(design, taus, prior, unused), restrictions, None)
    if len(taus) > 1 and not joint:
        restrictions.require_none()
        if _spans_levels(prior, len(design.columns)):
            raise ValueError(
                "With joint=False each level has the same prior, and none that spans levels: give "
                "NumPyro distributions of one level's coefficients, or use joint=True."
            )
    rows = working_rows(
        design,
        taus,
        joint=joint,
        bandwidth=bandwidth,
        shared=[design.columns.index(name) for name in restrictions.shared],
        has_prior=is_stated(prior),
        notes=notes,
    )
    design = with_followed(design, rows.followed)
    groups = [slice(None)] if joint else [slice(k, k + 1) for k in range(len(taus))]
    models = [
        _model(
            design,
            rows.at(group),
            taus[group],
            prior,
            restrictions,
            list(notes),
            default_prior(design, rows.sampling),
        )
        for group in groups
    ]
    return QuantileModels(models, restrictions, rows.bandwidth and rows.bandwidth * rows.scale)


def _model(
    design: RegressionDesign,
    rows: WorkingRows,
    taus: np.ndarray,
    prior: Any,
    restrictions: Restrictions,
    notes: list[str],
    default: str,
) -> Model:
    order, terms = _central_first(taus), len(design.columns)
    levels, sharing = taus[order], sharing_matrix(len(taus), terms, len(restrictions.shared))
    is_copy = (
        np.isin(design.columns, restrictions.shared) & (np.arange(len(taus)) != order[0])[:, None]
    )
    coordinates = _coordinates(rows.shift, rows.basis, order, sharing, np.flatnonzero(~is_copy))
    has_own_z = design.Z is not None or bool(rows.collinearity)
    data = {"x": rows.x, "y": rows.y} | ({"z": rows.z} if has_own_z else {})
    central_first = rows.at(order)
    data |= central_first.followed.data if central_first.followed else {}

    def equations(levels: np.ndarray, bandwidth: float | None, first: int = 0) -> Equation:
        plain = quantile(levels, z="z" if has_own_z else None, bandwidth=bandwidth)
        return CensoredQuantile.of(plain, first) if rows.followed else plain

    def likelihood_at(width: float | None) -> Likelihood:
        moments = equations(levels, bandwidth=width)
        if restrictions.shared:
            moments = Flattened(moments, Sharing(sharing))
        return Likelihood(moments, data, rows.sampling)

    likelihood, projection = likelihood_at(rows.bandwidth), np.linalg.pinv(sharing)
    point, statistic = projection @ rows.fits[order].ravel(), None
    classical = Classical("the classical quantile fit", point, is_reported=True)
    if restrictions.shared or design.Z is not None:
        narrowest = rows.bandwidth or smoothing_rate(terms, len(rows.y))
        for width in np.geomspace(max(WIDEST, narrowest), narrowest, WIDTHS):
            point, _, statistic = smooth_estimate(likelihood_at(width), point)
        classical = Classical("the smoothed GMM estimate", point, is_reported=True)
    elif rows.bandwidth is not None:
        point = _smoothed_fits(central_first, levels, rows.bandwidth)
    fits = (sharing @ point).reshape(len(taus), terms)
    variance = variance_of_mean(likelihood, point)
    jacobians = _jacobians(central_first, levels, fits)

    weak = partial(_weak_prior, design, rows, taus)
    tied = Tied([*restrictions.shared, *restrictions.shrink], order[0])
    start = (
        projection @ uncrossed(rows, levels, fits).ravel() if restrictions.noncrossing else point
    )
    is_allowed = in_order(rows, levels, sharing) if restrictions.noncrossing else Partial(_always)
    read, start = term_prior(prior, design, coordinates, start, weak, default, notes, tied)
    read = shrunk(read, restrictions.shrink, design.columns, order[0], coordinates)
    is_flat_by_default = default == FLAT and leaves_terms_out(prior, design)

    def weakened() -> Model:
        stated = prior if is_flat_by_default else None
        return _model(design, rows, taus, stated, restrictions, list(notes), WEAK)

    is_flat = is_flat_by_default or (isinstance(prior, str) and prior == FLAT)

    root = _sandwich_root(block_diag(*jacobians) @ sharing, variance)
    limit = NormalLimit(levels, sharing, point, root, variance)
    if rows.collinearity:
        moves: tuple = ()
    elif rows.bandwidth is not None:
        moves = smoothed_moves(design, rows, limit)
    else:
        is_tied = any(restrictions) or _spans_levels(prior, terms)
        moves = exact_moves(design, rows, limit, read.logdensity, start, is_allowed, is_tied)
    has_split = len(taus) > 1 and not restrictions.shared
    halves = (equations(part, rows.bandwidth, k) for k, part in enumerate(np.split(levels, [1])))
    estimate = None if rows.collinearity else ScaledPoint(point, root)
    whole = _coordinates(rows.shift, rows.basis, order, np.eye(len(sharing)), None)
    linearise = partial(linearised_quantiles, likelihood, whole, limit, jacobians, statistic)
    return Model(
        names=[f"{term}[{tau:g}]" for tau in taus for term in design.columns],
        coordinates=coordinates,
        likelihood=likelihood,
        linearise=linearise if design.small_sample else None,
        equations=len(variance),
        prior=ordered(read, is_allowed) if restrictions.noncrossing else read,
        weakened=weakened if is_flat else None,
        is_flat_by_default=is_flat_by_default,
        starts=[start],
        data=users_rows(design),
        notes=notes,
        split=Split(*halves) if has_split else None,
        theta1_size=terms * has_split,
        estimate=estimate,
        classical=classical,
        design=design,
        taus=taus,
        kept={"is_event": data.get("is_event")},
        statistic=statistic,
        moves=moves,
        condensed=estimate and condensed(design, rows, likelihood, levels, sharing, estimate),
        tied_jump=rows.ties.jump,
        borrows=bool(restrictions.shrink or restrictions.noncrossing),
        likely_cause=rows.collinearity or rows.ties.warning or _too_few_rows(design, taus),
    )


def _central_first(taus: np.ndarray) -> np.ndarray:
    return np.argsort(np.abs(taus - 0.5), kind="stable")


def _coordinates(
    shift: np.ndarray, basis: np.ndarray, order: np.ndarray, sharing: np.ndarray, distinct: Any
) -> AffineCoordinates:
    matrix = np.kron(np.eye(len(order))[:, order], basis) @ sharing
    return AffineCoordinates.of(np.tile(shift, (len(order), 1)), matrix, distinct)


def _smoothed_fits(rows: WorkingRows, levels: np.ndarray, width: float) -> np.ndarray:
    fits = []
    for k, (tau, start) in enumerate(zip(levels, rows.fits, strict=True)):
        weights, shares = rows.weights_at(k)
        fits.append(smoothed_fit(rows.x, rows.y, weights, tau, start, width, shares))
    return np.concatenate(fits)


def _jacobians(rows: WorkingRows, levels: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """The Jacobian of each level's mean moments in its own coefficients."""
    kernels = (
        densities(rows.y - rows.x @ fit, rows.weights_at(k)[0], tau, len(fit), rows.bandwidth)
        for k, (tau, fit) in enumerate(zip(levels, fits, strict=True))
    )
    return np.stack([(rows.z.T * kernel) @ rows.x for kernel in kernels])


def _sandwich_root(jacobian: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # The ridge stands in for the variance of a direction that ties have left without any.
    _, sizes, axes = np.linalg.svd(whitener(variance, 1e-6) @ jacobian, full_matrices=False)
    return axes.T / np.maximum(sizes, 1e-9 * sizes[0])


def _weak_prior(design: RegressionDesign, rows: WorkingRows, taus: np.ndarray) -> WeakPrior:
    """A Student t about the classical fit, or with instruments a Cauchy, as in `iv`."""
    # One row's standard error, were the errors normal.
    errors = np.sqrt(2 * np.pi * taus * (1 - taus)) * np.exp(ndtri(taus) ** 2 / 2)
    df, name = (WEAK_DF, "Student t") if design.Z is None else (1, "Cauchy")
    words = f"weak ({name} about the classical fit, with one row's information)"
    centres = rows.shift + rows.fits @ rows.basis.T
    return WeakPrior(centres, errors[:, None, None] * rows.basis, df, words)


def _always(flat: Any) -> bool:
    return True


def _spans_levels(prior: Any, terms: int) -> bool:
    """Whether the prior may be other than one and the same for each level, independently."""
    parts = prior.values() if isinstance(prior, dict) else [prior]
    allowed = [(), (1,)] if isinstance(prior, dict) else [(), (1,), (terms,)]
    return any(
        callable(part) and not (is_distribution(part) and part.shape() in allowed) for part in parts
    )


def _too_few_rows(design: RegressionDesign, taus: np.ndarray) -> str:
    return (
        f"{len(design.y)} rows may be too few, or too tied, to put rows between all {len(taus)} "
        f"fitted quantiles in every direction of the {len(design.columns)} terms: then use fewer "
        "taus or terms, or joint=False, or merge rare levels."
    )
