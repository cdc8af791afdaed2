"""Whole analyses on the accelerator, each checked against the CPU's answer. Under eight minutes.

Every case runs in a new process with an empty cache. The CPU's runs take half of the cores
meanwhile. Without an accelerator both sides run on the CPU, which only tests this script.
"""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from analyses import CASES
from harness import CORES, in_process, main, seconds_alive, show, timed

# A case that has not ended by then is stopped, and so is any that takes the second number.
ALL_SECONDS, CASE_SECONDS = 450, 120
# Right samplers differ by more than this many Monte Carlo errors in 1 run of 1,000.
LIMIT = 4.5
# The analysis, its options on the device, and whether it is called again.
ROWS: dict[str, tuple[str, dict, bool]] = {
    "Engel, five levels": ("engel", {}, True),
    "the same, 1,024 chains": ("engel", {"chains": 1024}, True),
    "linear regression, 4,096 chains of 500": ("linear", {"chains": 4096, "draws": 500}, True),
    "wages, 3 levels": ("wages", {}, True),
    "a million rows, 3 levels": ("million", {}, False),
    "the gene network": ("network", {}, False),
}


def answer_of(result: Any) -> dict:
    """Posterior means or edges' probabilities, and their Monte Carlo errors."""
    if hasattr(result, "edges"):
        means, errors, ess = result.edges["probability"], result.edges["mcse"], np.nan
    else:
        means, errors = result.summary()["mean"], result.diagnostics.mcse
        ess = result.diagnostics.ess.min()
    return {"means": list(means), "errors": list(errors), "ess": float(ess)}


def measured(case: str, options: dict, is_repeated: bool) -> dict:
    compiling = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        compiling.append(seconds * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    analysis = partial(CASES[case](), **options)
    result = analysis()
    found = {"cold": seconds_alive(), "compiling": sum(compiling), "warm": np.nan}
    if is_repeated:
        found["warm"] = timed(analysis)[0]
    return found | answer_of(result) | {"converged": bool(result.converged)}


def in_turn(runs: dict[str, tuple], run: Callable, deadline: float) -> dict[str, dict]:
    """What each run measured. One that crashes or runs out of time does not stop the others."""
    found = {}
    for name, arguments in runs.items():
        with contextlib.suppress(subprocess.TimeoutExpired, subprocess.CalledProcessError):
            left = min(deadline - time.monotonic(), CASE_SECONDS)
            found[name] = run(measured, *arguments, timeout=max(left, 0.01), JAXEL_CACHE="off")
    return found


def table() -> None:
    deadline, half = time.monotonic() + ALL_SECONDS, max(CORES // 2, 1)
    on_device = partial(in_process, cores=half)
    on_cpu = partial(in_process, cores=half, first=CORES - half, JAX_PLATFORMS="cpu")
    # Another seed, so that the two answers' errors are independent.
    references = {case: (case, {"seed": 1}, again) for case, _, again in ROWS.values()}
    with ThreadPoolExecutor(2) as pool:
        ours, cpus = pool.map(in_turn, (ROWS, references), (on_device, on_cpu), (deadline,) * 2)

    rows = []
    for name, (case, *_) in ROWS.items():
        own, cpu, row = ours.get(name), cpus.get(case), {"case": name}
        if own:
            row |= {key: own[key] for key in ("cold", "compiling", "warm", "converged")}
            row["draws a second"] = own["ess"] / own["warm"]
        if cpu:
            row |= {"CPU cold": cpu["cold"], "CPU warm": cpu["warm"]}
        if own and cpu:
            errors = np.hypot(own["errors"], cpu["errors"])
            gaps = np.abs(np.subtract(own["means"], cpu["means"]))
            # An edge that one run never saw has no error there, and a probability near zero.
            least = 1e-3 if case == "network" else 0
            row["errors apart"] = np.max(gaps / np.maximum(errors, least))
        rows.append(row)
    print(f"{jax.devices()[0].device_kind}. Seconds; a row with no times did not end.")
    show(rows)
    if missing := [row["case"] for row in rows if "errors apart" not in row]:
        sys.exit(f"These crashed or ran out of time, and are not checked: {'; '.join(missing)}.")
    if wrong := [row["case"] for row in rows if row.get("errors apart", 0) > LIMIT]:
        sys.exit(f"The device's answer is not the CPU's: {'; '.join(wrong)}.")


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the card is shared with this process
    main({"table": table})
