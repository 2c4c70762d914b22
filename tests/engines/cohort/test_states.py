"""Steady and periodic states that marching would miss, their stability, and what their results hold."""

import numpy as np
import pytest
from flow_models import POINT, SIR, STRIP, foxes, sir, solved
from helpers import line
from scipy.optimize import brentq

import fem_epi as fe
from fem_epi.core.extremes import Sampling, range_of_cycle


def backward(max_age, scale=1.0):
    """Infection by pairs of infected persists where a small introduction would fade. A life of 6 is nearly endless."""
    flows = {"S -> I": f"2.4*sick + {scale}*20*sick^2", "I -> S": 1}
    return sir(compartments=["S", "I"], max_age=max_age, mortality=2, flows=flows)


@pytest.mark.parametrize("max_age", [None, 6])
def test_an_endemic_state_below_the_threshold(max_age):
    result = solved(fe.steady, backward(max_age), POINT, dt=0.02)
    upper = brentq(lambda i: (2.4 + 20 * i) * (1 - i) - 3, 0.5, 1)
    assert result.r0 == pytest.approx(0.8, rel=1e-3) and result.endemic
    assert result.prevalence == pytest.approx(upper, rel=1e-3) and result.warnings
    assert not solved(fe.steady, backward(max_age, 0.25), POINT, dt=0.02).endemic


def test_the_multiplier_of_a_steady_state_is_that_of_its_ordinary_equations():
    """An SIR model spirals in at the rate μ R0 / 2, which is slower than the hosts' own μ where R0 < 2."""
    model = sir(max_age=8, mortality=1.5, flows={"S -> I": "15*sick", "I -> R": 8.5})
    result = solved(fe.steady, model, POINT, dt=0.02, age_step=0.2, stability=True)
    assert result.stable and result.attraction_rate == pytest.approx(1.5 * 1.5 / 2, rel=0.02)
    assert solved(fe.steady, model, POINT, dt=0.2).floquet_multiplier is None


def seasonal(max_age):
    """Its yearly orbit has given way to one of two years."""
    flows = {"S -> I": "60*(1 + 0.3*cos(2*pi*t))*sick", "I -> R": 19.75}
    return sir(max_age=max_age, period=1, mortality=0.25, diffusion=10, flows=flows)


@pytest.mark.parametrize(("cycles", "stable"), [(1, False), (2, True)])
def test_period_doubling_with_age_is_that_without(cycles, stable):
    """The figures are those of `seasonal(None)` at dt = 1/200."""
    steps = {"dt": cycles / 100, "age_step": 1, "tolerance": 1e-5}
    aged = solved(fe.periodic, seasonal(24), POINT, cycles=cycles, stability=not stable, **steps)
    assert aged.prevalence_max == pytest.approx([0.020244, 0.048193][stable], rel=0.02)
    assert stable or (not aged.stable and aged.floquet_multiplier == pytest.approx(1.4743, rel=0.03))


def test_a_rate_that_does_not_repeat_is_refused():
    solved(fe.threshold, sir(period=1, mortality="1 + (t % 1 < 0.5)"), POINT, dt=0.5)
    with pytest.raises(fe.InputError, match="mortality: does not repeat after period = 1.* t % 1"):
        solved(fe.threshold, sir(period=1, mortality="1 + (t < 0.5)"), POINT, dt=0.5)


def test_the_extremes_are_found_between_the_middles_of_the_steps():
    middles = (np.arange(20) + 0.5) / 20
    wave, sawtooth = 2 + np.cos(2 * np.pi * (middles - 0.01)), np.exp((middles - 0.25) % 1)
    assert range_of_cycle(wave, Sampling.even(20, 3)) == pytest.approx([1, 3], rel=1e-3)
    assert range_of_cycle(sawtooth, Sampling.even(20, 3, [4.5])) == pytest.approx([1, np.e])


def test_a_cull_sets_the_extremes_of_its_cycle():
    cull = [{"flow": "I -> S", "share": 0.3, "phase": 0.5}]
    model = sir(compartments=["S", "I"], max_age=1, period=1, flows={"S -> I": "4*sick"}, pulses=cull)
    result = solved(fe.periodic, model, POINT, dt=0.05)
    assert result.prevalence_min / result.prevalence_max == pytest.approx(0.7, rel=4e-3)


def test_infected_births_count_in_the_series_of_incidence():
    model = sir(births={"S": 1, "I": "3*sick"}, flows={"I -> R": 2})
    series = solved(fe.evolve, model, POINT, 0.1, dt=0.25, end_time=0.5).series
    assert series["incidence"] == pytest.approx(3 * series["I"])


