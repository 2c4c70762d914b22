"""Strains that compete, and states beside a fold, with and without age and season."""

import numpy as np
import pytest
from flow_models import POINT, solved
from helpers import line
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_epi as fe

MORTALITY = 0.5
# A life of 32 is as good as endless.
AGES = pytest.mark.parametrize("max_age", [None, 32])


def strains(first, second, max_age=None, more=None, **others):
    """Each has a latent stage, and they share a hospital."""
    flows = {"S -> E": f"({first})*one", "S -> F": f"({second})*two", "E -> I": 3, "F -> J": 3}
    return fe.Compartments(
        compartments=list("SEIFJH"),
        infected=list("EIFJH"),
        max_age=max_age,
        mortality=MORTALITY,
        sums={"one": {"of": "I"}, "two": {"of": "J"}},
        flows=flows | {"I -> H": 1, "J -> H": 1, "H -> S": 4} | (more or {}),
        **{"diffusion": 1} | others,
    )


def r0_of(contact):
    return contact * 3 / 3.5 / 1.5


def equilibrium(model, space=POINT, **options):
    steps = {"dt": 0.05, "age_step": 0.5} if model.period else {"age_step": 0.05}
    steps = {key: step for key, step in steps.items() if model.max_age or key == "dt"}
    return solved(fe.periodic if model.period else fe.steady, model, space, **steps | options)


@AGES
@pytest.mark.parametrize(("first", "second"), [(3, 6), (6, 3), (3, 3.0003), (3.0003, 3), (1, 3)])
def test_the_strain_with_the_greater_r0_excludes_the_other(max_age, first, second):
    result, r0 = equilibrium(strains(first, second, max_age)), r0_of(max(first, second))
    assert result.r0 == pytest.approx(r0, rel=2e-5) and result.shares["S"] == pytest.approx(1 / r0, rel=2e-3)
    assert result.shares["I" if first < second else "J"] < 1e-9 and result.stable is not False


@AGES
@pytest.mark.parametrize("period", [None, 1])
@pytest.mark.parametrize(("first", "taking_over"), [(6, 3), (3.5, 30)], ids=["coexistence", "exclusion"])
def test_superinfection_ends_where_its_ordinary_equations_do(max_age, period, first, taking_over):
    """The strain with the smaller r0 takes hosts from the other."""
    swing = 0.3 * bool(period)
    season = f"(1 + {swing}*sin(2*pi*t))" if period else "1"
    model = strains(f"{first}*{season}", f"3*{season}", max_age, {"I -> F": f"{taking_over}*two"}, period=period)

    def change(t, u):
        (s, e, i, f, j, h), level = u, 1 + swing * np.sin(2 * np.pi * t)
        one, two, taken = first * level * s * i, 3 * level * s * j, taking_over * i * j
        flows = [MORTALITY - one - two + 4 * h, one - 3 * e, 3 * e - i - taken, two + taken - 3 * f, 3 * f - j]
        return np.array([*flows, i + j - 4 * h]) - MORTALITY * u

    run = solve_ivp(change, (0, 80), np.full(6, 1 / 6), t_eval=79 + np.arange(20) / 20, rtol=1e-6, atol=1e-9)
    assert list(equilibrium(model).shares.values()) == pytest.approx(run.y.mean(axis=1), rel=0.01, abs=1e-5)


@AGES
def test_each_strain_holds_the_places_where_it_is_the_better(max_age):
    steps = {"age_step": 0.25} if max_age else {}
    result = equilibrium(strains("2 + 0.4*x", "5 - 0.3*x", max_age, diffusion=1e-7), line(10, 1), **steps)
    x = result.mesh.points[:, 0]
    assert result.fields["S"] == pytest.approx(1 / r0_of(np.maximum(2 + 0.4 * x, 5 - 0.3 * x)), rel=0.03)
    assert np.array_equal(result.fields["I"] > 1e-4, x > 4.3) and np.array_equal(result.fields["J"] > 1e-4, x < 4.3)


