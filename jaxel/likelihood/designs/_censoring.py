"""Right censoring: Kaplan-Meier weights, and each row's influence on them.

The estimating equation is `Σ w_i δ_i G_i / K(t_i-)`, with δ_i = 1 for an event, w_i a row's count
times its survey weight, and K the Kaplan-Meier chance of being uncensored. Row i becomes that
sum's derivative with respect to w_i. The sum stays the same, and the rows' scatter then allows
for K having been estimated: for a survival probability it is Greenwood's variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood._dual import Problem
from jaxel.likelihood._matrices import Dense
from jaxel.likelihood.designs._step import Step, Tally, as_reals, is_traced, require_not_negative


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Censoring(Step):
    is_censored: Bool[Array, " rows"]  # as given, though the longest time counts as an event
    inverse_chance: Float[Array, " rows"]  # δ / K(t-)
    share: Float[Array, " rows"]  # for a censored row, 1 over the weight still at risk
    place: Int[Array, " rows"]  # in `order`
    earlier: Int[Array, " rows"]  # how many rows have a shorter time
    order: Int[Array, " rows"]  # by time, with events first among ties; the next two follow it
    mass: Float[Array, " rows"]  # w δ / K(t-)
    hazard: Float[Array, " rows"]  # a censored row's term in Greenwood's sum for K
    subtracts_rows = True

    @classmethod
    def of(cls, censored: Any, times: Any, counts: Any, survey_weights: Any) -> "Censoring":
        if is_traced(censored, times, counts, survey_weights):
            raise ValueError("`censored` cannot be traced: build the likelihood outside `jit`.")
        is_censored, times = _checked(censored, times)
        weights = np.ones(len(times))
        for name, values in ("counts", counts), ("survey_weights", survey_weights):
            if values is not None:
                require_not_negative(name, np.asarray(values))
                weights *= np.asarray(values)
        is_used = weights > 0
        is_lost = is_censored & is_used & (times < times[is_used].max(initial=-np.inf))
        order = np.lexsort((is_lost, times))
        _, first, tie = np.unique(times[order], return_index=True, return_inverse=True)
        place = np.argsort(order)
        tie = tie[place]

        # At each distinct time: the weight censored there, and the weight that outlasts it.
        lost = np.bincount(tie, weights * is_lost)
        later = np.r_[np.cumsum(np.bincount(tie, weights)[:0:-1])[::-1], 0]
        later = np.where(later > 0, later, 1)  # nothing is censored from there on
        inverse_chance = np.r_[1, np.cumprod(1 + lost / later)[:-1]][tie] * (is_used & ~is_lost)
        share = is_lost / (later + lost)[tie]
        fields: list[Any] = [
            is_censored & is_used,
            inverse_chance,
            share,
            *(index.astype(np.int32) for index in (place, first[tie] * is_used, order)),
            (weights * inverse_chance)[order],
            (weights * share / later[tie])[order],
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
        at_risk = jnp.pad(jax.lax.cumsum(later * hazard[:, None]), ((1, 0), (0, 0)))
        influence = share[:, None] * later[self.place] - at_risk[self.earlier]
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

    def check(self, tally: Tally, equations: int) -> list[str]:
        events = np.ceil(tally.counts[(self.inverse_chance > 0) & ~self.is_censored]).sum()
        if events <= equations:
            raise ValueError(
                f"{events:.0f} uncensored rows are too few for {equations} equations. Check that "
                "`censored` is true where the event was not seen, or use fewer terms."
            )
        return []

    def describe(self, tally: Tally) -> str:
        return f"{tally.counts[self.is_censored].sum():,.10g} censored"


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
