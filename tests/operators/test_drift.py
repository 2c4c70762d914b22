"""Drift and the conditions by compartment, against closed forms."""

import numpy as np
import pytest
from flow_models import solved
from helpers import line, orders, scattered_mesh
from scipy.optimize import brentq

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.ageless.states import cycle
from fem_epi.operators.transport.drift import Drift

SIS = {"compartments": ["S", "I"], "infected": "I", "flows": {"S -> I": "3*I/hosts", "I -> S": 1}}
AGED = {"max_age": 5, "sums": {"sick": {"of": "I"}}, "flows": {"S -> I": "2*sick", "I -> S": 1}}


def rate(given):
    return Coefficient(given, "rate", "tx", {}, (-np.inf, np.inf))


def fisher(diffusion=1, gain="2", **keys):
    """It grows at the rate 1, with an r0 of 2."""
    new = f"{gain}*u*(1 - u)"
    return fe.ReactionDiffusion(
        diffusion={"u": diffusion}, reactions={"u": f"{new} - u"}, incidence={"u": new}, infected="u", **keys
    )


def tracer(diffusion, drift):
    return fe.ReactionDiffusion(diffusion={"u": diffusion}, drift=drift, reactions={"u": "0"}, infected="u")


def loss_from_patch(speed, length, nodes):
    """The least eigenvalue of the fitted scheme with k = 1 between Dirichlet ends: a tridiagonal Toeplitz matrix."""
    size = length / nodes
    forward = speed / size / -np.expm1(-speed * size)
    backward = forward * np.exp(-speed * size)
    return forward + backward - 2 * np.sqrt(forward * backward) * np.cos(np.pi / nodes)


def test_a_drifting_patch_has_its_closed_form_to_second_order():
    found = [solved(fe.threshold, fisher(drift=1.2), line(6, size, "dirichlet")) for size in (0.2, 0.1, 0.05)]
    loss = 1.2**2 / 4 + (np.pi / 6) ** 2
    assert orders([each.domain_growth_rate - (1 - loss) for each in found]) == pytest.approx([2, 2], abs=0.03)
    assert found[-1].domain_r0 == pytest.approx(2 / (1 + loss), rel=1e-4)


def test_the_critical_speed_of_a_patch():
    space = line(6, 0.05, "dirichlet")
    speed = brentq(lambda v: solved(fe.threshold, fisher(drift=v), space).domain_r0 - 1, 1, 3, xtol=1e-6)
    assert speed == pytest.approx(2 * np.sqrt(1 - (np.pi / 6) ** 2), rel=3e-4)


def test_a_patch_in_the_plane_under_an_oblique_drift():
    errors = []
    for size in (0.4, 0.2, 0.1):
        space = fe.Space(fe.mesh.disc(4, size), "dirichlet")
        found = solved(fe.threshold, fisher(drift=[0.6, -0.8]), space).domain_growth_rate
        errors.append(found - (1 - 1 / 4 - (2.404825557695773 / 4) ** 2))
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_a_river_whose_water_leaves_freely_at_its_mouth():
    """Nothing enters at the source. The mode is `exp(v x / 2) (cos q x + v sin q x / 2 q)`, and flat at the end."""
    speed, length = 1.0, 5.0
    q = brentq(
        lambda q: speed * q * np.cos(q * length) + (speed**2 / 4 - q**2) * np.sin(q * length), 0.1, np.pi / length
    )
    spaces = [line(length, size, {"right": "outflow"}) for size in (0.1, 0.05)]
    errors = [solved(fe.threshold, fisher(drift=speed), each).domain_growth_rate - (0.75 - q**2) for each in spaces]
    assert orders(errors) == pytest.approx([2], abs=0.05) and abs(errors[1]) < 2e-4
    # Robin's rate is the whole outward flux.
    robin = solved(fe.threshold, fisher(drift=speed), line(length, 0.05, {"right": {"robin": speed}}))
    assert robin.domain_growth_rate == pytest.approx(0.75 - q**2 + errors[1], rel=1e-7)


