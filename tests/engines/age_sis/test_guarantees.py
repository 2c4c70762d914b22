"""What the theorems say, over random meshes, rates and steps, large steps included."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import scattered_mesh, sis, square
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import matrices
from scipy import sparse
from scipy.sparse.linalg import spsolve

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.age_sis.monotone import Monotone
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.solvers.options import Job, Numerics

# The hosts and each solve are exact to about 1e-11 of each entry.
ROUND_OFF = 1 + 1e-9


@dataclass
class Setup:
    model: fe.AgeSIS
    space: fe.Space
    options: dict

    def infected(self, prevalence, steps, **changes):
        run = fe.evolve(
            self.model.replace(**changes), self.space, prevalence, end_time=steps * self.options["dt"], **self.options
        )
        return run.state["infected"][0], run.state["hosts"][0]


@st.composite
def setups(draw, strengths=(0.0, 0.5, 3.0, 40.0, 2000.0), shares=(0.0, 0.3, 1.0), seasons=False):
    seed = draw(st.integers(0, 10_000))
    mesh = fe.mesh.interval(1, 0.125) if seed % 5 == 0 else scattered_mesh(seed, 8)
    u = np.random.default_rng(seed).uniform(size=8)
    scheme = draw(st.sampled_from(["kim", "second-order"]))
    # Kim's scheme has these guarantees for steady hosts. Seasonal ones have tests of their own.
    seasonal = draw(st.booleans()) if seasons or scheme != "kim" else False
    season = f"(1 + {0.5 * u[0]}*cos(2*pi*t))" if seasonal else "1"
    model = fe.AgeSIS(
        max_age=1,
        period=1,
        diffusion=f"{draw(st.sampled_from([1e-3, 0.05, 0.4]))}*exp({3 * u[1]}*sin(9*x))",
        mortality=f"(1 + {draw(st.sampled_from([0, 2])) * u[2]}*x)/(1 - a)*{season}",
        fertility=f"({0.2 * u[3]} + 6*a*(1 - a))*{season}",
        transmission=f"{draw(st.sampled_from(strengths))}*({u[4]} + x*a + 0.2)*(1 + {u[5]}*sin(2*pi*t))",
        recovery=f"{draw(st.sampled_from([0, 1])) * u[6]}*x",
        contact=draw(st.sampled_from([0, f"{8 * u[7]}*exp(-a*b)*(1.2 + sin(2*pi*t))"])),
        vertical_transmission=draw(st.sampled_from(shares)),
    )
    space = fe.Space(mesh, draw(st.sampled_from(["no-flux", "dirichlet", {"robin": 0.3}])))
    options = {"dt": 1 / draw(st.sampled_from([2, 3, 5, 8])), "scheme": scheme}
    return Setup(model, space, options)


endemic_setups = setups(strengths=(1.5, 4.0, 15.0), shares=(0.5, 0.9))
STARTS = st.sampled_from([1, "x > 0.5", "0.5 + 0.5*sin(30*x*a)", "(a > 0.4)*x"])


@settings(max_examples=30)
@given(setups(), STARTS, st.integers(1, 9))
@pytest.mark.slow
def test_the_infected_stay_between_none_and_all(setup, start, steps):
    infected, hosts = setup.infected(start, steps)
    assert infected.min() >= 0
    assert (infected <= hosts * ROUND_OFF).all()


@pytest.mark.slow
@given(setups(seasons=True), STARTS, st.integers(1, 9))
def test_with_seasonal_hosts_and_no_contact_order_is_kept_below_twice_the_hosts(setup, start, steps):
    infected, hosts = setup.infected(start, steps, contact=0)
    fewer = setup.infected(f"({start})*x", steps, contact=0)[0]
    assert fewer.min() >= 0 and (fewer <= infected * ROUND_OFF).all() and (infected <= 2 * hosts * ROUND_OFF).all()


@pytest.mark.parametrize("method", ["accelerated", "monotone"])
def test_kims_scheme_can_exceed_seasonal_hosts_and_says_so(method):
    model = sis(period=1, fertility="a*(1 + 0.5*sin(2*pi*t))", transmission=2, vertical_transmission=1)
    cycle = fe.periodic(model, square(), dt=0.1, method=method)
    later = fe.evolve(model, square(), 1, dt=0.1, end_time=40)
    for run in (cycle, later):
        assert (run.state["infected"] > 1.01 * run.state["hosts"]).any()
        assert any("exceed the hosts" in text for text in run.warnings)
    np.testing.assert_allclose(cycle.state["infected"][0], later.state["infected"][0], rtol=1e-7)
    assert cycle.prevalence_bounds[0] < cycle.prevalence < cycle.prevalence_bounds[1]
    assert fe.periodic(model, square(), dt=0.1, method=method, scheme="second-order").prevalence == pytest.approx(1)


@pytest.mark.slow
@given(setups(), STARTS, st.integers(1, 9))
def test_ordered_data_give_ordered_solutions(setup, start, steps):
    assert (
        setup.infected(f"({start})*(0.3 + 0.7*(x < 0.7))", steps)[0] <= setup.infected(start, steps)[0] * ROUND_OFF
    ).all()


@pytest.mark.slow
@given(setups(), STARTS, st.integers(1, 9), st.sampled_from(["recovery", "contact", "vertical_transmission"]))
def test_ordered_rates_give_ordered_solutions(setup, start, steps, name):
    given = setup.model.given[name]
    milder = f"({given}) + x" if name == "recovery" else f"0.5*({given})"
    assert (setup.infected(start, steps, **{name: milder})[0] <= setup.infected(start, steps)[0] * ROUND_OFF).all()


@pytest.mark.slow
@given(setups(), STARTS, st.integers(1, 9))
def test_more_transmission_gives_more_infection(setup, start, steps):
    """Kim's scheme needs each age and node to be about as infected as its neighbours; see the next test."""
    milder = f"0.5*({setup.model.given['transmission']})"
    if setup.options["scheme"] == "kim":
        steady_hosts = {"mortality": 0, "fertility": "a > 0", "recovery": 0, "contact": 0}
        setup, start, steps = Setup(setup.model.replace(**steady_hosts), square(), setup.options), 0.4, 1
    assert (setup.infected(start, steps, transmission=milder)[0] <= setup.infected(start, steps)[0] * ROUND_OFF).all()


