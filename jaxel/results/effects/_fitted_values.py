"""Fitted values under a link: their bands, and their average over normal group effects."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, logit, ndtr

from jaxel.results._report import tails_of

# Fitted values held at once, over draws and rows: 32 MB.
CHUNK_ENTRIES = 2**22
INVERSE_LINKS: dict[str, Callable] = {
    "identity": np.asarray,
    "logit": expit,
    "log": np.exp,
    "probit": ndtr,
}
# The derivatives of the inverse links other than the identity.
LINK_SLOPES: dict[str, Callable] = {
    "logit": lambda x: (tail := np.exp(-np.abs(x))) / (1 + tail) ** 2,
    "log": np.exp,
    "probit": lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
}
# What `group=` may be, and what a table then says of its numbers.
SCOPES = {"average": "averaged over groups", "typical": "for a typical group"}
# The normal distributions in the mixture that stands for the logistic one.
COMPONENTS = 8


def fitted_values(
    X: np.ndarray, draws: np.ndarray, offset: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """From draws shaped (chain, draw, ..., term), linear predictors shaped (row, ..., draw)."""
    pooled = draws.reshape(-1, *draws.shape[2:]).T.copy()
    rows = max(CHUNK_ENTRIES // pooled[0].size, 1)
    for start in range(0, max(len(X), 1), rows):
        values = np.tensordot(X[start : start + rows], pooled, axes=1)
        yield values if offset is None else (values.T + offset[start : start + rows]).T


def bands(
    X: np.ndarray,
    draws: np.ndarray,
    level: float,
    link: str = "identity",
    offset: np.ndarray | None = None,
) -> np.ndarray:
    """The mean and the interval's ends of the fitted values, along a last axis."""
    tails = tails_of(level)
    return np.concatenate(
        [
            np.stack([fitted.mean(axis=-1), *np.quantile(fitted, tails, axis=-1)], axis=-1)
            for fitted in map(INVERSE_LINKS[link], fitted_values(X, draws, offset))
        ]
    )


def index_of(frame: Any) -> pd.Index | None:
    return frame.index if isinstance(frame, pd.DataFrame) else None


def check_scope(group: object) -> None:
    if group is not None and (not isinstance(group, str) or group not in SCOPES):
        raise ValueError(
            f'`group` is {group!r}: pass "average" for the average over groups, or "typical" for a '
            "group whose effects are zero. To predict for one group, put its label in the frame."
        )


def terms_of(link: str) -> int:
    """How many terms an average has, which multiplies its work."""
    return COMPONENTS if link == "logit" else 1


def averaged(link: str, predictor: np.ndarray, variance: np.ndarray) -> np.ndarray:
    if link == "log":
        return np.exp(predictor + variance / 2)
    parts = (share * ndtr(predictor / np.sqrt(own + variance)) for own, share in _mixture(link))
    return sum(parts, np.zeros(()))


def averaged_slopes(
    link: str,
    predictor: np.ndarray,
    variance: np.ndarray,
    of_predictor: np.ndarray,
    of_variance: np.ndarray,
) -> np.ndarray:
    """The slope of `averaged` in a variable, from those of the predictor and of the variance."""
    if link == "log":
        return averaged(link, predictor, variance) * (of_predictor + of_variance / 2)
    total = 0 * predictor
    for own, share in _mixture(link):
        whole = own + variance
        density = np.exp(-(predictor**2) / (2 * whole)) / np.sqrt(2 * np.pi * whole)
        total += share * density * (of_predictor - predictor * of_variance / (2 * whole))
    return total


def averaged_predictor(link: str, predictor: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`averaged`, on the scale of the link."""
    if link == "logit":  # from the lesser chance, since the greater may round to 1
        lesser = averaged(link, -np.abs(predictor), variance).clip(np.finfo(float).tiny)
        return -np.sign(predictor) * logit(lesser)
    return predictor + variance / 2 if link == "log" else predictor / np.sqrt(1 + variance)


@cache
def _mixture(link: str) -> list[tuple[float, float]]:
    """The variances and shares of the normals whose distribution function is the inverse link.

    A logistic variable is normal given its sd, which is twice Kolmogorov's variable (Andrews and
    Mallows, 1974). The Gauss rule for the log of that comes from its orthonormal polynomials.
    """
    if link == "probit":
        return [(1.0, 1.0)]
    logs = np.linspace(-1.8, 1.6, 200)
    masses = scipy.stats.kstwobign.pdf(np.exp(logs)) * np.exp(logs)
    powers = np.vander(logs, COMPONENTS, increasing=True) * np.sqrt(masses)[:, None]
    polynomials = np.linalg.qr(powers)[0]
    nodes, axes = np.linalg.eigh((polynomials.T * logs) @ polynomials)
    return list(zip(4 * np.exp(2 * nodes), axes[0] ** 2, strict=True))
