"""Fronts that no linear growth pulls, and runs that have no front at all."""

import numpy as np
import pytest
from helpers import ENVIRONMENT, SIR, VERTICAL, line

import fem_epi as fe


def nagumo(threshold, size=1, **changes):
    """Its wave is `size/(1 + exp(z/√2))`, at the speed `(1 − 2 threshold)/√2`."""
    reactions = {"u": f"u*(1 - u/{size})*(u/{size} - {threshold})"}
    return fe.ReactionDiffusion(**{"diffusion": {"u": 1}, "reactions": reactions, "infected": "u"} | changes)


def vaccine(**changes):
    """It leaks, and r0 is 0.9, yet a heavy infection lasts."""
    flows = {"S -> I": "9*I", "V -> I": "0.45*I*leak", "I -> S": 1, "S -> V": 0.18, "V -> S": 0.01}
    parts = {"compartments": ["S", "V", "I"], "infected": ["I"], "diffusion": 1, "flows": flows, "data": {"leak": 1}}
    return fe.Compartments(**parts | changes)


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize(
    ("threshold", "course"), [(0.25, "advances"), (0.5, "stands"), (0.8, "retreats"), (0.01, "advances")]
)
def test_the_exact_wave(threshold, course):
    wave = fe.profile(nagumo(threshold, 2e7))
    table = wave.tables["profile"]
    assert wave.status == "done" and says(wave, course) and not says(wave, "no wave")
    assert wave.speed == pytest.approx((1 - 2 * threshold) / 2**0.5, abs=1e-6)
    assert wave.wave_decay_rate == pytest.approx(0.5**0.5, rel=1e-5)
    np.testing.assert_allclose(table["u"] / 2e7, 1 / (1 + np.exp(table["z"] / 2**0.5)), atol=1e-6)


def test_a_bistable_speed_is_neither_asked_for_nor_denied():
    with pytest.raises(fe.InputError, match="wave.speed.*bistable"):
        fe.profile(nagumo(0.25), speed=1)
    found = fe.threshold(nagumo(0.25))
    assert found.minimal_speed is None and says(found, "bistable") and not says(found, "no wave")


@pytest.mark.parametrize(
    ("threshold", "start", "words"),
    [
        (0.25, "x < 10", None),
        (0.25, "0.1 + 2*(x > 50)", None),
        (0.5, "x < 30", "stands"),
        (0.75, "x > 15", "loses ground"),
        (0.75, "abs(x - 30) < 17", "loses ground"),
    ],
)
def test_the_measured_speed(threshold, start, words):
    run = fe.evolve(nagumo(threshold), line(60, 0.2), start, dt=0.2, end_time=60, estimate_error=False)
    assert run.measured_speed == pytest.approx((1 - 2 * threshold) / 2**0.5, abs=1.5e-3)
    assert run.front_kind == "bistable" and (says(run, words) if words else not run.warnings)


@pytest.mark.parametrize(
    ("threshold", "start", "others"),
    [(0.25, "hypot(x, y) < 10", {}), (0.6, "hypot(x, y) < 24", {}), (0.25, "hypot(x, y) < 10", {"v": 0})],
    ids=["grows", "shrinks", "curvature fitted"],
)
def test_a_circle_gives_the_speed_of_a_straight_front(threshold, start, others):
    model, space = nagumo(threshold, diffusion={"u": 1} | others), fe.Space(fe.mesh.rectangle(40, 40, 0.5))
    run, exact = (
        fe.evolve(model, space, start, dt=0.25, end_time=50, estimate_error=False),
        (1 - 2 * threshold) / 2**0.5,
    )
    assert run.measured_speed == pytest.approx(exact, rel=0.02) and run.raw_speed < exact - 0.03


@pytest.mark.parametrize(
    ("model", "length", "end_time"),
    [
        (vaccine(), 180, 60),
        (vaccine(diffusion={"default": 0, "I": 1}), 180, 60),
        (vaccine(data={"leak": 0.17}), 200, 800),
        (
            nagumo(
                0,
                reactions={"u": "4*near^2*(1 - u) - 0.5*u"},
                nonlocal_terms={"near": {"of": "u", "kernel": "exp(-r^2)"}},
            ),
            180,
            30,
        ),
    ],
    ids=["vaccine", "only the infected move", "a better vaccine wins ground", "kernel"],
)
def test_the_wave_and_the_run_agree(model, length, end_time):
    wave = fe.profile(model)
    run = fe.evolve(
        model, line(length, 0.25), "0.8*(x < 90)", dt=end_time / 1000, end_time=end_time, estimate_error=False
    )
    assert wave.status == "done" and wave.growth_rate < 0 and not says(run, "no wave")
    assert run.measured_speed == pytest.approx(wave.speed, rel=0.01) and (wave.speed < 0) == (
        model.data.get("leak", 1) < 1
    )


