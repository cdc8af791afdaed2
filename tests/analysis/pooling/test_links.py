"""Group effects under a link, against sums over a grid of effects."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from answers import marginal
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation, z_score
from answers.posteriors import midpoints
from scipy import stats
from scipy.special import expit, softmax

import jaxel
from jaxel.analysis.regression._model import regression_model
from jaxel.equations._marginal_scores import row_terms
from jaxel.formulas._read import read_design
from jaxel.likelihood._likelihood import padded
from jaxel.results.effects._fitted_values import averaged

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
SD = "sd(Intercept | g)"
TRIALS = "cbind(y, n - y)"


def simulate(link, groups=50, most=8, sd=0.8, slope_sd=0.0, dispersion=0.0, trials=1, level=0.3):
    rng = np.random.default_rng(0)
    g = rng.permutation(np.arange(groups).repeat(rng.integers(1, most + 1, groups)))
    x, t, u = rng.normal(size=len(g)), rng.uniform(-0.5, 0.5, len(g)), rng.normal(size=(2, groups))
    mean = marginal.MEANS[link](level + (0.5 + slope_sd * u[1, g]) * x + sd * u[0, g] + t)
    if link == "log":
        y = rng.poisson(rng.gamma(1 / dispersion, mean * dispersion) if dispersion else mean)
    else:
        shapes = (mean / dispersion, (1 - mean) / dispersion) if dispersion else None
        y = rng.binomial(trials, rng.beta(*shapes) if shapes else mean)
    return pd.DataFrame({"y": y, "n": trials, "x": x, "t": t, "g": g})


def model_of(formula, frame, link, dispersion=True, prior=None, **row_options):
    design = read_design(formula, frame, row_options, None, True)
    return regression_model(design, link, prior, dispersion)


def fit_of(*arguments, **options):
    model = model_of(*arguments, **options)
    return pd.Series(model.reported(model.classical.point), model.names)


def joint_of(link, frame, effects, points=41):
    """Of (intercept, slope, the effects' variances and covariance, any dispersion)."""
    y, n, x, t, g = (frame[name].to_numpy() for name in "ynxtg")
    Z = np.column_stack([1 + 0 * x, x])[:, :effects]

    def at(v):
        covariance, rest = (v[2], v[3:]) if effects == 1 else (v[[[2, 4], [4, 3]]], v[5:])
        predictor = v[0] + v[1] * x + t
        return marginal.joint(link, y, n, g, predictor, Z, covariance, rest.sum(), points)

    return at


def variances_of(values, effects):
    v = np.array(values)
    if effects == 2:
        v[4] *= v[2] * v[3]
    v[2 : 2 + effects] **= 2
    return v


@pytest.mark.parametrize(
    ("name", "formula", "link", "expected"),
    [
        (
            "verbagg",
            "r2 ~ Anger + Gender + btype + situ + (1 | id)",
            "logit",
            [0.2053, 0.0549, 0.3087, -1.0309, -1.9952, -1.0045, 1.2818],
        ),
        (
            "cbpp",
            "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)",
            "logit",
            [-1.3992, -0.9914, -1.1278, -1.5795, 0.6475],
        ),
        (
            "epil",
            "y ~ lbase + trt + V4 + (1 | subject)",
            "log",
            [1.8408, 1.0105, -0.3345, -0.1598, 0.5245],
        ),
    ],
)
def test_without_a_dispersion_the_estimate_is_glmers(real_data, name, formula, link, expected):
    found = fit_of(formula, real_data(name), link, False)
    assert found.tolist() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("link", "effects", "options"),
    [
        ("logit", 1, {"sd": 2.0}),
        ("probit", 1, {"trials": 6, "dispersion": 0.3}),
        ("logit", 1, {"trials": 6, "dispersion": 0.3, "most": 40, "groups": 20}),
        ("log", 1, {"dispersion": 0.5}),
        ("log", 2, {"slope_sd": 0.5, "sd": 0.6, "level": 0.0, "groups": 40}),
    ],
)
def test_the_root_the_log_ratio_and_the_sandwich_are_the_marginal_likelihoods(
    link, effects, options
):
    frame, response = simulate(link, **options), TRIALS if "trials" in options else "y"
    formula = f"{response} ~ x + offset(t) + ({'1x'[effects - 1]} | g)"
    model = model_of(formula, frame, link, "dispersion" in options)
    joint = joint_of(link, frame, effects, 161 if effects == 1 else 55)

    def exact_at(flat):
        return marginal.scores(joint, variances_of(model.reported(flat), effects))

    here = exact_at(model.classical.point)
    assert log_ratios(here) > -(0.02**2) / 2  # the root, to the quadrature's stated tolerance

    point = model.starts[0] + model.estimate.basis @ np.cos(np.arange(len(model.names)))
    exact, likelihood = log_ratios(exact_at(point)), model.likelihood
    moments = likelihood.moments.integral(likelihood.data, point[:, None]).means[:, 0]
    by_group = np.add.reduceat(moments.T, np.flatnonzero(likelihood.data.back == 0))
    assert -6 < exact < -0.2
    assert np.sqrt(-2 * log_ratios(by_group)) == pytest.approx(np.sqrt(-2 * exact), abs=0.02)
    if options.get("most"):  # large groups take several runs, and padding repeats some of those
        assert len(moments.T) > options["groups"]
        compiled = jax.jit(lambda likelihood: likelihood(point))(padded(likelihood))
        assert compiled == pytest.approx(log_ratios(by_group), abs=1e-8)
    if effects == 1:
        fit, steps = (
            variances_of(model.reported(model.classical.point), 1),
            1e-3 * np.eye(len(point)),
        )
        slopes = [
            (marginal.scores(joint, fit + x) - marginal.scores(joint, fit - x)) for x in steps
        ]
        errors = np.linalg.norm(here @ np.linalg.inv(np.sum(slopes, axis=1) / 2e-3), axis=0)
        influence = (
            model.linearise(None).influence[:, -2:] @ model.coordinates.coefficients.matrix.T
        )
        assert np.linalg.norm(influence, axis=0) == pytest.approx(errors[:2], rel=0.01)


