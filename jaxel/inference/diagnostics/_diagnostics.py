"""Whether chains have converged, and what to do when they have not."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxel.inference.diagnostics._chain_statistics import (
    MIN_DRAWS,
    Statistics,
    statistics_of,
)
from jaxel.runtime._limits import cpu_limit
from jaxel.runtime._namespaces import Values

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
