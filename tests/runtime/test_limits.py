import jax
import pytest

from jaxel.runtime import _limits
from jaxel.runtime._devices import default_device


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out a process's view of its control groups, on a machine of 64 cores."""
    monkeypatch.setattr(_limits, "PROCESS", tmp_path)
    monkeypatch.setattr(_limits.os, "sched_getaffinity", lambda _: range(64), raising=False)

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


def test_without_groups_the_machine_is_the_limit(machine):
    memory, cores = machine("", [], {})
    assert memory > 1e7 and cores == 64


@pytest.mark.floors
def test_the_default_device_may_be_given_by_name():
    with jax.default_device("cpu"):
        assert default_device() == jax.devices("cpu")[0]
