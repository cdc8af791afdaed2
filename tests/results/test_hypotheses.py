import numpy as np
import pytest

from jaxel.results._hypotheses import parse

pytestmark = pytest.mark.filterwarnings("error")
VALUES = {
    "a": 2.0,
    "ab": 3.0,
    "b": 5.0,
    "a:b": 7.0,
    "log(a)": 11.0,
    "I(a ** 2)": 13.0,
    "g[T.north east]": 17.0,
    "g[T.north east]:a": 19.0,
    "km/h": 23.0,
    "net income": 29.0,
    "theta[0, 1]": 31.0,
    "a-b": 37.0,
    "2020": 41.0,
    "größe": 43.0,
    "exp": 47.0,
    "(residual variance)": 53.0,
}
NAMES, POINT = list(VALUES), np.array(list(VALUES.values()))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a - 2 * ab", -4),
        ("b - a - ab", 0),
        ("b / a / a", 1.25),
        ("-a ** 2", -4),
        ("a ^ ab ^ a", 512),
        ("a ** -1 + +1e-1", 0.6),
        ("-(a + b) * .5", -3.5),
        ("a:b - a", 5),
        ("log(a) + log(`a`) + np.log(b)", 11 + np.log(10)),
        ("I(a**2) + I(a ** 2)", 26),
        ("g[T.north east] - g[T.north east]:a", -2),
        ("km/h/net income", 23 / 29),
        ("`net income` + theta[0,1]", 60),
        ("`a-b` + a - b", 34),
        ("`2020` - 2020.0", 41 - 2020),
        ("größe + exp + exp(a - 2)", 91),
        ("max(a, b) / (residual variance)", 5 / 53),
        ("a = b", -3),
        ("a + 1 < b - 1", -1),
    ],
)
def test_text_has_its_arithmetic_value(text, value):
    assert parse(text, NAMES).evaluate(POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a - abb", "no coefficient 'abb'. Did you mean 'ab'.*'net income'"),
        ("`net incom`", "Did you mean 'net income'"),
        ("g[T.south]", r"no coefficient 'g\[T.south\]'"),
        ("a[0.5]", r"no coefficient 'a\[0.5\]'"),
        ("a-b", "both a coefficient's name and arithmetic"),
        ("a = 2020", "both a coefficient's name and arithmetic"),
        ("a = b = 0", "as a list"),
        ("2 a", "needs an operator"),
        ("(a + b", r"at its end it needs '\)'"),
        ("", "needs a coefficient"),
        ("1 = 1", "names no coefficient"),
        ("print(a)", "The functions are exp"),
        ("a.real", "no coefficient 'a.real'"),
        pytest.param("(" * 5000 + "a" + ")" * 5000, "too many nested", id="deep"),
        (3, "is text"),
    ],
)
def test_bad_text_gets_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, NAMES)


def test_a_linear_hypothesis_gives_its_coefficients():
    found = parse("2 * (a - b / 4) + sqrt(4) * 3 > -c * 3 + 1", ["a", "b", "c"])
    coefficients, constant = found.linear()
    assert (coefficients.tolist(), constant, found.relation) == ([2, -0.5, 3], 5, ">")
    for text in ("a * b", "1 / a", "a ** 2", "exp(a)"):
        with pytest.raises(ValueError, match="not linear"):
            parse(text, ["a", "b"]).linear()
    with pytest.raises(ValueError, match="divides by zero"):
        parse("a / 0", ["a"]).linear()


def test_a_level_may_follow_a_name_however_it_is_written():
    names, levels = ["net income", "bs(x)[1]"], [0.1, 0.7 + 0.2]
    values = np.array([[1.0, 2], [10, 20]])
    for text in ("net income[0.9]", "`net income`[.90]", "`net income[0.9]`"):
        assert parse(f"{text} - bs(x)[1][0.1]", names, levels).evaluate(values).tolist() == [8]
    assert parse("net income - net income[0.1]", names, levels).evaluate(values).tolist() == [0, 9]
    with pytest.raises(ValueError, match=r"0.5 was not fitted: choose one of \[0.1, 0.9\]"):
        parse("net income[0.5]", names, levels)
