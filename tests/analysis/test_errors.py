"""The estimates against closed forms and finely resolved runs, and the steps that are chosen by them."""

import math
from pathlib import Path

import numpy as np
import pytest
from closed_forms import SMOOTH, exact_scale, exact_steady_prevalence
from helpers import ENVIRONMENT, command, line, sis, summary, write_case

import fem_epi as fe
from benchmarks import errors
from fem_epi.analysis.errors import accuracy, step_choice
from fem_epi.analysis.errors import auxiliary_runs as auxiliary
from fem_epi.analysis.errors.extrapolation import extrapolate
from fem_epi.analysis.errors.figures import SECOND_CREST, values_of
from fem_epi.analysis.errors.large_errors import add_errors, open_conclusions
from fem_epi.analysis.errors.step_error import _distances
from fem_epi.analysis.errors.step_sizes import neighbour, step_near
from fem_epi.core.solution import Solution
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.engines.interface import StepRule

SEASONAL = {"period": 1, "max_age": 2, "mortality": 0.5, "fertility": "a", "transmission": "6*(1 + 0.9*cos(2*pi*t))"}


def mentions(result, words):
    return [text for text in result.warnings if words in text]


@pytest.mark.parametrize("scheme", ["kim", "second-order"])
@pytest.mark.parametrize("dt", [1 / 7, 1 / 20])
def test_the_step_error_is_the_distance_to_the_closed_form(scheme, dt):
    state = fe.steady(sis(**SMOOTH), line(1, 0.25), dt=dt, scheme=scheme)
    assert state.step_error["prevalence"] == pytest.approx(abs(state.prevalence - exact_steady_prevalence()), rel=0.3)
    assert state.mesh_error["prevalence"] < 1e-5 * state.prevalence and (state.scheme, state.dt) == (scheme, dt)


def test_the_mesh_error_is_the_distance_to_the_closed_form():
    found = fe.threshold(sis(**SMOOTH), line(1, 1 / 8, "dirichlet"), dt=1 / 200, scheme="second-order")
    truth = abs(found.fertility_scale - exact_scale(0.03 * np.pi**2))
    assert found.mesh_error["fertility_scale"] == pytest.approx(truth, rel=0.1)


def test_a_mesh_that_we_did_not_make_has_no_mesh_error():
    made = fe.mesh.interval(1, 0.25)
    assert fe.threshold(sis(), fe.mesh.Mesh(made.points, made.cells), dt=0.1).mesh_error is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
def test_random_problems(seed):
    ratios, misses = errors.trial(seed)
    assert max(misses) <= 1 and all(0.5 <= ratio <= 2 for each in ratios.values() for ratio in each), ratios


@pytest.mark.parametrize("aim", [1e-2, 1e-3, 1e-5])
def test_a_chosen_step_meets_the_accuracy_and_is_not_far_shorter_than_it_need_be(aim):
    state = fe.steady(sis(**SMOOTH), line(1, 0.5), accuracy=aim)
    assert state.scheme == "second-order" and abs(state.prevalence / exact_steady_prevalence() - 1) < aim
    worst = max(state.step_error[key] / state.summary[key] for key in ("r0", "prevalence", "floquet_multiplier"))
    assert worst > aim / 10 or aim == 1e-2


def test_a_chosen_step_divides_the_spans_and_falls_on_the_jumps():
    model = sis(**SEASONAL | {"max_age": 2.5, "fertility": "(a > 0.7)*(t % 1 < 0.25)", "transmission": 4})
    counts = np.array([2.5, 1, 0.7, 0.25]) / fe.threshold(model, line(1, 0.5)).dt
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)


def test_steps():
    rule = StepRule("dt", [6, 1], 1 / 4, [0.25, math.pi])
    assert step_near(rule, 0.1) == 1 / 12 and step_near(rule, 1) == 1
    assert neighbour(rule, 1 / 12, 2) == 1 / 8 and neighbour(rule, 1 / 4, 2) is None
    assert neighbour(StepRule("age_step", [6], 1), 1 / 2, 2, [1 / 4]) == 1
    with pytest.raises(fe.InputError, match="no step divides"):
        step_near(StepRule("dt", [math.pi, 1], 1), 0.1)


