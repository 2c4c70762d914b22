"""Runs of fixed stays and of several populations with age, against closed forms and a plain delay-equation solver."""

import numpy as np
import pytest
from flow_models import POINT, STRIP, solved
from helpers import orders
from scipy.integrate import quad, solve_ivp

import fem_epi as fe


def model(flows, compartments="SEIR", infected="EI", **keys):
    keys = {"diffusion": 0} | keys
    return fe.Compartments(compartments=list(compartments), infected=list(infected), flows=flows, **keys)


def run(model, initial, end_time, dt, space=None, **options):
    return solved(fe.evolve, model, space, initial, end_time=end_time, dt=dt, **options)


def last(result, names="SEIR"):
    return np.array([result.series[name][-1] for name in names])


def by_steps(change, start, end, breaks, jump=lambda time, state: state):
    """The method of steps. `change(t, y, past)` may read `past(s)`, which is None before the start."""
    pieces, state = [], np.array(start, float)

    def past(time):
        return next((each(time) for each in reversed(pieces) if each.t_min <= time), None)

    edges = np.unique([0, *(each for each in breaks if each < end), end])
    for low, high in zip(edges, edges[1:], strict=False):
        found = solve_ivp(change, (low, high), state, args=(past,), dense_output=True, rtol=1e-10, atol=1e-13)
        pieces.append(found.sol)
        state = jump(high, found.y[:, -1].copy())
    return state


def latent(after):
    """With births, deaths, waning, and a way back out of the stay."""
    flows = {"S -> E": "3*I/hosts", "E -> I": {"after": after}, "E -> S": 0.4, "I -> R": 1, "R -> S": 0.5}
    return model(flows, mortality=0.2)


def latent_reference(after, end, exposed):
    survival = np.exp(-0.6 * after)

    def change(t, y, past):
        (s, e, i, r, _), then = y, past(t - after)
        ending = 0 if then is None else survival * 3 * then[0] * then[2]
        new = 3 * s * i
        return [0.2 - new + 0.4 * e + 0.5 * r - 0.2 * s, new - ending - 0.6 * e, ending - 1.2 * i, i - 0.7 * r, new]

    def jump(time, y):
        return y + exposed * survival * np.array([0, -1, 1, 0, 0]) * (time == after)

    return by_steps(change, [0.95 - exposed, exposed, 0.05, 0, 0], end, after * np.arange(1, 20), jump)


@pytest.mark.parametrize("after", [0.8, 0.8333])
@pytest.mark.parametrize("exposed", [0, 0.1])
def test_a_fixed_stay_is_of_order_two_on_a_step_and_off_it(after, exposed):
    exact, errors = latent_reference(after, 4, exposed), []
    for dt in (0.1, 0.05, 0.025):
        result = run(latent(after), {"I": 0.05, "E": exposed}, 4, dt)
        errors.append(np.abs([*last(result), result.summary["cases"]] - exact).max())
        assert result.summary["smallest_value"] >= 0
    assert errors[-1] < 2e-4 and min(orders(errors)) > 1.8


def test_those_who_start_in_a_stay_leave_it_together_and_by_its_shares():
    flows = {"E -> I": {"after": 1.03, "share": 0.75}, "E -> death": {"after": 1.03, "share": 0.25}}
    flows |= {"I -> R": {"after": 0.5}, "S -> E": "0*I"}
    series = run(model(flows), {"E": 0.4}, 2, 0.02).series

    def at(time):
        return [series[name][round(time / 0.02)] for name in "EIR"]

    assert at(0) == at(1) == pytest.approx([0.4, 0, 0])
    assert at(1.08) == at(1.46) == pytest.approx([0, 0.3, 0]) and at(1.6) == pytest.approx([0, 0, 0.3])


@pytest.mark.parametrize("time", [0.5, 0.513])
def test_a_pulse_enters_a_stay_at_its_beginning_and_takes_from_all_of_it(time):
    pulses = [{"flow": "S -> E", "share": 0.5, "time": time}, {"flow": "E -> R", "share": 0.3, "time": 0.9}]
    flows = {"E -> I": {"after": 0.7}, "E -> death": "since", "I -> R": 1}
    left = 0.5 * 0.7 * np.exp(-(0.7**2) / 2 - (2 - time - 0.7))
    results = [run(model(flows, pulses=pulses), {}, 2, dt) for dt in (0.1, 0.025)]
    coarse, fine = (abs(each.series["I"][-1] / left - 1) for each in results)
    assert fine < 4e-4 and fine < coarse / 10
    assert results[0].summary["cases"] == pytest.approx(0.5)


