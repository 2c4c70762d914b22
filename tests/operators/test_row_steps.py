"""Steps of movement on rows of nodes: the compiled routines against NumPy, and what cutting them short may change."""

import numpy as np
import pytest
from helpers import line, orders, scattered_mesh
from numpy.polynomial.polynomial import polyval
from scipy import sparse
from scipy.linalg import expm

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.movement import movement_tolerance
from fem_epi.kernels.compiling.schedule import as_cells
from fem_epi.kernels.movement.series import CACHED, Series
from fem_epi.kernels.movement.stencils import Stencils, patches_of
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.drift import Drift
from fem_epi.operators.transport.heat import poisson, shortest_series
from fem_epi.operators.transport.rows import as_matrix, row_step, without_long_leaps
from fem_epi.solvers.options import Numerics

CHOICES = [[4], [5, 0], [1, 2, 6], [6, 5, 4, 3, 1], range(7), range(20, 1, -1)]


def banded(nodes, rng, reach=9):
    offsets = [k for k in (-reach, -1, 0, 2, reach - 1) if abs(k) < nodes]
    return sparse.csr_array(sparse.diags_array([rng.uniform(size=nodes - abs(k)) for k in offsets], offsets=offsets))


@pytest.mark.parametrize("nodes", [1, 8, 51, 130])
def test_chosen_rows_times_stencils(nodes):
    rng = np.random.default_rng(nodes)
    matrix, rows = banded(nodes, rng).toarray(), rng.uniform(size=(21, nodes))
    step, expected = Stencils(matrix, patches_of(rng.uniform(size=(nodes, 2)))).on(rows), rows.copy()
    for chosen in CHOICES:
        expected[chosen] = expected[chosen] @ matrix.T
        step(as_cells(chosen))
        np.testing.assert_allclose(rows, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("nodes", "is_shuffled"),
    [(1, False), (51, True), (CACHED + 1003, False), (CACHED + 1003, True)],
    ids=["one node", "small", "in rings", "renumbered"],
)
def test_chosen_rows_by_series_of_several_lengths(nodes, is_shuffled):
    rng = np.random.default_rng(nodes)
    order = rng.permutation(nodes) if is_shuffled else np.arange(nodes)
    matrix, rows, kept = banded(nodes, rng, 150)[order][:, order], rng.uniform(size=(21, nodes)), order % 7 != 3
    weights, kinds, expected = [rng.uniform(size=terms) for terms in (9, 1, 3, 6)], np.arange(21) % 3, rows.copy()
    step = Series(matrix, weights, kept).on(rows, 1)
    for chosen in CHOICES:
        for row in chosen:
            power, expected[row] = expected[row].copy(), 0
            for weight in weights[1 + kinds[row]]:
                expected[row], power = expected[row] + kept * weight * power, matrix @ power
        step(as_cells(chosen, kinds[chosen]))
        np.testing.assert_allclose(rows, expected, rtol=1e-13)


def test_rows_do_not_depend_on_the_thread_count(monkeypatch):
    rng, found = np.random.default_rng(0), []
    series, start = Series(banded(9000, rng), [np.ones(5)], np.ones(9000)), rng.uniform(size=(43, 9000))
    for threads in "13":
        monkeypatch.setenv("FEM_EPI_THREADS", threads)
        found.append(start.copy())
        series.on(found[-1])(as_cells(np.arange(43)))
    assert (found[0] == found[1]).all() and (found[0] != start).all()


@pytest.mark.parametrize(("tolerance", "rough"), [(1e-4, 0.04), (1e-6, 0)])
@pytest.mark.parametrize("mean", [0.02, 0.4, 7.0])
def test_a_short_series_keeps_every_mode_within_the_tolerance_over_any_number_of_steps(mean, tolerance, rough):
    weights, modes, counts = (
        shortest_series(mean, tolerance, rough),
        np.linspace(-1, 1, 2001),
        2 ** np.arange(12)[:, None],
    )
    k = np.arange(len(weights))
    assert weights.min() >= 0 and len(weights) < len(poisson(mean, 1e-11))
    np.testing.assert_allclose([k**0, k, k * (k - 1)] @ weights, [1, mean, mean**2], rtol=1e-9)
    errors = np.abs(polyval(modes, weights) ** counts - np.exp(counts * mean * (modes - 1)))
    assert (errors < tolerance + rough * (1 - modes) ** 2 / 4).all()


@pytest.mark.parametrize(("speed", "is_short"), [(4, True), (19, True), (40, False)])
def test_a_series_is_cut_short_under_a_gentle_drift_and_still_carries_a_patch(speed, is_short):
    space, span = line(1, 1 / 40), 2e-3
    transport = Drift(*(Coefficient(each, "rate", "x", {}) for each in (1, speed))).on(space)
    step, matrix = row_step(transport, span, 1.0, 1e-4), cut_short("series", transport, space, span, 1e-4)
    assert (step.terms[0] < len(poisson(span * transport.fastest, 1e-11)) / 2) == is_short
    assert matrix.min() >= 0
    np.testing.assert_allclose(space.mass @ matrix, space.mass, rtol=1e-13)
    found = exact = np.exp(-50 * (space.mesh.points[:, 0] - 0.4) ** 2)
    whole = expm(span * transport.generator().toarray())
    for _ in range(50):
        found, exact = matrix @ found, whole @ exact
        assert np.abs(found - exact).max() < 1e-4 * exact.max()


def transport_on(space):
    rates = (Coefficient(each, "rate", "x", {}) for each in ("1 + x", "exp(3*x)*(abs(x - 0.5) > 0.02)"))
    return Diffusion(next(rates)).on(space, next(rates))


def cut_short(way, transport, space, span, tolerance):
    if way == "series":
        row_step(transport, span, 1.0, tolerance).on(rows := np.eye(space.nodes))(as_cells(np.arange(space.nodes)))
        return rows.T
    matrix, points = as_matrix(transport, span, 1.0), space.mesh.points
    return without_long_leaps(matrix, transport, points, patches_of(points), tolerance)


@pytest.mark.parametrize("way", ["series", "stencils"])
def test_a_step_that_is_cut_short_keeps_signs_hosts_and_their_density(way):
    space = fe.Space(scattered_mesh(5, 100))
    transport = transport_on(space)
    matrix, exact = cut_short(way, transport, space, 1e-4, 1e-4), expm(1e-4 * transport.generator().toarray())
    assert matrix.min() >= 0
    np.testing.assert_allclose(space.mass @ matrix, space.mass, rtol=1e-13)
    np.testing.assert_allclose(matrix @ transport.density, transport.density, rtol=1e-13)
    assert 1e-9 < (space.mass @ np.abs(matrix - exact) / space.mass).max() < (0.04 if way == "series" else 1e-5)


@pytest.mark.parametrize("way", ["series", "stencils"])
def test_the_shortest_step_is_of_second_order(way):
    space, errors = line(1, 1 / 40, {"left": "dirichlet"}), []
    transport = transport_on(space)
    start = transport.free * transport.density * np.random.default_rng(0).uniform(size=space.nodes)
    for steps in (64, 128):
        matrix = np.linalg.matrix_power(cut_short(way, transport, space, 1e-3 / steps, 50.0), steps)
        errors.append(np.abs((matrix - expm(1e-3 * transport.generator().toarray())) @ start).max())
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_more_digits_are_given_where_they_are_asked_for():
    asked = [Numerics(), Numerics(accuracy=1e-6), Numerics(tolerance=1e-9), Numerics(tolerance=1e-3)]
    assert list(map(movement_tolerance, asked)) == pytest.approx([1e-4, 1e-7, 1e-8, 1e-4])
