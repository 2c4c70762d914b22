"""A flow that is written as the term of a differential equation."""

import pytest

import fem_epi as fe


def slips(flows, **changes):
    flows = {"S -> I": "4*I/hosts", "I -> R": 1} | flows
    model = fe.Compartments(compartments=["S", "I", "R"], infected=["I"], diffusion=1, flows=flows, **changes)
    return [text for text in model.notes() if "for each host in its source" in text]


def test_the_warning_reaches_the_result():
    flows = {"S -> I": "4*S*I/hosts", "I -> S": 1}
    found = fe.threshold(fe.Compartments(compartments=["S", "I"], infected="I", diffusion=1, density=1000, flows=flows))
    assert found.r0 == pytest.approx(4000) and any('write "4*I/hosts"' in text for text in found.warnings)


@pytest.mark.parametrize("age", [{}, {"max_age": 5}])
@pytest.mark.parametrize(
    ("flow", "rate", "cure"),
    [
        ("S -> I", "S * I * 4 / hosts", 'write "I*4/hosts"'),
        ("S -> I", "4*(S/hosts)*I^2*(1 + x)", 'write "4*(1/hosts)*I^2*(1 + x)"'),
        ("S -> I", "(3*S*I + S*I*R)/hosts", 'write "(3*I + I*R)/hosts"'),
        ("I -> R", "I/7", 'write "1/7"'),
        ("R -> S", "R", 'write "1"'),
        ("I -> death", "0.1*I", 'write "0.1"'),
        ("S -> I", lambda S, I, hosts: 4 * S * I / hosts, "leave the factor S out"),  # noqa: E741, N803
    ],
)
def test_the_rate_is_shown_without_its_source(flow, rate, cure, age):
    (warning,) = slips({flow: rate}, **age)
    assert warning.startswith(f"parameters.flows.{flow} ") and cure in warning


@pytest.mark.parametrize(
    "flows",
    [
        {"S -> death": "0.1*hosts", "I -> death": "0.1*hosts"},
        {"S -> death": "0.1*S"},
        {"S -> I": "4*I/(S + I)"},
        {"I -> R": "1 + 2/(1 + I)"},
        {"I -> death": "0.1 + 0.1*I"},
        {"S -> I": "4*I*S^0.5"},
        {"S -> I": lambda S, I: 4 * I / (S + I)},  # noqa: E741, N803
    ],
)
def test_rates_that_rightly_depend_on_their_source(flows):
    assert not slips(flows)


def test_deaths_are_doubted_beside_another_slip():
    assert len(slips({"S -> I": "4*S*I", "S -> death": "0.1*S"})) == 2