@pytest.mark.parametrize(("speed", "length"), [(1.5, 100), (3, 100), (10, 300)])
def test_r0_of_a_long_river_is_no_pseudo_eigenvalue(speed, length):
    result = solved(fe.threshold, fisher(drift=speed), line(length, length / 200, "dirichlet"))
    loss = loss_from_patch(speed, length, 200)
    assert (result.domain_r0, result.domain_growth_rate) == pytest.approx((2 / (1 + loss), 1 - loss), rel=1e-6)


@pytest.mark.slow
def test_so_it_is_with_a_season_and_with_age():
    space, loss = line(36, 0.6, "dirichlet"), loss_from_patch(3, 36, 60)
    seasonal = fisher(gain="(2 + cos(2*pi*t))", drift=3, period=1)
    assert solved(fe.threshold, seasonal, space, dt=1 / 48).domain_r0 == pytest.approx(2 / (1 + loss), rel=1e-4)
    aged, leaving = fe.Compartments(**SIS | AGED, diffusion={"S": 0, "I": 1}, drift={"I": 3}), 1 + loss
    expected = 2 * (1 / leaving + np.expm1(-5 * leaving) / (5 * leaving**2))
    assert solved(fe.steady, aged, space, dt=0.25).r0 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("speed", "length"), [(3, 100), (10, 300)])
def test_the_sensitivity_of_a_long_river(speed, length):
    result = solved(fe.sensitivity, fisher(drift="v", data={"v": speed}), line(length, length / 200, "dirichlet"))
    low, high = (2 / (1 + loss_from_patch(speed + shift, length, 200)) for shift in (-1e-4, 1e-4))
    assert result.derivatives["v"] == pytest.approx((high - low) / 2e-4, rel=1e-4)


def test_at_0_a_drift_has_a_derivative_unless_it_would_leave_by_an_outflow():
    def r0(speed, task=fe.threshold, boundary="no-flux"):
        return solved(task, fisher(gain="(1 + x)", drift="v", data={"v": speed}), line(2, 0.1, boundary))

    expected = (r0(1e-3).domain_r0 - r0(-1e-3).domain_r0) / 2e-3
    assert r0(0, fe.sensitivity).derivatives["v"] == pytest.approx(expected, rel=1e-4)
    assert r0(0, fe.sensitivity, "outflow").derivatives["v"] is None


@pytest.mark.slow
def test_a_fit_finds_a_drift_and_a_rate_of_jumps():
    def model(speed, leaps):
        jumps = {"rate": "d", "kernel": {"shape": "laplace", "width": 0.2}}
        keys = {"flows": {"S -> I": "(3.2 - 2*x)*I", "I -> S": 1}, "data": {"v": speed, "d": leaps}}
        return fe.Compartments(**SIS | keys, diffusion=0.1, drift="v", jumps=jumps)

    space = line(1, 0.1)
    shares = solved(fe.steady, model(0.15, 0.7), space).fields["prevalence"]
    seen = {"quantity": ["I"] * 11, "x": space.mesh.points[:, 0], "value": shares, "sd": [0.01] * 11}
    found = fe.fit(fe.steady, model(-0.05, 1), space, observations=seen, free=["data.v=-1:1", "data.d"])
    assert [found.estimates[name] for name in ("data.v", "data.d")] == pytest.approx([0.15, 0.7], rel=1e-3)


@pytest.mark.parametrize("keys", [{}, AGED], ids=["without age", "with age"])
def test_a_run_in_a_changing_wind_is_resumed(keys):
    model = fe.Compartments(**SIS | keys, diffusion=0.1, drift="sin(3*t)")
    given = model, line(1, 0.1, {"right": {"I": "outflow"}}), "0.1*x"
    solved(fe.evolve, *given, dt=0.25, end_time=1, out="out")
    resumed, whole = (
        solved(fe.evolve, *given, dt=0.25, end_time=2, **each) for each in ({"out": "out", "resume": True}, {})
    )
    np.testing.assert_allclose(resumed.fields["I"], whole.fields["I"], rtol=1e-12)


