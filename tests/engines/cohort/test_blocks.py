"""Steady and periodic states of several blocks: populations with their own ages or none, and fixed stays."""

import math
import signal

import numpy as np
import pytest
from flow_models import POINT, STRIP, solved
from helpers import assert_adjoint, line, peak_bytes, taylor_orders
from plain_blocks import X, mean_totals
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

import fem_epi as fe
from fem_epi.analysis.endemic import EndemicSearch
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.results.recorder import Recorder
from fem_epi.solvers.options import Job, Numerics
from fem_epi.solvers.threshold.roots import reproduction_number

FIVE = line(2, 0.5)
GAUSSIAN = {"shape": "gaussian", "width": 0.4}


def latent(beta=3, after=0.8, more=None, **changes):
    """Without a mortality it is closed."""
    flows = {"S -> E": f"({beta})*I", "E -> I": {"after": after}, "I -> S": 1} | (more or {})
    parts = {"compartments": ["S", "E", "I"], "infected": ["E", "I"], "diffusion": 0.1, "flows": flows}
    return fe.Compartments(**parts | changes)


def sheep(midges=None, more=None, **changes):
    parts = {
        "compartments": ["S", "I"],
        "infected": ["I", "Iv"],
        "max_age": 2,
        "diffusion": 0.02,
        "mortality": 0.3,
        "sums": {"sick": {"of": "I"}, "biting": {"of": "Iv"}},
        "populations": {"midges": {"compartments": ["Sv", "Iv"], "mortality": 4, "diffusion": 0.1} | (midges or {})},
        "flows": {"S -> I": "12*biting", "I -> S": 2, "Sv -> Iv": "5*sick"} | (more or {}),
    }
    return fe.Compartments(**parts | changes)


def totals(result):
    """Of each compartment. They are exact where a population's size does not swing."""
    parts = [result.summary, *result.summary.get("populations", {}).values()]
    return {name: share * each["population"] for each in parts for name, share in each["shares"].items()}


def problem_of(model, space, task="threshold", **steps):
    return CompartmentsScheme(model, space, Job(TASKS[task].needs, Numerics(**steps), is_auxiliary=True), Observer())


def r0_of(model, space, steps):
    return reproduction_number(problem_of(model, space, **steps).discretised().next_generation(), 1e-10).value


def infectious_time(life, death, recovery):
    """In the mean over a stationary population."""
    stay = quad(lambda a: math.exp(-death * a) * -math.expm1(-(death + recovery) * (life - a)), 0, life)[0]
    return stay / (death + recovery) * death / -math.expm1(-death * life)


@pytest.mark.parametrize("life", [None, 0.37])
def test_r0_of_hosts_and_vectors_with_their_own_lives(life):
    in_midges = infectious_time(life, 4, 0) if life else 1 / 4
    model = sheep({"max_age": life} if life else {})
    expected = math.sqrt(12 * infectious_time(2, 0.3, 2) * 5 * in_midges)
    assert solved(fe.threshold, model, age_step=0.02).r0 == pytest.approx(expected, rel=2e-4)


def test_a_fixed_latent_period_has_the_growth_and_speed_of_its_characteristic_equation():
    def growth(decay):
        def gap(rate):
            return rate + 1.2 - 0.1 * decay**2 - 3 * math.exp(-0.8 * (rate + 0.2 - 0.4 * decay**2))

        return brentq(gap, -1, 60)

    result = solved(fe.threshold, latent(mortality=0.2, diffusion={"E": 0.4, "default": 0.1}), age_step=0.02)
    assert result.r0 == pytest.approx(3 * math.exp(-0.16) / 1.2, rel=1e-4)
    assert result.growth_rate == pytest.approx(growth(0), rel=1e-4)
    speed = minimize_scalar(lambda decay: growth(decay) / decay, bounds=(0.1, 5)).fun
    assert result.minimal_speed == pytest.approx(speed, rel=2e-4)


