"""How often 95% intervals hold with few clusters, few groups or high leverage, beside CR2's.

Each data set goes through the analysis's own checks, search and calibration, and a refusal counts
as a miss. Its posterior is then found by importance sampling, in a third of the chains' time. The
parts `pooled` and `whole` run the chains. CR2 is the package's, which the tests set against
clubSandwich. JAXEL_DATASETS sets the number of data sets.
"""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import designs
import jax
import numpy as np
import pandas as pd
from harness import main, show, timed
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxel
from jaxel.analysis.calibration._calibrate import model_builder
from jaxel.analysis.pipeline._run import prepared
from jaxel.runtime._devices import analysis_scope

DATASETS = int(os.environ.get("JAXEL_DATASETS", 1000))
POOLED_DATASETS = 2 * DATASETS // 5
# Quasi-random points for each posterior. They follow Student's t, and a quarter lie twice as far.
POINTS, WIDER = 1024, np.array([1, 1, 1, 2])
SCRAMBLES = np.random.default_rng(0)
ENDS = 0.025, 0.975
TRIALS = "equal", "unequal", "quarter", "skewed"

Simulate = Callable[[np.random.Generator], dict[str, np.ndarray]]


class Study(NamedTuple):
    simulate: Simulate
    formula: str
    contrasts: dict[str, list[float]]  # of the coefficients, by name
    options: dict[str, Any]
    truth: float | list[float] = 0.0  # of the contrasts


