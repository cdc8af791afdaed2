"""What approximations cost, and which sampler wins where."""

import warnings

import jax
import numpy as np
from harness import least_ess, main, real_data, show, timed
from scipy.special import expit

import jaxel


def variational() -> None:
    """Against MCMC: the largest error of a mean in posterior sds, and the range of sd ratios."""
    jax.config.update("jax_enable_x64", True)
    engel, found = real_data("engel"), []
    data = np.c_[np.ones(len(engel)), engel["income"]], engel["foodexp"].to_numpy()
    cases = {
        "mean of five numbers": (jaxel.equations.mean(), np.array([1.0, 2, 3, 4, 10]), 0.0),
        "Engel, least squares": (jaxel.equations.linear(), data, np.zeros(2)),
        "Engel, median": (jaxel.equations.quantile(), data, np.zeros(2)),
    }
    for name, (moments, data, guess) in cases.items():
        exact = jaxel.fit(moments, data, None, guess, draws=10_000).summary()
        start = jaxel.estimate(moments, data, guess)
        loglik = jaxel.log_likelihood(moments, data)
        fit = jaxel.variational(
            loglik, None, start.theta, covariance=start.covariance, draws=50_000
        )
        ratios = fit.draws.std(axis=0) / exact["sd"]
        error = (abs(fit.draws.mean(axis=0) - exact["mean"]) / exact["sd"]).max()
        found.append({"case": name, "mean": error, "least": ratios.min(), "most": ratios.max()})
    show(found)


def precision() -> None:
    """The largest float32 error of the log ratio, over 32 points spread like the posterior."""
    found, rng = [], np.random.default_rng(0)
    for rows in (100, 10_000, 100_000, 1_000_000):
        x, y = np.c_[np.ones(rows), rng.normal(size=(rows, 3))], rng.normal(size=rows)
        betas, values = np.linalg.lstsq(x, y)[0] + rng.normal(size=(32, 4)) / rows**0.5, []
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype is np.float64):
                data = x.astype(dtype), y.astype(dtype)
                loglik = jaxel.log_likelihood(jaxel.equations.linear(), data)
                values.append(np.asarray(jax.lax.map(loglik, betas.astype(dtype))))
        found.append({"rows": rows, "error": abs(values[0] - values[1]).max()})
    show(found)


def samplers() -> None:
    """Least effective draws a second in a logistic regression on 500 rows."""
    warnings.simplefilter("ignore", jaxel.ConvergenceWarning)
    found, rng = [], np.random.default_rng(0)
    for size in (20, 40):
        x = rng.normal(size=(500, size - 1))
        y, row = 1.0 * (rng.random(500) < expit(x.sum(axis=1) / size**0.5)), {"size": size}
        for sampler in ("independence", "hamiltonian"):

            def run(
                x: np.ndarray = x, y: np.ndarray = y, sampler: str = sampler, **more: int
            ) -> np.ndarray:
                return jaxel.regression(x, y, link="logit", sampler=sampler, **more).draws

            run(draws=8, warmup=1)
            seconds, draws = timed(lambda: run(draws=1500))
            row[sampler] = least_ess(draws) / seconds
        found.append(row)
    show(found)


if __name__ == "__main__":
    main({"variational": variational, "precision": precision, "samplers": samplers})
