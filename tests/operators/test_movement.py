"""Movement that keeps a density, and the Robin outflow."""

import numpy as np
import pytest
from helpers import diffusion_operator
from scipy.linalg import eigh, expm
from scipy.optimize import brentq

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.transport.diffusion import Diffusion, connected_parts, inhabited_pieces


def rate(given, variables="x"):
    return Coefficient(given, "rate", variables, {})


def eigenvalues(operator):
    return eigh(operator.stiffness.toarray(), np.diag(operator.mass), eigvals_only=True)


@pytest.mark.parametrize("density", [None, rate(7)])
def test_robin_on_an_interval_has_the_closed_form(density):
    k, r = 0.5, 2.0
    frequency = brentq(lambda w: k * w * np.tan(w / 2) - r, 0.1, 3.1)
    space = fe.Space(fe.mesh.interval(1, 0.01), {"robin": r})
    assert eigenvalues(diffusion_operator(space, k, density))[0] == pytest.approx(k * frequency**2, rel=1e-4)


def test_an_exponential_density_over_four_decades_converges_at_second_order():
    slope, errors = np.log(1e4), []
    for size in (1 / 50, 1 / 100):
        operator = diffusion_operator(fe.Space(fe.mesh.interval(1, size)), 1.0, rate(f"exp({slope}*x)"))
        errors.append(eigenvalues(operator)[1] / (np.pi**2 + slope**2 / 4) - 1)
    assert abs(errors[1]) < 3e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.03)


def test_a_jump_in_density_between_nodes_conducts_in_series():
    space = fe.Space(fe.mesh.interval(2, 1))
    assert diffusion_operator(space, 3.0, np.array([1.0, 4.0, 4.0])).stiffness[0, 1] == pytest.approx(
        -3 / (0.5 / 1 + 0.5 / 4)
    )


@pytest.mark.parametrize("boundary", ["no-flux", {"left": "dirichlet", "top": {"robin": 1}}])
def test_a_step_is_the_exponential_of_the_operator(boundary):
    space = fe.Space(fe.mesh.rectangle(1, 1, 0.125), boundary)
    density = rate("exp(3*y)*(hypot(x - 0.5, y - 0.5) > 0.2)")(space.sites)[:, 0]
    diffusion, live = rate("a*(1 + x)", "ax"), np.flatnonzero((density > 0) & ~space.fixed)
    start = density[:, None] * np.random.default_rng(0).random((space.nodes, 3))
    block = start.copy()
    Diffusion(diffusion).on(space, density, a=2.0).propagator(0.01, 1)(block)
    operator = diffusion_operator(space, rate("2*(1 + x)"), density).on(live)
    expected = np.zeros_like(start)
    step = expm(-0.01 * operator.stiffness.toarray() / operator.mass[:, None])
    expected[live] = density[live, None] * (step @ (start[live] / density[live, None]))
    np.testing.assert_allclose(block, expected, rtol=1e-8)


def test_the_density_is_kept_and_hosts_settle_to_it():
    space, density = fe.Space(fe.mesh.interval(1, 0.05)), rate("exp(4*x)")
    values = density(space.sites)
    block = np.hstack([values, np.ones_like(values)])
    step = Diffusion(rate(1)).on(space, density).propagator(0.05, 1)
    for _ in range(60):
        step(block)
    np.testing.assert_allclose(block, np.hstack([values, values / (space.mass @ values)]), rtol=1e-9)


def test_empty_nodes_and_walls_cut_the_mesh():
    wall = {"line": 2.5, "permeability": 0}
    space = fe.Space(fe.mesh.interval(10, 1), {"left": "dirichlet"}, barriers=[wall])
    density = rate("x != 8")
    assert [part.tolist() for part in connected_parts(space, 1.0, density)] == [[3, 4, 5, 6, 7], [1, 2], [9, 10]]
    assert inhabited_pieces(space, density).tolist() == [1, 1, 1, 0, 0, 0, 0, 0, -1, 2, 2]
    assert len(connected_parts(space, rate("abs(x - 5.5) > 0.1"))) == 3
    assert connected_parts(space, 1.0, rate(0)) == []
