"""`compare` takes only evidences of the same rows, response and equations."""

import numpy as np
import pytest
from numpyro.distributions import Normal

import jaxel

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")


@pytest.fixture
def frame():
    z1, z2, w, u, v, junk = np.random.default_rng(0).normal(size=(6, 500))
    x = z1 + z2 + u
    return {"z1": z1, "z2": z2, "w": w, "junk": junk, "x": x, "y": x + w + u + v}


@pytest.mark.slow
def test_the_true_control_wins_once_both_models_carry_all_the_equations(frame):
    fits = {name: jaxel.iv(f"y ~ {name} + [x ~ z1 + z2]", frame) for name in ("junk", "w")}
    table = jaxel.compare(fits)
    assert table.loc["w", "probability"] > 0.999
    assert table["equations_added"].to_dict() == {"w": "junk", "junk": "w"}


@pytest.mark.slow
def test_added_equations_give_the_evidence_of_writing_them_out(frame, tmp_path):
    prior = Normal(0, 3)
    small, large = (jaxel.regression(f"y ~ {x}", frame, prior=prior) for x in ("w", "w + junk"))
    found = jaxel.compare(small=small, large=large).loc["small"]

    def moments(row, beta):
        residual = row["y"] - beta[0] - beta[1] * row["w"]
        return residual, residual * row["w"], residual * row["junk"]

    expected = jaxel.fit(moments, frame, prior, np.zeros(2)).evidence()
    error = np.hypot(found["mcse"], expected.mcse)
    assert found["log_evidence"] == pytest.approx(expected.log_evidence, abs=4 * error)

    small.save(tmp_path / "small")
    with pytest.raises(ValueError, match="fit small again"):
        jaxel.compare(small=jaxel.load(tmp_path / "small"), large=large)
    with pytest.raises(ValueError, match="different values of the response"):
        jaxel.compare(small, jaxel.regression("y ~ w", frame | {"y": 2 * frame["y"]}, prior=prior))
