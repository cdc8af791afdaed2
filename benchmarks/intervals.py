"""How often 95% intervals hold the truth: EL beside the asymmetric Laplace likelihood."""

import os
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness import main, show
from scipy import stats

import jaxel
from jaxel.__main__ import TAUS, simulate, true_coefficients

DATASETS = int(os.environ.get("JAXEL_DATASETS", 500))
# y = 1 + x + (1 + spread · x) e, with x uniform on (0, 2).
ERRORS = {"normal": (stats.norm, 0), "skewed": (stats.expon, 0), "unequal": (stats.norm, 2)}


@jax.jit
def laplace_ranks(
    x: jax.Array, y: jax.Array, tau: float, truth: jax.Array, root: jax.Array
) -> tuple:
    """Posterior mass below the truth. With the scale's 1/σ prior integrated out, the asymmetric
    Laplace posterior is the check loss to the power -n."""

    def logdensity(beta: jax.Array) -> jax.Array:
        residuals = y - beta[:, :1] - beta[:, 1:] * x
        return -y.shape[1] * jnp.log(jnp.sum(residuals * (tau - (residuals < 0)), axis=1))

    def step(state: tuple, key: jax.Array) -> tuple:
        keys, (beta, value) = jax.random.split(key), state
        proposed = beta + jax.random.normal(keys[0], beta.shape) @ root.T
        new = logdensity(proposed)
        accept = jnp.log(jax.random.uniform(keys[1], value.shape)) < new - value
        beta = jnp.where(accept[:, None], proposed, beta)
        return (beta, jnp.where(accept, new, value)), beta < truth

    start = jnp.tile(truth, (len(y), 1))
    keys = jax.random.split(jax.random.key(0), 3300)
    return jax.lax.scan(step, (start, logdensity(start)), keys)[1][300:].mean(axis=0)


def cell(rows: int, errors: str, tau: float, seed: int) -> dict:
    (distribution, spread), made = ERRORS[errors], {}
    truth = 1 + distribution.ppf(tau) * np.array([1, spread])

    def draw(rng: np.random.Generator) -> tuple:
        x = rng.uniform(0, 2, rows)
        y = made[x.tobytes()] = (
            1 + x + (1 + spread * x) * distribution.rvs(size=rows, random_state=rng)
        )
        return (np.c_[np.ones(rows), x], y), truth

    found = jaxel.calibrate(draw, jaxel.equations.quantile(tau), datasets=DATASETS, seed=seed)
    x, y = np.stack([np.frombuffer(key) for key in made]), np.stack(list(made.values()))
    root = np.median(found.sds, axis=0)[:, None] * np.linalg.cholesky([[1, -0.8], [-0.8, 1]])
    laplace = np.mean(abs(laplace_ranks(x, y, tau, truth, root) - 0.5) <= 0.475, axis=0)
    names = "EL intercept", "EL slope", "Laplace intercept", "Laplace slope"
    shares = dict(zip(names, map(float, (*found.summary()["coverage"], *laplace)), strict=True))
    return {"rows": rows, "errors": errors, "tau": tau, **shares, "short": (~found.converged).sum()}


def quantiles() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxel.ConvergenceWarning)  # counted in the table
    for rows in (100, 500, 2000):
        cases = enumerate((errors, tau) for errors in ERRORS for tau in TAUS)
        show([cell(rows, *case, seed=rows + number) for number, case in cases])


def clusters() -> None:
    """A median regression on clusters of 5, which share x and half the errors' variance."""

    def draw(count: int, rng: np.random.Generator) -> tuple:
        group = np.arange(count).repeat(5)
        x = rng.uniform(0, 2, count)[group]
        y = 1 + x + rng.normal(size=count)[group] + rng.normal(size=5 * count)
        return {"x": np.c_[np.ones(5 * count), x], "y": y, "group": group}, np.ones(2)

    found, median = [], jaxel.equations.quantile(0.5)
    for count in (20, 100):
        for name in ("group", None):
            result = jaxel.calibrate(partial(draw, count), median, datasets=DATASETS, clusters=name)
            intercept, slope = result.summary()["coverage"]
            found.append({"count": count, "clusters": name, "intercept": intercept, "slope": slope})
    show(found)


