"""Results and checkpoints as one versioned file: a zip of JSON and .npy arrays."""

import json
import os
import uuid
import zipfile
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from jax import tree_util

from jaxel.results.files._older_releases import upgraded_checkpoint
from jaxel.results.files._packing import NewerFile, kind_of, pack_value, unpack
from jaxel.runtime._placement import TooLargeError, require_memory

# What a manifest calls the format, and the latest version of it that this release reads.
FORMAT = "jaxel"
VERSION = 1
# The member of the archive that holds everything but the arrays.
MANIFEST = "jaxel.json"

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavedRun:
    """What `load` gives for a checkpoint. Repeat the call that wrote it for a full result.

    Attributes:
        steps: The steps that each chain has taken, warm-up included.
        draws: Those kept so far, with leading axes (chain, draw); None during warm-up.
        logdensity: Their log posterior densities.
        positions: Each chain's last position.
        names: The parameters' names, if the file has them.
        in_working_units: Whether the draws and positions are in the sampler's units and not the
            data's, as they are in checkpoints of version 0.1.0.
    """

    steps: int
    draws: Any
    logdensity: np.ndarray | None
    positions: Any
    names: list[str] | None
    in_working_units: bool = False

    def __repr__(self) -> str:
        held = "it was still warming up, and holds no draws"
        if self.draws is not None:
            chains, length = tree_util.tree_leaves(self.draws)[0].shape[:2]
            units = ", in the sampler's working units" * self.in_working_units
            held = f".draws holds {chains:,} chains of {length:,} draws{units}"
        return (
            f"Checkpoint of a run after {self.steps:,} steps: {held}.\n"
            "For a full result, repeat the call that wrote it, with the same checkpoint=."
        )


def save(result: Any, path: FilePath) -> None:
    """Write a registered result."""
    if kind_of(result) is None:
        raise ValueError(f"A {type(result).__name__} is not a result that jaxel can save.")
    write(path, "result", result)


def load(path: FilePath) -> Any:
    """Read a result written by its `.save(path)`. Nothing in the file is run.

    Given a checkpoint, it returns what that holds: `steps`, and the `draws` kept so far.

    Raises `ValueError` if the file is damaged, is not jaxel's, or comes from a newer release.

    Examples:
        >>> import tempfile, jaxel
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxel.estimate(lambda x, mu: x - mu, [1.0, 2, 3, 4, 10], 0.0).save(f"{folder}/mean")
        ...     print(f"{jaxel.load(f'{folder}/mean').theta:.1f}")
        4.0
    """
    kind, payload = _read(path, ("result", "checkpoint"))
    if kind == "result":
        return payload
    saved = upgraded_checkpoint(payload)
    return SavedRun(**{x.name: saved[x.name] for x in fields(SavedRun) if x.name in saved})


def write(path: FilePath, kind: str, payload: Any) -> None:
    """Write `payload` atomically: `path` holds either its old contents or all of the new."""
    arrays: list[np.ndarray] = []
    packed = pack_value(payload, arrays)
    manifest = {"format": FORMAT, "version": VERSION, "kind": kind, "payload": packed}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    partial = target.with_name(f".{target.name[:64]}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FilePath, kind: str) -> Any:
    """The payload of a file that `write` gave this `kind`."""
    return _read(path, (kind,))[1]


def _read(path: FilePath, kinds: tuple[str, ...]) -> tuple[str, Any]:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                sizes = [member.file_size for member in archive.infolist()]
                # Every array is kept, and the one being read is held twice.
                needed = sum(sizes) + max(sizes, default=0)
                require_memory(needed, f"Loading {path}", "Open it on a machine with more memory.")
                manifest = _manifest(archive)
                if manifest.get("kind") in kinds:
                    return manifest["kind"], unpack(manifest["payload"], archive)
        except TooLargeError:
            raise
        except NewerFile as error:
            raise ValueError(
                f"{path} comes from a newer jaxel: it has {error}. Upgrade jaxel to read it."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a jaxel file, or is empty, truncated or corrupt ({error}). Pass "
                "one written by .save(), or copy it again."
            ) from error
    if not manifest:
        raise ValueError(f"{path} is not a jaxel file. Pass one written by .save().")
    raise ValueError(f"{path} holds a {manifest.get('kind')}, not a {kinds[0]}. Check the path.")


# What zipfile, json, NumPy and the constructors raise on bytes that `write` did not produce.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
)


def _manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    if MANIFEST not in archive.namelist():
        return {}
    manifest = json.loads(archive.read(MANIFEST))
    if manifest.get("format") != FORMAT:
        return {}
    if manifest["version"] > VERSION:
        raise NewerFile(f"format {manifest['version']}, and this release reads up to {VERSION}")
    return manifest
