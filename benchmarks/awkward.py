"""Runs on awkward problems of one or two parameters, against quadrature; and the rate of warnings
on ordinary fits. A silent miss is a wrong answer with no warning of any kind."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.tree_util import Partial
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

import jaxel

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from answers.likelihood import log_ratios
from answers.monte_carlo import BATCHES, LIMIT
from answers.quadrature import Marginal, about, marginal, quantile_log_ratio

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# Quadrature's own error: in a probability, and in a mean as a share of the central 80%'s length.
QUADRATURE = 0.004, 0.01
# Inner integrals over a nearly normal parameter, in standard errors.
INNER = np.linspace(-4.8, 4.8, 11)


class Problem(NamedTuple):
    run: Callable[[], Any]
    scalar: Callable[[Any], np.ndarray]  # from the result's draws, the one that is compared
    exact: Callable[[], Marginal]
    has_mean: bool = True


def rows_of(rng: np.random.Generator) -> int:
    """These sizes share their compiled programs."""
    return int(rng.integers(75, 145))


def units_of(rng: np.random.Generator) -> tuple[float, float]:
    """A shift and a scale, odd ones half of the time."""
    unit = 10 ** rng.uniform(-8, 8) if rng.random() < 0.5 else 1.0
    return unit * rng.choice([0, 0, 1e2, -1e4, 1e6]), unit


def curve(numbers: Any, s: Any, xp: Any = np) -> Any:
    return numbers[0] * s + numbers[1] * s**2 + numbers[2] * s**3 + numbers[3] * xp.sin(s)


def score(numbers: Any, x: Any, s: Any, xp: Any = np) -> Any:
    residual = x - curve(numbers, s, xp)
    return residual / (1 + numbers[4] * residual**2)


def smooth_moment(numbers: Any, x: Any, theta: Any) -> Any:
    return score(numbers, x, (theta - numbers[5]) / numbers[6], jnp)


def indicator_moment(tau: Any, x: Any, theta: Any) -> Any:
    return (x < theta) - tau


def product_moments(row: Any, theta: Any) -> Any:
    return row[0] - theta[0] ** 2, row[1] - theta[0] * theta[1]


def smooth(rng: np.random.Generator, x: np.ndarray, numbers: list, prior: tuple) -> Problem:
    """`prior` is a Student t's degrees of freedom, centre and scale."""
    (shift, unit), (df, centre, scale) = units_of(rng), map(float, prior)
    moments = Partial(smooth_moment, np.array([*numbers, shift, unit], float))
    stated = dist.StudentT(df, shift + unit * centre, unit * scale)
    guess = rng.choice([0.0, 1.0, shift + unit * rng.normal()])

    def logdensity(s: np.ndarray) -> np.ndarray:
        G = score(numbers, x, s[:, None])[..., None]
        return log_ratios(G, 300) + stats.t.logpdf(s, df, centre, scale)

    def exact() -> Marginal:
        far = [] if numbers[3] else about(0, 80, 1e12, 1.1)
        grid = np.unique([*np.linspace(-50, 50, 5001), *far])
        sums = score(numbers, x, grid[:, None]).sum(axis=1)
        turns = np.flatnonzero(np.diff(np.sign(sums)))
        roots = [brentq(lambda s: score(numbers, x, s).sum(), *grid[k : k + 2]) for k in turns]
        knots = about(roots, 2e-4, 3, 2), about(centre, scale / 4, 1e3), about(0, 0.01, 1e12, 1.3)
        return marginal(logdensity, np.concatenate(knots))

    return Problem(
        partial(jaxel.fit, moments, x, stated, guess), lambda t: (t - shift) / unit, exact
    )


def outliers(rng: np.random.Generator) -> Problem:
    x = rng.standard_t(rng.choice([1, 2, 30]), rows_of(rng))
    x[: rng.integers(1, 4)] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 9)
    return smooth(rng, x, [1, 0, 0, 0, 0], (rng.choice([1, 200]), 0, 10 ** rng.uniform(1, 9)))


def mirror_roots(rng: np.random.Generator) -> Problem:
    x = rng.normal(rng.choice([0.05, 0.3, 4, 100]), 1, rows_of(rng))
    prior = rng.choice([1, 200]), rng.normal(0, 2), 10 ** rng.uniform(0, 1.5)
    return smooth(rng, x, [rng.choice([0, rng.normal(0, 3)]), 1, 0, 0, 0], prior)


