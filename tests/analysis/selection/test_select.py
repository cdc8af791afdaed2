import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import model_posterior
from scipy.stats import norm

import jaxel
from jaxel.analysis.selection._model_table import growth_needed, indicator_problem, tabulate

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
A, B, NOISE = np.random.default_rng(2).normal(size=(3, 50))
FRAME = pd.DataFrame({"a": 100 + 10 * A, "b": 0.01 * (A + B), "y": 7 + 3 * (0.25 * A + NOISE)})


def misses(result, exact, error):
    """In combined standard errors, for each model."""
    table = {terms: rest for terms, *rest in result.models(None).itertuples(index=False)}
    models = itertools.product(*([(), (term,)] for term in result.terms))
    found, errors = np.transpose([table.get(sum(model, ()), (0, 0)) for model in models])
    return np.abs(found - exact) / np.hypot(errors, error)


@pytest.fixture(scope="module")
def exact():
    table = ((FRAME - FRAME.mean()) / FRAME.std()).to_numpy()
    return model_posterior(table[:, :2], table[:, 2], intercept=True, draws=30_000)


@pytest.fixture(scope="module")
def selection():
    return jaxel.select("y ~ .", FRAME)


def test_both_routes_match_an_independent_enumeration(selection, exact):
    for result in (selection, jaxel.select("y ~ .", FRAME, method="enumerate")):
        assert result.converged and misses(result, *exact).max() < LIMIT


@pytest.mark.slow
def test_thousands_of_short_chains_match_an_independent_enumeration(exact):
    result = jaxel.select("y ~ .", FRAME, chains=2048, draws=25)
    assert result.superchains and result.converged and misses(result, *exact).max() < LIMIT


@pytest.mark.parametrize("method", ["jump", "enumerate"])
@pytest.mark.parametrize("keep", [["a", "b"], "a"])
def test_kept_terms_leave_the_other_models_in_their_exact_proportions(keep, method, exact):
    result = jaxel.select("y ~ a + b", FRAME, keep=keep, method=method)
    assert result.converged and (result.inclusion[list(keep)] == 1).all()
    # Of two candidates, the prior odds of the second given the first are 3 to 7; of one, 2 to 7.
    odds = exact[0][3] / exact[0][2] * 2 / 3
    expected = 1 if len(keep) == 2 else odds / (1 + odds)
    error = np.hypot(result.inclusion_mcse["b"], exact[1] / exact[0][2:].sum())
    assert abs(result.inclusion["b"] - expected) < LIMIT * error
    assert len(result.models(None)) == 3 - len(keep)


@pytest.mark.slow
def test_a_quantiles_terms_match_an_independent_enumeration_whatever_one_wild_response():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["y"] < FRAME["y"].max(), 999999999))
    x, y = ((frame - frame.mean()) / frame.std())[["a", "b"]].to_numpy(), frame["y"].to_numpy()
    y = y - np.sort(y)[25]
    y /= np.sort(abs(y))[25] / norm.ppf(0.75)
    exact = model_posterior(x, y, "quantile", True, tau=0.6)
    result = jaxel.select("y ~ .", frame, tau=0.6)
    assert result.converged and misses(result, *exact).max() < LIMIT
    assert "0.6 quantile" in repr(result) and result.draws.variance is None
    assert abs((frame["y"] < result.predict()["mean"]).mean() - 0.6) < 0.1


def test_a_selection_states_its_prior_and_answers_questions(selection):
    assert "beta-binomial" in selection.prior and selection.prior in repr(selection)
    means = selection.summary()["mean"]
    assert selection.hypothesis("a - b")["mean"].item() == pytest.approx(means["a"] - means["b"])
    assert selection.effects("a")["mean"].item() == pytest.approx(means["a"])


def test_a_checkpoint_of_the_first_release_keeps_its_draws_and_goes_on(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("select-0.1.0.checkpoint"), tmp_path))
    content, old = path.read_bytes(), jaxel.load(Path(__file__).with_name("select-0.1.0.result"))
    with pytest.raises(ValueError, match="another run"):
        jaxel.select("y ~ .", FRAME.assign(y=FRAME["y"] + A / 10), checkpoint=path)
    assert path.read_bytes() == content
    result = jaxel.select("y ~ .", FRAME, checkpoint=path)
    again = jaxel.select("y ~ .", FRAME, checkpoint=path)
    for ours, theirs, repeated in zip(result.draws, old.draws, again.draws, strict=True):
        np.testing.assert_allclose(ours[:, :8], theirs, rtol=1e-9)
        np.testing.assert_array_equal(ours, repeated)
    assert result.converged