def test_a_seasonal_front_that_no_trace_pulls():
    """The wave keeps its shape, and its speed follows the threshold."""
    model = nagumo("(0.25 + 0.2*sin(pi*t))", period=2)
    run = fe.evolve(model, line(60, 0.2), "x < 10", dt=0.1, end_time=50, estimate_error=False)
    assert run.measured_speed == pytest.approx(0.5**1.5, rel=0.005)


def hosts(beta=3, **changes):
    flows = {"S -> I": f"{beta}*sick", "I -> S": 1}
    parts = {"compartments": ["S", "I"], "infected": ["I"], "diffusion": 1, "flows": flows}
    return fe.Compartments(**parts | {"sums": {"sick": {"of": "I"}}} | changes)


def test_a_bistable_front_among_hosts_with_age():
    """No rate depends on age and few hosts reach the last, so u' = u (8u (1 − u) − 1.5), as in Nagumo's equation."""
    model = hosts("8*sick", max_age=16, mortality=0.5)
    run = fe.evolve(model, line(30, 0.2), "0.9*(x < 6)", dt=0.05, age_step=1, end_time=15, estimate_error=False)
    assert run.front_kind == "bistable" and run.measured_speed == pytest.approx(2 * (0.75 - 2 * 0.25), rel=0.02)


@pytest.mark.parametrize("age", [{}, {"max_age": 20}])
def test_a_front_on_a_plane_is_followed_with_the_decay_rate_of_a_plane(age, monkeypatch):
    followed = []
    monkeypatch.setattr("fem_epi.fronts.tracking.LeadingEdge", lambda geometry, rate, *rest: followed.append(rate))
    sums = {"sick": {"of": "I", "kernel": {"shape": "laplace", "width": 0.5}}}
    model, space = hosts(sums=sums, mortality=0.5, diffusion=0.1, **age), fe.Space(fe.mesh.rectangle(4, 1, 0.5))
    fe.evolve(model, space, "0.1*(x < 1)", dt=0.1, end_time=0.2, estimate_error=False)
    rates = np.linspace(0.1, 1.9, 10_000)
    speeds = (0.1 * rates**2 + 3 * (1 - (rates / 2) ** 2) ** -1.5 - 1.5) / rates
    assert followed == pytest.approx([rates[speeds.argmin()]], rel=0.005)


def test_a_front_that_a_pulse_brings_in():
    model = hosts(2, pulses=[{"flow": "S -> I", "share": "0.1*(x > 57)", "time": 1}])
    run = fe.evolve(model, line(60, 0.25), {"I": 0}, dt=0.2, end_time=25, estimate_error=False)
    assert run.raw_speed == pytest.approx(2, rel=0.05) and not run.warnings


FRONTLESS = {
    "no age": lambda d, beta: hosts(beta, diffusion=d),
    "age": lambda d, beta: hosts(beta, diffusion=d, max_age=4),
    "infection-age": lambda d, beta: fe.InfectionAge(**SIR | {"infected_diffusion": d, "transmission": beta}),
    "vertical-si": lambda d, beta: fe.VerticalSI(**VERTICAL | {"infected_diffusion": d, "transmission": beta}),
    "environment": lambda d, beta: fe.Environment(**ENVIRONMENT | {"diffusion": d, "shedding": beta}),
}


@pytest.mark.parametrize("kind", FRONTLESS)
@pytest.mark.parametrize(
    ("diffusion", "beta", "start"),
    [
        (1, 3, "0.01"),
        (1, 3, "0.02 + 0.01*cos(x)"),
        (0, 3, "0.1*exp(-x)"),
        (0, 3, "0.1*(x < 5)"),
        (1, 0.3, "0.5*(x < 10)"),
        (1e4, 3, "0.1*(x < 5)"),
    ],
    ids=["even", "everywhere", "still, with a tail", "still", "fades", "mixes at once"],
)
def test_no_word_of_a_front_where_there_is_none(kind, diffusion, beta, start):
    start = f"({start})*exp(-a)" if kind == "infection-age" else start
    run = fe.evolve(FRONTLESS[kind](diffusion, beta), line(30, 1), start, dt=0.25, end_time=6, estimate_error=False)
    assert run.summary.get("raw_speed") is None and run.summary.get("measured_speed") is None
    assert not any(says(run, word) for word in ("front", "no wave"))
