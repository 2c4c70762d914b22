"""Critical values with their errors, and convergence studies that choose their own first step."""

import numpy as np
import pytest
from closed_forms import SMOOTH, exact_steady_prevalence
from helpers import line, sis, write_case

import fem_epi as fe
from fem_epi.analysis.errors import accuracy
from fem_epi.studies.convergence import _richardson
from fem_epi.studies.critical_value import warnings_about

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
    # That r0 is within its error of 1 is what was asked for, and no warning about the critical value.
    assert len(found.result.warnings) == 1 and not warnings_about(found)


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


def contact_model(transmission):
    flows = {"S -> I": f"({transmission})*I/hosts", "I -> S": 1}
    return fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=1, flows=flows, data={"k": 1})


@pytest.mark.parametrize(
    ("transmission", "between", "root"),
    [
        ("k/3e-8", (0, 1e6), 3e-8),
        ("2*k/(k + 3e-8)", (1e6, 0), 3e-8),
        ("1 + tanh(1e7*(k + 3e-8))/2", (-1e6, 1e6), -3e-8),
        ("2*k/(k + 4e5)", (0, 1e6), 4e5),
        ("exp(k)", (-1, 2), 0),
    ],
)
@pytest.mark.slow
def test_a_root_has_its_relative_precision_in_any_bracket(transmission, between, root):
    found = fe.critical(fe.threshold, contact_model(transmission), key="k", between=between)
    assert found == pytest.approx(root, rel=2e-6, abs=0 if root else 1e-9)


def test_the_step_and_the_error_of_a_tiny_root_do_not_depend_on_the_bracket():
    model = sis(recovery="3*k/(k + 3e-8)", data={"k": 1})
    wide, narrow = (
        fe.critical(fe.threshold, model, line(1, 0.5), key="k", between=ends) for ends in [(0, 1e6), (1e-9, 1e-8)]
    )
    assert wide.result.r0 == pytest.approx(1, abs=1e-5) and abs(wide - narrow) < 2 * narrow.error
    assert wide.error / wide.result.step_error["r0"] == pytest.approx(
        narrow.error / narrow.result.step_error["r0"], rel=0.05
    )


def test_a_jump_across_one_is_not_taken_for_a_root():
    with pytest.warns(fe.ResultWarning, match="jumps across"):
        assert fe.critical(fe.threshold, contact_model("0.5 + (k > 2)"), key="k", between=(0, 5)) == pytest.approx(
            2, 1e-5
        )


def test_a_critical_day_is_sought_between_dates():
    """r0 is the share of the year before schools close, times 4, so it is 1 after 91.25 days."""
    keys = {"compartments": ["S", "I"], "infected": ["I"], "period": 365, "data": {"closing": 100}}
    keys["flows"] = {"S -> I": "0.04*(t % 365 < closing)*I/hosts", "I -> S": 0.01}
    dates = ("2030-02-01", "2030-09-01")
    model = fe.Compartments(**keys, calendar=fe.Calendar("2030-01-01", "day"))
    found = fe.critical(fe.threshold, model, key="closing", between=dates)
    assert found == pytest.approx(91.25, rel=1e-3) and found.described().endswith("on 2030-04-02")
    with pytest.raises(fe.InputError, match="between: has the date 2030-02-01, and there is no calendar"):
        fe.critical(fe.threshold, fe.Compartments(**keys), key="closing", between=dates)
