"""The calibration for few units, through the analyses. Its coverage is a benchmark's to show."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from answers.few_units import cr2, student_logdensity
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation
from answers.posteriors import midpoints, worst_z
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from scipy import linalg, stats

import jaxel
from jaxel.analysis.pipeline._run import prepared
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")


def trial(seed=0, clusters=12, treated=3, size=6):
    rng, g = np.random.default_rng(seed), np.arange(clusters).repeat(size)
    x, w, z, y = rng.normal(size=(4, len(g))) + rng.normal(size=(4, clusters))[:, g]
    columns = {"y": y, "t": 1.0 * (g < treated), "x": x, "w": w, "z": z + 3 * x, "g": g}
    return pd.DataFrame(columns | {"year": np.arange(len(g)) % size})


def cr2_of(frame, columns, units="g", y="y"):
    X = np.column_stack([np.ones(len(frame)), frame[columns]])
    fit = np.linalg.lstsq(X, frame[y])[0]
    return fit, *cr2(X, frame[y].to_numpy() - X @ fit, frame[units].to_numpy())


@pytest.fixture(scope="module")
def fitted():
    return jaxel.estimate("y ~ t + x", trial(), clusters="g")


@pytest.mark.floors
def test_errors_degrees_and_tests_are_clubsandwichs(real_data):
    """From clubSandwich 0.5.8: `coef_test`, `Wald_test(test="HTZ")` and `linear_contrast`."""
    schools = real_data("api_clustered")
    result = jaxel.estimate("api00 ~ ell + meals + api99", schools, clusters="dnum")
    assert_allclose(result.summary().se, [50.069012, 0.19529002, 0.23276872, 0.06130378], rtol=1e-6)
    assert_allclose(
        result.small_sample.degrees, [4.600702, 7.535063, 4.172994, 5.013324], rtol=1e-6
    )
    joint = result.test(["ell = 0", "api99 = 0"])
    assert joint.pvalue == pytest.approx(result.small_sample.weight * 3.6563378e-05, rel=1e-6)
    predicted = result.predict({"ell": [20], "meals": [50], "api99": [600]})
    assert_allclose(predicted.iloc[0], [635.216453, 626.292919, 644.139987], rtol=1e-7)


def test_an_interval_is_the_plain_one_joined_to_students_and_the_statistic_stays_plain(fitted):
    plain = plain_estimate("y ~ t + x", trial(), clusters="g")
    fit, covariance, degrees = cr2_of(trial(), ["t", "x"])
    half = stats.t.isf(0.025 / fitted.small_sample.weight, [*map(degrees, np.eye(3))])
    half *= np.sqrt(np.diag(covariance))
    assert_allclose(fitted.covariance, covariance, rtol=1e-7)
    assert_allclose(
        fitted.summary().lower, np.minimum(plain.summary().lower, fit - half), rtol=1e-5
    )
    assert_allclose(
        fitted.summary().upper, np.maximum(plain.summary().upper, fit + half), rtol=1e-5
    )
    assert fitted.test("x = 0.1").statistic == pytest.approx(plain.test("x = 0.1").statistic)
    for end in fitted.summary().loc["t", ["lower", "upper"]]:
        assert fitted.test(f"t = {end}").pvalue == pytest.approx(0.05, rel=1e-4)
    assert "Calibrated for small samples: " in str(fitted)
    assert plain.small_sample is None and "Calibrated" not in str(plain)


def plain_estimate(*arguments, **options):
    with pytest.warns(jaxel.JaxelWarning, match="too narrow"):
        return jaxel.estimate(*arguments, **options, small_sample=False)


def test_hypotheses_effects_and_adjusted_p_values_follow_the_calibration(fitted):
    ends = fitted.summary().loc["t", ["lower", "upper"]].to_numpy(float)
    assert_allclose(fitted.effects("t", [0, 1])[["lower", "upper"]].iloc[0], ends, rtol=1e-3)
    assert_allclose(fitted.hypothesis("exp(t)")[["lower", "upper"]].iloc[0], np.exp(ends), 1e-4)
    tests = fitted.tests()
    assert (tests.pvalue <= tests.adjusted).all() and (tests.adjusted <= 3 * tests.pvalue).all()
    assert fitted.summary(simultaneous=True).upper["t"] > ends[1]
    assert "Degrees of freedom" in str(jaxel.table(fitted))


def test_a_plotted_profile_meets_the_threshold_at_the_ends_of_the_interval():
    result = jaxel.estimate("y ~ 1", {"y": np.random.default_rng(0).lognormal(size=50)})
    values, rises = result.plot()[0].lines[0].get_data()
    assert_allclose(np.interp(result.interval(), values, rises), stats.chi2.isf(0.05, 1), 0.01)


def test_a_copy_keeps_the_likelihood_that_it_was_made_with(fitted, tmp_path):
    for result in fitted, plain_estimate("y ~ t + x", trial(), clusters="g"):
        result.save(tmp_path / "fit")
        for copy in jaxel.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result)):
            assert str(copy) == str(result)
            assert_allclose(copy.summary(0.8), result.summary(0.8), rtol=1e-5)
            assert_allclose(copy.predict(), result.predict(), rtol=1e-6)


def test_recoding_the_terms_leaves_a_predictions_interval():
    frame = trial().assign(a=lambda x: x.t - 3 * x.x, b=lambda x: 5 + x.t + x.x)
    formulas = "y ~ t + x", "y ~ a + b"
    estimates = [jaxel.estimate(formula, frame, clusters="g") for formula in formulas]
    assert_allclose(*(result.predict() for result in estimates), rtol=1e-6)
    # Two sets of chains differ by chance, so compare the densities that they sample.
    points, heights = np.random.default_rng(0).normal(size=(30, 3)) @ estimates[0].X.T, []
    for formula in formulas:
        model = regression_model(read_design(formula, frame, {"clusters": "g"}, None, True))
        flat = model.coordinates.flatten(np.linalg.lstsq(model.design.X, points.T)[0].T)
        heights.append(prepared(model, 0)[0].maximum.evaluator.logposterior(flat))
    assert np.ptp(heights[0] - heights[1]) < 1e-6


@pytest.mark.parametrize("sampler", ["auto", pytest.param("hamiltonian", marks=pytest.mark.slow)])
@pytest.mark.parametrize("prior", [(0.0, 1e3), (3.0, 0.7)], ids=["vague", "beyond the hull"])
def test_draws_follow_the_calibrated_likelihood_times_the_prior(prior, sampler):
    """The two groups' means are the directions. Their leverages differ too much to be shared."""
    frame = trial(clusters=23, size=3).assign(c=lambda x: 1 - x.t)
    priors = {"t": Normal(*prior), "c": Normal(0.0, 1e3)}
    result = jaxel.regression("y ~ 0 + t + c", frame, clusters="g", prior=priors, sampler=sampler)

    means, is_treated = frame.groupby("g").y.mean().to_numpy(), np.arange(23) < 3
    groups, counts = [means[is_treated], means[~is_treated]], np.array([3, 20])
    centre, sds = np.array([*map(np.mean, groups)]), np.array([*map(stats.sem, groups)])
    # The grids are even in the inverse sinh, to reach the t's tails.
    lines = np.meshgrid(midpoints(-5, 5, 200), midpoints(-2.5, 2.5, 60))
    a, b = (at + sd * np.sinh(x) for at, sd, x in zip(centre, sds, lines, strict=True))
    G = np.stack([(means - a[..., None]) * is_treated, (means - b[..., None]) * ~is_treated], -1)
    student = student_logdensity(np.stack([a, b], axis=-1) - centre, sds, counts)
    student += np.log(2 * np.pi * sds.prod() / (1 + (3 / 200) ** 2))
    logdensity = np.maximum(log_ratios(G), student) + stats.norm(*prior).logpdf(a)
    logdensity += np.log(np.cosh(lines).prod(axis=0))

    def features(a, b):
        shrunk = np.arctan((a - centre[0]) / (3 * sds[0])), np.arctan((b - centre[1]) / sds[1])
        return [*shrunk, shrunk[0] ** 2, shrunk[1] ** 2, (shrunk[0] * shrunk[1]) ** 2]

    exact = [grid_expectation(logdensity, values) for values in features(a, b)]
    assert worst_z(features(*np.moveaxis(result.draws, -1, 0)), exact) < LIMIT
    assert (result.draws[..., 0] > groups[0].max()).mean() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "two_step"])
