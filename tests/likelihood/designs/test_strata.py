import jax
import numpy as np
import pytest
from answers.designs import stratified_variance

import jaxel
from jaxel.equations import linear, mean, variance
from jaxel.likelihood._likelihood import Likelihood, build_likelihood, padded
from jaxel.likelihood.designs._sampling_design import sampling_design

RNG = np.random.default_rng(0)
VALUES, WEIGHTS = RNG.normal(size=(36, 2)), RNG.uniform(1, 3, 36)
# Strata of 2, 4, 5 and 1 clusters, whose labels repeat. The last two are fully sampled.
STRATA = np.repeat(["a", "b", "c", "d"], [6, 12, 15, 3])
CLUSTERS = np.repeat([0, 1, 0, 1, 2, 3, 0, 1, 2, 3, 4, 0], 3)
POPULATION = np.repeat([np.inf, 9, 5, 1], [6, 12, 15, 3])
DESIGN = {"strata": STRATA, "clusters": CLUSTERS, "population": POPULATION}

pooled = jax.jit(Likelihood.of_units)


def sum_and_scatter(likelihood, theta):
    problem = pooled(padded(likelihood), theta)
    rows, counts = np.asarray(problem.matrix.dense().columns), np.asarray(problem.counts)
    centred = rows - (rows @ counts / counts.sum())[:, None]
    return rows @ counts, centred * counts @ centred.T


@pytest.mark.floors
def test_the_units_keep_their_sum_and_their_scatter_is_the_designs_variance():
    likelihood = build_likelihood(mean(), VALUES, survey_weights=WEIGHTS, **DESIGN)
    total, scatter = sum_and_scatter(likelihood, np.zeros(2))
    weighted = WEIGHTS[:, None] * VALUES
    np.testing.assert_allclose(total, weighted.sum(axis=0))
    np.testing.assert_allclose(scatter, stratified_variance(weighted, *DESIGN.values()))
    np.testing.assert_allclose(likelihood.sampling.row_weights(None), WEIGHTS / WEIGHTS.sum())


def test_degrees_of_freedom_are_clusters_less_strata_where_there_was_sampling():
    design = sampling_design(36, survey_weights=WEIGHTS, **DESIGN)
    assert design.tally().degrees_of_freedom == (2 - 1) + (4 - 1)
    assert design.describe() == "survey weights, 12 clusters, 4 strata, finite population"
    endless = sampling_design(33, strata=STRATA[:33], clusters=CLUSTERS[:33])
    assert endless.tally().degrees_of_freedom == 11 - 3


def test_counts_in_strata_are_repeated_rows():
    counts, population = np.arange(36) % 4, np.where(STRATA == "a", 30, 50)
    counted = build_likelihood(mean(), VALUES, strata=STRATA, population=population, counts=counts)
    values, strata, population = (x.repeat(counts, 0) for x in (VALUES, STRATA, population))
    expected = stratified_variance(values, strata, np.arange(len(values)), population)
    np.testing.assert_allclose(sum_and_scatter(counted, np.zeros(2))[1], expected)


def test_traced_labels_give_the_same_units_and_nan_in_place_of_an_error():
    @jax.jit
    def units(strata, clusters, population):
        options = {"strata": strata, "clusters": clusters, "population": population}
        return build_likelihood(mean(), VALUES, **options).of_units(0.0)

    codes = 2 * np.unique(STRATA, return_inverse=True)[1] - 7
    found = jax.device_get(units(codes, CLUSTERS, POPULATION))
    expected = pooled(build_likelihood(mean(), VALUES, **DESIGN), 0.0).matrix.columns
    np.testing.assert_allclose(found.matrix.columns, np.pad(expected, [(0, 0), (0, 24)]))
    assert found.counts.tolist() == [1] * 12 + [0] * 24
    for population in POPULATION + 1, POPULATION - 1:  # one cluster of two; five of four
        assert np.isnan(units(codes, CLUSTERS, population).matrix.columns).any()


def test_theorem_one_holds_in_strata():
    found = jaxel.mcele(mean(), variance(), VALUES[:, 0], 0.05, 1.0, **DESIGN)
    joint = jaxel.log_likelihood(jaxel.Split(mean(), variance()), VALUES[:, 0], **DESIGN)
    assert found.status == jaxel.Status.CONVERGED
    assert float(jax.jit(joint)((0.05, found.theta2))) == pytest.approx(
        float(found.log_ratio), abs=1e-11
    )