def test_an_orbit_that_repeats_sooner_is_said_to():
    result = solved(fe.periodic, foxes(mortality=0.5), POINT, dt=0.25, cycles=2)
    assert any("repeats after 1 period" in each for each in result.warnings) and len(result.series["time"]) == 8


def test_the_disease_dies_out_behind_a_wall_and_lasts_before_it():
    space = fe.Space(fe.mesh.interval(2, 0.25), barriers=[{"line": 1.1, "permeability": 0}])
    result = solved(fe.steady, sir(flows={"S -> I": "sick*(8 if x < 1.1 else 2.4)", "I -> R": 2}), space, dt=0.25)
    alone = solved(fe.steady, sir(), POINT, dt=0.25)
    assert result.fields["prevalence"][:5] == pytest.approx(alone.prevalence, rel=5e-3)
    assert result.fields["prevalence"][5:].max() < 1e-7 * alone.prevalence


def test_a_patch_that_an_earlier_result_left_empty_is_not_missed():
    def patches(second):
        return sir(flows={"S -> I": f"(1 + 6*(x < 2) + {second}*(x > 17))*sick", "I -> R": 2}, diffusion=0.02)

    space = line(20, 0.5)
    one = solved(fe.steady, patches(0), space, dt=0.25)
    warm, cold = (solved(fe.steady, patches(2), space, dt=0.25, guess=guess) for guess in (one, None))
    assert warm.prevalence == pytest.approx(cold.prevalence, rel=1e-6) and warm.prevalence > 1.3 * one.prevalence


def test_just_above_the_threshold_prevalence_grows_in_proportion():
    def state(beta):
        return solved(
            fe.steady, sir(flows={"S -> I": f"{beta}*(1 + 0.05*cos(x))*sick", "I -> R": 2}), line(9, 0.5), dt=0.05
        )

    unit = 1 / state(1).r0
    assert state(1.01 * unit).prevalence / state(1.005 * unit).prevalence == pytest.approx(2, rel=0.1)


def test_a_disease_that_kills_is_found_though_a_heavy_start_leaves_no_hosts():
    """At the state, each case causes one more: the susceptible are at the density that makes it so."""
    model = sir(
        compartments=["S", "E", "I"],
        infected=["E", "I"],
        max_age=24,
        mortality=0.5,
        births="1.5*all/(1 + all)",
        sums={"all": {"of": "hosts"}, "sick": {"of": "I"}},
        flows={"S -> E": "80*sick", "E -> I": 13, "I -> death": 73},
    )
    result = solved(fe.steady, model, POINT, dt=0.25)
    assert result.population * result.shares["S"] == pytest.approx(73.5 * 13.5 / (80 * 13), rel=1e-3)


def test_a_disease_that_wipes_out_its_hosts_has_no_figures():
    sums, flows = {"sick": {"of": "I"}, "all": {"of": "hosts"}}, {"S -> I": "8*sick/all", "I -> death": 2}
    result = fe.steady(sir(sums=sums, flows=flows, births="0.7*all/(1 + all)"), POINT, dt=0.25)
    assert result.status == "not-converged" and result.prevalence is None and "wipe out" in " ".join(result.warnings)


@pytest.fixture(scope="module")
def cycle():
    return solved(fe.periodic, foxes(), STRIP, dt=1 / 24, age_step=1 / 8, age_bands=[0, 0.3, 1])


def test_a_run_from_a_periodic_state_repeats_it(cycle):
    run = solved(fe.evolve, foxes(), STRIP, cycle, dt=1 / 24, age_step=1 / 8, end_time=2)
    for name in ("hosts", "I", "incidence"):
        assert run.series[name][0] == pytest.approx(cycle.series[name][0])
        assert run.series[name][24:48] == pytest.approx(cycle.series[name], rel=0.01)
    again = solved(fe.periodic, foxes(), STRIP, dt=1 / 24, age_step=1 / 8, guess=run)
    assert again.prevalence == pytest.approx(cycle.prevalence, rel=1e-6)


def test_an_earlier_result_shortens_the_search(cycle):
    again = solved(fe.periodic, foxes(), STRIP, dt=1 / 24, age_step=1 / 8, guess=cycle)
    assert again.sweeps <= 3 < cycle.sweeps and again.prevalence == pytest.approx(cycle.prevalence, rel=1e-7)