def trial(kind: str, clusters: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A treatment `t` of whole clusters, `x` that also varies within them, and `w` that does not.

    Half of the errors' variance is the clusters'. A `quarter` is treated, and twice as variable.
    """
    sizes = np.full(clusters, 20)
    if kind == "unequal":
        sizes = (15 * rng.lognormal(sigma=0.8, size=clusters)).clip(3).astype(int)
    g, (x, w, effects) = np.repeat(np.arange(clusters), sizes), rng.normal(size=(3, clusters))
    t = g < clusters * (0.25 if kind == "quarter" else 0.5)
    effects = rng.exponential(size=clusters) - 1 if kind == "skewed" else effects
    y = np.where(t & (kind == "quarter"), 2, 1) * effects[g] + rng.normal(size=len(g))
    x = x[g] + rng.normal(size=len(g))
    return {"y": y, "yes": 1.0 * (y > 0), "t": 1.0 * t, "x": x, "w": w[g], "g": g}


def leverage(rng: np.random.Generator) -> dict[str, np.ndarray]:
    x = rng.lognormal(size=100)
    y = (0.5 + x) * rng.normal(size=100)
    return {"y": y, "yes": 1.0 * (y > 0), "x": x, "t": np.arange(100) % 2}


def normal_rows(rows: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return dict(zip("yabcde", rng.normal(size=(6, rows)), strict=True))


def lognormal(rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"y": rng.lognormal(size=50) - np.exp(0.5)}


def panel(firms: int, years: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Firms, years and rows each give a third of the variance of `x` and of the errors."""
    firm, year = np.divmod(np.arange(firms * years), years)
    x, y = sum(rng.normal(size=(2, x.max() + 1))[:, x] for x in (firm, year, firm * years + year))
    return {"y": y, "x": x, "firm": firm, "year": year}


def intervals(study: Study, frame: dict) -> tuple[dict[str, np.ndarray], bool]:
    """By method, the contrasts' ends; and whether the analysis warned."""
    (model,) = model_builder(study.formula, None, dict(study.options))(frame, None)
    exploration, (target, *_) = prepared(model, 0)
    small_sample, limit = exploration.small_sample, jax.device_get(target.likelihood.limit)
    contrasts, size = np.array([*study.contrasts.values()]), len(limit.centre)

    uniforms = stats.qmc.Sobol(size + 1, seed=SCRAMBLES).random(POINTS)
    chances = softmax(limit.log_heights + np.log(limit.stretches).sum(axis=1))
    stretches = limit.stretches[np.searchsorted(chances.cumsum(), uniforms[:, 0])]
    offsets = stretches * np.linalg.solve(limit.whitener, stats.norm.ppf(uniforms[:, 1:]).T).T
    offsets = np.linalg.solve(limit.axes, (offsets * np.resize(WIDER, POINTS)[:, None]).T).T
    student, points = exploration.maximum.evaluator.limit, limit.centre + offsets
    parts = [student(limit.centre + offsets / x) - size * np.log(x) for x in WIDER[-2:]]
    proposal = logsumexp(parts, axis=0, b=[[3], [1]])
    proposal -= exploration.maximum.evaluator.logprior(points)
    values = np.reshape(model.reported(points), (POINTS, size)) @ contrasts.T

    def ends(logdensity: np.ndarray) -> np.ndarray:
        weights, order = softmax(logdensity - proposal), np.argsort(values, axis=0).T
        below = np.cumsum(weights[order], axis=1) - weights[order] / 2
        columns = zip(below, values.T, order, strict=True)
        return np.transpose([np.interp(ENDS, at, column[places]) for at, column, places in columns])

    slopes = contrasts @ small_sample.slopes()
    quantiles = stats.t.ppf(np.c_[list(ENDS)], small_sample.degrees(slopes[:, None]))
    errors = np.linalg.norm(slopes @ small_sample.root, axis=1)
    plain = exploration.maximum.evaluator.log_ratio(points)
    found = {
        "calibrated": ends(parts[0] if limit.is_alone else np.maximum(plain, parts[0])),
        "CR2": contrasts @ np.ravel(model.reported(limit.centre)) + quantiles * errors,
        "plain": ends(np.maximum(plain, -1e300)),
    }
    return found, bool(model.notes)


def row_of(name: str, study: Study, find: Callable = intervals, count: int = DATASETS) -> dict:
    found, refused, warned = [], 0, 0
    for seed in range(count):
        try:
            with analysis_scope():
                ends, has_warned = find(study, study.simulate(np.random.default_rng(seed)))
        except ValueError:
            refused += 1
            continue
        found.append(ends)
        warned += has_warned
    row, lengths = {"design": name, "of": " / ".join(study.contrasts)}, {}
    for method in found[0]:
        lower, upper = np.stack([ends[method] for ends in found], axis=1) - study.truth
        covered = 100 * np.sum((lower <= 0) & (upper >= 0), axis=0) / count
        row[method] = " / ".join(f"{x:.1f}" for x in covered)
        lengths[method] = np.median(upper - lower, axis=0)
    for method in sorted(set(lengths) & {"calibrated", "estimate"}) if "CR2" in lengths else ():
        row[f"{method} length"] = " / ".join(f"{x:.2f}" for x in lengths[method] / lengths["CR2"])
    row |= {"refused": refused, "warned": warned}
    print(row, flush=True)
    return row


def trial_study(kind: str, clusters: int, response: str = "y", **options: Any) -> Study:
    contrasts = {"t": [0, 1, 0], "x": [0, 0, 1]}
    options["clusters"] = "g"
    return Study(partial(trial, kind, clusters), f"{response} ~ t + x", contrasts, options)


def trials(sizes: tuple[int, ...] = (12, 24, 48), **options: Any) -> None:
    cells = [(kind, clusters) for clusters in sizes for kind in TRIALS]
    show([row_of(f"{kind}, {n}", trial_study(kind, n, **options)) for kind, n in cells])


def rows() -> None:
    slopes, first = {"x": [0, 1, 0], "t": [0, 0, 1]}, {"a slope": [0, 1, 0, 0, 0, 0]}
    studies = {
        "leverage": Study(leverage, "y ~ x + t", slopes, {}),
        "leverage, logit": Study(leverage, "yes ~ x + t", slopes, {"link": "logit"}),
        **{
            f"{count} rows": Study(partial(normal_rows, count), "y ~ a + b + c + d + e", first, {})
            for count in (30, 60)
        },
        "lognormal mean": Study(lognormal, "y ~ 1", {"mean": [1]}, {}),
    }
    show([row_of(*item) for item in studies.items()])


def contrasts() -> None:
    unequal = trial_study("unequal", 12)
    means = {"t - x": [0, 1, -1], "a group's mean": [1, 1, 0]}
    places = {f"w = {w}": [w**power for power in range(4)] for w in (0, 1)}
    studies = {
        "contrasts": unequal._replace(contrasts=means),
        "cubic": unequal._replace(formula="y ~ w + I(w**2) + I(w**3)", contrasts=places),
    }
    show([row_of(*item) for item in studies.items()])


def two_way() -> None:
    both, options = {"intercept": [1, 0], "x": [0, 1]}, {"clusters": ["firm", "year"]}
    studies = {
        f"{firms} by {years}": Study(partial(panel, firms, years), "y ~ x", both, options)
        for firms, years in ((20, 20), (500, 10))
    }
    show([row_of(*item) for item in studies.items()])


def collected() -> None:
    """Designs of `designs.py`, under a formula's defaults, and instruments with few clusters."""

    def study_of(draw: Callable) -> Study:
        def frame_of(sample: designs.Sample) -> dict[str, np.ndarray]:
            (X, y), options = sample.designed
            return {"x": X[:, -1], "y": y} | options

        first = draw(np.random.default_rng(0))
        (X, _), options = first.designed
        last = {"slope": [0, 1]} if X.shape[1] > 1 else {"mean": [1]}
        formula, named = "y ~ x" if "slope" in last else "y ~ 1", set(options) - {"times"}
        return Study(
            lambda rng: frame_of(draw(rng)), formula, last, {x: x for x in named}, first.truth
        )

    def instrumented(rng: np.random.Generator) -> dict[str, np.ndarray]:
        frame = trial("equal", 12, rng)
        return frame | {"z": frame["x"], "x": frame["x"] + frame["y"] / 2 + rng.normal(size=240)}

    studies = {
        "3 strata": study_of(designs.stratified),
        "15 strata of 2 clusters": study_of(partial(designs.pairs, count=15)),
        "8 strata of 2 clusters": study_of(partial(designs.pairs, count=8, has_slope=True)),
        "a quarter censored": study_of(designs.censored),
        "an instrument, 12 clusters": Study(
            instrumented, "y ~ [x ~ z]", {"slope": [0, 1]}, {"clusters": "g"}
        ),
    }
    show([row_of(*item) for item in studies.items()])


def whole() -> None:
    """The analyses as users call them, chains and profiles included."""

    def find(study: Study, frame: dict) -> tuple[dict[str, np.ndarray], bool]:
        results = {
            "calibrated": jaxel.regression(study.formula, frame, **study.options),
            "estimate": jaxel.estimate(study.formula, frame, **study.options),
        }
        tables = {name: x.summary().loc[list(study.contrasts)] for name, x in results.items()}
        ends = {name: table[["lower", "upper"]].to_numpy().T for name, table in tables.items()}
        degrees = results["estimate"].small_sample.degrees[list(study.contrasts)].to_numpy()
        centre, errors = tables["estimate"][["estimate", "se"]].to_numpy().T
        ends["CR2"] = centre + stats.t.ppf(np.c_[list(ENDS)], degrees) * errors
        return ends, any(result.notes for result in results.values())

    studies = {"unequal, 12": trial_study("unequal", 12), "skewed, 48": trial_study("skewed", 48)}
    show([row_of(name, study, find, DATASETS // 5) for name, study in studies.items()])


def grouped(sizes: list[int], slope_sd: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    g = np.repeat(np.arange(len(sizes)), sizes)
    (x, noise), (intercepts, slopes) = (
        rng.normal(size=(2, len(g))),
        rng.normal(size=(2, len(sizes))),
    )
    return {"y": 2 * intercepts[g] + (0.5 + slope_sd * slopes[g]) * x + noise, "x": x, "g": g}


def pooled() -> None:
    truth = {"Intercept": 0, "x": 0.5, "sd(Intercept | g)": 2, "sd(residual)": 1}

    def find(study: Study, frame: dict) -> tuple[dict[str, np.ndarray], bool]:
        result = jaxel.regression(study.formula, frame)
        table = result.summary().loc[list(study.contrasts), ["lower", "upper"]]
        return {"calibrated": table.to_numpy().T - [*study.contrasts.values()]}, bool(result.notes)

    shapes = {
        "18 groups of 10": ([10] * 18, 0.5, "y ~ x + (x | g)", truth | {"sd(x | g)": 0.5}),
        "one of 3,000 and 99 of 3": ([3000] + [3] * 99, 0, "y ~ x + (1 | g)", truth),
        "three of 2 and 97 of 1": ([2] * 3 + [1] * 97, 0, "y ~ x + (1 | g)", truth),
    }
    studies = {name: Study(partial(grouped, *x[:2]), *x[2:], {}) for name, x in shapes.items()}
    show([row_of(name, study, find, POOLED_DATASETS) for name, study in studies.items()])


def fading() -> None:
    """On 5,000 independent rows, the calibrated sds and time as shares of the plain ones."""
    rng, found = np.random.default_rng(0), []
    for name, errors in {"normal": rng.normal, "lognormal": rng.lognormal}.items():
        frame = pd.DataFrame(normal_rows(5000, rng)).assign(y=errors(size=5000))
        fit = partial(jaxel.regression, "y ~ a + b + c", frame)
        seconds = np.array(
            [[timed(partial(fit, small_sample=x))[0] for x in (True, False)] for _ in range(15)]
        )
        sds = [fit(small_sample=x, draws=40_000).summary()["sd"] for x in (True, False)]
        ratios, (calibrated, plain) = sds[0] / sds[1], np.median(seconds[1:], axis=0)
        found.append(
            {
                "errors": name,
                "least": ratios.min(),
                "most": ratios.max(),
                "seconds": plain,
                "time": calibrated / plain,
            }
        )
    show(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    main(
        {
            "trials": trials,
            "logit": partial(trials, response="yes", link="logit"),
            "median": partial(trials, (12,), taus=[0.5]),
            "rows": rows,
            "contrasts": contrasts,
            "two_way": two_way,
            "collected": collected,
            "pooled": pooled,
            "whole": whole,
            "fading": fading,
        }
    )
