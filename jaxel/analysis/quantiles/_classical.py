"""Koenker and Bassett's fit, to a precision that no wild response can spoil."""

import numpy as np
from scipy.special import expit, ndtri

from jaxel.equations._check_loss import quantile_fit

# Residuals are clipped at this many of their scales, which moves no fit that stays well inside.
CLIP = 1e3
# Enough widenings and narrowings of the clip to cross all of float64.
MAX_ROUNDS = 200
# The smoothed fit ends at a Newton step this short, in bandwidths, which leaves only rounding.
SETTLED = 1e-5
# The widest kernel for the density at a quantile, in units of the residuals' scale.
WIDEST = 10.0


def robust_scale(y: np.ndarray, fitted: np.ndarray, weights: np.ndarray) -> float:
    """The residuals' median size, scaled to a normal's sd.

    Each distinct response counts once, so that ties on the fit cannot make it zero.
    """
    y, sizes, weights = (values[weights > 0] for values in (y, np.abs(y - fitted), weights))
    codes = np.unique(y, return_inverse=True)[1]
    shares = weights / np.bincount(codes, weights)[codes]
    median = np.quantile(sizes, 0.5 + 1e-9, weights=shares, method="inverted_cdf")
    return float(median / ndtri(0.75)) or float(sizes.max()) or 1.0


def classical_fit(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, tau: float, start: np.ndarray
) -> np.ndarray:
    """The weighted quantile fit, found from `start` on clipped residuals.

    A row far from the fit matters only by the side on which it lies, so clipping changes nothing as
    long as the fit stays well inside the clip. The clip is widened or narrowed until it does.

    Across a gap in the response many fits may tie, and a step among those fills any clip. So the
    clip is never widened again to a size that has already held the fit.
    """
    fit, limit, held = start, CLIP * robust_scale(y, x @ start, weights), np.inf
    for _ in range(MAX_ROUNDS):
        residuals = y - x @ fit
        step = quantile_fit(x, residuals.clip(-limit, limit), weights, tau)
        if not np.isfinite(step).all():
            break
        fit, is_clipped = fit + step, (np.abs(residuals) > limit) & (weights > 0)
        if (np.abs(x[is_clipped] @ step) > limit / 2).any() and limit * CLIP < held / 2:
            limit *= CLIP
        elif (scale := robust_scale(y, x @ fit, weights)) * CLIP**2 < limit < np.inf:
            limit, held = CLIP * scale, limit
        else:
            return fit
    raise ValueError(
        "The classical quantile fit failed, because the rows with weight hardly determine some "
        "term. Merge rare levels, or drop terms that are nearly collinear."
    )


def smoothed_fit(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    tau: float,
    start: np.ndarray,
    width: float,
    shares: np.ndarray | None = None,
    z: np.ndarray | None = None,
) -> np.ndarray:
    """The root of the smoothed equations, by Newton steps no longer than one width.

    Under censoring, the `weights` are the events' and τ has the `shares` of all rows. `z` holds an
    instrument for each term.
    """
    fit, shares, z = start, weights if shares is None else shares, x if z is None else z
    for _ in range(MAX_ROUNDS):
        below = expit((x @ fit - y) / width)
        jacobian = (z.T * (weights * below * (1 - below))) @ x
        step = np.linalg.lstsq(jacobian, (tau * shares - weights * below) @ z)[0]  # in widths
        fit = fit + width * step / max(length := np.linalg.norm(step), 1)
        if length < SETTLED:
            break
    return fit


def smoothing_rate(terms: int, rows: float) -> float:
    """He, Pan, Tan and Zhou's rate for the bandwidth of a smoothed quantile regression."""
    return ((terms + np.log(rows)) / rows) ** 0.4


def densities(
    residuals: np.ndarray, weights: np.ndarray, tau: float, terms: int, bandwidth: float | None
) -> np.ndarray:
    """Each row's share of the density at the fit. The residuals have unit scale.

    It is Powell's kernel estimate, at Hall and Sheather's bandwidth.
    """
    z, rows = ndtri(tau), np.count_nonzero(weights)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    half_share = (1.96**2 * 1.5 * density**2 / (2 * z**2 + 1) / rows) ** (1 / 3)
    # The fit passes through one row for each term, and those say nothing of the density.
    share = min(2 * half_share + 2 * terms / rows, 0.9)
    sizes = np.minimum(np.abs(residuals), CLIP)
    width = np.quantile(sizes[weights > 0], share) / 2
    # Ties can leave no width at all, and a gap beside the fit one far too wide.
    width = max(np.clip(width, half_share / 10, WIDEST), 1.5 * (bandwidth or 0))
    # A Student t kernel with 2 degrees of freedom, so that rare levels still get some weight.
    return weights * (2 + (sizes / width) ** 2) ** -1.5 / width
