"""The memory and the cores that this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# Here Linux lists a process's limits, its control groups (cgroups), and where those are mounted.
PROCESS = Path("/proc/self")
# For cgroups of version 2 and of version 1: the file of the limit, the file of the memory in use,
# and the prefix of the statistics on file cache. Memory in use includes that cache, which the
# kernel reclaims on demand.
MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),  # above this the kernel all but stops the process
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# For `ulimit -v` (RLIMIT_AS) and `ulimit -d` (RLIMIT_DATA): the limit's line in the file `limits`,
# and the line in `status` of what counts against it.
RESOURCE_LINES = ("Max address space", "VmSize:"), ("Max data size", "VmData:")


def available_bytes() -> int:
    """The host memory still free: in the machine, under `ulimit`, and in this process's groups."""
    free = [psutil.virtual_memory().available]
    for limit, usage in RESOURCE_LINES:
        with contextlib.suppress(ValueError):  # the limit is "unlimited", or this is not Linux
            room = _number_after(limit, "limits") - 1024 * _number_after(usage, "status")
            free.append(max(room, 0))
    for group in _groups("memory"):
        for limit, usage, prefix in MEMORY_FILES:
            # A file may be of the other version of cgroups, or say "max".
            with contextlib.suppress(OSError, ValueError):
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                statistics = dict(line.split() for line in _lines(group / "memory.stat"))
                cached = (
                    statistics.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive")
                )
                free.append(max(room + sum(map(int, cached)), 0))
    return min(free)


def cpu_limit() -> int:
    """How many threads to keep busy, by the process's cores, its groups' quotas and any cap."""
    # joblib gives each worker its share of the cores in OpenMP's variable.
    cap = _threads_in("OMP_NUM_THREADS") or _cores()
    return min([_cores(), xla_threads(), cap, *_cpu_quotas()])


def xla_threads() -> int:
    """The size of XLA's pool of threads, by XLA's own rule."""
    return _threads_in("PJRT_NPROC") or _threads_in("NPROC") or _cores()


def _threads_in(variable: str) -> int | None:
    """The whole number in an environment variable, raised to 1; None if it holds none."""
    try:
        return max(int(os.environ[variable]), 1)
    except (KeyError, ValueError):
        return None


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


@cache  # a run asks for the quotas at every segment
def _cpu_quotas() -> list[int]:
    quotas = []
    for group in _groups("cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in either version."""
    paths = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(PROCESS / "mountinfo"):
        fields = line.split()
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")
        if kind in paths and (kind == "cgroup2" or controller in options):
            # A container may mount its own group, in place of the whole tree.
            group = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            yield from (mount / folder for folder in (group, *group.parents))


def _number_after(label: str, file: str) -> int:
    lines = (line for line in _lines(PROCESS / file) if line.startswith(label))
    return int(next(lines, "").removeprefix(label).strip().partition(" ")[0])


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
