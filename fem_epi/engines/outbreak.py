"""What a run of hosts reports, besides its front."""

from collections.abc import Sequence

from fem_epi.core.extremes import highest
from fem_epi.core.solution import Solution
from fem_epi.solvers.marching import Stepper


class Outbreak:
    """A stepper whose series has the `species`, `hosts`, `prevalence` and `incidence`."""

    def __init__(self, stepper: Stepper, species: Sequence[str]) -> None:
        self._stepper, self._species = stepper, species
        self.advance, self.totals, self.fields = stepper.advance, stepper.totals, stepper.fields
        self.snapshot, self.restore = stepper.snapshot, stepper.restore

    def describe(self, solution: Solution, step: int) -> None:
        """The stepper gives the `cases` that it counted, and the breaks in its series."""
        series = solution.tables["series"]
        hosts = float(series["hosts"][-1])
        solution.figures |= {
            "population": hosts,
            "shares": {name: float(series[name][-1]) / (hosts or 1) for name in self._species},
            "prevalence": float(series["prevalence"][-1]),
            "prevalence_max": None,
            "cases": None,
        }
        self._stepper.describe(solution, step)
        solution.figures["prevalence_max"] = highest(series, "prevalence", solution.breaks)