def test_coefficients_and_predictions_are_in_the_datas_units(selection, tmp_path):
    included, beta, variance = selection.draws
    is_full = included.all(axis=-1)
    design = np.c_[np.ones(50), FRAME[["a", "b"]]]
    fit, (squares,) = np.linalg.lstsq(design, FRAME["y"])[:2]
    assert (np.abs(beta[is_full].mean(axis=0) - fit) < 0.5 * beta[is_full].std(axis=0)).all()
    assert abs(variance[is_full].mean() - squares / 50) < variance.std()
    selection.save(tmp_path / "file")
    loaded = jaxel.load(tmp_path / "file")
    np.testing.assert_allclose(
        loaded.predict(FRAME)["mean"], design @ selection.summary()["mean"][:3]
    )
    assert repr(loaded) == repr(selection) and loaded.draws.variance.shape == variance.shape
    assert selection.median_model == tuple(selection.inclusion.index[selection.inclusion > 0.5])
    assert selection.to_arviz().posterior["included"].shape == included.shape


def test_a_copied_column_shares_its_probability_equally():
    result = jaxel.select("y ~ .", FRAME.assign(b=2 * FRAME["a"]))
    assert abs(result.inclusion.diff().iloc[1]) < LIMIT * result.inclusion_mcse.sum()


@pytest.mark.slow
def test_factors_move_whole_interactions_need_their_main_effects_and_kept_terms_stay():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(150, 3)), columns=["x", "w", "y"])
    frame["g"] = ["p", "q", "r"] * 50
    frame["y"] += 0.7 * frame["x"] * (frame["g"] == "q")
    result = jaxel.select("y ~ x * g + w", frame, keep="w")
    assert result.inclusion["w"] == 1 and result.converged
    models = [set(terms) for terms in result.models(None)["terms"]]
    assert {"x", "g", "w", "x:g"} in models and len(models) > 1
    assert all({"x", "g"} <= terms for terms in models if "x:g" in terms)
    is_in = pd.DataFrame(result.draws.beta.reshape(-1, 7) != 0, columns=result.columns)
    assert is_in["g[T.q]"].equals(is_in["g[T.r]"])


@pytest.mark.slow
def test_counts_give_the_posterior_of_repeated_rows():
    counts = np.arange(50) % 3
    options = {"method": "enumerate", "link": "log"}
    frame = FRAME.assign(y=FRAME["y"].clip(0).round())
    counted = jaxel.select("y ~ a + b", frame, counts=counts, **options)
    repeated = jaxel.select("y ~ a + b", frame.loc[frame.index.repeat(counts)], **options)
    errors = np.hypot(counted.inclusion_mcse, repeated.inclusion_mcse)
    assert (abs(counted.inclusion - repeated.inclusion) < LIMIT * errors).all()


def test_a_short_run_is_not_presented_as_a_result():
    with pytest.warns(jaxel.ConvergenceWarning):
        assert "NOT CONVERGED" in repr(jaxel.select("y ~ .", FRAME, draws=10))


def test_chains_that_disagree_or_seldom_jump_are_named():
    def problem(included):
        return indicator_problem(tabulate(included), included, ["a"])

    halves = np.repeat([False, True], 500)[None, :, None]
    assert "disagree on a" in problem(halves.reshape(2, 500, 1))
    assert "seldom jump" in problem(np.tile(halves, (4, 1, 1)))
    assert problem(np.ones((4, 1000, 1), bool)) is None


