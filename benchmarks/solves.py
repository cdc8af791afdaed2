"""Solves beside melt and statsmodels on the same matrices, then in large batches on the device."""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from harness import CORES, has_r_package, in_process, main, run_r, show, timed

import jaxel
from jaxel.runtime.compiling._program import compiled

# Rows, equations, points, and how many are vectorised at once: with a shared design, and dense.
BATCHES = (118, 14, 1024, 16, 16), (500, 6, 1024, 32, 16), (10_000, 10, 128, 16, 1)
SINGLES = 100_000, 1_000_000
# Regression solves of 512 rows by 6: a batch that shows launches, and one that fills a GPU.
DEVICE_BATCHES = 1024, 65_536


def regression(rows: int, equations: int, points: int) -> tuple[Any, np.ndarray]:
    """Data, and coefficients spread like their posterior."""
    rng = np.random.default_rng(0)
    x, y = np.c_[np.ones(rows), rng.normal(size=(rows, equations - 1))], rng.normal(size=rows)
    betas = np.linalg.lstsq(x, y)[0] + rng.normal(size=(points, equations)) / rows**0.5
    return (x, y), betas


def moments(data: Any, betas: np.ndarray) -> np.ndarray:
    x, y = data
    return (y - betas @ x.T)[..., None] * x


def ours(function: Any, shared: Any, each: np.ndarray, lanes: int, copies: int = 1) -> Any:
    """Seconds a solve, and the values."""

    @compiled
    def batch(shared: Any, each: Any) -> Any:
        size = lanes if lanes > 1 else None
        return jax.lax.map(lambda one: function(shared, one), each, batch_size=size)

    shared, each = jax.device_put((shared, each))
    with ThreadPoolExecutor(copies) as pool:

        def run() -> list:
            return list(pool.map(lambda _: batch(shared, each).block_until_ready(), range(copies)))

        seconds, values = timed(run, 12 if len(each) <= 1024 else 4)
    return seconds / len(each) / copies, np.asarray(values[0])


def peers(matrices: np.ndarray, expected: np.ndarray, copies: int) -> dict[str, float]:
    from statsmodels.emplike.descriptive import DescStatMV

    warnings.simplefilter("ignore", FutureWarning)
    zero = np.zeros(matrices.shape[2])
    seconds, values = timed(lambda: [DescStatMV(G).mv_test_mean(zero)[0] for G in matrices], 4)
    np.testing.assert_allclose(-np.array(values) / 2, expected, atol=1e-5)
    found = {"statsmodels": seconds / len(matrices)}
    if has_r_package("melt"):
        with tempfile.NamedTemporaryFile() as file, ThreadPoolExecutor(copies) as pool:
            matrices.transpose(0, 2, 1).tofile(file.name)
            shape = *matrices.shape[1:], len(matrices)
            runs = list(pool.map(lambda _: run_r("melt.R", file.name, *shape), range(copies)))
        np.testing.assert_allclose(runs[0][2:], expected, atol=1e-5)
        found["el_eval"], found["melt_core"] = np.mean(runs, axis=0)[:2] / copies
    return found


def measure(copies: int) -> list[dict]:
    """In µs. On several cores, batches run as one copy of the work a core, melt's included."""
    jax.config.update("jax_platforms", "cpu")
    square, long = jax.numpy.ones((1500, 1500)), jax.numpy.ones(2**25)
    flops = 2 * 1500**3 / timed(lambda: (square @ square).block_until_ready(), 5)[0]
    bandwidth = long.nbytes / timed(lambda: jax.numpy.vdot(long, long).block_until_ready(), 5)[0]
    found = []
    for rows, m, points, shared_lanes, lanes in (*BATCHES, *((n, 10, 1, 1, 1) for n in SINGLES)):
        data, betas = regression(rows, m, points)
        matrices = moments(data, betas)
        own = copies if points > 1 else 1
        dense, values = ours(lambda _, G: jaxel.log_ratio(G), None, matrices, lanes, own)
        times = {"dense": dense}
        if points > 1:
            loglik = jaxel.log_likelihood(jaxel.equations.linear(), data)
            times["regression"], again = ours(
                lambda f, beta: f(beta), loglik, betas, shared_lanes, own
            )
            np.testing.assert_allclose(again, values, atol=1e-9)
        times |= peers(matrices[:64], values[:64], own)
        # A Newton step forms half a Gram matrix and two products, and reads the matrix twice.
        steps = float(jax.vmap(jaxel.solve)(matrices[:16]).iterations.mean()) - 1
        times["arithmetic"] = steps * rows * m * (m + 5) / flops
        times["memory"] = steps * 2 * matrices[0].nbytes / bandwidth
        row = {"rows": rows, "equations": m} | {name: 1e6 * t for name, t in times.items()}
        for kind in ("regression", "dense"):
            row[f"melt/{kind}"] = times.get("el_eval", np.nan) / times.get(kind, np.nan)
        found.append(row | {"GFLOP/s": flops / 1e9, "GB/s": bandwidth / 1e9})
    return found


def on_the_device() -> list[dict]:
    """One program, on whatever device JAX prefers. A CPU takes its lanes a few at a time."""
    found, device = [], jax.devices()[0]
    for points in DEVICE_BATCHES:
        data, betas = regression(512, 6, points)
        loglik = jaxel.log_likelihood(jaxel.equations.linear(), data)
        lanes = 32 if device.platform == "cpu" else points
        seconds, values = ours(lambda f, beta: f(beta), loglik, betas, lanes)
        first = jaxel.log_ratio(moments(data, betas[:1])[0])
        np.testing.assert_allclose(values[0], first, atol=1e-9)
        row = {"device": device.device_kind, "rows": 512, "equations": 6, "batch": points}
        found.append(row | {"ms a batch": 1e3 * seconds * points, "µs a solve": 1e6 * seconds})
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(
        {
            "one-core": lambda: show(in_process(measure, 1, cores=1)),
            "all-cores": lambda: show(in_process(measure, CORES)),
            "device": lambda: show(on_the_device()),
        }
    )
