"""The threshold of `infection-age` on a mesh, against closed forms, dense matrices and `evolve`; and its limits."""

import numpy as np
import pytest
from helpers import SIR, TWO_GROUPS, line, square
from scipy.linalg import expm
from scipy.optimize import brentq

import fem_epi as fe

QUICK = {"estimate_error": False}


def model(**changes):
    return fe.InfectionAge(**SIR | changes)


@pytest.mark.parametrize("uneven", ["", " + 0*x"])
def test_a_hostile_rim_removes_the_infected_at_the_first_eigenvalue(uneven):
    found = fe.threshold(model(transmission="4" + uneven, latency=0.35), line(4, 0.05, "dirichlet"))
    loss = 1 + (np.pi / 4) ** 2
    growth = brentq(lambda r: 4 * np.exp(-0.35 * (loss + r)) - loss - r, -1, 4)
    assert (found.domain_r0, found.domain_growth_rate) == pytest.approx(
        (4 * np.exp(-0.35 * loss) / loss, growth), rel=1e-3
    )
    np.testing.assert_allclose(found.fields["leading_mode"], np.sin(np.pi * found.mesh.points[:, 0] / 4), atol=1e-6)
    assert any("holds them at their initial values" in text for text in found.warnings)
    error = found.domain_r0 - 4 * np.exp(-0.35 * loss) / loss
    assert 0.5 < abs(found.mesh_error["domain_r0"] / error) < 2


@pytest.mark.parametrize(("max_age", "strength"), [(np.inf, 1), (np.inf, 0.05), (1.93, 1)])
def test_two_groups_behind_a_barrier_against_dense_matrices(max_age, strength):
    space = fe.Space(fe.mesh.interval(4, 0.25), {"robin": 0.5}, barriers=[{"line": 2.1, "permeability": 0.3}])
    x, latency = space.mesh.points[:, 0], 0.37
    rates = {
        "transmission": [[0, f"{strength}*(2 + x)"], [3 * strength, 0]],
        "recovery": ["1 + x/4", 2],
        "latency": latency,
    }
    two = model(**rates, infected_diffusion=[0.2, 1], max_age=max_age)

    def radius(growth):
        blocks = []
        for diffusion, recovery in ((0.2, 1 + x / 4), (1, 2 + 0 * x)):
            loss = space.stiffness(diffusion).toarray() / space.mass[:, None] + np.diag(recovery + growth)
            last = expm(-max_age * loss) if max_age < np.inf else 0
            blocks.append(np.linalg.solve(loss, expm(-latency * loss) - last))
        cycle = strength**2 * ((1 + x / 2) * (2 + x))[:, None] * blocks[1] @ (3 * blocks[0])
        return np.sqrt(np.abs(np.linalg.eigvals(cycle)).max())

    runs = [fe.threshold(two, space, {"susceptible": ["1 + x/2", 1]}, dt=dt, **QUICK) for dt in (0.04, 0.01)]
    slowest = np.linalg.eigvals(space.stiffness(0.2).toarray() / space.mass[:, None] + np.diag(1 + x / 4)).real.min()
    growth = brentq(lambda r: radius(r) - 1, 1e-9 - slowest, 5)
    for run, tolerance in zip(runs, (1.6e-3, 1e-4), strict=True):
        assert (run.domain_r0, run.domain_growth_rate) == pytest.approx((radius(0), growth), rel=tolerance)


@pytest.mark.parametrize("uneven", ["", " + 0*x"])
def test_seasons_on_a_square(uneven):
    space = square(0.125, "dirichlet")
    seasonal = model(transmission="5*(1 + 0.8*sin(2*pi*t))" + uneven, infected_diffusion=0.05, period=1)
    found, loss = fe.threshold(seasonal, space, **QUICK), 1 + 0.05 * 2 * (16 * np.sin(np.pi / 16)) ** 2
    assert (found.domain_r0, found.domain_growth_rate) == pytest.approx((5 / loss, 5 - loss), rel=1e-3)


