"""Right censoring: Kaplan-Meier weights, and each row's influence on them.

The estimating equation is `Σ w_i δ_i G_i / K(t_i-)`, with δ_i = 1 for an event, w_i a row's count
times its survey weight, and K the Kaplan-Meier chance of being uncensored. Row i becomes that
sum's derivative with respect to w_i. The sum stays the same, and the rows' scatter then allows
for K having been estimated: for a survival probability it is Greenwood's variance. Where
censoring differs between groups, each has its own K, on which only its own rows have influence.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood.designs._labels import label_codes
from jaxel.likelihood.designs._step import Step, Tally, as_reals, require_not_negative
from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._dense import Dense
from jaxel.runtime._arrays import is_traced
from jaxel.runtime._rounding_steps import float32_step

# Two times that differ by less than this share of their typical size are tied.
SAME_TIME = 1e-10
# Times that passed through float32 are tied within this many of its spacings.
FLOAT32_STEPS = 2


class _Curve(NamedTuple):
    """One group's Kaplan-Meier curve, by row."""

    inverse_chance: np.ndarray
    share: np.ndarray
    hazard: np.ndarray
    earlier: np.ndarray  # how many of the group's rows have a shorter time
    is_lost: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Censoring(Step):
    is_censored: Bool[Array, " rows"]  # as given, though the longest time counts as an event
    inverse_chance: Float[Array, " rows"]  # δ / K(t-)
    share: Float[Array, " rows"]  # for a censored row, 1 over the weight still at risk
    place: Int[Array, " rows"]  # the row's position in `order`
    earlier: Int[Array, " rows"]  # the first place in `order` with the row's group and time
    # the rows by group and time, events first among ties. `mass` and `hazard` are in this order
    order: Int[Array, " rows"]
    mass: Float[Array, " rows"]  # w δ / K(t-)
    hazard: Float[Array, " rows"]  # a censored row's term in Greenwood's sum for K
    # Where the row's group begins and ends in `order`. None if one curve serves all rows.
    start: Int[Array, " rows"] | None = None
    end: Int[Array, " rows"] | None = None
    subtracts_rows = True

    @classmethod
    def of(
        cls, censored: Any, times: Any, counts: Any, survey_weights: Any, groups: Any = None
    ) -> "Censoring":
        if is_traced(censored, times, counts, survey_weights, groups):
            raise ValueError("`censored` cannot be traced: build the likelihood outside `jit`.")
        is_censored, times = _checked(censored, times)
        weights = np.ones(len(times))
        for name, values in ("counts", counts), ("survey_weights", survey_weights):
            if values is not None:
                require_not_negative(name, np.asarray(values))
                weights *= np.asarray(values)
        is_used = weights > 0
        codes, labels = np.zeros(len(times), int), None
        if groups is not None:
            codes, labels = label_codes("censored_by", groups)
            _require_events(codes, labels or [], is_used, is_censored)
        ranks = time_ranks(times, is_used)
        by_group, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        curves = [
            _curve(ranks[members], is_censored[members], weights[members])
            for members in np.split(by_group, sizes.cumsum()[:-1])
        ]
        back = np.argsort(by_group)
        curve = _Curve(*(np.concatenate(parts)[back] for parts in zip(*curves, strict=True)))
        order, end = np.lexsort((curve.is_lost, ranks, codes)), sizes.cumsum()[codes]
        start = end - sizes[codes]
        places = [np.argsort(order), (start + curve.earlier) * is_used, order]
        places += [start * is_used, end] if len(sizes) > 1 else []
        place, earlier, by_time, *bounds = (place.astype(np.int32) for place in places)
        fields: list[Any] = [
            *(is_censored & is_used, curve.inverse_chance, curve.share, place, earlier, by_time),
            *((weights * curve.inverse_chance)[order], curve.hazard[order], *bounds),
        ]
        return cls(*fields)

    def __call__(self, problem: Problem) -> Problem:
        inverse_chance, share, mass, hazard = (
            values.astype(problem.matrix.dtype)
            for values in (self.inverse_chance, self.share, self.mass, self.hazard)
        )
        rows = problem.matrix.masked(inverse_chance != 0).dense().columns.T
        # The weighted moments of all events from each place on.
        later = jax.lax.cumsum(rows[self.order] * mass[:, None], reverse=True)
        if self.end is not None:
            later -= jnp.pad(later, ((0, 1), (0, 0)))[self.end[self.order]]
        at_risk = jnp.pad(jax.lax.cumsum(later * hazard[:, None]), ((1, 0), (0, 0)))
        influence = share[:, None] * later[self.place] - at_risk[self.earlier]
        if self.start is not None:
            influence += at_risk[self.start]
        return Problem(Dense((inverse_chance[:, None] * rows + influence).T), problem.counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.inverse_chance

    def resized(self, rows: int, size_of: Callable[[int], int]) -> "Censoring":
        order: Any = np.r_[self.order, len(self.order) : rows][:rows].astype(np.int32)
        return replace(super().resized(rows, size_of), order=order)

    def mass_beyond_last_event(self) -> float:
        """The Kaplan-Meier chance of outlasting the last event, which the longest time takes."""
        mass = np.asarray(self.mass, float)
        return float(mass[np.asarray(self.is_censored)[self.order]].sum() / mass.sum())

    def groups(self) -> np.ndarray:
        """A code from 0 for each row's curve."""
        ends = np.zeros(len(self.order)) if self.end is None else self.end
        return np.unique(ends, return_inverse=True)[1]

    def masses_beyond(self) -> np.ndarray:
        """For each group, the Kaplan-Meier chance of outlasting its last event."""
        mass, groups = np.asarray(self.mass, float)[np.asarray(self.place)], self.groups()
        totals = np.bincount(groups, mass)
        beyond = np.bincount(groups, mass * np.asarray(self.is_censored))
        return beyond / np.where(totals > 0, totals, 1)

    def check(self, tally: Tally, equations: int) -> list[str]:
        events = np.ceil(tally.counts[(self.inverse_chance > 0) & ~self.is_censored]).sum()
        if events <= equations:
            raise ValueError(
                f"{events:.0f} uncensored rows are too few for {equations} equations. Check that "
                "`censored` is true where the event was not seen, or use fewer terms."
            )
        return []

    def describe(self, tally: Tally) -> str:
        within = "" if self.end is None else f" within {self.groups().max() + 1:,} groups"
        return f"{tally.counts[self.is_censored].sum():,.10g} censored{within}"


def time_ranks(times: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Each time's place among the distinct ones. Those that differ by rounding alone are tied."""
    distinct, ranks = np.unique(times, return_inverse=True)
    used = times[is_used] if is_used.any() else times
    typical = np.median(np.abs(used))
    size = np.maximum(np.abs(distinct), typical)
    size = np.minimum(size, np.ptp(used))
    tolerance = np.maximum(SAME_TIME * size, FLOAT32_STEPS * float32_step(distinct))
    return np.r_[0, np.cumsum(np.diff(distinct) > tolerance[1:])][ranks]


def _curve(ranks: np.ndarray, is_censored: np.ndarray, weights: np.ndarray) -> _Curve:
    is_used = weights > 0
    is_lost = is_censored & is_used & (ranks < ranks[is_used].max(initial=-1))
    _, tie, sizes = np.unique(ranks, return_inverse=True, return_counts=True)
    # At each distinct time: the weight censored there, and the weight that outlasts it.
    lost = np.bincount(tie, weights * is_lost)
    later = np.r_[np.cumsum(np.bincount(tie, weights)[:0:-1])[::-1], 0]
    later = np.where(later > 0, later, 1)  # nothing is censored from there on
    inverse_chance = np.r_[1, np.cumprod(1 + lost / later)[:-1]][tie] * (is_used & ~is_lost)
    share = is_lost / (later + lost)[tie]
    earlier = (sizes.cumsum() - sizes)[tie]
    return _Curve(inverse_chance, share, weights * share / later[tie], earlier, is_lost)


def _require_events(
    codes: np.ndarray, labels: list, is_used: np.ndarray, is_censored: np.ndarray
) -> None:
    rows, events = (
        np.bincount(codes, is_counted) for is_counted in (is_used, is_used & ~is_censored)
    )
    if len(short := np.flatnonzero((rows > 0) & (events < 2))):
        others = f", as do {len(short) - 1:,} more" if len(short) > 1 else ""
        raise ValueError(
            f"The group {labels[short[0]]!r} of `censored_by` has fewer than two uncensored "
            f"rows{others}, too few for a Kaplan-Meier curve. Merge groups, or cut a number into "
            "a few bands first, as with pd.qcut."
        )


def _checked(censored: Any, times: Any) -> tuple[np.ndarray, np.ndarray]:
    if times is None:
        raise ValueError(
            "`censored` needs a response to apply to: use it in an analysis with a formula."
        )
    flags = np.asarray(as_reals("censored", censored))
    if len(bad := np.flatnonzero((flags != 0) & (flags != 1))):
        raise ValueError(
            f"`censored` is {flags[bad[0]]:g} in row {bad[0]}: make it true, or 1, where the "
            "response is only a lower bound, and false, or 0, elsewhere."
        )
    times = np.asarray(as_reals("times", times))
    if len(bad := np.flatnonzero(~np.isfinite(times))):
        raise ValueError(
            f"The censored response is {times[bad[0]]} in row {bad[0]}: give the time at which "
            "the row was last seen."
        )
    return flags == 1, times