@pytest.mark.parametrize("season", [False, True])
def test_an_infection_that_fades_does_so_more_slowly_than_its_hosts_recover(season):
    """The search must not take the pole at the rate of recovery for a root."""
    model = latent(beta="0.02" + "*(1 + 1e-6*cos(2*pi*t))" * season, period=1)
    expected = brentq(lambda rate: rate + 1 - 0.02 * math.exp(-0.8 * rate), -1, 0)
    assert solved(fe.threshold, model, dt=0.025).growth_rate == pytest.approx(expected, rel=1e-4)


def test_the_speed_where_the_far_tail_grows_by_movement_alone():
    """The still and latent feed back so faintly there that the growth rate is the pole of the moving ones."""

    def speed(decay):
        pole = decay**2 - 1
        return brentq(lambda rate: rate - pole - 3 * math.exp(-30 * rate), max(pole, 0), pole + 4) / decay

    result = solved(fe.threshold, latent(after=30, diffusion={"E": 0, "default": 1}), age_step=0.25)
    assert result.minimal_speed == pytest.approx(minimize_scalar(speed, bounds=(0.1, 1.1)).fun, rel=1e-3)


@pytest.mark.parametrize("death", [0, 1e-7, 0.2])
def test_the_endemic_state_with_a_fixed_latent_period(death):
    survival, susceptible = math.exp(-0.8 * death), (1 + death) * math.exp(0.8 * death) / 3
    latent_for_each = (1 + death) / survival * (-math.expm1(-0.8 * death) / death if death else 0.8)
    infectious = (1 - susceptible) / (1 + latent_for_each)
    found = totals(solved(fe.steady, latent(mortality=death), POINT, age_step=0.03))
    assert found == pytest.approx({"S": susceptible, "E": latent_for_each * infectious, "I": infectious}, rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"density": "1 + x", "diffusion": {"E": "0.3*since", "default": 0.05}},
        {"jumps": {"rate": 1, "kernel": GAUSSIAN}, "diffusion": 0},
        {"drift": 0.2},
    ],
    ids=["diffusion", "a density", "jumps", "drift"],
)
def test_a_closed_population_keeps_its_number_through_a_clock(changes):
    model = latent("2 + x", more={"E -> S": 0.7}, **changes)
    result, nearly = (solved(fe.steady, each, STRIP, age_step=0.1) for each in (model, model.replace(mortality=1e-6)))
    assert result.endemic and result.population == pytest.approx(4 if "density" in changes else 2, rel=1e-9)
    assert result.prevalence == pytest.approx(nearly.prevalence, rel=1e-4)


def test_each_side_of_a_closed_fence_keeps_its_own_hosts():
    space = fe.Space(fe.mesh.interval(2, 0.4), barriers=[{"line": 1.0, "permeability": 0}])
    result = solved(fe.steady, latent("2 + x", diffusion={"I": 0.3, "default": 0.01}), space, age_step=0.1)
    left = space.mesh.points[:, 0] < 1
    assert (space.mass * result.fields["hosts"])[left].sum() == pytest.approx(space.mass[left].sum(), rel=1e-9)


def test_closed_populations_that_exchange_hosts_keep_their_joint_number():
    model = sheep(
        more={"Pond -> River": 1, "River -> Pond": 3},
        populations=sheep().given["populations"]
        | {"a_pond": {"compartments": ["Pond"]}, "a_river": {"compartments": ["River"], "density": 3}},
    )
    found = totals(solved(fe.steady, model, POINT, age_step=0.1))
    assert (found["Pond"], found["River"]) == pytest.approx((3, 1))


def test_hosts_that_are_not_renewed_have_no_endemic_state():
    flows = {"S -> I": "3*I", "I -> R": {"after": 1}}
    model = fe.Compartments(compartments=["S", "I", "R"], infected=["I"], diffusion=0.1, flows=flows)
    result = solved(fe.steady, model, POINT, age_step=0.1)
    assert not result.endemic and any("not renewed" in each for each in result.warnings)


def wave(t):
    return 1 + 0.6 * np.cos(2 * np.pi * t)


def dying(rate, *names):
    return {(name, None): lambda t, a, total: rate for name in names}


