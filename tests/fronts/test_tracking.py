"""Following a front: its lag, pushed and pulled, barriers, and arrivals that rest on next to nothing."""

import numpy as np
import pytest
from helpers import line

import fem_epi as fe


def says(result, words):
    return any(words in text for text in result.warnings)


def one_species(reaction, **more):
    return fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": reaction}, infected=["u"], **more)


def hadeler_rothe(strength):
    """The model, and its speed."""
    speed = 2 if strength <= 2 else np.sqrt(strength / 2) + np.sqrt(2 / strength)
    return one_species(f"u*(1 - u)*(1 + {strength}*u)"), speed


@pytest.mark.parametrize(
    ("strength", "kind"), [(1, "pulled"), (1.5, "pulled"), (2, "pulled"), (2.5, "pushed"), (3, "pushed"), (8, "pushed")]
)
def test_the_speed_is_right_on_both_sides_of_the_transition(strength, kind):
    model, speed = hadeler_rothe(strength)
    run = fe.evolve(model, line(130, 0.1), "x < 3", dt=0.05, end_time=40)
    assert run.front_kind == kind and says(run, "pushed") == (kind == "pushed")
    assert run.measured_speed == pytest.approx(speed, rel=0.005 if strength == 1 else 0.002)
    assert strength < 8 or run.measured_speed == run.raw_speed


def test_a_front_that_barely_grows_from_a_trace_is_measured_by_its_own_width():
    run = fe.evolve(one_species("u*(1 - u)*(u + 0.0001)"), line(80, 0.2), "x < 5", dt=0.1, end_time=60)
    assert run.front_kind == "pushed" and run.measured_speed == pytest.approx(np.sqrt(0.5) * 1.0002, rel=0.002)


@pytest.mark.slow
def test_a_pushed_circle_is_corrected_for_its_curvature_alone():
    model, speed = hadeler_rothe(8)
    run = fe.evolve(model, fe.Space(fe.mesh.rectangle(45, 45, 0.25)), "hypot(x, y) < 3", dt=0.05, end_time=15)
    assert run.front_kind == "pushed" and run.raw_speed < 0.99 * speed
    assert run.measured_speed == pytest.approx(speed, rel=0.004)


@pytest.mark.parametrize(
    ("mesh", "start", "dimension"),
    [
        (fe.mesh.interval(50, 0.5), "x < 3", 1),
        (fe.mesh.rectangle(50, 2, 0.5), "x < 3", 1),
        (fe.mesh.rectangle(50, 50, 0.5), "hypot(x, y) < 3", 2),
    ],
    ids=["line", "strip", "corner"],
)
def test_a_pulled_front_lags_by_its_dimension(mesh, start, dimension):
    run = fe.evolve(one_species("0.64*u*(1 - u)"), fe.Space(mesh), start, dt=0.25, end_time=20)
    times = run.series["time"][run.series["time"] >= 10]
    lag = (dimension + 2) / (2 * 0.8) * np.polyfit(times, np.log(times), 1)[0]
    assert run.front_kind == "pulled" and run.measured_speed - run.raw_speed == pytest.approx(lag, rel=1e-6)


def test_a_resumed_run_judges_its_front_alike():
    arguments = (hadeler_rothe(2.5)[0], line(80, 0.25), "x < 3")
    fe.evolve(*arguments, dt=0.1, end_time=20, out="run", pictures=False)
    resumed = fe.evolve(*arguments, dt=0.1, end_time=28, out="run", pictures=False, resume=True)
    assert resumed.measured_speed == fe.evolve(*arguments, dt=0.1, end_time=28).measured_speed


@pytest.mark.parametrize("permeability", [0, 0.001])
@pytest.mark.parametrize("strip", [False, True])
def test_times_near_a_barrier_are_left_out(strip, permeability):
    mesh, place = (
        (fe.mesh.rectangle(120, 1, 0.25), [[70.1, -1], [70.1, 2]]) if strip else (fe.mesh.interval(120, 0.25), 70.1)
    )
    space = fe.Space(mesh, barriers=[{"line": place, "permeability": permeability}])
    run = fe.evolve(one_species("u*(1 - u)"), space, "x < 2", dt=0.1, end_time=50)
    assert run.measured_speed == pytest.approx(2, rel=0.01) and says(run, "barrier") and not says(run, "extinction")
    assert np.isfinite(run.fields["arrival_time"][mesh.points[:, 0] > 71]).any() == bool(permeability)


@pytest.mark.parametrize(("width", "warned"), [(1, False), (10, True)])
def test_an_arrival_beyond_a_wide_belt_is_doubted(width, warned):
    model = one_species(f"u*(1 - u) - 10*u*(abs(x - 20) < {width}/2)")
    run = fe.evolve(model, line(50, 0.25), "x < 2", dt=0.1, end_time=60)
    assert np.isfinite(run.fields["arrival_time"][-1]) and says(run, "numerics.extinction") == warned


def test_a_jump_over_a_belt_is_not_doubted():
    spread = {"near": {"of": "u", "kernel": {"shape": "uniform", "width": 5}}}
    model = fe.ReactionDiffusion(
        diffusion={"u": 0},
        reactions={"u": "2*near*(1 - u)*(abs(x - 20) > 1.5) - u"},
        infected=["u"],
        nonlocal_terms=spread,
    )
    run = fe.evolve(model, line(40, 0.25), "x < 2", dt=0.1, end_time=25)
    assert np.isfinite(run.fields["arrival_time"][-20]) and not says(run, "extinction")
