"""A run's progress on disk, from which a killed run resumes with the same draws.

A file is known by the user's data and by the posterior's values, never by a sampler's steps. So
another sampler, or another machine, keeps its draws and goes on from its chains' positions.
"""

import functools
import hashlib
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.driver._plan import RunOptions
from jaxel.driver._sampling import Description, Progress
from jaxel.driver._segments import count_draws
from jaxel.formulas.design._design import RegressionDesign
from jaxel.results.files import _storage
from jaxel.results.files._older_releases import (
    advice_on_defaults,
    earlier_designs,
    upgraded_checkpoint,
)
from jaxel.results.files._storage import FilePath
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._placement import chunk_size, concatenated, count_chains, map_chains
from jaxel.runtime._warnings import Arguments, Returned, warn

# The version of the payload, whose keys docs/formats.md lists.
VERSION = 2
# Raise this when a sampler's saved tuning changes its meaning but not its shapes.
SAMPLER_VERSION = 2
# The fewest seconds between two saves.
INTERVAL = 5.0
# Saves lie so far apart that sampling takes at least this many times as long as saving.
WORK_PER_SAVE = 20
# Two runs have the same working coordinates if these give the user's parameter to this relative
# error.
SAME_UNITS = 1e-10
# Log densities agree if they differ by less than this, which is far above any machine's rounding
# error and far below what could move a posterior.
TOLERANCE = 1e-5
# Log ratios this far below the best are not compared: they hold no mass, and near the support's
# edge they have no precision.
NEGLIGIBLE = 60.0
# This many stored draws are checked, beside those with each parameter's least and greatest value.
CHECKED_DRAWS = 256
# Positions are evaluated as if there were this many, so that one program serves any number.
BATCH = 128


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's path and whose it is, before the driver has described the posterior."""

    path: FilePath
    digest: str
    names: list[str] | None
    design: RegressionDesign | None
    taus: np.ndarray | None

    def of(self, description: Description, options: RunOptions) -> "_Store":
        return _Store(self, description, options)


def checkpoint_of(
    path: FilePath | None,
    identity: PyTree,
    names: list[str] | None = None,
    design: RegressionDesign | None = None,
    taus: np.ndarray | None = None,
) -> Checkpoint | None:
    """The checkpoint at `path`, for the analysis whose own data and names are `identity`.

    A formula gives its `design`, and a quantile regression its levels too.
    """
    if path is None:
        return None
    return Checkpoint(path, _digest(identity), names, design, taus)


def resumes_released(
    analysis: Callable[Concatenate[RegressionDesign, Arguments], Returned],
) -> Callable[Concatenate[RegressionDesign, Arguments], Returned]:
    """Where the analysis refuses a checkpoint, try the designs of earlier releases on it."""

    @functools.wraps(analysis)
    def run(
        design: RegressionDesign, /, *args: Arguments.args, **given: Arguments.kwargs
    ) -> Returned:
        try:
            return analysis(design, *args, **given)
        except Refusal:
            for earlier in earlier_designs(design):
                with suppress(Refusal):
                    return analysis(earlier, *args, **given)
            raise

    return run


