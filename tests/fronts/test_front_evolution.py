"""Fronts stepped in time: order, positivity, conservation and measured speeds."""

import numpy as np
import pytest
import shapely
from helpers import ENVIRONMENT, SIR, TWO_GROUPS, VERTICAL, line, orders, scattered_mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fem_epi as fe

FISHER = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected=["u"])
GAUSSIAN = {"shape": "gaussian", "width": 1}


def exact_wave(x, t=0):
    """Ablowitz and Zeppetella's."""
    return (1 + np.exp((x - 25) / np.sqrt(6) - 5 * t / 6)) ** -2


def test_order_in_mesh_and_step_against_an_exact_wave():
    runs = [
        fe.evolve(FISHER, line(70, size), lambda x: exact_wave(x), dt=size / 2, end_time=4)
        for size in (0.5, 0.25, 0.125)
    ]
    errors = [
        np.abs(run.fields["u"] - exact_wave(run.mesh.points[:, 0], 4))[run.mesh.points[:, 0] > 12].max() for run in runs
    ]
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_diffusive_sir_against_the_method_of_lines():
    space, model = (
        line(10, 0.25),
        fe.InfectionAge(**SIR | {"transmission": "2 + x/5", "mortality": 0.3, "recovered_diffusion": 0.2}),
    )
    x, laplacian = space.mesh.points[:, 0], -space.stiffness().toarray() / space.mass[:, None]

    def change(_, u):
        s, i, r = u.reshape(3, -1)
        caught = (2 + x / 5) * s * i
        return np.concatenate([2 * laplacian @ s - caught, laplacian @ i + caught - 1.3 * i, 0.2 * laplacian @ r + i])

    exact = solve_ivp(
        change, (0, 3), np.concatenate([1 + 0 * x, 0.1 * np.exp(-x * x), 0 * x]), rtol=1e-11, atol=1e-13
    ).y[:, -1]
    runs = [fe.evolve(model, space, "0.1*exp(-x^2)*exp(-a)", dt=dt, end_time=3) for dt in (0.1, 0.05, 0.025)]
    errors = [
        np.abs(np.concatenate([run.fields[k] for k in ("susceptible", "infected", "recovered")]) - exact).max()
        for run in runs
    ]
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"latency": 0.37}, {"max_age": 2, "latency": 0.13, "recovery": "a"}])
def test_a_latency_between_steps_keeps_the_growth_rate_to_second_order(changes):
    model = fe.InfectionAge(**SIR | {"transmission": 4} | changes)
    for dt in (0.1, 0.025):
        run = fe.evolve(model, line(1, 0.5), "1e-40*exp(-a)", dt=dt, end_time=15)
        growth = np.log(run.series["infected"][-1] / run.series["infected"][-2]) / dt
        assert growth == pytest.approx(run.growth_rate, rel=dt**2)


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        pytest.param(fe.InfectionAge(**TWO_GROUPS), {"infected": ["0.1*(x < 2)", 0]}, marks=pytest.mark.slow),
        pytest.param(
            fe.InfectionAge(**SIR | {"transmission": "12*a*exp(-a)"}), "0.1*(x > 98)*exp(-a)", marks=pytest.mark.slow
        ),
        (fe.VerticalSI(**VERTICAL), "0.1*(x < 2)"),
    ],
    ids=["two groups", "leftwards, with a cut", "vertical"],
)
def test_measured_speeds(model, initial):
    run = fe.evolve(model, line(100, 0.1), initial, dt=0.05, end_time=40)
    assert run.measured_speed == pytest.approx(run.minimal_speed, rel=0.005)
    assert run.raw_speed < 0.995 * run.minimal_speed and run.smallest_value >= 0
    passed = np.isfinite(run.fields["arrival_time"]) & (run.fields["arrival_time"] > 20)
    assert abs(np.polyfit(run.fields["arrival_time"][passed], run.mesh.points[passed, 0], 1)[0]) == pytest.approx(
        run.raw_speed, rel=1e-3
    )


@pytest.mark.slow
def test_no_noise_grows_ahead_of_a_nonlocal_front():
    run = fe.evolve(
        fe.Environment(**ENVIRONMENT, kernel=GAUSSIAN), line(300, 0.25), "0.5*(x < 2)", dt=0.2, end_time=150
    )
    assert run.measured_speed == pytest.approx(1.226287, rel=0.005)
    assert run.fields["infected"][-1] < 1e-30


def test_the_measured_speed_is_the_runs_own():
    """A shallow initial tail drives a front at `1/λ + λ`, above the minimal speed."""
    run = fe.evolve(FISHER, line(150, 0.2), "exp(-x/2)", dt=0.1, end_time=40)
    assert run.raw_speed == pytest.approx(2.5, rel=0.002) and run.measured_speed == run.raw_speed
    assert run.front_kind == "driven"


@pytest.mark.parametrize(
    ("mesh", "start", "tolerance"),
    [
        (fe.mesh.rectangle(80, 2, 0.25), "x < 2", 0.01),
        (fe.mesh.rectangle(2, 160, 0.25), "abs(y - 80) < 2", 0.01),
        pytest.param(fe.mesh.rectangle(70, 70, 0.4), "hypot(x, y) < 3", 0.02, marks=pytest.mark.slow),
    ],
    ids=["strip", "both ways in a strip", "corner"],
)
def test_fronts_in_the_plane(mesh, start, tolerance):
    assert fe.evolve(FISHER, fe.Space(mesh), start, dt=0.2, end_time=32).measured_speed == pytest.approx(
        2, rel=tolerance
    )


