"""Plots of a likelihood itself. Each result has its own `.plot()` besides."""

from jaxel.results._surface_plot import plot_surface as surface
from jaxel.results._weights_plot import plot_weights as weights

__all__ = ["surface", "weights"]
