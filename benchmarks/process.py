"""The quantile process: each route against its peer, its coverage, and borrowing for a far tail."""

import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import (
    has_r_package,
    in_process,
    main,
    peak_gigabytes,
    real_data,
    run_r,
    show,
    timed,
)
from scipy import stats
from scipy.linalg import block_diag

import jaxel

WAGES = (
    "np.log(wage) ~ education + experience + I(experience**2) + ethnicity + smsa + region"
    " + parttime"
)
DATASETS = int(os.environ.get("JAXEL_DATASETS", 200))


def levels(count: int) -> np.ndarray:
    return np.arange(1, count + 1) / (count + 1)


def wages(rows: int) -> pd.DataFrame:
    return real_data("cps1988").sample(rows, random_state=0)


def measured(analysis: Callable, *arguments: Any, **options: Any) -> dict:
    """One run with an empty cache. Compiling overlaps the other work, so it is counted in."""
    os.environ["JAXEL_CACHE"] = "off"
    seconds, result = timed(lambda: analysis(*arguments, **options))
    return {
        "seconds": seconds,
        "GB": peak_gigabytes(),
        "draws": "x".join(map(str, result.draws.shape[:2])),
        "least ess": result.diagnostics.ess.min(),
        "converged": result.converged,
    }


def on_wages(rows: int, count: int, options: dict) -> dict:
    return measured(jaxel.quantreg, WAGES, wages(rows), levels(count), **options)


def normal_rows(rows: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).normal(size=(rows, 5))
    return x[:, :4], x.sum(axis=1)


def on_normal_rows(rows: int) -> dict:
    return measured(jaxel.quantreg, *normal_rows(rows), [0.1, 0.5, 0.9])


def regression_on(rows: int, link: str, has_bounds: bool) -> dict:
    from jaxel.analysis.pipeline import _run

    if not has_bounds:
        _run.bounds_of = lambda *_: None
    x, y = normal_rows(rows)
    frame = pd.DataFrame(x, columns=list("abcd")).assign(y=y if link == "identity" else 1 * (y > 0))
    return measured(jaxel.regression, "y ~ a + b + c + d", frame, link=link)


