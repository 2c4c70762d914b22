"""`evolve` of hosts without age, against closed forms and SciPy's integrators."""

import numpy as np
import pytest
from flow_models import POINT, STRIP, observed_order, solved
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import fem_epi as fe

LOCKDOWN = {"S -> I": "where(t < 42, 0.5, 0.1)*I", "I -> R": 0.2}


def declared(flows, infected=("I",), **others):
    names = dict.fromkeys(name for flow in flows for name in flow.split(" -> ") if name != "death")
    return fe.Compartments(compartments=list(names), infected=list(infected), flows=flows, **{"diffusion": 1} | others)


def sir(start, span, transmission, recovery):
    """S and I as functions of time."""

    def change(t, u):
        return [-transmission * u[0] * u[1], (transmission * u[0] - recovery) * u[1]]

    return solve_ivp(change, span, start, "DOP853", rtol=1e-12, atol=1e-18, dense_output=True).sol


def test_a_hospital_three_flows_from_the_seed_fills():
    flows = {"S -> E": "0.5*I/hosts", "E -> I": 0.2, "I -> H": 0.2, "H -> R": 0.1}
    result = fe.evolve(declared(flows, "EI"), POINT, {"E": 0.01}, end_time=60)
    assert [result.shares["S"], result.shares["H"]] == pytest.approx([0.1601627, 0.1791072], rel=1e-3)


@pytest.mark.parametrize("dt", [0.25, 10])
def test_a_long_chain_of_empty_compartments_fills_as_poisson_says(dt):
    flows = {"S -> C0": "0*C0"} | {f"C{k} -> C{k + 1}": 1 for k in range(24)}
    result = solved(fe.evolve, declared(flows, ["C0"]), STRIP, {"C0": "0.5*(x < 1.1)"}, end_time=10, dt=dt)
    seeded = result.series["C0"][0]
    found = [result.series[f"C{k}"][-1] / seeded for k in range(24)]
    assert found == pytest.approx(poisson.pmf(range(24), 10), abs=2e-5)
    assert result.smallest_value == 0 and result.population == pytest.approx(2, rel=1e-12)


def test_a_stay_of_hours_does_not_set_the_step_of_a_run_of_years():
    flows = {"S -> E": "6*I", "E -> I": 365 * 4, "I -> R": 2, "R -> S": 0.05}
    result = fe.evolve(declared(flows, "EI"), POINT, {"I": 1e-4}, end_time=20)

    def change(t, u):
        s, e, i, r = u
        return [0.05 * r - 6 * s * i, 6 * s * i - 1460 * e, 1460 * e - 2 * i, 2 * i - 0.05 * r]

    exact = solve_ivp(change, (0, 20), [1 - 1e-4, 0, 1e-4, 0], "LSODA", rtol=1e-10, atol=1e-18).y[:, -1]
    assert list(result.shares.values()) == pytest.approx(exact, rel=1e-4)
    assert result.steps < 2000 and result.smallest_value == 0


def test_rates_that_no_run_could_follow_are_refused():
    with pytest.raises(fe.InputError, match="fastest rate"):
        fe.evolve(declared({"S -> I": "2*I", "I -> R": 1e9}), POINT, 0.1, end_time=10)


@pytest.mark.parametrize("dt", [1, 2.5])
def test_cases_are_what_the_susceptible_lose_through_a_lockdown(dt):
    result = solved(fe.evolve, declared(LOCKDOWN), POINT, 1e-6, end_time=150, dt=dt)
    assert result.cases == pytest.approx(result.series["S"][0] - result.series["S"][-1], rel=1e-12)
    assert result.cases == pytest.approx(0.3774451, rel=3e-3)


def test_cases_are_of_order_two_through_jumps_and_pulses_that_infect():
    pulses = [{"flow": "S -> I", "share": "0.1*exp(-x)", "time": 0.37}, {"flow": "I -> R", "share": 0.5, "time": 1.13}]
    model = declared({"S -> I": "where(t < 1.61, 2 + x, 0.5)*I", "I -> R": 1}, pulses=pulses, diffusion=0.2)
    runs = [solved(fe.evolve, model, STRIP, end_time=3, dt=dt) for dt in (0.1, 0.05, 0.025)]
    for run in runs:
        assert run.cases == pytest.approx(run.series["S"][0] - run.series["S"][-1], rel=1e-12)
    assert observed_order([run.cases for run in runs]) > 1.7


