"""Hosts that follow a density or given births, behind barriers, with banded rates."""

from pathlib import Path

import numpy as np
import pytest
from helpers import line, orders, sis, square
from scipy.integrate import trapezoid

import fem_epi as fe

SCHEMES = pytest.mark.parametrize("scheme", ["kim", "second-order"])
CONTACT = {
    "max_age": 2,
    "fertility": "a",
    "mortality": 0.5,
    "transmission": 0,
    "contact": 2,
    "recovery": 1,
    "vertical_transmission": 0.3,
}
FINE = {"dt": 0.1, "scheme": "second-order"}


def mentions(result, words):
    return any(words in text for text in result.warnings)


@SCHEMES
@pytest.mark.parametrize("task", ["threshold", "steady", "periodic", "evolve"])
def test_the_density_is_kept_exactly(scheme, task):
    space, extra = square(), {"initial": "0.1*x", "end_time": 0.3} if task == "evolve" else {}
    density = np.exp(-9 * space.mesh.points[:, 0] * space.mesh.points[:, 1])
    for population in (None, 7):
        model = sis(density="exp(-9*x*y)", period=0.5, population=population, contact=1)
        run = getattr(fe, task)(model, space, dt=0.1, scheme=scheme, **extra)
        assert run.population == pytest.approx(population or density @ space.mass, rel=1e-12)
        np.testing.assert_allclose(run.fields["hosts"], density * run.population / (density @ space.mass), rtol=1e-11)


@SCHEMES
@pytest.mark.parametrize(
    "hosts", [{"density": "0.2 + 3*x^2"}, {"births": "(1 + x)*(1.2 + sin(4*pi*t))", "density": "1 + y"}]
)
def test_the_state_is_enclosed_and_the_stepper_leaves_it_in_place(scheme, hosts):
    model, space, options = (
        sis(period=0.5, contact="2 + a", recovery="x", **hosts),
        square(),
        {"dt": 0.05, "scheme": scheme},
    )
    state = fe.periodic(model, space, **options)
    low, high = state.prevalence_bounds
    assert 0.05 < low < state.prevalence < high < low + 1e-4
    later = fe.evolve(model, space, state, end_time=0.5, **options)
    np.testing.assert_allclose(later.state["infected"][0], state.state["infected"][0], rtol=1e-6)
    assert not mentions(later, "replaced")


@SCHEMES
def test_without_movement_each_place_is_a_town_of_its_own_density(scheme):
    options = {"dt": 0.1, "scheme": scheme}
    model = sis(diffusion=0, contact=1.5, recovery=0.5)
    together = fe.steady(model.replace(density="1 + 3*x"), line(1, 0.5), **options)
    alone = [fe.steady(model.replace(population=size), line(1, 0.5), **options).prevalence for size in (1, 2.5, 4)]
    assert together.fields["prevalence"] == pytest.approx(alone, rel=1e-6)


@SCHEMES
def test_the_births_that_balanced_hosts_have_give_the_same_state(scheme):
    options, model = {"dt": 0.1, "scheme": scheme}, sis(transmission="1 + 2*x", contact=1)
    balanced = fe.steady(model, square(), **options)
    given = fe.steady(model.replace(births=float(balanced.state["hosts"][0, 0, 0])), square(), **options)
    assert given.fertility_scale is None
    for key in ("population", "r0", "prevalence", "floquet_multiplier"):
        assert given.summary[key] == pytest.approx(balanced.summary[key], rel=1e-6)


def test_with_births_a_cull_thins_the_hosts_where_it_is_made():
    model = sis(**CONTACT, births=1, diffusion=1e-3)
    before, culled = (fe.steady(model.replace(mortality=f"0.5 + {k}*(x > 2)"), line(4, 0.1), **FINE) for k in (0, 0.5))
    assert culled.fields["hosts"][[0, -1]] == pytest.approx([(1 - np.exp(-1)) / 0.5, 1 - np.exp(-2)], rel=1e-3)
    assert culled.fields["prevalence"][0] == pytest.approx(before.fields["prevalence"][0], rel=1e-6)
    assert culled.fields["prevalence"][-1] < 0.5 * before.fields["prevalence"][-1] and not culled.warnings


@pytest.mark.parametrize(
    ("density", "least", "greatest"), [("10^(1 - 4*x)", 1.85, 2.15), ("(2 + 6*x)*(x < 0.75)", 0.95, 2.2)]
)
def test_order_in_space(density, least, greatest):
    model = sis(**CONTACT, density=density, diffusion=0.01)
    runs = [fe.steady(model, line(1, 1 / n), **FINE) for n in (32, 64, 128)]
    for figures in ([run.r0 for run in runs], [run.prevalence for run in runs]):
        assert least < orders(np.diff(figures))[0] < greatest


