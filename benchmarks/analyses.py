"""Whole analyses at their defaults, each from a cold process.

Set JAXEL_BASELINE to a checkout of another commit, and its times stand beside these.
"""

import os
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from harness import in_process, main, peak_gigabytes, real_data, show, timed

import jaxel

WAGES = "np.log(wage) ~ education + experience + I(experience**2) + ethnicity"


def report(analysis: Callable[[Any], Any], frame: Any) -> dict:
    result = analysis(frame)
    cold = time.time() - psutil.Process().create_time()
    warm, _ = timed(lambda: analysis(frame))
    fewer, _ = timed(lambda: analysis(frame[: len(frame) * 9 // 10]))
    ess = result.diagnostics.ess.min()
    times = {"cold s": cold, "warm s": warm, "a tenth fewer rows s": fewer}
    return times | {
        "GB": peak_gigabytes(),
        "converged": result.converged,
        "draws a second": ess / warm,
    }


def engel() -> dict:
    taus = [0.1, 0.25, 0.5, 0.75, 0.9]
    return report(lambda frame: jaxel.quantreg("foodexp ~ income", frame, taus), real_data("engel"))


def wages() -> dict:
    return report(lambda frame: jaxel.quantreg(WAGES, frame, [0.1, 0.5, 0.9]), real_data("cps1988"))


def linear() -> dict:
    rows = np.random.default_rng(0).normal(size=(500, 6))
    return report(lambda rows: jaxel.regression(rows[:, 1:], rows.sum(axis=1)), rows)


def cold_and_later(analysis: Callable) -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = dict.fromkeys(["empty cache", "later process"], {"JAXEL_CACHE": folder})
        if baseline := os.environ.get("JAXEL_BASELINE"):
            runs["baseline"] = {"PYTHONPATH": baseline}
        found = []
        for name, variables in runs.items():
            with patch.dict(os.environ, variables):
                found.append({"run": name} | in_process(analysis))
    show(found)


if __name__ == "__main__":
    main({f.__name__: lambda f=f: cold_and_later(f) for f in (engel, wages, linear)})
