import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from answers.few_units import cr2
from answers.likelihood import log_ratios
from scipy.special import expit

import jaxel
from jaxel.analysis.pipeline._evidence import fingerprint_of
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design
from jaxel.runtime._devices import analysis_scope

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
FORMULA = "cbind(cases, size - cases) ~ x + offset(o)"


@pytest.fixture(scope="module")
def herds():
    rng = np.random.default_rng(0)
    x, o, hidden = rng.normal(size=(3, 40))
    size = rng.integers(2, 40, 40)
    cases = rng.binomial(size, expit(x + o / 4 + hidden / 2))
    return pd.DataFrame({"x": x, "o": o / 4, "size": size, "cases": cases, "n": 1 + size % 3})


@pytest.fixture(scope="module")
def fitted(herds):
    return jaxel.estimate(FORMULA, herds, link="logit")


def model_of(formula, frame, link="logit", **sampling):
    with analysis_scope():
        return regression_model(read_design(formula, frame, sampling), link)


def glm(frame, link=None):
    outcomes = np.c_[frame.cases, frame["size"] - frame.cases]
    family = sm.families.Binomial(link)
    return sm.GLM(outcomes, sm.add_constant(frame.x), family, offset=frame.o).fit(tol=1e-13)


def test_the_estimate_is_the_glms_and_its_leverages_are_weighted_by_trials(herds, fitted):
    theirs = glm(herds)
    np.testing.assert_allclose(fitted.theta, theirs.params, atol=1e-7)
    root = np.sqrt(herds["size"] * theirs.mu * (1 - theirs.mu)).to_numpy()
    residuals = (herds.cases - herds["size"] * theirs.mu).to_numpy() / root
    covariance, degrees = cr2(root[:, None] * theirs.model.exog, residuals, np.arange(40))
    np.testing.assert_allclose(fitted.small_sample.degrees, [*map(degrees, np.eye(2))], rtol=1e-5)
    np.testing.assert_allclose(fitted.covariance, covariance, rtol=1e-5)


def test_a_probits_equations_have_the_glms_root(herds):
    model = model_of(FORMULA, herds, "probit")
    root = glm(herds, sm.families.links.Probit()).params.to_numpy()
    with analysis_scope():
        rows = model.likelihood.of_units(model.coordinates.flatten(root)).matrix.dense().columns
    assert np.abs(np.sum(rows, axis=1)).max() < 1e-6 * np.abs(rows).max()


def test_a_loaded_estimate_tests_with_a_row_as_the_unit(herds, tmp_path):
    plain = jaxel.estimate(FORMULA, herds, link="logit", small_sample=False)
    plain.save(tmp_path / "file")
    loaded = jaxel.load(tmp_path / "file")
    residuals = herds.cases - herds["size"] * expit(0.1 + 0.9 * herds.x + herds.o)
    exact = -2 * log_ratios(np.c_[residuals, residuals * herds.x])
    assert loaded.test(["Intercept = 0.1", "x = 0.9"]).statistic == pytest.approx(exact)
    assert str(loaded) == str(plain)
    pd.testing.assert_frame_equal(loaded.effects(), plain.effects())


def test_effects_are_those_of_one_row_a_trial_clustered_by_herd(herds):
    trials = herds.loc[herds.index.repeat(herds["size"])].reset_index(names="herd")
    trials["ill"] = trials.groupby("herd").cumcount() < trials.cases
    options = {"link": "logit", "small_sample": False}
    theirs = jaxel.estimate("ill ~ x + offset(o)", trials, clusters="herd", **options)
    ours = jaxel.estimate(FORMULA, herds, **options)
    pd.testing.assert_frame_equal(ours.effects(), theirs.effects(), rtol=1e-5)
    pd.testing.assert_frame_equal(ours.predict(herds), theirs.predict(herds), rtol=1e-5)


def test_a_share_with_counts_is_refused_and_each_meaning_can_be_written(herds):
    herds = herds.assign(share=herds.cases / herds["size"])
    with pytest.raises(ValueError, match=r"trials - successes\).*cbind\(share, 1 - share\)"):
        model_of("share ~ x", herds, counts="n")

    def log_ratio(formula, frame, **sampling):
        model = model_of(formula, frame, **sampling)
        with analysis_scope():
            rows, counts = model.likelihood.of_units(model.coordinates.flatten(np.array([0, 0.8])))
        repeats = 1 if counts is None else np.asarray(counts, int)
        return log_ratios(np.repeat(np.asarray(rows.dense().columns).T, repeats, axis=0))

    as_trials = log_ratio("cbind(share * n, n - share * n) ~ x", herds)
    assert as_trials == pytest.approx(log_ratio("share ~ x", herds, survey_weights="n"))
    as_units = log_ratio("cbind(share, 1 - share) ~ x", herds, counts="n")
    assert as_units == pytest.approx(log_ratio("share ~ x", herds.loc[herds.index.repeat(herds.n)]))
    assert abs(as_units - as_trials) > 0.1


def test_the_same_shares_of_other_trials_are_other_data(herds):
    first, second = (
        model_of(f"cbind({k} * cases, {k} * (size - cases)) ~ x", herds) for k in (1, "2.0**n")
    )
    np.testing.assert_array_equal(first.design.y, second.design.y)
    assert fingerprint_of(first)["response"] != fingerprint_of(second)["response"]
    assert not np.array_equal(first.data["trials"], second.data["trials"])


@pytest.mark.parametrize(
    ("analysis", "terms", "options", "message"),
    [
        (jaxel.regression, "x", {}, 'needs link="logit"'),
        (jaxel.regression, "x + (1 | n)", {}, 'needs link="logit"'),
        (jaxel.estimate, "x", {"link": "log"}, 'needs link="logit"'),
        (jaxel.estimate, "x", {"link": "log", "absorb": "n"}, 'needs link="logit"'),
        (jaxel.quantreg, "x", {}, 'needs link="logit"'),
        (jaxel.quantreg, "x + (1 | n)", {}, 'needs link="logit"'),
        (jaxel.iv, "[x ~ o]", {}, 'needs link="logit"'),
        (jaxel.select, "x", {"link": "logit"}, "pass the trials as survey_weights="),
        (jaxel.estimate, "I(cases == 0)", {"link": "logit"}, "only failures in every row"),
        (jaxel.estimate, "I(x == x.max())", {"link": "logit"}, "If the trials are independent"),
        (jaxel.estimate, "C(x)", {"link": "logit"}, "If the trials are independent"),
    ],
)
def test_what_cannot_honour_trials_refuses_them(herds, analysis, terms, options, message):
    with pytest.raises(ValueError, match=message):
        analysis(f"cbind(cases, size - cases) ~ {terms}", herds, **options)
