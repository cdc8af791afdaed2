"""R-hat and effective draws: whether chains have converged, and what to do when they have not.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and for
nested R-hat of Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024).

The statistics take NumPy or JAX arrays. `sample` traces them. The host judges a run at each length
that it reaches, and every length would be a program that takes far longer to compile than to run.
"""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from scipy.special import stdtrit

from jaxel.runtime._arrays import Values, array_module
from jaxel.runtime._limits import cpu_limit

# A converged scalar has at most this R-hat, as Vehtari and others (2021) advise.
MAX_R_HAT = 1.01
# A converged scalar has at least this many effective draws, in the bulk and in the tails.
MIN_ESS = 400
# Above this R-hat the chains sit in different places, and more draws will not join them.
FAR_R_HAT = 1.1

# Nested R-hat cannot see a fault that all superchains share, so three more checks go with it.
# Below this share of the variance within chains, first and last draws correlate above about 0.5.
MIN_WITHIN_SHARE = 0.2
# Up to this share of short chains may reject every proposal by chance.
MAX_STUCK_SHARE = 0.1
# From this many draws on a chain is not short, and must have moved.
LONG_CHAIN = 200
# A drift between the run's halves counts only if chance gives it this rarely.
DRIFT_PVALUE = 1e-5
# A drift counts only beyond this many posterior sds: a fifth of the Monte Carlo error at `MIN_ESS`.
SMALL_DRIFT = 0.01

# From this many draws of a scalar on, scalars are diagnosed in threads.
MANY_DRAWS = 2**16
# The diagnosing threads hold at most this many draws between them, at about 100 bytes each.
DRAWS_AT_ONCE = 2**24

# Tail effective draws are the lesser of those of these two quantiles.
TAILS = 0.05, 0.95
# Split chains need two draws a half, and a single chain is split twice.
MIN_DRAWS = 8


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """One value a scalar in each array. A value that cannot be computed is NaN."""

    r_hat: np.ndarray  # nested, if there are superchains
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray  # of the mean
    stuck: np.ndarray  # the number of chains in which the scalar never moved
    within_share: np.ndarray | float = 1.0  # of the variance, within chains
    drift: np.ndarray | float = 0.0  # between the run's halves, as a multiple of what is allowed
    is_constant: np.ndarray | bool = False
    allowed_stuck: int = 0
    superchains: int | None = None
    draws: int = 0  # of all chains together

    @property
    def ess(self) -> np.ndarray:
        """The lesser of the bulk and tail effective draws."""
        return np.minimum(self.ess_bulk, self.ess_tail)

    @property
    def passed(self) -> np.ndarray:
        """Whether each scalar has converged."""
        is_moving = (self.stuck <= self.allowed_stuck) & (self.within_share >= MIN_WITHIN_SHARE)
        return (self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS) & is_moving & (self.drift <= 1)

    @property
    def converged(self) -> bool:
        return bool(self.passed.all())

    @property
    def growth(self) -> float:
        """The factor by which the run should grow: 1 if converged, infinite if there is no clue."""
        return 1.0 if self.converged else max(float(self._shortfalls().max()), 1 + 1e-9)

    def __getitem__(self, scalars: Any) -> "Diagnostics":
        """The diagnostics of some of the scalars, chosen by a slice, a mask or their numbers."""
        arrays = {name: value for name, value in vars(self).items() if np.ndim(value)}
        return dataclasses.replace(self, **{name: x[scalars] for name, x in arrays.items()})

    def excusing_constants(self) -> "Diagnostics":
        """The same, but a scalar passes if it is constant while others move, like unused terms."""
        is_excused = self.is_constant & ~np.all(self.is_constant)
        ideal = {"r_hat": 1, "mcse": 0, "stuck": 0, "within_share": 1, "drift": 0}
        ideal |= {"ess_bulk": self.draws, "ess_tail": self.draws}
        changes: Any = {
            key: np.where(is_excused, x, getattr(self, key)) for key, x in ideal.items()
        }
        return dataclasses.replace(self, **changes)

    def message(self, names: Sequence[str]) -> str | None:
        """The worst scalar and what to change, or None if all have converged."""
        if self.converged:
            return None
        shortfalls = self._shortfalls()
        worst = np.lexsort((shortfalls, self.stuck * (self.stuck > self.allowed_stuck)))[-1]
        count = f"{(~self.passed).sum()} of {len(self.passed)}"
        fault = self[worst]._fault(shortfalls[worst])
        return f"Not converged in {count} quantities: {names[worst]} {fault}"

    def _shortfalls(self) -> np.ndarray:
        # Each measure's distance from its limit shrinks about in proportion to the run's length.
        with np.errstate(all="ignore"):
            factors = np.broadcast_arrays(
                (self.r_hat - 1) / (MAX_R_HAT - 1),
                MIN_ESS / self.ess,
                np.divide(MIN_WITHIN_SHARE, self.within_share),
                np.square(self.drift),
                2.0 * (self.stuck > self.allowed_stuck),
            )
        return np.nan_to_num(np.max(factors, axis=0), nan=np.inf, posinf=np.inf)

    def _fault(self, shortfall: float) -> str:
        if self.stuck > self.allowed_stuck:
            return (
                f"never moved in {self.stuck} of the chains. Raise warmup= and draws=, and check "
                "that there are enough rows for the equations."
            )
        if np.isinf(shortfall):
            return (
                "cannot be diagnosed, because its draws are too few or not finite. Raise draws=, "
                "and check that the prior is proper."
            )
        cure = f"Raise draws= about {math.ceil(1.2 * shortfall)}-fold."
        if self.r_hat > FAR_R_HAT:
            cure = (
                "The chains disagree: raise warmup= and draws=. If that does not help, the "
                "posterior may have several modes, or the data may not identify it."
            )
        elif self.within_share < MIN_WITHIN_SHARE:
            return (
                f"hardly moves: {self.within_share:.1%} of its variance lies within chains (at "
                f"least {MIN_WITHIN_SHARE:.0%} is needed). {cure}"
            )
        elif self.drift > 1:
            return "still drifts: the two halves of the run differ. Raise warmup=."
        return (
            f"has {'nested ' * bool(self.superchains)}R-hat {self.r_hat:.3f} (at most {MAX_R_HAT} "
            f"is needed) and {math.floor(self.ess)} effective draws (at least {MIN_ESS}). {cure}"
        )


