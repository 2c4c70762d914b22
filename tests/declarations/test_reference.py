"""The reference solver against closed forms, and against values that were found by other means."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

from tests.declarations.equations import Unsettled
from tests.declarations.reference import solve

SICK = {"sick": {"of": "I"}}


def solved(task, names, flows, *, infected="I", length=1, barriers=(), initial=None, end=None, data=None, **more):
    return solve(
        {
            "task": task,
            "mesh": {"length": length, "barriers": barriers},
            "parameters": {"compartments": list(names), "infected": list(infected), "flows": flows} | more,
            "initial": initial or {},
            "numerics": {"end_time": end},
            "data": data or {},
        }
    )


def assert_covers(figure, exact, *, sharper_than=1e-6, known_to=0.0):
    """The exact value lies within the figure's own error, and that error is small."""
    assert abs(figure.value - exact) <= figure.error + known_to
    assert figure.error <= sharper_than * abs(exact)


def test_an_seir_with_births_and_vaccination():
    flows = {"S -> E": "beta*I/hosts", "E -> I": 45, "I -> R": 73, "S -> R": "nu"}
    given = {"infected": "EI", "mortality": 0.02, "density": 50, "length": 3, "data": {"beta": 900, "nu": 0.03}}
    r0 = 900 * 45 / (45.02 * 73.02) * 0.4
    threshold, state, slopes = (solved(task, "SEIR", flows, **given) for task in ("threshold", "steady", "sensitivity"))
    assert_covers(threshold["r0"], r0)
    assert_covers(threshold["growth_rate"], max(np.roots([1, 45.02 + 73.02, 45.02 * 73.02 * (1 - r0)])))
    assert_covers(state["shares/S"], 0.4 / r0)
    assert_covers(state["incidence"], 150 * 0.02 * (1 - 1 / r0))
    assert_covers(slopes["derivatives/beta"], r0 / 900)
    assert_covers(slopes["derivatives/nu"], -r0 / 0.05)


def test_the_final_size_and_the_peak_of_an_outbreak():
    flows = {"S -> I": "3*I", "I -> R": 1}
    run = solved("evolve", "SIR", flows, initial={"I": 1e-4}, end=60)
    assert_covers(run["cases"], 0.9999 + lambertw(-3 * 0.9999 * np.exp(-3)).real / 3)
    assert_covers(run["prevalence_max"], 1 - (1 + np.log(3 * 0.9999)) / 3)
    assert solved("steady", "SIR", flows)["shares/S"].value == pytest.approx(1)


def test_a_lockdown():
    flows = {"S -> I": "where(t < 42, 0.5, 0.1)*I", "I -> R": 0.2}
    assert_covers(solved("evolve", "SIR", flows, initial={"I": 1e-6}, end=150)["cases"], 0.3774451, known_to=1e-7)


def test_a_run_starts_susceptible_where_settling_would_leave_nobody_to_infect():
    flows = {"S -> I": "0.3*I/hosts", "I -> R": 0.1, "S -> V": 0.005}
    run = solved("evolve", "SIRV", flows, initial={"I": 0.001}, end=200)
    assert_covers(run["cases"], 0.740761, known_to=1e-7)
    assert_covers(run["r0"], 3)
    assert solved("evolve", "SIRV", flows, initial={"I": 0.001, "start": "settled"}, end=200)["cases"].value < 1e-9


@pytest.mark.parametrize(("start", "at_first"), [({}, 0.75), ({"start": "susceptible"}, 0)])
def test_with_births_a_run_starts_settled_unless_it_is_told_otherwise(start, at_first):
    run = solved("evolve", "SIV", {"S -> I": "I", "I -> S": 1, "S -> V": 3}, mortality=1, initial=start, end=0.2)
    assert_covers(run["shares/V"], 0.75 + (at_first - 0.75) * np.exp(-0.8))


def test_a_susceptible_start_has_the_hosts_that_births_and_mortality_give():
    given = {"max_age": 2, "mortality": 1, "births": {"S": 3, "V": 4}, "sums": SICK, "end": 0.5}
    run = solved("evolve", "SIV", {"S -> I": "sick", "I -> S": 1}, initial={"start": "susceptible"}, **given)
    assert_covers(run["population"], 7 * (1 - np.exp(-2)), sharper_than=1e-4)
    assert_covers(run["shares/V"], 4 / 7 * (1 - np.exp(-0.5)) / (1 - np.exp(-2)), sharper_than=1e-3)


