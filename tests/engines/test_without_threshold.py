"""Models with no infected, with imported cases or with no finite slope have a course and a state, and no `r0`."""

import math

import pytest

import fem_epi as fe

pytestmark = pytest.mark.filterwarnings("ignore::fem_epi.ResultWarning")
SPACES = pytest.mark.parametrize("space", [None, fe.mesh.interval(1, 0.25)], ids=["one place", "mesh"])


def sis(force, **keys):
    keys = {"flows": {"S -> I": force, "I -> S": 1}, "sums": {"sick": {"of": "I"}}} | keys
    return fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=0.1, **keys)


def catalytic(force=0.05, **keys):
    return fe.Compartments(compartments=["S", "R"], infected=[], diffusion=0.1, flows={"S -> R": force}, **keys)


def has_no_r0(result, cause):
    return result.status == "done" and result.r0 is None and sum(cause in each for each in result.warnings) == 1


@SPACES
@pytest.mark.parametrize("beta", [0.5, 2])
def test_imported_cases_give_the_root_of_a_quadratic(space, beta):
    state = fe.steady(sis(f"{beta}*I + 0.01"), space)
    half = (beta - 1.01) / 2
    assert state.prevalence == pytest.approx((half + math.sqrt(half**2 + 0.01 * beta)) / beta, rel=1e-7)
    assert (state.population, state.incidence) == pytest.approx((1, state.prevalence))
    assert state.endemic
    assert state.stable
    assert has_no_r0(state, "S -> I infects hosts where nobody is infected")


@SPACES
def test_a_square_root_has_an_endemic_state_however_weak(space):
    state = fe.steady(sis("0.5*I^0.5"), space)
    assert state.prevalence == pytest.approx((math.sqrt(2) - 1) ** 2, rel=1e-7)
    assert has_no_r0(state, "no finite slope")


@SPACES
@pytest.mark.parametrize("force", ["0.5*sick + 0.01", "2*sick + 0.01", "0.5*sick^0.5"])
@pytest.mark.parametrize("ages", [{}, {"max_age": 4}])
@pytest.mark.parametrize("season", ["", "*(1 + 0.5*cos(2*pi*t))"])
@pytest.mark.slow
def test_a_run_ends_in_the_state(space, force, ages, season):
    model, steps = sis(f"({force}){season}", period=1, **ages), {"dt": 0.0625, "estimate_error": False}
    state = fe.periodic(model, space, **steps)
    run = fe.evolve(model, space, {"I": 0.01} if "^" in force else None, end_time=25, **steps)
    assert run.prevalence == pytest.approx(state.series["prevalence"][0], rel=5e-3)
    assert has_no_r0(state, "no threshold")
    assert has_no_r0(run, "no threshold")


@pytest.mark.parametrize("ages", [{}, {"max_age": 50}])
def test_a_run_starts_before_the_first_import(ages):
    run = fe.evolve(sis(0.25, sums={}, **ages), end_time=0.5)
    assert run.series["S"][0] == pytest.approx(1, rel=1e-6)
    assert run.prevalence == pytest.approx(0.2 * (1 - math.exp(-1.25 * 0.5)), rel=0.01 if ages else 1e-3)


def test_a_constant_force_with_age_needs_no_sum():
    state = fe.steady(sis(0.25, sums={}, max_age=10))
    assert state.prevalence == pytest.approx(0.2 * (1 - (1 - math.exp(-12.5)) / 12.5), rel=1e-3)
    assert state.endemic


def test_the_faintest_imports_keep_up_their_cases():
    assert fe.steady(sis("0.5*I + 1e-12")).prevalence == pytest.approx(2e-12, rel=1e-6, abs=0)


def test_cases_that_come_in_on_one_day_are_found():
    run = fe.evolve(sis("2*(t > 100)*(t < 100.5)", sums={}), end_time=365, dt=0.25)
    assert run.prevalence_max == pytest.approx(2 / 3 * (1 - math.exp(-1.5)), rel=1e-3)


def test_imports_use_up_hosts_that_are_not_renewed():
    model = fe.Compartments(compartments=["S", "I", "R"], infected=["I"], flows={"S -> I": "I + 0.01", "I -> R": 2})
    state = fe.steady(model)
    assert state.shares == pytest.approx({"S": 0, "I": 0, "R": 1}, abs=1e-6)
    assert not state.endemic


def test_cases_that_come_in_at_one_port_are_found_and_have_a_front():
    run = fe.evolve(sis("3*I + 0.1*(x < 0.01)", sums={}), fe.mesh.interval(10, 0.02), end_time=6, dt=0.1)
    assert has_no_r0(run, "nobody is infected")
    assert 0 < run.fields["arrival_time"][0] < run.fields["arrival_time"][50]


@SPACES
def test_the_catalytic_model(space):
    state = fe.steady(catalytic(max_age=90), space)
    assert state.shares["S"] == pytest.approx((1 - math.exp(-4.5)) / 4.5, rel=1e-3)
    assert (state.endemic, state.prevalence) == (False, 0)
    assert has_no_r0(state, "parameters.infected is empty")
    state = fe.steady(catalytic(mortality=0.2), space)
    assert (state.shares["S"], state.attraction_rate) == pytest.approx((0.8, 0.2), rel=1e-5)


@SPACES
@pytest.mark.parametrize("ages", [{}, {"max_age": 1000}])
@pytest.mark.slow
def test_a_population_without_disease_has_a_course_and_a_cycle(space, ages):
    run = fe.evolve(catalytic(0.5, **ages), space, {"start": "susceptible"}, end_time=2)
    assert run.shares["S"] == pytest.approx(math.exp(-1), rel=5e-3)
    assert has_no_r0(run, "is empty")
    seasonal = catalytic("0.5 + 0.1*cos(2*pi*t)", mortality=0.5, period=1, **dict.fromkeys(ages, 20))
    assert fe.periodic(seasonal, space).shares["S"] == pytest.approx(0.5, rel=2e-3)


@pytest.mark.parametrize("task", [fe.threshold, fe.sensitivity, fe.profile])
@pytest.mark.parametrize("force", ["c*I + 0.01", "c*I^0.5", lambda I: I**0.9])  # noqa: E741
def test_the_tasks_of_a_threshold_name_those_that_work(task, force):
    with pytest.raises(fe.InputError, match='S -> I: .*so there is no threshold; the tasks "evolve", "steady"'):
        task(sis(force, data={"c": 2}))


def test_r0_has_no_derivative_by_imports_that_are_off():
    found = fe.sensitivity(sis("c*I + imports", data={"c": 2, "imports": 0}))
    assert found.derivatives == {"c": pytest.approx(1), "imports": None}
