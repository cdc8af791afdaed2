"""Work that is nearly all compiling, each in a new process with an empty cache.

Set JAXEL_BASELINE to a checkout of another commit, and its times stand beside these. The trees take
turns, and each figure is the median of JAXEL_SEEDS seeds. The times include imports.
"""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import numpy as np
import pandas as pd
from harness import in_process, main, real_data, seconds_alive, show, trees

import jaxel

SEEDS = int(os.environ.get("JAXEL_SEEDS", 3))


def term_by_term(seed: int) -> None:
    """Eight regressions and four median regressions, each with one more term than the last."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(442, 9)), columns=[*"abcdefghy"])
    frame["y"] = frame.sum(axis=1)
    formulas = ["y ~ " + " + ".join(frame.columns[:count]) for count in range(1, 9)]
    results = [jaxel.regression(formula, frame, seed=seed) for formula in formulas]
    results += [jaxel.quantreg(formula, frame, 0.5, seed=seed) for formula in formulas[:4]]
    assert all(result.converged for result in results)


def another_prior(seed: int) -> None:
    """`sample` of a mean and a variance, and again with another number typed in the prior."""
    jax.config.update("jax_enable_x64", True)
    x = np.random.default_rng(0).exponential(size=100)

    def moments(row: jax.Array, theta: jax.Array) -> tuple:
        return row - theta[0], (row - theta[0]) ** 2 - theta[1]

    for prior in lambda theta: -(theta @ theta) / 200, lambda theta: -(theta @ theta) / 50:
        assert jaxel.sample(jax.random.key(seed), moments, x, prior, np.ones(2)).converged


def engel(seed: int) -> None:
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    assert jaxel.quantreg("foodexp ~ income", real_data("engel"), levels, seed=seed).converged


WORK: dict[str, Callable] = {work.__name__: work for work in (term_by_term, another_prior, engel)}


def in_a_new_process(name: str, seed: int) -> float:
    WORK[name](seed)
    return seconds_alive()


def compared(name: str) -> None:
    found = []
    for seed, (tree, variables) in product(range(SEEDS), trees().items()):
        with tempfile.TemporaryDirectory() as folder:
            seconds = in_process(in_a_new_process, name, seed, JAXEL_CACHE=folder, **variables)
        found.append({"tree": tree, "seconds": seconds})
    times = pd.DataFrame(found).groupby("tree", sort=False).seconds.agg(["median", "min", "max"])
    if len(times) > 1:
        times.loc["ratio"] = times.loc["this"] / times.loc["baseline"]
    show(times.reset_index())


if __name__ == "__main__":
    main({name: partial(compared, name) for name in WORK})
