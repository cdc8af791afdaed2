import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import midpoints
from scipy.stats import norm

import jaxel


def areas(x, codes):
    level = numpyro.sample("level", dist.Normal(0, 10))
    with numpyro.plate("areas", codes.max() + 1):
        means = numpyro.sample("means", dist.Normal(level, 0.5))
    jaxel.numpyro.factor("el", lambda row, mu: row - mu, x, means, groups=codes)


@pytest.mark.slow
def test_a_small_area_model_matches_quadrature():
    codes = np.array([0, 1, 3]).repeat([8, 15, 11])  # area 2 has no rows
    x = 5 + 0.3 * codes + np.random.default_rng(0).normal(size=len(codes))
    kernel = numpyro.infer.NUTS(areas, init_strategy=jaxel.numpyro.init_to_support(areas, x, codes))
    run = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=6400, progress_bar=False)
    run.run(jax.random.key(0), x, codes)
    draws = run.get_samples(group_by_chain=True)

    grid = midpoints(2, 9, 700)
    ratios = [np.exp(log_ratios((x[codes == g] - grid[:, None])[..., None])) for g in (0, 1, 3)]
    joint = np.array(ratios)[:, None] * norm.pdf(grid, grid[:, None], 0.5)
    posterior = norm.pdf(grid, 0, 10) * joint.sum(axis=-1).prod(axis=0)
    means = joint @ grid / joint.sum(axis=-1)
    exact = np.average([grid, means[0], means[1], grid, means[2]], axis=1, weights=posterior)
    for values, wanted in zip(
        [draws["level"], *np.moveaxis(draws["means"], -1, 0)], exact, strict=True
    ):
        assert abs(z_score(values, wanted)) < LIMIT


def test_a_group_with_no_support_is_the_named_cause():
    codes = np.arange(3).repeat(6)
    x = np.where(codes == 1, 0.3, np.cos(np.arange(18)))

    def spread(x):
        means = numpyro.sample("means", dist.Normal(0, 1).expand([3]))
        jaxel.numpyro.factor("el", lambda x, mu: (x - mu) ** 2 + x - 0.2, x, means, groups=codes)

    with pytest.raises(ValueError, match="Every group must meet them"):
        jaxel.numpyro.init_to_support(spread, x)
