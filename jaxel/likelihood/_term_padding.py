"""Terms of zeros, added so that small regressions share their compiled programs.

A column of zeros adds an equation that always holds, and a coefficient on which nothing depends. So
the likelihood is the same, and the host cuts the padding from all that a program returns.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxel.likelihood._likelihood import Likelihood

# A regression with fewer terms is padded to this many. A solve's work grows with their square.
PADDED_TERMS = 10
# Beyond this many rows, the padding would slow a run by a good part of the compiling that it saves.
MOST_ROWS = 1152


class TermPadding(NamedTuple):
    """How many zeros follow the real coefficients, and the real equations."""

    size: int = 0
    equations: int = 0


UNPADDED = TermPadding()


def with_padded_terms(likelihood: Likelihood) -> tuple[Likelihood, TermPadding]:
    """The likelihood of a longer parameter, if it is that of a small ready regression."""
    keys, data = likelihood.moments.term_keys, likelihood.data
    if keys is None or not isinstance(data, dict) or likelihood.sampling.rows > MOST_ROWS:
        return likelihood, UNPADDED
    padding = TermPadding(*(PADDED_TERMS - data[key].shape[1] for key in keys))
    if min(padding) < 0:
        return likelihood, UNPADDED
    wider = {key: pad(data[key], spare) for key, spare in zip(keys, padding, strict=True)}
    limit = likelihood.limit and likelihood.limit.padded(padding.size)
    return replace(likelihood, data=data | jax.device_put(wider), limit=limit), padding


def pad(values: ArrayLike, spare: int, axes: int = 1) -> np.ndarray:
    """`values`, with `spare` zeros at the end of each of its last `axes`."""
    values = np.asarray(values)
    if not spare:
        return values
    padded = np.zeros((*values.shape[:-axes], *np.add(values.shape[-axes:], spare)), values.dtype)
    cut(padded, spare, axes)[...] = values
    return padded


def cut(values: ArrayLike, spare: int, axes: int = 1) -> np.ndarray:
    """The inverse of `pad`."""
    return np.asarray(values)[(..., *[slice(-spare or None)] * axes)]
