"""What the benchmarks share: timing, fresh processes on chosen cores, peers in R, and data."""

import argparse
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

DATA = Path(os.environ.get("JAXEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
CORES = len(os.sched_getaffinity(0))


def main(parts: dict[str, Callable[[], Any]]) -> None:
    """Run the parts named on the command line, or all. `child` is for `in_process`."""
    if sys.argv[1:2] == ["child"]:
        found = getattr(sys.modules["__main__"], sys.argv[2])(*json.loads(sys.argv[3]))
        print(json.dumps(found))
        return
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is named {min(unknown)}")
    import jax

    print(f"{platform.machine()}, {CORES} cores, {jax.devices()}, jax {jax.__version__}")
    for name in chosen:
        print(f"\n# {name}", flush=True)
        parts[name]()


def in_process(
    function: Callable,
    *args: Any,
    cores: int = CORES,
    first: int = 0,
    timeout: float | None = None,
    **variables: str,
) -> Any:
    """Call a function of the running script in a new process that sees only so many cores, and
    these further environment variables."""
    allowed = sorted(os.sched_getaffinity(0))[first : first + cores]
    command = ["taskset", "-c", ",".join(map(str, allowed)), sys.executable, sys.argv[0]]
    command += ["child", function.__name__, json.dumps(args)]
    options: dict[str, Any] = {"env": os.environ | variables, "timeout": timeout, "check": True}
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, **options).stdout
    return json.loads(printed.splitlines()[-1])


def trees() -> dict[str, dict[str, str]]:
    """For this checkout, and for that of JAXEL_BASELINE if it is set, the variables that run it."""
    baseline = os.environ.get("JAXEL_BASELINE")
    return {"this": {}} | ({"baseline": {"PYTHONPATH": baseline}} if baseline else {})


def seconds_alive() -> float:
    return time.time() - psutil.Process().create_time()


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least seconds of the repeats, and the last value."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - started)
    return min(seconds), value


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"The R package {name} is not installed, and is left out.", file=sys.stderr)
    return bool(found)


def run_r(script: str, *args: Any) -> list[float]:
    """The numbers on the last line that a script beside this file prints."""
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, args)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [float(word) for word in printed.splitlines()[-1].split()]


def real_data(name: str) -> pd.DataFrame:
    path = DATA / f"{name}.csv"
    if not path.exists():
        sys.exit(f"{name}.csv is missing: set JAXEL_DATA to the folder that holds it.")
    return pd.read_csv(path)


def least_ess(draws: Any) -> float:
    """The least bulk effective draws of a (chain, draw, ...) array."""
    from jaxel.inference._diagnostics import diagnose

    return float(diagnose(draws.reshape(*draws.shape[:2], -1)).ess_bulk.min())


def nuts_draws(model: Callable, count: int) -> tuple[float, dict]:
    """The seconds of so many draws by NumPyro's NUTS, once warm and compiled; and the draws."""
    import jax
    import numpyro

    kernel = numpyro.infer.NUTS(model)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=count, progress_bar=False)
    mcmc.warmup(jax.random.key(0))

    def step(state: Any, _: None) -> tuple[Any, dict]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    # MCMC.run would compile again in every call.
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=count)[1])
    run = run.lower(mcmc.last_state).compile()
    return timed(lambda: jax.device_get(run(mcmc.last_state)))


def show(rows: Any) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format), flush=True)
