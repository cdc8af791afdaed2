"""A likelihood or posterior of two parameters, with the edge of its support."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxel.inference._density import Target
from jaxel.kernels._algorithm import flat_prior
from jaxel.results.plots._style import COLOUR_MAP, COLOURS, new_axes, plain
from jaxel.runtime._placement import chunk_size, map_chains
from jaxel.runtime.compiling._functions import as_pytree, for_values

# Contours, from the top: close together where the mass is.
LEVELS = -32, -16, -8, -4, -2, -1, -0.5, 0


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
