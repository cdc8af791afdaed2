"""Absorbed effects under a log link: Poisson's fit, and the design about it.

The effects are fitted once, with the coefficients b̂. The terms are then residualised on all the
factors, weighted by the fitted counts, and the linear predictor at b is the fitted one plus
`residuals @ (b - b̂)`. To first order that is how the effects follow b, so the equations have the
root and the sandwich of a fit with a dummy for each level.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxel.formulas.design._absorb import Codes, Projection, absorb_effects
from jaxel.formulas.design._design import COLLINEAR, PoissonFit, RegressionDesign
from jaxel.formulas.design._response import coded_response, require_in_range
from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.frames._row_options import is_nested, level_codes
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._fitting import fit_encoder
from jaxel.runtime._warnings import count_rows, listing

# Newton's method ends after a step that moves the log of the fitted counts by less than this, in
# root mean square. What remains is about the square of it.
SETTLED = 1e-6
# A cap on Newton's steps. A fit takes under ten, and separation shows within thirty.
MOST_STEPS = 100
# A step that lowers Poisson's likelihood is halved at most this often.
MOST_HALVINGS = 60
# Poisson's likelihood's rounding error, as a share of the total count.
ROUNDING = 1e-12
# Terms separate the zeros if their information falls to this share of what it was at the start.
# Each step then divides it by e, since only rows whose fitted counts tend to zero hold any.
VANISHED = 1e-10
# Residuals this small beside the counts are what Newton's method leaves of a perfect fit.
PERFECT_FIT = 1e-10


def without_levels_of_zeros(
    rows: CompleteRows, response: Encoder, factors: Mapping[str, Mapping], dataset: Dataset
) -> CompleteRows:
    """Leave out the levels whose counts are all zero, which an effect of -∞ fits exactly.

    One pass finds them all, since dropping zeros changes no other level's total.
    """
    inside = rows.in_domain()
    (value,) = fit_encoder(response, inside, dataset, []).values()
    y, name = coded_response(response, value)[0], response.name(response.factors[0])
    require_in_range(name, y, "log")
    if not y.any():
        raise ValueError(f"{name} is zero in every row, so there is nothing to explain.")
    is_idle, found = np.zeros(len(y), bool), []
    for factor, parts in factors.items():
        levels = level_codes([inside.columns[part] for part in parts])
        is_zero = np.bincount(levels, y) == 0
        is_idle |= is_zero[levels]
        if count := int(is_zero.sum()):
            found.append(f"{count:,} level{'s' * (count > 1)} of {factor}")
    words = f"{' and '.join(found)} with only zeros ({count_rows(int(is_idle.sum()))})"
    return rows.leaving_out(is_idle, words)


def absorb_from_counts(
    design: RegressionDesign, codes: Codes, notes: list[str]
) -> RegressionDesign:
    """The design whose offset holds the fitted effects. Remarks go in `notes`."""
    if design.Z is not None:
        raise ValueError(
            'Instruments do not combine with `absorb` under link="log". Put a factor of few levels '
            "in the formula, as C(year), or use the identity link."
        )
    within = absorb_effects(design, codes, notes, is_linear=False)
    is_used = design.row_weights > 0
    used = {name: levels[is_used] for name, levels in codes.items()}
    offset = np.zeros(len(design.y)) if design.offset is None else design.offset
    counts = _Counts(design.y[is_used], design.row_weights[is_used], used)
    try:
        estimate, predictor, residuals = _poisson_fit(counts, within.X[is_used], offset[is_used])
    except _SeparatedError as error:
        raise ValueError(_separation(design, within.X[is_used], error.direction)) from None
    misfit = np.abs(counts.y - np.exp(predictor))
    if counts.weights @ misfit <= PERFECT_FIT * (counts.weights @ counts.y):
        raise ValueError(
            f"The terms and the effects of {' and '.join(codes)} fit {design.response} exactly, "
            "which leaves no residuals to weigh. Absorb less, or remove a term that copies the "
            "response."
        )
    # Rows with no weight need only stay finite at any coefficients.
    X, offset = np.zeros_like(design.X), np.zeros(len(design.y))
    X[is_used], offset[is_used] = residuals, predictor - residuals @ estimate
    fit = PoissonFit(estimate, _profiled_factor(design, codes))
    return replace(within, X=X, offset=offset, poisson_fit=fit)


def _profiled_factor(design: RegressionDesign, codes: Codes) -> np.ndarray | None:
    """Of the factors whose levels each lie within a cluster, the codes of that with the most.

    A level that cut across clusters would tie their equations together, and keep the log ratio
    finite however large the coefficients.
    """
    is_used, clusters = design.row_weights > 0, design.row_options["clusters"]
    assert clusters is not None
    nested = [x for x in codes.values() if is_nested(x[is_used], clusters[is_used])]
    return max(nested, key=np.max, default=None)


class _Counts(NamedTuple):
    """The rows with a positive weight."""

    y: np.ndarray
    weights: np.ndarray
    codes: Codes

    def log_likelihood(self, predictor: np.ndarray) -> float:
        """Poisson's, as a share of the total count."""
        with np.errstate(over="ignore"):
            terms = self.y * predictor - np.exp(predictor)
        return float(self.weights @ terms / (self.weights @ self.y))

    def balanced(self, predictor: np.ndarray) -> np.ndarray:
        """After giving each factor in turn the effects that match its levels' totals."""
        for levels in self.codes.values():
            totals = np.bincount(levels, self.weights * self.y)
            largest = np.full(len(totals), -np.inf)
            np.maximum.at(largest, levels, predictor)
            predictor = predictor - largest[levels]
            sums = np.bincount(levels, self.weights * np.exp(predictor))
            predictor += np.log(totals[levels] / sums[levels])
        return predictor


