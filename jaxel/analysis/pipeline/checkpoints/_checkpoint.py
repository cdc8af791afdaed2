"""A run's progress on disk, from which a killed run resumes with the same draws.

A file is known by the user's data and by the posterior's values, never by a sampler's steps. So
another sampler, or another machine, keeps its draws and goes on from its chains' positions.
"""

import hashlib
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.analysis.pipeline.checkpoints._same_posterior import agree, explain, terms_at
from jaxel.driver._plan import RunOptions
from jaxel.driver._sampling import Description, Progress
from jaxel.driver._segments import count_draws
from jaxel.results.files import _storage
from jaxel.results.files._storage import FilePath
from jaxel.results.older_releases._checkpoints import Conversion, chains_of_format_1, is_format_1
from jaxel.runtime._arguments import generator_of
from jaxel.runtime._warnings import warn
from jaxel.runtime.placement._chunks import concatenated, count_chains

VERSION = 2
# Raise this when a sampler's saved tuning changes its meaning but not its shapes.
SAMPLER_VERSION = 2
# Seconds between saves, and the least ratio of time spent sampling to time spent saving.
INTERVAL = 5.0
WORK_PER_SAVE = 20
# Two runs have the same working coordinates if these give the user's parameter to this relative
# error.
SAME_UNITS = 1e-10


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's path and whose it is, before the driver has described the posterior."""

    path: FilePath
    digest: str
    names: list[str] | None
    from_format_1: Conversion
    # The keywords with which this call would have the defaults of an earlier release.
    former_defaults: Sequence[str] = ()

    def of(self, description: Description, options: RunOptions) -> "_Store":
        return _Store(self, description, options)


def checkpoint_of(
    path: FilePath | None,
    identity: PyTree,
    names: list[str] | None = None,
    from_format_1: Conversion = np.asarray,
    former_defaults: Sequence[str] = (),
) -> Checkpoint | None:
    """The checkpoint at `path`, for the analysis whose own data and names are `identity`."""
    if path is None:
        return None
    return Checkpoint(path, _digest(identity), names, from_format_1, former_defaults)


class _Store:
    """One ensemble's checkpoint file: the driver's `Store`."""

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
        if saved.get("version", 1) > VERSION:
            self._refuse("comes from a newer jaxel", "Upgrade jaxel")
        try:
            if is_format_1(saved):
                old_chains = chains_of_format_1(saved, self.model, self.file.from_format_1)
                progress = _taken_over(fresh, *old_chains)
            else:
                progress = self._progress_in(saved, fresh)
            chains = count_chains(progress.states)
            shapes = [_shapes(run.states.position, 1) for run in (progress, fresh)]
        except (ValueError, LookupError, TypeError) as error:
            if isinstance(error, Refusal):
                raise
            self._mismatch("its parameters are not")
        if shapes[0] != shapes[1]:
            self._mismatch("its parameters are not")
        if self.chains not in (None, chains):
            self._mismatch(f"its {chains} chains are not")
        if not explain(self.model, progress.states, *progress.kept):
            self._mismatch("its data, model or prior are not")
        return progress

    def _progress_in(self, saved: dict[str, Any], fresh: Progress) -> Progress:
        """The progress in a file of today's format. Raises if the file is of another posterior."""
        if saved["digest"] != self.file.digest:
            self._mismatch("its data or its parameters' names are not")
        for name, value in self.settings.items():
            if saved["settings"][name] != value:
                self._mismatch(f"its `{name}` is not")
        structure = jax.tree.structure(fresh.states.position)
        probes = jax.tree.unflatten(structure, saved["probes"]["working"])
        has_our_units = _are_close(self.model.reported(probes), saved["probes"]["reported"])

        def position(working: list, reported: PyTree) -> PyTree:
            if has_our_units or self.model.recovered is None:
                return jax.tree.unflatten(structure, working)
            return self.model.recovered(reported)

        probes = position(saved["probes"]["working"], saved["probes"]["reported"])
        is_same = _are_close(probes, self.model.probes, 0)
        our_terms = self.probes["terms"] if is_same else terms_at(self.model, probes)
        if not agree(our_terms, saved["probes"]["terms"]):
            self._mismatch("its model or prior is not")

        at, sampler = position(saved["working_positions"], saved["positions"]), saved["sampler"]
        states, records = self.model.states_at(at, saved["position_logdensity"]), None
        if saved["draws"] is not None:
            at = position(saved["working_draws"], saved["draws"])
            records = self.model.records_at(at, saved["logdensity"])
        if not has_our_units or sampler["layout"] != _layout(fresh):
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
                "layout": _layout(progress),
                "leaves": jax.tree.leaves(jax.device_get((progress.tuning, states, records))),
                "round_steps": progress.round_steps,
                "since_draw": progress.since_draw,
                "inherited": progress.inherited,
            },
        }
        _storage.write(self.file.path, "checkpoint", payload)
        self.due = time.monotonic() + INTERVAL

    def _both_ways(self, position: PyTree) -> dict[str, Any]:
        """Positions in working coordinates, and as the user's parameter."""
        return {"working": jax.tree.leaves(position), "reported": self.model.reported(position)}

    def _mismatch(self, what: str) -> NoReturn:
        cure = "Repeat that call"
        if self.file.former_defaults and "prior" in what:
            cure = (
                "If an earlier release made it with its defaults, "
                f"{' with '.join(self.file.former_defaults)} resumes it. Otherwise repeat that call"
            )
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


def _layout(progress: Progress) -> str:
    """Text that is equal for two samplers if they can use each other's tuning."""
    paths = jax.tree.leaves_with_path((progress.tuning, progress.states))
    names = [jax.tree_util.keystr(path) for path, _ in paths]
    return str((SAMPLER_VERSION, names, _shapes(progress.tuning), _shapes(progress.states, 1)))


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
