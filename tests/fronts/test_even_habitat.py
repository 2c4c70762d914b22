"""The theory of a reaction-diffusion system with seasons, from a state that is not steady, and of its equilibrium."""

import numpy as np
import pytest
from helpers import line
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import fem_epi as fe


def says(result, words):
    return any(words in text for text in result.warnings)


def sir(hosts, ahead, transmission="3", **more):
    return fe.ReactionDiffusion(
        diffusion={"s": 1, "i": 1},
        reactions={"s": f"{hosts} - ({transmission})*s*i", "i": f"({transmission})*s*i - i"},
        incidence={"i": f"({transmission})*s*i"},
        infected=["i"],
        ahead={"s": ahead},
        **more,
    )


def rabies(capacity, birth=1):
    return fe.ReactionDiffusion(
        diffusion={"S": 0, "E": 0, "R": 200},
        infected=["R", "E"],
        ahead={"S": capacity},
        terms={"loss": f"0.5 + {birth - 0.5}*(S + E + R)/{capacity}", "bites": "80*S*R"},
        reactions={"S": f"({birth} - loss)*S - bites", "E": "bites - (13 + loss)*E", "R": "13*E - (73 + loss)*R"},
    )


@pytest.mark.parametrize(("capacity", "birth"), [(2, 1), (4.6, 1), (15, 1), (60, 1), (4.6, 0.51)])
def test_the_centre_of_a_spiral_is_solved_for_with_its_stability(capacity, birth):
    def change(u):
        loss = 0.5 + (birth - 0.5) * u.sum() / capacity
        return (
            np.array([birth * u[0] - 80 * u[0] * u[2], 80 * u[0] * u[2] - 13 * u[1], 13 * u[1] - 73 * u[2]]) - loss * u
        )

    found = fe.threshold(rabies(capacity, birth))
    state = np.array(found.equilibrium)
    assert state.min() > 0 and np.abs(change(state) / state).max() < 1e-8
    jacobian = np.column_stack([change(state + 1e-20j * unit).imag / 1e-20 for unit in np.eye(3)])
    stable = np.linalg.eigvals(jacobian).real.max() < 0
    assert found.equilibrium_stable == stable == (capacity < 10) != says(found, "unstable")


@pytest.mark.parametrize("waning", [0.5, 1e-4])
def test_a_closed_population_keeps_its_size(waning):
    model = fe.ReactionDiffusion(
        diffusion=dict.fromkeys("sir", 1),
        reactions={"s": f"{waning}*r - 2*s*i", "i": "2*s*i - i", "r": f"i - {waning}*r"},
        infected=["i"],
        ahead={"s": 3},
    )
    found, infected = fe.threshold(model), 2.5 * waning / (1 + waning)
    assert found.equilibrium == pytest.approx([0.5, infected, 2.5 - infected], rel=1e-6) and found.equilibrium_stable


