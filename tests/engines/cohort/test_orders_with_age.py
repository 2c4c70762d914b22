"""The observed orders in the time step, the age step and the mesh size."""

import numpy as np
import pytest
from flow_models import POINT, SIR, STRIP, foxes, observed_order, sir, solved
from helpers import line

import fem_epi as fe

SECOND = pytest.approx(2, abs=0.3)
WANING = SIR["flows"] | {"R -> S": 1}
VACCINATION = [{"flow": "S -> R", "share": "0.9 - 0.2*x", "age": 0.5}]


def figures(result, keys=("r0", "prevalence", "incidence")):
    return [result.summary[key] for key in keys]


def test_in_the_age_step_of_a_steady_state():
    flows = {"S -> I": "(6 + 3*cos(pi*x/2))*sick + 2*I", "I -> R": 2, "R -> S": 1}
    model = sir(max_age=1.5, flows=flows, diffusion={"S": "0.1*(1 + a)", "default": 0.05}, pulses=VACCINATION)
    runs = [solved(fe.steady, model, STRIP, age_step=step, tolerance=1e-9) for step in (1 / 32, 1 / 64, 1 / 128)]
    assert observed_order([figures(each, ("r0", "prevalence")) for each in runs]) == SECOND


def test_in_the_step_of_a_periodic_state_with_a_breeding_season_and_a_campaign():
    births = "24*(t % 1 < 0.25)*adults/(1 + adults/0.3)"
    model = foxes(max_age=2, births=births, pulses=[{"flow": "S -> R", "share": "0.2*x*(a > 0.5)", "phase": 0.5}])
    runs = [solved(fe.periodic, model, line(2, 0.5), dt=dt, tolerance=1e-7) for dt in (1 / 16, 1 / 32, 1 / 64)]
    assert observed_order([figures(each) for each in runs]) == SECOND
    # The peak is at the corner where the births begin.
    assert runs[0].prevalence_max == pytest.approx(runs[-1].series["prevalence"].max(), rel=0.01)


def ending(model, space, **steps):
    series = solved(fe.evolve, model, space, {"I": "0.05*(1 + cos(pi*x/2))"}, end_time=1, **steps).series
    return [series[name][-1] for name in ("S", "I", "incidence")]


def test_in_the_step_of_a_run():
    model = foxes(max_age=2, pulses=VACCINATION)
    assert observed_order([ending(model, line(2, 0.5), dt=dt) for dt in (1 / 16, 1 / 32, 1 / 64)]) == SECOND


def test_in_the_time_step_and_in_the_age_step_apart():
    model = sir(flows=WANING, mortality="0.2 + 0.3*a", pulses=VACCINATION)
    in_time = [ending(model, POINT, dt=dt, age_step=0.5) for dt in (1 / 16, 1 / 32, 1 / 64)]
    in_age = [ending(model, POINT, dt=1 / 64, age_step=step) for step in (1 / 4, 1 / 8, 1 / 16)]
    assert observed_order(in_time) == SECOND and observed_order(in_age) == SECOND


@pytest.mark.parametrize("moment", ["age", "phase", "time"])
def test_a_pulse_between_the_steps_keeps_the_order(moment):
    """A third of the way through a step, it is two thirds through the step of half the length, and so on."""
    model = sir(max_age=2, period=1, flows=WANING, pulses=[{"flow": "S -> R", "share": "0.9 - 0.3*x", moment: 1 / 3}])
    limit = np.array(ending(model, POINT, dt=1 / 300))
    coarse, fine = (np.abs(ending(model, POINT, dt=dt) - limit).max() for dt in (1 / 16, 1 / 64))
    assert coarse / fine == pytest.approx(16, rel=0.3)


def test_in_the_mesh_size():
    model = sir(density="1 + 0.5*cos(pi*x/2)", flows={"S -> I": "(6 + 3*cos(pi*x))*sick", "I -> R": 2})
    runs = [solved(fe.steady, model, line(2, size), dt=0.25) for size in (0.1, 0.05, 0.025)]
    assert observed_order([figures(each) for each in runs]) == SECOND


def test_the_estimate_covers_the_age_step():
    model, start = sir(flows=WANING, mortality="0.2 + 0.3*a", pulses=VACCINATION), {"I": 0.05}
    rough = fe.evolve(model, POINT, start, dt=1 / 64, age_step=0.25, end_time=1)
    limit = solved(fe.evolve, model, POINT, start, dt=1 / 128, end_time=1)
    assert rough.step_error["population"] == pytest.approx(abs(rough.population - limit.population), rel=0.5, abs=1e-5)
    # Its runs do not plainly show order 2, so the error is stated up to twice as large.
    assert 1 <= rough.step_error["prevalence"] / abs(rough.prevalence - limit.prevalence) <= 2
