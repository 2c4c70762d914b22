"""A rate that uses terms is the rate with those terms typed in their place."""

import numpy as np
import pytest

import fem_epi as fe

LINE = fe.Space(fe.mesh.interval(2, 0.25))
SIS = {"compartments": ["S", "I"], "infected": ["I"], "diffusion": 0.1, "data": {"beta": 3}}
STEPS = {"estimate_error": False, "progress": False}


def sis(infection, **more):
    return fe.Compartments(**SIS | more, flows={"S -> I": infection, "I -> S": 1})


@pytest.mark.parametrize(("ages", "steps"), [({}, {}), ({"max_age": 2}, {"age_step": 0.25})])
def test_jumps_and_the_state_pass_through_terms(ages, steps):
    common = ages | {"sums": {"sick": {"of": "I"}}}
    whole = sis("beta*(1 + (x > 0.9))*sick/(1 + (-2)^2*sick)", density="2 + (x > 0.9)", **common)
    terms = {"east": "x > 0.9", "minus": -2, "contact": "beta*(1 + east)", "force": "contact*sick/(1 + minus^2*sick)"}
    parts = sis("force", density="2 + east", terms=terms, **common)
    first, second = (fe.steady(model, LINE, **steps, **STEPS) for model in (whole, parts))
    assert (second.r0, second.prevalence) == pytest.approx((first.r0, first.prevalence), rel=1e-12)


@pytest.mark.parametrize(
    ("infection", "warmth"),
    [(lambda warmth, I: warmth * I, "beta*exp(-1)"), ("warmth*I", lambda beta: beta * np.exp(-1))],  # noqa: E741
)
def test_functions_and_expressions_may_use_each_other(infection, warmth):
    found = fe.sensitivity(sis(infection, terms={"warmth": warmth}), progress=False)
    assert (found.r0, found.derivatives["beta"]) == pytest.approx((3 / np.e, 1 / np.e), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": {"season": "1 + t"}, "diffusion": "season"}, "diffusion.*on t, .* through the term season"),
        ({"terms": {"early": "late", "late": 1}}, "terms.early.*unknown name 'late'"),
        ({"terms": {"beta": 1}}, "terms.beta.*means something else"),
        ({"terms": {"people": {"field": "POP"}}}, r"terms.people.*in \[data\]"),
        ({"terms": {"warmth": 1}, "mortality": "warmht"}, "did you mean 'warmth'"),
    ],
)
def test_slips_are_refused_by_name(changes, message):
    with pytest.raises(fe.InputError, match=message):
        sis("beta*I", **changes)


def test_a_term_that_no_rate_uses_is_named():
    assert sis("beta*I", terms={"idle": 1}).notes() == ["no rate uses the term 'idle'"]
