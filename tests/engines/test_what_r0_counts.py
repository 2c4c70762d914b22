"""`new_infections`, `resident` and `local_r0`, against closed forms."""

import math

import numpy as np
import pytest

import fem_epi as fe

pytestmark = pytest.mark.filterwarnings("ignore::fem_epi.ResultWarning")
LINE = fe.mesh.interval(1, 0.25)
SPACES = pytest.mark.parametrize("space", [None, LINE], ids=["one place", "mesh"])
AGES = pytest.mark.parametrize("ages", [{}, {"max_age": 5}], ids=["ageless", "age"])
SEASON = "*(1 + 0.5*cos(2*pi*t))"
STEPS = {"dt": 0.125, "estimate_error": False}


def malaria(bites="bite", **keys):
    """Macdonald's number is m a² b c / (r g), which is 9."""
    return fe.Compartments(
        compartments=["S", "I"],
        infected=["I", "V"],
        diffusion=0.1,
        populations={"mosquitoes": {"compartments": ["U", "V"], "density": 4, "mortality": 2}},
        sums={"sick": {"of": "I"}},
        flows={"S -> I": f"{bites}*0.5*V", "U -> V": f"{bites}*sick", "I -> S": 1},
        data={"bite": 3.0},
        **keys,
    )


def cholera(direct="direct", **keys):
    """Each case causes `direct` others at once, and 3*0.4/1.5 by the water."""
    return fe.Compartments(
        compartments=["S", "I"],
        infected=["I", "W"],
        diffusion=0.1,
        populations={"water": {"compartments": ["W"], "mortality": 1.5, "births": "3*sick"}},
        sums={"sick": {"of": "I"}},
        flows={"S -> I": f"{direct}*sick + 0.4*W", "I -> S": 1},
        data={"direct": 0.6},
        **keys,
    )


def two_groups(own, **keys):
    """Its next-generation matrix is [[1.5, 0.4], [1, own]]."""
    return fe.Compartments(
        compartments=["S", "I"],
        infected=["I", "J"],
        diffusion=0.1,
        populations={"badgers": {"compartments": ["B", "J"]}},
        sums={"sick": {"of": "I"}},
        flows={"S -> I": "1.5*sick + 0.4*J", "B -> J": "sick + own*J", "I -> S": 1, "J -> B": 1},
        data={"own": own},
        **keys,
    )


def strains(first="beta", second="rival", takeover=0, **keys):
    return fe.Compartments(
        compartments=["S", "I", "J"],
        infected=["I", "J"],
        diffusion=0.1,
        sums={"old": {"of": "I"}, "new": {"of": "J"}},
        flows={"S -> I": f"{first}*old", "S -> J": f"{second}*new", "I -> S": 1, "J -> S": 1}
        | ({"I -> J": f"{takeover}*{second}*new"} if takeover else {}),
        **{"data": {"beta": 4.0, "rival": 3.0}} | keys,
    )


def says(result, words):
    return any(words in each for each in result.warnings)


@SPACES
@pytest.mark.parametrize("task", [fe.threshold, fe.steady])
def test_macdonalds_number(task, space):
    by_step, by_cycle = task(malaria(), space), task(malaria(new_infections=["S->I"]), space)
    assert (by_step.r0, by_cycle.r0) == pytest.approx((3, 9))
    assert by_cycle.growth_rate == pytest.approx(by_step.growth_rate)
    assert says(by_step, "r0 is for one step, so 1 - 1/r0 is no coverage")
    assert says(by_step, 'give new_infections = ["S -> I"]')
    assert not says(by_cycle, "one step")


@AGES
def test_counting_changes_r0_alone(ages):
    options = STEPS | {"initial": 0.01, "end_time": 1}
    every, some = (malaria(new_infections=each, **ages) for each in (None, "U -> V"))
    runs = [fe.evolve(each, **options) for each in (every, some)]
    states = [fe.steady(each, **STEPS) for each in (every, some)]
    assert (runs[0].cases, runs[0].populations) == (runs[1].cases, runs[1].populations)
    assert (states[0].incidence, states[0].populations) == (states[1].incidence, states[1].populations)
    assert states[1].r0 == pytest.approx(states[0].r0 ** 2, rel=1e-6)
    assert ages or runs[1].r0 == pytest.approx(9)


@pytest.mark.parametrize(("space", "ages"), [(None, {}), (LINE, {}), (LINE, {"max_age": 5})])
@pytest.mark.slow
def test_a_season_keeps_the_square(space, ages):
    every, some = (malaria("bite" + SEASON, period=1, new_infections=each, **ages) for each in (None, "S -> I"))
    steps = STEPS | {"dt": 1 / 32}
    assert fe.threshold(some, space, **steps).r0 == pytest.approx(fe.threshold(every, space, **steps).r0 ** 2, rel=1e-4)


