"""What all plots share: colours, plain-text labels, and a place to draw."""

import math
from typing import Any

import numpy as np

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# The grey of rows and of reference lines.
DATA_COLOUR = "#8C8C8C"
# The colours of a surface's contours.
COLOUR_MAP = "cividis"
# The colours of more quantile levels than the palette has.
LEVEL_MAP = "viridis"
# The panels in one row of a figure.
PANELS_ACROSS = 3
# Beyond this many panels, one more goes across and each is smaller.
MANY_PANELS = 9
# The most labels that fit along an axis when they stand upright.
MOST_LABELLED = 50
# The most characters that fit along an axis when its labels lie flat.
FLAT_CHARACTERS = 60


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
        width, height = (3.4, 2.7) if count <= MANY_PANELS else (2.9, 2.2)
        across += count > MANY_PANELS
        down = math.ceil(count / across)
        axes = new_panels(down, across, (max(width * across, 4.8), height * down + 0.3)).ravel()
        for spare in axes[count:]:
            spare.remove()
    axes = np.ravel(axes)[:count]
    if len(axes) < count:
        raise ValueError(f"There are {count} panels and {len(axes)} axes: pass one for each.")
    return axes


def plot_levels(
    ax: Any, x: Any, taus: np.ndarray, bands: np.ndarray, as_points: bool = False
) -> None:
    """A curve for each quantile level, from (row, level, 3) centres, lower ends and upper ends.

    A few levels get distinct colours and a legend, and more get a colour scale.
    """
    from matplotlib import cm, colors

    scale, is_few = cm.ScalarMappable(colors.Normalize(0, 1), LEVEL_MAP), len(taus) <= len(COLOURS)
    for rank, place in enumerate(np.argsort(-taus)):
        colour = COLOURS[rank] if is_few else scale.to_rgba(taus[place])
        label = f"τ = {taus[place]:g}" if is_few else None
        plot_band(ax, x, bands[:, place], as_points, 0.2 if is_few else 0.08, colour, label)
    if not is_few:
        ax.figure.colorbar(scale, ax=ax, label="τ")


def plot_band(
    ax: Any,
    x: Any,
    band: np.ndarray,
    as_points: bool,
    alpha: float = 0.2,
    colour: Any = COLOURS[0],
    label: str | None = None,
) -> None:
    """From (row, 3) centres, lower ends and upper ends: a curve, or points with bars."""
    centre, lower, upper = band.T
    ax.plot(x, centre, "o" if as_points else "-", color=colour, label=label)
    if as_points:
        ax.vlines(x, lower, upper, color=colour)
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=alpha, lw=0)


def label_places(ax: Any, places: Any, labels: Any) -> None:
    """Name places on the x axis so that no labels overlap: upright, or only some, if need be."""
    step = math.ceil(len(places) / MOST_LABELLED)
    texts = [*map(plain, labels[::step])]
    ax.set_xticks(places[::step], texts)
    if len(texts) * (max(map(len, texts)) + 1) > FLAT_CHARACTERS:
        ax.tick_params("x", labelrotation=90, labelsize="x-small")


def legend_below(ax: Any) -> None:
    """One legend for the whole figure, from the labels in `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    place = "outside lower center" if ax.figure.get_constrained_layout() else "lower center"
    ax.figure.legend(
        handles,
        labels,
        loc=place,
        ncols=min(len(labels), int(ax.figure.get_figwidth() / 2.2) + 1),
        frameon=False,
    )
