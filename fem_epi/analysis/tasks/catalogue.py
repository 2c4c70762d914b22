"""The tasks by name."""

import math
from collections.abc import Callable

from fem_epi.analysis.errors.accuracy import solve_accurately
from fem_epi.analysis.regions import RegionTotals
from fem_epi.analysis.tasks.equilibrium import equilibrium
from fem_epi.analysis.tasks.evolution import evolve
from fem_epi.analysis.tasks.profile import profile
from fem_epi.analysis.tasks.sensitivity import sensitivity
from fem_epi.analysis.tasks.threshold import threshold
from fem_epi.analysis.tasks.unread import unread
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Scheme
from fem_epi.operators.resolution import narrow_features

TASKS: dict[str, Callable[[Scheme], Solution]] = {
    "evolve": evolve,
    "steady": equilibrium,
    "periodic": equilibrium,
    "threshold": threshold,
    "profile": profile,
    "sensitivity": sensitivity,
}


PAST_BARRIERS = "barriers hold back diffusion only, and the dispersal kernel reaches across them"


def solve(scheme: Scheme) -> Solution:
    """The scheme's job, with its errors, and with warnings of whatever was given in vain."""
    space, job, regions = scheme.space, scheme.job, None
    if space and space.mesh.regions and job.task != "profile":
        moved = space._for_order(scheme.order).sites.moved_cells
        regions = RegionTotals(scheme.observer, space.mesh, job.task == "evolve", scheme.model, moved)
        scheme = type(scheme)(scheme.model, space, job, regions)
    solution = solve_accurately(TASKS[job.task], scheme)
    solution.tables |= regions.tables() if regions else {}
    solution.warnings += scheme.notes() + unread(scheme, solution) + _warnings_in_space(scheme)
    return solution


def _warnings_in_space(scheme: Scheme) -> list[str]:
    model, job = scheme.model, scheme.job
    if scheme.space is None or job.task == "profile":
        return []
    ends = {"a": getattr(model, "max_age", None), "t": job.numerics.end_time or getattr(model, "period", None)}
    notes = [PAST_BARRIERS] if scheme.space.barriers and model.dispersal_kernels() else []
    finite = {name: end for name, end in ends.items() if end and end < math.inf}
    return notes + narrow_features(scheme.space._for_order(scheme.order), model.coefficients(), **finite)