@pytest.mark.parametrize(("order", "factor"), [(2, 1.001), (1.5, 1.5), (1, 2)])
def test_extrapolation_allows_for_a_lower_order(order, factor):
    found = extrapolate({step: {("r0",): 1 + step**order} for step in (0.1, 0.2, 0.4)}).errors["r0",]
    assert 1 / factor < found / 0.1**order < factor


@pytest.mark.parametrize("order", [0.8, 1, 1.5, 2])
def test_an_erratic_method_is_held_to_the_order_that_it_shows(order):
    runs = {step: {("r0",): 1 + step**order} for step in (0.1, 0.2, 0.4)}
    assert extrapolate(runs, is_erratic=True).errors["r0",] == pytest.approx(0.1**order, rel=1e-9)


def test_warnings_name_the_cure():
    model, space = sis(**SEASONAL), line(1, 0.25, "dirichlet")
    assert mentions(fe.periodic(model, space, dt=1 / 8), 'use scheme = "second-order"')
    rough = fe.periodic(model.replace(diffusion=0.1), space, dt=1 / 3, scheme="second-order")
    assert mentions(rough, "use dt = ") and mentions(rough, "use a mesh size")
    assert fe.periodic(model, line(1, 0.25)).warnings == []


def test_doubt_about_the_side_of_the_threshold():
    model, space = sis(vertical_transmission=0, transmission=0, contact=1, recovery=2), line(1, 0.5)
    rough, limit = fe.threshold(model, space, dt=0.1).r0, fe.threshold(model, space, accuracy=1e-5).r0
    straddling = model.replace(contact=2 / (rough + limit))
    assert mentions(fe.threshold(straddling, space, dt=0.1), "which side of 1 r0")
    assert not mentions(fe.threshold(straddling, space, accuracy=1e-4), "which side")


@pytest.mark.parametrize(("error", "doubtful"), [(-0.06, True), (-0.04, False), (0.1, False), (0.3, True)])
def test_doubt_about_stability_heeds_the_sign_of_the_error(error, doubtful):
    name = ("floquet_multiplier",)
    assert (
        list(open_conclusions([{name: error}], {name: 0.89}).values())
        == ["the error leaves in doubt whether the state is stable"] * doubtful
    )


def test_the_estimate_can_be_turned_off_and_changes_no_figure():
    plain, whole = (fe.steady(sis(), line(1, 0.25), dt=0.1, estimate_error=flag) for flag in (False, True))
    assert "step_error" not in plain.summary and plain.prevalence == whole.prevalence and "not estimated" in repr(plain)


def test_an_estimate_that_would_not_fit_is_null_and_costs_nothing(monkeypatch):
    monkeypatch.setattr(auxiliary, "memory_limit", lambda: 0)
    state = fe.steady(sis(), line(1, 0.25), dt=0.1)
    assert (state.status, state.step_error, state.mesh_error) == ("done", None, None)
    assert len(mentions(state, "would not fit")) == 2 and state.prevalence > 0


def test_an_accuracy_that_needs_too_much_memory_is_refused_with_one_that_fits(monkeypatch):
    monkeypatch.setattr(AgeSISScheme, "memory", lambda self: 1e6 / self.job.numerics.dt)
    monkeypatch.setattr(step_choice, "memory_limit", lambda: 1e8)
    with pytest.raises(fe.InputError, match="numerics.accuracy: needs dt = .* fits") as refusal:
        fe.steady(sis(**SMOOTH), line(1, 0.5), accuracy=1e-7)
    offered = float(str(refusal.value).split("accuracy = ")[1].split()[0])
    assert 1 / 100 <= fe.steady(sis(**SMOOTH), line(1, 0.5), accuracy=offered).dt < 1 / 50


