"""Plots of a likelihood itself. Each result has its own `.plot()` besides."""

from jaxel.results.plots._likelihood import plot_surface as surface
from jaxel.results.plots._likelihood import plot_weights as weights

__all__ = ["surface", "weights"]
