"""The caterpillar plot of the groups' effects."""

from typing import Any

import numpy as np

from jaxel.results.groups._groups import Factor
from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes, plain

# A caterpillar plot labels its groups if it has at most this many.
MOST_LABELLED = 70
# A caterpillar plot draws at most this many groups, evenly spread over the ranks.
MOST_DRAWN = 400


def plot_caterpillar(
    factor: Factor, band: np.ndarray, unpooled: np.ndarray, title: str, level: float, ax: Any
) -> Any:
    """`band` holds each group's centre, lower end and upper end."""
    ranks = np.linspace(0, len(band) - 1, min(len(band), MOST_DRAWN)).round().astype(int)
    order, ax = np.argsort(band[:, 0], kind="stable")[ranks], new_axes(ax, (8.0, 4.4))
    (centre, lower, upper), unshrunk, x = band[order].T, unpooled[order], ranks + 1
    size = 4 if len(order) <= MOST_LABELLED else 2
    ax.axhline(0, color="black", lw=0.6)
    ax.vlines(x, centre, unshrunk, color=DATA_COLOUR, lw=0.6, ls=":")
    ax.plot(x, unshrunk, "o", color=DATA_COLOUR, mfc="none", ms=size, label="own rows alone")
    ax.vlines(x, lower, upper, color=COLOURS[0], alpha=0.6, label=f"{100 * level:g}% interval")
    ax.plot(x, centre, "o", color=COLOURS[0], ms=size, label="pooled")
    if len(order) <= MOST_LABELLED:
        ax.set_xticks(x, [*map(plain, factor.index[order])], rotation=90, fontsize="x-small")
    ax.set(xlabel=f"{plain(factor.name)}, in order of the pooled effect", ylabel=plain(title))
    ax.legend(frameon=False)
    return ax