@pytest.mark.parametrize(("hosts", "level"), [("s*(1 - s/2)", 2), ("1e-4*(5 - s)", 5), ("-s", 0), ("-s^2", 0)])
def test_the_hosts_settle_from_ahead(hosts, level):
    assert fe.threshold(sir(hosts, 0.1)).r0 == pytest.approx(3 * level, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("more", [{}, {"transmission": "3 + sin(2*pi*t)", "period": 1}])
@pytest.mark.parametrize("hosts", ["s", "1"])
def test_hosts_that_do_not_settle_have_no_figures(hosts, more):
    found = fe.threshold(sir(hosts, 1, **more))
    assert found.r0 is None and says(found, "parameters.ahead")


@pytest.mark.parametrize(("season", "mean"), [("3 + 2*sin(pi*t)", 3), ("40*(t % 2 < 0.137)", 2.74)])
def test_one_seasonal_species_follows_its_mean(season, mean):
    found = fe.threshold(sir("0", 1, season, period=2))
    assert (found.r0, found.growth_rate, found.minimal_speed) == pytest.approx(
        (mean, mean - 1, 2 * np.sqrt(mean - 1)), rel=1e-8
    )
    with pytest.raises(fe.InputError, match="seasons"):
        fe.profile(sir("0", 1, season, period=2))


def test_a_campaign_has_no_figures():
    with pytest.raises(fe.InputError, match="parameters.period"):
        fe.threshold(campaign := sir("0", 1, "3*(t < 5)"))
    found = fe.evolve(campaign, fe.mesh.interval(4, 1), "0.1*(x < 1)", dt=0.5, end_time=6)
    assert found.minimal_speed is None and says(found, "does not repeat")


def test_seasonal_hosts_and_a_latent_stage_against_the_monodromy_matrix():
    bites = "8*(1 + 0.9*cos(2*pi*t))*s*i"
    model = fe.ReactionDiffusion(
        diffusion={"s": 1, "l": 0.1, "i": 2},
        reactions={"s": f"2*(1 + sin(2*pi*t)) - 2*s - {bites}", "l": f"{bites} - 5*l", "i": "5*l - 3*i"},
        incidence={"l": bites},
        infected=["i", "l"],
        ahead={"s": 7},
        period=1,
    )

    def exponent(rate, trial_r0=1):
        def change(t, u):
            turn = 2 * np.pi * t
            hosts = 1 + (np.sin(turn) - np.pi * np.cos(turn)) / (1 + np.pi**2)
            matrix = [[0.1 * rate**2 - 5, 8 * (1 + 0.9 * np.cos(turn)) * hosts / trial_r0], [5, 2 * rate**2 - 3]]
            return (matrix @ u.reshape(2, 2)).ravel()

        end = solve_ivp(change, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    found, least = fe.threshold(model), minimize_scalar(lambda rate: exponent(rate) / rate, bounds=(0.3, 4))
    r0 = brentq(lambda trial_r0: exponent(0, trial_r0), 1, 5)
    assert (found.r0, found.growth_rate, found.minimal_speed) == pytest.approx((r0, exponent(0), least.fun), rel=1e-6)


def test_a_long_chain_of_stages_has_the_equilibrium_of_one():
    stages = [f"i{k}" for k in range(12)]
    caught = f"2*s*({' + '.join(stages)})"
    onward = {later: f"12*({earlier} - {later})" for earlier, later in zip(stages, stages[1:], strict=False)}
    model = fe.ReactionDiffusion(
        diffusion=dict.fromkeys(["s", *stages], 1),
        reactions={"s": f"12*i11 - {caught}", "i0": f"{caught} - 12*i0", **onward},
        infected=stages,
        ahead={"s": 1},
    )
    assert fe.threshold(model).equilibrium == pytest.approx([0.5, *[0.5 / 12] * 12], rel=1e-6)


def test_a_seasonal_front_is_followed_at_half_the_cycle_behind():
    """The logistic equation is linear in 1/u, which gives the cycle."""
    rate = "1 + 3*sin(pi*t)"
    model = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": f"u*({rate} - u)"}, infected=["u"], period=2)
    run = fe.evolve(model, line(90, 0.2), "x < 2", dt=0.1, end_time=34.5, every=0.5)
    assert run.measured_speed == pytest.approx(2, rel=0.01) and np.diff(run.speed_window) == pytest.approx(16)
    for frame in list(run.frames)[-4:]:
        inverse = solve_ivp(lambda t, v: 1 - (1 + 3 * np.sin(np.pi * t)) * v, (0, frame.time), [1], rtol=1e-8).y[0, -1]
        at_front = np.interp(run.series["front_position"][frame.step], run.mesh.points[:, 0], frame.fields["u"])
        assert at_front == pytest.approx(0.5 / inverse, rel=1e-3)


@pytest.mark.parametrize("excess", [1e-11, 1e-9, 1e-7])
def test_the_equilibrium_just_above_the_threshold(excess):
    found = fe.threshold(sir("0.1 - 0.1*s", 1, repr(1 + excess)))
    assert found.equilibrium[1] == pytest.approx(0.1 * excess / (1 + excess), rel=1e-3, abs=0)


def test_a_slope_whose_formula_is_undefined_at_zero_is_found():
    model = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u - u*sqrt(u)"}, infected="u")
    found = fe.threshold(model)
    assert (found.minimal_speed, *found.equilibrium) == pytest.approx((2, 1), rel=1e-9)