def paper() -> None:
    """The paper's study, with all three levels at once, by `quantreg` at its defaults.

    Its errors vanish at u = 0. The control keeps u above 0.5, and has the same true lines.
    """
    warnings.simplefilter("ignore", jaxel.JaxelWarning)  # counted below
    truth = true_coefficients().ravel()
    for least in (0, 0.5):
        fits = []
        for seed in range(100):
            u, y = simulate(500, seed).values()
            frame = {"u": u + least, "y": 1 + (y - 1) * (u + least) / u}
            fits.append(jaxel.quantreg("y ~ u", frame, TAUS, seed=seed))
        tables = [each.summary() for each in fits]
        covered = pd.concat([(t["lower"] <= truth) & (truth <= t["upper"]) for t in tables], axis=1)
        show(covered.mean(axis=1).rename("coverage").reset_index())
        noted = sum(any("errors vanish" in note for note in each.notes) for each in fits)
        others = sum(any("errors vanish" not in note for note in each.notes) for each in fits)
        print(f"u > {least}: {sum(each.converged for each in fits)} of 100 converged")
        print(f"{noted} said that the errors vanish, and {others} had another note")


def anderson_rubin(frame: dict, controls: np.ndarray) -> tuple[float, float]:
    """The robust set for one instrument, or the whole line where it is unbounded."""
    basis = np.linalg.qr(controls)[0]
    y, x, z = (frame[name] - basis @ (basis.T @ frame[name]) for name in "yxz")
    parts = np.array([y * z, -x * z])
    form = np.outer(parts.sum(axis=1), parts.sum(axis=1))
    form -= stats.chi2.ppf(0.95, 1) * len(y) * np.cov(parts)
    if form[1, 1] <= 0:
        return -np.inf, np.inf
    return tuple(np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]])))


def instruments() -> None:
    """One instrument of a given expected F, on 500 rows whose errors have a correlation of 0.5."""
    warnings.simplefilter("ignore", jaxel.JaxelWarning)  # counted in the table
    for controls in (0, 6):
        found, names = [], [f"w{j}" for j in range(controls)]
        for F in (100, 20, 10, 5):
            sets = []

            def draw(
                rng: np.random.Generator, F: int = F, names: list = names, sets: list = sets
            ) -> tuple:
                z, u, v, *w = rng.normal(size=(3 + len(names), 500))
                x = ((F - 1) / 500) ** 0.5 * z + u
                frame = {"z": z, "x": x, "y": 0.5 * x + sum(w) + 0.6 * u + v}
                sets.append(anderson_rubin(frame, np.transpose([np.ones(500), *w])))
                truth = {"Intercept": 0.0, "x": 0.5} | dict.fromkeys(names, 1.0)
                return frame | dict(zip(names, w, strict=True)), truth

            formula = f"y ~ {' + '.join(['1', *names])} + [x ~ z]"
            study = jaxel.calibrate(draw, formula, datasets=DATASETS, seed=F, chains=2, draws=600)
            row, x = study.summary().loc["x"], study.names.index("x")
            lengths = np.median(study.lengths[:, x]), np.median(np.diff(sets))
            found.append(
                {"controls": controls, "F": F, "coverage": row["coverage"], "mcse": row["mcse"]}
                | dict(zip(["median length", "Anderson-Rubin's"], lengths, strict=True))
                | {"warned": study.warned.mean(), "short": (~study.converged).mean()}
            )
            show(found[-1:])


if __name__ == "__main__":
    main({"quantiles": quantiles, "clusters": clusters, "paper": paper, "instruments": instruments})
