"""Figures that are extrapolated from coarse runs, the tolerance that goes with them, and how often a job is solved."""

from dataclasses import replace

import numpy as np
import pytest
from flow_models import POINT, STRIP, foxes, sir, solved
from helpers import line

import fem_epi as fe
from fem_epi.analysis.errors import accuracy, auxiliary_runs
from fem_epi.analysis.errors.ladder import Limit, first_rung
from fem_epi.analysis.tasks import catalogue
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.results.recorder import Recorder
from fem_epi.solvers.options import Job, Need, Numerics
from fem_epi.studies.fixed_steps import with_steps_of
from fem_epi.studies.subject import as_case

SEASONAL = {"period": 1, "flows": {"S -> I": "8*(1 + 0.5*cos(2*pi*t))*sick", "I -> R": 2, "R -> S": 1}}


@pytest.fixture
def jobs(monkeypatch):
    """Of all solves, with their number of nodes."""
    seen = []
    for name, task in catalogue.TASKS.items():

        def solve(scheme, task=task):
            seen.append((scheme.space.nodes, scheme.job))
            return task.solve(scheme)

        monkeypatch.setitem(catalogue.TASKS, name, replace(task, solve=solve))
    return seen


def threshold_by(r0, **options):
    """Of a made-up task, whose r0 is that function of dt."""
    scheme = CompartmentsScheme(sir(**SEASONAL), None, Job(Need.THRESHOLD, Numerics(**options)), Observer())
    return accuracy.solve_accurately(lambda each: Solution({"r0": r0(each.job.numerics.dt)}), scheme).figures


