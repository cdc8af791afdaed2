"""How the rows were collected, and the problem that this makes of their moments."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.designs._blocks import Blocks, MovingBlocks
from jaxel.likelihood.designs._censoring import Censoring, Times
from jaxel.likelihood.designs._clusters import Clusters, CrossedClusters
from jaxel.likelihood.designs._counts import Counts
from jaxel.likelihood.designs._keywords import CensoredKeywords
from jaxel.likelihood.designs._padding import Padding, padded_size
from jaxel.likelihood.designs._step import Step, Tally, as_reals
from jaxel.likelihood.designs._strata import Strata, population_by_row, stratified
from jaxel.likelihood.designs._survey_weights import SurveyWeights
from jaxel.likelihood.designs._temperature import Temperature
from jaxel.likelihood.dual._families import FAMILIES, Family
from jaxel.likelihood.dual._newton import Status
from jaxel.likelihood.dual._solver import Problem, without_idle_rows
from jaxel.likelihood.matrices._matrix import Dense, Matrix
from jaxel.runtime._arguments import lists_keywords
from jaxel.runtime._arrays import is_traced, on_device
from jaxel.runtime._arrays import static as static

S = TypeVar("S", bound=Step)

# A tempered posterior is scaled as if it had no fewer units than this. The support is then about
# four standard errors wide, so that a secant over two of them still shows a slope.
FEWEST_TEMPERED_UNITS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The family, and the linear maps that turn the rows' moments into the units'.

    The *units* are what EL weighs: rows, clusters or blocks. `rows` and `units` are lengths of
    arrays, and include any padding.
    """

    steps: tuple[Step, ...] = ()
    rows: int = static(0)
    units: int = static(0)
    family_name: str = static("el")

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def real_rows(self) -> Any:
        """The number of rows without the padding: an `int`, unless it is traced."""
        if (padding := self.step(Padding)) is None:
            return self.rows
        is_real = padding.is_real
        return is_real.sum() if is_traced(is_real) else int(np.count_nonzero(np.asarray(is_real)))

    @property
    def worth(self) -> Any:
        """How much of an independent unit each unit is worth: less than 1 where blocks overlap.

        It is a `float`, unless it depends on traced padding.
        """
        rows = self.real_rows
        return math.prod((step.worth(rows) for step in self.steps), start=1.0)

    @property
    def power(self) -> Any:
        """What multiplies the log ratio: the `worth` times any temperature, which may be 0."""
        temperature = self.step(Temperature)
        return self.worth if temperature is None else self.worth * temperature.value

    def powered(self, log_ratio: Array) -> Array:
        """`power` times a solver's log ratio, or a bound on it. An infinite one stays as it is."""
        power = _cast(self.power, log_ratio.dtype)
        if not self.step(Temperature):
            return power * log_ratio
        # Zero times infinity is NaN, both in the value and in its derivative by the temperature.
        is_finite = jnp.isfinite(log_ratio)
        return power * jnp.where(is_finite, log_ratio, 0) + jnp.where(is_finite, 0, log_ratio)

    def unpowered(self, floor: Any, dtype: Any) -> Any:
        """What a solver's log ratio must reach, if its `powered` one is to reach `floor`."""
        power = _cast(self.power, dtype)
        if not self.step(Temperature):
            return floor / power
        at_zero = jnp.where(floor > 0, jnp.inf, -jnp.inf)
        return jnp.where(power > 0, floor / jnp.where(power > 0, power, 1), at_zero)

    def status(self, status: Array) -> Array:
        """A solve's status, or `NONFINITE` where a traced temperature is not a valid one."""
        if (temperature := self.step(Temperature)) is None:
            return status
        return jnp.where(jnp.isnan(temperature.value), Status.NONFINITE.value, status)

    def scaling_power(self, size: Array) -> Any:
        """The power by which searches and proposals are scaled, where the counts sum to `size`.

        However low the temperature, the support confines the posterior.
        """
        if (temperature := self.step(Temperature)) is None:
            return self.worth
        least = jnp.minimum(FEWEST_TEMPERED_UNITS / (self.worth * size), 1)
        return (self.worth * jnp.fmax(temperature.value, least)).astype(size.dtype)

    def sharpening(self, dtype: Any) -> Any:
        """How many times as narrow a temperature above 1 makes the posterior.

        Secants must not shorten with it, or they would fall between the moments' jumps.
        """
        if (temperature := self.step(Temperature)) is None:
            return 1.0
        return jnp.sqrt(jnp.fmax(temperature.value, 1)).astype(dtype)

    def untempered(self) -> "SamplingDesign":
        return replace(self, steps=tuple(x for x in self.steps if not isinstance(x, Temperature)))

    @property
    def widens_support(self) -> bool:
        """Whether units can balance though the rows' moments all have one sign.

        A regression's log ratio may then level off far out, so that a flat prior is improper.
        """
        return any(step.subtracts_rows for step in self.steps)

    def step(self, kind: type[S]) -> S | None:
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def of_units(self, matrix: Matrix, for_derivatives: bool = False) -> Problem:
        """The units' moments and counts, without the row that adjusted EL adds.

        A unit with a count of zero is zero, unless it is kept for the derivative by that count.
        """
        problem = Problem(matrix, None)
        for step in self.steps:
            problem = step(problem)
        has_idle_rows = self.step(Counts) or self.step(Strata)
        return without_idle_rows(problem) if has_idle_rows and not for_derivatives else problem

    def problem(self, matrix: Matrix, for_derivatives: bool = False) -> Problem:
        """The problem for the solver.

        Its counts may leave out padding: `of_units` has the true ones.
        """
        matrix, counts = of_units = self.of_units(
            matrix, for_derivatives and bool(self.step(Counts))
        )
        if self.family_name == "adjusted":
            weights = of_units.all_counts()
            # Chen, Variyath and Abraham's choice of how far beyond zero the added row lies.
            distance = jnp.maximum(jnp.log(weights.sum()) / 2, 1)
            added = -distance * matrix.total(weights) / weights.sum()
            matrix = Dense(jnp.concatenate([matrix.dense().columns, added[:, None]], axis=1))
            counts = None if counts is None else jnp.append(counts, 1)
        # Rows of zeros add nothing to EL's dual, which is solved faster without counts.
        return Problem(matrix, None if self._has_uncounted_padding() else counts)

    def unit_weights(self, weights: Float[Array, " units"]) -> Float[Array, " units"]:
        """The weights of a solve of `problem`, with none left on the padding."""
        if not self._has_uncounted_padding():
            return weights
        counts = self.of_units(Dense(jnp.zeros((1, self.rows), weights.dtype))).all_counts()
        return _normalised(weights.at[: self.units].multiply(counts))

    def row_weights(self, weights: Float[Array, " units"] | None, dtype: Any = float) -> Any:
        """Weights on the rows, summing to 1, whose moments are those of `weights` on the units.

        With `None` they are those of the classical estimate: never negative, zero on censored
        rows and padding, and a NumPy array unless the design is traced.
        """
        if weights is None:
            rows = self.real_rows
            classical: Any = np.broadcast_to(np.ones((), dtype), self.rows)
            for step in jax.device_get(self.steps):  # which leaves a traced array as it is
                classical = step.row_weights(classical, rows)
            return _normalised(classical.astype(dtype))

        def total(column: Array) -> Array:
            return self.problem(Dense(column[None])).matrix.total(weights)[0]

        return _normalised(jax.grad(total)(jnp.zeros(self.rows, dtype)))

    # The methods below run on the host, and cannot be traced.

    def padded(self, multiple: int = 1) -> "SamplingDesign":
        """The design for the next of a few numbers of rows, rounded up to a `multiple`."""
        real = self.unpadded()
        rows = padded_size(real.rows)
        steps = Padding(np.ones(real.rows, bool)), *real.steps
        return replace(real, steps=steps)._resized(rows + -rows % multiple, padded_size)

    def unpadded(self) -> "SamplingDesign":
        """The design of the real rows, in NumPy arrays."""
        steps = tuple(step for step in self.steps if not isinstance(step, Padding))
        return replace(self, steps=jax.device_get(steps))._resized(self.real_rows, int)

    def without(self, *kinds: type[Step]) -> "SamplingDesign":
        """The design of the real rows, less the steps of these kinds."""
        steps = tuple(step for step in self.steps if not isinstance(step, kinds))
        return replace(self, steps=steps).unpadded()

    def trimmed(self, weights: Any) -> np.ndarray:
        """The weights of a solve as the user sees them: those of the real units, summing to 1."""
        weights, real = np.asarray(weights), self.unpadded().units
        return _normalised(np.delete(weights, np.s_[real : self.units], axis=-1))

    def widening(self) -> float:
        """About how many times as wide the temperature makes the posterior."""
        if not self.step(Temperature):
            return 1.0
        size = jnp.asarray(self.tally().counts.sum())
        return float(self.worth / self.scaling_power(size)) ** 0.5

    def tally(self) -> Tally:
        """The real units: their kind, number and degrees of freedom."""
        tallies = self._tallies()
        return tallies[-1][1] if tallies else Tally.of_rows(np.ones(self.real_rows))

    def check(self, equations: int) -> list[str]:
        """Raise a `ValueError` for what cannot be analysed, and return any warnings."""
        return [
            warning for step, tally in self._tallies() for warning in step.check(tally, equations)
        ]

    def informative_rows(self) -> list[tuple[np.ndarray, str]]:
        """Sets of rows on each of which a regression's terms must vary, and words for them."""
        return list(filter(None, (step.informative_rows(tally) for step, tally in self._tallies())))

    def describe(self) -> str:
        """Such as "survey weights, 30 clusters, 15 strata"; empty for a simple random sample."""
        return ", ".join(filter(None, (step.describe(tally) for step, tally in self._tallies())))

    def digest(self) -> str:
        """A hash that is equal for equal designs.

        Saved fits hold it, so its recipe must never change.
        """
        real = self.unpadded()
        blocks = real.step(MovingBlocks)
        layout = real.rows, real.units, blocks and (blocks.length, blocks.step), real.family_name
        arrays = (np.asarray(leaf, float).tobytes() for leaf in jax.tree.leaves(real))
        return hashlib.sha256(repr(layout).encode() + b"".join(arrays)).hexdigest()[:16]

    def _has_uncounted_padding(self) -> bool:
        """Whether padding is only rows of zeros, which EL's dual ignores without any counts."""
        return bool(self.step(Padding)) and not self.step(Counts) and self.family_name != "etel"

    def _resized(self, rows: int, size_of: Callable[[int], int]) -> "SamplingDesign":
        steps, units = [], rows
        for step in self.steps:
            steps.append(step.resized(units, size_of))
            units = steps[-1].units(units)
        return replace(self, steps=tuple(steps), rows=rows, units=units)

    def _tallies(self) -> list[tuple[Step, Tally]]:
        real = self.unpadded()
        tally = Tally.of_rows(np.ones(real.rows))
        return [(step, tally := step.tally(tally)) for step in real.steps]


