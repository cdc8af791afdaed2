import re
from pathlib import Path

import jax
import pytest

from jaxel.runtime import _limits
from jaxel.runtime._devices import default_device, workers


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out a process's view of its control groups, on a machine of 64 cores."""
    monkeypatch.setattr(_limits, "PROCESS", tmp_path)
    monkeypatch.setattr(_limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    for variable in "PJRT_NPROC", "NPROC", "OMP_NUM_THREADS":
        monkeypatch.delenv(variable, raising=False)

    def lay_out(groups, mounts, files):
        lines = [
            f"30 25 0:26 {root} {tmp_path / folder} rw shared:4 - {kind} cgroup {options}"
            for root, folder, kind, options in mounts
        ]
        for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return _limits.available_bytes(), _limits.cpu_limit()

    _limits._cpu_quotas.cache_clear()
    yield lay_out
    _limits._cpu_quotas.cache_clear()


def test_the_tightest_of_nested_groups_counts_less_what_is_in_use(machine):
    files = {
        "tree/job/memory.max": "9000",
        "tree/job/memory.current": "5000",
        "tree/job/memory.stat": "anon 4000\ninactive_file 400\nactive_file 600",
        "tree/job/cpu.max": "250000 100000",
        "tree/job/step/memory.max": "max",
        "tree/job/step/memory.current": "100",
        "tree/job/step/cpu.max": "max 100000",
        "tree/other/memory.max": "1",
        "tree/other/memory.current": "0",
    }
    assert machine("0::/job/step", [("/", "tree", "cgroup2", "rw")], files) == (5000, 3)


@pytest.mark.parametrize(("root", "own"), [("/", "/docker/a1"), ("/docker/a1", "")])
def test_version_1_is_read_wherever_the_group_is_mounted(machine, root, own):
    files = {
        f"memory{own}/memory.limit_in_bytes": "8000",
        f"memory{own}/memory.usage_in_bytes": "1000",
        f"cpu{own}/cpu.cfs_quota_us": "50000",
        f"cpu{own}/cpu.cfs_period_us": "100000",
    }
    mounts = [(root, "memory", "cgroup", "rw,memory"), (root, "cpu", "cgroup", "rw,cpu,cpuacct")]
    groups = "4:memory:/docker/a1\n3:cpuset:/\n2:cpu,cpuacct:/docker/a1\n0::/"
    assert machine(groups, mounts, files) == (7000, 1)


@pytest.mark.parametrize(("high", "room"), [("7000", 2000), ("max", 4000), ("4000", 0)])
def test_the_level_at_which_a_group_is_throttled_counts(machine, high, room):
    files = {"tree/memory.max": "9000", "tree/memory.high": high, "tree/memory.current": "5000"}
    assert machine("0::/", [("/", "tree", "cgroup2", "rw")], files)[0] == room


@pytest.mark.parametrize(
    ("space", "data", "room"), [(9000, "unlimited", 9000 - 3072), (9000, 5000, 5000 - 2048)]
)
def test_a_soft_ulimit_counts_less_what_is_mapped(machine, space, data, room):
    files = {
        "limits": f"Max data size     {data}   unlimited  bytes\n"
        f"Max address space     {space}   99000  bytes",
        "status": "VmPeak:\t       8 kB\nVmSize:\t       3 kB\nVmData:\t       2 kB",
    }
    assert machine("", [], files)[0] == room


@pytest.mark.skipif(not Path("/proc/self/limits").exists(), reason="only Linux enforces the limit")
def test_a_factor_too_large_for_the_address_space_is_refused_before_it_is_built(fresh_process):
    code = """
    import resource, jax, numpy as np, psutil, jaxel
    frame = {"y": np.random.default_rng(0).normal(size=200_000), "k": np.arange(200_000) % 1000}
    # The threads' stacks take address space, the more on more cores, so the limit lies above them.
    jaxel.regression, jax.devices()
    limit = psutil.Process().memory_info().vms + 10**9
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        jaxel.regression("y ~ C(k)", frame)
    except ValueError as error:
        print(error)
    """
    assert re.search(r"needs about 9.6 GB .* [01]\.\d GB are .* absorb=", fresh_process(code))


def test_without_groups_the_machine_is_the_limit(machine):
    memory, cores = machine("", [], {})
    assert memory > 1e7 and cores == 64


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({"NPROC": "3"}, 3),
        ({"PJRT_NPROC": "5", "NPROC": "3"}, 5),
        ({"PJRT_NPROC": "all", "NPROC": "3"}, 3),
        ({"PJRT_NPROC": "0", "NPROC": "3"}, 1),
        ({"NPROC": "100"}, 64),
        ({"OMP_NUM_THREADS": "2", "NPROC": "3"}, 2),
        ({"OMP_NUM_THREADS": "", "OPENBLAS_NUM_THREADS": "1"}, 64),
    ],
)
def test_the_environment_caps_our_threads(machine, monkeypatch, variables, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert machine("", [], {})[1] == threads
    # Before JAX 0.12 one thread of XLA's pool stays free.
    monkeypatch.setattr(jax, "__version_info__", (0, 11))
    assert workers() == max(min(threads, _limits.xla_threads() - 1), 1)


@pytest.mark.floors
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="threads have no names here")
def test_xla_sizes_its_pool_as_we_say_and_a_cap_holds_for_chunks_and_compilers(fresh_process):
    code = """
    import pathlib, threading, numpy as np
    from jaxel.runtime._limits import xla_threads
    from jaxel.runtime.compiling._program import compiled
    from jaxel.runtime._placement import map_chains
    names = set()
    threading.setprofile(lambda *_: names.add(threading.current_thread().name))
    for size in range(4):
        compiled(lambda x: x + 1).prepare(np.ones(size))
    map_chains(lambda _, x: x + 1, None, np.ones(8), chunk=1)
    tasks = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
    ours = sorted(name for name in set(names) if name.startswith("jaxel"))
    print(sum("XLAEigen" in task for task in tasks), xla_threads(), *ours)
    """
    printed = fresh_process(code, PJRT_NPROC="5", NPROC="3", OMP_NUM_THREADS="1", JAXEL_CACHE="off")
    assert printed.split() == ["5", "5", "jaxel-compiler_0", "jaxel_0"]


@pytest.mark.floors
def test_the_default_device_may_be_given_by_name():
    with jax.default_device("cpu"):
        assert default_device() == jax.devices("cpu")[0]