def test_figures_series_fields_and_state_tell_one_story(cycle):
    series, state, fields = cycle.series, cycle.state, cycle.fields
    for figure, column in (("prevalence", "prevalence"), ("population", "hosts"), ("incidence", "incidence")):
        assert cycle.summary[figure] == pytest.approx(series[column].mean(), rel=3e-3)
    assert [cycle.prevalence_min, cycle.prevalence_max] == pytest.approx(
        [series["prevalence"].min(), series["prevalence"].max()], rel=0.01
    )
    for name in ("S", "hosts", "infected", "incidence"):
        assert state[name] @ state["mass"] @ state["age_weights"] == pytest.approx(series[name])
        assert sum(fields[f"{name}_age_{band}"] for band in ("0_to_0.3", "0.3_to_1", "1_to_3")) == pytest.approx(
            fields[name]
        )
    assert fields["hosts_age_1_to_3"] == pytest.approx(state["hosts"][0, 8:].sum(axis=0) / 8)
    ages = cycle.tables["ages"]
    assert np.average(ages["age"], weights=ages["incidence"]) == pytest.approx(cycle.mean_age_at_infection, rel=0.01)


def test_one_place_stands_for_a_map_only_where_that_is_exact():
    """Infection by density differs from place to place; by share it does not."""
    for force, is_even in (("3*sick", False), ("8*sick/all", True)):
        shared = {"density": "1 + 3*x", "sums": {"sick": {"of": "I"}, "all": {"of": "hosts"}}}
        plain, marked = (
            solved(fe.steady, sir(**shared, flows={"S -> I": force + mark, "I -> R": 2}), STRIP, dt=0.05)
            for mark in ("", "*(1 + 1e-12*x)")
        )
        assert plain.fields["I"] == pytest.approx(marked.fields["I"], rel=1e-3)
        assert (np.ptp(plain.fields["prevalence"]) < 1e-12) == is_even


def test_a_run_is_resumed_as_if_it_had_not_stopped():
    model = foxes(
        pulses=[{"flow": "S -> R", "share": 0.5, "age": 0.4}, {"flow": "I -> death", "share": 0.5, "time": 0.9}]
    )
    options = {"dt": 0.05, "age_step": 0.25, "pictures": False}
    solved(fe.evolve, model, STRIP, "0.1*(x < 0.6)", end_time=0.65, out="run", **options)
    resumed = solved(
        fe.evolve, model, STRIP, "0.1*(x < 0.6)", end_time=1.5, out="run", resume=True, age_grid=True, **options
    )
    whole = solved(fe.evolve, model, STRIP, "0.1*(x < 0.6)", end_time=1.5, **options)
    assert np.array_equal(fe.load("run").state["I"], whole.state["I"])
    assert np.array_equal(resumed.fields["arrival_time"], whole.fields["arrival_time"], equal_nan=True)


def test_a_search_that_is_cut_short_says_so():
    result = fe.steady(
        sir(flows=SIR["flows"] | {"S -> I": "(4 + 4*x)*sick"}), STRIP, dt=0.25, max_sweeps=2, estimate_error=False
    )
    assert result.status == "not-converged" and any("did not converge" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("task", "model", "options", "message"),
    [
        (fe.steady, foxes(), {}, "follows time, so there is no steady state"),
        (fe.periodic, foxes(period=None), {}, "period: is missing"),
        (fe.periodic, foxes(), {"dt": 0.1, "age_step": 0.25}, "dt: 0.1 does not divide age_step"),
        (fe.steady, sir(), {"age_step": 0.3}, "age_step: does not divide max_age"),
        (fe.evolve, sir(), {"initial": {"I": 0.7, "R": 0.7}, "dt": 1, "end_time": 1}, "add up to 1.4"),
        (fe.evolve, sir(), {"initial": {"E": 0.1}, "dt": 1, "end_time": 1}, "initial.E: unknown key"),
    ],
)
def test_refusals(task, model, options, message):
    with pytest.raises(fe.InputError, match=message):
        task(model, line(1, 1), **options)


@pytest.mark.parametrize(("max_age", "is_hidden"), [(10, False), (40, True)])
def test_a_multiplier_that_round_off_hides_is_said_to_be_only_a_bound(max_age, is_hidden):
    """Without age, a disturbance of this state fades at the rate 1."""
    model = sir(compartments=["S", "I"], max_age=max_age, mortality=0, flows={"S -> I": "2*sick", "I -> S": 1})
    result = solved(fe.steady, model, POINT, dt=0.25, stability=True)
    assert result.stable and any("only known to be below about 0.71" in each for each in result.warnings) == is_hidden
    assert is_hidden or result.floquet_multiplier == pytest.approx(np.exp(-1), rel=0.2)