@pytest.mark.parametrize("link", ["log", "logit"])
def test_a_rows_law_keeps_its_digits_down_to_a_dispersion_of_zero(link):
    y, failures, predictor = np.array([[0.0, 1, 7, 300], [1, 0, 30, 200], [-3, 0.5, 1, 5]])
    plain = row_terms(link, y, failures, predictor, None)
    at_zero = row_terms(link, y, failures, predictor, np.zeros(1))
    np.testing.assert_allclose(at_zero[:2], plain[:2], rtol=1e-14)
    # The slope is the trapezoid's across the dispersions at which a series gives way to a formula.
    dispersions = np.geomspace(1e-7, 1e-2, 4000)[:, None]
    logs, _, slopes = row_terms(link, y, failures, predictor, dispersions)
    changes = np.diff(dispersions, axis=0) * (slopes[1:] + slopes[:-1]) / 2
    np.testing.assert_allclose(np.diff(logs, axis=0), changes, rtol=1e-5, atol=3e-9)
    near_zero = row_terms(link, y, failures, predictor, np.array([1e-12]))
    np.testing.assert_allclose(near_zero.excess, at_zero.excess, rtol=1e-6)


def test_the_nodes_follow_groups_whose_counts_fix_their_effects():
    """With counts near 100,000 each effect is known, so the scores are a normal sample's."""
    frame = simulate("log", level=11.5)
    model = model_of("y ~ 1 + offset(t + x / 2) + (1 | g)", frame, "log", False)
    totals = frame.assign(exposure=np.exp(frame.t + frame.x / 2)).groupby("g").sum()
    point = model.starts[0] + model.estimate.basis @ [1.5, -1.5]
    level, sd = model.reported(point)
    own = np.log(totals.y / totals.exposure).to_numpy() - level
    moments = model.likelihood.moments.integral(model.likelihood.data, point[:, None]).means[:, 0]
    by_group = np.add.reduceat(moments.T, np.flatnonzero(model.likelihood.data.back == 0))
    exact = log_ratios(np.column_stack([own, own**2 - sd**2]))
    assert log_ratios(by_group) == pytest.approx(exact, rel=1e-3)