@lists_keywords
def sampling_design(
    rows: int,
    *,
    times: Any = None,
    censoring_terms: Any = None,
    crossed: Any = None,
    temperature: Any = None,
    **options: Unpack[CensoredKeywords],
) -> SamplingDesign:
    """Compose the steps that the options call for.

    `times` is the response that is `censored`, and `censoring_terms` the columns of a Cox model of
    that censoring. `crossed` holds the codes of a second clustering.
    """
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    family, blocks = given.pop("family", "el"), given.pop("blocks", None)
    if family == "extended":
        raise ValueError(
            "Extended EL is defined about the maximum, so only jaxel.estimate and jaxel.test take "
            'family="extended". Here use "el", "etel" or "adjusted".'
        )
    if family not in FAMILIES:
        raise ValueError(f"Unknown family {family!r}: choose one of {', '.join(FAMILIES)}.")
    if "population" in given:
        given["population"] = population_by_row(given["population"], given.get("strata"), rows)
    _check_options(rows, given | ({} if times is None else {"times": times}), blocks)

    # The order matters: the maps that weigh single rows come before those that sum them.
    steps: list[Step] = []
    counts, weights = (as_reals(name, given.get(name)) for name in ("counts", "survey_weights"))
    strata, population, clusters = map(given.get, ("strata", "population", "clusters"))
    if counts is not None:
        steps.append(Counts(counts))
    if "censored" in given:
        times = Times.of(given | {"times": times, "censoring_terms": censoring_terms})
        steps.append(Censoring.of(times))
    if weights is not None:
        steps.append(SurveyWeights(weights))
    if crossed is not None:
        steps.append(CrossedClusters(crossed))
    if strata is not None or population is not None:
        steps += stratified(rows, strata, population, clusters, counts, _are_unequal(weights))
    elif clusters is not None:
        steps.append(Clusters.of(clusters))
    if blocks is not None:
        steps.append(MovingBlocks.of(blocks, rows))
    if temperature is not None:
        steps.append(Temperature.of(temperature))

    units = rows
    for step in steps:
        units = step.units(units)
    return SamplingDesign(jax.tree.map(on_device, tuple(steps)), rows, units, family)


def _check_options(rows: int, given: dict[str, Any], blocks: Blocks | None) -> None:
    for name, values in given.items():
        if np.shape(values) != (rows,):
            raise ValueError(
                f"`{name}` has shape {np.shape(values)}, but the data have {rows} rows: "
                "give one value for each row."
            )
    if blocks is not None and set(given) - {"survey_weights", "times"}:
        raise ValueError(
            "`blocks` average neighbouring rows of one series, so they combine with neither "
            "`counts`, `clusters`, `strata`, `population` nor `censored`: drop `blocks` or "
            f"`{next(name for name in given if name != 'survey_weights')}`."
        )


def _are_unequal(weights: Any) -> bool:
    """Whether survey weights do more than mark a domain."""
    if weights is None or is_traced(weights):
        return weights is not None
    return not np.isin(weights, (0, 1)).all()


def _cast(power: Any, dtype: Any) -> Any:
    return power if isinstance(power, float) else power.astype(dtype)


def _normalised(weights: Any) -> Any:
    total = weights.sum(axis=-1, keepdims=True)
    return weights / (total + (total == 0))
