"""Means over the nodes' cells, barriers in their true place, and the errors that are stated with them."""

import math

import numpy as np
import pytest
from helpers import with_slow
from scipy.optimize import brentq

import fem_epi as fe
from benchmarks import mesh_errors
from fem_epi.data.rates.coefficient import Coefficient

LINE, SQUARE = fe.Space(fe.mesh.interval(10, 0.25)), fe.Space(fe.mesh.rectangle(2, 2, 0.25))
PLAIN = {"estimate_error": False}
BELT = "3.55 < x < 4.65"


def rate(given):
    return Coefficient(given, "parameters.rate", "tax", {})


def sis(infection, recovery=1, **more):
    flows = {"S -> I": infection, "I -> S": recovery}
    return fe.Compartments(**{"compartments": ["S", "I"], "infected": ["I"], "diffusion": 1.44, "flows": flows} | more)


def belt_r0(start, end, inside=2.66, outside=0.31, k=1.44):
    """A cosine within the belt, matched to the hyperbolic cosines on both sides."""

    def mismatch(r0):
        wave, decay = math.sqrt((inside / r0 - 1) / k), math.sqrt((1 - outside / r0) / k)
        return wave * (end - start) - sum(math.atan(decay * math.tanh(decay * d) / wave) for d in (start, 10 - end))

    return brentq(mismatch, outside + 1e-9, inside - 1e-9)


@pytest.mark.parametrize(
    ("space", "given", "integral", "within"),
    [
        (LINE, BELT, 1.1, 1e-8),
        (LINE, "0 < x < 3", 3, 1e-8),
        (LINE, "abs(x - 3.3) < 1e-4", 2e-4, 1e-5),
        (LINE, "floor(1.7*x)", 80, 1e-8),
        (LINE, "x % 1.1 < 0.01", 0.1, 1e-8),
        (LINE, lambda x: 1 if 3.55 < x < 3.58 else 0, 0.03, 1e-7),
        (LINE, "x == 5", 0.25, 1e-12),
        (SQUARE, "hypot(x - 1, y - 0.93) < 0.5", math.pi / 4, 5e-4),
        (SQUARE, "(x - 1.04)^2 + (y - 0.93)^2 < 0.03^2", math.pi * 0.03**2, 0.02),
        (SQUARE, "y < 0.3*x + 0.21", 1.02, 1e-7),
        (SQUARE, "0.33 < x < 0.92 and 0.21 < y < 0.215", 0.59 * 0.005, 1e-6),
        (SQUARE, lambda x, y: np.hypot(x - 1, y - 0.93) < 0.5, math.pi / 4, 5e-4),
    ],
)
def test_the_means_keep_the_integral(space, given, integral, within):
    assert space.mass @ rate(given)(space.sites)[:, 0] == pytest.approx(integral, rel=within)


@pytest.mark.parametrize(
    "given", ["(x < 3.05)*(100 < t < 130)*a", lambda x, t, a: (x < 3.05) * (t > 100) * (t < 130) * a]
)
def test_a_jump_mixed_with_age_and_time(given):
    ages, times = np.array([1.0, 2.0])[:, None, None], np.array([[50.0, 110.0]])
    means = rate(given)(LINE.sites.take(np.array([13, 12, 2])), a=ages, t=times)
    np.testing.assert_allclose(means, ages * np.array([[0], [0.7], [1]]) * [0, 1], atol=1e-8)


@pytest.mark.parametrize("given", ["exp(-x)*abs(y - 0.9)", lambda x, y: np.exp(-9 * x) * abs(y - 0.9)])
def test_a_rate_without_jumps_keeps_its_point_values(given):
    np.testing.assert_array_equal(rate(given)(SQUARE.sites), rate(given).at_points(SQUARE.sites))


def test_a_function_that_has_no_values_between_the_nodes_is_left_alone():
    stored = np.arange(41.0)[:, None]
    np.testing.assert_array_equal(rate(lambda x: stored)(LINE.sites), stored)


def test_a_negative_belt_is_refused_though_its_mean_is_positive():
    with pytest.raises(fe.InputError, match=r"is negative \(-1\) at x = 3.3"):
        rate("where(3.3 < x < 3.31, -1, 1)")(LINE.sites)


