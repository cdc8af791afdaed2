"""Quantile moments' Hessian from their bins, against the plain sum over rows."""

import jax
import numpy as np
import pytest
from answers.likelihood import log_ratios
from scipy.stats import norm

from jaxel import Status, equations
from jaxel.likelihood._likelihood import build_likelihood, dual_at, padded, problem_at
from jaxel.likelihood.dual._families import EL
from jaxel.likelihood.dual._normal_equations import CROSSED_ROWS, bins_of, normal_equations

TAUS = np.array([0.5, 0.1, 0.9, 0.52, 0.3, 0.7])  # in no order


@pytest.mark.parametrize("rows", [5001, 8300])  # the second is summed in slabs
def test_bins_give_the_plain_hessian_and_log_ratio_however_the_lines_cross(rows):
    rng = np.random.default_rng(0)
    x, y = np.c_[np.ones(rows), rng.normal(size=(rows, 4))], rng.normal(size=rows)
    counts, weights = rng.integers(0, 3, rows), rng.uniform(0.5, 2, rows)
    betas = np.zeros((4, 6, 5))
    betas[:, :, 0], betas[:, 3, 1] = norm.ppf(TAUS), [0, 0.04, 0.3, np.nan]
    likelihood = padded(
        build_likelihood(equations.quantile(TAUS), (x, y), counts=counts, survey_weights=weights)
    )

    @jax.jit
    def found(likelihood, betas):
        def one(beta):
            matrix, counts = problem_at(likelihood, beta)
            system = normal_equations(matrix, counts, EL)(0 * counts)
            return (bins_of(matrix).number < 0).sum(), system, dual_at(likelihood, beta)

        return jax.vmap(one)(betas)

    crossed, system, dual = jax.device_get(found(likelihood, betas))
    assert 0 == crossed[0] < crossed[1] < CROSSED_ROWS < crossed[2]
    assert dual.status[3] == Status.NONFINITE
    residuals = ((betas[:3] @ x.T > y) - TAUS[:, None]) * weights
    G = (residuals.mT[..., None] * x[:, None]).reshape(3, rows, -1).repeat(counts, axis=1)
    hessian = G.mT @ G
    unit = hessian[0, 0, 0] / system[0, 0, 0]  # survey weights may be rescaled
    np.testing.assert_allclose(unit * system[:3, :, :-1], hessian, atol=1e-9)
    np.testing.assert_allclose(dual.log_ratio[:3], log_ratios(G, 400), atol=1e-8)
