"""Any declaration keeps its hosts and its signs, at any step."""

import numpy as np
import pytest
from flow_models import POINT, SIR, STRIP, foxes, sir, solved
from helpers import line, peak_bytes, square

import fem_epi as fe
from fem_epi.core import memory
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation import movement


def random_model(seed, **changes):
    """No deaths, rates from years to hours, circles of flows, and pulses anywhere."""
    random = np.random.default_rng(seed)
    names = ["S", *"ABCD"[: random.integers(1, 5)]]
    infected = names[1 : random.integers(2, len(names) + 1)]
    shapes = ["1", "a", "(1 + sin(7*x))", "(a > 0.83)", "hosts", "sick", "1/(1 + S)", "A/hosts"]
    flows = {"S -> A": f"{10 ** random.uniform(0, 2.5)}*(sick + A)"}
    for _ in range(2 * len(names)):
        source, target = random.choice(names, 2, replace=False)
        shape = "sick" if target in infected and source not in infected else random.choice(shapes)
        flows.setdefault(f"{source} -> {target}", f"{10 ** random.uniform(-1, 2.5)}*{shape}")
    pulses = [
        {"flow": f"{names[-1]} -> S", "share": random.choice(["1", "x/2", "0.3"]), "age": age}
        for age in random.uniform(0, 2, 3)
    ]
    return fe.Compartments(
        compartments=names,
        infected=infected,
        diffusion={name: random.choice(["0", "0.01", "30", "a*(1 + x)"]) for name in names},
        density="(1 + x)*(abs(x - 0.5) > 0.1)",
        sums={"sick": {"of": infected, "weight": "exp(-abs(a - b))"}},
        flows=flows,
        **{"max_age": 2, "pulses": pulses} | changes,
    )


@pytest.mark.parametrize("seed", range(8))
def test_in_time(seed):
    pulses = [*random_model(seed).pulses, {"flow": "A -> S", "share": 1, "time": 0.71}]
    steps = {"dt": 0.5 / (1 + seed % 3), "age_step": 0.5}
    space = square(0.25) if seed % 2 else line(1, 0.125)
    result = solved(fe.evolve, random_model(seed, pulses=pulses), space, {"A": "0.5*(x < 0.3)"}, end_time=3, **steps)
    assert result.smallest_value >= 0 and result.series["incidence"].min() >= 0
    assert result.series["hosts"] == pytest.approx(result.series["hosts"][0], rel=1e-11)
    assert result.series["hosts"][0] == pytest.approx(1.5 * 0.8, rel=5e-3 if seed % 2 else 1e-6)
    assert seed % 2 or not result.fields["hosts"][space.mesh.points[:, 0] == 0.5].any()


@pytest.mark.parametrize("seed", range(8))
def test_in_a_steady_state(seed):
    """None reach `max_age`, so the deaths must match the births."""
    model, space = random_model(seed, max_age=40, mortality=1, births="x"), square(0.25) if seed % 2 else line(1, 0.125)
    result = fe.steady(model, space, dt=4, estimate_error=False, tolerance=1e-3, max_sweeps=3)
    births = Coefficient("x*(abs(x - 0.5) > 0.1)", "births", "x", {})
    assert min(result.state[name].min() for name in model.compartments) >= 0
    assert result.population == pytest.approx(space.mass @ births(space.sites)[:, 0], rel=1e-8)


def test_ages_that_share_one_matrix_move_as_they_would_apart(monkeypatch):
    """A diffusion that names the place has a matrix for each age."""
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", 0)
    space, start = line(3, 0.01, "dirichlet"), {"I": "0.2*x/3"}
    shared, apart = (
        solved(
            fe.evolve,
            sir(max_age=1, density="1 + x", diffusion=f"0.002*(1 + 4*a){more}"),
            space,
            start,
            dt=0.125,
            end_time=0.5,
            tolerance=1e-10,
        )
        for more in ("", "*(1 + 1e-12*x)")
    )
    assert shared.state["I"] == pytest.approx(apart.state["I"], rel=1e-8)