def test_clustered_quantiles_are_calibrated_and_their_moves_reach_beyond_the_support(sampler):
    frame, taus = trial(clusters=9, size=8), np.array([0.5, 0.7])
    result = jaxel.quantreg("y ~ 1", frame, taus, clusters="g", sampler=sampler)
    (model,) = quantile_models(read_design("y ~ 1", frame, {"clusters": "g"}), taus).models
    lines = np.meshgrid(*[midpoints(-4.5, 4.5, 400)] * 2)
    points = np.stack(result.estimate[:, 0, None, None] + np.sinh(lines) / 2, axis=-1)
    below = frame.y.to_numpy().reshape(9, 8, 1) < points[..., None, None, :]
    distinct, places = np.unique(below.sum(axis=-2).reshape(-1, 18), axis=0, return_inverse=True)
    plain = log_ratios(distinct.reshape(-1, 9, 2) - 8 * taus)[places].reshape(400, 400)
    flat = model.coordinates.flatten(points[..., None])
    logdensity = np.maximum(plain, prepared(model, 0)[0].maximum.evaluator.limit(flat))
    logdensity += np.log(np.cosh(lines).prod(axis=0))

    def features(points):
        a, b = np.moveaxis(np.arctan(points - result.estimate[:, 0]), -1, 0)
        return a, b, a**2, b**2, a * b

    exact = [grid_expectation(logdensity, values) for values in features(points)]
    assert worst_z(features(result.draws[..., 0]), exact) < LIMIT
    assert grid_expectation(logdensity, plain == -np.inf) > 0.1


