"""Posteriors by quadrature and by importance sampling, in NumPy alone."""

import itertools

import numpy as np
from scipy import special, stats

from answers.likelihood import log_ratios
from answers.monte_carlo import grid_expectation, z_score

X = np.array([1.0, 2.0, 3.0, 4.0, 10.0])


def midpoints(low, high, cells):
    return low + (high - low) * (np.arange(cells) + 0.5) / cells


def tempered(log_ratios, temperature):
    is_inside = np.isfinite(log_ratios)
    return np.where(is_inside, temperature * np.where(is_inside, log_ratios, 0), -np.inf)


def mean_posterior(x=X, prior=stats.norm(0, 100), temperature=1):  # noqa: B008
    """The first two moments of a mean's posterior, and its log evidence."""
    mu = midpoints(x.min(), x.max(), 4000)
    logdensity = tempered(log_ratios((x - mu[:, None])[..., None]), temperature) + prior.logpdf(mu)
    moments = [grid_expectation(logdensity, mu**power) for power in (1, 2)]
    return moments, special.logsumexp(logdensity) + np.log(mu[1] - mu[0])


def plane_posterior(moments, logprior, first, second, temperature=1):
    """The `features` of two parameters, whose grids have a trailing axis for the rows."""
    a, b = np.meshgrid(first, second)
    G = np.stack(np.broadcast_arrays(*moments(a[..., None], b[..., None])), axis=-1)
    logdensity = tempered(log_ratios(G), temperature) + logprior(a, b)
    return [grid_expectation(logdensity, values) for values in features(a, b)]


def mean_variance_posterior(x, logprior, temperature=1):
    return plane_posterior(
        lambda mu, var: (x - mu, (x - mu) ** 2 - var),
        logprior,
        midpoints(x.min(), x.max(), 140),
        midpoints(0, np.ptp(x) ** 2 / 4, 140),
        temperature,
    )


def features(a, b):
    return a, a**2, b, b**2, a * b


def worst_z(values, exact):
    return max(abs(z_score(*pair)) for pair in zip(values, exact, strict=True))


def model_posterior(x, y, link="identity", intercept=False, draws=12_000, tau=None, temperature=1):
    """Each model's probability under the paper's priors, in `itertools.product`'s order, and the
    largest standard error. With an intercept, the variance's prior is 1 / variance. The link
    "quantile" has the level `tau`."""
    rng, (rows, candidates) = np.random.default_rng(1), x.shape
    z = np.c_[np.ones(rows), x]
    inverse = {"identity": lambda eta: eta, "logit": special.expit, "log": np.exp}.get(link)
    evidence, variances = [], []
    for included in itertools.product([False, True], repeat=candidates):
        design, size = z[:, [intercept, *included]], sum(included)

        def weigh(points, design=design, size=size):
            beta = points[:, : design.shape[1]]
            fitted = np.clip(beta @ design.T, -30, 30)
            residuals = (y < fitted) - tau if link == "quantile" else y - inverse(fitted)
            G = residuals[..., None] * z
            norm = np.abs(beta[:, int(intercept) :]).sum(axis=1)
            value = special.betaln(2 + size, 7 + candidates - size) + special.gammaln(5 + size)
            value = value - size * np.log(2) - (5 + size) * np.log(5 + norm)
            if link == "identity":
                log_variance = np.clip(points[:, -1], -30, 30)
                variance = np.exp(log_variance)
                G = np.concatenate([G, (residuals**2 - variance[:, None])[..., None]], axis=-1)
                if not intercept:
                    value = value - 0.1 * log_variance - 0.1 / variance
            return value + temperature * log_ratios(G, iterations=30)

        dimensions = design.shape[1] + (link == "identity")
        mean, spread = np.zeros(dimensions), 0.2 * np.eye(dimensions)
        for count in (1500, 1500, draws):
            proposal = stats.multivariate_t(mean, spread, df=4, seed=rng)
            points = proposal.rvs(count).reshape(count, dimensions)
            weights = np.exp(weigh(points) - proposal.logpdf(points))
            if count < draws and np.count_nonzero(weights) > 50:
                mean = np.average(points, axis=0, weights=weights)
                spread = np.atleast_2d(np.cov(points.T, aweights=weights**0.7))
        evidence.append(weights.mean())
        variances.append(weights.var() / draws)
    total = np.sum(evidence)
    return np.array(evidence) / total, np.sqrt(np.max(variances)) / total


def model_indicators(included):
    """For each model in `itertools.product`'s order, where the draws are in it."""
    models = itertools.product([False, True], repeat=included.shape[-1])
    return [(included == model).all(axis=-1) for model in models]


def worst_model_z(included, exact, error=0.0):
    """The largest miss of a model's probability, in its and the answer's combined errors."""
    shares = np.array([each.mean(axis=1) for each in model_indicators(included)])
    own = shares.std(axis=1, ddof=1) / np.sqrt(shares.shape[1])
    return np.max(np.abs(shares.mean(axis=1) - exact) / np.hypot(own, max(error, 1e-9)))