def test_the_stronger_strain_excludes_the_other():
    flows = {"S -> I": "3*I/hosts", "S -> J": "6*J/hosts", "I -> S": 1, "J -> S": 1}
    state = solved("steady", "SIJ", flows, infected="IJ")
    assert_covers(state["shares/J"], 5 / 6)
    assert state["shares/I"].value == 0


def test_strains_that_invade_each_other_last_together():
    flows = {"S -> I": "4*I", "S -> J": "2*J", "R -> J": "2*J", "I -> R": 1, "J -> R": 0.25}
    state = solved("steady", "SIJR", flows, infected="IJ", mortality=1)
    assert_covers(state["shares/S"], 1 / 2)
    assert_covers(state["shares/R"], 1.25 / 2 - 1 / 2)
    assert_covers(state["shares/I"], 1 / 8)


def test_strains_that_keep_each_other_out_are_not_judged():
    flows = {"S -> I": "3*I*(1 + 2*I)", "S -> J": "3*J*(1 + 2*J)", "I -> S": 1, "J -> S": 1}
    with pytest.raises(Unsettled):
        solved("steady", "SIJ", flows, infected="IJ")


def test_a_seasonal_sis_is_bernoullis_equation():
    flows = {"S -> I": "where(t % 2 < 0.7, 5, 1.5)*I", "I -> S": 1}
    threshold, cycle = (solved(task, "SI", flows, period=2) for task in ("threshold", "periodic"))
    assert_covers(threshold["r0"], 2.725)
    assert_covers(threshold["growth_rate"], 1.725)
    # 1/I relaxes to 5/4 in the term, and to 3 after it.
    term, holiday = np.exp(-4 * 0.7), np.exp(-0.5 * 1.3)
    least = (1.25 * (1 - term) + 3 * (1 - holiday) * term) / (1 - term * holiday)
    assert_covers(cycle["prevalence_max"], 1 / least, sharper_than=1e-5)
    assert_covers(cycle["prevalence_min"], 1 / (3 + (least - 3) * holiday), sharper_than=1e-5)


def test_pulse_vaccination_acts_by_the_mean_of_the_susceptible():
    pulses = [{"flow": "S -> V", "share": 0.4, "phase": 0.37}]
    found = solved("threshold", "SIV", {"S -> I": "30*I", "I -> S": 10, "V -> S": 0.5}, period=1, pulses=pulses)
    vaccinated = 0.4 / (1 - 0.6 * np.exp(-0.5))
    assert_covers(found["r0"], 3 * (1 - vaccinated * (1 - np.exp(-0.5)) / 0.5))


def test_a_belt():
    flows = {"S -> I": "where(3.55 < x < 4.65, 2.66, 0.31)*I/hosts", "I -> S": 1}
    found = solved("threshold", "SI", flows, length=10, diffusion=1.44)
    assert_covers(found["r0"], 1.022988, known_to=5e-7, sharper_than=1e-4)


def test_a_barrier_between_a_source_and_a_sink():
    flows, barriers = {"S -> I": "3*(x < 1.3)*I", "I -> S": 1}, [{"line": 1.3, "permeability": 0.4}]
    found = solved("threshold", "SI", flows, length=3, diffusion=1, density=1, barriers=barriers)

    def mismatch(rate):
        inside, outside = np.sqrt(2 - rate), np.sqrt(1 + rate)
        return 1 / (inside * np.tan(1.3 * inside)) - 1 / 0.4 - 1 / (outside * np.tanh(1.7 * outside))

    assert_covers(found["growth_rate"], brentq(mismatch, 1, 1.999, xtol=1e-14), sharper_than=1e-5)


def test_a_town_keeps_its_hosts():
    flows = {"S -> I": "4*I/hosts", "I -> S": 1}
    state = solved("steady", "SI", flows, length=2, diffusion=1, density="1 + x^2", mortality="0.2")
    assert_covers(state["population"], 2 + 8 / 3)
    assert_covers(state["prevalence"], 0.7)


HUMANS = {"max_age": 80, "mortality": 0.0125, "sums": SICK}


