"""Pictures of a quantile regression."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxel.results._plot_style import (
    COLOURS,
    DATA_COLOUR,
    legend_below,
    new_axes,
    one_panel_each,
    plain,
)

if TYPE_CHECKING:
    from jaxel.analysis.quantiles._result import QuantileRegression

# More points than these hide one another, and more vertices add nothing to a line.
MAX_POINTS = 5000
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
    bands = result._bands(result.X[vertices], offset, level)
    for place, colour in zip(np.argsort(-result.taus), cycle(COLOURS), strict=False):
        mean, lower, upper = bands[:, place].T
        ax.fill_between(x[vertices], lower, upper, color=colour, alpha=0.2, lw=0)
        ax.plot(x[vertices], mean, color=colour, label=f"τ = {result.taus[place]:g}")
    ax.set(xlabel=plain(name), ylabel=plain(result.response))
    ax.legend(frameon=False, title=f"mean and {100 * level:g}% band", alignment="left")
    return ax


def plot_coefficients(summary: pd.DataFrame, response: str, level: float, axes: Any) -> np.ndarray:
    terms = summary.index.unique("term")
    axes = one_panel_each(len(terms), axes)
    for ax, term in zip(axes, terms, strict=True):
        rows = summary.xs(term, level="term").sort_index()
        label = f"mean, {100 * level:g}% interval"
        ax.vlines(rows.index, rows["lower"], rows["upper"], color=COLOURS[0])
        ax.fill_between(
            rows.index, rows["lower"], rows["upper"], color=COLOURS[0], alpha=0.15, lw=0
        )
        ax.plot(rows.index, rows["mean"], "o-", color=COLOURS[0], label=label)
        ax.plot(rows.index, rows["estimate"], "x", color=COLOURS[1], label="classical fit")
        ax.set(xlabel="τ", xlim=(0, 1), title=plain(term))
    axes[0].set_ylabel(f"coefficient for {plain(response)}")
    legend_below(axes[0])
    return axes


def _evenly(order: np.ndarray, most: int) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
