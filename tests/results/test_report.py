"""The report gives no more digits than an error warrants."""

import pytest
from helpers import VERTICAL, line, sis

import fem_epi as fe
from fem_epi.results.report import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.2884321, 0.00071, "0.2884 ± 0.0008"),
        (0.2884321, 0.00093, "0.288 ± 0.001"),
        (0.1549557, 0.133, "0.15 ± 0.14"),
        (602005.3, 240, "602000 ± 300"),
        (1.232356e-5, 4e-8, "(1.232 ± 0.004)e-5"),
        (2.0, 0.0, "2.000000 ± 0.000002"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_figure_with_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_report_names_the_scheme_and_keeps_the_bounds_apart():
    state = fe.steady(sis(), line(1, 0.25), dt=1 / 12, units={"time": "years", "hosts": "foxes"})
    lines = {text.split()[0]: text for text in repr(state).splitlines()}
    assert "kim scheme, dt = 1/12" in lines["kim"] and "the solver's bounds" in lines["prevalence_bounds"]
    assert (
        with_error(state.prevalence, state.step_error["prevalence"] + state.mesh_error["prevalence"])
        in lines["prevalence"]
    )
    assert "foxes" in lines["population"] and lines["attraction_rate"].endswith("per year")


def test_theory_keeps_its_digits():
    assert "2.142857" in repr(fe.threshold(fe.VerticalSI(**VERTICAL)))


def test_a_run_without_a_step_claims_no_error_of_the_step():
    model = fe.Compartments(
        compartments=["S", "I"], infected=["I"], diffusion=1, flows={"S -> I": "(2 + x)*I/hosts", "I -> S": 1}
    )
    made = fe.mesh.interval(1, 0.5)
    assert "± is the estimated error of the mesh\n" in repr(fe.threshold(model, fe.Space(made)))
    text = repr(fe.threshold(model, fe.Space(fe.mesh.Mesh(made.points, made.cells))))
    assert "errors were not estimated" in text and "±" not in text
