"""Sampling designs: how often 95% posterior intervals hold the truth, and what `absorb` costs.

Each data set's posterior, under a flat prior, is found by importance sampling from the package's
own likelihood. That takes a hundredth of the time of running chains.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from harness import main, show, timed
from scipy import stats

import jaxel
from jaxel.equations import linear
from jaxel.formulas._read import read_design
from jaxel.likelihood._likelihood import Likelihood, build_likelihood

DATASETS = int(os.environ.get("JAXEL_DATASETS", 1000))
# Quasi-random points for the posterior, after two rounds of fewer that fit the proposal to it.
POINTS = 256
PROPOSAL_FREEDOM = 4


class Sample(NamedTuple):
    """One data set, and its analyses with the design and without: ((x, y), options)."""

    designed: tuple[tuple, dict]
    ignored: tuple[tuple, dict]
    truth: float  # of the last coefficient


def columns(rows: int, x: np.ndarray | None) -> np.ndarray:
    return np.ones((rows, 1)) if x is None else np.c_[np.ones(rows), x]


def stratified(rng: np.random.Generator) -> Sample:
    """A mean from three strata, sampled at different rates. Both analyses have the weights."""
    sizes, shares, means = np.array([100, 50, 50]), np.array([0.7, 0.1, 0.2]), np.array([0, 2, 4])
    strata = np.arange(3).repeat(sizes)
    data = columns(200, None), means[strata] + rng.gamma(4, 0.5, 200) - 2
    weights = {"survey_weights": (shares / sizes)[strata]}
    return Sample((data, weights | {"strata": strata}), (data, weights), shares @ means)


def pairs(rng: np.random.Generator, count: int, has_slope: bool = False) -> Sample:
    """Two clusters of five rows in each stratum."""
    strata, clusters = np.arange(count).repeat(10), np.arange(2 * count).repeat(5)
    level = np.linspace(-1, 1, count)[strata]
    x, noise = rng.normal(size=(2, 2 * count))[:, clusters] + rng.normal(size=(2, 10 * count))
    x = x + level if has_slope else None
    data = columns(10 * count, x), noise + (x if has_slope else 2 * level)
    options = {"strata": strata, "clusters": clusters}
    return Sample((data, options), (data, {}), float(has_slope))


def finite(rng: np.random.Generator, sizes: tuple[int, ...], drawn: tuple[int, ...]) -> Sample:
    """The mean of a finite population. Both analyses have any strata, and the weights."""
    people = [rng.gamma(4, 1 + code, size) for code, size in enumerate(sizes)]
    y = np.concatenate([each[:count] for each, count in zip(people, drawn, strict=True)])
    options = {"survey_weights": np.repeat(np.divide(sizes, drawn), drawn)}
    if len(sizes) > 1:
        options["strata"] = np.arange(len(sizes)).repeat(drawn)
    data, population = (columns(len(y), None), y), {"population": np.repeat(sizes, drawn)}
    return Sample((data, options | population), (data, options), np.concatenate(people).mean())


def censored(rng: np.random.Generator, rows: int = 400) -> Sample:
    """Log times with normal errors. Exponential censoring of mean 4 takes about a quarter."""
    x = rng.uniform(-1, 1, rows)
    time = 0.5 * x + 0.5 * rng.normal(size=rows)
    limit = np.log(rng.exponential(4, rows))
    data = columns(rows, x), np.minimum(time, limit)
    return Sample((data, {"censored": limit < time, "times": data[1]}), (data, {}), 0.5)


def panel_frame(rng: np.random.Generator, units: int, years: int) -> pd.DataFrame:
    """A term that follows both effects. It and the errors are random walks within a unit."""
    unit, year = np.arange(units).repeat(years), np.tile(np.arange(years), units)
    effects = rng.normal(size=units)[unit] + rng.normal(size=years)[year]
    x, noise = rng.normal(size=(2, units, years)).cumsum(axis=2).reshape(2, -1)
    x = x + effects / 2
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": x + effects + noise})


def panel(rng: np.random.Generator) -> Sample:
    frame = panel_frame(rng, 100, 4)
    design = read_design("y ~ x", frame, {"clusters": None}, absorb=["unit", "year"])
    pooled = columns(len(frame), frame.x.to_numpy()), frame.y.to_numpy()
    return Sample(((design.X, design.y), design.row_options), (pooled, {}), 1.0)


@jax.jit
def log_ratios(likelihood: Likelihood, points: jax.Array) -> jax.Array:
    return jax.vmap(likelihood)(points)


def student_points(count: int, size: int, rng: np.random.Generator) -> tuple:
    """Quasi-random points with independent Student t coordinates, and their log density."""
    if size == 1:  # evenly spaced points are the more accurate in the tails
        uniform = (np.arange(count)[:, None] + 0.5) / count
    else:
        uniform = stats.qmc.Sobol(size, seed=rng).random(count)
    points = stats.t.ppf(uniform, PROPOSAL_FREEDOM)
    return points, stats.t.logpdf(points, PROPOSAL_FREEDOM).sum(axis=1)


def covered(moments: Any, analyses: list[tuple], truths: list[float]) -> tuple[float, float]:
    """The share of central intervals that hold the truth, and the median effective points."""
    likelihoods = [build_likelihood(moments, data, **options) for data, options in analyses]
    fits = []
    for likelihood, ((x, y), _) in zip(likelihoods, analyses, strict=True):
        root = np.sqrt(likelihood.sampling.row_weights(None))
        fits.append(np.linalg.lstsq(x * root[:, None], y * root)[0])
    size, rng = len(fits[0]), np.random.default_rng(0)
    errors = np.array(fits) - np.outer(truths, np.eye(size)[-1])
    first = np.atleast_2d(np.cov(errors.T))
    batch = 32 * size
    rounds = [student_points(count, size, rng) for count in (batch, batch, POINTS)]

    hits, effective = [], []
    for likelihood, mean, truth in zip(likelihoods, fits, truths, strict=True):
        covariance = first
        for standard, logdensity in rounds:
            points = mean + standard @ np.linalg.cholesky(covariance).T
            parts = [log_ratios(likelihood, part) for part in points.reshape(-1, batch, size)]
            weights = np.exp(np.concatenate(parts) - logdensity)
            weights /= weights.sum()
            mean = weights @ points
            covariance = (weights * (points - mean).T) @ (points - mean) + covariance / 20
        order = np.argsort(points[:, -1])
        mass = np.interp(truth, points[order, -1], weights[order].cumsum() - weights[order] / 2)
        hits.append(0.025 < mass < 0.975)
        effective.append(1 / (weights @ weights))
    return float(np.mean(hits)), float(np.median(effective))


def cell(name: str, simulate: Callable[..., Sample], moments: Any = None) -> dict:
    rng = np.random.default_rng(0)
    designed, ignored, truths = zip(*(simulate(rng) for _ in range(DATASETS)), strict=True)
    with jax.enable_x64(True):
        (own, points), (naive, _) = (
            covered(moments or linear(), each, truths) for each in (designed, ignored)
        )
    row = {"case": name, "rows": len(designed[0][0][1]), "covered": own, "design ignored": naive}
    return row | {"error": np.sqrt(own * (1 - own) / DATASETS), "effective points": points}


def strata() -> None:
    cases = {
        "mean, 3 strata": stratified,
        "mean, 40 strata of 2 clusters": partial(pairs, count=40),
        "mean, 15 strata of 2 clusters": partial(pairs, count=15),
        "slope, 40 strata of 2 clusters": partial(pairs, count=40, has_slope=True),
    }
    show([cell(*case) for case in cases.items()])


def population() -> None:
    cases = {
        "mean, half sampled": partial(finite, sizes=(400,), drawn=(200,)),
        "mean, 3 strata, 1 in full": partial(finite, sizes=(400, 100, 50), drawn=(100, 50, 50)),
    }
    show([cell(*case) for case in cases.items()])


def absorb() -> None:
    show([cell("slope, 100 units and 4 years absorbed", panel)])


def absorb_time() -> None:
    """Seconds for 100,000 rows, at the first call in this process and at the second."""
    frame, rows = panel_frame(np.random.default_rng(0), 10_000, 10), []
    jaxel.regression("y ~ x", frame[:200], progress=False)  # neither row pays for the imports
    for factors in None, ["unit", "year"]:
        run = partial(jaxel.regression, "y ~ x", frame, absorb=factors, progress=False)
        rows.append({"absorbed": str(factors), "first": timed(run)[0], "second": timed(run)[0]})
    show(rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (strata, population, absorb, absorb_time)})
