"""The tasks by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fem_epi.analysis.errors.accuracy import solve_accurately
from fem_epi.analysis.outcomes.counts import check_shares
from fem_epi.analysis.outcomes.quantities import require_few_bands
from fem_epi.analysis.regions import RegionTotals
from fem_epi.analysis.tasks.invasion import (
    equilibrium_with_invaders,
    evolve_among_residents,
    profile_of_invaders,
    threshold_of_invaders,
)
from fem_epi.analysis.tasks.local_r0 import LocalNumbers
from fem_epi.analysis.tasks.sensitivity import sensitivity
from fem_epi.analysis.tasks.unread import unread
from fem_epi.core.errors import InputError
from fem_epi.core.solution import AboutSpeeds, Solution
from fem_epi.engines.catalogue import scheme_for
from fem_epi.engines.interface import Scheme
from fem_epi.fronts.dispersion import ACCELERATES
from fem_epi.models.model import Model
from fem_epi.operators.resolution import narrow_features
from fem_epi.operators.transport.drift import smearing
from fem_epi.solvers.options import Need


@dataclass(frozen=True)
class Task:
    """It serves every model whose scheme offers what it `needs`."""

    solve: Callable[[Scheme], Solution]
    needs: Need


TASKS = {
    "evolve": Task(evolve_among_residents, Need.RUN),
    "steady": Task(equilibrium_with_invaders, Need.THRESHOLD | Need.STEADY_STATE),
    "periodic": Task(equilibrium_with_invaders, Need.THRESHOLD | Need.PERIODIC_STATE),
    "threshold": Task(threshold_of_invaders, Need.THRESHOLD | Need.GROWTH),
    "profile": Task(profile_of_invaders, Need.WAVE),
    "sensitivity": Task(sensitivity, Need.THRESHOLD | Need.GRADIENT),
}
PAST_BARRIERS = "barriers hold back diffusion only, and the dispersal kernel reaches across them"


def tasks_of(kind: type) -> list[str]:
    """Those that a kind of model has."""
    return [name for name, task in TASKS.items() if task.needs in scheme_for(kind).offers]


def require_task(kind: type[Model], task: str) -> None:
    if task not in tasks_of(kind):
        raise InputError(f"{kind.name} has no task {task!r}; its tasks are {', '.join(tasks_of(kind))}", "task")


def solve(task: str, scheme: Scheme) -> Solution:
    """The scheme's job, with its errors, and with warnings of whatever was given in vain."""
    space, job, regions = scheme.space, scheme.job, None
    if space:
        space.require_names(list(dict.fromkeys(name for each in scheme.model._all_movements for name in each.names)))
    if space and "age_bands" in scheme.options:
        require_few_bands(job.output.age_bands)
    check_shares(scheme)
    if RegionTotals.serves(scheme):
        regions = RegionTotals(scheme)
        scheme = type(scheme)(scheme.model, space, replace(job, tally=regions.plan), regions)
    has_fields = space and not space.is_one_place and Need.WAVE not in job.needs
    local = LocalNumbers(scheme) if has_fields and job.output.local_r0 and "local_r0" in scheme.options else None
    scheme = type(scheme)(scheme.model, space, scheme.job, local) if local else scheme
    solution = solve_accurately(TASKS[task].solve, scheme)
    solution.warnings += local.warnings if local else []
    solution.tables |= regions.tables(solution) if regions else {}
    solution.warnings += regions.unread() if regions else []
    solution.warnings += scheme.notes() + unread(task, scheme, solution) + _warnings_in_space(scheme)
    if not scheme.model._has_movement:
        solution.warnings = [each for each in solution.warnings if not isinstance(each, AboutSpeeds)]
    solution.warnings += scheme.model._notes_on_r0() if solution.figures.get("r0") else []
    return solution


def _warnings_in_space(scheme: Scheme) -> list[str]:
    model, job = scheme.model, scheme.job
    if scheme.space is None or scheme.space.is_one_place or Need.WAVE in job.needs:
        return []
    ends = {"a": getattr(model, "max_age", None), "t": job.numerics.end_time or getattr(model, "period", None)}
    of_jumps = {jumps[1] for each in model._all_movements if (jumps := each.jumps)}
    notes = [PAST_BARRIERS] if scheme.space.barriers and set(model.dispersal_kernels()) - of_jumps else []
    notes += [ACCELERATES] if job.is_run and not all(each.is_thin for each in model.dispersal_kernels()) else []
    notes += model._notes_on(scheme.space)
    finite = {name: end for name, end in ends.items() if end and end < math.inf}
    notes += smearing(scheme.space, model._all_movements, **finite)
    return notes + narrow_features(scheme.space._for_order(scheme.order), model.coefficients(), **finite)
