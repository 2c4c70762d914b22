"""`compartments` against closed forms, ordinary differential equations, and `age-sis`."""

import math

import numpy as np
import pytest
from flow_models import POINT, STRIP, sir, solved, write_contacts
from helpers import line
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar

import fem_epi as fe

EXACT = {"rtol": 1e-10, "atol": 1e-13}


def test_age_sis_by_its_flows_gives_the_figures_of_its_own_scheme():
    shared = {"max_age": 2, "period": 1, "diffusion": 0.05, "mortality": "0.5 + a*x"}
    births, contact, gamma = "1 + 0.3*cos(2*pi*t) + 0.2*x", "2*(1 + 0.5*sin(2*pi*t))*exp(-(a - b)^2)", "0.5 + 0.2*x"
    own = fe.AgeSIS(
        **shared,
        births=births,
        fertility="a",
        transmission=gamma,
        contact=contact,
        recovery=1.5,
        vertical_transmission=0.3,
    )
    sums = {"force": {"of": "I", "weight": contact}} | {
        name: {"of": of, "weight": "b"} for name, of in (("sick", "I"), ("parents", "hosts"))
    }
    declared = fe.Compartments(
        **shared,
        compartments=["S", "I"],
        infected=["I"],
        sums=sums,
        births={"S": f"({births})*(1 - 0.3*sick/parents)", "I": f"({births})*0.3*sick/parents"},
        flows={"S -> I": f"({gamma})*I + force", "I -> S": 1.5},
    )

    def limit(model):
        runs = [
            solved(fe.periodic, model, line(1, 0.25), dt=dt, scheme="second-order", tolerance=1e-7)
            for dt in (1 / 6, 1 / 12)
        ]
        coarse, fine = (np.array([each.r0, each.prevalence, each.population]) for each in runs)
        return fine + (fine - coarse) / 3

    assert limit(declared) == pytest.approx(limit(own), rel=3e-4)


@pytest.mark.parametrize("max_age", [None, 1e4])
def test_the_final_size_of_an_epidemic(max_age):
    model = sir(max_age=max_age, mortality=0, flows={"S -> I": "2.5*sick", "I -> R": 1})
    steps = {"age_step": 1e3} if max_age else {}
    # With age, one host in 400 is replaced by a newborn during the run.
    result = solved(fe.evolve, model, POINT, {"I": 1e-3}, dt=0.1, end_time=25, **steps)
    left = brentq(lambda s: s - 0.999 * math.exp(-2.5 * (1 - s)), 0, 0.5)
    assert result.series["S"][-1] == pytest.approx(left, abs=2e-3 if max_age else 1e-4)
    assert np.trapezoid(result.series["incidence"], dx=0.1) == pytest.approx(0.999 - left, rel=3e-3)


def test_hosts_grow_at_the_rate_of_euler_and_lotka():
    model = sir(sums={"sick": {"of": "I"}, "adults": {"of": "hosts", "weight": "b > 1"}}, births="1.2*adults")
    rate = brentq(lambda r: quad(lambda a: 1.2 * math.exp(-(0.3 + r) * a), 1, 4)[0] - 1, 0, 1)
    result = solved(fe.evolve, model, POINT, {"I": 0}, dt=0.1, end_time=30)
    hosts = result.series["hosts"]
    assert hosts[0] == pytest.approx(1, rel=1e-3) and math.log(hosts[-1] / hosts[-51]) / 5 == pytest.approx(
        rate, rel=1e-3
    )
    assert any("grow without bound" in each and "starts from their density" in each for each in result.warnings)


@pytest.mark.parametrize(("fertility", "fate"), [(1.2, "grow without bound"), (0.2, "die out")])
def test_hosts_that_do_not_settle_are_said_not_to(fertility, fate):
    model = sir(sums={"sick": {"of": "I"}, "adults": {"of": "hosts"}}, births=f"{fertility}*adults")
    factor = fertility * -math.expm1(-1.2) / 0.3
    with pytest.raises(fe.InputError, match=f"births: make the hosts {fate} .* factor of {factor:.4g}"):
        fe.steady(model, STRIP, dt=0.5)


def test_logistic_births_settle_below_their_capacity():
    model = sir(sums={"sick": {"of": "I"}, "all": {"of": "hosts"}}, births="2*all*(1 - all/0.3)")
    expectancy = -math.expm1(-1.2) / 0.3
    assert solved(fe.threshold, model, POINT, dt=0.5).population == pytest.approx(0.3 * (1 - 1 / (2 * expectancy)))


def next_generation(growth=0.0, extra=lambda a: 0.0):
    """Of the SIR model: the infected that a unit force of infection leaves."""
    births = 0.3 / -math.expm1(-1.2)

    def derivatives(a, y):
        return [8 * births * math.exp(-0.3 * a) - (2.3 + growth - extra(a)) * y[0], y[0]]

    return solve_ivp(derivatives, (0, 4), [0, 0], method="LSODA", **EXACT).y[1, -1]


