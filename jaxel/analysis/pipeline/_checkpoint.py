"""A run's progress on disk, from which a killed run resumes with the same draws."""

import hashlib
import os
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.inference.mcmc._ensemble import joined
from jaxel.inference.mcmc._warmup import Sampler
from jaxel.results import _storage
from jaxel.runtime._compile import compiled

# Seconds between saves, and the least ratio of time spent sampling to time spent saving.
INTERVAL = 5.0
WORK_PER_SAVE = 20


class Progress(NamedTuple):
    steps: int
    tuning: PyTree
    states: PyTree
    segments: list[PyTree]  # the records kept so far


class Checkpoint:
    """The file at `path`, for the run that `identity` describes. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: PyTree) -> None:
        self.path, self.identity = path, identity
        self.fingerprint = ""
        self.due = 0.0

    def resume(self, fresh: Progress, sampler: Sampler, model: PyTree) -> Progress:
        """The saved progress if there is any, and otherwise `fresh`."""
        if self.path is None:
            return fresh
        state = jax.tree.map(lambda leaf: leaf[0], fresh.states)
        step = partial(compiled(sampler.step), model)
        # A step's result covers the moment function and the prior, which no array describes.
        probe = state, None
        for index in range(8):
            probe = step(fresh.tuning, jax.random.key(index), probe[0], np.int32(index))
        self.fingerprint = _fingerprint((self.identity, probe))
        if not Path(self.path).expanduser().exists():
            self.save(fresh)  # a path that cannot be written fails now, not after an hour
            return fresh

        saved = _storage.read(self.path, "checkpoint")
        if saved["fingerprint"] != self.fingerprint:
            raise ValueError(
                f"{self.path} is the checkpoint of another run: its data, model, seed, chains, "
                "warmup or thin differ from these. Repeat that call, or choose another path."
            )
        tuning, states = _like((fresh.tuning, fresh.states), saved["chains"])
        segments = [_like(probe[1], saved["records"])] if saved["records"] else []
        return Progress(saved["steps"], tuning, states, segments)

    def offer(self, progress: Progress) -> None:
        """Save, if it is time to."""
        if time.monotonic() >= self.due:
            self.save(progress)

    def save(self, progress: Progress) -> None:
        if self.path is None or jax.process_index():
            return
        started = time.monotonic()
        payload = {
            "fingerprint": self.fingerprint,
            "steps": progress.steps,
            "chains": jax.tree.leaves((progress.tuning, progress.states)),
            "records": jax.tree.leaves(joined(progress.segments)) if progress.segments else [],
        }
        _storage.write(self.path, "checkpoint", payload)
        finished = time.monotonic()
        self.due = finished + max(INTERVAL, WORK_PER_SAVE * (finished - started))


def checkpoint_of(
    path: str | os.PathLike[str] | None, identity: PyTree, from_version_1: Any = None
) -> Checkpoint | None:
    """The checkpoint at `path`, for the analysis that `identity` describes."""
    return None if path is None else Checkpoint(path, identity)


def _like(template: PyTree, leaves: list[np.ndarray]) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _fingerprint(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(str(values.shape).encode() + values.tobytes())
    return digest.hexdigest()
