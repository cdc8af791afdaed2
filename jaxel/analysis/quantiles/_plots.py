"""Pictures of a quantile regression."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxel.results.plots._style import (
    COLOURS,
    DATA_COLOUR,
    legend_below,
    new_axes,
    one_panel_each,
    plain,
    plot_levels,
)

if TYPE_CHECKING:
    from jaxel.analysis.quantiles._result import QuantileRegression

# More points than these hide one another, and more vertices add nothing to a line.
MAX_POINTS = 5000
MAX_VERTICES = 200
# Up to this many levels each get a bar; more would hide the band.
FEW_LEVELS = 7
# Characters that fit above a panel.
TITLE_WIDTH = 32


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


def plot_coefficients(
    result: "QuantileRegression",
    terms: list[str],
    level: float,
    simultaneous: bool,
    least_squares: bool,
    axes: Any,
) -> np.ndarray:
    if least_squares and result.least_squares is None:
        raise ValueError(
            "This result holds no least-squares fit. Leave that line out, or fit again."
        )
    summary = result.summary(level)
    wider = result.summary(level, simultaneous=True) if simultaneous else None
    centre, percent = "median" if "median" in summary else "mean", f"{100 * level:g}%"
    axes, is_few = one_panel_each(len(terms), axes), len(result.taus) <= FEW_LEVELS
    for ax, term in zip(axes, terms, strict=True):
        rows = summary.xs(term, level="term").sort_index()
        taus, ends, size = rows.index, (rows["lower"], rows["upper"]), 6 if is_few else 3
        ax.plot(taus, rows[centre], "o-", ms=size, color=COLOURS[0], label=f"posterior {centre}")
        ax.fill_between(taus, *ends, color=COLOURS[0], alpha=0.2, lw=0, label=f"{percent} interval")
        if is_few:
            ax.vlines(taus, *ends, color=COLOURS[0])
        ax.plot(taus, rows["estimate"], "x", ms=size, color=COLOURS[1], label="classical fit")
        if wider is not None:
            band = wider.xs(term, level="term").sort_index()
            for end, label in (("lower", f"{percent} simultaneous band"), ("upper", None)):
                ax.plot(taus, band[end], ":", lw=1, color=COLOURS[0], label=label)
        if least_squares and term in result.encoder.columns:
            fitted = np.asarray(result.least_squares)[result.terms.index(term)]
            ax.axhline(fitted, ls="--", lw=1, color=COLOURS[2], label="least squares")
        if np.prod(ax.get_ylim()) < 0:
            ax.axhline(0, lw=0.6, color=DATA_COLOUR, zorder=0)
        ax.set(xlabel="τ", xlim=(0, 1))
        ax.set_title(plain(textwrap.fill(term, TITLE_WIDTH)), fontsize="medium")
        ax.locator_params(nbins=5)
    axes[0].set_ylabel(f"coefficient for {plain(result.response)}")
    legend_below(axes[0])
    return axes


def _evenly(order: np.ndarray, most: int) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
