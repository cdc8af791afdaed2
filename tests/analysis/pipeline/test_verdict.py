"""Posteriors with far modes, gaps and plateaus: the right answer, and a plain word about it."""

import re
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from answers.monte_carlo import LIMIT, z_score
from jax.tree_util import Partial

import jaxel
from jaxel.analysis.moments._fit import moment_model
from jaxel.analysis.pipeline._run import prepared, prepared_fit
from jaxel.analysis.pipeline._verdict import check_after
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.formulas._read import read_design

AWKWARD = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "awkward.py"))
X = np.random.default_rng(0).normal(4, 1, 100)
# `x - theta` and `x - theta**2`, in the form whose compiled programs the benchmark shares.
MEAN, SQUARE = (
    Partial(AWKWARD["smooth_moment"], np.array([*powers, 0, 0, 0, 0, 1.0]))
    for powers in ([1, 0], [0, 1])
)


def normal(centre, scale):
    return dist.StudentT(1e6, float(centre), float(scale))


@pytest.mark.slow
def test_the_prior_may_prefer_the_root_that_the_guess_does_not_lead_to():
    result = jaxel.fit(SQUARE, X, normal(-2, 1), 1.0)
    assert np.median(result.draws) == pytest.approx(-2.02, abs=0.005)
    assert result.converged and result.modes is None and not result.notes


def test_mirror_roots_share_the_mass():
    with pytest.warns(jaxel.JaxelWarning, match="2 modes, with theta near"):
        result = jaxel.fit(SQUARE, X, normal(0, 5), 1.0)
    assert abs(z_score(result.draws > 0, 0.5)) < LIMIT
    assert sorted(result.modes["theta"]) == pytest.approx([-2.02, 2.02], abs=0.005)
    assert result.modes["mass"].max() == pytest.approx(
        max(np.mean(result.draws * s > 0) for s in (1, -1)), abs=0.01
    )


def test_draws_that_miss_a_mode_or_lie_far_below_it_have_not_converged():
    model = moment_model(SQUARE, X, 1.0, logprior_fn=normal(0, 5))
    found, _ = prepared(model, 0)

    def problem(draws):
        logdensity = found.maximum.evaluator.logposterior(draws)
        with warnings.catch_warnings(action="ignore"):
            return check_after(model, found, draws, logdensity, [])["problem"]

    near = 2.02 + 0.025 * np.random.default_rng(0).normal(size=(2, 200, 1))
    assert problem(near * [[[1]], [[-1]]]) is None
    assert "of the posterior lies near theta = -2" in problem(near)
    assert "stuck away from the mode" in problem(near + 0.3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (normal(4.7, 0.05), "theta lies about 4.5.* standard errors from .* disagree"),
        (normal(4.1, 0.01), "The prior, and not the data, holds theta in"),
    ],
)
def test_a_prior_that_overrules_the_data_is_named(prior, message):
    with pytest.warns(jaxel.JaxelWarning, match=message):
        jaxel.fit(MEAN, X, prior, 1.0)


GAPPED = {"y": np.r_[np.full(6, 9999), np.random.default_rng(0).normal(50, 10, 200)[6:]]}
THE_GAP = r"gap in y from 70.02 to 9999.* 6 rows \(by position, 0, 1, 2, 3, 4, 5\)"


def test_under_a_stated_flat_prior_a_gap_is_sampled_and_named():
    with pytest.warns(jaxel.JaxelWarning, match=THE_GAP + '.*prior="weak"'):
        result = jaxel.quantreg("y ~ 1", GAPPED, 0.9, prior="flat")
    assert result.converged and result.prior == "flat"
    exact = AWKWARD["exact_quantile"](GAPPED["y"], 0.9)
    assert AWKWARD["miss"](result.draws[..., 0, 0], exact) < 1


def test_by_default_the_weak_prior_cures_a_gap_and_the_header_says_so(tmp_path):
    result = jaxel.quantreg("y ~ 1", GAPPED, 0.9)
    assert result.converged and not result.notes
    assert re.search("Prior: weak.* flat prior .*" + THE_GAP, " ".join(str(result).split()))
    assert np.median(result.draws) == pytest.approx(65, abs=1)
    stated = jaxel.quantreg("y ~ 1", GAPPED, 0.9, prior="weak")
    np.testing.assert_array_equal(result.draws, stated.draws)
    result.save(tmp_path / "result")
    assert jaxel.load(tmp_path / "result").prior == result.prior


def test_levels_that_are_sampled_apart_share_one_prior():
    frame = GAPPED | {"x": np.random.default_rng(1).normal(size=200)}

    def priors(formula, taus, **options):
        design = read_design(formula, frame, {})
        models = quantile_models(design, np.array(taus), joint=False, **options).models
        return [model.prior.words for model, *_ in prepared_fit(models, 0)]

    assert priors("y ~ 1", [0.25, 0.5]) == ["flat", "flat"]
    assert [words[:4] for words in priors("y ~ 1", [0.5, 0.9])] == ["weak", "weak"]
    assert priors("y ~ 1", [0.9], prior={"Intercept": "flat"}) == ["flat"]
    assert "otherwise weak" in priors("y ~ x", [0.9], prior={"x": dist.Normal()})[0]


@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_a_flat_priors_checkpoint_says_how_to_resume_where_the_default_is_weak(tmp_path):
    run = partial(jaxel.quantreg, "y ~ 1", GAPPED, 0.9, checkpoint=tmp_path / "run")
    first = run(prior="flat", draws=100)
    with pytest.raises(ValueError, match='prior="flat" .* resumes it'):
        run(draws=200)
    np.testing.assert_array_equal(run(prior="flat", draws=200).draws[:, :100], first.draws)


