"""The rows on which a censored quantile is identified, and its classical fit on them.

The equations `x (w 1{an event below the line} - τ)` need no event above the line. They have mean
zero in a row that could be seen as far as its line, so only such rows are used. A pilot fit says
which they are, and they then stay fixed. A line is linear in `x`, so choosing rows by it biases
nothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxel.analysis.pipeline.inputs._follow_up import FollowUp
from jaxel.analysis.quantiles._classical import (
    classical_fit,
    robust_scale,
    smoothed_fit,
    smoothing_rate,
)
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._times import RELEASED
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.designs._step import resize
from jaxel.likelihood.matrices._matrix import Dense, PartlySeen
from jaxel.runtime.compiling._program import compiled

# A row is followed as far as it has this chance of being uncensored.
LEAST_CHANCE = 0.1
# Starts, scales and checks cap the weights here, since larger ones lie far above the lines.
MOST_WEIGHT = 5 / LEAST_CHANCE
# Rows may return to the pilot fit for this many rounds. Then they only leave, and so must settle.
FREE_ROUNDS = 8
# The pilot fit chooses its rows in at most this many rounds.
MOST_ROUNDS = 60
# The equations have no root if the fit runs this many residual scales from its start.
FAR = 1e3
# A line this close to the end of follow-up, in residual scales, has reached it.
ROUNDING = 1e-7
# Leaving rows out may double another's leverage, or raise it to this, but not more.
MOST_LEVERAGE = 0.2
# The share of events that could be seen must exceed τ by this many standard errors. Otherwise the
# quantile's 95% interval has no upper end.
BOUNDED_ERRORS = 1.96
# The level that a refusal names has this margin, which leaves no mass on the likelihood's plateau.
AMPLE_ERRORS = 5.0
# Rows cannot be chosen by an endogenous term, so with instruments all stay. This share of them may
# then lie beyond the follow-up, with little bias.
INSTRUMENTED_BEYOND = 0.02
# The levels that a refusal may name, from the highest.
LOWER_LEVELS = *(np.arange(95, 0, -5) / 100), 0.02, 0.01


class Followed(NamedTuple):
    is_followed: Bool[np.ndarray, "levels rows"]
    is_event: Bool[np.ndarray, " rows"]  # false at a cap, which hides the time as censoring does
    fits: Float[np.ndarray, "levels terms"]
    # These two are in the units of `SamplingDesign.row_weights`.
    weights: Float[np.ndarray, " rows"]  # of the events
    shares: Float[np.ndarray, " rows"]  # of all rows
    capped: Float[np.ndarray, " rows"]  # the design's own, with none so large as to decide a fit

    @property
    def data(self) -> dict[str, np.ndarray]:
        """What `CensoredQuantile` reads."""
        return {"is_followed": self.is_followed.T, "is_event": self.is_event}

    def at(self, levels: np.ndarray | slice) -> "Followed":
        return self._replace(is_followed=self.is_followed[levels], fits=self.fits[levels])


def followed_rows(
    design: RegressionDesign,
    sampling: SamplingDesign,
    taus: np.ndarray,
    x: np.ndarray,
    z: np.ndarray | None = None,
) -> Followed | None:
    """None without censoring. `x` and any instruments `z` are orthonormal, and of full rank."""
    if design.censored is None or design.censored.model == RELEASED:
        return None
    pilot, found = _Pilot(design, sampling, x, z), {}
    for tau in np.sort(taus)[::-1]:
        found[tau] = pilot.settled(tau)
        if cause := pilot.obstacle(tau, *found[tau], BOUNDED_ERRORS):
            raise ValueError(
                f"The censoring leaves the level {tau:g} unidentified: {cause}. {pilot.cure(tau)}"
            )
    is_followed, fits = map(np.array, zip(*(found[tau] for tau in taus), strict=True))
    return Followed(is_followed, pilot.is_event, fits, pilot.weights, pilot.shares, pilot.capped)


def with_followed(design: RegressionDesign, followed: Followed | None) -> RegressionDesign:
    """The design, with the rows that were followed, for its result to keep and to count."""
    if design.censored is None or followed is None:
        return design
    return replace(design, censored=design.censored._replace(is_followed=followed.is_followed))


class _Pilot:
    def __init__(
        self,
        design: RegressionDesign,
        sampling: SamplingDesign,
        x: np.ndarray,
        z: np.ndarray | None,
    ) -> None:
        follow_up = FollowUp(design)
        if not follow_up.rises_with_time():
            raise ValueError(
                f"{design.response} does not rise with the censored time, so an event below its "
                "quantile may come after any follow-up. Model a quantile of the time itself."
            )
        self.design, self.sampling, self.x, self.z = design, sampling.padded(), x, z
        self.y, self.is_used = design.y_less_offset, follow_up.shares > 0
        times, inverse = follow_up.times, follow_up.inverse_chances()
        self.is_event = self.is_used & ~times.is_censored & ~follow_up.is_at_an_end()
        self.shares = follow_up.shares / (follow_up.shares @ inverse)
        self.weights = self.shares * inverse * self.is_event
        self.capped = self.shares * np.minimum(inverse, MOST_WEIGHT)
        self.damping = MOST_WEIGHT / np.maximum(inverse, MOST_WEIGHT)

        # A group that ends in one last event was followed for as long as it took.
        reach = follow_up.reach(LEAST_CHANCE)
        ends = np.where((times.is_longest & self.is_event)[reach], np.inf, design.y[reach])
        self.ends = ends - (design.y - self.y)
        self.median = classical_fit(x, self.y, self.capped, 0.5, np.zeros(x.shape[1]))
        self.scale = robust_scale(self.y, x @ self.median, self.capped)

    def settled(self, tau: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows whose line lies within the follow-up, and the fit on them, if there is one."""
        fit = classical_fit(self.x, self.y, self.capped, tau, self.median)
        if self.z is not None:
            return self.is_used, self._instrumented(tau, fit)
        rows = self._is_within(fit)
        for turn in range(MOST_ROUNDS):
            if np.linalg.matrix_rank(self.x[rows & self.is_event]) < len(fit):
                break
            fit, is_root = self._towards_root(tau, rows, fit)
            within = self._is_within(fit) & (rows | (turn < FREE_ROUNDS))
            if is_root and (within == rows).all():
                return rows, fit
            rows = within
        return rows, None

    def obstacle(self, tau: float, rows: np.ndarray, fit: np.ndarray | None, errors: float) -> str:
        """Why these rows fail to identify the level with a margin of so many errors; or empty."""
        shares = self.shares / self.shares.sum()
        beyond = shares @ ~(rows if fit is None else self._is_within(fit))
        lies_beyond = f"that quantile lies beyond the follow-up in {beyond:.0%} of the rows"
        if fit is None:
            if not beyond:
                return "the events that were seen do not reach it"
            return lies_beyond + ", and the rest do not determine the terms" * bool(rows.any())
        if self.z is not None and beyond > INSTRUMENTED_BEYOND:
            return f"{lies_beyond}, and with instruments none can be left out"
        ours, all_rows = (self._leverages(kept)[rows] for kept in (rows, self.is_used))
        if (ours > np.maximum(MOST_LEVERAGE, 2 * all_rows)).any():
            return f"{lies_beyond}, and too few of the rest bear on some term"
        for where, direction in self._directions(rows, fit):
            seen, error = self._share_seen(tau, direction)
            if seen - errors * error <= tau:
                return (
                    f"by the end of follow-up only {seen:.0%} of the rows{where} have had the "
                    f"event, with a standard error of {error:.0%}, so that quantile has no "
                    "upper bound"
                )
        return ""

    def cure(self, tau: float) -> str:
        lower = [level for level in LOWER_LEVELS if level < tau]
        fits = {}
        for errors in AMPLE_ERRORS, BOUNDED_ERRORS:
            for level in lower:
                if level not in fits:
                    fits[level] = self.settled(level)
                if not self.obstacle(level, *fits[level], errors):
                    return f"The level {level:g} can be estimated."
        return (
            "No lower level can be estimated either: merge levels with few events, or drop terms."
        )

    def _is_within(self, fit: np.ndarray) -> np.ndarray:
        return self.is_used & (self.x @ fit < self.ends - ROUNDING * self.scale)

    def _towards_root(
        self, tau: float, rows: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The root on these rows; or if the lines would rise for ever, a step that way.

        The equations are those of the events' weighted quantile fit, with one more row far above
        every line, which stands for what the events' weights leave of the rows' own.
        """
        weights = self.weights * rows
        rest = (self.shares * rows - weights) @ self.x
        size = np.linalg.norm(rest)
        added = rest / (size or 1)
        x, y = np.vstack([self.x, added]), np.r_[self.y, added @ start + FAR * self.scale]
        step = classical_fit(x, y, np.r_[weights, size], tau, start) - start
        if added @ step < FAR * self.scale / 2:
            return start + step, True
        return start + step * self.scale / np.abs(self.x[rows] @ step).max(), False

    def _instrumented(self, tau: float, fit: np.ndarray) -> np.ndarray:
        """The root of smoothed equations, whose bandwidth narrows from the residuals' scale."""
        assert self.z is not None
        explained = self.z @ np.linalg.lstsq(self.z, self.x)[0]
        for width in self.scale * np.geomspace(1, smoothing_rate(len(fit), len(self.y)), 3):
            fit = smoothed_fit(
                self.x, self.y, self.weights, tau, fit, width, self.shares, explained
            )
        return fit

    def _leverages(self, rows: np.ndarray) -> np.ndarray:
        counts = self.design.row_counts * rows
        return np.sum(self.x @ np.linalg.pinv((self.x.T * counts) @ self.x) * self.x, axis=1)

    def _directions(self, rows: np.ndarray, fit: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Ways in which the lines could rise without end: words for each, and every row's rise."""
        x = self.x if self.z is None else self.z
        inverse = np.linalg.pinv(x[rows])
        ways = {"": rows}
        for variable, labels in self.design.labels.items():
            ways |= {f" in level {k!r} of {variable}": labels == k for k in labels.categories}
        for name, column in self.design.columns_and_instruments.items():
            ways[f" with high {name}"] = column - column[rows].min()
            ways[f" with low {name}"] = column[rows].max() - column
        nearest = np.where(rows, self.ends - self.x @ fit, np.inf).argmin()
        ways[" with the highest quantiles"] = np.arange(len(x)) == nearest
        for where, values in ways.items():
            rise = x @ (inverse @ values[rows]) * rows
            if rise.max() > ROUNDING * np.abs(values).max():
                yield where, rise / rise.max()

    def _share_seen(self, tau: float, rise: np.ndarray) -> tuple[float, float]:
        """The share of events below lines that have risen without end, and its standard error.

        Rows whose lines fall instead add to it what they lack, which is τ.
        """
        up, down = rise.clip(0), -rise.clip(None, 0)
        if_seen = up * self.is_event * self.damping
        seen = (self.weights @ if_seen + tau * self.shares @ down) / (self.shares @ up)
        parts = (resize(x, self.sampling.rows) for x in (if_seen, tau * down - seen * up))
        total = self.design.row_weights @ up
        return float(seen), float(_error_of_total(self.sampling, *parts) / total)


@compiled
def _error_of_total(sampling: SamplingDesign, if_seen: Array, known: Array) -> Array:
    matrix: Any = PartlySeen(Dense(if_seen[None]), Dense(known[None]))
    units = sampling.of_units(matrix)
    return jnp.sqrt(units.matrix.gram(units.all_counts())[0, 0])