def closed_with_latency():
    model = latent("(3 + x)*(1 + 0.6*cos(2*pi*t))", 0.35, {"E -> S": "2*since"}, period=1)
    flows = {
        ("S", "E"): lambda t, a, total: (3 + X) * wave(t) * total("I"),
        ("E", "S"): lambda t, a, total: 2 * a,
        ("I", "S"): lambda t, a, total: 1,
    }
    plain = {"lives": {"S": None, "E": 0.35, "I": None}, "flows": flows, "exits": {("E", "I"): 1}}
    return model.replace(diffusion=0.5), plain | {"start": {"S": 0.3, "I": 0.7}, "diffusion": lambda name, a: 0.5}


def short_lived_midges():
    midges = {"max_age": 0.35, "births": "6*(1 + 0.6*cos(2*pi*t))*(1 + x)"}
    sums = {"sick": {"of": "I", "weight": "b"}, "biting": {"of": "Iv", "weight": "4*b*(1 + a)/2"}}
    flows = dying(0.3, "S", "I") | dying(4, "Sv", "Iv")
    flows |= {
        ("S", "I"): lambda t, a, total: 12 * (1 + a) / 2 * total("Iv", lambda b: 4 * b),
        ("I", "S"): lambda t, a, total: 2,
        ("Sv", "Iv"): lambda t, a, total: 5 * total("I", lambda b: b),
    }
    plain = {
        "lives": {"S": 2, "I": 2, "Sv": 0.35, "Iv": 0.35},
        "together": [("S", "I"), ("Sv", "Iv")],
        "flows": flows,
        "births": {"S": lambda t, total: 0.3 / -math.expm1(-0.6), "Sv": lambda t, total: 6 * wave(t) * (1 + X)},
        "start": {"S": 0.5, "I": 0.5, "Sv": 1},
        "diffusion": lambda name, a: 0.1 if "v" in name else 0.02,
    }
    return sheep(midges, sums=sums, period=1), plain


def boar(pulses=()):
    model = fe.Compartments(
        compartments=["S", "I"],
        infected=["I", "C"],
        max_age=2,
        period=1,
        diffusion=0.1,
        births="1 + 0.6*cos(2*pi*t)",
        populations={"carcasses": {"compartments": ["C"], "mortality": 2, "diffusion": 0.05}},
        flows={"S -> I": "(5 + 2*x)*C", "I -> C": "2 + a"},
        pulses=pulses,
    )
    flows = {("S", "I"): lambda t, a, total: (5 + 2 * X) * total("C"), ("I", "C"): lambda t, a, total: 2 + a}
    plain = {
        "lives": {"S": 2, "I": 2, "C": None},
        "together": [("S", "I")],
        "flows": flows | dying(2, "C"),
        "births": {"S": lambda t, total: wave(t)},
        "start": {"S": 0.5, "C": 0.3},
        "diffusion": lambda name, a: 0.05 if name == "C" else 0.1,
    }
    return model, plain


def culled_boar():
    pulses = [{"flow": "I -> C", "share": 0.6, "phase": 0}, {"flow": "I -> C", "share": 0.5, "age": 1}]
    model, plain = boar(pulses)
    return model, plain | {"pulses": [("I", "C", 0.6, 0)], "at_ages": [("I", "C", 0.5, 1)]}


def vaccine_that_lasts():
    model = fe.Compartments(
        compartments=["S", "I", "V"],
        infected=["I"],
        period=1,
        diffusion={"V": 0.5, "default": 0.2},
        mortality=1,
        flows={"S -> I": "(6 + 2*x)*I", "I -> S": 1, "V -> S": {"after": 0.6}},
        pulses=[{"flow": "S -> V", "share": "0.2 + x/4", "phase": 0.25}],
    )
    flows = {("S", "I"): lambda t, a, total: (6 + 2 * X) * total("I"), ("I", "S"): lambda t, a, total: 1}
    plain = {
        "lives": {"S": None, "I": None, "V": 0.6},
        "flows": flows | dying(1, "S", "I", "V"),
        "exits": {("V", "S"): 1},
        "births": {"S": lambda t, total: 1},
        "pulses": [("S", "V", 0.2 + X / 4, 0.25)],
        "start": {"S": 0.4, "I": 0.6},
        "diffusion": lambda name, a: 0.5 if name == "V" else 0.2,
    }
    return model, plain


