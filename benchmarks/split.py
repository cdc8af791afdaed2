"""Where the paper's split pays: least effective draws for 1,000 solves, with and without it.

Work is counted as warm-up counts it, so the figures do not depend on the machine or its load.
Each is the median over three seeds. The count is rough, so the seconds of CPU time are there too.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from harness import main, show

import jaxel
from jaxel.analysis.pipeline import _run
from jaxel.equations import mean, variance

SEEDS, DRAWS = range(3), 2000
SAMPLERS = {"without": "independence", "with": "two_step", "default": "auto"}


def compare(name: str, analysis: Callable[..., Any], draws: int = DRAWS) -> dict[str, Any]:
    row: dict[str, Any] = {"case": name}
    runs: list[tuple[Any, float]] = []

    def timed(*args: Any, whole: Callable = _run.sample_posteriors, **options: Any) -> Any:
        started = time.process_time()
        found = whole(*args, **options)
        runs.append((found[0], time.process_time() - started))
        return found

    with (
        mock.patch.object(_run, "sample_posteriors", timed),
        warnings.catch_warnings(action="ignore"),
    ):
        for column, sampler in SAMPLERS.items():
            runs.clear()
            for seed in SEEDS:
                analysis(sampler=sampler, seed=seed, chains=8, draws=draws)
            ess = np.median([run.diagnostics.ess.min() for run, _ in runs])
            row[column] = 1000 * ess / np.median([run.work for run, _ in runs]) / (8 * draws)
            row[f"{column}, CPU s"] = min(seconds for _, seconds in runs)
    return row | {"default splits": sum("two_step" in run.moves for run, _ in runs)}


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def raw(x: Any, mu: Any, moments: Any) -> Any:
    return jnp.stack([x**2, x**3]) - moments


def growth(rate: float, x: Any, mu: Any, theta2: Any) -> Any:
    return (x - mu) ** 2 + jnp.exp(rate * mu) - theta2


def covariances(x: Any, mu: Any, theta2: Any) -> Any:
    return jnp.outer(x - mu, x - mu)[np.triu_indices(len(x))] - theta2


def fit(h: Any, x: np.ndarray, guess2: Any) -> Callable[..., Any]:
    return partial(jaxel.fit, jaxel.Split(mean(), h), x, None, (x.mean(axis=0), guess2))


def smooth() -> None:
    x, far, many = normal(40), 30 + normal(40), normal(60, 4)
    cases = {
        "mean and variance, 40 rows": fit(variance(), x, 1.0),
        "the same, 8 rows": fit(variance(), x[:8], 1.0),
        "three raw moments near 30": fit(raw, far, np.array([np.mean(far**2), np.mean(far**3)])),
        "4 means, 10 covariances, 60 rows": fit(covariances, many, np.eye(4)[np.triu_indices(4)]),
    }
    for rate in (8.0, 25.0):
        h = jax.tree_util.Partial(growth, np.asarray(rate))
        cases[f"variance + exp({rate:g} mean), 40 rows"] = fit(h, x - x.mean(), 2.0)
    for case in cases.items():
        show([compare(*case)])


if __name__ == "__main__":
    main({"smooth": smooth})
