"""What all plots share: colours, plain-text labels, and a place to draw."""

from typing import Any

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA_COLOUR = "#8C8C8C"
COLOUR_MAP = "cividis"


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
