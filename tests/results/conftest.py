"""Results built from given draws, so that nothing here runs a sampler."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.analysis.regression._result import Regression
from jaxel.formulas._read import read_design


@pytest.fixture(autouse=True)
def every_figure_renders():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=60), "x": rng.uniform(1, 3, 60), "z": rng.normal(size=60)}
    columns |= {"g": rng.choice(["a", "b", "c"], 60), "k": rng.integers(1, 4, 60)}
    return pd.DataFrame(columns | {"on": rng.random(60) < 0.4})


@pytest.fixture
def made():
    """A regression, or with `taus` a quantile regression, with normal draws about `centre`."""

    def make(formula, frame, *, taus=None, centre=None, sd=0.1, absorb=None, **fields):
        design, rng = read_design(formula, frame, {}, absorb), np.random.default_rng(1)
        shape = (*np.shape(taus), len(design.columns))
        centre = rng.uniform(0.2, 0.6, shape) if centre is None else np.asarray(centre, float)
        names = "response", "encoder", "X", "frame", "offset", "absorbed", "response_labels"
        fields = {"row_weights": design.row_weights} | fields
        fields = {name: getattr(design, name) for name in names} | fields
        fields = {"draws": rng.normal(centre, sd, (4, 500, *shape)), "estimate": centre} | fields
        if taus is None:
            return Regression(terms=list(design.columns), **fields)
        return QuantileRegression(
            terms=list(design.columns), taus=np.array(taus), y=design.y, **fields
        )

    return make
