"""Effects by subgroup, ratios, and the tests at the foot of a table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxel

RNG = np.random.default_rng(0)
X, Z1, Z2, NOISE = RNG.normal(size=(4, 280))
FRAME = pd.DataFrame({"x": X, "region": RNG.choice(["north", "south"], 280), "old": X > 0})
FRAME["y"] = RNG.random(280) < expit(X * (1 + (FRAME.region == "south")))


@pytest.fixture(scope="module")
def logit():
    return jaxel.regression("y ~ x * region", FRAME, link="logit")


def test_effects_by_a_column_are_those_of_its_subgroups(logit):
    fixed = replace(logit, collection=None)  # since a subgroup's own frame is taken as fixed
    for by, frame in ("region", None), ("old", FRAME):
        assert (
            logit.effects("x", by=by, frame=frame) != fixed.effects("x", by=by, frame=frame)
        ).sd.all()
        table = fixed.effects("x", by=by, frame=frame)
        assert table.index.names == [by, "term"] and list(table) == ["mean", "sd", "lower", "upper"]
        for value, rows in FRAME.groupby(by):
            assert table.xs(value).to_numpy() == pytest.approx(
                logit.effects("x", frame=rows).to_numpy()
            )
    assert "south, x" in repr(jaxel.table(logit.effects(by="region")))
    with pytest.raises(ValueError, match="pass the rows as frame="):
        logit.effects("x", by="old")
    with pytest.raises(ValueError, match="Cut it into bands"):
        logit.effects("region", by="x")


def test_ratios_come_from_the_transformed_draws(logit):
    table, draws = logit.summary(exponentiate=True), np.exp(logit.draws.reshape(-1, 4))
    assert table["mean"].to_numpy() == pytest.approx(draws.mean(axis=0))
    assert table["upper"].to_numpy() == pytest.approx(np.quantile(draws, 0.975, axis=0))
    assert table["estimate"].to_numpy() == pytest.approx(np.exp(logit.estimate))
    shown = jaxel.table(logit, exponentiate=True)
    assert shown.to_frame().loc[("x", "mean")].item() == table.loc["x", "mean"]
    assert "exponentiated" in repr(shown)
    with pytest.raises(ValueError, match="cannot be exponentiated"):
        jaxel.table(logit.effects(), exponentiate=True)


def test_a_ratio_divides_the_averages_draw_by_draw(made, frame):
    for link, mean, taus in ("logit", expit, None), ("identity", np.asarray, [0.3, 0.6]):
        result = made("y ~ x + z + g", frame, link=link, taus=taus, sd=0.03)
        top, bottom = (
            mean(result.draws @ result.encoder.transform(frame.assign(g=g)).T).mean(axis=-1)
            for g in "ca"
        )
        found = result.effects("g", ratio=True)
        assert list(found.index.unique("term")) == ["g: b / a", "g: c / a"]
        np.testing.assert_allclose(found["mean"][1::2], (top / bottom).mean(axis=(0, 1)))
        upper = np.quantile(top / bottom, 0.975, axis=(0, 1))
        np.testing.assert_allclose(found["upper"][1::2], upper)


def test_a_ratio_is_refused_where_it_has_no_meaning(made, frame):
    for centre, message in ([0.1, 5], "at on = False may be zero"), ([-2, 5], "opposite signs"):
        with pytest.raises(ValueError, match=message):
            made("y ~ on", frame, centre=centre).effects("on", ratio=True)
    negative = made("y ~ on", frame, centre=[-2, -2], sd=1e-6).effects("on", ratio=True)
    assert negative["mean"].item() == pytest.approx(2)
    with pytest.raises(ValueError, match=r"is a slope.*\[0, 1\], ratio=True"):
        made("y ~ x", frame).effects("x", ratio=True)
    with pytest.raises(ValueError, match="averages are unknown.*the same clusters="):
        made("y ~ on", frame, absorb="g").effects("on", ratio=True)


def test_a_table_says_which_effects_are_ratios_and_what_they_left_out(logit):
    with pytest.warns(jaxel.JaxelWarning, match="x is left out"):
        risks = logit.effects(ratio=True)
    shown = str(jaxel.table({"odds": logit, "risk": risks}, exponentiate=True))
    assert "region: south / north" in shown and f"{risks['mean'].item():.2f}" in shown
    assert "The effects in risk are ratios of averages. The coefficients are exp" in shown
    assert "Warning for risk: x is left out" in shown and not logit.notes


def test_an_estimates_ratios_keep_its_profile_intervals():
    found = jaxel.estimate("y ~ x", FRAME, link="logit")
    plain, ratios = found.summary(), found.summary(exponentiate=True)
    pd.testing.assert_frame_equal(ratios.drop(columns="se"), np.exp(plain.drop(columns="se")))
    assert ratios["se"].tolist() == pytest.approx((plain["se"] * ratios["estimate"]).tolist())
    with pytest.raises(ValueError, match="no ratios"):
        jaxel.estimate("y ~ x", FRAME, link="probit").summary(exponentiate=True)


def test_a_table_gives_the_instruments_tests_at_its_foot(logit):
    frame = {"x": Z1 + Z2 + NOISE, "y": Z1 + Z2 + 2 * NOISE + X, "z1": Z1, "z2": Z2}
    found = jaxel.estimate("y ~ [x ~ z1 + z2]", frame)
    table = jaxel.table({"iv": found, "logit": logit})
    foot = table.to_frame().xs("", level="statistic")
    assert foot.loc["First-stage F"].tolist() == [found.first_stage["F"].item(), None]
    assert foot.loc["Over-identification p", "iv"] == found.pvalue
    assert f"{found.statistic:.3g}" in table.to_latex()
    assert "Over-identification" not in repr(jaxel.table(logit))
