"""The tasks by name."""

from collections.abc import Callable

from fem_epi.analysis.equilibrium import equilibrium
from fem_epi.analysis.evolution import evolve
from fem_epi.analysis.profile import profile
from fem_epi.analysis.threshold import threshold
from fem_epi.core.solution import Solution
from fem_epi.schemes.interface import Scheme

TASKS: dict[str, Callable[[Scheme], Solution]] = {
    "evolve": evolve,
    "steady": equilibrium,
    "periodic": equilibrium,
    "threshold": threshold,
    "profile": profile,
}


def solve(scheme: Scheme) -> Solution:
    """The scheme's job."""
    return TASKS[scheme.job.task](scheme)