class _SeparatedError(Exception):
    def __init__(self, direction: np.ndarray) -> None:
        self.direction = direction  # of the coefficients, in which the likelihood has no maximum


def _poisson_fit(
    counts: _Counts, X: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, the linear predictor, and `X` residualised under the fitted counts.

    Several factors can drive some zeros' fitted counts to zero by themselves. Those rows end with
    no weight, and the coefficients settle all the same.
    """
    estimate, predictor = np.zeros(X.shape[1]), counts.balanced(offset)
    residuals, basis, is_settled = X, None, False
    for _ in range(MOST_STEPS):
        fitted = np.exp(predictor)
        if not fitted[counts.y > 0].all():
            break
        projection = Projection(counts.codes, counts.weights * fitted)
        shares = projection.weights
        residuals = np.column_stack([projection.residuals(column) for column in residuals.T])
        if is_settled:
            return estimate, predictor, residuals
        basis = _whitening(residuals, shares) if basis is None else basis
        x = residuals @ basis
        information, axes = np.linalg.eigh((x.T * shares) @ x)
        if information.min(initial=1) < VANISHED:
            raise _SeparatedError(basis @ axes[:, 0])
        errors = np.divide(counts.y, fitted, out=np.zeros(len(x)), where=counts.y > 0) - 1
        step = axes @ (axes.T @ (x.T @ (shares * errors)) / information)
        change = x @ step + projection.explained(errors)
        is_settled = max(np.sqrt(shares @ change**2), np.linalg.norm(step)) < SETTLED
        length = _step_length(counts, predictor, change)
        estimate = estimate + length * basis @ step
        predictor = counts.balanced(predictor + length * change)
    raise ValueError(
        f"The fit with the effects of {listing(counts.codes)} did not converge. Check that any "
        "offset is on the log scale, as in offset(np.log(exposure)), and that no term has a wild "
        "value."
    )


def _whitening(X: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """B such that `X @ B` is orthonormal. It leaves out collinear directions, to be named later."""
    sizes = np.sqrt(shares @ X**2)
    sizes[sizes == 0] = 1
    triangle = np.linalg.qr(X / sizes * np.sqrt(shares)[:, None], mode="r")
    _, values, axes = np.linalg.svd(triangle, full_matrices=False)
    is_kept = values > COLLINEAR
    return axes[is_kept].T / values[is_kept] / sizes[:, None]


def _step_length(counts: _Counts, predictor: np.ndarray, change: np.ndarray) -> float:
    least = counts.log_likelihood(predictor) - ROUNDING
    lengths = 0.5 ** np.arange(MOST_HALVINGS)
    return next((x for x in lengths if counts.log_likelihood(predictor + x * change) >= least), 0.0)


def _separation(design: RegressionDesign, X: np.ndarray, direction: np.ndarray) -> str:
    parts = np.abs(direction) * np.linalg.norm(X, axis=0)
    # A term that takes no part in the direction is left in it at about the root of `VANISHED`.
    names = [design.columns[j] for j in np.flatnonzero(parts > VANISHED**0.25 * parts.max())]
    terms = names[0] if len(names) == 1 else f"a combination of {listing(names, 12)}"
    return (
        f"Given the effects of {' and '.join(design.encoder.absorbed)}, {terms} separates rows in "
        f"which {design.response} is always zero from the others, so no finite coefficient fits "
        "it. Leave the term out or, if it is a factor's level, merge that with another."
    )
