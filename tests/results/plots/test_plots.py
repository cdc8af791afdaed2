"""Plots draw the numbers that they should, and names stay text."""

import numpy as np
import pytest
from answers.posteriors import X

import jaxel
from jaxel.analysis.selection._plots import plot_network, plot_selection

NAME = r"cost in $\nosuch$"  # as mathematics, this could not be drawn


@pytest.mark.floors
def test_quantile_lines_and_coefficients_are_the_posterior_means(made):
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    result = made("y ~ .", {NAME: x, "y": x + noise}, taus=[0.75, 0.5], predictor=(NAME, x))
    means = result.draws.mean(axis=(0, 1))
    for line, (intercept, slope) in zip(result.plot().lines, means, strict=True):
        np.testing.assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())
    slopes = result.plot("coefficients")[1].lines[0]
    np.testing.assert_allclose(slopes.get_xydata(), [[0.5, means[1, 1]], [0.75, means[0, 1]]])
    assert result.plot("trace") is not None
    with pytest.raises(ValueError, match='"lines", "coefficients", "trace", "pairs"'):
        result.plot("bars")


def test_a_profile_crosses_its_threshold_at_the_interval():
    (ax,) = jaxel.estimate(lambda x, theta: x - theta[NAME], X, {NAME: 0.0}).plot()
    crossings = np.interp([2.061108, 7.238369], *ax.lines[0].get_data())
    np.testing.assert_allclose(crossings, 3.8415, atol=0.05)


def test_the_weights_plot_numbers_the_lightest_and_heaviest_rows():
    ax = jaxel.plots.weights(jaxel.solve(X - 2.0).weights, X)
    assert [text.get_text() for text in ax.texts] == ["4", "0"]
    with pytest.raises(ValueError, match="all zero"):
        jaxel.plots.weights(jaxel.solve(X).weights)


def test_the_surfaces_edge_is_the_rows_hull():
    square = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    grid = np.linspace(-2, 2, 40)
    ax = jaxel.plots.surface(jaxel.log_likelihood(jaxel.equations.mean(), square), grid, grid)
    edge = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(np.abs(edge).max(axis=1), 1, atol=grid[1] - grid[0])


def test_selections_and_networks_show_their_probabilities():
    import pandas as pd

    models = pd.DataFrame({"terms": [(NAME,), ()], "probability": [0.9, 0.1]})
    bars, _ = plot_selection(pd.Series([0.0, 0.9], ["a", NAME]), models, None)
    assert [bar.get_width() for bar in bars.patches] == [0.9, 0.0]
    edges = pd.DataFrame({"parent": "a", "child": ["b", NAME], "probability": [0.3, 1.0]})
    faint, strong = (
        text.arrow_patch for text in plot_network(["a", "b", NAME], edges, None).texts[3:]
    )
    assert faint.get_linewidth() < strong.get_linewidth()
