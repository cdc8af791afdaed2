"""Pictures of selections: one regression's models, and a network."""

from typing import Any

import numpy as np
import pandas as pd

from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes, new_panels, plain

# The plot of models shows at most this many terms.
MAX_TERMS = 40
# The probabilities in a network's legend.
LEGEND = 0.25, 0.5, 1.0
# How far a network's edges curve, as a share of their length.
BOW = 0.4
# A network's figure is this many inches wide for each node, so that labels do not overlap.
INCHES_A_NODE = 0.32


def plot_selection(inclusion: pd.Series, models: pd.DataFrame, axes: Any) -> np.ndarray:
    shown = inclusion.sort_values(ascending=False, kind="stable").iloc[:MAX_TERMS]
    if axes is None:
        size = 4.0 + 0.45 * max(len(models), 6), 1.3 + 0.24 * max(len(shown), 5)
        axes = new_panels(1, 2, size, sharey=True, width_ratios=[2, 3])
    if np.size(axes) != 2:
        raise ValueError("This plot has two panels: pass two axes.")
    bars, grid = axes = np.ravel(axes)
    places, limits = np.arange(len(shown)), (len(shown) - 0.5, -0.5)
    bars.barh(places, shown, color=COLOURS[0])
    bars.axvline(0.5, color=DATA_COLOUR, lw=0.8, ls="--")
    bars.set_yticks(places, map(plain, shown.index))
    bars.set(xlim=(0, 1), ylim=limits, xlabel="inclusion probability")
    if len(shown) < len(inclusion):
        bars.set_title(f"{len(shown)} of {len(inclusion)} terms", fontsize="medium")
    for number, terms in enumerate(models["terms"]):
        colours = np.where(shown.index.isin(terms), COLOURS[0], "#EEEEEE")
        grid.barh(places, 0.9, left=number - 0.45, color=colours)
    labels = [f"{p:.2f}".lstrip("0") if p >= 0.005 else "<.01" for p in models["probability"]]
    grid.set_xticks(range(len(models)), labels)
    grid.set(ylim=limits, xlabel="top models, by probability")
    return axes


def plot_network(names: list[str], edges: pd.DataFrame, ax: Any) -> Any:
    """Nodes go clockwise round a circle in their order, so that no edge runs through one."""
    from matplotlib.lines import Line2D

    side = max(6.4, INCHES_A_NODE * len(names))
    ax = new_axes(ax, (side, side))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(zip(names, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    box = {"boxstyle": "round,pad=0.35", "fc": "white", "ec": DATA_COLOUR}
    labels = {
        name: ax.text(*place, plain(name), ha="center", va="center", bbox=box, zorder=3)
        for name, place in places.items()
    }

    def style(probability: float) -> dict[str, Any]:
        return {
            "color": COLOURS[0],
            "lw": 0.4 + 2.8 * probability,
            "alpha": 0.1 + 0.9 * probability,
        }

    for edge in edges.itertuples():
        ends = [labels[name].get_bbox_patch() for name in (edge.parent, edge.child)]
        arrow = {"arrowstyle": "-|>", "patchA": ends[0], "patchB": ends[1], "mutation_scale": 14}
        # Bowed towards the centre, an edge clears the nodes that it skips.
        skipped = (names.index(edge.child) - names.index(edge.parent)) / len(names)
        bow = 0 if round(skipped * len(names)) == 1 else BOW * (1 - 2 * skipped)
        arrow |= style(edge.probability) | {"connectionstyle": f"arc3,rad={bow}"}
        ax.annotate("", places[edge.child], places[edge.parent], arrowprops=arrow, zorder=4)
    handles = [Line2D([], [], label=f"{p:g}", **style(p)) for p in LEGEND]
    ax.legend(handles=handles, title="edge probability", ncols=3, frameon=False, loc="lower center")
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.4, 1.15), aspect="equal")
    ax.set_axis_off()
    return ax