@pytest.mark.parametrize("mortality", [0, 0.5])
def test_hosts_settle_in_a_seasonal_wind_as_exactly_with_a_rough_jacobian(monkeypatch, mortality):
    flows = {"S -> I": "(2 + 3*x)*I", "I -> S": 1}
    keys = {"diffusion": 0.05, "drift": "0.1 + 0.2*cos(2*pi*t)", "period": 1, "mortality": mortality}
    model, found, passes, call = fe.Compartments(**SIS | keys | {"flows": flows}), [], [], cycle.PeriodMap.__call__

    def counted(self, *arguments, **options):
        passes[-1] += self._splitting._horizon is not None
        return call(self, *arguments, **options)

    monkeypatch.setattr(cycle.PeriodMap, "__call__", counted)
    for long_series in (0, np.inf):
        monkeypatch.setattr(cycle, "LONG_SERIES", long_series)
        passes.append(0)
        found.append(solved(fe.threshold, model, line(1, 1 / 40), dt=1 / 12).r0)
    assert found[0] == pytest.approx(found[1], rel=1e-8)
    assert passes[0] < passes[1]


@pytest.mark.parametrize("diffusion", [0, 1e-9, 1e-3, "0.5*(x > 0.5)", 1])
@pytest.mark.parametrize("span", [1e-3, 30])
def test_a_step_is_non_negative_and_keeps_the_hosts_at_any_speed(diffusion, span):
    space = fe.Space(scattered_mesh(3, 40), barriers=[{"line": [[0.3, -1], [0.6, 0.7]], "permeability": 0.2}])
    wind = Drift(rate(diffusion), rate("40*sin(9*y)"), rate("25*cos(7*x)"))
    wind.on(space, rate("exp(3*x)*(hypot(x - 0.7, y - 0.3) > 0.15)")).propagator(span, 100.0)(
        step := np.eye(space.nodes)
    )
    assert step.min() >= 0 and np.abs(step - np.eye(space.nodes)).max() > 0.1
    np.testing.assert_allclose(space.mass @ step, space.mass, rtol=1e-9 if span > 1 else 1e-13)


def test_without_diffusion_the_drift_takes_no_notice_of_the_density():
    space, wind = line(1, 0.1, "outflow"), Drift(rate(0), rate("1 + x"))
    plain, rough = (wind.on(space, each).generator().toarray() for each in (None, rate("exp(9*sin(40*x))")))
    np.testing.assert_allclose(rough, plain, rtol=1e-12)


def test_an_outflow_takes_what_is_carried_out_and_lets_nothing_in():
    space = fe.Space(fe.mesh.rectangle(2, 1, 0.25), "outflow")
    change = Drift(rate(0.3), rate(3), rate(-1)).on(space).generator() @ np.ones(space.nodes)
    x, y = space.mesh.points.T
    assert space.mass @ change == pytest.approx(-(3 * 1 + 1 * 2))
    np.testing.assert_allclose(change[(x > 0) & (y < 1)], 0, atol=1e-12)
    whirl = Drift(rate(0.3), rate("-y"), rate("x")).on(fe.Space(fe.mesh.disc(1, 0.2), "outflow"))
    assert not whirl.fluxes.outflow.any()


def test_an_outflow_without_a_drift_is_no_flux():
    model = fe.Compartments(**SIS | {"flows": {"S -> I": "4*x*I", "I -> S": 1}}, diffusion=0.1)
    assert len({solved(fe.threshold, model, line(1, 0.1, each)).r0 for each in ("outflow", "no-flux")}) == 1


def test_a_barrier_holds_back_a_drift():
    """Upstream of it the steady flux J = 1 piles up to J/p more than beyond it, where it leaves at the density J/v."""
    space = fe.Space(fe.mesh.interval(2, 0.1), {"right": "outflow"}, barriers=[{"line": 1.03, "permeability": 0.25}])
    x = space.mesh.points[:, 0]
    found = Drift(rate(0.5), rate(2)).on(space).resolvent(0.0)((x == 0) / space.mass)
    np.testing.assert_allclose(found, 0.5 + 4 * np.exp(4 * (x - 1.03)) * (x < 1.03), rtol=1e-10)


