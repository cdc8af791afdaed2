"""The pooled model's information and influence, against each unit's whole covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from answers.mixed import scores

from jaxel.analysis.pooling._across import across_groups
from jaxel.formulas._read import read_design


def test_influence_and_leverage_are_those_of_the_gaussian_scores_and_information():
    rng = np.random.default_rng(0)
    inner = np.arange(45).repeat(rng.integers(3, 9, 45))
    outer, x = inner // 3, rng.normal(2, 1, len(inner))
    effects = rng.normal(size=(3, 45))
    y = effects[0, outer] + effects[1, outer] * x + effects[2, inner] + rng.normal(size=len(x))
    frame = pd.DataFrame({"y": y, "x": x, "a": outer, "b": inner})
    design = read_design("y ~ x + (x | a) + (1 | a:b)", frame, {}, None, True)
    model = across_groups(design, "identity", None)
    linear = model.linearise(None)
    centre = np.asarray(linear.chart(model.classical.point))

    def variances(point):
        *beta, first, second, correlation, within, residual = linear.scalars(point)
        return np.array(
            [*beta, first**2, second**2, first * second * correlation, within**2, residual**2]
        )

    np.testing.assert_allclose(linear.scalars(centre), model.reported(model.classical.point))
    steps = 1e-5 * np.eye(7)
    slopes = np.array([variances(centre + x) - variances(centre - x) for x in steps]) / 2e-5
    X, fit, same = design.X, variances(centre), outer[:, None] == outer
    parts = [
        same,
        same * np.outer(x, x),
        same * np.add.outer(x, x),
        inner[:, None] == inner,
        np.eye(len(x)),
    ]
    inverse = np.linalg.inv(np.tensordot(fit[2:], parts, 1))
    informations = np.zeros((15, 7, 7))
    for unit, information in enumerate(informations):
        own = np.ix_(outer == unit, outer == unit)
        pulled = np.array([inverse[own] @ part[own] for part in parts])
        information[:2, :2] = X[outer == unit].T @ inverse[own] @ X[outer == unit]
        information[2:, 2:] = np.einsum("aij,bji->ab", pulled, pulled) / 2
    informations = slopes @ informations @ slopes.T
    exact = scores(X, y, outer, fit[:2], parts, fit[2:]) * [1, 1, *[0.5] * 5] @ slopes.T
    exact = exact @ np.linalg.inv(informations.sum(axis=0))

    rows = linear.rows.reshape(15, 7, 7)
    sizes = np.sqrt(np.diag(informations.mean(axis=0)))
    assert (rows.mT @ rows - informations) / np.outer(sizes, sizes) == pytest.approx(0, abs=1e-4)
    assert (linear.influence - exact) / exact.std(axis=0) == pytest.approx(0, abs=1e-4)


def test_a_balanced_designs_variances_lean_upwards_from_the_analysis_of_variance():
    rng, g = np.random.default_rng(0), np.arange(12).repeat(5)
    between, y = rng.normal(size=(12, 4)), rng.normal(size=(12, 5)) + 2 * rng.normal(size=(12, 1))
    frame = dict(zip("abcd", between[g].T, strict=True)) | {"y": y.ravel(), "g": g}
    design = read_design("y ~ a + b + c + d + (1 | g)", frame, {}, None, True)
    linear = across_groups(design, "identity", None).linearise(None)
    within = y.var(axis=1, ddof=1).mean()
    of_means = np.linalg.lstsq(np.c_[np.ones(12), between], y.mean(axis=1))[1][0] / (12 - 5)
    within, of_means = (
        within * np.exp(2 / 48),
        of_means * np.exp(2 / 12),
    )  # as their logs' variances
    sds = np.sqrt([of_means - within / 5, within])
    np.testing.assert_allclose(linear.scalars(linear.centre)[-2:], sds, rtol=1e-5)
