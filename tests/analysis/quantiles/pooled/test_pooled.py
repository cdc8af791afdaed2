import numpy as np
import pandas as pd
import pytest
from answers.monte_carlo import LIMIT, grid_expectation, z_score
from answers.posteriors import midpoints
from answers.quadrature import quantile_log_ratio
from scipy import stats

import jaxel
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.quantiles.pooled._group_ratios import (
    Errors,
    GroupRatios,
    normal_tail,
    quantiles_of_the_others,
)
from jaxel.formulas._read import read_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
SD = "sd(Intercept | g)"


def simulate(seed=0, sizes=(50,) * 30, tau=0.5, errors=stats.expon, sd=0.7, growth=0.0):
    rng = np.random.default_rng(seed)
    g = np.arange(len(sizes)).repeat(sizes)
    x, effects = rng.uniform(0, 2, len(g)), sd * rng.normal(size=len(sizes))
    noise = (1 + growth * x) * (errors.rvs(size=len(g), random_state=rng) - errors.ppf(tau))
    return pd.DataFrame({"y": 1 + x + effects[g] + noise, "x": x, "g": g, "effect": effects[g]})


def model_of(formula, frame, tau=0.5):
    return quantile_models(read_design(formula, frame, {}), np.array([tau])).models[0]


def test_the_normal_tail_is_scipys():
    z = np.linspace(0, 37, 2001)
    assert np.asarray(normal_tail(z)) == pytest.approx(stats.norm.sf(z), rel=1e-12, abs=0)


def test_within_its_rows_a_groups_steps_are_its_el_ratio_and_their_integral_is_right():
    frame = simulate(sizes=(1, 2, 17, 40, 33))
    y, codes = frame.y.to_numpy(), frame.g.to_numpy()
    ratios, grid = GroupRatios.of(y, codes, Errors.of(y, codes, 0.8)), midpoints(-12, 16, 400_000)
    means, total = np.linspace(2, 3, 5), 0
    for group in range(5):
        own, rows = ratios.codes == group, y[codes == group]
        steps = np.append(0, ratios.heights[own])[np.searchsorted(ratios.knots[own], grid)]
        is_within = (rows.min() < grid) & (grid < rows.max())
        assert steps[is_within] == pytest.approx(
            np.exp(quantile_log_ratio(rows, 0.8, grid[is_within]))
        )
        density = steps * stats.norm.pdf(grid, means[group], 0.6)
        total += np.log(density.sum() * (grid[1] - grid[0]))
        draws = means[group] + ratios.draws(
            group, np.full(20_000, means[group]), np.full(20_000, 0.6)
        )
        shares = np.interp(draws, grid, density.cumsum() / density.sum())
        assert stats.kstest(shares, "uniform").pvalue > 1e-3
    assert ratios.in_runs().log_integral(np.pad(means, (0, 3)), 0.6) == pytest.approx(
        total, abs=2e-3
    )


def test_a_row_is_set_against_the_other_rows_of_its_group():
    frame = simulate(sizes=(12, 31)).sample(frac=1, random_state=0).reset_index(drop=True)
    others = [frame.y[(frame.g == g) & (frame.index != row)] for row, g in frame.g.items()]
    exact = [np.quantile(each, 0.7, method="weibull") for each in others]
    assert quantiles_of_the_others(frame.y.values, frame.g.values, 0.7) == pytest.approx(exact)


@pytest.mark.slow
def test_the_posterior_and_the_effects_match_quadrature_of_the_groups_own_likelihoods():
    frame = simulate(sizes=(40,) * 12, errors=stats.norm).eval("y = y - x")
    result, model = (
        jaxel.quantreg("y ~ 1 + (1 | g)", frame, draws=3000),
        model_of("y ~ 1 + (1 | g)", frame),
    )
    # The two corrections are part of the stated posterior, and for these errors are small.
    stored, apparent = result.groups.model, float(model.prior.logdensity.args[-1])
    bias = (
        frame.y[frame.g == 0].min()
        - stored.coefficients.shift[0]
        - stored.scale * stored.ratios[0].knots[6]
    )
    assert abs(bias) < 0.02 and abs(apparent - 1) < 0.02

    grid, means, sds = midpoints(-3, 5, 4000), midpoints(-1, 3, 120), midpoints(0.1, 3, 145)
    mean, sd = (each[..., None] for each in np.meshgrid(means, sds))
    ratios = np.exp(
        [quantile_log_ratio(rows - bias, 0.5, grid) for _, rows in frame.y.groupby(frame.g)]
    )
    density = np.log(stats.norm.pdf(grid, mean, apparent * sd) @ ratios.T + 1e-300).sum(axis=-1)
    density += stats.t.logpdf(sd[..., 0], 3, scale=2.5 * stored.scale)
    first = stats.norm.pdf(grid, mean, sd) * ratios[0] + 1e-300
    exact = mean[..., 0], sd[..., 0], (first * (grid - mean)).sum(axis=-1) / first.sum(axis=-1)
    effects = result.to_arviz().posterior["g_effect"].values[:, :, 0, 0, 0]
    assert result.converged
    for draws, values in zip(
        [*np.moveaxis(result.draws[:, :, 0], -1, 0), effects], exact, strict=True
    ):
        assert abs(z_score(draws, grid_expectation(density, values))) < LIMIT