def test_a_cloud_moves_with_a_wind_that_turns_and_jumps():
    model = tracer(0.01, ["cos(t)", "where(t < 0.43, 1, -0.5)"])
    space, start = fe.Space(fe.mesh.rectangle(4, 3, 0.1)), "exp(-30*((x - 1.3)^2 + (y - 1.5)^2))"
    first, *_, last = (each.fields["u"] for each in solved(fe.evolve, model, space, start, dt=0.1, end_time=1).frames)
    assert space.mass @ last == pytest.approx(space.mass @ first, rel=1e-13) and last.min() >= 0
    moved = (space.mass * (last - first)) @ space.mesh.points / (space.mass @ first)
    np.testing.assert_allclose(moved, [np.sin(1), 0.43 - 0.5 * 0.57], atol=5e-4)


@pytest.mark.slow
def test_the_young_drift_and_the_old_stay():
    keys = SIS | AGED | {"max_age": 2, "births": "exp(-8*(x - 2)^2)", "diffusion": 0.01, "drift": "2*(a < 0.5)"}
    space, errors = line(6, 0.05), []
    for dt in (0.05, 0.025):
        state = solved(fe.steady, fe.Compartments(**keys), space, dt=dt).state
        hosts = (state["S"] + state["I"])[0, -1] * space.mass
        errors.append(hosts @ space.mesh.points[:, 0] / hosts.sum() - 3)
    assert abs(errors[1]) < 3e-3 and orders(errors)[0] > 1.7


@pytest.mark.parametrize("diffusion", [0.2, 0.005, 1e-4, 0])
def test_a_closed_population_piles_up_downstream(diffusion):
    space = line(1, 0.01)
    result = solved(fe.steady, fe.Compartments(**SIS, diffusion=diffusion, drift=1), space)
    hosts = np.exp((space.mesh.points[:, 0] - 1) / (diffusion or 1e-9))
    np.testing.assert_allclose(result.fields["hosts"], hosts / (space.mass @ hosts), rtol=1e-6, atol=1e-7)
    assert (result.r0, result.prevalence, result.population) == pytest.approx((3, 2 / 3, 1), rel=1e-7)
    assert diffusion < 1e-3 or result.stable


def test_a_run_starts_from_that_pile_unless_it_is_told_not_to():
    model, space = fe.Compartments(**SIS, diffusion=0.2, drift=1), line(1, 0.05)
    piled, even = (
        solved(fe.evolve, model, space, {"I": 0.1} | each, dt=0.1, end_time=0.1)
        for each in ({}, {"start": "susceptible"})
    )
    hosts = piled.frames[0].fields["hosts"]
    assert hosts[-1] / hosts[0] == pytest.approx(np.exp(5)) and np.ptp(even.frames[0].fields["hosts"]) < 1e-12
    assert any("piles them up" in each for each in piled.warnings) and not any(
        "piles" in each for each in even.warnings
    )
    assert piled.summary.get("minimal_speed") is None and even.r0 == pytest.approx(3)


def test_hosts_are_washed_out_beyond_the_critical_speed():
    def steady(speed):
        keys = {"births": "2*hosts/(1 + hosts)", "mortality": 1, "diffusion": 1, "drift": speed}
        return solved(fe.steady, fe.Compartments(**SIS | keys), line(40, 0.2, "outflow"))

    assert steady(1.8).population > 10
    assert (washed := steady(2.2)).population == 0 and any("die out" in each for each in washed.warnings)


@pytest.mark.parametrize("keys", [{}, AGED], ids=["without age", "with age"])
@pytest.mark.parametrize("drift", [-0.5, [0.3, 0.4], "0.5 + cos(2*pi*t)"])
def test_a_common_drift_adds_to_one_speed_what_it_takes_from_the_other(keys, drift):
    steps = {"dt": 0.125} if keys else {}
    still = solved(fe.threshold, fe.Compartments(**SIS | keys, diffusion=1), **steps)
    result = solved(fe.threshold, fe.Compartments(**SIS | keys, diffusion=1, drift=drift, period=1), **steps)
    assert "minimal_speed_upstream" not in still.summary
    speeds = result.minimal_speed, result.minimal_speed_upstream
    assert speeds == pytest.approx((still.minimal_speed + 0.5, still.minimal_speed - 0.5), rel=1e-3)


