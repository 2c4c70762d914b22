"""Endemic states that plain iteration crawls on, or that sit at the edge of the model."""

import numpy as np
import pytest
import shapely
from helpers import command, line, sis, square, summary, write_case

import fem_epi as fe

SCHEMES = pytest.mark.parametrize("scheme", ["kim", "second-order"])


def assert_trustworthy(model, space, state, most_sweeps=45, **options):
    """Converged, enclosed, and left in place by the stepper."""
    assert state.status == "done" and state.sweeps <= most_sweeps
    low, high = state.prevalence_bounds
    assert low <= state.prevalence <= high and 0 < high - low <= 1e-4
    assert 0 < state.floquet_multiplier < 1
    later = fe.evolve(model, space, state, end_time=model.period or 10 * options["dt"], **options)
    np.testing.assert_allclose(later.state["infected"][0], state.state["infected"][0], rtol=1e-6, atol=1e-25)


@SCHEMES
@pytest.mark.parametrize("r0", [0.999, 1.0001, 1.009])
def test_near_the_threshold(scheme, r0):
    space, options = square(0.125, "dirichlet"), {"dt": 0.05, "scheme": scheme}
    excess = fe.threshold(sis(), space, **options).r0 / r0
    model = sis(transmission=f"(1 + a)/{excess!r}", vertical_transmission=0.6 / excess)
    state = fe.steady(model, space, **options)
    assert state.r0 == pytest.approx(r0, rel=1e-7)
    if r0 < 1:
        assert (state.status, state.prevalence, state.prevalence_bounds) == ("done", 0, [0, 0])
    else:
        assert_trustworthy(model, space, state, **options)


@SCHEMES
@pytest.mark.parametrize(
    "changes",
    [
        {"transmission": "4*(x < 10)", "diffusion": 0.5},
        {"transmission": "4*(x < 10)", "diffusion": 1e-3},
        {"transmission": "(1 + 0.5*sin(x/3))*(1 + 0.5*cos(2*pi*t))", "diffusion": 0.02},
        {"mortality": "1 + x/50", "transmission": 0.3, "diffusion": 0.1},
        {"mortality": "1 + 0.01*cos(x/4)", "transmission": 0.5, "diffusion": 0.02},
        {"fertility": "(a > 0.3)*(a < 0.6)", "transmission": "9*(a < 0.4)"},
        {"fertility": "(a > 0.15)*(t % 1 < 0.49)", "transmission": 1, "vertical_transmission": 0.9},
        {"vertical_transmission": 1, "recovery": 0.5},
        {"vertical_transmission": 0, "contact": "12*(a > 0.25)*(b < 0.75)"},
    ],
    ids=[
        "one part",
        "one part, little diffusion",
        "patches",
        "hosts in one part",
        "hosts in twin patches",
        "idle ages",
        "season",
        "q = 1",
        "q = 0",
    ],
)
def test_on_a_large_domain(scheme, changes):
    model, space, options = sis(period=1, population=60, **changes), line(60, 0.5), {"dt": 0.1, "scheme": scheme}
    assert_trustworthy(model, space, fe.periodic(model, space, **options), **options)


def test_with_q_1_and_no_recovery_everyone_is_infected():
    state = fe.steady(sis(vertical_transmission=1), square(boundary="dirichlet"), dt=0.1)
    assert state.prevalence == pytest.approx(1, abs=1e-9)
    assert state.prevalence_bounds[0] < state.prevalence_bounds[1] <= 1


def test_a_human_lifetime_in_months():
    model = sis(
        max_age=80,
        period=1,
        diffusion=1e-3,
        mortality="0.002 + 0.0001*exp(0.085*a)",
        fertility="(a > 15)*(a < 45)",
        transmission="10*(1 + x)*(1 + 0.3*cos(2*pi*t))",
        recovery=0.03,
    )
    assert_trustworthy(model, square(), fe.periodic(model, square(), dt=1 / 12), most_sweeps=25, dt=1 / 12)