def test_the_calibration_fades_on_many_independent_rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    frame = {"x": x, "y": np.exp(noise)}
    ours, plain = (jaxel.estimate("y ~ x", frame, small_sample=x) for x in (True, False))
    assert ours.small_sample.weight < 0.05
    assert_allclose(ours.summary().se, plain.summary().se, rtol=0.002)
    assert_allclose(ours.interval(), plain.interval(), rtol=1e-6)


def test_own_moments_are_plain_unless_asked_and_then_equal_the_formula(fitted):
    def moments(row, beta):
        x = jnp.array([1, row["t"], row["x"]])
        return x * (row["y"] - x @ beta)

    own = jaxel.estimate(moments, trial(), np.zeros(3), clusters="g", small_sample=True)
    assert_allclose(own.summary(), fitted.summary(), rtol=1e-4)
    with pytest.warns(jaxel.JaxelWarning, match="pass small_sample=True"):
        assert jaxel.estimate(moments, trial(), np.zeros(3), clusters="g").small_sample is None


def test_instruments_get_the_cr2_of_two_stage_least_squares():
    frame = trial(clusters=24, size=3)
    result = jaxel.estimate("y ~ w + [x ~ z]", frame, clusters="g")
    Z, X = (np.column_stack([np.ones(72), frame[["w", name]]]) for name in "zx")
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    covariance, degrees = cr2(fitted, frame.y.to_numpy() - X @ result.theta, frame.g.to_numpy())
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert_allclose(result.small_sample.degrees, [*map(degrees, np.eye(3))], rtol=1e-6)


def test_absorbed_effects_cost_what_their_indicators_would():
    frame = trial()
    result = jaxel.estimate("y ~ x", frame, absorb=["g", "year"])
    wide = pd.get_dummies(frame, columns=["year"], drop_first=True, dtype=float)
    wide = wide.join(pd.get_dummies(frame.g, prefix="g", drop_first=True, dtype=float))
    _, covariance, _ = cr2_of(wide, ["x", *wide.filter(regex="^(year|g)_")])
    # The years' leverage is spread evenly, and not cluster by cluster.
    assert result.covariance[0, 0] == pytest.approx(covariance[1, 1], rel=0.03)


def test_one_of_a_few_clusters_may_dominate_a_term_of_theirs_without_a_warning():
    frame = trial().assign(size=lambda x: np.exp(3.0 * x.g))
    assert jaxel.estimate("y ~ size + x", frame, clusters="g").small_sample.degrees["size"] < 1.5


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_square_of_a_calendar_year_leaves_a_predictions_interval(small_sample):
    frame, formula = trial(), "y ~ year + I(year**2)"
    near, far = (
        jaxel.estimate(formula, frame.assign(year=frame.year + first), small_sample=small_sample)
        for first in (0, 2015)
    )
    assert_allclose(far.predict().eval("upper - lower"), near.predict().eval("upper - lower"), 0.01)


