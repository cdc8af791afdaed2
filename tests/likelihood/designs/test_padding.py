import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import precise_solve

from jaxel.equations import linear, mean
from jaxel.likelihood._likelihood import (
    Likelihood,
    build_likelihood,
    padded,
    problem_at,
    unpadded,
)
from jaxel.likelihood.designs._padding import padded_size

THETA = np.array([0.05, -0.05])


def log_moments(row, theta):
    """Not finite on a row of zeros."""
    return (jnp.log(row[1] * jnp.exp(-row[0] @ theta))) * row[0]


def example(name, rows=60, moments=log_moments):
    rng = np.random.default_rng(rows)
    x, y = np.c_[np.ones(rows), rng.normal(size=rows)], rng.lognormal(size=rows)
    weights, index = {"survey_weights": rng.uniform(1, 2, rows)}, np.arange(rows)
    options = {
        "plain": {},
        "counts": {"counts": rng.integers(0, 3, rows)},
        "clusters": {"clusters": index % (rows // 3)},
        "counted clusters": {"clusters": index // 2, "counts": index // 4 % 3},
        "blocks": {"blocks": (4, 2)} | weights,
        "strata": {"strata": index % (rows // 6), "population": np.full(rows, 20)},
        "everything": {"strata": index // 6, "clusters": index // 2}
        | {"censored": rng.random(rows) < 0.2, "times": y}
        | weights,
    }
    return build_likelihood(moments, (x, y), **options[name])


DESIGNS = ["plain", "counts", "clusters", "counted clusters", "blocks", "strata", "everything"]


@jax.jit
def units_and_weights(likelihood):
    problem = likelihood.of_units(THETA)
    counts, sampling = problem.all_counts(), likelihood.sampling
    slopes = jax.jacfwd(lambda theta: likelihood.of_units(theta).matrix.columns)(THETA)
    weights = sampling.row_weights(None), sampling.row_weights(counts)
    return problem.matrix.columns, slopes.swapaxes(1, 2), counts, *weights, sampling.power


@pytest.mark.parametrize("name", ["counted clusters", "blocks", "strata", "everything"])
def test_padding_only_appends_zeros_to_the_units_their_slopes_and_the_weights(name):
    real = example(name)
    *own, power = units_and_weights(real)
    *longer, same_power = units_and_weights(padded(real))
    for one, other in zip(own, map(np.asarray, longer), strict=True):
        np.testing.assert_allclose(other[..., : one.shape[-1]], one, atol=1e-13)
        assert other.shape != one.shape and not other[..., one.shape[-1] :].any()
    assert same_power == power == padded(real).sampling.power
    # The closed form of the classical weights is the transposed map, on the host too.
    np.testing.assert_allclose(own[-2], own[-1], atol=1e-15)
    np.testing.assert_allclose(padded(real).sampling.row_weights(None), longer[-1], atol=1e-15)


X = np.array([1.0, 2, 3, 4, 10])
# Chen, Variyath and Abraham's added row, at μ = 3; and the blocks of two of X - 3.
ADJUSTED, BLOCKS = np.r_[X - 3, -1], np.array([-1.5, -0.5, 0.5, 4])


@pytest.mark.parametrize(
    ("data", "options", "units", "power"),
    [
        (X.repeat(2) / 2 + 1.5, {"clusters": X.repeat(2), "family": "adjusted"}, ADJUSTED, 1),
        (X, {"blocks": 2}, BLOCKS, 5 / 8),
    ],
)
def test_a_padded_solve_has_the_real_units_ratio_and_weights(data, options, units, power):
    likelihood = padded(build_likelihood(mean(), data, **options))
    found, (log_ratio, weights) = jax.jit(Likelihood.solve)(likelihood, 3.0), precise_solve(units)
    np.testing.assert_allclose(found.log_ratio, power * log_ratio, atol=1e-12)
    np.testing.assert_allclose(likelihood.sampling.trimmed(found.weights), weights, atol=1e-12)
    assert np.count_nonzero(found.weights) == len(units)


def test_exponential_tilting_counts_only_the_real_rows():
    likelihood = padded(build_likelihood(mean(), X, family="etel"))
    found = jax.jit(Likelihood.solve)(likelihood, 3.0)
    np.testing.assert_allclose(-2 * found.log_ratio, 0.7023114709, atol=1e-10)
    weights = likelihood.sampling.trimmed(found.weights)
    np.testing.assert_allclose([weights @ X, np.log(5 * weights).sum()], [3, found.log_ratio])


def test_without_counts_el_keeps_its_quick_path_and_its_second_derivative():
    likelihood = padded(build_likelihood(mean(), X))
    assert jax.eval_shape(problem_at, likelihood, 4.0).counts is None
    np.testing.assert_allclose(jax.jit(jax.hessian(Likelihood.__call__, 1))(likelihood, 4.0), -0.5)


@pytest.mark.floors
@pytest.mark.parametrize("name", DESIGNS)
def test_other_numbers_of_rows_have_the_same_structure_and_compile_nothing(name, compilations):
    few, many = (padded(example(name, rows, moments=linear())) for rows in (78, 102))
    assert jax.tree.structure(few) == jax.tree.structure(many)
    assert [jax.typeof(x) for x in jax.tree.leaves(few)] == [
        jax.typeof(x) for x in jax.tree.leaves(many)
    ]
    few.sampling.row_weights(None), few.sampling.check(2), few.sampling.power
    assert not compilations


@pytest.mark.parametrize("name", DESIGNS)
def test_what_the_host_reads_of_a_design_ignores_the_padding(name):
    real = example(name)
    longer = padded(padded(real), multiple=7)
    assert longer.sampling.rows == 77
    jax.tree.map(np.testing.assert_array_equal, unpadded(longer), real)
    assert longer.sampling.digest() == real.sampling.digest()
    assert longer.sampling.describe() == real.sampling.describe()


def test_sizes_are_few_and_waste_little_where_rows_are_many():
    rows = np.unique(np.geomspace(1, 1e7, 3000).astype(int))
    sizes = np.array([padded_size(int(each)) for each in rows])
    assert (sizes >= rows).all() and all(padded_size(int(size)) == size for size in sizes)
    assert (sizes / rows)[rows > 5_000].max() <= 1.25
    assert (sizes / rows)[rows > 40_000].max() <= 1.125
    for usual in 50, 100, 200, 235, 250, 500, 1000, 2000:
        assert padded_size(usual - usual // 10) == padded_size(usual + usual // 10)
