"""Pictures of any posterior."""

from typing import Any

import numpy as np
import pandas as pd

from jaxel.results._arviz import as_arviz, import_arviz
from jaxel.results._posterior import Posterior
from jaxel.results.plots._style import COLOURS, legend_below, one_panel_each, plain

BINS = 40
# The histogram leaves out this share of the draws at each end, which would squeeze the rest.
TRIMMED = 0.001


def plot_marginals(scalars: np.ndarray, summary: pd.DataFrame, level: float, axes: Any) -> Any:
    axes = one_panel_each(len(summary), axes)
    for ax, draws, (name, row) in zip(axes, scalars.T, summary.iterrows(), strict=True):
        low, high = np.quantile(draws, [TRIMMED, 1 - TRIMMED])
        width = row["upper"] - row["lower"]  # heavy tails are cut one interval's width further out
        span = max(low, row["lower"] - width), min(high, row["upper"] + width)
        ax.hist(draws.ravel(), BINS, range=span, density=True, color=COLOURS[0], label="posterior")
        label = f"{100 * level:g}% interval"
        ax.axvspan(row["lower"], row["upper"], color=COLOURS[0], alpha=0.12, lw=0, label=label)
        ax.axvline(row["estimate"], color=COLOURS[1], ls="--", label="estimate")
        ax.set(xlabel=plain(name), yticks=[])
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("density")
    legend_below(axes[0])
    return axes


def plot_with_arviz(result: Posterior, kind: str, own_kinds: list[str]) -> Any:
    if kind not in ("trace", "pairs"):
        kinds = ", ".join(f'"{name}"' for name in (*own_kinds, "trace", "pairs"))
        raise ValueError(f"Unknown kind {kind!r}: choose one of {kinds}.")
    arviz, (variables, dims, coords) = import_arviz(), result._arviz_variables()
    variables = {plain(name): draws for name, draws in variables.items()}
    coords = {axis: list(map(plain, labels)) for axis, labels in coords.items()}
    return (arviz.plot_trace if kind == "trace" else arviz.plot_pair)(
        as_arviz(variables, dims, coords)
    )
