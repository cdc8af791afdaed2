import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from answers.closeness import approx
from answers.likelihood import precise_solve
from scipy.special import expit

import jaxel
from jaxel.equations import linear, mean, quantile, variance
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design

X = np.array([1.0, 2, 3, 4, 10])
RNG = np.random.default_rng(0)
SERIES = RNG.normal(size=24)
WEIGHTS, COUNTS = RNG.uniform(0.5, 3, 24), RNG.integers(0, 4, 24)
LABELS = np.arange(24) // 3


def at(mu, data, **options):
    return jaxel.log_likelihood(lambda x, mu: x - mu, data, **options)(mu)


def test_pairs_of_equal_rows_count_once_as_clusters():
    twice = np.repeat(X, 2)
    assert -2 * at(3.0, twice, clusters=list("aabbccddee")) == approx(0.679689, abs=1e-6)
    assert -2 * at(3.0, twice) == approx(1.359377, abs=1e-6)


def test_traced_cluster_labels_give_the_same_ratio():
    traced = jax.jit(lambda labels: at(0.1, SERIES, clusters=labels))(7 * LABELS - 5)
    assert traced == approx(at(0.1, SERIES, clusters=LABELS), abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"family": "etel"}, {"family": "adjusted"}])
def test_counts_equal_repeated_rows(options):
    repeated = at(0.1, np.repeat(SERIES, COUNTS), **options)
    assert at(0.1, SERIES, counts=COUNTS, **options) == approx(repeated, abs=1e-11)


def test_rows_are_weighted_and_counted_before_they_are_clustered():
    sums = (WEIGHTS * COUNTS * (SERIES - 0.1)).reshape(8, 3).sum(axis=1)
    for scale in (1, 1e9):
        options = {"counts": COUNTS, "survey_weights": scale * WEIGHTS, "clusters": LABELS}
        assert at(0.1, SERIES, **options) == approx(precise_solve(sums)[0], abs=1e-12)


@pytest.mark.parametrize(("blocks", "step"), [(4, 1), ((4, 4), 4)])
def test_blocks_average_rows_and_rescale_the_ratio(blocks, step):
    means = np.array([SERIES[start : start + 4].mean() for start in range(0, 21, step)])
    exact = 24 / (len(means) * 4) * precise_solve(means - 0.1)[0]
    assert at(0.1, SERIES, blocks=blocks) == approx(exact, abs=1e-12)


def test_the_survey_weighted_mean_of_california_schools(real_data):
    frame = real_data("api_stratified")
    for scale in (1, 1e-6):
        found = jaxel.mcele(None, mean(), frame.api00, (), 0.0, survey_weights=scale * frame.pw)
        assert found.theta2 == approx(662.287, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"counts": COUNTS, "survey_weights": WEIGHTS, "clusters": LABELS},
        {"blocks": 3},
        {"family": "adjusted"},
    ],
)
def test_theorem_one_holds_under_each_scheme(options):
    found = jaxel.mcele(mean(), variance(), SERIES, 0.1, 1.0, **options)
    joint = jaxel.log_likelihood(jaxel.Split(mean(), variance()), SERIES, **options)
    assert joint((0.1, found.theta2)) == approx(found.log_ratio, abs=1e-11)


def test_a_second_data_set_of_the_same_shape_compiles_nothing():
    evaluate = jax.jit(lambda loglik, theta: loglik(theta))
    values = [
        evaluate(jaxel.log_likelihood(linear(), (SERIES + 2, y)), jnp.ones(1))
        for y in (WEIGHTS, WEIGHTS[::-1])
    ]
    assert values[0] != values[1] and evaluate._cache_size() == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SERIES, {"blocks": 3, "clusters": LABELS}, "combine with neither"),
        (SERIES, {"blocks": (5, 5)}, "leave out the last 4"),
        (SERIES, {"blocks": 25}, "do not cover"),
        (SERIES, {"blocks": 2.5}, "whole length"),
        (SERIES, {"clusters": np.r_[np.nan, LABELS[1:]]}, "missing labels"),
        ((SERIES, X), {}, "same rows"),
        ({"x": np.array(["a", "b"])}, {}, "where numbers belong"),
    ],
)
def test_what_cannot_be_is_refused_with_the_reason(data, options, message):
    with pytest.raises(ValueError, match=message):
        at(0.0, data, **options)


@pytest.mark.floors
@pytest.mark.parametrize(
    "labels",
    [
        ["a", np.nan, "b"],
        [1, None, 2],
        np.array(["a", np.float32("nan"), "b"], object),
        pd.Series(["a", None, "b"], dtype="string"),
        pd.Series(["a", None, "b"], dtype="category"),
        pd.Series([1, None, 2], dtype="Int64"),
        pd.to_datetime(["2020", None, "2021"]),
        np.ma.masked_equal([1, -9, 2], -9),
    ],
)
def test_a_missing_label_is_refused_however_it_is_written(labels):
    with pytest.raises(ValueError, match="missing labels, first in row 1"):
        sampling_design(3, clusters=labels)


def test_labels_of_mixed_types_are_one_where_equal_and_refused_where_they_only_look_so():
    assert sampling_design(4, clusters=[1, 1.0, "a", 2]).units == 3
    with pytest.raises(ValueError, match="1 and '1', which differ only in type"):
        sampling_design(3, clusters=[1, "1", 2])


ROW = np.arange(24)


@pytest.mark.parametrize(
    ("options", "digest"),
    [
        ({}, "99ca84cf98daa3fd"),
        ({"family": "etel", "blocks": (4, 2), "survey_weights": ROW / 7}, "bf73d9cd681ee5bc"),
        (
            {"counts": ROW % 3, "survey_weights": ROW / 7, "clusters": list("zyxwvuts") * 3},
            "a32d9cd65a5a3dde",
        ),
        ({"clusters": np.array([10, 9, "a"] * 8, object)}, "58291750fcf3a411"),
    ],
)
def test_digests_are_those_that_the_first_release_saved(options, digest):
    assert sampling_design(24, **options).digest() == digest


def test_many_clustered_rows_are_summed_without_storing_all_their_moments():
    rng, rows, taus = np.random.default_rng(0), 50_001, np.array([0.2, 0.5, 0.8])
    x, y, labels = rng.normal(size=(rows, 8)), rng.normal(size=rows), rng.integers(0, 50, rows)
    likelihood = build_likelihood(quantile(taus, bandwidth=1), (x, y), clusters=labels)

    def sums(likelihood, theta):
        return likelihood.of_units(theta).matrix.columns

    thetas = rng.normal(size=(8, 3, 8))
    program = jax.jit(jax.vmap(sums, (None, 0))).lower(likelihood, thetas).compile()
    below = expit(x @ thetas[0].T - y[:, None])
    in_clusters = np.eye(50)[labels].T
    expected = in_clusters @ ((below - taus)[:, :, None] * x[:, None]).reshape(rows, -1)
    np.testing.assert_allclose(program(likelihood, thetas)[0].T, expected, atol=1e-10)
    if jax.default_backend() == "cpu":
        assert program.memory_analysis().temp_size_in_bytes < 8 * thetas.size * rows / 2

    slope = jax.jit(jax.grad(lambda theta, likelihood: sums(likelihood, theta)[0, 7]))
    expected = in_clusters[7] * below[:, 0] * (1 - below[:, 0]) * x[:, 0] @ x
    np.testing.assert_allclose(slope(thetas[0], likelihood)[0], expected, atol=1e-10)
