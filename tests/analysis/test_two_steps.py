"""The error of a run that has both a step in time and a step in age."""

import pytest
from flow_models import POINT, foxes

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns
from fem_epi.analysis.errors.step_error import step_errors
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.engines.interface import StepRule
from fem_epi.solvers.options import Job, Numerics

STEPS = {"dt": 1 / 64, "age_step": 1 / 8}
RULES = [StepRule("dt", [1.0], 1 / 8), StepRule("age_step", [1.0], 1 / 2)]


@pytest.mark.parametrize(
    ("of_dt", "of_age_step", "expected"),
    [(0.003, 0.002, 0.005), (-0.002, -0.003, -0.005), (0.003, -0.002, 0.003), (0.002, -0.003, -0.003)],
)
def test_the_errors_add_up_but_are_not_trusted_to_cancel(of_dt, of_age_step, expected):
    def task(scheme):
        """Exactly of second order in each step, with those errors at `STEPS`."""
        dt, age_step = (getattr(scheme.job.numerics, key) / step for key, step in STEPS.items())
        return Solution({"r0": 2 + of_dt * dt**2 + of_age_step * age_step**2})

    scheme = CompartmentsScheme(foxes(), POINT, Job(TASKS["threshold"].needs, Numerics(**STEPS)), Observer())
    runs = AuxiliaryRuns(task, scheme, Observer())
    assert step_errors(runs, RULES, STEPS, runs.figures(STEPS), 2) == {("r0",): pytest.approx(expected)}