def test_in_kims_scheme_transmission_drains_a_cohort_whose_elders_are_uninfected():
    def after_one_step(transmission):
        run = fe.evolve(sis(transmission=transmission), square(), "0.5*(a < 0.45)", dt=0.1, end_time=0.1)
        return run.state["infected"][0, 5]

    assert (after_one_step(2) < after_one_step(1)).all()


@pytest.mark.slow
@given(setups(strengths=(0.5, 3.0), shares=(0.3, 1.0)))
def test_infection_among_the_fertile_reaches_everyone(setup):
    source = setup.space.mesh.points[~setup.space.fixed][0, 0]
    infected, hosts = setup.infected(f"(abs(x - {float(source)!r}) < 1e-9)*(a < 0.3)", round(3 / setup.options["dt"]))
    assert (infected[hosts > 0] > 0).all()


@settings(max_examples=10)
@given(endemic_setups)
def test_upper_iterates_fall_and_lower_ones_rise(setup):
    cycle = AgeSISScheme(
        setup.model, setup.space, Job(TASKS["periodic"].needs, Numerics(**setup.options)), Observer()
    ).discretised()
    generation = cycle.parts[0].generation
    growing = cycle.parts[0].linearisation(None)(1e-10)
    assume(growing.value > 1e-3)
    iteration = Monotone(generation, growing)
    assert iteration.lower.any()
    for sweeps in range(1, 8):
        upper, lower = iteration.upper, iteration.lower
        iteration.run(0.0, sweeps)
        assert (iteration.upper <= upper * ROUND_OFF).all() and (lower <= iteration.lower * ROUND_OFF).all()
        assert (iteration.lower <= iteration.upper * ROUND_OFF).all()


@pytest.mark.slow
@settings(max_examples=8)
@given(endemic_setups)
def test_one_periodic_state_attracts_and_lies_within_its_bounds(setup):
    cycle = fe.periodic(setup.model, setup.space, **setup.options)
    assert cycle.status == "done"
    assume(abs(cycle.r0 - 1) > 0.2 and cycle.attraction_rate > 0.2)
    assert (cycle.prevalence > 0) == (cycle.r0 > 1)
    periods = int(22 / cycle.attraction_rate) + 25
    for start in (1, "0.01*(x > 0.3)"):
        infected, hosts = setup.infected(start, round(periods / setup.options["dt"]))
        np.testing.assert_allclose(infected, cycle.state["infected"][0], atol=1e-6 * hosts.max())
    if cycle.endemic:
        summed = cycle.state["age_weights"] @ infected
        assert (cycle.state["infected_lower"][0] <= summed).all() and (summed <= cycle.state["infected_upper"][0]).all()


@pytest.mark.parametrize("scheme", ["kim", "second-order"])
def test_the_endemic_state_appears_where_r0_crosses_1(scheme):
    def model(strength):
        return sis(period=0.5, transmission=f"{strength!r}*(1 + x)*(1 + 0.5*cos(4*pi*t))")

    space, options = square(boundary="dirichlet"), {"dt": 0.125, "scheme": scheme}
    edge = fe.critical(lambda strength: fe.threshold(model(strength), space, **options), between=(0.05, 1))
    for factor in (0.99, 1.01):
        totals = fe.evolve(model(edge * factor), space, 1e-9, end_time=30, **options).series["infected"]
        assert (
            (totals[-1] > totals[-41])
            == (factor > 1)
            == (fe.periodic(model(edge * factor), space, **options).prevalence > 0)
        )


def test_a_mesh_that_is_not_weakly_acute_loses_positivity():
    points = np.array([[0, 0], [1, 0], [0.5, 0.1], [0.5, -0.1]])
    obtuse = fe.mesh.Mesh(points, np.array([[0, 1, 2], [1, 0, 3]]))

    def smallest_after_a_step(mesh):
        mass, stiffness, _ = matrices(mesh, 1.0, False)
        return spsolve(
            sparse.csc_matrix(sparse.diags(mass) + 1e-3 * stiffness), mass * (np.arange(len(mass)) == 0)
        ).min()

    assert smallest_after_a_step(obtuse) < -1e-3
    assert smallest_after_a_step(fe.Space(obtuse).mesh) >= 0