def test_where_the_nodes_miss_a_groups_effects_the_scores_have_no_root():
    """False scores there would give a few groups' posterior mass at vast coefficients."""
    model = model_of("y ~ x + (1 | g)", simulate("logit", 15, 20), "logit")
    scores, runs = model.likelihood.moments, model.likelihood.data
    far = model.starts[0] * [1, 0, 1] + [60, 50, 0]
    assert np.ptp(np.sign(scores.integral(runs, far[:, None]).means[0])) == 2
    assert log_ratios(np.transpose(scores.matrix(runs, far).columns)) == -np.inf


def test_a_large_sd_gets_more_nodes():
    few, many = (
        model_of("y ~ x + (1 | g)", simulate("logit", 150, sd=sd), "logit") for sd in (0.5, 5)
    )
    assert many.likelihood.moments.nodes > 3 * few.likelihood.moments.nodes


def test_counts_are_copies_of_rows():
    frame = simulate("log", dispersion=0.5).assign(c=lambda x: 1 + x.index % 3)
    counted = fit_of("y ~ x + (1 | g)", frame, "log", counts="c")
    copied = fit_of("y ~ x + (1 | g)", frame.loc[frame.index.repeat(frame.c)], "log")
    pd.testing.assert_series_equal(counted, copied, atol=1e-6)


def test_a_dispersion_keeps_extra_variance_out_of_the_sd():
    frame = simulate("log", 400, sd=0.3, dispersion=1.0, level=1.5)
    formula = "y ~ x + offset(t) + (1 | g)"
    assert fit_of(formula, frame, "log")[[SD, "dispersion"]].tolist() == pytest.approx(
        [0.3, 1.0], abs=0.12
    )
    assert fit_of(formula, frame, "log", False)[SD] > 0.55


@pytest.mark.parametrize(
    ("frame", "law"),
    [
        (simulate("logit", trials=4), "Poisson, since they show no further dispersion"),
        (simulate("log", most=1), "Poisson"),
    ],
)
def test_the_dispersion_is_left_out_where_the_rows_show_none_or_cannot(frame, law):
    model = model_of("y ~ x + (1 | g)", frame, "log")
    assert model.names == ["Intercept", "x", SD]
    assert model.groups.law == law


def test_a_prior_for_the_dispersion_is_in_its_own_units():
    frame, stated = simulate("log", dispersion=0.5), {"dispersion": dist.Gamma(3.0, 2.0)}
    model = model_of("y ~ x + (1 | g)", frame, "log", prior=stated)
    roots = np.array([0.4, 0.9])
    found = [model.prior.logdensity(np.array([0.5, root, 0, 0])) for root in roots]
    exact = stats.gamma(3, scale=0.5).logpdf(roots**2) + np.log(roots)
    assert np.diff(found) == pytest.approx(np.diff(exact))


@pytest.mark.slow
def test_an_sd_at_zero_is_not_blamed_on_the_prior(real_data):
    """The herds' sd and the dispersion trade off, and their edges narrow the posterior."""
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    result = jaxel.regression(formula, real_data("cbpp"), link="logit")
    assert result.converged and not result.notes
    assert result.summary().loc["dispersion", "upper"] < 0.3


BINARY = simulate("logit", 60, 12, sd=1.2)


@pytest.fixture(scope="module")
def result():
    return jaxel.regression(
        "y ~ 1 + offset(t + x / 2) + (1 | g)", BINARY, link="logit", small_sample=False
    )


