import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import features, midpoints, plane_posterior, worst_z
from scipy import stats
from scipy.special import logsumexp

import jaxel
from jaxel.analysis.pipeline._run import prepared
from jaxel.analysis.quantiles._classical import classical_fit
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.formulas._read import read_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
X, NOISE = np.random.default_rng(0).exponential(size=(2, 60))
FRAME = pd.DataFrame({"x": X, "y": X + NOISE})
# FRAME has two rows so far out that the upper level is warned of a gap. These rows are bounded.
EVEN = pd.DataFrame({"x": 1 - np.exp(-X), "y": 2 - np.exp(-X) - np.exp(-NOISE)})
TAUS = [0.75, 0.5]
ENGEL_TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.fixture(scope="module")
def result():
    return jaxel.quantreg("y ~ x", EVEN, TAUS)


@pytest.mark.slow
def test_two_quantiles_with_a_prior_in_the_datas_units_match_quadrature():
    found = jaxel.quantreg(
        "y ~ 1", {"y": 50 * NOISE}, TAUS, logprior_fn=lambda beta: -beta[0, 0] / 10, draws=3000
    )
    y, grid = 50 * NOISE, midpoints(10, 130, 300)
    exact = plane_posterior(
        lambda a, b: [(y < a) - 0.75, (y < b) - 0.5], lambda a, b: -a / 10, grid, grid
    )
    assert worst_z(features(found.draws[..., 0, 0], found.draws[..., 1, 0]), exact) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [None, 0.2])
def test_one_level_matches_quadrature_with_or_without_smoothing(bandwidth):
    found = jaxel.quantreg("y ~ x", FRAME, 0.5, bandwidth=bandwidth, draws=3000)

    def moments(a, b):
        residuals = X + NOISE - a - b * X
        below = residuals < 0 if bandwidth is None else 1 / (1 + np.exp(residuals / bandwidth))
        return [below - 0.5, (below - 0.5) * X]

    exact = plane_posterior(
        moments, lambda a, b: 0, midpoints(-1, 2.5, 250), midpoints(0, 2.5, 250)
    )
    assert worst_z(features(*np.moveaxis(found.draws[:, :, 0], -1, 0)), exact) < LIMIT


def test_engel_converges_to_the_known_values_in_any_units(real_data):
    engel = real_data("engel")
    found = jaxel.quantreg("foodexp ~ income", engel, ENGEL_TAUS)
    table, slope = found.summary(), found.draws[:, :, 2, 1]
    assert found.converged
    assert table.loc[0.5, "estimate"].tolist() == pytest.approx([81.482, 0.5602], rel=1e-4)
    assert min(abs(z_score(slope, mean)) for mean in (0.5325, 0.5335)) < LIMIT
    assert min(abs(z_score((slope - 0.533) ** 2, sd**2)) for sd in (0.0335, 0.0345)) < LIMIT
    tiny = jaxel.quantreg("I(foodexp * 1e-8) ~ income", engel, ENGEL_TAUS).summary()
    errors = np.hypot(table["sd"] / table["ess"] ** 0.5, 1e8 * tiny["sd"] / tiny["ess"] ** 0.5)
    assert (abs(1e8 * tiny["mean"] - table["mean"]) < LIMIT * errors).all()
    np.testing.assert_allclose(1e8 * tiny["estimate"], table["estimate"], rtol=1e-6)


def test_polars_and_arrays_give_the_frames_draws(result):
    for arguments in [("y ~ x", polars.DataFrame(EVEN.to_dict("list"))), EVEN.to_numpy().T]:
        np.testing.assert_array_equal(jaxel.quantreg(*arguments, TAUS).draws, result.draws)


@pytest.mark.floors
def test_predictions_contrasts_and_crossings_follow_the_draws(result):
    lines = result.draws @ [1, 9.0]
    predicted = result.predict(pd.DataFrame({"x": [9.0]}, index=["far"])).loc["far", 0.5]
    expected = [lines[..., 1].mean(), *np.quantile(lines[..., 1], [0.025, 0.975])]
    np.testing.assert_allclose(predicted, expected)
    assert result.crossing({"x": [9.0]}) == pytest.approx(np.mean(lines[..., 0] < lines[..., 1]))
    gap = result.draws[..., 0, 1] - result.draws[..., 1, 1]
    assert result.contrast("x", 0.75, 0.5)["mean"] == pytest.approx(gap.mean())
    assert result.to_arviz().posterior["beta"].sel(tau=0.5, term="x").shape == gap.shape


def test_other_data_with_a_tenth_fewer_rows_compile_nothing(result, compilations):
    jaxel.quantreg("y ~ x", EVEN.assign(y=-EVEN["y"])[:54], TAUS)
    assert not compilations


def test_one_wild_response_leaves_engels_median_where_it_was(real_data):
    engel = real_data("engel")
    engel.loc[0, "foodexp"] = 999999999
    found = jaxel.quantreg("foodexp ~ income", engel, 0.5, draws=3000)
    slope = found.draws[:, :, 0, 1]
    assert found.converged and min(abs(z_score(slope, m)) for m in (0.5375, 0.5385)) < LIMIT
    assert np.quantile(slope, [0.025, 0.975]) == pytest.approx([0.46, 0.60], abs=0.01)


