"""Simulated data sets through the pipeline, and then side by side through the pure sampler."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._run import checked, prepared_fit
from jaxel.driver._plan import RunOptions
from jaxel.driver._posterior import Draws
from jaxel.driver._sampling import NoStartError
from jaxel.driver._whole_runs import sample_whole
from jaxel.formulas.syntax._names import spelt_as
from jaxel.inference.search.host._modes import Exploration
from jaxel.inference.search.host._support import NoSupportError
from jaxel.likelihood._layout import Layout
from jaxel.results._hypotheses import unknown_name
from jaxel.runtime._arguments import as_key

# The default chains for each data set.
CHAINS = 4
# A chain's default draws for each parameter. They are few, since the data sets' Monte Carlo errors
# average out.
DRAWS = 125


class Replicate(NamedTuple):
    """What is kept of one data set. Arrays have one entry a scalar, as in `Calibration`."""

    truths: np.ndarray
    ranks: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    lengths: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    solver_failures: int = 0
    notes: Sequence[str] = ()
    refusal: str = ""


class Study:
    """Simulates and fits data sets by their numbers. Call `run` inside a float64 scope."""

    def __init__(
        self,
        simulate: Callable,
        build: Callable[[Any, PyTree], list[Model]],
        sampler: str | None,
        options: RunOptions,
    ) -> None:
        self.simulate, self.build, self.sampler = simulate, build, sampler or "auto"
        self.options = options
        self.entropy = np.asarray(jax.random.key_data(as_key(options.seed))).tolist()
        self.first: list[Model] = []
        self.checked: np.ndarray | None = None  # the places of the scalars that have a truth

    @property
    def names(self) -> list[str]:
        return _names_of(self.first)

    def run(self, indices: Iterable[int]) -> list[Replicate]:
        truths, ready, errors = {}, {}, {}
        for index in indices:
            generator = np.random.default_rng([*self.entropy, index])
            pair = self.simulate(generator)
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError("`simulate(rng)` must return a pair: (data, the true parameter).")
            truths[index], seed = pair[1], int(generator.integers(2**31))
            try:
                models = self._matching(self.build(*pair))
            except ValueError as error:
                errors[index] = error
                continue
            self._flat(truths[index])  # a faulty truth is refused now, and not after the run
            try:
                ready[index] = prepared_fit(models, seed)
            except ValueError as error:
                errors[index] = error
        # What refuses every data set is a fault of the call, not the luck of a sample.
        faults = [error for error in errors.values() if not isinstance(error, NoSupportError)]
        if len(faults) == len(truths) and 0 in truths:
            raise faults[0]

        places = [(index, part) for index, parts in ready.items() for part in range(len(parts))]
        targets = [ready[index][part][2] for index, part in places]
        sampled: Any = dict(zip(places, self._sample(targets, min(truths)), strict=True))
        for (index, _), draws in sampled.items():
            if draws is None:
                errors[index] = NoStartError()

        def outcome(index: int) -> Replicate:
            truth = self._flat(truths[index])
            if index in errors:
                unknown: Any = [np.nan * truth] * 6
                return Replicate(truth, *unknown)._replace(refusal=str(errors[index]))
            pieces = enumerate(zip(ready[index], np.split(truth, len(ready[index])), strict=True))
            return _side_by_side(
                [
                    _outcome(*part[:2], sampled[index, number], part_truth)
                    for number, (part, part_truth) in pieces
                ]
            )

        return [outcome(index) for index in truths]

    def _matching(self, models: list[Model]) -> list[Model]:
        self.first = self.first or models
        if _names_of(models) != self.names:
            raise ValueError(
                f"Its parameters, {_names_of(models)}, differ from the first data set's: make "
                "`simulate` keep them, and every level of a factor."
            )
        return models

    def _sample(self, targets: list, index: int) -> list[Draws | None]:
        if not targets:
            return []
        options = replace(
            self.options,
            seed=int(np.random.default_rng([index, *self.entropy]).integers(2**31)),
            chains=self.options.chains or CHAINS,
            draws=self.options.draws or DRAWS * max(len(self.first[0].names), 2),
        )
        return sample_whole(targets, self.sampler, options)

    def _flat(self, truth: PyTree) -> np.ndarray:
        """The true scalars, in the order of `names`, and NaN for a term that the truth omits."""
        model, names = self.first[0], self.names
        if model.design is not None and (isinstance(truth, Mapping) or hasattr(truth, "iloc")):
            terms = list(model.terms or model.design.columns)[: len(names)]
            flat = _by_term(truth, terms, len(names) // len(terms)).ravel()
        else:
            flat = Layout.of(truth, "the true parameter")[1]
        if len(flat) != len(names):
            raise ValueError(
                f"`simulate` returns {len(flat)} true values for the {len(names)} parameters "
                f"{names}: return one for each."
            )
        given = np.flatnonzero(~np.isnan(flat))
        if self.checked is None:
            self.checked = given
        if not np.array_equal(given, self.checked):
            raise ValueError(
                "`simulate` gives the truth of other terms than for the first data set: name the "
                "same ones each time."
            )
        return flat


def _by_term(truth: Any, terms: list[str], levels: int) -> np.ndarray:
    """A dict or a series of true values, shaped (level, term)."""
    if not len(truth):
        raise ValueError(f"The truth that `simulate` returns is empty: give some of {terms}.")
    table = np.full((levels, len(terms)), np.nan)
    for name, value in truth.items():
        if (term := spelt_as(name, terms)) not in terms:
            raise ValueError(
                f"The truth that `simulate` returns is faulty. {unknown_name(name, terms, 'term')}"
            )
        values = Layout.of(value, f"the truth of {name}")[1]
        if len(values) not in (1, levels):
            raise ValueError(
                f"`simulate` returns {len(values)} true values for {name}: return one"
                + f", or one for each of the {levels} levels" * (levels > 1)
                + "."
            )
        table[:, terms.index(term)] = values
    return table


def _names_of(models: list[Model]) -> list[str]:
    return [name for model in models for name in _studied(model)]


def _studied(model: Model) -> list[str]:
    """The scalars that every data set has. Those that show no dispersion lack the last."""
    return model.names[:-1] if getattr(model.coordinates, "has_dispersion", False) else model.names


def _side_by_side(parts: list[Replicate]) -> Replicate:
    *arrays, failures, notes, _ = zip(*parts, strict=True)
    joined: Any = map(np.concatenate, arrays)
    distinct = dict.fromkeys(note for part_notes in notes for note in part_notes)
    return Replicate(*joined)._replace(solver_failures=sum(failures), notes=list(distinct))


def _outcome(model: Model, exploration: Exploration, draws: Draws, truth: np.ndarray) -> Replicate:
    fields = checked(model, exploration, draws)
    pooled = np.asarray(model.reported(draws.theta)).reshape(-1, len(model.names))
    pooled = pooled[:, : len(truth)]
    return Replicate(
        truth,
        (pooled < truth).mean(axis=0),
        pooled.mean(axis=0),
        pooled.std(axis=0),
        np.ptp(np.quantile(pooled, [0.025, 0.975], axis=0), axis=0),
        draws.diagnostics.ess_bulk[: len(truth)],
        draws.diagnostics.r_hat[: len(truth)],
        sum(outcomes["solver_failure"] for outcomes in draws.moves.values()),
        fields["notes"] + [fields["problem"]] * bool(fields["problem"]),
    )
