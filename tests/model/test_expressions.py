import math

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppjax as pp
from ppjax.model.syntax import parse
from ppjax.model.vocabulary import finite_number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 * 3^2", 18),
        ("2**-1", 0.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("where(1 < 2 <= 2, min(3, 4, 5), max(6, 7))", 3),
        ("gamma(5) + sigmoid(-2000) + cos(pi)", 23),
        ("3 − 1e0", 2),
    ],
)
def test_arithmetic_binds_as_in_mathematics(text, value):
    assert finite_number(text) == pytest.approx(value)


def joined(parts):
    def combine(left, symbol, right):
        value = {"+": left[1] + right[1], "-": left[1] - right[1], "*": left[1] * right[1]}[symbol]
        return f"({left[0]}{symbol} {right[0]})", value

    return st.builds(combine, parts, st.sampled_from("+-*"), parts)


@given(st.recursive(st.integers(-9, 9).map(lambda n: (str(n), n)), joined, max_leaves=12))
def test_random_arithmetic_has_its_value(case):
    assert finite_number(case[0]) == case[1]


@given(st.text("xy1.e+-*/^(),<= '_[", max_size=14))
def test_any_text_is_parsed_or_refused(text):
    try:
        assert parse(text) == parse(f"({text})")
    except pp.InputError as error:
        assert str(error).endswith(".")


def test_a_parameter_may_have_a_keywords_or_a_functions_name():
    parameters = {"gamma": 3.0, "lambda": 5.0, "in": 7.0, "β": 11.0}
    model = pp.Model({"y": "gamma(gamma) * lambda * in * β"}, {"y": 1.0}, parameters)
    assert model.rates(0.0, [1.0])[0] == pytest.approx(770)


def test_an_unused_branch_puts_no_nan_in_the_gradient():
    model = pp.Model({"y": "where(y > 0, sqrt(y), 2 * y)"}, {"y": 1.0})
    slope = jax.grad(lambda y: model.rates(0.0, [y])[0])
    assert (slope(-1.0), slope(2.0)) == pytest.approx((2, 0.5 / math.sqrt(2)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('true')", "not Python"),
        ("y.__class__", "not Python"),
        ("[y for y in y]", "not Python"),
        ("open(y)", "unknown function 'open'"),
        ("rat * y", "Did you mean 'rate'"),
        ("2 y", r"Write \* between"),
        ("y(t + 1)", "future"),
        ("y(1 - y)", "For a product, write"),
        ("(" * 60 + "y" + ")" * 60, "limit of 50 levels"),
        ("y+" * 6000 + "y", "limit of 10,000 characters"),
    ],
)
def test_bad_expressions_name_the_key_and_the_cause(text, words):
    with pytest.raises(pp.InputError, match=f"equations.y: .*{words}"):
        pp.Model({"y": text}, {"y": 1.0}, {"rate": 1.0})


def test_rates_that_need_a_place_say_so():
    def rate(equation):
        model = pp.Model({"y": equation}, {"y": 1.0}, space=pp.Space("neumann", x=(1.0, 4)))
        return model.rates(0.0, [3.0])[0]

    assert rate("-y") == -3
    with pytest.raises(pp.InputError, match="depend on the place"):
        rate("-x * y")
