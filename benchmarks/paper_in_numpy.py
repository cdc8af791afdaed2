"""The paper's two-step sampler for its quantile study, as one chain in plain NumPy and SciPy."""

import time

import numpy as np
from scipy import optimize, stats

from jaxel.__main__ import TAUS


def solve(G: np.ndarray) -> tuple[float, np.ndarray]:
    shifted = np.ones(len(G))
    for _ in range(50):
        scaled = G / shifted[:, None]
        step = np.linalg.lstsq(scaled.T @ scaled, scaled.sum(axis=0))[0]
        if (decrement := scaled.sum(axis=0) @ step) < 1e-12:
            return -np.log(shifted).sum(), 1 / shifted
        shifted += G @ step / (1 + decrement**0.5 if decrement > 0.1 else 1)
    return -np.inf, np.ones(len(G))


def weighted_fit(x: np.ndarray, y: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """By the dual linear programme, which has only one constraint a term."""
    bounds = np.outer(weights, [tau - 1, tau])
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).eqlin.marginals


def seconds_a_step(
    x: np.ndarray,
    y: np.ndarray,
    start: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    alpha: float,
    steps: int = 500,
) -> float:
    rng, noise = np.random.default_rng(0), stats.gennorm(alpha, scale=alpha ** (1 / alpha))

    def moments(beta: np.ndarray) -> np.ndarray:
        return np.hstack([((y < x @ b) - t)[:, None] * x for b, t in zip(beta, TAUS, strict=False)])

    def centre(beta1: np.ndarray) -> np.ndarray:
        weights = solve(moments(beta1[None]))[1]
        return np.concatenate([weighted_fit(x, y, weights, tau) for tau in TAUS[1:]])

    def log_weight(beta: np.ndarray, offset: np.ndarray) -> float:
        """The log posterior less the second proposal's log density."""
        prior = -np.sum((beta / 100) ** 2) / 2
        return solve(moments(beta))[0] + prior + np.sum(np.abs(offset) ** alpha) / alpha

    beta = start
    current = log_weight(beta, np.linalg.solve(second, beta[1:].ravel() - centre(beta[0])))
    started = time.perf_counter()
    for offsets in noise.rvs((steps, 6), random_state=rng):
        beta1 = beta[0] + first @ offsets[:2]
        proposed = np.append(beta1, centre(beta1) + second @ offsets[2:]).reshape(3, 2)
        if np.log(rng.random()) < (weight := log_weight(proposed, offsets[2:])) - current:
            beta, current = proposed, weight
    return (time.perf_counter() - started) / steps
