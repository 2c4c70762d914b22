"""The batched solves and the diffusion step, against dense linear algebra."""

import numpy as np
import pytest
from helpers import line, scattered_mesh, sis, square
from scipy.linalg import expm

import fem_epi as fe
from fem_epi.core.quadrature import Panels, resolving_edges
from fem_epi.kernels.compiling.compiler import Block, CompiledLoop, Like, Target
from fem_epi.kernels.compiling.exponential import exponentials
from fem_epi.kernels.compiling.lanes import put, take
from fem_epi.operators.transport.heat import Heat
from fem_epi.operators.transport.operator import Operator
from fem_epi.operators.transport.shifted import NotSettled, ShiftedSolver


def operator_on(space):
    operator = Operator(space.mass, space.stiffness()).on(np.flatnonzero(~space.fixed))
    return operator, operator.stiffness.toarray() / operator.mass[:, None]


@pytest.mark.parametrize("lanes", [1, 2, 8, 13, 16, 37])
@pytest.mark.parametrize("spread", [0, 0.1, 1e5])
def test_lanes_apart(lanes, spread):
    operator, laplacian = operator_on(fe.Space(scattered_mesh(1, 30)))
    random = np.random.default_rng(lanes)
    diagonal, source = (
        spread * random.uniform(size=(len(operator), lanes)) ** 4,
        random.uniform(size=(len(operator), lanes)),
    )
    x = np.zeros_like(source)
    ShiftedSolver(operator, 0.01).solve(diagonal, source, x, 1e-13)
    exact = [np.linalg.solve(np.diag(1 + d) + 0.01 * laplacian, b) for d, b in zip(diagonal.T, source.T, strict=True)]
    np.testing.assert_allclose(x.T, exact, rtol=1e-11)


def test_the_exponential_on_lanes():
    @CompiledLoop
    def both(like: Like, x: Block, out: Target) -> None:
        for at in range(0, x.shape[1], len(like)):
            value, less_one = exponentials(take(like, x, 0, at))
            put(out, 0, at, value)
            put(out, 1, at, less_one)

    sizes = np.append(np.geomspace(1e-200, 0.1, 500), np.geomspace(0.1, 700, 5000))
    x = np.concatenate([[0], sizes, -sizes])
    both[8](x[None], out := np.empty((2, len(x))))
    np.testing.assert_allclose(out, [np.exp(x), np.expm1(x)], rtol=1e-15)


def test_panels_of_every_size_on_a_larger_mesh():
    operator, laplacian = operator_on(fe.Space(fe.mesh.disc(1, 0.1)))
    source, solver = np.random.default_rng(0).uniform(size=(len(operator), 16)), ShiftedSolver(operator, 0.1)
    x = np.zeros_like(source)
    solver.solve(np.zeros((1, 1)), source, x, 1e-13)
    assert set(np.diff(solver._factor(0).triangular.panels)) == {1, 2, 4}
    np.testing.assert_allclose(x + 0.1 * laplacian @ x, source, atol=1e-12)


@pytest.mark.parametrize("lanes", [1, 5, 16, 21, 40])
def test_lanes_in_a_cycle(lanes):
    operator, laplacian = operator_on(fe.Space(scattered_mesh(2, 20), "dirichlet"))
    diagonal, source, lag, crowding = np.random.default_rng(lanes).uniform(size=(4, len(operator), lanes))
    x = np.zeros_like(source)
    ShiftedSolver(operator, 0.01).solve_cycle(diagonal, source, lag, x, 1e-13, crowding)
    before = np.roll(x, 1, axis=1)
    np.testing.assert_allclose(
        (1 + diagonal + crowding * before) * x + 0.01 * laplacian @ x, source + lag * before, rtol=1e-10
    )


def test_a_cycle_that_grows_without_end_says_so():
    operator, _ = operator_on(square())
    ones = np.ones((len(operator), 3))
    with pytest.raises(NotSettled):
        ShiftedSolver(operator, 0.01).solve_cycle(0 * ones, ones, 1.05 * ones, ones.copy(), 1e-10, None)