class _Store:
    """The checkpoint file of one model's chains: the driver's `Store`."""

    def __init__(self, file: Checkpoint, model: Description, options: RunOptions) -> None:
        self.file, self.model, self.chains = file, model, options.chains
        seed = int(generator_of(options.seed).integers(2**63))
        self.settings = {"seed": seed, "warmup": options.warmup, "thin": options.thin}
        self.probes: dict[str, Any] = {}
        self.due, self.has_failed = 0.0, False

    def resume(self, fresh: Progress) -> Progress:
        """The saved progress if there is any, and otherwise `fresh`."""
        saved = _read(self.file.path)
        self.probes = {"terms": terms_at(self.model, self.model.probes)}
        self.probes |= self._both_ways(self.model.probes)
        if saved is None:
            self._write(fresh)  # a path that cannot be written fails now, not after an hour
            return fresh
        try:
            saved = upgraded_checkpoint(saved, self.file.design, self.file.taus)
            progress = self._progress_in(saved, fresh)
            chains = count_chains(progress.states)
            shapes = [_shapes(run.states.position, 1) for run in (progress, fresh)]
        except Refusal:
            raise
        except (ValueError, LookupError, TypeError):
            self._mismatch("its parameters are not")
        if shapes[0] != shapes[1]:
            self._mismatch("its parameters are not")
        if self.chains not in (None, chains):
            self._mismatch(f"its {chains} chains are not")
        if not has_densities(self.model, progress.states, *progress.kept):
            self._mismatch("its data, model or prior are not")
        return progress

    def _progress_in(self, saved: dict[str, Any], fresh: Progress) -> Progress:
        """The progress that a file holds. Raises if it says that it is of another posterior."""
        if saved["version"] > VERSION:
            self._refuse("comes from a newer jaxel", "Upgrade jaxel")
        if saved["digest"] not in (None, self.file.digest):
            self._mismatch("its data or its parameters' names are not")
        for name, value in saved["settings"].items():
            if self.settings[name] != value:
                self._mismatch(f"its `{name}` is not")
        structure, probes = jax.tree.structure(self.model.probes), saved["probes"]
        has_our_units = is_exact = saved.get("in_working_units", False)
        if probes is not None and _shapes(probes["working"], 1) == _shapes(self.model.probes, 1):
            ours = self.model.reported(jax.tree.unflatten(structure, probes["working"]))
            has_our_units = _are_close(ours, probes["reported"])
            is_exact = _are_close(ours, probes["reported"], 0)

        def position(working: list, reported: PyTree) -> PyTree:
            # Units that are only close serve a tuning, but would shift the kept draws' last digits.
            if is_exact or self.model.recovered is None:
                return jax.tree.unflatten(structure, working)
            return self.model.recovered(reported)

        if probes is not None:
            at = position(probes["working"], probes["reported"])
            is_same = _are_close(at, self.model.probes, 0)
            our_terms = self.probes["terms"] if is_same else terms_at(self.model, at)
            if not agree(our_terms, probes["terms"]):
                self._mismatch("its model or prior is not")

        at, sampler = position(saved["working_positions"], saved["positions"]), saved["sampler"]
        states, records = self.model.states_at(at, saved["position_logdensity"]), None
        if saved["draws"] is not None:
            at = position(saved["working_draws"], saved["draws"])
            records = self.model.records_at(at, saved["logdensity"])
        if not has_our_units or sampler["layout"] != self._layout(fresh):
            return _taken_over(fresh, states, records)
        tuning, states, records = _like((fresh.tuning, states, records), sampler["leaves"])
        kept = () if records is None else (records,)
        counts = {name: sampler[name] for name in ("round_steps", "since_draw", "inherited")}
        draws = count_draws(kept)
        return Progress(tuning, states, steps=saved["steps"], kept=kept, draws=draws, **counts)

    def offer(self, progress: Progress) -> None:
        """Save, if it is time to."""
        if time.monotonic() >= self.due:
            self.save(progress)

    def save(self, progress: Progress) -> None:
        """Save now.

        A failure costs a warning and not the run, since Windows locks a file that is open.
        """
        started = time.monotonic()
        try:
            self._write(progress)
        except OSError as error:
            if not self.has_failed:
                warn(
                    f"The checkpoint {self.file.path} could not be written ({error.strerror}), so "
                    "it holds an earlier point of the run, which goes on. Close any program that "
                    "has the file open, and check that the disk has room."
                )
            self.has_failed = True
        finished = time.monotonic()
        self.due = finished + max(INTERVAL, WORK_PER_SAVE * (finished - started))

    def _write(self, progress: Progress) -> None:
        if jax.process_index():
            return
        states, *kept = jax.device_get((progress.states, *progress.kept))
        records = concatenated(kept, axis=1) if kept else None
        draws = records and self._both_ways(records.position)
        positions = self._both_ways(states.position)
        payload = {
            "version": VERSION,
            "digest": self.file.digest,
            "settings": self.settings,
            "probes": self.probes,
            "names": self.file.names,
            "steps": progress.steps,
            "draws": draws and draws["reported"],
            "working_draws": draws and draws["working"],
            "logdensity": records and records.logdensity,
            "positions": positions["reported"],
            "working_positions": positions["working"],
            "position_logdensity": states.logdensity,
            "sampler": {
                "layout": self._layout(progress),
                "leaves": jax.tree.leaves(jax.device_get((progress.tuning, states, records))),
                "round_steps": progress.round_steps,
                "since_draw": progress.since_draw,
                "inherited": progress.inherited,
            },
        }
        _storage.write(self.file.path, "checkpoint", payload)
        self.due = time.monotonic() + INTERVAL

    def _layout(self, progress: Progress) -> str:
        """A hash that is equal for two samplers if they can use each other's saved leaves.

        The leaves' names count, since two of one shape could change places unseen. So after one is
        renamed, a run keeps a file's draws and tunes its moves again.
        """
        position = jax.tree.map(lambda leaf: leaf[:1, None], self.model.probes)
        record = self.model.records_at(position, np.zeros((1, 1)))
        paths = jax.tree.leaves_with_path((progress.tuning, progress.states, record))
        names = [jax.tree_util.keystr(path) for path, _ in paths]
        shapes = _shapes(progress.tuning), _shapes(progress.states, 1), _shapes(record)
        return hashlib.sha256(str((SAMPLER_VERSION, names, shapes)).encode()).hexdigest()

    def _both_ways(self, position: PyTree) -> dict[str, Any]:
        """Positions in working coordinates, and as the user's parameter."""
        return {"working": jax.tree.leaves(position), "reported": self.model.reported(position)}

    def _mismatch(self, what: str) -> NoReturn:
        advice = advice_on_defaults(self.file.design, self.file.taus) if "prior" in what else ""
        cure = f"{advice}Otherwise repeat that call" if advice else "Repeat that call"
        self._refuse(f"is the checkpoint of another run: {what} this call's", cure)

    def _refuse(self, cause: str, cure: str) -> NoReturn:
        raise Refusal(
            f"{self.file.path} {cause}. It is left as it is, and jaxel.load gives what it holds. "
            f"{cure}, or choose another path."
        ) from None


