"""The figures of an unbounded habitat, with which a task starts."""

import math

from fem_epi.core.solution import NoEvenHabitat, Solution
from fem_epi.fronts.habitat import EvenHabitat, UnevenHabitat


def infinite(key: str) -> str:
    return f"{key} is infinite, and given as null: the infected last without the new infections that are counted"


def habitat_figures(
    habitat: EvenHabitat | UnevenHabitat | None, speed: float | None = None, with_remarks: bool = True
) -> Solution:
    """The remarks say why linear theory has no wave. A task that finds out for itself leaves them out."""
    if habitat is None:
        return Solution()
    if isinstance(habitat, UnevenHabitat):
        return Solution(
            dict.fromkeys(("r0", "growth_rate", "minimal_speed", "decay_rate")) | habitat.figures,
            warnings=[NoEvenHabitat(f"{habitat.key} {habitat.how}, so the figures of an even habitat are null")],
        )
    r0, dispersion = habitat.r0, habitat.dispersion
    solution = Solution({"r0": None if r0 == math.inf else r0, **dispersion.figures()}, dispersion.tables())
    solution.warnings += dispersion.remarks() if with_remarks else []
    if r0 == math.inf:
        solution.warnings.append(infinite("r0"))
    habitat.describe(solution, speed)
    solution.exact = set(solution.figures)
    return solution
