"""Fitted values and their credible bands, a few rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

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
