import jax
import numpy as np
import pytest
from answers.designs import cox_influence, cox_masses, kaplan_meier_influence, kaplan_meier_masses
from statsmodels.datasets import heart
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from jaxel.equations import mean
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood.designs._censoring import Times
from jaxel.likelihood.designs._sampling_design import sampling_design

RNG = np.random.default_rng(0)
# Events and censorings tie throughout. The longest time has a count of zero.
TIMES, CENSORED = np.r_[RNG.integers(1, 9, 37), 9, 9, 12.0], np.r_[RNG.random(38) < 0.35, 1, 0] > 0
VALUES, WEIGHTS = RNG.normal(size=(40, 2)), RNG.uniform(1, 3, 40)
COUNTS = np.r_[RNG.integers(0, 4, 37), 2, 1, 0]
CENSORING = {"censored": CENSORED, "times": TIMES}
TERMS, GROUPS = RNG.normal(size=(40, 2)) + CENSORED[:, None] / 2, np.arange(40) % 2


def units(values, **options):
    likelihood = build_likelihood(mean(), values, **CENSORING, **options)
    return np.asarray(jax.jit(Likelihood.of_units)(likelihood, 0.0).matrix.columns.T)


@pytest.mark.floors
def test_each_row_becomes_its_influence_on_the_kaplan_meier_sum():
    influence = kaplan_meier_influence(VALUES, TIMES, CENSORED, COUNTS * WEIGHTS)
    rows, options = WEIGHTS[:, None] * influence, {"counts": COUNTS, "survey_weights": WEIGHTS}
    np.testing.assert_allclose(units(VALUES, **options), rows, atol=1e-12)
    totals = (COUNTS[:, None] * rows).reshape(10, 4, 2).sum(axis=1)
    clustered = units(VALUES, clusters=np.arange(40) // 4, **options)
    np.testing.assert_allclose(clustered, totals, atol=1e-12)


def test_each_row_becomes_its_influence_through_a_cox_models_baseline_and_coefficients():
    weights = COUNTS * WEIGHTS
    options = {"counts": COUNTS, "survey_weights": WEIGHTS, "censored_by": GROUPS}
    influence = cox_influence(VALUES, TIMES, CENSORED, weights, TERMS, GROUPS)
    found = units(VALUES, censoring_terms=TERMS, **options)
    np.testing.assert_allclose(found, WEIGHTS[:, None] * influence, atol=1e-5)  # for the ridge
    design = sampling_design(40, censoring_terms=TERMS, **options, **CENSORING)
    masses = cox_masses(TIMES, CENSORED, weights, TERMS, GROUPS)
    np.testing.assert_allclose(design.row_weights(None), masses / masses.sum(), rtol=1e-6)
    np.testing.assert_allclose(COUNTS @ found, masses @ VALUES, rtol=1e-6)


def test_the_risks_of_censoring_are_those_of_statsmodels_cox_model():
    options = CENSORING | {"censoring_terms": TERMS * [1e-8, 1e8] + 1e-4, "censored_by": GROUPS}
    times = Times.of(options)
    is_lost = CENSORED & ~times.is_longest
    fit = PHReg(TIMES + is_lost / 2, TERMS, is_lost, strata=GROUPS, ties="breslow").fit()
    offsets = np.log(times.of_censoring().risk) - TERMS @ fit.params
    assert np.ptp(offsets[::2]) < 1e-5 and np.ptp(offsets[1::2]) < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"censored": np.zeros(40, bool)},
        {"censored": TIMES >= 7, "times": np.minimum(TIMES, 7)},
        {"censored_by": GROUPS, "censoring_terms": np.c_[GROUPS * 0.1, np.ones(40)]},
    ],
    ids=["none censored", "all at the end", "terms constant within groups"],
)
def test_a_cox_model_with_nothing_to_fit_gives_kaplan_meiers_design(changes):
    options = CENSORING | {"censoring_terms": TERMS} | changes
    plain = sampling_design(40, **options | {"censoring_terms": None})
    assert sampling_design(40, **options).digest() == plain.digest()


def test_a_level_without_censoring_gets_the_weights_of_a_group_of_its_own():
    options = {"censored": CENSORED & (GROUPS == 0), "times": TIMES, "counts": TIMES != 9}
    options["times"] = np.r_[TIMES[:-2], 12, 12]
    options["censored"][-2:], options["counts"][-2:] = False, True
    by_term, apart = (
        jax.jit(Likelihood.of_units)(build_likelihood(mean(), VALUES, **options, **model), 0.0)
        for model in ({"censoring_terms": GROUPS[:, None]}, {"censored_by": GROUPS})
    )
    np.testing.assert_allclose(by_term.matrix.columns, apart.matrix.columns, atol=1e-4)


@pytest.mark.parametrize("lost", [[3], [3, 20]])
def test_a_few_censored_rows_that_the_terms_single_out_leave_the_others_their_weight(lost):
    is_lost = np.isin(np.arange(200), lost)
    x = np.c_[np.linspace(1, 0, 200) + is_lost, np.random.default_rng(0).normal(size=(200, 5))]
    options = {"censored": is_lost, "times": np.arange(200.0), "censoring_terms": x}
    cox = Times.of(options).of_censoring()
    np.testing.assert_allclose(cox.inverse_chances(~is_lost), ~is_lost, atol=0.01)
    assert np.abs(cox.hazard_slopes()[~is_lost].sum(axis=0) @ cox.influence().T).max() < 0.1


def test_the_scatter_of_a_survival_probability_is_greenwoods_variance():
    curve = SurvfuncRight(TIMES, ~CENSORED)
    rows = units(1.0 * (TIMES[:, None] > curve.surv_times[[2, 5]]))
    np.testing.assert_allclose(rows.mean(axis=0), curve.surv_prob[[2, 5]])
    np.testing.assert_allclose(rows.std(axis=0) / 40**0.5, curve.surv_prob_se[[2, 5]])


def test_the_classical_weights_are_kaplan_meiers_and_exactly_zero_where_censored():
    design = sampling_design(40, counts=COUNTS, survey_weights=WEIGHTS, **CENSORING)
    expected = kaplan_meier_masses(TIMES, CENSORED, COUNTS * WEIGHTS)
    np.testing.assert_allclose(design.row_weights(None), expected, rtol=1e-12, atol=0)


def test_the_moments_of_a_censored_row_are_never_read():
    spoiled = np.where(CENSORED[:, None], np.nan, VALUES)
    np.testing.assert_array_equal(units(spoiled), units(VALUES))


def test_the_accelerated_failure_time_fit_of_the_heart_transplants():
    frame = heart.load_pandas().data
    x, y = np.c_[np.ones(len(frame)), frame.age], np.log10(frame.survival.to_numpy())
    root = np.sqrt(sampling_design(len(y), censored=frame.censors == 0, times=y).row_weights(None))
    fit = np.linalg.lstsq(x * root[:, None], y * root)[0]
    assert fit == pytest.approx([3.7771, -0.032817], rel=2e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"censored": CENSORED + 1}, "`censored` is 2 in row"),
        ({"times": None}, "with a formula"),
        ({"times": np.r_[np.inf, TIMES[1:]]}, "is inf in row 0"),
        ({"survey_weights": -WEIGHTS}, "`survey_weights` is -"),
        ({"blocks": 4}, "drop `blocks` or `censored`"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        sampling_design(40, **CENSORING | changes)
