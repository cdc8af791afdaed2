"""A large group's effect is found a few points at a time."""

import tracemalloc

import numpy as np
import pytest

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pooling._identity_route import LinearBayes
from jaxel.analysis.quantiles.pooled._group_ratios import Errors, GroupRatios
from jaxel.results import _groups

RNG, POINTS = np.random.default_rng(0), 1000
CODES = np.arange(3).repeat([2000, 25, 25])


def quantile_effects():
    y, (means, sds) = RNG.normal(size=len(CODES)), RNG.uniform(0.1, 1, (2, POINTS))
    ratios = GroupRatios.of(y, CODES, Errors.of(y, CODES, 0.5))
    return lambda: ratios.draws(0, means, sds)


def nested_effects():
    """Each of the codes is an inner group of three rows, with the columns [Z, y, X]."""
    rows = np.ones((len(CODES), 3, 4))
    rows[..., 2] = RNG.normal(size=(len(CODES), 3))
    model = LinearBayes(
        products=rows.mT @ rows,
        heads=np.searchsorted(CODES, CODES)[:, None],
        blocks=((1,), (1,)),
        bases=[np.eye(1)] * 2,
        scale=1.0,
        coefficients=AffineCoordinates.of(np.zeros(1), np.eye(1)),
    )
    points = RNG.uniform(0.1, 1, (POINTS // 5, 1, 4))
    return lambda: model.given(points, np.array([0, 7]))


def with_peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("make", [quantile_effects, nested_effects])
def test_memory_is_bounded_and_the_effects_are_those_of_all_points_at_once(make, monkeypatch):
    effects, entries = make(), 2**16
    monkeypatch.setattr(_groups, "HELD_ENTRIES", entries)
    in_parts, peak = with_peak_memory(effects)
    monkeypatch.setattr(_groups, "HELD_ENTRIES", 2**40)
    at_once, whole_peak = with_peak_memory(effects)
    np.testing.assert_equal(in_parts, at_once)
    assert peak < 10 * 8 * entries < whole_peak
