import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, rankdata

from jaxel.inference._diagnostics import Diagnostics, diagnose, statistics_of
from jaxel.results._posterior import Posterior, as_arviz, import_arviz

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


def autoregression(shape, correlation, seed=0):
    """Chains that start in their stationary distribution, N(0, 1)."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


def awkward(shape):
    """Sticky, antithetic, tied, binary and heavy-tailed scalars."""
    x = autoregression(shape, 0.9)
    others = autoregression(shape, -0.6, 1), x.round(), x > 0.3, np.exp(3 * x[::-1])
    draws = np.stack([x, *others], axis=2)
    # In the units that diagnose works in, since rounding decides whether the two middle draws tie
    # in their distance from the median.
    draws -= draws[0, 0]
    return draws / np.abs(draws).max(axis=(0, 1)).clip(1e-300)


@pytest.mark.floors
@pytest.mark.parametrize("shape", [(4, 1000), (3, 333), (2, 8), (5, 11), (256, 25)])
def test_the_statistics_are_those_of_arviz(shape):
    draws, arviz = awkward(shape), import_arviz()
    found, held = diagnose(draws), as_arviz({"x": draws}, {}, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = {
            "r_hat": arviz.rhat(held, method="rank"),
            "ess_bulk": arviz.ess(held, method="bulk"),
            "ess_tail": arviz.ess(held, method="tail", prob=(0.05, 0.95)),
            "mcse": arviz.mcse(held, method="mean"),
        }
    for name, values in expected.items():
        values = np.where(found.is_constant, np.nan, values["x"])
        np.testing.assert_allclose(getattr(found, name), values, rtol=1e-9, err_msg=name)


@pytest.mark.floors
def test_arviz_1_has_other_tails_by_default():
    draws, arviz = autoregression((4, 1000, 1), 0.9), import_arviz()
    held = as_arviz({"x": draws}, {}, {})
    tails = (0.05, 0.95) if arviz.__version__.startswith("0.") else (0.11, 0.89)
    default, stated = (arviz.ess(held, method="tail", prob=x)["x"].item() for x in (None, tails))
    assert default == pytest.approx(stated)
    assert (default == pytest.approx(diagnose(draws).ess_tail[0])) == (tails[0] == 0.05)


@pytest.mark.floors
@pytest.mark.parametrize("superchains", [16, 5])
@pytest.mark.parametrize("offset", [0, 1])
def test_arviz_gives_our_verdict_on_the_export_of_many_short_chains(superchains, offset):
    draws, arviz = autoregression((superchains * 64, 32), 0.8), import_arviz()
    draws[:64] += offset
    result = Posterior(draws=draws, superchains=superchains)
    held, ours = result.to_arviz(), result.diagnostics
    r_hat = arviz.rhat(held)["theta"].item()
    assert (r_hat <= 1.01) == result.converged == (offset == 0)
    if superchains % 2 == 0:  # only then are the halves of ArviZ's chains the superchains
        assert r_hat == pytest.approx(ours.r_hat[0], abs=0.003)
    np.testing.assert_array_equal(np.ravel(held.posterior["theta"]), draws.ravel())
    assert arviz.rhat(as_arviz({"theta": draws}, {}, {}))["theta"].item() > 1.1


def test_nested_r_hat_is_the_published_one_on_normal_scores():
    K, M, N = 4, 8, 10
    x = autoregression((K * M, N), 0.7) + np.repeat([0, 0.2, 0.5, 0], M)[:, None]

    def published(values):
        f = norm.ppf((rankdata(values) - 3 / 8) / (values.size + 1 / 4)).reshape(K, M, N)
        B = sum((f[k].mean() - f.mean()) ** 2 for k in range(K)) / (K - 1)
        W = 0
        for k in range(K):
            W += sum((f[k, m].mean() - f[k].mean()) ** 2 for m in range(M)) / (M - 1) / K
            W += sum(((f[k, m] - f[k, m].mean()) ** 2).sum() / (N - 1) for m in range(M)) / M / K
        return np.sqrt(1 + B / W)

    expected = max(published(x), published(abs(x - np.median(x))))
    assert diagnose(x[..., None], K).r_hat[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("length", "correlation"), [(25, 0.0), (25, 0.9), (8, 0.6), (12, 0.8)])
def test_thousands_of_good_short_chains_are_converged_with_an_honest_error(length, correlation):
    found = diagnose(autoregression((2048, length, 10), correlation), 16)
    assert found.converged
    assert found.growth == 1
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    exact = np.sqrt((correlation**lags).mean() / 2048)
    np.testing.assert_allclose(found.mcse, exact, rtol=0.15)


def switching(x):
    """Two far modes, with chains leaking steadily from one to the other."""
    leaves_at = np.random.default_rng(1).exponential(100, size=(len(x), 1))
    leaves_at[::2] = 0
    return x + 3 * (np.arange(x.shape[1]) >= leaves_at)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x + (np.arange(2048) < 128)[:, None], "b has nested R-hat 1.0"),
        (lambda x: x * np.where(np.arange(2048) < 512, 2, 1)[:, None], "b has nested R-hat"),
        (lambda x: x[:, :1] + 0.1 * x, "b hardly moves"),
        (lambda x: x + np.linspace(0.3, 0, 25), "b still drifts"),
        (lambda x: x * np.linspace(0.7, 1, 25), "b still drifts"),
        (switching, "b still drifts"),
        (lambda x: np.where(np.arange(2048)[:, None] % 4, x, x[:, :1]), "b never moved in 512"),
    ],
)
def test_faults_among_thousands_of_short_chains_are_named(spoil, message):
    draws = autoregression((2048, 25, 2), 0.5)
    draws[..., 1] = spoil(draws[..., 1])
    found = diagnose(draws, 16)
    assert found.passed.tolist() == [True, False]
    assert message in found.message(NAMES)
    assert found.growth > 1
    assert found[:1].converged


@pytest.mark.parametrize(("length", "converged"), [(25, True), (200, False)])
def test_a_chain_that_never_moves_is_a_fault_only_if_it_is_long(length, converged):
    draws = autoregression((1024, length, 1), 0.5)
    draws[::300] = draws[::300, :1]
    assert diagnose(draws, 8).converged is converged


def test_growing_by_the_factor_given_is_about_enough():
    draws = autoregression((4, 20_000, 1), 0.9)
    length = round(500 * diagnose(draws[:, :500]).growth)
    assert 1000 < length < 10_000
    assert diagnose(draws[:, : 2 * length]).converged


@pytest.mark.floors
@pytest.mark.parametrize("superchains", [None, 4])
def test_traced_statistics_are_numpys(superchains):
    for draws in np.moveaxis(awkward((16, 25)), 2, 0):
        with np.errstate(all="ignore"):
            expected = statistics_of(draws, superchains)
        found = jax.jit(statistics_of, static_argnums=1)(draws, superchains)
        np.testing.assert_allclose(found, expected)


def test_superchains_must_be_equal(draws):
    with pytest.raises(ValueError, match="equal superchains"):
        diagnose(draws, 3)
