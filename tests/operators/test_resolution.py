"""The warning for a feature that is narrower than the mesh."""

from functools import cache

import pytest

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.resolution import narrow_features

MESHES = {
    "interval": lambda: fe.mesh.interval(1, 0.05),
    "square": lambda: fe.mesh.rectangle(1, 1, 0.05),
    "disc": lambda: fe.mesh.disc(1, 0.05),
}


@cache
def space(name):
    return fe.Space(MESHES[name]())


def warnings(name, rate, order=1, **ends):
    return narrow_features(
        space(name)._for_order(order), [Coefficient(rate, "parameters.diffusion", "tax", {})], **ends
    )


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "rate",
    [
        "where(abs(x - 0.513) < 0.002, 1e-4, 1)",
        "where(abs(x - 0.5) < 0.002, 1e-4, 1)",
        "1 + x + 5*exp(-((x - 0.32)/0.004)^2)",
        "1 + (a > 40)*(abs(x - 0.513) < 0.002)",
        lambda x: 1.0 + (abs(x - 0.513) < 0.002),
    ],
)
def test_a_thin_strip_is_found_between_the_nodes_and_on_them(name, rate):
    (warning,) = warnings(name, rate, a=80)
    assert "parameters.diffusion has a feature narrower than the mesh" in warning and "barriers" in warning


@pytest.mark.parametrize("name", MESHES)
def test_a_strip_that_has_its_mean_needs_no_warning_but_a_smooth_one_does(name):
    assert warnings(name, "where(abs(x - 0.513) < 0.002, 1e-4, 1)", order=2) == []
    assert len(warnings(name, "1 + (x > 0.8) + 5*exp(-((x - 0.32)/0.004)^2)", order=2)) == 1


def test_a_spot_within_one_cell_is_found_and_placed():
    (warning,) = warnings("square", "1 + 9*(hypot(x - 0.53, y - 0.315) < 0.008)")
    assert "(0.53" in warning


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "rate",
    [
        2,
        "1 + 0*x",
        "exp(9*x)",
        "1 + sin(20*x + t)",
        "exp(-((x - 0.52)/0.05)^2)",
        "(x - 0.525)^2",
        "abs(x - 0.525)",
        "sqrt(abs(x))",
        "x < 0.5",
        "x <= 0.5",
        "1 + 99*(x > 0.513)",
        "(1 + x)*(x > 0.513)",
        "abs(x - 0.5) < 0.08",
        "1 + tanh((x - 0.51)/0.001)",
    ],
)
def test_smooth_rates_and_plain_jumps_raise_no_alarm(name, rate):
    assert warnings(name, rate) == []


@pytest.mark.parametrize("name", ["square", "disc"])
@pytest.mark.parametrize("shift", [0, 0.001, 0.013, 0.027, 0.049])
def test_corners_and_curves_of_a_wide_patch_raise_no_alarm(name, shift):
    for patch in ("max(abs(x - 0.5), abs(y - 0.5))", "hypot(x - 0.5, y - 0.5)", "abs(x - 0.5) + abs(y - 0.5)"):
        assert warnings(name, f"{patch} <= {0.1 + shift}") == warnings(name, f"{patch} > {0.2 - shift}") == []
