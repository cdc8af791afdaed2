"""Modes and profiles by SciPy's general optimisers, and derivatives by differences."""

import numpy as np
from scipy import optimize


def log_ratio(G, counts):
    """With counts, for a matrix of full rank whose hull holds zero well inside."""
    multiplier = np.zeros(G.shape[1])
    for _ in range(200):
        scaled = G / (1 + G @ multiplier)[:, None]
        slope = counts @ scaled
        step = np.linalg.solve((scaled.T * counts) @ scaled, slope)
        multiplier += step / (1 + np.sqrt(abs(slope @ step)))
        if slope @ step < 1e-24:
            return -counts @ np.log1p(G @ multiplier)
    raise AssertionError("the plain solve did not converge")


def expansion(function, point, step):
    """The slope and the Hessian, by central differences extrapolated to a step of zero."""

    def plain(step):
        axes = step * np.eye(len(point))
        slope = [function(point + a) - function(point - a) for a in axes]
        bend = [
            [
                function(point + a + b)
                + function(point - a - b)
                - function(point + a - b)
                - function(point - a + b)
                for a in axes
            ]
            for b in axes
        ]
        return np.array(slope) / (2 * step), np.array(bend) / (4 * step**2)

    return [
        (4 * fine - rough) / 3 for fine, rough in zip(plain(step / 2), plain(step), strict=True)
    ]


def mode(function, start, step=2e-3):
    """A maximum near `start`, and the Hessian there."""
    point = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead").x
    for _ in range(3):
        slope, hessian = expansion(function, point, step)
        point = point - np.linalg.solve(hessian, slope)
    return point, hessian


def change(function, step=1e-3):
    """The derivative at zero of a function of one number."""
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)
