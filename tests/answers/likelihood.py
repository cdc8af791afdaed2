"""Empirical likelihood by other means: a linear programme, high precision, and plain NumPy."""

import mpmath
import numpy as np
from scipy.optimize import linprog


def interior_margin(G):
    """The largest t such that weights of at least t / n meet the equations; -1 if none do.

    It is positive exactly where the likelihood is.
    """
    G = np.asarray(G, float).reshape(len(G), -1)
    rows = len(G)
    # The weights are t / n + s, with s >= 0.
    constraints = np.vstack([np.c_[G.T, G.mean(axis=0)], np.ones(rows + 1)])
    found = linprog(
        np.r_[np.zeros(rows), -1], A_eq=constraints, b_eq=np.r_[np.zeros(G.shape[1]), 1]
    )
    return -found.fun if found.status == 0 else -1.0


def precise_solve(G, counts=None):
    """Log ratio and weights of a feasible problem of full rank, at 60 digits."""
    G = np.asarray(G, float).reshape(len(G), -1)
    with mpmath.workdps(60):
        rows = np.array([[mpmath.mpf(x) for x in row] for row in G])
        counts = np.array(
            [mpmath.mpf(float(c)) for c in (np.ones(len(G)) if counts is None else counts)]
        )
        shifted = np.array([mpmath.mpf(1)] * len(G))

        def dual(shifted):
            return sum(c * mpmath.log(s) for c, s in zip(counts, shifted, strict=True))

        for _ in range(500):
            gradient = (counts / shifted) @ rows
            hessian = (rows.T * (counts / shifted**2)) @ rows
            step = mpmath.lu_solve(mpmath.matrix(hessian.tolist()), mpmath.matrix(list(gradient)))
            change = rows @ np.array(list(step))
            if (counts / shifted) @ change < 1e-40:
                return float(-dual(shifted)), (counts / shifted / counts.sum()).astype(float)
            while min(shifted + change) <= 0 or dual(shifted + change) < dual(shifted):
                change = change / 2
            shifted = shifted + change
    raise AssertionError("the high-precision solve did not converge")


def log_ratios(G, iterations=60):
    """Log ratios of a batch shaped (..., rows, equations) of full rank; -inf outside the hull.

    Newton's method with Nesterov's damping, for quadrature: points too near the hull's edge to
    converge have no mass.
    """
    G = np.asarray(G, float)
    flat = G.reshape(-1, *G.shape[-2:])
    shifted, result = np.ones(flat.shape[:2]), np.full(len(flat), -np.inf)
    active = np.arange(len(flat))
    for _ in range(iterations):
        scaled = flat[active] / shifted[active, :, None]
        gradient, hessian = scaled.sum(axis=1), scaled.mT @ scaled
        ridge = 1e-13 * np.trace(hessian, axis1=1, axis2=2)[:, None, None] * np.eye(G.shape[-1])
        step = np.linalg.solve(hessian + ridge, gradient[..., None])
        decrement = np.sqrt(np.abs((gradient * step[..., 0]).sum(axis=1)))
        change = (flat[active] @ step)[..., 0]
        shifted[active] += change / (1 + decrement[:, None])
        is_done = (decrement < 1e-7) & (np.abs((1 / shifted[active]).mean(axis=1) - 1) < 1e-6)
        result[active[is_done]] = -np.log(shifted[active[is_done]]).sum(axis=1)
        active = active[(decrement >= 1e-7) & (change.min(axis=1) < 0)]
        if not len(active):
            break
    return result.reshape(G.shape[:-2])


def quantile_fit(x, y, tau, weights):
    """Weighted quantile regression, by HiGHS."""
    rows, terms = x.shape
    found = linprog(
        np.r_[np.zeros(terms), tau * weights, (1 - tau) * weights],
        A_eq=np.c_[x, np.eye(rows), -np.eye(rows)],
        b_eq=y,
        bounds=[(None, None)] * terms + [(0, None)] * (2 * rows),
    )
    return found.x[:terms]