@SPACES
def test_births_may_count_or_not(space):
    def r0(counted):
        return fe.threshold(cholera(new_infections=counted), space).r0

    assert r0(["S -> I"]) == pytest.approx(0.6 + 0.8)
    assert r0(["births of W"]) == pytest.approx(0.8 / (1 - 0.6))
    assert r0(None) == r0(["S -> I", "births of W"]) == pytest.approx(0.3 + math.sqrt(0.09 + 0.8))


@SPACES
def test_the_type_reproduction_number(space):
    found = fe.sensitivity(two_groups(0.5, new_infections="S -> I"), space)
    assert (found.r0, found.derivatives["own"]) == pytest.approx((1.5 + 0.4 / 0.5, 0.4 / 0.25), rel=1e-5)


@AGES
@SPACES
@pytest.mark.parametrize("task", [fe.threshold, fe.steady, fe.sensitivity])
@pytest.mark.slow
def test_a_reservoir_that_lasts_by_itself_has_no_type_number(task, space, ages):
    found = task(two_groups(1.2, new_infections="S -> I", **ages), space, **STEPS)
    assert (found.status, found.r0) == ("done", None)
    assert says(found, "last without the new infections that are counted")


def test_any_step_of_the_cycle_may_be_the_one_that_counts():
    flows = {"S -> E": "3*I", "E -> I": 1, "I -> S": 1}
    model = fe.Compartments(compartments=["S", "E", "I"], infected=["E", "I"], mortality=0.5, flows=flows)
    assert fe.threshold(model.replace(new_infections="E -> I")).r0 == pytest.approx(3 / 1.5**2)


def test_hosts_that_infect_hosts_need_no_note():
    flows = {"S -> I": "3*I", "R -> I": "I", "I -> R": 1}
    model = fe.Compartments(compartments=["S", "I", "R"], infected=["I"], mortality=0.1, flows=flows)
    assert not says(fe.threshold(model), "one step")
    assert not says(fe.threshold(strains()), "one step")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"new_infections": ["S -> K"]}, "new_infections: 'K' is not a compartment"),
        ({"new_infections": ["J -> I"]}, "new_infections: 'J -> I' is not among the flows or births"),
        ({"new_infections": ["births of I"]}, "not among the flows or births"),
        ({"new_infections": ["I -> S"]}, "leads into no infected compartment.*S -> I, S -> J"),
        ({"new_infections": []}, "new_infections: must be a list"),
        ({"new_infections": "S -> I", "resident": "I"}, "that is not resident; choose from S -> J"),
        ({"resident": "S"}, "resident: has 'S', which is not in `infected`"),
        ({"resident": ["I", "J"]}, "none is left to invade"),
    ],
)
def test_slips_are_refused(keys, words):
    with pytest.raises(fe.InputError, match=words):
        strains(**keys)


@SPACES
def test_a_newcomer_meets_the_susceptible_that_the_resident_leaves(space):
    found = fe.threshold(strains(resident="I"), space)
    assert (found.r0, found.growth_rate) == pytest.approx((0.75, -0.25))
    # Superinfection is a new infection.
    found = fe.threshold(strains(takeover=0.5, resident="I"), space)
    assert found.r0 == pytest.approx(3 * (0.25 + 0.5 * 0.75))
    assert space or found.minimal_speed == pytest.approx(2 * math.sqrt(0.1 * (found.r0 - 1)))


@AGES
@SPACES
@pytest.mark.parametrize("season", ["", SEASON])
@pytest.mark.slow
def test_strains_that_differ_only_in_a_factor_exclude_each_other(space, ages, season):
    model = strains("beta" + season, "rival" + season, period=1, resident="I", **ages)
    found = fe.sensitivity(model, space, **STEPS | {"dt": 1 / 32})
    assert found.r0 == pytest.approx(0.75, rel=1e-3)
    assert found.elasticities == pytest.approx({"beta": -1, "rival": 1}, abs=5e-3)


@AGES
def test_the_state_is_that_of_the_winner_and_names_the_loser(ages):
    state = fe.steady(strains(data={"beta": 3, "rival": 4}, resident="I", **ages), LINE, **STEPS)
    assert state.r0 == pytest.approx(4 / 3, rel=1e-5)
    assert state.shares["I"] == pytest.approx(0, abs=1e-7)
    assert state.prevalence == pytest.approx(state.shares["J"])
    assert says(state, "the strain of I is absent")


@AGES
def test_strains_that_can_invade_each_other_coexist(ages):
    model = strains(takeover=0.4, data={"beta": 8, "rival": 3}, **ages)
    assert all(fe.threshold(model.replace(resident=each), **STEPS).r0 > 1 for each in "IJ")
    state = fe.steady(model, **STEPS)
    assert min(state.shares.values()) > 0.01
    assert not says(state, "absent")


def test_a_resident_that_cannot_settle_is_named():
    found = fe.threshold(strains(data={"beta": 0.5, "rival": 3}, resident="I"))
    assert found.r0 == pytest.approx(3)
    assert says(found, "the residents die out by themselves")


