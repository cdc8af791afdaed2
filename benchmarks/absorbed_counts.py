"""Counts with two absorbed factors: how often 95% intervals hold, and what a million rows cost.

`coverage` finds each posterior as `few_units.py` does. `scale` runs `regression` in a new process
for each size, with nothing compiled beforehand. JAXEL_DATASETS sets the number of data sets.
"""

import os
import tempfile
import time
from functools import partial

import numpy as np
from few_units import Study, row_of
from harness import in_process, main, peak_gigabytes, show, timed

import jaxel

DATASETS = int(os.environ.get("JAXEL_DATASETS", 400))
SLOPE = 0.3
OPTIONS = {"link": "log", "absorb": ["unit", "year"]}


def panel(units: int, years: int, seen: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each unit in `seen` of the years. Both effects predict `x`, and the counts are negative
    binomial, with a variance of `mean + mean² / 2`."""
    unit = np.arange(units).repeat(seen)
    year = rng.random((units, years)).argsort(axis=1)[:, :seen].ravel()
    of_unit, of_year = rng.normal(size=units)[unit], rng.normal(size=years)[year]
    x = (of_unit + of_year) / 2 + rng.normal(size=len(unit))
    mean = np.exp(SLOPE * x + (of_unit + of_year) / 2)
    y = rng.poisson(mean * rng.gamma(2, 1 / 2, len(unit)))
    return {"y": y, "x": x, "unit": unit, "year": year}


def coverage() -> None:
    rows = []
    for units, years, seen in (100, 10, 10), (200, 20, 4), (20, 10, 10):
        study = Study(partial(panel, units, years, seen), "y ~ x", {"x": [1]}, OPTIONS, SLOPE)
        rows.append(
            row_of(f"{units} units, each in {seen} of {years} years", study, count=DATASETS)
        )
    show(rows)


def one_fit(units: int) -> dict[str, float]:
    frame, started = panel(units, 20, 10, np.random.default_rng(0)), time.process_time()
    seconds, result = timed(partial(jaxel.regression, "y ~ x", frame, progress=False, **OPTIONS))
    return {
        "rows": len(frame["y"]),
        "seconds": seconds,
        "CPU seconds": time.process_time() - started,
        "gigabytes": peak_gigabytes(),
        "converged": bool(result.converged),
        **result.summary().loc["x", ["mean", "sd", "ess"]].astype(float),
    }


def scale() -> None:
    rows = []
    for units in 10_000, 100_000:
        with tempfile.TemporaryDirectory() as cache:
            rows.append(in_process(one_fit, units, JAXEL_CACHE=cache))
    show(rows)
    print(f"Ten times the rows take {rows[1]['seconds'] / rows[0]['seconds']:.1f} times as long.")


if __name__ == "__main__":
    main({part.__name__: part for part in (coverage, scale)})