@pytest.mark.parametrize("season", ["1", pytest.param("(1 + 0.9*sin(pi*t))", marks=pytest.mark.slow)])
def test_evolve_grows_just_above_the_threshold_and_decays_just_below(season):
    def scaled(factor):
        rates = {"transmission": f"{factor}*{season}*(1 + x)*a*exp(-a)", "mortality": "2*(x > 2)", "max_age": 4}
        return model(**rates, susceptible_diffusion=0, period=2)

    space = line(3, 0.25, "dirichlet")
    critical = 1 / fe.threshold(scaled(1), space, dt=0.05, **QUICK).domain_r0
    for side in (0.995, 1.005):
        run = fe.evolve(scaled(critical * side), space, "1e-9*exp(-a)", dt=0.05, end_time=16)
        growth = np.log(run.series["infected"][-1] / run.series["infected"][-81]) / 4
        expected = fe.threshold(scaled(critical * side), space, dt=0.05, **QUICK).domain_growth_rate
        assert (growth > 0) == (side > 1) and growth == pytest.approx(expected, rel=0.02)


def test_infected_that_never_leave_have_no_finite_number():
    for recovery in (0, "0*x"):
        found = fe.threshold(model(recovery=recovery), line(1, 0.25))
        assert found.domain_r0 is None and found.domain_growth_rate == pytest.approx(2)


def test_sensitivity_with_and_without_a_mesh():
    named = model(data={"beta": 4, "delay": 0.35}, transmission="beta", latency="delay")
    assert fe.sensitivity(named).elasticities == pytest.approx({"beta": 1, "delay": -0.35}, rel=1e-5)
    on_a_patch = fe.sensitivity(named, line(4, 0.05, "dirichlet")).elasticities
    assert on_a_patch == pytest.approx({"beta": 1, "delay": -0.35 * (1 + (np.pi / 4) ** 2)}, rel=1e-3)


def test_evolve_chooses_its_step():
    arguments = (model(transmission=3, latency=0.4), line(4, 0.5), "0.1*(x < 2)*exp(-a)")
    chosen, fine = fe.evolve(*arguments, end_time=4), fe.evolve(*arguments, dt=0.005, end_time=4)
    assert chosen.series["infected"][-1] == pytest.approx(fine.series["infected"][-1], rel=1e-3) and chosen.dt > 0.01


def test_a_life_that_nobody_completes_is_an_infinite_one():
    long, endless = (fe.profile(fe.InfectionAge(**TWO_GROUPS | {"max_age": each})) for each in (1e6, np.inf))
    assert (long.r0, *long.susceptible_behind) == pytest.approx((endless.r0, *endless.susceptible_behind), rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "dt", "key"),
    [
        ({"latency": 1e5}, 0.05, "parameters.latency"),
        ({"max_age": 1e6}, 0.05, "parameters.max_age"),
        ({"latency": 0.4}, 1e-320, "numerics.dt"),
    ],
)
def test_too_many_ages_are_refused(changes, dt, key):
    with pytest.raises(fe.InputError, match=key):
        fe.evolve(model(**changes), line(1, 0.5), "exp(-a)", dt=dt, end_time=1)


def test_far_below_the_threshold_the_infected_decay_as_if_alone():
    space = fe.Space(fe.mesh.rectangle(200, 200, 10), "dirichlet")
    found = fe.threshold(model(transmission="1e-7*(x > 100)", latency=0.4), space, dt=0.2, **QUICK)
    assert found.status == "done" and found.domain_growth_rate == pytest.approx(-1 - 2 * (np.pi / 200) ** 2, abs=2e-6)


def test_infected_that_do_not_move_do_not_leave_through_a_robin_boundary():
    still = model(susceptible_diffusion=0, infected_diffusion=0, transmission="2 + x")
    assert fe.threshold(still, line(1, 0.25, {"robin": 1}), **QUICK).domain_r0 == pytest.approx(3)
