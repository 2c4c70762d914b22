"""Critical values with their errors, and convergence studies that choose their own first step."""

import numpy as np
import pytest
from closed_forms import SMOOTH, exact_steady_prevalence
from helpers import line, sis, write_case

import fem_epi as fe
from fem_epi.analysis import accuracy
from fem_epi.studies.convergence import _richardson

FISHER = {
    "diffusion": {"u": 2},
    "reactions": {"u": "3*u*(1 - u) - u"},
    "incidence": {"u": "3*u*(1 - u)"},
    "infected": ["u"],
}


def test_the_critical_length_of_a_patch_with_its_error():
    mesh = {"shape": "interval", "length": 1, "size": 0.2, "boundary": "dirichlet"}
    case = write_case(model="reaction-diffusion", task="threshold", mesh=mesh, parameters=FISHER)
    length = fe.critical(case, key="mesh.length", between=(2, 5))
    assert length.error == pytest.approx(abs(length - np.pi), rel=0.3) and length.error < 0.01
    assert length.result.domain_r0 == pytest.approx(1, abs=1e-5) and length.result.r0 == pytest.approx(3)


def test_a_search_chooses_its_step_once_and_estimates_at_its_end(monkeypatch):
    calls = []
    for name in ("choose_steps", "mesh_errors"):
        real = getattr(accuracy, name)
        monkeypatch.setattr(accuracy, name, lambda *given, real=real, name=name: calls.append(name) or real(*given))
    found = fe.critical(fe.threshold, sis(), line(1, 0.25), key="recovery", between=(0, 5))
    fine = fe.critical(
        fe.threshold, sis(), line(1, 0.5), key="recovery", between=(0, 5), dt=1 / 300, scheme="second-order"
    )
    assert calls == ["choose_steps", "mesh_errors", "mesh_errors"]
    assert found.error == pytest.approx(abs(found - fine), rel=0.5)


@pytest.mark.parametrize("between", [(1,), "ab", (0, "x"), (0, np.inf), 3])
def test_a_bad_bracket(between):
    with pytest.raises(fe.InputError, match="between"):
        fe.critical(fe.threshold, sis(), line(1, 0.5), key="recovery", between=between, dt=0.1)


def test_convergence_without_a_step():
    study = fe.converge(fe.steady, sis(**SMOOTH), line(1, 0.5))
    assert study.figures["prevalence"]["extrapolated"] == pytest.approx(exact_steady_prevalence(), rel=1e-6)


def test_too_many_levels_are_refused_before_any_work():
    with pytest.raises(fe.InputError, match="levels: the finest of 12 levels"):
        fe.converge(fe.steady, sis(), fe.mesh.rectangle(1, 1, 0.25), dt=0.1, levels=12)


def test_richardson_takes_the_observed_order_where_it_is_lower():
    found = _richardson([1 + step for step in (0.4, 0.2, 0.1)], 2, 1e-8)
    assert found["extrapolated"] == pytest.approx(1) and not found["asymptotic"]
