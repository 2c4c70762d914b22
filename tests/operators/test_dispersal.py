"""Dispersal kernels, and their integrals over a mesh."""

import numpy as np
import pytest
import shapely
from helpers import ENVIRONMENT, scattered_mesh
from scipy.special import erf

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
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


def power_law(width, power, dimension):
    """As an expression, and as a function with mass 1."""
    mass = 2 * np.pi**dimension * width**dimension / power / np.sin(np.pi * dimension / power)
    return f"1/(1 + (r/{width})^{power})", lambda r: 1 / (1 + (r / width) ** power) / mass


@pytest.mark.parametrize("power", [2.1, 3])
@pytest.mark.parametrize("mesh", [lambda: fe.mesh.interval(600, 0.5), lambda: fe.mesh.rectangle(80, 12, size=0.7)])
def test_a_fat_tail_against_its_dense_integral_however_far_away(mesh, power):
    space = fe.Space(mesh())
    points, (text, kernel) = space.mesh.points, power_law(4, power, space.mesh.dimension)
    seed = np.exp(-((points - 6) ** 2).sum(axis=1) / 8)
    dense = kernel(np.linalg.norm(points[::7, None] - points, axis=2)) @ (space.mass * seed)
    np.testing.assert_allclose(Dispersal(text, "kernel", {}).on(space)(seed)[::7], dense, rtol=0.025)


@pytest.mark.parametrize(
    "kernel",
    [
        "1/(1 + r^3)",
        {"shape": "1/(1 + r^1.5)", "normalise": True},
        {"shape": "gaussian", "width": 5, "normalise": True},
    ],
)
def test_the_transposes_of_fat_and_normalised_kernels(kernel):
    space, density = fe.Space(fe.mesh.rectangle(40, 3, size=1)), Coefficient("1 + x", "density", "x", {})
    coupling, unit = Dispersal(kernel, "kernel", {}).among(density).on(space), np.eye(space.nodes)
    matrix = coupling(unit)
    assert matrix.min() >= 0
    np.testing.assert_allclose(coupling(unit[5]), matrix[:, 5], rtol=1e-12)
    np.testing.assert_allclose(coupling.transposed(unit), matrix.T, rtol=1e-12)


def test_a_normalised_kernel_is_a_mean_over_the_domain_or_over_its_hosts():
    space, kernel = fe.Space(fe.mesh.interval(3, 0.02)), {"shape": "gaussian", "width": 1, "normalise": True}
    x, plain = space.mesh.points[:, 0], Dispersal(kernel, "kernel", {})
    for dispersal, density in ((plain, 1), (plain.among(Coefficient("exp(x)", "density", "x", {})), np.exp(x))):
        weights = np.exp(-((x[:, None] - x) ** 2) / 2) * space.mass * density
        np.testing.assert_allclose(dispersal.on(space)(1 + x), weights @ (1 + x) / weights.sum(axis=1), rtol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        ("1/(1 + r^2)", "mass is infinite"),
        ("r^-2.6", "give it a core"),
        ("1/(1 + r^0.5)", "fall faster than 1/r"),
        ({"shape": "exp(-r)", "width": 2}, "write the width in the expression"),
        ({"shape": "laplace", "width": 2, "normalise": "yes"}, "kernel.normalise: must be true or false"),
    ],
)
def test_a_kernel_that_cannot_be_scaled_is_refused(kernel, cause):
    with pytest.raises(fe.InputError, match=cause):
        Dispersal(kernel, "kernel", {}).on(fe.Space(fe.mesh.rectangle(2, 2, size=1)))


@pytest.mark.parametrize("max_age", [None, 5])
def test_a_fat_tail_has_a_threshold_and_a_course_but_no_speed(max_age):
    sums = {"near": {"of": "I", "kernel": {"shape": "1/(1 + r^2)", "normalise": True}}}
    flows = {"S -> I": "3*near", "I -> S": 1}
    model = fe.Compartments(compartments=["S", "I"], infected="I", diffusion=0, max_age=max_age, sums=sums, flows=flows)
    with pytest.warns(fe.ResultWarning, match="speeds up for ever"):
        unbounded = fe.threshold(model)
    assert unbounded.summary["minimal_speed"] is None
    space, steps = fe.Space(fe.mesh.interval(20, 1)), {"age_step": 0.25} if max_age else {}
    assert fe.threshold(model, space, **steps).r0 == pytest.approx(unbounded.r0, rel=5e-3 if max_age else 1e-6)
    with pytest.warns(fe.ResultWarning, match="speeds up for ever"):
        run = fe.evolve(model, space, "0.1*(x < 2)", end_time=5, dt=0.25, **steps)
    assert run.summary["measured_speed"] is None
    assert np.isfinite(run.state["arrival_time"]).all()


@pytest.mark.parametrize("max_age", [None, 40])
def test_a_sum_that_loses_much_beyond_the_border_says_so_and_a_normalised_one_loses_nothing(max_age):
    def solved(width, **keys):
        sums = {"near": {"of": "I", "kernel": {"shape": "laplace", "width": width, **keys}}}
        flows = {"S -> I": "3*near", "I -> S": 1}
        model = fe.Compartments(
            compartments=["S", "I"], infected="I", diffusion=0, max_age=max_age, sums=sums, flows=flows
        )
        result = fe.threshold(model, fe.Space(fe.mesh.interval(10, 0.1)), estimate_error=False)
        return result.r0 / fe.threshold(model, estimate_error=False).r0, result.warnings

    # On an interval of length L it loses width/L, as long as that is small.
    assert solved(1)[1] == [
        "parameters.sums.near.kernel loses 10 % of its sum beyond the border of the mesh, as if nobody lived there; "
        "with normalise = true in the kernel it loses nothing"
    ]
    assert solved(0.15)[1] == []
    assert solved(1, normalise=True) == (pytest.approx(1, rel=1e-4), [])
