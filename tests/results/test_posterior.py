from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from jaxel.results._posterior import Posterior, scalar_names
from jaxel.runtime._warnings import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error")


class Pair(NamedTuple):
    low: np.ndarray
    high: np.ndarray


@dataclass(kw_only=True)
class Labelled(Posterior):
    terms: list

    def _index(self):
        return pd.MultiIndex.from_product([[0.5], self.terms], names=["tau", "term"])

    def _extra_columns(self):
        return {"estimate": np.array([[7.0, 8.0]])}

    def _arviz_variables(self):
        return {"beta": self.draws}, {"beta": ["term"]}, {"term": self.terms}


@pytest.fixture
def draws():
    return np.random.default_rng(0).normal([0, 10], [1, 2], size=(4, 2000, 2))


def test_the_summary_matches_the_distribution_drawn_from(draws):
    posterior = Posterior(draws={"b": draws[..., 1], "a": draws[..., :1]})
    summary = posterior.summary()
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert list(summary.index) == ["a[0]", "b"]
    np.testing.assert_allclose(summary.loc["b"].iloc[:4], [10, 2, 6.08, 13.92], atol=0.2)
    assert posterior.summary(level=0.5).upper["a[0]"] == pytest.approx(0.674, abs=0.05)
    assert posterior.converged
    assert "4 chains of 2,000 draws; converged" in repr(posterior)
    posterior._warn_unless_converged()
    assert posterior.notes == []


def test_scalars_are_named_by_their_paths():
    one, matrix = np.zeros((1, 1)), np.zeros((1, 1, 1, 2))
    assert scalar_names(one) == ["theta"]
    assert scalar_names((one, matrix)) == ["theta[0]", "theta[1][0, 0]", "theta[1][0, 1]"]
    assert scalar_names({"p": Pair(one, [one])}) == ["p.low", "p.high[0]"]


def test_a_subclass_supplies_its_index_and_columns_and_keeps_the_display(draws):
    posterior = Labelled(draws=draws, terms=["a", "b"])
    assert posterior.summary().loc[(0.5, "b"), "estimate"] == 8
    assert "estimate" in repr(posterior)
    assert "array(" not in repr(posterior)
    np.testing.assert_array_equal(
        posterior.to_arviz().posterior["beta"].sel(term="b"), draws[..., 1]
    )


def test_arviz_gets_every_leaf_even_one_named_like_an_axis(draws):
    found = Posterior(draws={"draw": draws[:, :2, 0], "b": draws[:, :2]}).to_arviz().posterior
    assert {name: found[name].shape for name in found.data_vars} == {
        "b": (4, 2, 2),
        "draw_": (4, 2),
    }


def test_a_short_run_says_so_everywhere(draws):
    posterior = Posterior(draws=draws[:, :20])
    with pytest.warns(ConvergenceWarning, match=r"theta\[\d\] has R-hat") as caught:
        posterior._warn_unless_converged()
    assert caught[0].filename == __file__
    assert posterior.notes == [str(caught[0].message)]
    assert not posterior.converged
    assert "NOT CONVERGED" in repr(posterior)
    assert "NOT CONVERGED" in posterior._repr_html_()


def test_names_and_notes_stay_text_in_html(draws):
    tag = "<b>x</b>"
    page = Labelled(draws=draws[:, :20], terms=[tag, tag + "2"], notes=[tag], sampler=tag)
    assert "<b>" not in page._repr_html_()
    assert page._repr_html_().count("&lt;b&gt;x") == 5


def test_draws_must_share_their_leading_axes(draws):
    with pytest.raises(ValueError, match="share leading axes"):
        Posterior(draws=(draws, draws[:, :5]))
