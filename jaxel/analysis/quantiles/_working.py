"""A quantile regression's rows, checked, in working units, with their classical fits.

The design is orthonormal. The response is the residual from the median's fit, scaled so that its
median size is that of a standard normal's.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from jaxel.analysis.pipeline.inputs._working_design import working_design
from jaxel.analysis.quantiles._checks import (
    Ties,
    check_rows,
    warn_of_tails,
    warn_of_ties,
    warn_of_vanishing_errors,
)
from jaxel.analysis.quantiles._classical import classical_fit, robust_scale, smoothing_rate
from jaxel.analysis.quantiles._followed import Followed, followed_rows
from jaxel.equations._quantile import quantile
from jaxel.formulas.design._design import RegressionDesign
from jaxel.likelihood.designs._sampling_design import SamplingDesign

# The widest automatic bandwidth is this multiple of scale · ((terms + log rows) / rows)**0.4.
BANDWIDTH_FACTOR = 0.45
# The automatic bandwidth narrows by this factor while smoothing moves the fit too far.
NARROWING = 0.7
# The automatic bandwidth narrows at most this many times.
NARROWINGS = 4
# Smoothing may move the fit at the mean row by this many standard errors.
MEAN_SHIFT = 0.55
# Smoothing may move the fit in any direction by this many standard errors.
ANY_SHIFT = 1.0


class WorkingRows(NamedTuple):
    """The rows in working units. Coefficients in the data's units are `shift + basis @ working`."""

    x: Float[np.ndarray, "rows terms"]
    z: Float[np.ndarray, "rows instruments"]
    y: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    has_weight: Bool[np.ndarray, " rows"]  # by count and survey weight, though it be censored
    sampling: SamplingDesign
    shift: Float[np.ndarray, " terms"]
    basis: Float[np.ndarray, "terms terms"]
    scale: float
    fits: Float[np.ndarray, "levels terms"]  # classical, in the user's order
    bandwidth: float | None
    collinearity: str
    ties: Ties
    followed: Followed | None  # under censoring, in the user's order of levels

    def at(self, levels: np.ndarray | slice) -> "WorkingRows":
        """The rows of some of the levels, in that order."""
        followed = self.followed and self.followed.at(levels)
        return self._replace(fits=self.fits[levels], followed=followed)

    def weights_at(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """In that level's equations, the weights of the rows' indicators and those of τ."""
        if self.followed is None:
            return self.weights, self.weights
        rows = self.followed.is_followed[level]
        return self.followed.weights * rows, self.followed.shares * rows


def working_rows(
    design: RegressionDesign,
    taus: np.ndarray,
    *,
    joint: bool,
    bandwidth: Any,
    shared: list[int],
    has_prior: bool,
    notes: list[str],
) -> WorkingRows:
    """Check and rescale the rows. The `shared` terms then depend on the last coordinates alone."""
    if isinstance(bandwidth, str) and bandwidth != "auto":
        raise ValueError(f'The bandwidth is {bandwidth!r}: give a positive number, or "auto".')
    quantile(taus, bandwidth=None if isinstance(bandwidth, str) else bandwidth)  # checks it
    together = taus if joint else taus[:1]
    x, z, basis, weights, sampling, collinearity = working_design(
        design, together, has_prior and not shared, notes
    )
    check_rows(design, taus, len(together))
    warn_of_tails(design, taus, notes)
    if shared:
        rotation = np.linalg.qr(basis[shared].T, mode="complete")[0][:, ::-1]
        x, basis = x @ rotation, basis @ rotation
        basis[shared, : -len(shared)] = 0
        z = x if design.Z is None else z

    y, columns = design.y_less_offset, z if collinearity else x
    followed = followed_rows(design, sampling, taus, columns, None if design.Z is None else z)
    weights = weights if followed is None else followed.capped
    median = classical_fit(columns, y, weights, 0.5, np.zeros(columns.shape[1]))
    scale, shift = robust_scale(y, columns @ median, weights), basis[:, : len(median)] @ median
    fits = np.zeros((len(taus), x.shape[1]))
    for level, (fit, tau) in enumerate(zip(fits[:, : len(median)], taus, strict=True)):
        if followed is not None:
            fit[:] = (followed.fits[level] - median) / scale
        elif tau != 0.5:
            fit[:] = (classical_fit(columns, y, weights, tau, median) - median) / scale
    y, basis = (y - columns @ median) / scale, scale * basis

    is_event = None if followed is None else followed.is_event
    ties = warn_of_ties(design, taus, y - fits @ x.T, notes, is_event)
    if not ties.warning and not collinearity and design.Z is None:
        warn_of_vanishing_errors(design, y, weights > 0 if is_event is None else is_event, notes)
    if isinstance(bandwidth, str):
        rows = design.row_counts.sum()
        by_level = weights if followed is None else followed.weights * followed.is_followed
        width = _automatic_width(columns, y - fits @ x.T, by_level, taus, rows)
    else:
        width = bandwidth and float(bandwidth) / scale
    return WorkingRows(
        x,
        z,
        y,
        weights,
        design.row_counts > 0,
        sampling,
        shift,
        basis,
        scale,
        fits,
        width,
        collinearity,
        ties,
        followed,
    )


def _automatic_width(
    x: np.ndarray, residuals: np.ndarray, weights: np.ndarray, taus: np.ndarray, rows: float
) -> float:
    """The widest bandwidth that hardly biases the fit: smoothing moves outer quantiles outwards."""
    width = BANDWIDTH_FACTOR * smoothing_rate(x.shape[1], rows)
    errors = np.sqrt(taus * (1 - taus) / rows)
    # The rows that a fit passes through count as half below it.
    is_below = expit(-residuals / (1e-5 * width))
    for _ in range(NARROWINGS):
        shifts = (expit(-residuals / width) - is_below) * weights / errors[:, None]
        if np.abs(shifts.sum(axis=1)).max() < MEAN_SHIFT and np.abs(shifts @ x).max() < ANY_SHIFT:
            break
        width *= NARROWING
    return float(width)