def test_a_pulse_meets_those_who_are_about_to_leave():
    pulses = [{"flow": "E -> R", "share": 1, "time": 1.5}]
    flows = {"S -> E": 0.5, "E -> V": {"after": 1}}
    result = run(model(flows, "SERVI", "I", pulses=pulses), {"start": "susceptible", "I": 0}, 2, 0.1)
    assert result.series["V"][-1] == pytest.approx(1 - np.exp(-0.25), rel=1e-12)


def test_since_in_a_rate_that_jumps_and_reads_the_state():
    """Immunity that is partial from 0.68 on, just before it ends."""
    flows = {"R -> I": "(since > 0.68)*20*E", "R -> S": {"after": 0.7}}
    hosts, initial = model(flows, births={"S": 0, "R": 1}), {"start": "susceptible", "E": 0.5}
    coarse, fine = (run(hosts, initial, 1, dt).series for dt in (0.05, 0.005))
    np.testing.assert_allclose(coarse["hosts"], 1 + coarse["time"], rtol=1e-13)
    escaping = -np.expm1(-0.2)
    assert fine["I"][-1] == pytest.approx(0.3 * escaping + 0.02 * (1 - escaping / 0.2), rel=5e-3)


def test_nobody_is_lost_between_the_blocks():
    flows = {"S -> E": "5*I", "E -> I": {"after": 0.33}, "I -> R": {"after": 0.41}, "R -> S": 2}
    flows |= {"E -> S": "3*since", "I -> E": 2, "E -> R": "S"}
    pulses = [{"flow": "S -> I", "share": "0.2*x", "time": 0.57}, {"flow": "E -> I", "share": 0.5, "time": 0.58}]
    closed = model(flows, pulses=pulses, diffusion={"E": "0.1 + since", "default": 0.3}, density="1 + x")
    result = run(closed, {"E": "0.1*x"}, 2, 0.1, STRIP)
    np.testing.assert_allclose(result.series["hosts"], 4, rtol=1e-12)
    assert result.summary["smallest_value"] >= 0 and min(last(result)) > 0.1


def test_a_short_stay_after_a_fixed_one_holds_as_many_as_it_should():
    flows = {"S -> E": 0.1, "E -> V": {"after": 1}, "V -> R": 1000}
    result = run(model(flows, "SERVI", "I"), {"start": "susceptible", "I": 0}, 2, 0.1)
    assert result.series["V"][-1] == pytest.approx(0.1 * np.exp(-0.1) / 1000, rel=0.01)


def test_hosts_move_during_a_stay_by_their_time_since_entry():
    flows = {"E -> I": {"after": 0.5}, "S -> E": "0*I"}
    moving = model(flows, diffusion={"E": "0.4*since", "default": 0})
    result = run(moving, {"E": "0.5 + 0.5*cos(pi*x/2)"}, 0.6, 0.0125, STRIP)
    wave = 2 * (1 - np.cos(np.pi / 8)) / 0.25**2
    assert np.ptp(result.fields["I"]) == pytest.approx(np.exp(-wave * 0.4 * 0.5**2 / 2), rel=1e-3)
    assert result.series["I"][-1] == pytest.approx(1, rel=1e-12)


def test_a_flow_leaves_all_ages_and_arrives_at_age_zero():
    populations = {"carcasses": {"compartments": ["C"], "max_age": 0.5, "mortality": "2*a"}}
    flows = {"S -> I": "0*all", "I -> C": 1}
    dying = model(flows, "SI", "IC", max_age=50, populations=populations, sums={"all": {"of": "C"}})
    result = run(dying, {"I": "a < 25", "C": 2}, 1, 0.025, age_step=2.5)
    assert result.series["C"][0] == pytest.approx(1)
    expected = quad(lambda age: 0.5 * np.exp(-(1 - age) - age**2), 0, 0.5)[0]
    assert result.series["C"][-1] == pytest.approx(expected, rel=1e-3)


def vectors(**hosts):
    populations = {"flies": {"compartments": ["U", "V"], "diffusion": 0.3, "mortality": 3, "density": "2 + x"}}
    flows = {"S -> E": "V/2", "E -> I": {"mean": 0.4, "shape": 2.5}, "I -> R": 1, "U -> V": "4*sick"}
    keys = {"populations": populations, "sums": {"sick": {"of": "I"}}, "diffusion": 0.1, "mortality": 0.3}
    return model(flows, infected="EIV", **keys | hosts)


@pytest.mark.parametrize("extinction", [None, 0.02])
def test_hosts_whose_age_changes_nothing_follow_the_model_without_age(extinction):
    initial, options = {"E": "0.2*(x < 0.6)", "V": "0.1*(x < 0.6)"}, {"extinction": extinction} if extinction else {}
    aged, plain = (
        run(vectors(**keys), initial, 2, 0.02, STRIP, **options | steps)
        for keys, steps in (({"max_age": 60}, {"age_step": 2}), ({}, {}))
    )
    for name in [*"SEIRUV", "incidence", "incidence_flies"]:
        np.testing.assert_allclose(aged.series[name], plain.series[name], atol=0.01 if extinction else 2e-3)
    for figures in (lambda each: each, lambda each: each["populations"]["flies"]):
        assert figures(aged.summary)["cases"] == pytest.approx(figures(plain.summary)["cases"], rel=5e-3)