def test_the_speeds_where_only_the_water_drifts():
    water = {"compartments": ["W"], "births": "3*I", "mortality": 2, "diffusion": 0.1, "drift": 1.5}
    keys = {"infected": ["I", "W"], "flows": {"S -> I": "2*W", "I -> S": 1}, "populations": {"water": water}}
    result, decay = fe.threshold(fe.Compartments(**SIS | keys, diffusion=0.3)), np.geomspace(0.1, 30, 20_000)
    for sign, found in ((1, result.minimal_speed), (-1, result.minimal_speed_upstream)):
        sick, bacteria = 0.3 * decay**2 - 1, 0.1 * decay**2 + sign * 1.5 * decay - 2
        growth = (sick + bacteria) / 2 + np.sqrt((sick - bacteria) ** 2 / 4 + 6)
        assert found == pytest.approx((growth / decay).min(), rel=1e-6)


def test_without_diffusion_a_front_only_drifts():
    result = fe.threshold(fisher(0, drift=2))
    assert (result.minimal_speed, result.minimal_speed_upstream, result.decay_rate) == (pytest.approx(2), -2, None)
    assert any("sweeps even the rear" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("drift", "start", "speed"),
    [(0.5, "x < 3", 2.5), (0.5, "x > 147", 1.5), (-0.5, "abs(x - 90) < 2", 2.5), (-2.5, "x < 100", -0.5)],
)
def test_the_measured_speed_with_and_against_the_drift(drift, start, speed):
    result = solved(fe.evolve, fisher(drift=drift), line(150, 0.2, "outflow"), f"0.5*({start})", dt=0.1, end_time=30)
    assert result.measured_speed == pytest.approx(speed, abs=0.02) and result.front_kind == "pulled"
    assert any("runs against the drift" in each for each in result.warnings) == (speed < 2)


def test_in_the_plane_the_tip_of_the_front_is_followed():
    space = fe.Space(fe.mesh.rectangle(80, 56, 0.5), "outflow")
    result = solved(fe.evolve, fisher(drift=[0.8, 0.6]), space, "0.5*(hypot(x - 20, y - 14) < 2)", dt=0.1, end_time=18)
    assert result.measured_speed == pytest.approx(3, rel=0.03)


@pytest.mark.slow
def test_the_measured_speed_with_age():
    model = fe.Compartments(**SIS | AGED, diffusion={"S": 0, "I": 1}, drift={"I": -0.7})
    result = solved(fe.evolve, model, line(100, 0.2, "outflow"), "0.1*(x < 3)", dt=0.1, end_time=40)
    assert result.measured_speed == pytest.approx(fe.threshold(model).minimal_speed_upstream, rel=0.02)


def test_the_warning_says_where_it_smears_and_the_size_that_it_names_is_enough():
    def warnings(size, diffusion=0.01):
        model = fe.Compartments(**SIS, diffusion=diffusion, drift="exp(-30*(x - 0.65)^2)")
        return [each for each in solved(fe.threshold, model, line(1, size)).warnings if "smeared" in each]

    (warning,) = warnings(0.1)
    assert (
        "50% of the edges, most at (0.65)" in warning and "is 10 there" in warning and "size of 0.01 would" in warning
    )
    assert not warnings(0.01) and "no diffusion there" in warnings(0.01, 0)[0]


@pytest.mark.parametrize("diffusion", [0, 0.003, 0.1])
def test_the_mesh_error_holds_where_the_drift_is_smeared(diffusion):
    def run(size, **options):
        model = fe.Compartments(**SIS, diffusion=diffusion, drift=1)
        start = {"I": "0.2*exp(-4*(x - 1)^2)", "start": "susceptible"}
        return fe.evolve(model, line(4, size, "outflow"), start, dt=0.05, end_time=1.5, **options)

    coarse, fine = run(0.02), [run(size, estimate_error=False).prevalence for size in (0.004, 0.002)]
    limit = fine[1] + (fine[1] - fine[0]) / (3 if diffusion else 1)
    assert 0.8 < coarse.mesh_error["prevalence"] / abs(coarse.prevalence - limit) < 2.5