def test_the_classical_fit_settles_where_every_value_in_a_wide_gap_is_a_groups_quantile():
    rng = np.random.default_rng(0)
    for _ in range(100):
        tau, size = rng.choice([0.1, 0.25, 0.5, 0.8, 0.9]), 20 * rng.integers(1, 6)
        plain, own = rng.normal(size=size + 1), np.sort(rng.normal(size=size))
        below = round(size * tau)
        own[below:] += 10 ** rng.uniform(3, 10)
        x = np.c_[np.ones(2 * size + 1), np.arange(2 * size + 1) > size]
        fit = classical_fit(x, np.r_[plain, own], np.ones(len(x)), tau, np.zeros(2))
        # The last clip may be a million scales wide, and a solve keeps nine digits of that.
        assert fit[0] == pytest.approx(np.sort(plain)[below], abs=1e-3)
        assert own[below - 1] <= fit.sum() <= own[below]


@pytest.mark.slow
def test_a_proper_prior_gives_quadratures_evidence_and_new_numbers_compile_nothing(compilations):
    def fitted(location):
        result = jaxel.quantreg("y ~ x", FRAME, 0.5, prior=dist.Normal(location, 0.5))
        return result, result.evidence()

    a, b = np.meshgrid(midpoints(-1, 2.5, 250), midpoints(0, 2.5, 250))
    below = (FRAME["y"].to_numpy() < a[..., None] + b[..., None] * X) - 0.5
    log_ratio = log_ratios(np.stack([below, below * X], axis=-1))
    first = fitted(1.0)
    compilations.clear()
    second = fitted(0.5)
    assert not compilations
    for location, (_, found) in [(1.0, first), (0.5, second)]:
        prior = stats.norm(location, 0.5).logpdf([a, b]).sum(axis=0)
        exact = logsumexp(log_ratio + prior) + np.log(3.5 * 2.5 / 250**2)
        assert abs(found.log_evidence - exact) < LIMIT * found.mcse < 0.1
    with pytest.warns(jaxel.JaxelWarning, match="priors alone"):
        assert jaxel.compare(near=first[0], far=second[0]).index[0] == "near"
    assert "Prior: Normal(1, 0.5)" in repr(first[0])


def test_a_quantile_on_a_mass_of_zeros_is_said_to_sit_there():
    frame = FRAME.assign(y=np.where(np.arange(60) % 3, X + NOISE, 0))
    with pytest.warns(jaxel.JaxelWarning, match="0.2 quantile sits on the value 0, which 20 of 60"):
        quantile_models(read_design("y ~ x", frame, {}), np.array([0.2]))


@pytest.mark.parametrize(
    ("changes", "taus", "message"),
    [
        ({}, [0.5, 0.9], "Thin tails"),
        ({"y": np.maximum(X + NOISE, 1)}, TAUS, "Heavy ties"),
        ({"x": np.where(X.max() == X, np.nan, X)}, TAUS, "Dropped 1 of 60"),
    ],
)
def test_doubtful_data_get_a_warning(changes, taus, message):
    with pytest.warns(jaxel.JaxelWarning, match=message):
        (model,), *_ = quantile_models(
            read_design("y ~ x", FRAME.assign(**changes), {}), np.array(taus)
        )
    assert any(message in note for note in model.notes)


@pytest.mark.parametrize(
    ("formula", "frame", "taus", "message"),
    [
        ("y ~ x", FRAME, [0.5, 1.0], "strictly between"),
        ("y ~ x", FRAME, [0.5, 0.5], "repeat"),
        ("y ~ x + w", FRAME.assign(w=2 * X), TAUS, "'w' is a linear combination of 'x'"),
        ("y ~ x", FRAME[:4], TAUS, "4 rows are too few for 4 equations"),
        ("y ~ g", FRAME.assign(g=["a"] * 2 + ["b"] * 58), TAUS, "Level 'a' of g has too few rows"),
        ("y ~ x", FRAME.assign(x=np.where(X > 2, np.inf, X)), TAUS, "'x' is infinite"),
        ("y ~ x", FRAME.assign(y="high"), TAUS, "'y' holds labels"),
        (FRAME, "y ~ x", TAUS, "formula comes first"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, frame, taus, message):
    with pytest.raises(ValueError, match=message):
        jaxel.quantreg(formula, frame, taus)


def test_secants_that_cross_the_same_rows_of_a_rare_group_leave_the_proposal_its_scale():
    rng = np.random.default_rng([0, 0, 23])
    x, rare = rng.uniform(0, 2, 1000), 1.0 * (rng.random(1000) < 0.1)
    y = 1 + x + rare + (1 + x / 2 + rare / 2) * rng.normal(size=1000)
    design = read_design("y ~ x + rare", {"x": x, "rare": rare, "y": y}, {})
    (model,), *_ = quantile_models(design, np.array([0.1]))
    for mode in prepared(model, 0)[0].modes:
        widths = np.linalg.svd(np.linalg.solve(model.estimate.basis, mode.basis))[1]
        assert widths.min() > 0.2 and widths.max() < 5
