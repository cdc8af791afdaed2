"""Time and peak memory against cores, rows and chains, for a fixed number of steps."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import CORES, in_process, main, peak_gigabytes, show, timed

import jaxel


def measure(rows: int, chains: int, draws: int) -> dict:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 5))
    y = x.sum(axis=1) + rng.normal(size=rows)

    def run(draws: int) -> None:
        jaxel.regression(x, y, chains=chains, draws=draws // 10, thin=10, warmup=48)

    run(10)
    seconds = timed(lambda: run(draws), 3)[0]
    return {"rows": rows, "chains": chains, "seconds": seconds, "GB": peak_gigabytes()}


def cores() -> None:
    """A separate process on each core shows the most that the machine's cores can gain."""

    def seconds(first: int = 0, cores: int = 1) -> float:
        return in_process(measure, 500, 256, 1000, cores=cores, first=first)["seconds"]

    found = []
    for _ in range(3):  # in turn, since the machine's speed drifts
        one, every = seconds(), seconds(cores=CORES)
        with ThreadPoolExecutor(CORES) as pool:
            separate = max(pool.map(seconds, range(CORES)))
        found.append({"one core s": one, "gain": one / every, "most gain": CORES * one / separate})
    show(found)


if __name__ == "__main__":
    main(
        {
            "cores": cores,
            "rows": lambda: show(
                [in_process(measure, n, 8, 100) for n in (10**3, 10**4, 10**5, 10**6)]
            ),
            "chains": lambda: show([in_process(measure, 500, n, 300) for n in (128, 1280)]),
        }
    )