def test_counts_equal_repeated_rows():
    frame = trial().assign(n=np.arange(72) % 3)
    for options in {}, {"clusters": "g"}:
        counted = jaxel.estimate("y ~ t + x", frame, counts="n", **options)
        repeated = jaxel.estimate("y ~ t + x", frame.loc[frame.index.repeat(frame.n)], **options)
        assert_allclose(counted.covariance, repeated.covariance, rtol=1e-7)
        assert_allclose(counted.small_sample.degrees, repeated.small_sample.degrees, rtol=1e-7)


def test_clusters_too_few_for_a_hull_give_students_t_and_say_so(tmp_path):
    frame, formula = trial(clusters=4, treated=2, size=18), "y ~ t + x + w + z"
    fit, covariance, degrees = cr2_of(frame, ["t", "x", "w", "z"])
    half = stats.t.isf(0.025, [*map(degrees, np.eye(5))]) * np.sqrt(np.diag(covariance))
    jaxel.estimate(formula, frame, clusters="g").save(tmp_path / "fit")
    result = jaxel.load(tmp_path / "fit")
    assert_allclose(result.interval(), [fit - half, fit + half], rtol=1e-6)
    assert_allclose(result.summary(0.5).estimate, fit, rtol=1e-6)
    assert "Student's t alone, since the units are too few" in str(result)
    # As w may be 0, a ratio's interval is a ray, and it ends where Fieller's statistic says.
    lower, upper = result.hypothesis("t / w")[["lower", "upper"]].iloc[0]
    at_end, at_fit = (np.array([0, 1, 0, -ratio, 0]) for ratio in (upper, fit[1] / fit[3]))
    statistic = abs(at_end @ fit) / np.sqrt(at_end @ covariance @ at_end)
    assert lower == -np.inf
    assert statistic == pytest.approx(stats.t.isf(0.025, degrees(at_fit)), rel=1e-4)
    with pytest.raises(ValueError, match="too few to test them all at once"):
        result.test(["t = 0", "x = 0", "w = 0", "z = 0"])

    posterior = jaxel.regression(formula, frame, clusters="g")
    assert posterior.converged and "Student's t alone" in str(posterior)
    ends = posterior.summary()[["lower", "upper"]].to_numpy().T
    assert_allclose((ends.mean(axis=0) - fit) / half, 0, atol=0.15)
    with pytest.raises(ValueError, match="Evidence is the plain likelihood's"):
        posterior.evidence()
    with pytest.raises(ValueError, match="4 clusters are too few for 5 equations"):
        jaxel.regression(formula, frame, clusters="g", small_sample=False)


@pytest.mark.slow
def test_few_groups_whose_hull_misses_zero_get_students_t():
    frame = trial(clusters=7, size=10).assign(y=np.sin(np.arange(70) ** 2))
    result = jaxel.regression("y ~ x + (x | g)", frame)
    assert result.converged and "too few" in result.small_sample.alone
    assert result.summary().lower["sd(Intercept | g)"] < 0.05


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"small_sample": "no"}, "pass True or False"),
        ("y ~ x", {"clusters": np.zeros(72)}, "at least 2 are needed"),
        ("y ~ g + I(g**2)", {"clusters": "g"}, "alone determines a combination"),
        ("y ~ x", {"clusters": ["g", "year"], "small_sample": False}, "two clusterings"),
        ("y ~ x", {"clusters": ["g", "year", "t"]}, "at most two ways"),
        ("y ~ x", {"clusters": ["g", "year"], "strata": "t"}, "first stage alone"),
        ("y ~ x", {"clusters": ["g", "yaer"]}, "no column 'yaer'"),
        ("y ~ x + (1 | g)", {"clusters": ["g", "year"]}, "Leave the group terms out"),
        ("y ~ x + t + [z ~ w]", {"clusters": "g"}, "does not hold for weak instruments"),
    ],
)
def test_what_the_units_cannot_answer_is_refused(formula, options, message):
    frame = trial(clusters=3, treated=0, size=24).assign(t=np.arange(72) % 2)
    with pytest.raises(ValueError, match=message):
        jaxel.estimate(formula, frame, **options)


