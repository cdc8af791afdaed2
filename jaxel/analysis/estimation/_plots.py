"""The picture of an estimate's profiles."""

from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.estimation._profiles import Profiles, linear_function
from jaxel.analysis.estimation._simultaneous import threshold_of
from jaxel.results.plots._style import COLOURS, legend_below, one_panel_each, plain

# A plotted profile has up to this many points a side.
CURVE_POINTS = 60
# A plotted profile rises to this many times the interval's threshold.
CURVE_DEPTH = 2.0


def plot_profiles(profiles: Profiles, table: pd.DataFrame, level: float, ax: Any) -> Any:
    threshold, axes = threshold_of(level), one_panel_each(len(table), ax)
    for ax, (name, row), unit in zip(axes, table.iterrows(), np.eye(len(table)), strict=True):
        values, rises = profiles.curve(linear_function(unit), CURVE_DEPTH * threshold, CURVE_POINTS)
        ax.plot(values, rises, color=COLOURS[0], label="profile")
        normal = ((values - row["estimate"]) / row["se"]) ** 2
        ax.plot(values, normal, color=COLOURS[2], ls=":", label="normal")
        ax.axhline(threshold, color=COLOURS[1], ls="--", label=f"{100 * level:g}% threshold")
        ax.set(xlabel=plain(name), ylim=(0, CURVE_DEPTH * threshold))
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("rise of −2 log R")
    legend_below(axes[0])
    return axes
