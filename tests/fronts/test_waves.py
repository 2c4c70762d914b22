"""Wave profiles, against an exact wave, the integral identities, shooting, and evolution."""

import numpy as np
import pytest
from helpers import ENVIRONMENT, SIR, TWO_GROUPS, VERTICAL, line
from rabies_front import rabies
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import fem_epi as fe


def test_the_exact_wave():
    rates = {
        "infected_diffusion": 1,
        "birth": 1.5,
        "mortality": 0.375,
        "disease_mortality": 0,
        "vertical_transmission": 0.5,
    }
    wave = fe.profile(fe.VerticalSI(**VERTICAL | rates), speed=2.5)
    z, infected = wave.tables["profile"]["z"], wave.tables["profile"]["infected"]
    np.testing.assert_allclose(infected, 0.75 / (1 + (np.sqrt(2) - 1) * np.exp(z / 2)) ** 2, atol=2e-6)
    assert wave.front_width == pytest.approx(2 * np.log((np.sqrt(10) - 1) / (np.sqrt(10 / 9) - 1)), rel=1e-5)


@pytest.mark.parametrize("factor", [1, 1.02, 1.25, 6])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"latency": 0.5, "transmission": 4, "susceptible_diffusion": 0},
        {"transmission": 1.05, "susceptible_diffusion": 30},
        {"transmission": 12, "susceptible_diffusion": 0.3},
        {"transmission": "12*a*exp(-a)", "max_age": 3},
    ],
    ids=["sir", "delay", "near the threshold", "fierce", "by age"],
)
def test_the_identities_of_one_group(changes, factor):
    model = fe.InfectionAge(**SIR | changes)
    speed = factor * fe.threshold(model).minimal_speed
    wave = fe.profile(model, speed=speed)
    (behind,), table = wave.susceptible_behind, wave.tables["profile"]
    z, s, diffusion = table["z"], table["susceptible"], model.given["susceptible_diffusion"]
    assert wave.status == "done" and 0 < behind * wave.r0 <= 1
    assert np.trapezoid(table["incidence"], z) == pytest.approx(speed * (1 - behind), rel=2e-5)
    # Beyond the grid, 1 − S falls as exp(−c z / d).
    slopes = diffusion * np.trapezoid(CubicSpline(z, np.log(s))(z, 1) ** 2, z) + speed * (-np.log(s[-1]) - 1 + s[-1])
    assert speed * np.log(1 / behind) + slopes == pytest.approx(speed * wave.r0 * (1 - behind), rel=2e-5)


def test_the_sir_wave_against_shooting():
    """From the state behind, along its unstable direction, S must end at 1."""
    wave = fe.profile(fe.InfectionAge(**SIR), speed=2.5)
    (behind,) = wave.susceptible_behind
    rate = (-2.5 + np.sqrt(2.5**2 + 4 * (1 - 2 * behind))) / 2
    lead = 2e-9 * behind / (2 * rate**2 + 2.5 * rate)

    def change(_, u):
        return [u[1], (2 * u[0] * u[2] - 2.5 * u[1]) / 2, u[3], u[2] - 2 * u[0] * u[2] - 2.5 * u[3]]

    orbit = solve_ivp(
        change, (0, 220), [behind + lead, rate * lead, 1e-9, 1e-9 * rate], rtol=1e-11, atol=1e-18, max_step=0.05
    ).y
    assert orbit[0, -1] == pytest.approx(1, abs=1e-5)
    assert wave.infected_peak == pytest.approx([orbit[2].max()], rel=1e-4)
    assert wave.tables["profile"]["recovered"][0] == pytest.approx(1 - behind, rel=1e-5)


def test_several_groups_by_age():
    wave = fe.profile(fe.InfectionAge(**TWO_GROUPS))
    table, behind = wave.tables["profile"], np.array(wave.susceptible_behind)
    generation = np.array(TWO_GROUPS["transmission"]) * (np.exp(-np.array(TWO_GROUPS["latency"])) - np.exp(-1))
    assert np.abs(np.linalg.eigvals(behind[:, None] * generation)).max() <= 1
    for group, name in enumerate(wave.groups):
        assert np.trapezoid(table[f"incidence_{name}"], table["z"]) == pytest.approx(
            wave.speed * (1 - behind[group]), rel=1e-5
        )
        summed = np.trapezoid(wave.state["infected_by_age"][group], wave.state["ages"], axis=0)
        np.testing.assert_allclose(summed, table[f"infected_{name}"], atol=1e-4)