def many_roots(rng: np.random.Generator) -> Problem:
    """Three of a cubic, or those of a sine that the prior allows."""
    x = rng.normal(rng.uniform(-0.6, 0.6), rng.choice([0.1, 1]), rows_of(rng))
    numbers = (
        [-rng.uniform(1, 30), rng.normal(), 1, 0, 0] if rng.random() < 0.5 else [0, 0, 0, 1, 0]
    )
    return smooth(rng, x, numbers, (200, rng.normal(0, 2), rng.uniform(2, 6)))


def clustered_data(rng: np.random.Generator) -> Problem:
    """The Cauchy's score has a root at each cluster, and between them."""
    x = rng.choice(rng.uniform(-30, 30, rng.integers(2, 4)), rows_of(rng))
    return smooth(rng, x + rng.normal(size=len(x)), [1, 0, 0, 0, 1], (200, 0, 50))


def conflicting_prior(rng: np.random.Generator) -> Problem:
    x = rng.choice([rng.normal, rng.exponential])(size=rows_of(rng))
    centre = x.mean() + rng.choice([-1, 1]) * rng.uniform(0.1, 1.2)
    return smooth(
        rng, x, [1, 0, 0, 0, 0], (rng.choice([1, 3, 200]), centre, 10 ** rng.uniform(-4, -0.5))
    )


def awkward_response(rng: np.random.Generator, rows: int, tau: float) -> np.ndarray:
    """With ties, or a gap before rows beyond the quantile, or both."""
    y, kind = rng.normal(size=rows), rng.integers(4)
    if kind == 0:
        return np.round(y * rng.choice([0.7, 2, 5]))
    count = rng.integers(1, max(2, min(tau, 1 - tau) * rows * 1.2))
    far = (1 if tau >= 0.5 else -1) * 10 ** rng.uniform(0.8, 10)
    y[:count] = far * (1 + (kind == 1) * rng.random(count))
    return np.round(y, 1) if kind == 2 else y


def exact_quantile(y: np.ndarray, tau: float, prior: Any = None) -> Marginal:
    knots = y if prior is None else np.append(y, about(prior.median(), 0.01, 1e11))
    return marginal(
        lambda q: quantile_log_ratio(y, tau, q) + (0 if prior is None else prior.logpdf(q)), knots
    )


def gaps_and_ties(rng: np.random.Generator) -> Problem:
    tau, (shift, unit) = rng.choice([0.1, 0.5, 0.75, 0.9]), units_of(rng)
    y = shift + unit * awkward_response(rng, rows_of(rng), tau)
    run = partial(jaxel.quantreg, "y ~ 1", {"y": y}, tau, prior="flat")
    return Problem(run, lambda draws: draws[..., 0, 0], partial(exact_quantile, y, tau))


def indicator_with_prior(rng: np.random.Generator) -> Problem:
    tau, df = rng.choice([0.1, 0.5, 0.9]), rng.choice([1.0, 200.0])
    y = awkward_response(rng, rows_of(rng), tau)
    prior = df, rng.normal(0, 2), 10 ** rng.uniform(-1, 6)
    moments, guess = Partial(indicator_moment, tau), rng.choice([0.0, 1e3])
    run = partial(jaxel.fit, moments, y, dist.StudentT(*prior), guess)
    return Problem(run, lambda draws: draws, partial(exact_quantile, y, tau, stats.t(*prior)))


def gap_in_one_group(rng: np.random.Generator) -> Problem:
    """The two groups' quantiles are independent."""
    tau, rows, awkward = rng.choice([0.25, 0.5, 0.8]), rows_of(rng), rng.integers(2)
    group, y = np.arange(rows) % 2, rng.normal(size=rows)
    y[group == awkward] = own = awkward_response(rng, np.sum(group == awkward), tau)
    frame = {"y": y, "g": np.array(["a", "b"])[group]}
    run = partial(jaxel.quantreg, "y ~ g", frame, tau, prior="flat")
    return Problem(
        run, lambda draws: draws[..., 0, :] @ [1, awkward], partial(exact_quantile, own, tau)
    )


def gap_with_slope(rng: np.random.Generator) -> Problem:
    tau, x = rng.choice([0.5, 0.85]), rng.normal(size=75)
    y = x + rng.normal(size=len(x))
    y[: rng.integers(1, 9)] = 10 ** rng.uniform(1, 7)

    def logdensity(slopes: np.ndarray) -> np.ndarray:
        """Between neighbouring residuals, the likelihood does not depend on the intercept."""
        residuals = y - slopes[:, None] * x
        cuts = np.sort(residuals)[:, int(len(x) * (2.2 * tau - 1.2) if tau > 0.5 else 18) :]
        below = residuals[:, None] <= cuts[:, :-1, None]
        G = (below - tau)[..., None] * np.c_[np.ones(len(x)), x]
        return logsumexp(log_ratios(G), b=np.diff(cuts), axis=1)

    exact = partial(marginal, logdensity, about(1, 0.1, 10 * y.max(), 2))
    run = partial(jaxel.quantreg, "y ~ x", {"x": x, "y": y}, tau, prior="flat")
    return Problem(run, lambda draws: draws[..., 0, 1], exact)


