"""Marginal effects, predictions and curves, against hand calculation and statsmodels."""

import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.special import expit

import jaxel
from jaxel.results.effects import _effects
from jaxel.results.effects._formula_result import DeltaMethod

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "error::RuntimeWarning")


def by_name(result):
    return dict(zip(result.terms, result.draws.reshape(-1, len(result.terms)).T, strict=True))


def assert_summarises(row, draws):
    expected = draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]], expected, rtol=2e-6)


@pytest.mark.floors
def test_effects_go_through_transforms_and_interactions_with_the_rows_weights(made, frame):
    w = np.arange(60.0)
    result = made("y ~ np.log(x) + I(x**2) + scale(z) + x:z + g + on:x", frame, row_weights=w)
    b, found = by_name(result), result.effects()
    x, z, on, inverse = (
        np.average(v, weights=w) for v in (frame.x, frame.z, frame.on, 1 / frame.x)
    )
    assert list(found) == ["mean", "sd", "lower", "upper"]
    expected = {
        "x": b["np.log(x)"] * inverse + 2 * b["I(x ** 2)"] * x + b["x:z"] * z + b["on:x"] * on,
        "z": b["scale(z)"] / frame.z.std() + b["x:z"] * x,
        "g: b - a": b["g[T.b]"],
        "g: c - a": b["g[T.c]"],
        "on: True - False": b["on:x"] * x,
    }
    assert list(found.index) == list(expected)
    for label, draws in expected.items():
        assert_summarises(found.loc[label], draws)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_logarithms_slope_is_right_over_many_orders_of_magnitude(made, frame, unit):
    frame["x"] = unit * np.logspace(-3, 4, 60)
    result = made("y ~ np.log(x)", frame)
    expected = result.draws[..., 1].mean() * (1 / frame.x).mean()
    assert result.effects("x")["mean"].item() == pytest.approx(expected, rel=1e-4)


def test_a_splines_slope_is_its_derivative_up_to_the_ends_of_the_range(made, frame):
    result = made("y ~ bs(x, df=4)", frame)
    knots = [*[frame.x.min()] * 4, frame.x.median(), *[frame.x.max()] * 4]
    spline = BSpline(knots, [0, *result.draws.mean(axis=(0, 1))[1:]], 3)
    expected = spline.derivative()(frame.x).mean()
    assert result.effects("x")["mean"].item() == pytest.approx(expected, abs=1e-6)


@dataclass(kw_only=True, eq=False)
class PointEstimate(DeltaMethod):
    theta: np.ndarray
    covariance: np.ndarray


@pytest.mark.parametrize("link", ["logit", "probit", "log"])
def test_effects_through_a_link_are_statsmodels_margins(made, frame, link):
    import statsmodels.api as sm

    frame["y"] = (frame.y + frame.z > 0) * 1.0
    result = made("y ~ x + z + on", frame, link=link)
    model = {"logit": sm.Logit, "probit": sm.Probit, "log": sm.Poisson}[link]
    fitted = model(frame.y.to_numpy(), result.X).fit(disp=False)
    margins = fitted.get_margeff(dummy=True)
    at_fit = replace(result, draws=np.tile(fitted.params, (1, 2, 1)))
    np.testing.assert_allclose(at_fit.effects()["mean"], margins.margeff, rtol=1e-9)

    names = "response", "encoder", "X", "frame", "link", "row_weights"
    shared = {name: getattr(result, name) for name in names}
    point = PointEstimate(theta=fitted.params, covariance=fitted.cov_params(), **shared)
    np.testing.assert_allclose(point.effects()["se"], margins.margeff_se, rtol=1e-6)
    np.testing.assert_allclose(point.predict()["estimate"], fitted.predict())
    ends = fitted.get_prediction().conf_int()
    np.testing.assert_allclose(point.predict()[["lower", "upper"]], ends, rtol=1e-6)


