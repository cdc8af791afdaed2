"""Pictures of a likelihood itself: its surface over two parameters, and its EL weights."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxel.kernels._target import Target, flat_prior
from jaxel.results.plots._style import COLOUR_MAP, COLOURS, DATA_COLOUR, new_axes, plain
from jaxel.runtime._placement import chunk_size, map_chains
from jaxel.runtime.compiling._functions import as_pytree, for_values

# Contours, from the top: close together where the mass is.
LEVELS = -32, -16, -8, -4, -2, -1, -0.5, 0
# Weights this close to 1/n are equal but for rounding.
EQUAL = 1e-4


def plot_surface(
    logdensity_fn: Callable, x: Any, y: Any, *, labels: tuple[str, str] = ("x", "y"), ax: Any = None
) -> Any:
    """Contours of a log density over a grid, with a line where its support ends.

    It is evaluated at JAX's present precision. Returns the matplotlib axes.

    Args:
        logdensity_fn: A function of an array of two entries, such as `log_likelihood` returns.
        x: The grid of the first entry.
        y: The grid of the second.
        labels: The names of the two.
        ax: Axes to draw on.

    Examples:
        >>> import numpy as np, jaxel
        >>> rows = np.random.default_rng(0).normal(size=(10, 2))
        >>> loglik = jaxel.log_likelihood(jaxel.equations.mean(), rows)
        >>> grid = np.linspace(-2, 2, 40)
        >>> jaxel.plots.surface(loglik, grid, grid, labels=("a", "b")).get_xlabel()
        'a'
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or y.ndim != 1 or min(x.size, y.size) < 2:
        raise ValueError("`x` and `y` are grids: pass two vectors, such as np.linspace(0, 1, 100).")
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    target = Target(for_values(logdensity_fn, points[0]), as_pytree(flat_prior))
    values = map_chains(_evaluate, target, points, chunk_size(len(points), target.entries))
    values = np.ma.masked_invalid(values.reshape(len(y), len(x)))
    if not values.count():
        raise ValueError("No point of the grid is inside the support: centre it on the estimate.")

    ax, levels = new_axes(ax), np.array(LEVELS)
    from matplotlib.colors import BoundaryNorm

    norm = BoundaryNorm(levels, 256, extend="min")
    filled = ax.contourf(
        x, y, values - values.max(), levels, cmap=COLOUR_MAP, norm=norm, extend="min"
    )
    ax.figure.colorbar(filled, ax=ax, label="log density, from its top", format="{x:g}")
    if values.count() < values.size:
        ax.contour(x, y, np.ma.getmaskarray(values), [0.5], colors=[COLOURS[1]], linewidths=1.5)
        ax.plot([], [], color=COLOURS[1], label="edge of the support")
        ax.legend(loc="upper right")
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    return ax


def _evaluate(target: Callable, points: Array) -> Array:
    return jax.vmap(target)(points)


def plot_weights(weights: Any, x: Any = None, *, ax: Any = None) -> Any:
    """Each row's EL weight as a multiple of `1/n`, with the lightest and heaviest rows numbered.

    A weight far below 1 marks a row that contradicts the equations, and one far above a row
    without which they would hold less well. Returns the matplotlib axes.

    Args:
        weights: EL weights, such as a solution's or a result's `.weights`.
        x: A value for each row, to plot against. By default the row's number.
        ax: Axes to draw on.

    Examples:
        >>> import numpy as np, jaxel
        >>> x = np.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> jaxel.plots.weights(jaxel.solve(x - 3.0).weights, x).get_ylabel()
        'EL weight × n'
    """
    weights = np.asarray(weights, float)
    places = np.arange(weights.size) if x is None else np.asarray(x)
    if weights.ndim != 1 or places.shape != weights.shape or not (weights > 0).any():
        raise ValueError(
            "Pass the positive weights of one converged solve, and one `x` for each. Outside the "
            "support the weights are all zero."
        )
    ax, rows = new_axes(ax), np.flatnonzero(weights > 0)
    relative = weights * len(rows)
    ax.axhline(1, color=DATA_COLOUR, lw=0.8)
    ax.scatter(places[rows], relative[rows], s=14, color=COLOURS[0], lw=0)
    if np.ptp(relative[rows]) < EQUAL:
        ax.set_ylim(0, 2)
    else:
        for row in rows[np.argsort(relative[rows])[[0, -1]]]:
            place = places[row], relative[row]
            ax.annotate(str(row), place, (4, 3), textcoords="offset points", color=COLOURS[1])
    ax.set(xlabel="row" if x is None else getattr(x, "name", None) or "x", ylabel="EL weight × n")
    return ax
