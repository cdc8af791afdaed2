"""The picture of a quantile regression's fitted lines."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel.results.plots._style import DATA_COLOUR, new_axes, plain, plot_levels

if TYPE_CHECKING:
    from jaxel.analysis.quantiles._result import QuantileRegression

# The plot of lines shows at most this many rows, since more would hide one another.
MAX_POINTS = 5000
# A fitted line has at most this many vertices.
MAX_VERTICES = 200


def plot_lines(
    result: "QuantileRegression", predictor: tuple[str, np.ndarray], level: float, ax: Any
) -> Any:
    name, x = predictor
    ax, order = new_axes(ax), np.argsort(x)
    shown = _evenly(order, MAX_POINTS)
    label = None if len(shown) == len(x) else f"{len(shown):,} of {len(x):,} rows"
    ax.scatter(x[shown], result.y[shown], s=9, color=DATA_COLOUR, alpha=0.6, lw=0, label=label)

    grid = np.searchsorted(x[order], np.linspace(x.min(), x.max(), MAX_VERTICES))
    vertices = order[np.unique(grid.clip(max=len(x) - 1))]
    offset = None if result.offset is None else result.offset[vertices]
    plot_levels(ax, x[vertices], result.taus, result._bands(result.X[vertices], offset, level))
    ax.set(xlabel=plain(name), ylabel=plain(result.response))
    title = f"mean and {100 * level:g}% band"
    ax.legend(*ax.get_legend_handles_labels(), frameon=False, title=title, alignment="left")
    return ax


def _evenly(order: np.ndarray, most: int) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