@AGES
def test_a_guess_keeps_its_strain_and_is_told_that_another_can_invade(max_age):
    space = line(1, 0.25)
    alone = equilibrium(strains(3, 0, max_age), space)
    kept = fe.steady(strains(3, 6, max_age), space, guess=alone, **({"age_step": 0.05} if max_age else {}))
    assert kept.status == "done" and kept.stable is False and any("can invade it" in each for each in kept.warnings)
    assert kept.shares == pytest.approx(alone.shares, abs=1e-7) and kept.mesh_error["prevalence"] < 1e-4
    assert not any("invade" in each for each in equilibrium(strains(3, 2, max_age), space, guess=alone).warnings)


def test_a_nearby_mode_of_the_other_strain_does_not_hide_the_greater_r0():
    before = equilibrium(strains(3.003, 3, 32))
    assert equilibrium(strains(3, 3.003, 32), guess=before).r0 == pytest.approx(before.r0, rel=1e-7)


@AGES
def test_the_growth_rate_is_that_of_the_fastest_strain_and_not_of_the_one_with_the_greatest_r0(max_age):
    model = fe.Compartments(
        compartments=list("SIJ"),
        infected=list("IJ"),
        max_age=max_age,
        mortality=MORTALITY,
        diffusion=1,
        sums={"one": {"of": "I"}, "two": {"of": "J"}},
        flows={"S -> I": "3*one", "S -> J": "10*two", "I -> S": 0.5, "J -> S": 4.5},
    )
    result = solved(fe.threshold, model, POINT, **({"age_step": 0.05} if max_age else {}))
    assert (result.r0, result.growth_rate) == pytest.approx((3, 5), rel=1e-4)


def test_three_competitors_of_a_reaction_diffusion_model_of_which_two_coexist():
    rivalry, growth = np.array([[1, 1.5, 1.5], [0.5, 1, 0.4], [0.5, 0.6, 1]]), [3, 1, 1]
    reactions = {
        name: f"{rate}*{name}*(1 - {row[0]}*u - {row[1]}*v - {row[2]}*w)"
        for name, rate, row in zip("uvw", growth, rivalry, strict=True)
    }
    model = fe.ReactionDiffusion(diffusion=dict.fromkeys("uvw", 1), reactions=reactions, infected=list("uvw"))
    result = solved(fe.steady, model, POINT)
    assert list(result.totals.values()) == pytest.approx([0, *np.linalg.solve(rivalry[1:, 1:], [1, 1])], abs=1e-8)
    assert result.stable


@pytest.mark.parametrize("max_age", [None, 40])
@pytest.mark.parametrize("contact", [3.94, 3.955, 3.98])
def test_the_stable_state_just_past_a_fold(max_age, contact):
    """The fold is at a contact of 3.9506 and a prevalence of 7/16."""
    model = fe.Compartments(
        compartments=["S", "I"],
        infected=["I"],
        max_age=max_age,
        mortality=0.5,
        diffusion=1,
        sums={"sick": {"of": "I"}},
        flows={"S -> I": f"{contact}*sick*(1 + 8*sick)", "I -> S": 9.5},
    )
    upper = brentq(lambda i: contact * (1 + 8 * i) * (1 - i) - 10, 7 / 16, 1) if contact > 3.9506 else 0
    assert equilibrium(model).prevalence == pytest.approx(upper, rel=1e-5)


def test_tied_strains_are_neither_stable_nor_unstable():
    result = equilibrium(strains(3, 3))
    assert result.shares["S"] == pytest.approx(1 / r0_of(3)) and result.stable is None
    assert any("whole line of such states" in each for each in result.warnings)


def test_an_invader_that_grows_by_many_powers_of_ten_in_a_period():
    """The second strain has the smaller r0, and lives on the hosts of the first."""
    flows = {"S -> I": "6*(1 + 0.2*cos(2*pi*t))*I", "S -> J": "30*J", "I -> J": "200*J", "I -> S": 1, "J -> S": 60}
    model = fe.Compartments(compartments=list("SIJ"), infected=list("IJ"), period=1, diffusion=1, flows=flows)
    result = equilibrium(model, dt=0.005)
    # In the mean over a period, each host of the second strain just replaces itself.
    assert 30 * result.shares["S"] + 200 * result.shares["I"] == pytest.approx(60, rel=1e-4)