def found_while_latent():
    model, plain = closed_with_latency()
    pulsed = model.replace(pulses=[{"flow": "E -> S", "share": 0.7, "phase": 0.5}])
    return pulsed, plain | {"pulses": [("E", "S", 0.7, 0.5)]}


def means_of(model, dt):
    """Of each compartment, from the means over the steps."""
    problem = problem_of(model, FIVE, "periodic", dt=dt).discretised()
    epidemic = problem.epidemic(reproduction_number(problem.next_generation(), 1e-6))
    state = EndemicSearch(epidemic, problem._job).equilibrium()
    contents = epidemic.problem.generation.contents(state.state)
    assert not state.failures and min(each.min() for each in contents.values()) >= 0
    return [(contents[name] @ FIVE.mass).sum(axis=1).mean() for name in model.system.compartments]


@pytest.mark.parametrize(
    "declared",
    [
        closed_with_latency,
        short_lived_midges,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (boar, culled_boar, vaccine_that_lasts, found_while_latent)
        ),
    ],
)
def test_a_periodic_state_tends_to_that_of_a_plain_solver_with_order_2(declared):
    model, plain = declared()
    found = np.array([means_of(model, 1 / steps) for steps in (20, 40, 80)])
    coarse, fine = np.abs(np.diff(found, axis=0)).max(axis=1)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)
    expected = list(mean_totals(plain, 100, 10).values())
    assert (4 * found[2] - found[1]) / 3 == pytest.approx(expected, rel=3e-4)


def test_a_stay_that_ends_between_steps_keeps_order_2():
    """The error's constant follows where in a step it ends, so only its bound is of that order."""
    model = latent("3*(1 + 0.6*cos(2*pi*t))", 0.3137, period=1, mortality=0.5)
    exact = r0_of(model, None, {"dt": 1 / 1280})
    for steps in (10, 20, 40, 80):
        assert abs(r0_of(model, None, {"dt": 1 / steps}) / exact - 1) < 0.5 / steps**2


CONSTANTS = {"beta": 6.0, "roam": 0.1, "die": 0.4, "rich": 0.5, "share": 0.7, "bite": 3.0, "wane": 0.6}


def everything(season, data=CONSTANTS, mortality="die*(1 + x)"):
    """Hosts with two fixed stays, one of them before any infection; vectors with age; and carcasses."""
    wave = "*(1 + 0.5*cos(2*pi*t))" * season
    return fe.Compartments(
        compartments=["S", "V", "E", "I"],
        infected=["E", "I", "Iv", "C"],
        **{"period": 1} if season else {},
        data=data,
        density="1 + rich*x",
        diffusion={"E": "roam*(1 + since)", "default": "roam"},
        mortality=mortality,
        sums={"biting": {"of": "Iv", "weight": "b"}, "shed": {"of": "E", "weight": "since"}},
        populations={
            "flies": {"compartments": ["Sv", "Iv"], "max_age": 1, "mortality": "2 + die*a", "diffusion": "2*roam"},
            "carcasses": {"compartments": ["C"], "mortality": "3*wane"},
        },
        flows={
            "S -> E": f"beta*(biting + C + 0.1*I){wave}/hosts",
            "S -> V": "wane*x",
            "V -> S": {"after": 0.5},
            "E -> I": {"after": 0.25, "share": "share"},
            "E -> S": {"after": 0.25, "share": "1 - share"},
            "I -> C": "1 + die",
            "Sv -> Iv": "bite*(I + shed)*(1 + a)",
        },
    )