def bootstrap(count: int) -> dict:
    """R's quantreg with 400 resamples, on the same 3,000 rows."""
    if not has_r_package("quantreg"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        wages(3000).to_csv(path := Path(folder) / "wages.csv")
        seconds = run_r("quantreg.R", path, count)
    return dict(zip(["bootstrap", "preprocessed"], seconds, strict=True))


def route(rows: int, count: int, **options: Any) -> dict:
    described = {"rows": rows, "levels": count, "options": options}
    return described | in_process(on_wages, rows, count, options)


def routes() -> None:
    peers = {count: bootstrap(count) for count in (9, 19)}
    found = [route(3000, 19, joint=False), route(3000, 9, bandwidth="auto"), route(3000, 9)]
    show([each | peers[each["levels"]] for each in found])


def regressions() -> None:
    """With the bounds that settle most steps, and with every step solved."""
    cases = [(10**5, link, bounds) for link in ("identity", "logit") for bounds in (True, False)]
    for case in [*cases, (10**6, "identity", True)]:
        described = dict(zip(["rows", "link", "bounds"], case, strict=True))
        show([described | in_process(regression_on, *case)])


def many_rows() -> None:
    import statsmodels.api as sm

    show([{"rows": rows} | in_process(on_normal_rows, rows) for rows in (10**5, 10**6)])
    x, y = normal_rows(10**6)
    seconds, _ = timed(lambda: [sm.QuantReg(y, sm.add_constant(x)).fit(q) for q in (0.1, 0.5, 0.9)])
    print(f"statsmodels' three point fits: {seconds:.1f} s")


def unequal(taus: np.ndarray, rng: np.random.Generator) -> tuple[dict, dict]:
    """The spread doubles across x, and a group of a tenth of the rows has a wider one."""
    x, rare = rng.uniform(0, 2, 1000), 1.0 * (rng.random(1000) < 0.1)
    y = 1 + x + rare + (1 + x / 2 + rare / 2) * rng.normal(size=1000)
    z = stats.norm.ppf(taus)
    return {"x": x, "rare": rare, "y": y}, {"Intercept": 1 + z, "x": 1 + z / 2, "rare": 1 + z / 2}


def coverage(route: str) -> None:
    warnings.simplefilter("ignore", jaxel.JaxelWarning)  # counted in the table

    options = {
        "exact": {"draws": 400},
        "smoothed": {"bandwidth": "auto", "draws": 200},
        "separate": {"joint": False, "chains": 2, "draws": 250},
    }[route]
    simulate = partial(unequal, levels(9))
    study = jaxel.calibrate(simulate, "y ~ x + rare", taus=levels(9), datasets=DATASETS, **options)
    shares = study.summary()["coverage"].to_numpy().reshape(9, 3)
    print(route, f"with a warning: {study.warned.mean():.1%}", *study.notes, sep="\n")
    table = pd.DataFrame(100 * shares, levels(9), ["Intercept", "x", "rare"]).T
    show(table.assign(mean=table.mean(axis=1)).reset_index(names="term"))


def sandwich_wald(X: np.ndarray, y: np.ndarray, fit: Any, columns: list[int]) -> float:
    """The p-value of Koenker and Bassett's joint Wald test, with Powell's kernel sandwich."""
    taus, (rows, terms) = fit.taus, X.shape
    z, inverses = stats.norm.ppf(taus), []
    shares = (1.96**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / rows) ** (1 / 3)
    for tau, share, residuals in zip(taus, shares, y - fit.estimate @ X.T, strict=True):
        spread = min(residuals.std(), stats.iqr(residuals) / 1.34)
        width = spread * np.ptp(stats.norm.ppf([tau - share, tau + share]))
        inverses.append(np.linalg.inv((X.T * stats.norm.pdf(residuals, 0, width)) @ X))
    bread = block_diag(*inverses)
    meat = np.kron(np.minimum.outer(taus, taus) - np.outer(taus, taus), X.T @ X)
    contrasts = np.kron(np.diff(np.eye(len(taus)), axis=0), np.eye(terms)[columns])
    gaps, covariance = (
        contrasts @ fit.estimate.ravel(),
        contrasts @ bread @ meat @ bread @ contrasts.T,
    )
    return stats.chi2.sf(gaps @ np.linalg.solve(covariance, gaps), len(gaps))


def equal_slopes() -> None:
    """The percentage of rejections at 5%, with skewed errors whose spread may grow with x."""
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    tested, table = {"both": ["x", "group"], "x": ["x"], "group": ["group"]}, []
    designs = (1000, 5, 0.1, 0.15), (300, 3, 0.4, 0.3)
    for (rows, count, share, effect), is_equal in product(designs, (True, False)):
        found, growth = [], 0 if is_equal else effect
        for rng in np.random.default_rng(0).spawn(DATASETS):
            x, group = rng.uniform(0, 2, rows), 1.0 * (rng.random(rows) < share)
            y = x + group + (1 + growth * x) * rng.gamma(4, size=rows)
            # Neither test reads the draws, so few will do.
            frame, options = (
                {"x": x, "group": group, "y": y},
                {"draws": 4, "warmup": 0, "chains": 2},
            )
            fit = jaxel.quantreg("y ~ x + group", frame, levels(count), progress=False, **options)
            for name, terms in tested.items():
                wald = sandwich_wald(fit.X, y, fit, [fit.terms.index(term) for term in terms])
                found.append((name, fit.equal_slopes(terms).pvalue < 0.05, wald < 0.05))
        rates = pd.DataFrame(found, columns=["slopes", "jaxel", "Wald"]).groupby("slopes").mean()
        table.append((100 * rates).reset_index().assign(rows=rows, growth=growth))
    show(pd.concat(table))


def borrowing() -> None:
    """Squared errors at 0.99, fitted with 0.9 and 0.95, as a share of the classical fit's."""
    from jaxel.analysis.quantiles._classical import classical_fit

    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    taus, rows, found = np.array([0.9, 0.95, 0.99]), 1000, []
    for spread in (0.0, 0.1):
        z, classical = stats.norm.ppf(taus), []

        def simulate(
            rng: np.random.Generator, spread: float = spread, z: Any = z, fits: list = classical
        ) -> tuple:
            x = rng.uniform(-2, 2, rows)
            y = x + (1 + spread * x) * rng.normal(size=rows)
            fits.append(classical_fit(np.c_[np.ones(rows), x], y, np.ones(rows), 0.99, np.zeros(2)))
            return {"x": x, "y": y}, {"Intercept": z, "x": 1 + spread * z}

        for options in ({}, {"shrink": {"x": 0.05}}, {"shared": ["x"]}):
            classical.clear()
            study = jaxel.calibrate(
                simulate, "y ~ x", taus=taus, datasets=DATASETS, chains=2, draws=400, **options
            )
            errors = (study.means - study.truths)[:, -2:], classical - study.truths[:, -2:]
            ratios = np.nanmean(errors[0] ** 2, axis=0) / np.mean(errors[1] ** 2, axis=0)
            found.append(
                {"spread": spread, "options": options, "intercept": ratios[0], "slope": ratios[1]}
            )
            show(found[-1:])


if __name__ == "__main__":
    main(
        {
            "routes": routes,
            "all_rows": lambda: show([route(28155, 19, bandwidth="auto")]),
            "many_rows": many_rows,
            "regressions": regressions,
            **{
                f"{name}_coverage": lambda name=name: coverage(name)
                for name in ("exact", "smoothed", "separate")
            },
            "equal_slopes": equal_slopes,
            "borrowing": borrowing,
        }
    )