def test_the_threshold_and_the_speed_of_an_even_habitat():
    result = solved(fe.threshold, sir(diffusion="0.2 + exp(-a)"), dt=0.02)

    def growth(decay):
        return brentq(lambda g: next_generation(g, lambda a: (0.2 + math.exp(-a)) * decay**2) - 1, 0, 60, xtol=1e-7)

    slowest = minimize_scalar(lambda decay: growth(decay) / decay, bounds=(1.5, 4), options={"xatol": 1e-3})
    expected = [next_generation(), growth(0), slowest.fun]
    assert [result.r0, result.growth_rate, result.minimal_speed] == pytest.approx(expected, rel=2e-4)
    assert result.decay_rate == pytest.approx(slowest.x, rel=2e-3)


def test_a_kernel_alone_carries_a_front():
    model = sir(diffusion=0, sums={"sick": {"of": "I", "kernel": {"shape": "gaussian", "width": 0.5}}})

    def speed(decay):
        return brentq(lambda g: next_generation(g) * math.exp((0.5 * decay) ** 2 / 2) - 1, 0, 200, xtol=1e-6) / decay

    slowest = minimize_scalar(speed, bounds=(1, 3), options={"xatol": 2e-2}).fun
    assert solved(fe.threshold, model, dt=0.05).minimal_speed == pytest.approx(slowest, rel=3e-4)


def test_a_hostile_rim_costs_the_first_eigenvalue_of_the_patch():
    """Only the infected move, so the susceptible are even, and the mode is a sine."""
    space, model = line(2, 0.1, "dirichlet"), sir(diffusion={"I": 0.5, "default": 0})
    loss = 0.5 * (2 - 2 * math.cos(math.pi / 20)) / 0.1**2
    result = solved(fe.threshold, model, space, dt=0.05)
    assert result.r0 == pytest.approx(next_generation(loss), rel=2e-4)
    assert result.growth_rate == pytest.approx(brentq(lambda g: next_generation(g + loss) - 1, 0, 20), rel=3e-4)
    assert result.fields["leading_mode"] == pytest.approx(np.sin(np.pi * space.mesh.points[:, 0] / 2), abs=1e-6)


def test_the_critical_coverage_at_birth():
    def covered(share):
        return sir(pulses=[{"flow": "S -> R", "share": share, "age": 0}])

    critical = 1 - 1 / solved(fe.threshold, sir(), POINT, dt=0.25).r0
    assert solved(fe.threshold, covered(critical), POINT, dt=0.25).r0 == pytest.approx(1)
    states = [solved(fe.steady, covered(critical + more), POINT, dt=0.25) for more in (-0.01, 0.01)]
    assert [each.endemic for each in states] == [True, False]
    assert states[1].shares["R"] == pytest.approx(critical + 0.01) and states[1].mean_age_at_infection is None


@pytest.mark.parametrize("uneven", ["", "*(1 + 1e-9*x)"], ids=["well mixed", "on the mesh"])
def test_an_erlang_chain_of_days_in_a_long_life_needs_no_short_step(uneven):
    stages = [f"I{k}" for k in range(6)]
    chain = {f"{this} -> {then}": 365 for this, then in zip(stages, [*stages[1:], "R"], strict=True)}
    model = sir(
        compartments=["S", *stages, "R"],
        infected=stages,
        max_age=100,
        mortality=0.02,
        sums={"sick": {"of": stages[2:]}},
        flows=chain | {"S -> I0": f"500*sick{uneven}"},
    )
    result, survival, births = solved(fe.steady, model, STRIP, dt=1), 365 / 365.02, 0.02 / -math.expm1(-2)
    r0 = 500 * sum(survival**k for k in range(2, 6)) / 365.02
    force = brentq(lambda f: r0 * births * -math.expm1(-100 * (f + 0.02)) / (f + 0.02) - 1, 1e-6, 1)
    assert result.r0 == pytest.approx(r0, rel=1e-4) and result.shares["S"] == pytest.approx(1 / r0, rel=1e-4)
    assert result.incidence == pytest.approx(2 * force / r0, rel=1e-4)
    assert result.mean_age_at_infection == pytest.approx(1 / (force + 0.02), rel=3e-3)


