"""Pictures of any posterior."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxel.results._arviz import as_arviz, import_arviz
from jaxel.results._posterior import Posterior
from jaxel.results.plots._style import COLOURS, legend_below, one_panel_each, plain

# The bins of a marginal's histogram.
BINS = 40
# The histogram leaves out this share of the draws at each end, which would squeeze the rest.
TRIMMED = 0.001
# The most quantities that each of ArviZ's plots can show legibly.
MOST_SHOWN = {"trace": 40, "pairs": 10}
# More chains than this hide one another in a trace.
MOST_CHAINS = 64
# More points than this hide one another in a plot of pairs.
MOST_POINTS = 4000
# The side of one pair's panel, in inches.
PAIR_SIZE = 2.2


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
    """The summary's quantities; or of too many, those with the fewest effective draws."""
    if kind not in MOST_SHOWN:
        kinds = ", ".join(f'"{name}"' for name in (*own_kinds, *MOST_SHOWN))
        raise ValueError(f"Unknown kind {kind!r}: choose one of {kinds}.")
    from matplotlib import pyplot

    arviz, scalars, names = import_arviz(), result._scalars(), result._names()
    slowest = np.argsort(np.nan_to_num(result.diagnostics.ess), kind="stable")
    # A term that was never selected is constant, and ArviZ warns that it has no density.
    is_constant = np.ptp(scalars, axis=(0, 1))[slowest] == 0
    shown = np.sort(slowest[~is_constant | is_constant.all()][: MOST_SHOWN[kind]])
    if kind == "trace":
        scalars = scalars[:: math.ceil(len(scalars) / MOST_CHAINS)]
    else:
        pooled = scalars.reshape(1, -1, len(names))
        scalars = pooled[:, :: math.ceil(pooled.shape[1] / MOST_POINTS)]
    held = as_arviz({plain(names[place]): scalars[..., place] for place in shown}, {}, {})
    # Above its limit of panels ArviZ 1 raises, and earlier versions leave quantities out.
    with arviz.rc_context({"plot.max_subplots": None}):
        plot = arviz.plot_trace if kind == "trace" else arviz.plot_pair
        picture = plot(held, backend="matplotlib")
    figure = pyplot.gcf()
    figure.set_layout_engine("constrained")
    if kind == "pairs":
        side = PAIR_SIZE * max(len(shown), 2)
        figure.set_size_inches(side, side)
    if len(shown) < len(names):
        figure.suptitle(
            f"The {len(shown)} of {len(names):,} quantities with the fewest effective draws"
        )
    return picture