def test_a_chosen_step_is_kept_on_resuming():
    case = write_case(task="evolve", initial={"prevalence": 0.01}, numerics={"end_time": 1})
    Path(case).write_text(Path(case).read_text().replace("dt = 0.1\n", ""))
    assert command("run", case, "--out", "out").code == 0
    first = summary("out")
    assert command("run", case, "--out", "out", "--resume", "--set", "end_time=9").code == 0
    assert summary("out")["dt"] == first["dt"] and summary("out")["steps"] == 9 * first["steps"]
    again = fe.run(case, {"end_time": 9, "dt": first["dt"], "scheme": "second-order"})
    assert summary("out")["prevalence"] == pytest.approx(again.prevalence, rel=1e-12)


def test_the_error_of_a_run_in_time():
    def run(dt, **options):
        return fe.evolve(sis(**SEASONAL), line(1, 0.5), 0.01, dt=dt, end_time=2, **options)

    limit = run(1 / 256, scheme="second-order", estimate_error=False).prevalence
    for scheme in ("kim", "second-order"):
        found = run(1 / 16, scheme=scheme)
        assert found.step_error["prevalence"] == pytest.approx(abs(found.prevalence - limit), rel=0.3)


def test_an_option_without_effect_is_named():
    state = fe.steady(sis(), line(1, 0.5), dt=0.1, accuracy=0.01, extinction=1e-9, cycles=2)
    assert len(mentions(state, "has no effect")) == 3


def test_a_feature_that_every_mesh_would_miss_is_named():
    belt = sis(recovery="50*(0.31 < x < 0.33)")
    assert mentions(fe.threshold(belt, line(1, 0.1), dt=0.1, estimate_error=False), "parameters.recovery")


def test_a_kernel_that_reaches_across_a_barrier_is_named():
    model = fe.Environment(**ENVIRONMENT, kernel={"shape": "gaussian", "width": 1})
    space = fe.Space(fe.mesh.interval(4, 0.5), barriers=[{"line": 2.2, "permeability": 1}])
    assert mentions(fe.evolve(model, space, 0.1, dt=0.5, end_time=0.5), "reaches across")


@pytest.mark.parametrize("steps", [{}, {"dt": 0.1, "scheme": "second-order"}])
def test_a_coarser_mesh_that_stands_in_for_a_large_one_gives_the_same_errors(steps, monkeypatch):
    model, space = sis(transmission="4*exp(-x)"), line(1, 1 / 32)
    own = fe.steady(model, space, **steps)
    monkeypatch.setattr(accuracy, "MANY_NODES", 0)
    monkeypatch.setattr(accuracy, "MANY_NODES_WITH_A_START", 0)
    other = fe.steady(model, space, **steps)
    assert other.dt == own.dt and other.prevalence == pytest.approx(own.prevalence, rel=1e-6)
    for source in ("step_error", "mesh_error"):
        assert other.summary[source]["r0"] == pytest.approx(own.summary[source]["r0"], rel=0.2)


def test_a_run_of_another_scheme_is_compared_with_the_limit_and_not_with_the_finest_run():
    limit = extrapolate({step: {("r0",): 1 + step**2} for step in (0.5, 1)})
    assert _distances({("r0",): 0.9}, limit) == pytest.approx({("r0",): -0.1})


def test_a_peak_is_found_between_the_steps():
    series = {"time": np.arange(5.0), "infected": 3 - (np.arange(5) - 1.7) ** 2}
    assert values_of(Solution(tables={"series": series}), in_time=True)["series", "infected", "peak"] == pytest.approx(
        3
    )


@pytest.mark.parametrize(("second_error", "stated"), [(-0.03, 0.02), (0.03, 1e-4), (-0.005, 1e-4)])
def test_the_error_of_the_highest_prevalence_covers_a_second_crest_that_may_overtake_it(second_error, stated):
    times = np.linspace(0, 20, 201)
    prevalence = 0.30 * np.exp(-((times - 5) ** 2)) + 0.29 * np.exp(-((times - 15) ** 2))
    solution = Solution({"prevalence_max": 0.3}, {"series": {"time": times, "prevalence": prevalence}})
    errors = {("prevalence_max",): 1e-4, ("series", "prevalence", SECOND_CREST): second_error}
    add_errors(solution, values_of(solution, True), {"step": errors}, lambda source, ratio: "")
    assert solution.figures["step_error"] == {"prevalence_max": pytest.approx(stated)}