@pytest.mark.parametrize("task", ["steady", "on the mesh", "periodic"])
def test_contacts_maternal_protection_waning_and_a_pulse_against_an_ordinary_equation(task):
    contacts, edges = np.array([[9.0, 2], [1, 4]]), [0, 0.7, 1.5, 4]
    model = sir(
        compartments=["S", "M", "I", "R"],
        data={"survey": write_contacts(contacts, ["0-1.5", "1.5+"])},
        period=1,
        density="1 + x",
        mortality="0.3" + {"steady": "", "on the mesh": " + 1e-9*x", "periodic": " + 1e-9*sin(2*pi*t)"}[task],
        births={
            "M": "(1 + x)*0.5" if task == "on the mesh" else "0.5*(1 + x)*(1 - 0.2*mothers)",
            "I": "0.1*(1 + x)*mothers",
        },
        sums={"met": {"of": "I", "contacts": "survey"}, "mothers": {"of": "I", "contacts": "survey/9"}},
        flows={"M -> S": 3, "S -> I": "2*met*(1 + (a > 1.5))", "I -> R": 2, "R -> S": 0.4},
        pulses=[{"flow": "S -> R", "share": 0.6, "age": 0.7}],
    )

    def life(shares):
        met, mothers = contacts @ shares, contacts[0] @ shares / 9

        def derivatives(a, y, force):
            m, s, i, r = y[:4]
            flows = [-3 * m, 3 * m - force * s + 0.4 * r, force * s - 2 * i, 2 * i - 0.4 * r]
            return [*(flows - 0.3 * y[:4]), i, y[:4].sum(), force * s, a * force * s]

        y, sums = np.array([0.5 * (1 - 0.2 * mothers * (task != "on the mesh")), 0, 0.1 * mothers, 0]), []
        for low, high, force in zip(edges, edges[1:], [2 * met[0], 2 * met[0], 4 * met[1]], strict=False):
            end = solve_ivp(derivatives, (low, high), [*y, 0, 0, 0, 0], args=(force,), **EXACT).y[:, -1]
            y, sums = end[:4] + 0.6 * end[1] * np.array([0, -1, 0, 1]) * (high == 0.7), [*sums, end[4:]]
        return np.array([sums[0] + sums[1], sums[2]]), 0.1 * mothers

    bands, at_birth = life(fsolve(lambda shares: np.divide(*life(shares)[0][:, :2].T) - shares, [0.15, 0.1]))
    infected, hosts, cases, aged = bands.sum(axis=0)
    steps = {"dt": 1 / 80, "age_step": 1 / 20} if task == "periodic" else {"dt": 1 / 50}
    result = solved(fe.periodic, model, line(1, 0.5), tolerance=1e-6, **steps)
    expected = [infected / hosts, 1.5 * hosts, 1.5 * (cases + at_birth), aged / (cases + at_birth)]
    found = [result.prevalence, result.population, result.incidence, result.mean_age_at_infection]
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_weight_and_a_kernel_on_a_map_agree_with_the_model_without_age():
    """With constant mortality and a life that none outlive, age makes no difference."""
    shared = {
        "density": "1 + 0.5*x",
        "mortality": 2,
        "diffusion": {"S": 0.05, "default": 0.2},
        "sums": {"sick": {"of": "I", "weight": 3, "kernel": {"shape": "gaussian", "width": 0.4}}},
        "flows": {"S -> I": "3*sick*exp(-x/2)", "I -> R": 2, "R -> S": 1, "I -> death": 1},
    }
    space = fe.Space(fe.mesh.interval(2, 0.2), {"robin": 0.1}, barriers=[{"line": 0.9, "permeability": 0.2}])
    aged, plain = (solved(fe.steady, sir(**shared, max_age=age), space, dt=0.025) for age in (6, None))
    for key in ("r0", "prevalence", "population", "incidence"):
        assert aged.summary[key] == pytest.approx(plain.summary[key], rel=2e-3)
    for name in ("S", "I", "incidence"):
        assert aged.fields[name] == pytest.approx(plain.fields[name], rel=3e-3)


def test_a_front_moves_at_the_minimal_speed():
    model = sir(max_age=2, flows={"S -> I": "6*sick", "I -> S": 2}, diffusion=0.5)
    result = solved(fe.evolve, model, line(40, 0.125), {"I": "0.2*(x < 1)"}, dt=0.05, end_time=12)
    assert result.measured_speed == pytest.approx(solved(fe.threshold, model, dt=0.05).minimal_speed, rel=0.02)
    behind = result.fields["infected"][0]
    assert np.interp(
        result.series["front_position"][-1], result.mesh.points[:, 0], result.fields["infected"]
    ) == pytest.approx(behind / 2, rel=0.1)


def test_an_infection_that_fades_almost_as_fast_as_it_is_lost_has_a_growth_rate():
    """The search overshoots the rate of recovery. It is the mean gain less the recovery, but for those who age out."""
    flows = {"S -> I": "5*(1 + 0.3*cos(2*pi*t))*sick", "I -> R": 50}
    result = solved(fe.threshold, sir(max_age=6, mortality=0, period=1, flows=flows), POINT, dt=1 / 500, age_step=0.25)
    assert result.status == "done" and result.growth_rate == pytest.approx(5 - 50, rel=0.01)