def test_each_piece_has_its_own_scale_and_its_share_of_the_hosts():
    pieces = [shapely.box(0, 0, 2, 1), shapely.box(3, 0, 4, 1), shapely.Polygon([(5, 0), (5.1, 0), (5.05, 0.1)])]
    space = fe.Space(fe.mesh.from_outline(shapely.MultiPolygon(pieces), 0.125), "dirichlet")
    state = fe.steady(sis(population=3, transmission="2*(x > 2.5)"), space, dt=0.05)
    large, small = state.pieces
    assert (large["population"], small["population"]) == pytest.approx((2, 1))
    assert state.fertility_scale == large["fertility_scale"] < small["fertility_scale"]
    assert state.r0 == small["r0"] > 1 > large["r0"]
    assert not state.fields["infected"][space.mesh.points[:, 0] < 2.5].any()
    assert any("no free node" in text for text in state.warnings)


def test_a_risky_step_is_named_with_one_that_is_safe():
    (warning,) = fe.steady(sis(transmission=8), square(), dt=0.1).warnings
    assert "keep itself infected" in warning
    safe = warning.split("dt = ")[1].split()[0].strip('",')
    assert fe.steady(sis(transmission=8), square(), dt=safe).warnings == []


@pytest.mark.parametrize("method", ["accelerated", "monotone"])
def test_running_out_of_sweeps_is_exit_3_with_the_best_state_and_can_be_resumed(method):
    case = write_case(numerics={"method": method})
    run = command("run", case, "--out", "out", "--set", "numerics.max_sweeps=3")
    assert run.code == 3 and "max_sweeps" in run.out
    assert summary("out")["status"] == "not-converged" and fe.load("out").state["infected"].any()
    assert command("run", case, "--out", "out", "--resume").code == 0
    assert summary("out")["prevalence"] == pytest.approx(fe.run(case).prevalence, rel=1e-7)


def test_the_monotone_history_closes_on_the_state():
    state = fe.steady(sis(), square(), dt=0.1, method="monotone")
    history = state.tables["history"]
    assert history["upper"][0] == pytest.approx(1) and history["lower"][0] > 0
    assert (np.diff(history["upper"]) < 0).all() and (np.diff(history["lower"]) > 0).all()
    assert history["gap"][-1] <= 1e-8 < history["gap"][-2]
    assert history["lower"][-1] <= state.prevalence <= history["upper"][-1]


@SCHEMES
@pytest.mark.parametrize("contact", ["0.6*(a > b)", "0.6*(a >= b)", "0.6*(a > 12)*(b < 6)", 0])
def test_infection_that_never_reaches_younger_hosts_ends_and_says_so(scheme, contact):
    model = sis(
        max_age=24, mortality=0.01, fertility="a", transmission="a < 12", contact=contact, vertical_transmission=0
    )
    state = fe.steady(model, line(1, 0.25), dt=2, scheme=scheme)
    assert (state.status, state.endemic) == ("done", False) and any(
        "no chain of cases" in text for text in state.warnings
    )
    assert (state.r0 == 0) == (scheme == "second-order")


@pytest.mark.parametrize("share", [1e-3, 2e-4, 1e-7, 1e-12])
def test_rare_inheritance_leaves_r0_just_above_what_an_age_class_has_alone(share):
    model = sis(period=1, transmission="10*(1 + 0.9*sin(3*x))", recovery=0.1, diffusion=0.3)
    alone, rare = (fe.periodic(model.replace(vertical_transmission=q), line(1, 0.25), dt=1 / 8) for q in (0, share))
    assert rare.status == "done" and alone.r0 * (1 - 1e-7) <= rare.r0 < 1.5 * alone.r0


@SCHEMES
def test_movement_is_right_as_fast_as_it_is_allowed(scheme):
    def r0(diffusion):
        return fe.threshold(sis(diffusion=diffusion, transmission="1 + x"), square(), dt=0.1, scheme=scheme).r0

    assert r0(1e9) == pytest.approx(r0(1e5), rel=2e-5)
    with pytest.raises(fe.InputError, match="parameters.diffusion"):
        r0(1e20)