@AGES
def test_three_strains_that_each_take_over_from_the_last_live_together(max_age):
    contacts, flows = np.array([3, 3.3, 3.6]), {"I -> J": "4*j", "J -> K": "4*k", "K -> I": "4*i"}
    for name, contact in zip("IJK", contacts, strict=True):
        flows |= {f"S -> {name}": f"{contact}*{name.lower()}", f"{name} -> S": 0.5}
    sums = {name.lower(): {"of": name} for name in "IJK"}
    model = fe.Compartments(
        compartments=list("SIJK"),
        infected=list("IJK"),
        max_age=max_age,
        mortality=0.5,
        diffusion=1,
        sums=sums,
        flows=flows,
    )
    # Each strain's growth per head is 0, and the shares add up to 1.
    taking = 4 * (np.roll(np.eye(3), 1, axis=0) - np.roll(np.eye(3), -1, axis=0))
    expected = np.linalg.solve(np.vstack([np.column_stack([contacts, taking]), np.ones(4)]), np.ones(4))
    assert list(equilibrium(model).shares.values()) == pytest.approx(expected, rel=2e-3)


def closed_with_a_leak(flows, **others):
    """Nobody is born, and a few hosts of the first strain end up in D."""
    flows = {"I -> R": 0.2, "I -> H": 0.004, "H -> R": 0.08, "H -> D": 0.002, "J -> R": 0.24, "R -> S": 0.02} | flows
    return fe.Compartments(compartments=list("SIJHRD"), infected=list("IJ"), diffusion=1, flows=flows, **others)


@pytest.mark.slow
def test_a_strain_that_drives_out_a_lasting_one_and_then_burns_out_leaves_neither():
    result = equilibrium(closed_with_a_leak({"S -> I": "I", "S -> J": "1.1*J/hosts"}))
    assert result.status == "done" and not result.endemic and result.stable is None
    # It stops once it only just replaces itself, and then there are too few susceptible for the other.
    assert (result.shares["S"], result.shares["D"]) == pytest.approx((0.204, 0.796), rel=1e-4)
    assert any("depends on the path" in each and "in D for good" in each for each in result.warnings)


@pytest.mark.parametrize("period", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_a_strain_that_burns_out_among_the_recovered_leaves_the_other_with_fewer_hosts(period):
    swing = 0.1 * bool(period)
    season = f"(1 + {swing}*sin(2*pi*t))" if period else "1"
    result = equilibrium(closed_with_a_leak({"R -> I": "0.5*I", "S -> J": f"1.2*{season}*J"}, period=period))

    def change(t, u):
        s, i, j, h, r, _ = u
        first, second = 0.5 * r * i, 1.2 * s * j
        flows = [0.02 * r - second, first - 0.204 * i, second - 0.24 * j, 0.004 * i - 0.082 * h]
        return [*flows, 0.2 * i + 0.08 * h + 0.24 * j - 0.02 * r - first, 0.002 * h]

    end = solve_ivp(change, (0, 1e8), [0.2, 1e-3, 0.06, 0, 0.739, 0], "LSODA", rtol=1e-8, atol=1e-14).y[:, -1]
    assert result.status == "done" and result.endemic and end[-1] > 0.1
    assert list(result.shares.values()) == pytest.approx(end, abs=2e-3)


def test_an_endemic_state_on_a_line_of_states_is_said_to_depend_on_the_path():
    """Once I has burnt out, those left in V stay there, and J lasts among all the others."""
    flows = {"V -> I": "3*I", "I -> R": 1, "R -> J": "8*J", "J -> R": 2, "S -> V": 1, "S -> J": "8*J"}
    model = fe.Compartments(compartments=["S", "V", "I", "R", "J"], infected=["I", "J"], diffusion=1, flows=flows)
    state = fe.steady(model, fe.Space(fe.mesh.interval(1, 0.5)), estimate_error=False, progress=False)
    assert state.endemic and state.shares["R"] == pytest.approx(0.25) and state.shares["V"] <= 1 / 3 + 1e-5
    assert any("depends on the path" in warning for warning in state.warnings)
