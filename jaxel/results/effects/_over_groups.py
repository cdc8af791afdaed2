"""The mean response under a link, averaged over a normal effect on the linear predictor."""

from functools import cache

import numpy as np
import scipy
from scipy.special import logit, ndtr

# What `group=` may be, and what a table then says of its numbers.
SCOPES = {"average": "averaged over groups", "typical": "for a typical group"}
# The normal distributions in the mixture that stands for the logistic one.
COMPONENTS = 8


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
