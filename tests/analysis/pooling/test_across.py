import re
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from answers import mixed
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation, z_score
from answers.posteriors import midpoints
from scipy import stats
from scipy.linalg import block_diag

import jaxel
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design
from jaxel.likelihood._likelihood import padded

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
SD = "sd(Intercept | g)"


def simulate(seed=0, groups=70, most=8, sd=0.7, slope_sd=0.0, inner_sd=0.0):
    rng = np.random.default_rng(seed)
    g = np.arange(groups).repeat(rng.integers(1, most + 1, groups))
    b, (x, w, noise) = rng.integers(3, size=len(g)), rng.normal(size=(3, len(g)))
    u = rng.normal(size=(5, groups))
    y = 1 + x + sd * u[0, g] + slope_sd * u[1, g] * x + inner_sd * u[2 + b, g] + noise
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "b": b}).sample(frac=1, random_state=0)


FRAME = simulate(slope_sd=0.5, inner_sd=0.6).reset_index(drop=True)


def model_of(formula, frame=FRAME, prior=None, **row_options):
    return regression_model(read_design(formula, frame, row_options), prior=prior)


def gaussian_fit(formula, frame=FRAME, **row_options):
    model = model_of(formula, frame, **row_options)
    return pd.Series(model.reported(model.classical.point), model.names)


@pytest.fixture(scope="module")
def result():
    return jaxel.regression("y ~ x + (1 | g)", FRAME)


@pytest.fixture(scope="module")
def nested():
    return jaxel.estimate("y ~ x + (1 + x | g) + (1 | g:b)", FRAME)


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        (
            "exam",
            "normexam ~ standLRT + (1 + standLRT | school)",
            [-0.0115, 0.5567, 0.3008, 0.1206, 0.498, 0.7441],
        ),
        (
            "radon",
            "log_radon ~ floor + uranium + (1 | county)",
            [1.4643, -0.6664, 0.7232, 0.1458, 0.7583],
        ),
    ],
)
def test_the_estimate_is_the_published_gaussian_fit(real_data, name, formula, expected):
    assert gaussian_fit(formula, real_data(name)).tolist() == pytest.approx(expected, abs=5e-4)


def test_the_gaussian_fit_is_the_root_of_the_equations():
    model = model_of("y ~ x + (1 + x | g) + (1 | g:b)")
    totals = model.likelihood.moments.columns(model.likelihood.data, model.classical.point)
    assert np.abs(totals.sum(axis=1) / np.linalg.norm(totals, axis=1)).max() < 1e-5


def test_uncorrelated_and_nested_terms_give_statsmodels_fit():
    parts = {"slope": "0 + x", "inner": "0 + C(b)"}
    model = smf.mixedlm("y ~ x", FRAME, groups="g", re_formula="1", vc_formula=parts)
    peer = model.fit(reml=False, method="bfgs", gtol=1e-9)
    variances = [peer.cov_re.iloc[0, 0], *peer.vcomp[::-1], peer.scale]
    found = gaussian_fit("y ~ x + (x || g) + (1 | g:b)")
    assert found.index[2:].tolist() == [SD, "sd(x | g)", "sd(Intercept | g:b)", "sd(residual)"]
    assert found.tolist() == pytest.approx([*peer.fe_params, *np.sqrt(variances)], abs=1e-5)


