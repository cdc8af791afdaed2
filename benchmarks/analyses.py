"""Whole analyses at their defaults: from an empty cache, in a later process, and called again.

Set JAXEL_BASELINE to a checkout of another commit, and its times stand beside these. How long a
run takes varies with its seed, so each figure is the mean over JAXEL_SEEDS of them.
"""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from harness import in_process, main, peak_gigabytes, real_data, seconds_alive, show, timed, trees

import jaxel

SEEDS = int(os.environ.get("JAXEL_SEEDS", 3))
WAGES = "np.log(wage) ~ education + experience + I(experience**2) + ethnicity"
ALL_TERMS = WAGES + " + smsa + region + parttime"
TAILS = [0.1, 0.5, 0.9]


def normal_rows(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).normal(size=(rows, columns))
    return x[:, 1:], x.sum(axis=1)


def process(**options: Any) -> Callable:
    wages = real_data("cps1988").sample(3000, random_state=0)
    return partial(jaxel.quantreg, ALL_TERMS, wages, np.arange(1, 10) / 10, **options)


# Each gives a function of the seed.
CASES: dict[str, Callable[[], Callable]] = {
    "engel": lambda: partial(
        jaxel.quantreg, "foodexp ~ income", real_data("engel"), [0.1, 0.25, 0.5, 0.75, 0.9]
    ),
    "mean": lambda: partial(jaxel.fit, lambda x, mu: x - mu, normal_rows(100, 1)[1], None, 0.0),
    "linear": lambda: partial(jaxel.regression, *normal_rows(500, 6)),
    "select": lambda: partial(jaxel.select, *normal_rows(200, 6)),
    "wages": lambda: partial(jaxel.quantreg, WAGES, real_data("cps1988"), TAILS),
    "network": lambda: partial(jaxel.dag, real_data("isoprenoid").iloc[:, :13], roots=3),
    "pooled": lambda: partial(
        jaxel.regression, "normexam ~ standLRT + (standLRT | school)", real_data("exam")
    ),
    "process": process,
    "smoothed": partial(process, bandwidth="auto"),
    "million": lambda: partial(jaxel.quantreg, *normal_rows(10**6, 5), TAILS),
}


def in_a_new_process(name: str, seed: int, is_repeated: bool) -> dict:
    analysis = CASES[name]()
    result = analysis(seed=seed)
    found = {"seconds": seconds_alive(), "GB": peak_gigabytes()}
    if is_repeated:
        found["again"] = timed(lambda: analysis(seed=seed))[0]
    return found | {"converged": float(result.converged)}


def compared(name: str) -> None:
    found = []
    for seed, (tree, variables) in product(range(SEEDS), trees().items()):
        with tempfile.TemporaryDirectory() as folder:
            run = partial(in_process, in_a_new_process, name, seed, JAXEL_CACHE=folder, **variables)
            cold, later = run(False), run(True)
        times = {"cold": cold["seconds"], "later": later["seconds"], "again": later["again"]}
        found.append({"tree": tree} | times | {"GB": cold["GB"], "converged": cold["converged"]})
    means = pd.DataFrame(found).groupby("tree", sort=False).mean()
    if len(means) > 1:
        means.loc["ratio"] = means.loc["this"] / means.loc["baseline"]
    show(means.reset_index())


if __name__ == "__main__":
    main({name: partial(compared, name) for name in CASES})
