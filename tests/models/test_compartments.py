"""A slip in a declaration is refused by its name, and a model without age is written out rightly."""

import math
import pickle

import numpy as np
import pytest

import fem_epi as fe
from fem_epi.engines.program import Program
from fem_epi.models.compartments import Compartments

SIR = {"compartments": ["S", "I", "R"], "infected": ["I"], "diffusion": 1, "flows": {"S -> I": "3*I", "I -> R": 1}}
LINE = fe.Space(fe.mesh.interval(2, size=0.5))


def with_flow(flow, rate, **more):
    return {"flows": SIR["flows"] | {flow: rate}, **more}


def with_pulse(**entry):
    return {"pulses": [{"flow": "S -> R", "share": 0.5} | entry]}


SLIPS = [
    (with_flow("S -> Q", 1), "flows.S -> Q: 'Q' is not a compartment"),
    (with_flow("s -> R", 1), "did you mean 'S'"),
    (with_flow("S - R", 1), "flows.S - R: .* is not a flow"),
    (with_flow("S -> S", 1), "back to its source"),
    (with_flow("I->R", 1), "flows.I->R: is given twice"),
    (with_flow("R -> S", -1), "flows.R -> S: is negative"),
    (with_flow("R -> S", "-2*I"), "flows.R -> S: is negative"),
    (with_flow("S -> I", "(1 + 1.5*cos(2*pi*t))*I", period=1), r"flows.S -> I: is negative at t = 0\.[3-6]"),
    (with_flow("R -> S", "2 - a", max_age=3), r"flows.R -> S: is negative .* at a = 2\.0"),
    (with_flow("R -> S", "sqrt(-I)"), "flows.R -> S: is not finite"),
    (with_flow("R -> S", "a"), "flows.R -> S: cannot depend on a"),
    (with_flow("S -> I", "3*sik", sums={"sick": {"of": "I"}}), "flows.S -> I: unknown name 'sik'; did you mean 'sick'"),
    ({"births": "hosts", "max_age": 3}, "births: cannot depend on hosts.*declare a sum"),
    ({"births": {"M": 1}}, "births: 'M' is not a compartment"),
    ({"sums": {"n": {"of": "n"}}}, "sums.n: depends on itself"),
    ({"sums": {"n": {"of": "I", "weight": "1/n"}}}, "sums.n: depends on itself"),
    ({"sums": {"n": {"of": "I"}, "m": {"of": ["n"]}}}, "sums.m: depends on the sum 'n'"),
    ({"sums": {"n": {"of": "J"}}}, "sums.n.of: 'J' is not a compartment"),
    ({"sums": {"n": {"weight": 1}}}, "sums.n: does not say what is summed"),
    ({"sums": {"S": {"of": "I"}}}, "sums.S: 'S' means something else"),
    ({"sums": {"n": {"of": "I", "contacts": 2}}, "max_age": 3}, "sums.n.contacts: must be a square table"),
    ({"diffusion": {"S": 1}}, "diffusion: has no value for 'I'"),
    ({"mortality": "I"}, "mortality: depends on I, so births cannot be worked out"),
    ({"infected": ["S"]}, "infected: has 'S', which hosts start in"),
    ({"infected": ["E"]}, "infected: 'E' is not a compartment"),
    ({"compartments": ["S", "I", "R", "hosts"]}, "compartments: 'hosts' means something else"),
    ({"compartments": ["S", "I", "R", "S"]}, "lists 'S' twice"),
    (with_pulse(), "pulses.S -> R: needs just one of age, phase and time"),
    (with_pulse(age=1), "pulses.S -> R.age: needs a model with age"),
    (with_pulse(age=3) | {"max_age": 3}, "which no host reaches"),
    (with_pulse(phase=0.5), "pulses.S -> R.phase: needs a period"),
    (with_pulse(time=1, share=80), "pulses.S -> R.share: is too large"),
    (with_pulse(flow="S -> I", phase=0.5) | {"period": 1}, "pulses.S -> I: infects hosts"),
]


@pytest.mark.parametrize(("change", "message"), SLIPS)
def test_a_slip_is_refused_by_its_name(change, message):
    with pytest.raises(fe.InputError, match=message):
        Compartments(**SIR | change)


def test_a_rate_that_is_negative_somewhere_is_refused_once_there_is_a_mesh():
    model = Compartments(**SIR | with_flow("S -> I", "(1 - x)*I"))
    with pytest.raises(fe.InputError, match="flows.S -> I: is negative at x = 1.5"):
        fe.threshold(model, LINE)


def test_logistic_births_are_no_slip():
    assert Compartments(**SIR, births="hosts*(1 - hosts/0.3)").notes() == []


def test_what_would_mislead_is_noted():
    assert "thins nothing" in Compartments(**SIR, mortality="1 + x").notes()[0]
    assert "only those of their own age" in Compartments(**SIR, max_age=2).notes()[0]
    assert "no rate uses the sum 'n'" in Compartments(**SIR, sums={"n": {"of": "I"}}).notes()[0]


def test_a_model_survives_being_sent_to_a_worker():
    model = pickle.loads(pickle.dumps(Compartments(**SIR, births="1 + 0*hosts")))
    assert model.replace(mortality=2).system.mortalities["R"].constant == 2


def test_the_system_has_the_declared_equations():
    model = Compartments(
        **SIR | {"flows": {"S -> I": "3*sick/hosts", "I -> R": 1, "I -> death": 0.5}, "infected": ["I", "R"]},
        sums={"sick": {"of": ["I", "R"], "weight": 2}},
        mortality={"S": "0.1*x*(1 + sin(2*pi*t)) + (t < 0.3)", "default": 0.2},
        period=1,
        density="1 + x",
        population=8,
    )
    system, x = model.on(LINE), LINE.mesh.points[:, 0]
    program = Program([each for part in system.formulas() for each in part], "SIR")
    found = program({"S": 5.0, "I": 2.0, "R": 1.0}, LINE.sites, t=0.6)
    new, deaths = 3 * 6 / 8 * 5, 0.1 * x * (1 + math.sin(1.2 * math.pi)) * 5
    expected = [(0.1 * x + 0.3) * 2 * (1 + x) - deaths - new, new - 1.7 * 2, 2 - 0.2, -new, new, 0]
    assert found == pytest.approx(np.array(np.broadcast_arrays(*expected)))
    assert system.state_ahead(LINE.sites)[0] == pytest.approx(2 * (1 + x))


def test_a_long_chain_is_written_out():
    stages = [f"I{k}" for k in range(120)]
    flows = {f"{this} -> {following}": 120 for this, following in zip(stages, [*stages[1:], "S"], strict=True)}
    model = Compartments(
        compartments=["S", *stages],
        infected=stages,
        diffusion=1,
        sums={"sick": {"of": stages}},
        flows=flows | {"S -> I0": "2*sick/hosts"},
    )
    system = model.on(None)
    program = Program(system.formulas()[0], system.species)
    found, new = program({"S": 360.0} | dict.fromkeys(stages, 1.0))[:, 0], 2 * 120 / 480 * 360
    assert found == pytest.approx([120 - new, new - 120, *[0] * 119], abs=1e-9)
