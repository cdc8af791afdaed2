"""Partial pooling: coverage beside the Gaussian mixed model, and speed beside NumPyro's NUTS."""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import in_process, least_ess, main, nuts_draws, peak_gigabytes, real_data, show, timed
from scipy import stats

import jaxel

DATASETS = int(os.environ.get("JAXEL_DATASETS", 400))
FORMULA, SD = "y ~ x + (1 | g)", 0.7
EXAM = "normexam ~ standLRT + (1 + standLRT | school)"
# Short runs, since the data sets' Monte Carlo errors average out.
SHORT = {"chains": 4, "draws": 400, "warmup": 100, "progress": False}
PLAIN = {"small_sample": False}  # `few_units.py` studies the calibration
COLUMNS = ["intercept", "slope", "sd between", "sd within"]


def small_groups(rng: np.random.Generator, groups: int, is_skewed: bool) -> tuple[dict, np.ndarray]:
    """One to five rows each. Skewed effects and errors are exponential, with a variance that grows
    with x²."""

    def noise(size: int) -> np.ndarray:
        return rng.exponential(size=size) - 1 if is_skewed else rng.normal(size=size)

    g, effects = np.arange(groups).repeat(rng.integers(1, 6, groups)), SD * noise(groups)
    x = rng.normal(size=len(g))
    spread = np.sqrt(0.5 + 0.5 * x**2) if is_skewed else 1
    return {"y": 1 + x + effects[g] + spread * noise(len(g)), "x": x, "g": g}, effects


def large_groups(
    rng: np.random.Generator, groups: int, rows: int, tau: float, errors: Any, growth: float
) -> tuple[dict, np.ndarray]:
    """Each group has a spread of its own, which may also grow with x."""
    g, effects = np.arange(groups).repeat(rows), SD * rng.normal(size=groups)
    x, noise = (
        rng.uniform(0, 2, len(g)),
        errors.rvs(size=len(g), random_state=rng) - errors.ppf(tau),
    )
    spread = rng.uniform(0.5, 1.5, groups)[g] * (1 + growth * x) / (1 + growth)
    return {"y": 1 + x + effects[g] + spread * noise, "x": x, "g": g}, effects