def test_a_narrow_bump_in_age():
    flows = {"S -> I": "600*sick", "I -> R": 52, "S -> R": "2/(0.2*sqrt(pi))*exp(-((a - 1.25)/0.2)^2)"}
    assert_covers(solved("threshold", "SIR", flows, **HUMANS)["r0"], 1.790912, known_to=5e-7)


def test_infection_in_the_first_year():
    state = solved("steady", "SIR", {"S -> I": "5293*sick", "I -> R": 52}, **HUMANS)
    assert_covers(state["mean_age_at_infection"], 0.4969306, known_to=5e-8)


def test_a_pulse_in_age_and_a_weighted_sum():
    given = {"max_age": 4, "pulses": [{"flow": "S -> R", "share": 0.6, "age": 1}]}
    given["sums"] = {"sick": {"of": "I", "weight": "b < 3"}}
    found = solved("threshold", "SIR", {"S -> I": "9*sick", "I -> R": 2}, **given)

    def offspring(rate):
        def by_age(a):
            return 9 / 4 * (1 if a < 1 else 0.4) * -np.expm1(-(2 + rate) * (3 - a)) / (2 + rate)

        return quad(by_age, 0, 3, points=[1], epsabs=1e-13)[0]

    assert_covers(found["r0"], offspring(0))
    assert_covers(found["growth_rate"], brentq(lambda rate: offspring(rate) - 1, 0, 9, xtol=1e-14))


def test_a_run_with_age_against_the_method_of_characteristics():
    """The infected of each cohort, in steps of the trapezoidal rule, extrapolated."""

    def prevalence(steps_a_year):
        step, ages = 1 / steps_a_year, np.linspace(0, 3, 3 * steps_a_year + 1)

        def change(infected, t):
            return (2 + np.cos(2 * np.pi * t)) * (1 + ages) * np.trapezoid(infected, ages) / 3 * (
                1 - infected
            ) - infected

        infected = 0.02 * ages**2
        for t in step * np.arange(2 * steps_a_year):
            first = change(infected, t)
            guess = np.append(0, (infected + step * first)[:-1])
            infected = np.append(0, (infected + step / 2 * first)[:-1] + step / 2 * change(guess, t + step)[1:])
        return np.trapezoid(infected, ages) / 3

    flows = {"S -> I": "(2 + cos(2*pi*t))*(1 + a)*sick", "I -> S": 1}
    run = solved("evolve", "SI", flows, max_age=3, period=1, sums=SICK, initial={"I": "0.02*a^2"}, end=2)
    assert_covers(run["prevalence"], (4 * prevalence(800) - prevalence(400)) / 3, known_to=1e-8, sharper_than=1e-4)


@pytest.mark.slow
def test_a_season_with_age_where_age_does_not_matter():
    """The infected of all ages obey one equation, since only e⁻²⁰ of the hosts reach `max_age`."""
    flows = {"S -> I": "(9 + 3*cos(2*pi*t))*sick", "I -> S": 1}
    cycle = solved("periodic", "SI", flows, period=1, mortality=2, sums=SICK, max_age=10)

    def change(t, y):
        return [(9 + 3 * np.cos(2 * np.pi * t)) * y[0] * (1 - y[0]) - 3 * y[0], y[0]]

    course = solve_ivp(change, (0, 9), [0.5, 0], "DOP853", t_eval=[8, 9], rtol=1e-12, atol=1e-12).y
    assert_covers(cycle["prevalence"], course[1, 1] - course[1, 0], known_to=1e-7, sharper_than=1e-3)


@pytest.mark.slow
def test_a_belt_with_age_where_age_does_not_matter():
    flows = {"S -> I": "where(3.55 < x < 4.65, 2.66, 0.31)*sick", "I -> S": 0.5}
    given = {"length": 10, "diffusion": 1.44, "mortality": 0.5, "max_age": 40, "sums": SICK}
    assert_covers(solved("threshold", "SI", flows, **given)["r0"], 1.022988, known_to=5e-7, sharper_than=1e-3)


def test_what_the_reference_does_not_know_is_not_passed_over():
    with pytest.raises(NotImplementedError, match="population"):
        solved("threshold", "SI", {"S -> I": "2*I", "I -> S": 1}, population=5)