def test_longitudes_across_the_antimeridian():
    mesh = fe.mesh.rectangle(2, 1, 0.25)
    degrees = {"lon": (mesh.points[:, 0] + 179.1 + 180) % 360 - 180, "lat": mesh.points[:, 1]}
    space = fe.Space(fe.mesh.Mesh(mesh.points, mesh.cells, point_data=degrees))
    assert space.mass @ rate("lon > 179.5 or lon < -179.8")(space.sites)[:, 0] == pytest.approx(0.7, rel=1e-6)


@pytest.mark.parametrize(
    "infection",
    [
        f"where({BELT}, 2.66, 0.31)*I/hosts",
        f"where({BELT}, 2.66*I, 0.31*I)/hosts",
        f"I/(hosts*where({BELT}, 1/2.66, 1/0.31))",
        "(x > 3.55)*I/hosts*(x < 4.65)*2.35 + 0.31*I/hosts",
        lambda x, I, hosts: np.where((x > 3.55) & (x < 4.65), 2.66, 0.31) * I / hosts,  # noqa: E741
    ],
)
def test_a_belt_has_the_closed_form_however_it_is_written(infection):
    found = fe.threshold(sis(infection), LINE)
    assert abs(found.r0 - belt_r0(3.55, 4.65)) < min(1e-3, 2 * found.mesh_error["r0"]) and not found.warnings


@pytest.mark.parametrize(("term", "test"), [(BELT, "q"), ("abs(x - 4.1)", "q < 0.55")])
def test_a_belt_in_a_named_term(term, test):
    new = f"where({test}, 2.66, 0.31)*u*(1 - u)"
    model = fe.ReactionDiffusion(
        diffusion={"u": 1.44}, terms={"q": term}, reactions={"u": f"{new} - u"}, incidence={"u": new}, infected="u"
    )
    assert fe.threshold(model, LINE, **PLAIN).domain_r0 == pytest.approx(belt_r0(3.55, 4.65), abs=1e-3)


def test_r0_follows_an_edge_without_steps_and_has_its_derivative():
    def model(end):
        return sis("where(3.55 < x < end, 2.66, 0.31)*I/hosts", data={"end": end})

    ends = np.linspace(4.6, 4.9, 7)
    slopes = np.diff([fe.threshold(model(end), LINE, **PLAIN).r0 for end in ends])
    np.testing.assert_allclose(slopes, np.diff([belt_r0(3.55, end) for end in ends]), rtol=0.15)
    for end in (4.65, 4.625):
        found = fe.sensitivity(model(end), LINE)
        error = abs(found.derivatives["end"] - (belt_r0(3.55, end + 1e-4) - belt_r0(3.55, end - 1e-4)) / 2e-4)
        assert error < min(0.1, 2 * found.mesh_error["derivatives"]["end"])


def test_a_slow_strip_is_a_resistance_in_series():
    conductances = LINE.conductances(rate("where(3.3 < x < 3.31, 0.001, 2)"))
    assert (1 / conductances).sum() == pytest.approx(0.01 / 0.001 + 9.99 / 2)


def test_a_fast_corridor_conducts_along_its_length():
    x, y = SQUARE.mesh.points.T
    stiffness = SQUARE.stiffness(rate("where(0.8 < x < 0.83, 50, 1)"))
    assert y @ stiffness @ y == pytest.approx(2 * (1.97 + 50 * 0.03))


@pytest.mark.parametrize("space", [LINE, SQUARE])
def test_an_empty_strip_between_the_nodes_is_not_crossed(space):
    model = sis("3*I/hosts", density="abs(x - 1) > 0.05")
    run = fe.evolve(model, space, {"I": "0.1*(x < 0.5)"}, dt=0.25, end_time=2, **PLAIN)
    x = space.mesh.points[:, 0]
    assert run.fields["I"][x < 0.9].min() > 0.1 and not run.fields["I"][x > 1.1].any()


@pytest.mark.parametrize("age", [{}, {"max_age": 30}])
def test_births_count_only_on_inhabited_land(age):
    model = sis("0*I", density="x < 6.13", births=2, mortality=1, **age)
    assert fe.steady(model, LINE, **PLAIN, **({"dt": 1} if age else {})).population == pytest.approx(2 * 6.13, rel=1e-6)