def test_a_tail_is_accurate_relative_to_its_own_size():
    operator, _ = operator_on(line(1, 0.01))
    x, source = np.zeros((101, 1)), 1.0 * (np.arange(101) == 0)[:, None]
    ShiftedSolver(operator, 1e-4).solve(np.full((1, 1), 0.3), source, x, 1e-12)
    # Away from the ends, each node has a fixed share of the one before it.
    assert x[80, 0] < 1e-35
    np.testing.assert_allclose(x[1:80] / x[:79], (3.3 - np.sqrt(3.3**2 - 4)) / 2, rtol=1e-10)


@pytest.mark.parametrize(
    "space", [line(1, 0.02, "dirichlet"), square(0.1), fe.Space(scattered_mesh(5, 40), {"robin": 2})]
)
@pytest.mark.parametrize("lanes", [1, 3, 19])
def test_heat_is_the_exponential(space, lanes):
    operator, laplacian = operator_on(space)
    x, heat = np.random.default_rng(0).uniform(size=(len(operator), lanes)), Heat(operator, 2e-3, 1.0)
    exact = expm(-2e-3 * laplacian) @ x
    heat(x)
    assert heat.exact
    np.testing.assert_allclose(x, exact, rtol=1e-11)


def test_heat_on_tiny_cells_stays_non_negative_conservative_and_close():
    points = np.sort(np.concatenate([np.linspace(0, 1, 41), 0.51 + 1e-5 * np.arange(5)]))[:, None]
    operator, laplacian = operator_on(
        fe.Space(fe.mesh.Mesh(points, np.column_stack([np.arange(45), np.arange(1, 46)])))
    )
    heat, matrix, smooth = Heat(operator, 0.005, 1.0), np.eye(46), np.cos(np.pi * points)
    heat(matrix)
    assert not heat.exact and matrix.min() >= 0
    np.testing.assert_allclose(operator.mass @ matrix, operator.mass, rtol=1e-9)
    exact = expm(-0.005 * laplacian) @ smooth
    assert np.abs(matrix @ smooth - exact).max() < 0.005 * np.abs(exact - smooth).max()


def test_a_few_small_cells_do_not_set_the_cost_of_heat_on_a_large_mesh():
    even = np.arange(60_001.0)
    for points, is_series in ((even, True), (np.sort(np.append(even, 0.02)), False)):
        cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
        space, wave = fe.Space(fe.mesh.Mesh(points[:, None], cells)), np.cos(np.pi * points / 50)[:, None]
        heat, x = Heat(Operator(space.mass, space.stiffness()), 0.2, 1.0), 1 + wave
        heat(x)
        assert heat.exact == is_series
        np.testing.assert_allclose(x - 1, np.exp(-0.2 * (np.pi / 50) ** 2) * wave, atol=2e-5)


def test_one_column_on_a_grid_keeps_the_series_where_a_block_takes_substeps():
    operator, laplacian = operator_on(square(0.05))
    x, heat = np.random.default_rng(0).uniform(size=(len(operator), 1)), Heat(operator, 0.125, 1.0, one_column=True)
    exact = expm(-0.125 * laplacian) @ x
    heat(x)
    assert not Heat(operator, 0.125, 1.0).exact
    np.testing.assert_allclose(x, exact, rtol=1e-11)


def test_panels_find_a_jump_and_an_end_singularity():
    def function(a):
        return np.array([(a > 0.3141) * a, np.sqrt(1 - a)])

    panels = Panels(resolving_edges(function, np.linspace(0, 1, 5)))
    assert function(panels.nodes) @ panels.weights == pytest.approx([(1 - 0.3141**2) / 2, 2 / 3], rel=1e-8)
    np.testing.assert_allclose(panels.running_integral(np.cos(panels.nodes))[0], np.sin(panels.nodes), atol=1e-13)


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    states = []
    for threads in ("1", "3"):
        monkeypatch.setenv("FEM_EPI_THREADS", threads)
        states.append(
            fe.evolve(sis(transmission="3*x"), square(1 / 45), "0.3*y", dt=0.01, end_time=0.03).state["infected"]
        )
    np.testing.assert_array_equal(*states)
