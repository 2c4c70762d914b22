"""Dispersal kernels, and their integrals over a mesh."""

import numpy as np
import pytest
import shapely
from helpers import ENVIRONMENT, scattered_mesh
from scipy.special import erf

import fem_epi as fe
from fem_epi.operators.coupling.dispersal import Dispersal


@pytest.mark.parametrize("kernel", [{"shape": "gaussian", "width": 0.6}, "exp(-r^2/0.72)"])
def test_the_nonlocal_term_integrates_over_the_domain_only(kernel):
    mesh = fe.mesh.from_outline(shapely.box(0, 0, 8, 6), 0.2)
    x, y = mesh.points.T

    def along(u, length, rate):
        ends = [erf((end - u + 0.36 * rate) / (0.6 * np.sqrt(2))) for end in (0, length)]
        return np.exp(-rate * u + 0.18 * rate**2) * (ends[1] - ends[0]) / 2

    spread = Dispersal(kernel, "kernel", {}).on(fe.Space(mesh))(np.exp(-x))
    np.testing.assert_allclose(spread, along(x, 8, 1) * along(y, 6, 0), rtol=0.025)
    inner = (np.abs(x - 4) < 1.5) & (np.abs(y - 3) < 0.5)
    np.testing.assert_allclose(spread[inner], np.exp(0.18 - x[inner]), rtol=0.004)


@pytest.mark.parametrize("shape", ["gaussian", "laplace", "uniform"])
@pytest.mark.parametrize("width", [0.02, 0.3])
def test_a_kernel_keeps_its_mass_and_variance_on_the_mesh(shape, width):
    mesh, variance = fe.mesh.interval(30, 0.1), width**2 * {"gaussian": 1, "laplace": 2, "uniform": 1 / 3}[shape]
    convolution = Dispersal({"shape": shape, "width": width}, "kernel", {}).on(fe.Space(mesh))
    assert convolution(np.ones(301))[150] == pytest.approx(1)
    assert convolution((mesh.points[:, 0] - 15) ** 2)[150] == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(("shape", "formula"), [("laplace", "exp(-r/0.8)"), ("gaussian", "exp(-r^2/1.28)")])
def test_the_closed_forms_are_the_integrals_of_the_kernel(shape, formula, dimension):
    named, written = Dispersal({"shape": shape, "width": 0.8}, "kernel", {}), Dispersal(formula, "kernel", {})
    frequencies = np.linspace(0, 3, 40)
    assert named.moment(0.7, dimension) == pytest.approx(written.moment(0.7, dimension), rel=1e-8)
    assert named.transform(frequencies, dimension) == pytest.approx(written.transform(frequencies, dimension), abs=1e-8)


@pytest.mark.parametrize("width", [0.01, 0.3])
@pytest.mark.parametrize("shape", ["gaussian", "uniform"])
def test_several_columns_and_the_transpose(shape, width):
    space = fe.Space(scattered_mesh(3, 40))
    convolution, unit = Dispersal({"shape": shape, "width": width}, "kernel", {}).on(space), np.eye(space.nodes)
    matrix = np.column_stack([convolution(column) for column in unit])
    np.testing.assert_allclose(convolution(unit), matrix, rtol=1e-12)
    np.testing.assert_allclose(convolution.transposed(unit), matrix.T, rtol=1e-12)


@pytest.mark.parametrize(
    "kernel",
    [1, 0, "2", [1], "r", "r < 1e13", {"shape": "laplace", "width": 1e300}, {"shape": "uniform", "width": 1e-200}],
)
def test_what_is_no_kernel_is_refused(kernel):
    with pytest.raises(fe.InputError, match="parameters.kernel"):
        fe.Environment(**ENVIRONMENT, kernel=kernel)


def test_a_kernel_that_dwarfs_the_domain_is_refused():
    with pytest.raises(fe.InputError, match="same unit"):
        Dispersal({"shape": "gaussian", "width": 1}, "kernel", {}).on(fe.Space(fe.mesh.interval(1e-7, 5e-8)))
