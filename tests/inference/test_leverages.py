"""CR2 and the degrees of freedom, against the whole hat matrix."""

import tracemalloc

import numpy as np
import pytest
from answers.few_units import cr2

from jaxel.inference._leverages import Leverages
from jaxel.inference._small_sample import larger


def leverages_of(X, units, counts=None):
    counts = np.ones(units.max() + 1) if counts is None else counts
    return Leverages(X, units, counts, np.ones(len(X), bool))


@pytest.mark.parametrize("seed", range(8))
def test_covariance_and_degrees_equal_those_from_the_hat_matrix(seed):
    rng = np.random.default_rng(seed)
    units = rng.permutation(np.arange(14).repeat(rng.integers(1, 2 + 2 * seed, 14)))
    X = rng.lognormal(size=(len(units), 4)) * [1, 1e4, 1e-3, 1]
    y = rng.normal(size=len(X))
    covariance, degrees = cr2(X, residuals := y - X @ np.linalg.lstsq(X, y)[0], units)

    leverages, by_row = leverages_of(X, units), np.linalg.pinv(X) * residuals
    influence = np.column_stack([np.bincount(units, row) for row in by_row])
    corrected = leverages.corrected(influence[:, None])[:, 0]
    np.testing.assert_allclose(corrected.T @ corrected, covariance, rtol=1e-6)
    contrasts = np.vstack([np.eye(4), X[:3]])
    expected = [*map(degrees, contrasts)]
    np.testing.assert_allclose(leverages.degrees(contrasts[:, None]), expected, rtol=1e-6)


def test_counts_are_repeated_units():
    rng = np.random.default_rng(0)
    X, counts = rng.lognormal(size=(9, 3)), rng.integers(1, 4, 9)
    counted = leverages_of(X, np.arange(9), counts)
    repeated = leverages_of(X.repeat(counts, axis=0), np.arange(counts.sum()))
    pairs = rng.normal(size=(5, 2, 3))
    np.testing.assert_allclose(counted.degrees(pairs), repeated.degrees(pairs))
    np.testing.assert_allclose(counted.reciprocal_degrees(), repeated.reciprocal_degrees())


@pytest.mark.parametrize("treated", [3, 6])
def test_the_directions_degrees_survive_any_recoding_even_where_leverages_tie(treated):
    rng, units = np.random.default_rng(0), np.arange(12).repeat(5)
    X = np.column_stack([np.ones(60), units < treated, np.arange(60) % 5])
    recoding = rng.normal(size=(3, 3))

    def on_the_rows(X):
        leverages = leverages_of(X, units)
        return X @ leverages.root @ leverages.reciprocal_degrees() @ (X @ leverages.root).T

    np.testing.assert_allclose(on_the_rows(X @ recoding), on_the_rows(X), atol=1e-10)


def test_a_rare_level_has_few_degrees_and_takes_none_from_the_other_terms():
    X = np.column_stack([np.random.default_rng(0).normal(size=(3000, 20)), np.arange(3000) < 4])
    degrees = 1 / np.linalg.eigvalsh(leverages_of(X, np.arange(3000)).reciprocal_degrees())
    assert degrees[-1] == pytest.approx(4, rel=0.02)
    # A normal column's fourth moment is 3, which leaves it a third of the rows.
    np.testing.assert_allclose(degrees[:-1], 1000, rtol=0.1)


def test_memory_is_linear_in_a_clusters_rows():
    X = np.random.default_rng(0).normal(size=(100_000, 4))
    tracemalloc.start()
    leverages = leverages_of(X, np.arange(100_000) // 40_000)
    leverages.degrees(np.eye(4)[:, None]), leverages.reciprocal_degrees()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.nbytes


def test_the_larger_covariance_exceeds_both_in_any_coordinates():
    one, other, recoding = np.random.default_rng(0).normal(size=(3, 4, 4))
    one, other = one @ one.T, other[:, :2] @ other[:, :2].T
    both = larger(one, other)
    assert min(np.linalg.eigvalsh(both - x)[0] for x in (one, other)) > -1e-10
    recoded = larger(*(recoding @ x @ recoding.T for x in (one, other)))
    np.testing.assert_allclose(recoded, recoding @ both @ recoding.T, atol=1e-8)
    np.testing.assert_allclose(larger(one + other, other), one + other, atol=1e-10)