def weak_instrument(rng: np.random.Generator) -> Problem:
    z, u, v = rng.normal(size=(3, rows_of(rng)))
    x = z * (rng.uniform(0, 30) / len(z)) ** 0.5 + u
    y, unit = x + rng.choice([0, 0.6, 3]) * u + v, units_of(rng)[1]

    def logdensity(slopes: np.ndarray) -> np.ndarray:
        residuals = y - slopes[:, None] * x
        error = residuals.std(axis=1)[:, None, None] / len(z) ** 0.5
        residuals = (residuals.T - residuals.mean(axis=1)).T[:, None] - INNER[:, None] * error
        G = (residuals / error)[..., None] * np.c_[np.ones(len(z)), z - z.mean()]
        values = log_ratios(G) - 1.5 * np.log(np.mean(residuals**2, axis=-1))
        return logsumexp(values, axis=1) + np.log(error.ravel())

    run = partial(jaxel.iv, "y ~ [x ~ z]", {"x": x, "y": y * unit, "z": z}, small_sample=False)
    exact = partial(marginal, logdensity, about(1, 0.1, 1e5))
    return Problem(run, lambda draws: draws[..., 1] / unit, exact, has_mean=False)


def mirror_pairs(rng: np.random.Generator) -> Problem:
    rows = rng.normal([rng.uniform(0.6, 9), rng.normal(0, 3)], 1, (rows_of(rng), 2))
    centre, scale = rng.normal(0, 2, 2), rng.uniform(2, 8)
    means = rows[:, 1].mean() + INNER * rows[:, 1].std() / len(rows) ** 0.5

    def logdensity(a: np.ndarray) -> np.ndarray:
        G = rows - np.stack(np.broadcast_arrays(a[:, None] ** 2, means), axis=-1)[:, :, None]
        values = log_ratios(G) + stats.norm.logpdf(means / a[:, None], centre[1], scale)
        return logsumexp(values, axis=1) + stats.norm.logpdf(a, centre[0], scale) - np.log(abs(a))

    knots = about(np.array([-1, 0, 1]) * abs(rows[:, 0].mean()) ** 0.5, 0.02, 1)
    prior, guess = dist.Normal(centre, scale), rng.normal(0, 3, 2)
    run = partial(jaxel.fit, product_moments, rows, prior, guess)
    return Problem(run, lambda draws: draws[..., 0], partial(marginal, logdensity, knots))


# Each kind, and how many problems of it are drawn.
KINDS = {
    outliers: 30,
    mirror_roots: 30,
    many_roots: 25,
    clustered_data: 20,
    conflicting_prior: 35,
    gaps_and_ties: 40,
    indicator_with_prior: 35,
    gap_in_one_group: 30,
    gap_with_slope: 10,
    weak_instrument: 25,
    mirror_pairs: 20,
}


def miss(values: np.ndarray, exact: Marginal, has_mean: bool = True) -> float:
    """The worst error of seven probabilities and the mean, as a share of what chance allows."""
    cuts, pieces = exact.quantile(LEVELS), max(BATCHES // len(values), 1)
    length = values.shape[1] // pieces
    batches = values[:, : pieces * length].reshape(-1, length)
    shares = (batches[..., None] <= cuts).mean(axis=1)
    variances = np.maximum(shares.var(axis=0, ddof=1), LEVELS * (1 - LEVELS) / length)
    allowed = LIMIT * np.sqrt(variances / len(batches)) + QUADRATURE[0]
    worst = np.max(np.abs(shares.mean(axis=0) - LEVELS) / allowed)
    error = batches.mean(axis=1).std(ddof=1) / len(batches) ** 0.5
    allowed = LIMIT * error + QUADRATURE[1] * (cuts[-2] - cuts[1])
    return max(worst, has_mean * abs(batches.mean() - exact.mean) / allowed)


def outcome(kind: Callable, seed: int) -> dict[str, Any]:
    problem = kind(np.random.default_rng([seed, *kind.__name__.encode()]))
    with warnings.catch_warnings(action="ignore"):
        try:
            result = problem.run(seed=seed)
        except ValueError as error:
            return {"refused": True, "notes": [str(error)]}
        error = miss(problem.scalar(result.draws), problem.exact(), problem.has_mean)
    return {
        "right": error <= 1,
        "wrong, not converged": error > 1 and not result.converged,
        "wrong, warned": error > 1 and result.converged and bool(result.notes),
        "silent miss": not error <= 1 and not result.notes,
        "notes": result.notes,
        "error": error,
    }


def awkward() -> None:
    counts = {}
    for kind, problems in KINDS.items():
        found = [outcome(kind, seed) for seed in range(problems)]
        columns = "right", "wrong, not converged", "wrong, warned", "refused", "silent miss"
        counts[kind.__name__] = {c: sum(each.get(c, 0) for each in found) for c in columns}
        for seed, each in enumerate(found):
            if not each.get("right"):
                print(kind.__name__, seed, each, flush=True)
    table = pd.DataFrame(counts).T
    print(pd.concat([table, table.sum().to_frame("all").T]).to_string())


# Errors of the usual shapes, from a generator and the predictor.
SHAPES = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "t3": lambda rng, x: rng.standard_t(3, len(x)),
    "lognormal": lambda rng, x: rng.lognormal(size=len(x)),
    "unequal": lambda rng, x: rng.normal(size=len(x)) * np.exp(x / 2),
}


