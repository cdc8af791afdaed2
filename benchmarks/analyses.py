"""Whole analyses at their defaults, each from a cold process."""

import time
from typing import Any

import numpy as np
import psutil
from harness import in_process, main, peak_gigabytes, real_data, show, timed

import jaxel

WAGES = "np.log(wage) ~ education + experience + I(experience**2) + ethnicity"


def report(result: Any) -> dict:
    return {
        "seconds": time.time() - psutil.Process().create_time(),
        "GB": peak_gigabytes(),
        "converged": result.converged,
        "least ess": result.diagnostics.ess.min(),
        "worst r_hat": result.diagnostics.r_hat.max(),
    }


def engel() -> dict:
    frame, taus = real_data("engel"), [0.1, 0.25, 0.5, 0.75, 0.9]
    result = jaxel.quantreg("foodexp ~ income", frame, taus)
    found = report(result) | result.summary().loc[(0.5, "income"), ["mean", "sd"]].to_dict()
    again = timed(lambda: jaxel.quantreg("foodexp ~ income", frame**1.01, taus))[0]
    return found | {"second data set s": again}


def wages() -> dict:
    return report(jaxel.quantreg(WAGES, real_data("cps1988"), [0.1, 0.5, 0.9]))


def million() -> dict:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10**6, 4))
    return report(jaxel.quantreg(x, x.sum(axis=1) + rng.normal(size=10**6), [0.1, 0.5, 0.9]))


if __name__ == "__main__":
    main({f.__name__: lambda f=f: show([in_process(f)]) for f in (engel, wages, million)})
