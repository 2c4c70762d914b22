"""Jumps, against the integral written out at the nodes, and against closed forms."""

import numpy as np
import pytest
from flow_models import solved
from helpers import assert_adjoint, line, orders, peak_bytes
from scipy.linalg import expm
from scipy.spatial.distance import cdist

import fem_epi as fe
from fem_epi.operators.transport import leaps

GAUSSIAN = {"shape": "gaussian", "width": 0.4}
# Each with its density on a line and in the plane.
KERNELS = {
    "gaussian": (GAUSSIAN, lambda r, n: np.exp(-(r**2) / 0.32) / (0.32 * np.pi) ** (n / 2)),
    "fat": ("(1 + r^2)^-2", lambda r, n: (1 + r**2) ** -2 * (2 if n == 1 else 1) / np.pi),
}


def sis(kernel=GAUSSIAN, rate=2, **keys):
    flows = {"S -> I": "(0.5 + 2.5*exp(-x^2))*I/hosts", "I -> S": 1}
    keys = {"compartments": ["S", "I"], "infected": "I", "flows": flows} | keys
    return fe.Compartments(**keys, jumps={"rate": rate, "kernel": kernel})


def transport_of(model, space):
    return model.system.movements["I"].on(space, model.system.density)


def whole(transport):
    return lambda u: transport.generator() @ u + transport.arrivals(u)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("dimension", [1, 2])
def test_r0_tends_to_that_of_the_integral(name, dimension):
    def gap(size):
        space = line(2, size / 2) if dimension == 1 else fe.Space(fe.mesh.rectangle(2, 1, size))
        (kernel, values), points = KERNELS[name], space.mesh.points
        density, weights = np.exp(points[:, 0]), values(cdist(points, points), dimension) * space.mass
        scales = density / np.sqrt(weights @ density / weights.sum(axis=1))
        rates = 2 * scales[:, None] * weights * scales
        losses = np.eye(space.nodes) + (np.diag(rates.sum(axis=1)) - rates) / density
        expected = np.linalg.eigvals(np.linalg.solve(losses, np.diag(0.5 + 2.5 * np.exp(-(points[:, 0] ** 2)))))
        return solved(fe.threshold, sis(kernel, density="exp(x)"), space).r0 / expected.real.max() - 1

    gaps = [gap(size) for size in (1 / 8, 1 / 16)]
    assert abs(gaps[1]) < 2e-3 and orders(gaps)[0] > 1.6


@pytest.mark.parametrize("small_mesh", [0, leaps.SMALL_MESH])
@pytest.mark.parametrize("name", KERNELS)
def test_they_keep_the_hosts_and_their_density_and_have_their_transpose(name, small_mesh, monkeypatch):
    monkeypatch.setattr(leaps, "SMALL_MESH", small_mesh)
    space = fe.Space(fe.mesh.disc(1, 0.25))
    model = sis(KERNELS[name][0], density="exp(2*y)*(hypot(x - 0.3, y) > 0.3)", diffusion=0.01)
    transport, drifting = transport_of(model, space), transport_of(model.replace(drift=["y", "0.3"]), space)
    np.testing.assert_allclose(whole(transport)(transport.density), 0, atol=1e-12)
    free, weights = drifting.free, space.mass / np.where(drifting.free, drifting.density, 1)
    assert_adjoint(whole(drifting), whole(drifting.adjoint), weights, free.shape, free=free)
    steps = [np.eye(space.nodes), np.eye(space.nodes)]
    for each, step in zip((drifting, drifting.adjoint), steps, strict=True):
        each.propagator(0.05, 1.0)(step)
    assert_adjoint(steps[0].dot, steps[1].dot, weights, free.shape, free=free)
    assert steps[0].min() >= 0
    np.testing.assert_allclose(space.mass @ steps[0], space.mass, rtol=1e-13)
    generator = np.column_stack([whole(drifting)(each) for each in np.eye(space.nodes)])
    np.testing.assert_allclose(steps[0], expm(0.05 * generator), atol=2e-4)