def holds(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def covered(result: Any, effects: np.ndarray) -> dict:
    table = result.summary()
    found = dict(zip(COLUMNS, holds(table, [1, 1, SD, 1][: len(table)]), strict=False))
    # A short run's own warning says nothing of the data.
    warned = any(not note.startswith("Not converged") for note in result.notes)
    return found | {"effects": holds(result.group_effects(), effects).mean(), "warned": warned}


def gaussian(frame: dict, effects: np.ndarray) -> dict:
    """statsmodels' maximum likelihood fit, with Wald intervals for the variances."""
    import statsmodels.formula.api as smf

    fit = smf.mixedlm("y ~ x", pd.DataFrame(frame), groups="g").fit(reml=False)
    between, within, n = fit.cov_re.iloc[0, 0], fit.scale, np.bincount(frame["g"])
    # statsmodels gives no error for the residual variance, so both come from Fisher's information.
    weights = (within + n * between) ** -2.0
    own = np.sum(n - 1) / within**2 + weights.sum()
    information = np.array([[n**2 @ weights, n @ weights], [n @ weights, own]]) / 2
    errors = [*fit.bse_fe, *np.diag(np.linalg.inv(information)) ** 0.5]
    gaps = np.subtract([*fit.fe_params, between, within], [1, 1, SD**2, 1])
    share = between / (within + n * between)
    centres = share * np.bincount(frame["g"], frame["y"] - fit.predict())
    is_held = np.abs(centres - effects) <= 1.96 * np.sqrt(share * within)
    found = dict(zip(COLUMNS, np.abs(gaps) <= 1.96 * np.array(errors), strict=True))
    return found | {"effects": is_held.mean()}


def study(described: dict, simulate: Any, fits: dict, datasets: int = DATASETS) -> None:
    """Percentages, and the largest of their Monte Carlo errors."""
    warnings.simplefilter("ignore")  # counted in the table
    found: dict[str, list] = {name: [] for name in fits}
    for rng in np.random.default_rng(0).spawn(datasets):
        frame, effects = simulate(rng)
        for name, fit in fits.items():
            found[name].append(fit(frame, effects))
    tables = {name: 100 * pd.DataFrame(rows).astype(float) for name, rows in found.items()}
    show([described | {"fit": k, **x.mean(), "error": x.sem().max()} for k, x in tables.items()])


def by(analysis: Any, **options: Any) -> Any:
    return lambda frame, effects: covered(analysis(FORMULA, frame, **options), effects)


def across() -> None:
    for groups, is_skewed in (400, False), (400, True), (100, True):
        simulate = partial(small_groups, groups=groups, is_skewed=is_skewed)
        fits = {"jaxel": by(jaxel.regression, **PLAIN, **SHORT), "MixedLM": gaussian}
        study({"groups": groups, "skewed": is_skewed}, simulate, fits)


def families(groups: int) -> None:
    """Ways to widen the sds' intervals, which skewed effects leave too short above."""
    from numpyro.distributions import Gamma

    flat_in_variance = dict.fromkeys(["sd(Intercept | g)", "sd(residual)"], Gamma(2.0, 0.01))
    fits = {
        "adjusted": by(jaxel.regression, family="adjusted", prior="weak", **PLAIN, **SHORT),
        "flat in the variances": by(jaxel.regression, prior=flat_in_variance, **PLAIN, **SHORT),
        "extended": by(jaxel.estimate, family="extended", **PLAIN),
    }
    study({"groups": groups}, partial(small_groups, groups=groups, is_skewed=True), fits)


def within(cases: list[tuple], datasets: int = DATASETS) -> None:
    for groups, rows, tau, name, growth in cases:
        design = {"groups": groups, "rows": rows, "tau": tau, "growth": growth}
        simulate = partial(large_groups, errors=getattr(stats, name), **design)
        fits = {"jaxel": by(jaxel.quantreg, taus=tau, **SHORT)}
        study(design | {"errors": name}, simulate, fits, datasets)


def nuts(exam: pd.DataFrame) -> dict:
    """The centred and the non-centred form, compiled already, judged on the same six scalars."""
    import numpyro
    import numpyro.distributions as dist

    g, x, y = pd.factorize(exam.school)[0], exam.standLRT.to_numpy(), exam.normexam.to_numpy()

    def model(is_centred: bool) -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
        sds = numpyro.sample("sds", dist.HalfNormal(2.5).expand([3]))
        factor = numpyro.sample("factor", dist.LKJCholesky(2))
        root, size = sds[:2, None] * factor, (g.max() + 1,)
        if is_centred:
            own = numpyro.sample("own", dist.MultivariateNormal(beta, scale_tril=root).expand(size))
        else:
            own = beta + numpyro.sample("z", dist.Normal().expand([*size, 2])) @ root.T
        numpyro.sample("y", dist.Normal(own[g, 0] + own[g, 1] * x, sds[2]), obs=y)

    found = {}
    for is_centred in (True, False):
        seconds, draws = nuts_draws(partial(model, is_centred), 2000)
        scalars = np.column_stack([draws["beta"], draws["sds"], draws["factor"][:, 1, 0]])
        found["centred" if is_centred else "non-centred"] = least_ess(scalars[None]) / seconds
    return found


def exam_by(sampler: str) -> dict:
    """Effective draws a second. jaxel's time is of a whole second call, and NUTS's of its draws."""
    exam = real_data("exam")
    if sampler == "nuts":
        return nuts(exam)
    seconds, result = timed(lambda: jaxel.regression(EXAM, exam, sampler=sampler, draws=4000), 3)
    return {f"jaxel, {sampler}": least_ess(result.draws) / seconds}


def exam() -> None:
    found = [in_process(exam_by, name, cores=1) for name in ("auto", "two_step", "nuts")]
    show([{name: value for each in found for name, value in each.items()}])


def on_groups(groups: int) -> dict:
    rng, g = np.random.default_rng(0), np.arange(groups).repeat(10)
    x, noise = rng.normal(size=(2, len(g)))
    frame = {"y": 1 + x + SD * rng.normal(size=groups)[g] + noise, "x": x, "g": g}
    cold, result = timed(lambda: jaxel.regression(FORMULA, frame))
    found = {"groups": groups, "cold": cold, "GB": peak_gigabytes(), "converged": result.converged}
    found["again"] = timed(lambda: jaxel.regression(FORMULA, frame))[0]
    return found | {"group_effects": timed(result.group_effects)[0]}


def many_groups() -> None:
    show([in_process(on_groups, groups, JAXEL_CACHE="off") for groups in (10**4, 10**5)])


def start_of(groups: int) -> dict:
    """Seconds to find the starts, and then to compile NUTS and take one step."""
    import jax
    import numpyro
    import numpyro.distributions as dist

    rng = np.random.default_rng(0)
    g = np.arange(groups).repeat(rng.integers(10, 40, groups))
    x = 3 + rng.normal(size=groups)[g] + rng.exponential(size=len(g))

    def model() -> None:
        level, sd = (
            numpyro.sample("level", dist.Normal(0, 10)),
            numpyro.sample("sd", dist.HalfNormal(3)),
        )
        means = numpyro.sample("means", dist.Normal(level, sd).expand([groups]))
        jaxel.numpyro.factor("el", jaxel.equations.mean(), x, means, groups=g)

    search, start = timed(lambda: jaxel.numpyro.init_to_support(model))
    kernel = numpyro.infer.NUTS(model, init_strategy=start, max_tree_depth=1)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
    step = timed(lambda: (mcmc.run(jax.random.key(0)), jax.device_get(mcmc.get_samples())))[0]
    return {"groups": groups, "search": search, "first step": step, "both": search + step}


def factor() -> None:
    show([in_process(start_of, groups, JAXEL_CACHE="off") for groups in (40, 500)])


TARGETS = [(60, 50, tau, name, 0) for tau in (0.5, 0.9) for name in ("norm", "expon")]
HARDER = [(60, 50, 0.9, "expon", 1), (60, 10, 0.5, "expon", 0), (60, 20, 0.9, "expon", 0)]

if __name__ == "__main__":
    main(
        {
            "across": across,
            "families_100": partial(families, 100),
            "families_400": partial(families, 400),
            "within": partial(within, TARGETS),
            "harder": partial(within, HARDER),
            "exam": exam,
            "many_groups": many_groups,
            "factor": factor,
        }
    )
