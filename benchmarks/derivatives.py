"""The differentiable inferences: a gradient beside its value, and intervals beside melt's.

Set JAXEL_BASELINE to a checkout of another commit, and its `estimate` stands beside this one's.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import has_r_package, in_process, main, run_r, seconds_alive, show, timed, trees

import jaxel

DATASETS, ROWS = 1000, 200


def regression(row: tuple, beta: jax.Array) -> jax.Array:
    x, y = row
    return x * (y - x @ beta)


def simulated(*shape: int, terms: int = 3) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(*shape, terms))
    x[..., 0] = 1
    return x, x[..., :2].sum(axis=-1) + generator.exponential(size=shape)


def cost(function: Callable, *args: Any, repeats: int = 20) -> tuple[float, float]:
    """The seconds of a compiled call, and the bytes that XLA sets aside for it."""
    program = jax.jit(function).lower(*args).compile()
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return timed(lambda: jax.block_until_ready(program(*args)), repeats)[0], size


def inference(name: str, data: tuple, counts: jax.Array, scale: jax.Array) -> jax.Array:
    """A sum of all that one function gives, so that no derivative is skipped."""
    guess = np.zeros(data[0].shape[1])

    def prior(beta: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(beta, 0, scale).sum()

    if name == "laplace":
        found = jaxel.laplace(regression, data, prior, guess, counts=counts)
        return found.mode.sum() + found.covariance.sum() + found.log_evidence
    if name == "interval":
        ends = jaxel.interval(regression, data, guess, counts=counts)
        return (ends.estimate + ends.lower + ends.upper).sum()
    key = jax.random.key(0)
    return jaxel.posterior_mean(key, regression, data, prior, guess, counts=counts).value.sum()


def gradients() -> None:
    """By the data, the counts and the prior's scale, all at once."""
    jax.config.update("jax_enable_x64", True)
    found = []
    for name in "laplace", "interval", "posterior_mean":
        for rows, terms in (200, 3), (5000, 8):
            given = simulated(rows, terms=terms), np.ones(rows), np.float64(2)
            value, repeats = partial(inference, name), 2 if name == "posterior_mean" else 10
            alone = cost(value, *given, repeats=repeats)
            both = cost(jax.value_and_grad(value, (0, 1, 2)), *given, repeats=repeats)
            row = {"function": name, "rows": rows, "terms": terms, "value ms": 1000 * alone[0]}
            found.append(row | {"time": both[0] / alone[0], "memory": both[1] / alone[1]})
    show(found)


def on_one_core() -> dict:
    jax.config.update("jax_enable_x64", True)
    x, y = simulated(DATASETS, ROWS)
    batch = jax.jit(jax.vmap(lambda *data: jaxel.interval(regression, data, np.zeros(3))))
    batch(x, y)
    seconds, ends = timed(lambda: jax.device_get(batch(x, y)), 3)
    found = {"jaxel s": seconds, "found": float(ends.is_found.mean())}
    if not has_r_package("melt"):
        return found
    with tempfile.NamedTemporaryFile() as file:
        np.stack([x[..., 1], x[..., 2], y], axis=1).tofile(file.name)
        _, confint, *theirs = run_r("melt_confint.R", file.name, ROWS, 3, DATASETS)
    ours = np.stack([ends.lower, ends.upper], axis=1)
    gap = np.abs(ours - np.reshape(theirs, ours.shape)).max()
    return found | {"confint s": confint, "ratio": confint / seconds, "largest gap": gap}


def intervals() -> None:
    """jaxel's time includes the estimate, and melt's does not."""
    show([in_process(on_one_core, cores=1)])


def training() -> None:
    """An Adam step for a network with two hidden layers of 128, on 1,000 rows of 10 inputs."""
    jax.config.update("jax_enable_x64", False)
    generator, sizes, optimiser = np.random.default_rng(0), [10, 128, 128, 1], optax.adam(1e-3)
    x = jnp.asarray(generator.normal(size=(1000, 10)))
    y = jnp.sin(x[:, 0]) + 0.3 * generator.standard_t(4, size=1000)
    layers = [
        (jnp.asarray(generator.normal(size=shape)) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for shape in zip(sizes, sizes[1:], strict=False)
    ]

    def loss(layers: list, x: jax.Array, y: jax.Array) -> jax.Array:
        for weights, bias in layers[:-1]:
            x = jax.nn.relu(x @ weights + bias)
        return ((x @ layers[-1][0] + layers[-1][1])[..., 0] - y) ** 2

    def step(objective: Callable, layers: list, state: Any, x: Any, y: Any) -> tuple:
        changes, state = optimiser.update(jax.grad(objective)(layers, x, y), state)
        return optax.apply_updates(layers, changes), state

    objectives = {
        "mean loss": lambda *args: loss(*args).mean(),
        "upper end, of the losses": lambda *args: (
            jaxel.interval(jaxel.equations.mean(), loss(*args), 0.0).upper
        ),
        "upper end, network in the moments": lambda layers, *data: (
            jaxel.interval(lambda row, mu: loss(layers, *row) - mu, data, 0.0).upper
        ),
    }
    given = layers, optimiser.init(layers), x, y
    seconds = {
        name: cost(partial(step, f), *given, repeats=200)[0] for name, f in objectives.items()
    }
    show(
        {"objective": name, "ms": 1000 * each, "ratio": each / seconds["mean loss"]}
        for name, each in seconds.items()
    )


def estimated(case: str) -> dict:
    """In a new process: until the first table of intervals, and then one more of new data."""
    x, y = simulated(2, ROWS, terms=8 if case == "8 terms" else 3)

    def table(x: np.ndarray, y: np.ndarray) -> Any:
        frame = {f"x{j}": column for j, column in enumerate(x.T[1:])}
        if case == "moment function":
            return jaxel.estimate(regression, (x, y), np.zeros(3)).summary()
        return jaxel.estimate(f"y ~ {' + '.join(frame)}", frame | {"y": y}).summary()

    table(x[0], y[0])
    return {"first s": seconds_alive(), "again s": timed(partial(table, x[1], y[1]), 5)[0]}


def estimates() -> None:
    """The medians of three turns, each with an empty cache and then with the one that it left."""
    found = []
    for case in "3 terms", "8 terms", "moment function":
        runs: dict[str, list] = {tree: [] for tree in trees()}
        for tree in [*trees()] * 3:
            with tempfile.TemporaryDirectory() as cache:
                run = partial(in_process, estimated, case, JAXEL_CACHE=cache, **trees()[tree])
                cold, kept = run(), run()
            runs[tree].append([cold["first s"], kept["first s"], kept["again s"]])
        for tree, seconds in runs.items():
            medians = zip(["cold s", "kept s", "warm s"], np.median(seconds, axis=0), strict=True)
            found.append({"case": case, "tree": tree} | dict(medians))
    show(found)


if __name__ == "__main__":
    parts = gradients, intervals, training, estimates
    main({part.__name__: part for part in parts})