def test_a_group_that_the_wave_does_not_reach_is_left_whole():
    wave = fe.profile(fe.InfectionAge(**SIR | {"transmission": [[0.5, 0], [1, 3]]}))
    assert wave.status == "done" and wave.susceptible_behind[0] == pytest.approx(1)
    assert wave.susceptible_behind[1] == pytest.approx(
        fe.profile(fe.InfectionAge(**SIR | {"transmission": 3})).susceptible_behind[0], rel=1e-5
    )


def test_a_group_that_the_wave_barely_reaches_is_infected_in_proportion():
    def per_contact(contact):
        wave = fe.profile(fe.InfectionAge(**TWO_GROUPS | {"transmission": [[5, 0.5], [contact, 0.5]]}))
        assert wave.status == "done"
        return np.trapezoid(wave.tables["profile"]["incidence_females"], wave.tables["profile"]["z"]) / contact

    assert per_contact(1e-12) == pytest.approx(per_contact(1e-6), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "initial", "name"),
    [
        pytest.param(fe.InfectionAge(**TWO_GROUPS), "0.1*(x < 2)", "infected_females", marks=pytest.mark.slow),
        pytest.param(fe.VerticalSI(**VERTICAL), "0.1*(x < 2)", "infected", marks=pytest.mark.slow),
        (
            fe.Environment(**ENVIRONMENT | {"infection": "5*u/(1 + u)"}, kernel={"shape": "uniform", "width": 2}),
            "x < 2",
            "infected",
        ),
    ],
    ids=["groups", "vertical", "environment"],
)
def test_evolution_settles_to_the_minimal_wave(model, initial, name):
    wave, run = fe.profile(model), fe.evolve(model, line(170, 0.2), initial, dt=0.05, end_time=60)
    z, shape = wave.tables["profile"]["z"], wave.tables["profile"][name]
    x, near = run.mesh.points[:, 0] - run.series["front_position"][-1], np.abs(z) < 15
    misfits = [
        np.abs(np.interp(z + shift, x, run.fields[name]) - shape)[near].max() for shift in np.linspace(-2, 2, 201)
    ]
    assert min(misfits) < 0.015 * shape.max()


@pytest.mark.parametrize(
    "model",
    [
        fe.Environment(**ENVIRONMENT, kernel={"shape": "laplace", "width": 3}),
        fe.Environment(**ENVIRONMENT | {"diffusion": 0}, kernel="exp(-r^4)"),
        fe.VerticalSI(**VERTICAL | {"susceptible_diffusion": 50}),
        fe.VerticalSI(**VERTICAL | {"transmission": 0.95}),
        fe.VerticalSI(**VERTICAL | {"transmission": 30, "infected_birth": 0, "disease_mortality": 5}),
        rabies,
    ],
    ids=["laplace", "no diffusion", "fast hosts", "near the threshold", "oscillating", "rabies"],
)
@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.slow
def test_waves_join_the_equilibria(model, factor):
    theory = fe.threshold(model)
    wave = fe.profile(model, speed=factor * theory.minimal_speed)
    assert wave.status == "done" and wave.behind == pytest.approx(theory.equilibrium, rel=1e-4)
    assert min(values.min() for name, values in wave.tables["profile"].items() if name != "z") >= 0


def test_a_burnt_out_pulse_of_a_users_model_is_that_of_the_built_in_one():
    own = fe.ReactionDiffusion(
        diffusion={"s": 2, "i": 1}, reactions={"s": "-2*s*i", "i": "2*s*i - i"}, infected=["i"], ahead={"s": 1}
    )
    wave, built_in = fe.profile(own), fe.profile(fe.InfectionAge(**SIR))
    assert (wave.behind[0], wave.infected_peak) == pytest.approx(
        (*built_in.susceptible_behind, *built_in.infected_peak), rel=1e-5
    )
    assert wave.front_width is None


def test_slower_waves_are_refused_with_the_minimal_speed():
    with pytest.raises(fe.InputError, match="wave.speed.*minimal speed is 2;"):
        fe.profile(fe.InfectionAge(**SIR), speed=1.99)
    with pytest.raises(fe.InputError, match="no wave"):
        fe.profile(fe.InfectionAge(**SIR | {"transmission": 0.9}))


@pytest.mark.parametrize(
    ("changes", "speed", "words"),
    [
        ({}, 1e50, "wave.speed: is more than"),
        ({"transmission": 1e6}, None, "parameters.transmission: gives r0"),
        ({"infected_diffusion": 1e-12}, None, "no grid"),
    ],
)
def test_a_wave_that_no_grid_holds_is_refused(changes, speed, words):
    with pytest.raises(fe.InputError, match=words):
        fe.profile(fe.InfectionAge(**TWO_GROUPS | changes), speed=speed)
