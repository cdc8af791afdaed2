import numpy as np
import pytest
from scipy.signal import lfilter

from jaxel.inference.mcmc._diagnostics import Diagnostics, diagnose

pytestmark = pytest.mark.filterwarnings("error")
NAMES = ["a", "b"]


@pytest.fixture
def draws():
    return np.random.default_rng(0).normal(size=(4, 1000, 2))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_an_autoregression_has_its_known_effective_draws_in_any_units(unit):
    noise = np.random.default_rng(0).normal(size=(4, 10_000, 1))
    found = diagnose(unit * lfilter([np.sqrt(0.75)], [1, -0.5], noise, axis=1))
    effective = 40_000 * (1 - 0.5) / (1 + 0.5)
    assert found.ess_bulk[0] == pytest.approx(effective, rel=0.15)
    assert found.mcse[0] / unit == pytest.approx(effective**-0.5, rel=0.1)
    assert found.converged
    assert found.message(["a"]) is None


@pytest.mark.parametrize(
    ("change", "converged"),
    [
        ({}, True),
        ({"r_hat": 1.0101}, False),
        ({"ess_bulk": 399}, False),
        ({"ess_tail": 399}, False),
        ({"ess_tail": np.nan}, False),
        ({"r_hat": np.nan}, False),
        ({"stuck": 1}, False),
    ],
)
def test_the_verdict_needs_every_threshold(change, converged):
    values = {"r_hat": 1.01, "ess_bulk": 400, "ess_tail": 400, "mcse": 1, "stuck": 0} | change
    found = Diagnostics(**{name: np.array([value]) for name, value in values.items()})
    assert found.converged is converged
    assert (found.message(["a"]) is None) is converged


@pytest.mark.parametrize(
    ("where", "change", "message"),
    [
        (np.s_[0, :, 1], lambda x: x + 3, "b has R-hat 1.4"),
        (np.s_[0, :, 1], lambda x: x * 10, "chains disagree"),
        (np.s_[0, :, 1], lambda x: 0, "b never moved in 1 of the chains"),
        (np.s_[:, :, 1], lambda x: 2, "b never moved in 4 of the chains"),
        (np.s_[0, 5, 1], lambda x: np.nan, "b cannot be diagnosed"),
        (np.s_[:, :, 1], lambda x: x[:, :50].repeat(20, axis=1), "Raise draws= about"),
    ],
)
def test_the_message_names_the_worst_scalar_and_its_trouble(draws, where, change, message):
    draws[where] = change(draws[where])
    found = diagnose(draws)
    assert found.passed.tolist() == [True, False]
    assert message in found.message(NAMES)


def test_a_single_chain_is_compared_with_itself(draws):
    chain = draws.reshape(1, -1, 2)[:, 1:]
    chain[0, 2000:, 1] += 1
    assert diagnose(chain).passed.tolist() == [True, False]


@pytest.mark.parametrize("length", [1, 3, 8])
def test_a_few_draws_are_not_converged(draws, length):
    assert "aise" in diagnose(draws[:, :length]).message(NAMES)
