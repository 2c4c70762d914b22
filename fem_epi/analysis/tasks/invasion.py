"""The tasks with the `r0` that the model asks for: by the steps that it counts, and among its residents.

Both are views of the model, which an engine solves like any other. To the invaders the residents are uninfected, so
the residents' endemic state is the disease-free state, and the engine is only told where to find it.
"""

from dataclasses import replace
from typing import Any

from fem_epi.analysis.errors.accuracy import solve_accurately
from fem_epi.analysis.errors.step_sizes import step_near
from fem_epi.analysis.observers import Aside
from fem_epi.analysis.tasks.equilibrium import equilibrium
from fem_epi.analysis.tasks.evolution import evolve
from fem_epi.analysis.tasks.profile import profile
from fem_epi.analysis.tasks.threshold import (
    NoR0,
    add_reproduction_number,
    add_without_threshold,
    leading_modes,
    threshold,
)
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Scheme
from fem_epi.models.model import Model
from fem_epi.operators.space import OnePlace
from fem_epi.solvers.options import Need, divides

# The residents' state is a start that is then taken for exact, so it is found to this tolerance at least.
RESIDENT_TOLERANCE = 1e-8


def threshold_of_invaders(scheme: Scheme) -> Solution:
    require_threshold(scheme)
    invaders, remarks = among_residents(scheme)
    solution = threshold(invaders)
    _count_steps(invaders, solution)
    return with_remarks(solution, remarks)


def equilibrium_with_invaders(scheme: Scheme) -> Solution:
    """The state is that of all strains, wherever their contest ends."""
    solution = equilibrium(scheme)
    if scheme.model._residents is None:
        if not scheme.lack_of_threshold:
            _count_steps(scheme, solution)
        return solution
    solution.warnings = [each for each in solution.warnings if not isinstance(each, NoR0)]
    if lack := _view(scheme, scheme.model._invaders, "invaders").lack_of_threshold:
        add_without_threshold(solution, lack)
        return solution
    invaders, remarks = among_residents(scheme, aside=True)
    problem = invaders.discretised()
    assert problem is not None
    leading_modes(problem, scheme.job.numerics.tolerance)
    _count_steps(invaders, problem.solution)
    solution.figures |= problem.solution.figures
    return with_remarks(with_remarks(solution, problem.solution), remarks)


def evolve_among_residents(scheme: Scheme) -> Solution:
    """The run starts where the residents have settled."""
    if scheme.model._residents is None:
        return evolve(scheme)
    job = scheme.job
    state, remarks = _settled(type(scheme)(*job.settled, job, scheme.observer) if job.settled else scheme)
    among = type(scheme)(scheme.model, scheme.space, replace(job, residents=state), scheme.observer)
    return with_remarks(evolve(among), remarks)


def profile_of_invaders(scheme: Scheme) -> Solution:
    require_threshold(scheme)
    invaders, remarks = among_residents(scheme)
    return with_remarks(profile(invaders), remarks)


def require_threshold(scheme: Scheme) -> None:
    if lack := _view(scheme, scheme.model._invaders, "invaders").lack_of_threshold:
        if lack.is_imported and not scheme.lack_of_threshold:
            cure = "list all the compartments of the resident strain, in every population"
            raise InputError(f"leaves out some whom the residents infect by {lack.key}; {cure}", "parameters.resident")
        cure = 'the tasks "evolve", "steady" and "periodic" solve such a model'
        raise InputError(f"{lack.cause}, so there is no threshold; {cure}", lack.key)


def among_residents(scheme: Scheme, aside: bool = False) -> tuple[Scheme, Solution]:
    """The scheme of the invaders, and the status and warnings of the search for their residents."""
    if scheme.model._residents is None:
        return scheme, Solution()
    state, remarks = _settled(scheme)
    return _view(scheme, scheme.model._invaders, "invaders", aside, residents=state), remarks


def counting(scheme: Scheme, aside: bool = False) -> Scheme:
    """That of a model without residents, with only the new infections that it counts."""
    counted = scheme.model._counted
    return scheme if counted is scheme.model else _view(scheme, counted, "counted steps", aside)


def with_remarks(solution: Solution, other: Solution) -> Solution:
    solution.warnings += [each for each in other.warnings if each not in solution.warnings]
    solution.status = solution.status if other.status == DONE else other.status
    return solution


def with_steps_for(scheme: Scheme) -> Scheme:
    """With steps that divide its spans, since those of a run need not divide the period."""
    job = scheme.job
    for rule in scheme.step_rules():
        if (step := getattr(job.numerics, rule.key)) and not all(divides(step, span) for span in rule.spans):
            job = replace(job, numerics=job.numerics.replace(**{rule.key: step_near(rule, step)}))
    return type(scheme)(scheme.model, scheme.space, job, scheme.observer)


def _count_steps(scheme: Scheme, solution: Solution) -> None:
    """Which steps count changes `r0` alone. An unbounded habitat has its own counted already."""
    counted = counting(scheme, aside=True)
    if counted is not scheme and (problem := counted.discretised()):
        found = Solution()
        add_reproduction_number(problem, scheme.job.numerics.tolerance, found)
        solution.figures |= found.figures
        with_remarks(solution, found)


def _view(scheme: Scheme, model: Model, name: str, aside: bool = False, **changes: Any) -> Scheme:
    """One that is solved `aside` saves nothing, and takes no start from the job, whose states are of another system."""
    if model is scheme.model:
        return scheme
    job, observer = scheme.job.for_view(name), scheme.observer
    if aside:
        changes = {"carried": None, "guess": None, "numerics": job.numerics.replace(cycles=1)} | changes
        observer = Aside(observer, name)
    return type(scheme)(model, scheme.space, replace(job, **changes), observer)


def _settled(scheme: Scheme) -> tuple[dict[str, Any], Solution]:
    """The residents' steady or periodic state, with the job's own steps as far as a period allows."""
    model, job, latest = scheme.model._residents, scheme.job, scheme.job.once("latest residents", 0, dict[str, Any])
    numerics = job.numerics.replace(
        cycles=1, stability=False, estimate_error=False, tolerance=min(job.numerics.tolerance, RESIDENT_TOLERANCE)
    )
    job = replace(
        job.for_view("residents"),
        needs=Need.THRESHOLD | (Need.PERIODIC_STATE if model.period else Need.STEADY_STATE),
        numerics=numerics,
        initial={},
        carried=None,
        guess=dict(latest) or None,
        of_residents=True,
        # A run with age starts from their densities by age, which an auxiliary job does not keep.
        is_auxiliary=not (job.is_run and "age_bands" in scheme.options),
    )
    # A wave has a line of its own.
    space = scheme.space if scheme.space and Need.WAVE not in scheme.job.needs else OnePlace()
    observer = Aside(scheme.observer, "residents")
    try:
        found = solve_accurately(equilibrium, with_steps_for(type(scheme)(model, space, job, observer)))
    except InputError as error:
        raise InputError(f"has no steady or periodic state to start from: {error}", "parameters.resident") from error
    remarks = Solution()
    if found.status != DONE:
        remarks.give_up(f"the state of the residents was not found: {found.warnings[-1]}")
    elif not found.figures["endemic"]:
        remarks.warnings.append("the residents die out by themselves, so the others invade the disease-free state")
    elif found.figures["stable"] is False:
        remarks.warnings.append(
            "the state of the residents is unstable, so they would not stay in it; r0 is that of an invasion of it"
        )
    latest |= found.state
    return found.state, remarks
