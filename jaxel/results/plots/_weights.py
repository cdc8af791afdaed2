"""The EL weights, which show how far each row agrees with the equations."""

from typing import Any

import numpy as np

from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes

# Weights this close to 1/n are equal but for rounding.
EQUAL = 1e-4


def plot_weights(weights: Any, x: Any = None, *, ax: Any = None) -> Any:
    """Each row's EL weight as a multiple of `1/n`, with the lightest and heaviest rows numbered.

    A weight far below 1 marks a row that contradicts the equations, and one far above a row
    without which they would hold less well. Returns the matplotlib axes.

    Args:
        weights: EL weights, such as a solution's or a result's `.weights`.
        x: A value for each row, to plot against. By default the row's number.
        ax: Axes to draw on.

    Examples:
        >>> import numpy as np, jaxel
        >>> x = np.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> jaxel.plots.weights(jaxel.solve(x - 3.0).weights, x).get_ylabel()
        'EL weight × n'
    """
    weights = np.asarray(weights, float)
    places = np.arange(weights.size) if x is None else np.asarray(x)
    if weights.ndim != 1 or places.shape != weights.shape or not (weights > 0).any():
        raise ValueError(
            "Pass the positive weights of one converged solve, and one `x` for each. Outside the "
            "support the weights are all zero."
        )
    ax, rows = new_axes(ax), np.flatnonzero(weights > 0)
    relative = weights * len(rows)
    ax.axhline(1, color=DATA_COLOUR, lw=0.8)
    ax.scatter(places[rows], relative[rows], s=14, color=COLOURS[0], lw=0)
    if np.ptp(relative[rows]) < EQUAL:
        ax.set_ylim(0, 2)
    else:
        for row in rows[np.argsort(relative[rows])[[0, -1]]]:
            place = places[row], relative[row]
            ax.annotate(str(row), place, (4, 3), textcoords="offset points", color=COLOURS[1])
    ax.set(xlabel="row" if x is None else getattr(x, "name", None) or "x", ylabel="EL weight × n")
    return ax