def test_the_posterior_is_that_of_quadrature(result):
    levels, sds = midpoints(-0.9, 1.5, 30), midpoints(0.2, 2.8, 30)
    y, n, x, t, g = (BINARY[name].to_numpy() for name in "ynxtg")
    members, G = g[:, None] == np.arange(60), np.empty((30, 30, 60, 2))
    effects = np.linspace(-14, 14, 141)
    rows = stats.binom.logpmf(y, n, expit(effects[:, None] + t + x / 2)) @ members
    for (i, level), (j, sd) in ((a, b) for a in enumerate(levels) for b in enumerate(sds)):
        standard = (effects - level) / sd
        G[i, j] = (
            softmax(rows - standard[:, None] ** 2 / 2, axis=0).T @ np.c_[standard, standard**2 - 1]
        )
    logdensity = log_ratios(G) + stats.t(3, scale=2.5).logpdf(sds)
    for draws, grid in zip(np.moveaxis(result.draws, -1, 0), (levels[:, None], sds), strict=True):
        for power in (1, 2):
            assert abs(z_score(draws**power, grid_expectation(logdensity, grid**power))) < LIMIT
    assert "Coefficients are for a given group" in str(result)


def test_a_posteriors_predictions_are_the_means_over_its_draws(result):
    new = pd.DataFrame({"t": [-2.0], "x": 0.0})
    level, sd = result.draws.reshape(-1, 2).T
    effects, logs = marginal.grid_of(1.0)
    average = np.exp(logs) @ expit(level - 2 + sd * effects)
    for group, exact in ("average", average), ("typical", expit(level - 2)):
        expected = [exact.mean(), *np.quantile(exact, [0.025, 0.975])]
        assert result.predict(new, group=group).iloc[0].tolist() == pytest.approx(
            expected, rel=1e-4
        )
    assert result.predict(new).columns.name == "for a typical group"
    unseen = result.predict(new.assign(g=-1)).iloc[0]
    assert unseen["mean"] == pytest.approx(average.mean(), rel=1e-4)
    assert unseen["upper"] > 2 * np.quantile(average, 0.975)


def test_a_saved_result_has_its_groups(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = jaxel.load(tmp_path / "fit")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.predict(BINARY[:5]), result.predict(BINARY[:5]))


SLOPES = simulate("log", 60, 10, slope_sd=0.5, dispersion=0.3)


@pytest.fixture(scope="module")
def fitted():
    return jaxel.estimate("y ~ x + offset(t) + (x | g)", SLOPES, link="log")


def test_group_effects_and_fitted_values_are_means_given_the_rows(fitted):
    effects, logs = joint_of("log", SLOPES, 2, 61)(variances_of(fitted.theta, 2))
    shares = softmax(logs, axis=0)
    found = fitted.group_effects()
    np.testing.assert_allclose(found.estimate, (shares.T @ effects).ravel(), atol=2e-3)
    assert (found.se**2 > 0.99 * (shares.T @ effects**2 - (shares.T @ effects) ** 2).ravel()).all()
    x, t, g = (SLOPES[name].to_numpy() for name in "xtg")
    means = np.exp(fitted.theta[0] + effects[:, :1] + (fitted.theta[1] + effects[:, 1:]) * x + t)
    # The prediction takes an effect as normal, with that mean and covariance.
    ratios = fitted.predict().estimate / (shares[:, g] * means).sum(axis=0)
    assert np.abs(ratios - 1).mean() < 0.005


