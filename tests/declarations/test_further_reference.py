"""The reference solver on populations, stays and movement, against closed forms and values found by other means."""

import json

import numpy as np
import pytest
from scipy.integrate import quad

from tests.declarations.reference import solve
from tests.declarations.test_reference import SICK, assert_covers, solved

FLIES = {"flies": {"compartments": ["Sv", "Ev", "Iv"], "mortality": 10, "density": 4}}
BITES = {"S -> I": "6*Iv/hosts", "I -> S": 1, "Sv -> Ev": "2*I/hosts"}


@pytest.mark.parametrize(
    ("stay", "survival"), [(12, 12 / 22), ({"mean": 0.1, "shape": 3}, (4 / 3) ** -3), ({"after": 0.1}, np.exp(-1))]
)
def test_ross_and_macdonald_with_each_kind_of_incubation(stay, survival):
    given = {"infected": ["I", "Ev", "Iv"], "populations": FLIES, "new_infections": ["S -> I"]}
    state, number = solved("steady", "SI", BITES | {"Ev -> Iv": stay}, **given), 6 * 4 * 2 * survival / 10
    prevalence = (number - 1) / (number + 2 / 10)
    assert_covers(state["r0"], number)
    assert_covers(state["prevalence"], prevalence)
    assert_covers(state["populations/flies/prevalence"], prevalence / (5 + prevalence))
    assert_covers(state["populations/flies/population"], 4)


def test_an_outbreak_with_a_fixed_latent_period_has_the_usual_final_size():
    flows = {"S -> E": "2*I", "E -> I": {"after": 0.5}, "I -> R": 1}
    cases = solved("evolve", "SEIR", flows, infected="EI", initial={"I": 0.01}, end=50)["cases"].value
    assert 0.99 - cases == pytest.approx(0.99 * np.exp(-2 * (cases + 0.01)), rel=1e-6)


def test_carcasses_arrive_summed_over_age():
    """The hosts' age does not matter to the number of carcasses, which is their deaths over the rate of decay."""
    dead = {"dead": {"compartments": ["C"], "mortality": 3}}
    state = solved("steady", "SI", {"S -> I": "9*C", "I -> C": 2}, infected="IC", max_age=5, populations=dead)
    sick = state["prevalence"].value * state["population"].value
    assert sick > 0.01
    assert state["populations/dead/population"].value == pytest.approx(2 * sick / 3, rel=1e-7)


def test_a_pyramid_is_the_age_profile_without_disease():
    def people(a):
        return 1 + a * np.exp(-a / 10)

    def ill(a):
        return quad(lambda b: np.exp(-2 * (b - a)) * people(b), a, 50)[0]

    flows = {"S -> I": "6*sick", "I -> R": 2}
    found = solved("threshold", "SIR", flows, max_age=50, pyramid="1 + a*exp(-a/10)", sums=SICK)
    assert_covers(found["r0"], 6 * quad(ill, 0, 50, points=[45])[0] / quad(people, 0, 50)[0])


def test_a_drift_in_a_closed_river_and_jumps():
    flows = {"S -> I": "(3.2 - 2.6*x)*I/hosts", "I -> S": 1}
    river = solved("steady", "SI", flows, diffusion={"S": 0.3, "I": 0.1}, drift=0.3)
    assert_covers(river["prevalence"], 0.3787003, sharper_than=1e-5, known_to=1e-7)
    jumps = {"rate": {"S": 3, "I": 1}, "kernel": {"shape": "gaussian", "width": 0.8}}
    flows = {"S -> I": "(0.5 + 2.5*exp(-x))*I/hosts", "I -> S": 1}
    assert_covers(solved("steady", "SI", flows, length=4, jumps=jumps)["prevalence"], 0.2215931, known_to=1e-7)


def test_commuters_give_the_r0_of_a_metapopulation():
    rings = {name: [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1]] for name, x in (("A", 0), ("B", 2))}
    towns = [{"properties": {"name": name}, "geometry": {"coordinates": [ring]}} for name, ring in rings.items()]
    files = {"towns": json.dumps({"features": towns}), "table": "from,to,count\nA,B,0.5\nB,A,0.1"}
    parameters = {"compartments": ["S", "I"], "infected": ["I"], "mortality": 1}
    parameters |= {"visits": {"table": "table", "share": 0.4}, "flows": {"S -> I": "(3 - x)*met", "I -> S": 1}}
    parameters["sums"] = {"met": {"of": "I", "per": "hosts", "visits": True}}
    found = solve({"task": "threshold", "mesh": {"outline": "towns"}, "parameters": parameters}, files)
    time = np.array([[0.8, 0.2], [0.04, 0.96]])
    generation = np.diag([2.5, 0.5]) @ (time / time.sum(0)) @ time.T / 2
    assert_covers(found["r0"], np.linalg.eigvals(generation).max())
