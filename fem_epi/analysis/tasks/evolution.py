"""The task `evolve`: the course of an epidemic from its initial state."""

from fem_epi.analysis.outcomes.counts import CountedStepper
from fem_epi.analysis.outcomes.runs import RunOutcomes
from fem_epi.analysis.tasks.habitat import habitat_figures
from fem_epi.analysis.tasks.threshold import add_without_threshold
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Scheme
from fem_epi.engines.snapshots import Run
from fem_epi.solvers.marching import march


def evolve(scheme: Scheme) -> Solution:
    scheme.job.numerics.required("end_time", "say how long to run")
    solution = habitat_figures(scheme.habitat(), with_remarks=False)
    if lack := scheme.lack_of_threshold:
        add_without_threshold(solution, lack)
    stepper = scheme.stepper(solution)
    run = stepper if isinstance(stepper, Run) else None
    if run:
        stepper = RunOutcomes(run, scheme.job, scheme.observer)
    if scheme.model._counts or (scheme.job.tally and not scheme.job.is_auxiliary):
        stepper = CountedStepper(stepper, run, scheme)
    stepper.describe(solution, march(stepper, scheme.job, scheme.observer, solution))
    return solution
