"""The fitted curve against one variable, with the others held at typical values."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxel.results.effects._effects import Effects
from jaxel.results.effects._recoder import is_factor
from jaxel.results.plots._style import (
    DATA_COLOUR,
    label_places,
    new_axes,
    plain,
    plot_band,
    plot_levels,
)

# A curve against a number has this many vertices.
GRID_POINTS = 100
# A band is drawn from at most this many draws, since more change nothing that can be seen.
MAX_DRAWS = 50_000
# The marks along the axis show at most this many quantiles of the variable.
MAX_MARKS = 200
# The title names at most this many of the other variables.
MAX_NAMED = 3
# A line of the title has at most this many characters.
TITLE_WIDTH = 50


def plot_curve(
    effects: Effects, variable: str, at: Mapping[str, Any], level: float, ax: Any
) -> Any:
    result = effects.result
    for name in (variable, *at):
        effects.require_variable(name)
    effects.require_own_effect(variable)
    present = effects.weights > 0
    rows, weights = effects.rows[present], effects.weights[present]
    held = {name: _typical(effects, rows[name], weights) for name in effects.variables} | dict(at)
    has_levels, ordered = is_factor(effects.encoder, rows[variable]), rows[variable].sort_values()
    if has_levels:
        grid = ordered.drop_duplicates().tolist()
    else:
        spaced: Any = pd.date_range if ordered.dtype.kind == "M" else np.linspace
        grid = list(spaced(ordered.iloc[0], ordered.iloc[-1], GRID_POINTS))
    frame = pd.DataFrame([held] * (len(grid) + 1))
    X = effects.recoder.at(frame, variable, [held[variable], *grid])
    if np.isnan(X).all(axis=0).any():
        raise ValueError(f"The formula is undefined at {held}. Give other values with at=.")
    # Absorbed effects are not estimated, so only changes in the response are known.
    X = X[1:] - X[0] if result.absorbed else X[1:]

    ax, taus = new_axes(ax), result._coefficients().levels
    places = np.arange(len(grid)) if has_levels else grid
    points = effects.points[:: math.ceil(len(effects.points) / MAX_DRAWS)]
    bands = []
    for at_level in points.swapaxes(0, 1):
        band = result._summarise(effects.response(at_level, X), level)
        centre = next(band[key] for key in ("median", "mean", "estimate") if key in band)
        bands.append(np.column_stack([centre, band["lower"], band["upper"]]))
    if taus is None:
        plot_band(ax, places, bands[0], has_levels)
    else:
        plot_levels(ax, places, taus, np.stack(bands, axis=1), has_levels)
    if has_levels:
        label_places(ax, places, grid)
        ax.set_xlim(-0.5, len(grid) - 0.5)
    else:
        marks = ordered.iloc[np.linspace(0, len(rows) - 1, MAX_MARKS).astype(int)].drop_duplicates()
        along = ax.get_xaxis_transform()
        ax.vlines(marks, 0, 0.025, transform=along, color=DATA_COLOUR, lw=0.5)
    if taus is not None and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)

    fitted = f"fitted {result.response}"
    if result.response_labels is not None:
        fitted = f"P({result.response} = {result.response_labels[1]})"
    if result.trials is not None:
        fitted = "P(success)"
    if result.absorbed:
        change = "ratio of {} to that at" if result.link == "log" else "change in {} from"
        fitted = f"{change.format(result.response)} {_setting(variable, held[variable])}"
    others = [
        _setting(name, held[name]) for name in dict.fromkeys([*at, *held]) if name != variable
    ]
    more = f" and {len(others) - MAX_NAMED} more" * (len(others) > MAX_NAMED)
    title = f"{100 * level:g}% intervals" + f", at {', '.join(others[:MAX_NAMED])}{more}" * bool(
        others
    )
    fitted += f", {effects.scope}" * bool(effects.scope)
    ax.set(xlabel=plain(variable), ylabel=plain(fitted))
    ax.set_title(plain(textwrap.fill(title, TITLE_WIDTH)), loc="left", fontsize="small")
    return ax


def _typical(effects: Effects, column: pd.Series, weights: np.ndarray) -> Any:
    """A factor's most common value, or a number's median."""
    totals = pd.Series(weights).groupby(column.reset_index(drop=True), observed=True).sum()
    if is_factor(effects.encoder, column):
        return totals.idxmax()
    return (totals.cumsum() >= totals.sum() / 2 * (1 - 1e-9)).idxmax()  # whatever the rounding


def _setting(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
