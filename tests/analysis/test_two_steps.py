"""The error of a run that has both a step in time and a step in age."""

import pytest
from flow_models import POINT, foxes

import fem_epi as fe
from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns
from fem_epi.analysis.errors.step_choice import refined
from fem_epi.analysis.errors.step_error import step_errors
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.interface import StepRule
from fem_epi.solvers.options import Job, Numerics

STEPS = {"dt": 1 / 64, "age_step": 1 / 8}
RULES = [StepRule("dt", [1.0], 1 / 8), StepRule("age_step", [1.0], 1 / 2)]


def runs_with(of_dt, of_age_step):
    def task(scheme):
        """Exactly of second order in each step, with those errors at `STEPS`."""
        dt, age_step = (getattr(scheme.job.numerics, key) / step for key, step in STEPS.items())
        return Solution({"r0": 2 + of_dt * dt**2 + of_age_step * age_step**2})

    scheme = CompartmentsScheme(foxes(), POINT, Job(TASKS["threshold"].needs, Numerics(**STEPS)), Observer())
    return AuxiliaryRuns(task, scheme, Observer())


@pytest.mark.parametrize(
    ("of_dt", "of_age_step", "expected"),
    [(0.003, 0.002, 0.005), (-0.002, -0.003, -0.005), (0.003, -0.002, 0.003), (0.002, -0.003, -0.003)],
)
def test_the_errors_add_up_but_are_not_trusted_to_cancel(of_dt, of_age_step, expected):
    runs = runs_with(of_dt, of_age_step)
    assert step_errors(runs, RULES, STEPS, runs.figures(STEPS), 2) == {("r0",): pytest.approx(expected)}


@pytest.mark.parametrize(
    ("of_dt", "of_age_step", "halved"), [(1, 30, {"age_step"}), (30, 1, {"dt"}), (20, 20, {*STEPS})]
)
def test_only_a_step_that_is_at_fault_is_halved(of_dt, of_age_step, halved):
    shorter = refined(runs_with(of_dt * 1e-4, of_age_step * 1e-4), RULES, STEPS, 1.5)
    assert shorter == {key: step / (1 + (key in halved)) for key, step in STEPS.items()}


def test_the_runs_of_an_estimate_go_on_from_the_same_start(monkeypatch):
    passes, solve = [], DiseaseFreeCohorts.solve
    monkeypatch.setattr(
        DiseaseFreeCohorts, "solve", lambda self, *given: (solve(self, *given), passes.append(self.generation.passes))
    )
    fe.evolve(foxes(), POINT, 0.01, end_time=0.5, dt=1 / 16)
    assert len(passes) > 2 and max(passes[1:]) < passes[0] * 2 / 3
