"""Adaptive quadrature of one parameter's marginal posterior, however far apart its parts lie."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

# Cells are cut in three while they hold more than this share, or might beside a steep change.
HEAVY, STEEP = 0.01, 3e-4
ROUNDS = 14


class Marginal(NamedTuple):
    edges: np.ndarray
    masses: np.ndarray

    @property
    def mean(self):
        return self.masses @ (self.edges[1:] + self.edges[:-1]) / 2

    def quantile(self, levels):
        return np.interp(levels, np.append(0, self.masses.cumsum()), self.edges)


def marginal(logdensity, knots):
    """The midpoint rule, from cells between `knots`, which must come near every part."""
    edges = np.unique(knots)
    values = logdensity((edges[1:] + edges[:-1]) / 2)
    for _ in range(ROUNDS):
        widths, heights = np.diff(edges), np.exp(values - values.max())
        beside = np.pad(heights, 1, "edge")
        change = np.maximum(np.abs(beside[2:] - heights), np.abs(beside[:-2] - heights))
        total = widths @ heights
        is_cut = (widths * heights > HEAVY * total) | (widths * change > STEEP * total)
        if not is_cut.any():
            break
        left, width = edges[:-1][is_cut], widths[is_cut]
        added = np.concatenate([left + width / 6, left + 5 * width / 6])
        order = np.argsort(np.append(edges[:-1] + widths / 2, added))
        values = np.append(values, logdensity(added))[order]
        edges = np.sort(np.concatenate([edges, left + width / 3, left + 2 * width / 3]))
    masses = np.diff(edges) * np.exp(values - values.max())
    return Marginal(edges, masses / masses.sum())


def about(centres, smallest, largest, ratio=1.6):
    """Knots at geometrically growing distances on both sides of each centre."""
    distances = smallest * ratio ** np.arange(np.log(largest / smallest) / np.log(ratio) + 1)
    return np.add.outer(centres, np.concatenate([-distances, [0], distances])).ravel()


def quantile_log_ratio(y, tau, points):
    """Rows below a point share the weight tau equally, and the others the rest."""
    rows, below = len(y), np.searchsorted(np.sort(y), points)
    value = xlogy(below, rows * tau) - xlogy(below, below)
    value += xlogy(rows - below, rows * (1 - tau)) - xlogy(rows - below, rows - below)
    return np.where((below > 0) & (below < rows), value, -np.inf)