def test_two_way_clusters_add_both_covariances_less_that_of_their_cells():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(72), 6)
    x, y = sum(rng.normal(size=(2, 72))[:, codes] for codes in (firm, year, 6 * firm + year))
    frame = pd.DataFrame({"x": x, "y": y, "firm": firm, "year": year, "cell": np.arange(72)})
    result = jaxel.estimate("y ~ x", frame, clusters=["firm", "year"])
    firms, years, cells = (cr2_of(frame, ["x"], units) for units in ("firm", "year", "cell"))

    def raised(covariance, least):
        ratios, axes = linalg.eigh(covariance, least)
        return least @ axes * ratios.clip(1) @ (least @ axes).T

    expected = raised(firms[1] + raised(years[1], cells[1]) - cells[1], years[1])
    assert_allclose(result.covariance, expected, rtol=1e-7)
    fewer = [min(firms[2](row), years[2](row)) for row in np.eye(2)]
    assert_allclose(result.small_sample.degrees, fewer, rtol=1e-7)
    assert "12 by 6" in str(jaxel.table(result))

    swapped = jaxel.estimate("y ~ x", frame, clusters=[year, frame.firm])
    assert_allclose(swapped.summary(), result.summary(), rtol=1e-6)
    nested = jaxel.estimate("y ~ x", frame, clusters=["cell", "firm"])
    assert_allclose(nested.covariance, firms[1], rtol=1e-7)


def test_a_posterior_with_two_way_clusters_prints_both_counts():
    firm, year = np.divmod(np.arange(72), 6)
    frame = dict(zip("xy", np.random.default_rng(0).normal(size=(2, 72)), strict=True))
    result = jaxel.regression("y ~ x", frame, clusters=[firm, year])
    for shown in repr(result), result._repr_html_():
        assert "72 rows in 12 clusters" in shown and "6 clusters that cross" in shown


def test_an_average_effect_allows_for_a_covariate_that_the_second_clusters_share():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(72), 6)
    x, t = rng.normal(size=6)[year], rng.permutation(72) % 2
    frame = {"x": x, "t": t, "y": t * x + rng.normal(size=72) / 1e4, "firm": firm, "year": year}
    effect = jaxel.estimate("y ~ t * x", frame, clusters=["firm", "year"]).effects("t", [0, 1])
    error = stats.sem(x[:6])
    assert effect.se.iloc[0] == pytest.approx(error, rel=1e-3)
    assert effect.upper.iloc[0] == pytest.approx(x.mean() + stats.t.isf(0.025, 5) * error, rel=1e-3)


def test_petersens_panel(real_data):
    result = jaxel.estimate("y ~ x", real_data("petersen"), clusters=["firm", "year"])
    assert_allclose(result.theta, [0.0297, 1.0348], atol=5e-5)
    assert_allclose(np.sqrt(np.diag(result.covariance)), [0.0651, 0.0536], rtol=0.05)


@pytest.mark.slow
def test_a_survey_of_few_clusters_gets_students_t_where_the_log_ratio_levels_off(real_data):
    design = {"strata": "SDMVSTRA", "clusters": "SDMVPSU", "survey_weights": "WTMEC2YR"}
    formula, survey = "HI_CHOL ~ C(race) + agecat + C(RIAGENDR)", real_data("nhanes")
    for analysis in jaxel.estimate, jaxel.regression:
        with pytest.warns(jaxel.JaxelWarning, match="Dropped 745"):
            result = analysis(formula, survey, link="logit", **design)
        row = result.summary().loc["agecat[T.(19,39]]"]
        assert row.estimate == pytest.approx(2.280, abs=5e-4)
        assert_allclose([row.lower, row.upper], [1.54, 3.02], atol=0.1)
        assert "levels off" in result.small_sample.alone and len(result.notes) == 1
    assert result.converged and result.draws.shape[1] <= 2000


@pytest.mark.slow
def test_eighteen_subjects_get_intervals_about_as_long_as_lme4s_profiles(real_data):
    for analysis in jaxel.estimate, jaxel.regression:
        table = analysis("Reaction ~ Days + (Days | Subject)", real_data("sleepstudy")).summary()
        lengths = (table.upper - table.lower)[["Days", "sd(Intercept | Subject)"]]
        assert (lengths / [13.6 - 7.4, 37.7 - 14.4]).between(0.8, 1.3).all()
