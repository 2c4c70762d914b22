"""Rates and events that are narrower than a step, for hosts with age, against quadrature and ordinary equations."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from flow_models import POINT, sir, solved
from helpers import peak_bytes
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_epi as fe
from fem_epi.engines.cohort.planning import CohortPlan

HUMANS = {"max_age": 80, "mortality": 0.0125, "diffusion": 1}
LIFE = (1 - np.exp(-1)) / 0.0125


def through(change, start, edges):
    """The end of a solution that is taken in short steps between each two edges, and all its values."""
    values = np.array(start, float)[:, None]
    for low, high in pairwise(edges):
        run = solve_ivp(
            change, (low + 1e-12, high - 1e-12), values[:, -1], "LSODA", rtol=1e-10, atol=1e-15, dense_output=True
        )
        values = np.hstack([values, run.sol(np.linspace(*run.t[[0, -1]], 2000))])
    return values[:, -1], values


def assert_within_its_error(result, key, expected, accuracy=1e-3):
    error = abs(result.summary[key] - expected)
    assert error <= 2 * result.step_error[key] + 1e-6 * expected and error < 2 * accuracy * expected


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("2/(0.2*sqrt(pi))*exp(-((a - 1.25)/0.2)^2)", lambda a: 10 / np.pi**0.5 * np.exp(-((5 * a - 6.25) ** 2))),
        ("100*exp(-((a - 15/12)/0.01)^2)", lambda a: 100 * np.exp(-((100 * a - 125) ** 2))),
        ("20*(1.2 < a < 1.3)", lambda a: 20 * (1.2 < a < 1.3)),
        ("100*exp(-((a - 1.25)/(0.01 + 0*x))^2)", lambda a: 100 * np.exp(-((100 * a - 125) ** 2))),
    ],
)
def test_r0_with_a_vaccination_at_about_15_months(text, function):
    def change(a, y):
        return [-(function(a) + 0.0125) * y[0], y[0] - 52.0125 * y[1], y[1]]

    expected = 600 * through(change, [1 / LIFE, 0, 0], [0, 1.2, 1.24, 1.26, 1.3, 80])[0][2]
    model = sir(**HUMANS, flows={"S -> I": "600*sick", "I -> R": 52, "S -> R": text})
    assert_within_its_error(fe.threshold(model, POINT), "r0", expected)


@pytest.mark.parametrize("beta", [600, 5293, 30000])
def test_the_first_year_of_life_refines_with_the_step(beta):
    def life(force):
        def change(a, y):
            return [-(force + 0.0125) * y[0], force * y[0] - 52.0125 * y[1], y[1], y[0], a * y[0]]

        return through(change, [1 / LIFE, 0, 0, 0, 0], [0, 80])[0]

    *_, susceptible, moment = life(brentq(lambda force: beta * life(force)[2] - force, 0.01, 50))
    state = fe.steady(sir(**HUMANS, flows={"S -> I": f"{beta}*sick", "I -> R": 52}), POINT)
    assert_within_its_error(state, "mean_age_at_infection", moment / susceptible)


def test_a_narrow_weight_counts_by_its_integral():
    sums = {"sick": {"of": "I", "weight": "exp(-((b - 2.1)/0.01)^2)"}}
    model = sir(mortality=0, sums=sums, flows={"S -> I": "800*sick", "I -> R": 2})
    expected = 800 * 0.01 * np.pi**0.5 * (1 - np.exp(-4.2 + 1e-4)) / 8
    assert solved(fe.threshold, model, POINT, age_step=0.2).r0 == pytest.approx(expected, rel=1e-4)


def test_a_weight_in_both_ages_is_counted_in_the_memory(monkeypatch):
    sums, estimates = {"sick": {"of": "I", "weight": "exp(-(a - b)^2)"}}, []
    made = CohortPlan.community
    monkeypatch.setattr(CohortPlan, "community", lambda self, *how: estimates.append(self.memory()) or made(self, *how))
    solved(fe.threshold, sir(sums=sums), POINT, age_step=0.5)
    used = peak_bytes(lambda: solved(fe.threshold, sir(sums=sums), POINT, age_step=0.01))
    assert used < estimates[-1] < 3 * used


# Nobody reaches the greatest age and no rate follows age, so these are ordinary equations.
EVENTS = {
    "lockdown": ({"S -> I": "where(t < 1.37, 9, 2)*sick"}, lambda t: (9 if t < 1.37 else 2, 0)),
    "lockdown round the state": ({"S -> I": "where(t < 1.37, 9*sick, 2*sick)"}, lambda t: (9 if t < 1.37 else 2, 0)),
    "campaign": ({"S -> R": "150*(1.37 <= t < 1.37 + 2/365)"}, lambda t: (9, 150 * (1.37 < t < 1.37 + 2 / 365))),
    "peak": ({"S -> R": "150*exp(-((t - 1.373)/0.003)^2)"}, lambda t: (9, 150 * np.exp(-(((t - 1.373) / 0.003) ** 2)))),
}


def outbreak(flows=(), **changes):
    return sir(max_age=12, mortality=1.5, flows={"S -> I": "9*sick", "I -> R": 2} | dict(flows), **changes)


def ordinary(rates):
    def change(t, y):
        beta, dose = rates(t)
        new = beta * y[0] * y[1]
        return [1.5 - new - (1.5 + dose) * y[0], new - 3.5 * y[1], new]

    return change


@cache
def reference(name):
    end, values = through(ordinary(EVENTS[name][1]), [1 - 1e-4, 1e-4, 0], [0, 1.36, 1.37, 1.37 + 2 / 365, 1.39, 3])
    return {"cases": end[2], "prevalence_max": values[1].max()}


@pytest.mark.parametrize("name", EVENTS)
def test_cases_and_the_peak_keep_order_2_through_an_event_between_the_steps(name):
    model, errors = outbreak(EVENTS[name][0]), []
    for dt in (1 / 32, 1 / 128):
        run = solved(fe.evolve, model, POINT, {"I": 1e-4}, dt=dt, age_step=0.5, end_time=3)
        errors.append([abs(run.summary[key] / value - 1) for key, value in reference(name).items()])
    assert (np.array(errors[1]) < np.minimum(np.array(errors[0]) / 10, 0.01)).all()


@pytest.mark.parametrize("time", [1.375, 1.36])
def test_the_peak_is_that_just_before_a_cull(time):
    model = outbreak(pulses=[{"flow": "I -> R", "share": 0.9, "time": time}])
    expected = through(ordinary(lambda t: (9, 0)), [1 - 1e-4, 1e-4, 0], [0, time])[0][1]
    run = fe.evolve(model, POINT, {"I": 1e-4}, dt=1 / 128, age_step=0.5, end_time=1.5)
    assert_within_its_error(run, "prevalence_max", expected, accuracy=5e-3)


def test_cases_are_exactly_those_who_left_the_susceptible():
    model = sir(
        mortality=0,
        flows={"S -> I": "where(t < 0.37, 20, 5)*sick*(a < 2)", "I -> R": 2},
        pulses=[{"flow": "S -> I", "share": "0.01*(a < 2)", "time": 0.13}],
    )
    run = solved(fe.evolve, model, POINT, {}, dt=0.1, age_step=0.2, end_time=1)
    assert run.cases > 0.05 and run.cases == pytest.approx(run.series["I"][-1] + run.series["R"][-1], rel=1e-12)


@pytest.mark.slow
def test_a_campaign_of_two_days_does_not_shorten_every_step():
    flows = {"S -> I": "5*sick", "I -> R": 26, "S -> V": "0.7*365/2*(3.3 <= t < 3.3 + 2/365)"}
    model = sir(compartments=["S", "I", "R", "V"], max_age=80, mortality=0, flows=flows)
    run, reached = fe.evolve(model, POINT, {"I": 1e-6}, end_time=5, accuracy=0.02), -np.expm1(-0.7)
    # Those who were alive throughout and are still, and those born during it.
    expected = (78.3 * reached + 2 / 365 * (1 - reached / 0.7)) / 80
    assert run.shares["V"] == pytest.approx(expected, abs=2e-6) and run.dt > 2 / 365


def test_a_choice_by_season_is_a_mean_whichever_way_it_is_written():
    forms = ["where(t % 1 < 0.37, 9, 2)*sick", "where(t % 1 < 0.37, 9*sick, 2*sick)"]
    models = [sir(period=1, flows={"S -> I": each, "I -> R": 2}) for each in forms]
    first, second = (solved(fe.threshold, each, POINT, dt=0.25).r0 for each in models)
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.parametrize("age_step", [None, 0.5, 1, 4])
def test_a_cohort_that_is_wider_than_a_vaccination_says_what_that_costs(age_step):
    flows = {"S -> I": "sick", "I -> R": 1, "S -> V": "12*(0.92 < a < 1)"}
    model = sir(compartments=["S", "I", "R", "V"], max_age=80, mortality=0, flows=flows)
    run = fe.evolve(model, POINT, {"I": 1e-12}, end_time=1, dt=age_step and 1 / 8, age_step=age_step)
    reached = -np.expm1(-0.96)
    assert abs(run.shares["V"] - (79 * reached + 0.08 - reached / 12) / 80) < 2 * run.step_error["shares"]["V"]


def test_cohorts_that_straddle_a_breeding_season_do_not_inflate_the_stated_error():
    model = sir(period=1, births="1.2*(0.25 < t % 1 < 0.5)", mortality="0.3 + 3*(a < 0.5)")
    given = fe.evolve(model, POINT, {"I": 0.01}, end_time=2, dt=1 / 64, age_step=0.25)
    fine = solved(fe.evolve, model, POINT, {"I": 0.01}, end_time=2, dt=1 / 256, age_step=1 / 32)
    assert 0.5 < given.step_error["population"] / abs(given.population - fine.population) < 3


def test_a_cohort_of_one_period_has_a_stated_error():
    model = sir(period=1, max_age=16, flows={"S -> I": "8*(1 + 0.2*cos(2*pi*t))*sick", "I -> R": 2})
    given, fine = fe.threshold(model, POINT, dt=1 / 25, age_step=1), solved(fe.threshold, model, POINT, dt=1 / 50)
    assert abs(given.r0 - fine.r0) < 2 * given.step_error["r0"]


@pytest.mark.slow
def test_the_chosen_steps_of_a_short_run_in_a_long_life_fall_on_its_end():
    flows = {"S -> I": "400*sick", "I -> R": 260, "S -> R": "5*exp(-((a - 2)/0.17)^2)"}
    run = fe.evolve(sir(max_age=100, mortality=0.01, flows=flows), POINT, {"I": 0.002}, end_time=0.059, accuracy=0.01)
    assert run.end_time == pytest.approx(0.059, rel=1e-9)
