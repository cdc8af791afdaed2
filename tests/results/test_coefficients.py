"""`hypothesis` and `contrast` on results, and what their headers say."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from jaxel.results._posterior import Posterior

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "error::RuntimeWarning")


def test_a_combination_of_normal_draws_has_its_known_distribution():
    a, b = np.random.default_rng(0).normal([1, 2], [3, 2], (4, 10_000, 2)).T
    found = Posterior(draws={"a": a.T, "b": b.T}).hypothesis("a - 2 * b", level=0.9)
    assert list(found) == ["mean", "sd", "lower", "upper", "p_positive"]
    expected = -3, 5, *norm.interval(0.9, -3, 5)
    np.testing.assert_allclose(found.loc["a - 2 * b"][:4], expected, atol=0.2)  # 4 errors
    assert found["p_positive"].item() == pytest.approx(norm.cdf(-0.6), abs=0.01)


def test_an_inequality_adds_the_probability_that_it_holds(made, frame):
    result = made("y ~ x + z", frame, centre=[0, 0.3, 0.2])
    share = (result.draws[..., 1] > result.draws[..., 2]).mean()
    found = result.hypothesis(["x > z", "x < z", "x = z"])
    np.testing.assert_allclose(found["p_positive"], share)
    np.testing.assert_allclose(found["probability"], [share, 1 - share, np.nan])


def test_a_function_gets_the_draws_by_name():
    beta = np.random.default_rng(0).normal(5, size=(2, 50, 2))
    result = Posterior(draws={"beta": beta, "s": beta[..., 0] + 1})
    expected = result.hypothesis(["beta[0] / s", "beta[1] / s"]).to_numpy()
    found = result.hypothesis({"ratio": lambda b: b["beta"] / b["s"][:, None]})
    assert list(found.index) == ["ratio[0]", "ratio[1]"]
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(result.hypothesis(lambda b: b["beta[1]"] / b["s"]), expected[1:])
    for hypothesis, message in [
        (lambda b: b["t"], "no coefficient 't'"),
        (lambda b: b["s"].mean(), "keep the first axis"),
        ("log(s - 6)", r"undefined or infinite at \d\d% of"),
        ([], "no hypotheses"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.hypothesis(hypothesis)


def test_hypotheses_and_contrasts_go_across_levels(made, frame):
    result = made("y ~ x + C(g) * on", frame, taus=[0.9, 0.1])
    difference = result.draws[:, :, 0] - result.draws[:, :, 1]
    means = dict(zip(result.terms, difference.mean(axis=(0, 1)), strict=True))
    found = result.hypothesis(["x[0.9] - x[0.1]", lambda b: b["x[0.9]"] - b["x"][:, 1], "x"])
    np.testing.assert_allclose(found["mean"][:2], means["x"])
    assert list(found.index[2:]) == ["x at tau = 0.9", "x at tau = 0.1"]
    assert result.contrast("x", 0.9, 0.1)["mean"] == pytest.approx(means["x"])
    for name, end in (("g", ""), ("C(g)", ""), ("C(g):on", ":on")):
        expected = {f"C(g)[T.{x}]{end}": means[f"C(g)[T.{x}]{end}"] for x in "bc"}
        assert result.contrast(name, 0.9, 0.1)["mean"].to_dict() == pytest.approx(expected)
    with pytest.raises(ValueError, match="no term 'h'"):
        result.contrast("h", 0.9, 0.1)


def test_the_median_leads_only_where_the_mean_is_unstable():
    rng = np.random.default_rng(0)
    heavy = Posterior(draws=3 + rng.standard_cauchy((4, 1000)))
    assert heavy.summary()["median"].item() == pytest.approx(3, abs=0.1)
    assert heavy.hypothesis("2 * theta")["median"].item() == pytest.approx(6, abs=0.2)
    assert repr(heavy).splitlines()[3].split()[:2] == ["median", "mean"]
    assert "quote the median" in repr(heavy)
    size = 4, 1000, 20
    spike = rng.normal(size=size) * (rng.random(size) < 0.03)
    for draws in (rng.standard_t(5, size), rng.exponential(size=size), spike):
        assert "median" not in repr(Posterior(draws=draws))


def test_the_header_states_what_the_result_holds(made, frame):
    modes = pd.DataFrame({"Intercept": [1.0, 1.0], "x": [2.0, -2.0], "mass": [0.7, 0.3]})
    profile = pd.DataFrame({"term": "x", "lower": [-np.inf, 1.5], "upper": [-3.0, np.inf]})
    result = made(
        "won ~ x",
        frame.assign(won=np.where(frame.on, "yes", "no")),
        prior="flat",
        clusters=12,
        modes=modes,
        profile=profile,
        first_stage=pd.DataFrame({"F": [3.21]}, ["x"]),
        two_stage=np.zeros(2),
    )
    for words in (
        "on 60 rows in 12 clusters",
        "Prior: flat",
        "2 modes: mass 0.7 at Intercept = 1, x = 2; mass 0.3 at Intercept = 1, x = -2",
        "Modelled: won = 'yes' (1), against 'no' (0)",
        "robust F = 3.2 for x",
        "set for x: [-inf, -3] and [1.5, inf], which is unbounded",
    ):
        assert words in repr(result)
    assert result.converged
    doubted = replace(result, problem="The draws lie far below the best point.")
    assert not doubted.converged
    assert "NOT CONVERGED: do not rely on this table. The draws lie far" in repr(doubted)


def test_the_samplers_diagnostics_are_used_but_not_inherited_by_other_draws():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    poor = Posterior(draws=draws[:, :20]).diagnostics
    result = Posterior(draws=draws, known_diagnostics=poor)
    assert not result.converged
    assert replace(result, draws=-draws).converged