@pytest.mark.parametrize("is_older", [False, True])
def test_the_count_and_the_peak_pass_through_a_checkpoint(is_older):
    model, options = declared(LOCKDOWN), {"dt": 0.8, "out": "run"}
    solved(fe.evolve, model, POINT, 1e-6, end_time=48, **options)
    if is_older:
        with np.load("run/checkpoint.npz") as stored:
            kept = {
                name: values for name, values in stored.items() if not name.endswith(("cases", "breaks", "divided"))
            }
            assert len(kept) == len(stored) - 3
        np.savez("run/checkpoint.npz", **kept)
    resumed = solved(fe.evolve, model, POINT, 1e-6, end_time=80, resume=True, **options)
    whole = solved(fe.evolve, model, POINT, 1e-6, end_time=80, dt=0.8)
    assert (resumed.cases, resumed.prevalence_max) == (whole.cases, whole.prevalence_max)


def test_a_peak_between_two_steps_is_found():
    result = solved(fe.evolve, declared({"S -> I": "3*I", "I -> R": 1}), POINT, 1e-3, end_time=10, dt=0.25)
    exact = 1 - (1 + np.log(3 * 0.999)) / 3
    assert result.prevalence_max == pytest.approx(exact, rel=3e-4) and result.series["I"].max() < 0.999 * exact


@pytest.mark.parametrize(
    "changes",
    [
        {"flows": LOCKDOWN},
        {"flows": {"S -> I": "0.5*I", "I -> R": 0.2}, "pulses": [{"flow": "I -> R", "share": 0.99, "time": 42}]},
    ],
)
@pytest.mark.parametrize("dt", [0.5, 0.8])
def test_a_peak_at_a_lockdown_or_just_before_a_pulse_is_found(changes, dt):
    result = solved(fe.evolve, declared(**changes), POINT, 1e-6, end_time=48, dt=dt)
    assert result.prevalence_max == pytest.approx(sir([1 - 1e-6, 1e-6], (0, 42), 0.5, 0.2)(42)[1], rel=1e-3)


@pytest.mark.parametrize("phase", [0, 0.33])
def test_the_extremes_of_a_cycle_lie_on_either_side_of_its_pulse(phase):
    pulses = [{"flow": "I -> S", "share": 0.5, "phase": phase}]
    result = fe.periodic(declared({"S -> I": "3*I", "I -> S": 1}, period=1, pulses=pulses), POINT, dt=0.05)
    # The logistic curve that doubles in one period.
    top = 2 / 3 * (1 - 2 * np.exp(-2)) / (1 - np.exp(-2))
    for key, exact in (("prevalence_max", top), ("prevalence_min", top / 2)):
        assert abs(result.summary[key] - exact) < 2 * result.step_error[key] < 1e-4


def test_the_crest_of_a_cycle_with_a_pulse_is_found_between_the_steps():
    pulses = [{"flow": "I -> S", "share": 0.05, "phase": 0.9}]
    model = declared({"S -> I": "3*(1 + 0.8*sin(2*pi*t))*I", "I -> S": 1}, period=1, pulses=pulses)
    coarse, fine = fe.periodic(model, POINT, dt=0.05), solved(fe.periodic, model, POINT, dt=0.001)
    exact = fine.series["prevalence"].max()
    assert abs(coarse.prevalence_max - exact) < 2 * coarse.step_error["prevalence_max"] < 3e-4


@pytest.mark.parametrize("dt", [0.5, 2, 3, 10])
def test_a_given_step_states_its_error_even_where_longer_ones_take_the_same_substeps(dt):
    result = fe.evolve(declared({"S -> I": "0.5*I", "I -> R": 0.2}), POINT, 1e-6, end_time=30, dt=dt)
    error = abs(result.prevalence - sir([1 - 1e-6, 1e-6], (0, 30), 0.5, 0.2)(30)[1])
    assert result.step_error["prevalence"] / 5 < error < 2 * result.step_error["prevalence"]


def test_a_front_with_a_given_step_states_the_errors_of_its_totals():
    fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
    arguments = fisher, fe.Space(fe.mesh.interval(40, 0.25)), "exp(-x^2)"
    result, fine = fe.evolve(*arguments, end_time=10, dt=0.25), solved(fe.evolve, *arguments, end_time=10, dt=0.02)
    assert 0.5 < abs(result.totals["u"] - fine.totals["u"]) / result.step_error["totals"]["u"] < 2
    assert result.mesh_error["raw_speed"] > 0 and "step_error" not in fine.summary