def schools(real_data, name="api_stratified"):
    frame = real_data(name).assign(one=1.0)
    return frame.assign(size=frame.stype.map({"E": 4421, "H": 755, "M": 1018}))


def fit_and_errors(frame, terms, **options):
    """The weighted least-squares fit, and its sandwich errors from the units' scatter."""
    x, y, weights = frame[terms].to_numpy(), frame.api00.to_numpy(), frame.pw.to_numpy()
    bread = np.linalg.inv(x.T * weights @ x)
    fit = bread @ (x.T * weights @ y)
    likelihood = build_likelihood(linear(), (x, y), survey_weights=weights, **options)
    return fit, np.sqrt(np.diag(bread @ sum_and_scatter(likelihood, fit)[1] @ bread))


def test_standard_errors_are_those_of_rs_survey(real_data):
    frame = schools(real_data)
    design = {"strata": frame.stype, "population": frame["size"]}
    domain = frame.assign(pw=frame.pw * (frame.meals > 50))
    for data, options, expected in [
        (frame, design, 9.40894080),
        (frame, design | {"population": {"E": 4421, "H": 50, "M": 1018}}, 9.23109688),
        (domain, design, 9.69056196),
        (frame, {"strata": frame.stype, "clusters": frame.dnum}, 11.18963221),
    ]:
        assert fit_and_errors(data, ["one"], **options)[1] == pytest.approx(expected, abs=1e-7)
    errors = fit_and_errors(frame, ["one"], strata=frame.stype)[1]
    assert errors == pytest.approx(9.536, abs=5e-4)
    fit, errors = fit_and_errors(frame, ["one", "ell", "meals"], **design)
    assert fit == pytest.approx([823.858, -0.5057, -3.1106], abs=5e-4)
    assert errors == pytest.approx([8.75949495, 0.38791652, 0.27576549], abs=1e-7)


def test_a_population_without_strata_is_one_stratum(real_data):
    frame = schools(real_data, "api_clustered")
    errors = fit_and_errors(frame, ["one"], clusters=frame.dnum, population=757)[1]
    assert errors == pytest.approx(23.54224069, abs=1e-7)  # R's survey


def test_the_log_ratio_curves_as_that_standard_error_says(real_data):
    frame = schools(real_data)[["api00", "pw", "stype", "size"]]
    options = {"survey_weights": "pw", "strata": "stype", "population": "size"}
    loglik, top = jaxel.log_likelihood(mean("api00"), frame, **options), 662.28736
    curvature = -sum(map(jax.jit(loglik), [top - 0.1, top + 0.1])) / 0.1**2
    assert float(curvature) ** -0.5 == pytest.approx(9.409, abs=5e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population": None}, "Stratum 'd' has only one cluster"),
        (
            {"strata": np.arange(36) // 35, "clusters": None, "population": None},
            "1 has only one row",
        ),
        (
            {"population": POPULATION - (STRATA == "c")},
            "is 4 for stratum 'c', which has 5 clusters",
        ),
        ({"population": POPULATION + (np.arange(36) == 7)}, "from 9 to 10 in stratum 'b'"),
        ({"population": np.r_[np.nan, POPULATION[1:]]}, "missing in row 0"),
        ({"population": 4}, "is 4 for stratum 'c'"),
        ({"population": {"a": 9, "b": 9, "c": 9}}, "no size for stratum 'd'"),
        ({"population": [9, 9, 9, 1]}, "one value for each row"),
        ({"strata": None}, "pass `strata` too"),
        ({"strata": None, "population": 0.1}, "not the share"),
        ({"strata": None, "population": 5}, "no sampling error"),
        ({"strata": [None, *STRATA[1:]]}, "`strata` has missing labels"),
        ({"clusters": None, "blocks": 3}, "drop `blocks` or `strata`"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxel.log_likelihood(mean(), VALUES, **DESIGN | changes)


def test_a_design_that_subtracts_rows_says_that_it_widens_the_support():
    censoring = {"censored": WEIGHTS > 2, "times": VALUES[:, 1]}
    for options, widens in (DESIGN, True), (censoring, True), ({"clusters": CLUSTERS}, False):
        likelihood = build_likelihood(mean(), np.eye(36), **options)
        assert likelihood.sampling.widens_support == widens
        assert (np.asarray(pooled(likelihood, 0.0).matrix.columns).min() < 0) == widens