def test_one_wild_value_does_not_move_a_median_regression(real_data):
    engel = real_data("engel")
    engel.loc[0, "foodexp"] = 999999999
    result = jaxel.quantreg("foodexp ~ income", engel, 0.5)
    slopes = result.draws[..., 0, 1]
    assert result.converged and slopes.mean() == pytest.approx(0.538, abs=0.005)
    assert np.quantile(slopes, [0.025, 0.975]) == pytest.approx([0.46, 0.60], abs=0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")
def test_controls_do_not_push_an_instrumented_slope_onto_the_plateau():
    rng = np.random.default_rng(0)
    W, (z, u, v) = rng.normal(size=(2000, 6)), rng.normal(size=(3, 2000))
    x = 0.09 * z + u
    frame = {"x": x, "z": z, "y": 0.5 * x + W.sum(1) + 0.6 * u + v} | dict(
        zip("abcdef", W.T, strict=True)
    )
    slopes = jaxel.iv("y ~ a + b + c + d + e + f + [x ~ z]", frame).draws[..., -1]
    for level, point in (0.025, 0.30), (0.5, 0.89), (0.975, 1.36):
        # The known points are rounded.
        assert (
            z_score(slopes < point - 0.005, level) < LIMIT > -z_score(slopes < point + 0.005, level)
        )


@pytest.mark.slow
def test_the_coding_of_controls_does_not_set_the_prior_against_the_data():
    rng = np.random.default_rng(0)
    year, (z, u, v) = rng.integers(1990, 2021, 400) * 1.0, rng.normal(size=(3, 400))
    z = z + 0.01 * (year - 2005) ** 2
    frame = {"year": year, "z": z, "x": z + u, "y": z + u + 0.03 * (year - 2005) ** 2 + u + v}
    result = jaxel.iv("y ~ year + I(year**2) + [x ~ z]", frame)
    found = result.summary().loc["x", ["mean", "lower", "upper"]]
    assert list(found) == pytest.approx([1.12, 1.01, 1.23], abs=0.02)
    assert not result.notes


@pytest.mark.parametrize(
    "kind", ["outliers", "mirror_roots", "many_roots", "clustered_data", "conflicting_prior"]
)
@pytest.mark.parametrize("seed", range(2))
def test_awkward_problems_agree_with_quadrature(kind, seed):
    assert AWKWARD["outcome"](AWKWARD[kind], seed)["right"]


def notes_of(analysis, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return analysis(*arguments, **options).notes


@pytest.mark.slow
def test_heavy_tails_alone_are_no_gap():
    warned = 0
    for rng in map(np.random.default_rng, range(10)):
        x = rng.normal(size=200)
        frame = {"x": x, "y": x + rng.standard_t(3, 200)}
        warned += bool(notes_of(jaxel.quantreg, "y ~ x", frame, [0.1, 0.5, 0.9]))
    assert warned <= 1


@pytest.mark.parametrize("prior", [None, "flat"])
def test_the_weak_prior_is_no_cure_where_the_quantile_may_lie_in_the_gap(prior):
    y = np.random.default_rng(0).normal(50, 10, 200)
    y[:17] = 9999
    said = " ".join(notes_of(jaxel.quantreg, "y ~ 1", {"y": y}, 0.9, prior=prior))
    assert "cannot rule the gap out" in said and 'prior="weak"' not in said


def test_a_tight_prior_on_one_term_is_named_as_the_cause():
    x, e = np.random.default_rng(0).normal(size=(2, 200))
    notes = notes_of(
        jaxel.quantreg, "y ~ x", {"x": x, "y": x + e}, prior={"x": dist.Normal(3, 0.01)}
    )
    assert len(notes) == 1 and "The prior and the data disagree" in notes[0]


@pytest.mark.parametrize(("strength", "warnings_given"), [(0.1, 1), (1.0, 0)])
def test_a_quantiles_weak_instrument_is_named_as_the_cause(strength, warnings_given):
    z, u, v = np.random.default_rng(0).normal(size=(3, 300))
    frame = {"z": z, "x": strength * z + u, "y": strength * z + 1.6 * u + v}
    notes = notes_of(jaxel.quantreg, "y ~ [x ~ z]", frame)
    assert ["instruments are weak" in note for note in notes] == [True] * warnings_given


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "warnings_given"), [(0.0, 1), (0.5, 0)])
def test_errors_that_vanish_with_a_term_are_named_as_the_cause(floor, warnings_given):
    u, e = np.random.default_rng(0).normal(size=(2, 500))
    frame = {"u": np.abs(u), "y": 1 + np.abs(u) * 0.5 + 0.1 * (floor + np.abs(u)) * e}
    notes = notes_of(jaxel.quantreg, "y ~ u", frame, [0.5, 0.9, 0.95])
    assert ["errors vanish where u is 0" in note for note in notes] == [True] * warnings_given


@pytest.mark.parametrize("link", [1.0, 0.0])
def test_a_parameter_of_the_prior_alone_has_no_estimate_and_is_doubted_only_if_idle(link):
    def logprior(link, theta):
        return dist.Normal(link * theta["m"], 1).log_prob(theta["a"]) - theta["m"] ** 2 / 200

    with warnings.catch_warnings(action="ignore"):
        result = jaxel.fit(
            lambda x, t: x - t["a"], X, Partial(logprior, link), {"a": 0.0, "m": 0.0}
        )
    assert ["only repeats the prior" in note for note in result.notes] == [True] * (not link)
    assert np.isnan(result.estimate["m"]) and result.estimate["a"] == pytest.approx(X.mean())
