"""Right censoring: inverse chances of being uncensored, and each row's influence on them.

The estimating equation is `Σ w_i δ_i G_i / K_i(t_i-)`, with δ_i = 1 for an event, w_i a row's count
times its survey weight, and K_i its chance of being uncensored. That comes from a Cox model of the
censoring on any terms, and without terms is Kaplan and Meier's. Row i becomes the sum's derivative
with respect to w_i. The sum stays the same, and the rows' scatter then allows for K having been
estimated: for a survival probability it is Greenwood's variance. Where censoring differs between
groups, each has its own baseline, on which only its own rows have influence.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood.designs._cox import Cox
from jaxel.likelihood.designs._step import Step, Tally, as_reals, label_codes, require_not_negative
from jaxel.likelihood.dual._solver import Problem
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Dense, PartlySeen
from jaxel.runtime._arrays import is_traced
from jaxel.runtime._rounding_steps import float32_step

# Two times that differ by less than this share of their typical size are tied.
SAME_TIME = 1e-10
# Times that passed through float32 are tied within this many of its spacings.
FLOAT32_STEPS = 2
# The options whose product is a row's weight in the model of censoring.
WEIGHTS = "counts", "survey_weights"


class Times(NamedTuple):
    """The rows' times in order, with what their censoring may depend on."""

    ranks: Int[np.ndarray, " rows"]
    groups: Int[np.ndarray, " rows"]
    is_censored: Bool[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    terms: Float[np.ndarray, "rows terms"] | None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Times":
        """From the keywords of `sampling_design`."""
        if is_traced(*map(options.get, ("censored", "times", "censored_by", *WEIGHTS))):
            raise ValueError("`censored` cannot be traced: build the likelihood outside `jit`.")
        is_censored, times = _checked(options["censored"], options.get("times"))
        weights = np.ones(len(times))
        for name in WEIGHTS:
            if options.get(name) is not None:
                require_not_negative(name, values := np.asarray(as_reals(name, options[name])))
                weights *= values
        is_used, groups = weights > 0, np.zeros(len(times), int)
        if options.get("censored_by") is not None:
            groups = label_codes("censored_by", options["censored_by"])[0]
        ranks, terms = _time_ranks(times, is_used), options.get("censoring_terms")
        return cls(ranks, groups, is_censored & is_used, weights, terms)

    @property
    def is_longest(self) -> Bool[np.ndarray, " rows"]:
        """Whether a row has the longest time of its group."""
        longest, is_used = np.full(self.groups.max() + 1, -1), self.weights > 0
        np.maximum.at(longest, self.groups[is_used], self.ranks[is_used])
        return is_used & (self.ranks == longest[self.groups])

    def of_censoring(self) -> Cox:
        """Among tied times events come first, and the longest time counts as an event."""
        is_lost = self.is_censored & ~self.is_longest
        return Cox(self.ranks, self.groups, is_lost, self.weights, self.terms)

    def of_events(self) -> Cox:
        ranks = 2 * self.ranks + self.is_censored
        return Cox(ranks, self.groups, ~self.is_censored, self.weights, self.terms)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Censoring(Step):
    is_censored: Bool[Array, " rows"]  # as given, though the longest time counts as an event
    inverse_chance: Float[Array, " rows"]  # δ / K(t-)
    share: Float[Array, " rows"]  # how fast a censored row's weight raises the baseline hazard
    place: Int[Array, " rows"]  # the row's position in `order`
    earlier: Int[Array, " rows"]  # the first place in `order` with the row's group and time
    # the rows by group and time, events first among ties. `mass` and `hazard` are in this order
    order: Int[Array, " rows"]
    mass: Float[Array, " rows"]  # w δ / K(t-), times the relative risk of censoring
    hazard: Float[Array, " rows"]  # a censored row's term in Greenwood's sum for K
    # Where the row's group begins and ends in `order`. None if one baseline serves all rows.
    start: Int[Array, " rows"] | None = None
    end: Int[Array, " rows"] | None = None
    # What a Cox model adds. None for Kaplan and Meier's weights.
    risk: Float[Array, " rows"] | None = None
    slopes: Float[Array, "rows terms"] | None = None  # of w δ / K(t-), by the coefficients
    influence: Float[Array, "rows terms"] | None = None  # of a row's weight on the coefficients
    subtracts_rows = True

    @classmethod
    def of(cls, times: Times) -> "Censoring":
        cox, groups, is_used = times.of_censoring(), times.groups, times.weights > 0
        inverse_chance = cox.inverse_chances(is_used & ~cox.is_exit)
        mass, (share, hazard) = times.weights * inverse_chance, cox.jump_slopes()
        order = np.lexsort((cox.is_exit, cox.time))
        sizes, tied = np.bincount(groups), np.bincount(cox.time)
        places = {"place": np.argsort(order), "order": order}
        places["earlier"] = (tied.cumsum() - tied)[cox.time] * is_used
        if len(sizes) > 1:
            end = sizes.cumsum()[groups]
            places |= {"start": (end - sizes[groups]) * is_used, "end": end}
        fields: dict[str, Any] = {name: x.astype(np.int32) for name, x in places.items()}
        fields |= {"is_censored": times.is_censored, "inverse_chance": inverse_chance}
        fields |= {"share": share, "mass": (mass * cox.risk)[order], "hazard": hazard[order]}
        if cox.x.size:
            slopes = mass[:, None] * cox.hazard_slopes()
            fields |= {"risk": cox.risk, "slopes": slopes, "influence": cox.influence()}
        return cls(**fields)

    def __call__(self, problem: Problem) -> Problem:
        matrix, known = problem.matrix, None
        if isinstance(matrix, PartlySeen):
            matrix, known = matrix

        def cast(*arrays: Any) -> list[Array]:
            return [values.astype(matrix.dtype) for values in arrays]

        inverse_chance, share = cast(self.inverse_chance, self.share)
        mass, hazard = cast(self.mass, self.hazard)
        rows = matrix.masked(inverse_chance != 0).dense().columns.T
        # The weighted moments of all events from each place on.
        later = jax.lax.cumsum(rows[self.order] * mass[:, None], reverse=True)
        if self.end is not None:
            later -= jnp.pad(later, ((0, 1), (0, 0)))[self.end[self.order]]
        at_risk = jnp.pad(jax.lax.cumsum(later * hazard[:, None]), ((1, 0), (0, 0)))
        exposed = at_risk[self.earlier] - (0 if self.start is None else at_risk[self.start])
        columns = inverse_chance[:, None] * rows + share[:, None] * later[self.place]
        if self.risk is not None:
            risk, slopes, influence = cast(self.risk, self.slopes, self.influence)
            exposed *= risk[:, None]
            columns += matmul(influence, matmul(slopes.T, rows))
        columns = (columns - exposed).T
        return Problem(Dense(columns if known is None else columns + known.columns), problem.counts)

    def row_weights(self, weights: Any, rows: Any) -> Any:
        return weights * self.inverse_chance

    def resized(self, rows: int, size_of: Callable[[int], int]) -> "Censoring":
        order: Any = np.r_[self.order, len(self.order) : rows][:rows].astype(np.int32)
        return replace(super().resized(rows, size_of), order=order)

    def check(self, tally: Tally, equations: int) -> list[str]:
        events = np.ceil(tally.counts[(self.inverse_chance > 0) & ~self.is_censored]).sum()
        if events <= equations:
            raise ValueError(
                f"{events:.0f} uncensored rows are too few for {equations} equations. Check that "
                "`censored` is true where the event was not seen, or use fewer terms."
            )
        return []

    def describe(self, tally: Tally) -> str:
        within = "" if self.end is None else f" within {len(np.unique(self.end)):,} groups"
        return f"{tally.counts[self.is_censored].sum():,.10g} censored{within}"


def _time_ranks(times: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Each time's place among the distinct ones. Those that differ by rounding alone are tied."""
    distinct, ranks = np.unique(times, return_inverse=True)
    used = times[is_used] if is_used.any() else times
    typical = np.median(np.abs(used))
    size = np.maximum(np.abs(distinct), typical)
    size = np.minimum(size, np.ptp(used))
    tolerance = np.maximum(SAME_TIME * size, FLOAT32_STEPS * float32_step(distinct))
    return np.r_[0, np.cumsum(np.diff(distinct) > tolerance[1:])][ranks]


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
