"""The fast path against the scheme as it is written."""

import numpy as np
import pytest
from helpers import scattered_mesh
from reference import Reference

import fem_epi as fe

BASE = {
    "max_age": 1,
    "period": 0.5,
    "diffusion": 0.04,
    "vertical_transmission": 0.6,
    "mortality": lambda t, a, x: 1 / (1 - a),
    "fertility": lambda t, a, x: 0.5 + 8 * a * (1 - a),
    "transmission": lambda t, a, x: (1 + a) * (1 + x) * (1 + 0.5 * np.cos(4 * np.pi * t)),
    "recovery": lambda t, a, x: 0.2 + 0.3 * x,
    "contact": lambda t, a, b: 0 * b,
}
SEASONS = {
    "mortality": lambda t, a, x: (1 + 0.3 * np.sin(4 * np.pi * t)) * (1 + x) / (1 - a),
    "fertility": lambda t, a, x: 8 * a * (1 - a) * (1 + 0.6 * np.cos(4 * np.pi * t)) * (2 - x),
}
CONTACT = {"contact": lambda t, a, b: 9 * np.exp(-((a - 2 * b) ** 2)) * (1 + 0.5 * np.sin(4 * np.pi * t))}
CASES = {
    "plain": (BASE, False),
    "dirichlet": (BASE, True),
    "seasonal hosts that vary in space": (BASE | SEASONS, True),
    "contact alone": (BASE | CONTACT | {"vertical_transmission": 0, "transmission": lambda t, a, x: 0 * a}, False),
    "a step so large that an age class sustains itself": (BASE | {"transmission": lambda t, a, x: 20 * (1 + x)}, False),
}


@pytest.fixture(scope="module", params=CASES)
def pair(request):
    parameters, dirichlet = CASES[request.param]
    space = fe.Space(scattered_mesh(3, 6), "dirichlet" if dirichlet else "no-flux")
    return fe.AgeSIS(**parameters), space, Reference(space.mesh, dirichlet, 1 / 8, **parameters)


def test_evolution(pair):
    model, space, reference = pair
    run = fe.evolve(model, space, "0.7*x*(1 - a)", dt=1 / 8, end_time=11 / 8)
    states = reference.march(0.7 * reference.x * (1 - reference.ages[:, None]), 11)
    assert run.fertility_scale == pytest.approx(reference.scale, rel=1e-10)
    np.testing.assert_allclose(run.state["hosts"][0][:, reference.free], reference.hosts[11 % 4], rtol=1e-9)
    np.testing.assert_allclose(run.state["infected"][0][:, reference.free], states[-1], rtol=1e-9)
    np.testing.assert_allclose(run.series["infected"], list(map(reference.total, states)), rtol=1e-9)


@pytest.mark.parametrize("method", ["accelerated", pytest.param("monotone", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_periodic_state_with_its_r0_bounds_and_multiplier(pair, method):
    model, space, reference = pair
    cycle = fe.periodic(model, space, dt=1 / 8, method=method)
    marched = reference.march(1.0, 4 * 170 + 3)[-4:]
    np.testing.assert_allclose(cycle.state["infected"][:, :, reference.free], marched, rtol=1e-6)
    assert reference.multiplier(divisor=cycle.r0) == pytest.approx(1, abs=1e-7)
    assert cycle.floquet_multiplier == pytest.approx(reference.multiplier(marched), rel=1e-4)
    summed = marched.sum(axis=1) / 8
    assert (cycle.state["infected_lower"][:, reference.free] <= summed).all()
    assert (cycle.state["infected_upper"][:, reference.free] >= summed).all()
    assert 0 < np.diff(cycle.prevalence_bounds)[0] < 1e-4


def test_below_the_threshold_the_multiplier_is_that_of_no_infection():
    parameters = BASE | {"transmission": lambda t, a, x: 0.2 + 0 * a}
    space = fe.Space(fe.mesh.interval(1, 0.2))
    cycle, reference = (
        fe.periodic(fe.AgeSIS(**parameters), space, dt=1 / 8),
        Reference(space.mesh, False, 1 / 8, **parameters),
    )
    assert (cycle.status, cycle.prevalence, cycle.endemic) == ("done", 0, False)
    assert cycle.floquet_multiplier == pytest.approx(reference.multiplier(), rel=1e-5)
    assert reference.multiplier(divisor=cycle.r0) == pytest.approx(1, abs=1e-7)


def test_without_any_route_but_within_an_age_r0_is_the_artefact_of_the_step():
    parameters = BASE | {"vertical_transmission": 0}
    space = fe.Space(fe.mesh.interval(1, 0.2), "dirichlet")
    r0 = fe.threshold(fe.AgeSIS(**parameters), space, dt=1 / 8).r0
    assert Reference(space.mesh, True, 1 / 8, **parameters).multiplier(divisor=r0) == pytest.approx(1, abs=1e-6)
    assert fe.threshold(fe.AgeSIS(**parameters), space, dt=1 / 8, scheme="second-order").r0 == 0


@pytest.mark.parametrize("strength", [0.3, 1.5, 4, 30])
def test_where_births_stop_r0_is_on_the_side_of_1_that_the_growth_is(strength):
    parameters = BASE | {
        "period": 1,
        "vertical_transmission": 0.8,
        "fertility": lambda t, a, x: 6 * (t % 1 < 0.49) * (a > 0.2),
        "transmission": lambda t, a, x: strength + 0 * a,
    }
    space = fe.Space(fe.mesh.interval(1, 0.5))
    cycle, reference = (
        fe.periodic(fe.AgeSIS(**parameters), space, dt=1 / 8),
        Reference(space.mesh, False, 1 / 8, **parameters),
    )
    assert cycle.status == "done"
    assert (cycle.r0 > 1) == (reference.multiplier() > 1) == (cycle.prevalence > 1e-6)
    assert any("empty cohort" in text for text in cycle.warnings)
    if not any("no scaling of the infection rates" in text for text in cycle.warnings):
        assert reference.multiplier(divisor=cycle.r0) == pytest.approx(1, abs=1e-6)
