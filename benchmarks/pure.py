"""The pure functions: many posteriors under one `vmap`, and adapted kernels in a user's `scan`.

Set JAXEL_BASELINE to a checkout of another commit, and its `calibrate` stands beside these.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import in_process, least_ess, main, real_data, seconds_alive, show, timed, trees

import jaxel

DATASETS, ROWS = 200, 200
CHAINS = 8


def simulate(rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    x, noise = rng.normal(size=(2, ROWS))
    return {"x": x, "y": 1 + x + noise}, np.ones(2)


def median_regressions(route: str) -> dict:
    """In a new process with an empty cache."""
    jax.config.update("jax_enable_x64", True)
    frames = [simulate(np.random.default_rng(seed))[0] for seed in range(DATASETS)]
    X = np.stack([np.c_[np.ones(ROWS), frame["x"]] for frame in frames])
    y = np.stack([frame["y"] for frame in frames])

    @jax.vmap
    def batch(key: Any, X: Any, y: Any) -> Any:
        return jaxel.sample(key, jaxel.equations.quantile(0.5), (X, y), None, np.zeros(2)).ess

    given = jax.random.split(jax.random.key(0), DATASETS), X, y
    run = {
        "vmap(sample)": partial(batch, *given),
        "jit(vmap(sample))": partial(jax.jit(batch), *given),
        "calibrate": lambda: jaxel.calibrate(simulate, "y ~ x", taus=0.5, datasets=DATASETS).ess,
    }[route]
    ess = np.asarray(run()).min(axis=1)
    found = {"cold s": seconds_alive(), "warm s": timed(lambda: np.asarray(run()), 2)[0]}
    return found | {"median ess": np.median(ess), "least ess": ess.min()}


def many() -> None:
    runs = [("this", route) for route in ("vmap(sample)", "jit(vmap(sample))")]
    runs += [(tree, "calibrate") for tree in trees()]
    show(
        {"tree": tree, "route": route}
        | in_process(median_regressions, route, JAXEL_CACHE="off", **trees()[tree])
        for tree, route in runs
    )


def scanned(kernel: Any, state: Any, steps: int, scalars: Callable) -> float:
    """Effective draws a second of a plain `vmap` and `scan`, under JAX's default options."""

    def step(state: Any, key: Any) -> tuple:
        state, _ = kernel.step(key, state)
        return state, scalars(state.position)

    run = jax.jit(jax.vmap(lambda keys: jax.lax.scan(step, state, keys)[1]))
    keys = jax.random.split(jax.random.key(1), (CHAINS, steps))
    seconds, draws = timed(lambda: np.asarray(run(keys)), 3)
    return least_ess(draws[:, steps // 10 :]) / 0.9 / seconds


def analysed(analysis: Callable, scalars: Callable) -> float:
    """The median of three seeds, counting the whole call."""
    analysis(seed=0)
    runs = [timed(partial(analysis, seed=seed)) for seed in range(3)]
    return float(
        np.median([least_ess(scalars(result.draws)) / seconds for seconds, result in runs])
    )


def kernels() -> None:
    jax.config.update("jax_enable_x64", True)
    engel, taus, key = real_data("engel"), [0.5, 0.1, 0.25, 0.75, 0.9], jax.random.key(0)
    lines = np.c_[np.ones(len(engel)), engel["income"]], engel["foodexp"].to_numpy()
    quantreg = partial(jaxel.quantreg, "foodexp ~ income", engel, taus)
    quantile, flat = jaxel.equations.quantile, lambda theta: 0.0
    x = np.random.default_rng(0).exponential(size=100)
    pair = jaxel.equations.mean(), jaxel.equations.variance()
    genes = real_data("isoprenoid").iloc[:, :9].to_numpy()
    genes = (genes - genes.mean(axis=0)) / genes.std(axis=0, ddof=1)

    def stacked(pair: tuple) -> Any:
        return jax.numpy.stack(pair, axis=-1)

    def variance(position: Any) -> Any:
        return position.variance[..., None]

    def network(seed: int) -> Any:
        return jaxel.dag(dict(zip("abcdefghi", genes.T, strict=True)), 8, seed=seed).nodes["i"]

    # The algorithm, its model, the guess, steps, what is judged, and the analysis of that model.
    cases: dict[str, tuple] = {
        "metropolis, Engel": (
            (jaxel.metropolis, (quantile(taus), lines, flat), [np.zeros((5, 2))], 300),
            (lambda theta: theta, quantreg),
        ),
        "two_step, mean and variance": (
            (jaxel.two_step, (*pair, x, flat), [(0.0, 1.0)], 2000),
            (stacked, partial(jaxel.fit, jaxel.Split(*pair), x, None, (0.0, 1.0))),
        ),
        "reversible_jump, 8 genes": (
            (jaxel.reversible_jump, (genes[:, :8], genes[:, 8]), [], 1000),
            (variance, network),
        ),
    }
    found = []
    for name, ((algorithm, model, guess, steps), (scalars, analysis)) in cases.items():
        (state, parameters), info = jaxel.adaptation(algorithm, *model).run(key, *guess)
        assert info.is_found
        row = {
            "kernel": name,
            "scan": scanned(algorithm(*model, **parameters), state, steps, scalars),
        }
        row["analysis"] = analysed(analysis, lambda draws, own=scalars: np.asarray(own(draws)))
        found.append(row | {"ratio": row["scan"] / row["analysis"]})
    show(found)


if __name__ == "__main__":
    main({"many": many, "kernels": kernels})
