"""Gamma stays without age, against their distribution and its Laplace transform."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import gamma

import fem_epi as fe

LINE, ROUGH = fe.mesh.interval(1, size=0.5), {"estimate_error": False}


def seir(latent, infectious=0.25, **changes):
    flows = {"S -> E": "I/hosts", "E -> I": latent, "I -> R": infectious}
    keys = {"compartments": ["S", "E", "I", "R"], "infected": ["E", "I"], "diffusion": 0.2, "flows": flows}
    return fe.Compartments(**keys | changes)


def test_growth_and_speed_solve_the_equation_of_the_laplace_transforms():
    def growth(k):
        def excess(rate):
            latent, infectious = rate - 0.2 * k**2, rate - k**2
            return (1 + 2 * latent / 3) ** -3 * (1 - (1 + 3 * infectious / 4) ** -4) / infectious - 1

        return brentq(excess, max(k**2 - 1.3, 0.01), 9)

    model = seir({"mean": 2, "shape": 3}, {"mean": 3, "sd": 1.5}, diffusion={"I": 1, "default": 0.2})
    result, speed = fe.threshold(model), minimize_scalar(lambda k: growth(k) / k, bounds=(0.2, 1.2)).fun
    assert (result.r0, result.growth_rate, result.minimal_speed) == pytest.approx((3, growth(0), speed), rel=1e-6)
    assert result.species == ["S", "E", "I", "R"] and result.tracked == "E" and len(result.equilibrium) == 4
    fields = fe.threshold(model, LINE, **ROUGH).fields
    assert list(fields) == ["S", "R", "leading_mode", "leading_mode_E", "leading_mode_I"]
    assert fields["leading_mode_E"] + fields["leading_mode_I"] == pytest.approx(1)


def test_hosts_enter_at_the_beginning_and_a_pulse_takes_from_all_stages():
    pulses = [{"flow": "E -> R", "share": 0.5, "time": 1}, {"flow": "S -> E", "share": 0.25, "time": 2}]
    model = seir(None, flows={"E -> I": {"mean": "2 + x", "shape": 5}}, pulses=pulses, diffusion=0)
    run = fe.evolve(model, LINE, {"E": 0.2}, end_time=4, dt=0.05, **ROUGH)
    staying = gamma(5, scale=(2 + LINE.points[:, 0]) / 5).sf
    assert run.fields["E"] == pytest.approx(0.1 * staying(4) + 0.2 * staying(2), rel=1e-4)
    assert run.fields["R"] == pytest.approx(0.1 * staying(1), rel=1e-4) and run.cases == pytest.approx(0.2)


def test_a_mean_that_follows_time_sets_the_pace_of_all_stages():
    model = seir(None, flows={"E -> I": {"mean": "3/(1 + t)", "shape": 4}})
    series = fe.evolve(model, None, {"E": 1}, end_time=3, dt=0.05, **ROUGH).series
    assert series["E"] == pytest.approx(gamma(4, scale=3 / 4).sf(series["time"] + series["time"] ** 2 / 2), abs=1e-4)


def test_extinction_is_judged_by_the_whole_compartment():
    model = seir(None, flows={"S -> E": "I", "I -> R": {"mean": 3, "shape": 8}})
    options = {"end_time": 1, "dt": 0.1, **ROUGH}
    free, held = (fe.evolve(model, None, {"I": 0.01}, **options, **more) for more in ({}, {"extinction": 0.009}))
    assert held.cases == pytest.approx(free.cases, rel=1e-9)


def test_a_run_does_not_start_from_the_stages_of_other_stays():
    stays, options = [{"mean": 1, "shape": 2}, {"mean": 1, "shape": 3}], {"end_time": 1, "dt": 0.5, **ROUGH}
    earlier = fe.evolve(seir(*stays), LINE, {"E": 0.1}, **options)
    with pytest.raises(fe.InputError, match="stays of other shapes"):
        fe.evolve(seir(*stays[::-1]), LINE, earlier, **options)


def test_a_wave_and_a_front_know_only_the_compartment():
    model = seir({"mean": 1, "shape": 3})
    wave = fe.profile(model)
    table = wave.tables["profile"]
    assert list(table) == ["z", "S", "E", "I", "R"] and len(wave.behind) == 4
    assert sum(table[name] for name in "SEIR") == pytest.approx(1, rel=1e-4)
    assert wave.infected_peak == pytest.approx(table["E"].max(), rel=1e-3)
    run = fe.evolve(model, fe.mesh.interval(50, size=0.2), {"E": "0.1*(x < 1)"}, end_time=60, dt=0.2, **ROUGH)
    assert run.measured_speed == pytest.approx(wave.speed, rel=0.02) and "_stage" not in str([run.fields, run.summary])
    assert np.isfinite(run.fields["arrival_time"][20:100]).all()
