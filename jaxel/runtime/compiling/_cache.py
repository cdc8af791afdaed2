"""Files that keep compiled programs between processes.

Loading one runs its code, so only a folder and files that nobody else could have written are read.
No fault of the disk is an error: the program is compiled instead.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import zlib
from pathlib import Path

import jax

# The size of the cache: 512 MB, for about a hundred analyses. The least recently used go first.
MAX_BYTES = 2**29
# The values of JAXEL_CACHE that turn the cache off.
SWITCHED_OFF = ("", "0", "off", "false")
# How the name of a kept program's file ends.
SUFFIX = ".program"


def cache_folder() -> Path | None:
    """The private folder, made if need be; None if there can be none or the user wants none."""
    chosen = os.environ.get("JAXEL_CACHE")
    if chosen is not None and chosen.lower() in SWITCHED_OFF:
        return None
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None  # the user's settings for JAX's cache hold for our programs too
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        folder = (Path(chosen) if chosen else Path(home, "jaxel")).expanduser() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # `expanduser` raises the second if the user has no home
        return None


def read(folder: Path, key: str) -> bytes | None:
    """What was written under `key`, unless it is missing or damaged."""
    path = folder / f"{key}{SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            stored = file.read()
    except OSError:
        return None
    length = hashlib.sha256().digest_size
    if stored[:length] != _checksum(key, stored[length:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(stored[length:])


def write(folder: Path, key: str, contents: bytes) -> None:
    """Write atomically, so that another process sees the whole file or none of it."""
    packed = zlib.compress(contents, level=1)
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(draft, folder / f"{key}{SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the least recently used files that exceed `MAX_BYTES`."""
    files = []
    for path in folder.glob(f"*{SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's own folders private by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