class Refusal(ValueError):
    """The file is no checkpoint of this run."""


def _taken_over(fresh: Progress, states: PyTree, records: PyTree | None) -> Progress:
    """Another sampler's draws, and its chains, which warm up again if more draws are needed."""
    kept = () if records is None else (records,)
    draws = count_draws(kept)
    if not kept and not np.isfinite(states.logdensity).any():
        return fresh
    return fresh._replace(states=states, kept=kept, draws=draws, inherited=draws)


def _read(path: FilePath) -> dict[str, Any] | None:
    """Hosts need not share a disk, so the first reads the file and sends it to the others."""
    file = Path(path).expanduser()
    if jax.process_count() == 1:
        return _storage.read(path, "checkpoint") if file.exists() else None
    from jax.experimental.multihost_utils import broadcast_one_to_all

    exists = not jax.process_index() and file.exists()
    content = np.frombuffer(file.read_bytes() if exists else b"", np.uint8)
    length = int(broadcast_one_to_all(np.int64(len(content) if exists else -1)))
    if length < 0:
        return None
    content = broadcast_one_to_all(np.resize(content, max(length, 1)))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)
        copy.write_bytes(np.asarray(content, np.uint8).tobytes())
        return _storage.read(path if exists else copy, "checkpoint")


def _shapes(tree: PyTree, leading: int = 0) -> list[tuple[int, ...]]:
    return [np.shape(leaf)[leading:] for leaf in jax.tree.leaves(tree)]


def _like(template: PyTree, leaves: list[np.ndarray]) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _are_close(ours: PyTree, theirs: PyTree, tolerance: float = SAME_UNITS) -> bool:
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return all(
        np.allclose(x, y, rtol=tolerance, atol=tolerance * np.median(np.abs(1.0 * y), axis=0))
        for x, y in pairs
    )


def _digest(identity: PyTree) -> str:
    """A hash of the data and names, in which numbers count by their values and not their types."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(identity):
        values = np.asarray(leaf)
        is_number = values.dtype.kind in "biuf"
        content = (
            (values.astype("<f8") + 0.0).tobytes() if is_number else repr(values.tolist()).encode()
        )
        digest.update(str(values.shape).encode() + content)
    return digest.hexdigest()


def terms_at(model: Description, positions: PyTree) -> np.ndarray:
    """The log ratio and the log prior of each position, with `-inf` for NaN."""
    entries = max((np.size(leaf) for leaf in jax.tree.leaves(model.terms)), default=1)
    chunk, count = chunk_size(BATCH, entries), count_chains(positions)
    filled = jax.tree.map(lambda leaf: leaf[np.arange(max(count, chunk)) % count], positions)
    return np.fmax(map_chains(_terms_of_each, model.terms, filled, chunk)[:count], -np.inf)


def _terms_of_each(terms: Any, positions: PyTree) -> Any:
    return jax.vmap(terms)(positions)


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two values of `terms_at` are of one posterior."""
    is_allowed = np.isfinite(theirs[:, 1])
    ratios = [terms[is_allowed, 0] for terms in (ours, theirs)]
    floor = max(ratio.max(initial=-1e300) for ratio in ratios) - NEGLIGIBLE
    first, second = (np.maximum(ratio, floor) for ratio in ratios)
    is_same_ratio = np.allclose(first, second, rtol=0, atol=TOLERANCE)
    return is_same_ratio and _differ_by_a_constant(ours[:, 1], theirs[:, 1])


def has_densities(model: Description, states: PyTree, records: PyTree = None) -> bool:
    """Whether the model gives these states and records their log densities, but for a constant."""
    parts = [(states.position, states.logdensity)]
    if records is not None:
        pairs = records.position, records.logdensity
        parts.append(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pairs))
    positions, stored = concatenated(parts)
    inside = np.flatnonzero(np.isfinite(stored))
    if not len(inside):
        return True
    values = np.hstack(
        [leaf[inside].reshape(len(inside), -1) for leaf in jax.tree.leaves(positions)]
    )
    evenly = np.linspace(0, len(inside) - 1, CHECKED_DRAWS).astype(int)
    chosen = inside[np.unique(np.r_[evenly, values.argmin(axis=0), values.argmax(axis=0)])]
    recomputed = terms_at(model, jax.tree.map(lambda leaf: leaf[chosen], positions)).sum(axis=1)
    if len(np.unique(stored[chosen])) == 1:  # any two single values differ by a constant
        return np.allclose(recomputed, stored[chosen], 0, TOLERANCE + model.slack)
    return _differ_by_a_constant(recomputed, stored[chosen], 2 * model.slack)


def _differ_by_a_constant(ours: np.ndarray, theirs: np.ndarray, slack: float = 0.0) -> bool:
    is_finite = np.isfinite(theirs)
    if not np.array_equal(np.isfinite(ours), is_finite):
        return False
    ours, theirs = ours[is_finite], theirs[is_finite]
    if not len(ours):
        return True
    best = theirs.argmax()
    return np.allclose(ours - ours[best], theirs - theirs[best], TOLERANCE / 100, TOLERANCE + slack)