def test_an_offset_enters_predictions_and_effects(made, frame):
    result = made("k ~ z + offset(np.log(x))", frame, link="log")
    b = by_name(result)
    rates = np.exp(b["Intercept"] + np.outer(frame.z, b["z"]))
    means = rates * frame[["x"]].to_numpy()
    np.testing.assert_allclose(result.predict()["mean"], means.mean(axis=1))
    np.testing.assert_allclose(result.predict(frame.assign(x=1.0))["mean"], rates.mean(axis=1))
    assert list(result.effects().index) == ["z"]
    assert_summarises(result.effects("z").iloc[0], b["z"] * means.mean(axis=0))
    assert_summarises(result.effects("x").iloc[0], rates.mean(axis=0))
    assert "offset" in repr(result)


def test_a_variable_that_is_also_in_the_offset_has_both_slopes(made, frame):
    result = made("y ~ x + z + offset(2 * x)", frame)
    assert_summarises(result.effects().loc["x"], by_name(result)["x"] + 2)


def test_counts_give_the_effects_of_repeated_rows(made, frame):
    formula, counts = "y ~ x * g + I(z**2) + C(k)", np.arange(60) % 4
    counted = made(formula, frame, link="logit", row_weights=counts)
    repeated = made(formula, frame.loc[frame.index.repeat(counts)], link="logit").effects()
    np.testing.assert_allclose(counted.effects(), repeated, rtol=1e-6)
    given = made(formula, frame, link="logit").effects(frame=frame.assign(n=counts), weights="n")
    np.testing.assert_allclose(given, repeated, rtol=1e-6)


def test_differences_are_from_the_formulas_reference_level(made, frame):
    result = made("y ~ C(g, contr.treatment('b')) + C(k, contr.sum) + x", frame, link="logit")
    found = result.effects(["g", "k"])
    assert list(found.index) == ["g: a - b", "g: c - b", "k: 2 - 1", "k: 3 - 1"]

    def average(**values):
        X = result.encoder.transform(frame.assign(**values))
        return expit(result.draws @ X.T).mean(axis=2).ravel()

    assert_summarises(found.loc["g: c - b"], average(g="c") - average(g="b"))
    assert_summarises(found.loc["k: 3 - 1"], average(k=3) - average(k=1))
    assert_summarises(result.effects("x", [1, 2]).loc["x: 2 - 1"], average(x=2) - average(x=1))


def test_quantiles_have_one_row_a_level(made, frame):
    result = made("y ~ x + I(x**2) + z", frame, taus=[0.9, 0.1])
    found = result.effects("x")
    assert list(found.index) == [(0.9, "x"), (0.1, "x")]
    for place, tau in enumerate(result.taus):
        draws = result.draws[:, :, place] @ [0, 1, 2 * frame.x.mean(), 0]
        assert_summarises(result.effects().loc[tau, "x"], draws.ravel())


def test_a_jump_is_never_taken_for_a_slope(made, frame):
    result = made("y ~ k + I(k >= 2) + I(z > 0)", frame)
    with pytest.warns(jaxel.JaxelWarning) as caught:
        found = result.effects()
    assert "leaves out the jump in I(k >= 2)" in str(caught[0].message)
    assert "z is left out" in str(caught[1].message)
    assert_summarises(found.loc["k"], by_name(result)["k"])
    with pytest.raises(ValueError, match=r"only by steps.*values=\[a, b\]"):
        result.effects("z")
    assert_summarises(result.effects("z", [-1, 1]).iloc[0], by_name(result)["I(z > 0)"])
    with pytest.warns(jaxel.JaxelWarning, match="leaves out the jump in I.k % 2"):
        made("y ~ I(k % 2)", frame).effects("k")
    with pytest.raises(ValueError, match="no slope at k = 0"):
        made("y ~ np.sqrt(k)", frame.assign(k=frame.k - 1)).effects("k")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, f: r.effects("xx"), "no variable 'xx'. Did you mean 'x'"),
        (lambda r, f: r.effects(values=[1, 2]), "values of one variable"),
        (lambda r, f: r.effects("x", [-1, 2]), "undefined in some rows at x = -1"),
        (lambda r, f: r.effects("g", ["a", "q"]), "levels that the model does not"),
        (lambda r, f: r.effects(frame=f.assign(x=np.nan)), "complete rows"),
        (lambda r, f: r.effects(weights=f.k), "goes with frame="),
        (lambda r, f: r.effects(frame=f, weights="z"), "not negative"),
        (lambda r, f: r.plot_effect("x", at={"h": "a"}), "no variable 'h'"),
        (lambda r, f: r.plot_effect("g", at={"x": -1}), "undefined"),
    ],
)
def test_bad_requests_get_their_cause(made, frame, call, message):
    with pytest.raises(ValueError, match=message):
        call(made("y ~ np.log(x) + g", frame), frame)


