"""R-hat and effective draws of one scalar.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and for
nested R-hat of Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024).

The statistics take NumPy or JAX arrays. `sample` traces them. The host judges a run at each length
that it reaches, and every length would be a program that takes far longer to compile than to run.
"""

import math
from typing import NamedTuple

import jax
import jax.scipy.special
import numpy as np
import scipy.special

from jaxel.runtime._namespaces import Values, array_module

# Tail effective draws are the lesser of those of these two quantiles.
TAILS = 0.05, 0.95
# Split chains need two draws a half, and a single chain is split twice.
MIN_DRAWS = 8


class Statistics(NamedTuple):
    r_hat: Values
    ess_bulk: Values
    ess_tail: Values
    mcse: Values
    within_share: Values  # of the variance, within chains and not between them
    drift: Values  # of all chains from their first half to their second, in posterior sds
    drift_error: Values


def statistics_of(draws: Values, superchains: int | None) -> Statistics:
    """`chain_statistics`, for a single chain too. They are NaN where the draws are too few."""
    chains, length = draws.shape
    if length < MIN_DRAWS:
        return Statistics(*[np.nan] * len(Statistics._fields))
    statistics = chain_statistics(draws, superchains)
    if chains == 1:  # R-hat needs two chains, so the halves of a single one stand in
        halves = draws[:, length % 2 :].reshape(2, -1)
        statistics = statistics._replace(r_hat=chain_statistics(halves, None).r_hat)
    return statistics


def chain_statistics(draws: Values, superchains: int | None) -> Statistics:
    """The statistics of finite (chain, draw) values that are not all equal."""
    xp = array_module(draws)
    draws = draws - draws[0, 0]
    scale = xp.abs(draws).max()  # keeps squares within range, whatever the units
    draws = draws / scale
    halves = _halves(draws)
    scores, ordered = _normal_scores(halves)
    median = ordered[ordered.size // 2 - 1] / 2 + ordered[ordered.size // 2] / 2
    folded, _ = _normal_scores(xp.abs(halves - median))
    if halves.size < draws.size:
        ordered = xp.sort(draws.ravel())
    below = [halves <= ordered[int(tail * (draws.size - 1))] for tail in TAILS]
    series = [scores, *(is_below.astype(draws.dtype) for is_below in below), halves]
    bulk, low, high, mean = (_effective_draws(values, superchains is not None) for values in series)
    mcse = scale * draws.std(ddof=1) / xp.sqrt(mean)
    ess = bulk, xp.minimum(low, high)

    if superchains is None:
        r_hat = xp.fmax(_split_r_hat(scores), _split_r_hat(folded))
        return Statistics(r_hat, *ess, mcse, 1.0, 0.0, 0.0)
    r_hat = xp.fmax(*(nested_r_hat(_whole(part), superchains) for part in (scores, folded)))
    within_share = _whole(scores).var(axis=1).mean() / scores.var()
    changes = xp.stack([xp.diff(part.mean(axis=2), axis=1)[:, 0] for part in (scores, folded)])
    drifts, errors = xp.abs(changes.mean(axis=1)), changes.std(axis=1, ddof=1) / len(draws) ** 0.5
    worse = xp.argmax(xp.nan_to_num(drifts / errors))
    return Statistics(r_hat, *ess, mcse, within_share, drifts[worse], errors[worse])


def nested_r_hat(draws: Values, superchains: int) -> Values:
    """Nested R-hat of (chain, draw) values, where each superchain is a run of adjacent chains."""
    means = draws.mean(axis=1).reshape(superchains, -1)
    within = draws.var(axis=1, ddof=1).mean() + means.var(axis=1, ddof=1).mean()
    return (1 + means.mean(axis=1).var(ddof=1) / within) ** 0.5


def _halves(draws: Values) -> Values:
    """Shaped (chain, 2, draw). An odd length loses its middle draw."""
    half = draws.shape[1] // 2
    return array_module(draws).stack([draws[:, :half], draws[:, -half:]], axis=1)


def _whole(halves: Values) -> Values:
    return halves.reshape(len(halves), -1)


def _normal_scores(values: Values) -> tuple[Values, Values]:
    """Blom's normal scores of the ranks, with ties averaged; and the values in order."""
    xp, size = array_module(values), values.size
    order = xp.argsort(values.ravel(), stable=False)
    ordered, places = values.ravel()[order], xp.arange(size)
    is_new = xp.concatenate([xp.ones(1, bool), ordered[1:] != ordered[:-1]])
    first = _running_maximum(xp.where(is_new, places, 0))
    from_end = _running_maximum(xp.where(xp.roll(is_new, -1)[::-1], places, 0))[::-1]
    shares = ((first + size - 1 - from_end) / 2 + 5 / 8) / (size + 1 / 4)
    if xp is np:
        scores = np.empty(size)
        scores[order] = scipy.special.ndtri(shares)
    else:
        scores = xp.zeros(size).at[order].set(jax.scipy.special.ndtri(shares), unique_indices=True)
    return scores.reshape(values.shape), ordered


def _running_maximum(values: Values) -> Values:
    is_numpy = isinstance(values, np.ndarray)
    return np.maximum.accumulate(values) if is_numpy else jax.lax.cummax(values)


def _split_r_hat(halves: Values) -> Values:
    between, within = halves.mean(axis=2).var(ddof=1), halves.var(axis=2, ddof=1).mean()
    return (between / within + 1 - 1 / halves.shape[2]) ** 0.5


def _effective_draws(halves: Values, has_many_chains: bool) -> Values:
    """By Geyer's initial monotone sequence of the autocorrelations, summed in pairs."""
    xp, length = array_module(halves), halves.shape[2]
    means = halves.mean(axis=2)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectra = xp.fft.rfft(halves - means[..., None], padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=(0, 1))
    covariances = xp.fft.irfft(power, padded)[:length] / length
    variance = covariances[0] + means.var(ddof=1)
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations = xp.where(xp.arange(length) == 0, 1.0, correlations)

    count = (length - 1) // 2
    pairs = correlations[: 2 * count].reshape(count, 2).sum(axis=1)
    last = xp.argmax((pairs <= 0) | (xp.arange(count) == count - 1))
    total = xp.where(xp.arange(count) < last, -_running_maximum(-pairs), 0).sum()
    rest = correlations[2 * last]
    time = 2 * total - 1 + xp.where((rest > 0) | (pairs[last] >= 0), rest, 0)
    if has_many_chains:
        # Short chains can end before the correlations do. The chains' means then say more.
        direct = 2 * length * means.mean(axis=1).var(ddof=1) / variance
        time = xp.where(pairs[last] > 0, xp.maximum(time, direct), time)
    ess = halves.size / xp.maximum(time, 1 / math.log10(halves.size))
    # XLA divides by multiplying, which can give a constant series a variance of rounding errors.
    return xp.where((halves != halves[0, 0, 0]).any(), ess, halves.size)
