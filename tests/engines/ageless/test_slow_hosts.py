"""Conserved totals as diffusion goes to 0, where each place has its own state."""

import numpy as np
import pytest
from flow_models import solved
from helpers import line
from scipy.integrate import solve_ivp

import fem_epi as fe

SPACE = line(20, 1)
X = SPACE.mesh.points[:, 0]
CONTACT = 1.5 + 4 * np.exp(-(((X - 9) / 2) ** 2))


def sis(diffusion, season="1", **others):
    flows = {"S -> I": f"{season}*(1.5 + 4*exp(-((x - 9)/2)^2))*I/hosts", "I -> S": 1}
    return fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=diffusion, flows=flows, **others)


def hosts_with(mobility):
    """Movement evens out the hosts times their mean diffusion."""
    return 20 / mobility / (SPACE.mass @ (1 / mobility))


@pytest.mark.parametrize("diffusion", [1e-8, 1e-13, 1e-30, 0])
def test_hosts_that_move_alike_stay_even(diffusion):
    result = solved(fe.steady, sis(diffusion), SPACE)
    assert result.fields["hosts"] == pytest.approx(1, rel=1e-9) and result.stable
    assert result.fields["I"] == pytest.approx(1 - 1 / CONTACT, rel=1e-6)
    slowest = 4 * diffusion * np.sin(np.pi / 40) ** 2 or 0.5
    assert result.attraction_rate == pytest.approx(slowest, rel=1e-4, abs=0)


@pytest.mark.parametrize("diffusion", [1e-8, 1e-20])
def test_hosts_gather_where_they_move_least(diffusion):
    result = solved(fe.steady, sis({"S": diffusion, "I": 3 * diffusion}), SPACE)
    assert result.fields["hosts"] == pytest.approx(hosts_with(3 - 2 / CONTACT), rel=1e-6) and result.stable


@pytest.mark.parametrize(("diffusion", "faster"), [(1e-9, 1), (0, 1), (1e-9, 3), (1e-20, 3)])
def test_likewise_with_a_season(diffusion, faster):
    model = sis({"S": diffusion, "I": faster * diffusion}, "(1 + 0.5*sin(2*pi*t))", period=1)
    result = solved(fe.periodic, model, SPACE, dt=0.05)

    def change(t, i):
        return (1 + 0.5 * np.sin(2 * np.pi * t)) * CONTACT * i * (1 - i) - i

    shares = solve_ivp(change, (0, 31), 1 - 1 / CONTACT, t_eval=30 + np.arange(20) / 20, rtol=1e-7, atol=1e-9).y
    hosts = hosts_with(1 + (faster - 1) * shares.mean(axis=1))
    assert result.state["densities"].sum(axis=0) == pytest.approx(hosts, rel=1e-9 if faster == 1 else 1e-4)
    assert result.state["densities"][1] == pytest.approx(hosts * shares[:, 0], rel=2e-4) and result.stable


def test_seasonal_births_keep_slow_hosts_even():
    model = sis(1e-9, period=1, mortality=0.2, births="0.2*(1 + sin(2*pi*t))*hosts")
    assert solved(fe.periodic, model, SPACE, dt=0.05).state["densities"].sum(axis=0) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("diffusion", "faster"), [(1e-12, 1), (1e-12, 4), (0, 1)])
def test_the_disease_free_state_of_slow_hosts(diffusion, faster):
    model = fe.Compartments(
        compartments=list("SVI"),
        infected=["I"],
        diffusion={"V": faster * diffusion, "default": diffusion},
        flows={"S -> V": "x/4", "V -> S": 1, "S -> I": "3*I", "I -> S": 1},
    )
    result, susceptible = solved(fe.threshold, model, SPACE), 1 / (1 + X / 4)
    expected = susceptible * hosts_with(susceptible + faster * (1 - susceptible))
    assert result.fields["S"] == pytest.approx(expected, rel=1e-8) and result.r0 == pytest.approx(3 * expected.max())


def test_susceptible_hosts_that_hardly_move_escape_the_disease():
    """Allen, Bolker, Lou and Nevai (2008): they gather where it cannot last."""
    result = solved(fe.steady, sis({"S": 1e-7, "I": 1}, "0.5"), SPACE)
    assert result.prevalence < 1e-5 and result.population == pytest.approx(20) and result.stable
    assert np.ptp(flux := 1e-7 * result.fields["S"] + result.fields["I"]) < 1e-6 * flux.mean()