def test_a_run_goes_on_from_its_result():
    whole, first = (run(latent(0.8), {"I": 0.05}, end, 0.1, POINT) for end in (3, 1.5))
    second = run(latent(0.8), first, 1.5, 0.1, POINT)
    np.testing.assert_allclose(last(second), last(whole), rtol=1e-10)
    with pytest.raises(fe.InputError, match="other compartments, ages or stays"):
        run(model(latent(0.8).flows | {"I -> R": {"after": 1}}), first, 1, 0.1, POINT)


@pytest.mark.parametrize("after", [0.4, 0.45, 0.47])
def test_the_error_in_the_survivors_of_a_stay_is_the_same_wherever_it_ends(after):
    """A cohort forgets who came first, which for a loss x in a step leaves (sinh(x/2)/(x/2))² too many."""
    flows = {"E -> I": {"after": after}, "E -> R": 4}
    series = run(model(flows, births={"E": "1 + 0*I"}), {"I": 0}, 1.5, 0.1).series
    assert np.diff(series["I"])[-1] / 0.1 == pytest.approx(np.exp(-4 * after) * (np.sinh(0.2) / 0.2) ** 2, rel=1e-3)
    np.testing.assert_allclose(series["hosts"], 1 + series["time"], rtol=1e-13)


@pytest.mark.parametrize("age", [0, 0.43])
def test_those_who_come_of_age_into_another_population_are_there_from_the_start(age):
    larvae, flies = {"compartments": ["L"], "max_age": 1, "mortality": 1}, {"compartments": ["U", "V"], "mortality": 2}
    populations = {"larvae": larvae | {"births": 2}, "flies": flies | {"births": 0}}
    pulses = [{"flow": "L -> U", "share": 0.5, "age": age}]
    hatching = model({"S -> I": "V", "U -> V": "I"}, "SI", "IV", populations=populations, pulses=pulses)
    np.testing.assert_allclose(run(hatching, {"I": 0}, 2, 0.05).series["U"], np.exp(-age) / 2, rtol=2e-3)
    if not age:
        with pytest.raises(fe.InputError, match="L -> U: leads out of the larvae at age 0"):
            run(hatching.replace(populations=populations | {"larvae": larvae}), {"I": 0}, 2, 0.05)


def test_a_yearly_dose_that_protects_for_a_fixed_time_repeats_from_the_start():
    pulses = [{"flow": "S -> V", "share": 0.5, "phase": 0.33}]
    dosed = model({"S -> I": "3*I", "I -> S": 1, "V -> S": {"after": 1.3}}, "SIV", "I", period=1, pulses=pulses)
    # Each dose takes half of those whom the last one missed, so it takes a third.
    protected = run(dosed, {"I": 0}, 3, 0.05).series["V"]
    np.testing.assert_allclose(protected[[0, 10, 40, 50]], [1 / 3, 2 / 3, 1 / 3, 2 / 3], rtol=1e-3)
    assert solved(fe.threshold, dosed, dt=0.05).r0 == pytest.approx(3 * (1 - 1.3 / 3), rel=1e-3)


def test_a_saved_run_is_resumed_just_after_a_pulse_into_a_stay():
    pulsed = latent(0.83).replace(pulses=[{"flow": "S -> E", "share": "0.1*x", "time": 0.97}], diffusion=0.1)
    run(pulsed, {"I": 0.05}, 1, 0.1, STRIP, out="run", pictures=False)
    resumed = run(pulsed, {"I": 0.05}, 3, 0.1, STRIP, out="run", pictures=False, resume=True)
    whole = run(pulsed, {"I": 0.05}, 3, 0.1, STRIP)
    assert resumed.cases == pytest.approx(whole.cases, rel=1e-12)
    np.testing.assert_allclose(resumed.fields["E"], whole.fields["E"], rtol=1e-12)


@pytest.mark.parametrize("after", [1, 1.03])
def test_the_peak_just_before_the_first_cases_recover_together(after):
    outbreak = model({"S -> I": "I", "I -> R": {"after": after}}, "SIR", "I")
    peaks = [run(outbreak, {"I": 0.3}, 3, dt).prevalence_max for dt in (0.1, 0.025)]
    errors = np.abs(np.subtract(peaks, 0.3 / (0.3 + 0.7 * np.exp(-after))))
    assert errors[0] < 2e-4 and errors[1] < 2e-5
