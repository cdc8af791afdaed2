"""Effects by subgroup, exponentiated coefficients, and the tests at the foot of a table."""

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
    for by, frame in ("region", None), ("old", FRAME):
        table = logit.effects("x", by=by, frame=frame)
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
