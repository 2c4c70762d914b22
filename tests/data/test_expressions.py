import math

import numpy as np
import pytest
from helpers import sis, square
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_epi as fe
from fem_epi.data.expressions.expression import Expression
from fem_epi.data.rates.coefficient import Coefficient


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2 - -2^2", 516),
        ("2*a^2", 18),
        (" 1/12\n", 1 / 12),
        ("where(1 < a <= 3, pi, 1/0)", math.pi),
        ("(a > 1) & (a < 2) | (a == 3)", 1),
        ("a > 1 and not a > 2", 0),
        ("(a > 1) + (a > 2) - (a > 9)", 2),
        ("max(1, a, 2) + min(a, 7 % 4) + clip(a, 0, 1)", 7),
        ("1 if a < 2 else erf(0)", 0),
        ("3 \u00d7 2 \u2212 \u03c0", 6 - math.pi),
        ("1e30*(1 - exp(-1e-30)) + 1e30*log(1 + 1e-30)", 2),
    ],
)
def test_values(text, value):
    assert Expression(text)({"a": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "not allowed"),
        ("a.real", "not allowed"),
        ("[1, 2][0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("exp(x=1)", "not allowed"),
        ("2j", "not allowed"),
        ("epx(a)", "did you mean 'exp'"),
        ("exp(1, 2)", "takes 1 arguments"),
        ("0,5*a", "decimals with a point"),
        ("a > 1 & a < 2", "in brackets"),
        ("2a", "cannot read"),
        ("", "cannot read"),
        ("1 # + 2", "cannot read"),
        ("9^9^9", "past the limit"),
        ("1+" * 11_000 + "1", "the limit is 20000"),
        ("-" * 500 + "1", "deep"),
        ("abs(" * 150 + "1" + ")" * 150, "deep"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(fe.InputError, match=cause):
        Expression(text)


def combined(parts):
    pairs = st.tuples(parts, st.sampled_from("+-*"), parts).map(
        lambda p: (f"({p[0][0]} {p[1]} {p[2][0]})", ARITHMETIC[p[1]](p[0][1], p[2][1]))
    )
    calls = st.tuples(st.sampled_from(["sin", "tanh", "atan"]), parts).map(
        lambda p: (f"{p[0]}({p[1][0]})", getattr(math, p[0])(p[1][1]))
    )
    return pairs | calls | parts.map(lambda p: (f"({p[0]})^2", p[1] ** 2))


ARITHMETIC = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__}
LEAVES = st.just(("a", 0.7)) | st.floats(0, 2).map(lambda value: (repr(value), value))


@settings(max_examples=150)
@given(st.recursive(LEAVES, combined, max_leaves=8))
def test_random_expressions_have_the_value_they_were_built_from(pair):
    assert Expression(pair[0])({"a": 0.7}) == pytest.approx(pair[1], rel=1e-9, abs=1e-12)


@settings(max_examples=400)
@given(st.text("a1.+-*/^()<>=,&|[]:_ exp'\\\0{}", max_size=14))
def test_any_text_is_a_checked_value_or_a_refusal(text):
    try:
        values = Coefficient(text, "rate", "a", {})(a=np.array([0.5, 2]))
    except fe.InputError as error:
        assert error.key == "rate"
    else:
        assert np.isfinite(values).all() and values.min() >= 0


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: (1 + a) * np.exp(x),
        lambda a, x, scale=1: scale * (1 + a) * math.exp(x),
        lambda *, x, a: np.exp(x) + a * np.exp(x) if x >= 0 else 0,
    ],
)
@pytest.mark.slow
def test_functions_are_called_by_their_arguments_names_even_if_written_for_numbers(function):
    expected = fe.threshold(sis(transmission="(1 + a)*exp(x)"), square(), dt=0.1).r0
    assert fe.threshold(sis(transmission=function), square(), dt=0.1).r0 == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda age: age, "unknown name 'age'"),
        (np.exp, "wrap it"),
        (lambda a: np.ones(3), "shape"),
        (lambda a: None, "real number"),
    ],
)
def test_functions_that_cannot_serve(function, cause):
    with pytest.raises(fe.InputError, match=f"parameters.transmission.*{cause}"):
        fe.threshold(sis(transmission=function), square(), dt=0.1)