def test_on_a_mesh_too_large_for_dense_steps(monkeypatch):
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", 250)
    model, space = random_model(3), square(0.06)
    result = solved(fe.evolve, model, space, {"A": "0.5*(x < 0.3)"}, dt=0.125, age_step=0.25, end_time=0.5)
    assert space.nodes > 250 and result.smallest_value >= 0
    assert result.series["hosts"] == pytest.approx(result.series["hosts"][0], rel=1e-10)


@pytest.mark.parametrize("steps", [{"dt": 0.25}, {"dt": 0.05, "age_step": 1}])
def test_the_disease_free_state_stays_as_it_is(steps):
    model = sir(density="1 + x", population=7, mortality="0.1 + 0.2*a + 2*(a < 0.1)")
    hosts = solved(fe.evolve, model, STRIP, {"I": 0}, end_time=5, **steps).series["hosts"]
    every = round(steps.get("age_step", 0.25) / steps["dt"])
    assert hosts[::every] == pytest.approx(hosts[0], rel=1e-12) and hosts == pytest.approx(7, rel=0.03)


def test_a_long_age_step_does_not_make_vaccination_come_in_yearly_kicks():
    model = sir(max_age=20, mortality=0, pulses=[{"flow": "S -> R", "share": 0.8, "age": 1.25}])
    series = solved(fe.evolve, model, POINT, {"I": 0}, dt=0.05, age_step=1, end_time=2).series
    assert series["S"] == pytest.approx((1.25 + 0.2 * 18.75) / 20, rel=1e-12)


def test_a_rate_that_turns_negative_stops_the_run_and_is_named():
    model = sir(flows=SIR["flows"] | {"R -> S": "1 - 5*sick", "R -> death": "0.1 - 0.5*sick"})
    result = fe.evolve(model, POINT, {"I": 0.01}, dt=0.1, end_time=5, estimate_error=False)
    assert result.status == "not-converged" and 0 < result.end_time < 5
    assert any("flows.R -> S turned negative" in each for each in result.warnings)
    shorter = solved(fe.evolve, model, POINT, {"I": 0.01}, dt=0.1, end_time=result.end_time)
    assert (result.state["I"] == shorter.state["I"]).all() and result.cases == shorter.cases


def test_extinction_stops_a_front_at_a_belt():
    flows = {"S -> I": "8*sick*(abs(x - 4) > 2)", "I -> R": 2}
    arguments = sir(flows=flows, diffusion=0.05), line(8, 0.1), {"I": "0.1*(x < 1)"}
    beyond = [
        solved(fe.evolve, *arguments, dt=0.1, end_time=12, extinction=least).fields["R"][-1] for least in (None, 1e-5)
    ]
    assert beyond[0] > 0.1 and beyond[1] < 1e-6


def test_functions_serve_as_expressions_do():
    written = sir(mortality="0.1 + 0.1*a*x", flows={"S -> I": "8*sick/hosts*(1 + sin(x*a))/4", "I -> R": "1 + a"})
    flows = {"S -> I": lambda sick, hosts, x, a: 2 * sick / hosts * (1 + np.sin(x * a)), "I -> R": lambda a: 1 + a}
    coded = sir(mortality=lambda a, x: 0.1 + 0.1 * a * x, flows=flows)
    first, second = (solved(fe.steady, each, STRIP, dt=0.05) for each in (written, coded))
    assert [first.r0, first.prevalence] == pytest.approx([second.r0, second.prevalence], rel=3e-5)


@pytest.mark.slow
def test_the_memory_of_a_run_counts_the_cycle_that_it_starts_from(monkeypatch):
    def run():
        return solved(fe.evolve, foxes(), line(2, 0.01), {"I": 0.01}, dt=1 / 48, end_time=1 / 48)

    run()  # So that compiling is not counted.
    used = peak_bytes(run)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2 * used)
    run()
    monkeypatch.setattr(memory, "memory_limit", lambda: used / 2)
    with pytest.raises(fe.InputError, match="GB of memory"):
        run()