def test_short_jumps_are_a_diffusion():
    space, jumps = line(2, 0.05), sis({"shape": "gaussian", "width": 0.02}, 500)
    expected = solved(fe.threshold, jumps.replace(jumps=None, diffusion=500 * 0.02**2 / 2), space).r0
    assert solved(fe.threshold, jumps, space).r0 == pytest.approx(expected, rel=5e-3)


def test_they_cross_a_wall_and_have_no_boundary_condition():
    open_ground = solved(fe.steady, sis(), line(2, 0.05))
    walled = fe.Space(fe.mesh.interval(2, 0.05), "dirichlet", barriers=[{"line": 0.525, "permeability": 0}])
    found = solved(fe.steady, sis(), walled)
    assert (found.prevalence, found.population) == pytest.approx((open_ground.prevalence, 2), rel=1e-8)


def test_islands_beyond_reach_keep_their_own_hosts():
    model = sis({"shape": "uniform", "width": 0.5}, {"S": 1, "I": 4}, density="(x < 0.975) + 3*(x > 2.025)")
    space = line(3, 0.05)
    hosts = solved(fe.steady, model, space).fields["hosts"] * space.mass
    assert [hosts[:30].sum(), hosts[30:].sum()] == pytest.approx([0.975, 3 * 0.975], rel=1e-8)


def test_the_minimal_speed_and_the_measured_one():
    jumps = {"rate": 2, "kernel": {"shape": "laplace", "width": 0.5}}
    model = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "u*(1 - u)"}, infected="u", jumps=jumps)
    decay = np.linspace(0.01, 1.99, 20_000)
    expected = ((1 + 2 * (1 / (1 - decay**2 / 4) - 1)) / decay).min()
    result = solved(fe.evolve, model, line(90, 0.1), "x < 3", dt=0.1, end_time=30)
    assert result.minimal_speed == pytest.approx(expected, rel=1e-6)
    assert result.measured_speed == pytest.approx(expected, rel=0.01)
    fat = fe.threshold(model.replace(jumps=jumps | {"kernel": KERNELS["fat"][0]}))
    assert fat.minimal_speed is None and any("fat a tail" in each for each in fat.warnings)


def test_the_minimal_speed_with_age():
    model = sis(max_age=5, sums={"sick": {"of": "I"}}, flows={"S -> I": "3*sick", "I -> S": 1})
    result, decay = solved(fe.threshold, model, dt=0.05), np.linspace(0.5, 5, 20_000)
    expected = ((result.growth_rate + 2 * np.expm1((0.4 * decay) ** 2 / 2)) / decay).min()
    assert result.minimal_speed == pytest.approx(expected, rel=1e-6)


def test_a_large_mesh_needs_no_matrix_of_its_size():
    space = fe.Space(fe.mesh.rectangle(2, 2, 0.02))
    model = sis({"shape": "gaussian", "width": 1})
    transport_of(model, line(1, 0.5))
    assert peak_bytes(lambda: transport_of(model, space).arrivals(np.ones(space.nodes))) < 8 * space.nodes**2 / 5


@pytest.mark.parametrize(
    ("jumps", "words"),
    [
        (2, "must be a table such as"),
        ({"rate": 1}, "jumps.kernel: is missing"),
        ({"rate": -1, "kernel": GAUSSIAN}, "jumps.rate: is negative"),
        ({"rate": "x", "kernel": GAUSSIAN}, "jumps.rate: cannot depend on x"),
        ({"rate": {"J": 1}, "kernel": GAUSSIAN}, "'J' is not a compartment"),
        ({"rate": 1, "kernel": GAUSSIAN | {"normalise": True}}, "is for sums"),
    ],
)
def test_refusals(jumps, words):
    with pytest.raises(fe.InputError, match=words):
        sis().replace(jumps=jumps)