def test_a_resident_may_be_imported_but_not_its_mutant():
    model = strains(resident="I")
    found = fe.steady(model.replace(flows=model.flows | {"S -> I": 1}))
    assert found.r0 == pytest.approx(1.5)
    assert not says(found, "null")
    assert fe.steady(model.replace(flows=model.flows | {"I -> J": 0.01})).r0 is None


@AGES
def test_a_run_starts_where_the_residents_have_settled(ages):
    model = strains(data={"beta": 3, "rival": 4}, resident="I", **ages)
    run = fe.evolve(model, LINE, 1e-6, end_time=4, dt=1 / 16, estimate_error=False)
    alone = fe.steady(strains(data={"beta": 3, "rival": 0}, **ages))
    assert run.series["I"][[0, -1]] == pytest.approx(alone.prevalence, rel=2e-3)
    growth = math.log(run.series["J"][-1] / run.series["J"][-17])
    assert growth == pytest.approx(fe.threshold(model, LINE).growth_rate, rel=0.02)


@AGES
@pytest.mark.slow
def test_residents_settle_under_the_rates_before_a_campaign(ages):
    run = fe.evolve(strains("beta*(t < 1)", resident="I", **ages), initial=1e-6, end_time=2, dt=1 / 16)
    assert run.series["I"][[0, 15]] == pytest.approx(fe.steady(strains(**ages)).prevalence, rel=5e-3)
    assert run.series["I"][-1] < 0.4 * run.series["I"][0]
    assert not says(run, "start outside")


@pytest.mark.slow
def test_a_newcomer_has_its_own_front():
    model = strains(data={"beta": 2, "rival": 4}, resident="I")
    run = fe.evolve(model, fe.mesh.interval(30, 0.1), "0.1*(x < 1)", end_time=35, dt=0.1, estimate_error=False)
    assert run.minimal_speed == pytest.approx(2 * math.sqrt(0.1))
    assert run.measured_speed == pytest.approx(run.minimal_speed, rel=0.03)
    assert fe.profile(model).behind == pytest.approx([0.25, 0, 0.75], abs=1e-4)


@pytest.mark.slow
def test_a_newcomer_has_its_own_front_among_hosts_with_age():
    model = strains(data={"beta": 2, "rival": 4}, resident="I", max_age=8)
    run = fe.evolve(model, fe.mesh.interval(14, 0.1), "0.1*(x < 1)", end_time=16, dt=0.2, estimate_error=False)
    assert run.measured_speed == pytest.approx(fe.threshold(model, dt=0.2).minimal_speed, rel=0.03)


def test_a_resident_strain_must_be_whole():
    with pytest.raises(fe.InputError, match="resident: leaves out some .* by parameters.flows.U -> V"):
        fe.threshold(malaria(resident="I"))


@AGES
@pytest.mark.parametrize("season", ["", SEASON])
@pytest.mark.parametrize("keys", [{}, {"new_infections": "S -> I"}])
@pytest.mark.slow
def test_the_local_number_is_that_of_each_place_alone(ages, season, keys):
    def model(place):
        return malaria(f"bite*{place}{season}", period=1, **ages, **keys)

    space, steps = fe.Space(LINE, "dirichlet"), STEPS | {"dt": 1 / 32}
    field = fe.threshold(model("x"), space, local_r0=True, **steps).fields["local_r0"]
    assert field[[0, 2, 4]] == pytest.approx(
        [0, *(fe.threshold(model(x), LINE, **steps).r0 for x in (0.5, 1))], rel=1e-3
    )


def test_the_local_number_with_age_has_its_closed_form():
    model = fe.Compartments(
        compartments=["S", "I"],
        infected="I",
        max_age=2,
        diffusion=1,
        sums={"sick": {"of": "I", "kernel": {"shape": "gaussian", "width": 0.3}}},
        flows={"S -> I": "(1 + x)*sick", "I -> S": 1},
    )
    run = fe.evolve(model, LINE, 0.01, end_time=0.2, dt=0.02, local_r0=True)
    assert run.fields["local_r0"] == pytest.approx((1 + LINE.points[:, 0]) * (1 + math.exp(-2)) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [LINE, fe.mesh.rectangle(1, 0.4, 0.2)], ids=["line", "plane"])
def test_the_local_number_among_residents_is_drawn(mesh, tmp_path):
    found = fe.steady(strains("beta*x", resident="I"), mesh, local_r0=True, estimate_error=False, out=tmp_path)
    assert found.fields["local_r0"] == pytest.approx(3 / np.maximum(4 * mesh.points[:, 0], 1), rel=1e-3)
    assert (tmp_path / "pictures" / "local-r0.png").exists()


def test_a_missing_map_is_explained():
    assert says(fe.steady(strains(), local_r0=True), "output.local_r0 has no effect")
    model = strains()
    found = fe.steady(model.replace(flows=model.flows | {"S -> I": 1}), LINE, local_r0=True)
    assert says(found, "there is no field local_r0: parameters.flows.S -> I")
