"""Tests compute in float64 unless they enter `jax.enable_x64(False)` or start a fresh process."""

import gc
import os
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

# With these flags the tests' own programs compile a third sooner, as the analyses' always do.
QUICK = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
# The tests under these paths run long chains in programs of their own. All others spend longer
# compiling such programs than running them, and so do not optimise them at all.
LONG_CHAINS = ("kernels", "numpyro_bridge", "driver", "test_adaptation.py", "test_sample.py")
jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--default-xla", action="store_true", help="compile as users do, with no XLA flag added"
    )
    parser.addoption("--programs", help="keep compiled programs in this folder, for a later run")


def pytest_configure(config):
    """Set up the environment, which the workers and fresh processes inherit."""
    jax.config.update("jax_disable_most_optimizations", not config.getoption("default_xla"))
    if hasattr(config, "workerinput"):
        return
    if not config.getoption("default_xla"):
        os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"
    folder = tempfile.TemporaryDirectory(prefix="jaxel-tests-")
    config.add_cleanup(folder.cleanup)
    os.environ["JAXEL_CACHE"] = config.getoption("programs") or folder.name


@pytest.fixture(autouse=True)
def short_collections():
    """Hide what earlier tests left in JAX's caches from the collector, which would walk it all."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def optimised_for_long_chains(request):
    is_off = not request.config.getoption("default_xla")
    runs_long = bool(set(request.path.relative_to(ROOT).parts) & set(LONG_CHAINS))
    jax.config.update("jax_disable_most_optimizations", is_off and not runs_long)
    yield
    jax.config.update("jax_disable_most_optimizations", is_off)


@pytest.fixture(scope="session")
def real_data():
    """Read one of the real data sets by name, or skip the test."""

    def read(name):
        import pandas as pd

        path = DATA / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"{name}.csv is not in ../shared/data")
        return pd.read_csv(path)

    return read


@pytest.fixture
def compilations():
    """Grows by one entry for each program that XLA compiles during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen.pop() is not None  # the listener hears
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def fresh_process():
    """Run code in a new interpreter, with JAX's defaults, and return what it printed."""

    def run(code, **environment):
        finished = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(code)],
            env=os.environ | environment,
            cwd=ROOT,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    return run
