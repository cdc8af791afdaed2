"""An accelerator's batches of points, on whatever device there is, against one point at a time."""

import numpy as np
import pytest
from jax.tree_util import Partial

from jaxel.equations import linear, mean
from jaxel.inference.search.host import _evaluator
from jaxel.inference.search.host._evaluator import LikelihoodEvaluator
from jaxel.likelihood._likelihood import build_likelihood

RNG = np.random.default_rng(0)
X, Y = np.c_[np.ones(60), RNG.normal(size=60)], RNG.normal(size=60)
# More points than one call takes, from near the estimate to outside the support.
POINTS = RNG.normal(size=(300, 2)) * np.geomspace(0.01, 30, 300)[:, None]


def normal(theta):
    return -(theta**2).sum() / 2


@pytest.fixture
def widths(monkeypatch):
    """The kind of steps and the width of each batch that is solved."""
    seen, solves = [], _evaluator._solves_at_once

    def noted(*args):
        seen.append((args[2], args[-1]))
        return solves(*args)

    monkeypatch.setattr(_evaluator, "_solves_at_once", noted)
    return seen


def as_accelerator(monkeypatch, entries):
    monkeypatch.setattr(_evaluator, "is_accelerator", lambda: True)
    monkeypatch.setattr(_evaluator, "accelerator_entries", lambda: entries)


@pytest.mark.floors
def test_batches_give_what_single_points_give(monkeypatch, widths):
    def values():
        evaluator = LikelihoodEvaluator(
            build_likelihood(linear(), (X, Y)), Partial(normal), np.zeros(2)
        )
        return (
            evaluator.logposterior(POINTS),
            evaluator.logposterior(POINTS, -5.0),
            evaluator.log_ratio(POINTS[0]),
            evaluator._log_ratios(POINTS[:9], -np.inf, "careful"),
            evaluator.totals(POINTS),
            evaluator._grams(POINTS[:11]),
        )

    monkeypatch.setattr(_evaluator, "is_accelerator", lambda: False)
    singly = values()
    assert not widths and 0 < np.isinf(singly[0]).sum() < np.isinf(singly[1]).sum() < len(POINTS)
    as_accelerator(monkeypatch, 7 * 62 * 2)
    for found, expected in zip(values(), singly, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert set(widths) == {("quick", 7), ("careful", 7)}


def test_a_batch_has_room_for_the_rows_within_clusters(monkeypatch):
    likelihood = build_likelihood(mean(), np.tile(Y, 100), clusters=np.arange(6000) % 20)
    as_accelerator(monkeypatch, 20_000)
    assert LikelihoodEvaluator(likelihood, None, np.zeros(1))._width == 3
