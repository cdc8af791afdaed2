"""How often 95% intervals hold under censoring, with no option but `censored`.

Each data set goes through the analysis's own checks, weights, search and calibration, and a refusal
counts as a miss. Its posterior is then found by importance sampling. A mean that is reported as
restricted is set against the restricted coefficients at its own limit. JAXEL_DATASETS sets the
number of data sets.
"""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from designs import student_points
from harness import main, show
from scipy.special import softmax
from scipy.stats import norm

import jaxel
from jaxel.analysis.calibration._calibrate import model_builder
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._run import prepared
from jaxel.runtime._devices import analysis_scope

DATASETS, ROWS = int(os.environ.get("JAXEL_DATASETS", 400)), 500
# Quasi-random points: a first round that places the proposal, and one that gives the intervals.
POINTS = 128, 512
# The log time is normal about these coefficients of 1, a factor `g` and a uniform number `x`.
TRUTH, SD = np.array([0.0, 0.5, 0.5]), 0.5
# By the slope of `x`, the end of study that a quarter of the lines pass. With the lesser slope they
# all have g = 1, and the rest of that level lie within two sds of the end.
ENDS = {1.0: 0.75, 0.5: 0.5}
# The study closes on one date, and `x` is the date of entry.
ENTRY = "by x"

Hazard = Callable[[np.ndarray, np.ndarray], Any]
# The rate of exponential dropout, from `g` and `x`. Each censors a quarter to a third of the rows.
DROPOUT: dict[str, Hazard] = {
    "a factor": lambda g, x: np.where(g, 0.3, 0.1),
    "a number": lambda g, x: 0.18 * np.exp(x),
    "nothing": lambda g, x: 0.25,
}


def simulate(
    hazard: Hazard, end: Any, truth: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`end` is the log time at which the study ends, a range of such times, or `ENTRY`."""
    g, x = rng.integers(0, 2, ROWS), rng.uniform(-1, 1, ROWS)
    y = truth @ [np.ones(ROWS), g, x] + SD * rng.normal(size=ROWS)
    limit = np.log(rng.exponential(size=ROWS) / hazard(g, x))
    if end == ENTRY:
        end = np.log(2.5 - x)
    elif np.ndim(end):
        end = rng.uniform(*end, ROWS)
    limit = np.minimum(limit, end)
    return {"y": np.minimum(y, limit), "g": g, "x": x, "lost": limit < y}


def restricted_truth(limit: float) -> np.ndarray:
    """The least-squares coefficients of `min(y, limit)` in the population."""
    g, x = (part.ravel() for part in np.meshgrid([0, 1], np.linspace(-0.999, 0.999, 1000)))
    X = np.column_stack([np.ones(len(g)), g, x])
    z = (limit - X @ TRUTH) / SD
    return np.linalg.lstsq(X, X @ TRUTH - SD * (norm.pdf(z) - z * norm.sf(z)))[0]


def posterior(model: Model, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points in the user's units, and their weights."""
    exploration, (target, *_) = prepared(model, 0)
    at, limit = exploration.maximum.evaluator, target.likelihood.limit
    mean, root = exploration.modes[0][:2]
    for count in POINTS:
        standard, proposal = student_points(count, len(mean), rng)
        points = mean + standard @ root.T
        log_ratio = at.limit(points)
        if limit is None or not limit.is_alone:
            log_ratio = np.maximum(log_ratio, at.log_ratio(points))
        weights = softmax(log_ratio + at.logprior(points) - proposal)
        mean = weights @ points
        root = np.linalg.cholesky(np.cov(points.T, aweights=weights, ddof=0) + root @ root.T / 20)
    return np.reshape(model.reported(points), points.shape), weights


def row_of(
    dropout: str, end: Any = np.inf, slope: float = TRUTH[2], **options: Any
) -> dict[str, Any]:
    build = model_builder("y ~ g + x", None, {"censored": "lost", **options})
    covered, errors, effective, left_out = [], [], [], []
    counts = dict.fromkeys(["refused", "restricted", "warned"], 0)
    for seed in range(DATASETS):
        rng, truth = np.random.default_rng(seed), np.r_[TRUTH[:2], slope]
        frame = simulate(DROPOUT[dropout], end, truth, rng)
        try:
            with analysis_scope():
                (model,) = build(frame, None)
                points, weights = posterior(model, rng)
        except ValueError:
            counts["refused"] += 1
            continue
        if (censored := model.design.censored).unrestricted is not None:
            truth = restricted_truth(model.design.y.max())
            counts["restricted"] += 1
        counts["warned"] += bool(model.notes)
        covered.append(np.abs(weights @ (points < truth) - 0.5) < 0.475)
        errors.append(weights @ points - truth)
        effective.append(1 / (weights @ weights))
        left_out.append(0 if censored.is_followed is None else 1 - censored.is_followed.mean())
    row = {"of": "median" if "taus" in options else "mean", "dropout by": dropout, "end": end}
    row["covered"] = " / ".join(f"{x:.1f}" for x in 100 * np.sum(covered, axis=0) / DATASETS)
    row["bias"] = " / ".join(f"{x:.3f}" for x in np.mean(errors, axis=0))
    row |= counts | {"left out": np.mean(left_out), "effective points": np.median(effective)}
    print(row, flush=True)
    return row


def dropout(**options: Any) -> None:
    show([row_of(name, **options) for name in DROPOUT])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    main(
        {
            "medians": partial(dropout, taus=0.5),
            "means": dropout,
            "end_of_study": lambda: show(
                [row_of("a number", end, slope, taus=0.5) for slope, end in ENDS.items()]
            ),
            "entry": lambda: show([row_of("nothing", ENTRY, **x) for x in ({"taus": 0.5}, {})]),
            "restricted": lambda: show([row_of("a number", end) for end in (0.5, (-0.5, 1.0))]),
        }
    )
