import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxel.analysis.pipeline._checks import (
    check_groups,
    check_response,
    require_unbroken_series,
)
from jaxel.formulas._read import build_design
from jaxel.formulas.design._design import require_full_rank
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


def check(formula, frame, link="identity", absorb=None, blocks=None, **row_options):
    design = build_design(formula, frame, row_options=row_options, absorb=absorb, link=link)
    notes = []
    require_unbroken_series(replace(design, blocks=blocks))
    require_full_rank(design)
    check_response(design, link)
    check_groups(design, link, "So.", notes)
    return notes


def verdict(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            return "warned" if (notes := check(*args, **options)) else "passed", notes
        except ValueError as error:
            return "refused", str(error)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_table_of_counts_is_judged_by_its_counts(link):
    table = {"arm": list("cctt"), "cured": [0, 1, 0, 1], "n": [70, 30, 40, 60]}
    assert check("cured ~ arm", table, link, counts="n") == []
    with pytest.warns(JaxelWarning, match="Level 't' of arm has only 5 rows"):
        check("cured ~ arm", table | {"n": [70, 30, 2, 3]}, link, counts="n")
    with pytest.raises(ValueError, match="Level 't' of arm has cured = 'yes' in every row"):
        answers = {"cured": ["no", "yes"] * 2, "n": [70, 30, 0, 60]}
        check("cured ~ arm", table | answers, link, counts="n")
    with pytest.raises(ValueError, match="between 0 and 1"):
        check("n ~ arm", table, link)


def test_counts_get_the_very_verdict_of_the_repeated_rows():
    seen = set()
    for seed in range(80):
        rng = np.random.default_rng(seed)
        rows, link = rng.integers(6, 20), rng.choice(["identity", "logit", "log"])
        frame = pd.DataFrame(
            {
                "y": rng.integers(2, size=rows),
                "x": rng.choice([0, 0, 0, 1, 2], rows),
                "g": rng.choice(list("aab"), rows),
                "n": rng.integers(0, 9, rows),
                "id": rng.integers(30, size=rows),
            }
        )
        clusters = "id" if seed % 4 == 0 else None
        repeated = frame.loc[frame.index.repeat(frame.n)]
        expected = verdict("y ~ x + g", repeated, link, clusters=clusters)
        assert verdict("y ~ x + g", frame, link, counts="n", clusters=clusters) == expected, seed
        seen.add(expected[0])
    assert seen == {"passed", "warned", "refused"}


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(200), 5)
    y, x, z = rng.uniform(size=(3, 200))
    return pd.DataFrame({"firm": firm, "year": year, "y": y, "x": x, "z": z, "one": 1})


@pytest.mark.parametrize("absorb", ["firm", ["firm", "year"]])
def test_a_treatment_that_changes_in_few_units_is_named(panel, absorb):
    def with_treated(firms):
        treated = (panel.firm < firms) & (panel.year > 2)
        return check("y ~ x + treated", panel.assign(treated=treated), absorb=absorb)

    assert with_treated(20) == []
    with pytest.warns(JaxelWarning, match="variation of treated within firm has only 3 clusters"):
        with_treated(3)
    with pytest.raises(ValueError, match="treated within firm occurs in only one of the clusters"):
        with_treated(1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"absorb": "firm", "link": "logit"}, "`absorb` does not combine with link"),
        ("y ~ x", {"absorb": "firm", "blocks": 5}, "`absorb` does not combine with `blocks`"),
        ("y ~ x", {"censored": np.arange(200) % 2, "link": "probit"}, "`censored` does not"),
        ("y ~ x", {"censored": "one"}, "Every row is censored"),
        ("y ~ C(year)", {"censored": np.arange(200) % 5 == 0}, "collinear"),
        ("I(x + z) ~ x + offset(z)", {}, "less its offset is an exact linear function of x"),
        ("one ~ x + offset(z)", {"link": "logit"}, "one is constant"),
        ("one ~ x + offset(z)", {"link": "log"}, None),
        ("y ~ [x ~ z + I(1 * (z == z.max()))]", {}, "occurs in only one of the rows"),
    ],
)
def test_combinations_that_cannot_work_are_refused_by_name(panel, formula, options, message):
    if message is None:
        assert check(formula, panel, **options) == []
    else:
        with pytest.raises(ValueError, match=message):
            check(formula, panel, **options)


def test_a_level_is_rare_if_few_of_its_rows_are_uncensored(panel):
    censored = (panel.year == 4) & (panel.firm > 2)
    with pytest.warns(JaxelWarning, match="Level 4 of C.year. has only 3 uncensored rows"):
        check("y ~ C(year)", panel, censored=censored)


def test_clusters_that_are_numbered_within_strata_are_counted_apart(panel):
    survey = panel.assign(stratum=panel.firm // 2, psu=panel.firm % 2)
    assert check("y ~ C(year) + C(psu)", survey, clusters="psu", strata="stratum") == []
