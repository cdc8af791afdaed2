"""What all plots share: colours, plain-text labels, and a place to draw."""

import math
from typing import Any

import numpy as np

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA_COLOUR = "#8C8C8C"
COLOUR_MAP = "cividis"
PANELS_ACROSS = 3


def plain(name: object) -> str:
    """A name as a label that matplotlib shows as it is, never as mathematics."""
    text = str(name).replace("$", r"\$")
    # A legend leaves out labels that begin with an underscore.
    return f" {text}" if text.startswith("_") else text


def new_axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """`ax`, or the axes of a new figure."""
    return new_panels(1, 1, size)[0, 0] if ax is None else ax


def new_panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """A new figure's axes, as a two-dimensional array."""
    from matplotlib import pyplot

    _, panels = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for ax in panels.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return panels


def one_panel_each(count: int, axes: Any = None) -> np.ndarray:
    """`count` axes: those given, or a new figure's."""
    if axes is None:
        across = 2 if count == 4 else min(count, PANELS_ACROSS)
        down = math.ceil(count / across)
        axes = new_panels(down, across, (max(3.4 * across, 4.8), 2.7 * down + 0.3)).ravel()
        for spare in axes[count:]:
            spare.remove()
    axes = np.ravel(axes)[:count]
    if len(axes) < count:
        raise ValueError(f"There are {count} panels and {len(axes)} axes: pass one for each.")
    return axes


def legend_below(ax: Any) -> None:
    """One legend for the whole figure, from the labels in `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    place = "outside lower center" if ax.figure.get_constrained_layout() else "lower center"
    ax.figure.legend(handles, labels, loc=place, ncols=len(labels), frameon=False)