@SCHEMES
@pytest.mark.parametrize("cut", ["wall", "empty strip"])
def test_walls_and_empty_places_cut_pieces_that_keep_to_themselves(scheme, cut):
    walls = [{"line": 2.45, "permeability": 0}] * (cut == "wall")
    space = fe.Space(fe.mesh.interval(4, 0.1), barriers=walls)
    density = "1 + 0*x" if walls else "abs(x - 2.45) > 0.1"
    # A rate need have no value where nobody lives.
    model = sis(density=density, mortality="1 + (x > 2.45)", transmission=f"4*(x < 2.45)/({density})")
    state = fe.steady(model, space, dt=0.05, scheme=scheme)
    left, right = state.pieces
    assert left["r0"] > 1 > right["r0"] and left["fertility_scale"] < right["fertility_scale"]
    assert (left["population"], right["population"]) == pytest.approx((2.45, 1.55) if walls else (2.35, 1.45))
    assert not state.fields["infected"][25:].any() and state.prevalence_bounds and not mentions(state, "piled")


def test_a_fence_holds_back_infection_by_its_permeability():
    def beyond(*barriers):
        space = fe.Space(fe.mesh.interval(2, 0.1), barriers=[{"line": 1.05, "permeability": p} for p in barriers])
        return fe.steady(sis(transmission="3*(x < 1)"), space, **FINE).fields["infected"][-1]

    assert beyond(1e9) == pytest.approx(beyond(), rel=1e-6)
    assert beyond(2e-6) == pytest.approx(2 * beyond(1e-6), rel=1e-3)


def test_births_and_population_exclude_each_other_and_hosts_must_exist():
    with pytest.raises(fe.InputError, match="parameters.population"):
        sis(births=1, population=1)
    for key in ("births", "density"):
        with pytest.raises(fe.InputError, match=f"parameters.{key}"):
            fe.steady(sis(**{key: "0*x"}), square(), dt=0.1)
    assert mentions(fe.steady(sis(births=1, density="x > 0.4"), square(), **FINE), "births is left out")
    assert mentions(fe.steady(sis(births=1, fertility="a*(x > 0.4)"), square(), **FINE), "no host is fertile")


@pytest.mark.parametrize(("edge", "piled"), [(1e-4, False), (0.05, True)])
def test_hosts_that_pile_up_get_a_warning(edge, piled):
    state = fe.threshold(sis(mortality=f"1 + {edge}*(x > 15)"), line(30, 1, "dirichlet"), **FINE)
    assert mentions(state, "`density`") == mentions(state, "`births`") == piled


def test_a_start_from_other_hosts_gets_a_warning():
    state = fe.steady(sis(), square(), **FINE)
    culled = fe.evolve(sis(mortality="0.5 + 1/(1 - a)"), square(), state, end_time=0.1, **FINE)
    assert mentions(culled, "undoes a cull") and culled.fertility_scale > 1.1 * state.fertility_scale
    treated = fe.evolve(sis(recovery=1), square(), state, end_time=0.1, dt=0.05, scheme="second-order")
    assert not treated.warnings


@pytest.mark.parametrize("dt", [0.25, 1, 5])
@pytest.mark.parametrize("form", ["table", "expression"])
def test_a_band_narrower_than_the_step_counts_or_is_named(form, dt):
    Path("life.csv").write_text("age,mx\n0,0.2\n1,0.02\n5,0.002\n20+,0.004\n")
    mortality = fe.read_table("life.csv", "mx") if form == "table" else "0.2 if a < 1 else 0.02 if a < 5 else 0.002"
    model = sis(max_age=20, mortality=mortality, fertility="15 <= a < 20", transmission=0, contact=2, recovery=1)
    hosts = fe.threshold(model, line(1, 0.5), dt=dt, scheme="second-order").tables["ages"]["hosts"]
    assert hosts[round(10 / dt)] / hosts[0] == pytest.approx(0.748264, abs=1e-6)
    assert mentions(fe.threshold(model, line(1, 0.5), dt=dt), "passes over the band from 0 to 1") == (dt >= 1)


def test_narrow_bands_of_fertility_and_contact_count_by_their_mean():
    """With no deaths and no recovery, both sums have closed forms: 1 / 0.03, and `∫ κ(b) b db`."""
    model = sis(
        mortality=0, fertility="0.41 < a < 0.44", transmission=0, contact="0.76 < b < 0.84", vertical_transmission=0
    )
    state = fe.threshold(model, line(1, 0.5), dt=0.2, scheme="second-order")
    assert (state.fertility_scale, state.r0) == pytest.approx((1 / 0.03, 0.08 * 0.8), rel=1e-7)


def test_incidence_balances_what_ends_infections():
    model = sis(**CONTACT | {"vertical_transmission": 0, "transmission": "1 + x*a"}, density="1 + x")
    state = fe.steady(model, line(1, 0.25), dt=0.02, scheme="second-order", age_bands=[0.5])
    fields, x = state.fields, state.mesh.points[:, 0]
    ending = 1.5 * fields["infected"] + state.state["infected"][0, -1]
    assert trapezoid(fields["incidence"], x) == pytest.approx(trapezoid(ending, x), rel=2e-3)
    np.testing.assert_allclose(fields["incidence_age_0_to_0.5"] + fields["incidence_age_0.5_to_2"], fields["incidence"])
