"""Hosts with an observed age profile, against quadrature and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

import fem_epi as fe
from tests.declarations.reference import solve

SIR = {"compartments": ["S", "I", "R"], "infected": ["I"], "max_age": 50, "sums": {"sick": {"of": "I"}}}
FLOWS = {"S -> I": "6*sick", "I -> R": 2}
EDGES, PEOPLE = np.array([0, 5, 15, 30, 50]), np.array([40, 130, 120, 60])
LINE = fe.Space(fe.mesh.interval(1, size=0.125))


def sir(pyramid, flows=FLOWS, **more):
    return fe.Compartments(**SIR | more, pyramid=pyramid, flows=flows)


def census(last="30+"):
    rows = zip(["0-4", "5-14", "15-29", last], PEOPLE, strict=True)
    Path("census.csv").write_text("age,people\n" + "\n".join(f"{band},{count}" for band, count in rows))
    return {"table": "census.csv", "column": "people"}


def in_bands(age):
    return (PEOPLE / np.diff(EDGES))[min(np.searchsorted(EDGES, age, "right"), 4) - 1]


def r0_of(people, recovery=2):
    """One who is infected at the age a is counted at the age b as often as the pyramid has people there."""

    def weighted(age):
        return people(age) * -np.expm1(-recovery * age) / recovery

    return 6 * quad(weighted, 0, 50, points=EDGES[1:-1])[0] / quad(people, 0, 50, points=EDGES[1:-1])[0]


def hosts_by_band(result, edges):
    state = result.state
    hosts = sum(state[name][-1] for name in "SIR") * state["age_weights"][:, None]
    return np.array([hosts[(low <= state["ages"]) & (state["ages"] < high)].sum(axis=0) for low, high in edges])


def test_a_smooth_profile_that_first_rises():
    flows, text = {"S -> I": "6*sick", "I -> R": 2, "I -> death": 0.3}, "1 + a*exp(-a/10)"
    found = fe.steady(sir(text, flows))
    right = solve({"task": "steady", "parameters": SIR | {"pyramid": text, "flows": flows}})
    assert found.r0 == pytest.approx(r0_of(lambda a: 1 + a * np.exp(-a / 10), 2.3), rel=1e-3)
    assert found.prevalence == pytest.approx(right["prevalence"].value, rel=2e-3)
    assert found.population == pytest.approx(right["population"].value, rel=1e-3)
    assert found.population < 0.95


@pytest.mark.parametrize("text", ["50 - a", "max(40 - a, 0)", "min(1, 2 - a/25)", "where(a < 15, 1, 3)*exp(-a/20)"])
def test_a_profile_may_end_bend_or_jump(text):
    names = {"max": max, "min": min, "exp": np.exp, "where": np.where}
    right = r0_of(lambda a: float(eval(text, names, {"a": a})))
    assert fe.threshold(sir(text)).r0 == pytest.approx(right, rel=2e-3)


@pytest.mark.parametrize("named", [False, True])
def test_a_table_is_divided_by_the_widths_of_its_bands(named):
    model = sir("people", data={"people": census()}) if named else sir(census())
    assert fe.threshold(model).r0 == pytest.approx(r0_of(in_bands), rel=1e-3)
    state = fe.steady(model.replace(population=700, flows=FLOWS | {"S -> I": "0.001*sick"}))
    assert hosts_by_band(state, zip(EDGES, EDGES[1:], strict=False))[:, 0] == pytest.approx(2 * PEOPLE, rel=1e-9)


@pytest.mark.parametrize("start", ["settled", "susceptible"])
def test_a_run_keeps_the_profile(start):
    model = sir(census(), {"S -> I": "6*sick", "I -> R": 2, "S -> R": 0.01}, population=350)
    run = fe.evolve(model, initial={"I": 0.01, "start": start}, end_time=7, dt=0.25, age_step=1, age_bands=EDGES[:-1])
    assert run.series["hosts"] == pytest.approx(350, rel=1e-9)
    assert run.cases > 100


def test_births_only_divide_the_newborn():
    given = fe.steady(sir("exp(-a/20)", births={"S": 30, "R": 10}))
    assert given.population == pytest.approx(1, rel=1e-3)
    assert given.r0 == pytest.approx(0.75 * r0_of(lambda a: np.exp(-a / 20)), rel=1e-3)
    assert "has no effect" in sir("exp(-a/20)", births=7).notes()[0]


def test_hosts_move_so_as_to_keep_the_profile_of_each_place():
    model = sir("exp(-a/(10 + 40*x))", {"S -> I": "0.1*sick", "I -> R": 2}, diffusion=0.5, density="1 + x")
    state, x = fe.steady(model, LINE, age_step=0.5, estimate_error=False), LINE.mesh.points[:, 0]
    hosts = sum(state.state[name][-1] for name in "SIR")
    right = np.exp(-state.state["ages"][:, None] / (10 + 40 * x))
    assert hosts == pytest.approx(right * (1 + x) / (state.state["age_weights"] @ right), rel=3e-3)


@pytest.mark.slow
def test_r0_is_differentiated_by_a_constant_of_the_profile():
    def right(scale, step):
        return r0_of(lambda a: np.exp(-a / scale) * (1 + step * (a >= 5)), 0.3)

    model = sir("exp(-a/scale)*(1 + step*(a >= 5))", FLOWS | {"I -> R": 0.3}, data={"scale": 20, "step": 0.5})
    found = fe.sensitivity(model).derivatives
    assert found["scale"] == pytest.approx((right(20.01, 0.5) - right(19.99, 0.5)) / 0.02, rel=5e-3)
    assert found["step"] == pytest.approx((right(20, 0.51) - right(20, 0.49)) / 0.02, rel=5e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mortality": 0.1}, "mortality: cannot go with a pyramid"),
        ({"max_age": None}, "pyramid: is a profile by age; give max_age"),
        ({"pyramid": "a"}, "pyramid: is 0 at the age 0,"),
        ({"pyramid": "(a < 10) + (a > 20)"}, "pyramid: is 0 at the age 10"),
        ({"pyramid": "20 - a"}, "pyramid: is negative"),
        ({"pyramid": "1 + t"}, "pyramid: cannot depend on t"),
        ({"pyramid": "1 + (a < 10 + 5*x)"}, "pyramid: jumps at the age .* only in some places"),
        ({"pyramid": "1 + a*x", "jumps": {"rate": 1, "kernel": "exp(-r)"}}, "jumps: cannot keep a pyramid that varies"),
    ],
)
def test_a_slip_is_refused(change, message):
    with pytest.raises(fe.InputError, match=message):
        fe.threshold(fe.Compartments(**SIR | {"pyramid": 1, "flows": FLOWS, "diffusion": 1} | change), LINE)
