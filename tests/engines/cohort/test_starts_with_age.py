"""Where a run of hosts with age starts."""

import numpy as np
import pytest
from flow_models import POINT, SIR, sir, solved

import fem_epi as fe

DOSE = [{"flow": "S -> R", "share": 0.8, "age": 1.03}]


def begun(model, end_time=0.1, **initial):
    return solved(fe.evolve, model, POINT, {"I": 0} | initial, end_time=end_time, dt=0.05)


def is_noted(result):
    return any("initial.start" in note for note in result.warnings)


def test_a_settled_start_is_noted():
    result = begun(sir(pulses=DOSE))
    vaccinated = 0.8 * (np.exp(-0.3 * 1.03) - np.exp(-1.2)) / (1 - np.exp(-1.2))
    assert result.series["R"][0] == pytest.approx(vaccinated, rel=1e-3) and is_noted(result)
    assert not is_noted(begun(sir(), R=0.5))


def test_a_dose_reaches_only_those_who_come_of_age_after_a_susceptible_start():
    result = begun(sir(pulses=DOSE), end_time=1, start="susceptible")
    reaching = 0.3 * np.exp(-0.3 * 1.03) / (1 - np.exp(-1.2))
    assert result.series["R"][0] == 0 and not is_noted(result)
    assert result.series["R"][-1] == pytest.approx(0.8 * reaching * (1 - np.exp(-0.3)) / 0.3, rel=2e-3)


@pytest.mark.parametrize("births", [None, 2, {"S": 0.5, "R": 1.5}])
def test_the_ages_of_a_susceptible_start_know_nothing_of_a_cull(births):
    result = begun(sir(flows=SIR["flows"] | {"S -> death": 1}, births=births), start="susceptible")
    hosts = 1 if births is None else 2 * (1 - np.exp(-1.2)) / 0.3
    assert result.series["S"][0] == result.series["hosts"][0] == pytest.approx(hosts, rel=1e-3)


def test_where_nobody_is_born_all_start_susceptible():
    result = begun(sir(flows=SIR["flows"] | {"S -> R": 1}, births=0))
    assert result.series["S"][0] == result.series["hosts"][0] == pytest.approx(1, rel=1e-3) and not is_noted(result)


def test_a_guess_does_not_hide_a_far_patch_that_has_come_to_lead():
    def towns(far):
        flow = f"60*(1 + 0.3*exp(-(x - 2)^2) + {far}*exp(-(x - 17)^2))*sick/everyone"
        sums = {"sick": {"of": "I"}, "everyone": {"of": "hosts"}}
        return sir(max_age=1, sums=sums, flows={"S -> I": flow, "I -> S": 30}, diffusion=0.05)

    space, options = fe.Space(fe.mesh.interval(20, 1)), {"dt": 0.25, "estimate_error": False, "stability": False}
    earlier, afresh = (fe.steady(towns(far), space, **options) for far in (0.1, 0.4))
    assert afresh.r0 > 1.05 * earlier.r0
    assert fe.steady(towns(0.4), space, guess=earlier, **options).r0 == pytest.approx(afresh.r0, rel=1e-4)
