"""Without a mesh, every task solves one well-mixed place."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import fem_epi as fe

pytestmark = pytest.mark.filterwarnings("ignore::fem_epi.ResultWarning")


def sir(beta="beta", **keys):
    keys = {"diffusion": 0, "mortality": 0.1, "population": 1000, "sums": {"sick": {"of": "I"}}} | keys
    flows = {"S -> I": f"{beta}*sick/1000", "I -> R": 1}
    return fe.Compartments(compartments=["S", "I", "R"], infected=["I"], flows=flows, data={"beta": 3.0}, **keys)


def test_the_endemic_state_has_its_closed_form():
    state = fe.steady(sir())
    assert state.r0 == pytest.approx(3 / 1.1)
    assert state.totals["S"] == pytest.approx(1000 / state.r0)
    assert state.totals["I"] == pytest.approx(1000 * 0.1 / 1.1 * (1 - 1 / state.r0))
    assert state.stable
    assert (state.mesh, state.fields, state.nodes, state.warnings) == (None, {}, None, [])


def test_an_outbreak_has_its_final_size_and_no_front():
    run = fe.evolve(sir(mortality=0), initial=1e-3, end_time=40)
    spared = brentq(lambda s: math.log(s / 0.999) + 3 * (1 - s), 1e-3, 1 / 3)
    assert run.shares["S"] == pytest.approx(spared, rel=1e-3)
    assert run.cases == pytest.approx(1000 * (0.999 - spared), rel=1e-3)
    assert run.r0 == pytest.approx(3)
    assert not {"minimal_speed", "raw_speed", "front_position"} & {*run.summary, *run.series}


@pytest.mark.parametrize("ages", [{}, {"max_age": 10}])
@pytest.mark.parametrize("task", ["steady", "periodic", "evolve", "sensitivity"])
def test_it_agrees_with_an_even_mesh(task, ages):
    seasons = {"beta": "beta*(1 + 0.5*cos(2*pi*t))", "period": 1} if task == "periodic" else {}
    options = {"initial": 0.01, "end_time": 3} if task == "evolve" else {}
    model, options = sir(diffusion=1, **ages, **seasons), options | {"dt": 0.125, "estimate_error": False}
    alone, even = (getattr(fe, task)(model, space, **options) for space in (None, fe.mesh.interval(1, 0.5)))
    key = "derivatives" if task == "sensitivity" else "shares"
    assert alone.summary[key] == pytest.approx(even.summary[key], rel=1e-5)


@pytest.mark.parametrize("ages", [{}, {"max_age": 10}])
def test_a_kernel_changes_nothing_and_movement_gets_a_note(ages):
    sums = {"sick": {"of": "I", "kernel": {"shape": "gaussian", "width": 1}}}
    state = fe.steady(sir(diffusion=2, sums=sums, **ages))
    assert state.prevalence == pytest.approx(fe.steady(sir(**ages)).prevalence, rel=1e-6)
    assert state.warnings == ["without a mesh this is one well-mixed place, so parameters.diffusion has no effect"]


def test_a_rate_that_varies_in_space_needs_a_mesh():
    with pytest.raises(fe.InputError, match="mesh: is missing, though .*S -> I.* varies in space"):
        fe.steady(sir("beta*x"))


@pytest.mark.parametrize("ages", [{}, {"max_age": 10}])
def test_a_run_is_saved_resumed_and_gone_on_from(tmp_path, ages):
    model, options = sir(**ages), {"dt": 0.125, "pictures": False}
    whole = fe.evolve(model, initial=0.01, end_time=4, **options)
    half = fe.evolve(model, initial=0.01, end_time=2, out=tmp_path, **options)
    assert fe.evolve(model, initial=half, end_time=2, **options).shares == pytest.approx(whole.shares, rel=1e-6)
    fe.evolve(model, initial=0.01, end_time=4, out=tmp_path, resume=True, **options)
    np.testing.assert_allclose(fe.load(tmp_path).series["I"], whole.series["I"], rtol=1e-9)
    with pytest.raises(fe.InputError, match="another mesh"):
        fe.steady(model, fe.mesh.interval(1, 0.5), guess=half)


def test_its_pictures_are_those_of_the_totals_and_the_ages(tmp_path):
    fe.evolve(sir(max_age=10), initial=0.01, end_time=2, dt=0.25, out=tmp_path)
    assert {each.stem for each in (tmp_path / "pictures").iterdir()} == {"totals", "ages", "shares"}


def test_studies_need_no_mesh():
    study = fe.converge(fe.evolve, sir(max_age=10), initial=0.01, end_time=2, dt=0.125)
    assert study.figures["prevalence"]["dt"]["order"] == pytest.approx(2, abs=0.3)
    table = fe.sweep(fe.steady, sir(), vary={"beta": [2.2, 3.3]})
    assert list(table["r0"]) == pytest.approx([2, 3])


def test_a_system_of_species_has_a_state_there():
    model = fe.ReactionDiffusion(
        diffusion={"u": 0}, reactions={"u": "2*u*(1 - u) - u"}, incidence={"u": "2*u*(1 - u)"}, infected="u"
    )
    state, run = fe.steady(model), fe.evolve(model, initial=0.1, end_time=2)
    assert (state.r0, state.totals["u"]) == pytest.approx((2, 0.5))
    assert run.totals["u"] == pytest.approx(0.5 / (1 + 4 * math.exp(-2)), rel=1e-3)


def test_a_fit_needs_no_mesh():
    survey = {"quantity": ["prevalence"], "value": [0.1 / 1.1 * (1 - 1.1 / 4)], "sd": [1e-3]}
    found = fe.fit(fe.steady, sir(), observations=survey, free=["beta"])
    assert found.estimates["beta"] == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("ages", [{}, {"max_age": 10}])
def test_a_model_that_says_nothing_of_movement_hears_nothing_of_waves(ages):
    assert "no wave" in fe.threshold(sir(**ages)).warnings[0]
    assert not fe.threshold(sir(diffusion=None, **ages)).warnings
