"""Least effective draws a second, beside elhmc, a tuned random walk and the paper's algorithm.

Times count warm-up and diagnostics. Compilation is the first call's time, and is reported apart.
"""

import itertools
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import has_r_package, in_process, least_ess, main, run_r, show, timed
from paper_in_numpy import seconds_a_step

import jaxel
from jaxel.__main__ import TAUS, simulate

CHAINS, DRAWS, WARMUP = 64, 3000, 96
# Leapfrog steps and step sizes for elhmc, of which the best counts.
LEAPS = (2, 0.035), (3, 0.028)
# The paper gives neither the shape of its proposals nor their scale, only their acceptance.
ALPHA, ACCEPTANCE = 2.5, 0.1933


def rate(name: str, run: Callable[..., Any], draws: int = DRAWS) -> tuple[dict, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        compiling = timed(lambda: run(draws=8))[0]
    seconds, result = timed(lambda: run(draws=draws))
    ess = least_ess(result.draws)
    return {"sampler": name, "ess/s": ess / seconds, "first call s": compiling}, result.draws


def standard_errors_apart(draws: np.ndarray, others: np.ndarray) -> float:
    """The largest gap between two runs' means, or mean squares, in Monte Carlo errors."""
    from jaxel.inference._diagnostics import diagnose

    centre = draws.mean(axis=(0, 1))
    runs = [(each - centre).reshape(*each.shape[:2], -1) for each in (draws, others)]
    runs = [np.concatenate([each, each**2], axis=2) for each in runs]
    gaps = np.subtract(*(each.mean(axis=(0, 1)) for each in runs))
    # Chains that stick for long make a single chain's error too small; many chains' means do not.
    errors = [
        each.mean(axis=1).std(axis=0) / (len(each) - 1) ** 0.5
        if len(each) > 1
        else diagnose(each).mcse
        for each in runs
    ]
    return float(np.max(np.abs(gaps) / np.hypot(*errors)))


def linear(with_peer: bool) -> list[dict]:
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(500), rng.normal(size=(500, 5))]
    y, found = x.sum(axis=1) + rng.normal(size=500), []
    own = lambda row, beta: (row[1] - row[0] @ beta) * row[0]  # noqa: E731
    for name, moments in {"ready": jaxel.equations.linear(), "own function": own}.items():
        run = partial(jaxel.fit, moments, (x, y), None, np.zeros(6), chains=CHAINS, warmup=WARMUP)
        row, draws = rate(name, run)
        found.append(row)
    for steps, size in LEAPS if with_peer and has_r_package("elhmc") else ():
        with tempfile.NamedTemporaryFile() as file:
            np.savetxt(file.name, np.c_[y, x], delimiter=",")
            seconds, *values = run_r("elhmc.R", file.name, 600, steps, size)
        theirs = np.reshape(values, (1, 6, -1)).swapaxes(1, 2)
        row = {"sampler": f"elhmc, {steps} steps of {size}", "ess/s": least_ess(theirs) / seconds}
        found.append(row | {"errors apart": standard_errors_apart(draws, theirs)})
    return found


def vague(theta: Any) -> Any:
    return -sum(((leaf / 100) ** 2).sum() for leaf in jax.tree.leaves(theta)) / 2


def quantiles() -> list[dict]:
    import blackjax

    jax.config.update("jax_enable_x64", True)
    frame = simulate(500, 0)
    data = np.c_[np.ones(500), frame["u"]], frame["y"]
    row, draws = rate("defaults", partial(jaxel.quantreg, "y ~ u", frame, TAUS), draws=1000)
    found = [row]
    run = partial(jaxel.quantreg, "y ~ u", frame, TAUS, chains=CHAINS, warmup=2 * WARMUP)
    row, draws = rate(f"{CHAINS} chains", run, draws=1500)
    found.append(row)

    # The rivals get the posterior's covariance, and starts within it, for nothing.
    root = np.linalg.cholesky(np.cov(draws.reshape(-1, 6).T))
    loglik = jaxel.log_likelihood(jaxel.equations.quantile(TAUS), data)
    for scale in (0.6, 0.9):
        walk = blackjax.additive_step_random_walk.normal_random_walk(loglik, scale * root)
        run = partial(jaxel.run_chains, walk, draws[:, -1].reshape(CHAINS, 6))
        found.append(rate(f"random walk, scale {scale}", run, 4000)[0])

    g, h = jaxel.equations.quantile(TAUS[:1]), jaxel.equations.quantile(TAUS[1:])
    some = draws[:, ::100].reshape(-1, 3, 2)
    centres = jax.lax.map(lambda beta: jaxel.mcele(g, h, data, beta[:1], beta[1:]).theta2, some)
    offsets = (some[:, 1:] - centres).reshape(-1, 4)
    spread = np.linalg.cholesky(offsets.T @ offsets / len(offsets))

    def paper(first: float, second: float, starts: np.ndarray, steps: int) -> Any:
        kernel = jaxel.two_step(
            g,
            h,
            data,
            vague,
            guess=draws[0, -1, 1:],
            q1=jaxel.proposals.exponential_power(first * root[:2, :2], ALPHA),
            q2=jaxel.proposals.exponential_power(second * spread, ALPHA),
        )
        with warnings.catch_warnings(action="ignore"):  # of chains that few steps leave still
            return jaxel.run_chains(kernel, (starts[:, :1], starts[:, 1:]), draws=steps)

    first, second = min(
        itertools.product((0.3, 0.6, 1.0), (0.85, 1.05)),
        key=lambda scales: abs(
            paper(*scales, draws[:, -1], 60).info.is_accepted.mean() - ACCEPTANCE
        ),
    )
    # These light-tailed proposals seldom enter or leave the tails, so a few long chains miss
    # them, and understate their own error. Many chains that start in the posterior do not.
    chains = paper(first, second, draws[:, ::150].reshape(-1, 3, 2), 400)
    theirs = np.concatenate(chains.draws, axis=2)
    # The same algorithm gains as much a step in any language, and many chains measure that best.
    gain = least_ess(theirs) / chains.info.is_accepted.size
    seconds = seconds_a_step(*data, draws[0, -1], first * root[:2, :2], second * spread, ALPHA)
    row = {"sampler": "the paper's, in NumPy", "ess/s": gain / seconds}
    row["acceptance"] = float(chains.info.is_accepted.mean())
    return [*found, row | {"errors apart": standard_errors_apart(draws, theirs)}]


if __name__ == "__main__":
    main(
        {
            "linear": lambda: show(in_process(linear, True, cores=1)),
            "linear-all-cores": lambda: show(in_process(linear, False)),
            "quantiles": lambda: show(in_process(quantiles, cores=1)),
        }
    )
