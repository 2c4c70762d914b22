"""A campaign or a peak that falls between the steps has its whole effect, in every model."""

import numpy as np
import pytest
from helpers import SIR, line, sis

import fem_epi as fe

PLACE = line(1, 0.5)
# Each has the integral 0.7 in every period, or once.
SHORT = ["0.7*365/2*(0.33 <= {t} < 0.33 + 2/365)", "0.7/(0.002*sqrt(pi))*exp(-(({t} - 0.333)/0.002)^2)"]
ONCE, YEARLY = ([each.format(t=time) for each in SHORT] for time in ("t", "t % 1"))
QUICK = {"estimate_error": False}


@pytest.mark.parametrize("cure", ONCE)
def test_a_treatment_in_age_sis(cure):
    model = sis(mortality=1, transmission=0, recovery=cure, vertical_transmission=1)
    run = fe.evolve(model, PLACE, 0.5, dt=0.05, scheme="second-order", end_time=1, **QUICK)
    assert run.prevalence == pytest.approx(0.5 * np.exp(-0.7), rel=2e-3)


@pytest.mark.parametrize("key", ["recovery", "fertility"])
def test_a_peak_in_age_counts_as_the_band_of_its_size_in_age_sis(key):
    band, peak = (sis(**{key: each.format(t="a")}, transmission=3) for each in SHORT)
    found = [fe.threshold(each, PLACE, dt=0.1, scheme="second-order", **QUICK).r0 for each in (band, peak)]
    assert found[0] == pytest.approx(found[1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rate", YEARLY)
def test_a_short_season_in_infection_age(rate):
    model = fe.InfectionAge(**SIR | {"transmission": f"1 + {rate}", "period": 1})
    assert fe.threshold(model).r0 == pytest.approx(1.7, rel=1e-3)


@pytest.mark.parametrize("rate", SHORT)
def test_a_short_infectious_age(rate):
    model = fe.InfectionAge(**SIR | {"transmission": rate.format(t="a"), "max_age": 50})
    assert fe.threshold(model).r0 == pytest.approx(0.7 * np.exp(-0.333), rel=1e-3)


def closed(flows, **more):
    return fe.Compartments(compartments=["S", "I", "V"], infected=["I"], diffusion=1, flows=flows, **more)


@pytest.mark.parametrize("dose", ONCE)
def test_a_vaccination_without_age(dose):
    model = closed({"S -> I": "0*I", "I -> S": 1, "S -> V": dose})
    run = fe.evolve(model, PLACE, {"I": 1e-9}, dt=0.25, end_time=1, **QUICK)
    assert run.shares["V"] == pytest.approx(-np.expm1(-0.7), rel=1e-3)


@pytest.mark.parametrize("rate", YEARLY)
def test_a_short_season_without_age(rate):
    found = fe.threshold(closed({"S -> I": f"(1 + {rate})*I"}, period=1, mortality=1), PLACE, dt=0.05, **QUICK)
    assert found.r0 == pytest.approx(1.7, rel=1e-5)


def test_a_burst_of_transmission_with_age_sets_the_step_or_is_named():
    flows = {"S -> I": "(8 + 0.7*50*(0.3 < t % 1 < 0.32))*sick"}
    model = closed(flows, period=1, mortality=8, max_age=2, sums={"sick": {"of": "I"}})
    chosen, given = (fe.threshold(model, PLACE, **steps) for steps in ({}, {"dt": 0.1}))
    assert abs(chosen.r0 - 8.7 / 8) < 2 * chosen.step_error["r0"] < 3e-3
    assert [any("burst" in note for note in each.warnings) for each in (chosen, given)] == [False, True]


@pytest.mark.parametrize("age", [{}, {"max_age": 100}])
def test_a_peak_within_a_short_campaign_is_seen(age):
    flows = {"S -> I": "3*sick", "I -> V": 1, "S -> V": "150*(1.02 < t < 1.04)"}
    model, steps = closed(flows, sums={"sick": {"of": "I"}}, **age), {"age_step": 5} if age else {}
    coarse, fine = (fe.evolve(model, PLACE, 1e-6, dt=dt, end_time=2, **steps, **QUICK) for dt in (1 / 40, 1 / 200))
    # It grows at 3 S - 1, with S = exp(-150 s), until S is a third. Some infected reach the greatest age.
    rise = np.exp(2 / 150 - np.log(3) / 150)
    assert fine.prevalence_max == pytest.approx(
        1e-6 * np.exp(2.04 - 1.03 / age.get("max_age", np.inf)) * rise, rel=1e-3
    )
    assert coarse.prevalence_max / coarse.series["prevalence"][40] == pytest.approx(np.exp(0.04) * rise, rel=5e-4)
