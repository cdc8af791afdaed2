"""Plots draw the numbers that they should, and names stay text."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from answers.posteriors import X
from matplotlib import pyplot

import jaxel
from jaxel.analysis.calibration._result import Calibration
from jaxel.analysis.selection._dag_result import plot_network
from jaxel.analysis.selection._result import plot_selection
from jaxel.results.plots import _parameters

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
    assert result.plot("trace") is not None and "Intercept[0.75]" in panel_names()
    with pytest.raises(ValueError, match='"lines", "coefficients", "trace", "pairs"'):
        result.plot("bars")


@pytest.mark.parametrize(
    "name", ["regression", "iv", "fit", "select", "pooled_regression", "estimate"]
)
def test_the_coefficients_plot_draws_the_summary(name):
    result = jaxel.load(Path(__file__).parents[1] / f"files/released/d163941/{name}.jaxel")
    ax, summary = result.plot("coefficients"), result.summary()
    centre = next(summary[key] for key in ("median", "mean", "estimate") if key in summary)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(summary.index)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), centre)
    bars = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(bars, summary[["lower", "upper"]])
    assert ax.get_xlim()[0] < bars.min() and bars.max() < ax.get_xlim()[1]
    with pytest.raises(ValueError, match='"coefficients"'):
        result.plot("bars")
    with pytest.raises(ValueError, match="terms goes with"):
        result.plot(terms=summary.index[0])


def test_the_coefficients_plot_takes_terms_a_level_and_axes(made, frame):
    result, (_, ax) = made("y ~ .", {"y": frame.y, NAME: frame.x, "g": frame.g}), pyplot.subplots()
    assert result.plot("coefficients", terms=["g", NAME], level=0.5, ax=ax) is ax
    lower = np.array(ax.collections[0].get_segments())[:, 0, 0]
    np.testing.assert_allclose(lower, result.summary(0.5).lower[["g[T.b]", "g[T.c]", NAME]])
    with pytest.raises(ValueError, match="no term 'h'"):
        result.plot("coefficients", terms="h")
    many = with_levels(made, 40)
    assert not overlap(many.plot("coefficients").get_yticklabels())
    many.terms = [term * 5 for term in many.terms]
    assert not overlap(many.plot("coefficients").get_yticklabels())


def test_an_unbounded_interval_runs_to_the_edge():
    result = jaxel.load(Path(__file__).parents[1] / "files/released/d163941/estimate.jaxel")
    result.known_sets[0.95, False][0][0, 1] = np.inf
    ax = result.plot("coefficients")
    assert ax.collections[0].get_segments()[0][1, 0] == ax.get_xlim()[1]
    assert ax.lines[1].get_marker() == ">"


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
    models = pd.DataFrame({"terms": [(NAME,), ()], "probability": [0.9, 0.1]})
    bars, _ = plot_selection(pd.Series([0.0, 0.9], ["a", NAME]), models, None)
    assert [bar.get_width() for bar in bars.patches] == [0.9, 0.0]
    edges = pd.DataFrame({"parent": "a", "child": ["b", NAME], "probability": [0.3, 1.0]})
    faint, strong = (
        text.arrow_patch for text in plot_network(["a", "b", NAME], edges, None).texts[3:]
    )
    assert faint.get_linewidth() < strong.get_linewidth()


def with_levels(made, count):
    """A regression with one coefficient for each of `count` levels."""
    frame = pd.DataFrame({"g": [f"county {k:03}" for k in range(count)] * 3})
    return made("y ~ 0 + C(g)", frame.assign(y=np.arange(3.0 * count)))


def panel_names():
    panels = pyplot.gcf().axes
    texts = {x for ax in panels for x in (ax.get_title(), ax.get_xlabel(), ax.get_ylabel())}
    return texts - {"", "Draw"}


def overlap(texts):
    texts[0].figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts]
    return any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.floors
def test_the_trace_of_a_pooled_result_shows_the_summary_and_not_its_40_groups():
    folder = Path(__file__).parents[1] / "files/released/d163941"
    result = jaxel.load(folder / "pooled_regression.jaxel")
    result.plot("trace")
    assert panel_names() == set(result.summary().index)


@pytest.mark.floors
def test_pairs_of_too_many_quantities_are_of_those_that_mix_worst(made, monkeypatch):
    monkeypatch.setitem(_parameters.MOST_SHOWN, "pairs", 7)  # still above ArviZ's 40 panels
    result = with_levels(made, 9)
    result.draws[..., 2:] = result.draws[:, :50, 2:].repeat(10, axis=1)
    result.plot("pairs")
    assert panel_names() == set(result.terms[2:])
    assert pyplot.gcf().get_suptitle().startswith("The 7 of 9 quantities")


def test_a_constant_is_left_out_of_the_pairs(made):
    result = with_levels(made, 3)
    result.draws[..., 1] = 0
    result.plot("pairs")
    assert panel_names() == set(result.terms[::2])


@pytest.mark.parametrize("count", [3, 20, 150])
def test_the_labels_of_a_factors_levels_do_not_overlap(made, count):
    labels = with_levels(made, count).plot_effect("g").get_xticklabels()
    assert len(labels) == min(count, 50) and not overlap(labels)
    assert all(label.get_text() == f"county {label.get_position()[0]:03}" for label in labels)


def test_the_labels_of_a_large_network_do_not_overlap():
    names, edges = [f"gene {k}" for k in range(60)], pd.DataFrame()
    assert not overlap(plot_network(names, edges, None).texts)


def test_a_calibration_of_many_scalars_draws_all_and_names_the_least_uniform():
    ranks = np.random.default_rng(0).uniform(size=(200, 60))
    ranks[:, 46:] **= 3
    fields = dict.fromkeys(["truths", "ranks", "means", "sds", "ess", "r_hat"], ranks)
    names = [f"b{k}" for k in range(60)]
    ax = Calibration(names=names, solver_failures=np.zeros(200), **fields).plot()
    assert [text.get_text() for text in ax.get_legend().texts[1:]] == names[46:]
    assert len(ax.lines) == 1 + 60
