"""Group effects under a link: coverage, the cost of skewed effects, and speed beside peers.

Each data set is fitted by `regression` with short chains, and a refusal counts as a miss.
JAXEL_DATASETS sets their number.
"""

import os
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import (
    DATA,
    has_r_package,
    in_process,
    least_ess,
    main,
    nuts_draws,
    real_data,
    run_r,
    show,
    timed,
)
from scipy.special import expit, ndtr

import jaxel

DATASETS = int(os.environ.get("JAXEL_DATASETS", 400))
SHORT = {"chains": 4, "draws": 400, "warmup": 100, "progress": False}
SD = "sd(Intercept | g)"
TRUTH = {"Intercept": -0.5, "x": 0.5, "t": 0.5, SD: 0.8}
VERBAGG = "r2 ~ Anger + Gender + btype + situ + (1 | id)"


class Design(NamedTuple):
    """`x` varies within groups, and `t` is a treatment of whole groups."""

    link: str
    groups: int = 100
    dispersion: float = 0.0
    trials: int = 1
    slope_sd: float = 0.0
    is_skewed: bool = False  # exponential effects, of the same mean and sd

    @property
    def formula(self) -> str:
        response = "y" if self.trials == 1 else f"cbind(y, {self.trials} - y)"
        return f"{response} ~ x + t + ({'x' if self.slope_sd else 1} | g)"

    def simulate(self, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The rows, ten a group, and the groups' intercepts."""
        rng, g = np.random.default_rng(seed), np.arange(self.groups).repeat(10)
        x, (effects, slopes) = rng.normal(size=len(g)), rng.normal(size=(2, self.groups))
        effects = TRUTH[SD] * (rng.exponential(size=self.groups) - 1 if self.is_skewed else effects)
        predictor = TRUTH["Intercept"] + TRUTH["t"] * (g % 2) + effects[g]
        predictor += (TRUTH["x"] + self.slope_sd * slopes[g]) * x
        mean = {"logit": expit, "probit": ndtr, "log": np.exp}[self.link](predictor)
        if self.link == "log":
            rates = (
                rng.gamma(1 / self.dispersion, mean * self.dispersion) if self.dispersion else mean
            )
            return {"y": rng.poisson(rates), "x": x, "t": g % 2, "g": g}, effects
        if self.dispersion:
            mean = rng.beta(mean / self.dispersion, (1 - mean) / self.dispersion)
        return {"y": rng.binomial(self.trials, mean), "x": x, "t": g % 2, "g": g}, effects


def row_of(name: str, design: Design, **options: Any) -> dict:
    truth, covered, sds, refused, warned = pd.Series(TRUTH), [], [], 0, 0
    for seed in range(DATASETS):
        frame, effects = design.simulate(seed)
        try:
            result = jaxel.regression(design.formula, frame, link=design.link, **SHORT, **options)
        except ValueError:
            refused += 1
            continue
        table = result.summary()
        hits = {term: table.lower[term] <= x <= table.upper[term] for term, x in truth.items()}
        if not seed % 10:
            own = result.group_effects().xs("Intercept", level="term")
            hits["effects"] = np.mean((own.lower <= effects) & (effects <= own.upper))
        covered.append(hits)
        sds.append(table.estimate[SD])
        warned += any("converge" not in note for note in result.notes)
    shares = 100 * pd.DataFrame(covered).mean() * len(covered) / DATASETS
    row = {"design": name, **shares.round(1).to_dict(), "mean sd": float(np.mean(sds))}
    print(row := row | {"refused": refused, "warned": warned}, flush=True)
    return row


def coverage(designs: dict[str, Design], **options: Any) -> None:
    show([row_of(name, design, **options) for name, design in designs.items()])


def skewed() -> None:
    """The mean estimate from 100 data sets of 1,000 groups, with normal and exponential effects."""
    rows = []
    for link in ("logit", "log"):
        for is_skewed in (False, True):
            design = Design(link, 1000, is_skewed=is_skewed)
            frames = (design.simulate(seed)[0] for seed in range(100))
            fits = (
                jaxel.estimate(design.formula, x, link=link, small_sample=False) for x in frames
            )
            means = np.mean([fit.theta[:4] for fit in fits], axis=0)
            rows.append({"link": link, "skewed": is_skewed, **dict(zip(TRUTH, means, strict=True))})
    show([{"link": "truth", **TRUTH}, *rows])


def nuts(answers: pd.DataFrame) -> dict[str, float]:
    """The centred and the non-centred form, compiled already, judged on the same seven scalars."""
    import formulaic
    import numpyro
    import numpyro.distributions as dist

    numpyro.enable_x64()
    X = formulaic.model_matrix("Anger + Gender + btype + situ", answers).to_numpy()
    g, y = pd.factorize(answers.id)[0], (answers.r2 == "Y").to_numpy(float)
    X = X - np.append(0, X[:, 1:].mean(axis=0))  # as brms does, since it helps NUTS

    def model(is_centred: bool) -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand(X.shape[1:]))
        sd = numpyro.sample("sd", dist.HalfNormal(2.5))
        own = numpyro.sample("own", dist.Normal(0, sd if is_centred else 1).expand([g.max() + 1]))
        predictor = X @ beta + (own if is_centred else sd * own)[g]
        numpyro.sample("y", dist.Bernoulli(logits=predictor), obs=y)

    found = {}
    for is_centred in (True, False):
        seconds, draws = nuts_draws(partial(model, is_centred), 3000)
        ess = least_ess(np.column_stack([draws["beta"], draws["sd"]])[None])
        found[f"NUTS, {'centred' if is_centred else 'non-centred'}: draws a second"] = ess / seconds
    return found


def verbagg_by(method: str) -> dict[str, float]:
    """jaxel's time is of a whole call once compiled, and NUTS's of its draws alone."""
    answers = real_data("verbagg")
    if method == "nuts":
        return nuts(answers)
    if method == "glmer":
        return {"glmer: seconds": run_r("glmer.R", DATA / "verbagg.csv")[0]}
    found = {}
    for name, draws in {"jaxel": None, "jaxel, draws=500": 500}.items():
        seconds, result = timed(
            partial(jaxel.regression, VERBAGG, answers, link="logit", draws=draws), 3
        )
        found |= {f"{name}: seconds": seconds, f"{name}: draws": least_ess(result.draws)}
    return found


def verbagg() -> None:
    """On one core. Draws are the least effective ones."""
    methods = ["jaxel", "nuts"] + ["glmer"] * has_r_package("lme4")
    found = [in_process(verbagg_by, method, cores=1) for method in methods]
    show([{"figure": name, "value": value} for each in found for name, value in each.items()])


OVERDISPERSED = {
    "overdispersed counts": Design("log", dispersion=0.5),
    "overdispersed trials": Design("logit", dispersion=0.2, trials=8),
}
FEW = {
    "15 groups, logit": Design("logit", 15),
    "15 groups, overdispersed counts": Design("log", 15, 0.5),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxel.JaxelWarning)
    main(
        {
            "links": partial(coverage, {link: Design(link) for link in ("logit", "probit", "log")}),
            "overdispersed": partial(coverage, OVERDISPERSED),
            "no_dispersion": partial(coverage, OVERDISPERSED, dispersion=False),
            "few": partial(coverage, FEW),
            "slopes": partial(coverage, {"a varying slope, log": Design("log", slope_sd=0.3)}),
            "skewed": skewed,
            "verbagg": verbagg,
        }
    )