def ordinary_fits(rng: np.random.Generator, rows: int, shape: str) -> dict[str, Callable]:
    x, z = rng.normal(size=(2, rows))
    noise = SHAPES[shape](rng, x)
    frame, prior = {"x": x, "y": 1 + 2 * x + noise}, dist.StudentT(200.0, 0.0, 100.0)
    treated = rng.uniform(0.9, 1.5) * z + x
    return {
        "fit, mean": partial(
            jaxel.fit, Partial(smooth_moment, np.array([1.0, 0, 0, 0, 0, 0, 1])), noise, prior, 0.0
        ),
        "fit, quantile": partial(
            jaxel.fit, Partial(indicator_moment, rng.choice([0.1, 0.5, 0.9])), noise, prior, 0.0
        ),
        "regression": partial(jaxel.regression, "y ~ x", frame),
        "logit": partial(
            jaxel.regression, "y ~ x", {"x": x, "y": rng.random(rows) < expit(x)}, link="logit"
        ),
        "quantreg": partial(jaxel.quantreg, "y ~ x", frame, rng.choice([0.1, 0.5, 0.9])),
        "quantreg, three levels": partial(jaxel.quantreg, "y ~ x", frame, [0.1, 0.5, 0.9]),
        "iv": partial(jaxel.iv, "y ~ [x ~ z]", {"x": treated, "y": treated + x + noise, "z": z}),
    }


def ordinary(repeats: int = 10) -> None:
    found = []
    for rows, shape, seed in product((100, 200, 500, 2000), SHAPES, range(repeats)):
        rng = np.random.default_rng([seed, rows, *shape.encode()])
        for name, run in ordinary_fits(rng, rows, shape).items():
            with warnings.catch_warnings(action="ignore"):
                notes = run(seed=seed).notes
            found.append({"fit": name, "rows": rows, "shape": shape, "warned": 100 * bool(notes)})
            if notes:
                print(name, rows, shape, seed, notes, flush=True)
    table = pd.DataFrame(found)
    for by in ("rows", "shape"):
        print(table.pivot_table("warned", "fit", by, margins=True).round(1).to_string())
    print(f"in all: {(table['warned'] > 0).sum()} of {len(table)}")


def cures(problems: int = 40) -> None:
    """Planted gaps: those named under the flat prior, and what the default prior makes of them."""
    counts: Counter = Counter()
    for kind, seed in product((gaps_and_ties, gap_in_one_group, gap_with_slope), range(problems)):
        run = kind(np.random.default_rng([seed, *kind.__name__.encode()])).run
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            default = run(seed=seed, prior=None)
            is_weak = default.prior != "flat"
            flat = run(seed=seed) if is_weak else default
            said = " ".join(default.notes)
            outcome = {
                "named if flat": "in the gap" in " ".join(flat.notes),
                "default is weak": is_weak,
                "mass left there": "lies far from" in said,
                "quantile may lie there": "The quantile may lie" in said,
                "weak only advised": 'prior="weak"' in said,
                "converged": default.converged,
            }
            counts[tuple(outcome.values())] += 1
    print(pd.Series(counts).rename_axis(list(outcome)).sort_index().to_string())


if __name__ == "__main__":
    from harness import main

    main({"awkward": awkward, "ordinary": ordinary, "cures": cures})
