import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design, design_from_arrays
from jaxel.formulas.design import _absorb
from jaxel.formulas.design._design import require_full_rank
from jaxel.formulas.terms._encoder import Encoder
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


def panel_of(seed=0, rows=300):
    """Unbalanced, with industries that hold whole firms."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.normal(size=rows) for name in ("y", "x", "z", "u")})
    frame["firm"], frame["year"] = rng.integers(25, size=rows), rng.integers(2000, 2006, rows)
    frame["industry"] = "i" + (frame.firm % 3).astype(str)
    frame["g"] = rng.choice(list("abc"), rows)
    frame["w"], frame["n"] = rng.uniform(0.1, 5, rows), rng.integers(0, 4, rows)
    return frame


def less_dummies(values, factors, weights):
    dummies = np.column_stack([pd.get_dummies(factor, dtype=float) for factor in factors])
    root = np.sqrt(np.asarray(weights))[:, None]
    return values - dummies @ np.linalg.lstsq(dummies * root, values * root, rcond=1e-10)[0]


@pytest.mark.floors
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "absorb",
    [["firm"], ["firm", "year"], ["firm", "industry"], ["firm", "industry:year", "year"]],
)
def test_every_part_is_what_a_regression_on_dummies_leaves(absorb, is_weighted):
    frame = panel_of()
    row_options = {"survey_weights": "w", "counts": "n"} if is_weighted else {}
    design = build_design(
        "y ~ g + [x ~ z] + offset(u)", frame, row_options=row_options, absorb=absorb
    )
    assert design.columns == ("g[T.b]", "g[T.c]", "x") and design.intercept is None
    assert design.instruments == ("g[T.b]", "g[T.c]", "z")
    assert [term.columns for term in design.terms] == [(0, 1), (2,)]

    weights = frame.w * frame.n if is_weighted else np.ones(len(frame))
    raw = np.column_stack([frame.y, frame.u, frame.z, frame.g == "b", frame.g == "c", frame.x])
    factors = [frame.groupby(name.split(":")).ngroup() for name in absorb]
    found = np.column_stack([design.y, design.offset, design.Z[:, 2], design.X])
    expected = less_dummies(raw, factors, weights)
    np.testing.assert_allclose(found[weights > 0], expected[weights > 0], atol=1e-11)
    np.testing.assert_array_equal(design.row_options["clusters"], pd.factorize(frame.firm)[0])
    assert design.absorbed == {name: f.nunique() for name, f in zip(absorb, factors, strict=True)}


def test_grunfeld_gives_the_known_slopes_and_clustered_errors():
    from statsmodels.datasets import grunfeld

    design = build_design("invest ~ value + capital", grunfeld.load_pandas().data, absorb="firm")
    X, y = design.X, design.y
    fit = np.linalg.lstsq(X, y)[0]
    scores = pd.DataFrame(X * (y - X @ fit)[:, None]).groupby(design.row_options["clusters"]).sum()
    errors = np.linalg.norm(scores.to_numpy() @ np.linalg.inv(X.T @ X), axis=0)
    np.testing.assert_allclose(fit, [0.110129, 0.310033], atol=5e-7)
    np.testing.assert_allclose(errors, [0.01434, 0.04980], atol=5e-6)


@pytest.mark.parametrize(("unit", "shift"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_units_and_origins_change_nothing(unit, shift):
    frame, absorb = panel_of(), ["firm", "year"]
    moved = build_design("y ~ x", frame.assign(x=unit * frame.x + shift), absorb=absorb)
    expected = build_design("y ~ x", frame, absorb=absorb).X
    np.testing.assert_allclose(moved.X / unit, expected, atol=1e-12 + 1e-15 * shift)


def chain(links=300):
    """Each worker joins two neighbouring firms: the least connected of graphs."""
    rng, worker = np.random.default_rng(0), np.arange(links).repeat(4)
    firm = worker + np.tile([0, 0, 1, 1], links)
    y, x = rng.normal(size=(2, 4 * links))
    return pd.DataFrame({"worker": worker, "firm": firm, "y": y, "x": x + firm})


def test_barely_linked_factors_converge_or_say_that_they_did_not(monkeypatch):
    frame = chain()
    design = build_design("y ~ x", frame, absorb=["worker", "firm"])
    # The effects fit each worker's spell at each firm exactly.
    expected = frame.x - frame.groupby(["worker", "firm"]).x.transform("mean")
    np.testing.assert_allclose(design.X[:, 0], expected, atol=1e-8)
    monkeypatch.setattr(_absorb, "MAX_ITERATIONS", 20)
    with pytest.raises(ValueError, match="'worker', 'firm' did not converge"):
        build_design("y ~ x", frame, absorb=["worker", "firm"])


def test_factors_may_be_values_and_terms_an_array_or_the_dot():
    frame = panel_of()
    expected = build_design("y ~ x + z", frame, absorb=["firm", "year"]).X
    for design in (
        build_design("y ~ 0 + x + z", frame, absorb=(frame.firm[::-1], frame.year.to_numpy())),
        build_design("y ~ .", frame[["y", "x", "z", "firm", "year"]], absorb=["firm", "year"]),
        design_from_arrays(frame[["x", "z"]].to_numpy(), frame.y, absorb=[frame.firm, frame.year]),
        design_from_arrays(frame[["x", "firm", "z", "year"]], frame.y, absorb=["firm", "year"]),
    ):
        np.testing.assert_allclose(design.X, expected, atol=1e-12)
    one = build_design("y ~ x", frame, absorb=frame.industry.tolist())
    assert one.absorbed == {"absorb[0]": 3}
    assert build_design("y ~ x", frame, absorb=[]).intercept == 0


def test_new_rows_get_the_raw_terms_and_a_saved_encoder_knows_what_was_absorbed():
    encoder = build_design("y ~ 0 + g + x", panel_of(), absorb="firm").encoder
    loaded = Encoder.from_data(encoder.to_data())
    assert loaded.absorbed == ["firm"]
    assert loaded.transform({"g": ["a", "c"], "x": 4}).tolist() == [[0, 0, 4], [0, 1, 4]]


def test_single_rows_are_kept_and_noted_and_missing_levels_dropped_with_a_warning():
    frame = panel_of()
    frame["firm"] = [100, 101, None, *frame.firm[3:]]
    with pytest.warns(JaxelWarning, match="Dropped 1 of 300.*'firm': 1"):
        design = build_design("y ~ x", frame, absorb="firm")
    assert len(design.y) == 299 and "Levels of firm with a single row: 2 of 27" in design.notes[1]
    np.testing.assert_allclose(design.X[:2], 0, atol=1e-14)


def test_other_clusters_are_kept_and_the_levels_that_they_split_are_counted():
    frame = panel_of()
    design = build_design("y ~ x", frame, row_options={"clusters": "industry"}, absorb="firm")
    assert design.row_options["clusters"].max() == 2 and not design.crossing
    split = build_design("y ~ x", frame, row_options={"clusters": range(300)}, absorb="firm")
    assert split.crossing == 24 / 300


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + size", {}, "size does not vary within firm"),
        ("y ~ x + np.log(year)", {}, r"np.log\(year\) does not vary within year"),
        ("y ~ x + age", {}, "age does not vary within firm and year together"),
        ("y ~ [x ~ z + size]", {}, "size does not vary within firm"),
        ("size ~ x", {}, "size does not vary within firm"),
        ("y ~ x + industry", {}, "industry does not vary within firm"),
        ("y ~ x + C(firm)", {}, r"C\(firm\) does not vary within firm"),
        ("y ~ x + I(x + age)", {}, "of the effects of firm and year and 'x'"),
        ("y ~ 1", {}, "leaves no terms"),
        ("y ~ x", {"absorb": "frim"}, "Did you mean firm"),
        ("y ~ x", {"absorb": {"firm", "year"}}, "first factor gives the clusters"),
        ("y ~ x", {"row_options": {"censored": np.arange(300) % 2}}, "not combine with `censored`"),
        ("y ~ x", {"row_options": {"population": 900}}, "clusters='firm'"),
        ("y ~ x", {"row_options": {"strata": "g"}}, "levels lie in several strata"),
        ("y ~ x + C(firm)", {"absorb": None, "row_options": {"clusters": "firm"}}, "absorb="),
        ("y ~ C(firm)", {"absorb": None, "row_options": {"clusters": "industry"}}, "absorb="),
    ],
)
def test_what_cannot_be_absorbed_is_named(formula, options, message):
    frame = panel_of().assign(size=lambda f: np.sin(f.firm), age=lambda f: f.year - 1.1 * f.firm)
    with pytest.raises(ValueError, match=message):
        require_full_rank(build_design(formula, frame, **{"absorb": ["firm", "year"]} | options))


def test_ten_thousand_units_need_no_dummy_columns_and_as_dummies_point_to_absorb():
    rng = np.random.default_rng(0)
    data = {"id": np.arange(100_000) // 10, "year": rng.integers(10, size=100_000)}
    data |= {"x": rng.normal(size=100_000) + data["year"]}
    data |= {"y": 2 * data["x"] + np.sin(data["id"]) + data["year"] ** 2}
    design = build_design("y ~ x", data, absorb=["id", "year"])
    np.testing.assert_allclose(design.y, 2 * design.X[:, 0], atol=1e-9)
    with pytest.raises(ValueError, match=r"level of C\(id\) lies within one cluster.*absorb="):
        build_design("y ~ x + C(id)", data, row_options={"clusters": "id"})