def test_even_rates_in_a_closed_river_still_have_a_mesh_error():
    model = fe.Compartments(**SIS | {"flows": {"S -> I": "2*I", "I -> S": 1}}, diffusion=0.1, drift=0.5)
    coarse, fine = (fe.threshold(model, line(1, size)) for size in (0.02, 0.001))
    assert coarse.mesh_error["r0"] == pytest.approx(abs(coarse.r0 - fine.r0), rel=0.1)


@pytest.mark.parametrize("keys", [{}, AGED], ids=["without age", "with age"])
def test_a_condition_by_compartment(keys):
    def r0(diffusion, boundary):
        model = fe.Compartments(**SIS | keys | {"mortality": 0.1}, diffusion=diffusion)
        return solved(fe.threshold, model, line(4, 0.1, boundary), **({"dt": 0.1} if keys else {})).r0

    # Those who do not move have no condition either.
    alone = r0({"S": 0, "I": 1}, "dirichlet")
    assert r0(1, {"default": {"I": "dirichlet"}}) == pytest.approx(alone, rel=1e-7)
    assert r0(
        1, {"left": {"hosts": "dirichlet", "S": "no-flux"}, "right": {"S": "outflow", "default": "dirichlet"}}
    ) == pytest.approx(alone, rel=1e-7)
    assert r0(1, "no-flux") > 1.1 * alone


def test_a_fence_stops_boar_and_not_their_flies():
    flies = {"compartments": ["Sv", "Iv"], "diffusion": 1, "mortality": 1}
    keys = {"infected": ["I", "Iv"], "flows": {"I -> Iv": 0.5, "Sv -> Iv": "I"}, "populations": {"flies": flies}}
    model = fe.Compartments(**SIS | keys, diffusion=1)

    def beyond(permeability):
        space = fe.Space(fe.mesh.interval(2, 0.1), barriers=[{"line": 1.05, "permeability": permeability}])
        fields = solved(fe.evolve, model, space, "0.1*(x < 0.5)", dt=0.1, end_time=1).fields
        return [bool(fields[name][-1] > 0) for name in ("I", "Iv")]

    assert beyond({"hosts": 0}) == beyond({"flies": 5, "default": 0}) == [False, True]
    assert beyond(0) == [False, False] and beyond({"hosts": 0, "I": np.inf}) == [True, True]


def test_conditions_by_compartment_tell_spaces_apart():
    tables = [{"left": {name: each}} for name in ("S", "I") for each in ("dirichlet", "outflow")]
    assert len({line(1, 0.5, each).fingerprint() for each in ("no-flux", "outflow", *tables)}) == 6


@pytest.mark.parametrize(
    ("keys", "boundary", "words"),
    [
        ({"drift": [1, 0]}, "no-flux", "parameters.drift: has two values; on an interval"),
        ({"drift": [1, 0, 0]}, "no-flux", "has 3 values"),
        ({"drift": {"J": 1}}, "no-flux", "'J' is not a compartment"),
        ({"drift": "a"}, "no-flux", "cannot depend on a"),
        ({"drift": "I"}, "no-flux", "parameters.drift"),
        ({"drift": "1/(x - 0.25)"}, "no-flux", "parameters.drift: is not finite"),
        ({"drift": "t"}, "no-flux", "parameters.period: is missing"),
        ({}, {"left": {"J": "dirichlet"}}, "mesh.boundary.left: 'J' is no compartment or population"),
        ({}, {"left": {"I": "outflw"}}, "'outflw' is not a boundary condition"),
        ({}, {"I": "dirichlet"}, "the mesh has no boundary 'I'"),
    ],
)
def test_refusals(keys, boundary, words):
    with pytest.raises(fe.InputError, match=words):
        fe.threshold(fe.Compartments(**SIS | keys, diffusion=1), line(1, 0.5, boundary))


def test_one_value_is_refused_on_a_plane_and_a_table_where_there_are_no_compartments():
    with pytest.raises(fe.InputError, match="on a plane give a list of two"):
        fe.threshold(fisher(drift=1), fe.Space(fe.mesh.rectangle(1, 1, 0.5)))
    model = fe.Environment(diffusion=1, decay=1, shedding=1, recovery=1, infection="2*u")
    with pytest.raises(fe.InputError, match="cannot be a table by compartment"):
        fe.threshold(model, line(1, 0.5, {"left": {"u": "dirichlet"}}))