@pytest.mark.parametrize("aim", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(("size", "order"), [(0, 3), (20, 3), (-20, 3), (100, 4), (0.01, 1), (-0.01, 1), (0.3, 1.5)])
def test_the_stated_error_covers_a_term_of_another_order(size, order, aim):
    found = threshold_by(lambda dt: 3 + 5 * dt**2 + size * dt**order, accuracy=aim)
    assert abs(found["r0"] - 3) <= 2 * found["step_error"]["r0"] < 2.2 * 3 * aim
    assert order < 3 or 0 < found["extrapolation"] <= 3 * aim
    assert size or found["r0"] == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(
    ("needs", "stability", "age", "is_on_ladder"),
    [
        (Need.PERIODIC_STATE, False, 1, True),
        (Need.PERIODIC_STATE, False, 1.013, False),
        (Need.PERIODIC_STATE, True, 1, False),
        (Need.GRADIENT, False, 1, False),
    ],
)
def test_which_jobs_are_extrapolated(needs, stability, age, is_on_ladder):
    model = sir(**SEASONAL, pulses=[{"flow": "S -> R", "share": 0.5, "age": age}])
    scheme = CompartmentsScheme(model, POINT, Job(needs, Numerics(stability=stability)), Observer())
    assert bool(first_rung(scheme.step_rules())) == is_on_ladder


def test_a_figure_is_not_taken_across_the_threshold():
    found = threshold_by(lambda dt: 0.9999 + dt**2, accuracy=0.01)
    assert found["r0"] == 0.9999 + found["dt"] ** 2 and "extrapolation" not in found


@pytest.mark.parametrize(
    ("corrections", "is_applied"),
    [
        ({("shares", "S"): 0.01, ("shares", "I"): -0.01}, True),
        ({("shares", "R"): -1e-19}, True),
        ({("shares", "S"): 0.06, ("shares", "I"): -0.06}, False),
        ({("prevalence",): 0.02}, False),
    ],
)
def test_figures_stay_in_their_ranges(corrections, is_applied):
    values = {("shares", "S"): 0.9, ("shares", "I"): 0.1, ("shares", "R"): 1e-20}
    values |= {("prevalence",): 0.1, ("prevalence_max",): 0.11}
    limits = Limit({}, corrections, {}, {}).applied_to(values)
    assert (limits is not None) == is_applied and (not is_applied or min(limits.values()) > 0)


def test_extrapolated_figures_beat_their_run_and_are_within_their_errors(jobs):
    model = sir(**SEASONAL)
    state = fe.periodic(model, POINT, accuracy=0.01)
    own = [(job.numerics.dt, job.numerics.age_step) for nodes, job in jobs if nodes == POINT.nodes]
    assert len(own) == len(set(own)) == 3 and jobs[2][1].numerics.tolerance == 1e-4
    steps = {key: state.summary[key] for key in ("dt", "age_step") if key in state.summary}
    run, *finer = (solved(fe.periodic, model, POINT, **each) for each in (steps, {"dt": 1 / 30}, {"dt": 1 / 60}))
    for key in ("r0", "prevalence", "incidence"):
        limit = (4 * finer[1].summary[key] - finer[0].summary[key]) / 3
        assert abs(state.summary[key] - limit) < min(state.step_error[key], abs(run.summary[key] - limit) / 3)
    assert sum(state.shares.values()) == pytest.approx(1, abs=1e-12) and "extrapolated" in repr(state)
    np.testing.assert_allclose(state.series["prevalence"], run.series["prevalence"], rtol=1e-3)
    assert "extrapolation" not in run.summary and jobs[-1][1].numerics.tolerance == 1e-8


def test_an_even_state_on_a_large_mesh_is_saved_from_a_coarser_rung():
    small, large = (fe.periodic(sir(**SEASONAL), space, estimate_error=False) for space in (POINT, line(1, 1 / 150)))
    assert large.dt > small.dt and small.extrapolation < large.extrapolation <= 3e-3
    assert large.prevalence_min == pytest.approx(small.prevalence_min, rel=3e-5)


def test_a_coarser_mesh_may_give_the_corrections(monkeypatch):
    own = fe.threshold(foxes(), STRIP, accuracy=0.01)
    monkeypatch.setattr(accuracy, "MANY_NODES", 0)
    other = fe.threshold(foxes(), STRIP, accuracy=0.01)
    assert abs(other.r0 - own.r0) < 0.1 * own.extrapolation * own.r0
    assert other.mesh_error["r0"] == pytest.approx(own.mesh_error["r0"], rel=0.5)


STRAINS = {
    "compartments": ["S", "I", "J"],
    "infected": ["I", "J"],
    "sums": {"sick": {"of": "I"}, "ill": {"of": "J"}},
    "flows": {"S -> I": "8*sick", "S -> J": "7*ill", "I -> S": 2, "J -> S": 2},
}


@pytest.mark.parametrize(
    ("changes", "options", "expected"),
    [({}, {}, 1e-5), ({}, {"tolerance": 1e-10}, 1e-10), ({}, {"dt": 0.5}, 1e-8), (STRAINS, {}, 1e-8)],
)
def test_a_tolerance_that_is_left_out_follows_the_accuracy(changes, options, expected, jobs):
    fe.steady(sir(**changes), POINT, **options)
    assert [job.numerics.tolerance for _, job in jobs if not job.is_auxiliary][-1] == pytest.approx(expected)


def test_the_error_includes_that_of_a_loose_iteration():
    loose, tight = (fe.steady(sir(), POINT, dt=0.01, tolerance=each) for each in (1e-3, 1e-8))
    assert loose.step_error["prevalence"] > 10 * tight.step_error["prevalence"]
    assert abs(loose.prevalence - tight.prevalence) < loose.step_error["prevalence"]


def test_a_search_gets_steps_with_which_a_single_run_has_the_accuracy(monkeypatch):
    monkeypatch.setattr(auxiliary_runs, "CHEAP_BYTES", 0)
    model, options = sir(**SEASONAL), {"accuracy": 1e-3, "estimate_error": False}
    case = as_case(fe.periodic, model, POINT, options)
    state, fixed = case.problem().solve(), case.changed(with_steps_of(case)).problem().solve()
    assert state.extrapolation > 1e-3
    for key in ("r0", "prevalence_min", "prevalence_max", "mean_age_at_infection"):
        assert fixed.summary[key] == pytest.approx(state.summary[key], rel=1e-3)


def test_the_run_that_ends_a_search_is_not_made_again(jobs, tmp_path):
    model = sir(flows={"S -> I": "3*sick", "I -> R": 2})
    run = fe.evolve(model, POINT, 0.01, end_time=2, accuracy=0.1, out=tmp_path / "out", pictures=False)
    steps = [job.numerics.dt for _, job in jobs]
    assert len(steps) == len(set(steps)) and run.dt == steps[1]
    again, saved = solved(fe.evolve, model, POINT, 0.01, end_time=2, dt=run.dt), fe.load(tmp_path / "out")
    assert [each.step for each in saved.frames] == [each.step for each in again.frames]
    np.testing.assert_array_equal(saved.frames[3].fields["I"], again.frames[3].fields["I"])
    longer = fe.evolve(model, POINT, 0.01, end_time=3, accuracy=0.1, out=tmp_path / "out", resume=True, pictures=False)
    assert longer.cases == pytest.approx(solved(fe.evolve, model, POINT, 0.01, end_time=3, dt=run.dt).cases, rel=1e-12)


def test_a_loose_result_does_not_pass_for_a_tight_one(tmp_path):
    def solve(name, **options):
        return fe.threshold(sir(), POINT, out=tmp_path / name, pictures=False, estimate_error=False, **options)

    tight, _ = solve("tight", tolerance=1e-8), solve("loose")
    assert solve("tight", resume=True).r0 == tight.r0
    with pytest.raises(fe.InputError, match="tolerance"):
        solve("loose", resume=True, tolerance=1e-8)


def test_an_interrupted_rung_is_resumed(tmp_path, monkeypatch):
    def solve(**options):
        return fe.periodic(sir(**SEASONAL), POINT, accuracy=0.01, pictures=False, checkpoint_seconds=0, **options)

    def interrupt(recorder, snapshot, final=False, offer=Recorder.offer):
        recorder.stopping = any("state" in key for key in snapshot())
        offer(recorder, snapshot, final)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Recorder, "offer", interrupt)
        solve(out=tmp_path / "out")
    assert (tmp_path / "out" / "checkpoint.npz").exists()
    resumed, whole = solve(out=tmp_path / "out", resume=True), solve()
    assert resumed.dt == whole.dt and resumed.extrapolation == pytest.approx(whole.extrapolation, abs=1e-4)
    assert resumed.prevalence == pytest.approx(whole.prevalence, abs=whole.step_error["prevalence"])