@pytest.mark.parametrize("link", ["log", "logit", "probit"])
def test_effects_are_averaged_over_groups_or_for_a_typical_one(fitted, link, monkeypatch):
    monkeypatch.setattr(fitted, "link", link)
    monkeypatch.setattr(fitted, "collection", None)  # whose error needs the link's own response
    v, t = variances_of(fitted.theta, 2), SLOPES.t.to_numpy()
    effects, logs = marginal.grid_of(v[[[2, 4], [4, 3]]])

    def mean_at(x, share):
        own = share * effects
        return (
            np.exp(logs) @ marginal.MEANS[link](v[0] + own[:, :1] + (v[1] + own[:, 1:]) * x + t)
        ).mean()

    x = SLOPES.x.to_numpy()
    for group, share in ("average", 1), ("typical", 0):
        slope = (mean_at(x + 1e-4, share) - mean_at(x - 1e-4, share)) / 2e-4
        found = fitted.effects("x", group=group)
        assert found.estimate["x"] == pytest.approx(slope, rel=1e-4)
        assert group in found.columns.name
        assert found.columns.name in str(jaxel.table(found))
        ratio = fitted.effects("x", [0, 1], ratio=True, group=group).estimate.iloc[0]
        assert ratio == pytest.approx(mean_at(1, share) / mean_at(0, share), rel=1e-4)


def test_a_logits_average_over_groups_is_right_for_rare_outcomes_and_large_sds():
    predictor, sd = np.meshgrid([-12, -6, -1, 0.5, 4], [0, 0.3, 2, 8])
    standard = np.linspace(-9, 9, 2001)[:, None, None]
    exact = (softmax(-(standard**2) / 2) * expit(predictor + sd * standard)).sum(axis=0)
    np.testing.assert_allclose(averaged("logit", predictor, sd**2), exact, rtol=1e-3)


def test_a_loaded_estimate_profiles_as_it_did(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(fitted, "_keep_intervals", lambda: None)  # which takes many seconds
    jaxel.results._report.Report.save(fitted, tmp_path / "fit")
    loaded = jaxel.load(tmp_path / "fit")
    assert loaded.test("x = 0.4").pvalue == pytest.approx(fitted.test("x = 0.4").pvalue, rel=1e-4)
    pd.testing.assert_frame_equal(loaded.effects(), fitted.effects(), rtol=1e-4)


def test_effects_refuse_an_unknown_scope_and_a_split_by_the_groups(fitted):
    with pytest.raises(ValueError, match='pass "average"'):
        fitted.predict(group=3)
    with pytest.raises(ValueError, match="own level"):
        fitted.effects("t", by="g")


AWKWARD = BINARY.assign(
    school=BINARY.g // 3,
    w=BINARY.x**2,
    same=BINARY.g % 2,
    sign=(BINARY.x > 0) * 1,
    half=BINARY.y / 2,
)
AWKWARD["ordered"] = (AWKWARD.x > np.sin(AWKWARD.g)) * 1


@pytest.mark.parametrize(
    ("formula", "link", "message"),
    [
        (
            "y ~ x + (1 | school / g)",
            "logit",
            "one factor.*school:g alone and pass clusters='school'",
        ),
        ("y ~ x + (x + t + w | g)", "probit", "4 effects.*at most 3"),
        ("y ~ x + (1 | t)", "logit", "one yes-or-no outcome"),
        ("same ~ x + (1 | g)", "logit", "No group of g has both outcomes"),
        ("sign ~ x + t + (1 | g)", "logit", "separated by 'x':"),
        ("I(y * sign) ~ I(x * (1 - sign)) + t + (1 | g)", "log", "separated by 'I.x.*all zero"),
        ("ordered ~ x + (1 | g)", "logit", "all but separate"),
        ("half ~ x + (1 | g)", "logit", "fractions.*cbind"),
        ("half ~ x + (1 | g)", "log", "fractions.*offset"),
    ],
)
def test_what_the_quadrature_cannot_serve_is_refused_with_its_cause(formula, link, message):
    with pytest.raises(ValueError, match=message):
        jaxel.regression(formula, AWKWARD, link=link)


def test_the_cure_for_nesting_makes_the_outer_groups_the_units():
    model = model_of("y ~ x + (1 | school:g)", AWKWARD, "logit", clusters="school")
    assert model.likelihood.sampling.tally().size == 20
    assert len(model.linearise(None).influence) == 20