def diagnose(draws: Values, superchains: int | None = None) -> Diagnostics:
    """Rank-normalised R-hat, effective draws and MCSE of a (chain, draw, scalar) array.

    NumPy does the work, so that no length of run compiles anything.

    Args:
        draws: A NumPy or JAX array.
        superchains: The number of equal groups of adjacent chains, where each group shares a
            start. R-hat is then nested, which suits many short chains.
    """
    if np.ndim(draws) != 3:
        raise ValueError(f"Draws must have shape (chain, draw, scalar), not {np.shape(draws)}.")
    chains, length, _ = np.shape(draws)
    if superchains is not None and (superchains < 2 or chains % superchains):
        raise ValueError(
            f"{chains} chains do not make {superchains} equal superchains, two or more."
        )
    if superchains == chains:
        superchains = None
    table, stuck, is_constant, is_finite = _of_scalars(np.asarray(draws, float), superchains)
    statistics = Statistics(*np.where(is_finite & ~is_constant, table.T, np.nan))
    chance = -stdtrit(max(chains - 1, 1), DRIFT_PVALUE / 2) * statistics.drift_error
    may_stick = superchains is not None and length < LONG_CHAIN
    return Diagnostics(
        r_hat=statistics.r_hat,
        ess_bulk=statistics.ess_bulk,
        ess_tail=statistics.ess_tail,
        mcse=statistics.mcse,
        stuck=stuck * (length >= MIN_DRAWS),
        within_share=statistics.within_share,
        drift=statistics.drift / np.maximum(chance, SMALL_DRIFT),
        is_constant=is_constant,
        allowed_stuck=int(MAX_STUCK_SHARE * chains * may_stick),
        superchains=superchains,
        draws=chains * length,
    )


def _of_scalars(draws: np.ndarray, superchains: int | None) -> tuple[np.ndarray, ...]:
    count = draws.shape[0] * draws.shape[1]
    threads = min(cpu_limit(), DRAWS_AT_ONCE // count) if count >= MANY_DRAWS else 1
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        rows = list(
            pool.map(partial(_of_scalar, superchains=superchains), np.moveaxis(draws, 2, 0))
        )
    if not rows:
        return np.empty((0, len(Statistics._fields))), np.empty(0, int), *np.empty((2, 0), bool)
    return tuple(map(np.array, zip(*rows, strict=True)))


def _of_scalar(draws: np.ndarray, superchains: int | None) -> tuple[Any, ...]:
    """One scalar's `Statistics` as a vector, stuck chains, constancy and finiteness."""
    draws = draws.copy()  # contiguous
    with np.errstate(all="ignore"):  # what NumPy would warn of shows in the verdict
        statistics = statistics_of(draws, superchains)
    stuck = (draws == draws[:, :1]).all(axis=1).sum()
    return np.asarray(statistics), stuck, (draws == draws[0, 0]).all(), np.isfinite(draws).all()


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