def test_memory_does_not_grow_with_rows_times_draws(made, monkeypatch):
    monkeypatch.setattr(_effects, "CHUNK_ENTRIES", 2**16)
    x = np.random.default_rng(0).normal(size=10_000)
    result = made("y ~ x", {"x": x, "y": x > 0}, link="logit")
    tracemalloc.start()
    found = result.effects("x")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 2000 / 20
    slopes = [b * (expit(a + b * x) * expit(-a - b * x)).mean() for a, b in np.vstack(result.draws)]
    assert_summarises(found.iloc[0], np.array(slopes))


@pytest.mark.floors
def test_a_loaded_result_has_the_same_effects_whatever_its_columns_types(made, frame, tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.k * 40, "D")
    frame = frame.assign(band=pd.cut(frame.z, 3), day=days, date=days.dt.date, text=frame.g)
    frame = frame.assign(month=days.dt.to_period("M"), n=frame.k.astype("Int64"))
    result = made("y ~ band + C(day) + C(date) + C(month) + text + I(n**2) + on * x", frame)
    result.save(tmp_path / "result")
    assert len(result.effects()) == 13
    pd.testing.assert_frame_equal(jaxel.load(tmp_path / "result").effects(), result.effects())


def test_the_curve_is_the_prediction_at_typical_values(made, frame):
    result = made("y ~ bs(x, df=4) + z + g", frame, link="logit")
    ax = result.plot_effect("x", at={"z": 2.0})
    x, curve = ax.lines[0].get_data()
    expected = result.predict({"x": x, "z": 2.0, "g": frame.g.mode()[0]})
    np.testing.assert_allclose(curve, expected["mean"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [min(expected.lower), max(expected.upper)])

    quantiles = made("y ~ x + g", frame, taus=[0.1, 0.9])
    expected = quantiles.predict({"x": np.sort(frame.x)[29], "g": list("abc")})
    for line, tau in zip(quantiles.plot_effect("g").lines, [0.9, 0.1], strict=True):
        np.testing.assert_allclose(line.get_ydata(), expected[tau]["mean"])


def test_absorbed_effects_leave_slopes_and_changes_but_no_fitted_values(made, frame):
    result = made("y ~ x + I(x**2)", frame, absorb=["g"])
    b = by_name(result)
    assert_summarises(result.effects().loc["x"], b["x"] + 2 * b["I(x ** 2)"] * frame.x.mean())
    (x, curve), middle = result.plot_effect("x").lines[0].get_data(), np.sort(frame.x)[29]
    change = b["x"].mean() * (x - middle) + b["I(x ** 2)"].mean() * (x**2 - middle**2)
    np.testing.assert_allclose(curve, change)
    assert "Absorbed effects: g (3 levels)" in repr(result)
    with pytest.raises(ValueError, match=r"absorbed and not estimated.*C\(g\)"):
        result.predict()


def test_a_slope_is_right_next_to_a_logarithms_pole(made):
    v = 10.0 ** (np.arange(240) % 10) - 1
    result = made("y ~ np.log1p(v)", pd.DataFrame({"v": v, "y": v}), centre=[0, 1], sd=1e-9)
    assert result.effects("v")["mean"].item() == pytest.approx(np.mean(1 / (1 + v)), rel=1e-4)


def test_an_absorbed_variable_has_no_effect_of_its_own(made, frame):
    result = made("y ~ x + x:k", frame, absorb="k")
    for options in ({}, {"values": [1, 2]}):
        with pytest.raises(ValueError, match="hold that of k itself"):
            result.effects("k", **options)