def test_the_log_ratio_is_that_of_the_whole_covariances_scores():
    """Three factors, with three correlated effects, whose padding repeats real groups."""
    frame = simulate(1, 130, 10, slope_sd=0.5, inner_sd=0.6).eval("c = w > 0")
    model = model_of("y ~ x + (1 + x + w | g) + (1 | g:b) + (1 | g:b:c)", frame)
    point = model.starts[0] + 0.4 * model.estimate.basis @ np.cos(np.arange(len(model.names)))
    v = model.reported(point)
    same = [frame.groupby(by).ngroup().to_numpy() for by in ("g", ["g", "b"], ["g", "b", "c"])]
    same, Z = [x[:, None] == x for x in same], np.c_[np.ones(len(frame)), frame.x, frame.w]
    pairs = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
    parts = [np.outer(Z[:, i], Z[:, j]) * same[0] for i, j in pairs]
    parts = [*parts[:3], *(x + x.T for x in parts[3:]), *same[1:], np.eye(len(Z))]
    covariances = [r * v[2 + i] * v[2 + j] for r, (i, j) in zip(v[5:8], pairs[3:], strict=True)]
    variances = [*v[2:5] ** 2, *covariances, *v[8:] ** 2]
    exact = log_ratios(
        mixed.scores(Z[:, :2], frame.y.values, frame.g.values, v[:2], parts, variances)
    )
    assert -5 < exact < -0.1
    assert padded(model.likelihood)(point) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("sd", "options"),
    [
        (0.0, {}),
        (
            0.7,
            {"prior": {"sd(Intercept|g)": dist.HalfNormal(0.5), "sd(residual)": dist.Gamma(9, 9)}},
        ),
        pytest.param(0.7, {"sampler": "two_step"}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_matches_quadrature(sd, options):
    frame = simulate(3, 40, 5, sd).eval("y = y - x")
    found = jaxel.regression("y ~ 1 + (1 | g)", frame, draws=4000, small_sample=False, **options)
    grid = midpoints(0.3, 1.7, 44), midpoints(0, 1.7, 68), midpoints(0.6, 1.6, 44)
    mean, between, within = np.meshgrid(*grid, indexing="ij")
    given = (each[..., None] for each in (mean, between**2, within**2))
    density = log_ratios(mixed.one_way_scores(frame.y.values, frame.g.values, *given))
    if "prior" in options:
        density += stats.norm.logpdf(between, 0, 0.5) + stats.gamma.logpdf(within, 9, scale=1 / 9)
    else:
        density += sum(
            stats.t.logpdf(x, 3, scale=2.5 * frame.y.std(ddof=0)) for x in (between, within)
        )
    assert found.converged and ("two_step" in found.moves) == ("sampler" in options)
    for draws, values in zip(np.moveaxis(found.draws, -1, 0), (mean, between, within), strict=True):
        assert abs(z_score(draws, grid_expectation(density, values))) < LIMIT
        assert abs(z_score(draws**2, grid_expectation(density, values**2))) < LIMIT


def test_the_prior_of_three_effects_correlations_is_uniform():
    """Then each correlation is Beta(3/2, 3/2) on (-1, 1), with a variance of 1/4."""
    frame = simulate(1, 130, 10, slope_sd=0.5)
    model = model_of("y ~ x + (1 + x + w | g)", frame, {SD: dist.HalfNormal(1.0)})
    points = np.tile(model.starts[0], (16**3, 1))
    points[:, 3:6] = np.stack(np.meshgrid(*[midpoints(-np.pi / 2, np.pi / 2, 16)] * 3), -1).reshape(
        -1, 3
    )
    density = np.asarray(jax.vmap(model.prior.logdensity)(points))
    squares = [grid_expectation(density, x**2) for x in model.reported(points)[:, 5:8].T]
    assert squares == pytest.approx([0.25] * 3, abs=2e-3)


def test_nested_effects_and_predictions_are_the_linear_bayes_ones(nested):
    beta, (s0, s1, r, inner, residual) = nested.theta[:2], nested.theta[2:]
    outer, leaf = np.eye(70)[FRAME.g], pd.get_dummies(FRAME.g * 3 + FRAME.b).to_numpy(float)
    X = np.c_[np.ones(len(FRAME)), FRAME.x]
    Z = np.c_[(outer[:, :, None] * X[:, None]).reshape(len(X), -1), leaf]
    block = np.array([[s0**2, r * s0 * s1], [r * s0 * s1, s1**2]])
    D = block_diag(np.kron(np.eye(70), block), inner**2 * np.eye(leaf.shape[1]))
    mean, covariance = mixed.linear_bayes(Z, D, residual**2, FRAME.y.values - X @ beta)
    effects = nested.group_effects()
    assert effects.index.names == ["factor", "group", "term"]
    assert effects["estimate"].to_numpy() == pytest.approx(mean, abs=1e-8)
    assert nested.predict()["estimate"].to_numpy() == pytest.approx(X @ beta + Z @ mean, abs=1e-8)

    exact = replace(nested, covariance=0 * nested.covariance, small_sample=None)
    assert exact.group_effects()["se"].to_numpy() == pytest.approx(np.diag(covariance) ** 0.5)
    new = pd.DataFrame(
        {"x": FRAME.x[0], "g": [FRAME.g[0], FRAME.g[0], -1], "b": [FRAME.b[0], 9, 0]}
    )
    known = np.r_[Z[0, :140], 0 * Z[0, 140:]]
    variances = [Z[0] @ covariance @ Z[0], known @ covariance @ known + inner**2]
    variances.append(X[0] @ block @ X[0] + inner**2)
    found = exact.predict(new)
    assert found["estimate"].tolist() == pytest.approx(X[0] @ beta + [Z[0] @ mean, known @ mean, 0])
    assert (found.upper - found.lower).tolist() == pytest.approx(2 * 1.959964 * np.sqrt(variances))


def test_an_estimate_profiles_and_tests_after_loading(nested, tmp_path):
    nested.save(tmp_path / "file")
    loaded = jaxel.load(tmp_path / "file")
    pd.testing.assert_frame_equal(loaded.group_effects("b:g"), nested.group_effects("g:b"))
    upper = nested.summary().loc["x", "upper"]
    assert loaded.test(f"x = {upper}").pvalue == pytest.approx(0.05, abs=1e-4)
    assert loaded.tests().index.tolist() == ["Intercept = 0", "x = 0"]
    with pytest.raises(ValueError, match="is bounded"):
        nested.test(f"{SD} = 0")


def test_an_estimate_at_zero_has_an_interval_from_zero():
    frame = simulate(sd=0.0)
    frame["y"] -= 0.35 * frame.eval("y - 1 - x").groupby(frame.g).transform("mean")
    with pytest.warns(jaxel.JaxelWarning, match="is 0, where a standard error means little"):
        row = jaxel.estimate("y ~ x + (1 | g)", frame).summary().loc[SD]
    assert row["estimate"] == row["lower"] == 0 and 0.05 < row["upper"] < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_variances_at_zero_converge_without_a_warning(seed):
    found = jaxel.regression("y ~ x + (1 + x | g)", simulate(seed, sd=0.0))
    assert found.converged and (found.summary()["lower"].iloc[2:4] < 0.1).all()


def test_a_slope_on_the_year_converges_without_a_warning():
    found = jaxel.regression("y ~ x + (1 + x | g)", simulate(slope_sd=0.3).eval("x = x + 2000"))
    assert found.converged and found.summary().loc["cor(Intercept, x | g)", "median"] < -0.999


def test_the_fit_follows_the_units_and_origins_of_its_columns():
    plain = gaussian_fit("y ~ x + (1 + x | g)")
    moved = gaussian_fit("y ~ x + (1 + x | g)", FRAME.assign(y=1e6 * FRAME.y, x=2000 + FRAME.x))
    names = ["x", "sd(x | g)", "sd(residual)"]
    assert moved[names].tolist() == pytest.approx((1e6 * plain[names]).tolist(), rel=1e-5)


def test_the_same_model_in_other_words_has_the_same_fit():
    plain, counts = gaussian_fit("y ~ x + (1 | g / b)").tolist(), FRAME.index % 3
    named = FRAME.assign(g="school " + FRAME.g.astype(str), room=FRAME.g * 3.0 + FRAME.b)
    for formula in "y ~ (1|room) + x + (1|C(g))", "y ~ . - w - b + (1 | g) + (1 | room)":
        assert gaussian_fit(formula, named).tolist() == pytest.approx(plain, rel=1e-5)
    shifted = gaussian_fit("y ~ x + offset(w) + (1 | g / b)", FRAME.eval("y = y + w"))
    assert shifted.tolist() == pytest.approx(plain, rel=1e-5)
    repeated = gaussian_fit("y ~ x + (1 | g)", FRAME.loc[FRAME.index.repeat(counts)])
    counted = gaussian_fit("y ~ x + (1 | g)", counts=counts)
    assert counted.tolist() == pytest.approx(repeated.tolist(), rel=1e-5)


def test_clusters_of_whole_groups_become_the_units():
    assert model_of("y ~ 1 + (1 | g)", clusters=FRAME.g // 2).likelihood.sampling.units == 35


def test_a_result_reports_its_groups_everywhere(result, tmp_path):
    result.save(tmp_path / "file")
    loaded, effects = jaxel.load(tmp_path / "file"), result.group_effects()
    pd.testing.assert_frame_equal(loaded.group_effects(), effects)
    pd.testing.assert_frame_equal(loaded.predict(FRAME), result.predict())
    assert list(effects) == ["mean", "sd", "lower", "upper"] and effects.index[0] == (
        0,
        "Intercept",
    )
    between, within = np.moveaxis(result.draws[..., 2:] ** 2, -1, 0)
    share = result.hypothesis(f"{SD}**2 / ({SD}**2 + sd(residual)**2)")["mean"].item()
    assert share == pytest.approx(np.mean(between / (between + within)))
    assert "70 of g" in repr(jaxel.table(result)) and "70 of g" in repr(result)
    ratios, plain = result.summary(exponentiate=True), result.summary()
    assert (ratios["estimate"] == plain["estimate"]).tolist() == [False, False, True, True]

    draws = result.to_arviz().posterior["g_effect"]
    assert draws["g"].values.tolist() == list(range(70))
    draws = draws.values.reshape(-1, 70)
    assert np.abs((draws.mean(axis=0) - effects["mean"]) / effects["sd"]).max() < 0.06
    assert draws.std(axis=0) == pytest.approx(effects["sd"].to_numpy(), rel=0.05)

    own, pooled = (line.get_ydata() for line in result.plot_group_effects().lines[1:])
    assert (np.diff(pooled) >= 0).all() and pooled.std() < 0.85 * own.std()
    assert "g =" not in result.plot_effect("x").get_title("left")
    with pytest.raises(ValueError, match="no evidence that could be compared"):
        jaxel.compare(result, result)


def test_odd_labels_in_new_rows_are_named(result):
    with pytest.warns(jaxel.JaxelWarning, match="such as '3' and 3"):
        result.predict({"x": [0.0], "g": ["3"]})
    with pytest.warns(jaxel.JaxelWarning, match="NaN in 1 row"):
        found = result.predict({"x": [0.0, 0.0], "g": [3.0, np.nan]})
    assert found.iloc[1].isna().all()
    pd.testing.assert_frame_equal(found[:1], result.predict({"x": 0, "g": 3}))


def test_rows_without_the_groups_column_get_the_common_fit(result, nested):
    line = result.hypothesis("Intercept + 2 * x")[["mean", "lower", "upper"]]
    assert result.predict({"x": [2.0]}).to_numpy() == pytest.approx(line.to_numpy(), abs=0.01)
    common, own = nested.theta[:2] @ [1, 2], nested.group_effects("g").loc[3, "estimate"] @ [1, 2]
    assert nested.predict({"x": 2.0})["estimate"].item() == pytest.approx(common)
    assert nested.predict({"x": 2.0, "g": 3})["estimate"].item() == pytest.approx(common + own)
    for rows in {"x": 2.0, "G": 3}, FRAME.set_index("g"):
        with pytest.raises(ValueError, match="no column 'g'.*For the common fit"):
            result.predict(rows)


def test_a_group_is_found_in_any_time_zone_but_not_by_a_rounded_identifier(tmp_path):
    days = pd.date_range("2020-03-01", periods=70, tz="Europe/Paris")
    jaxel.estimate("y ~ x + (1 | g)", frame := FRAME.assign(g=days[FRAME.g])).save(tmp_path / "f")
    found = jaxel.load(tmp_path / "f")
    in_utc = frame.assign(g=frame.g.dt.tz_convert("UTC"))
    pd.testing.assert_frame_equal(found.predict(in_utc), found.predict())
    found = jaxel.estimate("y ~ x + (1 | g)", frame := FRAME.assign(g=FRAME.g + 2**60))
    pd.testing.assert_frame_equal(found.predict(frame), found.predict())
    with pytest.raises(ValueError, match="'g' holds identifiers as floats"):
        found.predict(frame.astype(float))


def test_odd_labels_in_the_fit_are_treated_as_a_clusters_are():
    labels = ("s" + FRAME.g.astype(str)).astype(object)
    labels[0], labels[1] = None, labels[1].upper()
    with pytest.warns(jaxel.JaxelWarning) as caught:
        model_of("y ~ x + (1 | g)", FRAME.assign(g=labels))
    assert "Dropped 1 of" in str(caught[0].message) and "only in case" in str(caught[1].message)


def test_too_few_groups_are_told_how_many_are_needed():
    with pytest.warns(jaxel.JaxelWarning, match="20 groups of g .* 4 parameters need about 40"):
        model_of("y ~ x + (1 | g)", FRAME[FRAME.g < 20])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | g) + (1 | b)", {}, r"b and g are crossed.*clusters=\['b', 'g'\]"),
        ("y ~ x + (1 | g) + (0 + C(b) | g)", {}, r"'Intercept', 'C\(b\)\[0\]'.* are collinear"),
        ("y ~ x + (x + w + I(2 * x) | g)", {}, r"effects 'x', 'I\(2 \* x\)' of g are collinear"),
        ("y ~ x + (x + . | g)", {}, "'.' cannot stand left"),
        ("y ~ x + (x:. | g)", {}, "'.' cannot stand left"),
        ("y ~ x + (1 | b)", {"small_sample": False}, "3 groups of b are too few .* at least 5"),
        ("y ~ x + (x | b)", {}, "3 groups of b are too few for 4 sds and correlations"),
        ("y ~ x + (1 | w)", {}, "has one row"),
        ("I(g * 2) ~ x + (1 | g)", {}, "exactly"),
        ("y ~ x + (1 + I(g % 2) | g)", {}, "cannot tell .* apart"),
        ("y ~ x + (1 | g) + (x | g)", {}, r"Two terms give g an effect on Intercept.*\|\|"),
        ("y ~ x * (1 | g)", {}, "added on its own"),
        ("y ~ x + (1 | G)", {}, "Did you mean g"),
        ("y ~ x + (0 | g)", {}, "no effect left of"),
        ("y ~ x + (1 | g + b)", {}, "must be a column"),
        ("y ~ [x ~ w] + (1 | g)", {}, "Instruments do not combine"),
        ("y ~ x + (1 | g)", {"survey_weights": "b"}, "`survey_weights`.*clusters="),
        ("y ~ x + (1 | g)", {"strata": "b"}, "`strata`"),
        ("y ~ x + (1 | g)", {"absorb": "b"}, "`absorb`"),
        ("y ~ x + (1 | g)", {"blocks": 3}, "`blocks`"),
        ("y ~ x + (1 | g)", {"clusters": "b"}, "several clusters"),
        ("y ~ x + (1 | g)", {"prior": {"sd(x | g)": dist.HalfNormal()}}, "sd.residual"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.regression(formula, FRAME, **options)


def test_groups_that_cannot_differ_are_refused_with_the_cause():
    frame = FRAME.assign(y=FRAME.y - FRAME.y.groupby(FRAME.g).transform("mean"))
    with pytest.raises(ValueError, match="centred within them"):
        jaxel.regression("y ~ 1 + (1 | g)", frame)
    with pytest.raises(ValueError, match="select takes no term"):
        jaxel.select("y ~ x + (1 | g)", FRAME)


@pytest.mark.slow
def test_calibrate_takes_the_sds_by_name():
    truth = {"Intercept": 1, "x": 1, SD: 0.7, "sd(residual)": 1}
    study = jaxel.calibrate(lambda rng: (simulate(rng), truth), "y ~ x + (1 | g)", datasets=32)
    assert study.names == list(truth) and (study.summary()["coverage"] > 0.8).all()


def advised(formula, frame, pattern):
    """The terms that the refusal of `formula` says to write."""
    with pytest.raises(ValueError, match=pattern) as caught:
        model_of(formula, frame)
    return re.search(pattern, str(caught.value)).groups()


@pytest.mark.parametrize("effects", ["`the arm`", "0 + x + x:`the arm`"])
def test_a_factor_before_two_bars_is_refused_with_models_that_need_no_reference(effects):
    frame, levels = simulate(1, 140, 12, slope_sd=0.5, inner_sd=0.6), np.array(list("abc"))
    frames = [frame.assign(**{"the arm": names[frame.b]}) for names in (levels, levels[::-1])]
    pattern = r"reference level.*lme4, write (.*)\. For.* write (.*)\.$"
    for terms in advised(f"y ~ x + ({effects} || g)", frames[0], pattern):
        one, other = (gaussian_fit(f"y ~ x + {terms}", each).iloc[[0, 1, -1]] for each in frames)
        assert one.tolist() == pytest.approx(other.tolist(), rel=1e-5)


def test_factors_crossed_within_subjects_get_advice_that_fits():
    frame = simulate(1, 140, 12, inner_sd=0.6).eval("a = w > 0")
    crossed = "y ~ x + (1 | g) + (1 | g:a) + (1 | g:b)"
    (terms,) = advised(crossed, frame, "In place of the term for g:a, write (.*), which")
    parts = {"b": "0 + C(b)", "no": "0 + I(1.0 - a)", "yes": "0 + I(1.0 * a)"}
    frame["y"] += 0.7 * np.random.default_rng(0).normal(size=(140, 2))[frame.g, 1 * frame.a]
    model = smf.mixedlm("y ~ x", frame, groups="g", re_formula="1", vc_formula=parts)
    peer = model.fit(reml=False, method="bfgs", gtol=1e-7)
    found = gaussian_fit(crossed.replace("(1 | g:a)", terms), frame)
    variances = [peer.cov_re.iloc[0, 0], *peer.vcomp[[1, 2, 0]], peer.scale]
    assert found.tolist() == pytest.approx([*peer.fe_params, *np.sqrt(variances)], abs=1e-4)
    numbered = frame.eval("ga = 2 * g + a").eval("gb = 3 * g + b")
    with pytest.raises(ValueError, match="groups of g remain the independent units"):
        model_of("y ~ x + (1 | g) + (1 | ga) + (1 | gb)", numbered)


def test_too_few_groups_are_advised_to_be_clusters():
    """As a factor in the formula they would hide slopes that vary between them."""
    with pytest.raises(ValueError, match="too few .* pass clusters='g'") as caught:
        model_of("y ~ x + (x | g)", FRAME[FRAME.g < 5])
    assert "C(g)" not in str(caught.value)


def balanced(noise, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(100).repeat(6)
    x, level = rng.normal(size=600), 500 + 200 * rng.normal(size=100)
    return pd.DataFrame({"g": g, "x": x, "y": level[g] + noise * rng.normal(size=600)})


@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_a_tiny_residual_sd_has_the_fit_and_errors_of_the_analysis_of_variance(noise):
    frame = balanced(noise)
    means, within = frame.y.groupby(frame.g).mean(), frame.y.groupby(frame.g).var()
    exact = [means.mean(), means.std(ddof=0), within.mean() ** 0.5]
    squares = (means - means.mean()) ** 2
    errors = np.std([means, squares / (2 * exact[1]), within / (2 * exact[2])], axis=1) / 10
    model = model_of("y ~ 1 + (1 | g)", frame)
    point, root = model.classical.point, 1e-4 * model.estimate.basis
    assert (np.abs(model.reported(point) - exact) < 0.02 * errors).all()
    found = 1e4 * np.linalg.norm(model.reported(point + root.T) - model.reported(point), axis=0)
    assert found == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize("effects", ["(x || g)", "(x | g)"])
def test_sds_that_differ_by_many_orders_are_each_found(effects):
    frame = balanced(0.001)
    frame["y"] += 0.002 * np.random.default_rng(1).normal(size=100)[frame.g] * frame.x
    # With so large an sd the intercepts are as good as free, and a hundredth of it is as large.
    means = frame.y.groupby(frame.g).transform("mean")
    found, milder = (
        gaussian_fit(f"y ~ x + {effects}", each)[["sd(x | g)", "sd(residual)"]].tolist()
        for each in (frame, frame.assign(y=frame.y - 0.99 * means.round(-1)))
    )
    assert found == pytest.approx(milder, rel=1e-3)
    assert found == pytest.approx([0.002, 0.001], rel=0.2)


def test_a_residual_sd_lost_in_rounding_is_not_called_an_exact_fit():
    with pytest.raises(ValueError, match="within the groups of g, .* rounding.* absorb='g'"):
        model_of("y ~ x + (1 | g)", balanced(1e-6))
    with pytest.raises(ValueError, match="fit y exactly"):
        model_of("y ~ x + (x | g)", balanced(0).eval("y = y + g * x"))


@pytest.mark.parametrize("seed", range(4))
def test_one_group_with_a_second_row_is_too_few(seed):
    frame = simulate(seed, 100, 1)
    frame = pd.concat([frame, frame[:1].assign(x=0.5, y=1.0)])
    with pytest.raises(ValueError, match="Too few groups of g have a second row"):
        model_of("y ~ x + (1 | g)", frame)


def test_a_correlation_is_unknown_where_an_sd_may_be_zero():
    rng, g = np.random.default_rng(100), np.arange(80).repeat(5)
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=400)})
    frame["y"] = 0.5 * frame.x + 2 * rng.normal(size=80)[g] + rng.normal(size=400)
    found, name = jaxel.estimate("y ~ x + (x | g)", frame), "cor(Intercept, x | g)"
    assert found.hypothesis(name)[["lower", "upper"]].to_numpy().tolist() == [[-1, 1]]
    table = found.summary()
    assert table.loc["sd(x | g)", "lower"] == 0
    assert table.loc[name, ["lower", "upper"]].tolist() == [-1, 1]


def test_a_correlation_keeps_its_interval_where_both_sds_are_clear(nested):
    row = nested.summary().loc["cor(Intercept, x | g)"]
    assert -1 < row["lower"] < row["estimate"] < row["upper"] < 1


def test_scores_that_are_mere_rounding_lie_outside_the_support():
    model = model_of("y ~ x + (1 | g)", balanced(0.01))
    likelihood, point = model.likelihood, model.classical.point
    for factor, is_inside in (10, True), (1e4, False):
        scores = likelihood.moments.columns(likelihood.data, point * [factor, 1, 1, 1])
        assert np.isfinite(scores).all() == is_inside