@pytest.mark.parametrize("shape", ["interval", "rectangle", "disc"])
def test_each_side_of_a_barrier_has_its_true_area(shape):
    mesh = getattr(fe.mesh, shape)(*{"interval": (2, 0.25), "rectangle": (2, 2, 0.25), "disc": (2, 0.25)}[shape])
    space = fe.Space(
        mesh, barriers=[{"line": 0.8 if shape == "interval" else [[0.5, -3], [1.1, 3]], "permeability": 0}]
    )
    x, y = mesh.points[:, 0], mesh.points[:, -1] * (mesh.dimension - 1)
    left = x < 0.8 + 0.1 * y
    means = rate("x < 0.8" + " + 0.1*y" * (mesh.dimension - 1))(space.sites)[:, 0]
    np.testing.assert_allclose(means, left, atol=1e-4)
    plain = fe.Space(mesh)
    area = plain.mass @ rate("x < 0.8" + " + 0.1*y" * (mesh.dimension - 1))(plain.sites)[:, 0]
    assert (space.mass @ left, space.mass.sum()) == pytest.approx((area, mesh.area), rel=1e-5)


def test_counts_and_regions_go_with_the_land_that_a_barrier_moves():
    import shapely

    features = [
        {"type": "Feature", "properties": {"name": name, "people": people}, "geometry": shapely.geometry.mapping(box)}
        for name, people, box in (("west", 900, shapely.box(0, 0, 1, 1)), ("east", 100, shapely.box(1, 0, 2, 1)))
    ]
    mesh = fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 30)
    space = fe.Space(mesh, barriers=[{"line": [[-20, -99], [5, 99]], "permeability": 0.1}])
    state = fe.steady(sis("3*I/hosts", density={"field": "people", "counts": True}), space, **PLAIN)
    assert state.population == pytest.approx(1000) and state.tables["regions"]["hosts"] == pytest.approx([900, 100])


def aged(**changes):
    rates = {"mortality": 0.5, "fertility": 1, "transmission": 0, "contact": 2, "vertical_transmission": 0}
    return fe.AgeSIS(**{"max_age": 2, "diffusion": 0.5} | rates | changes)


def test_kim_s_scheme_keeps_its_point_values():
    def r0(edge, scheme):
        model = aged(recovery=f"1 + 2*(x > {edge})", diffusion=f"0.5 + (x > {edge})", density="1 + (x > 0.3)")
        return fe.threshold(model, fe.Space(fe.mesh.interval(2, 0.5)), dt=0.5, scheme=scheme, **PLAIN).r0

    assert r0(1.05, "kim") == r0(1.2, "kim") and r0(1.05, "second-order") < r0(1.2, "second-order")


def test_a_town_between_the_nodes_keeps_mass_action_at_second_order():
    model = aged(density="where(x < 0.77, 5, 1)", transmission="where(x < 0.77, 0.5, 0.1)", recovery=1)
    coarse, fine = (
        fe.threshold(model, fe.Space(fe.mesh.interval(2, size)), dt=0.5, scheme="second-order", **PLAIN).r0
        for size in (0.05, 0.005)
    )
    assert coarse == pytest.approx(fine, rel=1e-3)


@pytest.mark.parametrize(
    "kind", with_slow(mesh_errors.KINDS, ["narrow belt", "barrier", "slow strip", "town", "crowded town", "hot spot"])
)
def test_random_landscapes_lie_within_twice_their_errors(kind):
    assert max(mesh_errors.ratios(kind, 1)) <= 2


def test_a_thin_belt_beside_a_node_that_nested_meshes_share_has_its_error():
    found = fe.threshold(sis("where(2.02 < x < 2.04, 60, 0.31)*I/hosts"), LINE)
    assert 0.1 < abs(found.r0 - belt_r0(2.02, 2.04, 60)) / found.mesh_error["r0"] < 2


@pytest.mark.parametrize(("seed", "mass"), [("x <= 0", 0.125), ("x >= 2", 0.125), ("x <= 0.05", 0.05), ("x > 0", 2)])
def test_a_seed_on_no_area_stays_with_its_node(seed, mass):
    model = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
    run = fe.evolve(model, fe.Space(fe.mesh.interval(2, 0.25)), seed, end_time=0.1, dt=0.1, estimate_error=False)
    assert run.series["u"][0] == pytest.approx(mass)
