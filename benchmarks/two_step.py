"""The two-step kernel where the moments jump, beside the default moves on the same data."""

import contextlib
import io
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import in_process, least_ess, main, real_data, seconds_alive, show, timed

import jaxel
from jaxel import __main__ as command

SEEDS = range(10)
ENGEL_TAUS = 0.5, 0.1, 0.25, 0.75, 0.9
# A user's loop runs this many chains under `vmap`, for this many steps.
CHAINS, STEPS = 8, 2000


def study(name: str, seed: int) -> tuple[dict[str, np.ndarray], tuple[float, ...]]:
    """A frame of `u` and `y`, and its levels with the median first."""
    if name == "paper":
        return command.simulate(500, seed), command.TAUS
    engel = real_data("engel")
    return {"u": engel.income.to_numpy(), "y": engel.foodexp.to_numpy()}, ENGEL_TAUS


def whole_process(name: str, seed: int) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if name == "command":
            sys.argv[1:] = ["--seed", str(seed)]
            command.main()
        else:
            result = jaxel.quantreg("y ~ u", *study("paper", seed), seed=seed)
            print(result.summary(), result.convergence_problem() or "Converged.")
    return {name: seconds_alive(), f"{name} converged": printed.getvalue().endswith("Converged.\n")}


def cold() -> None:
    """Seconds of `python -m jaxel` and of the default moves, each with an empty cache."""
    rows = []
    for seed in SEEDS:
        row: dict[str, Any] = {"seed": seed}
        for name in ("command", "default"):
            with tempfile.TemporaryDirectory() as folder:
                row |= in_process(whole_process, name, seed, JAXEL_CACHE=folder)
        rows.append(row | {"ratio": row["command"] / row["default"]})
    show(rows)


def by_analysis(name: str, sampler: str, seed: int) -> float:
    """The least bulk effective draws a second, of the whole call."""
    call = partial(jaxel.quantreg, "y ~ u", *study(name, seed), sampler=sampler, seed=seed)
    seconds, result = timed(call, 2)
    return result.summary().ess.min() / seconds


def typed_in(taus: np.ndarray) -> tuple[Callable, Callable]:
    def g(row: tuple, line: jax.Array) -> jax.Array:
        return ((row[1] < line @ row[0]) - taus[0]) * row[0]

    def h(row: tuple, _: jax.Array, lines: jax.Array) -> jax.Array:
        return ((row[1] < lines @ row[0]) - taus[1:])[:, None] * row[0]

    return g, h


def scanned(name: str) -> Callable[[int], float]:
    """From a seed, the same for the adapted kernel's steps in `lax.scan`."""
    taus = np.array(study(name, 0)[1])
    g, h = typed_in(taus)

    def flat(position: tuple) -> float:
        return 0.0

    @jax.jit
    def chains(rows: tuple, parameters: dict, state: Any, key: jax.Array) -> jax.Array:
        def step(state: Any, key: jax.Array) -> tuple:
            state, _ = jaxel.two_step(g, h, rows, flat, **parameters).step(key, state)
            return state, jax.numpy.append(*state.position)

        keys = jax.random.split(key, (CHAINS, STEPS))
        return jax.vmap(lambda keys: jax.lax.scan(step, state, keys)[1])(keys)

    def rate(seed: int) -> float:
        frame, keys = study(name, seed)[0], jax.random.split(jax.random.key(seed))
        rows = np.c_[np.ones(len(frame["u"])), frame["u"]], frame["y"]
        guess = np.zeros(2), np.zeros((len(taus) - 1, 2))
        (state, parameters), info = jaxel.adaptation(jaxel.two_step, g, h, rows, flat).run(
            keys[0], guess
        )
        assert info.is_found
        seconds, draws = timed(lambda: np.asarray(chains(rows, parameters, state, keys[1])), 2)
        return least_ess(draws) / seconds

    return rate


def warm() -> None:
    """Once compiled: the median over the seeds, and the ratios' median and least."""
    rows = []
    for name in ("paper", "engel"):
        default = np.array([by_analysis(name, "auto", seed) for seed in SEEDS])
        rates = {
            "default": default,
            "two_step": [by_analysis(name, "two_step", seed) for seed in SEEDS],
        }
        for label, is_double in {"scan, float64": True, "scan, float32": False}.items():
            with jax.enable_x64(is_double):
                rates[label] = [*map(scanned(name), SEEDS)]
        for label, each in rates.items():
            ratios = {"ratio": np.median(each / default), "least ratio": np.min(each / default)}
            rows.append({"data": name, "moves": label, "ess/s": np.median(each), **ratios})
    show(rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The errors vanish")  # as they do in the paper's study
    main({"cold": cold, "warm": warm})