def test_short_chains_are_judged_by_their_superchains():
    rng = np.random.default_rng(0)

    def verdict(chances):
        included = rng.random((2048, 25, 1)) < np.repeat(chances, 128)[:, None, None]
        draws = jaxel.ModelPosition(included, rng.normal(size=(2048, 25, 1)))
        problem = indicator_problem(tabulate(included, 16), included, ["a"], 16)
        assert (growth_needed(draws, 16) > 1) == (problem is not None)
        return problem

    assert verdict(np.full(16, 0.3)) is None
    assert "Monte Carlo error" in verdict(np.linspace(0.22, 0.38, 16))
    assert "disagree on a" in verdict(np.linspace(0.1, 0.9, 16))


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ .", FRAME[:4], {}, "2 candidate columns are too many for 4 rows"),
        ("y ~ .", FRAME.assign(b=1.0), {}, "'b' is constant"),
        ("y ~ .", FRAME.assign(b=FRAME["y"] / 2), {}, "exact linear function of b"),
        ("y ~ .", FRAME.assign(g=["rare"] + ["usual"] * 49), {}, "Level 'rare' of g"),
        ("y ~ 0 + a", FRAME, {}, "always has an intercept"),
        ("y ~ .", FRAME, {"keep": ["c"]}, "'c', which is no term"),
        ("y ~ .", FRAME, {"family": "adjusted"}, "cannot rule a model out"),
        ("y ~ .", FRAME, {"method": "gibbs"}, "Unknown method"),
        ("y ~ .", FRAME, {"tau": [0.1, 0.9]}, "one level"),
        ("y ~ .", FRAME, {"tau": 90}, "between 0 and 1"),
        ("y ~ .", FRAME, {"tau": 0.5, "link": "log"}, "no link"),
        ("y ~ .", FRAME, {"strata": ["alone"] + ["rest"] * 49}, "alone"),
        ("y ~ .", FRAME, {"population": 20}, "population"),
        ("y ~ .", FRAME.assign(y=A > 0), {"link": "probit", "censored": A < -1}, "censored"),
        ("y ~ poly(a, 2) + b", FRAME.assign(g=np.arange(50) % 4), {"clusters": "g"}, "at least 6"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, frame, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.select(formula, frame, **options)


def test_a_level_that_can_force_its_own_inclusion_is_named():
    frame = FRAME.assign(b=["rare"] * 3 + ["usual"] * 47)
    with pytest.warns(jaxel.JaxelWarning, match="Level 'rare' of b has only 3 rows.*force"):
        jaxel.select("y ~ .", frame, method="enumerate")


@pytest.mark.slow
def test_a_padded_node_matches_an_independent_enumeration_and_exports(tmp_path):
    frame = FRAME.assign(last=NOISE + np.random.default_rng(0).normal(size=50))
    network = jaxel.dag(frame, roots=2)
    table = ((FRAME - FRAME.mean()) / FRAME.std()).to_numpy()
    assert misses(network.nodes["y"], *model_posterior(table[:, :2], table[:, 2])).max() < LIMIT
    assert network.edges[["parent", "child"]].agg("".join, axis=1).tolist() == [
        *("ay", "by", "alast", "blast", "ylast")
    ]
    graph = network.to_networkx()
    assert set(graph.edges) == set(network.most_probable) and len(graph) == 4
    assert graph.edges["y", "last"]["probability"] == network.nodes["last"].inclusion["y"]
    network.save(tmp_path / "file")
    assert jaxel.load(tmp_path / "file").summary().equals(network.summary())
    assert set(network.to_arviz().posterior.data_vars) == {"y", "last"}


@pytest.mark.slow
def test_the_known_parents_of_the_first_genes(real_data):
    network = jaxel.dag(real_data("isoprenoid").iloc[:, :6], roots=3)
    known = {
        "DXR": {("DXPS2", "DXPS3"): 0.93, ("DXPS1", "DXPS2", "DXPS3"): 0.06},
        "MCT": {("DXPS2", "DXR"): 0.62, ("DXR",): 0.30},
        "CMK": {("MCT",): 0.24, ("DXPS1", "DXR", "MCT"): 0.17, ("DXPS3", "MCT"): 0.16},
    }
    for node, sets in known.items():
        found = {row.terms: row for row in network.nodes[node].models().itertuples()}
        for parents, probability in sets.items():
            # The known values are good to 0.01.
            assert (
                abs(found[parents].probability - probability) < 0.01 + LIMIT * found[parents].mcse
            )