def test_times_near_the_boundary_are_left_out():
    run = fe.evolve(FISHER, line(80, 0.2), "x < 2", dt=0.1, end_time=70)
    assert run.measured_speed == pytest.approx(2, rel=0.01) and run.speed_window[1] < 41
    assert any("near a boundary" in text for text in run.warnings)


@pytest.mark.slow
def test_a_vaccinated_strip_delays_the_front_and_voids_the_theory():
    def run(susceptible):
        model = fe.InfectionAge(**SIR | {"susceptible_diffusion": 0})
        initial = {"infected": "0.1*(x < 2)*exp(-a)", "susceptible": susceptible}
        return fe.evolve(model, line(60, 0.25), initial, dt=0.1, end_time=40)

    plain, dented, barred = run(1), run("1 - 0.1*(x < 2)"), run("1 - 0.9*(abs(x - 25) < 5)")
    assert dented.minimal_speed == plain.minimal_speed == pytest.approx(2)
    assert (barred.r0, barred.minimal_speed, barred.measured_speed) == (None, None, None)
    assert barred.fields["arrival_time"][180] > plain.fields["arrival_time"][180] + 3


@pytest.mark.slow
def test_a_river_slows_a_front_round_an_obstacle():
    mesh = fe.mesh.from_outline(shapely.box(0, 0, 30, 10) - shapely.Point(10, 5).buffer(2), 0.5)
    arrivals = [
        fe.evolve(fe.VerticalSI(**VERTICAL | changes), fe.Space(mesh), "0.1*(x < 2)", dt=0.1, end_time=24).fields[
            "arrival_time"
        ]
        for changes in ({}, {"infected_diffusion": "where(abs(x - 20) < 1, 0.02, 0.5)"})
    ]
    assert (arrivals[1] > arrivals[0] + 1)[mesh.points[:, 0] > 25].all()


@pytest.mark.slow
@settings(max_examples=5)
@given(
    st.integers(0, 999), st.sampled_from([0.02, 0.25, 1.0]), st.sampled_from([1.0, np.inf]), st.sampled_from([2, 300])
)
def test_infection_age_conserves_and_stays_non_negative_at_any_step(seed, dt, max_age, strength):
    rates = {
        "transmission": [[f"{strength}*(1 + x)", 1], [2, "a < 0.6"]],
        "recovery": ["1 + y", "3*(a > 0.5)"],
        "max_age": max_age,
    }
    model = fe.InfectionAge(**TWO_GROUPS | rates | {"recovered_diffusion": "0.1*(1 + x)"})
    run = fe.evolve(
        model, fe.Space(scattered_mesh(seed)), {"infected": ["(x < 0.4)*exp(-a)", 0]}, dt=dt, end_time=6 * dt
    )
    everyone = sum(run.series[name] for name in ("susceptible", "infected", "recovered", "deaths"))
    np.testing.assert_allclose(everyone, everyone[0], rtol=1e-9)
    assert run.smallest_value >= 0 and run.series["recovered"][-1] > 0


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([0.05, 1.0, 8.0]),
    st.sampled_from(["no-flux", "dirichlet", {"robin": 1}]),
    st.booleans(),
)
def test_systems_stay_non_negative_at_any_step(seed, dt, boundary, vertical):
    model = (
        fe.VerticalSI(**VERTICAL | {"transmission": 40}) if vertical else fe.Environment(**ENVIRONMENT, kernel=GAUSSIAN)
    )
    run = fe.evolve(model, fe.Space(scattered_mesh(seed), boundary), "5*(x < 0.5)", dt=dt, end_time=3 * dt)
    assert run.status == "done" and run.smallest_value >= 0


def test_reactions_that_must_go_negative_are_reported_and_not_clipped():
    model = fe.ReactionDiffusion(
        diffusion={"s": 1, "i": 1}, reactions={"s": "-i", "i": "i*(1 - i)"}, infected=["i"], ahead={"s": 1}
    )
    run = fe.evolve(model, line(1, 0.5), 1, dt=0.1, end_time=3)
    assert run.status == "not-converged" and run.end_time == pytest.approx(1, abs=0.11)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"transmission": 0.5},
        {"transmission": 0.9, "vertical_transmission": 0.9},
        {"transmission": 1, "vertical_transmission": 0.9},
        {"vertical_transmission": 1, "infected_birth": 1.8, "disease_mortality": 0.1},
    ],
)
def test_the_lyapunov_functional_falls_to_the_equilibrium(changes):
    start = {"susceptible": "1 + 0.9*sin(3*x)", "infected": "0.01 + x^2"}
    run = fe.evolve(fe.VerticalSI(**VERTICAL | changes), line(2, 0.1), start, dt=0.05, end_time=60)
    lyapunov = run.series["lyapunov"]
    assert (np.diff(lyapunov) < 1e-13).all() and lyapunov[-1] < 1e-4 * lyapunov[0]


def test_crisscross_infection_sustains_a_group_that_cannot_sustain_it_alone():
    def females(transmission, start):
        model = fe.InfectionAge(**TWO_GROUPS | {"transmission": transmission})
        return fe.evolve(model, line(40, 0.2), {"infected": start}, dt=0.05, end_time=15).series["infected_females"][-1]

    assert females([[5, 0.5], [0.5, 0.5]], ["0.1*(x < 2)", 0]) > 0.05
    assert females([[5, 0], [0, 0.5]], "0.1*(x < 2)") < 1e-12
