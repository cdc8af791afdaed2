import warnings

import numpy as np
import pytest

from jaxel.analysis.pipeline._checks import (
    check_sampling_design,
    require_informative_terms,
    warn_if_prior_swamps,
)
from jaxel.likelihood.designs._sampling_design import sampling_design

INDEX = np.arange(40)


def said(check):
    """The error of `check(notes)`, or else its warnings."""
    notes = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            check(notes)
        except ValueError as error:
            return f"Error: {error}"
    assert [str(each.message) for each in caught] == notes
    return " ".join(notes)


def verdict(rows, equations, **options):
    def check(notes):
        sampling = sampling_design(rows, **options)
        check_sampling_design(sampling, equations, notes)
        warn_if_prior_swamps(sampling, equations, notes)

    return said(check)


def test_counts_get_the_verdict_of_repeated_rows():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(300):
        rows, equations = rng.integers(2, 30), rng.integers(1, 5)
        counts, times = np.r_[1, rng.integers(0, 4, rows - 1)], rng.integers(0, 9, rows)
        choices = [
            {"survey_weights": rng.integers(0, 3, rows)},
            {"clusters": rng.integers(0, 12, rows)},
            {"strata": np.arange(rows) // 8, "population": np.full(rows, 40)},
            {"censored": rng.random(rows) < 0.3, "times": times},
        ]
        options = {k: v for each in choices if rng.random() < 0.4 for k, v in each.items()}
        family = rng.choice(["el", "adjusted"])
        repeated = {name: values.repeat(counts) for name, values in options.items()}
        expected = verdict(counts.sum(), equations, family=family, **repeated)
        assert verdict(rows, equations, family=family, counts=counts, **options) == expected
        seen.add(expected[:5])
    assert {"", "Error", "About", "Adjus", "The s"} <= seen


@pytest.mark.parametrize(
    ("rows", "equations", "options"),
    [
        (4, 2, {"counts": [70, 30, 40, 60]}),
        (4, 2, {"counts": np.array([0.35, 0.15, 0.2, 0.3]) * 200}),
        (40, 2, {"clusters": INDEX % 2, "strata": INDEX // 2}),
        (40, 2, {"strata": INDEX // 20, "population": 400 + INDEX // 20}),
        (40, 1, {"blocks": 4}),
        (40, 2, {"censored": INDEX % 3 == 1, "times": INDEX}),
    ],
)
def test_ordinary_designs_are_silent(rows, equations, options):
    assert verdict(rows, equations, **options) == ""


@pytest.mark.parametrize(
    ("equations", "options", "words"),
    [
        (2, {"counts": np.full(40, 1 / 40)}, "pass them as `survey_weights`"),
        (2, {"counts": INDEX - 1}, "Error: `counts` is -1.0 in row 0"),
        (2, {"survey_weights": INDEX * np.nan}, "Error: `survey_weights` is nan"),
        (4, {"clusters": INDEX % 4}, "Error: 4 clusters are too few for 4 equations: at least 5"),
        (5, {"clusters": INDEX % 2, "strata": INDEX // 10}, "4 degrees of freedom, are too few"),
        (2, {"clusters": INDEX % 2, "strata": INDEX // 4}, "10 degrees of freedom, carry 2"),
        (1, {"blocks": 5}, "About 8 independent blocks"),
        (1, {"strata": INDEX // 20, "population": 40 + INDEX // 20 * 160}, "10.00% to 50.00%"),
        (2, {"censored": INDEX > 1, "times": INDEX}, "Error: 2 uncensored rows"),
    ],
)
def test_each_fault_is_named(equations, options, words):
    assert words in verdict(40, equations, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strata": INDEX < 9, "population": {True: 9, False: 99}}, "bear on 'treated',"),
        ({"strata": INDEX < 10, "population": np.where(INDEX < 10, 10, 99)}, "bear on 'treated',"),
        ({"strata": INDEX < 8, "population": np.where(INDEX < 8, 8, 99)}, None),
    ],
)
def test_a_term_with_no_variance_to_estimate_is_named(options, words):
    X, names = np.c_[np.ones(40), 1e6 * np.sin(INDEX), INDEX < 10], ["Intercept", "x", "treated"]
    found = said(lambda _: require_informative_terms(sampling_design(40, **options), X, names))
    assert words in found if words else not found