@pytest.mark.slow
def test_skewed_and_unequal_errors_leave_the_fit_without_a_lean():
    """Uncorrected, the three errors have means of about 2, -0.7 and -0.9 standard errors."""
    errors = []
    for seed in range(40):
        model = model_of("y ~ x + (1 | g)", simulate(seed, (50,) * 60, 0.9, growth=0.25), 0.9)
        errors.append(model.reported(model.classical.point) - [1, 1, 0.7])
    assert (np.abs(np.mean(errors, axis=0)) < 3 * stats.sem(errors)).all()


@pytest.mark.slow
def test_several_levels_predict_and_load_but_are_not_compared(tmp_path):
    frame = simulate().assign(w=lambda rows: rows.g % 2)
    result = jaxel.quantreg("y ~ x + w + (1 | g)", frame, [0.5, 0.75])
    result.save(tmp_path / "file")
    loaded, effects = jaxel.load(tmp_path / "file"), result.group_effects()
    pd.testing.assert_frame_equal(loaded.group_effects(), effects)
    table = result.summary().loc[0.5]
    assert result.converged and (np.abs(table["mean"] - [1, 1, 0, 0.7]) < 3 * table["sd"]).all()
    assert np.corrcoef(effects.loc[0.5, "mean"], frame.groupby("g").effect.first())[0, 1] > 0.9

    found = loaded.predict({"x": 0.0, "w": 0, "g": [4, 99]})[0.5]
    common, own = table.loc["Intercept", "mean"], effects.loc[(0.5, 4, "Intercept"), "mean"]
    assert found["mean"].tolist() == pytest.approx([common + own, common])
    assert found.eval("upper - lower").iloc[1] > 3.9 * table.loc[SD, "mean"]
    assert result.plot_group_effects(tau=0.75).get_ylabel().endswith("0.75")
    assert len(result.plot("coefficients", least_squares=True)) == 4
    for question in result.equal_slopes, lambda: result.hypothesis("x[0.75] - x[0.5]"):
        with pytest.raises(ValueError, match="pass clusters='g'"):
            question()


@pytest.mark.slow
def test_small_groups_are_named_and_shrunk():
    frame = simulate(sizes=(50,) * 28 + (1, 3))
    frame.loc[frame.g == 28, "y"] += 2.5
    with pytest.warns(
        jaxel.JaxelWarning, match=r"Small groups: 2 of the 30 groups of g \(28, 29\)"
    ):
        result = jaxel.quantreg("y ~ x + (1 | g)", frame)
    alone = result.groups.factors[0].unpooled[0, 28, 0]
    assert (
        result.converged and 0 < result.group_effects().loc[(0.5, 28), "mean"].item() < alone / 1.5
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_at_zero_converges_without_a_warning(seed):
    result = jaxel.quantreg("y ~ x + (1 | g)", simulate(seed, sd=0.0))
    assert result.converged and result.summary().loc[(0.5, SD), "lower"] < 0.05


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((50,) * 4, "4 groups of g are too few .* about 6"), ((50,) * 500, "small for their number")],
)
def test_too_few_groups_and_too_many_are_warned_of(sizes, message):
    with pytest.warns(jaxel.JaxelWarning, match=message):
        model_of("y ~ x + (1 | g)", simulate(sizes=sizes, tau=0.9), 0.9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 + x | g)", {}, "use jaxel.regression"),
        ("y ~ x + (1 | g)", {"bandwidth": "auto"}, "`bandwidth` does not combine"),
        ("y ~ x + (1 | g)", {"clusters": "g"}, "`clusters` does not combine"),
        ("y ~ x + (1 | g)", {"taus": [0.3, 0.6], "noncrossing": True}, "`noncrossing`"),
        ("y ~ x + (1 | g)", {"taus": 0.99}, "needs 100 rows"),
        ("effect ~ x + (1 | g)", {}, "exactly"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.quantreg(formula, simulate(), **options)


@pytest.mark.parametrize(("seed", "strays"), [(0, 1), (1, 1), (2, 4)])
def test_a_few_stray_rows_hardly_move_a_treatment_of_whole_groups(seed, strays):
    clean = simulate(seed).eval("t = 1.0 * (g < 15)").eval("y = y + t")
    frame = clean.copy()
    frame.loc[50 * np.arange(strays), ["t", "y"]] -= 1
    models = [model_of("y ~ x + t + (1 | g)", each) for each in (clean, frame)]
    fits = [model.reported(model.classical.point)[2] for model in models]
    errors = [
        np.linalg.norm(model.reported(model.estimate.point + model.estimate.basis.T)[:, 2] - fit)
        for model, fit in zip(models, fits, strict=True)
    ]
    assert fits[1] == pytest.approx(fits[0], abs=0.05 * errors[0])
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_a_term_that_only_a_few_rows_have_keeps_its_equation():
    frame = simulate().assign(rare=lambda rows: 1.0 * (rows.index % 170 == 0))
    assert model_of("y ~ x + rare + (1 | g)", frame).equations == 2
