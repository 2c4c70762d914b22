"""Where a run of hosts without age starts, and what is said of it."""

import numpy as np
import pytest
from flow_models import POINT, STRIP, solved
from helpers import line

import fem_epi as fe

SIR = {"S -> I": "0.3*I/hosts", "I -> R": 0.1}
ROLLOUT = SIR | {"S -> V": 0.005}
WANING = ROLLOUT | {"V -> S": 0.001}


def hosts(flows, **others):
    return fe.Compartments(compartments=list("SIRV"), infected=["I"], flows=flows, **{"diffusion": 1} | others)


def begun(model, space=POINT, **initial):
    return solved(fe.evolve, model, space, {"I": 0.001} | initial, end_time=1, dt=0.5)


def notes_on_start(result):
    return [note for note in result.warnings if "initial.start" in note]


def test_a_vaccination_that_begins_with_the_outbreak_does_not_erase_it():
    result = fe.evolve(hosts(ROLLOUT), POINT, 0.001, end_time=200)
    assert result.cases == pytest.approx(0.740761, rel=1e-3) and not notes_on_start(result)
    assert (result.r0, result.growth_rate) == pytest.approx((3, 0.2))


@pytest.mark.parametrize(
    ("model", "r0"),
    [
        (hosts(SIR, period=7, pulses=[{"flow": "S -> V", "share": 0.05, "phase": 3}]), 3),
        (hosts(SIR | {"S -> V": "0.05*(x < 0.6)"}), 3),
        (hosts(SIR | {"S -> V": "0.05*(t < 30)"}), 3),
        (hosts(SIR | {"S -> death": 0.01}), 3),
        (hosts(SIR, mortality=0.05, births=0), 2),
        (hosts(ROLLOUT | {"S -> I": "0.003*I*(1 + cos(2*pi*t/5))"}, period=5, population=200), 3),
    ],
    ids=["pulses", "belt", "campaign", "cull", "deaths", "season"],
)
@pytest.mark.parametrize("boundary", ["no-flux", "dirichlet"])
def test_where_nobody_is_born_or_left_to_infect_all_start_susceptible(model, r0, boundary):
    result = begun(model, line(2, 0.25, boundary))
    assert result.series["S"][0] == pytest.approx(0.999 * result.series["hosts"][0]) and result.series["S"][0] > 1
    assert result.r0 == pytest.approx(r0, rel=1e-6) and not notes_on_start(result)


def test_a_settled_start_is_noted_and_can_be_changed():
    settled, fresh = begun(hosts(WANING)), begun(hosts(WANING), start="susceptible")
    assert (settled.series["V"][0], settled.r0) == pytest.approx((0.999 * 5 / 6, 0.5), rel=1e-6)
    assert notes_on_start(settled)[0].startswith("83.2 % of the hosts start outside S, in V")
    assert (fresh.series["V"][0], fresh.r0) == pytest.approx((0, 3)) and not notes_on_start(fresh)
    assert begun(hosts(ROLLOUT), start="settled").series["S"][0] < 1e-6


def test_hosts_that_were_put_there_or_are_few_are_not_noted():
    assert not notes_on_start(begun(hosts(SIR), V=0.4))
    assert not notes_on_start(begun(hosts(ROLLOUT | {"V -> S": 1})))


def test_a_belt_that_nobody_crosses_leaves_some_to_infect():
    result = begun(hosts(SIR | {"S -> V": "0.05*(x < 0.625)"}, diffusion={"I": 1, "default": 0}), STRIP)
    assert result.series["V"][0] == pytest.approx(0.999 * 0.625, rel=1e-5) and notes_on_start(result)


@pytest.mark.parametrize(
    ("changes", "density", "r0"),
    [
        ({"mortality": 0.05, "flows": SIR | {"S -> death": 0.1, "S -> V": 0.2}}, 1, 2),
        ({"mortality": {"V": 1, "default": 0.05}, "births": 0.2}, 4, 2),
        ({"mortality": 0.05, "births": {"S": 0.05, "V": 0.15}, "flows": SIR}, 4, 2),
        ({"births": "0.6*hosts", "mortality": 0.05, "flows": ROLLOUT | {"S -> death": "0.11*hosts"}}, 5, 2),
    ],
)
def test_the_susceptible_are_as_many_as_demography_gives(changes, density, r0):
    result = begun(hosts(**{"flows": ROLLOUT} | changes), start="susceptible")
    assert (result.series["S"][0], result.r0) == pytest.approx((0.999 * density, r0), rel=1e-6)


@pytest.mark.parametrize("task", [fe.threshold, fe.steady, fe.sensitivity])
def test_the_other_tasks_say_that_the_vaccination_has_acted_for_ever(task):
    flows = WANING | {"S -> I": "beta*I/hosts"}
    result = task(hosts(flows, data={"beta": 0.3}), POINT, estimate_error=False)
    assert result.r0 == pytest.approx(0.5) and "S -> V has acted for ever" in notes_on_start(result)[0]
    assert not notes_on_start(task(hosts(flows, data={"beta": 0.3}, mortality=0.01), POINT, estimate_error=False))


def test_an_unknown_start_is_refused_and_a_compartment_may_have_that_name():
    with pytest.raises(fe.InputError, match=r"initial\.start.*susceptible"):
        begun(hosts(SIR), start="suceptible")
    model = fe.Compartments(compartments=["S", "I", "start"], infected=["I"], diffusion=1, flows={"S -> I": "I"})
    np.testing.assert_allclose(begun(model, start=0.25).series["start"], 0.25)


def test_hosts_that_die_out_have_a_threshold_without_a_mesh_and_no_settled_start():
    dying = hosts(SIR, mortality=0.05, births=0)
    assert fe.threshold(dying).r0 == pytest.approx(0, abs=1e-6)
    with pytest.raises(fe.InputError, match=r"die out.*initial\.start"):
        begun(dying, start="settled")