@pytest.mark.parametrize("season", [False, True], ids=["steady", "seasonal"])
def test_the_pass_through_the_blocks_and_its_adjoint(season):
    space = fe.Space(fe.mesh.interval(2, 0.25), {"robin": 0.05})
    invasion = problem_of(everything(season), space, dt=1 / 8).discretised().next_generation().operator
    forwards, backwards = (lambda z, each=each: each(z, 0.6, 0.3)[0] for each in (invasion, invasion.transposed()))
    assert_adjoint(forwards, backwards, space.mass, invasion.totals.shape, 1e-10)


@pytest.mark.parametrize(
    ("season", "mortality"),
    [
        (False, "die*(1 + x)"),
        pytest.param(False, 0, marks=pytest.mark.slow),
        pytest.param(True, "die*(1 + x)", marks=pytest.mark.slow),
        pytest.param(True, 0, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_of_r0_passes_a_taylor_test(season, mortality):
    steps = {"dt": 1 / 32}
    result = solved(fe.sensitivity, everything(season, mortality=mortality), FIVE, **steps)
    orders = taylor_orders(
        lambda data: r0_of(everything(season, data, mortality), FIVE, steps), CONSTANTS, result.derivatives, 0.04
    )
    assert orders == pytest.approx(2, abs=0.15)
    for name in CONSTANTS:
        assert FIVE.mass @ result.fields[f"sensitivity_{name}"] == pytest.approx(result.derivatives[name])


def test_the_gradient_of_a_closed_population_is_exact_beside_a_very_short_stay():
    """The susceptible are the share 0.2/(0.2 + cover) of the density."""
    more, data = {"S -> V": "cover", "V -> S": 0.2}, {"cover": 0.15, "rich": 2.0}
    model = latent(after=0.002, more=more, compartments=["S", "V", "E", "I"], density="rich", data=data)
    found = solved(fe.sensitivity, model, STRIP, age_step=0.001).elasticities
    assert found == pytest.approx({"cover": -0.15 / 0.35, "rich": 1}, rel=2e-5)


def test_the_derivative_of_r0_by_a_stay():
    result = solved(fe.sensitivity, latent(after="wait", mortality=0.2, data={"wait": 0.8}), POINT, age_step=0.05)
    assert result.derivatives["wait"] == pytest.approx(-0.2 * result.r0, rel=1e-3)


@pytest.mark.parametrize("age", [0, 0.5])
def test_those_whom_a_pulse_by_age_takes_arrive_in_the_other_population(age):
    """Of the births of 1 in each unit of length, the share that lives to that age is moved. They then live 1/2."""
    model = sheep(
        births=1,
        populations=sheep().given["populations"] | {"market": {"compartments": ["Sold"], "mortality": 2, "births": 0}},
        pulses=[{"flow": f"{name} -> Sold", "share": "0.2*x", "age": age} for name in "SI"],
    )
    sold = totals(solved(fe.steady, model, STRIP, age_step=0.05))["Sold"]
    assert sold == pytest.approx(0.4 * math.exp(-0.3 * age) / 2, rel=1e-4)


@pytest.mark.parametrize("phase", [0, 0.25, 0.99])
@pytest.mark.parametrize("way", ["S -> V", "V -> S"])
def test_a_cycle_opens_with_all_its_hosts_whenever_a_pulse_crosses_a_clock(way, phase):
    model = vaccine_that_lasts()[0]
    flows = model.given["flows"] | {"S -> V": 0.3}
    model = model.replace(flows=flows, pulses=[{"flow": way, "share": 0.6, "phase": phase}])
    result = solved(fe.periodic, model, POINT, dt=1 / 40)
    assert result.series["hosts"] == pytest.approx(1, abs=3e-3)


def test_r0_follows_a_cull_that_leaves_carcasses():
    """At the threshold that it gives, the plain solver's infected neither grow nor fade."""
    model, plain = culled_boar()
    r0 = r0_of(model, FIVE, {"dt": 1 / 40})
    plain["flows"]["S", "I"] = lambda t, a, total: (5 + 2 * X) / r0 * total("C")
    plain["start"] = {"S": 2, "C": 1e-9}
    earlier, later = (mean_totals(plain, 20, periods)["C"] for periods in (30, 31))
    assert later / earlier == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("second", "survives"), [("5 - 1.5*x", True), ("1.5 + x/2", False)])
def test_strains_with_their_own_latent_periods(second, survives):
    flows = {"S -> E2": f"({second})*I2", "E2 -> I2": {"after": 0.2}, "I2 -> S": 1}
    names = ["E", "I", "E2", "I2"]
    model = latent("2 + 1.5*x", more=flows, compartments=["S", *names], infected=names, diffusion=0.01, mortality=0.1)
    shares = solved(fe.steady, model, STRIP, age_step=0.1).shares
    assert shares["I"] > 0.05 and (shares["I2"] > 0.05 if survives else shares["I2"] < 1e-9)


def test_vectors_that_cannot_sustain_themselves_are_named():
    result = solved(fe.threshold, sheep({"births": "3*midges/(1 + midges)"}), age_step=0.1)
    assert result.r0 == 0 and any("the midges die out" in each for each in result.warnings)
    with pytest.raises(fe.InputError, match="make the midges grow without bound"):
        fe.threshold(sheep({"births": "5*midges"}), age_step=0.1)


@pytest.mark.parametrize("life", [None, pytest.param(30 / 365, marks=pytest.mark.slow)])
def test_short_lives_leave_long_ones_their_age_step(life):
    midges = {"mortality": 36.5, "births": "300*(1 + 0.8*cos(2*pi*t))"} | ({"max_age": life} if life else {})
    model = sheep(midges, {"Sv -> Iv": "10*sick"}, max_age=80, mortality=0.02, period=1)
    result = fe.periodic(model, POINT)
    assert result.endemic and result.summary["age_step"] >= 0.25 and result.summary["dt"] < 0.01


@pytest.mark.parametrize(
    ("model", "steps", "message"),
    [
        (lambda: latent("3 + cos(2*pi*t)", 0.09, period=1), {"dt": 0.1}, "is longer than the stay in E; use 0.09"),
        (latent, {"age_step": 1}, "is longer than the stay in E; use 0.8"),
        (
            lambda: sheep({"max_age": 0.05, "births": "4 + cos(2*pi*t)"}, period=1),
            {"dt": 0.1},
            "is longer than the life of the midges",
        ),
        (
            lambda: latent(
                period=1, pulses=[{"flow": each, "share": 0.5, "phase": 0} for each in ("E -> S", "S -> death")]
            ),
            {},
            "takes from S at the very phase at which E -> S fills it",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(model, steps, message):
    with pytest.raises(fe.InputError, match=message):
        fe.threshold(model(), **steps)


def test_a_nearby_result_is_a_warm_start():
    model, _ = closed_with_latency()
    first = solved(fe.periodic, model, STRIP, dt=1 / 20)
    again = solved(fe.periodic, model, STRIP, dt=1 / 20, guess=first)
    assert again.sweeps <= 3 < first.sweeps and again.prevalence == pytest.approx(first.prevalence, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("offers", [3, 12])
def test_a_search_that_is_broken_off_resumes(offers, monkeypatch):
    model, offer, calls = closed_with_latency()[0], Recorder.offer, iter(range(1, 10**6))

    def interrupted(self, *arguments, **options):
        if next(calls) == offers:
            signal.raise_signal(signal.SIGINT)
        offer(self, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "offer", interrupted)
        solved(fe.periodic, model, STRIP, dt=1 / 20, out="out")
    resumed = solved(fe.periodic, model, STRIP, dt=1 / 20, out="out", resume=True)
    assert resumed.prevalence == pytest.approx(solved(fe.periodic, model, STRIP, dt=1 / 20).prevalence, rel=1e-6)


@pytest.mark.slow
def test_the_memory_of_the_blocks_is_estimated():
    model, space = short_lived_midges()[0], line(2, 0.02)
    solved(fe.periodic, model, space, dt=1 / 20)
    used = peak_bytes(lambda: solved(fe.periodic, model, space, dt=1 / 40))
    assert used < problem_of(model, space, "periodic", dt=1 / 40).memory() < 4 * used
