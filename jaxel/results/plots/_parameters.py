"""Pictures of any result's parameters: their intervals, their marginals, and ArviZ's plots."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxel.results._posterior import Posterior, as_arviz, import_arviz
from jaxel.results._table import CENTRES, centre_of, style_of
from jaxel.results.plots._style import (
    COLOURS,
    DATA_COLOUR,
    legend_below,
    new_axes,
    one_panel_each,
    plain,
)

# Up to this many levels each get a bar; more would hide the band.
FEW_LEVELS = 7
# Characters that fit above a panel, or beside a row.
TITLE_WIDTH = 32
# The height of one line of a label, in inches. A row has a line to spare.
LINE_HEIGHT = 0.16
# The height of the title and the axis, in inches.
MARGIN = 1.0
# Of more terms than this, only some are labelled.
MOST_ROWS = 100
# The significant digits of the numbers beside the rows.
DIGITS = 3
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


def plot_coefficients(
    result: Any, terms: str | Sequence[str] | None, level: float, ax: Any, **along_tau: Any
) -> Any:
    """The rows of a result's summary: one bar a term, or for quantiles one panel a term."""
    summary = result.summary(level)
    names = list(summary.index.unique(-1))
    if terms is not None:
        asked = [terms] if isinstance(terms, str) else terms
        names = list(dict.fromkeys(x for name in asked for x in result._rows_named(name, names)))
    if not names:
        raise ValueError("`terms` is empty: name at least one, or leave it out to show all.")
    response = getattr(result, "response", None)
    what = "value" if response is None else f"coefficient for {plain(response)}"
    if summary.index.nlevels > 1:
        return _panels(summary, names, what, level, ax, **along_tau)
    return _bars(summary.loc[names], what, level, ax)


def require_no_terms(terms: Any) -> None:
    if terms is not None:
        raise ValueError('terms goes with kind="coefficients".')


def _bars(rows: pd.DataFrame, what: str, level: float, ax: Any) -> Any:
    labels = [plain(textwrap.fill(name, TITLE_WIDTH)) for name in rows.index]
    height = LINE_HEIGHT * (2 + max(label.count("\n") for label in labels))
    ax = new_axes(ax, (7.0, MARGIN + height * min(len(rows), MOST_ROWS)))
    centre, places = centre_of(rows), np.arange(len(rows))
    ends = rows[["lower", "upper"]].to_numpy()
    ax.plot(rows[centre], places, "o", ms=5, color=COLOURS[0])
    ax.update_datalim([(x, 0) for x in ends[np.isfinite(ends)]])
    ax.autoscale_view()
    low, high = ax.get_xlim()
    # An end that the data do not bound runs to the edge, and has an arrow there.
    ax.hlines(places, *np.nan_to_num(ends, neginf=low, posinf=high).T, color=COLOURS[0])
    for edge, marker, is_open in zip((low, high), "<>", np.isinf(ends).T, strict=True):
        if is_open.any():
            at = np.full(is_open.sum(), edge)
            ax.plot(at, places[is_open], marker, color=COLOURS[0], clip_on=False)
    if low < 0 < high:
        ax.axvline(0, lw=0.6, color=DATA_COLOUR, zorder=0)
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5), xlabel=what)
    ax.locator_params(axis="x", nbins=5)
    words = f"{CENTRES[centre].capitalize()} and {100 * level:g}% intervals"
    ax.set_title(words, loc="left", fontsize="small")

    # Terms differ in their units, so an interval may be too short to see: its numbers go beside it.
    places = places[:: math.ceil(len(rows) / MOST_ROWS)]
    ax.set_yticks(places, [labels[place] for place in places], fontsize="small")
    numbers = ax.secondary_yaxis("right")
    numbers.set_ticks(places, [_in_figures(rows.iloc[place]) for place in places], fontsize="small")
    numbers.tick_params(length=0, pad=8)
    numbers.spines["right"].set_visible(False)
    return ax


def _in_figures(row: pd.Series) -> str:
    style = style_of(row, DIGITS)
    return f"{row[centre_of(row)]:{style}}  [{row['lower']:{style}}, {row['upper']:{style}}]"


def _panels(
    summary: pd.DataFrame,
    terms: list[str],
    what: str,
    level: float,
    axes: Any,
    wider: pd.DataFrame | None,
    least_squares: dict[str, float],
) -> np.ndarray:
    """Each term against τ. `wider` is the summary with simultaneous bands, if those are shown."""
    centre, percent = centre_of(summary), f"{100 * level:g}%"
    axes, is_few = one_panel_each(len(terms), axes), len(summary.index.unique("tau")) <= FEW_LEVELS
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
        if term in least_squares:
            ax.axhline(least_squares[term], ls="--", lw=1, color=COLOURS[2], label="least squares")
        if np.prod(ax.get_ylim()) < 0:
            ax.axhline(0, lw=0.6, color=DATA_COLOUR, zorder=0)
        ax.set(xlabel="τ", xlim=(0, 1))
        ax.set_title(plain(textwrap.fill(term, TITLE_WIDTH)), fontsize="medium")
        ax.locator_params(nbins=5)
    axes[0].set_ylabel(what)
    legend_below(axes[0])
    return axes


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
